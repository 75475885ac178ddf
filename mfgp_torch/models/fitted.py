"""How every regression model is fitted, whatever its recipe and solver."""

import re
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import box_of, split_source
from mfgp_torch.data.spreads import copies, source_spreads
from mfgp_torch.data.training import TrainingData
from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.averaging import average
from mfgp_torch.fitting.blind import at_corners
from mfgp_torch.fitting.fit import Fit, FitOptions
from mfgp_torch.fitting.result import Estimate, FitResult, Level, Share
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.means import Trend
from mfgp_torch.models.averaged import Averaged
from mfgp_torch.models.summary import summarise
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.solvers.beyond import Beyond
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.members import Layer, Layout
from mfgp_torch.solvers.mixture import Average, Mixture, SourceRows
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.sparse import Observations

_INTERPOLATION = 1e-6
_STRICT_NUGGET = 1e-14
_MOST_MEMBER_ROWS = 4000
"""Each member factorises all the rows of its source, so a large one has few."""
_GIVEN = re.compile(r"identified|^outcome_|ensemble\.(field|loadings|weights)|given_points|perturb")
"""Buffers that hold a model's own data and arguments, which another's state must not replace."""
_GROWING = re.compile(
    r"^covar_module.*(kernels\.[1-9](?!.*(spherical|ratio|share))|moves|anchors|ranks|rho|weights)"
    r"|raw_(noise|scale|correlation)$|^mean_module\.(centres|spreads|coefficients)"
)
"""What the default prior has more of as the rows bring new sources, categories or fidelities."""


