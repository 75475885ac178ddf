"""Check what users pass as nodes and members, and arrange it as a domain and a table."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, check_finite
from mfgp_torch.ensemble.interpolation.grid import Grid
from mfgp_torch.ensemble.interpolation.mesh import Mesh, triangulate
from mfgp_torch.ensemble.interpolation.stencil import Interpolator
from mfgp_torch.errors import InputError


def check_member_count(count: int) -> None:
    """Raise unless there are enough members for a covariance."""
    if count < 2:
        raise InputError(
            f"The ensemble has {'one member' if count else 'no members'}, but a covariance needs "
            "at least two; pass more runs."
        )


def as_members(members: ArrayLike, shape: tuple[int, ...]) -> Tensor:
    """Return `M x P` values, given as `M x shape`."""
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
    return values.flatten(1)


def partly_missing(value: float, member: int, where: list[int]) -> InputError:
    """Return the error for a value that is neither finite nor part of the mask."""
    return InputError(
        f"members holds {value} in member {member} at point {where}. A cell is masked by NaN in "
        "every member, and cannot be missing in only some; mask it in all, or repair or drop "
        "that member."
    )


def valid_points(members: Tensor, shape: Sequence[int]) -> Tensor:
    """Flag the columns of `M x P` members that aren't masked; `shape` is the user's for `P`."""
    valid = members.sum(0).isfinite()
    suspects = (~valid).nonzero().squeeze(-1)
    for block in suspects.split(2**14):
        values = members[:, block]
        bad = ~values.isfinite() & ~values.isnan().all(0)
        if bad.any():
            member, column = bad.nonzero()[0].tolist()
            where = [int(i) for i in np.unravel_index(int(block[column]), tuple(shape))]
            raise partly_missing(float(values[member, column]), member, where)
    if not valid.any():
        raise InputError("members is NaN everywhere, so every point is masked; check the data.")
    return valid


def scattered(
    points: ArrayLike, members: ArrayLike, smooth: bool = False
) -> tuple[Interpolator, Tensor]:
    """Return a domain and the `M x P` members on its nodes. A full grid is recognised as one."""
    nodes = as_points(points, "points").detach()
    values = as_members(members, (len(nodes),))
    nodes = nodes.to(values.device)
    valid = valid_points(values, (len(nodes),))
    distinct = _first_occurrences(nodes, values, valid)
    if len(distinct) < len(nodes):
        nodes, values, valid = nodes[distinct], values[:, distinct], valid[distinct]

    axes, indices = zip(*(x.unique(return_inverse=True) for x in nodes.mT), strict=True)
    shape = [len(axis) for axis in axes]
    if math.prod(shape) == len(nodes):
        rows = indices[0].new_empty(shape).index_put_(indices, _table_rows(valid))
        return Grid(axes, rows, smooth), _unmasked(values, valid)
    return _masked_mesh(nodes, triangulate(nodes), valid), _unmasked(values, valid)


def gridded(
    axes: Sequence[ArrayLike], members: ArrayLike, smooth: bool
) -> tuple[Interpolator, Tensor]:
    """Return a domain and the `M x P` members on its nodes."""
    vectors = as_axes(axes)
    shape = tuple(len(axis) for axis in vectors)
    values = as_members(members, shape)
    vectors = [axis.to(values.device) for axis in vectors]
    valid = valid_points(values, shape)
    if any(len(axis.unique()) < len(axis) for axis in vectors):
        return scattered(torch.cartesian_prod(*vectors), values, smooth)
    rows = _table_rows(valid).reshape(shape)
    for dim, axis in enumerate(vectors):
        rows = rows.index_select(dim, axis.argsort())
    return Grid([axis.sort().values for axis in vectors], rows, smooth), _unmasked(values, valid)


def meshed(points: ArrayLike, cells: ArrayLike, members: ArrayLike) -> tuple[Interpolator, Tensor]:
    """Return a domain and the `M x P` members on its nodes."""
    nodes = as_points(points, "points").detach()
    values = as_members(members, (len(nodes),))
    nodes, corners = nodes.to(values.device), as_tensor(cells, "cells", values.device)
    if corners.ndim != 2 or not len(corners) or not 2 <= corners.shape[1] <= nodes.shape[1] + 1:
        raise InputError(
            f"cells has shape {tuple(corners.shape)}; pass one simplex per row, C x "
            f"{nodes.shape[1] + 1} node numbers (transpose scikit-fem's mesh.t, and split "
            "quadrilaterals into triangles)."
        )
    bad = ((corners != corners.round()) | (corners < 0) | (corners >= len(nodes))).any(-1)
    bad |= (corners.sort(-1).values.diff() == 0).any(-1)
    if bad.any():
        row = int(bad.nonzero()[0])
        raise InputError(
            f"cells holds {corners[row].tolist()} in row {row}; a cell is made of different node "
            f"numbers from 0 to {len(nodes) - 1}."
        )
    valid = valid_points(values, (len(nodes),))
    return _masked_mesh(nodes, corners.long(), valid), _unmasked(values, valid)


def as_axes(axes: Sequence[ArrayLike]) -> list[Tensor]:
    """Return the coordinates of a grid as finite vectors."""
    vectors = [as_tensor(axis, f"axes[{i}]").detach() for i, axis in enumerate(axes)]
    if not vectors or any(axis.ndim != 1 for axis in vectors):
        raise InputError("axes must be a list of coordinate vectors, one per input: [x] or [x, y].")
    for i, axis in enumerate(vectors):
        check_finite(axis, f"axes[{i}]")
    return vectors


def _first_occurrences(nodes: Tensor, values: Tensor, valid: Tensor) -> Tensor:
    """Return the rows that don't repeat an earlier point, having checked that repeats agree."""
    _, first, group = np.unique(nodes.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    original = torch.as_tensor(first[group.ravel()], device=nodes.device)
    is_first = original == torch.arange(len(nodes), device=nodes.device)
    repeats = (~is_first).nonzero().squeeze(-1)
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
    return is_first.nonzero().squeeze(-1)


def _table_rows(valid: Tensor) -> Tensor:
    return torch.where(valid, valid.cumsum(0) - 1, -1)


def _unmasked(values: Tensor, valid: Tensor) -> Tensor:
    return values if valid.all() else values[:, valid]


def _masked_mesh(nodes: Tensor, cells: Tensor, valid: Tensor) -> Mesh:
    """A masked node takes its cells with it, which leaves a hole."""
    return Mesh(nodes[valid], _table_rows(valid)[cells[valid[cells].all(-1)]])
