"""A regression model: a spec, a dataset, and the state of its fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.settings import prior_mode
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.arrays import ArrayLike, Table, split_source
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import CategoryColumns, check_width
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.gradients import slope_rows
from mfgp_torch.data.observations import POINT_VALUES, Operator, Rows
from mfgp_torch.data.tables import check_pairing, read_table, table_gradients, table_variances
from mfgp_torch.data.training import TrainingData, by_source, varying_sources
from mfgp_torch.ensemble.footprints import has_footprints, read_footprints
from mfgp_torch.errors import InputError, warn
from mfgp_torch.fitting.posterior import posterior_process
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.fitting.run import run_fit
from mfgp_torch.fitting.state import FitState
from mfgp_torch.kernels.nystrom import NystromKernel
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.means import Trend, recentre
from mfgp_torch.models.by_hand import AsBuilt, carry_over
from mfgp_torch.models.derivatives import Slopes
from mfgp_torch.models.dispatch import several
from mfgp_torch.models.loops import asks_for_loop, botorch_loop, learn_warp, with_noise
from mfgp_torch.models.outlier_words import outlier_warnings, renumbered
from mfgp_torch.models.spec import Spec, check_exact_rows, check_size
from mfgp_torch.models.state_dicts import keep_own, pop_state, state_entries
from mfgp_torch.models.summary import summarise
from mfgp_torch.models.summed import linearised, predict_sums
from mfgp_torch.models.sums import SumPrediction
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import (
    TRANSFORMS,
    InputMap,
    OutcomeMap,
    Pair,
    Prediction,
    check_transform,
    claimed,
)
from mfgp_torch.priors.forms import NOTHING_LEARNED
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.priors.rows import RowPrior
from mfgp_torch.records import Record, StateDict
from mfgp_torch.snapshot import assign_vector, parameter_vector, snapshot
from mfgp_torch.solvers.distribution import Gaussian
from mfgp_torch.solvers.large import LargeSolver, numbered
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.plan import EXACT, Plan
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression, Solver


class Model(Surrogate, ExactGP):
    """A public class turns its arguments into a `Spec` and a `Dataset`, and passes them here."""

    mean_module: Mean
    covar_module: Kernel
    likelihood: SourceNoise
    _loop_points: Tensor | None
    _fidelity: ClassVar[Literal["none", "sources", "number"]] = "none"
    """What the constructor's `fidelity_feature` holds, if it has that argument."""
    _transforms_data = False
    """Whether the constructor had the outcome transform, and so took physical values."""
    _takes_gradients: ClassVar[bool] = False
    _takes_footprints: ClassVar[bool] = False

    def __new__(cls, *args: object, **kwargs: object) -> Any:
        """Several outputs or a batch make a model of another class, which holds some of this."""
        if kwargs.get("train_dY") is not None:
            cls._check_takes_gradients()
        composite = several(cls, args, kwargs) if args or kwargs else None
        return super().__new__(cls) if composite is None else composite

    def __init__(
        self,
        spec: Spec,
        data: Dataset,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
    ) -> None:
        super().__init__(data)
        if len(data.outputs) > 1:
            raise InputError(
                f"For several outputs, {type(self).__name__}'s constructor has to take the rows "
                "as train_X and train_Y. Or build a model of each output."
            )
        if data.noise is not None and spec.noise is not None:
            raise InputError("Both train_Yvar and noise were given; pass one of them.")
        check_transform("outcome_transform", outcome_transform)
        self._spec = spec = replace(spec, noise=by_source(spec.noise, "noise", self.sources))
        check_width(len(self.inputs), "train_X")
        self.input_transform = input_transform
        self._build(*self._transformed(spec, data, outcome_transform))

    # Building.

    @property
    def _recipe(self) -> Recipe:
        return self._spec.recipe

    @classmethod
    def _check_takes_gradients(cls) -> None:
        if not cls._takes_gradients:
            raise InputError(f"{cls.__name__} takes no gradients; use Kriging or CoKriging.")

    def _transformed(
        self, spec: Spec, data: Dataset, transform: OutcomeTransform | None
    ) -> tuple[Spec, Dataset]:
        """Take over an outcome transform, and return the spec and the rows in its units."""
        if transform is None:
            return spec, data
        self._modules["outcome_transform"] = own = claimed(transform).to(data.X).train()
        self._transforms_data = True
        return spec, OutcomeMap(own).dataset(data)

    def _build(self, spec: Spec, data: Dataset, given_noise: Tensor | None = None) -> None:
        """Make a fresh prior and noise model for rows that are in the process's units."""
        # The model fits the user's own modules, so the spec keeps untouched copies.
        self._spec, self._dataset, self._state = spec.copy(), data, FitState()
        self._observed, self._cache, self._loop_points = (), None, None
        rows = self._training_data()
        solver, scale = self._solver_for(rows), self._outcome.scale
        self._modules.update(spec.modules(data, rows, solver, scale, given_noise))
        # Last among the parameters, as in a loaded model: a fit's state keeps them by their order.
        self._modules.update({n: self._modules.pop(n) for n in TRANSFORMS if n in self._modules})
        self._default_kernels = spec.recipe.covar_module is None
        self._as_built, self._unfitted = AsBuilt.of(self), parameter_vector(self).tolist()
        self._check_rows(rows)
        self.train()

    def _for_rows(self, data: Dataset) -> Self:
        """The same spec and transforms on other rows, which are in the process's units."""
        # A new source shares a noise that was given for all the others, and learns any other.
        given = self.likelihood.given
        shared = float(given[0]) if isinstance(self._spec.noise, Real) else torch.nan
        given = torch.cat([given, given.new_full((data.num_sources - self.num_sources,), shared)])
        model = snapshot(self, trainable=True)
        model._build(self._spec.copy(), data, given)
        paths = self._recipe.kernel_paths(self.covar_module)
        model._as_built = carry_over(self, model, self._as_built, paths)
        model._default_kernels &= self._default_kernels
        return model

    @classmethod
    def from_table(
        cls,
        table: Table,
        inputs: Sequence[str] | str,
        outputs: Sequence[str] | str,
        source: str | None = None,
        order: Sequence[Label] | None = None,
        *,
        train_Yvar: ArrayLike | None = None,
        cat_dims: CategoryColumns = None,
        gradients: Mapping[str, str | Sequence[str]] | None = None,
        **options: object,
    ) -> Self:
        """Build a model from the named columns of a DataFrame, skipping rows without outputs.

        Args:
            table: A DataFrame, or a mapping from names to columns.
            inputs: The inputs. A cheap source may leave one empty in all of its rows.
            outputs: One output, or several, which may have empty cells.
            source: The column that says which source gave each row, or the continuous fidelity.
            order: The sources' labels, least accurate first; numbers ascend by default.
            train_Yvar: Each output's known noise variances, or the names of their columns. A
                source that leaves all of them empty has its noise learned.
            cat_dims: Inputs that are categories although they hold numbers.
            gradients: For some inputs, the column of slopes along it, or one for each output.
                They may have empty cells.
            options: The constructor's other arguments.
        """
        if "fidelity_feature" in options or (source is None) != (cls._fidelity == "none"):
            need = "pass source=" if source is None else "leave out source= or fidelity_feature="
            raise InputError(f"For {cls.__name__}.from_table, {need}.")
        if cls._fidelity != "sources":
            if order is not None:
                raise InputError(f"{cls.__name__} has no sources to put in order; leave it out.")
            inputs, source = [*np.atleast_1d(inputs), *filter(None, [source])], None
        X, Y, rows = read_table(table, inputs, outputs, source, order, cat_dims)
        if train_Yvar is not None:
            options["train_Yvar"] = table_variances(table, train_Yvar)[rows]
        if options.get("train_dY") is not None:
            raise InputError("With a table, name the columns of slopes in gradients=.")
        if gradients is not None:
            options["train_dY"] = table_gradients(table, gradients, inputs, Y.shape[1])[rows]
        construct: Callable[..., Self] = cls
        return renumbered(construct(X, Y, **options), rows.tolist())

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        fidelity_features: list[int] | None = None,
        **options: object,
    ) -> Record:
        """The constructor's arguments, from what Ax knows of an experiment."""
        if fidelity_features:
            if len(fidelity_features) > 1:
                raise InputError(f"fidelity_features is {fidelity_features}; declare only one.")
            options["fidelity_feature"] = fidelity_features[0]
        return {**super().construct_inputs(training_data), **options}

    # Fitting.

    @property
    def fit_result(self) -> FitResult | None:
        """The record of the last fit, or None."""
        return self._state.result

    @property
    def priors(self) -> bool:
        return bool(self._spec.priors)

    @priors.setter
    def priors(self, value: bool) -> None:
        self._spec = replace(self._spec, priors=value)

    @property
    def average(self) -> bool:
        return bool(self._spec.average)

    @average.setter
    def average(self, value: bool) -> None:
        self._spec, self._cache = replace(self._spec, average=value), None

    @property
    def solver(self) -> Plan:
        """The approximation of the large levels, as given or chosen; it prints as a phrase."""
        regression = self._planned_regression()
        return regression.solver.plan if self._num_approximated() else EXACT

    def fit(self, priors: bool | None = None) -> Self:
        """Fit the hyperparameters, deterministically, and return the model in evaluation mode.

        `priors`, if given, replaces the constructor's choice.
        """
        return self._warning(self._fit(priors))

    def with_data(
        self,
        X: ArrayLike,
        y: ArrayLike,
        Yvar: ArrayLike | None = None,
        level: Label | None = None,
        *,
        dY: ArrayLike | None = None,
    ) -> Self:
        """Return a new model with these rows added, refitted from this one's hyperparameters.

        `X` is laid out as `train_X`, or has no source column if `level` gives the source. The rows
        may open the next level. Without `Yvar`, each has the noise of its source. `dY` holds their
        gradients, as `train_dY` does.
        """
        self._check_new_rows(X, y)
        model, points, operator = self._ready_for(X, level)
        new = model._dataset.with_rows(points, y, Yvar, operator).with_gradients(dY, "dY")
        if new.dY is not None:
            self._check_takes_gradients()
            model.likelihood.expect_gradients(model._training_data().spreads)
        if not len(model._dataset):  # Nothing has set its units yet.
            model = model._for_rows(self._outcome.dataset(new))
            model.likelihood.follow_known_rows()
            return model._warning(model._fit())
        model._add_rows(self._outcome.dataset(new))
        model.likelihood.follow_known_rows()
        return model._warning(model._fit(warm=model.num_sources == self.num_sources))

    def subset(self, rows: Rows) -> Self:
        """A model with the same settings, to be fitted to a mask or list of the training rows."""
        return self._for_rows(self._all_rows().take(rows))

    def with_values(self, y: Tensor) -> Self:
        """A copy with the same hyperparameters, and these `n` values as its `train_targets`."""
        model = snapshot(self, trainable=True)
        model._dataset, model._cache = replace(self._dataset, Y=y.unsqueeze(-1), dY=None), None
        absent = self._state.rows.absent(self._dataset.y)
        model._state = replace(self._state, rows=self._state.rows.discounting(y, absent))
        return model

    def predict_derivative(
        self, X: ArrayLike, input: int | str, level: Label | None = None
    ) -> Pair:
        """Return the mean and variance of the slope along an input, each of shape `(N,)`.

        Args:
            X: `N x d` points, as for `predict`.
            input: Its position or its name. A time is in days, and a duration in seconds.
            level: The source or the fidelity; by default the most accurate.
        """
        return Slopes.of(self, self._at_source(X, level), input).physical(self._outcome)

    def summary(self) -> str:
        """The fitted values by name, what the cheap data bought, and any warnings, as text."""
        return summarise(self, self._spec, self._state)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: object) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls. Any objective or optimiser of your own gets its loop."""
        if asks_for_loop(mll, options) or self._restricted_by_hand:
            self._absorb()
            return botorch_loop(mll, options)
        self.fit()
        return mll.eval()

    def _fit(
        self, priors: bool | None = None, warm: bool = False, absent: Tensor | None = None
    ) -> Sequence[str]:
        """Run the recipe, take its state, and return the warnings that are due.

        `absent` is a mask of the rows to discount, in place of a search for outliers.
        """
        self.priors = self.priors if priors is None else priors
        self._prepare_fit()
        if not len(self._dataset):
            self.eval()
            return ()
        options = self._spec.fit_options(self.likelihood, self._default_kernels)._replace(
            warm=warm,
            restricted_by_hand=self._restricted_by_hand,
            learns=self._learns,
            zero=self._outcome.zero,
            earlier=self._state.learned if warm else NOTHING_LEARNED,
            absent=absent,
            varying=self._varying_sources(),
        )
        plain = self._regression()
        regression = linearised(plain, self._outcome, Regression.process)
        state, process, doubts = run_fit(self._recipe, regression, options)
        assert state.optimum is not None and state.result is not None
        assign_vector(regression, state.optimum)
        if state.rows.discounted is not None:
            recentre(self.mean_module, regression.data.take(~state.rows.absent(regression.data.y)))
        messages = (*outlier_warnings(self, doubts), *state.result.warnings)
        result = replace(state.result, warnings=messages, outliers=tuple(doubts.discounted))
        # The samples also lapse if the parameters of a transform change.
        vector = parameter_vector(self)
        self._state = replace(state, optimum=vector, result=result)
        self._cache = None if process is None or regression is not plain else (vector, process)
        self.eval()
        return messages

    def _varying_sources(self) -> tuple[int, ...]:
        if not self.likelihood.raw_noise.requires_grad:
            return ()
        return varying_sources(self._spec.noise, len(self.likelihood.given))

    def _warning(self, messages: Sequence[str]) -> Self:
        for message in messages:
            warn(message)
        return self

    def _prepare_fit(self) -> None:
        """Take in conditioned rows, check all, and adapt to them whatever is not fitted."""
        self._absorb()
        self._check_rows(self._training_data())
        self._loop_points = None
        self._input_map.learn_bounds(self._dataset.X)
        if any(p.requires_grad for step in self._prior_map.steps for p in step.parameters()):
            learn_warp(self, type(self)._fit)
        if isinstance(self.mean_module, Trend):
            self.mean_module.identify(self.transform_inputs(self._dataset.X).detach())

    @property
    def _restricted_by_hand(self) -> bool:
        """Whether there is a prior or constraint outside the kernels and the mean."""
        return bool(self._priors) or self.likelihood.restricted_by_hand

    @property
    def _learns(self) -> bool:
        """Whether no argument, transform or change by hand has settled the form of the model."""
        noise = self.likelihood
        frozen_noise = bool(noise.given.isnan().any()) and not noise.raw_noise.requires_grad
        by_hand = frozen_noise or self._restricted_by_hand or self._as_built.changed(self)
        defaults = self.priors and self.average and self._default_kernels and not by_hand
        affine = (
            self._outcome.affine and self._input_map.affine and self._dataset.operator.pointwise
        )
        return defaults and affine and self._recipe.learns and self._solver.learns

    # Rows.

    def training_rows(self) -> tuple[ArrayLike, Tensor]:
        if self._dataset.operator.pointwise:
            return super().training_rows()
        data = self._all_rows()
        Y, sizes = data.Y.clone(), data.operator.sizes(data.X).unsqueeze(-1)
        if self._outcome.transform is not None:
            Y = sizes * self._outcome.physical(Y / sizes)
        return data.as_given(), self.outputs.mark(Y)

    def _read_rows(self, X: ArrayLike, level: Label | None = None) -> tuple[Tensor, Operator]:
        """The places of some points or footprints, and what is observed there."""
        if not has_footprints(X):
            return self._at_source(X, level), POINT_VALUES
        ensemble = getattr(self, "ensemble", None)
        return read_footprints(X, lambda points: self._at_source(points, level), ensemble)

    def _training_data(self) -> TrainingData:
        return self._recipe.training_data(self._dataset, self.transform_inputs(self._dataset.X))

    def _check_rows(self, rows: TrainingData) -> None:
        check_size(self._solver_for(rows), rows, self._dataset.dY)
        check_exact_rows(self._dataset, self.likelihood, tolerance=1e-9)

    def _all_rows(self) -> Dataset:
        """The dataset, followed by any rows that the model has been conditioned on."""
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasy models cannot be fitted.")
        data = self._dataset
        for X, y, _ in self._observed:
            new = data.with_rows(X, y, None)
            data = data.extended(new)
        return replace(data, noise=self.likelihood.known.unsqueeze(-1))

    def _absorb(self) -> None:
        self._dataset, self._observed, self._cache = self._all_rows(), (), None

    def _add_rows(self, new: Dataset) -> None:
        self._dataset, self._cache = self._dataset.extended(new), None
        self.likelihood.add_rows(new.X, new.known_noise)

    def _check_new_rows(self, X: ArrayLike, y: ArrayLike) -> None:
        check_pairing(X, y, "y")

    def _ready_for(self, X: ArrayLike, level: Label | None) -> tuple[Self, Tensor, Operator]:
        """A copy, with one more source if new rows open it; their points; what they observe."""
        model, column = snapshot(self, trainable=True), self.columns.source
        model._absorb()
        if self._takes_footprints and has_footprints(X):
            return model, *self._read_rows(X, level)
        if level is None:
            X = self.columns.read(X, "X", self._dataset.X.device)
        numbered = column is not None and not self.columns[column].labels
        if numbered and self.num_sources in (X[:, column] if level is None else [level]):
            model = model._for_rows(replace(model._dataset, num_sources=self.num_sources + 1))
        points = model._checked(X) if level is None else model._at_source(X, level)
        return model, points.detach(), POINT_VALUES

    def _conditioned(self, X: Tensor, y: Tensor, noise: ArrayLike | None) -> Self:
        model = super()._conditioned(X, y, noise)
        if not model.batch_shape:
            X, _, variances = model._observed[-1]
            known = torch.full_like(variances, torch.nan) if noise is None else variances.detach()
            model.likelihood.add_rows(X, known)
            if (variances == 0).any():
                # Loosely, since a model's own mean at a training point is a fair thing to pass.
                check_exact_rows(model._all_rows(), model.likelihood, tolerance=1e-4)
        return model

    # The posterior.

    @property
    def _solver(self) -> Solver:
        return self._spec.solver

    def _solver_for(self, rows: TrainingData) -> Solver:
        solver = self._recipe.solver(self._solver, rows).following(self._state.plan)
        return solver.seeing(lambda points: self.transform_inputs(points.to(rows.X)))

    def _num_approximated(self) -> int:
        sources = self.likelihood.sources[: len(self._dataset)]
        return self._solver.num_approximated(sources.bincount(minlength=self.num_sources).tolist())

    def _regression(self) -> Regression:
        rows, data = self._training_data(), self._dataset
        if data.dY is not None:
            X, y, stencil = slope_rows(data.X, data.y, data.slopes, data.columns.source)
            rows = rows.with_slopes(self.transform_inputs(X), y, stencil)
        modules = self.likelihood, self.mean_module, self.covar_module
        return Regression(*modules, rows, self._solver_for(rows))

    @torch.no_grad()
    def _planned_regression(self) -> Regression:
        """The same, with a plan for any large levels even if no fit has chosen one."""
        regression = self._regression()
        solver, count = regression.solver, regression.solver.num_approximated(regression.counts)
        if count and isinstance(solver, LargeSolver) and solver.plan == EXACT:
            plan = solver.best_plan(numbered(regression, count), regression, regression)
            self._state, regression = replace(self._state, plan=plan), regression.with_plan(plan)
        return regression

    def _current_state(self) -> FitState:
        """That of the fit, or only its single fit if a parameter has been changed since."""
        wanted = self.average or self._recipe.link == "nonlinear"
        valid = wanted and self._state.describes(parameter_vector(self))
        return self._state if valid else self._state.single_fit()

    def _build_process(self) -> Process:
        regression = self._planned_regression()
        build = partial(posterior_process, self._recipe, state=self._current_state())
        return build(linearised(regression, self._outcome, build))

    def _prediction(
        self, X: ArrayLike, level: Label | None, observation_noise: bool
    ) -> Prediction | SumPrediction:
        if self._takes_footprints and has_footprints(X):
            return predict_sums(self, *self._read_rows(X, level), observation_noise)
        return super()._prediction(X, level, observation_noise)

    def _noise_at(self, X: Tensor) -> Tensor:
        """The noise variance of new observations; where it is learned, its average."""
        likelihood, learned = self.likelihood, self._current_state().noise(self.likelihood.noise)
        noise = torch.where(likelihood.given.isnan(), learned, likelihood.given)
        source = split_source(X, likelihood.fidelity_feature)[1].long()
        if not self._state.rows.shapes:
            return noise[source]
        x = split_source(self.transform_inputs(X), self.columns.source)[0]
        return noise[source] * self._state.rows.factors(x, source)

    def _marginals(self, points: Tensor, observation_noise: bool) -> Pair:
        unfitted = len(self._dataset) and self.fit_result is None
        if unfitted and parameter_vector(self).tolist() == self._unfitted:
            named = dict(self.named_parameters())
            given = any(p.any() for name, p in named.items() if name.endswith("raw_lengthscale"))
            free = any(p.requires_grad for p in named.values())
            if free and (self._default_kernels or not given):
                message = "The model has not been fitted, so its hyperparameters are guesses"
                warn(f"{message}; call fit().")
        return super()._marginals(points, observation_noise)

    @property
    def _prior_map(self) -> InputMap:
        return super()._prior_map if self._recipe.physical else self._input_map

    def _fixed_columns(self) -> list[int]:
        return self._recipe.fixed_columns(self._dataset)

    # What GPyTorch and torch expect of an exact GP.

    def forward(self, X: Tensor) -> Gaussian:
        """The prior at `... x n x d` physical points; with large levels, Nystrom's form of it."""
        X = self._checked(X)
        mean, kernel, seen = self.mean_module, self.covar_module, self.transform_inputs(X)
        if not self._dataset.operator.pointwise and X.equal(self.train_inputs[0]):
            operator = self._all_rows().operator
            rows = RowPrior(PriorMoments(mean, kernel, frozen=False), seen, operator)
            gaussian = Gaussian(operator.apply(mean, seen), to_linear_operator(rows.covariance()))
        elif self._num_approximated():
            kernel = NystromKernel(kernel, self._inducing_for_loops().to(seen))
            gaussian = Gaussian(mean(seen), kernel(seen).evaluate_kernel())
        else:
            gaussian = Gaussian(mean(seen), kernel(seen))
        return with_noise(self, gaussian, X, self.likelihood.at)

    def __call__(self, X: Tensor) -> Gaussian:
        """As in GPyTorch: the prior in training mode, and the posterior in evaluation mode."""
        return self.forward(X) if self.training else self._joint(self._checked(X))

    def _inducing_for_loops(self) -> Tensor:
        if self._loop_points is None:
            regression = self._regression()
            assert isinstance(regression.solver, LargeSolver)
            self._loop_points = regression.solver.loop_points(regression)
        return self._loop_points

    def _joint(self, X: Tensor, observation_noise: bool | Tensor = False) -> Gaussian:
        if prior_mode.on():
            return self.likelihood(self.forward(X), noise=self._noise(X, observation_noise))
        return with_noise(self, super()._joint(X, observation_noise), X, self._noise_at)

    def set_train_data(self, *args: object, **kwargs: object) -> None:
        raise UnsupportedError(
            "The training data are fixed. Use with_data or condition_on_observations to add rows, "
            "or build a new model."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "likelihood" and not isinstance(value, SourceNoise):
            raise InputError("The model has a likelihood of its own; pass noise= or train_Yvar=.")
        if name in AsBuilt._fields and isinstance(value, Module):
            old = self._modules[name]
            if isinstance(old, SeparableKernel) and not isinstance(value, SeparableKernel):
                raise InputError("This model has several kernels; pass covar_module= to build it.")
            # Nothing that was worked out for the old module holds for the new one.
            self._as_built, self._cache = self._as_built.replaced(name), None
            self._default_kernels &= name == "mean_module"
            value = value.double() if any(p.itemsize < 8 for p in value.parameters()) else value
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._dataset.X.device
        super()._apply(fn, recurse)
        if (device := self._dataset.X.device) != before:
            self._state = self._state.to(device)
        return self

    def _save_to_state_dict(self, destination: StateDict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(state_entries(self._state, prefix, self._dataset.X.device))

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: object) -> None:
        self._state = pop_state(state_dict, prefix, self._state, self._dataset.X)
        keep_own(self, state_dict, prefix, self._default_kernels)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, object]:
        solver = self._solver
        if isinstance(solver, LargeSolver):
            solver = replace(solver, client=None)
        return {**super().__getstate__(), "_spec": replace(self._spec, solver=solver)}
