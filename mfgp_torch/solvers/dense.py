"""The exact posterior by a dense Cholesky factorisation, with the trend's uncertainty."""

import torch
from torch import Tensor

from mfgp_torch.solvers.distribution import chunk_rows
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.moments import Part, PriorMoments
from mfgp_torch.solvers.process import Process, Projection, stable_cholesky, whiten


class DenseProcess(Process):
    """Universal kriging on `n x d` points `X`, with `n` values `y` and noise variances `noise`.

    With `trend_variance` off, the estimated trend is treated as known.
    """

    def __init__(
        self, prior: PriorMoments, X: Tensor, y: Tensor, noise: Tensor, trend_variance: bool = True
    ) -> None:
        self.prior, self.X, self.noise, self.width = prior, X, noise, max(len(X), 1)
        self.trend_variance = trend_variance
        self.embedding = prior.embed(X)
        matrix, size = X.new_empty(len(X), len(X)), chunk_rows(self.width)
        for start in range(0, len(X), size):
            rows = slice(start, start + size)
            chunk = [Part(part.loading[rows], part.x[rows]) for part in self.embedding]
            matrix[rows] = prior.covariance(chunk, self.embedding)
        matrix.diagonal().add_(noise)
        self.factor = stable_cholesky(matrix)

        offset, basis = prior.trend(X)
        # A source without rows here has no trend to estimate.
        self.seen = basis.any(0)
        self.trend = LeastSquares.of(self.factor, basis[:, self.seen], y - offset)
        zeros = X.new_zeros(len(self.seen))
        self.coefficients = zeros.masked_scatter(self.seen, self.trend.coefficients)

    @property
    def weights(self) -> Tensor:
        """`K^-1 (y - trend)`: the weight of each row's covariance in the mean."""
        residual = self.trend.residual.unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor.T, residual, upper=True)[:, 0]

    def worst_rows(self, count: int) -> Tensor:
        """The rows with the largest weights: those that the nugget moves most."""
        sizes = self.weights.abs().masked_fill(self.noise > 0, -1)
        return sizes.topk(min(count, len(self.X))).indices

    def project(self, X: Tensor) -> Projection:
        embedding = self.prior.embed(X)
        explained = whiten(self.factor, self.prior.covariance(embedding, self.embedding))
        offset, basis = self.prior.trend(X)
        mean = offset + basis @ self.coefficients + explained @ self.trend.residual
        basis, added = basis[..., self.seen], []
        if self.trend_variance and basis.shape[-1]:
            added.append(self.trend.uncertainty(basis, explained))
        return Projection(mean, embedding, [explained], added)
