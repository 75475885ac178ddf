"""Where each source fails, and how often it crashes elsewhere.

A source works where a latent Gaussian process is positive, and there a run still crashes at some
rate. The process is fitted by expectation propagation (Rasmussen and Williams, Gaussian Processes
for Machine Learning, section 3.6). Hypotheses about the region's shape and the rate are weighted
by their evidence, beside the hypothesis that there is no region at all.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from scipy.special import betaln
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.design.bounds import Scale
from mfgp_torch.design.policy import Policy

_LENGTHS = (0.15, 0.4, 1.0, 2.5)
_ONE_INPUT_LENGTH = 0.7
_CRASH_RATES = (0.005, 0.2)
_CRASH_PRIOR = (0.5, 3.0)  # Of a beta distribution: crashes, then successes.
_NO_REGION = 0.3
_BLUR = 1e-6  # The variance of a noise on the latent process, which keeps an edge finite.
_SWEEPS = (8, 24)  # Before and after hopeless hypotheses are dropped.
_MOST_ROWS = 200


class RunKernel:
    """Compares rows in a unit cube that holds the domain and the runs so far."""

    def __init__(self, policy: Policy, runs: Tensor) -> None:
        self.fidelities, self.categories = policy.fidelities, list(policy.inputs.categories)
        box = box_of(torch.cat([policy.domain.scale.box, self.fidelities.inputs(runs)]))
        self.scale = Scale(box, policy.domain.scale.logarithmic)

    def unit(self, rows: Tensor) -> Tensor:
        return self.scale.unit(self.fidelities.inputs(rows))

    def __call__(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`H x N x M` Matern-5/2 correlations, and `N x M` ones where the sources are the same.

        `weights` are `H x d` inverse squared length scales.
        """
        gaps = (self.unit(a)[:, None] - self.unit(b)).square()
        gaps[..., self.categories] = (gaps[..., self.categories] > 0).to(gaps)
        distance = math.sqrt(5) * (gaps @ weights.T).movedim(-1, 0).sqrt()
        same = self.fidelities.sources(a)[:, None].isclose(self.fidelities.sources(b), atol=0)
        return (1 + distance + distance.square() / 3) * (-distance).exp(), same.to(gaps)


class Sites(NamedTuple):
    """The `H x n` Gaussian factors that stand in for the runs, in natural parameters."""

    precision: Tensor
    shift: Tensor


