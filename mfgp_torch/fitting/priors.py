"""The joint prior of a likelihood's hyperparameters."""

import math
from collections.abc import Sequence

import numpy as np

from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.likelihood import positions

_TAIL = 2.0
"""The degrees of freedom of Student's t."""


class WeakPriors:
    """Independent normal priors, with two exceptions.

    The differences between a kernel's length scales have a heavy-tailed prior: chance cannot pull
    them apart, and yet an input that really matters, or does not, costs little.

    The prior of a variance is on the part of it that shows within the inputs' box: a nearly linear
    function needs long length scales and a large variance at once.

    Args:
        free: The hyperparameters, in the order of the optimiser's vector.
        ties: Pairs of a variance and the length scales of its kernel.
        weight: 1, or 0 for plain maximum likelihood.
    """

    def __init__(
        self,
        free: Sequence[Hyperparameter],
        ties: Sequence[tuple[Hyperparameter, Hyperparameter]],
        weight: float,
    ) -> None:
        size, places = sum(each.size for each in free), positions(free)
        self.mean, self.precision = np.zeros(size), np.zeros((size, size))
        self.groups: list[tuple[slice, float]] = []
        for each, where in zip(free, places.values(), strict=True):
            self.mean[where], count = each.mean, each.size
            if not (weight and each.has_prior):
                continue
            grouped = each.kind.apart > 0 and count > 1
            shape = count**-2 if grouped else np.eye(count)
            self.precision[where, where] = shape / each.kind.sd**2
            if grouped:
                self.groups.append((where, _TAIL * each.kind.apart**2))
        self.ties = [(places[a.key].start, places[b.key]) for a, b in ties if a.free and b.free]

    def distance(self, theta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The distances from the priors' centres, and each tie's slope in its length scales."""
        distance, slopes = theta - self.mean, []
        for variance, lengths in self.ties:
            # Points of the unit box are a mean square of 1/6 apart in each input.
            rates = np.exp(-2 * theta[lengths]) / 12
            total = rates.sum()
            distance[variance] -= math.log1p(1 / total)
            slopes.append(rates * (2 / (total * (1 + total))))
        return distance, slopes

    def penalty(self, distance: np.ndarray, slopes: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """The negative log density, up to a constant, and its gradient."""
        pull = self.precision @ distance
        total = 0.5 * (pull @ distance)
        for where, scale in self.groups:
            gaps = distance[where]
            gaps = gaps - gaps.sum() / len(gaps)
            power, size = _TAIL + len(gaps) - 1, scale + gaps @ gaps
            total += 0.5 * power * math.log(size / scale)
            pull[where] += (power / size) * gaps
        for (variance, lengths), slope in zip(self.ties, slopes, strict=True):
            pull[lengths] -= pull[variance] * slope
        return total, pull

    def best_shift(
        self, distance: np.ndarray, scaled: np.ndarray, quadratic: Matrix, size: int, xp: HostArrays
    ) -> Matrix:
        """The best log of a factor on all the `scaled` variances; it is Lambert's W function."""
        direction = self.precision @ scaled
        curvature = float(direction @ scaled)
        if curvature == 0:
            return xp.lib.log(quadratic / max(size, 1)).clip(-40.0)
        drift = float(size / 2 + direction @ distance) / curvature
        return (xp.omega(xp.lib.log(quadratic / (2 * curvature)) + drift) - drift).clip(-40.0)
