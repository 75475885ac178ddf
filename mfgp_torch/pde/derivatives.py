"""Exact partial derivatives of kernels in both arguments, also at zero distance.

Every supported kernel is built from terms `exp(w) R(q)`, where `q` is a squared distance and
`R` has closed-form derivatives. For the Gaussian the chain rule then reduces to the Hermite
recurrence, at two or three array operations per block.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, reduce
from itertools import compress, product
from operator import add, itemgetter, mul

import torch
from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel, correlation
from mfgp_torch.kernels.paciorek import DECAY, PaciorekKernel, squared_distances

_STATIONARY = (kernels.RBFKernel, kernels.MaternKernel, Matern72Kernel)
_CORRELATIONS = (*_STATIONARY, GibbsKernel, PaciorekKernel)
_WRAPPERS = (ScaleKernel, AmplitudeKernel)
_COMBINATIONS = (AdditiveKernel, ProductKernel)

Index = tuple[int, ...]
"""A partial derivative, as the sorted variables to differentiate in: `(1, 1)`, or `()` for none."""


class Jet:
    """A function's partial derivatives, computed on demand. `None` stands for zero."""

    def __init__(self, rule: Callable[["Jet", Index], Tensor | None]) -> None:
        # The rule is handed the jet, so that no reference cycle keeps large arrays alive.
        self._rule = rule
        self._known: dict[Index, Tensor | None] = {}

    def __getitem__(self, index: Index) -> Tensor | None:
        if index not in self._known:
            self._known[index] = self._rule(self, index)
        return self._known[index]

    def dense(self, index: Index = ()) -> Tensor:
        """The derivative as a tensor in the shape of the value, even where it is zero."""
        value, entry = self[()], self[index]
        assert value is not None
        return torch.zeros_like(value) if entry is None else entry.expand_as(value)

    @staticmethod
    def of(entries: dict[Index, Tensor]) -> "Jet":
        """The jet with these derivatives and no others."""
        return Jet(lambda _, index: entries.get(index))

    def __add__(self, other: "Jet") -> "Jet":
        def rule(_: Jet, index: Index) -> Tensor | None:
            a, b = self[index], other[index]
            return b if a is None else a if b is None else a + b

        return Jet(rule)

    def __mul__(self, other: "Jet") -> "Jet":
        """The product. It is cheapest with the sparser factor on the left."""
        return Jet(lambda _, index: _leibniz(self, other, _splits(index)))

    def __truediv__(self, other: "Jet") -> "Jet":
        """The quotient, from the product rule for `other * quotient = self`."""

        def rule(result: Jet, index: Index) -> Tensor | None:
            own, rest = self[index], _leibniz(other, result, _splits(index)[1:])
            if rest is None:
                return None if own is None else own / other.dense()
            return (-rest if own is None else own - rest) / other.dense()

        return Jet(rule)

    def map(self, linear: Callable[[Tensor], Tensor]) -> "Jet":
        """Apply a linear function to every derivative."""
        return Jet(lambda _, index: None if (entry := self[index]) is None else linear(entry))

    def scaled(self, factor: float) -> "Jet":
        return self.map(lambda entry: factor * entry)

    def log(self) -> "Jet":
        @cache
        def slope(variable: int) -> Jet:
            return Jet(lambda _, index: self[tuple(sorted((variable, *index)))]) / self

        return Jet(lambda _, index: slope(index[0])[index[1:]] if index else self.dense().log())

    def exp(self) -> "Jet":
        def rule(result: Jet, index: Index) -> Tensor | None:
            return _leibniz(self, result, _chain_splits(index)) if index else self.dense().exp()

        return Jet(rule)

    def through(self, function: Callable[[Tensor, int], Tensor], order: int = 0) -> "Jet":
        """Compose with a scalar function, given as `function(argument, derivative order)`."""
        slope = cache(lambda: self.through(function, order + 1))

        def rule(_: Jet, index: Index) -> Tensor | None:
            if not index:
                return function(self.dense(), order)
            return _leibniz(self, slope(), _chain_splits(index))

        return Jet(rule)


def autograd_jet(function: Callable[[Tensor], Tensor], x: Tensor) -> Jet:
    """The jet of a pointwise function, `n x d -> n`, in the columns of `x`."""
    keep_graph = torch.is_grad_enabled() and x.requires_grad
    leaf = x if keep_graph else x.detach().clone().requires_grad_()

    @torch.enable_grad()
    def traced(jet: Jet, index: Index) -> Tensor | None:
        if not index:
            return function(leaf)
        if (lower := jet[index[:-1]]) is None or not lower.requires_grad:
            return None
        (gradient,) = torch.autograd.grad(lower.sum(), leaf, create_graph=True, allow_unused=True)
        return None if gradient is None else gradient[:, index[-1]]

    def detached(_: Jet, index: Index) -> Tensor | None:
        entry = graph[index]
        return None if entry is None or (index and not entry.any()) else entry.detach()

    graph = Jet(traced)
    return graph if keep_graph else Jet(detached)


