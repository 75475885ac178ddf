"""One run of a fit: the standardised data, from which a model's recipe builds likelihoods."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component, discover, registered_priors
from mfgp_torch.fitting.likelihood import NUGGET, Likelihood, Rows, Term
from mfgp_torch.fitting.loadings import Loading, Product
from mfgp_torch.fitting.parameters import Autograd, Hyperparameter, Kind
from mfgp_torch.fitting.search import blas_threads, explore, in_doubt, minimise
from mfgp_torch.fitting.starts import starting_points
from mfgp_torch.means import Trend
from mfgp_torch.solvers.backend import arrays_for
from mfgp_torch.solvers.noise import SourceNoise

_SEARCH_ROWS = 200
"""Starts are compared on this many rows per source, before the best is refined on all."""


_NO_NOISE = -40.0


class FitOptions(NamedTuple):
    priors: bool
    restricted: bool
    size: int
    """The most rows of one source that a likelihood sees."""
    warm: bool
    """Whether the current hyperparameters come from a fit to nearly the same data."""
    default_kernels: bool
    nugget: float = NUGGET
    """Smaller than the default in a second fit, when the first has missed exact data."""


def _rounded(array: np.ndarray) -> np.ndarray:
    """Round far below the nugget, so that a change of units gives the optimiser the same bits."""
    return np.round(array * 2.0**26) / 2.0**26


def _start_mean(mean: Mean, X: Tensor, y: Tensor) -> None:
    """Start a stock mean at the data's level, which may be any number of spreads from zero."""
    if not all(parameter.requires_grad for parameter in mean.parameters()):
        return
    if type(mean) is ConstantMean and not hasattr(mean, "raw_constant_constraint"):
        mean.raw_constant.data.fill_(y.mean())
    elif type(mean) is LinearMean and mean.bias is not None:
        mean.weights.data.zero_()
        mean.bias.data.fill_(y.mean())


