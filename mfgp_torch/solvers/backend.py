"""The few `n x n` operations of a likelihood step, on the data's device.

On the CPU they are NumPy and LAPACK: small fits are bound by the cost of a call, which is several
times lower than torch's, and large ones gain from factorising in place.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.linalg import blas, lapack
from scipy.special import expit, wrightomega

Matrix: TypeAlias = Any
"""A NumPy array or a tensor, as the backend chooses."""

Tile: TypeAlias = tuple[slice, slice]

_TILE_ELEMENTS = 2**15


class HostArrays:
    """NumPy arrays. Symmetric matrices are held in their lower triangle."""

    lib: Any = np
    """The functions that NumPy and torch spell alike."""
    sigmoid: Callable[[Matrix], Matrix] = expit

    def omega(self, value: Matrix) -> Matrix:
        """Wright's omega: the `w` for which `w + log(w)` is the value."""
        return wrightomega(value)

    def put(self, array: Matrix) -> Matrix:
        return array.detach().numpy() if isinstance(array, torch.Tensor) else array

    def get(self, matrix: Matrix) -> np.ndarray:
        return matrix

    def zeros(self, *shape: int) -> Matrix:
        return np.zeros(shape)

    def tiles(self, size: int) -> Iterator[Tile]:
        """Bands that cover the lower triangle, small enough to be worked on in the cache."""
        step = max(16, _TILE_ELEMENTS // max(size, 1))
        for start in range(0, size, step):
            stop = min(start + step, size)
            yield slice(start, stop), slice(0, stop)

    def cholesky(self, matrix: Matrix) -> Matrix | None:
        """The lower factor, in place. If there is none: None, or on a device NaN."""
        factor, failed = lapack.dpotrf(matrix.T, lower=0, overwrite_a=1)
        return None if failed else factor.T

    def solve(self, factor: Matrix, rhs: Matrix, transposed: bool = False) -> Matrix:
        return lapack.dtrtrs(factor.T, rhs, lower=0, trans=int(not transposed))[0]

    def qr(self, matrix: Matrix) -> tuple[Matrix, Callable[[], Matrix]]:
        """`R`, in the upper triangle of a matrix, and a function that returns `Q`."""
        # One spare row, so that there is room when a trend uses up every observation.
        padded = np.zeros((len(matrix) + 1, matrix.shape[1]), order="F")
        padded[:-1] = matrix
        reflectors = lapack.dgeqrf(padded, overwrite_a=1)[:2]
        return reflectors[0], lambda: lapack.dorgqr(*reflectors)[0][:-1]

    def downdated_inverse(self, factor: Matrix, vectors: Matrix) -> Matrix:
        """The lower triangle of `(factor factor')^-1 - vectors vectors'`, in place."""
        inverse = lapack.dpotri(factor.T, lower=0, overwrite_c=1)[0]
        return blas.dsyrk(-1.0, vectors, beta=1.0, c=inverse, lower=0, overwrite_c=1).T


class DeviceArrays(HostArrays):
    """Tensors on any device. Only `put` and `get` copy, or wait for it."""

    lib, sigmoid = torch, staticmethod(torch.sigmoid)

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def omega(self, value: Matrix) -> Matrix:
        logarithm = torch.where(value < 1, value, value.clamp_min(1).log())
        for _ in range(6):
            logarithm = logarithm - (logarithm + logarithm.exp() - value) / (1 + logarithm.exp())
        return logarithm.exp()

    def put(self, array: Matrix) -> Matrix:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device).detach()

    def get(self, matrix: Matrix) -> np.ndarray:
        return matrix.cpu().numpy()

    def zeros(self, *shape: int) -> Matrix:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def tiles(self, size: int) -> Iterator[Tile]:
        yield slice(0, size), slice(0, size)

    def cholesky(self, matrix: Matrix) -> Matrix | None:
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor.masked_fill(failed > 0, torch.nan)

    def qr(self, matrix: Matrix) -> tuple[Matrix, Callable[[], Matrix]]:
        padded = torch.nn.functional.pad(matrix, (0, 0, 0, 1))
        return torch.linalg.qr(padded, mode="r").R, partial(_orthogonal, padded)

    def solve(self, factor: Matrix, rhs: Matrix, transposed: bool = False) -> Matrix:
        return torch.linalg.solve_triangular(
            factor.mT if transposed else factor, rhs, upper=transposed
        )

    def downdated_inverse(self, factor: Matrix, vectors: Matrix) -> Matrix:
        root = self.solve(factor, torch.diag(torch.ones_like(factor[0])))
        return (root.T @ root - vectors @ vectors.T).tril().contiguous()


def _orthogonal(padded: Matrix) -> Matrix:
    """Not a lambda, so that a process that holds it can be pickled."""
    return torch.linalg.qr(padded).Q[..., :-1, :]


def arrays_for(device: torch.device) -> HostArrays:
    return HostArrays() if device.type == "cpu" else DeviceArrays(device)
