"""The first runs of a study that starts without data."""

import torch
from numpy.random import default_rng
from torch import Tensor

from mfgp_torch.design.runs import among
from mfgp_torch.design.situation import Rule, Situation

FEWEST_RUNS = 3
"""The accurate runs that a model is first built from."""

_MOST_RUNS = 5
_PAIRED_SHARE = 0.5


class FirstDesignRule:
    """A few accurate runs that fill the domain, and then another rule.

    The cheap sources are run at the same points, which shows soonest whether they help.
    """

    def __init__(self, then: Rule) -> None:
        self.then = then

    def choose(self, situation: Situation) -> Tensor:
        fidelities = situation.fidelities
        accurate = fidelities.points_at(torch.cat([situation.succeeded, situation.pending]))
        size = min(accurate.shape[1] + 2, _MOST_RUNS)
        if len(partner := self._partner(situation, accurate[:size])):
            return partner
        # The design ends early rather than take over a third of the budget.
        spent = float(situation.costs.expected(fidelities.rows(accurate)).sum())
        if situation.fitted is not None and (len(accurate) >= size or situation.budget < 2 * spent):
            return self.then.choose(situation)
        x = situation.domain.sequence(default_rng(situation.seed))
        rows = situation.on_offer(fidelities.rows(x))
        works = situation.failures.works(rows)
        return rows[works >= 0.8 * works.max()][:1] if len(rows) else rows

    def _partner(self, situation: Situation, x: Tensor) -> Tensor:
        """A cheap run that one of these points lacks, if it leaves enough for an accurate one."""
        fidelities, cost = situation.fidelities, situation.costs.expected
        x = x[situation.domain.contains(x)]
        accurate, cheap, rows = cost(fidelities.rows(x)), x.new_zeros(len(x)), []
        for source in situation.sources:
            if source != fidelities.accurate:
                cheap = cheap + cost(own := fidelities.rows(x, source))
                affordable = (cheap <= _PAIRED_SHARE * accurate) & (
                    cheap + accurate <= situation.budget
                )
                rows.append(own[affordable])
        found = torch.cat([situation.pending[:0], *rows])
        tried = torch.cat([situation.succeeded, situation.failures.failed])
        return situation.advisable(found[~among(found, tried)])[:1]