class Fit:
    """The data of a model in units of its own ranges and spreads, in a canonical order.

    Args:
        X: `n x d` training points.
        y: Their `n` values.
        mean: The model's mean.
        noise: The model's likelihood.
        spreads: The size of each source's variation.
        options: How to fit.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        mean: Mean,
        noise: SourceNoise,
        spreads: np.ndarray,
        options: FitOptions,
    ) -> None:
        self.X, self.y, self.mean, self.spreads, self.options = X, y, mean, spreads, options
        self.xp = arrays_for(X.device)
        self.x = split_source(X, noise.fidelity_feature)[0]
        self.source = noise.sources.cpu().numpy()
        inputs = self.x.cpu().numpy()
        lower, upper = inputs.min(0), inputs.max(0)
        self.span = np.where(upper > lower, upper - lower, 1.0)
        self.unit_x = _rounded((inputs - (lower + upper) / 2) / self.span)
        self.row_spread = spreads[self.source]
        given = noise.given.cpu().numpy()
        known = noise.known.cpu().numpy()
        self.known_noise = np.where(np.isnan(known), given[self.source], known) / self.row_spread**2
        self.noises = {
            source: Hyperparameter(noise, "raw_noise", defaults.NOISE, spread**2, source)
            for source, spread in enumerate(spreads)
            if np.isnan(given[source])
        }
        self.hyperparameters = list(self.noises.values())
        self.log_priors: list[Autograd] = []
        self.keep_values = options.warm
        self.widening: dict[Hyperparameter | None, float] = {}
        self.tolerance = defaults.TOLERANCE if options.priors else defaults.TIGHT_TOLERANCE
        self.mean_hyperparameters: list[Hyperparameter] = []
        if not isinstance(mean, Trend):
            if not options.warm:
                _start_mean(mean, X, y)
            columns = np.ptp(X.cpu().numpy(), axis=0)
            self.mean_hyperparameters = discover(
                mean, np.where(columns > 0, columns, 1.0), spreads[-1]
            )
            self.hyperparameters += self.mean_hyperparameters
            self.log_priors += registered_priors(mean, self.mean_hyperparameters)

        # Sorting on the data makes the fit, and any subsample, independent of the order of rows.
        key = self.unit_x @ np.sqrt(np.arange(2.0, 2 + inputs.shape[1]) + np.pi)
        order = np.lexsort((y.cpu().numpy(), key))
        self.rows_of = [order[self.source[order] == source] for source in range(len(spreads))]

    def rows(self, sources: Sequence[int], size: int) -> np.ndarray:
        """Up to `size` rows of each source, source by source: the same ones on every call."""
        return np.concatenate([self._subsample(self.rows_of[source], size) for source in sources])

    def _subsample(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Half at random, and half from one patch at the data's full density.

        A random sample alone cannot tell detail finer than its own spacing from noise.
        """
        if len(rows) <= size:
            return rows
        spread, rest = np.split(np.random.default_rng(0).permutation(rows), [size // 2])
        distance = np.square(self.unit_x[rest] - self.unit_x[rest[0]]).sum(1)
        return np.concatenate(
            [spread, rest[np.argsort(distance, kind="stable")[: size - size // 2]]]
        )

    def freedom(self, source: int, factors: int = 0) -> int:
        """The rows of a source that are left once its trend and scale factors are fitted."""
        trend = int(self.mean.identified[source].sum()) if isinstance(self.mean, Trend) else 0
        return min(len(self.rows_of[source]), self.options.size) - trend - factors

    def add(self, hyperparameter: Hyperparameter) -> Hyperparameter:
        """Include a hyperparameter, starting from its prior's centre unless the fit is warm."""
        if hyperparameter.free and not self.options.warm:
            hyperparameter.value = hyperparameter.mean.copy()
        self.hyperparameters.append(hyperparameter)
        return hyperparameter

    def component(self, kernel: Kernel, spread: float, kind: Kind, freedom: int) -> Component:
        """Include a spatial kernel, of values with this spread, that `freedom` rows inform."""
        keep = self.options.warm or not self.options.default_kernels
        component = Component(kernel, self.span, spread, kind, keep)
        self.hyperparameters += component.hyperparameters
        self.log_priors += component.log_priors
        self.keep_values |= component.keep_values
        if self.options.nugget < NUGGET and component.variance:
            # A variance without bound would make even this nugget as large as noise.
            component.variance.upper = component.variance.upper.clip(max=np.log(100))
            component.variance.constrained = True
        if self.options.priors and component.variance and component.variance.free:
            count = sum(len(each.value) for each in component.inner if each.free)
            widening = defaults.log_widening(count, freedom)
            if freedom > 0:
                self.widening[component.variance] = widening
            else:
                component.hold()
                component.variance.value = (component.variance.value + widening).clip(
                    max=component.variance.upper
                )
        return component

    def term(
        self,
        component: Component,
        rows: np.ndarray,
        loading: Loading | None = None,
        span: slice = slice(None),
    ) -> Term:
        """A component's term on `rows[span]`."""
        rows = rows[span]
        correlation = component.correlation(self.xp, self.take(self.x, rows), self.unit_x[rows])
        return Term(span, loading or Product(np.ones(len(rows))), correlation, component.variance)

    def take(self, tensor: Tensor, rows: np.ndarray) -> Tensor:
        return tensor[torch.as_tensor(rows, device=tensor.device)]

    def likelihood(self, rows: np.ndarray, terms: Sequence[Term]) -> Likelihood:
        """The likelihood of these rows, whose covariance is the sum of `terms`."""
        X, y, spread = self.take(self.X, rows), self.take(self.y, rows), self.row_spread[rows]
        offset = None
        if isinstance(self.mean, Trend):
            with torch.no_grad():
                y, basis = y - self.mean.offset(X), self.mean.basis(X).cpu().numpy()
            basis = _rounded(basis[:, basis.any(0)] / spread[:, None])
        else:
            basis, divisor = np.empty((len(rows), 0)), torch.as_tensor(spread, device=X.device)
            offset = Autograd(lambda: self.mean(X) / divisor, self.mean_hyperparameters)
        known = self.known_noise[rows]
        shared = {s: np.isnan(known) & (self.source[rows] == s) for s in self.noises}
        learned = [(self.noises[s], on.astype(float)) for s, on in shared.items() if on.any()]
        known = np.where(np.isnan(known), 0.0, known)
        data = Rows(_rounded(y.cpu().numpy() / spread), basis, known, learned, offset)
        priors, restricted = self.options[:2]
        return Likelihood(
            self.xp, data, terms, priors, restricted, self.log_priors * priors, self.options.nugget
        )

    def search(
        self, sources: Sequence[int], terms: Callable[[np.ndarray], Sequence[Term]], runs: int = 1
    ) -> Likelihood:
        """Fit to the rows of `sources` from several starts; `terms` gives their covariance."""
        rows, few = self.rows(sources, self.options.size), self.rows(sources, _SEARCH_ROWS)
        likelihood = self.likelihood(rows, terms(rows))
        if not likelihood.free:
            return likelihood
        staged = len(rows) > 1.5 * len(few)
        small = self.likelihood(few, terms(few)) if staged else likelihood
        current = [likelihood.gather("value")] * self.keep_values
        with blas_threads(len(small.rows.y)):
            starts = starting_points(small)
        # Without priors, or with kernels of unknown shape, there are more optima to fall into.
        runs += 2 * (not self.options.priors or not self.options.default_kernels)
        if staged:
            explore(small, starts, [], runs, defaults.TOLERANCE)
            # A few rows can favour an optimum that all of them would not, so try afresh too.
            starts = [*current, likelihood.gather("value"), starts[0]]
            small.value(small.gather("value"))
            minimise(likelihood, starts, 1 + in_doubt(small), self.tolerance)
        else:
            explore(likelihood, starts, current, runs, self.tolerance)
        return likelihood

    def refine(self, rows: np.ndarray, terms: Sequence[Term]) -> Likelihood:
        """Descend from the current values."""
        likelihood = self.likelihood(rows, terms)
        minimise(likelihood, [likelihood.gather("value")], 1, self.tolerance)
        return likelihood

    def finish(self, likelihood: Likelihood) -> None:
        """Turn a likelihood's optimum into hyperparameters to predict with."""
        variance = np.zeros(len(likelihood.rows.y))
        for term in likelihood.terms:
            if term.variance is not None:
                loading = term.loading.forward()
                variance[term.span] += np.exp(term.variance.value) * np.square(loading).sum(1)
                term.variance.value = term.variance.value + self.widening.get(term.variance, 0)
        for noise, on in likelihood.rows.learned_noise:
            # Noise that is lost under the likelihood's nugget was not measured: the data are exact.
            if noise.free and np.exp(noise.value[0]) * on.sum() < 10 * self.options.nugget * (
                variance @ on
            ):
                noise.value = np.full(1, _NO_NOISE)

    def store(self) -> None:
        """Write every hyperparameter to its module."""
        for each in self.hyperparameters:
            each.store()
