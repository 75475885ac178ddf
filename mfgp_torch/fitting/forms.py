"""Fit each kind of `Form` to a well-sampled source, and weigh them by their evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, logit, softmax
from torch.nn import Parameter, ParameterDict

from mfgp_torch.data.arrays import box_of
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import SEARCH_ROWS, Fit
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.fitting.result import Optimum
from mfgp_torch.fitting.rounding import rounded
from mfgp_torch.fitting.search import minimise
from mfgp_torch.priors.form_kernel import default_coordinates
from mfgp_torch.priors.forms import BoxCox, Form
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind
from mfgp_torch.solvers.correlations import Correlation, Stationary
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Term
from mfgp_torch.solvers.form_likelihood import FormCoordinates, NearAdditive, PowerOffset
from mfgp_torch.solvers.loadings import Product

_CEILING = 10.0
"""The inverse of a power goes straight on beyond this multiple of the largest value."""


class Candidate(NamedTuple):
    kind: str
    optimum: Optimum

    @property
    def values(self) -> Assignment:
        return self.optimum.values

    @property
    def evidence(self) -> float:
        return self.optimum.evidence + defaults.PLAIN_ODDS * (self.kind == "plain")


class FormSearch:
    """The likelihoods of the forms of one source.

    Args:
        fit: The data.
        component: The source's default kernel.
        sources: That source, and then any others that will be raised to the same power.
    """

    def __init__(self, fit: Fit, component: Component, sources: Sequence[int]) -> None:
        self.source, self.plain_spread = sources[0], fit.spreads[sources[0]]
        self.output = _box_cox(fit, sources)
        # The power of values that span many decades varies far less than they do.
        self.spread = self.plain_spread * (_shrinkage(fit, self.source) if self.output else 1.0)
        fit = fit.with_spread(self.source, self.spread)
        self.noise = fit.noises.get(self.source)
        lengths, variance, roughness = (
            component.lengthscale,
            component.variance,
            component.roughness,
        )
        assert lengths and variance and roughness
        self.fit, self.lengths, self.variance, self.roughness = fit, lengths, variance, roughness
        x = default_coordinates(component.kernel, fit.data.x)
        self.groups, self.all_rows = (
            component.groups(x.shape[1]),
            fit.rows(sources[:1], fit.options.size),
        )
        lower = box_of(x)[0]
        self.box = torch.stack([lower, lower + lengths.unit.reshape(-1)[self.groups]])
        self.unit = rounded(((x - lower) / (self.box[1] - lower)).cpu().numpy())
        # No warp moves a category, a fidelity or an input of two values.
        fixed = fit.data.fixed_columns if fit.data.fidelity_feature is None else []
        self.numbers = [
            i
            for i, column in enumerate(self.unit[self.all_rows].T)
            if self.groups.count(self.groups[i]) == 1
            and self.groups[i] not in fixed
            and len(np.unique(column)) > 2
        ]
        count = len(self.numbers)
        self.bends, self.power = _unknown(defaults.BEND, count), _unknown(defaults.POWER, 1)
        self.directions = _unknown(defaults.DIRECTION, count * np.clip(count - 1, 0, 2))
        self.interactions = _unknown(defaults.INTERACTION, len(self.groups))

    @property
    def kinds(self) -> list[str]:
        """Those beside the plain and the warped form that these inputs allow."""
        separate = len(self.groups) == self.lengths.size > 1
        return ["rotated"] * (self.directions.size > 0) + ["additive"] * separate

    def objective(self, kind: str, rows: np.ndarray, values: Assignment) -> Objective:
        fit, lengths, variance = self.fit, self.lengths, self.variance
        data, ties = fit.standardised(rows), [(variance, lengths)]
        if output := self.output:
            logs = np.log(abs(fit.y[rows] - output.zero) / self.spread)
            typical = np.sign(output.typical) * np.exp(rounded(logs.mean()))
            offset = PowerOffset(fit.xp, rounded(logs - logs.mean()), typical, self.power)
            data = data._replace(y=np.zeros(len(rows)), offset=offset)
        if kind == "additive":
            lengths, ties = lengths.expecting(defaults.ADDITIVE_LENGTH), []
            variance = variance.expecting(defaults.ADDITIVE_VARIANCE)
        directions = self.directions if kind == "rotated" else _unknown(defaults.DIRECTION, 0)
        z = FormCoordinates(
            fit.xp, self.unit[rows], self.groups, self.numbers, lengths, self.bends, directions
        )
        correlation: Correlation
        if kind == "additive":
            correlation = NearAdditive(fit.xp, z, self.interactions, self.roughness)
        else:
            one = replace(_unknown(defaults.UNBOUNDED, 1), free=False)
            groups = [0] * (len(self.groups) + z.rank)
            correlation = Stationary(fit.xp, z, groups, one, 1.5, self.roughness)
        term = Term(slice(None), Product(fit.xp, np.ones(len(rows))), correlation, variance)
        likelihood = DenseLikelihood(fit.xp, data, [term], True, fit.options.nugget)
        return Objective(likelihood, values, True, ties)

    def descend(
        self,
        kind: str,
        rows: np.ndarray,
        starts: Sequence[Assignment],
        evaluations: int = defaults.FORM_EVALUATIONS,
    ) -> Candidate:
        """From the best of the starts."""
        objective = self.objective(kind, rows, starts[0])
        points = [np.concatenate([start[each] for each in objective.free]) for start in starts]
        tolerance = max(defaults.TOLERANCE, defaults.FORM_TOLERANCE * len(rows))
        ends = minimise(objective, points, 1, tolerance, evaluations)
        return Candidate(kind, Optimum(objective.values_at(ends[0].point.theta), objective, ends))

    def explore(self, values: Assignment, kinds: Sequence[str]) -> list[Candidate]:
        """Warp the plain fit, then try the other kinds: on a few rows, and the best on all."""
        rows = self.fit.rows([self.source], min(SEARCH_ROWS, self.fit.options.size))
        powers = [values.updated([(self.power, np.full(1, each))]) for each in (1.0, 0.5, 0.0)]
        found = [warped := self.descend("warped", rows, powers if self.output else [values])]
        for kind in kinds:
            starts = self._rotated(warped, rows) if kind == "rotated" else self._additive(warped)
            trial = self.descend(kind, rows, starts, defaults.TRIAL_EVALUATIONS)
            behind = max(each.evidence for each in found) - trial.evidence
            if behind < defaults.HOPELESS * len(rows):
                converged = trial.optimum.descents[0].converged
                found.append(trial if converged else self.descend(kind, rows, [trial.values]))
        if len(rows) == len(self.all_rows):
            return found
        best = max(found, key=lambda each: each.evidence)
        return [self.descend(best.kind, self.all_rows, [best.values], defaults.TRIAL_EVALUATIONS)]

    def _rotated(self, warped: Candidate, rows: np.ndarray) -> list[Assignment]:
        """Starts along the directions in which the warped form's mean changes most."""
        form, values = self.form(warped.kind, warped.values), warped.values
        x = self.box[0] + self.box.new_tensor(self.unit[rows]) * (self.box[1] - self.box[0])
        z, y = form.warped(x) @ form.axes.T, self.fit.take(self.fit.data.y, rows)
        y = form.output.forward(y) if form.output else y
        matrix = form.correlation(z, z)
        matrix.diagonal().add_(1e-6 + form.noise / form.variance)
        gradient = form.weighted_sum(z, z, torch.linalg.solve(matrix, y - y.mean()))[1]
        lengths = form.lengths.cpu().numpy()[self.numbers]
        slopes = gradient.cpu().numpy()[:, self.numbers] * lengths
        axes = np.linalg.svd(slopes, full_matrices=False)[2][: self.directions.size // len(lengths)]
        # Rounded, so that the last bits of the values do not reach the search.
        axes = axes.round(2) / lengths / np.arange(1, len(axes) + 1)[:, None]
        return [
            values.updated(
                [
                    (self.directions, size * axes.ravel()),
                    (self.lengths, values[self.lengths] + longer),
                ]
            )
            for size, longer in ((0.7, 0.3), (1.0, 1.0), (2.0, 1.0))
        ]

    def _additive(self, warped: Candidate) -> list[Assignment]:
        """Starts in which each input varies as fast as before, but interacts less."""
        values, lengths = warped.values, warped.values[self.lengths]
        shorter = lengths.clip(max=0.0)
        return [
            values.updated(
                [
                    (self.lengths, shorter),
                    (self.interactions, logit(most * np.exp(2 * (shorter - lengths)))),
                ]
            )
            for most in (0.5, 0.1, 0.02)
        ]

    def resumed(self, form: Form, values: Assignment) -> Assignment:
        """The values that describe a form of an earlier fit."""
        lengths = np.empty(self.lengths.size)
        lengths[self.groups] = form.lengths.log().cpu().numpy()
        variance, noise = (each / self.spread**2 for each in (form.variance, form.noise))
        pairs = [
            (self.bends, form.bends[self.numbers]),
            (self.roughness, form.roughness.logit()),
            (self.variance, variance.log()),
            (self.directions, form.directions[:, self.numbers]),
            (self.interactions, form.interactions.logit()),
            (self.noise, noise.log()),
        ]
        found = [(h, v.cpu().numpy().ravel()) for h, v in pairs if h and h.size == v.numel()]
        power = np.full(1, form.output.power if form.output else 1.0)
        return values.updated([*found, (self.lengths, lengths), (self.power, power)])

    def form(self, kind: str, values: Assignment, weight: float = 1.0, extra: int = 0) -> Form:
        """In physical units. `extra` is the number of hyperparameters that it has fitted."""
        select = np.eye(len(self.groups))[self.numbers]
        unit = (self.plain_spread if kind == "plain" else self.spread) ** 2
        directions = values[self.directions].reshape(-1, max(len(select), 1))[:, : len(select)]
        noise, power = self.noise, float(values[self.power][0])
        arrays = (
            values[self.bends] @ select * (kind != "plain"),
            np.exp(values[self.lengths])[self.groups],
            (directions @ select)[: None if kind == "rotated" else 0],
            expit(values[self.interactions])[: None if kind == "additive" else 0],
            expit(values[self.roughness][0]),
            unit * np.exp(values[self.variance][0]),
            unit * np.exp(values[noise][0]) if noise else 0.0,
            1 + defaults.OPTIMISM * extra / len(self.fit.rows_of[self.source]),
            weight,
        )
        output = self.output if kind != "plain" and power < 1 else None
        output = output and output._replace(power=power)
        return Form._make([self.box, *map(self.box.new_tensor, arrays), output])

    def weighed(self, candidates: Sequence[Candidate]) -> list[Form]:
        """The best one or two. If the plain kernel is best, it stands alone."""
        ranked = sorted(candidates, key=lambda each: -each.evidence)[:2]
        rows = len(self.all_rows)
        # No form is exactly right, so evidence counts by the row, and not in sum.
        power = min(defaults.EVIDENCE_POWER, defaults.FORM_EVIDENCE_ROWS / rows)
        weights = softmax([power * each.evidence for each in ranked])
        whole = rows == len(self.fit.rows_of[self.source])
        if ranked[0].kind == "plain" or weights[0] > defaults.DECISIVE or not whole:
            ranked, weights = ranked[:1], np.ones(1)
        return [
            self.form(
                each.kind,
                self.fit.settled(each.optimum),
                weight,
                len(each.optimum.objective.start),
            )
            for each, weight in zip(ranked, weights, strict=True)
        ]


def _unknown(kind: Kind, size: int) -> Hyperparameter:
    """One that no module of the model holds."""
    owner = ParameterDict(
        {"value": Parameter(torch.zeros(size, dtype=torch.float64, device="cpu"))}
    )
    return Hyperparameter.of(owner, "value", kind).centred()


def _shrinkage(fit: Fit, source: int) -> float:
    """The least spread of any power of a source's values, over their own, to a power of 2."""
    logs = np.log(abs(fit.y[fit.rows_of[source]] - fit.options.zero))
    logs = logs - logs.mean()
    spreads = [np.std(np.exp(power * logs)) / power for power in (1, 0.5, 0.25, 0.1, 0.01)]
    return 2.0 ** np.round(np.log2(min(spreads) / spreads[0])) if spreads[0] else 1.0


def _box_cox(fit: Fit, sources: Sequence[int]) -> BoxCox | None:
    """A power needs values of one sign, and would not leave a known noise as it was given."""
    y, known = fit.from_zero(sources), fit.known_noise[np.isin(fit.source, sources)]
    if y is None or np.nan_to_num(known).any():
        return None
    typical = float(np.sign(y[0]) * np.exp(np.log(abs(y)).mean()))
    return BoxCox(1.0, fit.options.zero, typical, _CEILING * float((y / typical).max()))
