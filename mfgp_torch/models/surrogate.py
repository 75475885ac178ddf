"""What every model offers its users and BoTorch, on top of any `Process`."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, Self

import gpytorch
import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_sources, as_tensor, check_finite
from mfgp_torch.errors import InputError
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import joint, marginals
from mfgp_torch.solvers.process import Conditioned, Process


class Surrogate(GPyTorchModel, gpytorch.Module, FantasizeMixin):
    """Prediction, conditioning and fantasies, in physical units and float64.

    A subclass supplies `_build_process`, `noise_at` and `with_data`.

    Args:
        train_X: `n x d` checked points, with the source column if there is one.
        train_y: `n` checked values.
        num_sources: The number of sources.
        fidelity_feature: The non-negative index of the source column, or None.
    """

    _num_outputs = 1
    # The cached root of a baseline of exact observations is a factor of rounding error.
    _supports_cache_root = False
    _X: Tensor
    _y: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_y: Tensor,
        num_sources: int = 1,
        fidelity_feature: int | None = None,
    ) -> None:
        gpytorch.Module.__init__(self)
        self.register_buffer("_X", train_X.detach().clone(), persistent=False)
        self.register_buffer("_y", train_y.detach().clone(), persistent=False)
        self.num_sources = num_sources
        self.fidelity_feature = fidelity_feature
        # (X, y, noise) of each `condition_on_observations` since the last fit.
        self._observed: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
        self._cache: tuple[Tensor, Process] | None = None

    @abstractmethod
    def _build_process(self) -> Process:
        """Condition on `_X` and `_y`, holding snapshots of modules rather than the modules."""

    @abstractmethod
    def noise_at(self, X: Tensor) -> Tensor:
        """The noise variance of a new observation at `... x N x d` points, `... x N`."""

    @abstractmethod
    def with_data(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Return a new model with these rows added, refitted from this one's hyperparameters."""

    @property
    def process(self) -> Process:
        """The posterior process, factorised again only when a hyperparameter has changed."""
        state = self._state()
        if self._cache is None or not torch.equal(state, self._cache[0]):
            # A factor made in inference mode could not serve gradients later.
            with torch.inference_mode(False):
                with torch.no_grad():
                    process = self._build_process()
                for observation in self._observed:
                    process = Conditioned(process, *observation)
                self._cache = self._state(), process
        return self._cache[1]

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

    def predict(
        self, X: ArrayLike, level: int | None = None, observation_noise: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and variance, each of shape `(N,)`, in bounded memory.

        Args:
            X: `N x d` points, without a source column.
            level: The source to predict; by default the most accurate.
            observation_noise: Whether to add that source's noise to the variance.
        """
        points = self.at_source(X, level)
        with torch.no_grad():
            mean, variance = marginals(self.process, self.query(points))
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
        """
        X = self.checked(X)
        noise = None
        if isinstance(observation_noise, Tensor) or observation_noise:
            noise = self._noise(X, None if observation_noise is True else observation_noise)
        posterior = GPyTorchPosterior(joint(self.process, self.query(X), noise))
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Return a model that has also seen `Y` at `X`, with the same hyperparameters.

        Args:
            X: `... x q x d` points, laid out as `train_X`.
            Y: `... x q x 1` values; extra leading dimensions are fantasies.
            noise: `... x q x 1` variances; by default the noise of each row's source.
        """
        X, Y = self.checked(X), as_tensor(Y, "Y", self._X.device)
        if Y.ndim == 1:
            Y = Y.unsqueeze(-1)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise InputError(f"Y has shape {tuple(Y.shape)}; pass ... x {X.shape[-2]} x 1 values.")
        check_finite(Y.movedim(-2, 0), "Y")
        if settings.propagate_grads.off():
            X, Y = X.detach(), Y.detach()
        observation = X.clone(), Y.squeeze(-1).clone(), self._noise(X, noise)
        process = Conditioned(self.process, *observation)
        assert self._cache is not None
        model = snapshot(self, trainable=True)
        model._observed = (*self._observed, observation)
        model._cache = self._cache[0], process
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
            Y = sampler(self.posterior(X, observation_noise=noise))
        with settings.propagate_grads(True):
            return self.condition_on_observations(X, Y, noise=noise)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> Self:
        """GPyTorch's name for conditioning, which `ModelListGP` calls."""
        noise = kwargs.get("noise")
        with settings.propagate_grads(True):
            return self.condition_on_observations(
                inputs, targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1)
            )

    def subset_output(self, idcs: list[int]) -> Self:
        if list(idcs) != [0]:
            raise InputError(f"idcs is {idcs}, but the model has the single output 0.")
        return self

    def query(self, X: Tensor) -> Tensor:
        """What the process is asked about checked points, before they are cut into chunks."""
        return X

    def _state(self) -> Tensor:
        return torch.cat([self._y[:0], *(p.data.reshape(-1) for p in self.parameters())])

    def _stacked(self, first: Tensor, others: list[Tensor]) -> Tensor:
        if not others:
            return first
        batch = self.batch_shape
        return torch.cat([part.expand(*batch, *part.shape[-2:]) for part in (first, *others)], -2)

    def checked(self, X: ArrayLike) -> Tensor:
        """Check `... x q x d` points in the layout of `train_X`."""
        points, columns = as_tensor(X, "X", self._X.device), self._X.shape[-1]
        if points.ndim == 1 and columns == 1:
            points = points.unsqueeze(-1)
        if points.ndim < 2 or points.shape[-1] != columns:
            hint = "" if self.fidelity_feature is None else ", the source column included"
            raise InputError(f"X has shape {tuple(points.shape)}; pass {columns} columns{hint}.")
        check_finite(points.movedim(-2, 0), "X")
        if self.fidelity_feature is not None:
            as_sources(points[..., self.fidelity_feature], "X", self.num_sources)
        return points

    def at_source(self, X: ArrayLike, source: int | None, name: str = "level") -> Tensor:
        """Check `N x d` points that have no source column, and give them one."""
        top, column = self.num_sources - 1, self.fidelity_feature
        source = top if source is None else source
        if not isinstance(source, Integral) or not 0 <= source <= top:
            raise InputError(f"{name} is {source!r}; pass a whole number from 0 to {top}.")
        if column is None:
            return as_points(X, "X", self._X.shape[-1], self._X.device)
        x = as_points(X, "X (without a source column)", self._X.shape[-1] - 1, self._X.device)
        return torch.cat([x[:, :column], x.new_full((len(x), 1), source), x[:, column:]], -1)

    def _noise(self, X: Tensor, given: ArrayLike | None) -> Tensor:
        if given is None:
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

        self._observed = tuple((move(X), move(y), move(noise)) for X, y, noise in self._observed)
        device = self._X.device
        torch.nn.Module._apply(self, move)
        # BoTorch's analytic acquisition functions call `.to()` at every evaluation.
        if self._X.device != device:
            self._cache = None
        return self

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        # BoTorch's version rescales the training data for transforms, and there are none.
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Loading writes in place, and buffers may be shared with snapshots and other models.
        for path, module in self.named_modules(prefix=prefix.rstrip(".")):
            for name, buffer in module._buffers.items():
                new = state_dict.get(f"{path}.{name}".lstrip("."))
                if buffer is not None and new is not None and not buffer.equal(new.to(buffer)):
                    module._buffers[name] = buffer.clone()
        self._cache = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        # The factor is n x n; the data that it is rebuilt from is n x d.
        return {**vars(self), "_cache": None}
