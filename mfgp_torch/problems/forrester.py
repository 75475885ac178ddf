"""Forrester's function on [0, 1], at two fidelities.

Forrester, Sobester & Keane, Multi-fidelity optimization via surrogate modelling. The low level
has the offset used by Zaytsev & Burnaev, Large Scale Variable Fidelity Surrogate Modeling.
"""

from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points

BOUNDS = ((0.0,), (1.0,))


def high(X: ArrayLike) -> Tensor:
    """Return the accurate values at `n x 1` points. The minimum is -6.0207, at x = 0.7572."""
    x = as_points(X, "X", 1)[:, 0]
    return (6 * x - 2) ** 2 * (12 * x - 4).sin()


def low(X: ArrayLike) -> Tensor:
    """Return the cheap values at `n x 1` points."""
    return 0.5 * high(X) + 10 * (as_points(X, "X", 1)[:, 0] - 1)
