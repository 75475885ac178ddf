"""Interpolation on simplices of any dimension, and on finite elements."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import Delaunay, KDTree, QhullError
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.ensemble.interpolation.elements import CELL_TYPES, element
from mfgp_torch.ensemble.interpolation.stencil import (
    EDGE_TOLERANCE,
    NODE_TOLERANCE,
    Interpolator,
    Stencil,
    extent,
)
from mfgp_torch.records import Record

MAX_SIMPLICES = 500_000
"""Points that span more than three dimensions are triangulated only up to about this size."""


class Mesh(Interpolator):
    """`P x d` nodes, and `C x (k + 1)` simplices of them; with `k < d` a curve or a surface."""

    nodes: Tensor
    cells: Tensor

    def __init__(self, points: Tensor, cells: Tensor) -> None:
        super().__init__(box_of(points))
        self.register_buffer("nodes", points)
        self.register_buffer("cells", cells.int())
        self.outside_reason = (
            "lies outside the ensemble's domain or in a hole (from_mesh takes a tolerance)"
            if len(cells)
            else "is not one of the ensemble's points, which cannot be triangulated (there are "
            "too many dimensions or too few points; a grid or a function has no such limit)"
        )

    @property
    def points(self) -> Tensor:
        return self.nodes.clone()

    def _to_record(self) -> Record:
        return {"kind": "mesh", "points": self.nodes, "cells": self.cells}

    def stencil(self, X: Tensor) -> Stencil:
        """Return the rule at `N x d` points."""
        distance, nearest = self.nearest_nodes(X)
        on_node, nearest = distance <= NODE_TOLERANCE, nearest.unsqueeze(-1)
        if not len(self.cells) or (not X.requires_grad and on_node.all()):
            return Stencil(nearest, None, distance > EDGE_TOLERANCE)

        cell, nodes, weights = self._locate(X)
        # A node keeps its exact value, with the gradient of a cell that it belongs to.
        is_nearest = (nodes == nearest) & ((nodes == nearest).cumsum(-1) == 1)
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

    def _locate(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each point's cell (-1 if none), that cell's nodes, and their weights."""
        if self._trees.cells is None:
            self._trees.cells = _Simplices(self.to_unit(self.nodes)[self.cells.cpu().numpy()])
        found, inverse = self._trees.cells.locate(self.to_unit(X))
        cell = torch.as_tensor(found, device=X.device)
        nodes = self.cells[cell].long()
        offset = (X - self.nodes[nodes[:, 0]]) / extent(self.bounds)
        shares = (offset.unsqueeze(-2) @ X.new_tensor(inverse)).squeeze(-2)
        return cell, nodes, torch.cat([1 - shares.sum(-1, keepdim=True), shares], -1)


