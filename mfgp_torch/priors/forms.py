"""The coordinates in which a level is simple: warped inputs, a power of the output, a kernel.

The power is that of Box and Cox, "An Analysis of Transformations".
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.kernels.matern import Array, Matern, blend
from mfgp_torch.priors.moments import active

_STRAIGHT = 1e-7
"""The formula of a warp divides by its bend, so a bend of zero becomes this."""
_NEAREST_POLE = 0.3
"""A share of the distance between the box and the logarithm's pole."""


def warp(t: Array, bends: Array) -> tuple[Array, Array]:
    """`log(1 + (e^a - 1) t) / a` of `... x c` points of the unit box, and its derivative in `a`.

    It is the identity for a bend `a` of zero, and a logarithm for `a = log(upper / lower)`.
    Beyond the box it keeps to the formula until it nears the pole, and then goes straight on.
    """
    lib = torch if isinstance(t, Tensor) else np
    bends = bends + _STRAIGHT * (abs(bends) < _STRAIGHT / 2)
    growth = lib.expm1(bends)
    least = _NEAREST_POLE * (1 + growth.clip(max=0)) - 1
    inside = lib.where(growth * t < least, least / growth, t)
    warped, denominator = lib.log1p(growth * inside) / bends, 1 + growth * inside
    in_bend = (inside * (growth + 1) / denominator - warped) / bends
    return warped + (t - inside) * growth / (bends * denominator), in_bend


class BoxCox(NamedTuple):
    """A power of values of one sign, scaled to leave those near their geometric mean as they are.

    The Jacobian of the rows is then 1, so likelihoods under different powers can be compared.
    """

    power: float
    zero: float
    """Where the physical zero lies, which `Standardize` moves."""
    typical: float
    """The geometric mean of the distances from `zero`, with their sign."""
    ceiling: float
    """Beyond this multiple of `typical` the inverse goes straight on, so it cannot overflow."""

    def admits(self, y: Tensor) -> bool:
        return bool(((y - self.zero) / self.typical > 0).all())

    def forward(self, y: Tensor) -> Tensor:
        logs = ((y - self.zero) / self.typical).log()
        return self.zero + self.typical * (1 + (self.power * logs).expm1() / self.power)

    def inverse(self, z: Tensor) -> Tensor:
        base = 1 + self.power * ((z - self.zero) / self.typical - 1)
        most = self.ceiling**self.power
        inside = base.clamp(-most, most)
        beyond = (base - inside) * (self.ceiling / (most * self.power))
        return self.zero + self.typical * (
            inside.sign() * inside.abs() ** (1 / self.power) + beyond
        )

    def slope(self, z: Tensor, deviation: Tensor | float = 0.0) -> Tensor:
        """That of `inverse` across a deviation on each side of `z`. A tangent's may be zero."""
        step = deviation + 1e-3 * abs(self.typical)
        return (self.inverse(z + step) - self.inverse(z - step)) / (2 * step)


