"""The range or the allowed values of each input, and the unit cube in which they are searched."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Cells, as_table
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.errors import InputError

_MOST_LISTED_INTEGERS = 20


class Scale:
    """The map from a `2 x d` box to the unit cube, which is logarithmic in some inputs."""

    def __init__(self, box: Tensor, logarithmic: Sequence[int]) -> None:
        self.box, self.logarithmic = box, list(logarithmic)
        self._lower, self._upper = self._logged(box)

    def unit(self, x: Tensor) -> Tensor:
        width = self._upper - self._lower
        return (self._logged(x) - self._lower) / width.where(width > 0, 1e-100)

    def place(self, unit: Tensor) -> Tensor:
        x = self._lower.lerp(self._upper, unit)
        x[..., self.logarithmic] = x[..., self.logarithmic].exp()
        return x.clamp(*self.box)

    def _logged(self, x: Tensor) -> Tensor:
        x = x.clone()
        x[..., self.logarithmic] = x[..., self.logarithmic].clamp_min(1e-300).log()
        return x


class Bounds(NamedTuple):
    """A `2 x d` box, and for each input its allowed values in order, or None for any."""

    box: Tensor
    listed: list[Tensor | None]

    @classmethod
    def read(cls, bounds: ArrayLike, columns: Columns, device: torch.device) -> Self:
        """Read a learner's `bounds`."""
        if isinstance(bounds, cls):
            moved = [None if each is None else each.to(device) for each in bounds.listed]
            return cls(bounds.box.to(device), moved)
        listed: list[Tensor | None] = [None] * len(columns)
        by_name = isinstance(bounds, Mapping)
        if by_name or (columns.categories and hasattr(bounds, "columns")):
            bounds = dict(bounds.items())
            for k, (name, column) in enumerate(zip(columns.names, columns, strict=True)):
                given = bounds.get(name, bounds.get(k, column.labels or None))
                if given is None or not (column.labels or _is_list(given)):
                    continue
                if not len(values := _as_list(given)):
                    raise InputError(f"bounds lists no value of {name!r}.")
                alone = Columns([column._replace(name=name)])
                listed[k] = alone.read({name: values}, "bounds", device).unique()
                bounds[k if k in bounds else name] = [values[0]] * 2
        box = columns.read(bounds, "bounds (without a source column)", device).detach().clone()
        if len(box) != 2:
            raise InputError(f"bounds has {len(box)} rows; pass 2 x {len(columns)}: lower, upper.")
        if box.shape == (2, 2) and box[0].equal(box[1]) and not by_name:
            raise InputError("bounds is one point; pass all lower bounds, then all upper ones.")
        for k, column in enumerate(columns):
            if listed[k] is None and column.labels:
                codes = box.new_tensor(sorted(column.values))
                listed[k] = codes[(codes >= box[0, k]) & (codes <= box[1, k])]
        return cls(box, listed)._tightened()

    def with_integers(self, integers: Sequence[int]) -> Self:
        """The bounds on whole numbers. A short run of them is listed."""
        box, listed = self.box.clone(), list(self.listed)
        for k in integers:
            box[0, k], box[1, k] = box[0, k].ceil(), box[1, k].floor()
            if (values := listed[k]) is not None and (values % 1).any():
                raise InputError(f"bounds lists fractions in column {k}, which is among integers.")
            if values is None and box[1, k] - box[0, k] < _MOST_LISTED_INTEGERS:
                listed[k] = box.new_tensor(range(int(box[0, k]), int(box[1, k]) + 1))
        return type(self)(box, listed)._tightened()

    def _tightened(self) -> Self:
        for k, values in enumerate(self.listed):
            if values is not None and len(values):
                self.box[:, k] = values[[0, -1]]
            elif values is not None or self.box[0, k] > self.box[1, k]:
                raise InputError(f"bounds is empty or reversed in column {k}; pass lower, upper.")
        return self


def describe_bounds(bounds: ArrayLike) -> Columns:
    """The inputs of a study that has no model yet. Those that list text are categories."""
    if not isinstance(bounds, Mapping):
        table = as_table(bounds, "bounds")
        return Columns.of(bounds if table is None else table, "bounds")
    columns = []
    for name, given in bounds.items():
        cells = Cells(values := _as_list(given), f"The bounds of {name!r}")
        cells.zone = getattr(next(iter(values), None), "tzinfo", None)
        columns.append(Column.of(name if isinstance(name, str) else None, [cells]))
    return Columns(columns)


def _as_list(given: ArrayLike) -> list[ArrayLike]:
    if isinstance(given, Set):
        return sorted(given)
    return list(given) if np.ndim(given) else [given]


def _is_list(given: ArrayLike) -> bool:
    """A pair is a range, unless it is a set."""
    return isinstance(given, Set) or len(_as_list(given)) != 2
