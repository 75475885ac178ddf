"""Kernel matrices for the likelihood, each with the gradient of `trace(G K)`.

`backward(weights, F)` is given the tiles of the lower triangle of a symmetric `G`, its diagonal
halved. It adds the gradient of `sum(G * K * (F F')) / 2` to the hyperparameters and returns
`(G * K) F`.
"""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from scipy.special import expit

from mfgp_torch.fitting.parameters import Autograd, Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix, Tile


class Correlation(Protocol):
    hyperparameters: list[Hyperparameter]

    def prepare(self) -> None: ...

    def tile(self, tile: Tile) -> Matrix: ...

    def backward(self, weights: Iterable[tuple[Tile, Matrix]], F: np.ndarray) -> np.ndarray: ...


def _add_product(result: Matrix, tile: Tile, lower: Matrix, vectors: Matrix) -> None:
    """Add one tile's share of `(lower + lower') @ vectors`."""
    rows, columns = tile
    result[rows] += lower @ vectors[columns]
    result[columns] += lower.T @ vectors[rows]


class Stationary:
    """Gaussian, Matern-3/2 and Matern-5/2 correlations, and the blend of the first two.

    Args:
        xp: The array backend.
        x: `n x d` centred inputs, in the length scales' units.
        lengthscale: One or `d` length scales.
        nu: The Matern smoothness; infinity for the Gaussian.
        roughness: If given, the logit of the Matern's share in a blend with the Gaussian.
    """

    value: Matrix

    def __init__(
        self,
        xp: HostArrays,
        x: np.ndarray,
        lengthscale: Hyperparameter,
        nu: float,
        roughness: Hyperparameter | None = None,
    ) -> None:
        self.xp, self.x, self.nu = xp, x, nu
        self.lengthscale, self.roughness = lengthscale, roughness
        self.hyperparameters = [lengthscale] if roughness is None else [lengthscale, roughness]
        # [1, z, -|z|^2 / 2] against its reverse gives -|z - z'|^2 / 2 in one product.
        self.left, self.right = np.ones((2, len(x), x.shape[1] + 2))

    def prepare(self) -> None:
        self.z = z = self.x * np.exp(-self.lengthscale.value)
        self.left[:, 1:-1] = self.right[:, 1:-1] = z
        self.left[:, -1] = self.right[:, 0] = np.einsum("ij,ij->i", z, z) * -0.5
        self.factors = self.xp.put(self.left), self.xp.put(self.right)
        self.share = 1.0 if self.roughness is None else float(expit(self.roughness.value[0]))
        self.last: Tile | None = None

    def tile(self, tile: Tile) -> Matrix:
        if tile == self.last:
            return self.value
        xp, self.last = self.xp, tile
        exponent = self.factors[0][tile[0]] @ self.factors[1][tile[1]].T
        if self.nu == math.inf:
            self.value = xp.exp(exponent)
            return self.value
        self.distance = r = xp.sqrt(abs(exponent * (4 * self.nu)))
        self.decay = xp.exp(-r)
        self.value = (1 + r if self.nu == 1.5 else 1 + r + r * r / 3) * self.decay
        if self.roughness is not None:
            self.smooth = xp.exp(exponent)
            self.excess = self.value - self.smooth
            self.value = self.smooth + self.share * self.excess
        return self.value

    def _slope(self) -> Matrix:
        """The derivative of the last tile in `-|z - z'|^2 / 2`."""
        if self.nu == math.inf:
            return self.value
        if self.nu == 2.5:
            return (1 + self.distance) * self.decay * (5 / 3)
        slope = (3 * self.share) * self.decay
        return slope if self.roughness is None else slope + (1 - self.share) * self.smooth

    def backward(self, weights: Iterable[tuple[Tile, Matrix]], F: np.ndarray) -> np.ndarray:
        xp, (count, rank), z = self.xp, F.shape, self.z
        loadings = xp.put(F)
        spread = xp.put((F[:, :, None] * self.left[:, None, :-1]).reshape(count, -1))
        product, moments = xp.zeros(count, rank), xp.zeros(count, spread.shape[1])
        rough = 0.0
        for tile, weight in weights:
            _add_product(product, tile, weight * self.tile(tile), loadings)
            _add_product(moments, tile, weight * self._slope(), spread)
            if self.roughness is not None:
                rough += float(
                    (((weight * self.excess) @ loadings[tile[1]]) * loadings[tile[0]]).sum()
                )
        if self.roughness is not None:
            self.roughness.grad += rough * self.share * (1 - self.share)
        # sum_ab M_ab (z_a - z_b)^2 / 2 = z^2 . (M 1) - z . (M z), for every input at once.
        sums = np.einsum("nr,nrd->nd", F, xp.get(moments).reshape(count, rank, -1))
        grad = np.einsum("nd,nd->d", z, z * sums[:, :1] - sums[:, 1:])
        self.lengthscale.grad += grad if len(self.lengthscale.grad) > 1 else grad.sum()
        return xp.get(product)


class General:
    """Any other kernel matrix, differentiated by autograd; or a fixed one."""

    def __init__(self, xp: HostArrays, matrix: Autograd) -> None:
        self.xp, self.matrix, self.hyperparameters = xp, matrix, matrix.hyperparameters

    def prepare(self) -> None:
        self.value = self.xp.put(self.matrix.forward())

    def tile(self, tile: Tile) -> Matrix:
        return self.value[tile]

    def backward(self, weights: Iterable[tuple[Tile, Matrix]], F: np.ndarray) -> np.ndarray:
        loadings, product = self.xp.put(F), self.xp.zeros(*F.shape)
        whole = self.xp.zeros(len(F), len(F)) if self.hyperparameters else None
        for tile, weight in weights:
            _add_product(product, tile, weight * self.value[tile], loadings)
            if whole is not None:
                whole[tile] = weight * (loadings[tile[0]] @ loadings[tile[1]].T)
        self.matrix.backward(whole)
        return self.xp.get(product)
