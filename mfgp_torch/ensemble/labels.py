"""What an ensemble's inputs mean, and how its nodes lay in the arrays that it was built from."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.columns import Columns
from mfgp_torch.ensemble.interpolation.sphere import unit_vectors
from mfgp_torch.errors import import_extra
from mfgp_torch.records import Record

if TYPE_CHECKING:
    from xarray import DataArray

_EPOCH = "microseconds since 1970-01-01"


class Geometry(NamedTuple):
    """Which inputs are not plain distances, by position."""

    latitude: int | None = None
    longitude: int | None = None
    variable: int | None = None

    def chords(self, x: Tensor) -> Tensor:
        """Map `... x d` points to coordinates in which distance is straight.

        Angles become a point on a sphere on which a degree has length one. The variable goes.
        """
        plain = [i for i in range(x.shape[-1]) if i not in self]
        if self.longitude is None:
            return x if self.variable is None else x[..., plain]
        east = x[..., self.longitude]
        north = torch.zeros_like(east) if self.latitude is None else x[..., self.latitude]
        vectors = unit_vectors(north, east)[..., : 2 + (self.latitude is not None)]
        return torch.cat([x[..., plain], vectors * (180 / math.pi)], -1)

    def owners(self, dim: int) -> list[int]:
        """The input whose length scale each of those coordinates takes."""
        angles = [i for i in (self.longitude, self.longitude, self.latitude) if i is not None]
        return [i for i in range(dim) if i not in self] + angles


class Labels(NamedTuple):
    """An ensemble's description, which shares the rows of its table.

    Attributes:
        columns: The inputs' names and kinds, if they have any.
        rows: For each array of members, less that dimension: the table's row, or -1 if masked.
        arrays: If those were xarray's: their names, dimensions and coordinates, by `encode`.
        form: "array", "dataset", or the dimension along which an array held its variables.
        geographic: Other names that could be the inputs, until it is settled whether they are.
    """

    columns: Columns | None = None
    geometry: Geometry = Geometry()
    rows: Sequence[Tensor] = ()
    arrays: Sequence[Record] = ()
    form: str = "array"
    geographic: Sequence[str] | None = None

    def wrap(
        self, values: Tensor, leading: Mapping[str, object] = {}, squared: bool = False
    ) -> Any:
        """Lay out `... x P` values as the members were, with NaN on masked cells.

        `leading` gives the names of the first dimensions, each with its labels or None.
        """
        fields = []
        for index in self.rows:
            index = index.to(values.device)
            fields.append(values[..., index].masked_fill_(index < 0, torch.nan))
        if not self.arrays:
            return fields[0] if fields else values
        xr, arrays = import_extra("xarray", "xarray"), []
        for field, like in zip(fields, self.arrays, strict=True):
            coords: Record = {name: _decode(**each) for name, each in like["coords"].items()}
            coords |= {dim: labels for dim, labels in leading.items() if labels is not None}
            attrs, dims = dict(like["attrs"]), [*leading, *like["dims"]]
            if squared:
                attrs = {"units": f"({attrs['units']})^2"} if "units" in attrs else {}
            arrays.append(xr.DataArray(field.cpu().numpy(), coords, dims, like["name"], attrs))
        if self.form == "array":
            return arrays[0]
        dataset = xr.Dataset({array.name: array for array in arrays})
        return dataset if self.form == "dataset" else dataset.to_dataarray(self.form)

    def _to_record(self) -> Record:
        columns = self.columns and self.columns._to_record()
        return self._asdict() | {"columns": columns, "geometry": list(self.geometry)}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        columns = record["columns"] and Columns._from_record(record["columns"])
        return cls(**record)._replace(columns=columns, geometry=Geometry(*record["geometry"]))


def encode(array: "DataArray") -> Record:
    """A `DataArray`'s labels as plain data, which a file can hold without xarray."""
    coords = {}
    for name, coord in array.coords.items():
        values, dtype = coord.to_numpy(), coord.dtype.str
        calendar = getattr(values.flat[0], "calendar", None) if values.size else None
        if calendar:
            values, dtype = import_extra("cftime", "xarray").date2num(values, _EPOCH), calendar
        values = np.asarray(values)
        if values.dtype.kind in "biufmM":
            plain = torch.from_numpy(values.astype(float if values.dtype.kind == "f" else np.int64))
        else:
            plain, dtype = values.astype(str).tolist(), "<U"
        coords[name] = {"dims": coord.dims, "values": plain, "dtype": dtype, "attrs": _plain(coord)}
    name = None if array.name is None else str(array.name)
    return {"name": name, "dims": array.dims, "coords": coords, "attrs": _plain(array)}


def _plain(array: "DataArray") -> Record:
    # Ranges describe the members, and a reader would mask a prediction outside them.
    dropped = ("valid_", "actual_", "_")
    return {
        key: np.array(value).item()
        for key, value in array.attrs.items()
        if not key.startswith(dropped) and isinstance(value, str | float | np.number | int)
    }


def _decode(dims: Sequence[str], values: Tensor | list, dtype: str, attrs: Record) -> tuple:
    array = values.cpu().numpy() if isinstance(values, Tensor) else np.array(values)
    if dtype[0] in "<>|":
        return tuple(dims), array.astype(dtype), attrs
    return tuple(dims), import_extra("cftime", "xarray").num2date(array, _EPOCH, dtype), attrs
