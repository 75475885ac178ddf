"""Where an ensemble is defined, and how a point is written as a weighted sum of its nodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import embedding_bag

from mfgp_torch.records import Record

EDGE_TOLERANCE = 1e-6
"""Share of the domain's extent by which a point may lie outside; covers float32 coordinates."""

NODE_TOLERANCE = 1e-12
"""Share of the domain's extent within which a point is on a node."""


class Stencil(NamedTuple):
    """`N x k` table rows and weights, None for a single one, and `N` flags for extrapolation."""

    nodes: Tensor
    weights: Tensor | None
    outside: Tensor

    def apply(self, table: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `N x k` values at `X` of a `P x k` table, and `outside`."""
        nodes, weights, outside = self
        if weights is None:
            values = table.index_select(0, nodes.squeeze(-1))
            return (values + 0 * X[:, :1] if X.requires_grad else values), outside
        if weights.requires_grad or table.shape[1] == 1:
            return (weights.unsqueeze(-2) @ table[nodes]).squeeze(-2), outside
        # This never holds the rows of all corners at once, but it has no second derivative.
        return embedding_bag(nodes, table, per_sample_weights=weights, mode="sum"), outside


def extent(bounds: Tensor) -> Tensor:
    """Return the side lengths of `2 x d` bounds. A flat side counts as long as its position."""
    sides = bounds[1] - bounds[0]
    return torch.where(sides > 0, sides, torch.where(bounds[0] != 0, bounds[0].abs(), 1.0))


class Interpolator(torch.nn.Module, ABC):
    """A set of nodes with an interpolation rule.

    Searches run in the unit box, so that no result depends on the units of the inputs.
    """

    bounds: Tensor
    outside_reason: str
    stencil: Callable[[Tensor], Stencil]
    """From `N x d` points to their `Stencil`, unless a subclass has its own `interpolate`."""

    def __init__(self, bounds: Tensor) -> None:
        super().__init__()
        self.register_buffer("bounds", bounds)
        # Search trees, built on first use. Models hold shallow copies, which share them.
        self._trees = _no_trees()

    @property
    @abstractmethod
    def points(self) -> Tensor:
        """The `P x d` nodes, in the order of the table's rows."""

    def interpolate(self, table: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return a `P x k` table's values at `N x d` finite points, and flags for those outside."""
        return self.stencil(X).apply(table, X)

    @abstractmethod
    def _to_record(self) -> Record:
        """Return `kind` and the constructor's arguments."""

    def to_unit(self, X: Tensor) -> np.ndarray:
        return ((X.detach() - self.bounds[0]) / extent(self.bounds)).double().cpu().numpy()

    def nearest_nodes(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if self._trees.nodes is None:
            self._trees.nodes = KDTree(self.to_unit(self.points), balanced_tree=False)
        distance, nodes = self._trees.nodes.query(self.to_unit(X))
        return torch.as_tensor(distance, device=X.device), torch.as_tensor(nodes, device=X.device)

    def _load_from_state_dict(self, *args: object) -> None:
        self._trees = _no_trees()  # they describe the nodes that are being replaced
        super()._load_from_state_dict(*args)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_trees": _no_trees()}


def _no_trees() -> SimpleNamespace:
    return SimpleNamespace(nodes=None, cells=None)
