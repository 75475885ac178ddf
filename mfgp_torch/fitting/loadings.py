"""The loadings of a separable term for the likelihood, with their gradients."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mfgp_torch.fitting.parameters import Autograd, Hyperparameter


class Loading(Protocol):
    hyperparameters: list[Hyperparameter]

    def forward(self) -> np.ndarray:
        """`n x r` loadings."""

    def backward(self, weights: np.ndarray) -> None:
        """Add the gradient of `(weights * loadings).sum()` to the hyperparameters."""


class Factor(NamedTuple):
    """`base + sum(design @ value)`: a scale factor where it applies, and 1 on other rows."""

    base: np.ndarray
    parts: list[tuple[Hyperparameter, np.ndarray]]


class Product:
    """`n` fixed weights times a product of scale factors, as in an autoregressive model."""

    def __init__(self, weights: np.ndarray, factors: Sequence[Factor] = ()) -> None:
        self.weights, self.factors = weights, factors
        self.hyperparameters = [each for factor in factors for each, _ in factor.parts]

    def forward(self) -> np.ndarray:
        self.values, result = [], self.weights
        for value, parts in self.factors:
            for each, design in parts:
                value = value + design @ each.value
            self.values.append(value)
            result = result * value
        return result[:, None]

    def backward(self, weights: np.ndarray) -> None:
        for index, factor in enumerate(self.factors):
            rest = weights[:, 0] * self.weights
            for value in self.values[:index] + self.values[index + 1 :]:
                rest = rest * value
            for each, design in factor.parts:
                each.grad += rest @ design


class Table:
    """Loadings that depend on the source alone: rows of an `L x r` table."""

    def __init__(self, table: Autograd, sources: np.ndarray) -> None:
        self.table, self.sources, self.hyperparameters = table, sources, table.hyperparameters

    def forward(self) -> np.ndarray:
        self.value = self.table.forward().cpu().numpy()
        return self.value[self.sources]

    def backward(self, weights: np.ndarray) -> None:
        if self.hyperparameters:
            self.table.backward(np.eye(len(self.value))[self.sources].T @ weights)
