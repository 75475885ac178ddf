"""Find the nearest rows of each level, in inputs scaled as that level's covariance scales them."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_torch.data.arrays import span_of, split_source
from mfgp_torch.kernels.blend import length_scaled
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.priors.moments import PriorMoments, active

_PROBES = 32
_ROWS_PER_PATCH = 128
_MOST_PATCHES = 512
_OVERLAP = 4


class NearestRows:
    """k-d trees over points `X` that are sorted by level and shuffled within each.

    A point has `count` neighbours in each level; those of higher levels come first.
    """

    @torch.no_grad()
    def __init__(
        self, prior: PriorMoments, X: Tensor, fidelity_feature: int | None, count: int
    ) -> None:
        self.column = getattr(prior.kernel, "fidelity_feature", None)
        x, source = split_source(X, self.column)[0], split_source(X, fidelity_feature)[1]
        self.X, self.count = X, count
        sizes = source.unique_consecutive(return_counts=True)[1]
        self.levels = [slice(*ends) for ends in pairwise([0, *sizes.cumsum(0).tolist()])]
        self.examples = torch.cat([X[rows][:256] for rows in self.levels])
        self.metrics = [_metric(prior, X[rows], x[rows]) for rows in self.levels]
        points = (self._scaled(X[rows], level) for level, rows in enumerate(self.levels))
        self.trees = [_tree(each.cpu().numpy()) for each in points]
        self.largest = int(sizes.argmax())
        patches = min(int(sizes.max()) // max(_ROWS_PER_PATCH, count), _MOST_PATCHES)
        centres = self._scaled(X[self.levels[self.largest]][:patches], self.largest)
        self.centres = centres.unique(dim=0)

    def _scaled(self, X: Tensor, level: int) -> Tensor:
        return self.metrics[level](split_source(X, self.column)[0])

    def around(self, X: Tensor, levels: int | None = None) -> Tensor:
        """The `N x k` rows nearest to `N x d` points, from the first `levels` levels or all."""
        found = [np.empty((len(X), 0), int)]
        for level, tree in enumerate(self.trees[:levels]):
            z, count = self._scaled(X.detach(), level).cpu().numpy(), min(self.count, tree.n)
            found.append(self.levels[level].start + tree.query(z, range(1, count + 1))[1])
        return torch.as_tensor(np.hstack(found[::-1]), device=X.device)

    def before(self, level: int, places: np.ndarray) -> Tensor:
        """The rows at these places in a level, each followed by its neighbours among earlier rows.

        A row with too few of them repeats itself.
        """
        points = self.trees[level].data
        count = min(self.count, len(points) - 1)
        own = np.repeat(places[:, None], 1 + count, 1)
        start, stop = 0, 2 * count + 2
        ranks = range(1, min(stop, len(points)) + 1)
        while start <= places.max():
            # Two thirds of a tree's rows precede all of the rest, so few candidates are wasted.
            block = np.flatnonzero((start <= places) & (places < stop))
            tree = self.trees[level] if stop >= len(points) else _tree(points[:stop])
            near, limit = tree.query(points[places[block]], ranks)[1], places[block, None]
            first = np.argsort(near >= limit, 1, kind="stable")[:, :count]
            own[block, 1:] = np.minimum(np.take_along_axis(near, first, 1), limit)
            start, stop = stop, stop * 3 // 2
        rows = torch.as_tensor(self.levels[level].start + own, device=self.X.device)
        return torch.cat([rows, self.around(self.X[rows[:, 0]], level)], 1)

    def patches(self, X: Tensor) -> Tensor:
        """Unit vectors for `... x N x d` points: continuous, and orthogonal for distant points.

        They are weights on the few nearest of some random rows, so they follow the data's density.
        """
        if len(self.centres) <= _OVERLAP:
            return torch.ones_like(X[..., :1])
        scores = self.centres.square().sum(-1) - 2 * self._scaled(X, self.largest) @ self.centres.T
        nearest, index = scores.topk(_OVERLAP + 1, largest=False)
        weights = nearest[..., -1:] - nearest[..., :-1] + 1e-100
        weights = weights / weights.norm(dim=-1, keepdim=True)
        return torch.zeros_like(scores).scatter(-1, index[..., :-1], weights)


def _tree(points: np.ndarray) -> KDTree:
    return KDTree(points, leafsize=16, balanced_tree=False)


def _metric(prior: PriorMoments, X: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
    """A map of inputs to length-scaled coordinates, with each term weighed by its variance."""
    total = x.new_zeros(x.shape[1])
    terms = zip(prior.components, prior.leaves, prior.embed(X[:_PROBES]), strict=True)
    for kernel, leaf, part in sorted(terms, key=lambda term: -term[2].loading.square().mean()):
        if isinstance(leaf, EnsembleKernel) or not part.loading.any():
            continue
        if getattr(leaf, "coordinates", None) and not total.any():
            # Categories, angles and points on a sphere are not near as their numbers are.
            return lambda x: length_scaled(leaf, active(kernel, x))
        squares = torch.stack([_squared_rate(kernel, x, at) for at in range(x.shape[1])])
        total += part.loading.square().mean() * squares
    rates, origin = total.sqrt() if total.any() else 1 / span_of(x), x.mean(0)
    return lambda x: (x - origin) * rates


def _squared_rate(kernel: Kernel, x: Tensor, column: int) -> Tensor:
    """How fast any kernel decorrelates along one input, from steps between values that it takes."""
    values = x[:, column].unique()
    places = torch.searchsorted(values, x[:_PROBES, column].contiguous())
    offsets = 2 ** torch.arange(len(values).bit_length(), device=x.device).unsqueeze(-1)
    moved = torch.where(2 * places < len(values) - 1, places + offsets, places - offsets)
    a, b = (x[:_PROBES].repeat(len(offsets), 1) for _ in range(2))
    b[:, column] = values[moved.clamp(0, len(values) - 1)].flatten()
    alike = 2 * kernel(a, b, diag=True) / (kernel(a, diag=True) + kernel(b, diag=True))
    alike = alike.nan_to_num(1.0).view_as(moved).mean(-1).clamp(1e-9, 1)
    steps = (a - b)[:, column].square().view_as(moved).mean(-1)
    # The first step that loses a tenth of the correlation, or else the longest.
    at = min(int((alike > 0.9).cumprod(0).sum()), len(alike) - 1)
    return -alike[at].log() / steps[at] if len(values) > 1 else 0 * steps[0]
