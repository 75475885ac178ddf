"""What every model offers its users and BoTorch, on top of any `Process`."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import gpytorch
import numpy as np
import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.arrays import ArrayLike, as_sources, as_tensor, check_finite, with_source
from mfgp_torch.data.cells import Cells, Label
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.models.posteriors import physical_posterior
from mfgp_torch.models.sums import SumPrediction
from mfgp_torch.models.transforms import (
    TRANSFORMS,
    InputMap,
    OutcomeMap,
    Pair,
    Prediction,
    check_transform,
    claimed,
    steps,
)
from mfgp_torch.records import StateDict
from mfgp_torch.snapshot import parameter_vector, snapshot
from mfgp_torch.solvers.distribution import Gaussian, joint, marginals
from mfgp_torch.solvers.process import Conditioned, Observations, Process
from mfgp_torch.solvers.regression import DenseSolver, Solver


class Surrogate(GPyTorchModel, gpytorch.Module, FantasizeMixin):
    """Prediction, conditioning and fantasies, in physical units and float64.

    A subclass supplies `_build_process`, `_noise_at` and `with_data`. The dataset's points are
    physical and its values transformed. As in BoTorch, a model has no attribute for a transform
    that it lacks, and assigning an outcome transform says that the values have been through it.
    """

    _num_outputs = 1

    def __init__(self, data: Dataset) -> None:
        gpytorch.Module.__init__(self)
        self._dataset = data
        # One for each `condition_on_observations`, with transformed values.
        self._observed: tuple[Observations, ...] = ()
        self._cache: tuple[Tensor, Process] | None = None

    @abstractmethod
    def _build_process(self) -> Process:
        """Condition on the dataset, holding snapshots of modules rather than the modules."""

    @abstractmethod
    def _noise_at(self, X: Tensor) -> Tensor:
        """The noise variance of a new observation at `... x N x d` points, `... x N`."""

    @property
    def process(self) -> Process:
        """The posterior process, factorised again only when a hyperparameter has changed."""
        cache = self._cache
        if cache is None or not torch.equal(parameter_vector(self), cache[0]):
            # A factor made in inference mode could not serve gradients later.
            with torch.inference_mode(False):
                with torch.no_grad():
                    process = self._build_process()
                for X, y, noise in self._observed:
                    process = Conditioned(process, self._query(X), y, noise)
                cache = self._cache = parameter_vector(self), process
        return cache[1]

    @property
    def columns(self) -> Columns:
        return self._dataset.columns

    @property
    def outputs(self) -> Columns:
        return self._dataset.outputs

    @property
    def num_sources(self) -> int:
        return self._dataset.num_sources

    @property
    def fidelity_feature(self) -> int | None:
        return self.columns.source

    @property
    def inputs(self) -> Columns:
        """The columns that `predict` takes: all but the source or the fidelity."""
        return self.columns.without(self.fidelity_feature)

    @property
    def sources(self) -> Sequence[Label]:
        """What `level=` calls each source, least accurate first."""
        column = self.columns.source
        return (column is not None and self.columns[column].labels) or range(self.num_sources)

    @property
    def batch_shape(self) -> torch.Size:
        return self.process.batch_shape if self._observed else torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._stacked(self._dataset.X, [each.X for each in self._observed]),)

    @property
    def train_targets(self) -> Tensor:
        added = [each.y.unsqueeze(-1) for each in self._observed]
        return self._stacked(self._dataset.Y, added).squeeze(-1)

    def training_rows(self) -> tuple[ArrayLike, Tensor]:
        """Copies of `train_X` and `train_Y`, in physical units, that tell a model their columns."""
        X = self.train_inputs[0].detach()
        Y = self._outcome.physical(self.train_targets.detach(), X).unsqueeze(-1)
        return self.columns.mark(X.clone()), self.outputs.mark(Y.clone())

    def predict(
        self, X: ArrayLike, level: Label | None = None, observation_noise: bool = False
    ) -> Pair:
        """Return the mean and variance, each of shape `(N,)`, in bounded memory.

        Args:
            X: `N x d` points without a source column, or a table with the inputs' names. `Kriging`
                and a model of an ensemble also take a list of footprints.
            level: The label or number of the source to predict; by default the most accurate.
            observation_noise: Whether to add that source's noise to the variance.
        """
        return self._prediction(X, level, observation_noise).moments()

    def interval(
        self,
        X: ArrayLike,
        probability: float = 0.95,
        level: Label | None = None,
        observation_noise: bool = False,
    ) -> Pair:
        """Return the ends of the central interval that holds each value with this probability."""
        return self._prediction(X, level, observation_noise).interval(probability)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: object,
    ) -> Posterior:
        """BoTorch's joint, differentiable posterior at `... x q x d` points laid out as `train_X`.

        `observation_noise` adds each row's own noise if true, or `... x q x 1` given variances.
        The result is rounded to float32 if both `X` and the training points came as float32.
        """
        single = self.columns[0].single and torch.is_tensor(X) and X.dtype is torch.float32
        points = self._checked(self._input_map.perturbed(self._read(X)))
        gaussian = self._joint(points, observation_noise)
        dtype = X.dtype if single else points.dtype
        posterior = physical_posterior(self._outcome, gaussian, points, dtype)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: ArrayLike | None = None
    ) -> Self:
        """Return a model that has also seen `Y` at `X`, with the same hyperparameters.

        Args:
            X: `... x q x d` points, laid out as `train_X`.
            Y: `... x q x 1` values; extra leading dimensions are fantasies.
            noise: `... x q x 1` variances, after any outcome transform as in BoTorch; by default
                the noise of each row's source.
        """
        X = self._checked(X)
        if self.outputs.table_of(Y, "Y"):
            Y = self._dataset.with_rows(X, Y, None, names=("Y", "noise")).Y
        Y = as_tensor(Y, "Y", X.device)
        if Y.ndim == 1:
            Y = Y.unsqueeze(-1)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise InputError(f"Y has shape {tuple(Y.shape)}; pass ... x {X.shape[-2]} x 1 values.")
        check_finite(Y.movedim(-2, 0), "Y")
        if settings.propagate_grads.off():
            X, Y = X.detach(), Y.detach()
        return self._conditioned(X, self._outcome.transformed(Y.squeeze(-1), X), noise)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **kwargs: object,
    ) -> Self:
        """Condition on samples of the noisy values at `X`, each with its own source's noise."""
        X = self._checked(X)
        self._check_room(X)
        noise = self._noise(X, observation_noise).unsqueeze(-1)
        if X.shape[-2] == 0:
            Y = X.new_empty(*sampler.sample_shape, *X.shape[:-2], *self.batch_shape, 0, 1)
        else:
            Y = sampler(GPyTorchPosterior(self._joint(X, noise)))
        return self._conditioned(X, Y.squeeze(-1), noise)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, **kwargs: object
    ) -> Self:
        """GPyTorch's conditioning, which `ModelListGP` calls with values already transformed."""
        with settings.propagate_grads(True):
            Y = self._outcome.physical(targets.double(), inputs).unsqueeze(-1)
            return self.condition_on_observations(
                inputs, Y, noise if noise is None else noise[..., None]
            )

    def subset_output(self, idcs: list[int]) -> Self:
        if list(idcs) != [0]:
            raise InputError(f"idcs is {idcs}, but the model has the single output 0.")
        return self

    def transform_inputs(self, X: Tensor, input_transform: Module | None = None) -> Tensor:
        """Physical `... x n x d` points as the mean and kernel see them."""
        if input_transform is None:
            return self._prior_map.seen(X, training=True)
        return self._input_map._replace(steps=steps(input_transform)).seen(X, training=True)

    def _prediction(
        self, X: ArrayLike, level: Label | None, observation_noise: bool
    ) -> Prediction | SumPrediction:
        return self._at_points(X, level, observation_noise)

    def _at_points(self, X: ArrayLike, level: Label | None, observation_noise: bool) -> Prediction:
        points = self._at_source(X, level)
        return self._outcome.prediction(*self._marginals(points, observation_noise), points)

    @torch.no_grad()
    def _marginals(self, points: Tensor, observation_noise: bool) -> Pair:
        points = self._input_map.perturbed(points, one_each=True)
        mean, variance = marginals(self.process, self._query(points), self._solver.workers)
        return mean, variance + self._noise_at(points) if observation_noise else variance

    def _joint(self, X: Tensor, observation_noise: bool | Tensor = False) -> Gaussian:
        noisy = isinstance(observation_noise, Tensor) or observation_noise
        noise = self._noise(X, observation_noise) if noisy else None
        return joint(self.process, self._query(X), noise)

    def _conditioned(self, X: Tensor, y: Tensor, noise: ArrayLike | None) -> Self:
        self._check_room(X)
        new = Observations(X.clone(), y.clone(), self._noise(X, noise))
        process = Conditioned(self.process, self._query(new.X), new.y, new.noise)
        model = snapshot(self, trainable=True)
        model._observed, model._cache = (*self._observed, new), (parameter_vector(self), process)
        return model

    def _check_room(self, X: Tensor) -> None:
        count = X.shape[-2] + sum(each.X.shape[-2] for each in self._observed)
        if count > (most := self._solver.max_rows):
            raise InputError(
                f"Conditioning on {count:,} rows factorises them densely, and max_rows is "
                f"{most:,}. Add them by with_data to a model for large samples, or raise max_rows."
            )

    @property
    def _solver(self) -> Solver:
        return DenseSolver()

    @property
    def _outcome(self) -> OutcomeMap:
        transform = cast(OutcomeTransform | None, self._modules.get("outcome_transform"))
        return OutcomeMap.of(transform, self._dataset.Y, self._dataset.X)

    @property
    def _input_map(self) -> InputMap:
        links = steps(self._modules.get("input_transform"))
        return InputMap(links, self.columns, self._fixed_columns() if links else [])

    @property
    def _prior_map(self) -> InputMap:
        """The same, if the prior is not tied to physical points; here it is."""
        return InputMap([], self.columns, [])

    def _fixed_columns(self) -> list[int]:
        return self.columns.discrete

    def _query(self, X: Tensor) -> Tensor:
        """What the process is asked about checked points, before they are cut into chunks."""
        return self._prior_map.seen(X, training=False)

    def _stacked(self, first: Tensor, others: list[Tensor]) -> Tensor:
        if not others:
            return first
        batch = self.batch_shape
        return torch.cat([part.expand(*batch, *part.shape[-2:]) for part in (first, *others)], -2)

    def _read(self, X: ArrayLike) -> Tensor:
        if self.columns.table_of(X, "X"):
            return self.columns.read(X, "X", self._dataset.X.device)
        return as_tensor(X, "X", self._dataset.X.device)

    def _checked(self, X: ArrayLike) -> Tensor:
        """Check `... x q x d` points in the layout of `train_X`."""
        points, columns = self._read(X), len(self.columns)
        if points.ndim == 1 and columns == 1:
            points = points.unsqueeze(-1)
        if points.ndim < 2 or points.shape[-1] != columns:
            hint = "" if self.fidelity_feature is None else ", the source column included"
            raise InputError(f"X has shape {tuple(points.shape)}; pass {columns} columns{hint}.")
        check_finite(points.movedim(-2, 0), "X")
        if (column := self.columns.source) is not None:
            as_sources(points[..., column], "X", self.num_sources)
        return points

    def _source_number(self, level: Label | None, name: str = "level") -> int:
        """The position of a source, given by its label or number; by default the most accurate."""
        labels, numbers = self.sources, range(self.num_sources)
        if level is None:
            return numbers[-1]
        # Where sources are called 1 and 2, say, a number could be read either way.
        ambiguous = any(label in numbers and label != k for k, label in enumerate(labels))
        if isinstance(labels, range) or (level in numbers and not ambiguous):
            return whole_number(level, name, 0, numbers[-1])
        return int(Cells([level], name).positions(labels, "sources")[0])

    def _at_source(self, X: ArrayLike, source: Label | None, name: str = "level") -> Tensor:
        """Check `N x d` points that have no source column, and give them one."""
        number, column = self._source_number(source, name), self.fidelity_feature
        name = "X" if column is None else "X (without a source column)"
        x = self.inputs.read(X, name, self._dataset.X.device, number)
        return with_source(x, column, number)

    def _noise(self, X: Tensor, given: ArrayLike | None) -> Tensor:
        if given is None or given is True or given is np.True_:
            return self._noise_at(X).detach()
        noise = as_tensor(given, "noise", X.device)
        if noise.ndim > 1 and noise.shape[-1] == 1:
            noise = noise.squeeze(-1)
        if noise.shape[-1:] not in ((), (1,), X.shape[-2:-1]) or not (noise >= 0).all():
            raise InputError(f"noise must be ... x {X.shape[-2]} x 1 variances, none negative.")
        return noise.expand(*noise.shape[:-1], X.shape[-2])

    # What torch and BoTorch expect of a module.

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in TRANSFORMS:
            return super().__setattr__(name, value)
        check_transform(name, value)
        if not all(getattr(step, "_is_trained", True) for step in steps(value)):
            raise InputError("This Standardize has seen no values; pass it to the constructor.")
        self._modules.pop(name, None)
        self._cache = None
        if value is not None:
            self._modules[name] = claimed(value).to(self._dataset.X)
            if name == "input_transform" and value.training:
                self._input_map.learn_bounds(self._dataset.X)
            self.train(self.training)

    def train(self, mode: bool = True) -> Self:
        # In training mode a transform would learn its bounds from whatever passed through it.
        Module.train(self, mode)
        for name in TRANSFORMS.keys() & self._modules.keys():
            self.get_submodule(name).eval()
        return self

    def eval(self) -> Self:
        return self.train(False)

    def _set_transformed_inputs(self) -> None:
        """BoTorch's lists of models call this and the next, but our points stay physical."""

    _revert_to_original_inputs = _set_transformed_inputs

    @property
    def _supports_cache_root(self) -> bool:
        # The root of a baseline of exact observations is a factor of rounding error. Perturbed
        # points are not observed, and BoTorch needs the root for them.
        return any(step.is_one_to_many for step in self._input_map.steps)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:
            # `.to()` changes the device only: float32 cannot factorise these matrices.
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        # BoTorch's analytic acquisition functions call `.to()` at every evaluation.
        device = fn(self._dataset.Y[:0]).device
        if all(each.device == device for each in (self._dataset.Y, *self.parameters())):
            return self
        self._dataset, self._cache = self._dataset.to(device), None
        self._observed = tuple(Observations(*map(move, each)) for each in self._observed)
        return Module._apply(self, move)

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: StateDict,
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> tuple[list[str], list[str]]:
        # BoTorch's version would replace the training data.
        return Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: object) -> None:
        # Loading writes in place, and buffers may be shared with snapshots and other models.
        for key, buffer in list(self.named_buffers(remove_duplicate=False)):
            if not buffer.equal(state_dict.get(prefix + key, buffer).to(buffer)):
                path, _, name = key.rpartition(".")
                self.get_submodule(path)._buffers[name] = buffer.clone()
        self._cache = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, object]:
        # The factor is n x n; the data that it is rebuilt from is n x d.
        return {**vars(self), "_cache": None}
