"""Small models and measurements shared by the design tests."""

import torch

from mfgp_torch import CoKriging, Kriging, stack_levels

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def points(count, seed=0):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(
        count, dtype=torch.float64
    )


def low(X):
    return (5 * X[:, 0]).sin() * (4 * X[:, 1]).cos()


def high(X):
    return 1.5 * low(X) + 0.4 * X[:, 0] * X[:, 1]


def either(X):
    return torch.where(X[:, -1] == 1, high(X), low(X))


def kriging(**options):
    return Kriging(points(8), high(points(8)), **options).fit()


def cokriging(**options):
    levels = [(points(12, 1), low(points(12, 1))), (points(5), high(points(5)))]
    return CoKriging(*stack_levels(levels), **options).fit()


def at_source(X, source):
    return torch.nn.functional.pad(X, (0, 1), value=source)
