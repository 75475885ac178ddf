"""The Nystrom approximation of any kernel.

See Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

import traceback

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import DiagLinearOperator, MatmulLinearOperator, RootLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, warn
from mfgp_torch.operators import NystromLinearOperator
from mfgp_torch.operators.nystrom import BatchIndex

_CUBIC_TIME = (
    "GPyTorch is factorising the n x n matrix of a NystromKernel, so training takes O(n^3) time. "
    "For O(n m^2), train inside `with gpytorch.settings.fast_computations(log_prob=True):`. "
    "Importing BoTorch turns that setting off."
)


class NystromKernel(Kernel):
    """`q(x, x') = k(x, Z) k(Z, Z)^-1 k(Z, x')`, for a base kernel `k` and base points `Z`.

    `kernel(X)` evaluates to a `NystromLinearOperator`, and a stock exact model that uses this
    kernel predicts in `O(n m^2)`. It trains in that time too under
    `gpytorch.settings.fast_computations(log_prob=True)`; otherwise the kernel warns, once.

    Args:
        base_kernel: `k`.
        inducing_points: `Z`, `m x d`, with the columns that `base_kernel` is given. They are fixed.
        correct_variance: Add `k(x, x) - q(x, x)` to the diagonal of `kernel(X)`, so that the
            variance does not vanish far from the base points.
    """

    _warned = False

    def __init__(
        self,
        base_kernel: Kernel,
        inducing_points: ArrayLike,
        correct_variance: bool = True,
        **kwargs: object,
    ) -> None:
        super().__init__(**kwargs)
        points = as_points(inducing_points, "inducing_points").detach().clone()
        if len(points) == 0:
            raise InputError("inducing_points is empty; pass at least one row.")
        self.base_kernel = base_kernel
        self.correct_variance = correct_variance
        # Indexing a batch of kernels slices the kernel's own buffers, but not those of a child.
        self.table = torch.nn.Module()
        self.table.register_buffer("points", points)

    @property
    def inducing_points(self) -> Tensor:
        return self.table.get_buffer("points")

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object
    ) -> Tensor | LinearOperator:
        Z = self.inducing_points.to(x1)
        if x1.shape[-1] != Z.shape[-1]:
            raise InputError(
                f"The inputs have {x1.shape[-1]} columns and inducing_points has {Z.shape[-1]}; "
                "give them the same columns."
            )
        whiten = _inverse_factor(to_dense(self.base_kernel(Z)))
        if torch.equal(x1, x2):
            # The average shares the gradient between two equal tensors.
            x = x1 if x1 is x2 else (x1 + x2) / 2
            features = to_dense(self.base_kernel(x, Z)) @ whiten.mT
            missing: Tensor | float = 0.0
            if self.correct_variance:
                missing = (self.base_kernel(x, diag=True) - features.square().sum(-1)).clamp_min(0)
            if not self._warned and x.shape[-2] > len(Z) and _inside_dense_log_prob():
                self._warned = True
                warn(_CUBIC_TIME)
            covariance = NystromLinearOperator(features, missing)
            return covariance.diagonal() if diag else covariance
        features = to_dense(self.base_kernel(x1, Z)) @ whiten.mT
        if diag:
            return (features * (to_dense(self.base_kernel(x2, Z)) @ whiten.mT)).sum(-1)
        # Left unevaluated: a model passes a copy of its training inputs for each test batch,
        # and the prediction strategy never reads the result.
        columns = self.base_kernel.active_dims
        if columns is not None:
            Z, x2 = Z[..., columns], x2[..., columns]
        cross = LazyEvaluatedKernelTensor(Z, x2, self.base_kernel)
        return MatmulLinearOperator(features, MatmulLinearOperator(whiten, cross))

    def __getitem__(self, index: BatchIndex) -> Kernel:
        kernel = super().__getitem__(index)
        # GPyTorch reads the new shape from a kernel's own parameters, and this one has none.
        kernel.batch_shape = kernel.base_kernel.batch_shape
        return kernel

    def prediction_strategy(self, *args: object, **kwargs: object) -> DefaultPredictionStrategy:
        return _WeightSpaceStrategy(*args, **kwargs)


def _inside_dense_log_prob() -> bool:
    """Whether a lazy covariance is being evaluated for a log density that makes it dense.

    The setting alone does not tell: predictions, and this package's own fits, never read it.
    """
    if settings.fast_computations.log_prob.on():
        return False
    callers = (frame.f_code for frame, _ in traceback.walk_stack(None))
    return MultivariateNormal.log_prob.__code__ in callers


def _inverse_factor(covariance: Tensor) -> Tensor:
    """`L^-1` for `L L^T = covariance`, with a nugget that is relative to each diagonal entry."""
    limits = torch.finfo(covariance.dtype)
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(limits.tiny).sqrt()
    nugget = 4 * limits.eps * covariance.shape[-1]
    correlation = covariance / scale.unsqueeze(-1) / scale.unsqueeze(-2)
    correlation = correlation + torch.diag_embed(torch.full_like(scale, nugget))
    factor = psd_safe_cholesky(correlation, jitter=10 * nugget, max_tries=6)
    return torch.linalg.solve_triangular(factor, torch.diag_embed(1 / scale), upper=False)


class _WeightSpaceStrategy(DefaultPredictionStrategy):
    """Predict from the posterior of the `m` feature weights; the default is `n x n`."""

    _weights: tuple[Tensor, Tensor] | None = None

    def exact_prediction(
        self,
        test_mean: Tensor,
        test_test_covar: NystromLinearOperator,
        test_train_covar: LinearOperator,
    ) -> tuple[Tensor, LinearOperator]:
        weights, precision_factor = self._weight_posterior()
        features = test_test_covar.features
        root = torch.linalg.solve_triangular(precision_factor, features, upper=True, left=False)
        # A generic sum, because BoTorch takes the root of a posterior to be triangular.
        covariance = RootLinearOperator(root) + DiagLinearOperator(test_test_covar.added_diagonal)
        return test_mean + (features @ weights).squeeze(-1), covariance

    def _weight_posterior(self) -> tuple[Tensor, Tensor]:
        if self._weights is not None and settings.detach_test_caches.on():
            return self._weights
        residual = (self.train_labels - self.train_prior_dist.mean).unsqueeze(-1)
        weights, factor = self.lik_train_train_covar.evaluate_kernel().weight_posterior(residual)
        self._weights = weights.detach(), factor.detach()
        return self._weights if settings.detach_test_caches.on() else (weights, factor)

    def get_fantasy_strategy(self, *args: object, **kwargs: object) -> None:
        """Leave the conditioned model to build its own strategy."""
