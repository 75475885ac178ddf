"""Linear interpolation on segments, triangles, tetrahedra and higher simplices."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import Delaunay, KDTree, QhullError
from torch import Tensor

from mfgp_torch.ensemble.interpolation.stencil import (
    EDGE_TOLERANCE,
    NODE_TOLERANCE,
    Interpolator,
    Stencil,
    extent,
)

MAX_SIMPLICES = 500_000
"""Points that span more than three dimensions are triangulated only up to about this size."""


class Mesh(Interpolator):
    """The union of some simplices, and the nodes themselves.

    Args:
        points: `P x d` nodes.
        cells: `C x (k + 1)` node numbers with `k <= d`, so a curve or a surface will do.
            With no cells the domain is only the nodes.
    """

    nodes: Tensor
    cells: Tensor

    def __init__(self, points: Tensor, cells: Tensor) -> None:
        super().__init__(torch.stack(tuple(points.aminmax(dim=0))))
        self.register_buffer("nodes", points)
        self.register_buffer("cells", cells.int())
        self.outside_reason = (
            "lies outside the ensemble's domain or in a hole"
            if len(cells)
            else "is not one of the ensemble's points, which cannot be triangulated (there are "
            "too many dimensions or too few points; a grid or a function has no such limit)"
        )

    @property
    def points(self) -> Tensor:
        return self.nodes.clone()

    def to_record(self) -> dict[str, Any]:
        return {"kind": "mesh", "points": self.nodes, "cells": self.cells}

    def stencil(self, X: Tensor) -> Stencil:
        distance, nearest = self.nearest_nodes(X)
        on_node, nearest = distance <= NODE_TOLERANCE, nearest.unsqueeze(-1)
        if not len(self.cells) or (not X.requires_grad and on_node.all()):
            return Stencil(nearest, None, distance > EDGE_TOLERANCE)

        if self._trees.cells is None:
            self._trees.cells = _CellTree(self.to_unit(self.nodes)[self.cells.cpu().numpy()])
        found, inverse = self._trees.cells.locate(self.to_unit(X))
        cell = torch.as_tensor(found, device=X.device)
        nodes = self.cells[cell].long()
        offset = (X - self.nodes[nodes[:, 0]]) / extent(self.bounds)
        shares = (offset.unsqueeze(-2) @ X.new_tensor(inverse)).squeeze(-2)
        weights = torch.cat([1 - shares.sum(-1, keepdim=True), shares], -1)

        # A node keeps its exact value, with the gradient of a cell that it belongs to.
        is_nearest = nodes == nearest
        exact = is_nearest.to(weights) + (weights - weights.detach())
        at_corner = on_node & is_nearest.any(-1)
        weights = torch.where(at_corner.unsqueeze(-1), exact, weights)
        alone = ((cell < 0) | (on_node & ~at_corner)).unsqueeze(-1)
        first = (torch.arange(nodes.shape[1], device=X.device) == 0).to(weights)
        return Stencil(
            torch.where(alone, nearest, nodes),
            torch.where(alone, first, weights),
            (cell < 0) & (distance > EDGE_TOLERANCE),
        )


class _CellTree:
    """Nested bounding boxes over `C x (k + 1) x d` simplices, searched for many points at once.

    Unlike a walk from cell to cell, this copes with holes, concave edges and graded meshes.
    """

    BRANCHES = 8

    def __init__(self, corners: np.ndarray) -> None:
        self.origins = corners[:, 0]
        self.edges = corners[:, 1:] - corners[:, :1]
        self.inverses = np.linalg.pinv(self.edges, rcond=1e-13)
        # A corner's weight falls from one to zero over its height above the opposite face.
        slopes = np.concatenate([self.inverses.sum(-1, keepdims=True), self.inverses], -1)
        self.heights = 1 / np.linalg.norm(slopes, axis=-2).clip(min=1e-300)

        self.order = KDTree(corners.mean(1), leafsize=1).indices
        low = corners.min(1)[self.order] - EDGE_TOLERANCE
        high = corners.max(1)[self.order] + EDGE_TOLERANCE
        self.levels: list[tuple[np.ndarray, np.ndarray]] = []
        while not self.levels or len(low) > 1:
            padding, shape = ((0, -len(low) % self.BRANCHES), (0, 0)), (self.BRANCHES, low.shape[1])
            low = np.pad(low, padding, constant_values=np.inf).reshape(-1, *shape)
            high = np.pad(high, padding, constant_values=-np.inf).reshape(-1, *shape)
            self.levels.insert(0, (low, high))
            low, high = low.min(1), high.max(1)

    def locate(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's cell (-1 if none) and that cell's `d x k` map to corner weights."""
        cells = np.full(len(X), -1)
        # The number of boxes that hold a point grows steeply with the dimension.
        step = max(16, 2**16 // 4 ** self.edges.shape[1])
        for start in range(0, len(X), step):
            point, cell = self._matches(X[start : start + step])
            cells[start + point] = cell
        return cells, self.inverses[cells]

    def _matches(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, box = np.arange(len(X)), np.zeros(len(X), dtype=int)
        for low, high in self.levels:
            x = X[point, None]
            pair, branch = np.nonzero(((low[box] <= x) & (x <= high[box])).all(-1))
            point, box = point[pair], box[pair] * self.BRANCHES + branch
        cell = self.order[box]
        offset = X[point] - self.origins[cell]
        shares = np.einsum("nd,ndk->nk", offset, self.inverses[cell])
        weights = np.concatenate([1 - shares.sum(-1, keepdims=True), shares], -1)
        off_plane = np.abs(offset - np.einsum("nk,nkd->nd", shares, self.edges[cell])).max(-1)
        gap = (-weights * self.heights[cell]).max(-1).clip(min=0) + off_plane
        # Beside a sliver, a point within the tolerance could still get large weights.
        close = np.flatnonzero((gap <= EDGE_TOLERANCE) & (weights.min(-1) > -1))
        close = close[np.argsort(gap[close], kind="stable")]
        best = close[np.unique(point[close], return_index=True)[1]]
        return point[best], cell[best]


def triangulate(points: Tensor) -> Tensor:
    """Return the Delaunay simplices of distinct points, within the line or plane that they span.

    There are none if that would take too long.
    """
    bounds = torch.stack(tuple(points.aminmax(dim=0)))
    unit = ((points - bounds[0]) / extent(bounds)).cpu().numpy()
    # Rounding and sorting break ties between cocircular points alike in any units and order.
    unit, original = np.unique(np.round(unit * 2.0**30) / 2.0**30, axis=0, return_index=True)
    centred = unit - unit.mean(0)
    directions = np.linalg.svd(centred, full_matrices=False)[2]
    spanned = np.abs(centred @ directions.T).max(0) > EDGE_TOLERANCE / 4
    dim = int(spanned.sum())
    if dim < unit.shape[1]:
        unit = centred @ directions[spanned].T

    cells = np.empty((0, dim + 1), dtype=int)
    if dim == 1:
        order = unit[:, 0].argsort()
        cells = np.stack([order[:-1], order[1:]], -1)
    elif dim in (2, 3) or (dim > 3 and len(unit) * 6 ** (dim - 2) <= MAX_SIMPLICES):
        try:
            cells = Delaunay(unit).simplices
        except QhullError:
            cells = Delaunay(unit, qhull_options="QJ").simplices
        # Rounding leaves flat cells along straight edges, which would join distant points.
        widths = np.linalg.svd(unit[cells[:, 1:]] - unit[cells[:, :1]], compute_uv=False)
        cells = cells[widths[:, -1] > EDGE_TOLERANCE / 2 * widths[:, 0]]
    return torch.as_tensor(original[cells], device=points.device)
