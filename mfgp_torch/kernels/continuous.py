"""An error that vanishes at a target fidelity, after Tuo, Wu and Yu, "Surrogate Modeling of
Computer Experiments With Different Mesh Densities"."""

from collections.abc import Sequence
from typing import Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.kernels.blend import Coordinates
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.records import Record, storable


class ConvergenceKernel(SeparableKernel):
    """The covariance of `(1 + gain w) f_0 + w (f_1 + ...)`, where `w = |distance / reach|^rate`.

    Args:
        kernels: Those of the `f_j`. They are given every column, the fidelity included.
        column: The column of the fidelity.
        target: The fidelity from which the distance is measured.
    """

    def __init__(self, kernels: Sequence[Kernel], column: int, target: float) -> None:
        super().__init__(kernels, 1, None)
        like = next(self.parameters())
        self.column, self.target = column, target
        self.raw_rate, self.gain = Parameter(like.new_zeros(1)), Parameter(like.new_zeros(1))
        self.register_buffer("reach", like.new_ones(()))

    def measure(self, X: Tensor) -> None:
        """Set `reach` to the distance of the farthest of `n x d` points, unless that is zero."""
        self.reach = X.new_tensor(
            float((X[:, self.column] - self.target).abs().max()) or abs(self.target) or 1.0
        )

    def distance(self, X: Tensor) -> Tensor:
        """How far `... x n x d` points are from the target, `... x n x 1`, in units of `reach`."""
        return (X[..., self.column, None] - self.target).abs() / self.reach

    def loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        distance = self.distance(x)
        # Masked twice, or the gradient at the target would be NaN.
        weight = torch.where(distance > 0, distance, 1.0) ** self.raw_rate.exp() * (distance > 0)
        return [1 + self.gain * weight] + [weight] * (len(self.kernels) - 1)


@storable("PerStep", part=True)
class PerStep(Coordinates):
    """Inputs in units of the step size, which is the last of them, from their upper `corner`.

    A discretisation leaves ripples that grow finer as well as smaller with its step.
    """

    corner: Tensor

    def __init__(self, corner: Tensor) -> None:
        super().__init__()
        self.groups = list(range(len(corner)))
        self.register_buffer("corner", corner)

    def forward(self, x: Tensor) -> Tensor:
        step = (x[..., -1:] / self.corner[-1]).clamp_min(1e-3)
        return torch.cat([(x - self.corner)[..., :-1] / step, x[..., -1:]], -1)

    def span(self, x: Tensor) -> Tensor:
        span = x.amax(0) - x.amin(0)
        return torch.where(span > 0, span / 4, 1.0)

    def to_record(self) -> Record:
        return {"corner": self.corner}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(record["corner"])
