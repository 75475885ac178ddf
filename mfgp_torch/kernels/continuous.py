"""An error that vanishes at a target fidelity, after Tuo, Wu and Yu, "Surrogate Modeling of
Computer Experiments With Different Mesh Densities"."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.kernels.blend import Coordinates
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.records import Record, set_fields, storable

_ARGUMENTS = "kernels", "column", "target", "first_order"
_STATE = {name: name for name in ("raw_rate", "raw_bend", "gain", "marks")}


@storable("ConvergenceKernel", part=True)
class ConvergenceKernel(SeparableKernel):
    """The covariance of `(1 + gain w) f_0 + w (f_1 + ...)`, where `w = distance^rate`.

    The kernels of the `f_j` see every column; with `first_order`, the last has a rate of 1. The
    distance is 1 at the farthest fidelity, on a scale that `bend` turns from linear to logarithmic.
    """

    def __init__(self, kernels: Sequence[Kernel], column: int, target: float, first_order: bool):
        super().__init__(kernels, 1, None)
        self.column, self.target, self.first_order = column, target, first_order
        zero = next(self.parameters()).new_zeros(1)
        self.raw_rate, self.raw_bend, self.gain = (Parameter(zero.clone()) for _ in range(3))
        self.register_buffer("marks", None)

    def measure(self, s: Tensor) -> None:
        """Mark the target, the farthest fidelity (any other, if there is none) and a usual one."""
        gap = max((s - self.target).tolist(), key=abs) or -self.target or 1.0
        self.marks = s.new_tensor([self.target, self.target + gap, s.abs().median() or abs(gap)])

    def weights(self, lib: Any, s: Any, marks: Any, term: int, *shape: Any) -> Any:
        """A term's loadings at the fidelities `s`, in NumPy or torch."""
        (rate, bend, gain), away = shape, s != self.target
        here, goal, far = (lib.arcsinh(v * lib.exp(bend) / marks[2]) for v in (s, *marks[:2]))
        power = 1 if self.first_order and term == len(self.kernels) - 1 else lib.exp(rate)
        # Masked twice, or the gradient at the target would be NaN.
        w = lib.where(away, abs((here - goal) / (far - goal)), 1.0) ** power * away
        return w if term else 1 + gain * w

    def loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        s, shape = x[..., self.column, None], (self.raw_rate, self.raw_bend, self.gain)
        return [self.weights(torch, s, self.marks, j, *shape) for j in range(len(self.kernels))]

    def to_record(self) -> Record:
        return {name: getattr(self, name) for name in (*_ARGUMENTS, *_STATE)}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        set_fields(kernel := cls(*(record[name] for name in _ARGUMENTS)), _STATE, record)
        return kernel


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
