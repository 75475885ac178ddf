"""Multilinear and continuously differentiable interpolation on a rectilinear grid."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfgp_torch.ensemble.interpolation.stencil import (
    EDGE_TOLERANCE,
    NODE_TOLERANCE,
    Interpolator,
    Stencil,
    extent,
)
from mfgp_torch.records import Record


class Grid(Interpolator):
    """A grid of ascending `axes`. A point is masked when its nearest grid position is.

    `rows` holds the table row of each position, or -1. `smooth` makes the rule piecewise cubic.
    """

    coordinates: Tensor
    rows: Tensor
    outside_reason = "lies outside the ensemble's grid or on a masked cell"

    def __init__(self, axes: Sequence[Tensor], rows: Tensor, smooth: bool = False) -> None:
        super().__init__(torch.stack([axis[[0, -1]] for axis in axes], -1))
        self.register_buffer("coordinates", torch.cat(list(axes)))
        self.register_buffer("rows", rows.contiguous())
        self.smooth = smooth

    @property
    def axes(self) -> tuple[Tensor, ...]:
        return self.coordinates.split(list(self.rows.shape))

    @property
    def points(self) -> Tensor:
        rows = self.rows.flatten()
        valid = (rows >= 0).nonzero().squeeze(-1)
        return self._positions(torch.empty_like(valid).index_copy_(0, rows[valid], valid))

    def _to_record(self) -> Record:
        axes = [axis.clone() for axis in self.axes]
        return {"kind": "grid", "axes": axes, "rows": self.rows, "smooth": int(self.smooth)}

    def stencil(self, X: Tensor, owner: Interpolator | None = None) -> Stencil:
        """Return the rule at `N x d` points; `owner` finds the nodes nearest to masked ones."""
        nearest_nodes = (owner or self).nearest_nodes
        sides = extent(self.bounds)
        inside = X.detach().clamp(self.bounds[0], self.bounds[1])
        rounding = (2.0**-24 * self.bounds.abs().amax(0)).minimum(1e-3 * sides)  # to float32
        overshoot = (X.detach() - inside).abs() > rounding.maximum(EDGE_TOLERANCE * sides)
        outside = overshoot.any(-1)
        if X.requires_grad:
            inside = inside + (X - X.detach()) * ~overshoot
        columns = inside.mT.contiguous().unbind()
        cells = [_cell(axis, x.detach()) for axis, x in zip(self.axes, columns, strict=True)]

        if not X.requires_grad:
            flat = self._positions_hit(columns, cells, NODE_TOLERANCE * sides)
            if flat is not None and ((nodes := self.rows.take(flat)) >= 0).all():
                return Stencil(nodes.unsqueeze(-1), None, outside)

        flat, weights = self._tensor_product(columns, cells, self.smooth)
        nodes = self.rows.take(flat)
        if (nodes >= 0).all():
            return Stencil(nodes, weights, outside)

        # The heaviest corner of the multilinear rule is the nearest grid position.
        corners, shares = self._tensor_product(columns, cells, smooth=False)
        heaviest = shares >= shares.amax(-1, keepdim=True) - 1e-9
        masked = (heaviest & (self.rows.take(corners) < 0)).any(-1, keepdim=True)
        missing = nodes < 0
        if self.smooth:
            # Borrowing values keeps the gradient continuous; dropping negative weights would not.
            nodes[missing] = nearest_nodes(self._positions(flat[missing]))[1]
        else:
            weights = torch.where(masked, 1.0, weights * ~missing)
            weights = weights / weights.sum(-1, keepdim=True)
        on_mask = masked.squeeze(-1)
        if on_mask.any():
            nodes[on_mask] = nearest_nodes(inside[on_mask])[1].unsqueeze(-1)
        return Stencil(nodes.clamp_min(0), weights, outside | on_mask)

    def _positions(self, flat: Tensor) -> Tensor:
        indices = torch.unravel_index(flat, self.rows.shape)
        return torch.stack([axis[i] for axis, i in zip(self.axes, indices, strict=True)], -1)

    def _positions_hit(
        self, columns: Sequence[Tensor], cells: Sequence[Tensor], tolerance: Tensor
    ) -> Tensor | None:
        """Return the flat grid position of every point, or None if any lies between positions."""
        flat = torch.zeros_like(cells[0])
        for axis, x, cell, limit in zip(self.axes, columns, cells, tolerance, strict=True):
            index = cell + (x - axis.take(cell) > limit)
            if ((x - axis.take(index)).abs() > limit).any():
                return None
            flat = flat * len(axis) + index
        return flat

    def _tensor_product(
        self, columns: Sequence[Tensor], cells: Sequence[Tensor], smooth: bool
    ) -> tuple[Tensor, Tensor]:
        """Return `N x k` flat grid positions and their weights."""
        flat = torch.zeros_like(cells[0]).unsqueeze(-1)
        weights = torch.ones_like(columns[0]).unsqueeze(-1)
        for axis, x, cell in zip(self.axes, columns, cells, strict=True):
            if smooth and len(axis) > 2:
                index, weight = _cubic(axis, x, cell)
            else:
                index, weight = _lagrange(axis, x, cell, min(2, len(axis)))
            flat = (flat.unsqueeze(-1) * len(axis) + index.unsqueeze(-2)).flatten(1)
            weights = (weights.unsqueeze(-1) * weight.unsqueeze(-2)).flatten(1)
        return flat, weights


def _cell(axis: Tensor, x: Tensor) -> Tensor:
    """Return the index of the left end of the interval that holds each value."""
    return torch.searchsorted(axis[1:-1], x, right=True)


def _lagrange(axis: Tensor, x: Tensor, first: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the indices and weights of the polynomial through `count` nodes from `first` on."""
    index = first.unsqueeze(-1) + torch.arange(count, device=x.device)
    nodes = axis[index]
    weights = torch.ones_like(nodes)
    for shift in range(1, count):
        others = nodes.roll(shift, -1)
        weights = weights * ((x.unsqueeze(-1) - others) / (nodes - others))
    return index, weights


def _cubic(axis: Tensor, x: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Blend the parabolas centred on the two ends of each interval: Catmull-Rom, if it is even."""
    share = _lagrange(axis, x, cell, 2)[1]
    first, second = (cell - 1).clamp_min(0), cell.clamp_max(len(axis) - 3)
    index, left = _lagrange(axis, x, first, 3)
    right = _lagrange(axis, x, second, 3)[1]
    right = torch.where((second > first).unsqueeze(-1), pad(right, (1, 0)), pad(right, (0, 1)))
    index = torch.cat([index, second.unsqueeze(-1) + 2], -1)
    return index, share[:, :1] * pad(left, (0, 1)) + share[:, 1:] * right
