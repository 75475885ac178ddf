"""The exact posterior by a dense Cholesky factorisation, with the trend's uncertainty."""

import torch
from torch import Tensor

from mfgp_torch.data.observations import POINT_VALUES, Operator
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.priors.rows import RowPrior
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import Process, Projection, stable_cholesky, whiten


class DenseProcess(Process):
    """Universal kriging on `n` values `y` and their `noise`, which `operator` observes at `X`.

    With `trend_variance` off, the estimated trend is treated as known.
    """

    def __init__(
        self,
        prior: PriorMoments,
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        operator: Operator = POINT_VALUES,
        trend_variance: bool = True,
    ) -> None:
        self.prior, self.X, self.noise, self.width = prior, X, noise, max(len(X), 1)
        self.rows, self.trend_variance = RowPrior(prior, X, operator), trend_variance
        matrix = self.rows.covariance()
        matrix.diagonal().add_(noise)
        self.factor = stable_cholesky(matrix)

        offset, basis = self.rows.trend()
        # A source without rows here has no trend to estimate.
        self.seen = basis.any(0)
        self.trend = LeastSquares.of(self.factor, basis[:, self.seen], y - offset)
        self.residual = self.trend.residual()
        zeros = X.new_zeros(len(self.seen))
        self.coefficients = zeros.masked_scatter(self.seen, self.trend.coefficients())

    @property
    def weights(self) -> Tensor:
        """`K^-1 (y - trend)`: the weight of each row's covariance in the mean."""
        residual = self.residual.unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor.T, residual, upper=True)[:, 0]

    def worst_rows(self, count: int) -> Tensor:
        """The rows with the largest weights: those that the nugget moves most."""
        sizes = self.weights.abs().masked_fill(self.noise > 0, -1)
        return sizes.topk(min(count, len(self.X))).indices

    def project(self, X: Tensor) -> Projection:
        embedding = self.prior.embed(X)
        explained = whiten(self.factor, self.rows.cross(embedding))
        offset, basis = self.prior.trend(X)
        mean = offset + basis @ self.coefficients + explained @ self.residual
        basis, added = basis[..., self.seen], []
        if self.trend_variance and basis.shape[-1]:
            added.append(self.trend.uncertainty(basis, explained))
        return Projection(mean, embedding, [explained], added)
