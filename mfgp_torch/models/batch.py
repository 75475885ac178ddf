"""Independent models of a batch of training sets, as `batch_cross_validation` builds."""

from typing import Any

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.models import GP
from torch import Tensor
from torch.nn import ModuleList

from mfgp_torch.data.arrays import as_tensor
from mfgp_torch.errors import InputError
from mfgp_torch.models.outputs import Composite, OutputsGaussian, copied, rows_for, share
from mfgp_torch.models.transforms import joined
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
        # A fold may lack a source or a category that the others have.
        points = train_X.reshape(-1, train_X.shape[-1])
        values = as_tensor(train_Y, "train_Y").reshape(len(points), -1)
        columns = rows_for(kind, points, values, options)[0]
        for k, (X, Y) in enumerate(zip(as_tensor(train_X, "train_X"), train_Y, strict=True)):
            own = {name: share(each, k, len(train_X)) for name, each in copied(options).items()}
            own["train_Yvar"] = None if train_Yvar is None else train_Yvar[k]
            self.models.append(kind(columns.mark(X) if X.ndim == 2 else X, Y, **own))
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

        def join(gaussians: Any) -> Any:
            matrix = ScaleFreeCovariance(torch.cat([g.covariance_matrix for g in gaussians], dim))
            means = [each.mean for each in gaussians]
            if isinstance(gaussians[0], Gaussian):
                return Gaussian(torch.cat(means, dim + 1), matrix)
            return OutputsGaussian(torch.cat(means, dim), matrix, interleaved=False)

        return joined(parts, join, dim)
