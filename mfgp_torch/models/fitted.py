"""How every regression model is fitted, whatever its recipe and solver."""

import warnings
from abc import abstractmethod
from typing import Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.training import TrainingData
from mfgp_torch.errors import ModelWarning
from mfgp_torch.fitting.fit import Fit, FitOptions
from mfgp_torch.fitting.result import Estimate, FitResult
from mfgp_torch.means import Trend
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.process import Process

_INTERPOLATION = 1e-6
_STRICT_NUGGET = 1e-14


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
    _always_restricted = False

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
        return DenseProcess(PriorMoments(self.mean_module, self.covar_module), X, y, noise)

    def _spreads(self, data: TrainingData) -> Tensor:
        """The size of what each source's kernel and noise have to explain."""
        return data.spreads

    def fit(self, priors: bool | None = None) -> Self:
        """Fit the hyperparameters, deterministically, and return the model in evaluation mode.

        `priors`, if given, replaces the constructor's choice.
        """
        self.priors = self.priors if priors is None else bool(priors)
        return self._refit(warm=False)

    def _build_process(self) -> Process:
        data = self._data()
        return self._solve(data.X, data.y, self.likelihood.train_noise[: len(data.y)])

    def _refit(self, warm: bool) -> Self:
        self._prepare_fit()
        restricted = self.priors or self._always_restricted
        options = FitOptions(self.priors, restricted, self.fit_size, warm, self._default_kernels)
        estimate, process, missed = self._fit_with(options)
        if missed > _INTERPOLATION:
            # The fit has leaned on its nugget as if it were noise; leave it none to lean on.
            estimate, process, missed = self._fit_with(options._replace(nugget=_STRICT_NUGGET))
        if missed > _INTERPOLATION:
            message = (
                f"The fit misses exact data by up to {missed:.1g} of their spread. They may be "
                "rounded, noisy or discontinuous: learn the noise, or pass a rougher kernel."
            )
            estimate = estimate._replace(warnings=[*estimate.warnings, message])
        self.fit_result, self._cache = FitResult.of(self, estimate), (self._state(), process)
        self.eval()
        for message in estimate.warnings:
            warnings.warn(message, ModelWarning, stacklevel=3)
        return self

    @torch.no_grad()
    def _fit_with(self, options: FitOptions) -> tuple[Estimate, Process, float]:
        """Fit; also return the process, and its largest miss of exact data over their spread."""
        data = self._data()
        spreads = self._spreads(data)
        fit = Fit.of(data._replace(spreads=spreads), self.mean_module, self.likelihood, options)
        estimate = self._fit(fit)
        estimate.values.write()
        process = self._build_process()
        if isinstance(self.mean_module, Trend):
            self.mean_module.set_coefficients(process.coefficients)
        dense = getattr(process, "base", process)
        if not isinstance(dense, DenseProcess) or dense.noise.all():
            return estimate, process, 0.0
        rows = dense.worst_rows(64)
        scale = torch.maximum(spreads, data.spreads)[data.source[rows]]
        miss = (dense.project(data.X[rows]).mean - data.y[rows]).abs() / scale
        return estimate, process, float(miss.masked_fill(dense.noise[rows] > 0, 0).max())
