"""One source of a model as a model of the inputs alone, for code that knows of no sources."""

from functools import partialmethod
from operator import attrgetter
from typing import Self

import torch
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import Posterior
from botorch.sampling.pathwise import SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.models import GP
from torch import Tensor

from mfgp_torch.data.arrays import split_source, with_source
from mfgp_torch.errors import InputError
from mfgp_torch.interop.paths import length_scales
from mfgp_torch.models.composite import Composite
from mfgp_torch.models.outputs import INDEPENDENT
from mfgp_torch.models.surrogate import Surrogate


def at_fidelity(model: torch.nn.Module, fidelity: float | str | None = None) -> GPyTorchModel:
    """Return a BoTorch model of the inputs alone, which is `model` at one source or fidelity.

    It shares the model's hyperparameters and uses all its data. Its `train_inputs` are the points
    measured at that fidelity, and its `covar_module` sums up the prior there by one length scale
    per input, as a trust region needs.

    Args:
        model: Any model of this package, or a `ModelListGP` of them.
        fidelity: The source or the fidelity; by default the most accurate.
    """
    if isinstance(model, ModelListGP):
        return ModelListGP(*(at_fidelity(each, fidelity) for each in model.models))
    if not isinstance(model, Surrogate):
        raise InputError(f"model is a {type(model).__name__}; pass {INDEPENDENT}.")
    return FixedFidelity(model, fidelity)


class FixedFidelity(Composite, GPyTorchModel, GP):  # type: ignore[misc]
    """What `at_fidelity` returns for each output."""

    _num_outputs = 1

    def __init__(self, model: Surrogate, fidelity: float | str | None) -> None:
        super().__init__()
        self.model, self.fidelity, self.column = model, fidelity, model.fidelity_feature
        x = split_source(model.train_inputs[0].flatten(0, -2)[:1], self.column)[0]
        self.value = float(split_source(model._at_source(x, fidelity, "fidelity"), self.column)[1])

    def rows(self, x: Tensor) -> Tensor:
        """Lay out `... x d` points as the model's `train_X`."""
        return with_source(x, self.column, self.value)

    def _posterior(self, X: Tensor, chosen: list[int] | None, noise: bool | Tensor) -> Posterior:
        return self.model.posterior(self.rows(X), chosen, noise)

    def _given(self, method: str, X: Tensor, *args: object, **kwargs: object) -> Self:
        return type(self)(getattr(self.model, method)(self.rows(X), *args, **kwargs), self.fidelity)

    condition_on_observations = partialmethod(_given, "condition_on_observations")
    fantasize = partialmethod(_given, "fantasize")

    def get_fantasy_model(self, inputs: Tensor, *args: object, **kwargs: object) -> Self:
        return self._given("get_fantasy_model", inputs, *args, **kwargs)

    def forward(self, X: Tensor) -> MultivariateNormal:
        return self.model(self.rows(X))

    # BoTorch's lists of models apply `outcome_transform` themselves.
    likelihood, batch_shape, outcome_transform, _supports_cache_root = (
        property(attrgetter(f"model.{name}"))
        for name in ("likelihood", "batch_shape", "outcome_transform", "_supports_cache_root")
    )

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (split_source(self.model.train_inputs[0], self.column)[0][..., self._own, :],)

    @property
    def train_targets(self) -> Tensor:
        return self.model.train_targets[..., self._own]

    @property
    def _own(self) -> Tensor:
        sources = split_source(self.model.train_inputs[0], self.column)[1]
        return (sources == self.value).view(-1, sources.shape[-1]).all(0)

    @property
    @torch.no_grad()
    def covar_module(self) -> Kernel:
        """A scaled squared exponential like the prior here. Changing it changes nothing."""
        model, x = self.model, split_source(self.model.train_inputs[0], self.column)[0]
        X = self.rows(x[:: len(x) // 256 + 1])
        scales = length_scales(model, X, lambda pairs: model.forward(pairs).covariance_matrix)
        kernel = ScaleKernel(RBFKernel(ard_num_dims=x.shape[1])).to(x)
        kernel.base_kernel.lengthscale = split_source(scales, self.column)[0]
        kernel.outputscale = model.forward(X).variance.mean()
        return kernel


@DrawMatheronPaths.register(FixedFidelity)
def _draw(view: FixedFidelity, *, sample_shape: torch.Size, **samplers: object) -> SamplePath:
    paths = draw_matheron_paths(view.model, sample_shape)
    paths.input_transform = view.rows
    return paths
