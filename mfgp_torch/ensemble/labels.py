"""What an ensemble's inputs mean, and how its nodes lay in the arrays that it was built from."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.ensemble.interpolation.sphere import unit_vectors
from mfgp_torch.errors import InputError, import_extra
from mfgp_torch.records import Record

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_EPOCH = "microseconds since 1970-01-01"
_LINKS = ("coordinates", "grid_mapping")
_NOT_KEPT = re.compile(
    "_|valid_|actual_|missing_|bounds$|climatology$|ancillary_|cell_meas|formula_"
)
"""A reader would mask a prediction outside the members' range, or look for variables in vain."""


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
        edges: By coordinate, the bounds of its cells, if a Dataset had them.
    """

    columns: Columns | None = None
    geometry: Geometry = Geometry()
    rows: Sequence[Tensor] = ()
    arrays: Sequence[Record] = ()
    form: str = "array"
    geographic: Sequence[str] | None = None
    edges: Record | None = None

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
            coords = {k: decode(**each) for k, each in like["coords"].items() if k not in leading}
            own: Record = {dim: labels for dim, labels in leading.items() if labels is not None}
            attrs, dims = dict(like["attrs"]), [*leading, *like["dims"]]
            links = {key: [n for n in attrs.pop(key, "").split() if n in coords] for key in _LINKS}
            if squared:
                attrs = {"units": f"({attrs['units']})^2"} if "units" in attrs else {}
            array = xr.DataArray(field.cpu().numpy(), coords | own, dims, like["name"], attrs)
            links["grid_mapping"] = links["grid_mapping"][:1]
            array.encoding = {key: " ".join(names) for key, names in links.items() if names}
            arrays.append(array)
        if self.form == "array":
            return arrays[0]
        dataset = xr.Dataset({array.name: array for array in arrays})
        return dataset if self.form == "dataset" else dataset.to_dataarray(self.form)

    def dataset(self, mean: Tensor, variance: Tensor, leading: Mapping[str, object]) -> "Dataset":
        """The moments as one Dataset that follows the CF conventions."""
        if not self.arrays:
            raise InputError("The ensemble has no labels to write; build it with from_xarray.")
        result = import_extra("xarray", "xarray").Dataset(attrs={"Conventions": "CF-1.8"})
        for like, rows in zip(self.arrays, self.rows, strict=True):
            one, name = self._replace(rows=[rows], arrays=[like], form="array"), like["name"]
            name = name or "field"
            result[name] = one.wrap(mean, leading)
            result[name].attrs["ancillary_variables"] = f"{name}_variance"
            result[f"{name}_variance"] = one.wrap(variance, leading, squared=True)
            result[f"{name}_variance"].attrs["long_name"] = f"posterior variance of {name}"
        for name, edges in (self.edges or {}).items():
            if name in result.coords and name not in leading:
                result[edges["name"]] = decode(**{k: v for k, v in edges.items() if k != "name"})
                result[name].attrs["bounds"] = edges["name"]
        for dim in result.indexes:
            if getattr(result[dim].dtype, "tz", None):  # A file's times are in UTC.
                result[dim] = result.indexes[dim].tz_convert(None)
            result[dim].encoding["_FillValue"] = None
        return result

    def _to_record(self) -> Record:
        columns = self.columns and self.columns._to_record()
        return self._asdict() | {"columns": columns, "geometry": list(self.geometry)}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        columns = record["columns"] and Columns._from_record(record["columns"])
        return cls(**record)._replace(columns=columns, geometry=Geometry(*record["geometry"]))


def encode(array: "DataArray") -> Record:
    """A `DataArray`'s labels as plain data, which a file can hold without xarray."""
    coords = {n: encode_coordinate(_values(c), c.dims, c.attrs) for n, c in array.coords.items()}
    name = None if array.name is None else str(array.name)
    return {"name": name, "dims": array.dims, "coords": coords, "attrs": _plain(array.attrs)}


def _values(coord: "DataArray") -> ArrayLike:
    return coord.to_index() if getattr(coord.dtype, "tz", None) else coord.to_numpy()


def encode_coordinate(values: ArrayLike, dims: Sequence[object], attrs: Mapping = {}) -> Record:
    """The same for one coordinate, whose values may have one of pandas' own types."""
    zone = getattr(values.dtype, "tz", None)
    values = np.asarray(values, f"M8[{values.dtype.unit}]" if zone else None)
    dtype = values.dtype.str
    if calendar := getattr(values.flat[0], "calendar", None) if values.size else None:
        values = np.asarray(import_extra("cftime", "xarray").date2num(values, _EPOCH))
    if values.dtype.kind in "biufmM":
        plain = torch.from_numpy(values.astype(float if values.dtype.kind == "f" else np.int64))
    else:
        text = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]
        plain, dtype = np.reshape(text, values.shape).tolist(), "<U"
    record = {"dims": dims, "values": plain, "dtype": calendar or dtype, "attrs": _plain(attrs)}
    return record | {"zone": str(zone)} if zone else record


def _plain(attrs: Mapping) -> Record:
    values = {str(key): np.asarray(value) for key, value in attrs.items()}
    return {
        key: value.tolist()
        for key, value in values.items()
        if not _NOT_KEPT.match(key) and value.dtype.kind in "biufU"
    }


def decode(
    dims: Sequence[str], values: Tensor | list, dtype: str, attrs: Record, zone: str | None = None
) -> tuple:
    """Invert `encode_coordinate`, to what xarray takes for a coordinate."""
    array = values.cpu().numpy() if isinstance(values, Tensor) else np.array(values)
    if dtype[0] not in "<>|":
        return tuple(dims), import_extra("cftime", "xarray").num2date(array, _EPOCH, dtype), attrs
    array = array.astype(dtype)
    if zone and array.ndim == 1:
        times = import_extra("pandas", "tables").DatetimeIndex(array, tz="UTC")
        with suppress(KeyError, ValueError):  # not every zone's name can be looked up
            times = times.tz_convert(zone)
        return tuple(dims), times, attrs
    return tuple(dims), array, attrs