class FailureModel:
    """The chance that a run works, from the rows that have succeeded and those that have not."""

    def __init__(self, policy: Policy, succeeded: Tensor, failed: Tensor) -> None:
        self.failed = failed
        if not len(failed):
            return
        self.kernel = kernel = RunKernel(policy, torch.cat([succeeded, failed]))
        failed = failed[-_MOST_ROWS // 2 :]
        if len(succeeded) > _MOST_ROWS - len(failed):
            gaps = torch.cdist(kernel.unit(succeeded), kernel.unit(failed)).amin(1)
            succeeded = succeeded[gaps.argsort()[: _MOST_ROWS - len(failed)]]
        self.rows = rows = torch.cat([succeeded, failed])
        signs = rows.new_tensor([1] * len(succeeded) + [-1] * len(failed))
        sources = policy.fidelities.sources(rows)
        hypotheses = _hypotheses(len(policy.inputs), len(sources.unique()))
        self.weights, self.shared, rate, log_prior = map(rows.new_tensor, hypotheses)
        sites = Sites(*rows.new_zeros(2, len(rate), len(rows)))
        for sweeps, margin in zip(_SWEEPS, (10, 5), strict=True):
            sites, evidence = _propagate(self._covariance(rows), signs, rate, sites, sweeps)
            evidence = evidence.nan_to_num(-math.inf) + log_prior
            kept = evidence >= evidence.max() - margin
            self.weights, self.shared = self.weights[kept], self.shared[kept]
            rate, log_prior, evidence = rate[kept], log_prior[kept], evidence[kept]
            sites = Sites(sites.precision[kept], sites.shift[kept])
        covariance, shift = self._covariance(rows), sites.shift[..., None]
        self.whitener = _whitener(covariance, sites)
        self.coefficients = shift - self.whitener.mT @ (self.whitener @ (covariance @ shift))
        no_region = math.log(_NO_REGION)
        for source in sources.unique():
            own = signs[sources == source]
            crashes, successes = int((own < 0).sum()), int((own > 0).sum())
            no_region += betaln(_CRASH_PRIOR[0] + crashes, _CRASH_PRIOR[1] + successes)
            no_region -= betaln(*_CRASH_PRIOR)
        self.shares = torch.cat([evidence, evidence.new_tensor([no_region])]).softmax(0)[:-1]

    def works(self, rows: Tensor) -> Tensor:
        """The chance that each of `N` rows lies outside the region where its source fails."""
        if not len(self.failed) or not len(rows):
            return rows.new_ones(len(rows))
        chances = []
        for cross in map(self._covariance, rows.split(512)):
            mean = (cross @ self.coefficients)[..., 0]
            variance = (1 - (cross @ self.whitener.mT).square().sum(-1)).clamp_min(0)
            chances.append(1 - self.shares @ torch.special.ndtr(-mean / (variance + _BLUR).sqrt()))
        return torch.cat(chances).clamp_min(1e-100)

    def _covariance(self, rows: Tensor) -> Tensor:
        """`H x N x n`. Half of the variance is a constant, which sets how large the region is."""
        shape, same = self.kernel(rows, self.rows, self.weights)
        shared = self.shared[:, None, None]
        return (1 + shape) / 2 * (shared + (1 - shared) * same)


def _hypotheses(d: int, sources: int) -> Iterator[tuple[object, ...]]:
    """Regions that depend on all inputs, or on one, and that the sources share or do not.

    Returns:
        The `H x d` inverse squared length scales, the correlations between the sources'
        processes, the crash rates, and the log prior probabilities.
    """
    shapes = [([length**-2] * d, 0.5 / len(_LENGTHS)) for length in _LENGTHS]
    shapes += [([(j == k) / _ONE_INPUT_LENGTH**2 for j in range(d)], 0.5 / d) for k in range(d)]
    sharing = (0.0, 1.0) if sources > 1 else (0.5,)
    each = (1 - _NO_REGION) / len(sharing) / len(_CRASH_RATES)
    listed = [
        (weights, shared, rate, math.log(prior * each))
        for (weights, prior), shared, rate in product(shapes, sharing, _CRASH_RATES)
    ]
    return zip(*listed, strict=True)


def _whitener(covariance: Tensor, sites: Sites) -> Tensor:
    """A triangular `W` such that `W' W` inverts the covariance plus the sites' variances."""
    root = sites.precision.sqrt()
    matrix = root[..., None] * covariance * root[:, None] + torch.ones_like(root).diag_embed()
    factor = torch.linalg.cholesky(matrix)
    return torch.linalg.solve_triangular(factor, root.diag_embed(), upper=False)


def _propagate(
    covariance: Tensor, signs: Tensor, crash_rate: Tensor, sites: Sites, sweeps: int
) -> tuple[Sites, Tensor]:
    """Update all the sites at once, with damping. Return them, and the `H` log evidences."""
    rate = crash_rate[:, None]
    for _ in range(sweeps):
        sites = Sites(sites.precision.clamp_min(1e-12), sites.shift)
        (precision, shift), whitener = sites, _whitener(covariance, sites)
        explained = whitener @ covariance
        variance = (1 - explained.square().sum(-2)).clamp_min(1e-14)
        column = shift[..., None]
        mean = (covariance @ column - explained.mT @ (explained @ column))[..., 0]
        # The cavity: each latent value given all the other runs.
        cavity_variance = 1 / (1 / variance - precision).clamp_min(1)
        cavity_mean = cavity_variance * (mean / variance - shift)
        sd = (cavity_variance + _BLUR).sqrt()
        z = signs * cavity_mean / sd
        log_side = (-rate).log1p() + torch.special.log_ndtr(z)
        log_chance = torch.where(signs > 0, log_side, log_side.logaddexp(rate.log()))
        density = (1 - rate) * (-z.square() / 2 - log_chance).exp() / math.sqrt(2 * math.pi)
        slope = signs * density / sd
        # A crash can widen a latent value, which a site is not allowed to do.
        curvature = (slope * (slope + cavity_mean / sd**2)).clamp_min(0)
        left = (1 - cavity_variance * curvature).clamp_min(1e-6)
        matched = Sites(curvature / left, (slope + cavity_mean * curvature) / left)
        sites = Sites(*((old + new) / 2 for old, new in zip(sites, matched, strict=True)))
    widening = 1 + precision * cavity_variance
    overlap = shift**2 * cavity_variance + 2 * cavity_mean * shift - precision * cavity_mean**2
    log_roots = (whitener.diagonal(dim1=-2, dim2=-1) / precision.sqrt()).log()
    terms = log_chance + log_roots + (widening.log() - overlap / widening + shift * mean) / 2
    return Sites(precision, shift), terms.sum(-1)
