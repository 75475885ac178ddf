"""The parts of a `Form` as the dense likelihood needs them, with gradients in closed form."""

from collections.abc import Sequence

import numpy as np

from mfgp_torch.kernels.matern import Matern
from mfgp_torch.priors.forms import warp
from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix, Tile
from mfgp_torch.solvers.correlations import Tiles, add_product
from mfgp_torch.solvers.likelihood import ByKey


class FormCoordinates:
    """`[t / lengths, t @ directions']` for warped coordinates `t`.

    Args:
        xp: The array backend.
        unit: `n x c` coordinates, of which the numbers lie in the unit box.
        groups: For each coordinate, the number of its length scale.
        numbers: The coordinates that have bends, and a part in the directions.
    """

    def __init__(
        self,
        xp: HostArrays,
        unit: np.ndarray,
        groups: Sequence[int],
        numbers: Sequence[int],
        lengths: Hyperparameter,
        bends: Hyperparameter,
        directions: Hyperparameter,
    ) -> None:
        self.xp, self.unit, self.unknowns = xp, xp.put(unit), [lengths, bends, directions]
        self.membership = xp.put(np.eye(lengths.size)[list(groups)])
        self.selection = xp.put(np.eye(len(groups))[list(numbers)])
        self.rank = directions.size // max(len(numbers), 1)

    def forward(self, values: ByKey) -> Matrix:
        lengths, bends, directions = (values[each.key] for each in self.unknowns)
        warped, self.in_bend = warp(self.unit, bends @ self.selection)
        self.t, self.rates = warped - 0.5, self.xp.lib.exp(-(self.membership @ lengths))
        self.directions = directions.reshape(self.rank, len(self.selection)) @ self.selection
        return self.xp.lib.hstack([self.t * self.rates, self.t @ self.directions.T])

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        lengths, bends, directions = (grads[each.key] for each in self.unknowns)
        along, across = weights[:, : len(self.rates)] * self.rates, weights[:, len(self.rates) :]
        lengths -= (along * self.t).sum(0) @ self.membership
        bends += self.selection @ ((along + across @ self.directions) * self.in_bend).sum(0)
        directions += (across.T @ self.t @ self.selection.T).reshape(-1)


class PowerOffset:
    """Minus the `BoxCox` of standardised values `typical * exp(logs)`, as the mean of zeros."""

    def __init__(
        self, xp: HostArrays, logs: np.ndarray, typical: float, power: Hyperparameter
    ) -> None:
        self.lib, self.logs, self.typical, self.unknowns = xp.lib, xp.put(logs), typical, [power]

    def forward(self, values: ByKey) -> Matrix:
        self.power = values[self.unknowns[0].key]
        self.transformed = self.lib.expm1(self.power * self.logs) / self.power
        return -self.typical * self.transformed

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        raised = 1 + self.power * self.transformed
        in_power = (self.logs * raised - self.transformed) / self.power
        grads[self.unknowns[0].key][:] -= self.typical * (weights @ in_power)


class NearAdditive:
    """`prod_i (1 - w_i + w_i k_i)`, where `k_i` is the default correlation in one coordinate.

    It is the usual product where every `w_i` is 1, and tends to a sum as they shrink.

    Args:
        xp: The array backend.
        coordinates: In units of the length scales.
        interactions: The logits of the `w_i`.
        roughness: The logit of the Matern's share in each `k_i`.
    """

    value: Matrix

    def __init__(
        self,
        xp: HostArrays,
        coordinates: FormCoordinates,
        interactions: Hyperparameter,
        roughness: Hyperparameter,
    ) -> None:
        self.xp, self.coordinates = xp, coordinates
        self.interactions, self.roughness = interactions, roughness
        self.unknowns = [interactions, roughness, *coordinates.unknowns]

    def prepare(self, values: ByKey) -> None:
        self.z = self.xp.lib.vstack(list(self.coordinates.forward(values).T))
        self.w = self.xp.sigmoid(values[self.interactions.key])
        self.share = self.xp.sigmoid(values[self.roughness.key][0])
        self.last: Tile | None = None

    def tile(self, tile: Tile) -> Matrix:
        if tile != self.last:
            self.last, self.gaps = tile, self.z[:, tile[0], None] - self.z[:, None, tile[1]]
            exponent = -0.5 * self.gaps**2
            self.matern, self.smooth = Matern(exponent, 1.5), self.xp.lib.exp(exponent)
            self.excess = self.matern.value() - self.smooth
            self.factors = 1 + self.w[:, None, None] * (self.smooth + self.share * self.excess - 1)
            self.value = self.factors.prod(0)
        return self.value

    def backward(self, weights: Tiles, F: Matrix, grads: ByKey) -> Matrix:
        product, in_z, w = self.xp.zeros(*F.shape), 0 * self.z, self.w
        for tile, weight in weights:
            weighted = weight * self.tile(tile)
            add_product(product, tile, weighted, F)
            weighted = weighted * (F[tile[0]] @ F[tile[1]].T)
            in_factors = weighted / self.factors
            grads[self.interactions.key][:] += (1 - w) * (weighted.sum() - in_factors.sum((1, 2)))
            rough = w @ self.xp.lib.einsum("cij,cij->c", in_factors, self.excess)
            grads[self.roughness.key][:] += rough * self.share * (1 - self.share)
            slope = self.share * self.matern.derivative(1) + (1 - self.share) * self.smooth
            pulls = in_factors * slope * self.gaps
            in_z[:, tile[0]] -= pulls.sum(2)
            in_z[:, tile[1]] += pulls.sum(1)
        self.coordinates.backward(in_z.T * w, grads)
        return product
