"""A Gaussian process given its data, whatever solver stands behind it.

Every solver writes the posterior covariance in one form,

    cov(a, b) = prior(a, b) - explained(a) explained(b)' + added(a) added(b)',

so prediction, conditioning and fantasies are written once.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_torch.data.observations import Rows
from mfgp_torch.errors import InputError
from mfgp_torch.priors.moments import PriorMoments

ROUNDING = 1e-15
"""The share of a prior variance that float64 cannot resolve after conditioning."""

_SMALLEST_VARIANCE = 1e-100  # Keeps the gradient of a standard deviation finite.


def stable_cholesky(matrix: Tensor, reference: Tensor | None = None, limit: float = 1e-2) -> Tensor:
    """Factorise `... x n x n` covariances with the smallest nugget that works.

    The nugget is a share of `reference` (`... x n`, by default the diagonal), so that the result
    does not depend on units, as it does with GPyTorch's absolute jitter. A share over `limit` is an
    error.
    """
    if reference is None:
        reference = matrix.diagonal(dim1=-2, dim2=-1)
    reference = reference.detach()
    # A row without any variance still needs a pivot.
    reference = reference + ROUNDING * reference.mean(-1, keepdim=True) + _SMALLEST_VARIANCE
    share = matrix.new_full((*matrix.shape[:-2], 1), ROUNDING * matrix.shape[-1] ** 0.5)
    growth = 10.0
    while matrix.numel() == 0 or share.max() <= limit:
        shifted = matrix.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(share * reference)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if not failed.any():
            return factor
        del factor, shifted
        share = torch.where(failed.unsqueeze(-1) > 0, growth * share, share)
        growth *= 1.5
    raise InputError(
        "The covariance matrix is not positive definite. Check that covar_module is a valid "
        "kernel and that its hyperparameters are finite."
    )


def whiten(factor: Tensor, cross: Tensor) -> Tensor:
    """Return `cross @ inverse(factor).mT`, for a lower triangular `factor`."""
    if factor.ndim == 2 and cross.ndim > 2:
        # One solve for all rows; broadcasting would copy the factor into every batch.
        return whiten(factor, cross.flatten(0, -2)).reshape(cross.shape)
    return torch.linalg.solve_triangular(factor, cross.mT, upper=False).mT


class Observations(NamedTuple):
    """`... x n x d` points, with their `... x n` values and noise variances."""

    X: Tensor
    y: Tensor
    noise: Tensor

    def take(self, index: Rows) -> "Observations":
        return Observations(*(column[index] for column in self))


@dataclass
class Projection:
    """What a process works out once about `... x N` points, to give their covariances."""

    mean: Tensor
    """`... x N`."""
    prior: Any
    """What `prior_covariance` needs: by default an `Embedding`, or None if that term is zero."""
    explained: list[Tensor] = field(default_factory=list)
    """`... x N x k` blocks whose outer products are taken from the prior covariance."""
    added: list[Tensor] = field(default_factory=list)
    """`... x N x k` blocks whose outer products are added to it."""


class Process(ABC):
    """A posterior process. It is a snapshot: later changes to its model do not reach it."""

    batch_shape = torch.Size()
    width = 1
    """Roughly how many numbers `project` holds per point; it sets the size of chunks."""
    prior: PriorMoments
    coefficients: Tensor
    """The estimated trend, in a solver that has one."""

    @abstractmethod
    def project(self, X: Tensor) -> Projection:
        """Project `... x N x d` points, differentiably."""

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        """The first term of the covariance, `... x N x M`."""
        return a.mean.new_zeros(()) if a.prior is None else self.prior.covariance(a.prior, b.prior)

    def prior_variance(self, a: Projection) -> Tensor:
        """The diagonal of `prior_covariance(a, a)`, `... x N`."""
        return a.mean.new_zeros(()) if a.prior is None else self.prior.variance(a.prior)

    def prior_total(self, X: Tensor, weights: Tensor) -> Tensor | None:
        """`weights' prior_covariance weights` at `N` points, if it can do without all pairs.

        An approximation comes as two values: the better one, and a coarser.
        """
        return None

    def magnitude(self, a: Projection) -> Tensor:
        """The size of the numbers that cancel in `variance`, which sets its rounding error."""
        return self.prior_variance(a)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """The posterior covariance between two sets of points, `... x N x M`."""
        result = self.prior_covariance(a, b)
        for left, right in zip(a.explained, b.explained, strict=True):
            result = result - left @ right.mT
        for left, right in zip(a.added, b.added, strict=True):
            result = result + left @ right.mT
        return result

    def variance(self, a: Projection) -> Tensor:
        """The posterior variance, `... x N`, always positive."""
        result = prior = self.prior_variance(a)
        for block in a.explained:
            result = result - block.square().sum(-1)
        for block in a.added:
            result = result + block.square().sum(-1)
        return torch.maximum(result, ROUNDING * prior.detach() + _SMALLEST_VARIANCE)

    def joint_covariance(self, a: Projection) -> Tensor:
        """`covariance(a, a)` with `variance(a)` on its diagonal."""
        variance = self.variance(a)
        if variance.shape[-1] == 1:
            return variance.unsqueeze(-1)
        return self.covariance(a, a).diagonal_scatter(variance, dim1=-2, dim2=-1)


class Extended(Process):
    """A process that adds blocks to those of its `base`."""

    base: Process

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.base.prior_covariance(a, b)

    def prior_variance(self, a: Projection) -> Tensor:
        return self.base.prior_variance(a)

    def prior_total(self, X: Tensor, weights: Tensor) -> Tensor | None:
        return self.base.prior_total(X, weights)

    def magnitude(self, a: Projection) -> Tensor:
        return self.base.magnitude(a)


class Conditioned(Extended):
    """A process given further observations, at a cost that leaves the first data alone.

    Args:
        base: The process so far.
        X: `... x q x d` points.
        y: `... x q` values. Extra leading dimensions are fantasies, which share one factor.
        noise: `... x q` noise variances.
    """

    def __init__(self, base: Process, X: Tensor, y: Tensor, noise: Tensor) -> None:
        self.base, self.X, self.noise = base, X, noise
        self.observed = base.project(X)
        matrix = base.joint_covariance(self.observed) + torch.diag_embed(noise)
        # Rounding error in a posterior covariance is a share of the prior's, not of its own.
        reference = base.magnitude(self.observed) + matrix.diagonal(dim1=-2, dim2=-1)
        self.factor = stable_cholesky(matrix, reference)
        self.whitened = whiten(self.factor, (y - self.observed.mean).unsqueeze(-2))
        self.batch_shape = self.whitened.shape[:-2]
        self.width = base.width + X.shape[-2]

    def project(self, X: Tensor) -> Projection:
        base = self.base.project(X)
        block = whiten(self.factor, self.base.covariance(base, self.observed))
        mean = base.mean + (block * self.whitened).sum(-1)
        return replace(base, mean=mean, explained=[*base.explained, block])
