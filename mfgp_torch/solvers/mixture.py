"""The posterior of one source averaged over many sets of hyperparameters, as one Gaussian process.

It has the mean and the covariance of the mixture. The members share the process of the sources
below, so each costs a factorisation of this source's own rows.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.members import Frame, Layer, Members, Points, outer, stretched
from mfgp_torch.solvers.process import ROUNDING, Process, Projection, stable_cholesky, whiten

_BLOCK = 2**18
"""The most numbers in the covariances of one group of members, which then stay in the cache."""


class SourceRows(NamedTuple):
    """The rows of an averaged source."""

    X: Tensor
    y: Tensor
    noise: Tensor
    """Their variances; NaN where they are learned."""
    source: Tensor
    """Which of the members' noises each row has."""


class Average(NamedTuple):
    frame: Frame
    members: Members
    weights: Tensor


def training_covariance(
    layer: Layer,
    members: Members,
    points: Points,
    rows: SourceRows,
    error: Tensor | None,
    gains: Tensor,
) -> Tensor:
    """`M x n x n`, where the `error` below passes with `M x n` or `M x 1` gains."""
    matrix = layer.kernel(members, points, points)[0]
    matrix = matrix + (points.regressors * members.regressors.unsqueeze(1)) @ points.regressors.T
    if error is not None:
        matrix = matrix + (outer(gains, gains) + stretched(members.spare, 3)) * error
    matrix.diagonal(dim1=-2, dim2=-1).add_(
        torch.where(rows.noise.isnan(), members.noise[:, rows.source], rows.noise)
    )
    return matrix


