"""Interpolation in latitude and longitude: across the seam, over the poles, on any grid."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import ConvexHull, KDTree, QhullError
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.ensemble.interpolation.elements import CELL_TYPES
from mfgp_torch.ensemble.interpolation.grid import Grid
from mfgp_torch.ensemble.interpolation.mesh import ElementMesh
from mfgp_torch.ensemble.interpolation.stencil import Interpolator, Stencil, extent
from mfgp_torch.records import Record

SAME_PLACE = 5e-5
"""Degrees within which two nodes coincide; covers float32 longitudes."""


def unit_vectors(latitude: Tensor, longitude: Tensor) -> Tensor:
    """Map `...` angles in degrees to `... x 3` points on the unit sphere."""
    north, east = latitude.deg2rad(), longitude.deg2rad()
    return torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)


class _Spherical(Interpolator):
    latitude: int | None
    longitude: int

    def to_unit(self, X: Tensor) -> np.ndarray:
        X, angles = X.detach(), [i for i in (self.latitude, self.longitude) if i is not None]
        north = X[:, angles[0]] * (len(angles) - 1)
        unit = extent(self.bounds)[angles[0]].deg2rad()
        chords = unit_vectors(north, X[:, self.longitude]) / unit
        return np.hstack([np.delete(super().to_unit(X), angles, 1), chords.cpu().numpy()])


class Globe(_Spherical, Grid):
    """A grid whose axis number `longitude` is in degrees, in any convention.

    A grid that circles the globe is closed at the seam. If it also comes within a row of a pole,
    the pole has the mean of the last row.
    """

    def __init__(
        self,
        axes: Sequence[Tensor],
        rows: Tensor,
        smooth: bool,
        latitude: int | None,
        longitude: int,
    ) -> None:
        super().__init__(axes, rows, smooth)
        self.latitude, self.longitude = latitude, longitude

    def _to_record(self) -> Record:
        own = {"kind": "globe", "latitude": self.latitude, "longitude": self.longitude}
        return super()._to_record() | own

    def interpolate(self, table: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        if self._trees.cells is None or self._trees.cells[0].bounds.device != X.device:
            self._trees.cells = self._unrolled(len(table))
        grid, rings = self._trees.cells
        X, east = X.clone(), X[:, self.longitude].detach()
        X[:, self.longitude] -= 360 * ((east - grid.bounds[:, self.longitude].mean()) / 360).round()
        nodes, weights, outside = stencil = grid.stencil(X, self)
        polar = nodes >= len(table)
        if not polar.any():
            return stencil.apply(table, X)
        weights = torch.ones_like(X[:, :1]) if weights is None else weights
        values = Stencil(nodes * ~polar, weights * ~polar, outside).apply(table, X)[0]
        used, which = (nodes[polar] - len(table)).unique(return_inverse=True)
        means = torch.stack([table[ring[ring >= 0]].mean(0) for ring in rings[used]])
        shares = weights[polar].unsqueeze(-1) * means[which]
        return values.index_add(0, polar.nonzero()[:, 0], shares), outside

    def _unrolled(self, count: int) -> tuple[Grid, Tensor]:
        """Return a plain grid that starts after the widest gap in longitude, and the poles' rings.

        Its row number `count + i` stands for the mean of the rows in ring `i`.
        """
        axes, dim = list(self.axes), self.longitude
        east = axes[dim] - 360 * ((axes[dim] - axes[dim][0] + SAME_PLACE) // 360)
        east, order = east.sort(stable=True)
        distinct = east.diff(prepend=east[:1] - 1) > SAME_PLACE
        east, order = east[distinct], order[distinct]
        gaps, size = east.diff(append=east[:1] + 360), len(east)
        closed = size > 1 and bool(gaps.max() < 1.5 * gaps.topk(2).values[1])
        start = (int(gaps.argmax()) + 1) % size
        first, stop = (-2, size + 3) if closed else (start, start + size)
        steps = torch.arange(first, stop, device=east.device)
        axes[dim] = east[steps % size] + 360 * (steps // size)
        rows, rings = self.rows.index_select(dim, order[steps % size]), order.new_empty(0, size)
        if closed and (up := self.latitude) is not None and len(axes[up]) > 1:
            for pole, last, inner in ((-90.0, 0, 1), (90.0, -1, -2)):
                north = axes[up]
                if SAME_PLACE < abs(pole - north[last]) <= 1.01 * abs(north[last] - north[inner]):
                    edge = rows.narrow(up, last, 1).movedim(dim, -1)
                    ring = edge[..., 2:-3].reshape(-1, size)
                    numbers = count + len(rings) + torch.arange(len(ring), device=ring.device)
                    numbers = numbers.where((ring >= 0).any(-1), -1).reshape(*edge.shape[:-1], 1)
                    cap = numbers.expand_as(edge).movedim(-1, dim)
                    side = 1 if pole > 0 else -1
                    rows, rings = torch.cat([rows, cap][::side], up), torch.cat([rings, ring])
                    axes[up] = torch.cat([north, north.new_tensor([pole])][::side])
        return Grid(axes, rows, self.smooth), rings


class Curvilinear(_Spherical):
    """Sites anywhere on the sphere, joined by triangles, at each position of some further axes.

    `sites` are `H x 2` latitudes and longitudes, and `rows` the `n1 x ... x H` table rows, or -1.
    The nearest site decides on a mask. `latitude` and `longitude` give those inputs by position.
    """

    sites: Tensor
    rows: Tensor
    outside_reason = Grid.outside_reason

    def __init__(
        self,
        sites: Tensor,
        cells: Tensor,
        axes: Sequence[Tensor],
        rows: Tensor,
        latitude: int,
        longitude: int,
    ) -> None:
        others = [i for i in range(len(axes) + 2) if i not in (latitude, longitude)]
        order = np.argsort([*others, latitude, longitude]).tolist()
        ends = [box_of(x) for x in (*axes, *sites.mT)]
        super().__init__(torch.stack(ends, -1)[:, order])
        self.latitude, self.longitude, self.others, self.order = latitude, longitude, others, order
        self.register_buffer("sites", sites)
        self.register_buffer("rows", rows)
        types = torch.full_like(cells[:, 0], CELL_TYPES.index("triangle"))
        self.surface = ElementMesh(unit_vectors(*sites.mT), cells, types, None, False)
        levels = torch.arange(math.prod(rows.shape[:-1]), device=rows.device)
        self.levels = Grid(axes, levels.reshape(rows.shape[:-1])) if axes else None

    @property
    def points(self) -> Tensor:
        rows = self.rows.reshape(-1, len(self.sites))
        level, site = (rows >= 0).nonzero()[rows[rows >= 0].argsort()].mT
        others = [] if self.levels is None else [self.levels.points[level]]
        return torch.cat([*others, self.sites[site]], -1)[:, self.order]

    def _to_record(self) -> Record:
        axes = [] if self.levels is None else self.levels._to_record()["axes"]
        own = {name: getattr(self, name) for name in ("sites", "rows", "latitude", "longitude")}
        return own | {"kind": "curvilinear", "cells": self.surface.cells, "axes": axes}

    def interpolate(self, table: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        north, ones = X[:, self.latitude], torch.ones_like(X[:, :1])
        sites, weights, outside = self.surface.stencil(unit_vectors(north, X[:, self.longitude]))
        weights = ones if weights is None else weights
        outside = outside | (north.abs() > 90)
        if self.levels is not None:
            levels, shares, beyond = self.levels.stencil(X[:, self.others])
            sites = (levels.unsqueeze(-1) * len(self.sites) + sites.unsqueeze(-2)).flatten(1)
            shares = ones if shares is None else shares
            outside = outside | beyond
            weights = (shares.unsqueeze(-1) * weights.unsqueeze(-2)).flatten(1)
        nodes = self.rows.take(sites)
        masked = nodes.gather(-1, weights.argmax(-1, keepdim=True)) < 0
        weights = torch.where(masked, 1.0, weights * (nodes >= 0))
        on_mask = masked.squeeze(-1)
        if on_mask.any():
            nodes[on_mask] = self.nearest_nodes(X[on_mask])[1].unsqueeze(-1)
        weights = weights / weights.sum(-1, keepdim=True)
        return Stencil(nodes.clamp_min(0), weights, outside | on_mask).apply(table, X)


def triangulate_sphere(vectors: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the Delaunay triangles of distinct unit vectors, which are their convex hull's faces.

    Those far longer than the `spacing` at their corners span a gap in the grid, and are left out.
    """
    # The corners of a regular cell lie on one circle. A fixed nudge picks the diagonal, so that
    # rounding, which changes with the origin of longitude, does not.
    nearest = KDTree(vectors).query(vectors, 2)[0][:, 1:].clip(max=1)
    nudged = vectors * (1 + 0.02 * nearest**2 * np.random.default_rng(0).random(nearest.shape))
    try:
        cells = ConvexHull(np.vstack([nudged, np.zeros(3)])).simplices
    except QhullError:
        return np.empty((0, 3), dtype=int)
    cells = np.unique(np.sort(cells[(cells < len(vectors)).all(-1)]), axis=0)
    longest = np.linalg.norm(vectors[cells] - vectors[np.roll(cells, 1, -1)], axis=-1).max(-1)
    return cells[longest <= 2.1 * np.median(spacing[cells], -1)]
