"""The base of every regression model: a mean, a kernel, a noise model and a fitting recipe."""

import warnings
from collections.abc import Sequence
from inspect import signature
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import AffineInputTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.utils.datasets import SupervisedDataset
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.settings import prior_mode
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.data.tables import check_pairing, output_columns, read_outputs, read_table
from mfgp_torch.data.training import (
    Noise,
    TrainingData,
    by_source,
    conflicting_rows,
    noise_levels,
    read_rows,
    row_variances,
    summarise,
)
from mfgp_torch.errors import InputError, one_of, whole_number
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.means import Trend
from mfgp_torch.models.batch import ModelBatch
from mfgp_torch.models.components import PrincipalComponents
from mfgp_torch.models.outputs import copied, independent_outputs
from mfgp_torch.models.recorded import Recorded
from mfgp_torch.models.transforms import TRANSFORMS, claimed, forward
from mfgp_torch.records import get_fields, set_fields
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import Gaussian
from mfgp_torch.solvers.noise import SourceNoise

_SEVERAL = {"independent": independent_outputs, "components": PrincipalComponents.of}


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

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Several outputs or a batch make a model of another class, built from these."""
        model = super().__new__(cls)
        if not args and not kwargs:  # a copy, which is filled in afterwards
            return model
        _, *given = signature(cls.__init__).bind(model, *args, **kwargs).arguments.items()
        options = dict(given)
        X, Y, Yvar = (options.pop(name, None) for name in ("train_X", "train_Y", "train_Yvar"))
        if getattr(X, "ndim", 2) > 2:
            return ModelBatch(cls, X, Y, Yvar, **options)
        method = one_of(options.pop("multi_output", "independent"), "multi_output", _SEVERAL)
        if Y is not None and len(output_columns(Y)) > 1:
            return _SEVERAL[method](cls, X, Y, Yvar, options)
        model.arguments = {name: options[name] for name in options.keys() - TRANSFORMS.keys()}
        return model

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None,
        settings: Settings,
        fidelity_feature: int | str | None = None,
    ) -> None:
        if fidelity_feature is None and "num_sources" in signature(type(self).__init__).parameters:
            raise InputError("fidelity_feature is None; pass the source column, or use Kriging.")
        described = settings.cat_dims, fidelity_feature, settings.num_sources
        columns, X, outputs, Y, count = read_rows(train_X, train_Y, *described)
        super().__init__(X, Y[:, 0], count, columns)
        noise, self.outputs, self.priors = settings.noise, outputs, bool(settings.priors)
        self.fit_size = whole_number(settings.fit_size, "fit_size", 2)
        self.max_rows, self.average = settings.max_rows, bool(settings.average)
        if train_Yvar is not None and noise is not None:
            raise InputError("Both train_Yvar and noise were given; pass one of them.")
        transform = settings.outcome_transform
        if isinstance(transform, TRANSFORMS["outcome_transform"]):
            self._modules["outcome_transform"] = claimed(transform).to(X).train()
        else:
            self.outcome_transform = transform
        self._y, known = self._transformed_rows(X, Y, train_Yvar, "train_Yvar")
        self.input_transform, self._transforms_data = settings.input_transform, bool(transform)
        data = self.train()._data()
        if noise is None and train_Yvar is None:
            noise = self._default_noise(data)
        noise = by_source(noise, "noise", self.sources)
        given = noise_levels(noise, count, X.device) / self._standard_deviation()[0] ** 2
        self.likelihood = SourceNoise(given, data.spreads**2, data.source, known, columns.source)
        if train_Yvar is not None:
            # Sources without rows are expected to be as noisy as the others.
            given = (
                known.nanmean().repeat(count).index_fill(0, data.source[known.isnan()], torch.nan)
            )
            self.likelihood.given = given
            self.likelihood.follow_known_rows()
            self.likelihood.raw_noise.requires_grad_(bool(given.isnan().any()))

    @classmethod
    def from_table(
        cls,
        table: Any,
        inputs: Sequence[str] | str,
        outputs: Sequence[str] | str,
        source: str | None = None,
        order: Sequence[Any] | None = None,
        *,
        train_Yvar: ArrayLike | None = None,
        cat_dims: Sequence[int | str] | None = None,
        **options: Any,
    ) -> Any:
        """Build a model from the named columns of a DataFrame, skipping rows that are empty.

        Args:
            table: A DataFrame, or a mapping from names to columns.
            inputs: The inputs. A cheap source may leave one empty in all of its rows.
            outputs: One output, or several, which may have empty cells.
            source: The column that says which source gave each row, or the continuous fidelity.
            order: The sources' labels, least accurate first; numbers ascend by default.
            train_Yvar: Each output's known noise variances, or the names of their columns. A
                source that leaves all of them empty has its noise learned.
            cat_dims: Inputs that are categories although they hold numbers.
            options: The constructor's other arguments.
        """
        takes = signature(cls.__init__).parameters
        if "fidelity_feature" in options or (source is None) == ("fidelity_feature" in takes):
            need = "pass source=" if source is None else "leave out source= or fidelity_feature="
            raise InputError(f"For {cls.__name__}.from_table, {need}.")
        if "num_sources" not in takes:
            if order is not None:
                raise InputError(f"{cls.__name__} has no sources to put in order; leave it out.")
            inputs, source = [*np.atleast_1d(inputs), *filter(None, [source])], None
        X, Y, Yvar = read_table(table, inputs, outputs, source, order, cat_dims, train_Yvar)
        return cls(X, Y, train_Yvar=Yvar, **options)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "likelihood" and not isinstance(value, SourceNoise):
            raise InputError("The model has a likelihood of its own; pass noise= or train_Yvar=.")
        if name in ("mean_module", "covar_module") and name in self._modules:
            old = self._modules[name]
            if isinstance(old, SeparableKernel) and not isinstance(value, SeparableKernel):
                raise InputError("This model has several kernels; pass covar_module= to build it.")
            # Nothing that was worked out for the old module holds for the new one.
            self.arguments = self._cache = None
            value = value.double() if any(p.itemsize < 8 for p in value.parameters()) else value
            self._default_kernels &= name == "mean_module"
        super().__setattr__(name, value)

    @property
    def _physical_prior(self) -> bool:  # type: ignore[override]
        return "ensemble" in self._contents.arguments

    def _data(self) -> TrainingData:
        return summarise(self.transform_inputs(self._X), self._y, self.columns, self.num_sources)

    def _transformed_rows(self, X: Tensor, Y: Tensor, Yvar: Any, name: str) -> tuple[Tensor, ...]:
        """The values and known variances, or NaN, of new rows, after the outcome transform."""
        source = split_source(X, self.columns.source)[1]
        known = None if Yvar is None else row_variances(Yvar, name, source)[:, None]
        Y, known = forward(self._modules.get("outcome_transform"), Y, known, X)
        return Y[:, 0].clone(), (Y * torch.nan if known is None else known)[:, 0]

    def _default_noise(self, data: TrainingData) -> Noise:
        return None

    def _set_prior(self, data: TrainingData, mean: Mean, kernel: Kernel, default: bool) -> None:
        """Finish a constructor. `default` says that the user gave no kernel."""
        self.mean_module, self.covar_module, self._default_kernels = mean, kernel, default
        self.likelihood.raw_noise.data = (0.05 * self._spreads(data) ** 2).log()
        self._check_rows()
        # Last among the parameters, as in a loaded model: averages are kept by their order.
        self._modules.update({n: self._modules.pop(n) for n in TRANSFORMS if n in self._modules})
        self._unfitted = self._state().tolist()

    def _make_mean(self, data: TrainingData, module: Mean | None, trend: int | str) -> Mean:
        if module is None:
            sizes = data.centres, data.spreads
            return Trend(data.X, data.fidelity_feature, *sizes, trend, data.categories)
        if not isinstance(module, Mean) or trend not in (0, "constant"):
            raise InputError("Pass either a trend, or a GPyTorch mean as mean_module.")
        return module.to(data.X)

    def _check_rows(self) -> None:
        if self._dense and len(self._y) > self.max_rows:
            raise InputError(
                f"{len(self._y):,} rows need about {16e-9 * len(self._y) ** 2:.1f} GB for a dense "
                f"factorisation. Use SparseCoKriging, or raise max_rows from {self.max_rows:,}."
            )
        links = [step for step in self._steps("input_transform") if step.transform_on_train]
        moot = self._default_kernels and all(isinstance(s, AffineInputTransform) for s in links)
        if links and self._physical_prior and self._contents.kernels and not moot:
            raise InputError(
                "The ensemble ties this model's kernel to physical inputs. Leave out "
                "input_transform, or use Normalize with the default kernel."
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
        """What `fit_gpytorch_mll` calls. Any objective or optimiser of your own gets its loop."""
        own = any(map(options.get, ("closure", "closure_kwargs", "optimizer", "optimizer_kwargs")))
        if type(mll) is ExactMarginalLogLikelihood and not (own or self._restricted_by_hand):
            self.fit()
            return mll.eval()
        from botorch.fit import DEFAULT_WARNING_HANDLER, _fit_fallback

        self._absorb()
        # With no floor under the noise, a descent ends where rounding stalls its line search.
        stalled = lambda w: "ABNORMAL" in str(w.message) or DEFAULT_WARNING_HANDLER(w)  # noqa: E731
        return _fit_fallback(mll=mll, **{"warning_handler": stalled, **options})

    def with_data(self, X: ArrayLike, y: ArrayLike, Yvar: Any = None, level: Any = None) -> Self:
        """Return a new model with these rows added, refitted from this one's hyperparameters.

        `X` is laid out as `train_X`, or has no source column if `level` gives the source. The rows
        may open the next level. Without `Yvar`, each has the noise of its source.
        """
        check_pairing(X, y, "y")
        model, X = self.ready_for(X, level)
        Y = read_outputs(self.outputs, y, "y", len(X), X.device).detach()
        y, known = self._transformed_rows(X, Y, Yvar, "Yvar")
        model._X, model._y = torch.cat([model._X, X]), torch.cat([model._y, y])
        model._add_noise_rows(X, known)
        model.likelihood.follow_known_rows()
        return model._refit(warm=model.num_sources == self.num_sources)

    def ready_for(self, X: ArrayLike, level: Any = None) -> tuple[Self, Tensor]:
        """A copy, with one more source if new points open it, and those points checked."""
        model, column = snapshot(self, trainable=True), self.columns.source
        model._absorb()
        if level is None:
            X = self.columns.read(X, "X", self._X.device)
        numbered = column is not None and not self.columns[column].labels
        if numbered and self.num_sources in (X[:, column] if level is None else [level]):
            if self.arguments is None:
                raise InputError(
                    "This model cannot gain a source; build a new model with the rows."
                )
            model = model._rebuilt(self.num_sources + 1)
        return model, (model.checked(X) if level is None else model.at_source(X, level)).detach()

    def subset(self, rows: Any) -> Self:
        """A model with the same settings, to be fitted to a mask or list of the training rows."""
        model = snapshot(self, trainable=True)
        model._absorb()
        model._X, model._y, model.fit_result = model._X[rows], model._y[rows], None
        noise = model.likelihood
        noise.sources, noise.known = noise.sources[rows], noise.known[rows]
        return model if self.arguments is None else model._rebuilt(self.num_sources)

    def _rebuilt(self, count: int) -> Self:
        """A model of `count` sources from the constructor, which sees only the present rows."""
        contents, given = self._contents, copied(self.arguments)
        # As in a file, the switches that have already altered the rows are set afterwards.
        takes = signature(type(self).__init__).parameters
        later = {name: path for name, path in contents.state.items() if name in takes}
        options = given | dict.fromkeys(later, False)
        options |= {name: getattr(self, name) for name in ("priors", *contents.arguments)}
        options |= {} if self.columns.source is None else {"num_sources": count}
        options["noise"] = [None] * (len(self.likelihood.given) + count - self.num_sources)
        options["input_transform"] = self._modules.get("input_transform")
        new = type(self)(self.columns.mark(self._X.clone()), self._y, **options)
        set_fields(new, later, get_fields(self, later))
        new.outputs, new.outcome_transform = self.outputs, self._modules.get("outcome_transform")
        new._transforms_data, new.arguments = self._transforms_data, self.arguments
        old, noise = self.likelihood, new.likelihood
        # A new source shares a noise that was given for all the others, and learns any other.
        shared = float(old.given[0]) if isinstance(given.get("noise"), Real) else torch.nan
        noise.given = torch.full_like(noise.given, shared)
        noise.given[: len(old.given)], noise.known[: len(old.known)] = old.given, old.known
        noise.raw_noise.requires_grad_(bool(noise.given.isnan().any()))
        return new

    def with_values(self, y: Tensor) -> Self:
        """A copy with the same hyperparameters, and these `n` values as its `train_targets`."""
        model = snapshot(self, trainable=True)
        model._y, model._cache = y, None
        return model

    def _conditioned(self, X: Tensor, y: Tensor, noise: Tensor | None) -> Self:
        model = super()._conditioned(X, y, noise)
        if not model.batch_shape:
            X, _, variances = model._observed[-1]
            model._add_noise_rows(X, None if noise is None else variances.detach())
            if (variances == 0).any():
                # Loosely, since a model's own mean at a training point is a fair thing to pass.
                model._check_exact_rows(tolerance=1e-4)
        return model

    def _add_noise_rows(self, X: Tensor, known: Tensor | None) -> None:
        likelihood = self.likelihood
        source = split_source(X, likelihood.fidelity_feature)[1].long()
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
        self._learn_bounds()
        self._learn_warp()
        if isinstance(self.mean_module, Trend):
            self.mean_module.identify(self.transform_inputs(self._X).detach())

    def _learn_warp(self) -> None:
        """Learn an input transform's parameters, by turns with the closed-form fit of the rest."""
        transform = None if self._physical_prior else self._modules.get("input_transform")
        if transform is None or not any(p.requires_grad for p in transform.parameters()):
            return
        for _ in range(3):
            model = snapshot(self, trainable=True)
            model.input_transform.requires_grad_(False)
            with warnings.catch_warnings(action="ignore"), torch.enable_grad():
                for name, parameter in model.fit().named_parameters():
                    parameter.requires_grad &= "scale" in name
                model._modules["input_transform"] = transform
                mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
                fit_gpytorch_mll_scipy(mll, options={"maxiter": 30})

    def forward(self, X: Tensor) -> Gaussian:
        """The prior at `... x n x d` physical points."""
        seen = self.transform_inputs(X := self.checked(X))
        prior = Gaussian(self.mean_module(seen), self.covar_module(seen))
        return self._located(prior, X, self.likelihood.at)

    def _joint(self, X: Tensor, observation_noise: bool | Tensor = False) -> Gaussian:
        if prior_mode.on():
            return self.likelihood(self.forward(X), noise=self._noise(X, observation_noise))
        return self._located(super()._joint(X, observation_noise), X, self.noise_at)

    def _located(self, gaussian: Any, X: Tensor, noise_at: Any) -> Gaussian:
        """Tell the likelihood which noise to add: the sources', or the training rows' own."""
        known = self.likelihood.known
        own = X.shape[:-1] == known.shape and X.equal(self.train_inputs[0])
        gaussian.noise_parts = noise_at, X, known if own else None
        return gaussian

    def __call__(self, X: Tensor) -> Any:
        """As in GPyTorch: the prior in training mode, and the posterior in evaluation mode."""
        return self.forward(X) if self.training else self._joint(self.checked(X))

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        raise UnsupportedError(
            "The training data are fixed. Use with_data or condition_on_observations to add rows, "
            "or build a new model."
        )
