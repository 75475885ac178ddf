"""The posterior of one source averaged over hyperparameter samples, as one Gaussian process.

It has the mean and the covariance of the mixture. The samples share the process of the sources
below, so each costs a factorisation of this source's own rows.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfgp_torch.data.gradients import Combination
from mfgp_torch.data.observations import Operator
from mfgp_torch.priors.samples import Average, Frame, Samples
from mfgp_torch.priors.structures.base import per_sample
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import ROUNDING, Process, Projection, stable_cholesky, whiten
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.source_prior import Layout, Points, SourcePrior

_BLOCK = 2**18
"""The most numbers in the covariances of one group of samples, which then stay in the cache."""


class SourceRows(NamedTuple):
    """The rows of an averaged source."""

    X: Tensor
    y: Tensor
    noise: Tensor
    """Their variances; NaN where they are learned."""
    source: Tensor
    """Which of the samples' noises each row has."""
    operator: Operator
    combination: Combination

    @classmethod
    def of(cls, regression: Regression, rows: Tensor, layout: Layout) -> Self:
        data = regression.data
        # The noise of the slopes stays at the best fit's.
        noise = regression.known.where(data.is_value, regression.noise())[rows]
        source = data.source[rows] - (layout.source or 0)
        observing = data.operator.take(rows), regression.combination(rows)
        return cls(data.X[rows], data.y[rows], noise, source, *observing)


class SampledRows:
    """The distribution of a source's rows under any hyperparameter samples."""

    def __init__(self, prior: SourcePrior, frame: Frame, rows: SourceRows) -> None:
        self.prior, self.rows = prior, rows
        self.points = points = prior.points(rows.X, frame, rows.operator)
        self.basis = rows.combination.of_columns(points.basis)
        self.error: Tensor | None = None
        if prior.base and points.below:
            # The error below has to stand above its own rounding error.
            rounding = 10 * ROUNDING * prior.base.magnitude(points.below) / frame.spreads[0] ** 2
            self.error = prior.error(points, points, frame) + torch.diag(rounding)

    def residual(self, samples: Samples) -> Tensor:
        """`M x n` values, less their known means."""
        values = self.rows.y - self.points.offset - samples.slope * self.points.u
        return self.rows.combination.of(values)

    def covariance(self, samples: Samples, gains: Tensor) -> Tensor:
        """`M x n x n`, where the error below passes with `M x n` or `M x 1` gains."""
        design, rows = self.points.regressors, self.rows
        matrix = self.prior.kernel(samples, self.points, self.points)[0]
        matrix = matrix + (design * samples.regressors.unsqueeze(1)) @ design.T
        if self.error is not None:
            matrix = matrix + (_outer(gains, gains) + per_sample(samples.inflation, 3)) * self.error
        noise = torch.where(rows.noise.isnan(), samples.noise[:, rows.source], rows.noise)
        matrix = rows.combination.of_covariance(matrix)
        matrix.diagonal(dim1=-2, dim2=-1).add_(rows.combination.pick(noise))
        return matrix


