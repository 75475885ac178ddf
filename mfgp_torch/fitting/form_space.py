"""The unknowns of one source's forms: their likelihoods, and the `Form` that values describe."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit
from torch.nn import Parameter, ParameterDict

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.fitting.rounding import rounded
from mfgp_torch.priors.forms import BoxCox, Form, default_coordinates
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind
from mfgp_torch.solvers.correlations import Correlation, Stationary
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Product, Term
from mfgp_torch.solvers.form_likelihood import FormCoordinates, NearAdditive, PowerOffset
from mfgp_torch.solvers.shape import FormKriging

_CEILING = 10.0
"""The inverse of a power goes straight on beyond this multiple of the largest value."""


class FormSpace:
    """The search orders and orients the inputs by the data, so a user's choice changes no bit.

    Args:
        fit: The data.
        component: The source's default kernel.
        source: The source.
        raised: The sources whose values would all be raised to its power; none for no power.
    """

    def __init__(self, fit: Fit, component: Component, source: int, raised: Sequence[int]) -> None:
        assert component.lengthscale and component.variance and component.roughness
        self.plain_lengths, self.plain_spread = component.lengthscale, fit.spreads[source]
        self.source, self.output = source, _box_cox(fit, raised)
        # The power of values that span many decades varies far less than they do.
        self.spread = self.plain_spread * (_shrinkage(fit, source) if self.output else 1.0)
        self.fit = fit.with_spread(source, self.spread)

        self.x = default_coordinates(component.kernel, fit.data.x)
        self.groups, lower = component.groups(self.x.shape[1]), self.x[fit.data.is_value].amin(0)
        self.box = torch.stack([lower, lower + self.plain_lengths.unit.reshape(-1)[self.groups]])
        unit = rounded(((self.x - lower) / (self.box[1] - lower)).cpu().numpy())
        own = unit[fit.rows_of[source]]
        self.has_categories = len(self.groups) > self.plain_lengths.size
        leaning = _leaning(own, fit.y[fit.rows_of[source]]) * (not self.has_categories)
        self.order, self.signs = abs(leaning).argsort(kind="stable"), np.where(leaning < 0, -1, 1)
        self.unit = (0.5 + self.signs * (unit - 0.5))[:, self.order]
        # No warp moves a category, a fidelity or an input of two values.
        fixed = fit.data.fixed_columns if fit.data.fidelity_feature is None else []
        self.numbers = [
            place
            for place, i in enumerate(self.order)
            if self.groups.count(self.groups[i]) == 1
            if self.groups[i] not in fixed and len(np.unique(own[:, i])) > 2
        ]

        count = len(self.numbers)
        self.variance, self.roughness = component.variance, component.roughness
        self.lengths = _unknown(self.plain_lengths.kind, self.plain_lengths.size)
        self.bends, self.power = _unknown(defaults.BEND, count), _unknown(defaults.POWER, 1)
        self.directions = _unknown(defaults.DIRECTION, count * np.clip(count - 1, 0, 2))
        self.interactions = _unknown(defaults.INTERACTION, len(self.groups))
        self.noise = self.fit.noises.get(source)

    @property
    def kinds(self) -> list[str]:
        """Those beside the plain and the warped form that these inputs allow."""
        separate = len(self.groups) > 1 and not self.has_categories
        return ["rotated"] * (self.directions.size > 0) + ["additive"] * separate

    def rows(self, size: int | None = None) -> np.ndarray:
        """Those that the plain fit saw, or fewer."""
        most = self.fit.options.size
        rows = self.fit.rows([self.source], min(size or most, most))
        return rows[np.lexsort(self.unit[rows].T)]

    def objective(self, kind: str, rows: np.ndarray, values: Assignment) -> Objective:
        fit, lengths, variance = self.fit, self.lengths, self.variance
        rows = fit.with_slopes(rows)
        data, ties = fit.standardised(rows), [(variance, lengths)]
        if output := self.output:
            logs = np.log(abs(fit.y[rows] - output.zero) / self.spread)
            # A slope has two rows, and counts once in the Jacobian.
            middle = np.average(logs, weights=1 + fit.is_value[rows])
            typical = np.sign(output.typical) * np.exp(rounded(middle))
            offset = PowerOffset(fit.xp, rounded(logs - middle), typical, self.power)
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

    def of_plain(self, values: Assignment) -> Assignment:
        """The values of the plain fit, for the unknowns here."""
        lengths = values[self.plain_lengths][slice(None) if self.has_categories else self.order]
        shared = [each for each in (self.variance, self.roughness, self.noise) if each]
        return Assignment([(self.lengths, lengths), *((each, values[each]) for each in shared)])

    def of_form(self, form: Form) -> Assignment:
        """The values that describe a form of an earlier fit."""
        lengths, numbers = np.empty(self.lengths.size), self.order[self.numbers].tolist()
        lengths[self.groups] = form.lengths.log().cpu().numpy()[self.order]
        signs = self.box.new_tensor(self.signs[numbers])
        additive = self.order.tolist() if form.kind == "additive" else []
        pairs = [
            (self.bends, form.bends[numbers] * signs),
            (self.roughness, form.roughness.logit()),
            (self.variance, (form.variance / self.spread**2).log()),
            (self.directions, form.directions[:, numbers] * signs),
            (self.interactions, form.interactions[additive].logit()),
            (self.noise, (form.noise / self.spread**2).log()),
        ]
        found = [(h, v.cpu().numpy().ravel()) for h, v in pairs if h and h.size == v.numel()]
        power = np.full(1, form.output.power if form.output else 1.0)
        return Assignment([*found, (self.lengths, lengths), (self.power, power)])

    def form(self, kind: str, values: Assignment, weight: float = 1.0, fitted: int = 0) -> Form:
        """In physical units and the user's order, if so many hyperparameters were `fitted`."""
        restored = self.order.argsort()
        select = np.eye(len(self.groups))[self.numbers][:, restored] * self.signs
        directions = values[self.directions].reshape(-1, max(len(select), 1))[:, : len(select)]
        interactions = expit(values[self.interactions])[restored]
        unit = (self.plain_spread if kind == "plain" else self.spread) ** 2
        power, tensor = float(values[self.power][0]), self.box.new_tensor
        output = self.output if kind != "plain" and power < 1 else None
        return Form(
            box=self.box,
            bends=tensor(values[self.bends] @ select),
            lengths=tensor(np.exp(values[self.lengths])[self.groups][restored]),
            directions=tensor(directions @ select)[: None if kind == "rotated" else 0],
            interactions=tensor(interactions)[: None if kind == "additive" else 0],
            roughness=tensor(expit(values[self.roughness][0])),
            variance=tensor(unit * np.exp(values[self.variance][0])),
            noise=tensor(unit * np.exp(values[self.noise][0]) if self.noise else 0.0),
            optimism=tensor(1 + defaults.OPTIMISM * fitted / self.fit.sizes[self.source]),
            weight=tensor(weight),
            output=output and output._replace(power=power),
        )

    def kriging(self, form: Form, rows: np.ndarray) -> FormKriging:
        x, y = self.x[rows], self.fit.data.y[rows]
        known = y.new_tensor(self.fit.known_noise[rows] * self.spread**2)
        return FormKriging(form, form.warped(x) @ form.axes.T, y, known)


