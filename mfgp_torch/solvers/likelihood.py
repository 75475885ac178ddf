"""What a solver gives the search, so that its hyperparameters can be fitted."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix

ByKey: TypeAlias = Mapping[Hashable, Matrix]
"""The values of the unknowns; or their gradients, which are added to in place."""

Rescale: TypeAlias = Callable[[Matrix, int, HostArrays], Matrix]
"""The log of a factor on all variances, from the quadratic form and its degrees of freedom."""


class Function(Protocol):
    """A tensor that depends on unknowns."""

    unknowns: list[Hyperparameter]

    def forward(self, values: ByKey) -> Matrix: ...

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        """Add the gradient of `(weights * output).sum()` at the last values."""


class Evaluation(NamedTuple):
    value: float
    """The negative log likelihood, less the likelihood's `constant`."""
    gradient: np.ndarray
    shift: float = 0.0
    """The log of the factor that was applied to all variances."""
    quadratic: float = 0.0
    """The squared Mahalanobis distance of the data, before that factor."""


class MarginalLikelihood(Protocol):
    unknowns: list[Hyperparameter]
    size: int
    """The number of rows."""
    constant: float
    variances: Sequence[Hyperparameter]
    """The log variances in proportion to which the whole covariance grows, if there are such."""

    def __call__(
        self, vector: np.ndarray, gradient: bool = False, rescale: Rescale | None = None
    ) -> Evaluation:
        """Evaluate at the unknowns' values, laid end to end."""


def distinct(unknowns: Iterable[Hyperparameter | None]) -> list[Hyperparameter]:
    """The first unknown of each key."""
    first: dict[Hashable, Hyperparameter] = {}
    for each in filter(None, unknowns):
        first.setdefault(each.key, each)
    return list(first.values())


def positions(unknowns: Sequence[Hyperparameter]) -> dict[Hashable, slice]:
    """Where each unknown lies when they are laid end to end."""
    ends = accumulate(each.size for each in unknowns)
    return {each.key: slice(end - each.size, end) for each, end in zip(unknowns, ends, strict=True)}


def views(vector: Matrix, places: Mapping[Hashable, slice]) -> dict[Hashable, Matrix]:
    return {key: vector[where] for key, where in places.items()}
