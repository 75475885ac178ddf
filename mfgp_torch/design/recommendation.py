"""The best design that a study knows of."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.design.aims import Aims
from mfgp_torch.design.domain import Box
from mfgp_torch.design.goal import Goal, leaders
from mfgp_torch.design.model import StudyModel
from mfgp_torch.design.runs import among
from mfgp_torch.design.second_look import unconfirmed_gains
from mfgp_torch.design.situation import Situation
from mfgp_torch.errors import InputError, warn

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
def recommended(
    situation: Situation, model: StudyModel, probability: float, measured: bool
) -> Recommendation:
    """What `ActiveLearner.recommend` returns."""
    policy, domain, fidelities = situation.study.policy, situation.domain, situation.fidelities
    goal = Goal(model, Aims(situation.study.outputs or model.outputs, policy.settings), fidelities)

    def leading(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The best of these designs, their objectives and their chances."""
        rows, (mean, sd) = fidelities.rows(x), goal.moments(x)
        values, feasible = goal.objectives(mean, sd), goal.log_feasible(mean, sd)
        works = situation.failures.works(rows)
        if len(situation.failures.failed):
            works[among(rows, situation.succeeded)] = 1
            works[among(rows, situation.barred)] = 0
        # The search ends where that chance is most overstated, so it is held to a higher standard.
        best = leaders(values, feasible + _CAUTION * works.log(), probability)
        return x[best], values[best], feasible[best].exp() * works[best]

    x = fidelities.points_at(situation.succeeded)
    x = torch.cat([domain.points[: 0 if measured else None], x[domain.contains(x)]])
    if len(x) == 0:
        raise InputError("No point of the domain has had an accurate run; leave out measured.")
    x, values, chance = leading(x)
    if isinstance(domain, Box) and not measured:
        for _ in range(_GENERATIONS):
            x, values, chance = leading(torch.cat([x, domain.near(x, situation.rng, _OFFSPRING)]))
            # A continuous front has no end of points: keep one in each cell of a grid.
            front = values.cpu().numpy()
            cells = _FRONT_CELLS * (front - front.max(0)) / (np.ptp(front, axis=0) + 1e-300)
            kept = np.sort(np.unique(cells.round(), axis=0, return_index=True)[1])
            x, values, chance = x[kept], values[kept], chance[kept]
    if len(doubted := unconfirmed_gains(situation)):
        warn(
            f"The run at {doubted[0].tolist()} would be the best, but no plausible model explains "
            "it. It is discounted until a run nearby confirms it, which ask will propose."
        )
    if chance.max() < probability:
        warn(
            f"No design meets the constraints and works with probability {probability:g}. This is "
            f"the likeliest, at {float(chance.max()):.2g}; measure more, or relax them."
        )
    X, (mean, variance) = policy.shown(fidelities.rows(x), policy.inputs), model.predict(x)
    objective = None if goal.aims.function is None else (goal.signs * values)[:, 0]
    return Recommendation(X, mean, variance, chance, objective)
