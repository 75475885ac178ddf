"""The prior over a scarce source's members, as a map from standard normal numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.parameters import Hyperparameter, Values
from mfgp_torch.solvers.members import Members, Points


class Structure(NamedTuple):
    """One way for a source to depend on what lies below it."""

    link: str
    """"none", "linear" or "nonlinear"."""
    scale: float = 1.0
    """The source's spread over the whole domain, as a multiple of the fit's unit for it."""
    slope: float = 0.0
    """The centre of the prior on its slope in what lies below, in that unit."""
    slope_sd: float = 0.0
    straight: bool = False
    """Whether what the link leaves is almost exactly linear in the inputs."""


class MemberPriors:
    """Each hyperparameter is `mean + sd * z` within its bounds, with a mean and sd per structure.

    Args:
        structures: The structures.
        components: The fit's view of each term; None for one without hyperparameters.
        noises: The noise of each source among the rows; None where it is known.
        values: The best fit, which is where the sampler starts.
        points: The rows.
        unit: The fit's unit for the source's values.
        linear: The number of regressors that are linear in the inputs.
        fitted: The best fit's link; None if nothing lies below.
    """

    def __init__(
        self,
        structures: Sequence[Structure],
        components: Sequence[Component | None],
        noises: Sequence[Hyperparameter | None],
        values: Values,
        points: Points,
        unit: float,
        linear: int,
        fitted: str | None,
    ) -> None:
        self.components, self.values, self.points = components, values, points
        self.unit, self.linear, self.chained = unit, linear, fitted is not None
        self.columns: list[np.ndarray] = []
        self.places: dict[Any, slice] = {}
        links, scales, self.slopes, self.slope_sds, self.straight = (
            np.array(each)[:, None] for each in zip(*structures, strict=True)
        )
        self.linked, self.curved = links != "none", links == "nonlinear"
        self.shift = 2 * np.log(scales)
        for index, component in enumerate(components):
            if component is None:
                self._add(("variance", index), *defaults.OTHER_VARIANCE, 0.0)
            else:
                self._add_component(index, component)
        self.noise_units = np.array([float(each.unit) if each else 0.0 for each in noises])
        for index, each in enumerate(noises):
            mean, sd = (
                each.kind[2:4] if each and each.kind != defaults.NOISE else defaults.MEMBER_NOISE
            )
            self._add_like(("noise", index), each, mean + self.shift, sd)
        if linear:
            mean, sd = np.where(self.straight, defaults.STRAIGHT_LINE, defaults.LINEAR_SHARE).T[
                ..., None
            ]
            self._add("linear", mean + self.shift * self.straight, sd)
        if self.chained:
            self._add("spare", *defaults.SPARE_ERROR)
        if self.curved.any():
            centres, sd = defaults.LINK_VARIANCES
            self._add(
                "link",
                np.where(self.curved, np.array(centres) + self.shift, -np.inf),
                self.curved * sd,
            )
            self._add("bend", defaults.LINK_LENGTH[0], self.curved * defaults.LINK_LENGTH[1])
        self.table = np.concatenate(self.columns, -1)
        self.free = self.table[1].any(0)
        # The best fit is no guide to the other structures.
        self.table[2, ((links != (fitted or "none")) | self.straight)[:, 0]] = np.nan

    def _add(
        self,
        name: Any,
        mean: Any,
        sd: Any,
        best: Any = np.nan,
        lower: Any = -np.inf,
        upper: Any = np.inf,
    ) -> None:
        """Each argument is a number, a row of elements, or a column with a row per structure."""
        column = np.array(np.broadcast_arrays(mean, sd, best, lower, upper, self.shift)[:5])
        start = sum(each.shape[-1] for each in self.columns)
        self.places[name] = slice(start, start + column.shape[-1])
        self.columns.append(column)

    def _add_like(
        self, name: Any, each: Hyperparameter | None, mean: Any, sd: Any, offset: Any = 0.0
    ) -> None:
        """One that a user has frozen, or given a prior, stays at the best fit's value."""
        best = (0.0 if each is None else self.values[each]) + offset
        if each is None or not _open(each):
            self._add(name, best, 0.0)
        else:
            self._add(name, mean, sd, best, each.lower + offset, each.upper + offset)

    def _add_component(self, index: int, component: Component) -> None:
        lengths, variance, roughness = (
            component.lengthscale,
            component.variance,
            component.roughness,
        )
        visible: Any = 0.0
        mean: Any
        sd: Any
        if component.nu and lengths:
            best, free, mean = self.values[lengths], _open(lengths), lengths.mean
            if self.chained:
                mean = np.where(self.linked, mean, defaults.length(lengths.size).mean)
            # The lengths move together about their prior's centre, and each apart with heavy tails.
            common = np.median(best - mean, -1, keepdims=True)
            apart = np.arcsinh((best - mean - common) / defaults.LENGTHS_APART)
            shift, sd = np.where(self.linked, *defaults.LENGTHS_TOGETHER).T[..., None] * free
            self._add(("centre", index), mean if free else best, 0.0)
            self._add(("together", index), shift, sd, common)
            # In the order of their size, so that the order of the inputs changes nothing.
            self._add(
                ("apart", index), 0.0, float(free and lengths.size > 1), apart[..., best.argsort()]
            )
            if roughness:
                mean, sd = (
                    roughness.kind[2:4]
                    if roughness.kind != defaults.ROUGHNESS
                    else defaults.MEMBER_ROUGHNESS
                )
            self._add_like(("roughness", index), roughness, mean, sd, 0.0 if roughness else 40.0)
            visible = _visible(best) * _tied(component)
        mean, sd = (variance.kind.mean, variance.kind.sd) if variance else (0.0, 0.0)
        if self.chained and len(self.points.u) < 3:
            # Any scale factor fits two rows, so they cannot show that a discrepancy is small.
            mean, sd = defaults.VARIANCE_UNSEEN
        elif self.chained:
            choices = defaults.VARIANCE_NONLINEAR, defaults.VARIANCE_LINEAR, defaults.VARIANCE_ALONE
            mean, sd = np.select([self.curved, self.linked, True], np.array(choices)).T[..., None]
        elif variance and variance.kind == defaults.VARIANCE:
            mean, sd = defaults.VARIANCE_ALONE
        mean, sd = np.where(
            self.straight,
            defaults.VARIANCE_STRAIGHT,
            np.hstack(np.broadcast_arrays(mean, sd, self.shift)[:2]),
        ).T[..., None]
        self._add_like(("variance", index), variance, mean + self.shift, sd, visible)

    def starts(self) -> np.ndarray:
        """For each structure, the point nearest to the best fit."""
        mean, sd, best = self.table[:3, :, self.free]
        return np.nan_to_num((best - mean) / np.where(sd > 0, sd, np.inf)).clip(-3.3, 3.3)

    def members(self, z: np.ndarray, structure: np.ndarray, doubt: float = 1.0) -> Members:
        """The members at `P x p` points, with the share `doubt` of the slope's prior variance."""
        whole = np.zeros((len(z), len(self.free)))
        whole[:, self.free] = z
        mean, sd, _, lower, upper = self.table[:, structure]
        whole = (mean + sd * whole).clip(lower, upper)
        v = {name: whole[:, where] for name, where in self.places.items()}
        unit, zeros = self.unit**2, np.zeros((len(z), 1))
        factors, rates, roughness = zip(
            *(self._term(i, v) for i in range(len(self.components))), strict=True
        )
        variances = [np.exp(v["variance", i]) * factor for i, factor in enumerate(factors)]
        noise = np.exp(np.hstack([v["noise", i] for i in range(len(self.noise_units))]))

        regressors = np.ones((len(z), self.points.regressors.shape[1]))
        first, slope, spare, link = self.points.slopes.shape[1], zeros, zeros, zeros[:, :0]
        if self.chained:
            unsure = unit * self.slope_sds[structure] ** 2
            slope, regressors = self.slopes[structure] * self.unit, regressors * unsure
            regressors[:, 1] = 0
            if self.curved[structure].any():
                terms, rate = np.exp(v["link"]), np.exp(-2 * v["bend"])
                regressors[:, 1] = unit * terms[:, 3]
                link = np.hstack([terms[:, :2] * factors[0], unit * terms[:, 2:3], rate])
                weights = np.hstack([zeros + 1, rate, rate, zeros + 4])
                spare = doubt * unit * (terms * weights).sum(1, keepdims=True)
            spare = spare + slope**2 * np.exp(v["spare"]) + unsure / (1 + len(self.points.u))
        if self.linear:
            share = (
                np.exp(v["linear"] + v["variance", 0] * ~self.straight[structure])
                * 12
                / self.linear
            )
            regressors[:, first : first + self.linear] = unit * share
        parts = [
            *map(np.hstack, (variances, [zeros[:, :0], *rates], roughness)),
            noise * self.noise_units,
        ]
        parts += [regressors, slope, spare, link]
        return Members(
            *self.points.u.new_tensor(np.hstack(parts)).split([p.shape[1] for p in parts], 1)
        )

    def _term(self, index: int, v: dict[Any, np.ndarray]) -> tuple[Any, np.ndarray, np.ndarray]:
        """What turns a term into one of unit visible variance, its rates and its roughness."""
        component, zeros = self.components[index], 0 * v["variance", index]
        fitted = self.values[component.variance] if component and component.variance else 0.0
        if not (component and component.nu and (lengths := component.lengthscale)):
            return np.exp(-fitted), zeros[:, :0], zeros
        best, apart = self.values[lengths], defaults.LENGTHS_APART * np.sinh(v["apart", index])
        apart = apart[:, best.argsort().argsort()]
        longest = np.minimum(lengths.upper, np.maximum(defaults.LONGEST_LENGTH, best))
        logs = (v["centre", index] + v["together", index] + apart).clip(lengths.lower, longest)
        rates = np.exp(2 * (best - logs))[:, component.groups(self.points.parts[index].x.shape[1])]
        visible = _visible(logs) * _tied(component)
        return np.exp(-visible - fitted), rates, expit(v["roughness", index])


def _open(each: Hyperparameter) -> bool:
    return each.parameter.requires_grad and each.has_prior


def _tied(component: Component) -> bool:
    """Whether its variance grows with its length scales."""
    return all(each and _open(each) for each in (component.variance, component.lengthscale))


def _visible(log_lengths: np.ndarray) -> np.ndarray:
    """The log of the share of a kernel's variance that shows within the unit box."""
    return -np.log1p(12 / np.exp(-2 * log_lengths).sum(-1, keepdims=True))
