"""The joint normal prior of a likelihood's hyperparameters."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import wrightomega

from mfgp_torch.inference.hyperparameters import Hyperparameter


class WeakPriors:
    """Independent normal priors, but for two ties.

    A kernel's length scales share part of their uncertainty, so a few points can move them
    together but not far apart. And the prior of a variance is on the part of it that shows within
    the inputs' box: a nearly linear function needs long length scales and a large variance at once.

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
        for each, where in slices.items():
            self.mean[where] = each.mean
            if each.has_prior and each.kind.sd < math.inf:
                count, own, shared = len(each.value), each.kind.sd**2, each.kind.shared_sd**2
                block = (np.eye(count) - shared / (own + count * shared)) / own
                self.precision[where, where] = weight * block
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

    def gradient(self, pull: np.ndarray) -> np.ndarray:
        """The gradient of the negative log density, given `precision @ distance`."""
        gradient = pull.copy()
        for (variance, lengths), slope in zip(self.ties, self.slopes, strict=True):
            gradient[lengths] -= pull[variance] * slope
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
