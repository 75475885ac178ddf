"""The rule that a learner's settings ask for, and those of the rules that are short."""

from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfgp_torch.data.distributions import log_density
from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance
from mfgp_torch.design.botorch_rule import best_acquisition, cannot_weigh
from mfgp_torch.design.domain import Box
from mfgp_torch.design.goal import Goal
from mfgp_torch.design.improvement import most_improvement
from mfgp_torch.design.model import discounted
from mfgp_torch.design.runs import among
from mfgp_torch.design.situation import Rule, Score, Situation
from mfgp_torch.design.study import Study
from mfgp_torch.errors import InputError

_MOST_CANDIDATES = 4096
_PAIRS = 2**16  # Of a candidate and a point to average over, in one round of screening.
_SURVIVING = 1 / 8
_MOST_FIRST_RUNS = 5
_PAIRED_SHARE = 0.5
_WINDOW = 0.005
_STEP, _NEARBY = 0.005, 0.02
"""Distances in the unit cube. A fit takes two runs that agree within the second as confirmed."""


def rule_for(study: Study) -> Rule:
    """Check the study's `acquisition`, and return its rule."""
    settings = study.policy.settings
    acquisition, threshold = settings["acquisition"], settings["threshold"]
    named: dict[object, Rule] = {
        "max_variance": _max_variance,
        "integrated_variance": _integrated_variance,
        "optimize": partial(_second_look, most_improvement),
        "contour": _contour,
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
        rule = partial(_second_look, partial(best_acquisition, acquisition))
    else:
        raise InputError(
            f"acquisition must be one of {list(named)}, a BoTorch acquisition class, or a "
            "function from a model to an acquisition function: each refit needs a new one."
        )
    return rule if study.start is None else partial(_first_design, rule)


def _first_design(then: Rule, situation: Situation) -> Tensor:
    """A few accurate runs that fill the domain, and then another rule.

    The cheap sources are run at the same points, which shows soonest whether they help.
    """
    fidelities = situation.fidelities
    accurate = fidelities.points_at(torch.cat([situation.succeeded, situation.pending]))
    size = min(accurate.shape[1] + 2, _MOST_FIRST_RUNS)
    if len(partner := _partner(situation, accurate[:size])):
        return partner
    # The design ends early rather than take over a third of the budget.
    spent = float(situation.costs.expected(fidelities.rows(accurate)).sum())
    ended = len(accurate) >= size or situation.budget < 2 * spent
    if ended and situation.study.model is not None:
        return then(situation)
    rows = situation.on_offer(fidelities.rows(situation.domain.reference))
    works = situation.failures.works(rows)
    return rows[works >= 0.8 * works.max()][:1] if len(rows) else rows


def _partner(situation: Situation, x: Tensor) -> Tensor:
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


def _max_variance(situation: Situation) -> Tensor:
    variance = MaxVariance(situation.model)
    return situation.best(lambda rows: variance(rows[:, None]).log(), situation.candidates())


def _integrated_variance(situation: Situation) -> Tensor:
    """Measure what lowers the mean variance most for its cost.

    A score takes a covariance with every point that is averaged over. So many candidates are
    screened by successive halving: each round keeps the best, and gives them more such points.
    """

    def score_over(points: Tensor) -> Score:
        reduction = IntegratedVarianceReduction(situation.model, points)
        return lambda rows: (reduction(rows[:, None]) / situation.costs.expected(rows)).log()

    rows, points = situation.candidates(), situation.working_points
    if len(rows) > _MOST_CANDIDATES:
        rows = rows[situation.rng.permutation(len(rows))[:_MOST_CANDIDATES]]
    while len(rows) * len(points) > 2 * _PAIRS:
        values = situation.scores(score_over(points[: _PAIRS // len(rows)]), rows)
        rows = rows[values.topk(round(_SURVIVING * len(rows))).indices.sort().values]
    return situation.best(score_over(points), rows)


def _contour(situation: Situation) -> Tensor:
    """Measure where it is least clear on which side of a threshold an output lies.

    A point is worth its deviation times the normal density of its distance from the threshold, as
    in the criteria of Bichon and of Ranjan. A run gains the share of the variance that it removes.
    With distributions of the inputs, their density weights that.
    """
    goal, quantiles = situation.goal, situation.study.policy.settings.get("quantiles")
    lower, upper = situation.domain.scale.box

    def score(rows: Tensor) -> Tensor:
        (mean, sd, shift), terms = goal.run_moments(rows), []
        for k, threshold in enumerate(goal.aims.thresholds):
            if threshold is not None:
                z = (mean[:, k] - goal.transformed(goal.outputs[k], threshold)) / sd[:, k]
                spread = float(goal.outputs[k].train_targets.std(correction=0)) or 1.0
                terms.append((shift[:, k].square() / sd[:, k] / spread).log() - z.square() / 2)
        worth = torch.stack(terms).logsumexp(0) - situation.costs.expected(rows).log()
        if quantiles is None:
            return worth
        x = situation.fidelities.inputs(rows)
        return worth + log_density(quantiles, x, _WINDOW * (upper - lower))

    return situation.best(score, situation.candidates())


def _second_look(then: Rule, situation: Situation) -> Tensor:
    """A value that a fit discounts may be a new best design, so first measure again nearby."""
    for row in unconfirmed_gains(situation).unsqueeze(1):
        again = _beside(situation, row)
        if len(again) and situation.costs.allowance(again) <= situation.budget:
            return again
    return then(situation)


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
