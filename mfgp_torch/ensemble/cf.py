"""Read xarray's arrays and Datasets by the CF conventions: which coordinates are the inputs."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.cells import Cells
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.ensemble import layout
from mfgp_torch.ensemble.interpolation.stack import VariableStack
from mfgp_torch.ensemble.labels import Geometry, Labels, encode, encode_coordinate
from mfgp_torch.errors import InputError, import_extra, warn
from mfgp_torch.records import Record

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

ANGLE_NAMES = {
    "latitude": ("lat", "latitude", "nav_lat", "xlat"),
    "longitude": ("lon", "longitude", "long", "nav_lon", "xlong"),
}
LIMITS = {"latitude": 90.5, "longitude": 720}


class Variables(NamedTuple):
    """An array per variable, members first and still lazy. The rest is as in `Labels`."""

    arrays: list["DataArray"]
    form: str
    edges: Record | None = None


def variables(data: "DataArray | Dataset", member_dim: str | Sequence[str]) -> Variables:
    """Tell the fields from what describes them, and put NaN where values are missing."""
    xr = import_extra("xarray", "xarray")
    import_extra("cf_xarray", "xarray")
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"data_array is a {type(data).__name__}; pass a DataArray or a Dataset.")
    data = data.reset_index([dim for dim in data.dims if data.get_index(dim).nlevels > 1])
    pooled = list(member_dim) if isinstance(member_dim, list | tuple) else [member_dim]
    dim = pooled[0] if len(pooled) == 1 else str(pooled)
    if len(set(pooled) & set(data.dims)) == len(pooled) > 1:
        data = data.stack({dim: pooled}, create_index=False)
    form, edges = "dataset", {}
    if isinstance(data, xr.DataArray):
        # Text counts variables, unless it names places.
        spanned = {dim}.union(*(angle.dims for angle in find_angles(data).values()))
        text = [d for d in data.dims if _is_text(data[d]) and data.ndim > 2]
        form = next((str(each) for each in text if each not in spanned), "array")
        arrays = [data]
        if form != "array":
            data = masked(data).to_dataset(form)
    if form != "array":
        places = [n for n in data if str(n).lower() in sum(ANGLE_NAMES.values(), ())]
        places += [n for n in data if data[n].attrs.get("standard_name") in ANGLE_NAMES]
        places += [n for a in data.values() for n in _linked(a, "coordinates", "grid_mapping")]
        bounds = {n: _linked(data[n], "bounds", "climatology") for n in data.variables}
        data = data.set_coords([n for n in sum(bounds.values(), places) if n in data.data_vars])
        for name, linked in bounds.items():
            if linked and linked[0] in data and (ends := _shared(data[linked[0]], dim)) is not None:
                edges[str(name)] = {"name": linked[0], **encode_coordinate(ends.data, ends.dims)}
        arrays = [a for a in data.values() if a.dtype.kind in "biufc"]
    arrays = [a.transpose(dim, ...) for a in arrays if dim in a.dims and a.ndim > 1]
    if not arrays:
        raise InputError(
            f"member_dim is {member_dim!r}, and data_array has the dimensions {tuple(data.dims)}; "
            "one of a variable's must count the members, and at least one other is an input."
        )
    for number, array in enumerate(arrays):
        own = {n: _shared(c, dim) for n, c in array.coords.items() if dim in c.dims}
        shared = {name: coord.variable for name, coord in own.items() if coord is not None}
        links = {key: " ".join(_linked(array, key)) for key in ("coordinates", "grid_mapping")}
        arrays[number] = masked(array).drop_vars(own).assign_coords(shared).assign_attrs(links)
    if all(array.chunks is None for array in arrays):
        present = np.any([a.notnull().any(a.dims[1:]) for a in arrays], 0)
        if present.any() and not present.all():
            warn(f"{(~present).sum():,} members have no value at all, and are left out.")
            arrays = [array[present] for array in arrays]
    return Variables(arrays, form, edges)


def masked(array: "DataArray") -> "DataArray":
    """Unpack an array, with NaN for its fill values and for what is outside its valid range."""
    xr, attrs = import_extra("xarray", "xarray"), array.attrs
    if attrs.keys() & {"_FillValue", "missing_value", "scale_factor", "add_offset"}:
        stored = xr.Dataset({"values": xr.Variable(array.dims, array.data, attrs)})
        unpacked = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)["values"]
        array = array.copy(data=unpacked.data)
        array.attrs, array.encoding = unpacked.attrs, unpacked.encoding
    limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if all(limit is None for limit in limits):
        return array
    ends, packing = np.array(limits, float), array.encoding
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    # The range is that of the packed numbers, though some files give a float one for integers.
    floats = any(np.asarray(limit).dtype.kind == "f" for limit in limits)
    if not (floats and np.dtype(packing.get("dtype", float)).kind in "iu"):
        ends = np.sort(ends * packing.get("scale_factor", 1) + packing.get("add_offset", 0))
    slack = 1e-6 * abs(ends)  # for rounding to float32
    valid = (array >= ends[0] - slack[0]) & (array <= ends[1] + slack[1])
    if array.chunks is None and not valid.any() and array.notnull().any():
        warn(f"No value of {array.name!r} is in its valid range, so that attribute is ignored.")
        return array
    return array.where(valid).assign_attrs(array.attrs)


def arrange(source: Variables, inputs: Sequence[str] | None, smooth: bool) -> layout.Nodes:
    """Return the variables' nodes, with `inputs` as in `Ensemble.from_xarray`."""
    arrays, form, edges = source
    parts, geographic = [], None
    for array in arrays:
        angles, names = find_angles(array), list(array.dims[1:])
        if len(angles) == 2 and not set(angles) <= set(names):
            spanned = {dim for angle in angles.values() for dim in angle.dims}
            located = [dim for dim in names if dim not in spanned] + list(angles)
            if form != "array" or any(_is_text(array[dim]) for dim in spanned):
                names = located
            else:
                geographic = [str(name) for name in located]
        known: dict[Hashable, DataArray] = {}
        for angle in angles.values():
            known |= dict.fromkeys(ANGLE_NAMES[angle.role], angle)
        known |= {name: array[name] for name in (*array.dims[1:], *array.coords)} | angles
        coords = [known[name] for name in inputs or names if name in known]
        parts.append(_place(array, coords, smooth))
    nodes = parts[0] if form == "array" else _stack(parts, arrays, form)
    if inputs and nodes.domain.bounds.shape[1] - (form != "array") != len(inputs):
        raise InputError(f"inputs is {list(inputs)}; pass different names among {list(known)}.")
    described = [encode(array[0]) for array in arrays]
    unsettled = None if inputs else geographic
    labels = nodes.labels._replace(arrays=described, form=form, geographic=unsettled, edges=edges)
    return nodes._replace(labels=labels)