class Form(NamedTuple):
    """A Gaussian process for one level, over the `c` coordinates of its default kernel."""

    box: Tensor
    """`2 x c` corners of the unit box."""
    bends: Tensor
    """Those of each coordinate's `warp`."""
    lengths: Tensor
    """The length scales of the warped coordinates."""
    directions: Tensor
    """`r x c` further coordinates, as combinations of the warped ones; `r` may be 0."""
    interactions: Tensor
    """The `w_i` of a near-additive correlation, `prod_i (1 - w_i + w_i k_i)`; or empty."""
    roughness: Tensor
    variance: Tensor
    noise: Tensor
    """The learned variance, in the units of the transformed values."""
    optimism: Tensor
    """The factor on its posterior variance, which allows for what was fitted."""
    weight: Tensor
    output: BoxCox | None

    @property
    def kind(self) -> str:
        if len(self.interactions):
            return "additive"
        if len(self.directions):
            return "rotated"
        return "warped" if self.output or self.bends.any() else "plain"

    @property
    def num_learned(self) -> int:
        """The number of its warps and powers."""
        return int(self.bends.count_nonzero()) + bool(self.output)

    def warped(self, x: Tensor) -> Tensor:
        """`... x n x c` coordinates, warped within the unit box about zero."""
        t = (x - self.box[0]) / (self.box[1] - self.box[0])
        return (warp(t, self.bends)[0] if self.bends.any() else t) - 0.5

    @property
    def axes(self) -> Tensor:
        """`(c + r) x c`: what turns warped coordinates into those that `correlation` takes."""
        return torch.cat([self.lengths.reciprocal().diag(), self.directions])

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        """`... x N x n`, between points in units of the length scales."""
        if not len(self.interactions):
            return blend(_exponent(a, b), self.roughness)
        factors = (
            blend(-0.5 * gaps.square(), self.roughness) * share + (1 - share)
            for gaps, share in zip(_gaps(a, b), self.interactions, strict=True)
        )
        return reduce(torch.mul, factors)

    def weighted_sum(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`correlation(a, b) @ weights`, and its gradient in the warped coordinates of `a`."""
        if not len(self.interactions):
            correlation, slope = self._blend_and_slope(_exponent(a, b))
            gradient = slope @ (weights.unsqueeze(-1) * b) - (slope @ weights).unsqueeze(-1) * a
            return correlation @ weights, gradient @ self.axes
        correlation, log_slopes = torch.ones_like(weights), []
        for gaps, share in zip(_gaps(a, b), self.interactions, strict=True):
            value, slope = self._blend_and_slope(-0.5 * gaps.square())
            factor = value * share + (1 - share)
            correlation = correlation * factor
            log_slopes.append(slope * gaps / factor)
        gradient = torch.stack([(correlation * each) @ weights for each in log_slopes], -1)
        return correlation @ weights, (-self.interactions * gradient) @ self.axes

    def _blend_and_slope(self, exponent: Tensor) -> tuple[Tensor, Tensor]:
        """The default correlation, and its derivative in the exponent."""
        smooth, rough = exponent.exp(), Matern(exponent, 1.5)
        value, slope = (smooth.lerp(rough.derivative(order), self.roughness) for order in (0, 1))
        return value, slope

    def tensors(self) -> dict[str, Tensor]:
        return self._asdict() | {"output": self.box.new_tensor(self.output or ())}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        numbers = tensors["output"].tolist()
        output = BoxCox(*numbers) if numbers else None
        return cls._make([*(tensors[name] for name in cls._fields[:-1]), output])


def default_coordinates(kernel: Kernel, x: Tensor) -> Tensor:
    """The inputs that a default kernel uses, with its own places for any categories."""
    mapping, x = kernel.base_kernel.coordinates, active(kernel, x)
    return x if mapping is None else mapping(x)


class FormKernel(Kernel):
    """The covariance of a form's transformed values, in place of a level's `default` kernel."""

    def __init__(self, form: Form, default: Kernel) -> None:
        with form.box.device:
            super().__init__()
        # In a tuple, since it lends only its coordinates and is no part of this kernel.
        self.form, self.axes, self.default = form, form.axes.T, (default,)

    def warped(self, x: Tensor) -> Tensor:
        return self.form.warped(default_coordinates(self.default[0], x))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        if diag and x1 is x2:
            return self.form.variance * torch.ones_like(x1[..., 0])
        a, b = self.warped(x1) @ self.axes, self.warped(x2) @ self.axes
        if diag:
            correlation = self.form.correlation(a[..., None, :], b[..., None, :])
            return self.form.variance * correlation[..., 0, 0]
        return self.form.variance * self.form.correlation(a, b)


class Learned(NamedTuple):
    """What a fit has learned of the lowest level, or of the units of all."""

    forms: tuple[Form, ...] = ()
    """The best first. The plain kernel, if it is that, is kept for the levels above to borrow."""
    compared_at: int = 0
    """The level's number of rows when every kind was last tried."""
    noise: Tensor | None = None
    """The physical noise variances of the first sources, if the forms have changed them."""

    @property
    def changes_kernel(self) -> bool:
        return bool(self.forms) and self.forms[0].kind != "plain"


NOTHING_LEARNED = Learned()


def _gaps(a: Tensor, b: Tensor) -> Iterator[Tensor]:
    """The `... x N x n` differences in each coordinate."""
    for left, right in zip(a.unbind(-1), b.unbind(-1), strict=True):
        yield left.unsqueeze(-1) - right.unsqueeze(-2)


def _exponent(a: Tensor, b: Tensor) -> Tensor:
    """`-|a - b|^2 / 2`, `... x N x n`."""
    half_a, half_b = (-0.5 * each.square().sum(-1, keepdim=True) for each in (a, b))
    left = torch.cat([a, half_a, torch.ones_like(half_a)], -1)
    return left @ torch.cat([b, torch.ones_like(half_b), half_b], -1).mT
