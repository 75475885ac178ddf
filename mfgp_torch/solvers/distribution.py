"""Gaussian distributions that are right in any units.

GPyTorch clamps variances at 1e-10 and adds a jitter of 1e-8, both in the units of the output.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    AddedDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from mfgp_torch.data.observations import Operator
from mfgp_torch.errors import InputError
from mfgp_torch.operators import NystromLinearOperator
from mfgp_torch.priors.moments import chunk_rows
from mfgp_torch.solvers.process import Process, Projection, stable_cholesky
from mfgp_torch.solvers.workers import HERE, Workers

_LARGEST_EAGER_COVARIANCE = 2048
_MOST_JOINT_POINTS = 20_000
_AGREEMENT = 0.01
"""The share of a sum's variance by which two resolutions may differ, or all pairs are summed."""
_FEW_POINTS = 128


class ScaleFreeCovariance(DenseLinearOperator):
    """A dense covariance whose Cholesky jitter is relative to its own size."""

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        diagonal = self.tensor.double().diagonal(dim1=-2, dim2=-1)
        reference = diagonal.amax(-1, keepdim=True).expand_as(diagonal)
        # At exact data the whole matrix is rounding error, which the jitter has to outweigh.
        root = stable_cholesky(self.tensor.double(), reference, limit=1e12)
        factor = TriangularLinearOperator(root.to(self.dtype))
        return factor.mT if upper else factor


class Gaussian(MultivariateNormal):
    """A `MultivariateNormal` with unclamped variances, which may be known in advance."""

    pending: Callable[[], tuple[Tensor, Tensor]] | None = None
    """Gives the mean and the variance, if those wait until they are first read."""
    noise: Callable[[], Tensor] | None = None
    """Gives the noise variances that a likelihood adds, if a model has said where this lies."""

    def __init__(
        self,
        mean: Tensor,
        covariance_matrix: Tensor | LinearOperator,
        variance: Tensor | None = None,
        validate_args: bool = False,
    ) -> None:
        super().__init__(mean, covariance_matrix, validate_args)
        self._variance = variance

    def _settle(self) -> None:
        if self.pending is not None:
            (self._loc, self._variance), self.pending = self.pending(), None

    @property
    def loc(self) -> Tensor:
        self._settle()
        return self._loc

    @loc.setter
    def loc(self, mean: Tensor) -> None:
        self._loc = mean

    @property
    def variance(self) -> Tensor:
        self._settle()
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


def marginals(process: Process, X: Tensor, workers: Workers = HERE) -> tuple[Tensor, Tensor]:
    """The mean and variance at `... x N x d` points, in chunks."""
    count, batch = X.shape[-2], torch.broadcast_shapes(process.batch_shape, X.shape[:-2])
    shares = workers.slices(count, chunk_rows(process.width))
    # Filled in place: small results kept between large temporaries would fragment the heap.
    mean, variance = X.new_empty(*batch, count), X.new_empty(*batch, count)
    results = workers.map(partial(_marginals, process, X), shares)
    for rows, result in zip(shares, results, strict=True):
        mean[..., rows], variance[..., rows] = result
    return mean, variance


def _marginals(process: Process, X: Tensor, share: slice) -> tuple[Tensor, Tensor]:
    size, means, variances = chunk_rows(process.width), [], []
    for start in range(share.start, share.stop, size):
        try:
            projection = process.project(X[..., start : min(start + size, share.stop), :])
        except ValueError as error:
            row = getattr(error, "row", None)
            if row is not None and start:
                error.args = (str(error).replace(f"ow {row}", f"ow {start + row}", 1),)
                error.row = start + row  # type: ignore[attr-defined]
            raise
        means.append(projection.mean)
        variances.append(process.variance(projection))
    return torch.cat(means, -1), torch.cat(variances, -1)


def observed_marginals(
    process: Process, query: Callable[[Tensor], Tensor], X: Tensor, operator: Operator
) -> tuple[Tensor, Tensor]:
    """The mean and variance of `N` functionals. `query` prepares points for the process."""
    mean, variance = marginals(process, query(X))
    for row, footprint in enumerate(operator.footprints(len(X))):
        if footprint is not None:
            mean[row], variance[row] = sum_moments(process, query(footprint[0]), footprint[1])
    return mean, variance