def relocate(labels: Labels, columns: Tensor) -> layout.Nodes:
    """Put the `P x k` columns of a table on the latitudes and longitudes of its array."""
    array = labels.wrap(columns.mT, {"column of the table": None})
    return arrange(Variables([array], "array", labels.edges), labels.geographic, False)


def places(labels: Labels, count: int) -> dict[str, Tensor]:
    """The latitude and the longitude of each of the `count` rows of an array's table."""
    rows, found = labels.wrap(torch.arange(float(count), device="cpu").double()), {}
    used = rows.notnull().values
    for name, angle in find_angles(rows).items():
        values = angle.broadcast_like(rows).values[used][rows.values[used].argsort()]
        found[str(name)] = torch.from_numpy(values.astype(float))
    return found


def _stack(parts: list[layout.Nodes], arrays: list["DataArray"], form: str) -> layout.Nodes:
    """Join variables, with a last input that tells them apart."""
    columns: dict[Hashable, Column] = {}
    uses, index, roles, start = [], [], {}, 0
    for _, values, labels in parts:
        # Staggered variables name their latitudes and longitudes differently.
        own = {column.aliases or column.name: column for column in labels.columns or ()}
        for key, column in own.items():
            first = columns.setdefault(key, column)
            columns[key] = first._replace(optional=first.optional and first == column)
        uses.append([list(columns).index(key) for key in own])
        for role in ANGLE_NAMES:
            if (position := getattr(labels.geometry, role)) is not None:
                roles[role] = uses[-1][position]
        index.append(labels.rows[0] + start * (labels.rows[0] >= 0))
        start += values.shape[1]
    names, title = tuple(str(a.name) for a in arrays), "variable" if form == "dataset" else form
    inputs = Columns([*columns.values(), Column(title, "category", names, optional=len(names) < 2)])
    labels = Labels(inputs, Geometry(**roles, variable=len(columns)), index)
    domain = VariableStack([part.domain for part in parts], uses)
    return layout.Nodes(domain, torch.cat([part.values for part in parts], -1), labels)