@cache
def _splits(index: Index) -> list[tuple[int, Index, Index]]:
    """Each way to share the derivatives between two factors, with its multiplicity."""
    masks = product((False, True), repeat=len(index))
    ways = Counter(((*compress(index, m),), (*compress(index, (not s for s in m)),)) for m in masks)
    return [(count, left, right) for (left, right), count in ways.items()]


@cache
def _chain_splits(index: Index) -> list[tuple[int, Index, Index]]:
    """The terms of the derivative of f(g), found by differentiating g' f'(g)."""
    return [(count, (index[0], *left), right) for count, left, right in _splits(index[1:])]


def _leibniz(a: Jet, b: Jet, splits: Iterable[tuple[int, Index, Index]]) -> Tensor | None:
    total = None
    for count, left, right in splits:
        if (first := a[left]) is None or (second := b[right]) is None:
            continue
        if total is None:
            total = first * second if count == 1 else count * first * second
        else:
            total = torch.addcmul(total, first, second, value=count)
    return total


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

    if isinstance(kernel, PaciorekKernel):
        return (log_scale + _paciorek_exponent(kernel, pair)).exp()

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


def _paciorek_exponent(kernel: PaciorekKernel, pair: _Pair) -> Jet:
    """The logarithm of the kernel."""
    inputs, units = range(len(pair.columns)), kernel.lengthscale[0]
    first, log_first = _inverse_metric(kernel, pair.x[..., pair.columns], pair.columns)
    variables = [pair.dim + column for column in pair.columns]
    second, log_second = _inverse_metric(kernel, pair.y[..., pair.columns], variables)
    matrix = [[first[s][r] + second[s][r] for r in range(s + 1)] for s in inputs]
    steps = []
    for u, unit in zip(pair.columns, units, strict=True):
        step = (pair.x[..., u] - pair.y[..., u]) / unit
        steps.append(Jet.of({(): step, (u,): 1 / unit, (pair.dim + u,): -1 / unit}))
    # With minus the sum of the two inverses, the corner becomes half of the squared distance.
    ((corner,),), pivots = _eliminate([*matrix, [*steps, Jet.of({})]], len(inputs))
    log_mean = reduce(add, (pivot.scaled(-0.5).log() for pivot in pivots))
    return ((log_first + log_second).scaled(0.5) + log_mean).scaled(-0.5) + corner.scaled(-1)


def _inverse_metric(
    kernel: PaciorekKernel, x: Tensor, variables: list[int]
) -> tuple[list[list[Jet]], Jet]:
    """Minus the inverse of the relative metric at `x`, and the metric's log determinant."""
    steps, curvature = x.unsqueeze(-2) - kernel.centres, 2 * kernel.falloffs
    quadratic: dict[Index, Tensor] = {(): 1 + squared_distances(x, kernel.centres, kernel.falloffs)}
    for s, u in enumerate(variables):
        quadratic[u,] = reduce(add, map(mul, steps.unbind(-1), curvature[:, s].T))
        quadratic |= {(u, v): curvature[:, s, r] for r, v in enumerate(variables)}

    def power(z: Tensor, order: int) -> Tensor:
        return math.prod(-DECAY - k for k in range(order)) * (z.log() * (-DECAY - order)).exp()

    peaks = Jet.of(quadratic).through(power).map(lambda e: torch.tensordot(e, kernel.peaks, 1))
    one, zero, inputs = Jet.of({(): x.new_ones(())}), Jet.of({}), range(len(variables))
    identity = [[one if r == s else zero for r in inputs] for s in inputs]
    metric = [
        [peaks.map(itemgetter((..., s, r))) + identity[s][r] for r in range(s + 1)] for s in inputs
    ]
    border = [identity[s] + [zero] * (s + 1) for s in inputs]
    inverse, pivots = _eliminate(metric + border, len(inputs))
    return inverse, reduce(add, (pivot.log() for pivot in pivots))


def _eliminate(lower: list[list[Jet]], count: int) -> tuple[list[list[Jet]], list[Jet]]:
    """Gaussian elimination of a symmetric matrix: the Schur complement, and `count` pivots."""
    pivots = []
    for _ in range(count):
        (pivot,), *rows = lower
        negated = pivot.scaled(-1)
        ratios = [row[0] / negated for row in rows]
        lower = [[entry + row[0] * ratios[r] for r, entry in enumerate(row[1:])] for row in rows]
        pivots.append(pivot)
    return lower, pivots
