"""Generalised least squares, by which every solver and likelihood eliminates the trend."""

from typing import Self

import torch
from torch import Tensor

from mfgp_torch.solvers.backend import DeviceArrays, HostArrays, Matrix
from mfgp_torch.solvers.process import stable_cholesky, whiten


class LeastSquares:
    """The regression of `y ~ N(H beta, L L')`, from one QR factorisation of `L^-1 [H, y]`.

    Args:
        columns: `... x n x (p + 1)` whitened regressors, and then the whitened values.
        ridge: `k x p` rows such that `ridge @ beta` is standard normal a priori. In every other
            direction the prior is flat.
        xp: The array backend; by default torch, which alone takes batches and a ridge.
    """

    def __init__(
        self, columns: Matrix, ridge: Tensor | None = None, xp: HostArrays | None = None
    ) -> None:
        self.xp = xp or DeviceArrays(columns.device)
        self.basis, self.values = columns[..., :-1], columns[..., -1:]
        if ridge is not None:
            ridge = torch.nn.functional.pad(ridge, (0, 1)).expand(*columns.shape[:-2], -1, -1)
            columns = torch.cat([columns, ridge], -2)
        self.triangle, self.orthogonal = self.xp.qr(columns)
        self.pivots = self.triangle.diagonal(0, -2, -1)

    @classmethod
    def of(cls, factor: Tensor, basis: Tensor, values: Tensor, ridge: Tensor | None = None) -> Self:
        """From `L`, `... x n x n`; `H`, `n x p`; and `y`, `... x n`."""
        columns = torch.cat([basis.expand(*values.shape, -1), values.unsqueeze(-1)], -1)
        return cls(torch.linalg.solve_triangular(factor, columns, upper=False), ridge)

    @property
    def quadratic(self) -> Matrix:
        """The squared Mahalanobis norm of the residual."""
        return self.pivots[..., -1] ** 2

    @property
    def half_log_determinant(self) -> Matrix:
        """That of `H' K^-1 H`, by which the restricted likelihood differs from the profiled one."""
        return self.xp.lib.log(abs(self.pivots[..., :-1])).sum(-1)

    @property
    def factor(self) -> Matrix:
        """The lower Cholesky factor of the coefficients' precision, `... x p x p`."""
        count = self.basis.shape[-1]
        return self.triangle[..., :count, :count].swapaxes(-1, -2)

    def coefficients(self) -> Matrix:
        """`... x p`."""
        fitted = self.triangle[..., : self.basis.shape[-1], -1:]
        return self.xp.solve(self.factor, fitted, transposed=True)[..., 0]

    def residual(self) -> Matrix:
        """`L^-1 (y - H beta)`, `... x n`."""
        return (self.values - self.basis @ self.coefficients()[..., None])[..., 0]

    def uncertainty(self, basis: Tensor, explained: Tensor) -> Tensor:
        """A root of what the coefficients' error adds to the covariance of `N` new points.

        Args:
            basis: Their `... x N x p` regressors.
            explained: Their `... x N x n` whitened covariances with the rows.
        """
        return whiten(self.factor, basis - explained @ self.basis)

    def leave_one_out(self, factor: Tensor, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each row's error given the others, and its variance. `factor` has whitened the rows.

        Rows that have the same number in `groups` are left out together.
        """
        identity = torch.ones_like(factor[0]).diag()
        whitening = self.unexplained(torch.linalg.solve_triangular(factor, identity, upper=False))
        if groups is None:
            precision = whitening.square().sum(0).clamp_min(1e-200)
            return self.residual() @ whitening / precision, 1 / precision
        precision = whitening.T @ whitening * (groups == groups.unsqueeze(-1))
        covariance = torch.cholesky_inverse(stable_cholesky(precision))
        return covariance @ (self.residual() @ whitening), covariance.diagonal()

    def unexplained(self, columns: Tensor) -> Tensor:
        """`... x n x k` whitened columns, less their regression on the basis."""
        orthonormal = whiten(self.factor, self.basis)
        return columns - orthonormal @ (orthonormal.mT @ columns)


def weighted_sums(table: Tensor, variance: Tensor) -> Tensor:
    """The Gram matrix of independent rows of features and a value, each over its variance.

    The log determinant of the variances is added to the corner.
    """
    design = table * variance.rsqrt().unsqueeze(-1)
    gram = design.T @ design
    gram[-1, -1] += variance.log().sum()
    return gram


def regression(sums: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From `weighted_sums`: the weights, the factor of their precision, and the log likelihood.

    A priori `ridge @ weights` is standard normal, and the other directions are flat.
    """
    factor = stable_cholesky(sums[:-1, :-1] + ridge.T @ ridge)
    fitted = whiten(factor, sums[-1:, :-1])
    weights = torch.linalg.solve_triangular(factor, fitted, upper=False, left=False)[0]
    value = (fitted.square().sum() - sums[-1, -1]) / 2 - factor.diagonal().log().sum()
    return weights, factor, value
