"""Gaussian distributions that are right in any units.

GPyTorch clamps variances at 1e-10 and adds a jitter of 1e-8, both in the units of the output.
"""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    KernelLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from mfgp_torch.solvers.process import Process, stable_cholesky

_LARGEST_EAGER_COVARIANCE = 2048
_CHUNK_ELEMENTS = 2**19


class ScaleFreeCovariance(DenseLinearOperator):
    """A dense covariance whose Cholesky jitter is relative to its own size."""

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        diagonal = self.tensor.diagonal(dim1=-2, dim2=-1)
        reference = diagonal.amax(-1, keepdim=True).expand_as(diagonal)
        # At exact data the whole matrix is rounding error, which the jitter has to outweigh.
        factor = TriangularLinearOperator(stable_cholesky(self.tensor, reference, limit=1e12))
        return factor.mT if upper else factor


class Gaussian(MultivariateNormal):
    """A `MultivariateNormal` with unclamped variances, which may be known in advance."""

    def __init__(
        self, mean: Tensor, covariance_matrix: Any, variance: Tensor | None = None, **kwargs: Any
    ) -> None:
        super().__init__(mean, covariance_matrix, **kwargs)
        self._variance = variance

    @property
    def variance(self) -> Tensor:
        variance = self._variance
        if variance is None:
            variance = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        return variance.expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        # Under BoTorch's settings the parent factorises n x n whatever the operator's structure.
        residual = (value - self.loc).unsqueeze(-1)
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if residual.shape[:-2] != covariance.batch_shape:
            return super().log_prob(value)
        quadratic, logdet = covariance.inv_quad_logdet(residual, logdet=True)
        return -0.5 * (quadratic + logdet + residual.shape[-2] * math.log(2 * math.pi))


def chunk_rows(width: int) -> int:
    """How many rows of `width` numbers to handle at once, to stay near the processor's cache."""
    return max(512, _CHUNK_ELEMENTS // width)


def marginals(process: Process, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance at `... x N x d` points, in chunks."""
    size, count = chunk_rows(process.width), X.shape[-2]
    batch = torch.broadcast_shapes(process.batch_shape, X.shape[:-2])
    # Filled in place: small results kept between large temporaries would fragment the heap.
    mean, variance = X.new_empty(*batch, count), X.new_empty(*batch, count)
    for start in range(0, count, size):
        rows = slice(start, start + size)
        try:
            projection = process.project(X[..., rows, :])
        except ValueError as error:
            row = getattr(error, "row", None)
            if row is not None and start:
                error.args = (str(error).replace(f"ow {row}", f"ow {start + row}", 1),)
                error.row = start + row  # type: ignore[attr-defined]
            raise
        mean[..., rows], variance[..., rows] = projection.mean, process.variance(projection)
    return mean, variance


def joint(process: Process, X: Tensor, noise: Tensor | None = None) -> Gaussian:
    """The joint distribution at `... x N x d` points, with `... x N` noise variances added."""
    if X.shape[-2] > _LARGEST_EAGER_COVARIANCE and not process.batch_shape:
        return _lazy_joint(process, X, noise)
    projection = process.project(X)
    covariance = process.joint_covariance(projection)
    if noise is not None:
        covariance = covariance + torch.diag_embed(noise)
    shape = torch.broadcast_shapes(projection.mean.shape, covariance.shape[:-1])
    return Gaussian(
        projection.mean.expand(shape),
        ScaleFreeCovariance(covariance.expand(*shape, shape[-1])),
        covariance.diagonal(dim1=-2, dim2=-1),
    )


class _DeferredCovariance(KernelLinearOperator):
    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        return ScaleFreeCovariance(self.to_dense())._cholesky(upper)


def _lazy_joint(process: Process, X: Tensor, noise: Tensor | None) -> Gaussian:
    """Put off the `N x N` matrix, which callers who want marginals never need."""

    def covariance(x1: Tensor, x2: Tensor) -> Tensor:
        return process.covariance(process.project(x1), process.project(x2))

    mean, variance = marginals(process, X)
    operator: LinearOperator = _DeferredCovariance(X, X, covariance)
    if noise is not None:
        operator, variance = operator.add_diagonal(noise), variance + noise
    return Gaussian(mean, operator, variance)
