"""Learned positions for categories, after Zhang, Tao, Chen and Apley, "A Latent Variable Approach
to Gaussian Process Modeling with Qualitative and Quantitative Factors"."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor
from torch.nn import Parameter, functional

from mfgp_torch.data.arrays import span_of
from mfgp_torch.kernels.blend import Coordinates
from mfgp_torch.records import storable

_STEPS = (0.3, 0.5, 0.5)
"""The prior deviations of a category's own coordinate, and of its two in the shared plane. The
first is small, because a category that loses its own axis has its position taken for certain."""
_SPAN = 3.0
"""Uniform numbers of this range lie about as far apart as the categories do."""


def first_coordinates(counts: Sequence[int]) -> list[int]:
    """Where each input's coordinates start, given its number of categories, or 0 for a number."""
    return [*accumulate((count + 2 if count else 1 for count in counts), initial=0)][:-1]


@storable("CategoryCoordinates", part=True)
class CategoryCoordinates(Coordinates):
    """Numbers stay as they are. A category has an axis of its own, and a place in a shared plane.

    Each input keeps one length scale. A category without rows stays apart from all the others.

    Args:
        counts: The number of categories of each input, coded from 0; or 0 for a number.
        anchors: The three coordinates that each category has until a fit `moves` it.
        ranks: Where each category is among its input's anchors. These are sorted by value, so
            that an optimiser sees the same numbers under any labels.
    """

    anchors: Tensor
    ranks: Tensor
    _recorded = ("moves",)

    def __init__(self, counts: Sequence[int], anchors: Tensor, ranks: Tensor) -> None:
        super().__init__()
        self.counts = list(counts)
        widths = [count + 2 if count else 1 for count in counts]
        self.groups = [i for i, width in enumerate(widths) for _ in range(width)]
        self.register_buffer("anchors", anchors)
        self.register_buffer("ranks", ranks)
        self.moves = Parameter(torch.zeros_like(anchors))

    @classmethod
    def of(cls, x: Tensor, y: Tensor, counts: Sequence[int]) -> Self:
        """Anchor categories together if the standardised `y` has like means and slopes in them."""
        numbers = x[:, [i for i, count in enumerate(counts) if not count]]
        numbers = numbers - numbers[:1]
        numbers = functional.normalize(numbers - numbers.mean(0), dim=0, eps=1e-300) * len(x) ** 0.5
        basis = functional.pad(numbers, (1, 0), value=1.0)
        effects = basis * (y - basis @ (torch.linalg.pinv(basis, rtol=1e-6) @ y))[:, None]
        planes, ranks = [], []
        for codes, count in zip(x.T, counts, strict=True):
            if count:
                members = functional.one_hot(codes.long(), count).to(x)
                profiles = members.T @ effects / (members.sum(0)[:, None] + 1)
                order = profiles[:, 0].argsort()
                left, sizes, _ = torch.linalg.svd(profiles[order], full_matrices=False)
                plane = left * sizes * (0.5 * count**0.5 / (sizes[0] + 1e-6))
                # Places that are fitted to a row or two each only follow the noise.
                plane = plane * (len(x) >= 3 * members.any(0).sum())
                planes.append(functional.pad(plane.round(decimals=3), (0, 1))[:, :2])
                ranks.append(order.argsort())
        return cls(counts, functional.pad(torch.cat(planes), (1, 0), value=1.0), torch.cat(ranks))

    def forward(self, x: Tensor) -> Tensor:
        places = (self.anchors + self.anchors.new_tensor(_STEPS) * self.moves).split(self.counts)
        parts = list(x.split(1, -1))
        for i, (place, rank) in enumerate(zip(places, self.ranks.split(self.counts), strict=True)):
            if len(place):
                table = torch.cat([place[:, 0].diag(), place[:, 1:]], 1)
                parts[i] = table[rank][x[..., i].long()]
        return torch.cat(parts, -1)

    def span(self, x: Tensor) -> Tensor:
        return torch.where(x.new_tensor(self.counts) > 0, _SPAN, span_of(x))
