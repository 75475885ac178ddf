"""Read xarray's arrays and Datasets by the CF conventions: which coordinates are the inputs."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.cells import Cells
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.ensemble import layout
from mfgp_torch.ensemble.interpolation.stack import VariableStack
from mfgp_torch.ensemble.labels import Geometry, Labels, encode
from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

ANGLE_NAMES = {
    "latitude": ("lat", "latitude", "nav_lat", "xlat"),
    "longitude": ("lon", "longitude", "long", "nav_lon", "xlong"),
}
_LIMITS = {"latitude": 90.5, "longitude": 720}


def variables(data: "DataArray | Dataset", member_dim: str) -> tuple[list["DataArray"], str]:
    """Return an array per variable, members first and still lazy, and the `form` of `Labels`."""
    xr = import_extra("xarray", "xarray")
    import_extra("cf_xarray", "xarray")
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"data_array is a {type(data).__name__}; pass a DataArray or a Dataset.")
    data = data.reset_index([dim for dim in data.dims if data.get_index(dim).nlevels > 1])
    form = "dataset"
    if isinstance(data, xr.DataArray):
        # Text counts variables, unless it names places.
        spanned = {member_dim}.union(*(angle.dims for angle in find_angles(data).values()))
        text = [d for d in data.dims if _is_text(data[d]) and data.ndim > 2]
        form = next((str(dim) for dim in text if dim not in spanned), "array")
        arrays = [data]
        if form != "array":
            data = data.to_dataset(form)
    if form != "array":
        cf = data.cf
        places = [*cf.grid_mapping_names.values(), *map(cf.standard_names.get, ANGLE_NAMES)]
        places.append([n for n in data if str(n).lower() in sum(ANGLE_NAMES.values(), ())])
        data = data.set_coords([name for names in places for name in names or ()])
        edges = {name for names in cf.bounds.values() for name in names}
        arrays = [a for name, a in data.items() if name not in edges and a.dtype.kind in "biufc"]
    arrays = [a.transpose(member_dim, ...) for a in arrays if member_dim in a.dims and a.ndim > 1]
    if not arrays:
        raise InputError(
            f"member_dim is {member_dim!r}, and data_array has the dimensions {tuple(data.dims)}; "
            "one of a variable's must count the members, and at least one other is an input."
        )
    for number, array in enumerate(arrays):
        own = {n: _squeezed(c).variable for n, c in array.coords.items() if member_dim in c.dims}
        shared = {name: coord for name, coord in own.items() if member_dim not in coord.dims}
        arrays[number] = array.drop_vars(own).assign_coords(shared)
    return arrays, form


def arrange(
    arrays: list["DataArray"], form: str, inputs: Sequence[str] | None, smooth: bool
) -> layout.Nodes:
    """Return the nodes of what `variables` gave, with `inputs` as in `Ensemble.from_xarray`."""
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
    labels = nodes.labels._replace(arrays=described, form=form, geographic=unsettled)
    return nodes._replace(labels=labels)


def relocate(labels: Labels, columns: Tensor) -> layout.Nodes:
    """Put the `P x k` columns of a table on the latitudes and longitudes of its array."""
    array = labels.wrap(columns.mT, {"column of the table": None})
    return arrange([array], "array", labels.geographic, False)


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
            cells = Cells(coord.to_numpy().ravel(), f"The coordinate {coord.name!r}")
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
    return all(isinstance(value, str) for value in coord.values)


def _squeezed(coord: "DataArray") -> "DataArray":
    """Drop the dimensions along which a coordinate does not vary, but for the last."""
    coord = coord.reset_coords(drop=True)
    for dim in coord.dims:
        if coord.ndim > 1 and (coord == coord.isel({dim: 0}, drop=True)).all():
            coord = coord.isel({dim: 0}, drop=True)
    return coord


def find_angles(array: "DataArray") -> dict[Hashable, "DataArray"]:
    """The true latitude and longitude by name, in degrees, each with the attribute `role`."""
    import_extra("cf_xarray", "xarray")
    found, cf = {}, array.cf
    rotated = [cf.standard_names.get(f"grid_{role}", [None])[0] for role in ANGLE_NAMES]
    for role, names in ANGLE_NAMES.items():
        named = [name for name in array.coords if str(name).lower() in names]
        for name in [*cf.coordinates.get(role, ()), *named]:
            angle, units = array[name], str(array[name].attrs.get("units", "degrees")).lower()
            if not angle.ndim or angle.dtype.kind not in "iuf" or name in rotated:
                continue
            if units.startswith("rad") and name not in array.dims:
                angle, units = angle.copy(data=np.rad2deg(angle.data)), "degrees"
            # Unlike an axis, a further coordinate may hold fill values.
            size = abs(angle).max() if name in array.dims else abs(angle).min()
            if units.startswith(("deg", "°")) and size <= _LIMITS[role]:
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
