"""The standardised data of a fit, from which a model's recipe builds and searches likelihoods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.arrays import box_of, span_of
from mfgp_torch.data.gradients import Combination, combination_of
from mfgp_torch.data.observations import Operator
from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.autograd import Autograd
from mfgp_torch.fitting.components import Component, discover, registered_priors
from mfgp_torch.fitting.objective import AutogradLikelihood, Objective, objective_for
from mfgp_torch.fitting.rounding import rounded
from mfgp_torch.fitting.search import Optimum, blas_threads, explore, in_doubt, minimise
from mfgp_torch.fitting.starts import starting_points
from mfgp_torch.kernels.two_scale import TwoScaleKernel
from mfgp_torch.means import Trend
from mfgp_torch.priors.forms import NOTHING_LEARNED, Learned
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind
from mfgp_torch.priors.rows import observed_trend
from mfgp_torch.snapshot import view
from mfgp_torch.solvers.backend import HostArrays, arrays_for
from mfgp_torch.solvers.dense_likelihood import (
    NUGGET,
    DenseLikelihood,
    Product,
    StandardisedRows,
    Term,
)
from mfgp_torch.solvers.likelihood import Function, MarginalLikelihood, views
from mfgp_torch.solvers.plan import Plan
from mfgp_torch.solvers.regression import Regression

SEARCH_ROWS = 200
"""Starts are compared on this many rows per source, before the best is refined on all."""

_NO_NOISE = -40.0
_NO_VALUES = Assignment()


class FitOptions(NamedTuple):
    priors: bool
    restricted: bool
    size: int
    """The most rows of one source that a likelihood sees."""
    warm: bool
    """Whether the current hyperparameters come from a fit to nearly the same data."""
    default_kernels: bool
    average: bool = False
    restricted_by_hand: bool = False
    """Whether a script has registered a prior or a constraint that the fit cannot see."""
    nugget: float = NUGGET
    """Smaller than the default in a second fit, when the first has missed exact data."""
    learns: bool = False
    """Whether the user has left the form of the model to the fit."""
    zero: float = 0.0
    """The value that stands for a physical zero."""
    earlier: Learned = NOTHING_LEARNED
    """What the fit before a warm one learned."""
    outliers: str = "keep"
    """Whether to "discount" or "keep" them."""
    absent: Tensor | None = None
    """A mask of the rows to discount, if that is settled already."""
    stated: Tensor | None = None
    """A mask of the values whose noise the user has stated."""
    varying: tuple[int, ...] = ()
    """The sources whose noise may be a function of the inputs."""

    @property
    def tolerance(self) -> float:
        return defaults.TOLERANCE if self.priors else defaults.TIGHT_TOLERANCE


def _mean_hyperparameters(mean: Mean, data: TrainingData, warm: bool) -> list[Hyperparameter]:
    """A stock mean starts at the data's level, which may be any number of spreads from zero."""
    if isinstance(mean, Trend):
        return []
    found = discover(mean, data.X, float(data.spreads[-1]))
    stock = type(mean) is ConstantMean or (type(mean) is LinearMean and mean.bias is not None)
    if warm or not stock or not all(each.free and each.constraint is None for each in found):
        return found
    level = (data.y.mean() / data.spreads[-1]).reshape(1).cpu().numpy()
    starts = [0 * each.start for each in found[:-1]] + [level]
    return [replace(each, start=start) for each, start in zip(found, starts, strict=True)]


