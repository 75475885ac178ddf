"""Three 1-D problems, each with two simulators and a noisy experiment.

Appendix D of Chen, Jiang, Yang, Apley & Chen, Nonhierarchical Multi-model Fusion. In `EXAMPLES`,
the simulators of example 1 differ clearly in fidelity, those of 2 are alike, and those of 3 are
each good on half of the range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor


@dataclass(frozen=True)
class Example:
    """Functions on `[0, upper]`, applied to each element of a tensor."""

    truth: Callable[[Tensor], Tensor]
    simulators: tuple[Callable[[Tensor], Tensor], ...]
    upper: float
    noise_sd: float
    sizes: tuple[int, ...]
    """The paper's number of runs of each simulator, then of experiments."""

    def levels(self, seed: int = 0) -> list[tuple[Tensor, Tensor]]:
        """Return `(X, y)` of each source for `stack_levels`, each on its own Latin hypercube."""
        rng = np.random.default_rng([seed, 0])
        *designs, sites = (
            self.upper * torch.from_numpy(qmc.LatinHypercube(1, seed=rng).random(size))
            for size in self.sizes
        )
        runs = [(X, run(X[:, 0])) for X, run in zip(designs, self.simulators, strict=True)]
        return [*runs, self._experiments(sites, rng)]

    def validation(self, seed: int = 0, count: int = 100) -> tuple[Tensor, Tensor]:
        """Return `(X, y)` of evenly spaced noisy experiments, on which the paper scores a model."""
        sites = torch.linspace(0, self.upper, count, dtype=torch.float64).unsqueeze(-1)
        return self._experiments(sites, np.random.default_rng([seed, 1]))

    def _experiments(self, X: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        return X, self.truth(X[:, 0]) + self.noise_sd * X.new_tensor(rng.standard_normal(len(X)))


EXAMPLES = {
    1: Example(
        truth=lambda x: x.sin() + 0.2 * x + (x - 5) ** 2 / 16 + 0.5,
        simulators=(
            lambda x: (x - 0.5) * (x - 4) * (x - 9) / 20 + 2,
            lambda x: x.sin() + 0.2 * x + 0.5,
        ),
        upper=10.0,
        noise_sd=0.2,
        sizes=(5, 5, 4),
    ),
    2: Example(
        truth=lambda x: x.sin(),
        simulators=(
            lambda x: x.sin() + 0.1 * (x - pi) ** 2,
            lambda x: 1.2 * x.sin() + 0.1 * (x - pi) ** 2 - 0.2,
        ),
        upper=2 * pi,
        noise_sd=0.1,
        sizes=(3, 7, 3),
    ),
    3: Example(
        truth=lambda x: 2 * (pi * x / 5).sin(),
        simulators=(
            lambda x: x * (x - 5) * (x - 12) / 30,
            lambda x: (x + 2) * (x - 5) * (x - 10) / 30,
        ),
        upper=10.0,
        noise_sd=0.2,
        sizes=(5, 5, 4),
    ),
}
