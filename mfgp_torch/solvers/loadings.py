"""The loadings of a separable term for the dense likelihood, with their gradients."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.likelihood import ByKey, Function


class Loading(Protocol):
    unknowns: list[Hyperparameter]

    def forward(self, values: ByKey) -> Matrix:
        """`n x r` loadings."""

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        """Add the gradient of `(weights * loadings).sum()` at the last values."""


class Factor(NamedTuple):
    """`base + sum(design @ value)`: a scale factor where it applies, and 1 on other rows."""

    base: np.ndarray
    parts: list[tuple[Hyperparameter, np.ndarray]]


class Product:
    """`n` fixed weights times a product of scale factors, as in an autoregressive model."""

    def __init__(self, xp: HostArrays, weights: Matrix, factors: Sequence[Factor] = ()) -> None:
        self.weights = xp.put(weights)
        self.unknowns = [each for factor in factors for each, _ in factor.parts]
        self.factors = [
            (xp.put(base), [(each.key, xp.put(design)) for each, design in parts])
            for base, parts in factors
        ]

    def forward(self, values: ByKey) -> Matrix:
        self.last, result = [], self.weights
        for value, parts in self.factors:
            for key, design in parts:
                value = value + design @ values[key]
            self.last.append(value)
            result = result * value
        return result[:, None]

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        for index, (_, parts) in enumerate(self.factors):
            rest = weights[:, 0] * self.weights
            for value in self.last[:index] + self.last[index + 1 :]:
                rest = rest * value
            for key, design in parts:
                grads[key][:] += rest @ design


class Differentiated:
    """`n x r` loadings from any torch function."""

    def __init__(self, xp: HostArrays, function: Function) -> None:
        self.xp, self.function, self.unknowns = xp, function, function.unknowns

    def forward(self, values: ByKey) -> Matrix:
        return self.xp.put(self.function.forward(values))

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        self.function.backward(weights, grads)
