"""Independent models of a batch of training sets, as `batch_cross_validation` builds."""

from collections.abc import Sequence
from functools import partial

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module, ModuleList

from mfgp_torch.models.composite import Composite
from mfgp_torch.models.posteriors import joined, outputs_gaussian
from mfgp_torch.solvers.distribution import Gaussian


class ModelBatch(Composite, GPyTorchModel, GP):  # type: ignore[misc]
    """What a model's class returns for `b x n x d` training points: one of `models` for each."""

    def __init__(self, models: Sequence[Module]) -> None:
        super().__init__()
        self.add_module("models", ModuleList(models))
        self._num_outputs = self.models[0].num_outputs
        self.likelihood = self.models[0].likelihood

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models), *self.models[0].batch_shape])

    def _posterior(self, X: Tensor, chosen: list[int] | None, noise: bool | Tensor) -> Posterior:
        """Each model at its own points of `... x b x q x d`, or all at the same ones."""
        shape, parts = torch.broadcast_shapes(X.shape[:-2], self.batch_shape), []
        dim = -2 - len(self.batch_shape)
        for k, model in enumerate(self.models):
            own = partial(_element, shape, dim, k)
            parts.append(
                model.posterior(own(X), chosen, own(noise) if torch.is_tensor(noise) else noise)
            )

        def join(gaussians: list[MultivariateNormal]) -> MultivariateNormal:
            matrix = torch.cat([each.covariance_matrix for each in gaussians], dim)
            means = [g.mean.unsqueeze(-1) if isinstance(g, Gaussian) else g.mean for g in gaussians]
            return outputs_gaussian(torch.cat(means, dim), matrix)

        return joined(parts, join, dim)


def _element(shape: torch.Size, dim: int, index: int, tensor: Tensor) -> Tensor:
    return tensor.expand(*shape, -1, -1).narrow(dim, index, 1)