class ElementMesh(Mesh):
    """Finite elements, whose `types` are positions in `CELL_TYPES`; short `cells` repeat a node.

    By default a point may lie above or below a line or surface by a tenth of a cell's size. If
    values are `centred`, they belong to the cells, over which they are constant.
    """

    types: Tensor

    def __init__(
        self, points: Tensor, cells: Tensor, types: Tensor, tolerance: float | None, centred: bool
    ) -> None:
        super().__init__(points, cells)
        self.register_buffer("types", types.to(cells.device, torch.int8), persistent=False)
        self.tolerance, self.centred = tolerance, centred

    @property
    def points(self) -> Tensor:
        if not self.centred:
            return self.nodes.clone()
        centres = self.nodes.new_empty(len(self.cells), self.nodes.shape[1])
        for number in self.types.unique().tolist():
            shape, chosen = element(CELL_TYPES[number]), self.types == number
            weights = centres.new_tensor(shape.weights(shape.nodes.mean(0)[None])[0])
            centres[chosen] = weights @ self.nodes[self.cells[chosen, : len(weights)]]
        return centres

    def _to_record(self) -> Record:
        own = {"types": self.types, "tolerance": self.tolerance, "centred": self.centred}
        return super()._to_record() | own | {"kind": "elements"}

    def stencil(self, X: Tensor) -> Stencil:
        if not self.centred:
            return super().stencil(X)
        distance, cell = self.nearest_nodes(X)
        outside = distance > NODE_TOLERANCE
        found = self._locate(X[outside])[0]
        cell[outside] = torch.where(found < 0, cell[outside], found)
        return Stencil(cell.unsqueeze(-1), None, outside.masked_scatter(outside, found < 0))

    def _locate(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        numbers, types = self.cells.cpu().numpy(), self.types.cpu().numpy()
        sides = extent(self.bounds)
        surface = element(CELL_TYPES[types[0]]).dim < len(sides)
        if surface or self.tolerance is not None:  # Distances count, so all inputs scale alike.
            sides = self.bounds.diff(dim=0).amax().expand_as(sides)
        if self._trees.cells is None:
            nodes = ((self.nodes - self.bounds[0]) / sides).cpu().numpy()
            low, high = nodes[numbers].min(1), nodes[numbers].max(1)
            reach = 0.1 * surface * np.linalg.norm(high - low, axis=-1)
            if self.tolerance is not None:
                reach[:] = self.tolerance / float(sides[0])
            # A second-order cell can bulge beyond its nodes, and only nearly follows a boundary.
            curved = np.array([name[-1].isdigit() for name in CELL_TYPES])[types, None]
            margin = reach[:, None] + 0.15 * curved * (high - low)
            slack = EDGE_TOLERANCE + 0.01 * (curved * (high - low)).min(-1)
            self._trees.cells = _BoxTree(low - margin, high + margin), nodes, reach, slack
        tree, nodes, reach, slack = self._trees.cells
        unit = (X - self.bounds[0]) / sides
        x = unit.detach().cpu().numpy()
        found, best = np.full(len(x), -1), np.full(len(x), np.inf)
        weights = np.zeros((len(x), numbers.shape[1]))
        slopes = np.zeros((*x.shape, numbers.shape[1]))
        for points, cells in tree.candidates(x, 2048):
            for number in np.unique(types[cells]):
                shape, chosen = element(CELL_TYPES[number]), types[cells] == number
                point, cell, size = points[chosen], cells[chosen], len(shape.nodes)
                weight, slope, gap, normal = shape.invert(nodes[numbers[cell, :size]], x[point])
                # Leaning over a ridge is allowed, but not stepping sideways off an edge.
                limit = np.minimum(reach[cell], 1.5 * normal if self.tolerance is None else np.inf)
                hit = _closest(point, gap, (gap <= limit + slack[cell]) & (gap < best[point]))
                point = point[hit]
                found[point], best[point], weights[point], slopes[point] = cell[hit], gap[hit], 0, 0
                weights[point, :size], slopes[point, :, :size] = weight[hit], slope[hit]
        change = ((unit - unit.detach()).unsqueeze(-2) @ X.new_tensor(slopes)).squeeze(-2)
        located = torch.as_tensor(found, device=X.device)
        return located, self.cells[located].long(), X.new_tensor(weights) + change


class _BoxTree:
    """Nested bounding boxes over those of `C` cells, searched for many points at once.

    Unlike a walk from cell to cell, this copes with holes, concave edges and graded meshes.
    """

    BRANCHES = 8

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.order = KDTree(low + high, leafsize=1).indices
        low, high = low[self.order] - EDGE_TOLERANCE, high[self.order] + EDGE_TOLERANCE
        self.levels: list[tuple[np.ndarray, np.ndarray]] = []
        while not self.levels or len(low) > 1:
            padding, shape = ((0, -len(low) % self.BRANCHES), (0, 0)), (self.BRANCHES, low.shape[1])
            low = np.pad(low, padding, constant_values=np.inf).reshape(-1, *shape)
            high = np.pad(high, padding, constant_values=-np.inf).reshape(-1, *shape)
            self.levels.insert(0, (low, high))
            low, high = low.min(1), high.max(1)

    def candidates(self, X: np.ndarray, step: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the pairs of a point and a cell whose box holds it, for `step` points at a time."""
        for start in range(0, len(X), step):
            point = np.arange(start, min(start + step, len(X)))
            box = np.zeros_like(point)
            for low, high in self.levels:
                x = X[point, None]
                pair, branch = np.nonzero(((low[box] <= x) & (x <= high[box])).all(-1))
                point, box = point[pair], box[pair] * self.BRANCHES + branch
            yield point, self.order[box]


def _closest(point: np.ndarray, gap: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return, for each point that has an allowed pair, the one with the least gap."""
    close = np.flatnonzero(allowed)
    close = close[np.argsort(gap[close], kind="stable")]
    return close[np.unique(point[close], return_index=True)[1]]


class _Simplices:
    """`C x (k + 1) x d` simplices, whose maps to corner weights are worked out once."""

    def __init__(self, corners: np.ndarray) -> None:
        self.origins = corners[:, 0]
        self.edges = corners[:, 1:] - corners[:, :1]
        self.inverses = np.linalg.pinv(self.edges, rcond=1e-13)
        # A corner's weight falls from one to zero over its height above the opposite face.
        slopes = np.concatenate([self.inverses.sum(-1, keepdims=True), self.inverses], -1)
        self.heights = 1 / np.linalg.norm(slopes, axis=-2).clip(min=1e-300)
        self.tree = _BoxTree(corners.min(1), corners.max(1))

    def locate(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's cell (-1 if none) and that cell's `d x k` map to corner weights."""
        cells = np.full(len(X), -1)
        # The number of boxes that hold a point grows steeply with the dimension.
        for point, cell in self.tree.candidates(X, max(16, 2**16 // 4 ** self.edges.shape[1])):
            offset = X[point] - self.origins[cell]
            shares = np.einsum("nd,ndk->nk", offset, self.inverses[cell])
            weights = np.concatenate([1 - shares.sum(-1, keepdims=True), shares], -1)
            off_plane = np.abs(offset - np.einsum("nk,nkd->nd", shares, self.edges[cell])).max(-1)
            gap = (-weights * self.heights[cell]).max(-1).clip(min=0) + off_plane
            # Beside a sliver, a point within the tolerance could still get large weights.
            best = _closest(point, gap, (gap <= EDGE_TOLERANCE) & (weights.min(-1) > -1))
            cells[point[best]] = cell[best]
        return cells, self.inverses[cells]


def triangulate(points: Tensor) -> Tensor:
    """Return the Delaunay simplices of distinct points, within the line or plane that they span.

    There are none if that would take too long.
    """
    bounds = box_of(points)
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
