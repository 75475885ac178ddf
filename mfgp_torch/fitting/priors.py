"""The joint prior of a likelihood's hyperparameters."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import wrightomega

from mfgp_torch.fitting.parameters import Hyperparameter

_TAIL = 2.0
"""The degrees of freedom of Student's t."""


class WeakPriors:
    """Independent normal priors, with two exceptions.

    The differences between a kernel's length scales have a heavy-tailed prior: chance cannot pull
    them apart, and yet an input that really matters, or does not, costs little.

    The prior of a variance is on the part of it that shows within the inputs' box: a nearly linear
    function needs long length scales and a large variance at once.

    Args:
        slices: Where each free hyperparameter lies in the optimiser's vector.
        ties: Pairs of a variance and the length scales of its kernel.
        weight: 1, or 0 for plain maximum likelihood.
    """

    def __init__(
        self,
        slices: dict[Hyperparameter, slice],
        ties: Sequence[tuple[Hyperparameter, Hyperparameter]],
        weight: float,
    ) -> None:
        size = sum(len(each.value) for each in slices)
        self.mean, self.precision = np.zeros(size), np.zeros((size, size))
        self.groups: list[tuple[slice, float]] = []
        for each, where in slices.items():
            self.mean[where], count = each.mean, len(each.value)
            if not (weight and each.has_prior):
                continue
            grouped = each.kind.apart > 0 and count > 1
            self.precision[where, where] = (
                count**-2 if grouped else np.eye(count)
            ) / each.kind.sd**2
            if grouped:
                self.groups.append((where, _TAIL * each.kind.apart**2))
        self.ties = [(slices[a].start, slices[b]) for a, b in ties if a.free and b.free]

    def distance(self, theta: np.ndarray) -> np.ndarray:
        """How far each hyperparameter is from the centre of its prior."""
        distance = theta - self.mean
        self.slopes = []
        for variance, lengths in self.ties:
            # Points of the unit box are a mean square of 1/6 apart in each input.
            rates = np.exp(-2 * theta[lengths]) / 12
            total = rates.sum()
            distance[variance] -= math.log1p(1 / total)
            self.slopes.append(rates * (2 / (total * (1 + total))))
        return distance

    def penalty(self, distance: np.ndarray) -> float:
        """The negative log density, up to a constant."""
        self.pull = self.precision @ distance
        total = 0.5 * (self.pull @ distance)
        for where, scale in self.groups:
            gaps = distance[where]
            gaps = gaps - gaps.sum() / len(gaps)
            power, size = _TAIL + len(gaps) - 1, scale + gaps @ gaps
            total += 0.5 * power * math.log(size / scale)
            self.pull[where] += (power / size) * gaps
        return total

    def gradient(self) -> np.ndarray:
        """The gradient of the last `penalty`."""
        gradient = self.pull.copy()
        for (variance, lengths), slope in zip(self.ties, self.slopes, strict=True):
            gradient[lengths] -= self.pull[variance] * slope
        return gradient

    def best_shift(
        self, distance: np.ndarray, scaled: np.ndarray, quadratic: float, size: int
    ) -> float:
        """The best log of a factor on all the `scaled` variances; it is Lambert's W function."""
        direction = self.precision @ scaled
        curvature = direction @ scaled
        if curvature == 0:
            return math.log(quadratic / max(size, 1))
        drift = (size / 2 + direction @ distance) / curvature
        return wrightomega(math.log(quadratic / (2 * curvature)) + drift) - drift
