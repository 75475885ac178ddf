"""Kernel matrices for the dense likelihood, each with the gradient of `trace(G K)`.

`backward(weights, F, grads)` is given the tiles of the lower triangle of a symmetric `G`, its
diagonal halved. It adds the gradient of `sum(G * K * (F F')) / 2` to `grads` and returns
`(G * K) F`.
"""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from torch import Tensor

from mfgp_torch.kernels.matern import Matern
from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix, Tile
from mfgp_torch.solvers.likelihood import ByKey, Function

Tiles: TypeAlias = Iterable[tuple[Tile, Matrix]]


class Correlation(Protocol):
    unknowns: list[Hyperparameter]

    def prepare(self, values: ByKey) -> None: ...

    def tile(self, tile: Tile) -> Matrix: ...

    def backward(self, weights: Tiles, F: Matrix, grads: ByKey) -> Matrix: ...


def add_product(result: Matrix, tile: Tile, lower: Matrix, vectors: Matrix) -> None:
    """Add one tile's share of `(lower + lower') @ vectors`."""
    rows, columns = tile
    result[rows] += lower @ vectors[columns]
    result[columns] += lower.T @ vectors[rows]


class Stationary:
    """Gaussian, Matern-3/2 and Matern-5/2 correlations, and the blend of the first two.

    Args:
        xp: The array backend.
        x: `n x c` centred coordinates in the length scales' units, or a function that gives them.
        groups: For each coordinate, the number of its length scale.
        lengthscale: The logarithms of the length scales.
        nu: The Matern smoothness; infinity for the Gaussian.
        roughness: If given, the logit of the Matern's share in a blend with the Gaussian.
    """

    value: Matrix

    def __init__(
        self,
        xp: HostArrays,
        x: np.ndarray | Function,
        groups: Sequence[int],
        lengthscale: Hyperparameter,
        nu: float,
        roughness: Hyperparameter | None = None,
    ) -> None:
        self.xp, self.nu, self.lengthscale, self.roughness = xp, nu, lengthscale, roughness
        self.membership = xp.put(np.eye(lengthscale.size)[list(groups)])
        self.unknowns = [lengthscale] if roughness is None else [lengthscale, roughness]
        self.function = None if isinstance(x, np.ndarray) else x
        if self.function is None:
            self.x = xp.put(x)
        else:
            self.unknowns += self.function.unknowns

    def prepare(self, values: ByKey) -> None:
        xp = self.xp
        if self.function is not None:
            self.x = xp.put(self.function.forward(values))
        self.rates = xp.lib.exp(-(self.membership @ values[self.lengthscale.key]))
        self.z = z = self.x * self.rates
        # [1, z, -|z|^2 / 2] against its reverse gives -|z - z'|^2 / 2 in one product.
        self.left, self.right = xp.zeros(2, len(z), z.shape[1] + 2) + 1
        self.left[:, 1:-1] = self.right[:, 1:-1] = z
        self.left[:, -1] = self.right[:, 0] = xp.lib.einsum("ij,ij->i", z, z) * -0.5
        self.share = 1.0 if self.roughness is None else xp.sigmoid(values[self.roughness.key][0])
        self.last: Tile | None = None

    def tile(self, tile: Tile) -> Matrix:
        if tile == self.last:
            return self.value
        self.last = tile
        exponent = self.left[tile[0]] @ self.right[tile[1]].T
        self.matern = Matern(exponent, self.nu)
        self.value = self.matern.value()
        if self.roughness is not None:
            self.smooth = self.xp.lib.exp(exponent)
            self.excess = self.value - self.smooth
            self.value = self.smooth + self.share * self.excess
        return self.value

    def _slope(self) -> Matrix:
        """The derivative of the last tile in `-|z - z'|^2 / 2`."""
        slope = self.matern.derivative(1)
        if self.roughness is None:
            return slope
        return self.share * slope + (1 - self.share) * self.smooth

    def backward(self, weights: Tiles, F: Matrix, grads: ByKey) -> Matrix:
        xp, (count, rank), z = self.xp, F.shape, self.z
        spread = (F[:, :, None] * self.left[:, None, :-1]).reshape(count, rank * (z.shape[1] + 1))
        product, moments = xp.zeros(count, rank), xp.zeros(count, spread.shape[1])
        rough = 0.0
        for tile, weight in weights:
            add_product(product, tile, weight * self.tile(tile), F)
            add_product(moments, tile, weight * self._slope(), spread)
            if self.roughness is not None:
                rough = rough + (((weight * self.excess) @ F[tile[1]]) * F[tile[0]]).sum()
        if self.roughness is not None:
            grads[self.roughness.key][:] += rough * self.share * (1 - self.share)
        # sum_b M_ab (z_b - z_a) is the gradient in z_a.
        sums = xp.lib.einsum("nr,nrd->nd", F, moments.reshape(count, rank, z.shape[1] + 1))
        in_z = sums[:, 1:] - z * sums[:, :1]
        grads[self.lengthscale.key][:] -= xp.lib.einsum("nd,nd->d", z, in_z) @ self.membership
        if self.function is not None:
            self.function.backward(in_z * self.rates, grads)
        return product


class General:
    """Any other kernel matrix: a tensor, or a function that autograd differentiates."""

    def __init__(self, xp: HostArrays, matrix: Tensor | Function) -> None:
        self.xp, self.matrix = xp, matrix
        self.unknowns = [] if isinstance(matrix, Tensor) else matrix.unknowns

    def prepare(self, values: ByKey) -> None:
        matrix = self.matrix
        self.value = self.xp.put(matrix if isinstance(matrix, Tensor) else matrix.forward(values))

    def tile(self, tile: Tile) -> Matrix:
        return self.value[tile]

    def backward(self, weights: Tiles, F: Matrix, grads: ByKey) -> Matrix:
        product = self.xp.zeros(*F.shape)
        whole = self.xp.zeros(len(F), len(F)) if self.unknowns else None
        for tile, weight in weights:
            add_product(product, tile, weight * self.value[tile], F)
            if whole is not None:
                whole[tile] = weight * (F[tile[0]] @ F[tile[1]].T)
        if whole is not None and not isinstance(self.matrix, Tensor):
            self.matrix.backward(whole, grads)
        return product
