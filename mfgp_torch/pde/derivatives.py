"""Exact partial derivatives of kernels in both arguments, also at zero distance.

Every supported kernel is built from terms `exp(w) R(q)`, where `q` is a squared distance and
`R` has closed-form derivatives. For the Gaussian the chain rule then reduces to the Hermite
recurrence, at two or three array operations per block.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add, mul

import torch
from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel, correlation
from mfgp_torch.pde.jets import Index, Jet, autograd_jet

_CORRELATIONS = (kernels.RBFKernel, kernels.MaternKernel, Matern72Kernel, GibbsKernel)
_WRAPPERS = (ScaleKernel, AmplitudeKernel)
_COMBINATIONS = (AdditiveKernel, ProductKernel)


def smoothness(kernel: Kernel) -> float:
    """How many derivatives the kernel's functions have. Raises for an unsupported kernel."""
    # A subclass with a formula of its own would silently get its parent's derivatives.
    formula = getattr(type(kernel), "forward", None)
    if not any(formula is known.forward for known in _CORRELATIONS + _WRAPPERS + _COMBINATIONS):
        raise InputError(
            f"covar_module holds a {type(kernel).__name__}, whose derivatives are not known. Use "
            "RBFKernel, MaternKernel, Matern72Kernel, GibbsKernel, AmplitudeKernel and their "
            "scaled sums and products; smooth_kernel turns an ensemble into one of these."
        )
    if kernel.batch_shape:
        raise InputError(f"covar_module has batch shape {(*kernel.batch_shape,)}; pass one kernel.")
    if isinstance(kernel, _WRAPPERS):
        return smoothness(kernel.base_kernel)
    if isinstance(kernel, _COMBINATIONS):
        return min(smoothness(term) for term in kernel.kernels)
    return getattr(kernel, "nu", math.inf) - 0.5


class KernelDerivatives:
    """The derivatives of `k(x, y)`, for `x` and `y` of broadcastable shapes `... x d`."""

    def __init__(self, kernel: Kernel, x: Tensor, y: Tensor) -> None:
        self._dim = x.shape[-1]
        pair = _Pair(x, y, list(range(self._dim)), self._dim)
        self._jet = _kernel_jet(kernel, pair.seen_by(kernel), Jet.of({(): x.new_zeros(())}))

    def __call__(self, left: Index = (), right: Index = ()) -> Tensor:
        """The derivative in the inputs `left` of `x` and the inputs `right` of `y`."""
        return self._jet.dense((*left, *(self._dim + s for s in right)))


class _Pair:
    """Both arguments of a kernel. Column `s` is jet variable `s` in `x`, and `dim + s` in `y`."""

    def __init__(self, x: Tensor, y: Tensor, columns: list[int], dim: int) -> None:
        self.x, self.y, self.columns, self.dim = x, y, columns, dim

    def seen_by(self, kernel: Kernel) -> "_Pair":
        active = range(len(self.columns))
        if kernel.active_dims is not None:
            active = kernel.active_dims.tolist()
        if max(active) >= len(self.columns):
            raise InputError(
                f"covar_module reads input {max(active)}, but the points have "
                f"{len(self.columns)} columns; change its active_dims."
            )
        return _Pair(self.x, self.y, [self.columns[s] for s in active], self.dim)

    def squared_difference(self, s: int, weight: Tensor) -> Jet:
        """`weight (x_s - y_s)^2`."""
        u, v = self.columns[s], self.columns[s] + self.dim
        difference = self.x[..., u] - self.y[..., u]
        slope, curvature = 2 * weight * difference, 2 * weight
        value = torch.addcmul(weight.new_zeros(()), slope, difference, value=0.5)
        entries: dict[Index, Tensor] = {(): value, (u,): slope, (v,): -slope, (u, v): -curvature}
        return Jet.of({**entries, (u, u): curvature, (v, v): curvature})

    def sum_at_both(self, function: Callable[[Tensor], Tensor]) -> Jet:
        """`f(x) + f(y)`, for a pointwise function of the active columns."""

        def at(points: Tensor, first: int) -> Jet:
            jet = autograd_jet(lambda z: function(z[:, self.columns]), points.reshape(-1, self.dim))

            def rule(_: Jet, index: Index) -> Tensor | None:
                if not all(first <= v < first + self.dim for v in index):
                    return None
                entry = jet[tuple(v - first for v in index)]
                return None if entry is None else entry.reshape(points.shape[:-1])

            return Jet(rule)

        return at(self.x, 0) + at(self.y, self.dim)


def _kernel_jet(kernel: Kernel, pair: _Pair, log_scale: Jet) -> Jet:
    """The jet of `exp(log_scale) k`. Factors are summed as logarithms, which saves products."""
    if kernel.ard_num_dims not in (None, len(pair.columns)):
        raise InputError(
            f"covar_module is built for {kernel.ard_num_dims} inputs, but the points have "
            f"{len(pair.columns)}; make them agree."
        )
    if isinstance(kernel, ScaleKernel):
        factor = Jet.of({(): kernel.outputscale.log()})
        return _kernel_jet(kernel.base_kernel, pair, log_scale + factor)
    if isinstance(kernel, AmplitudeKernel):
        factor = pair.sum_at_both(lambda x: kernel.amplitude(x).log())
        return _kernel_jet(kernel.base_kernel, pair, log_scale + factor)
    if isinstance(kernel, AdditiveKernel):
        return reduce(add, (_kernel_jet(k, pair.seen_by(k), log_scale) for k in kernel.kernels))
    if isinstance(kernel, ProductKernel):
        share = log_scale.scaled(1 / len(kernel.kernels))
        return reduce(mul, (_kernel_jet(k, pair.seen_by(k), share) for k in kernel.kernels))

    # Each term is minus half a squared distance, which is what the Gaussian exponentiates.
    terms = []
    for s in range(len(pair.columns)):
        if isinstance(kernel, GibbsKernel):
            term, log_overlap = _gibbs_terms(kernel, pair, s)
            log_scale = log_scale + log_overlap
        else:
            lengthscale = kernel.lengthscale[0].expand(len(pair.columns))[s]
            term = pair.squared_difference(s, -0.5 / lengthscale**2)
        terms.append(term)
    exponent, nu = reduce(add, terms), getattr(kernel, "nu", math.inf)
    if math.isinf(nu):
        return (log_scale + exponent).exp()
    return log_scale.exp() * exponent.scaled(-2).through(lambda q, m: correlation(q, nu, m))


def _gibbs_terms(kernel: GibbsKernel, pair: _Pair, s: int) -> tuple[Jet, Jet]:
    """Input `s`'s share of the exponent, and of the logarithm of the normalising factor."""
    unit = kernel.lengthscale[0].expand(len(pair.columns))[s]

    def relative(x: Tensor) -> Tensor:
        return kernel.local_lengthscale(x)[:, s] / unit

    def log(z: Tensor, order: int) -> Tensor:
        return -math.factorial(order - 1) * (-z).reciprocal() ** order if order else z.log()

    mean_square = pair.sum_at_both(lambda x: relative(x).square() / 2)
    exponent = pair.squared_difference(s, -0.5 / unit**2) * mean_square.through(log, 1)
    log_root = pair.sum_at_both(lambda x: relative(x).log() / 2)
    return exponent, log_root + mean_square.through(log).scaled(-0.5)