def _place(array: "DataArray", coords: list["DataArray"], smooth: bool) -> layout.Nodes:
    """Return the nodes of one variable, whose inputs are `coords`."""
    # A rotated grid's own coordinates are angles too.
    rotated = {f"grid_{role}": role for role in ANGLE_NAMES}
    roles = [c.attrs.get("role", rotated.get(c.attrs.get("standard_name", ""))) for c in coords]
    north, east = (roles.index(role) if role in roles else None for role in ANGLE_NAMES)
    pair = [] if north is None or east is None else [north, east]
    if [coords[i].ndim for i in pair] == [1, 1] and len({coords[i].dims for i in pair}) == 2:
        pair = []
    # Sorted by name, so that the order of the dimensions cannot change the triangles.
    across = sorted({dim for i in pair for dim in coords[i].dims}, key=str)
    along = [coord for i, coord in enumerate(coords) if i not in pair]
    dims = [dim for coord in along for dim in coord.dims] + across
    scattered = len(set(dims)) < len(dims) or any(coord.ndim != 1 for coord in along)
    if set(dims) != set(array.dims[1:]) or (scattered and any(roles)):
        raise InputError(
            f"inputs gives {[c.name for c in coords]} for the dimensions {array.dims[1:]}. Name "
            "coordinates that span them all, and beside angles only one along each."
        )
    broadcast = import_extra("xarray", "xarray").broadcast
    if scattered:
        dims = sorted(set(dims), key=str)
        coords = [coord.transpose(*dims) for coord in broadcast(*coords)]
    columns, axes = [], []
    for i, coord in enumerate(coords):
        column = Column(str(coord.name), "angle" if i == east else "number")
        if i not in pair:
            zoned = getattr(coord.dtype, "tz", None)
            values = coord.to_index() if zoned else coord.to_numpy().ravel()
            cells = Cells(values, f"The coordinate {coord.name!r}")
            column = column if i == east else Column.of(column.name, [cells])
            if column.kind == "category":
                raise InputError(f"{cells.place} holds text; give it numbers, or select one value.")
            axes.append(column.read(cells))
            column = column._replace(optional=coord.size == 1, fill=float(axes[-1][0]))
        columns.append(column._replace(aliases=ANGLE_NAMES.get(coord.attrs.get("role", ""), ())))
    members = array.transpose(array.dims[0], *dims).to_numpy()
    if (pair or scattered) and smooth:
        raise InputError("smooth needs a coordinate vector for each input; leave it out.")
    if pair:
        sites = broadcast(*(coords[i] for i in pair))
        places = np.stack([each.transpose(*across).to_numpy() for each in sites], -1)
        nodes = layout.on_sphere(places, axes, members, *pair)
    elif scattered:
        nodes = layout.scattered(np.stack(axes, -1), members.reshape(len(members), -1))
    else:
        nodes = layout.gridded(axes, members, smooth, north, east)
    index = nodes.labels.rows[0].view(members.shape[1:]).permute([*map(dims.index, array.dims[1:])])
    return nodes._replace(labels=nodes.labels._replace(columns=Columns(columns), rows=[index]))


def _is_text(coord: "DataArray") -> bool:
    return coord.dtype.kind in "OUST" and all(isinstance(v, str | bytes) for v in coord.values)


def _linked(array: "DataArray", *keys: str) -> list[str]:
    """The variables that some attributes name, whether or not xarray has decoded those."""
    texts = [str((array.encoding | array.attrs).get(key) or "") for key in keys]
    return [word.rstrip(":") for word in " ".join(texts).split()]


def _shared(coord: "DataArray", dim: Hashable) -> "DataArray | None":
    """A coordinate without one dimension; None if it varies along that."""
    first = coord.isel({dim: 0}, drop=True, missing_dims="ignore")
    return first if coord.variable.broadcast_equals(first.variable) else None


def _squeezed(coord: "DataArray") -> "DataArray":
    """Drop the dimensions along which a coordinate does not vary, but for the last."""
    coord = coord.reset_coords(drop=True)
    for dim in coord.dims:
        if coord.ndim > 1 and (first := _shared(coord, dim)) is not None:
            coord = first
    return coord


def find_angles(array: "DataArray") -> dict[Hashable, "DataArray"]:
    """The true latitude and longitude by name, in degrees, each with the attribute `role`."""
    import_extra("cf_xarray", "xarray")
    found, cf = {}, array.cf
    rotated = [cf.standard_names.get(f"grid_{role}", [None])[0] for role in ANGLE_NAMES]
    for role, names in ANGLE_NAMES.items():
        named = [name for name in array.coords if str(name).lower() in names]
        # On a staggered grid, an array also carries the places of the other variables.
        candidates, own = [*cf.coordinates.get(role, ()), *named], _linked(array, "coordinates")
        for name in sorted(candidates, key=lambda name: name not in (*own, *array.dims)):
            angle, units = array[name], str(array[name].attrs.get("units", "degrees")).lower()
            if not angle.ndim or angle.dtype.kind not in "iuf" or name in rotated:
                continue
            if units.startswith("rad") and name not in array.dims:
                angle, units = angle.copy(data=np.rad2deg(angle.data)), "degrees"
            # Unlike an axis, a further coordinate may hold fill values.
            size = abs(angle).max() if name in array.dims else abs(angle).min()
            if units.startswith(("deg", "°")) and size <= LIMITS[role]:
                found[name] = _squeezed(angle).assign_attrs(role=role)
                break
    poles = [c.attrs for c in array.coords.values() if "grid_north_pole_latitude" in c.attrs]
    if len(found) == 2 or not poles or None in rotated:
        return found
    north, east = (np.deg2rad(array[name].astype(float)) for name in rotated)
    east = east - np.deg2rad(poles[0].get("north_pole_grid_longitude", 0))
    tilt, level = np.deg2rad(float(poles[0]["grid_north_pole_latitude"])), np.cos(north)
    x = np.sin(north) * np.cos(tilt) - level * np.cos(east) * np.sin(tilt)
    z = np.sin(north) * np.sin(tilt) + level * np.cos(east) * np.cos(tilt)
    turn = np.rad2deg(np.arctan2(-level * np.sin(east), x)) + poles[0]["grid_north_pole_longitude"]
    true = zip(ANGLE_NAMES, (np.rad2deg(np.arcsin(z.clip(-1, 1))), turn), strict=True)
    return {role: angle.rename(role).assign_attrs(role=role) for role, angle in true}
