"""The base of every regression model: a mean, a kernel, a noise model and a fitting recipe."""

import warnings
from abc import abstractmethod
from numbers import Integral
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.utils.datasets import SupervisedDataset
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values, split_source
from mfgp_torch.data.training import (
    Noise,
    TrainingData,
    conflicting_rows,
    noise_levels,
    row_variances,
    training_data,
)
from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.fitting.fit import Fit, FitOptions
from mfgp_torch.means import Trend
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.distribution import Gaussian
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.process import Process

_INTERPOLATION = 1e-6
_STRICT_NUGGET = 1e-14


class KrigingBase(Surrogate, ExactGP):
    """A subclass sets `mean_module` and `covar_module`, and gives a recipe in `_fit`.

    Every model takes these arguments:

    Args:
        train_Yvar: The known noise variance of each row.
        noise: Otherwise a variance, or one per source: None is learned, and 0 means exact data.
        priors: Whether to fit under weak priors, or by plain maximum likelihood.
        fit_size: The most rows of a source that hyperparameters are fitted to. The posterior
            always uses every row.
        max_rows: The most rows for which a dense `n x n` factor may be built.
    """

    mean_module: Mean
    covar_module: Kernel
    priors: bool
    fit_size: int
    max_rows: int
    _default_kernels: bool
    _always_restricted = False
    _dense = True
    """Whether `_solve` builds an `n x n` matrix, so that `max_rows` applies."""

    def __init__(
        self,
        data: TrainingData,
        train_Yvar: ArrayLike | None = None,
        *,
        default_kernels: bool,
        noise: Noise = None,
        priors: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
    ) -> None:
        super().__init__(data.X, data.y, len(data.spreads), data.fidelity_feature)
        if not isinstance(fit_size, Integral) or fit_size < 2:
            raise InputError(f"fit_size is {fit_size!r}; pass a number of rows, at least 2.")
        self.priors, self.fit_size, self.max_rows = bool(priors), int(fit_size), max_rows
        self._default_kernels = default_kernels
        given, known = noise_levels(data, noise, train_Yvar)
        self.likelihood = SourceNoise(
            given, 0.05 * data.spreads**2, data.source, known, data.fidelity_feature
        )
        self._check_rows()

    @abstractmethod
    def _fit(self, fit: Fit) -> None:
        """Build this model's likelihoods, and search or refine them."""

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        """Condition the prior on these rows. A process with a trend has `coefficients`."""
        return DenseProcess(PriorMoments(self.mean_module, self.covar_module), X, y, noise)

    def _build_process(self) -> Process:
        return self._solve(self._X, self._y, self.likelihood.train_noise[: len(self._y)])

    def _make_mean(self, data: TrainingData, module: Mean | None, trend: int | str) -> Mean:
        if module is None:
            return Trend(data.X, data.fidelity_feature, data.centres, data.spreads, trend)
        if not isinstance(module, Mean) or trend not in (0, "constant"):
            raise InputError("Pass either a trend, or a GPyTorch mean as mean_module.")
        return module.to(data.X)

    def _check_rows(self) -> None:
        if self._dense and len(self._y) > self.max_rows:
            raise InputError(
                f"{len(self._y):,} rows need about {16e-9 * len(self._y) ** 2:.1f} GB for a dense "
                f"factorisation. Use SparseCoKriging, or raise max_rows from {self.max_rows:,}."
            )
        self._check_exact_rows()

    def _check_exact_rows(self, tolerance: float = 1e-9) -> None:
        exact = self.likelihood.train_noise == 0
        clash = conflicting_rows(self.train_inputs[0], self.train_targets, exact, tolerance)
        if clash:
            raise InputError(
                f"Rows {clash[0]} and {clash[1]} have the same point and different values, but "
                "their noise is 0. Remove one of them, or pass noise=None to learn the noise."
            )

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        fidelity_features: list[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The constructor's arguments, from what Ax knows of an experiment."""
        if fidelity_features:
            if len(fidelity_features) > 1:
                raise InputError(f"fidelity_features is {fidelity_features}; declare only one.")
            options["fidelity_feature"] = fidelity_features[0]
        return {**super().construct_inputs(training_data), **options}

    def fit(self, priors: bool | None = None) -> Self:
        """Fit the hyperparameters, deterministically, and return the model in evaluation mode.

        `priors`, if given, replaces the constructor's choice.
        """
        self.priors = self.priors if priors is None else bool(priors)
        return self._refit(warm=False)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls: `fit()`, or BoTorch's own loop if given an optimiser."""
        if options.get("closure") is None and options.get("optimizer") is None:
            self.fit()
            return mll.eval()
        from botorch.fit import _fit_fallback

        return _fit_fallback(mll=mll, **options)

    def with_data(self, X: ArrayLike, y: ArrayLike, Yvar: ArrayLike | None = None) -> Self:
        """Return a new model with these rows added, refitted from this one's hyperparameters.

        `X` is laid out as `train_X`. Without `Yvar`, each row has the noise of its source.
        """
        X = self.checked(as_points(X, "X", self._X.shape[1], self._X.device)).detach()
        y = as_values(y, "y", len(X), X.device).detach()
        known = None if Yvar is None else row_variances(Yvar, "Yvar", len(X), X.device)
        model = snapshot(self, trainable=True)
        model._absorb()
        model._X, model._y = torch.cat([model._X, X]), torch.cat([model._y, y])
        model._add_noise_rows(X, known)
        model.likelihood.follow_known_rows()
        if isinstance(model.mean_module, Trend):
            model.mean_module.identify(model._X)
        return model._refit(warm=True)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        model = super().condition_on_observations(X, Y, noise, **kwargs)
        if not model.batch_shape:
            X, _, variances = model._observed[-1]
            model._add_noise_rows(X, None if noise is None else variances.detach())
            if (variances == 0).any():
                # Loosely, since a model's own mean at a training point is a fair thing to pass.
                model._check_exact_rows(tolerance=1e-4)
        return model

    def _add_noise_rows(self, X: Tensor, known: Tensor | None) -> None:
        likelihood, source = self.likelihood, split_source(X, self.fidelity_feature)[1].long()
        known = X.new_full((len(X),), torch.nan) if known is None else known
        likelihood.sources = torch.cat([likelihood.sources, source])
        likelihood.known = torch.cat([likelihood.known, known])

    def _absorb(self) -> None:
        """Make conditioned observations part of the training data."""
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasy models cannot be fitted.")
        if self._observed:
            self._X, self._y = self.train_inputs[0].detach(), self.train_targets.detach()
        self._observed, self._cache = (), None

    def _refit(self, warm: bool) -> Self:
        self._absorb()
        self._check_rows()
        restricted = self.priors or self._always_restricted
        options = FitOptions(self.priors, restricted, self.fit_size, warm, self._default_kernels)
        process, missed = self._fit_with(options)
        if missed > _INTERPOLATION:
            # The fit has leaned on its nugget as if it were noise; leave it none to lean on.
            process, missed = self._fit_with(options._replace(nugget=_STRICT_NUGGET))
        if missed > _INTERPOLATION:
            warnings.warn(
                f"The fit misses exact data by up to {missed:.1g} of their spread. They may be "
                "rounded, noisy or discontinuous: learn the noise, or pass a rougher kernel.",
                ModelWarning,
                stacklevel=3,
            )
        self._cache = self._state(), process
        return self.eval()

    @torch.no_grad()
    def _fit_with(self, options: FitOptions) -> tuple[Process, float]:
        """Fit, and return the process with its largest miss of exact data, over their spread."""
        data = training_data(self._X, self._y, self.fidelity_feature)
        spreads = self._spreads(data)
        fit = Fit(data.X, data.y, self.mean_module, self.likelihood, spreads.cpu().numpy(), options)
        self._fit(fit)
        fit.store()
        process = self._build_process()
        if isinstance(self.mean_module, Trend):
            self.mean_module.set_coefficients(process.coefficients)
        dense = getattr(process, "base", process)
        if not isinstance(dense, DenseProcess) or dense.noise.all():
            return process, 0.0
        rows = dense.worst_rows(64)
        scale = torch.maximum(spreads, data.spreads)[data.source[rows]]
        miss = (dense.project(data.X[rows]).mean - data.y[rows]).abs() / scale
        return process, float(miss.masked_fill(dense.noise[rows] > 0, 0).max())

    def _spreads(self, data: TrainingData) -> Tensor:
        """The size of what each source's kernel and noise have to explain."""
        return data.spreads

    def noise_at(self, X: Tensor) -> Tensor:
        return self.likelihood.at(X)

    def forward(self, X: Tensor) -> Gaussian:
        """The prior at `... x n x d` points."""
        X = self.checked(X)
        return Gaussian(self.mean_module(X), self.covar_module(X))

    def __call__(self, X: Tensor) -> Any:
        """As in GPyTorch: the prior in training mode, and the posterior in evaluation mode."""
        return self.forward(X) if self.training else self.posterior(X).distribution

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        raise UnsupportedError(
            "The training data are fixed. Use with_data or condition_on_observations to add rows, "
            "or build a new model."
        )
