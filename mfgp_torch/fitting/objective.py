"""What a search minimises: any solver's likelihood, with the priors of its hyperparameters."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mfgp_torch.fitting.autograd import Autograd
from mfgp_torch.fitting.components import Component, registered_priors
from mfgp_torch.fitting.priors import WeakPriors
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter
from mfgp_torch.snapshot import ModuleT
from mfgp_torch.solvers.likelihood import Evaluation, MarginalLikelihood, Rescale, positions, views


class AutogradLikelihood:
    """The likelihood of a solver that works in torch, and need never form an `n x n` matrix.

    Args:
        log_likelihood: A function of a copy of `module`: the log density of the standardised rows.
        module: A model, or any part of it that holds the hyperparameters.
        unknowns: Those hyperparameters.
        size: The number of rows.
        fixed: The values of other hyperparameters, from earlier searches.
        constant: What turns the negative of that density into one in physical units.
    """

    variances: Sequence[Hyperparameter] = ()

    def __init__(
        self,
        log_likelihood: Callable[[ModuleT], Tensor],
        module: ModuleT,
        unknowns: Sequence[Hyperparameter],
        size: int,
        fixed: Assignment | None = None,
        constant: float = 0.0,
    ) -> None:
        self.function = Autograd(log_likelihood, module, unknowns, fixed or ())
        self.unknowns, self.size, self.constant = self.function.unknowns, size, constant

    def __call__(
        self, vector: np.ndarray, gradient: bool = False, rescale: Rescale | None = None
    ) -> Evaluation:
        places, total = positions(self.unknowns), np.zeros_like(vector)
        value = -float(self.function.forward(views(vector, places)))
        if gradient:
            self.function.backward(-1.0, views(total, places))
        return Evaluation(value, total)


class Point(NamedTuple):
    """An objective at one point."""

    value: float
    theta: np.ndarray
    """The free hyperparameters, with the best common factor applied to the variances."""
    gradient: np.ndarray
    evaluation: Evaluation


class Objective:
    """The negative log posterior of the free hyperparameters, up to a constant.

    A common factor of all the variances is profiled out, when each of them is free.

    Args:
        likelihood: A solver's likelihood.
        values: Where the hyperparameters start, or stay.
        priors: Whether to include their priors.
        ties: Pairs of a variance and the length scales of its kernel.
        log_priors: Further log densities, such as the priors that a user registered with GPyTorch.
    """

    def __init__(
        self,
        likelihood: MarginalLikelihood,
        values: Assignment,
        priors: bool,
        ties: Sequence[tuple[Hyperparameter, Hyperparameter]] = (),
        log_priors: Sequence[Autograd] = (),
    ) -> None:
        self.likelihood, self.values, self.ties = likelihood, values, ties
        self.log_priors, self.size = log_priors, likelihood.size
        unknowns: list[Hyperparameter] = likelihood.unknowns
        self.free = [each for each in unknowns if each.free]
        self.places = positions(unknowns)
        self.vector = np.concatenate([np.empty(0), *(values[each] for each in unknowns)])
        self.is_free = np.array([each.free for each in unknowns for _ in range(each.size)], bool)
        self.start = self.vector[self.is_free]
        self.lower = np.concatenate([np.empty(0), *(each.lower for each in self.free)])
        self.upper = np.concatenate([np.empty(0), *(each.upper for each in self.free)])
        self.kinds = [each.kind for each in self.free for _ in range(each.size)]
        self.step = np.array([kind.step for kind in self.kinds])
        self.priors = WeakPriors(self.free, ties, priors)
        variances = [] if log_priors else likelihood.variances
        self.profiled = bool(variances) and all(v.free and not v.constrained for v in variances)
        self.scaled = self.where("variance", "noise") * float(self.profiled)

    def where(self, *roles: str) -> np.ndarray:
        """A mask of the free hyperparameters that have one of these roles."""
        return np.array([kind.role in roles for kind in self.kinds], bool)

    def values_at(self, theta: np.ndarray) -> Assignment:
        """All values so far, with the free hyperparameters at `theta`."""
        found = views(self._whole(theta), self.places)
        return self.values.updated((each, found[each.key]) for each in self.likelihood.unknowns)

    def __call__(self, theta: np.ndarray, gradient: bool = False) -> Point:
        vector, (distance, slopes) = self._whole(theta), self.priors.distance(theta)
        rescale = partial(self.priors.best_shift, distance, self.scaled) if self.profiled else None
        evaluation = self.likelihood(vector, gradient, rescale)
        shift, total = evaluation.shift * self.scaled, evaluation.gradient
        penalty, pull = self.priors.penalty(distance + shift, slopes)
        for prior in self.log_priors:
            penalty -= float(prior.forward(views(vector, self.places)))
            if gradient:
                prior.backward(-1.0, views(total, self.places))
        return Point(
            evaluation.value + penalty, theta + shift, total[self.is_free] + pull, evaluation
        )

    def _whole(self, theta: np.ndarray) -> np.ndarray:
        vector = self.vector.copy()
        vector[self.is_free] = theta
        return vector


def objective_for(
    likelihood: MarginalLikelihood,
    components: Sequence[Component],
    values: Assignment,
    priors: bool,
    further: Sequence[Autograd] = (),
) -> Objective:
    """A likelihood with the priors of its components, and any `further` log densities."""
    ties = [
        (c.variance, c.lengthscale) for c in components if c.variance and c.lengthscale and c.nu
    ]
    registered = [p for c in components for p in registered_priors(c.kernel, c.hyperparameters)]
    return Objective(likelihood, values, priors, ties, [*registered, *further] * priors)
