"""Smooth kernels whose length scale or amplitude varies with the input.

These are the families of El-Boukkouri, Garnier & Roustant, "Multifidelity Gaussian process
regression for solving nonlinear partial differential equations", section 3.2.
"""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from linear_operator import to_dense
from torch import Tensor, nn

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.kernels.matern import Matern

# A local factor levels off at exp(+-this), so a kernel stays finite far outside its box.
_LOG_FACTOR_LIMIT = 5.0


class _ClosedForm(torch.autograd.Function):
    """Autograd steps through the closed forms, because sqrt has no derivative at zero."""

    @staticmethod
    def forward(ctx: Any, squared_distance: Tensor, nu: float, order: int) -> Tensor:
        ctx.save_for_backward(squared_distance)
        ctx.nu, ctx.order = nu, order
        return (-0.5) ** order * Matern(-0.5 * squared_distance, nu).derivative(order)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * correlation(ctx.saved_tensors[0], ctx.nu, ctx.order + 1), None, None


def correlation(squared_distance: Tensor, nu: float, order: int = 0) -> Tensor:
    """The Matern correlation (Gaussian for infinite `nu`), or a derivative in its argument."""
    if math.isinf(nu):
        return (-0.5) ** order * Matern(-0.5 * squared_distance, nu).value()
    return _ClosedForm.apply(squared_distance, nu, order)


def _pairs(x1: Tensor, x2: Tensor, diag: bool) -> tuple[Tensor, Tensor]:
    return (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))


class Matern72Kernel(Kernel):
    """The Matern-7/2 correlation, which GPyTorch lacks. Takes the arguments of `RBFKernel`."""

    has_lengthscale = True
    nu = 3.5

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = _pairs(x1, x2, diag)
        lengthscale = self.lengthscale if diag else self.lengthscale.unsqueeze(-2)
        return correlation(((x1 - x2) / lengthscale).square().sum(-1), self.nu)


class _Box(nn.Module):
    """Maps a box to [-1, 1]. It is a child module because batched kernels slice their buffers."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.centre: Tensor = nn.Buffer(torch.full((dim,), 0.5, dtype=torch.float64, device="cpu"))
        self.radius: Tensor = nn.Buffer(self.centre.clone())
        self.is_set: Tensor = nn.Buffer(self.centre.new_zeros((), dtype=torch.bool))

    def enclose(self, X: Tensor) -> None:
        lower, upper = X.detach().double().reshape(-1, len(self.centre)).aminmax(dim=0)
        self.centre = (lower + upper) / 2
        self.radius = torch.where(upper > lower, (upper - lower) / 2, 1.0)
        self.is_set = X.new_ones((), dtype=torch.bool)

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.centre) / self.radius).to(x.dtype)


def _variation(kernel: Kernel) -> Tensor:
    return kernel.variation


class _VaryingKernel(Kernel):
    """A kernel with one polynomial per input, whose coefficients are `variation`."""

    is_stationary = False

    def __init__(self, degree: int, bounds: ArrayLike | None, **kwargs: Any) -> None:
        if bounds is not None:
            bounds = as_points(bounds, "bounds", kwargs.get("ard_num_dims"))
            if len(bounds) != 2 or (bounds[0] > bounds[1]).any():
                raise InputError(f"bounds is {bounds.tolist()}; pass 2 x d, the lower row first.")
            kwargs["ard_num_dims"] = bounds.shape[1]
        super().__init__(**kwargs)
        self.degree = whole_number(degree, "degree", 1)
        dim = self.ard_num_dims or 1
        self.variation = nn.Parameter(torch.zeros(*self.batch_shape, dim, degree))
        self.register_prior("variation_prior", NormalPrior(0.0, 0.5), _variation)
        self.box = _Box(dim)
        if bounds is not None:
            self.box.enclose(bounds)

    def _adapt_to(self, X: Tensor) -> None:
        """Take the box from the `n x d` training inputs, unless it is already set."""
        if not self.box.is_set:
            self.box.enclose(X if self.active_dims is None else X[..., self.active_dims])

    def _polynomials(self, x: Tensor) -> Tensor:
        """Each input's Chebyshev series, without a constant term: `... x n x d`."""
        z = self.box(x)
        terms = [torch.ones_like(z), z]
        for _ in range(1, self.degree):
            terms.append(2 * z * terms[-1] - terms[-2])
        return (self.variation.unsqueeze(-3) * torch.stack(terms[1:], -1)).sum(-1)


