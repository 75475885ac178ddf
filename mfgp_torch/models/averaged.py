"""Where a model keeps the members that it averages over."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from mfgp_torch.records import Record, storable
from mfgp_torch.solvers.members import Frame, Members
from mfgp_torch.solvers.mixture import Average

_FIELDS = (*Frame._fields, *Members._fields, "weights")


@storable("Averaged", part=True)
class Averaged(torch.nn.Module):
    """The members of the highest sources, and the parameters that they were drawn at."""

    def __init__(self, buffers: Mapping[str, Tensor] | None = None) -> None:
        super().__init__()
        for name, tensor in (buffers or {}).items():
            self.register_buffer(name, tensor.clone())

    @classmethod
    def of(cls, averages: list[Average], state: Tensor) -> Self:
        # Intervals grow beyond the data only with this mark, so a file without it predicts alike.
        buffers = {"state": state, "widens": state.new_ones(())} if averages else {}
        for index, (frame, members, weights) in enumerate(averages):
            names = (f"{field}{index}" for field in _FIELDS)
            buffers.update(zip(names, (*frame, *members, weights), strict=True))
        return cls(buffers)

    def at(self, state: Tensor) -> list[Average]:
        """The averages, lowest source first; none if a parameter has been changed since."""
        buffers: Any = self._buffers
        if not buffers or not buffers["state"].equal(state):
            return []
        # Members that were saved without blind trends have none.
        none, count = state.new_empty(0, 8), sum(name.startswith("weights") for name in buffers)
        rows = ([buffers.get(f"{field}{i}", none) for field in _FIELDS] for i in range(count))
        return [Average(Frame(*row[:4]), Members(*row[4:-1]), row[-1]) for row in rows]

    def take(self, state_dict: Mapping[str, Any], prefix: str, like: Tensor) -> Self:
        """One with the buffers of a state dict, in which their number and shapes may differ."""
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        return type(self)({name: tensor.to(like) for name, tensor in own.items()})

    def to_record(self) -> Record:
        return dict(self._buffers)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls({name: value for name, value in record.items() if name != "class"})
