"""What a solution must satisfy: equations at collocation points, known values, periodicity."""

import copy
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from operator import add
from typing import Self

from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, as_values
from mfgp_torch.data.training import conflicting_rows
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.pde.gram import Partial

Residuals = Tensor | Sequence[Tensor]
ResidualFunction = Callable[..., Residuals]
_Read = Callable[[Partial], Tensor]


class Field:
    """An unknown function at `n` collocation points, as a residual function sees it."""

    def __init__(self, lookup: Callable[[tuple[int, ...]], Tensor]) -> None:
        self._lookup = lookup

    @property
    def value(self) -> Tensor:
        """Its `n` values."""
        return self.d()

    def d(self, *inputs: int) -> Tensor:
        """A partial derivative: `d(0)` is the first in input 0, and `d(0, 1, 1)` a mixed third."""
        return self._lookup(inputs)


class Condition(ABC):
    """Equations that hold at some points."""

    def __init__(self, points: ArrayLike) -> None:
        name = f"points of {type(self).__name__}"
        self.points: Tensor = as_points(points, name).detach().clone()
        if len(self.points) == 0:
            raise InputError(f"{name} is empty; give it a row or leave the condition out.")

    def among(self, rows: Tensor) -> Self:
        """A copy that holds at some of the points."""
        part = copy.copy(self)
        vars(part).update({k: v[rows] for k, v in vars(self).items() if isinstance(v, Tensor)})
        return part

    @abstractmethod
    def formula(self, read: _Read, x: Tensor, others: Sequence[Partial]) -> Residuals:
        """The residuals at `x`. `others` are the derivatives that the other conditions read."""


class Residual(Condition):
    """An equation `function(u, x) = 0`, in the interior or on a boundary.

    Args:
        function: Takes a `Field` for each unknown and then the `n x d` points, and returns `n`
            residuals, or a tuple of them for several equations. It is written in torch, and each
            residual depends on its own point only. `solve` fits any `torch.nn.Parameter` in it.
        points: `n x d` collocation points.
    """

    def __init__(self, function: ResidualFunction, points: ArrayLike) -> None:
        if not callable(function):
            raise InputError("function of Residual is not callable; write Residual(f, points).")
        super().__init__(points)
        arguments = inspect.signature(function).parameters.values()
        required = sum(a.default is a.empty and a.kind < a.VAR_POSITIONAL for a in arguments)
        self.function, self.unknowns = function, max(required - 1, 1)

    def formula(self, read: _Read, x: Tensor, others: Sequence[Partial]) -> Residuals:
        def field(unknown: int) -> Field:
            return Field(lambda inputs: read(Partial(inputs, unknown)))

        return self.function(*map(field, range(self.unknowns)), x)


class Periodic(Condition):
    """`u(x + shift) = u(x)` at `n x d` points on one side of the domain, for every unknown.

    Derivatives along `shift` match too, up to one order below the highest in the equations.
    """

    def __init__(self, points: ArrayLike, shift: ArrayLike) -> None:
        super().__init__(points)
        self.shift = tuple(as_values(shift, "shift of Periodic").tolist())
        if len(self.shift) != self.points.shape[1] or not any(self.shift):
            raise InputError(f"shift is {self.shift}; pass one step per input, not all zero.")

    def formula(self, read: _Read, x: Tensor, others: Sequence[Partial]) -> Residuals:
        unit = {s: step / math.hypot(*self.shift) for s, step in enumerate(self.shift) if step}

        def terms(unknown: int, order: int) -> Iterator[Tensor]:
            for inputs in product(unit, repeat=order):
                jump = read(Partial(inputs, unknown, self.shift)) - read(Partial(inputs, unknown))
                yield math.prod(unit[s] for s in inputs) * jump

        orders = [(p.unknown, max(sum(s in unit for s in p.inputs), 1)) for p in others]
        matched = {(unknown, lower) for unknown, order in orders for lower in range(order)}
        return [reduce(add, terms(*pair)) for pair in sorted(matched)]


class Values(Condition):
    """Known values: a Dirichlet or initial condition, or measurements.

    Args:
        points: `n x d` points.
        values: `n` values, one value for all, or a function of the points.
        noise: The variance of their errors, for all or per point. Zero means exact.
        unknown: In a system, the number of the unknown that has these values, from 0.
    """

    values: Tensor
    noise: Tensor
    unknown: int
    function: Callable[[Tensor], ArrayLike] | None

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike | Callable[[Tensor], ArrayLike],
        noise: ArrayLike = 0.0,
        unknown: int = 0,
    ) -> None:
        super().__init__(points)
        self.values = self._per_point(values(self.points) if callable(values) else values, "values")
        self.function = values if callable(values) else None
        self.noise = self._per_point(noise, "noise")
        self.unknown = whole_number(unknown, "unknown", 0)
        if len(rows := (self.noise < 0).nonzero()):
            raise InputError(f"noise of Values is negative in row {int(rows[0])}; pass a variance.")
        if clash := conflicting_rows(self.points, self.values, self.noise == 0, tolerance=1e-6):
            raise InputError(
                f"Rows {clash[0]} and {clash[1]} of Values give one point two different exact "
                "values; remove one, or pass their variance as noise."
            )

    def formula(self, read: _Read, x: Tensor, others: Sequence[Partial]) -> Residuals:
        return read(Partial((), self.unknown)) - self.values

    def _per_point(self, data: ArrayLike, name: str) -> Tensor:
        name, count = f"{name} of Values", len(self.points)
        if isinstance(data, Parameter) and data.requires_grad:
            raise InputError(f"{name} is a Parameter; only a Residual fits one. Or detach() it.")
        data = as_tensor(data, name, self.points.device).detach()
        return as_values(data.expand(count) if data.ndim == 0 else data, name, count).clone()
