"""A value that a fit discounts may be a new best design, so it is measured again nearby."""

import torch
from torch import Tensor

from mfgp_torch.design.domain import Box
from mfgp_torch.design.goal import Goal
from mfgp_torch.design.model import discounted
from mfgp_torch.design.situation import Rule, Situation

_STEP, _NEARBY = 0.005, 0.02
"""Distances in the unit cube. A fit takes two runs that agree within the second as confirmed."""


class SecondLookRule:
    """Settle any such doubt first, and otherwise follow another rule."""

    def __init__(self, then: Rule) -> None:
        self.then = then

    def choose(self, situation: Situation) -> Tensor:
        for row in unconfirmed_gains(situation).unsqueeze(1):
            again = _beside(situation, row)
            if len(again) and situation.costs.allowance(again) <= situation.budget:
                return again
        return self.then.choose(situation)


def unconfirmed_gains(situation: Situation) -> Tensor:
    """The discounted rows that would be the best design, and have no other run nearby."""
    fidelities, domain, found = situation.fidelities, situation.domain, [situation.pending[:0]]
    runs = torch.cat([situation.succeeded, situation.study.rows(situation.study.failures())])
    for k, row, value in discounted(situation.study.model):
        source, x = float(fidelities.sources(row)), fidelities.inputs(row)
        others = fidelities.points_at(torch.cat([runs, situation.pending]), source)
        alone = domain.scale.within(others, x, _NEARBY).sum() <= 1
        offered = source in situation.sources and domain.contains(x).all()
        if alone and offered and _would_lead(situation.goal, situation.succeeded, k, row, value):
            found.append(row)
    return torch.cat(found).unique(dim=0) if len(found) > 1 else found[0]


def _would_lead(goal: Goal, runs: Tensor, output: int, row: Tensor, value: Tensor) -> bool:
    """Whether its surprise, added to the target's mean, beats all the runs in some objective."""
    mean, sd = goal.moments(goal.fidelities.inputs(torch.cat([row, runs])))
    mean[0, output] += (value - goal.outputs[output]._marginals(row, False)[0])[0]
    values = goal.objectives(mean, 0 * sd)
    return bool((values[0] > values[1:].amax(0)).any())


def _beside(situation: Situation, row: Tensor) -> Tensor:
    """A row very near this one; or the same again, where the domain has no other."""
    fidelities, domain = situation.fidelities, situation.domain
    x, near = fidelities.inputs(row), domain.points
    if isinstance(domain, Box):
        unit = domain.scale.unit(x)
        ways = (domain.scale.unit(near) - unit) * (domain.width > 0)
        steps = _STEP * ways / ways.norm(dim=1, keepdim=True).clamp_min(_STEP)
        near = domain.allowed(domain.scale.place(unit + steps))
    near = near[domain.scale.within(near, x, _NEARBY) & ~domain.repeats(near, x)]
    return fidelities.rows(near[:1] if len(near) else x, float(fidelities.sources(row)))
