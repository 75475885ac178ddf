"""Find the hyperparameters of a GPyTorch kernel, and the fastest way to differentiate it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel, LinearKernel, PeriodicKernel, ProductKernel
from gpytorch.means import ConstantMean, LinearMean
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.arrays import span_of
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.autograd import Autograd
from mfgp_torch.fitting.rounding import rounded
from mfgp_torch.kernels.blend import BlendKernel, Coordinates, closed_form_nu
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind
from mfgp_torch.priors.moments import active, unscaled
from mfgp_torch.solvers.backend import HostArrays
from mfgp_torch.solvers.correlations import Correlation, General, Stationary


def discover(module: gpytorch.Module, x: Tensor, spread: float = 1.0) -> list[Hyperparameter]:
    """Every hyperparameter under a module, in units of the range of `x` and the values' spread."""
    found: list[Hyperparameter] = []
    if getattr(module, "active_dims", None) is not None and not hasattr(module, "base_kernel"):
        x = active(module, x)
    coordinates, own = getattr(module, "coordinates", None), module.named_parameters(recurse=False)
    span = None
    for name, parameter in own:
        if span is None:
            measure = coordinates.span if isinstance(coordinates, Coordinates) else span_of
            span = measure(x).cpu().numpy()
        constraint = module._modules.get(f"{name}_constraint")
        positive = constraint is not None and bool((constraint.lower_bound >= 0).all())
        kind = defaults.POSITIVE if positive else defaults.UNBOUNDED
        unit: float | np.ndarray = 1.0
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
        elif isinstance(module, Coordinates):
            kind = defaults.COORDINATE
        registered = any(name.removeprefix("raw_") in key for key in getattr(module, "_priors", ()))
        found.append(replace(Hyperparameter.of(module, name, kind, unit), has_prior=not registered))
    product = isinstance(module, ProductKernel)
    for child in module.kernels if product else module.children():
        inner = discover(child, x, spread)
        found += inner
        # Of the factors of a product, only the first that has a variance carries the units.
        if product and any(each.kind.role == "inner variance" for each in inner):
            spread = 1.0
    return list({each.key: each for each in found}.values())


def registered_priors(module: Module, found: Sequence[Hyperparameter]) -> list[Autograd]:
    """The log density of the priors that a user registered with GPyTorch, if there are any."""

    def log_density(copy: Module) -> Tensor:
        try:
            terms = [
                prior.log_prob(closure(owner)).sum()
                for owner in copy.modules()
                for prior, closure, _ in getattr(owner, "_priors", {}).values()
            ]
        except ValueError:
            # Outside a prior's support: finite, so that a line search can back away from it.
            return torch.tensor(-1e6, device="cpu")
        return torch.stack(terms).sum()

    registered = any(getattr(owner, "_priors", None) for owner in module.modules())
    return [Autograd(log_density, module, found)] if registered else []


