"""A Rastrigin function of six inputs on the unit cube, at two fidelities.

From Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 6.2.
"""

import math

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.data.tables import stack_levels

DIM = 6
HIGH_NOISE = 0.001
"""Variance of the noise in a high-fidelity value."""
LOW_NOISE = 0.002
"""Variance of the noise in a low-fidelity value."""


def high(X: ArrayLike) -> Tensor:
    """The high-fidelity function, without noise: `n x 6 -> n`."""
    X = as_points(X, "X", DIM)
    return 20 + (X.square() - 10 * torch.cos(2 * math.pi * X)).sum(-1)


def low(X: ArrayLike) -> Tensor:
    """The low-fidelity function, without noise: `n x 6 -> n`."""
    X = as_points(X, "X", DIM)
    return high(X) + 0.2 * (X + 1).square().sum(-1)


def design(count: int, seed: int | np.random.Generator = 0) -> Tensor:
    """A Latin hypercube of the unit cube, `count x 6`."""
    return torch.from_numpy(qmc.LatinHypercube(DIM, seed=seed).random(count))


def training_data(
    num_low: int, num_high: int = 100, seed: int = 0, extrapolation: bool = False
) -> tuple[Tensor, Tensor]:
    """Noisy values on an independent Latin hypercube for each level.

    With `extrapolation`, the first input stays in `[0, 0.5]`.

    Returns:
        `train_X`, `n x 7` with the source last, and `train_Y`, `n x 1`.
    """
    random = np.random.default_rng(seed)
    levels = []
    for function, count, noise in [(low, num_low, LOW_NOISE), (high, num_high, HIGH_NOISE)]:
        X = design(count, random)
        if extrapolation:
            X[:, 0] /= 2
        errors = torch.from_numpy(random.normal(0, math.sqrt(noise), count))
        levels.append((X, function(X) + errors))
    return stack_levels(levels)
