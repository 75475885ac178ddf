"""A posterior that also consults the lowest level at each point that it is asked about.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 5.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, span_of, split_source
from mfgp_torch.errors import InputError
from mfgp_torch.solvers.process import ROUNDING, Process, Projection

_STEP = 1e-4


class Blackbox:
    """A user's function of `N x d` points, checked and made differentiable.

    Args:
        function: Returns `N` values.
        x: The `n x d` training inputs, which set the size and direction of finite differences.
    """

    def __init__(self, function: Callable[[Tensor], ArrayLike], x: Tensor) -> None:
        if not callable(function):
            raise InputError(
                f"low_fidelity is a {type(function).__name__}; pass a function of N x d points."
            )
        self.function = function
        self.lower, self.upper = x.aminmax(dim=0)
        self.takes_gradients = True

    def __call__(self, x: Tensor) -> Tensor:
        """`... x N x d -> ... x N`, in one call of the function."""
        flat = x.flatten(0, -2)
        if not (torch.is_grad_enabled() and x.requires_grad):
            return self.values(flat).detach().reshape(x.shape[:-1])
        values = None
        if self.takes_gradients:
            try:
                values = self.values(flat)
            except InputError:
                # NumPy refuses a tensor that carries gradients. Any other failure comes again.
                values = self.values(flat.detach()).detach()
            self.takes_gradients = values.requires_grad
        if not self.takes_gradients:
            values = self.values(flat.detach()) if values is None else values
            values = _FiniteDifferences.apply(flat, values.detach(), self)
        assert values is not None
        return values.reshape(x.shape[:-1])

    def values(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.sum(-1)
        try:
            result = self.function(x.clone())
        except Exception as error:
            raise InputError(
                f"low_fidelity failed on a {len(x)} x {x.shape[1]} tensor of points with "
                f"{type(error).__name__}: {error}"
            ) from error
        name = "The result of low_fidelity"
        values = as_tensor(result, name, x.device)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"{name} has shape {tuple(values.shape)} for {len(x)} points; "
                "return one value per row."
            )
        bad = ~values.isfinite().flatten()
        if bad.any():
            row = int(bad.nonzero()[0])
            raise InputError(
                f"{name} is {values[row].item()} in row {row}, at {x[row].tolist()}; "
                "return finite values, or predict there with CoKriging."
            )
        return values.flatten()


class _Context(Protocol):
    blackbox: Blackbox
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _FiniteDifferences(torch.autograd.Function):
    """Second-order differences that step inwards, so a point on a bound stays in the domain."""

    @staticmethod
    def forward(ctx: _Context, x: Tensor, values: Tensor, blackbox: Blackbox) -> Tensor:
        ctx.save_for_backward(x, values)
        ctx.blackbox = blackbox
        return values.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: _Context, upstream: Tensor) -> tuple[Tensor, None, None]:
        x, values = ctx.saved_tensors
        box = torch.stack([ctx.blackbox.lower, ctx.blackbox.upper]).to(x)
        step = _STEP * torch.where(x > box.mean(0), -span_of(box), span_of(box))
        points = torch.stack([x.unsqueeze(-2) + torch.diag_embed(k * step) for k in (1, 2)])
        near, far = ctx.blackbox(points) - values.unsqueeze(-1)
        return upstream.unsqueeze(-1) * (4 * near - far) / (2 * step), None, None


class _Errors(NamedTuple):
    both: Callable[[], Projection]
    """Each point at its own level and then at the lowest."""
    weights: Tensor
    x: Tensor
    noise: Tensor
    variance: Tensor
    magnitude: Tensor


class BlackboxProcess(Process):
    """Each point's prediction is that of `base`, given also the blackbox's value at its input.

    That prediction is `mean + gain * (value - low mean)`, so its error is a fixed combination of
    the point's own level, the lowest level and the blackbox's noise. The covariance here is the
    joint covariance of those errors. Points carry the blackbox's value in a further column.
    """

    def __init__(self, base: Process, noise: Tensor, column: int) -> None:
        self.base, self.noise, self.column, self.width = base, noise, column, 2 * base.width

    def project(self, X: Tensor) -> Projection:
        X, values = X[..., :-1], X[..., -1]
        x, lowest = split_source(X, self.column)[0], X.clone()
        lowest[..., self.column] = 0
        pair = self.base.project(points := torch.stack([X, lowest], -2))
        covariance, magnitude = self.base.joint_covariance(pair), self.base.magnitude(pair)
        noise = self.noise + ROUNDING * magnitude[..., 1]
        gain = covariance[..., 0, 1] / (covariance[..., 1, 1] + noise)
        weights = torch.stack([torch.ones_like(gain), -gain], -1).unsqueeze(-2)
        variance = (weights @ self.base.prior_covariance(pair, pair) @ weights.mT)[..., 0, 0]
        # Only a joint covariance needs the points side by side.
        both = cache(partial(self.base.project, points.flatten(-3, -2)))
        own = variance + gain.square() * noise, magnitude[..., 0]
        return Projection(
            pair.mean[..., 0] + gain * (values - pair.mean[..., 1]),
            _Errors(both, weights[..., 0, :], x, gain * noise.sqrt(), *own),
            [(weights @ block)[..., 0, :] for block in pair.explained],
            [(weights @ block)[..., 0, :] for block in pair.added],
        )

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        left, right = a.prior, b.prior
        result = self.base.prior_covariance(left.both(), right.both())
        result = (result.unflatten(-1, (-1, 2)) * right.weights.unsqueeze(-3)).sum(-1)
        result = (result.unflatten(-2, (-1, 2)) * left.weights.unsqueeze(-1)).sum(-2)
        # Points with the same input share one value of the blackbox, and so its noise.
        same = (left.x.unsqueeze(-2) == right.x.unsqueeze(-3)).all(-1)
        return result + same * left.noise.unsqueeze(-1) * right.noise.unsqueeze(-2)

    def prior_variance(self, a: Projection) -> Tensor:
        return a.prior.variance

    def magnitude(self, a: Projection) -> Tensor:
        return a.prior.magnitude