class Fitted(Surrogate):
    """A surrogate with hyperparameters. A subclass gives its recipe in `_fit`.

    Attributes:
        fit_result: The record of the last fit, or None.
    """

    mean_module: Mean
    covar_module: Kernel
    likelihood: SourceNoise
    priors: bool
    average: bool
    fit_size: int
    fit_result: FitResult | None = None
    _default_kernels: bool
    link = "linear"
    _always_restricted = False
    _unfitted: list[float] | None = None
    """The parameters as the constructor left them."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.averaged = Averaged()

    @abstractmethod
    def _fit(self, fit: Fit) -> Estimate:
        """Build this model's likelihoods and search them, leaving the model as it is."""

    @abstractmethod
    def _data(self) -> TrainingData:
        """The training rows, as the mean and kernel see them."""

    @abstractmethod
    def _prepare_fit(self) -> None:
        """Make conditioned observations part of the training rows, and check them all."""

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        """Condition the prior on these rows. A process with a trend has `coefficients`."""
        return DenseProcess(self._moments(), X, y, noise)

    def _moments(self) -> PriorMoments:
        return PriorMoments(self.mean_module, self.covar_module)

    def _spreads(self, data: TrainingData) -> Tensor:
        """The size of what each source's kernel and noise have to explain."""
        return data.spreads

    def fit(self, priors: bool | None = None) -> Self:
        """Fit the hyperparameters, deterministically, and return the model in evaluation mode.

        `priors`, if given, replaces the constructor's choice.
        """
        self.priors = self.priors if priors is None else bool(priors)
        return self._refit(warm=False)

    @property
    def _restricted_by_hand(self) -> bool:
        """Whether there is a prior or constraint outside the kernels and the mean."""
        return bool(self._priors or self.likelihood._priors or self.likelihood._constraints)

    def _layouts(self) -> list[Layout]:
        """The parts that can be averaged, each on top of the sources before it."""
        return [Layout(None, list(range(len(terms_of(self.covar_module)))))]

    def summary(self) -> str:
        """The fitted values by name, what the cheap data bought, and any warnings, as text."""
        return summarise(self)

    def noise_at(self, X: Tensor) -> Tensor:
        """The noise variance of new observations; where it is learned, its average."""
        likelihood, averages = self.likelihood, self._averages()
        noise = likelihood.noise.detach().clone() if averages else likelihood.noise
        for layout, (_, members, weights) in averages:
            where = slice(layout.source, None if layout.source is None else layout.source + 1)
            noise[where] = torch.where(
                likelihood.given[where].isnan(), weights @ members.noise, noise[where]
            )
        return noise[split_source(X, likelihood.fidelity_feature)[1].long()]

    def _marginals(self, points: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        if self.fit_result is None and self._state().tolist() == self._unfitted:
            named = dict(self.named_parameters())
            given = any(p.any() for name, p in named.items() if name.endswith("raw_lengthscale"))
            free = any(p.requires_grad for p in named.values())
            if free and (self._default_kernels or not given):
                message = "The model has not been fitted, so its hyperparameters are guesses"
                warnings.warn(f"{message}; call fit().", ModelWarning, stacklevel=4)
        return super()._marginals(points, observation_noise)

    def _averages(self) -> list[tuple[Layout, Average]]:
        found = self.averaged.at(self._state()) if self.average or self.link == "nonlinear" else []
        return list(zip(self._layouts()[::-1], found[::-1], strict=False))[::-1]

    def _copies(self, data: TrainingData) -> tuple[np.ndarray, np.ndarray]:
        likelihood = self.likelihood
        learned = likelihood.known[: len(data.y)].isnan() & likelihood.given.isnan()[data.source]
        return copies(data.X, data.y, learned)

    def single_process(self, source: int | None = None) -> Process:
        """The best fit's posterior, given the sources below this one; by default, given all."""
        data = self._data()
        # Each of k copies gets k times the noise, so that together they count once.
        counts = data.y.new_tensor(self._copies(data)[1])
        noise = self.likelihood.train_noise[: len(data.y)] * counts
        rows: Any = slice(None) if source is None else data.source < source
        return self._solve(data.X[rows], data.y[rows], noise[rows])

    def _build_process(self) -> Process:
        averages, process = self._averages(), None
        for layout, found in averages:
            process = self._mixture(self._layer(layout, process), found)
        return self._widened(process) if process else self.single_process()

    def _widened(self, process: Process) -> Process:
        """Allow for a kernel that extrapolates badly, as the rows of the lowest source may show."""
        data = self._data()
        box, fixed = box_of(data.X), self._fixed_columns()
        inputs = [
            i for i, varies in enumerate((box[1] > box[0]).tolist()) if varies and i not in fixed
        ]
        lowest = torch.as_tensor(self._copies(data)[0], device=box.device) & (data.source == 0)
        wanted = self.average and hasattr(self.averaged, "widens")
        # An ensemble is meant to reach beyond its sensors.
        if self._physical_prior or not (wanted and inputs and lowest.any()):
            return process
        rows = Observations(data.X, data.y, self.likelihood.train_noise[: len(data.y)])
        return Beyond(process, self._moments(), rows.take(lowest), box, inputs)

    def _layer(self, layout: Layout, base: Process | None) -> Layer:
        if base is None and layout.source:
            base = self.single_process(layout.source)
        return Layer(self._moments(), base, layout, self.fidelity_feature)

    def _mixture(self, layer: Layer, found: Average) -> Mixture:
        data, likelihood, source = self._data(), self.likelihood, layer.layout.source
        rows = torch.as_tensor(self._copies(data)[0], device=data.y.device)
        rows = rows if source is None else rows & (data.source == source)
        known = likelihood.known[: len(rows)]
        known = torch.where(known.isnan(), likelihood.given[data.source], known)
        columns = data.X, data.y, known, data.source - (source or 0)
        return Mixture(layer, found, SourceRows(*(each[rows] for each in columns)))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self.averaged = self.averaged.take(state_dict, f"{prefix}averaged.", self._y)
        own, unmatched = self.state_dict(keep_vars=True), []
        theirs = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        for key in sorted(own.keys() | theirs.keys()):
            alike = key in own and key in theirs and own[key].shape == theirs[key].shape
            if not alike and self._default_kernels and _GROWING.search(key):
                unmatched.append(key)
            elif not alike and key.startswith("outcome_"):
                continue  # The hyperparameters are in other units, which torch then reports.
            elif isinstance(own.get(key), torch.nn.Parameter) or not _GIVEN.search(key):
                continue
            state_dict.pop(prefix + key, None)
            state_dict.update({prefix + key: own[key]} if key in own else {})
        if unmatched:
            message = f"The state is of other sources or categories, so {unmatched[0]} and the like"
            warnings.warn(f"{message} were not loaded; call fit().", ModelWarning, stacklevel=2)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _refit(self, warm: bool) -> Self:
        if self.link == "nonlinear" and not self.priors:
            raise InputError("link='nonlinear' needs its priors; leave out priors=False.")
        self._prepare_fit()
        self.averaged, restricted = Averaged(), self.priors or self._always_restricted
        options = FitOptions(self.priors, restricted, self.fit_size, warm, self._default_kernels)
        with torch.no_grad():
            fit, estimate, missed = self._fit_with(options)
            if missed > _INTERPOLATION:
                # The fit has leaned on its nugget as if it were noise; leave it none to lean on.
                fit, estimate, missed = self._fit_with(options._replace(nugget=_STRICT_NUGGET))
            shares = self._average(fit, estimate)
        messages = list(estimate.warnings)
        if not self._physical_prior and at_corners(self._data(), self._fixed_columns()):
            messages.append(
                "The accurate rows have at most two values of each input, so they cannot show "
                "curvature, and the intervals between them may be far too narrow. Add a few inside."
            )
        if self._restricted_by_hand:
            messages.append(
                "fit() may not heed a prior or constraint on the likelihood or the model itself; "
                "use fit_gpytorch_mll, or pass noise=."
            )
        if missed > _INTERPOLATION:
            messages.append(
                f"The fit misses exact data by up to {missed:.1g} of their spread. They may be "
                "rounded, noisy or discontinuous: learn the noise, or pass a rougher kernel."
            )
        self.fit_result = FitResult.of(self, estimate._replace(warnings=messages), shares)
        self.eval()
        for message in messages:
            warnings.warn(message, ModelWarning, stacklevel=3)
        return self

    def _fit_with(self, options: FitOptions) -> tuple[Fit, Estimate, float]:
        """Fit and write; also return the largest miss of exact data, over their spread."""
        data = own = self._data()
        if not (used := self._copies(data)[0]).all():
            rows = torch.as_tensor(used, device=data.y.device)
            own = data._replace(
                X=data.X[rows], y=data.y[rows], x=data.x[rows], source=data.source[rows]
            )
            groups = [own.y[own.source == s].cpu().numpy() for s in range(len(data.spreads))]
            own = own._replace(spreads=data.y.new_tensor(source_spreads(groups)))
        spreads = self._spreads(own)
        fit = Fit.of(
            data._replace(spreads=spreads), self.mean_module, self.likelihood, options, used
        )
        estimate = self._fit(fit)
        estimate.values.write()
        process = self._build_process()
        if isinstance(self.mean_module, Trend):
            self.mean_module.set_coefficients(process.coefficients)
        self._cache, dense = (self._state(), process), getattr(process, "base", process)
        if not isinstance(dense, DenseProcess) or dense.noise.all():
            return fit, estimate, 0.0
        rows = dense.worst_rows(64)
        scale = torch.maximum(spreads, data.spreads)[data.source[rows]]
        miss = (dense.project(data.X[rows]).mean - data.y[rows]).abs() / scale
        return fit, estimate, float(miss.masked_fill(dense.noise[rows] > 0, 0).max())

    def _scarce(self, fit: Fit, estimate: Estimate) -> Iterator[tuple[Layout, list[Level | None]]]:
        """The parts to average, with their fitted terms, from the top down to a large source."""
        forced, kernel = self.link == "nonlinear", self.covar_module
        free = any(p.requires_grad for p in (*kernel.parameters(), self.likelihood.raw_noise))
        if not (self.priors and free and (self.average or forced)):
            return
        kernels = terms_of(kernel)
        by_kernel = {id(level.component.kernel): level for level in estimate.levels}
        counts, (per_input, few) = list(map(len, fit.rows_of)), defaults.MOST_AVERAGED_LOWEST_ROWS
        for layout in reversed(self._layouts()):
            levels = [by_kernel.get(id(kernels[term])) for term in layout.terms]
            rows = sum(counts) if layout.source is None else counts[layout.source]
            if layout.source == 0 and self.num_sources > 1:
                scarce = rows <= min(few, per_input * fit.unit_x.shape[1]) * self.average
            else:
                scarce = rows <= defaults.MOST_AVERAGED_ROWS or bool(forced and layout.source)
            if not (scarce and any(levels)):
                return
            yield layout, levels

    def _average(self, fit: Fit, estimate: Estimate) -> list[Share]:
        """Draw and keep the members of each scarce source, given the average of those below."""
        for source, level in enumerate(estimate.levels):
            fit = fit.with_spread(source, level.spread) if level.spread else fit
        averages: list[Average] = []
        shares: list[Share] = []
        layer: Layer | None = None
        for layout, levels in reversed([*self._scarce(fit, estimate)]):
            layer = self._layer(layout, self._mixture(layer, averages[-1]) if layer else None)
            parts, first = [each and each.component for each in levels], next(filter(None, levels))
            affordable = _MOST_MEMBER_ROWS // max(len(fit.rows_of[layout.source or 0]), 1)
            most = max(affordable, 1) if self.average else 1
            found, own = average(
                fit, layer, parts, estimate.values, first.relation, self.link, most
            )
            averages, shares = [*averages, found], shares + own
        if averages:
            self.averaged, self._cache = Averaged.of(averages, self._state()), None
        return shares
