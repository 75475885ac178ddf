"""Independent models of a batch of training sets, as `batch_cross_validation` builds."""

from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from mfgp_torch.errors import InputError
from mfgp_torch.models.outputs import copied
from mfgp_torch.solvers.distribution import Gaussian, ScaleFreeCovariance


class ModelBatch(GPyTorchModel, GP):
    """What a model's class returns for `b x n x d` training points: one of `models` for each."""

    def __init__(
        self, kind: Any, train_X: Tensor, train_Y: Tensor, train_Yvar: Any = None, **options: Any
    ) -> None:
        super().__init__()
        self.models: Any = ModuleList()
        if len(train_Y) != len(train_X):
            raise InputError(f"train_X holds {len(train_X)} data sets and train_Y {len(train_Y)}.")
        for k, (X, Y) in enumerate(zip(train_X, train_Y, strict=True)):
            own = {name: _member(each, k, len(train_X)) for name, each in copied(options).items()}
            self.models.append(
                kind(X, Y, train_Yvar=None if train_Yvar is None else train_Yvar[k], **own)
            )
        self._num_outputs = self.models[0].num_outputs
        self.likelihood = self.models[0].likelihood

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models)])

    def fit(self) -> Self:
        """Fit each model."""
        for model in self.models:
            model.fit()
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        for model in self.models:
            model.custom_fit(type(mll)(model.likelihood, model), **options)
        return mll.eval()

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> GPyTorchPosterior:
        """Each model at its own points of `... x b x q x d`, or all at the same ones."""
        X = X.expand(*X.shape[:-3], *self.batch_shape, *X.shape[-2:])
        parts = [m.posterior(X[..., k, :, :], *args, **kwargs) for k, m in enumerate(self.models)]
        if not isinstance(parts[0], GPyTorchPosterior):
            raise UnsupportedError(
                "A batch takes no nonlinear outcome transform; use cross_validate."
            )
        mean = torch.stack([part.mean for part in parts], -3)
        matrix = torch.stack([part.distribution.covariance_matrix for part in parts], -3)
        if mean.shape[-1] == 1:
            return GPyTorchPosterior(Gaussian(mean[..., 0], ScaleFreeCovariance(matrix)))
        return GPyTorchPosterior(MultitaskMultivariateNormal(mean, matrix, interleaved=False))


def _member(option: Any, index: int, count: int) -> Any:
    """Cut a module that was built for the whole batch down to one model's share."""
    for module in option.modules() if isinstance(option, Module) else ():
        shapes = [k for k, v in vars(module).items() if k.endswith("batch_shape") and v == (count,)]
        vars(module).update(dict.fromkeys(shapes, torch.Size()))
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, tensor in tensors if shapes else ():
            if tensor.shape[:1] == (count,) and name not in ("indices", "active_dims"):
                own = tensor.detach()[index].clone()
                setattr(module, name, Parameter(own) if isinstance(tensor, Parameter) else own)
    return option
