"""Fit each kind of `Form` to a well-sampled source, and weigh them by their evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit, softmax

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import SEARCH_ROWS
from mfgp_torch.fitting.form_space import FormSpace
from mfgp_torch.fitting.search import Optimum, minimise
from mfgp_torch.priors.forms import Form
from mfgp_torch.priors.hyperparameters import Assignment


class Candidate(NamedTuple):
    kind: str
    optimum: Optimum

    @property
    def values(self) -> Assignment:
        return self.optimum.values

    @property
    def evidence(self) -> float:
        return self.optimum.evidence + defaults.PLAIN_ODDS * (self.kind == "plain")


def explore(space: FormSpace, plain: Assignment, kinds: Sequence[str]) -> list[Candidate]:
    """Warp the plain fit, then try the other kinds: on a few rows, and the best on all."""
    # Starts are rounded, so that the last bits of one descent do not steer the next.
    start = Assignment((each, values.round(2)) for each, values in space.of_plain(plain))
    powers = [start.updated([(space.power, np.full(1, each))]) for each in (1.0, 0.5, 0.0)]
    rows, all_rows = space.rows(SEARCH_ROWS), space.rows()
    found = [warped := _descend(space, "warped", rows, powers if space.output else [start])]
    for kind in kinds:
        starts = _rotated(space, warped, rows) if kind == "rotated" else _additive(space, warped)
        trial = _descend(space, kind, rows, starts, defaults.TRIAL_EVALUATIONS)
        if max(each.evidence for each in found) - trial.evidence < defaults.HOPELESS * len(rows):
            converged = trial.optimum.descents[0].converged
            found.append(trial if converged else _descend(space, kind, rows, [trial.values]))
    if len(rows) == len(all_rows):
        return found
    best = max(found, key=lambda each: each.evidence)
    return [_descend(space, best.kind, all_rows, [best.values], defaults.TRIAL_EVALUATIONS)]


def resume(space: FormSpace, forms: Sequence[Form]) -> list[Candidate]:
    """Refit the forms of an earlier fit, as far as these inputs still allow them."""
    return [
        _descend(space, form.kind, space.rows(), [space.of_form(form)])
        for form in forms
        if form.kind in ("warped", *space.kinds) and len(form.bends) == len(space.groups)
    ]


def weighed(space: FormSpace, plain: Optimum, found: Sequence[Candidate]) -> list[Form]:
    """The best form or two; none if the plain kernel is best."""
    ranked = sorted([Candidate("plain", plain), *found], key=lambda each: -each.evidence)[:2]
    if ranked[0].kind == "plain":
        return []
    # No form is exactly right, so evidence counts by the row, and not in sum.
    rows = space.fit.sizes[space.source]
    weights = softmax([defaults.FORM_EVIDENCE_ROWS / rows * each.evidence for each in ranked])
    if weights[0] > defaults.DECISIVE or rows > space.fit.options.size:
        ranked, weights = ranked[:1], np.ones(1)
    forms = []
    for (kind, optimum), weight in zip(ranked, weights, strict=True):
        values = space.fit.settled(optimum)
        values = space.of_plain(values) if kind == "plain" else values
        forms.append(space.form(kind, values, weight, len(optimum.objective.start)))
    return forms


def _descend(
    space: FormSpace,
    kind: str,
    rows: np.ndarray,
    starts: Sequence[Assignment],
    evaluations: int = defaults.FORM_EVALUATIONS,
) -> Candidate:
    """From the best of the starts."""
    objective = space.objective(kind, rows, starts[0])
    points = [np.concatenate([start[each] for each in objective.free]) for start in starts]
    tolerance = max(defaults.TOLERANCE, defaults.FORM_TOLERANCE * len(rows))
    return Candidate(kind, minimise(objective, points, 1, tolerance, evaluations))


def _rotated(space: FormSpace, warped: Candidate, rows: np.ndarray) -> list[Assignment]:
    """Starts along the directions in which the warped form's mean changes most."""
    values, numbers = warped.values, space.order[space.numbers]
    kriging = space.kriging(form := space.form(warped.kind, values), rows)
    lengths = form.lengths.cpu().numpy()[numbers]
    slopes = kriging.at(kriging.z)[1].cpu().numpy()[:, numbers] * lengths * space.signs[numbers]
    axes = np.linalg.svd(slopes, full_matrices=False)[2][: space.directions.size // len(numbers)]
    axes = axes.round(2) / lengths / np.arange(1, len(axes) + 1)[:, None]
    return [
        values.updated(
            [(space.directions, size * axes.ravel()), (space.lengths, values[space.lengths] + more)]
        )
        for size, more in ((0.7, 0.3), (1.0, 1.0), (2.0, 1.0))
    ]


def _additive(space: FormSpace, warped: Candidate) -> list[Assignment]:
    """Starts in which each input varies as fast as before, but interacts less."""
    lengths = warped.values[space.lengths]
    shorter = lengths.clip(max=0.0)
    shares = [logit(most * np.exp(2 * (shorter - lengths))) for most in (0.5, 0.1, 0.02)]
    start = warped.values.updated([(space.lengths, shorter)])
    return [start.updated([(space.interactions, each)]) for each in shares]
