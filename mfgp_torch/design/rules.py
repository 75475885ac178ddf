"""The rule that a learner's settings ask for, and those of the rules that are short."""

from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfgp_torch.data.distributions import log_density
from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance
from mfgp_torch.design.botorch_rule import BoTorchRule, cannot_weigh
from mfgp_torch.design.improvement import ImprovementRule
from mfgp_torch.design.runs import among
from mfgp_torch.design.second_look import SecondLookRule
from mfgp_torch.design.situation import Rule, Score, Situation
from mfgp_torch.design.study import Study
from mfgp_torch.errors import InputError

_MOST_CANDIDATES = 4096
_PAIRS = 2**16  # Of a candidate and a point to average over, in one round of screening.
_SURVIVING = 1 / 8
_MOST_FIRST_RUNS = 5
_PAIRED_SHARE = 0.5
_WINDOW = 0.005


def rule_for(study: Study) -> Rule:
    """Check the study's `acquisition`, and return its rule."""
    acquisition, threshold = (
        study.policy.settings["acquisition"],
        study.policy.settings["threshold"],
    )
    named: dict[object, Rule] = {
        "max_variance": MaxVarianceRule(),
        "integrated_variance": IntegratedVarianceRule(),
        "optimize": ImprovementRule(),
        "contour": ContourRule(),
    }
    classes: dict[type, str] = {
        MaxVariance: "max_variance",
        IntegratedVarianceReduction: "integrated_variance",
    }
    if isinstance(acquisition, type):
        acquisition = classes.get(acquisition, acquisition)
    if (acquisition == "contour") != (threshold is not None):
        raise InputError("acquisition='contour' and threshold go together.")
    if acquisition == "max_variance" and len(study.policy.values) > 1:
        raise InputError(cannot_weigh("maximum variance"))
    if isinstance(acquisition, str) and acquisition in named:
        rule = named[acquisition]
    elif callable(acquisition) and not isinstance(acquisition, AcquisitionFunction):
        rule = BoTorchRule(acquisition)
    else:
        raise InputError(
            f"acquisition must be one of {list(named)}, a BoTorch acquisition class, or a "
            "function from a model to an acquisition function: each refit needs a new one."
        )
    if isinstance(rule, ImprovementRule | BoTorchRule):
        rule = SecondLookRule(rule)
    return rule if study.start is None else FirstDesignRule(rule)


class FirstDesignRule:
    """A few accurate runs that fill the domain, and then another rule.

    The cheap sources are run at the same points, which shows soonest whether they help.
    """

    def __init__(self, then: Rule) -> None:
        self.then = then

    def choose(self, situation: Situation) -> Tensor:
        fidelities = situation.fidelities
        accurate = fidelities.points_at(torch.cat([situation.succeeded, situation.pending]))
        size = min(accurate.shape[1] + 2, _MOST_FIRST_RUNS)
        if len(partner := self._partner(situation, accurate[:size])):
            return partner
        # The design ends early rather than take over a third of the budget.
        spent = float(situation.costs.expected(fidelities.rows(accurate)).sum())
        ended = len(accurate) >= size or situation.budget < 2 * spent
        if ended and situation.study.model is not None:
            return self.then.choose(situation)
        rows = situation.on_offer(fidelities.rows(situation.domain.reference))
        works = situation.failures.works(rows)
        return rows[works >= 0.8 * works.max()][:1] if len(rows) else rows

    def _partner(self, situation: Situation, x: Tensor) -> Tensor:
        """A cheap run that one of these points lacks, if it leaves enough for an accurate one."""
        fidelities, cost = situation.fidelities, situation.costs.expected
        x = x[situation.domain.contains(x)]
        accurate, cheap, rows = cost(fidelities.rows(x)), x.new_zeros(len(x)), []
        limit = (_PAIRED_SHARE * accurate).minimum(situation.budget - accurate)
        for source in situation.sources:
            if source != fidelities.accurate:
                cheap = cheap + cost(own := fidelities.rows(x, source))
                rows.append(own[cheap <= limit])
        found = torch.cat([situation.pending[:0], *rows])
        tried = torch.cat([situation.succeeded, situation.failures.failed])
        return found[situation.advisable(found) & ~among(found, tried)][:1]


class MaxVarianceRule:
    """Measure where the variance is largest."""

    def choose(self, situation: Situation) -> Tensor:
        variance = MaxVariance(situation.model)
        return situation.best(lambda rows: variance(rows[:, None]).log(), situation.candidates())


class IntegratedVarianceRule:
    """Measure what lowers the mean variance most for its cost.

    A score takes a covariance with every point that is averaged over. So many candidates are
    screened by successive halving: each round keeps the best, and gives them more such points.
    """

    def choose(self, situation: Situation) -> Tensor:
        rows, points = situation.candidates(), situation.working_points
        if len(rows) > _MOST_CANDIDATES:
            rows = rows[situation.rng.permutation(len(rows))[:_MOST_CANDIDATES]]
        while len(rows) * len(points) > 2 * _PAIRS:
            values = situation.scores(self._score(situation, points[: _PAIRS // len(rows)]), rows)
            rows = rows[values.topk(round(_SURVIVING * len(rows))).indices.sort().values]
        return situation.best(self._score(situation, points), rows)

    def _score(self, situation: Situation, points: Tensor) -> Score:
        reduction = IntegratedVarianceReduction(situation.model, points)
        return lambda rows: (reduction(rows[:, None]) / situation.costs.expected(rows)).log()


class ContourRule:
    """Measure where it is least clear on which side of a threshold an output lies.

    A point is worth its deviation times the normal density of its distance from the threshold, as
    in the criteria of Bichon and of Ranjan. A run gains the share of the variance that it removes.
    With distributions of the inputs, their density weights that.
    """

    def choose(self, situation: Situation) -> Tensor:
        return situation.best(partial(self._weighted, situation), situation.candidates())

    def _weighted(self, situation: Situation, rows: Tensor) -> Tensor:
        if (table := situation.study.policy.settings.get("quantiles")) is None:
            return self._score(situation, rows)
        lower, upper = situation.domain.scale.box
        x, widths = situation.fidelities.inputs(rows), _WINDOW * (upper - lower)
        return self._score(situation, rows) + log_density(table, x, widths)

    def _score(self, situation: Situation, rows: Tensor) -> Tensor:
        goal = situation.goal
        (mean, sd, shift), terms = goal.run_moments(rows), []
        for k, threshold in enumerate(goal.aims.thresholds):
            if threshold is not None:
                z = (mean[:, k] - goal.transformed(goal.outputs[k], threshold)) / sd[:, k]
                spread = float(goal.outputs[k].train_targets.std(correction=0)) or 1.0
                terms.append((shift[:, k].square() / sd[:, k] / spread).log() - z.square() / 2)
        return torch.stack(terms).logsumexp(0) - situation.costs.expected(rows).log()