@dataclass(frozen=True)
class Fit:
    """A model's data in units of its own ranges and spreads, in a canonical order.

    Nothing here changes the modules: values go in and come out as an `Assignment`.
    """

    regression: Regression
    data: TrainingData
    options: FitOptions
    xp: HostArrays
    mean: Mean
    mean_hyperparameters: Sequence[Hyperparameter]
    spreads: np.ndarray
    """The size of what each source's kernel and noise have to explain."""
    source: np.ndarray
    y: np.ndarray
    centre: Tensor
    unit_x: np.ndarray
    known_noise: np.ndarray
    """The standardised variance of each row; NaN where it is learned."""
    noises: dict[int, Hyperparameter]
    """The learned variances, by source."""
    rows_of: list[np.ndarray]
    """The values of each source."""
    slope_noises: dict[int, Hyperparameter]

    @classmethod
    def of(cls, regression: Regression, spreads: Tensor, options: FitOptions) -> Self:
        data, noise = regression.data._replace(spreads=spreads), regression.likelihood
        source, units = data.source.cpu().numpy(), spreads.cpu().numpy()
        centre = box_of(data.runs).mean(0)
        unit_x = rounded(((data.x - centre) / span_of(data.runs)).cpu().numpy())
        for column, count in data.categories.items():
            # Ranked by their mean values, so that the labels do not order the rows.
            codes = data.x[:, column].long().cpu().numpy()
            means = np.bincount(codes, data.y.cpu().numpy())[codes] / np.bincount(codes)[codes]
            unit_x[:, column] = np.unique(means, return_inverse=True)[1] / count
        learned = noise.given.isnan().tolist()
        noises = {
            index: Hyperparameter.of(noise, "raw_noise", defaults.NOISE, unit**2, index)
            for index, unit in enumerate(units)
            if learned[index]
        }
        slope_noises = {
            index: Hyperparameter.of(noise, "raw_gradient_noise", defaults.NOISE, unit**2, index)
            for index, unit in enumerate(units)
            if data.stencil
        }
        # Sorting on the data makes the fit, and any subsample, independent of the order of rows.
        key = unit_x @ np.sqrt(np.arange(2.0, 2 + unit_x.shape[1]) + np.pi)
        y = data.y.cpu().numpy()
        order = np.lexsort((y, key))
        order = order[regression.distinct.cpu().numpy()[order]]
        return cls(
            regression=regression,
            data=data,
            options=options,
            xp=arrays_for(data.X.device),
            mean=regression.mean_module,
            mean_hyperparameters=_mean_hyperparameters(regression.mean_module, data, options.warm),
            spreads=units,
            source=source,
            y=y,
            centre=centre,
            unit_x=unit_x,
            known_noise=regression.known.cpu().numpy() / units[source] ** 2,
            noises=noises,
            rows_of=[order[source[order] == index] for index in range(len(units))],
            slope_noises=slope_noises,
        )

    @cached_property
    def is_value(self) -> np.ndarray:
        return self.data.is_value.cpu().numpy()

    @cached_property
    def sizes(self) -> list[int]:
        """The number of values and slopes of each source."""
        return [(len(rows) + len(self.with_slopes(rows))) // 2 for rows in self.rows_of]

    def with_slopes(self, rows: np.ndarray) -> np.ndarray:
        """The rows of some values, each followed by those of its slopes."""
        if self.data.stencil is None:
            return rows
        run = self.data.stencil.run.cpu().numpy()
        return np.concatenate([rows[:0], *(np.flatnonzero(run == run[row]) for row in rows)])

    def with_slopes_settled(self) -> Self:
        """The same, taking the present noise of the slopes as known."""
        if not self.slope_noises:
            return self
        noise = self.regression.noise().cpu().numpy() / self.spreads[self.source] ** 2
        known = np.where(self.is_value, self.known_noise, noise)
        return replace(self, known_noise=known, slope_noises={})

    def keeping(self, rows: Tensor) -> Self:
        """The same, with likelihoods that see only a mask of the rows."""
        kept = rows.cpu().numpy()
        return replace(self, rows_of=[own[kept[own]] for own in self.rows_of])

    def with_plan(self, plan: Plan) -> Self:
        return replace(self, regression=self.regression.with_plan(plan))

    def with_spread(self, source: int, spread: float) -> Self:
        """The same, with another unit for one source's values."""
        spreads = self.spreads.copy()
        ratio, spreads[source] = (spread / self.spreads[source]) ** 2, spread
        noises, of_slopes = dict(self.noises), dict(self.slope_noises)
        for each in noises, of_slopes:
            if old := each.get(source):
                each[source] = replace(old, unit=old.unit * ratio, start=old.start - np.log(ratio))
        known = np.where(self.source == source, self.known_noise / ratio, self.known_noise)
        data = self.data._replace(spreads=self.data.y.new_tensor(spreads))
        changed = replace(self, data=data, spreads=spreads, known_noise=known)
        return replace(changed, noises=noises, slope_noises=of_slopes)

    def rows(self, sources: Sequence[int], size: int) -> np.ndarray:
        """Some values of each source in turn, the same on every call: `size`, with their slopes."""
        parts = []
        for source in sources:
            own = self.rows_of[source]
            count = max(size * len(own) // max(self.sizes[source], 1), 2)
            parts.append(self._subsample(own, count))
        return np.concatenate(parts)

    def _subsample(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Half at random, and half from one patch at the data's full density.

        A random sample alone cannot tell detail finer than its own spacing from noise.
        """
        if len(rows) <= size:
            return rows
        spread, rest = np.split(np.random.default_rng(0).permutation(rows), [size // 2])
        distance = np.square(self.unit_x[rest] - self.unit_x[rest[0]]).sum(1)
        patch = rest[np.argsort(distance, kind="stable")[: size - size // 2]]
        return np.concatenate([spread, patch])

    def operator(self, rows: np.ndarray) -> Operator:
        return self.data.operator.take(torch.as_tensor(rows, device=self.data.y.device))

    def combination(self, rows: np.ndarray, in_numpy: bool = False) -> Combination:
        index = torch.as_tensor(rows, device=self.data.y.device)
        return combination_of(self.data.stencil, index, in_numpy)

    def from_zero(self, sources: Sequence[int]) -> np.ndarray | None:
        """The sources' values from their physical zero, if they are of one sign and near it."""
        rows = self.with_slopes(np.concatenate([self.rows_of[each] for each in sources]))
        y = self.y[rows] - self.options.zero
        near = len(y) and abs(y.mean()) < defaults.FARTHEST_ZERO * y.std()
        return y if near and ((y > 0).all() or (y < 0).all()) else None

    def freedom(self, source: int, factors: int = 0) -> int:
        """The rows of a source that are left once its trend and scale factors are fitted."""
        trend = int(self.mean.identified[source].sum()) if isinstance(self.mean, Trend) else 0
        return min(self.sizes[source], self.options.size) - trend - factors

    def unknown(
        self,
        module: Module,
        name: str,
        kind: Kind,
        unit: float | np.ndarray = 1.0,
        index: int | EllipsisType = ...,
    ) -> Hyperparameter:
        """`Hyperparameter.of`, starting from its prior's centre unless the fit is warm."""
        each = Hyperparameter.of(module, name, kind, unit, index)
        return each if self.options.warm else each.centred()

    def component(self, kernel: Kernel, spread: float, kind: Kind, freedom: int) -> Component:
        """View a spatial kernel, of values with this spread, that `freedom` rows inform."""
        if isinstance(leaf := getattr(kernel, "base_kernel", None), TwoScaleKernel):
            # Only the neighbours' likelihood sees enough rows to tell a second scale.
            kernel = view(kernel)
            kernel.base_kernel = leaf.scale(second=False)
        keep = self.options.warm or not self.options.default_kernels
        component = Component.of(kernel, self.data.runs, spread, kind, keep)
        if self.options.nugget < NUGGET and (variance := component.variance):
            # A variance without bound would make even this nugget as large as noise.
            bounded = replace(
                variance, upper=variance.upper.clip(max=np.log(100)), constrained=True
            )
            component = replace(component, variance=bounded)
        if self.options.priors and freedom <= 0:
            # With too few rows to fit them, the hyperparameters stay at their prior means.
            component = component.mapped(lambda each: each.held(each.mean))
        return component

    def term(
        self,
        component: Component,
        rows: np.ndarray,
        loading: Function | None = None,
        span: slice = slice(None),
    ) -> Term:
        """A component's term on `rows[span]`."""
        x = self.data.x[rows[span]]
        correlation = component.correlation(self.xp, x, self.centre)
        loading = loading or Product(self.xp, np.ones(len(x)))
        return Term(span, loading, correlation, component.variance)

    def dense(self, rows: np.ndarray, terms: Sequence[Term]) -> DenseLikelihood:
        """The dense solver's likelihood of these rows, whose covariance is the sum of `terms`."""
        options = self.options
        return DenseLikelihood(
            self.xp, self.standardised(rows), terms, options.restricted, options.nugget
        )

    def standardised(self, rows: np.ndarray) -> StandardisedRows:
        X, y = self.data.X[rows], self.data.y[rows]
        spread, operator, offset = self.spreads[self.source[rows]], self.operator(rows), None
        if isinstance(self.mean, Trend):
            known_mean, design = observed_trend(self.mean, X, operator)
            y, basis = y - known_mean.detach(), design.detach().cpu().numpy()
            basis = basis[:, basis.any(0)] / spread[:, None]
            # A source that hardly varies may have a far larger unit than its trend has.
            basis = rounded(basis / (1e4 * abs(basis).max(0, initial=0)).clip(max=1))
        else:
            basis, divisor = np.empty((len(rows), 0)), torch.as_tensor(spread, device=X.device)
            offset = Autograd(
                lambda mean: operator.apply(mean, X) / divisor, self.mean, self.mean_hyperparameters
            )
        known, source, is_value = self.known_noise[rows], self.source[rows], self.is_value[rows]
        learned = [
            (noise, on.astype(float))
            for noises, among in ((self.noises, is_value), (self.slope_noises, ~is_value))
            for number, noise in noises.items()
            if (on := np.isnan(known) & among & (source == number)).any()
        ]
        values, known = rounded(y.cpu().numpy() / spread), np.where(np.isnan(known), 0.0, known)
        combination = self.combination(rows, self.xp.lib is np)
        log_units = np.log(spread) @ np.where(is_value, 1, 0.5)
        return StandardisedRows(values, basis, known, learned, offset, log_units, combination)

    def objective(
        self, likelihood: MarginalLikelihood, components: Sequence[Component], values: Assignment
    ) -> Objective:
        """Any solver's likelihood of these components, with their priors."""
        of_mean = registered_priors(self.mean, self.mean_hyperparameters)
        return objective_for(likelihood, components, values, self.options.priors, of_mean)

    def search(
        self,
        sources: Sequence[int],
        likelihood: Callable[[np.ndarray], MarginalLikelihood],
        components: Sequence[Component],
        values: Assignment = _NO_VALUES,
        runs: int = 1,
    ) -> Optimum:
        """Fit to the rows of `sources` from several starts.

        Args:
            sources: The sources whose rows are fitted.
            likelihood: A function from the numbers of some of those rows to their likelihood.
            components: The spatial kernels in it.
            values: What earlier searches found.
            runs: How many of the best starts to descend from.
        """
        sizes = self.options.size, SEARCH_ROWS
        rows, few = (self.with_slopes(self.rows(sources, size)) for size in sizes)
        if not len(rows):
            unknowns = [each for component in components for each in component.hyperparameters]
            nothing = AutogradLikelihood(
                lambda _: self.data.y.new_zeros(()), self.mean, unknowns, 0
            )
            return self.refine(Objective(nothing, values, False))
        objective = self.objective(likelihood(rows), components, values)
        if not objective.free:
            return self.refine(objective)
        staged, tolerance = len(rows) > 1.5 * len(few), self.options.tolerance
        small = self.objective(likelihood(few), components, values) if staged else objective
        current = [objective.start] * (self.options.warm or any(c.keep_values for c in components))
        with blas_threads(small.size):
            starts = starting_points(small)
        # Without priors, or with kernels of unknown shape, there are more optima to fall into.
        runs += 2 * (not self.options.priors or not self.options.default_kernels)
        if not staged:
            return explore(objective, starts, current, runs, tolerance)
        best = explore(small, starts, [], runs, defaults.TOLERANCE).point
        # A few rows can favour an optimum that all of them would not, so try afresh too.
        starts = [*current, best.theta, starts[0]]
        return minimise(objective, starts, 1 + in_doubt(small, best), tolerance)

    def refine(self, objective: Objective) -> Optimum:
        """Descend from an objective's own start."""
        return minimise(objective, [objective.start], 1, self.options.tolerance)

    def settled(self, optimum: Optimum) -> Assignment:
        """An optimum's values, with no noise where it is lost under the likelihood's nugget."""
        likelihood, values = optimum.objective.likelihood, optimum.values
        if not isinstance(likelihood, DenseLikelihood):
            return values
        vector = np.concatenate([np.empty(0), *(values[each] for each in likelihood.unknowns)])
        by_key, variance = views(self.xp.put(vector), likelihood.places), 0 * likelihood.rows.y
        for term in likelihood.terms:
            if term.variance is not None:
                squares = self.xp.get((term.loading.forward(by_key) ** 2).sum(1))
                variance[term.span] += np.exp(values[term.variance]) * squares
        floor = 10 * self.options.nugget * variance
        return values.updated(
            (noise, np.full(1, _NO_NOISE))
            for noise, on in likelihood.rows.learned_noise
            if noise.free and np.exp(values[noise][0]) * on.sum() < floor @ on
        )
