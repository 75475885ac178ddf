"""The prior conditioned on linearised conditions."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from mfgp_torch.pde.gram import TILE, Gram, Partial, covariances, means, weigh
from mfgp_torch.pde.prior import Prior
from mfgp_torch.records import Record
from mfgp_torch.solvers.process import Process, Projection, stable_cholesky, whiten

# The weight of the exact conditions beside noisy values, in fitting constants. In full, they would
# pull the constants towards whatever makes the solution smoothest.
_EXACT_WEIGHT = 1e-4


class LinearCondition(nn.Module):
    """A linearised condition: `slopes . (partials - their prior mean) + sensitivity @ step = rhs`.

    `step` is the change in the unknown constants. If the condition came from `Values`, `measures`
    is the number of their unknown; otherwise that and `values` are None.
    """

    points: Tensor
    slopes: Tensor
    rhs: Tensor
    noise: Tensor
    values: Tensor | None
    sensitivity: Tensor | None

    def __init__(
        self,
        partials: Sequence[tuple[Sequence[int], int, Sequence[float]]],
        **tensors: Tensor | None,
    ) -> None:
        super().__init__()
        self.partials = [Partial(tuple(inputs), k, tuple(shift)) for inputs, k, shift in partials]
        self.shift = max(partial.shift for partial in self.partials)  # not empty if periodic
        self.measures = None if tensors.get("values") is None else self.partials[0].unknown
        for name in ("points", "slopes", "rhs", "noise", "values", "sensitivity"):
            tensor = tensors.get(name)
            self.register_buffer(name, tensor if tensor is not None and tensor.numel() else None)

    def of(self, state: Tensor) -> Tensor:
        """The value of each row, for `T x n` values of the partials."""
        return (self.by_point(self.slopes) * state.unsqueeze(-1)).sum(0).flatten()

    def by_point(self, slopes: Tensor) -> Tensor:
        """Reshape `T x n E` to `T x n x E`."""
        return slopes.unflatten(1, (len(self.points), -1))

    def thinned(self, count: int, **changes: Tensor | None) -> "LinearCondition":
        """At most `count` of its points, a fixed random choice, with tensors replaced."""
        kept = np.sort(np.random.default_rng(0).permutation(len(self.points))[:count])
        return self.at(kept, **changes)

    def at(self, kept: np.ndarray | Tensor, **changes: Tensor | None) -> "LinearCondition":
        """Some of its points, with tensors replaced."""
        tensors = {**self._buffers, **changes}
        for name, tensor in tensors.items():
            if tensor is not None:
                axis = int(name == "slopes")
                by_point = tensor.movedim(axis, 0).unflatten(0, (len(self.points), -1))
                tensors[name] = by_point[kept].flatten(0, 1).movedim(0, axis)
        return LinearCondition(self.partials, **tensors)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Pieces of one condition, as one."""
        tensors = {
            name: torch.cat([getattr(part, name) for part in parts], int(name == "slopes"))
            for name, _ in parts[0].named_buffers(remove_duplicate=False)
        }
        return cls(parts[0].partials, **tensors)

    def _to_record(self) -> Record:
        return {"partials": [list(partial) for partial in self.partials], **self._buffers}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        partials = record.get("partials") or [Partial(index) for index in record["indices"]]
        return cls(partials, **{k: v.clone() for k, v in record.items() if isinstance(v, Tensor)})


