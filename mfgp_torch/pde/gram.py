"""The prior covariance of all the derivatives at all the collocation points, assembled once.

A *state* is a list with one `T x n` tensor per condition: its `T` derivatives at its `n` points.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.pde.derivatives import KernelDerivatives
from mfgp_torch.pde.jets import Index

# Tiles of this many points keep the chain rule's intermediate arrays in the cache.
TILE = 256


class _Tile(NamedTuple):
    condition: int
    own: slice  # its points within that condition
    rows: slice  # its rows within the whole system


class Gram:
    """The lower triangle of that covariance, as one array per pair of tiles and derivatives."""

    def __init__(
        self, kernel: Kernel, points: Sequence[Tensor], indices: Sequence[Sequence[Index]]
    ) -> None:
        *offsets, self._size = accumulate((len(X) for X in points), initial=0)
        tiles = [
            _Tile(c, own, slice(offset + own.start, offset + own.stop))
            for c, (X, offset) in enumerate(zip(points, offsets, strict=True))
            for own in _even_slices(len(X))
        ]
        self._blocks = []
        self.deviations = [
            X.new_empty(len(T), len(X)) for X, T in zip(points, indices, strict=True)
        ]
        for count, i in enumerate(tiles, 1):
            for j in tiles[:count]:
                x, y = points[i.condition][i.own, None], points[j.condition][None, j.own]
                derivatives = KernelDerivatives(kernel, x, y)
                block = [
                    [derivatives(a, b) for b in indices[j.condition]] for a in indices[i.condition]
                ]
                self._blocks.append((i, j, block))
            for a, row in enumerate(block):
                self.deviations[i.condition][a, i.own] = row[a].diagonal().sqrt()

    def contract(self, slopes: Sequence[Tensor]) -> Tensor:
        """The lower triangle of the covariance of `(slopes * state).sum(0)`, a row per point."""
        matrix = slopes[0].new_zeros(self._size, self._size)
        for i, j, block in self._blocks:
            target, right = matrix[i.rows, j.rows], slopes[j.condition][:, j.own].unbind()
            for left, row in zip(slopes[i.condition][:, i.own, None], block, strict=True):
                half = row[0] * right[0]
                for array, slope in zip(row[1:], right[1:], strict=True):
                    half.addcmul_(array, slope)
                target.addcmul_(left, half)
        return matrix

    def times(self, weights: Sequence[Tensor]) -> list[Tensor]:
        """The product with a vector that is laid out as a state."""
        state = [torch.zeros_like(w) for w in weights]
        for i, j, block in self._blocks:
            state_i, weights_i = (v[i.condition][:, i.own].unbind() for v in (state, weights))
            state_j, weights_j = (v[j.condition][:, j.own].unbind() for v in (state, weights))
            for a, row in enumerate(block):
                for b, array in enumerate(row):
                    state_i[a].addmv_(array, weights_j[b])
                    if i is not j:
                        state_j[b].addmv_(array.T, weights_i[a])
        return state


def _even_slices(count: int) -> Iterator[slice]:
    parts = -(-count // TILE)
    return (slice(k * count // parts, (k + 1) * count // parts) for k in range(parts))
