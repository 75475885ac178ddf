"""The base of every regression model: a mean, a kernel, a noise model and a fitting recipe."""

from numbers import Integral
from typing import Any, NamedTuple, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize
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
from mfgp_torch.errors import InputError
from mfgp_torch.means import Trend
from mfgp_torch.models.recorded import Recorded
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import Gaussian
from mfgp_torch.solvers.noise import SourceNoise


class Settings(NamedTuple):
    """The arguments that every model takes, as `Kriging` describes them."""

    noise: Noise
    priors: bool
    fit_size: int
    max_rows: int
    average: bool
    input_transform: Any
    outcome_transform: Any
    multi_output: str
    cat_dims: Any = None
    num_sources: int | None = None

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Settings":
        """Pick them from a constructor's arguments."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})


class KrigingBase(Recorded, ExactGP):
    """A subclass builds its mean and kernel on `_data()`, and hands them to `_set_prior`."""

    max_rows: int
    _dense = True
    """Whether `_solve` builds an `n x n` matrix, so that `max_rows` applies."""

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None,
        settings: Settings,
        fidelity_feature: int | None = None,
    ) -> None:
        if fidelity_feature is None and "fidelity_feature" in self._contents.arguments:
            raise InputError("fidelity_feature is None; pass the source column, or use Kriging.")
        data = training_data(train_X, train_Y, fidelity_feature)
        super().__init__(data.X, data.y, len(data.spreads), data.fidelity_feature)
        noise, fit_size = settings.noise, settings.fit_size
        if not isinstance(fit_size, Integral) or fit_size < 2:
            raise InputError(f"fit_size is {fit_size!r}; pass a number of rows, at least 2.")
        self.priors, self.fit_size = bool(settings.priors), int(fit_size)
        self.max_rows, self.average = settings.max_rows, bool(settings.average)
        for name in ("outcome_transform", "cat_dims", "num_sources"):
            if getattr(settings, name) is not None:
                raise InputError(f"{name} is not supported; leave it out.")
        if not isinstance(settings.input_transform, Normalize | None):
            raise InputError("input_transform is not supported; transform train_X beforehand.")
        if noise is None and train_Yvar is None:
            noise = self._default_noise(data)
        given, known = noise_levels(data, noise, train_Yvar)
        self.likelihood = SourceNoise(
            given, data.spreads**2, data.source, known, data.fidelity_feature
        )

    def _data(self) -> TrainingData:
        return training_data(self._X, self._y, self.fidelity_feature)

    def _default_noise(self, data: TrainingData) -> Noise:
        return None

    def _set_prior(self, data: TrainingData, mean: Mean, kernel: Kernel, default: bool) -> None:
        """Finish a constructor. `default` says that the user gave no kernel."""
        self.mean_module, self.covar_module, self._default_kernels = mean, kernel, default
        self.likelihood.raw_noise.data = (0.05 * self._spreads(data) ** 2).log()
        self._check_rows()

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

    def _prepare_fit(self) -> None:
        self._absorb()
        self._check_rows()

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
