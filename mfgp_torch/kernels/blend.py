"""The default correlation: a learned blend of a smooth and a rough one."""

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.kernels.matern import blend
from mfgp_torch.records import FromArguments, StateDict


def log_scale() -> Positive:
    """A constraint under which a gradient step means the same in any units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class Coordinates(torch.nn.Module, FromArguments):
    """A map from `... x n x d` inputs to the `... x n x c` coordinates that set their distances.

    Its parameters, if any, have no units, and a fit gives them standard normal priors.
    """

    groups: list[int]
    """For each coordinate, the number of its length scale."""

    def span(self, x: Tensor) -> Tensor:
        """The extent of `n x d` inputs for each length scale: that of a uniform sample."""
        variances = self(x).detach().var(0, correction=0)
        groups = torch.tensor(self.groups, device=x.device)
        totals = variances.new_zeros(max(self.groups) + 1).index_add(0, groups, variances)
        return torch.where(totals > 1e-20 * totals.max(), (12 * totals).sqrt(), 1.0)


class BlendKernel(Kernel):
    """`(1 - roughness) Gaussian + roughness Matern-3/2`, with shared length scales.

    Analytic functions drive the roughness to zero and measured data seldom do, so one fit chooses
    between the two families or averages them.

    Args:
        coordinates: A map of the inputs, such as an embedding of categories.
        **kwargs: As for `RBFKernel`: `ard_num_dims`, `active_dims`, `batch_shape`, ...
    """

    has_lengthscale = True

    def __init__(self, coordinates: Coordinates | None = None, **kwargs: Any) -> None:
        kwargs.setdefault("lengthscale_constraint", log_scale())
        if coordinates is not None:
            kwargs["ard_num_dims"] = max(coordinates.groups) + 1
        super().__init__(**kwargs)
        self.coordinates = coordinates
        if coordinates is not None:
            # GPyTorch would compare it with the number of inputs.
            self.ard_num_dims = None
        self.raw_roughness = Parameter(torch.full((*self._batch_shape, 1, 1), -3.0))

    @property
    def roughness(self) -> Tensor:
        return self.raw_roughness.sigmoid()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        lengthscale, roughness = self.lengthscale, self.roughness
        if self.coordinates is not None:
            x1, x2 = self.coordinates(x1), self.coordinates(x2)
            lengthscale = lengthscale[..., self.coordinates.groups]
        # Centring keeps the expanded square accurate far from the origin.
        centre = x2.detach().mean(-2, keepdim=True)
        z1, z2 = (x1 - centre) / lengthscale, (x2 - centre) / lengthscale
        if diag:
            exponent, roughness = -0.5 * (z1 - z2).square().sum(-1), roughness.squeeze(-1)
        else:
            # [z, -|z|^2 / 2, 1] against [z', 1, -|z'|^2 / 2] is -|z - z'|^2 / 2.
            half1, half2 = (-0.5 * z.square().sum(-1, keepdim=True) for z in (z1, z2))
            left = torch.cat([z1, half1, torch.ones_like(half1)], -1)
            exponent = left @ torch.cat([z2, torch.ones_like(half2), half2], -1).mT
        return blend(exponent, roughness)

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: object) -> None:
        # One that was fitted in plain degrees keeps its predictions.
        saved = f"{prefix}raw_lengthscale" in state_dict
        plain = f"{prefix}coordinates.spherical" not in state_dict
        if saved and plain and hasattr(self.coordinates, "spherical"):
            self.coordinates = None
        super()._load_from_state_dict(state_dict, prefix, *args)


def length_scaled(kernel: Kernel, x: Tensor) -> Tensor:
    """`... x n x d` inputs as the coordinates of a kernel, in units of its length scales."""
    mapping = getattr(kernel, "coordinates", None)
    lengths = kernel.lengthscale
    return mapping(x) / lengths[..., mapping.groups] if mapping else x / lengths


def closed_form_nu(kernel: Kernel) -> float | None:
    """The Matern smoothness (infinite for the Gaussian) of a correlation that solvers write out."""
    if type(kernel) is MaternKernel and kernel.nu != 0.5:
        return kernel.nu
    return {RBFKernel: torch.inf, BlendKernel: 1.5}.get(type(kernel))