class Mixture(Process):
    """A source's samples, each given its rows, and averaged with `M` weights."""

    def __init__(self, source: SourcePrior, average: Average, rows: SourceRows) -> None:
        self.source, self.base = source, source.base
        self.frame, self.samples, self.weights = frame, samples, weights = average
        self.width = len(weights) * len(rows.y) + (1 if self.base is None else self.base.width)
        sampled = SampledRows(source, frame, rows)
        self.rows = example = sampled.points
        self.combination = rows.combination
        if not len(rows.y):  # There is no trend to estimate, and the level is unknown.
            example = source.points(rows.X.new_zeros(1, rows.X.shape[1]), frame)
        self.seen = example.basis.any(0)
        self.loaded = samples.regressors.unsqueeze(-1) * self.rows.regressors.T
        self.gains = samples.slope
        self._condition(sampled)
        if self.base is not None:
            # The error below passes through the link's own slope, which the first pass has found.
            solved = torch.linalg.solve_triangular(self.factor.mT, self.residual, upper=True)
            self.link_weights = self.combination.transposed(solved.mT).mT
            self.gains = self._gains(self.rows, source.kernel(samples, self.rows, self.rows)[1])
            self._condition(sampled)

    def _condition(self, sampled: SampledRows) -> None:
        self.factor = stable_cholesky(sampled.covariance(self.samples, self.gains))
        basis = sampled.basis[:, self.seen]
        ridge = basis.new_ones(basis.shape[1:]).diag()
        if len(basis):
            # The trend's unit is the rows' spread, which may be nothing beside their prior's.
            ridge = (1e-4 * basis.abs().amax(0) / self.factor.abs().max()).clamp_max(1e-8).diag()
        self.trend = LeastSquares.of(self.factor, basis, sampled.residual(self.samples), ridge)
        self.estimates = self.trend.coefficients().unsqueeze(-1)
        self.residual = self.trend.residual().unsqueeze(-1)

    def _gains(self, points: Points, slope: Tensor | None) -> Tensor:
        """`M x N` slopes of the samples' means in `u`."""
        count = points.slopes.shape[-1]
        gains = points.slopes @ (self.loaded[:, :count] @ self.link_weights)
        if slope is not None:
            gains = gains + slope @ self.link_weights
        return self.samples.slope + gains[..., 0]

    def project(self, X: Tensor) -> Projection:
        samples, trend, roots = self.samples, self.trend, self.weights.sqrt()
        shaped = self.source.points(X, self.frame)
        points = shaped.flattened() if X.ndim > 2 else shaped

        def side_by_side(blocks: Tensor) -> Tensor:
            """`M x N x k` blocks, weighted, as one of `... x N x Mk`."""
            weighted = (per_sample(roots, 3) * blocks).transpose(0, 1)
            return weighted.reshape(*X.shape[:-1], len(blocks) * blocks.shape[-1])

        cross, slope = self.source.kernel(samples, points, self.rows)
        cross = cross + points.regressors @ self.loaded
        own = points.own.to(X.dtype).unsqueeze(-1)
        basis = points.basis[..., self.seen] * own
        means, gains = points.offset + samples.slope * points.u, None
        if shaped.below is not None:
            # A point of a lower source is the process below, which these rows still inform.
            gains = torch.where(points.own, self._gains(points, slope), self.frame.spreads[0])
            error = self.source.error(shaped, self.rows, self.frame).flatten(0, -2)
            shares = _outer(gains, self.gains) + samples.inflation.unsqueeze(-1) * own
            cross = torch.addcmul(cross * own, shares, error)
            means = torch.where(points.own, means, shaped.below.mean.flatten())
            gains = side_by_side(gains.unsqueeze(-1))
        explained = whiten(self.factor, self.combination.of(cross))
        means = means + (basis @ self.estimates + explained @ self.residual)[..., 0]
        mean = self.weights @ means
        added = torch.cat([trend.uncertainty(basis, explained), (means - mean).unsqueeze(-1)], -1)
        blocks = [side_by_side(explained)], [side_by_side(added)]
        return Projection(mean.reshape(X.shape[:-1]), (shaped, gains), *blocks)

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        (left, left_gains), (right, right_gains) = a.prior, b.prior
        samples, weights = self.samples, self.weights
        own = _outer(left.own, right.own)
        total = (left.regressors * (weights @ samples.regressors)) @ right.regressors.mT
        size = max(1, _BLOCK // max(own.numel(), 1))
        for start in range(0, len(weights), size):
            group = slice(start, start + size)
            kernel = self.source.kernel(samples.take(group), left, right)[0]
            total = total + torch.tensordot(weights[group], kernel, 1)
        if self.base is None:
            return total
        shares = left_gains @ right_gains.mT + (weights @ samples.inflation) * own
        return total * own + shares * self.source.error(left, right, self.frame)

    def prior_total(self, X: Tensor, weights: Tensor) -> Tensor | None:
        kernels = None if self.base else self.source.total(self.samples, X, weights)
        if kernels is None:
            return None
        regressors = weights @ self.source.points(X, self.frame).regressors
        return (kernels + self.samples.regressors @ regressors.square()) @ self.weights

    def prior_variance(self, a: Projection) -> Tensor:
        return self._variance(a, self.base.variance(a.prior[0].below) if self.base else None)

    def magnitude(self, a: Projection) -> Tensor:
        return self._variance(a, self.base.magnitude(a.prior[0].below) if self.base else None)

    def _variance(self, a: Projection, below: Tensor | None) -> Tensor:
        (points, gains), samples, weights = a.prior, self.samples, self.weights
        total = torch.tensordot(weights, self.source.variance(samples, points), 1)
        total = total + points.regressors.square() @ (weights @ samples.regressors)
        if below is None:
            return total
        shares = gains.square().sum(-1) + (weights @ samples.inflation) * points.own
        return total * points.own + shares * below / self.frame.spreads[0] ** 2


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)
