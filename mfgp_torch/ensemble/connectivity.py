"""Read the cells of a mesh as meshio, scikit-fem or plain arrays give them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.ensemble.interpolation.elements import CELL_TYPES, element
from mfgp_torch.errors import InputError

if TYPE_CHECKING:
    import meshio
    import skfem

Block = tuple[str, np.ndarray]
"""A type of cell, and the `C x k` node numbers of some cells of it."""

MeshObject: TypeAlias = "meshio.Mesh | skfem.Mesh | skfem.CellBasis"


def unpack_mesh(mesh: MeshObject) -> tuple[np.ndarray, ArrayLike]:
    """Return the nodes and cells of a meshio mesh, or of a scikit-fem mesh or scalar basis."""
    if hasattr(mesh, "cells_dict"):
        return mesh.points, mesh.cells
    if not hasattr(mesh, "doflocs"):
        raise InputError("Pass points, cells and members, or a mesh object and members.")
    # An element may hold slopes or vectors at the nodes of a Lagrange one.
    for name in CELL_TYPES if set(mesh.elem.dofnames) == {"u"} else ():
        ours, theirs = element(name).nodes, mesh.elem.doflocs
        if sorted(ours.tolist()) == sorted(theirs.tolist()):
            order = [theirs.tolist().index(node) for node in ours.tolist()]
            return mesh.doflocs.T, {name: mesh.dofs.element_dofs[order].T}
    raise InputError("The basis must be a scalar Lagrange one of the first or second order.")


def read_blocks(cells: Any, nodes: np.ndarray) -> tuple[list[Block], np.ndarray]:
    """Return the blocks of the highest dimension, and which of all the cells are theirs.

    Mesh files also list the faces, edges and corners that carry boundary conditions.
    """
    given = list(cells.items()) if isinstance(cells, Mapping) else [(None, cells)]
    if isinstance(cells, list | tuple) and cells and hasattr(cells[0], "tags"):
        given = [(block.type, block.data) for block in cells]
    elif isinstance(cells, list | tuple) and cells and isinstance(cells[0], tuple | list):
        given = list(cells) if any(isinstance(part, str) for part in cells[0]) else given
    blocks, dims = [], []
    for name, data in given:
        numbers = _as_numbers(data, len(nodes), distinct=name is None)
        name = name or _guess_type(numbers, nodes)
        if name == "pyramid":  # a hexahedron whose top has shrunk to a point
            name, numbers = "hexahedron", np.pad(numbers, ((0, 0), (0, 3)), "edge")
        blocks.append((name, numbers))
        unlisted = 0 if name == "vertex" else np.inf
        dims.append(element(name).dim if name in CELL_TYPES else unlisted)
    kept = np.array(dims) == max(dims)
    top = [block for block, keep in zip(blocks, kept, strict=True) if keep]
    for name, numbers in top:
        if name != "simplex":
            _check_block(name, numbers, nodes)
    return top, kept.repeat([len(numbers) for _, numbers in blocks])


def _as_numbers(cells: ArrayLike, count: int, distinct: bool) -> np.ndarray:
    numbers = as_tensor(cells, "cells").cpu().numpy()
    if numbers.ndim != 2 or not len(numbers) or numbers.shape[1] < 1 + distinct:
        raise InputError(f"cells has shape {numbers.shape}; pass a row of node numbers per cell.")
    bad = ((numbers != numbers.round()) | (numbers < 0) | (numbers >= count)).any(-1)
    if distinct and numbers.shape[1] <= 27:
        bad |= (np.diff(np.sort(numbers)) == 0).any(-1)
    if bad.any():
        raise InputError(
            f"cells holds {numbers[bad.argmax()].tolist()} in row {bad.argmax()}; a cell is made "
            f"of different node numbers from 0 to {count - 1}."
        )
    return numbers.astype(int)


def _guess_type(numbers: np.ndarray, nodes: np.ndarray) -> str:
    """Tell from their size and flatness what cells are, such as quadrilaterals or tetrahedra."""
    size, dim = numbers.shape[1], nodes.shape[1]
    if size <= dim + 1 and (size < 4 or dim > 3):
        return {2: "line", 3: "triangle"}.get(size, "simplex")
    if size == 5 and dim == 3:
        return "pyramid"
    names = [n for n in CELL_TYPES if len(element(n).nodes) == size and element(n).dim <= dim]
    if not names:
        raise InputError(
            f"cells has shape {numbers.shape}, which fits no cell in {dim} dimensions; pass one "
            "cell per row (transpose scikit-fem's mesh.t, or pass the mesh itself)."
        )
    if len(names) == 1:
        return names[0]
    cells, sides = nodes[numbers[:: len(numbers) // 1000 + 1]], np.ptp(nodes, axis=0)
    edges = (cells - cells[:, :1]) / np.where(sides > 1e-14 * sides.max(), sides, np.inf)
    widths = np.linalg.svd(edges, compute_uv=False)
    if size == 4:  # Tetrahedra that touch share a face.
        faces = np.sort(numbers[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]).reshape(-1, 3)
        apart = len(numbers) > 1 and len(np.unique(faces, axis=0)) == len(faces)
        flat = np.median(widths[:, -1] / widths[:, 0]) < (0.15 if apart else 1e-6)
    else:  # The further nodes of a second-order cell lie amid its corners.
        straight = element(names[0][:-1]).weights(element(names[0]).nodes)
        bulge = np.abs(edges - straight @ edges[:, : straight.shape[1]]).max((1, 2))
        flat = np.median(bulge / widths[:, 0]) < 0.1
    return names[0] if flat else names[-1]


def _check_block(name: str, numbers: np.ndarray, nodes: np.ndarray) -> None:
    shape = element(name) if name in CELL_TYPES else None
    if shape is None or len(shape.nodes) != numbers.shape[1] or shape.dim > nodes.shape[1]:
        raise InputError(
            f"cells holds {name!r} cells of {numbers.shape[1]} nodes in {nodes.shape[1]} "
            f"dimensions. The types are {', '.join(CELL_TYPES)} and pyramid, as in meshio."
        )
    # A cell whose nodes are in another order is folded: its orientation changes inside it.
    inside = 0.9 * shape.nodes[: shape.corners] + 0.1 * shape.nodes.mean(0)
    tangents = shape.slopes(inside) @ nodes[numbers[:: len(numbers) // 1000 + 1]][:, None]
    if (np.linalg.det(tangents @ tangents[:, :1].swapaxes(2, 3)) < 0).any(-1).mean() > 0.5:
        raise InputError(
            f"Read as {name!r}, the cells are folded over. List each one's nodes in meshio's "
            'order, name their type as in cells={"quad": ...}, or pass the mesh object itself.'
        )
