"""What each row observes: a linear functional of the process, such as a value or a weighted sum.

Solvers see a functional only through `Operator.apply`, which is handed a function of points. So
the mean of the rows is `apply(mean)`, and their covariance is `apply` on both sides of the kernel.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike

PointFunction = Callable[[Tensor], Tensor]
"""From `m x d` points to `... x m` values."""

Rows = Tensor | slice
"""A mask, a list of row numbers or a slice."""

_GOLDEN = 0.618


class Footprint(NamedTuple):
    """A weighted sum of a field's values: by default their mean; with `[1, -1]`, a difference."""

    points: ArrayLike
    weights: ArrayLike = None


class Operator:
    """The functionals of `n` rows: unless a subclass says otherwise, the values at their places.

    Each row has a place, and `X` always holds those `n` places.
    """

    pointwise = True

    def apply(self, function: PointFunction, X: Tensor) -> Tensor:
        """The `... x n` functionals of a function."""
        return function(X)

    def take(self, rows: Rows) -> "Operator":
        return self

    def to(self, device: torch.device) -> "Operator":
        return self

    def footprints(self, count: int) -> list[Footprint | None]:
        """Each of the `count` rows' sum, or None for a value."""
        return [None] * count

    def sizes(self, X: Tensor) -> Tensor:
        """Each row's unit in that of the field: 1 for a value or a mean, the area for a total."""
        return torch.ones_like(X[..., 0])

    def support(self, X: Tensor) -> Tensor:
        """All the points that the rows depend on."""
        return X

    def identities(self, X: Tensor) -> Tensor:
        """A vector for each row, which two rows share only if they observe the same thing."""
        return X


POINT_VALUES = Operator()


class WeightedSums(Operator):
    """Some rows are sums, each placed at its first point. Build it with `operator_of`."""

    pointwise = False

    def __init__(self, parts: Sequence[Footprint | None]) -> None:
        self.parts = list(parts)
        sums = [part for part in parts if part is not None]
        self.points, self.weights = map(torch.cat, zip(*sums, strict=True))
        counts = [0 if part is None else len(part.points) for part in parts]
        self.counts = torch.tensor(counts, device=self.points.device)
        self.owners = torch.repeat_interleave(self.counts)

    def apply(self, function: PointFunction, X: Tensor) -> Tensor:
        values = function(X)
        sums = torch.zeros_like(values)
        step = 1 + 2**20 // (4096 + values[..., 0].numel())  # which bounds the memory
        blocks = (each.split(step) for each in (self.points, self.weights, self.owners))
        for points, weights, owners in zip(*blocks, strict=True):
            sums = sums.index_add(-1, owners, weights * function(points))
        return torch.where(self.counts > 0, sums, values)

    def take(self, rows: Rows) -> Operator:
        numbers = torch.arange(len(self.parts), device=self.points.device)[rows]
        return operator_of([self.parts[number] for number in numbers.tolist()])

    def to(self, device: torch.device) -> Operator:
        moved = [part and Footprint(*(each.to(device) for each in part)) for part in self.parts]
        return WeightedSums(moved)

    def footprints(self, count: int) -> list[Footprint | None]:
        return list(self.parts)

    def sizes(self, X: Tensor) -> Tensor:
        zeros = torch.zeros_like(X[:, 0])
        gross = zeros.index_add(0, self.owners, self.weights.abs())
        net = zeros.index_add(0, self.owners, self.weights).abs()
        return torch.where(gross > 0, (gross + net) / 2, 1.0)

    def support(self, X: Tensor) -> Tensor:
        return torch.cat([X[self.counts == 0], self.points])

    def identities(self, X: Tensor) -> Tensor:
        numbers = (self.counts > 0).cumsum(0) * (self.counts > 0)
        return torch.cat([X, numbers.unsqueeze(-1)], -1)

    def coarsened(self, X: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        """Return `m` points, about `limit` of them in sums, and the `n x m` map to the rows."""
        share = max(4, limit // int(self.counts.count_nonzero()))
        points, sums = [], []
        for x, part in zip(X, self.parts, strict=True):
            own, weights = part or (x[None], X.new_ones(1))
            # Each run of points of one sign merges into one of them, picked so as not to alias.
            size, runs = math.ceil(len(own) / share), list[Tensor]()
            for side in (weights < 0, weights >= 0):
                runs += side.nonzero()[:, 0].split(size) if side.any() else []
            points += [own[run[int(i * _GOLDEN % 1 * len(run))]] for i, run in enumerate(runs)]
            sums.append(torch.stack([weights[run].sum() for run in runs]))
        return torch.stack(points), torch.block_diag(*sums)


def operator_of(parts: Sequence[Footprint | None]) -> Operator:
    """From each row's `m x d` points and `m` weights as tensors, or None for a value."""
    return WeightedSums(parts) if any(parts) else POINT_VALUES
