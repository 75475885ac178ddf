"""Where each source fails, and how often it crashes elsewhere.

A source works where a latent Gaussian process is positive, and there a run still crashes at some
rate. The process is fitted by expectation propagation (Rasmussen and Williams, Gaussian Processes
for Machine Learning, section 3.6). Hypotheses about the region's shape and the rate are weighted
by their evidence, beside the hypothesis that there is no region at all.
"""

import math
from itertools import product
from typing import NamedTuple, Self

import torch
from scipy.special import betaln
from torch import Tensor

from mfgp_torch.design.features import Placed, RunFeatures, same_source

_LENGTHS = (0.15, 0.4, 1.0, 2.5)
_ONE_INPUT_LENGTH = 0.7
_CRASH_RATES = (0.005, 0.2)
_CRASH_PRIOR = (0.5, 3.0)  # Of a beta distribution: crashes, then successes.
_NO_REGION = 0.3
_BLUR = 1e-6  # The variance of a noise on the latent process, which keeps an edge finite.
_SWEEPS = (8, 24)  # Before and after hopeless hypotheses are dropped.
_MOST_ROWS = 200


class Hypotheses(NamedTuple):
    """`H` priors of the latent process."""

    weights: Tensor
    """`H x d` inverse squared length scales."""
    shared: Tensor
    """The correlation between the sources' processes."""
    crash_rate: Tensor
    log_prior: Tensor

    @classmethod
    def of(cls, runs: Placed) -> Self:
        """Regions that depend on all inputs, or on one, and that the sources share or do not."""
        d = runs.unit.shape[1]
        shapes = [([length**-2] * d, 0.5 / len(_LENGTHS)) for length in _LENGTHS]
        shapes += [([(j == k) / _ONE_INPUT_LENGTH**2 for j in range(d)], 0.5 / d) for k in range(d)]
        sharing = (0.0, 1.0) if len(runs.source.unique()) > 1 else (0.5,)
        each = (1 - _NO_REGION) / len(sharing) / len(_CRASH_RATES)
        listed = [
            (weights, shared, rate, math.log(prior * each))
            for (weights, prior), shared, rate in product(shapes, sharing, _CRASH_RATES)
        ]
        return cls(*map(runs.unit.new_tensor, zip(*listed, strict=True)))

    def take(self, chosen: Tensor) -> Self:
        return type(self)(*(each[chosen] for each in self))


class Sites(NamedTuple):
    """The `H x n` Gaussian factors that stand in for the runs, in natural parameters."""

    precision: Tensor
    shift: Tensor


class FailureModel:
    """The chance that a run succeeds, from the rows that have succeeded and those that have not."""

    def __init__(self, features: RunFeatures, succeeded: Tensor, failed: Tensor) -> None:
        self.features, self.failed = features, failed
        if not len(failed):
            return
        failed = failed[-_MOST_ROWS // 2 :]
        if len(succeeded) > _MOST_ROWS - len(failed):
            gaps = torch.cdist(features(succeeded).unit, features(failed).unit).amin(1)
            succeeded = succeeded[gaps.argsort()[: _MOST_ROWS - len(failed)]]
        rows = torch.cat([succeeded, failed])
        self.runs, signs = (
            features(rows),
            rows.new_tensor([1] * len(succeeded) + [-1] * len(failed)),
        )
        self.hypotheses = Hypotheses.of(self.runs)
        sites = Sites(*rows.new_zeros(2, len(self.hypotheses.shared), len(rows)))
        for sweeps, margin in zip(_SWEEPS, (10, 5), strict=True):
            covariance = self._covariance(self.runs, self.runs)
            sites, evidence = _propagate(
                covariance, signs, self.hypotheses.crash_rate, sites, sweeps
            )
            evidence = evidence.nan_to_num(-math.inf) + self.hypotheses.log_prior
            kept = evidence >= evidence.max() - margin
            self.hypotheses, covariance = self.hypotheses.take(kept), covariance[kept]
            sites, evidence = Sites(sites.precision[kept], sites.shift[kept]), evidence[kept]
        self.whitener = _whitener(covariance, sites)
        explained = self.whitener.mT @ (self.whitener @ (covariance @ sites.shift[..., None]))
        self.coefficients = sites.shift[..., None] - explained
        alone = math.log(_NO_REGION)
        for source in self.runs.source.unique():
            own = signs[self.runs.source == source]
            counts = int((own < 0).sum()), int((own > 0).sum())
            alone += betaln(*(a + b for a, b in zip(_CRASH_PRIOR, counts, strict=True)))
            alone -= betaln(*_CRASH_PRIOR)
        self.shares = torch.cat([evidence, evidence.new_tensor([alone])]).softmax(0)[:-1]
        # A failure counts as a crash as far as its point is thought to work.
        self.crashes = self.works(rows) * (signs < 0)
        self.attempts = self.crashes + (signs > 0)

    def works(self, rows: Tensor) -> Tensor:
        """The chance that each of `N` rows lies outside the region where its source fails."""
        if not len(self.failed) or not len(rows):
            return rows.new_ones(len(rows))
        return torch.cat([self._works(self.features(part)) for part in rows.split(512)])

    def log_weight(self, rows: Tensor) -> Tensor:
        """What to add to the logarithm of each row's score."""
        if not len(self.failed):
            return rows.new_zeros(len(rows))
        own = same_source(self.features(rows), self.runs)
        rate = (own @ self.crashes + _CRASH_PRIOR[0]) / (own @ self.attempts + sum(_CRASH_PRIOR))
        return self.works(rows).clamp_min(1e-100).log() + (-rate).log1p()

    def _works(self, points: Placed) -> Tensor:
        cross = self._covariance(points, self.runs)
        mean = (cross @ self.coefficients)[..., 0]
        variance = 1 - (cross @ self.whitener.mT).square().sum(-1)
        return 1 - self.shares @ torch.special.ndtr(-mean / (variance.clamp_min(0) + _BLUR).sqrt())

    def _covariance(self, a: Placed, b: Placed) -> Tensor:
        """`H x N x M`. Half of the variance is a constant, which sets how large the region is."""
        shared = self.hypotheses.shared[:, None, None]
        shape = (1 + self.features.kernel(a, b, self.hypotheses.weights)) / 2
        return shape * (shared + (1 - shared) * same_source(a, b))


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
        mean = (covariance @ shift[..., None] - explained.mT @ (explained @ shift[..., None]))[
            ..., 0
        ]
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
