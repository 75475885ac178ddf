"""GPyTorch means, which also work inside stock GPyTorch and BoTorch models."""

import math
from collections.abc import Container
from itertools import combinations_with_replacement
from numbers import Integral

import numpy as np
import scipy.linalg
import torch
from gpytorch.means import Mean
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.arrays import box_of, span_of, split_source
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.kernels.ensemble import check_ensemble

__all__ = ["EnsembleMean"]

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
MAX_TREND_TERMS = 5000


class EnsembleMean(Mean):
    """The mean of an ensemble, in physical units, differentiable in `x`."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.ensemble = check_ensemble(ensemble)

    def forward(self, x: Tensor) -> Tensor:
        return self.ensemble.mean_at(x.double()).to(x.dtype)


class Trend(Mean):
    """`offset(X) + basis(X) @ coefficients`, with one polynomial per source.

    The solvers estimate the coefficients by generalised least squares, and carry their
    uncertainty. The parameter holds that estimate for code that sees only the prior.

    Args:
        X: The `n x d` training points.
        fidelity_feature: Their source column, or None.
        centres: A typical value of each source.
        spreads: The size of each source's variation.
        degree: The polynomials' total degree, or its name.
        categories: The inputs that hold categories, which have no part in a polynomial.
    """

    centres: Tensor
    spreads: Tensor
    origin: Tensor
    span: Tensor
    identified: Tensor
    coefficients: Parameter
    monomials: list[list[int]]
    fidelity_feature: int | None

    def __init__(
        self,
        X: Tensor,
        fidelity_feature: int | None,
        centres: Tensor,
        spreads: Tensor,
        degree: int | str = 0,
        categories: Container[int] = (),
    ) -> None:
        super().__init__()
        number = _DEGREES.get(degree, degree) if isinstance(degree, str) else degree
        if not isinstance(number, Integral) or int(number) < 0:
            raise InputError(f"trend is {degree!r}; pass a degree or one of {list(_DEGREES)}.")
        self.fidelity_feature = fidelity_feature
        x = split_source(X, fidelity_feature)[0]
        used = [column for column in range(x.shape[-1]) if column not in categories]
        number = min(int(number), MAX_TREND_TERMS)
        if math.comb(len(used) + number, number) > min(max(len(x), 1), MAX_TREND_TERMS):
            raise InputError(
                f"trend={degree!r} in {len(used)} inputs has too many terms. The limit is one "
                f"per row, here {len(x):,}, and never over {MAX_TREND_TERMS:,}; pass a lower trend."
            )
        self.monomials = [
            list(inputs)
            for order in range(1, number + 1)
            for inputs in combinations_with_replacement(used, order)
        ]
        self.register_buffer("centres", centres)
        self.register_buffer("spreads", spreads)
        self.register_buffer("origin", x.new_zeros(x.shape[1]))
        self.register_buffer("span", x.new_ones(x.shape[1]))
        shape = (len(centres), len(self.monomials) + 1)
        self.coefficients = Parameter(X.new_zeros(shape))
        self.register_buffer("identified", X.new_ones(shape, dtype=torch.bool))
        self.identify(X)

    def _polynomials(self, x: Tensor) -> Tensor:
        unit = (x - self.origin) / self.span if self.monomials else x
        columns = [unit[..., inputs].prod(-1) for inputs in self.monomials]
        return torch.stack([torch.ones_like(x[..., 0]), *columns], -1)

    def identify(self, X: Tensor) -> None:
        """Scale the monomials to the training inputs, and drop those that they make redundant."""
        if not self.monomials:
            return
        x, source = split_source(X, self.fidelity_feature)
        self.origin, self.span = box_of(x).mean(0), span_of(x)
        self.identified = torch.ones_like(self.identified)
        for index, keep in enumerate(self.identified):
            columns = self._polynomials(x[source == index])[:, 1:].cpu().numpy()
            if not len(columns):
                keep[1:] = False
                continue
            if len(columns) < len(keep):
                raise InputError(
                    f"Source {index} has {len(columns)} rows, too few for a trend of {len(keep)} "
                    "terms; pass a lower trend."
                )
            triangle, order = scipy.linalg.qr(columns - columns.mean(0), mode="r", pivoting=True)
            redundant = np.abs(triangle.diagonal()) < 1e-8 * len(columns) ** 0.5
            keep[(order[redundant] + 1).tolist()] = False

    def offset(self, X: Tensor) -> Tensor:
        """The known part of the mean, `... x n`."""
        return self.centres[split_source(X, self.fidelity_feature)[1].long()]

    def basis(self, X: Tensor) -> Tensor:
        """`... x n x p` regressors, of full rank on the training points."""
        x, source = split_source(X, self.fidelity_feature)
        blocks = torch.diag(self.spreads)[source.long()].unsqueeze(-1)
        if not self.monomials:
            return blocks.squeeze(-1)
        return (blocks * self._polynomials(x).unsqueeze(-2))[..., self.identified]

    def set_coefficients(self, estimate: Tensor) -> None:
        """Store a solver's estimate, which may stop short of the highest sources."""
        full = self.coefficients.data[self.identified]
        full[: len(estimate)] = estimate
        self.coefficients.data[self.identified] = full

    def forward(self, X: Tensor) -> Tensor:
        return self.offset(X) + self.basis(X) @ self.coefficients[self.identified]


def recentre(mean: Mean, data: TrainingData) -> None:
    """Give a polynomial trend the level and the unit of these rows."""
    if type(mean) is Trend:
        mean.centres, mean.spreads = data.centres, data.spreads
