"""Distance tapering, which removes the spurious long-range correlations of a small ensemble.

The taper is the twice differentiable function of Wendland, "Piecewise polynomial, positive
definite and compactly supported radial functions of minimal degree".
"""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.ensemble.labels import Geometry


class Taper(torch.nn.Module):
    """A correlation that falls from one to zero at `radius`: one length, or one per input."""

    radius: Tensor

    def __init__(self, radius: Tensor, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry
        self.register_buffer("radius", radius)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Map `... x n x d` and `... x m x d` points to `... x n x m` correlations."""
        radius = self.radius.expand(x1.shape[-1])[self.geometry.owners(x1.shape[-1])]
        x1, x2 = self.geometry.chords(x1), self.geometry.chords(x2)
        squared = ((x1.unsqueeze(-2) - x2.unsqueeze(-3)) / radius).square().sum(-1)
        distance = squared.clamp(1e-60, 1).sqrt()
        power = x1.shape[-1] // 2 + 3  # the least that is positive definite in d dimensions
        return (1 - distance) ** power * (1 + power * distance)


class KernelTaper(torch.nn.Module):
    """A taper that a model learns: any GPyTorch correlation."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.kernel.forward(x1, x2)
