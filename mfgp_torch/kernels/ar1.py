"""Kennedy and O'Hagan, "Predicting the output from a complex computer code when fast
approximations are available"."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, span_of
from mfgp_torch.errors import InputError
from mfgp_torch.kernels.separable import SeparableKernel


class AR1Kernel(SeparableKernel):
    """The covariance of `f_l = rho_l f_(l-1) + delta_l`, for any number of levels.

    Args:
        kernels: One kernel per level, lowest first: that of `f_0`, then of each `delta_l`.
        fidelity_feature: The column that holds the level, `0 .. L-1`.
        rho: The initial scale factors: one value, or `L - 1`.
        linear_in: A `2 x d` box. If given, the scale factors are `rho + rho_slope . u`, where `u`
            is the input mapped from this box to `[-1/2, 1/2]`.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel],
        fidelity_feature: int = -1,
        rho: ArrayLike = 1.0,
        linear_in: ArrayLike | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(kernels, len(kernels), fidelity_feature, **kwargs)
        initial = self._like_kernels(as_tensor(rho, "rho"))
        shape = (*self._batch_shape, self.num_sources - 1)
        if initial.ndim > 1 or initial.numel() not in (1, shape[-1]):
            raise InputError(f"rho has shape {tuple(initial.shape)}; pass 1 or {shape[-1]} values.")
        self.rho = Parameter(initial.detach().expand(shape).clone())
        self.rho_slope: Parameter | None = None
        if linear_in is not None:
            lower, upper = as_points(linear_in, "linear_in").to(initial.device)
            self.rho_slope = Parameter(initial.new_zeros(*shape, len(lower)))
            # In a child module, where indexing a batch of kernels does not slice them.
            self.box = torch.nn.Module()
            self.box.register_buffer("centre", (lower + upper) / 2)
            self.box.register_buffer("span", span_of(torch.stack([lower, upper])))

    def scale_factors(self, x: Tensor) -> Tensor:
        """The scale factors at `... x n x d` inputs, `... x n x (L - 1)`."""
        rho = self.rho.unsqueeze(-2).to(x.dtype) + torch.zeros_like(x[..., :1])
        if self.rho_slope is None:
            return rho
        unit = self._unit_inputs(x)
        return rho + (unit @ self.rho_slope.mT.to(unit.dtype)).to(x.dtype)

    def _unit_inputs(self, x: Tensor) -> Tensor:
        """The inputs that linear scale factors see."""
        return (x - self.box.get_buffer("centre")) / self.box.get_buffer("span")

    def _loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        rho, source = self.scale_factors(x), source.unsqueeze(-1)
        result = [(source == self.num_sources - 1).to(x.dtype)]
        for level in reversed(range(self.num_sources - 1)):
            result.append(torch.where(source == level, 1.0, rho[..., level, None] * result[-1]))
        return result[::-1]
