"""Dimensionless views of a module's parameters, and sets of values for them."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Module

from mfgp_torch.snapshot import ModuleT, snapshot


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


@dataclass(frozen=True, eq=False)
class Hyperparameter:
    """A parameter, or one row of it, whose physical value is `unit * exp(value)` or `unit * value`.

    It holds no value but the one to start from. Variants with other priors share its `key`.
    """

    parameter: Tensor
    index: int | EllipsisType
    constraint: Interval | None
    unit: Tensor
    key: Hashable
    size: int
    kind: Kind
    mean: np.ndarray
    """The centre of its prior."""
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    free: bool
    untouched: bool
    """Whether the module still holds GPyTorch's initial zeros."""
    constrained: bool
    """Whether a constraint has narrowed its bounds."""
    has_prior: bool = True

    @classmethod
    def of(
        cls,
        module: Module,
        name: str,
        kind: Kind,
        unit: float | np.ndarray = 1.0,
        index: int | EllipsisType = ...,
    ) -> Self:
        """View a module's parameter, starting from its present value.

        Args:
            module: The parameter's owner.
            name: Its name there. Without a constraint, a `raw_` parameter is the logarithm itself.
            kind: Its role, prior and bounds.
            unit: The physical size of one unit: a number, or one per element.
            index: The row; by default the whole parameter.
        """
        parameter, constraint = getattr(module, name), getattr(module, f"{name}_constraint", None)
        raw, unit = parameter.data[index], np.asarray(unit, dtype=float)

        def dimensionless(physical: Tensor) -> np.ndarray:
            ratio = physical.cpu().numpy().ravel() / unit
            return np.log(np.maximum(ratio, 1e-300)) if kind.log else ratio

        if constraint is not None:
            start = dimensionless(constraint.transform(raw))
        else:
            start = raw.cpu().numpy().ravel() - np.log(unit) if kind.log else dimensionless(raw)
        mean, lower, upper = (np.full_like(start, v) for v in (kind.mean, kind.lower, kind.upper))
        constrained = constraint is not None and not (
            kind.log and not constraint.lower_bound.any() and constraint.upper_bound.isinf().all()
        )
        if constrained:
            # Just inside, since a constraint's inverse is infinite at its bounds.
            least, most = (dimensionless(bound) for bound in constraint)  # type: ignore[union-attr]
            lower, upper = (each.clip(least + 1e-9, most - 1e-9) for each in (lower, upper))
        return cls(
            parameter=parameter,
            index=index,
            constraint=constraint,
            unit=torch.as_tensor(unit, device=raw.device),
            key=(id(parameter), index),
            size=len(start),
            kind=kind,
            mean=mean,
            lower=lower,
            upper=upper,
            start=start,
            free=parameter.requires_grad,
            untouched=not raw.any(),
            constrained=constrained,
        )

    def expecting(self, kind: Kind) -> Self:
        """The same with another prior."""
        return replace(self, kind=kind, mean=np.full_like(self.mean, kind.mean))

    def centred(self) -> Self:
        """The same, starting from the centre of its prior if it is free."""
        return replace(self, start=self.mean) if self.free else self

    def starting_at(self, value: float) -> Self:
        """The same, starting from this value if it is free."""
        return replace(self, start=np.full_like(self.start, value)) if self.free else self

    def held(self, value: np.ndarray) -> Self:
        """The same, fixed at this value if it was free."""
        start = value.clip(self.lower, self.upper)
        return replace(self, start=start, free=False) if self.free else self

    def raw(self, value: np.ndarray | Tensor) -> Tensor:
        """The parameter's own representation of a dimensionless value, differentiably."""
        value = torch.as_tensor(value, device=self.unit.device)
        shape = self.parameter.data[self.index].shape
        if self.constraint is None:
            return (value + self.unit.log() if self.kind.log else value * self.unit).reshape(shape)
        physical = (value.exp() if self.kind.log else value) * self.unit
        return self.constraint.inverse_transform(physical.reshape(shape))


def with_values(
    module: ModuleT, values: Iterable[tuple[Hyperparameter, np.ndarray | Tensor]]
) -> ModuleT:
    """A frozen copy of a module with these values, differentiable in those that are tensors."""
    replaced: dict[int, Tensor] = {}
    for each, value in values:
        if each.parameter.requires_grad:
            new = replaced.get(id(each.parameter), each.parameter.data).clone()
            new[each.index] = each.raw(value)
            replaced[id(each.parameter)] = new
    return snapshot(module, replaced=replaced)


class Assignment:
    """Values of hyperparameters, which never change. One that is not among them has its start."""

    def __init__(self, pairs: Iterable[tuple[Hyperparameter, np.ndarray]] = ()) -> None:
        self._pairs = {each.key: (each, value) for each, value in pairs}

    def __getitem__(self, each: Hyperparameter) -> np.ndarray:
        return self._pairs.get(each.key, (each, each.start))[1]

    def __iter__(self) -> Iterator[tuple[Hyperparameter, np.ndarray]]:
        return iter(self._pairs.values())

    def updated(self, pairs: Iterable[tuple[Hyperparameter, np.ndarray]]) -> "Assignment":
        return Assignment([*self, *pairs])

    def write(self) -> None:
        """Put the values into the modules that the hyperparameters view."""
        for each, value in self:
            if each.parameter.requires_grad:
                each.parameter.data[each.index] = each.raw(value)
