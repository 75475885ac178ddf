"""Gradients by autograd, for the pieces of a likelihood that have none in closed form."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.priors.hyperparameters import Hyperparameter, with_values
from mfgp_torch.snapshot import ModuleT
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.likelihood import ByKey


class Autograd(Generic[ModuleT]):
    """A torch function of a copy of a module.

    The copy holds the `unknowns`, and the `fixed` values of any other hyperparameters. With `xp`,
    the results are that backend's arrays.
    """

    def __init__(
        self,
        function: Callable[[ModuleT], Tensor],
        module: ModuleT,
        unknowns: Sequence[Hyperparameter],
        fixed: Iterable[tuple[Hyperparameter, np.ndarray]] = (),
        xp: HostArrays | None = None,
    ) -> None:
        self.function, self.module, self.fixed, self.xp = function, module, fixed, xp
        self.unknowns = [each for each in unknowns if each.parameter.requires_grad]
        self.output: Tensor | None = None

    def forward(self, values: ByKey) -> Matrix:
        if self.unknowns or self.output is None:
            self.leaves = [
                torch.as_tensor(values[each.key], device=each.unit.device).clone().requires_grad_()
                for each in self.unknowns
            ]
            with torch.enable_grad():
                free = zip(self.unknowns, self.leaves, strict=True)
                self.output = self.function(with_values(self.module, [*self.fixed, *free]))
        return self.xp.put(self.output) if self.xp else self.output.detach()

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        if self.output is None or not self.output.requires_grad:
            return
        weights = torch.as_tensor(weights, dtype=self.output.dtype, device=self.output.device)
        found = torch.autograd.grad(self.output, self.leaves, weights, materialize_grads=True)
        for each, grad in zip(self.unknowns, found, strict=True):
            total = grads[each.key]
            total += grad if isinstance(total, Tensor) else grad.cpu().numpy()
