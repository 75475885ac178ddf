"""BoTorch's input and outcome transforms, applied by what they are for and not by their mode."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from scipy.special import ndtri
from torch import Tensor
from torch.nn import Module, ModuleDict

from mfgp_torch.data.columns import Columns
from mfgp_torch.errors import InputError
from mfgp_torch.snapshot import ModuleT, snapshot

Map = Callable[[Tensor], Tensor]
Pair = tuple[Tensor, Tensor]
TRANSFORMS = {"input_transform": InputTransform, "outcome_transform": OutcomeTransform}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)


def steps(transform: Module | None) -> list:
    """The links of a chain, in order."""
    if isinstance(transform, ModuleDict):
        return [step for link in transform.values() for step in steps(link)]
    return [] if transform is None else [transform]


def check_transform(name: str, value: object) -> None:
    if not isinstance(value, TRANSFORMS[name] | None):
        raise InputError(f"{name} is {value!r}; pass a BoTorch {TRANSFORMS[name].__name__}.")


def claimed(transform: ModuleT) -> ModuleT:
    """The transform, or a copy if another model has it: each teaches it its own data."""
    own = snapshot(transform, trainable=True) if vars(transform).get("claimed") else transform
    vars(own)["claimed"] = True
    return own


class InputMap(NamedTuple):
    """From physical points to what a prior sees. The `fixed` columns pass unchanged."""

    steps: Sequence[InputTransform]
    columns: Columns
    fixed: list[int]

    def seen(self, X: Tensor, training: bool) -> Tensor:
        """`... x n x d` training points, or new ones."""
        used = [s for s in self.steps if s.transform_on_train and (training or s.transform_on_eval)]
        return self._through([step.transform for step in used], self.columns.encode(X))

    def perturbed(self, X: Tensor, one_each: bool = False) -> Tensor:
        """The physical points that `X` stands for, after the steps that training rows skip."""
        links = [step for step in self.steps if not (one_each and step.is_one_to_many)]
        while links and links[-1].transform_on_train:
            links.pop()
        undone = [step.untransform for step in links[::-1] if step.transform_on_train]
        return self._through([*links, *undone], X)

    @torch.no_grad()
    def learn_bounds(self, X: Tensor) -> None:
        if self.steps:
            self._through([step.train() for step in self.steps], self.columns.encode(X))
        for step in self.steps:
            step.eval()

    def _through(self, functions: Sequence[Map], X: Tensor) -> Tensor:
        result = X
        for function in functions:
            result = function(result)
        if result is X or not X.shape[-2]:
            return result
        kept = [column for column in self.fixed if column < X.shape[-1]]
        if kept and result.shape[-1] < X.shape[-1]:
            raise InputError("input_transform drops columns, which moves sources or categories.")
        result = result.clone()
        result[..., kept] = X[..., kept].repeat_interleave(result.shape[-2] // X.shape[-2], -2)
        return result


class OutcomeMap(NamedTuple):
    """Between physical values and those of the process, which are those of `train_targets`."""

    transform: OutcomeTransform | None
    non_negative: bool = False
    """Whether a negative value of the process stands for zero."""

    @property
    def affine(self) -> bool:
        return all(type(step) is Standardize for step in steps(self.transform))

    @property
    def scale(self) -> Tensor | float:
        """What `Standardize` divides by."""
        return math.prod(s.stdvs.squeeze() for s in steps(self.transform) if type(s) is Standardize)

    def rows(
        self, Y: Tensor, Yvar: Tensor | None, X: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Transform `... x n x m` values and their variances."""
        for step in steps(self.transform):
            Y, Yvar = step(Y, Yvar, X=X)
            if not Y.isfinite().all():
                *_, row, column = (~Y.isfinite()).nonzero()[0].tolist()
                raise InputError(
                    f"{type(step).__name__} is not defined for the value in row {row}, column "
                    f"{column}. Log needs values above zero; Bilog takes any."
                )
        return Y, Yvar

    def transformed(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        """Transform physical values of any shape."""
        return y if self.transform is None else self.rows(y[..., None], None, X)[0].view_as(y)

    def physical(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        """Invert `transformed`."""
        y = y.clamp_min(0) if self.non_negative else y
        for step in steps(self.transform)[::-1]:
            y = step.untransform(y[..., None], X=X)[0].view_as(y)
        return y

    def moments(self, mean: Tensor, variance: Tensor, X: Tensor | None = None) -> Pair:
        """The mean and variance of physical values, from those of transformed ones."""
        if self.affine:
            return self.physical(mean), variance * self.scale**2
        return moments(lambda y: self.physical(y, X), mean, variance)


def quantiles(physical: Map, mean: Tensor, variance: Tensor, probability: float) -> Pair:
    """The central interval of a monotone function of Gaussians."""
    if not (isinstance(probability, Real) and 0 < probability < 1):
        raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
    half = float(ndtri(0.5 + probability / 2)) * variance.sqrt()
    ends = physical(mean - half), physical(mean + half)
    return torch.minimum(*ends), torch.maximum(*ends)


def moments(physical: Map, mean: Tensor, variance: Tensor) -> Pair:
    """The mean and variance of a function of Gaussians, by Gauss-Hermite quadrature."""
    median, first, second = physical(mean), torch.zeros_like(mean), torch.zeros_like(mean)
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        gap = physical(mean + node * variance.sqrt()) - median
        first, second = first + weight * gap, second + weight * gap**2
    return median + first, (second - first**2).clamp_min(0)


def of_output(transform: OutcomeTransform | None, index: int) -> OutcomeTransform | None:
    """A new outcome transform for one of several outputs; None if it leaves that one alone."""
    if isinstance(transform, ModuleDict):
        links = {name: of_output(link, index) for name, link in transform.items()}
        return type(transform)(**{name: link for name, link in links.items() if link is not None})
    if transform is None or index not in (getattr(transform, "_outputs", None) or [index]):
        return None
    single = deepcopy(transform).train()
    vars(single).update(_outputs=None, _m=1, claimed=False)
    return single