def _unknown(kind: Kind, size: int) -> Hyperparameter:
    """One that no module of the model holds."""
    value = Parameter(torch.zeros(size, dtype=torch.float64, device="cpu"))
    return Hyperparameter.of(ParameterDict({"value": value}), "value", kind).centred()


def _leaning(unit: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A number for each column that changes sign if the column does, but not if `y` does."""
    y = (y - y.mean()) / (y.std() or 1.0)
    return (y**2 + y * np.mean(y**3) + 1) @ (unit - 0.5)


def _shrinkage(fit: Fit, source: int) -> float:
    """The least spread of any power of a source's values, over their own, to a power of 2."""
    logs = np.log(abs(fit.y[fit.rows_of[source]] - fit.options.zero))
    logs = logs - logs.mean()
    spreads = [np.std(np.exp(power * logs)) / power for power in (1, 0.5, 0.25, 0.1, 0.01)]
    return 2.0 ** np.round(np.log2(min(spreads) / spreads[0])) if spreads[0] else 1.0


def _box_cox(fit: Fit, sources: Sequence[int]) -> BoxCox | None:
    """A power needs values of one sign, and would not leave a known noise as it was given."""
    y = fit.from_zero(sources) if sources else None
    known = fit.known_noise[np.isin(fit.source, sources) & fit.is_value]
    if y is None or np.nan_to_num(known).any():
        return None
    typical = float(np.sign(y[0]) * np.exp(np.log(abs(y)).mean()))
    return BoxCox(1.0, fit.options.zero, typical, _CEILING * float((y / typical).max()))