def _factor(logarithm: Tensor) -> Tensor:
    return (_LOG_FACTOR_LIMIT * (logarithm / _LOG_FACTOR_LIMIT).tanh()).exp()


class GibbsKernel(_VaryingKernel):
    """A correlation whose length scale along each input varies with that input.

    With `m = (l(x)^2 + l(y)^2) / 2` for each input, it is `prod(sqrt(l(x) l(y) / m))` times the
    correlation at the squared distance `sum((x - y)^2 / m)`. The logarithm of each length scale is
    a polynomial, which levels off at 5 in size. For another form, override `local_lengthscale`
    with any smooth positive function of all the inputs.

    Args:
        nu: Smoothness: 0.5, 1.5, 2.5, ... for Matern, infinity for the Gaussian.
        degree: Degree of the polynomials.
        bounds: `2 x d` box over which they vary. Without it, this package's models use the
            box of their training inputs, and other models the unit cube.
        **kwargs: As for `RBFKernel`: `ard_num_dims`, `active_dims`, `batch_shape`, ...
    """

    has_lengthscale = True

    def __init__(
        self, nu: float = math.inf, degree: int = 1, bounds: ArrayLike | None = None, **kwargs: Any
    ) -> None:
        if not (nu == math.inf or (nu > 0 and nu % 1 == 0.5)):
            raise InputError(f"nu is {nu}; pass 0.5, 1.5, 2.5, ... or math.inf for the Gaussian.")
        super().__init__(degree, bounds, **kwargs)
        self.nu = nu

    def local_lengthscale(self, x: Tensor) -> Tensor:
        """The length scales at `... x n x d` points, in the same shape."""
        return self.lengthscale * _factor(self._polynomials(x))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        l1, l2 = _pairs(self.local_lengthscale(x1), self.local_lengthscale(x2), diag)
        x1, x2 = _pairs(x1, x2, diag)
        overlap, squared_distance = x1.new_ones(()), x1.new_zeros(())
        for s in range(x1.shape[-1]):
            precision = (l1[..., s].square() / 2 + l2[..., s].square() / 2).reciprocal()
            overlap = overlap * precision * l1[..., s] * l2[..., s]
            squared_distance = squared_distance + precision * (x1[..., s] - x2[..., s]).square()
        return overlap.sqrt() * correlation(squared_distance, self.nu)


class AmplitudeKernel(_VaryingKernel):
    """`a(x) k(x, x') a(x')`: any kernel, with a standard deviation that varies with the input.

    The logarithm of `a` is a sum of one polynomial per input; override `amplitude` for another
    form. Wrap the result in a `ScaleKernel` for the overall variance. `degree` and `bounds` are
    as for `GibbsKernel`; `ard_num_dims`, `active_dims` and `batch_shape` default to those of
    `base_kernel`.
    """

    def __init__(
        self, base_kernel: Kernel, degree: int = 1, bounds: ArrayLike | None = None, **kwargs: Any
    ) -> None:
        for name in ("ard_num_dims", "active_dims", "batch_shape"):
            kwargs.setdefault(name, getattr(base_kernel, name))
        super().__init__(degree, bounds, **kwargs)
        self.base_kernel = base_kernel

    def amplitude(self, x: Tensor) -> Tensor:
        """The factor `a` at `... x n x d` points: `... x n`."""
        return _factor(self._polynomials(x).sum(-1))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a1, a2 = self.amplitude(x1), self.amplitude(x2)
        scale = a1 * a2 if diag else a1.unsqueeze(-1) * a2.unsqueeze(-2)
        return scale * to_dense(self.base_kernel.forward(x1, x2, diag=diag, **params))
