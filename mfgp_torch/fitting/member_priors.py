"""The prior over a scarce source's members, as a map from standard normal numbers."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.parameters import Assignment, Hyperparameter
from mfgp_torch.solvers.members import Frame, Members, Points


class Structure(NamedTuple):
    """One way for a source to depend on what lies below it. Sizes are in the fit's unit for it."""

    link: str
    scale: float = 1.0
    """The source's spread over the whole domain."""
    slope: float = 0.0
    """The centre of the prior on its slope in what lies below."""
    slope_sd: float = 0.0
    straight: bool = False
    """Whether what the link leaves is almost exactly linear in the inputs."""


class Normal(NamedTuple):
    """`mean + sd * z` within bounds, and the best fit's value. Each is a number or a vector."""

    mean: Any
    sd: Any = 0.0
    best: Any = np.nan
    lower: Any = -np.inf
    upper: Any = np.inf


class MemberPriors:
    """A table of each structure's `Normal`s.

    Args:
        structures: The structures.
        components: The fit's view of each term; None for one without hyperparameters.
        noises: The noise of each source among the rows; None where it is known.
        values: The best fit, which is where the sampler starts.
        points: The rows.
        unit: The fit's unit for the source's values.
        frame: The units in which members see them.
        fitted: The best fit's link; None if nothing lies below.
    """

    def __init__(
        self,
        structures: Sequence[Structure],
        components: Sequence[Component | None],
        noises: Sequence[Hyperparameter | None],
        values: Assignment,
        points: Points,
        unit: float,
        frame: Frame,
        fitted: str | None,
    ) -> None:
        self.structures, self.components, self.noises = structures, components, noises
        self.values, self.points, self.unit = values, points, unit
        self.linear, self.blind = len(frame.reach), len(frame.blind)
        self.chained = fitted is not None
        self.noise_units = np.array([float(each.unit) if each else 0.0 for each in noises])
        # Any scale factor fits two rows, so they cannot show that a discrepancy is small. Nor can
        # they cut off the priors' long tails, which would then swamp the variance.
        self.unseen = len(points.u) < (3 if self.chained else 2)
        tables = []
        for each in structures:
            priors = dict(self._priors(each))
            columns = [np.array(np.broadcast_arrays(*p, [0]), float)[:5] for p in priors.values()]
            tables.append(np.hstack(columns))
            if each.link != (fitted or "none") or each.straight:
                tables[-1][2] = np.nan  # The best fit is no guide to another structure.
        ends = [0, *accumulate(column.shape[1] for column in columns)]
        self.places = dict(zip(priors, map(slice, ends, ends[1:]), strict=True))
        self.table = np.stack(tables, 1)
        self.free = self.table[1].any(0)

    def _priors(self, structure: Structure) -> Iterator[tuple[Any, Normal]]:
        shift, curved = 2 * np.log(structure.scale), structure.link == "nonlinear"
        for index, component in enumerate(self.components):
            if component is None:
                yield ("variance", index), Normal(*defaults.OTHER_VARIANCE, 0.0)
                continue
            visible = 0.0
            if component.nu and (lengths := component.lengthscale):
                yield from self._lengths(index, lengths, structure.link != "none")
                rough, only_rough = component.roughness, Normal(40.0)
                own = _prior_of(rough, defaults.ROUGHNESS, defaults.MEMBER_ROUGHNESS)
                yield ("roughness", index), self._like(rough, *own) if rough else only_rough
                visible = _visible(self.values[lengths]) * _tied(component)
            mean, sd = self._variance(structure, component.variance)
            yield ("variance", index), self._like(component.variance, mean + shift, sd, visible)
        for index, noise in enumerate(self.noises):
            mean, sd = _prior_of(noise, defaults.NOISE, defaults.MEMBER_NOISE)
            yield ("noise", index), self._like(noise, mean + shift, sd)
        if self.linear:
            mean, sd = defaults.STRAIGHT_LINE if structure.straight else defaults.LINEAR_SHARE
            mean, sd = defaults.WITHOUT_TAILS if self.unseen else (mean, sd)
            yield "linear", Normal(mean + shift * structure.straight, sd)
        if self.chained:
            yield "spare", Normal(*defaults.SPARE_ERROR)
        if any(each.link == "nonlinear" for each in self.structures):
            means, sd = defaults.CURVE_VARIANCES
            yield "link", Normal(np.add(means, shift if curved else -np.inf), sd * curved)
            yield "bend", Normal(defaults.CURVE_LENGTH[0], defaults.CURVE_LENGTH[1] * curved)

    def _like(
        self, each: Hyperparameter | None, mean: float, sd: float, offset: Any = 0.0
    ) -> Normal:
        """One that a user has frozen, or given a prior, stays at the best fit's value."""
        best = (0.0 if each is None else self.values[each]) + offset
        if each is None or not is_open(each):
            return Normal(best)
        return Normal(mean, sd, best, each.lower + offset, each.upper + offset)

    def _lengths(
        self, index: int, lengths: Hyperparameter, linked: bool
    ) -> Iterator[tuple[Any, Normal]]:
        """They move together about their prior's centre, and each apart with heavy tails."""
        best, free, centre = self.values[lengths], is_open(lengths), lengths.mean
        if self.chained and not linked:
            centre = np.full_like(best, defaults.length(lengths.size).mean)
        common = np.median(best - centre)
        # In the order of their size, so that the order of the inputs changes nothing.
        apart = np.arcsinh((best - centre - common) / defaults.LENGTHS_APART)[best.argsort()]
        prior = defaults.WITHOUT_TAILS if self.unseen else defaults.LENGTHS_TOGETHER[not linked]
        together = Normal(*prior, common)
        varied = free and 1 < lengths.size <= defaults.MOST_LENGTHS_APART
        yield ("centre", index), Normal(centre)
        yield ("together", index), together if free else Normal(common)
        yield ("apart", index), Normal(0.0, 1.0, apart) if varied else Normal(apart)

    def _variance(
        self, structure: Structure, variance: Hyperparameter | None
    ) -> tuple[float, float]:
        if structure.straight:
            return defaults.VARIANCE_STRAIGHT
        if not self.chained:
            return _prior_of(variance, defaults.VARIANCE, defaults.LINK_VARIANCE["none"])
        return defaults.VARIANCE_UNSEEN if self.unseen else defaults.LINK_VARIANCE[structure.link]

    def starts(self) -> np.ndarray:
        """For each structure, the point nearest to the best fit."""
        mean, sd, best = self.table[:3, :, self.free]
        return np.nan_to_num((best - mean) / np.where(sd > 0, sd, np.inf)).clip(-3.3, 3.3)

    def members(self, z: np.ndarray, structure: np.ndarray, doubt: float = 1.0) -> Members:
        """The members at `P x p` points, with the share `doubt` of a curve's slope variance."""
        whole = np.zeros((len(z), len(self.free)))
        whole[:, self.free] = z
        mean, sd, _, lower, upper = self.table[:, structure]
        whole = (mean + sd * whole).clip(lower, upper)
        v = {name: whole[:, where] for name, where in self.places.items()}
        sizes = np.array([each[1:] for each in self.structures])
        _, slope, slope_sd, straight = sizes[structure].T[..., None]
        unit, zeros = self.unit**2, np.zeros((len(z), 1))

        terms = [self._term(index, v) for index in range(len(self.components))]
        factors, rates, roughness = map(np.hstack, zip(*terms, strict=True))
        variances = factors * np.exp(np.hstack([v["variance", i] for i in range(len(terms))]))
        log_noise = np.hstack([v["noise", i] for i in range(len(self.noises))])
        noise = self.noise_units * np.exp(log_noise)
        regressors = np.ones((len(z), self.points.regressors.shape[1]))
        slope, spare, link = slope * self.unit, zeros, zeros[:, :0]
        if self.chained:
            regressors[:, : -self.blind or None] *= unit * slope_sd**2
            regressors[:, 1] = 0
            if "link" in v and np.isfinite(v["link"]).any():
                sizes, rate = np.exp(v["link"]), np.exp(-2 * v["bend"])
                regressors[:, 1] = unit * sizes[:, 3]
                link = np.hstack([sizes[:, :2] * factors[:, :1], unit * sizes[:, 2:3], rate])
                in_slope = sizes * np.hstack([zeros + 1, rate, rate, zeros + 4])
                spare = doubt * unit * in_slope.sum(1, keepdims=True)
            spare = (
                spare + slope**2 * np.exp(v["spare"]) + regressors[:, :1] / (1 + len(self.points.u))
            )
        if self.linear:
            first = self.points.slopes.shape[1]
            total = unit * np.exp(v["linear"] + v["variance", 0] * (1 - straight))
            regressors[:, first : first + self.linear] = total * 12 / self.linear
        parts = variances, rates, roughness, noise, regressors, slope, spare, link
        table = self.points.u.new_tensor(np.hstack(parts))
        return Members(*table.split([part.shape[1] for part in parts], 1))

    def _term(self, index: int, v: dict[Any, np.ndarray]) -> tuple[np.ndarray, ...]:
        """What turns a term into one of unit visible variance, its rates and its roughness."""
        component, zeros = self.components[index], 0 * v["variance", index]
        fitted = self.values[component.variance] if component and component.variance else 0.0
        if not (component and component.nu and (lengths := component.lengthscale)):
            return np.exp(zeros - fitted), zeros[:, :0], zeros
        best = self.values[lengths]
        apart = defaults.LENGTHS_APART * np.sinh(v["apart", index])[:, best.argsort().argsort()]
        longest = np.maximum(np.minimum(lengths.upper, defaults.LONGEST_LENGTH), best)
        logs = v["centre", index] + v["together", index] + apart
        logs = logs.clip(np.minimum(lengths.lower, best), longest)
        rates = np.exp(2 * (best - logs))[:, component.groups(self.points.parts[index].x.shape[1])]
        visible = _visible(logs) * _tied(component)
        return np.exp(-visible - fitted), rates, expit(v["roughness", index])


def is_open(each: Hyperparameter | None) -> bool:
    """Whether the user has left it to the package's own prior."""
    return each is not None and each.parameter.requires_grad and each.has_prior


def _prior_of(
    each: Hyperparameter | None, usual: Any, instead: tuple[float, float]
) -> tuple[float, float]:
    """A model's own prior for a hyperparameter holds for its members too."""
    return (each.kind.mean, each.kind.sd) if each and each.kind != usual else instead


def _tied(component: Component) -> bool:
    """Whether its variance grows with its length scales."""
    return is_open(component.variance) and is_open(component.lengthscale)


def _visible(log_lengths: np.ndarray) -> Any:
    """The log of the share of a kernel's variance that shows within the unit box."""
    return -np.log1p(12 / np.exp(-2 * log_lengths).sum(-1, keepdims=True))
