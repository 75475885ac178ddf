"""Find the hyperparameters of a GPyTorch kernel, and the fastest way to differentiate it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import (
    Kernel,
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    ProductKernel,
    RBFKernel,
)
from gpytorch.means import ConstantMean, LinearMean
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Module

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.correlations import Correlation, General, Stationary
from mfgp_torch.fitting.parameters import Autograd, Hyperparameter, Kind
from mfgp_torch.kernels.blend import BlendKernel
from mfgp_torch.solvers.backend import HostArrays
from mfgp_torch.solvers.moments import active, unscaled


def discover(module: Any, span: np.ndarray, spread: float = 1.0) -> list[Hyperparameter]:
    """Every hyperparameter under a module, in units of the inputs' `span` and outputs' `spread`."""
    found: list[Hyperparameter] = []
    if getattr(module, "active_dims", None) is not None and not hasattr(module, "base_kernel"):
        span = span[module.active_dims.tolist()]
    for name, parameter in module.named_parameters(recurse=False):
        constraint = module._modules.get(f"{name}_constraint")
        positive = constraint is not None and bool((constraint.lower_bound >= 0).all())
        kind = defaults.POSITIVE if positive else defaults.UNBOUNDED
        unit: Any = 1.0
        reach = span if parameter.numel() == len(span) else np.exp(np.log(span).mean())
        if name == "raw_lengthscale" and isinstance(module, PeriodicKernel):
            kind = defaults.length(len(span))._replace(mean=0.0, sd=2.0)
        elif name == "raw_lengthscale":
            kind, unit = defaults.length(len(span)), reach
        elif name == "raw_period_length":
            kind, unit = defaults.PERIOD, reach
        elif name == "raw_outputscale":
            kind, unit = defaults.VARIANCE._replace(role="inner variance"), spread**2
        elif name == "raw_variance" and isinstance(module, LinearKernel):
            kind, unit = defaults.VARIANCE._replace(role="inner variance"), (spread / reach) ** 2
        elif name == "raw_roughness":
            kind = defaults.ROUGHNESS
        elif isinstance(module, ConstantMean | LinearMean) and not positive:
            unit = spread / reach if name == "weights" else spread
        found.append(Hyperparameter(module, name, kind, unit))
        if any(name.removeprefix("raw_") in key for key in getattr(module, "_priors", ())):
            found[-1].has_prior = False
    product = isinstance(module, ProductKernel)
    for child in module.kernels if product else module.children():
        inner = discover(child, span, spread)
        found += inner
        # Of the factors of a product, only the first that has a variance carries the units.
        if product and any(each.kind.role == "inner variance" for each in inner):
            spread = 1.0
    return list({id(each.parameter): each for each in found}.values())


def registered_priors(module: Module, found: Sequence[Hyperparameter]) -> list[Autograd]:
    """The log density of the priors that a user registered with GPyTorch, if there are any."""
    priors = [
        (owner, prior, closure)
        for owner in module.modules()
        for prior, closure, _ in getattr(owner, "_priors", {}).values()
    ]

    def log_density() -> Tensor:
        try:
            return torch.stack([p.log_prob(value(owner)).sum() for owner, p, value in priors]).sum()
        except ValueError:
            # Outside a prior's support: finite, so that a line search can back away from it.
            return torch.tensor(-1e6, device="cpu")

    return [Autograd(log_density, found)] if priors else []


class Component:
    """One spatial kernel of a model.

    Args:
        kernel: The kernel, in physical units.
        span: The range of each input.
        spread: The size of the values that it describes.
        kind: The role and prior of its variance.
        keep_values: Whether values that are already set are a starting point.
    """

    def __init__(
        self, kernel: Kernel, span: np.ndarray, spread: float, kind: Kind, keep_values: bool
    ) -> None:
        self.kernel = kernel
        scale, self.leaf = unscaled(kernel)
        self.variance: Hyperparameter | None = None
        self.divisor = spread**2
        if scale is not None:
            self.variance = Hyperparameter(scale, "raw_outputscale", kind, spread**2)
            self.variance.has_prior = not scale._priors
            self.divisor = 1.0
        self.columns = slice(None) if kernel.active_dims is None else kernel.active_dims.tolist()
        self.span = span[self.columns]
        own_columns = self.leaf.active_dims is not None
        self.inner = discover(self.leaf, span if own_columns else self.span, self.divisor**0.5)
        self.hyperparameters = ([self.variance] if self.variance else []) + self.inner
        self.log_priors = registered_priors(kernel, self.hyperparameters)
        self.keep_values = keep_values and not all(
            h.untouched for h in self.hyperparameters if h.free
        )
        for each in self.hyperparameters:
            if each.free and each.kind.role != "other" and (each.untouched or not keep_values):
                each.value = each.mean.copy()

    def hold(self) -> None:
        """Stay at the centre of the priors, for want of rows to learn from."""
        for each in self.hyperparameters:
            if each.free and each.kind.role != "other":
                each.value, each.free = each.mean.clip(each.lower, each.upper), False

    def expect_discrepancy(self, fitted: "Component | None" = None) -> None:
        """Use a discrepancy's prior on the length scales, halfway to those of a `fitted` kernel."""
        for each in self._lengths():
            each.kind = each.kind._replace(sd=defaults.DISCREPANCY_LENGTH_SD)
            if fitted is not None and fitted.columns == self.columns:
                for other in fitted._lengths():
                    if type(fitted.leaf) is type(self.leaf) and other.shape == each.shape:
                        each.mean = (each.mean + other.value) / 2

    def expect_field(self) -> None:
        """Expect a physical field, which is seldom analytic."""
        for each in self.inner:
            if each.free and each.kind.role == "roughness":
                each.expect(defaults.FIELD_ROUGHNESS)
                each.value = each.value if self.keep_values else each.mean.copy()

    def _lengths(self) -> list[Hyperparameter]:
        return [
            each
            for each in self.inner
            if each.parameter is self.leaf._parameters.get("raw_lengthscale")
        ]

    def correlation(self, xp: HostArrays, x: Tensor, unit_x: np.ndarray) -> Correlation:
        """The kernel without its variance at `x`, given also in units of each input's range."""
        family = type(self.leaf)
        nu = {RBFKernel: math.inf, BlendKernel: 1.5}.get(family, getattr(self.leaf, "nu", None))
        if family in (RBFKernel, BlendKernel, MaternKernel) and nu != 0.5:
            lengthscale, *roughness = self.inner
            scaled = unit_x[:, self.columns] * (self.span / lengthscale.unit)
            return Stationary(xp, scaled, lengthscale, float(nu), *roughness)  # type: ignore[arg-type]
        x = active(self.kernel, x)
        matrix = Autograd(lambda: to_dense(self.leaf.forward(x, x)) / self.divisor, self.inner)
        return General(xp, matrix)
