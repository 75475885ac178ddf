"""The outcome transform of a field that lies within limits, and may reach them."""

import math
from collections.abc import Sequence
from numbers import Real

from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.records import FromArguments, storable

Limits = tuple[float | None, float | None]


@storable("Bounded", part=True)
class Bounded(OutcomeTransform, FromArguments):
    """The root of the distance from one limit, or the arcsine of the root of the share of two.

    All that lies beyond the image of a limit stands for that limit.
    """

    def __init__(self, lower: float, upper: float) -> None:
        super().__init__()
        self.lower, self.upper = lower, upper

    @classmethod
    def of(cls, limits: Sequence[float | None]) -> "Bounded":
        pair = list(limits) if hasattr(limits, "__len__") else []
        if len(pair) == 2 and all(isinstance(end, Real | None) for end in pair):
            lower = -math.inf if pair[0] is None else float(pair[0])
            upper = math.inf if pair[1] is None else float(pair[1])
            if lower < upper and min(abs(lower), abs(upper)) < math.inf:
                return cls(lower, upper)
        raise InputError(f"limits is {limits!r}; pass (lower, upper), of which one may be None.")

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, None]:
        if Yvar is not None:
            raise InputError("A field within limits takes no variances by row; pass noise=.")
        for *_, row, _ in ((self.lower > Y) | (self.upper < Y)).nonzero()[:1].tolist():
            raise InputError(
                f"The value in row {row} is outside the limits {self.lower, self.upper}."
            )
        if self.upper == math.inf:
            return (Y - self.lower).sqrt(), None
        if self.lower == -math.inf:
            return -(self.upper - Y).sqrt(), None
        return ((Y - self.lower) / (self.upper - self.lower)).sqrt().asin(), None

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, None]:
        if self.upper == math.inf:
            return self.lower + Y.clamp_min(0).square(), None
        if self.lower == -math.inf:
            return self.upper - Y.clamp_max(0).square(), None
        share = Y.clamp(0, math.pi / 2).sin().square()
        return (self.lower + (self.upper - self.lower) * share).clamp_max(self.upper), None
