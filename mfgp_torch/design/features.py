"""Runs as the small Gaussian processes of failures and of costs see them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.design.bounds import Scale
from mfgp_torch.design.fidelities import Fidelities


class Placed(NamedTuple):
    """`N x d` points of the unit cube, and their `N` sources."""

    unit: Tensor
    source: Tensor


class RunFeatures:
    """Places rows in a cube that holds the domain and the runs so far."""

    def __init__(self, fidelities: Fidelities, domain: Scale, runs: Tensor) -> None:
        box = box_of(torch.cat([domain.box, fidelities.inputs(runs)]))
        self.fidelities, self.scale = fidelities, Scale(box, domain.logarithmic)
        self.categories = list(fidelities.layout.inputs.categories)

    def __call__(self, rows: Tensor) -> Placed:
        return Placed(self.scale.unit(self.fidelities.inputs(rows)), self.fidelities.sources(rows))

    def kernel(self, a: Placed, b: Placed, weights: Tensor) -> Tensor:
        """`H x N x M` Matern-5/2 correlations, for `H x d` inverse squared length scales."""
        gaps = (a.unit[:, None] - b.unit).square()
        gaps[..., self.categories] = (gaps[..., self.categories] > 0).to(gaps)
        distance = math.sqrt(5) * (gaps @ weights.T).movedim(-1, 0).sqrt()
        return (1 + distance + distance.square() / 3) * (-distance).exp()


def same_source(a: Placed, b: Placed) -> Tensor:
    return torch.isclose(a.source[:, None], b.source, atol=0).to(a.unit)