@dataclass(frozen=True)
class Component:
    """One spatial kernel of a model, with its hyperparameters."""

    kernel: Kernel
    leaf: Kernel
    """The kernel without its variance."""
    variance: Hyperparameter | None
    inner: tuple[Hyperparameter, ...]
    spread: float
    keep_values: bool
    """Whether the kernel holds values that are worth trying as a start."""

    @classmethod
    def of(cls, kernel: Kernel, x: Tensor, spread: float, kind: Kind, keep_values: bool) -> Self:
        """View a kernel of the inputs `x`, whose values have this `spread`.

        `kind` is the prior of its variance. With `keep_values`, values that are set are a start.
        """
        (scale, leaf), variance = unscaled(kernel), None
        if scale is not None:
            variance = Hyperparameter.of(scale, "raw_outputscale", kind, spread**2)
            variance = replace(variance, has_prior=not getattr(scale, "_priors", None))
        x = active(kernel, x) if leaf.active_dims is None else x
        inner = discover(leaf, x, spread if scale is None else 1.0)
        touched = any(each and each.free and not each.untouched for each in (variance, *inner))
        return cls(kernel, leaf, variance, tuple(inner), spread, keep_values and touched).mapped(
            lambda each: each.centred() if each.untouched or not keep_values else each
        )

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [self.variance, *self.inner] if self.variance else list(self.inner)

    @property
    def nu(self) -> float | None:
        return closed_form_nu(self.leaf)

    @property
    def lengthscale(self) -> Hyperparameter | None:
        own = getattr(self.leaf, "raw_lengthscale", None)
        return next((each for each in self.inner if each.parameter is own), None)

    @property
    def roughness(self) -> Hyperparameter | None:
        return self.inner[1] if type(self.leaf) is BlendKernel else None

    @property
    def columns(self) -> list[int] | None:
        """The inputs that it uses; None for all."""
        return None if self.kernel.active_dims is None else self.kernel.active_dims.tolist()

    def groups(self, inputs: int) -> list[int]:
        """The number of each coordinate's length scale."""
        mapping, count = getattr(self.leaf, "coordinates", None), self.leaf.lengthscale.numel()
        return mapping.groups if mapping else [index % count for index in range(inputs)]

    def mapped(self, change: Callable[[Hyperparameter], Hyperparameter]) -> Self:
        """Change each free hyperparameter that has a known role."""

        def one(each: Hyperparameter) -> Hyperparameter:
            return change(each) if each.free and each.kind.role != "other" else each

        variance = self.variance and one(self.variance)
        return replace(self, variance=variance, inner=tuple(map(one, self.inner)))

    def as_discrepancy(
        self, below: "Component | None" = None, values: Assignment | None = None
    ) -> Self:
        """With a discrepancy's prior on the length scales, centred halfway to those `below`."""
        own, other = self.lengthscale, below and below.lengthscale
        if own is None:
            return self
        new = replace(own, kind=own.kind._replace(sd=defaults.DISCREPANCY_LENGTH_SD))
        alike = below and type(below.leaf) is type(self.leaf) and below.columns == self.columns
        if alike and other and values and other.size == own.size:
            # An input that the level below ignores may be just where it is wrong.
            theirs = values[other].clip(max=np.maximum(own.mean, values[other].min()) + 1.5)
            new = replace(new, mean=(own.mean + theirs) / 2)
        return self.mapped(lambda each: new if each is own else each)

    def as_field(self) -> Self:
        """With the prior on the roughness of a physical field, which is seldom analytic."""

        def change(each: Hyperparameter) -> Hyperparameter:
            if each.kind.role != "roughness":
                return each
            each = each.expecting(defaults.FIELD_ROUGHNESS)
            return each if self.keep_values else each.centred()

        return self.mapped(change)

    def correlation(self, xp: HostArrays, x: Tensor, centre: Tensor) -> Correlation:
        """The kernel without its variance, at `n x d` inputs that lie about `centre`."""
        x, centre = active(self.kernel, x), active(self.kernel, centre)
        lengthscale = self.lengthscale
        if self.nu is None or lengthscale is None:
            divisor = 1.0 if self.variance else self.spread**2
            matrix = Autograd(
                lambda leaf: to_dense(leaf.forward(x, x)) / divisor, self.leaf, self.inner
            )
            return General(xp, matrix)
        mapping, others = getattr(self.leaf, "coordinates", None), self.inner[2:]
        groups = self.groups(x.shape[1])
        unit = lengthscale.unit.reshape(-1)[groups]

        def scaled(module: Module) -> Tensor:
            z = module(x)
            return (z - z.mean(0)) / unit

        z: np.ndarray | Autograd
        if others:
            assert mapping is not None
            z = Autograd(scaled, mapping, others)
        else:
            z = rounded((scaled(mapping) if mapping else (x - centre) / unit).cpu().numpy())
        return Stationary(xp, z, groups, lengthscale, self.nu, self.roughness)
