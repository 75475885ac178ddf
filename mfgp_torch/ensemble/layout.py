"""Check what users pass as nodes and members, and arrange it as a domain and a table."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, check_finite
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.ensemble.connectivity import read_blocks
from mfgp_torch.ensemble.gaps import filled
from mfgp_torch.ensemble.interpolation import sphere
from mfgp_torch.ensemble.interpolation.elements import CELL_TYPES
from mfgp_torch.ensemble.interpolation.grid import Grid
from mfgp_torch.ensemble.interpolation.mesh import ElementMesh, Mesh, triangulate
from mfgp_torch.ensemble.interpolation.stencil import Interpolator
from mfgp_torch.ensemble.labels import Geometry, Labels
from mfgp_torch.errors import InputError


class Nodes(NamedTuple):
    """A domain, the `M x P` members on its unmasked nodes, and what describes them."""

    domain: Interpolator
    values: Tensor
    labels: Labels


def check_member_count(count: int) -> None:
    """Raise unless there are enough members for a covariance."""
    if count < 2:
        size = "one member" if count else "no members"
        raise InputError(f"The ensemble has {size}, but a covariance needs at least two runs.")


def as_members(members: ArrayLike, shape: tuple[int, ...]) -> Tensor:
    """Return `M x P` values, given as `M x shape`, with any gaps filled."""
    if isinstance(members, list | tuple) and members and isinstance(members[0], Tensor):
        if any(getattr(member, "shape", None) != members[0].shape for member in members):
            raise InputError("The members differ in shape; give them all on the same points.")
        members = torch.stack(list(members))
    values = as_tensor(members, "members").detach()
    if values.shape == shape:
        check_member_count(1)
    if values.shape[1:] != shape:
        swapped = values.shape[:-1] == shape
        raise InputError(
            f"members has shape {tuple(values.shape)}, but the points call for "
            f"M x {' x '.join(map(str, shape))}, one member per row. "
            + ("Members and points seem swapped: transpose it." if swapped else "")
        )
    check_member_count(len(values))
    if not math.prod(shape):
        raise InputError("The ensemble has no points; pass at least one.")
    return filled(values.flatten(1))


def unusable(value: float, member: int, where: list[int]) -> InputError:
    """Return the error for an infinite value, or for a gap that cannot be filled."""
    fix = "Gaps are filled only in memory: load the array" if value != value else "Make it NaN"
    return InputError(
        f"members holds {value} in member {member} at point {where}. {fix}, or drop that member."
    )


def valid_points(members: Tensor, shape: Sequence[int]) -> Tensor:
    """Flag the columns of `M x P` members that aren't masked; `shape` is the user's for `P`."""
    valid = members.sum(0).isfinite()
    for member, column in () if valid.all() else members.isinf().nonzero()[:1].tolist():
        where = [int(i) for i in np.unravel_index(column, tuple(shape))]
        raise unusable(float(members[member, column]), member, where)
    if not valid.any():
        raise InputError("members is NaN everywhere, so every point is masked; check the data.")
    return valid


def scattered(points: ArrayLike, members: ArrayLike, smooth: bool = False) -> Nodes:
    """Arrange `M x P` members on `P x d` points. A full grid is recognised as one."""
    columns = Columns.of(points, "points") if hasattr(points, "columns") else None
    nodes = as_points(points, "points").detach()
    values = as_members(members, (len(nodes),))
    nodes = nodes.to(values.device)
    valid = valid_points(values, (len(nodes),))
    _, first, group = np.unique(nodes.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    original = torch.as_tensor(first[group.ravel()], device=nodes.device)
    _check_repeats(nodes, values, valid, original)
    distinct, position = original.unique(return_inverse=True)
    if len(distinct) < len(nodes):
        nodes, values, valid = nodes[distinct], values[:, distinct], valid[distinct]

    axes, indices = zip(*(x.unique(return_inverse=True) for x in nodes.mT), strict=True)
    shape = [len(axis) for axis in axes]
    rows, values = _table_rows(valid), _unmasked(values, valid)
    domain: Interpolator
    if math.prod(shape) == len(nodes):
        grid = Grid(axes, rows.new_empty(shape).index_put_(indices, rows), smooth)
        domain, geometry = _recognise(grid, values)
    else:
        cells = triangulate(nodes)
        domain, geometry = Mesh(nodes[valid], rows[cells[valid[cells].all(-1)]]), Geometry()
    named = columns if columns and columns.named else None
    return Nodes(domain, values, Labels(named, geometry, [rows[position].int()]))


def gridded(
    axes: Sequence[ArrayLike], members: ArrayLike, smooth: bool, *angles: int | None
) -> Nodes:
    """Arrange `M x n1 x ... x nd` members. `angles` are the axes of latitude and longitude."""
    vectors = as_axes(axes)
    shape = tuple(len(axis) for axis in vectors)
    values = as_members(members, shape)
    vectors = [axis.to(values.device) for axis in vectors]
    valid = valid_points(values, shape)
    if any(len(axis.unique()) < len(axis) for axis in vectors):
        grid, values, labels = scattered(torch.cartesian_prod(*vectors), values, smooth)
        index = labels.rows[0].reshape(shape)
    else:
        index = rows = _table_rows(valid).reshape(shape)
        for dim, axis in enumerate(vectors):
            rows = rows.index_select(dim, axis.argsort())
        grid = Grid([axis.sort().values for axis in vectors], rows, smooth)
        values = _unmasked(values, valid)
    assert isinstance(grid, Grid)
    domain, geometry = _recognise(grid, values, *angles)
    labelled: Sequence[Any] = axes  # Series and DataArrays have names
    named = {axis.name: axis[:1] for axis in labelled if isinstance(getattr(axis, "name", 0), str)}
    columns = Columns.of(named) if len(named) == len(vectors) else None
    return Nodes(domain, values, Labels(columns, geometry, [index.int()]))


def _recognise(
    grid: Grid, values: Tensor, latitude: int | None = None, longitude: int | None = None
) -> tuple[Grid, Geometry]:
    """Find the axes that are plainly no distances, though nothing names them.

    One of longitudes spans 360, and the members agree at its ends. One that counts variables
    has a few whole numbers, between which the members jump in level or in size.
    """
    variable = None
    for dim, axis in enumerate(grid.axes):
        if longitude is None and abs(axis[-1] - axis[0] - 360) < sphere.SAME_PLACE:
            first, last = grid.rows.select(dim, 0).flatten(), grid.rows.select(dim, -1).flatten()
            start, end = (values[:, rows[(first >= 0) & (last >= 0)]] for rows in (first, last))
            if start.numel() and (start - end).abs().max() < 1e-4 * start.std(0).max():
                longitude = dim
        counts = 1 < len(axis) <= 16 and axis[0] in (0, 1) and (axis.diff() == 1).all()
        if counts and grid.rows.ndim > 1 and dim not in (latitude, longitude):
            slices = [values[:, rows[rows >= 0]] for rows in grid.rows.unbind(dim)]
            moments = [(x.mean(), x.std(), x.var(0).mean().sqrt()) for x in slices if x.numel()]
            level, size, spread = values.new_tensor(moments).mT
            apart = level.diff().abs() > 20 * size[1:].maximum(size[:-1])
            apart |= size.log().diff().abs() > math.log(20)
            if apart.any() and (spread > 1e-9 * (size + level.abs())).all():
                variable = dim
    if longitude is None:
        return grid, Geometry(variable=variable)
    globe = sphere.Globe(grid.axes, grid.rows, grid.smooth, latitude, longitude)
    return globe, Geometry(latitude, longitude, variable)


def on_sphere(
    places: np.ndarray, axes: Sequence[ArrayLike], members: ArrayLike, *angles: int
) -> Nodes:
    """Arrange members whose last dimensions are those of `... x 2` latitudes and longitudes."""
    vectors = as_axes(axes) if axes else []
    shape = (*map(len, vectors), *places.shape[:-1])
    values, sites = as_members(members, shape), as_tensor(places, "The coordinates").clone()
    # Files mark a cell that has no position with a fill value.
    sites[(sites[..., 0].abs() > 90) | (sites[..., 1].abs() > 720)] = torch.nan
    points = sphere.unit_vectors(sites[..., 0], sites[..., 1])
    spacing = torch.full_like(points[..., 0], 0.0 if points.ndim > 2 else torch.inf)
    for dim in range(points.ndim - 1):
        steps = points.diff(dim=dim).norm(dim=-1).nan_to_num(0.0)
        for start in (0, 1):
            spacing.narrow(dim, start, steps.shape[dim]).clamp_min_(steps)
    sites, points, spacing = sites.reshape(-1, 2), points.reshape(-1, 3), spacing.flatten()
    placed = points.isfinite().all(-1)
    valid = valid_points(values, shape).reshape(-1, len(sites)) & placed
    if not valid.any():
        raise InputError("No cell has both values and a latitude between -90 and 90.")
    # Of the copies of a site, as in the halo of an ocean grid, the least masked one is kept.
    order = valid.sum(0).argsort(descending=True, stable=True)
    order, original = order[placed[order]], torch.arange(len(sites), device=valid.device)
    tree, reach = KDTree(points[order].numpy()), math.radians(sphere.SAME_PLACE)
    original[order] = order[[min(near) for near in tree.query_ball_point(tree.data, reach)]]
    kept = placed & (original == torch.arange(len(sites), device=valid.device))
    used = valid & kept
    rows = _table_rows(used.flatten()).reshape(-1, len(sites))
    index = rows[:, original].where(valid, -1).reshape(shape)
    rows = rows[:, kept].reshape(*map(len, vectors), -1)
    for dim, axis in enumerate(vectors):
        if len(axis.unique()) < len(axis):
            raise InputError("A coordinate beside latitude and longitude repeats a value; drop it.")
        rows = rows.index_select(dim, axis.argsort())
    cells = sphere.triangulate_sphere(points[kept].numpy(), spacing[kept].numpy())
    axes = [axis.sort().values for axis in vectors]
    domain = sphere.Curvilinear(sites[kept], rows.new_tensor(cells), axes, rows, *angles)
    labels = Labels(None, Geometry(*angles), [index.int()])
    return Nodes(domain, _unmasked(values, used.flatten()), labels)


def meshed(
    points: ArrayLike,
    cells: ArrayLike,
    members: ArrayLike,
    location: str | None,
    tolerance: float | None,
) -> Nodes:
    """Arrange members on the nodes or the cells of a mesh. A masked node takes its cells along."""
    if location not in (None, "nodes", "cells") or not (tolerance is None or tolerance >= 0):
        raise InputError('location must be "nodes", "cells" or None, and tolerance a distance.')
    nodes = as_points(points, "points").detach()
    blocks, listed = read_blocks(cells, nodes.cpu().numpy())
    sizes = {len(listed): "cells", int(listed.sum()): "cells"} if location != "nodes" else {}
    sizes |= {len(nodes): "nodes"} if location != "cells" else {}
    if isinstance(members, Sequence) and members:  # perhaps of tensors, which NumPy cannot stack
        given = np.shape(members[0])
    else:
        given = np.shape(members)[1:]
    size = given[0] if given and given[0] in sizes else list(sizes)[-1]
    values, centred = as_members(members, (size,)), sizes[size] == "cells"
    nodes, valid = nodes.to(values.device), valid_points(values, (size,))
    width = max(numbers.shape[1] for _, numbers in blocks)
    padded = [np.pad(n, ((0, 0), (0, width - n.shape[1])), "edge") for _, n in blocks]
    corners = torch.as_tensor(np.concatenate(padded), device=values.device)
    if centred:
        top = valid.new_tensor(listed if size == len(listed) else listed[listed])
        whole, valid = valid[top], valid & top
        corners = corners[whole]
    else:
        whole = valid[corners].all(-1)
        nodes, corners = nodes[valid], _table_rows(valid)[corners[whole]]
    names, domain = {name for name, _ in blocks}, Mesh(nodes, corners)
    solid = names <= {"line", "triangle", "tetra"} and width == nodes.shape[1] + 1
    if centred or tolerance is not None or not (solid or "simplex" in names):
        if "simplex" in names:
            raise InputError("Cells of over three dimensions take no tolerance or cell values.")
        types = np.concatenate([np.full(len(n), CELL_TYPES.index(name)) for name, n in blocks])
        domain = ElementMesh(nodes, corners, corners.new_tensor(types)[whole], tolerance, centred)
    # A flat mesh is often stored with a third coordinate, which sensors then need not give.
    sides = domain.bounds.diff(dim=0)[0]
    flat, low = (sides <= 1e-12 * sides.max()).tolist(), domain.bounds[0].tolist()
    columns = Columns(Column(optional=f, fill=a) for f, a in zip(flat, low, strict=True))
    labels = Labels(columns if any(flat) else None, rows=[_table_rows(valid).int()])
    return Nodes(domain, _unmasked(values, valid), labels)


def as_axes(axes: Sequence[ArrayLike]) -> list[Tensor]:
    """Return the coordinates of a grid as finite vectors."""
    vectors = [as_tensor(axis, f"axes[{i}]").detach() for i, axis in enumerate(axes)]
    if not vectors or any(axis.ndim != 1 for axis in vectors):
        raise InputError("axes must be a list of coordinate vectors, one per input: [x] or [x, y].")
    for i, axis in enumerate(vectors):
        check_finite(axis, f"axes[{i}]")
    return vectors


def _check_repeats(nodes: Tensor, values: Tensor, valid: Tensor, original: Tensor) -> None:
    """Raise unless the members at each point agree with those at its `original`."""
    repeats = (original != torch.arange(len(nodes), device=nodes.device)).nonzero().squeeze(-1)
    if len(repeats):
        spread = values.amax(0)[valid].max() - values.amin(0)[valid].min()
        agree = values[:, repeats].isclose(
            values[:, original[repeats]], rtol=1e-12, atol=1e-6 * float(spread), equal_nan=True
        )
        if not agree.all():
            row = int(repeats[~agree.all(0)][0])
            raise InputError(
                f"points repeats {nodes[row].tolist()} in rows {int(original[row])} and {row}, "
                "where the members have different values; average them or drop one."
            )


def _table_rows(valid: Tensor) -> Tensor:
    return torch.where(valid, valid.cumsum(0) - 1, -1)


def _unmasked(values: Tensor, valid: Tensor) -> Tensor:
    return values if valid.all() else values[:, valid]