class LinearSystem:
    """The factorised covariance of the rows, with a flat prior on any unknown constants.

    `scale` multiplies the priors' covariance, and `nugget` is the share of each row's own variance
    that is added to it. `values` lists the unknowns, as partials of order zero.
    """

    def __init__(
        self,
        priors: Sequence[Prior],
        rows: Sequence[LinearCondition],
        scale: float,
        nugget: float,
        gram: Gram | None = None,
    ) -> None:
        self.priors, self.rows, self.scale, self.nugget = priors, rows, scale, nugget
        self.values = [Partial((), unknown) for unknown in range(len(priors))]
        self.noise = torch.cat([part.noise for part in rows]) / scale
        self.rhs = torch.cat([part.rhs for part in rows])
        matrix = (gram or Gram(priors, rows)).contract([part.slopes for part in rows])
        diagonal = matrix.diagonal()
        self.deviation = diagonal.clamp_min(0).sqrt()
        # A residual with no slope says nothing about the function, and only needs a pivot.
        self.active = diagonal > 0
        self.slack = torch.where(self.active, self.noise + nugget * diagonal, torch.inf)
        diagonal.copy_(torch.where(self.active, diagonal + self.slack, 1.0))
        # Rows have different units, so they are factorised as correlations.
        size = diagonal.sqrt().unsqueeze(-1)
        self.factor = stable_cholesky(matrix.mul_(1 / size).mul_(1 / size.T)).mul_(size)

        columns = [part.sensitivity for part in rows if part.sensitivity is not None]
        sensitivity = torch.cat(columns) if columns else matrix[:, :0]
        whitened = whiten(self.factor, torch.cat([self.rhs[None], sensitivity.T]) * self.active)
        slopes = weighted = whitened[1:]
        if columns and self.noise.any():
            # This span holds the likelihood of the noisy values, given the exact conditions.
            span = torch.linalg.qr(self.inverse_root(self.noise.nonzero()[:, 0]).T).Q
            weighted = (slopes @ span @ span.T).lerp(slopes, _EXACT_WEIGHT)
        # Generalised least squares: `root @ root.T` is the constants' covariance over `scale`.
        information = weighted @ slopes.T
        information.diagonal().mul_(1 + 1e-12).add_(1e-200)  # An idle constant stays where it is.
        self.root = torch.linalg.cholesky(information).inverse().T
        inflation = self.root.square().sum(1) * (weighted * slopes).sum(1)  # by collinearity
        self.determined = bool(((inflation > 0) & (inflation < 1e8)).all())
        self.basis = slopes.T @ self.root
        self.step = self.root @ (self.root.T @ (weighted @ whitened[0]))
        self.whitened = whitened[0] - self.step @ slopes
        self.pull = slopes @ self.whitened  # that of the exact conditions, which the step resists
        half = self.whitened.unsqueeze(-1)
        self.weights = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, 0]

    def standardise(self, rhs: Tensor) -> Tensor:
        return torch.where(self.active, rhs / self.deviation, 0.0)

    def inverse_root(self, rows: Tensor) -> Tensor:
        """These rows of a matrix whose outer product is the inverse covariance."""
        units = self.rhs.new_zeros(len(rows), len(self.rhs)).scatter_(1, rows.unsqueeze(-1), 1.0)
        return whiten(self.factor, units)

    def likeliest_scale(self) -> float:
        """MacKay's fixed-point update of the prior's variance; exact if there is no noise."""
        noisy = self.noise.nonzero()[:, 0]
        taken = self.inverse_root(noisy).square().sum(1) @ self.noise[noisy]
        freedom = self.active.sum() - len(self.step) - taken
        energy = self.whitened.square().sum() - self.noise @ self.weights.square()
        # One imagined row of typical size keeps the scale from collapsing under noisy data.
        typical = self.standardise(self.rhs).square().mean().clamp_min(1e-30)
        return float((energy.clamp_min(0) + typical) / (freedom.clamp_min(0) + 1))

    def state(self, X: Tensor, partials: Sequence[Partial]) -> Tensor:
        """The `T x n` posterior means of the partials at `n x d` points."""
        parts = [self.cross_covariance(x, partials) @ self.weights for x in X.split(TILE)]
        return means(self.priors, X, partials) + torch.cat(parts, -1)

    def guess(self, X: Tensor) -> Tensor:
        """The `n x m` posterior means of the unknowns, to start another solve from."""
        return self.state(X, self.values).T

    def cross_covariance(self, X: Tensor, partials: Sequence[Partial]) -> Tensor:
        """The unscaled covariance between the partials at `n x d` points and the rows."""
        blocks, size = [], max(TILE, TILE**2 // max(len(X), 1))
        for part in self.rows:
            every = part.by_point(part.slopes)
            for y, slopes in zip(part.points.split(size), every.split(size, 1), strict=True):
                block = X.new_zeros(len(partials), len(X), *slopes.shape[1:])
                pairs = covariances(self.priors, X[:, None], partials, y[None], part.partials)
                for (a, e), array in weigh(pairs, slopes).items():
                    block[a, ..., e] = array
                blocks.append(block.flatten(2))
        return torch.cat(blocks, -1)


def derivative_columns(X: Tensor, dim: int) -> tuple[Tensor, tuple[int, ...]]:
    """Split off the columns after the first `dim`, which each name an input to differentiate in.

    That way a derivative passes through any later conditioning.
    """
    return X[..., :dim], tuple(int(s) for s in X[..., dim:].flatten()[: X.shape[-1] - dim])


class CollocationProcess(Process):
    """The posterior of one unknown, with its covariance multiplied by `widening`."""

    def __init__(self, system: LinearSystem, unknown: int, widening: float = 1.0) -> None:
        self.priors, self.system, self.unknown = system.priors, system, unknown
        self.scale = system.scale * widening
        self.width, self.dim = len(system.factor), system.rows[0].points.shape[1]

    def project(self, X: Tensor) -> Projection:
        X, index = derivative_columns(X, self.dim)
        flat, partials = X.reshape(-1, self.dim), [Partial(index, self.unknown)]
        explained = whiten(self.system.factor, self.system.cross_covariance(flat, partials)[0])
        mean = means(self.priors, flat, partials)[0] + explained @ self.system.whitened
        explained = self.scale**0.5 * explained.reshape(*X.shape[:-1], self.width)
        added = [explained @ self.system.basis] if len(self.system.step) else []
        return Projection(mean.reshape(X.shape[:-1]), (X, partials), [explained], added)

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        (x, left), (y, right) = a.prior, b.prior
        block = covariances(self.priors, x.unsqueeze(-2), left, y.unsqueeze(-3), right)
        return self.scale * block[0, 0]

    def prior_variance(self, a: Projection) -> Tensor:
        return self.scale * covariances(self.priors, *a.prior, *a.prior)[0, 0]