def sum_moments(process: Process, X: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of sums of the values at `N` points, with `... x N` weights."""
    quick = weights.ndim == 1 and len(X) > _FEW_POINTS
    totals = process.prior_total(X, weights) if quick else None
    if totals is not None:
        mean, change = _update(_projected(process, X, weights, chunk_rows(process.width)))
        variances = (totals + change).flatten()
        if (variances[0] - variances[-1]).abs() <= _AGREEMENT * variances[0].abs():
            return mean, variances[0].clamp_min(0)
    parts = _projected(process, X, weights, 512)
    mean, variance = _update(parts)
    for i, (a, u) in enumerate(parts):
        for j, (b, v) in enumerate(parts[: i + 1]):
            if (block := process.prior_covariance(a, b)).ndim:
                variance = variance + (1 + (i != j)) * (u @ block * v).sum(-1)
    return mean, variance.clamp_min(0)


def _projected(
    process: Process, X: Tensor, weights: Tensor, size: int
) -> list[tuple[Projection, Tensor]]:
    """Blocks of points, each with its weights."""
    return list(zip(map(process.project, X.split(size)), weights.split(size, -1), strict=True))


def _update(parts: list[tuple[Projection, Tensor]]) -> tuple[Tensor, Tensor]:
    """The mean of a sum, and its variance less the prior's."""
    mean = torch.stack([u @ a.mean for a, u in parts]).sum(0)
    change = torch.zeros_like(mean)
    for sign, name in (-1, "explained"), (1, "added"):
        for blocks in zip(*(getattr(a, name) for a, _ in parts), strict=True):
            total = torch.stack([u @ b for b, (_, u) in zip(blocks, parts, strict=True)]).sum(0)
            change = change + sign * total.square().sum(-1)
    return mean, change


def joint(process: Process, X: Tensor, noise: Tensor | None = None) -> Gaussian:
    """The joint distribution at `... x N x d` points, with `... x N` noise variances added."""
    if X.shape[-2] > _LARGEST_EAGER_COVARIANCE and not process.batch_shape:
        return _deferred_joint(process, X, noise)
    _check_joint_size(X, X)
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


def _deferred_joint(process: Process, X: Tensor, noise: Tensor | None) -> Gaussian:
    """Put off the matrix, which callers who want marginals never need."""
    operator: LinearOperator = _DeferredCovariance(X, X, partial(_covariance, process))
    if noise is not None:
        operator = _NoisyCovariance(operator, DiagLinearOperator(noise.expand(X.shape[:-1])))

    @torch.set_grad_enabled(torch.is_grad_enabled())
    def moments() -> tuple[Tensor, Tensor]:
        mean, variance = marginals(process, X)
        return mean, variance if noise is None else variance + noise

    if X.shape[-2] <= _MOST_JOINT_POINTS:
        mean, variance = moments()
        return Gaussian(mean, operator, variance)
    # A request for the matrix is then refused at once, and not after a long prediction.
    gaussian = Gaussian(X[..., 0], operator)
    gaussian.pending = moments
    return gaussian


def _check_joint_size(x1: Tensor, x2: Tensor) -> None:
    if (size := x1.shape[-2] * x2.shape[-2]) > _MOST_JOINT_POINTS**2:
        raise InputError(
            f"The joint covariance of {x1.shape[-2]:,} points needs {8e-9 * size:,.0f} GB; the "
            f"limit is {_MOST_JOINT_POINTS:,} points. Use predict for means and variances, or "
            "BoTorch's draw_matheron_paths for samples."
        )


def _covariance(process: Process, x1: Tensor, x2: Tensor) -> Tensor:
    _check_joint_size(x1, x2)
    return process.covariance(process.project(x1), process.project(x2))


class _DeferredCovariance(KernelLinearOperator):
    def features(self) -> Tensor | None:
        """An `N x r` root, if the process is made of nothing but features."""
        process = self.covar_func.args[0]
        probe = process.project(self.x1[..., :1, :])
        if process.prior_covariance(probe, probe).ndim or not torch.equal(self.x1, self.x2):
            return None
        points = process.project(self.x1)
        features = torch.cat(points.added, -1)
        if points.explained:
            # What conditioning has explained lies in the features' span.
            span, triangle = torch.linalg.qr(features)
            explained = span.mT @ torch.cat(points.explained, -1)
            values, vectors = torch.linalg.eigh(triangle @ triangle.mT - explained @ explained.mT)
            features = span @ (vectors * values.clamp_min(1e-300).sqrt().unsqueeze(-2))
        return features

    def to_dense(self) -> Tensor:
        return self.covar_mat

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if (features := self.features()) is None:
            return ScaleFreeCovariance(self.to_dense()).root_decomposition(method)
        # GPyTorch takes base samples only through a square root, so pad it with zeros.
        first = torch.eye(*features.shape[:-3:-1], dtype=self.dtype, device=self.device)
        return RootLinearOperator(MatmulLinearOperator(features, first))

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        return ScaleFreeCovariance(self.to_dense())._cholesky(upper)


class _NoisyCovariance(AddedDiagLinearOperator):
    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        signal, noise = self.linear_ops
        features = signal.features() if isinstance(signal, _DeferredCovariance) else None
        if features is None:
            return ScaleFreeCovariance(self.to_dense()).root_decomposition(method)
        return NystromLinearOperator(features, noise.diagonal()).root_decomposition()
