"""Several variables in one table, each on nodes of its own."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from mfgp_torch.ensemble.interpolation.stencil import Interpolator
from mfgp_torch.records import Record


class VariableStack(Interpolator):
    """The last input is the number of a variable, whose rows follow those of the one before.

    `uses` lists the inputs that each of the `parts` has. It is constant along the others.
    """

    outside_reason = "lies outside its variable's grid or on a masked cell, or names no variable"

    def __init__(self, parts: Sequence[Interpolator], uses: Sequence[Sequence[int]]) -> None:
        ends = parts[0].bounds.new_full((len(parts), 2, max(map(max, uses)) + 2), torch.nan)
        for number, (part, columns) in enumerate(zip(parts, uses, strict=True)):
            ends[number, :, list(columns)], ends[number, :, -1] = part.bounds, number
        lower, upper = ends[:, 0].nan_to_num(torch.inf), ends[:, 1].nan_to_num(-torch.inf)
        super().__init__(torch.stack([lower.amin(0), upper.amax(0)]))
        self.parts = cast(Sequence[Interpolator], torch.nn.ModuleList(parts))
        self.uses, self.sizes = list(map(list, uses)), [len(part.points) for part in parts]

    @property
    def points(self) -> Tensor:
        points = self.bounds[0].repeat(sum(self.sizes), 1)
        for number, block in enumerate(points.split(self.sizes)):
            block[:, self.uses[number]], block[:, -1] = self.parts[number].points, number
        return points

    def _to_record(self) -> Record:
        return {"kind": "stack", "parts": [p._to_record() for p in self.parts], "uses": self.uses}

    def interpolate(self, table: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        numbers = X[:, -1].detach().round().clamp(0, len(self.parts) - 1)
        values, outside = table.new_zeros(len(X), table.shape[1]), X[:, -1] != numbers
        for number in numbers.unique().long().tolist():
            rows, own = numbers == number, table.split(self.sizes)[number]
            x = X[rows][:, self.uses[number]]
            values[rows], beyond = self.parts[number].interpolate(own, x)
            outside[rows] |= beyond
        return values, outside
