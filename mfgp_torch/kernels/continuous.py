"""An error that vanishes at a target fidelity, after Tuo, Wu and Yu, "Surrogate Modeling of
Computer Experiments With Different Mesh Densities"."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.kernels.blend import Coordinates
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.records import FromArguments, storable


@storable("ConvergenceKernel", part=True)
class ConvergenceKernel(SeparableKernel, FromArguments):
    """The covariance of `(1 + gain w) f_0 + w (f_1 + ...)`, where `w = distance^rate`.

    The kernels of the `f_j` see every column; with `first_order`, the last has a rate of 1. The
    distance is 1 at the farthest fidelity, on a scale that `bend` turns from linear to logarithmic.
    """

    _recorded = "raw_rate", "raw_bend", "gain", "marks"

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

    def weights(self, lib: ModuleType, s: Any, marks: Any, term: int, *shape: Any) -> Any:
        """A term's loadings at the fidelities `s`, in NumPy or torch."""
        rate, bend, gain = shape
        away = s != self.target
        here, goal, far = (lib.arcsinh(v * lib.exp(bend) / marks[2]) for v in (s, *marks[:2]))
        power = 1 if self.first_order and term == len(self.kernels) - 1 else lib.exp(rate)
        # Masked twice, or the gradient at the target would be NaN.
        w = lib.where(away, abs((here - goal) / (far - goal)), 1.0) ** power * away
        return w if term else 1 + gain * w

    def _loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        s, shape = x[..., self.column, None], (self.raw_rate, self.raw_bend, self.gain)
        return [self.weights(torch, s, self.marks, j, *shape) for j in range(len(self.kernels))]

    def regressors(
        self, X: Tensor, fields: list[Tensor], sds: Tensor, rows: Tensor, fixed: list[int]
    ) -> Tensor:
        """How the values at `X` move, given estimates of the `f_j` there, with each of the `sds`.

        Those are of the rate, the bend, the gain, and the share of the error that may come or go
        where there are no `rows`. That share is linear in the inputs that are not `fixed`.
        """
        s, steps = X[..., self.column, None], 1e-4 * sds.diag()[:3]  # the last column takes none
        shape = torch.stack([self.raw_rate, self.raw_bend, self.gain]) + steps
        terms = [f * self.weights(torch, s, self.marks, j, *shape) for j, f in enumerate(fields)]
        moved, still = sum(terms[1:], terms[0]).split(3, -1)
        far, seen = (self.marks[1] - self.target).abs(), (rows[:, self.column] - self.target).abs()
        gap = (seen.where(seen > 0, far).min() - (s - self.target).abs()).relu() / far
        unseen = sds[3] * gap * sum(fields[1:], self.gain * fields[0])
        low, high = rows.aminmax(dim=0)
        free = [i for i in range(len(low)) if i not in fixed and high[i] > low[i]]
        # Over the rows' box, the tilts together have a mean square of 1.
        tilts = (2 * X - low - high)[..., free] / ((high - low)[free] * (len(free) / 3) ** 0.5)
        return torch.cat([(moved - still) / 1e-4, unseen, unseen * tilts], -1)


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
