"""A posterior built level by level, with large levels summarised at inducing points.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mfgp_torch.priors.moments import PriorMoments, chunk_rows
from mfgp_torch.solvers.inducing import RESOLUTION, draw, seeded
from mfgp_torch.solvers.least_squares import LeastSquares, regression, weighted_sums
from mfgp_torch.solvers.neighbours import NeighbourProcess
from mfgp_torch.solvers.process import Observations, Process, Projection, stable_cholesky, whiten
from mfgp_torch.solvers.workers import HERE, Workers

_PROBES = 1024


@dataclass
class Features:
    """Regressors for a set of rows: `m` whitened covariances, then `p` terms of the trend."""

    X: Tensor
    """The `m x d` inducing points."""
    inducing: Projection
    """Those points under the stages before."""
    factor: Tensor
    terms: Tensor
    """A mask of the trend's terms that these rows determine."""
    interpolant: Tensor
    """`m x p` weights that interpolate those terms at the inducing points."""

    def at(self, process: "SparseProcess", points: Projection, X: Tensor) -> tuple[Tensor, Tensor]:
        block = whiten(self.factor, process.covariance(points, self.inducing))
        # The trend lies nearly in the block's span; normal equations would lose the difference.
        return block, process.prior.trend(X)[1][..., self.terms] - block @ self.interpolant


class Stage(NamedTuple):
    """All that is kept of a set of rows: the posterior of the weights of its features."""

    features: Features
    weights: Tensor
    precision_factor: Tensor
    """Lower triangular. It covers the last weights; any before them are known exactly."""


class SparseProcess(Process):
    """A prior, or the process `below`, updated by each of `stages` in turn."""

    def __init__(
        self,
        prior: PriorMoments,
        stages: tuple[Stage, ...] = (),
        below: NeighbourProcess | None = None,
    ) -> None:
        self.prior, self.stages, self.below = prior, stages, below
        self.width = (below.width if below else 1) + sum(len(stage.weights) for stage in stages)
        trends = [(each.features.terms, each.weights[len(each.features.X) :]) for each in stages]
        for index, (terms, estimate) in enumerate([below.trend, *trends] if below else trends):
            so_far = self.coefficients if index else estimate.new_zeros(len(terms))
            self.coefficients = so_far.masked_scatter(terms, estimate)

    def project(self, X: Tensor) -> Projection:
        if self.below:
            points = self.below.project(X)
        else:
            points = Projection(self.prior.trend(X)[0], self.prior.embed(X))
        for features, weights, precision_factor in self.stages:
            block, trend = features.at(self, points, X)
            design = torch.cat([block, trend], -1)
            uncertain = design[..., len(weights) - len(precision_factor) :]
            points = replace(
                points,
                mean=points.mean + design @ weights,
                explained=[*points.explained, block],
                added=[*points.added, whiten(precision_factor, uncertain)],
            )
        return points

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.below.prior_covariance(a, b) if self.below else super().prior_covariance(a, b)

    def prior_variance(self, a: Projection) -> Tensor:
        return self.below.prior_variance(a) if self.below else super().prior_variance(a)

    def magnitude(self, a: Projection) -> Tensor:
        return self.below.magnitude(a) if self.below else self.prior_variance(a)

    def extended(self, stage: Stage) -> "SparseProcess":
        return SparseProcess(self.prior, (*self.stages, stage), self.below)

    def under(self, prior: PriorMoments) -> "SparseProcess":
        """The same under a prior that differs only in what does not reach the rows so far."""
        return SparseProcess(prior, self.stages, self.below.under(prior) if self.below else None)

    def keeping(self, rows: Observations) -> "SparseProcess":
        """Condition exactly on the rows of a level that has not been seen yet."""
        features = self._features(rows.X, rows.X, rows.noise)
        residual = whiten(features.factor, (rows.y - features.inducing.mean).unsqueeze(0))[0]
        trend = LeastSquares(torch.cat([features.interpolant, residual.unsqueeze(-1)], -1))
        weights = torch.cat([residual, trend.coefficients()])
        return self.extended(Stage(features, weights, trend.factor))

    def summarising(
        self,
        rows: Observations,
        inducing: Tensor,
        workers: Workers = HERE,
        count_misfit: bool = True,
    ) -> tuple["SparseProcess", Tensor]:
        """Condition on the rows of new levels through `m x d` inducing points, in one pass.

        With `count_misfit`, the variance that those leave, averaged over the rows, is
        further noise. Otherwise the fit trusts a regression that cannot follow the data.

        Returns:
            The new process, and the log marginal likelihood of the rows up to a constant.
        """
        probes = rows.X[draw(torch.ones_like(rows.y), _PROBES, seeded())]
        features = self._features(inducing, torch.cat([inducing, probes]))
        points = self.project(probes)
        extra = RESOLUTION * self.prior_variance(points).mean()
        if count_misfit:
            explained = features.at(self, points, probes)[0].square().sum(-1)
            extra = extra + (self.variance(points) - explained).mean().clamp_min(0)
        rows = rows._replace(noise=rows.noise + extra)
        shares = workers.slices(len(rows.y), 2 * chunk_rows(self.width + len(inducing)))
        terms = workers.map(partial(self._sums, features, rows), shares)
        # With the trend's interpolant taken out, the prior is on `weights - interpolant @ trend`.
        ridge = torch.cat([torch.diag(torch.ones_like(inducing[:, 0])), -features.interpolant], -1)
        weights, factor, log_likelihood = regression(sum(terms, next(terms)), ridge)
        return self.extended(Stage(features, weights, factor)), log_likelihood

    def _sums(self, features: Features, rows: Observations, share: slice) -> Tensor:
        def one(X: Tensor, y: Tensor, noise: Tensor) -> Tensor:
            points = self.project(X)
            columns = *features.at(self, points, X), (y - points.mean).unsqueeze(-1)
            return weighted_sums(torch.cat(columns, -1), noise)

        # A gradient works each chunk out again instead of keeping its features.
        needed = features.factor.requires_grad
        run = partial(checkpoint, one, use_reentrant=False) if needed else one
        size = 2 * chunk_rows(self.width + len(features.X))
        terms = map(run, *(column.split(size) for column in rows.take(share)))
        return sum(terms, next(terms))

    def _features(self, X: Tensor, examples: Tensor, noise: Tensor | None = None) -> Features:
        """Those of the inducing points `X`, and the trend terms not zero at `examples`."""
        inducing = self.project(X)
        matrix = self.joint_covariance(inducing)
        if noise is not None:
            matrix = matrix + torch.diag(noise)
        factor = stable_cholesky(matrix, self.magnitude(inducing) + matrix.diagonal())
        terms = self.prior.trend(examples)[1].any(0)
        interpolant = whiten(factor, self.prior.trend(X)[1][:, terms].T).T
        return Features(X, inducing, factor, terms, interpolant)


class SubsetOfRegressors(Process):
    """A process of one summarised stage, with only the variance of the paper's equation 7."""

    def __init__(self, base: SparseProcess) -> None:
        self.base, self.width, self.coefficients = base, base.width, base.coefficients

    def project(self, X: Tensor) -> Projection:
        full = self.base.project(X)
        without_trend = full.added[0][..., : full.explained[0].shape[-1]]
        return Projection(full.mean, None, added=[without_trend])
