"""One source of a model as a model of the inputs alone, for code that knows of no sources."""

from typing import Any, Self

import torch
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from mfgp_torch.data.arrays import split_source, with_source
from mfgp_torch.errors import InputError
from mfgp_torch.interop.paths import length_scales
from mfgp_torch.models.outputs import MultiOutput
from mfgp_torch.models.surrogate import Surrogate


def at_fidelity(model: Any, fidelity: float | str | None = None) -> GPyTorchModel:
    """Return a BoTorch model of the inputs alone, which is `model` at one source or fidelity.

    It shares the model's hyperparameters and uses all its data. Its `train_inputs` are the points
    measured at that fidelity, and its `covar_module` sums up the prior there by one length scale
    per input, as a trust region needs.

    Args:
        model: Any model of this package.
        fidelity: The source or the fidelity; by default the most accurate.
    """
    if not isinstance(model, Surrogate | MultiOutput):
        raise InputError(f"model is a {type(model).__name__}; pass a model of mfgp_torch.")
    if isinstance(model, MultiOutput):
        return ModelListGP(*(FixedFidelity(each, fidelity) for each in model.models))
    return FixedFidelity(model, fidelity)


class FixedFidelity(GPyTorchModel, GP):
    """What `at_fidelity` returns for each output."""

    _num_outputs = 1
    _supports_cache_root = False

    def __init__(self, model: Any, fidelity: float | str | None) -> None:
        super().__init__()
        self.model, self.fidelity, self.column = model, fidelity, model.fidelity_feature
        x = split_source(model.train_inputs[0].flatten(0, -2)[:1], self.column)[0]
        self.value = float(split_source(model.at_source(x, fidelity, "fidelity"), self.column)[1])

    def rows(self, x: Tensor) -> Tensor:
        """Lay out `... x d` points as the model's `train_X`."""
        return with_source(x, self.column, self.value)

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        return self.model.posterior(self.rows(X), *args, **kwargs)

    def condition_on_observations(self, X: Tensor, Y: Tensor, *args: Any, **kwargs: Any) -> Self:
        model = self.model.condition_on_observations(self.rows(X), Y, *args, **kwargs)
        return type(self)(model, self.fidelity)

    def fantasize(self, X: Tensor, *args: Any, **kwargs: Any) -> Self:
        return type(self)(self.model.fantasize(self.rows(X), *args, **kwargs), self.fidelity)

    def get_fantasy_model(self, inputs: Tensor, *args: Any, **kwargs: Any) -> Self:
        model = self.model.get_fantasy_model(self.rows(inputs), *args, **kwargs)
        return type(self)(model, self.fidelity)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        self.model.custom_fit(type(mll)(self.likelihood, self.model), **options)
        return mll.eval()

    def forward(self, X: Tensor) -> Any:
        return self.model(self.rows(X))

    @property
    def likelihood(self) -> Any:
        return self.model.likelihood

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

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
def _draw(view: FixedFidelity, *, sample_shape: torch.Size, **samplers: Any) -> Any:
    paths = draw_matheron_paths(view.model, sample_shape)
    paths.input_transform = view.rows
    return paths
