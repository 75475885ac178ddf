"""The range or the allowed values of each input, and the unit cube in which they are searched."""

from collections.abc import Mapping, Sequence, Set

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Cells, as_table
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.errors import InputError

_MOST_LISTED_INTEGERS = 20
_SPACING = 0.0101  # Points of the unit cube that are closer than this nearly repeat each other.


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

    def within(self, x: Tensor, others: Tensor, radius: float = _SPACING) -> Tensor:
        """Which of `x` lie within `radius` of one of `others`, in the unit cube."""
        if not len(x) or not len(others):
            return x.new_zeros(len(x), dtype=torch.bool)
        tree = KDTree(self.unit(others).cpu().numpy())
        distance = tree.query(self.unit(x).cpu().numpy(), distance_upper_bound=radius)[0]
        return torch.as_tensor(distance < radius, device=x.device)

    def _logged(self, x: Tensor) -> Tensor:
        x = x.clone()
        x[..., self.logarithmic] = x[..., self.logarithmic].clamp_min(1e-300).log()
        return x


def read_bounds(
    bounds: ArrayLike, columns: Columns, integers: Sequence[int], device: torch.device
) -> tuple[Tensor, dict[int, Tensor]]:
    """A `2 x d` box, and the values in order of each input that may take only a few."""
    listed, by_name = {}, isinstance(bounds, Mapping)
    if by_name or (columns.categories and hasattr(bounds, "columns")):
        bounds = dict(bounds.items())
        for k, (name, column) in enumerate(zip(columns.names, columns, strict=True)):
            given = bounds.get(name, bounds.get(k, column.labels or None))
            values = _as_list(given)
            # A pair is a range, unless it is a set.
            if given is not None and (column.labels or isinstance(given, Set) or len(values) != 2):
                if not values:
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
        if column.labels and k not in listed:
            codes = box.new_tensor(sorted(column.values))
            listed[k] = codes[(codes >= box[0, k]) & (codes <= box[1, k])]
        if k in integers:
            box[0, k], box[1, k] = box[0, k].ceil(), box[1, k].floor()
            if k not in listed and box[1, k] - box[0, k] < _MOST_LISTED_INTEGERS:
                listed[k] = box.new_tensor(range(int(box[0, k]), int(box[1, k]) + 1))
            elif k in listed and (listed[k] % 1).any():
                raise InputError(f"bounds lists fractions in column {k}, which is among integers.")
        ends = listed.get(k, box[:, k])
        if not len(ends) or ends[0] > ends[-1]:
            raise InputError(f"bounds is empty or reversed in column {k}; pass lower, upper.")
        box[:, k] = ends[[0, -1]]
    return box, listed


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
