"""What every model offers its users and BoTorch, on top of any `Process`."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_sources, as_tensor, check_finite, with_source
from mfgp_torch.data.cells import Cells, Label
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.models.transforms import Pair, Transformed, quantiles
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import Gaussian, joint, marginals
from mfgp_torch.solvers.process import Conditioned, Process
from mfgp_torch.solvers.workers import HERE


class Surrogate(Transformed, GPyTorchModel, gpytorch.Module, FantasizeMixin):
    """Prediction, conditioning and fantasies, in physical units and float64.

    A subclass supplies `_build_process`, `noise_at` and `with_data`.

    Args:
        train_X: `n x d` checked points, with the source column if there is one.
        train_y: `n` checked values, after any outcome transform.
        num_sources: The number of sources.
        columns: The description of `train_X`'s columns; by default, unnamed numbers.
    """

    _num_outputs = 1
    _workers: Any = HERE
    _y: Tensor

    def __init__(
        self, train_X: Tensor, train_y: Tensor, num_sources: int = 1, columns: Columns | None = None
    ) -> None:
        gpytorch.Module.__init__(self)
        self.register_buffer("_X", train_X.detach().clone(), persistent=False)
        self.register_buffer("_y", train_y.detach().clone(), persistent=False)
        self.columns = columns or Columns([Column()] * train_X.shape[-1])
        self.outputs = Columns([Column()])
        self.num_sources, self.fidelity_feature = num_sources, self.columns.source
        # (X, y, noise) of each `condition_on_observations` since the last fit.
        self._observed: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
        self._cache: tuple[Tensor, Process] | None = None

    @abstractmethod
    def _build_process(self) -> Process:
        """Condition on `_X` and `_y`, holding snapshots of modules rather than the modules."""

    @abstractmethod
    def noise_at(self, X: Tensor) -> Tensor:
        """The noise variance of a new observation at `... x N x d` points, `... x N`."""

    @property
    def process(self) -> Process:
        """The posterior process, factorised again only when a hyperparameter has changed."""
        state = self._state()
        if self._cache is None or not torch.equal(state, self._cache[0]):
            # A factor made in inference mode could not serve gradients later.
            with torch.inference_mode(False):
                with torch.no_grad():
                    process = self._build_process()
                for X, y, noise in self._observed:
                    process = Conditioned(process, self.query(X), y, noise)
                self._cache = self._state(), process
        return self._cache[1]

    @property
    def inputs(self) -> Columns:
        """The columns that `predict` takes: all but the source or the fidelity."""
        return self.columns.without(self.fidelity_feature)

    @property
    def batch_shape(self) -> torch.Size:
        return self.process.batch_shape if self._observed else torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._stacked(self._X, [X for X, _, _ in self._observed]),)

    @property
    def train_targets(self) -> Tensor:
        added = [y.unsqueeze(-1) for _, y, _ in self._observed]
        return self._stacked(self._y.unsqueeze(-1), added).squeeze(-1)

    def training_rows(self) -> tuple[Tensor, Tensor]:
        """Copies of `train_X` and `train_Y`, in physical units, that tell a model their columns."""
        X = self.train_inputs[0].detach()
        Y = self.physical_values(self.train_targets.detach(), X).unsqueeze(-1)
        return self.columns.mark(X.clone()), self.outputs.mark(Y.clone())

    def predict(self, X: ArrayLike, level: Any = None, observation_noise: bool = False) -> Pair:
        """Return the mean and variance, each of shape `(N,)`, in bounded memory.

        Args:
            X: `N x d` points without a source column, or a table with the inputs' names.
            level: The label or number of the source to predict; by default the most accurate.
            observation_noise: Whether to add that source's noise to the variance.
        """
        points = self.at_source(X, level)
        return self.physical_moments(*self._marginals(points, observation_noise), points)

    def interval(
        self,
        X: ArrayLike,
        probability: float = 0.95,
        level: Any = None,
        observation_noise: bool = False,
    ) -> Pair:
        """Return the ends of the central interval that holds each value with this probability."""
        points = self.at_source(X, level)
        moments = self._marginals(points, observation_noise)
        return quantiles(lambda z: self.physical_values(z, points), *moments, probability)

    @torch.no_grad()
    def _marginals(self, points: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        points = self._perturbed(points, one_each=True)
        mean, variance = marginals(self.process, self.query(points), self._workers)
        return mean, variance + self.noise_at(points) if observation_noise else variance

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> GPyTorchPosterior:
        """BoTorch's joint, differentiable posterior at `... x q x d` points laid out as `train_X`.

        `observation_noise` adds each row's own noise if true, or `... x q x 1` given variances.
        The result is rounded to float32 if both `X` and the training points came as float32.
        """
        single = self.columns[0].single and getattr(X, "dtype", None) is torch.float32
        points = self.checked(self._perturbed(self._read(X)))
        gaussian = self._joint(points, observation_noise)
        posterior = self._physical_posterior(gaussian, points, X.dtype if single else points.dtype)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def _joint(self, X: Tensor, observation_noise: bool | Tensor = False) -> Gaussian:
        noisy = isinstance(observation_noise, Tensor) or observation_noise
        noise = self._noise(X, observation_noise) if noisy else None
        return joint(self.process, self.query(X), noise)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Any = None) -> Self:  # type: ignore[override]
        """Return a model that has also seen `Y` at `X`, with the same hyperparameters.

        Args:
            X: `... x q x d` points, laid out as `train_X`.
            Y: `... x q x 1` values; extra leading dimensions are fantasies.
            noise: `... x q x 1` variances, after any outcome transform as in BoTorch; by default
                the noise of each row's source.
        """
        X, Y = self.checked(X), as_tensor(Y, "Y", self._X.device)
        if Y.ndim == 1:
            Y = Y.unsqueeze(-1)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise InputError(f"Y has shape {tuple(Y.shape)}; pass ... x {X.shape[-2]} x 1 values.")
        check_finite(Y.movedim(-2, 0), "Y")
        if settings.propagate_grads.off():
            X, Y = X.detach(), Y.detach()
        return self._conditioned(X, self.transformed_values(Y.squeeze(-1), X), noise)

    def _conditioned(self, X: Tensor, y: Tensor, noise: Tensor | None) -> Self:
        X, y, noise = X.clone(), y.clone(), self._noise(X, noise)
        process = Conditioned(self.process, self.query(X), y, noise)
        assert self._cache is not None
        model = snapshot(self, trainable=True)
        model._observed, model._cache = (*self._observed, (X, y, noise)), (self._cache[0], process)
        return model

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Condition on samples of the noisy values at `X`, each with its own source's noise."""
        X = self.checked(X)
        noise = self._noise(X, observation_noise).unsqueeze(-1)
        if X.shape[-2] == 0:
            Y = X.new_empty(*sampler.sample_shape, *X.shape[:-2], *self.batch_shape, 0, 1)
        else:
            Y = sampler(GPyTorchPosterior(self._joint(X, noise)))
        return self._conditioned(X, Y.squeeze(-1), noise)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> Self:
        """GPyTorch's conditioning, which `ModelListGP` calls with values already transformed."""
        noise = None if kwargs.get("noise") is None else kwargs["noise"].unsqueeze(-1)
        with settings.propagate_grads(True):
            Y = self.physical_values(targets.double(), inputs).unsqueeze(-1)
            return self.condition_on_observations(inputs, Y, noise)

    def subset_output(self, idcs: list[int]) -> Self:
        if list(idcs) != [0]:
            raise InputError(f"idcs is {idcs}, but the model has the single output 0.")
        return self

    def query(self, X: Tensor) -> Tensor:
        """What the process is asked about checked points, before they are cut into chunks."""
        return self.transform_inputs(X, training=False)

    def _state(self) -> Tensor:
        return torch.cat([self._y[:0], *(p.data.reshape(-1) for p in self.parameters())])

    def _stacked(self, first: Tensor, others: list[Tensor]) -> Tensor:
        if not others:
            return first
        batch = self.batch_shape
        return torch.cat([part.expand(*batch, *part.shape[-2:]) for part in (first, *others)], -2)

    def _read(self, X: ArrayLike) -> Tensor:
        if self.columns.table_of(X, "X"):
            return self.columns.read(X, "X", self._X.device)
        return as_tensor(X, "X", self._X.device)

    def checked(self, X: ArrayLike) -> Tensor:
        """Check `... x q x d` points in the layout of `train_X`."""
        points, columns = self._read(X), self._X.shape[-1]
        if points.ndim == 1 and columns == 1:
            points = points.unsqueeze(-1)
        if points.ndim < 2 or points.shape[-1] != columns:
            hint = "" if self.fidelity_feature is None else ", the source column included"
            raise InputError(f"X has shape {tuple(points.shape)}; pass {columns} columns{hint}.")
        check_finite(points.movedim(-2, 0), "X")
        if (column := self.columns.source) is not None:
            as_sources(points[..., column], "X", self.num_sources)
        return points

    @property
    def sources(self) -> Sequence[Label]:
        """What `level=` calls each source, least accurate first."""
        column = self.columns.source
        return (column is not None and self.columns[column].labels) or range(self.num_sources)

    def source_number(self, level: Any, name: str = "level") -> int:
        """The position of a source, given by its label or number; by default the most accurate."""
        labels, numbers = self.sources, range(self.num_sources)
        if level is None:
            return numbers[-1]
        # Where sources are called 1 and 2, say, a number could be read either way.
        ambiguous = any(label in numbers and label != k for k, label in enumerate(labels))
        if isinstance(labels, range) or (level in numbers and not ambiguous):
            return whole_number(level, name, 0, numbers[-1])
        return int(Cells([level], name).positions(labels, "sources")[0])

    def at_source(self, X: ArrayLike, source: Any, name: str = "level") -> Tensor:
        """Check `N x d` points that have no source column, and give them one."""
        source, column = self.source_number(source, name), self.fidelity_feature
        name = "X" if column is None else "X (without a source column)"
        return with_source(self.inputs.read(X, name, self._X.device, source), column, source)

    def _noise(self, X: Tensor, given: ArrayLike | None) -> Tensor:
        if given is None or given is True or given is np.True_:
            return self.noise_at(X).detach()
        noise = as_tensor(given, "noise", X.device)
        if noise.ndim > 1 and noise.shape[-1] == 1:
            noise = noise.squeeze(-1)
        if noise.shape[-1:] not in ((), (1,), X.shape[-2:-1]) or not (noise >= 0).all():
            raise InputError(f"noise must be ... x {X.shape[-2]} x 1 variances, none negative.")
        return noise.expand(*noise.shape[:-1], X.shape[-2])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:
            # `.to()` changes the device only: float32 cannot factorise these matrices.
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        # BoTorch's analytic acquisition functions call `.to()` at every evaluation.
        device = fn(self._y[:0]).device
        if all(each.device == device for each in (self._y, *self.parameters())):
            return self
        self._observed = tuple((move(X), move(y), move(noise)) for X, y, noise in self._observed)
        self._cache = None
        return torch.nn.Module._apply(self, move)

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Any, strict: bool = True, keep_transforms: Any = True, assign: Any = False
    ) -> Any:
        # BoTorch's version would replace the training data.
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Loading writes in place, and buffers may be shared with snapshots and other models.
        for key, buffer in list(self.named_buffers(remove_duplicate=False)):
            if not buffer.equal(state_dict.get(prefix + key, buffer).to(buffer)):
                path, _, name = key.rpartition(".")
                self.get_submodule(path)._buffers[name] = buffer.clone()
        self._cache = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        # The factor is n x n; the data that it is rebuilt from is n x d.
        return {**vars(self), "_cache": None}
