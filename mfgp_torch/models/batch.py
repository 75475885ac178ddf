"""Independent models of a batch of training sets, as `batch_cross_validation` builds."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import GPyTorchPosterior
from gpytorch.models import GP
from torch import Tensor
from torch.nn import ModuleList

from mfgp_torch.errors import InputError
from mfgp_torch.models.outputs import Composite, OutputsGaussian, copied, share
from mfgp_torch.solvers.distribution import Gaussian, ScaleFreeCovariance


class ModelBatch(Composite, GPyTorchModel, GP):  # type: ignore[misc]
    """What a model's class returns for `b x n x d` training points: one of `models` for each."""

    def __init__(
        self, kind: Any, train_X: Tensor, train_Y: Tensor, train_Yvar: Any = None, **options: Any
    ) -> None:
        super().__init__()
        self.models = ModuleList()
        if len(train_Y) != len(train_X):
            raise InputError(f"train_X holds {len(train_X)} data sets and train_Y {len(train_Y)}.")
        for k, (X, Y) in enumerate(zip(train_X, train_Y, strict=True)):
            own = {name: share(each, k, len(train_X)) for name, each in copied(options).items()}
            own["train_Yvar"] = None if train_Yvar is None else train_Yvar[k]
            self.models.append(kind(X, Y, **own))
        self._num_outputs = self.models[0].num_outputs
        self.likelihood = self.models[0].likelihood

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models), *self.models[0].batch_shape])

    def _posterior(self, X: Tensor, chosen: Any, noise: Any) -> Any:
        """Each model at its own points of `... x b x q x d`, or all at the same ones."""
        shape, parts = torch.broadcast_shapes(X.shape[:-2], self.batch_shape), []
        dim = -2 - len(self.batch_shape)
        for k, model in enumerate(self.models):
            x, own = (
                each.expand(*shape, -1, -1).narrow(dim, k, 1) if torch.is_tensor(each) else each
                for each in (X, noise)
            )
            parts.append(model.posterior(x, chosen, own))
        if not isinstance(parts[0], GPyTorchPosterior):
            raise UnsupportedError("A batch takes no nonlinear transform; use cross_validate.")
        mean = torch.cat([part.mean for part in parts], dim)
        matrix = ScaleFreeCovariance(torch.cat([part.covariance_matrix for part in parts], dim))
        if mean.shape[-1] == 1:
            return GPyTorchPosterior(Gaussian(mean[..., 0], matrix))
        return GPyTorchPosterior(OutputsGaussian(mean, matrix, interleaved=False))
