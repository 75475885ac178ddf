"""The prior over a scarce source's hyperparameters, as a map from standard normal numbers."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind
from mfgp_torch.priors.samples import Frame, Samples
from mfgp_torch.priors.structures.base import Normal, Numbers, OwnSamples, Structure
from mfgp_torch.solvers.source_prior import Points

Draws = Mapping[Hashable, np.ndarray]
"""`P x k` values of each quantity, by its name and any number."""

_ONLY_ROUGH = Normal(40.0)
"""The logit of the roughness of a plain Matern kernel."""


class BestFit(NamedTuple):
    """One source of the best single fit, which is where the sampler starts."""

    components: Sequence[Component | None]
    """The fit's view of each term; None for one without hyperparameters."""
    noises: Sequence[Hyperparameter | None]
    """The noise of each source among the rows; None where it is known."""
    values: Assignment
    unit: float
    """The fit's unit for the source's values."""
    link: str | None
    """None if nothing lies below."""


class Hyperprior:
    """The `Normal`s of each structure, side by side: first the shared ones, and then its own."""

    def __init__(
        self, structures: Sequence[Structure], best: BestFit, points: Points, frame: Frame
    ) -> None:
        self.structures, self.best, self.points = structures, best, points
        self.num_linear, self.num_aliased = len(frame.input_scaling), len(frame.aliased.inputs)
        self.chained = best.link is not None
        # Any scale factor fits two rows, so they cannot show that a discrepancy is small. Nor can
        # they cut off the priors' long tails, which would then swamp the variance.
        self.unseen = len(points.u) < (3 if self.chained else 2)
        further = max(len(points.u) - 3, 0)
        self.largest = defaults.LARGEST_VARIANCE + defaults.RISE_PER_ROW * further
        self.own_names = [list(each.priors()) for each in structures]
        widest, rows = max(map(len, self.own_names)), []
        for structure in structures:
            shared = dict(self._shared(structure))
            own = [self._bounded(prior, structure) for prior in structure.priors().values()]
            priors = [*shared.values(), *own, *[Normal(0.0)] * (widest - len(own))]
            if not structure.resembles(best.link or "none"):
                priors = [each._replace(best=each.best * np.nan) for each in priors]
            columns = [np.array(np.broadcast_arrays(*each, [0])[:-1], float) for each in priors]
            rows.append(np.hstack(columns))
        self.mean, self.sd, self.start, self.lower, self.upper = np.stack(rows, 1)
        ends = [0, *accumulate(column.shape[1] for column in columns[: len(shared)])]
        self.places = dict(zip(shared, map(slice, ends, ends[1:]), strict=True))
        self.num_shared, self.free = ends[-1], self.sd.any(0)

    def _shared(self, structure: Structure) -> Iterator[tuple[Hashable, Normal]]:
        shift = structure.log_variance
        for index, component in enumerate(self.best.components):
            if component is None:
                yield ("variance", index), defaults.OTHER_VARIANCE
                continue
            visible: Numbers = 0.0
            if component.nu and (lengths := component.lengthscale):
                yield from self._lengths(index, lengths, structure.link != "none")
                rough = component.roughness
                prior = _prior_of(rough, defaults.ROUGHNESS, defaults.SAMPLED_ROUGHNESS)
                yield ("roughness", index), self._like(rough, prior) if rough else _ONLY_ROUGH
                visible = _log_visible(self.best.values[lengths]) * _tied(component)
            prior = self._variance(structure, component.variance).shifted(shift)
            prior = self._like(component.variance, prior, visible)
            yield ("variance", index), self._bounded(prior, structure) if prior.sd else prior
        for index, noise in enumerate(self.best.noises):
            prior = _prior_of(noise, defaults.NOISE, defaults.SAMPLED_NOISE)
            yield ("noise", index), self._like(noise, prior.shifted(shift))
        if self.num_linear:
            prior = defaults.WITHOUT_TAILS if self.unseen else structure.linear_variance
            yield "linear", prior if structure.linear_is_relative else prior.shifted(shift)
        if self.chained:
            yield "inflation", defaults.ERROR_INFLATION

    def _bounded(self, prior: Normal, structure: Structure) -> Normal:
        return prior._replace(upper=np.minimum(prior.upper, self.largest + structure.log_variance))

    def _like(self, each: Hyperparameter | None, prior: Normal, offset: Numbers = 0.0) -> Normal:
        """One that a user has frozen, or given a prior, stays at the best fit's value."""
        best = (0.0 if each is None else self.best.values[each]) + offset
        if each is None or not is_open(each):
            return Normal(best)
        return prior._replace(best=best, lower=each.lower + offset, upper=each.upper + offset)

    def _lengths(
        self, index: int, lengths: Hyperparameter, linked: bool
    ) -> Iterator[tuple[Hashable, Normal]]:
        """They move together about their prior's centre, and each apart with heavy tails."""
        best, free, centre = self.best.values[lengths], is_open(lengths), lengths.mean
        if self.chained and not linked:
            centre = np.full_like(best, defaults.length(lengths.size).mean)
        common = float(np.median(best - centre))
        # In the order of their size, so that the order of the inputs changes nothing.
        apart = np.arcsinh((best - centre - common) / defaults.LENGTHS_APART)[best.argsort()]
        together = defaults.LINKED_LENGTHS if linked else defaults.UNLINKED_LENGTHS
        together = defaults.WITHOUT_TAILS if self.unseen else together
        varied = free and 1 < lengths.size <= defaults.MOST_LENGTHS_APART
        yield ("centre", index), Normal(centre)
        yield ("together", index), together._replace(best=common) if free else Normal(common)
        yield ("apart", index), Normal(0.0, 1.0, apart) if varied else Normal(apart)

    def _variance(self, structure: Structure, variance: Hyperparameter | None) -> Normal:
        if not self.chained:
            return _prior_of(variance, defaults.VARIANCE, structure.kernel_variance)
        return defaults.VARIANCE_UNSEEN if self.unseen else structure.kernel_variance

    def starts(self) -> np.ndarray:
        """For each structure, the point nearest to the best fit."""
        z = (self.start - self.mean) / np.where(self.sd > 0, self.sd, np.inf)
        return np.nan_to_num(z[:, self.free]).clip(-3.3, 3.3)

    def samples(self, z: np.ndarray, which: np.ndarray, unknown_slope: float = 1.0) -> Samples:
        """The samples at `P x p` points, each with the number of its structure.

        `unknown_slope` is the share of the prior variance of a link's slope that is left.
        """
        whole = np.zeros((len(z), len(self.free)))
        whole[:, self.free] = z
        whole = self.mean[which] + self.sd[which] * whole
        whole = whole.clip(self.lower[which], self.upper[which])
        draws = {name: whole[:, where] for name, where in self.places.items()}
        count, unit = len(self.best.components), self.best.unit
        terms = [self._term(index, draws) for index in range(count)]
        to_unit, rates, roughness = map(np.hstack, zip(*terms, strict=True))
        variances = to_unit * np.exp(np.hstack([draws["variance", i] for i in range(count)]))
        noise = [
            np.exp(draws["noise", index]) * (float(each.unit) if each else 0.0)
            for index, each in enumerate(self.best.noises)
        ]
        own = self._own(whole[:, self.num_shared :], which, to_unit[:, :1])
        regressors = self._regressors(draws, which, own.curvature)
        slope = unit * np.array([[each.slope] for each in self.structures])[which]
        inflation = np.zeros_like(slope)
        if self.chained:
            inflation = unknown_slope * own.slope_variance + slope**2 * np.exp(draws["inflation"])
            inflation = inflation + regressors[:, :1] / (1 + len(self.points.u))
        parts = variances, rates, roughness, np.hstack(noise), regressors, slope, inflation
        arrays = [*parts, own.parameters]
        # One copy to the device.
        table = self.points.u.new_tensor(np.hstack(arrays))
        kinds = tuple(type(self.structures[number]) for number in which.tolist())
        return Samples._make([*table.split([each.shape[1] for each in arrays], 1), kinds])

    def _own(self, draws: np.ndarray, which: np.ndarray, to_k: np.ndarray) -> OwnSamples:
        parameters, (curvature, slope_variance) = np.zeros_like(draws), np.zeros((2, len(draws), 1))
        widest = 0
        for number, structure in enumerate(self.structures):
            names = self.own_names[number]
            if names and (rows := which == number).any():
                named = {name: draws[rows, k, None] for k, name in enumerate(names)}
                own = structure.samples(named, self.best.unit**2, to_k[rows])
                parameters[rows, : own.parameters.shape[1]] = own.parameters
                curvature[rows], slope_variance[rows] = own.curvature, own.slope_variance
                widest = max(widest, own.parameters.shape[1])
        return OwnSamples(parameters[:, :widest], curvature, slope_variance)

    def _regressors(self, draws: Draws, which: np.ndarray, curvature: Numbers) -> np.ndarray:
        """The prior variances of the coefficients of `Points.regressors`."""
        unit = self.best.unit**2
        variances = np.ones((len(which), self.points.regressors.shape[1]))
        if self.best.components[0] is None:
            # An ensemble with little discrepancy has little error in the factor on its mean too.
            logs = [draws["variance", index] for index in range(1, len(self.best.components))]
            variances *= np.exp(np.max(logs, 0).clip(max=0)) if logs else 1.0
        if self.chained:
            slope_sd = np.array([[each.slope_sd] for each in self.structures])[which]
            variances[:, : variances.shape[1] - self.num_aliased] *= unit * slope_sd**2
            variances[:, 1:2] = curvature
        if self.num_linear:
            relative = np.array([[each.linear_is_relative] for each in self.structures])[which]
            shift = np.array([[each.log_variance] for each in self.structures])[which]
            log_total = draws["linear"] + draws["variance", 0] * relative
            total = unit * np.exp(np.minimum(log_total, self.largest + shift))
            first = self.points.slopes.shape[1]
            # An input has a variance of 1/12 in the unit box.
            variances[:, first : first + self.num_linear] = total * 12 / self.num_linear
        return variances

    def _term(self, index: int, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What turns a term into one of unit visible variance, its rates and its roughness."""
        component, values = self.best.components[index], self.best.values
        zeros = np.zeros_like(draws["variance", index])
        fitted = values[component.variance] if component and component.variance else 0.0
        if not (component and component.nu and (lengths := component.lengthscale)):
            return np.exp(zeros - fitted), zeros[:, :0], zeros
        best = values[lengths]
        apart = defaults.LENGTHS_APART * np.sinh(draws["apart", index])[:, best.argsort().argsort()]
        longest = np.maximum(np.minimum(lengths.upper, defaults.LONGEST_LENGTH), best)
        logs = draws["centre", index] + draws["together", index] + apart
        logs = logs.clip(np.minimum(lengths.lower, best), longest)
        rates = np.exp(2 * (best - logs))[:, component.groups(self.points.parts[index].x.shape[1])]
        visible = _log_visible(logs) * _tied(component)
        return np.exp(-visible - fitted), rates, expit(draws["roughness", index])


def is_open(each: Hyperparameter | None) -> bool:
    """Whether the user has left it to the package's own prior."""
    return each is not None and each.parameter.requires_grad and each.has_prior


def _prior_of(each: Hyperparameter | None, usual: Kind, instead: Normal) -> Normal:
    """A model's own prior for a hyperparameter holds for its samples too."""
    return Normal(each.kind.mean, each.kind.sd) if each and each.kind != usual else instead


def _tied(component: Component) -> bool:
    """Whether its variance grows with its length scales."""
    return is_open(component.variance) and is_open(component.lengthscale)


def _log_visible(log_lengths: np.ndarray) -> np.ndarray:
    """The log of the share of a kernel's variance that shows within the unit box."""
    return -np.log1p(12 / np.exp(-2 * log_lengths).sum(-1, keepdims=True))
