"""The default correlation of a large level, whose rows can tell two scales apart."""

from typing import Any, Self

import torch
from botorch.sampling.pathwise.features import gen_kernel_features
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.kernels.blend import BlendKernel, Coordinates
from mfgp_torch.kernels.features import KernelFeatures

UNUSED = -40.0
"""The `raw_share` at which there is no second scale."""


class TwoScaleKernel(BlendKernel):
    """A `BlendKernel` that gives a `share` of its variance to length scales `ratio` times its own.

    Two scales follow weather within seasons, and fields that are rougher than Matern-3/2.
    """

    def __init__(self, coordinates: Coordinates | None = None, **kwargs: object) -> None:
        super().__init__(coordinates, **kwargs)
        self._add_second_scale()

    def _add_second_scale(self) -> None:
        self.raw_ratio = Parameter(torch.zeros_like(self.raw_lengthscale))
        self.raw_share = Parameter(self.raw_lengthscale.new_full((1,), UNUSED))

    @classmethod
    def of(cls, blend: BlendKernel) -> Self:
        """The same correlation, ready for a second scale."""
        kernel = object.__new__(cls)
        kernel.__dict__.update(vars(blend), _parameters=dict(blend._parameters))
        kernel._add_second_scale()
        return kernel

    def scale(self, second: bool) -> BlendKernel:
        """Either scale as a kernel of its own, which shares this one's parameters."""
        raw = self.raw_lengthscale + self.raw_ratio if second else self.raw_lengthscale
        kernel = object.__new__(BlendKernel)
        parameters = {"raw_lengthscale": raw, "raw_roughness": self.raw_roughness}
        kernel.__dict__.update(vars(self), _parameters=parameters)
        return kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        first = super().forward(x1, x2, diag)
        if self.raw_share <= UNUSED:
            return first
        return torch.lerp(first, self.scale(True).forward(x1, x2, diag), self.raw_share.sigmoid())

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: object
    ) -> None:
        state_dict.setdefault(f"{prefix}raw_ratio", self.raw_ratio)
        state_dict.setdefault(f"{prefix}raw_share", torch.full_like(self.raw_share, UNUSED))
        super()._load_from_state_dict(state_dict, prefix, *args)


@GenKernelFeatures.register(TwoScaleKernel)
def _features(kernel: TwoScaleKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    maps: Any = [
        gen_kernel_features(kernel.scale(s), num_inputs, num_outputs) for s in (False, True)
    ]
    first, second = (each.function for each in maps)
    weights = torch.stack([-kernel.raw_share, kernel.raw_share]).sigmoid().sqrt()

    def both(x: Tensor) -> Tensor:
        return torch.cat([weights[0] * first(x), weights[1] * second(x)], -1)

    return KernelFeatures(kernel, both, 2 * maps[0].num_outputs)
