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


def bowl(X):
    """Least at (0.8, 0.4)."""
    return 1 + (X[:, 0] - 0.8) ** 2 + (X[:, 1] - 0.4) ** 2


def runs_of(learner):
    return torch.cat([step.X for step in learner.history])


class Logged:
    """A `measure` that remembers the points and the values of its calls."""

    def __init__(self, function):
        self.function, self.points, self.values = function, [], []

    def __call__(self, X):
        self.points.append(X)
        self.values.append(self.function(X))
        return self.values[-1]

    @property
    def X(self):
        return torch.cat(self.points)

    @property
    def y(self):
        return torch.cat(self.values)
