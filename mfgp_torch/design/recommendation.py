"""The best design that a study knows of."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.design.goal import leaders
from mfgp_torch.design.runs import among
from mfgp_torch.design.situation import Situation
from mfgp_torch.errors import InputError, ModelWarning

_GENERATIONS = 30
_OFFSPRING = 256
_FRONT_CELLS = 40
_CAUTION = 3


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The best design as one row, or the Pareto set from the best of the first objective down.

    Attributes:
        X: The designs, without a source column.
        mean: Their predicted outputs at the top source, shaped as `predict` gives them.
        variance: The variances of those.
        probability: The chance that each design meets all the constraints, and lies outside the
            region where runs fail.
        objective: With `objective=`, its predicted median for each design.
    """

    X: ArrayLike
    mean: Tensor
    variance: Tensor
    probability: Tensor
    objective: Tensor | None = None


@torch.no_grad()
def recommended(situation: Situation, probability: float, measured: bool) -> Recommendation:
    """What `ActiveLearner.recommend` returns."""
    domain, fidelities = situation.domain, situation.fidelities
    x = fidelities.points_at(situation.succeeded)
    x = torch.cat([domain.points[: 0 if measured else None], x[domain.contains(x)]])
    if len(x) == 0:
        raise InputError("No point of the domain has had an accurate run; leave out measured.")
    best = _leading(situation, x, probability)
    for _ in range(_GENERATIONS if domain.continuous and not measured else 0):
        x = torch.cat([best.x, domain.near(best.x, situation.rng, _OFFSPRING)])
        best = _leading(situation, x, probability)
        # A continuous front has no end of points: keep one in each cell of a grid.
        front = best.objectives.cpu().numpy()
        cells = _FRONT_CELLS * (front - front.max(0)) / (np.ptp(front, axis=0) + 1e-300)
        kept = np.sort(np.unique(cells.round(), axis=0, return_index=True)[1])
        best = _Designs(*(each[kept] for each in best))
    if best.chance.max() < probability:
        warnings.warn(
            f"No design meets the constraints and works with probability {probability:g}. This is "
            f"the likeliest, at {float(best.chance.max()):.2g}; measure more, or relax them.",
            ModelWarning,
            stacklevel=4,
        )
    goal, (mean, variance) = situation.goal, situation.model.predict(best.x)
    objective = None if goal.aims.function is None else (goal.signs * best.objectives)[:, 0]
    return Recommendation(fidelities.layout.shown(best.x), mean, variance, best.chance, objective)


class _Designs(NamedTuple):
    x: Tensor
    objectives: Tensor
    chance: Tensor


def _leading(situation: Situation, x: Tensor, probability: float) -> _Designs:
    goal, rows = situation.goal, situation.fidelities.rows(x)
    mean, sd = goal.moments(x)
    values, feasible = goal.objectives(mean, sd), goal.log_feasible(mean, sd)
    works = situation.failures.works(rows)
    if len(situation.failures.failed):
        works[among(rows, situation.succeeded)] = 1
        works[among(rows, situation.barred)] = 0
    # The search ends where that chance is most overstated, so it is held to a higher standard.
    best = leaders(values, feasible + _CAUTION * works.log(), probability)
    return _Designs(x[best], values[best], feasible[best].exp() * works[best])
