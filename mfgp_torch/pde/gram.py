"""The prior covariance of all the derivatives at all the collocation points, assembled once.

A *state* is a list with one `T x n` tensor per condition: its `T` derivatives at its `n` points.
A condition of `E` equations has `n E` *rows*, point by point, and its slopes are `T x n E`.
"""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, product
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfgp_torch.pde.derivatives import Index, KernelDerivatives
from mfgp_torch.pde.prior import Prior, mean_jet

# Tiles of this many points keep the chain rule's intermediate arrays in the cache.
TILE = 256


class Partial(NamedTuple):
    """A partial derivative of one unknown, read at a point or at a fixed shift from it."""

    inputs: Index = ()
    unknown: int = 0
    shift: tuple[float, ...] = ()


def means(priors: Sequence[Prior], X: Tensor, partials: Sequence[Partial]) -> Tensor:
    """The `T x n` prior means of the partials at `n x d` points."""
    jet = cache(lambda unknown, shift: mean_jet(priors[unknown], _shifted(X, shift)))
    return torch.stack([jet(a.unknown, a.shift).dense(a.inputs) for a in partials])


def covariances(
    priors: Sequence[Prior], x: Tensor, left: Sequence[Partial], y: Tensor, right: Sequence[Partial]
) -> dict[tuple[int, int], Tensor]:
    """The covariance of `left[a]` at `x` with `right[b]` at `y`, for each `a, b` of one unknown."""

    @cache
    def kernel(unknown: int, *shifts: tuple[float, ...]) -> KernelDerivatives:
        return KernelDerivatives(priors[unknown].covar_module, *map(_shifted, (x, y), shifts))

    return {
        (a, b): kernel(p.unknown, p.shift, q.shift)(p.inputs, q.inputs)
        for (a, p), (b, q) in product(enumerate(left), enumerate(right))
        if p.unknown == q.unknown
    }


def weigh(block: dict[tuple[int, int], Tensor], slopes: Tensor) -> dict[tuple[int, int], Tensor]:
    """Sum over `b` with `T x n x E` slopes: the covariance of partial `a` with equation `e`."""
    sums: dict[tuple[int, int], Tensor] = {}
    used = slopes.any(1).tolist()
    for ((a, b), array), e in product(block.items(), range(slopes.shape[-1])):
        if used[b][e]:
            slope = slopes[b, :, e].contiguous()
            sums[a, e] = sums[a, e].addcmul_(array, slope) if (a, e) in sums else array * slope
    return sums


class ReadsPartials(Protocol):
    """A condition, in any of its forms."""

    points: Tensor
    partials: list[Partial]


class Gram:
    """The lower triangle of that covariance, as one array per pair of tiles and derivatives."""

    def __init__(self, priors: Sequence[Prior], parts: Sequence[ReadsPartials]) -> None:
        starts = [(c, i) for c, part in enumerate(parts) for i in range(0, len(part.points), TILE)]
        tiles, self._blocks = [(c, slice(i, i + TILE)) for c, i in starts], []
        self.deviations = [p.points.new_empty(len(p.partials), len(p.points)) for p in parts]
        for count, (c, i) in enumerate(tiles, 1):
            for k, j in tiles[:count]:
                x, y = parts[c].points[i, None], parts[k].points[None, j]
                block = covariances(priors, x, parts[c].partials, y, parts[k].partials)
                self._blocks.append((c, i, k, j, block))
            for a, deviation in enumerate(self.deviations[c]):
                deviation[i] = block[a, a].diagonal().sqrt()

    def contract(self, slopes: Sequence[Tensor]) -> Tensor:
        """The lower triangle of the covariance of the rows."""
        ends = list(accumulate((part.shape[1] for part in slopes), initial=0))
        slopes = [s.view(*d.shape, -1) for s, d in zip(slopes, self.deviations, strict=True)]
        matrix = slopes[0].new_zeros(ends[-1], ends[-1])
        for c, i, k, j, block in self._blocks:
            target = matrix[ends[c] : ends[c + 1], ends[k] : ends[k + 1]]
            target = target.view(*slopes[c].shape[1:], *slopes[k].shape[1:])[i, :, j]
            used = slopes[c][:, i].any(1).tolist()
            for (a, f), half in weigh(block, slopes[k][:, j]).items():
                for e in (e for e, read in enumerate(used[a]) if read):
                    target[:, e, :, f].addcmul_(slopes[c][a, i, e, None], half)
        return matrix

    def times(self, weights: Sequence[Tensor]) -> list[Tensor]:
        """The product with a vector that is laid out as a state."""
        state = [torch.zeros_like(w) for w in weights]
        for c, i, k, j, block in self._blocks:
            for (a, b), array in block.items():
                state[c][a, i].addmv_(array, weights[k][b, j])
                if (c, i) != (k, j):
                    state[k][b, j].addmv_(array.T, weights[c][a, i])
        return state


def _shifted(X: Tensor, shift: tuple[float, ...]) -> Tensor:
    return X + X.new_tensor(shift) if shift else X
