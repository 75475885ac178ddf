"""Dimensionless views of a module's parameters, for the optimiser."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module


class Kind(NamedTuple):
    """What a hyperparameter does, with its normal prior and its bounds when made dimensionless."""

    role: str
    log: bool
    mean: float
    sd: float
    lower: float
    upper: float
    step: float = 1.0
    """A change that matters about as much as any other's step; the optimiser works in these."""
    apart: float = 0.0
    """If positive, the normal prior is on the elements' average, and their differences from it
    follow Student's t with this scale."""


class Hyperparameter:
    """A parameter, or one row of it, whose physical value is `unit * exp(value)` or `unit * value`.

    Args:
        module: The parameter's owner.
        name: Its name there. Without a constraint, a `raw_` parameter is the logarithm itself.
        kind: Its role, prior and bounds.
        unit: The physical size of one unit: a number, or one per element.
        index: The row; by default the whole parameter.
    """

    def __init__(
        self, module: Module, name: str, kind: Kind, unit: Any = 1.0, index: Any = ...
    ) -> None:
        self.parameter: Tensor = getattr(module, name)
        self.constraint = getattr(module, f"{name}_constraint", None)
        self.kind, self.index, self.free = kind, index, self.parameter.requires_grad
        self.unit = np.asarray(unit, dtype=float)
        raw = self.parameter.data[index]
        self.shape, self.untouched = raw.shape, not raw.any()
        if self.constraint is None:
            stored = raw.cpu().numpy().ravel()
            self.value = stored - np.log(self.unit) if kind.log else stored / self.unit
        else:
            self.value = self._dimensionless(self.constraint.transform(raw).cpu().numpy().ravel())
        ones = np.ones_like(self.value)
        self.mean, self.step, self.has_prior = kind.mean * ones, kind.step * ones, True
        self.lower, self.upper = kind.lower * ones, kind.upper * ones
        self.grad = np.zeros_like(self.value)
        self.constrained = False
        if self.constraint is not None:
            self._obey(*(bound.cpu().numpy().ravel() for bound in self.constraint))

    def _dimensionless(self, physical: np.ndarray) -> np.ndarray:
        ratio = physical / self.unit
        return np.log(np.maximum(ratio, 1e-300)) if self.kind.log else ratio

    def _obey(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if self.kind.log and not lower.any() and upper.min() == np.inf:
            return
        self.constrained = True
        # Just inside, since a constraint's inverse is infinite at its bounds.
        least, most = self._dimensionless(lower) + 1e-9, self._dimensionless(upper) - 1e-9
        self.lower, self.upper = self.lower.clip(least, most), self.upper.clip(least, most)

    def expect(self, kind: Kind) -> None:
        """Take another prior."""
        self.kind, self.mean, self.step = (
            kind,
            np.full_like(self.mean, kind.mean),
            np.full_like(self.step, kind.step),
        )

    def raw(self, value: Tensor) -> Tensor:
        """The parameter's own representation of a dimensionless value, differentiably."""
        unit = torch.as_tensor(self.unit, device=value.device)
        if self.constraint is None:
            return (value + unit.log() if self.kind.log else value * unit).reshape(self.shape)
        physical = (value.exp() if self.kind.log else value) * unit
        return self.constraint.inverse_transform(physical.reshape(self.shape))

    def store(self) -> None:
        """Write the value to the module."""
        if self.parameter.requires_grad:
            value = torch.as_tensor(self.value, device=self.parameter.device)
            self.parameter.data[self.index] = self.raw(value)


class Autograd:
    """A torch function of module parameters, for the pieces that have no closed-form gradient."""

    def __init__(
        self, function: Callable[[], Tensor], hyperparameters: Sequence[Hyperparameter]
    ) -> None:
        self.function = function
        self.hyperparameters = [each for each in hyperparameters if each.free]

    def forward(self) -> Tensor:
        if not self.hyperparameters and hasattr(self, "output"):
            return self.output.detach()
        for each in self.hyperparameters:
            each.store()
        with torch.enable_grad():
            self.output: Tensor = self.function()
        return self.output.detach()

    def backward(self, weights: Any) -> None:
        """Add the gradient of `(weights * output).sum()` to each hyperparameter's."""
        if not self.hyperparameters or not self.output.requires_grad:
            return
        device = self.output.device
        weights = torch.as_tensor(weights, dtype=self.output.dtype, device=device)
        parameters = [each.parameter for each in self.hyperparameters]
        grads = torch.autograd.grad(self.output, parameters, weights, materialize_grads=True)
        for each, grad in zip(self.hyperparameters, grads, strict=True):
            grad = grad[each.index]
            if each.constraint is None:
                each.grad += grad.cpu().numpy().ravel() * (1 if each.kind.log else each.unit)
                continue
            with torch.enable_grad():
                value = torch.tensor(each.value, device=device, requires_grad=True)
                each.grad += torch.autograd.grad(each.raw(value), value, grad)[0].cpu().numpy()
