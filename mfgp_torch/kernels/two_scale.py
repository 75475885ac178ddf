"""The default correlation of a large level, whose rows can tell two scales apart."""

from typing import Self

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.kernels.blend import BlendKernel, Coordinates, length_scaled
from mfgp_torch.kernels.features import KernelFeatures, blend_features

UNUSED = -40.0
"""The `raw_share` at which there is no second scale."""
ROUGHEST = 40.0
"""The `raw_roughness` at which the second scale is exponential, and the first Matern-3/2."""
_DIRECT = "donot_use_mm_for_euclid_dist"


class TwoScaleKernel(BlendKernel):
    """A `BlendKernel` that gives a `share` of its variance to length scales `ratio` times its own.

    Two scales follow weather within seasons, and fields that are rougher than Matern-3/2. At
    the roughest setting the second is `exp(-r)`, whose fields have no derivative.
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

    @property
    def exponential(self) -> bool:
        return bool(self.raw_roughness >= ROUGHEST)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        first = super().forward(x1, x2, diag)
        if self.raw_share <= UNUSED:
            return first
        return torch.lerp(first, self._second(x1, x2, diag), self.raw_share.sigmoid())

    def _second(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        second = self.scale(True)
        if not self.exponential:
            return second.forward(x1, x2, diag)
        z1, z2 = length_scaled(second, x1), length_scaled(second, x2)
        # The cusp would magnify the rounding error of an expanded square.
        distance = (z1 - z2).norm(dim=-1) if diag else torch.cdist(z1, z2, compute_mode=_DIRECT)
        return distance.neg().exp()

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: object
    ) -> None:
        state_dict.setdefault(f"{prefix}raw_ratio", self.raw_ratio)
        state_dict.setdefault(f"{prefix}raw_share", torch.full_like(self.raw_share, UNUSED))
        super()._load_from_state_dict(state_dict, prefix, *args)


@GenKernelFeatures.register(TwoScaleKernel)
def _features(kernel: TwoScaleKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    first = blend_features(kernel.scale(False), num_inputs, num_outputs)
    nu = 0.5 if kernel.exponential else 1.5
    second = blend_features(kernel.scale(True), num_inputs, num_outputs, nu)
    weights = torch.stack([-kernel.raw_share, kernel.raw_share]).sigmoid().sqrt()

    def both(x: Tensor) -> Tensor:
        return torch.cat([weights[0] * first.function(x), weights[1] * second.function(x)], -1)

    return KernelFeatures(kernel, both, 2 * first.num_outputs)
