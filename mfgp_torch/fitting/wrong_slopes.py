"""Find the slopes that disagree with the values and with the other runs' slopes.

A wrong slope may be no larger than a right one, so these are concentration steps, as in Rousseeuw
and Van Driessen, "Computing LTS Regression for Large Data Sets": fit without the worst, take back
those that this fit predicts, and keep the result if its evidence is the better.
"""

import math

import torch
from torch import Tensor

from mfgp_torch.fitting.trials import Trial, Trials

_TRIMMED, _STEPS, _FEWEST = 0.2, 3, 4
_MISSED, _CLEARLY = 4.0, 2.0
"""The least miss of a wrong slope: in standard deviations, and over the worst of the others."""
_FAR, _FLOOR = 0.7, 0.3
"""The same as a share of the predicted slope, which counts as at least so much of a typical one."""
_OFF, _HARM = 0.25, 3.0
"""A wrong column's slopes are off by this share, and so multiply the error of the values."""
_LOG_ODDS = math.log(0.002)
"""The prior odds that a slope, or all of a run's, are wrong."""


def _against_values(
    joint: Trial, plain: Trial, slopes: Tensor, rises: Tensor, columns: Tensor
) -> Tensor:
    """A mask of the slopes, along one input of one source, that the values alone contradict.

    A wrong sign or unit leaves them consistent with each other. So the evidence would rather take
    the values for noise, and only the values' own errors show the harm.
    """
    data, found = joint.whole.data, torch.zeros_like(slopes, dtype=torch.bool)
    errors, scores = plain.left_out.errors[slopes], plain.left_out.scores[slopes]
    missed = (scores.abs() > _MISSED) & (errors.abs() > _OFF * (rises - errors).abs())
    for column in columns.unique():
        own = columns == column
        values = data.is_value & ~joint.absent & (data.source == data.source[slopes[own][0]])
        with_slopes, alone = (
            each.left_out.errors[values].abs().nanmedian() for each in (joint, plain)
        )
        often = own.sum() >= _FEWEST and 3 * missed[own].sum() > own.sum()
        if often and with_slopes > _HARM * alone:
            found |= own
    return found


def find_wrong_slopes(trials: Trials, absent: Tensor) -> Tensor:
    """A mask of their rows, given that of rows which are left out already."""
    data = trials.regression.data
    stencil = data.stencil
    assert stencil is not None
    slopes = ((stencil.weight > 0) & ~absent).nonzero()[:, 0]
    combination = trials.regression.combination(slice(None))
    rises = combination.transposed(combination.of(data.y))[slopes] / stencil.weight[slopes]
    source, run, typical = data.source[slopes], stencil.run[slopes], torch.ones_like(rises)
    for each in source.unique():
        typical[source == each] = rises[source == each].abs().quantile(0.7).clamp_min(1e-100)
    # A wrong slope is drawn from a Cauchy distribution as wide as the others.
    log_densities = -(math.pi * typical * (1 + (rises / typical).square())).log()

    def rows_of(chosen: Tensor) -> Tensor:
        return torch.isin(stencil.observation, stencil.observation[slopes[chosen]])

    def trial_of(chosen: Tensor) -> Trial:
        return trials.without(absent | rows_of(chosen))

    def evidence(chosen: Tensor) -> float:
        sizes, counts = run.bincount(), run.bincount(chosen.to(rises))
        events = counts.minimum(1 + sizes - counts).sum()
        total = log_densities[chosen].sum() + _LOG_ODDS * events
        return trial_of(chosen).best.estimate.evidence + float(total)

    def missed(chosen: Tensor) -> Tensor:
        """Where a function steepens, right slopes are missed too; but by a part of their size."""
        held = trial_of(chosen).left_out
        errors, scores = held.errors[slopes], held.scores[slopes].abs().nan_to_num()
        far = errors.abs() > _FAR * (rises - errors).abs().maximum(_FLOOR * typical)
        return chosen & far & (scores > (_CLEARLY * scores[~chosen].max()).clamp_min(_MISSED))

    best = trimmed = torch.zeros_like(slopes, dtype=torch.bool)
    if len(slopes) < _FEWEST:
        return rows_of(best)
    steps = combination.transposed(combination.of(data.x.T))[:, slopes]
    columns = source * len(steps) + steps.abs().argmax(0)
    if (wrong := _against_values(trial_of(best), trial_of(~best), slopes, rises, columns)).any():
        return rows_of(wrong) | find_wrong_slopes(trials, absent | rows_of(wrong))
    highest, seen = evidence(best), set()
    for _ in range(_STEPS):
        errors = (trial_of(trimmed).left_out.errors[slopes] / typical).abs().nan_to_num()
        trimmed = errors >= errors.topk(math.ceil(_TRIMMED * len(slopes))).values[-1]
        if (key := tuple(trimmed.tolist())) in seen or errors.max() < 0.1:
            break
        seen.add(key)
        wrong = missed(trimmed)
        while wrong.any() and not wrong.equal(left := missed(wrong)):
            wrong = left
        if wrong.any() and (value := evidence(wrong)) > highest:
            best, highest = wrong, value
    # An adjoint that has failed is wrong in its small slopes too, where that shows less.
    failed = run.bincount(best.to(rises)) >= (run.bincount() / 3).clamp_min(2)
    off = trial_of(best).left_out.scores[slopes].abs() > _MISSED / 2
    return rows_of(best | failed[run] | (off & torch.isin(run, run[best])))