class Mixture(Process):
    """A layer's members, each given the source's rows, and averaged with `M` weights."""

    def __init__(self, layer: Layer, average: Average, rows: SourceRows) -> None:
        self.layer, (self.frame, self.members, self.weights) = layer, average
        frame, members, weights = average
        self.base, self.rows, empty = layer.base, layer.points(rows.X, frame), not len(rows.y)
        self.width = len(weights) * len(rows.y) + (1 if self.base is None else self.base.width)
        # A source without rows has no trend to estimate, and an unknown level.
        example = layer.points(rows.X.new_zeros(1, rows.X.shape[1]), frame) if empty else self.rows
        self.seen = example.basis.any(0)
        self.loaded = members.regressors.unsqueeze(-1) * self.rows.regressors.T
        error, self.gains = rows_error(layer, self.rows, frame), members.slope
        self._condition(rows, error)
        if error is not None:
            # The error below passes through the link's own slope, which the first pass has found.
            self.link_weights = self.alpha
            self.gains = self._gains(self.rows, layer.kernel(members, self.rows, self.rows)[1])
            self._condition(rows, error)

    def _condition(self, rows: SourceRows, error: Tensor | None) -> None:
        members, points = self.members, self.rows
        matrix = training_covariance(self.layer, members, points, rows, error, self.gains)
        self.factor = stable_cholesky(matrix)
        residual = rows.y - points.offset - members.slope * points.u
        basis = points.basis[:, self.seen]
        ridge = torch.eye(basis.shape[1], dtype=matrix.dtype, device=matrix.device)
        ridge = ridge * (1e-8 if len(rows.y) else 1.0)
        self.trend = LeastSquares.of(self.factor, basis, residual, ridge)
        self.residual = self.trend.residual.unsqueeze(-1)
        self.alpha = torch.linalg.solve_triangular(self.factor.mT, self.residual, upper=True)

    def _gains(self, points: Points, slope: Tensor | None) -> Tensor:
        """`M x N` slopes of the members' means in `u`."""
        count = points.slopes.shape[-1]
        gains = points.slopes @ (self.loaded[:, :count] @ self.link_weights)
        if slope is not None:
            gains = gains + slope @ self.link_weights
        return self.members.slope + gains[..., 0]

    def project(self, X: Tensor) -> Projection:
        shaped, members, shape = self.layer.points(X, self.frame), self.members, X.shape[:-1]
        points = _flattened(shaped) if X.ndim > 2 else shaped
        own, (cross, slope) = points.own.to(X.dtype), self.layer.kernel(members, points, self.rows)
        cross = cross + points.regressors @ self.loaded
        basis = points.basis[..., self.seen] * own.unsqueeze(-1)
        means, gains = points.offset + members.slope * points.u, None
        if self.base is not None:
            gains = torch.where(points.own, self._gains(points, slope), self.frame.spreads[0])
            error = self.layer.error(shaped, self.rows, self.frame).flatten(0, -2)
            shares = outer(gains, self.gains) + (members.spare * own).unsqueeze(-1)
            cross = torch.addcmul(cross * own.unsqueeze(-1), shares, error)
            means = torch.where(points.own, means, shaped.below.mean.flatten())
            gains = (gains * self.weights.sqrt().unsqueeze(-1)).T.reshape(*shape, len(gains))
        explained = whiten(self.factor, cross)
        trend = basis @ self.trend.coefficients.unsqueeze(-1)
        means = means + (trend + explained @ self.residual)[..., 0]
        mean = self.weights @ means
        uncertain = self.trend.uncertainty(basis, explained)
        blocks = explained, torch.cat([uncertain, (means - mean).unsqueeze(-1)], -1)
        roots = stretched(self.weights.sqrt(), 3)
        explained, added = (
            (roots * b).transpose(0, 1).reshape(*shape, len(b) * b.shape[-1]) for b in blocks
        )
        return Projection(mean.reshape(shape), (shaped, gains), [explained], [added])

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        (left, left_gains), (right, right_gains) = a.prior, b.prior
        members, weights = self.members, self.weights
        own = outer(left.own, right.own)
        total = (left.regressors * (weights @ members.regressors)) @ right.regressors.mT
        size = max(1, _BLOCK // max(own.numel(), 1))
        for start in range(0, len(weights), size):
            group = Members(*(each[start : start + size] for each in members))
            kernel = self.layer.kernel(group, left, right)[0]
            total = total + torch.tensordot(weights[start : start + size], kernel, 1)
        if self.base is None:
            return total
        shares = left_gains @ right_gains.mT + (weights @ members.spare) * own
        return total * own + shares * self.layer.error(left, right, self.frame)

    def prior_variance(self, a: Projection) -> Tensor:
        return self._variance(a, self.base and self.base.variance(a.prior[0].below))

    def magnitude(self, a: Projection) -> Tensor:
        return self._variance(a, self.base and self.base.magnitude(a.prior[0].below))

    def _variance(self, a: Projection, below: Any) -> Tensor:
        (points, gains), members, weights = a.prior, self.members, self.weights
        total = torch.tensordot(weights, self.layer.variance(members, points), 1)
        total = total + points.regressors.square() @ (weights @ members.regressors)
        if below is None:
            return total
        shares = gains.square().sum(-1) + (weights @ members.spare) * points.own
        return total * points.own + shares * below / self.frame.spreads[0] ** 2


def rows_error(layer: Layer, rows: Points, frame: Frame) -> Tensor | None:
    """The error below at the training rows, raised above its own rounding error."""
    if layer.base is None:
        return None
    rounding = 10 * ROUNDING * layer.base.magnitude(rows.below) / frame.spreads[0] ** 2
    return layer.error(rows, rows, frame) + torch.diag(rounding)


def _flattened(points: Points) -> Points:
    """All the points in one row, so that no batch copies the training data."""
    last = points.u.ndim - 1
    parts = [type(part)(*(each.flatten(0, last) for each in part)) for part in points.parts]
    rest = (each.flatten(0, last) for each in points[1:] if isinstance(each, Tensor))
    own, offset, basis, *others = rest
    return Points(None, own, offset, basis, parts, *others)
