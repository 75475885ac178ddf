"""A posterior that also consults the lowest level at each point that it is asked about.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 5.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, split_source
from mfgp_torch.errors import InputError
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.moments import Embedding, Part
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


class _FiniteDifferences(torch.autograd.Function):
    """Second-order differences that step inwards, so a point on a bound stays in the domain."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, blackbox: Blackbox) -> Tensor:
        ctx.save_for_backward(x, values)
        ctx.blackbox = blackbox
        return values.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        x, values = ctx.saved_tensors
        lower, upper = ctx.blackbox.lower.to(x), ctx.blackbox.upper.to(x)
        size = _STEP * torch.where(upper > lower, upper - lower, 1.0)
        step = torch.where(x > (lower + upper) / 2, -size, size)
        points = torch.stack([x.unsqueeze(-2) + torch.diag_embed(k * step) for k in (1, 2)])
        near, far = ctx.blackbox(points) - values.unsqueeze(-1)
        return upstream.unsqueeze(-1) * (4 * near - far) / (2 * step), None, None


class BlackboxProcess(Process):
    """Each point's prediction is that of `base`, given also the blackbox's value at its input.

    That prediction is `mean + gain * (value - low mean)`, so its error is a fixed combination of
    the point's own level, the lowest level and the blackbox's noise. The covariance here is the
    joint covariance of those errors. Points may carry the blackbox's value in a further column.
    """

    def __init__(
        self, base: DenseProcess, blackbox: Blackbox, noise: Tensor, fidelity_feature: int
    ) -> None:
        self.base, self.blackbox, self.noise = base, blackbox, noise
        self.fidelity_feature, self.width = fidelity_feature, 2 * base.width
        self.coefficients = base.coefficients

    def project(self, X: Tensor) -> Projection:
        columns = self.base.X.shape[-1]
        X, given = X[..., :columns], X[..., columns:]
        x = split_source(X, self.fidelity_feature)[0]
        values = given.squeeze(-1) if given.shape[-1] else self.blackbox(x)
        lowest = X.clone()
        lowest[..., self.fidelity_feature] = 0
        own, low = self.base.project(X), self.base.project(lowest)

        shared = self.base.covariance(_singly(own), _singly(low))[..., 0, 0]
        nugget = ROUNDING * self.base.prior_variance(low)
        gain = shared / (self.base.variance(low) + self.noise + nugget)

        def error(of_own: Tensor, of_low: Tensor) -> Tensor:
            return of_own - gain.unsqueeze(-1) * of_low

        embedding = [
            Part(error(a.loading, b.loading), a.x)
            for a, b in zip(own.prior, low.prior, strict=True)
        ]
        return Projection(
            own.mean + gain * (values - low.mean),
            (embedding, x, gain * (self.noise + nugget).sqrt()),
            list(map(error, own.explained, low.explained)),
            list(map(error, own.added, low.added)),
        )

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        (left, x1, noise1), (right, x2, noise2) = a.prior, b.prior
        # Points with the same input share one value of the blackbox, and so its noise.
        same = (x1.unsqueeze(-2) == x2.unsqueeze(-3)).all(-1)
        noise = same * noise1.unsqueeze(-1) * noise2.unsqueeze(-2)
        return self.base.prior.covariance(left, right) + noise

    def prior_variance(self, a: Projection) -> Tensor:
        embedding, _, noise = a.prior
        return self.base.prior.variance(embedding) + noise.square()


def _singly(points: Projection) -> Projection:
    """Make each point a batch of its own."""
    embedding: Embedding = [Part(*(t.unsqueeze(-2) for t in part)) for part in points.prior]
    return Projection(
        points.mean.unsqueeze(-1),
        embedding,
        [block.unsqueeze(-2) for block in points.explained],
        [block.unsqueeze(-2) for block in points.added],
    )
