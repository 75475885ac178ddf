"""Many sets of values at the same points, each with gaps of its own, under one prior."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.priors.rows import RowPrior
from mfgp_torch.solvers.likelihood import (
    Evaluation,
    MarginalLikelihood,
    Rescale,
    distinct,
    positions,
)
from mfgp_torch.solvers.process import stable_cholesky, whiten


class SharedLikelihood:
    """The product of the likelihoods of independent data."""

    variances: list[Hyperparameter] | None = None

    def __init__(self, parts: Sequence[MarginalLikelihood]) -> None:
        self.parts, self.unknowns = parts, distinct(each for p in parts for each in p.unknowns)
        self.size, self.constant = sum(p.size for p in parts), sum(p.constant for p in parts)
        places = positions(self.unknowns)
        self.indices = [np.r_[*(places[each.key] for each in part.unknowns)] for part in parts]

    def __call__(
        self, vector: np.ndarray, gradient: bool = False, rescale: Rescale | None = None
    ) -> Evaluation:
        value, total = 0.0, np.zeros_like(vector)
        for part, index in zip(self.parts, self.indices, strict=True):
            evaluation = part(vector[index], gradient)
            value += evaluation.value
            total[index] += evaluation.gradient
        return Evaluation(value, total)


def condition_each(
    rows: RowPrior, Y: Tensor, noise: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    """The `T x N` means and variances at `points`, given each row of `T x n` values with NaN.

    One factorisation serves all. Among whitened values, leaving some out is a projection. The
    trend's coefficients have a standard deviation of 100 spreads, which is as good as unknown.
    """
    prior, (offset, basis) = rows.prior, rows.trend()
    basis = 100 * basis
    factor = stable_cholesky(rows.covariance() + basis @ basis.mT + noise.diag())
    patterns, which = Y.isnan().unique(dim=0, return_inverse=True)
    gaps = [torch.linalg.qr(whiten(factor, gap.diag()[gap].double()).mT).Q for gap in patterns]
    residuals = whiten(factor, (Y - offset).nan_to_num(0.0))
    residuals = torch.stack(
        [r - gaps[i] @ (r @ gaps[i]) for r, i in zip(residuals, which, strict=True)]
    )
    mean, variance = Y.new_empty(2, len(Y), len(points))
    for start in range(0, len(points), 4096):
        block = slice(start, start + 4096)
        there, (known, unknown) = prior.embed(points[block]), prior.trend(points[block])
        unknown = 100 * unknown * basis.any(0)
        explained = whiten(factor, rows.cross(there) + unknown @ basis.mT)
        left = prior.variance(there) + unknown.square().sum(-1) - explained.square().sum(-1)
        restored = torch.stack([(explained @ gap).square().sum(-1) for gap in gaps])
        mean[:, block], variance[:, block] = (
            known + residuals @ explained.mT,
            left + restored[which],
        )
    return mean, variance.clamp_min_(0)
