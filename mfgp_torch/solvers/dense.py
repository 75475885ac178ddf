"""The exact posterior by a dense Cholesky factorisation, with the trend's uncertainty."""

import torch
from torch import Tensor

from mfgp_torch.data.gradients import IDENTITY, Combination
from mfgp_torch.data.observations import POINT_VALUES, Operator
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.priors.rows import RowPrior
from mfgp_torch.solvers.lattice import prior_sum
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import Process, Projection, stable_cholesky, whiten


class DenseProcess(Process):
    """Universal kriging on `n` values `y` and their `noise`, which `operator` observes at `X`.

    With `trend_variance` off, the estimated trend is treated as known. If some rows stand for
    slopes, `combination` gives what is observed of them, and `noise` and `factor` are of that.
    """

    def __init__(
        self,
        prior: PriorMoments,
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        operator: Operator = POINT_VALUES,
        trend_variance: bool = True,
        combination: Combination = IDENTITY,
    ) -> None:
        self.prior, self.X, self.width = prior, X, max(len(X), 1)
        self.combination, self.noise = combination, combination.pick(noise)
        self.rows, self.trend_variance = RowPrior(prior, X, operator), trend_variance
        matrix = self.rows.covariance()
        magnitudes = combination.magnitudes(matrix.diagonal()) + self.noise
        matrix = combination.of_covariance(matrix)
        matrix.diagonal().add_(self.noise)
        self.factor = stable_cholesky(matrix, magnitudes)

        offset, basis = self.rows.trend()
        # A source without rows here has no trend to estimate.
        self.seen = basis.any(0)
        basis, values = combination.of_columns(basis[:, self.seen]), combination.of(y - offset)
        self.trend = LeastSquares.of(self.factor, basis, values)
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
        rows = self.combination.pick(torch.arange(len(self.X), device=sizes.device))
        return rows[sizes.topk(min(count, len(sizes))).indices]

    def prior_total(self, X: Tensor, weights: Tensor) -> Tensor | None:
        return prior_sum(self.prior, X, weights)

    def project(self, X: Tensor) -> Projection:
        embedding = self.prior.embed(X)
        explained = whiten(self.factor, self.combination.of(self.rows.cross(embedding)))
        offset, basis = self.prior.trend(X)
        mean = offset + basis @ self.coefficients + explained @ self.residual
        basis, added = basis[..., self.seen], []
        if self.trend_variance and basis.shape[-1]:
            added.append(self.trend.uncertainty(basis, explained))
        return Projection(mean, embedding, [explained], added)
