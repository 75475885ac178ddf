"""Conditions as the solver sees them: functions of a few derivatives and constants per point."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.nn import Parameter

from mfgp_torch.data.arrays import span_of
from mfgp_torch.errors import InputError
from mfgp_torch.pde.conditions import Condition, Periodic, Residual, Values
from mfgp_torch.pde.gram import Partial, means
from mfgp_torch.pde.prior import Prior, derivative_index
from mfgp_torch.pde.sampling import face_gaps, fills_region, midpoints

_MOST_CONSTANTS = 100


class Equations:
    """The `width` equations of one condition, and the `partials` and `constants` they read."""

    def __init__(self, condition: Condition, priors: Sequence[Prior], others: Iterable[Partial]):
        self.condition, self.points, self._others = condition, condition.points, list(others)
        found: dict[Partial, Tensor] = {}

        def read(partial: Partial) -> Tensor:
            inputs = derivative_index(priors[partial.unknown], partial.inputs, self.points.shape[1])
            if (partial := partial._replace(inputs=inputs)) not in found:
                found[partial] = means(priors, self.points, [partial])[0]
            return found[partial].clone()

        with torch.enable_grad():
            residuals, again = (self._call(read, self.points) for _ in range(2))
        if not found:
            raise InputError("function of Residual never reads u; use u.value or u.d(...).")
        self.partials, self.width = sorted(found), len(residuals) // len(self.points)
        nodes = _graph(residuals)
        self.constants = [leaf for leaf in nodes.values() if isinstance(leaf, Parameter)]
        # What two calls share was computed outside the function, and would not follow a fit.
        if self.constants and any(nodes[node] is None for node in nodes.keys() & _graph(again)):
            raise InputError(
                "function of Residual uses a tensor that was computed from a Parameter outside "
                "it. Compute it inside to fit that Parameter, or detach() it to keep it fixed."
            )

    def evaluate(self, state: Tensor, points: Tensor | None = None) -> Tensor:
        """The residual of each row, where `state[k]` holds `partials[k]` at the points."""

        def read(partial: Partial) -> Tensor:
            partial = partial._replace(inputs=tuple(sorted(partial.inputs)))
            if partial not in self.partials:
                raise InputError(
                    f"function of Residual reads d{partial.inputs} only in some calls; "
                    "branch with torch.where instead of if."
                )
            return state[self.partials.index(partial)].clone()

        return self._call(read, self.points if points is None else points)

    @torch.enable_grad()
    def linearise(
        self, state: Tensor, constants: Sequence[Parameter], points: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals, their `T x n E` slopes in `state`, and those in the constants."""
        state = state.detach().requires_grad_()
        residuals, slopes = self.evaluate(state, points), []
        if not any(leaf is state for leaf in _graph(residuals).values()):
            raise InputError("function of Residual is not differentiable; write it in torch.")
        # Powers of two scale a pointwise slope without rounding, and expose any other.
        probe = state.new_tensor(2.0 ** (np.random.default_rng(0).permutation(state.shape[1]) % 31))
        for column in residuals.view(-1, self.width).T:
            slopes.append(_gradient(column.sum(), state))
            if not (_gradient(column @ probe, state) / probe).allclose(slopes[-1], 1e-4, 0, True):
                raise InputError(
                    "function of Residual mixes different points, as a sum or a shift would; each "
                    "residual may depend on its own point only. For periodicity use pde.Periodic."
                )
        # Differentiating the gradient in its seed gives a column of the Jacobian in one pass.
        seed = torch.zeros_like(residuals, requires_grad=True)
        entries = (x for c in constants for x in _gradient(residuals @ seed, c, True).flatten())
        columns = torch.stack([residuals, *(_gradient(x + 0 * seed[0], seed) for x in entries)], 1)
        return residuals.detach(), torch.stack(slopes, -1).flatten(1), columns[:, 1:].detach()

    def reach(self) -> Tensor:
        """Every point at which it reads an unknown."""
        shifts = {partial.shift for partial in self.partials if partial.shift}
        return torch.cat([self.points, *(self.points + self.points.new_tensor(s) for s in shifts)])

    def is_portable(self, state: Tensor | None = None) -> bool:
        """Whether it can be evaluated at other points than its own."""
        if isinstance(known := self.condition, Values):
            return known.function is not None and not known.noise.any()
        if state is None:
            shape = len(self.partials), len(self.points)
            state = self.points.new_tensor(np.random.default_rng(0).uniform(0.1, 0.9, shape))
        # A function that holds an array with one entry per point fails, or changes, on other rows.
        with suppress(RuntimeError, ValueError, IndexError):
            self.evaluate(state[:, 1:], self.points[1:])
            moved = self.evaluate(state.roll(1, 1), self.points.roll(1, 0)).roll(-self.width)
            rounding = 1e-6 * self.evaluate(1.01 * state).abs().nan_to_num().max()
            return bool((moved - self.evaluate(state)).nan_to_num().abs().max() <= rounding)
        return False

    def _call(self, read: Callable[[Partial], Tensor], points: Tensor) -> Tensor:
        result, count = self.condition.formula(read, points.clone(), self._others), len(points)
        columns = []
        for part in result if isinstance(result, tuple | list) and result else [result]:
            if not isinstance(part, Tensor) or part.shape not in ((count,), (count, 1)):
                found = tuple(part.shape) if isinstance(part, Tensor) else type(part)
                raise InputError(
                    f"function of Residual returned {found}; return a tensor of {count} residuals, "
                    f"or a tuple of them. u.value, u.d(...) and x[:, 0] all have shape ({count},)."
                )
            if part.is_complex():
                raise InputError(
                    "function of Residual is complex; write the real and imaginary parts as a "
                    "system of two unknowns: lambda re, im, x: (first, second)."
                )
            columns.append(part.reshape(-1).double())
        return torch.stack(columns, -1).flatten()


class Problem:
    """All the equations, and what their points say about the domain.

    `constants` are the trainable parameters, in order of first use. `interior` numbers the
    equations over a region, or else the largest; their points lie `spacing * width` apart.
    Errors are judged against each unknown's spread, or `least_spread` if that is more.
    """

    def __init__(self, conditions: Sequence[Condition], priors: Sequence[Prior]) -> None:
        bound = {c: Equations(c, priors, ()) for c in conditions if not isinstance(c, Periodic)}
        read = {partial for part in bound.values() for partial in part.partials}
        if unread := set(range(len(priors))) - {partial.unknown for partial in read}:
            raise InputError(f"No Residual or Values reads unknown {min(unread)}; add one.")
        self.equations = [bound.get(c) or Equations(c, priors, read) for c in conditions]
        self.priors, self.order = priors, max(len(partial.inputs) for partial in read)
        self.constants = list({id(c): c for e in self.equations for c in e.constants}.values())
        if sum(constant.numel() for constant in self.constants) > _MOST_CONSTANTS:
            raise InputError(
                f"The residuals hold over {_MOST_CONSTANTS} trainable parameters, too many to fit; "
                "call requires_grad_(False) on those that are known."
            )
        counts = [len(c.points) * isinstance(c, Residual) for c in conditions]
        large = [k for k, count in enumerate(counts) if count > max(counts) / 4]
        self._regions = [k for k in large if fills_region(conditions[k].points)]
        self.interior = self._regions or [k for k in large if counts[k] == max(counts)][:1]
        X = torch.cat([condition.points for condition in conditions])
        self.width, self.least_spread = span_of(X), X.new_zeros(())
        self.spacing = max((max(counts) or len(X)) ** (-1 / X.shape[1]), 0.005)

    def set_constants(self, values: Tensor) -> None:
        """Write a flat vector to the parameters."""
        sizes = [constant.numel() for constant in self.constants]
        for constant, part in zip(self.constants, values.split(sizes), strict=True):
            constant.detach().copy_(part.view_as(constant))

    def size(self) -> float:
        """How many points the conditions count as."""
        return sum(len(part.points) * _weight(part) for part in self.equations)

    def room(self, max_points: int) -> int:
        """How many points may be added."""
        if (size := self.size()) > max_points:
            raise InputError(
                f"The conditions count as {size:,.0f} points, above max_points={max_points:,}. "
                "Memory grows with the square of that number; use fewer points, or raise "
                "max_points."
            )
        return int(min(max_points - size, 1e9) / max(map(_weight, self.equations)))

    def is_noisy(self) -> bool:
        conditions = (part.condition for part in self.equations)
        return any(isinstance(known, Values) and known.noise.any() for known in conditions)

    def reads_values(self) -> bool:
        """Whether the interior equations read the value of every unknown."""
        values = {Partial((), unknown) for unknown in range(len(self.priors))}
        return all(values <= set(self.equations[k].partials) for k in self.interior)

    def interior_points(self) -> Tensor:
        parts = [self.equations[k] for k in self.interior] or self.equations
        return torch.cat([part.points for part in parts])

    def free_regions(self) -> list[int]:
        """The equations over a region that can take other points."""
        return [k for k in self._regions if self.equations[k].is_portable()]

    def can_be_split(self) -> bool:
        """Whether each condition holds on a part of its points without the rest."""
        residuals = (part for part in self.equations if isinstance(part.condition, Residual))
        return not self.constants and all(part.is_portable() for part in residuals)

    def initial_state(self) -> tuple[int, list[Partial], Tensor] | None:
        """In an initial-value problem: the time input, and the state's derivatives and points."""
        parts = [part for k, part in enumerate(self.equations) if k not in self._regions]
        read = {partial for k in self._regions for partial in self.equations[k].partials}
        lower, upper = torch.cat([part.reach() for part in self.equations]).aminmax(dim=0)

        def on_face(X: Tensor, s: int, end: Tensor) -> bool:
            edges = ((lower == X) | (upper == X)).sum(1)
            return bool(((X[:, s] == end[s]) & (edges == 1)).any())

        for s in range(len(lower)):
            state = {Partial((s,) * j, p.unknown) for p in read for j in range(p.inputs.count(s))}
            given = [part for part in parts if on_face(part.points, s, lower)]
            ends = [part for part in parts if on_face(part.reach(), s, upper)]
            measured = all(fills_region(part.points) for part in ends)
            if measured and 0 < len(state) <= sum(part.width for part in given):
                X = torch.cat([part.points for part in given])
                return s, sorted(state), X[X[:, s] == lower[s]].unique(dim=0)
        return None

    def fresh_points(self, number: int, state: Tensor, count: int) -> Tensor:
        """Up to `count` new points for an equation; none if it is tied to those that it has."""
        part = self.equations[number]
        if number in self._regions and part.is_portable(state):
            return midpoints(part.points, torch.cat([e.points for e in self.equations]), count)
        return part.points[:0]

    def boundary_points(self, number: int, depth: float = 0.0) -> Tensor:
        """New points for a condition on the faces of the domain's box, in the widest gaps first."""
        own, parts = self.equations[number], list(enumerate(self.equations))
        if not self._regions or not own.is_portable() or fills_region(own.points):
            return own.points[:0]
        inside = torch.cat([part.points for k, part in parts if k in self._regions])
        edge = torch.cat([part.points for k, part in parts if k not in self._regions])
        return face_gaps(own.points, edge, inside, depth)

    def at(self, number: int, X: Tensor) -> "Problem":
        """A copy in which one condition holds at `X` instead."""
        problem, part = copy.copy(self), copy.copy(self.equations[number])
        part.points = X
        if isinstance(known := part.condition, Values) and known.function:
            part.condition = Values(X, known.function, unknown=known.unknown)
        problem.equations = [part if k == number else e for k, e in enumerate(self.equations)]
        return problem

    def with_points(self, number: int, X: Tensor) -> "Problem":
        """A copy in which one condition holds at `X` as well."""
        return self.at(number, torch.cat([self.equations[number].points, X]))


def _weight(part: Equations) -> float:
    return max(part.width, len(part.partials) / 4)


def _gradient(output: Tensor, variable: Tensor, create_graph: bool = False) -> Tensor:
    (gradient,) = torch.autograd.grad(output, variable, None, True, create_graph, allow_unused=True)
    return torch.zeros_like(variable) if gradient is None else gradient


def _graph(tensor: Tensor) -> dict[Node, Tensor | None]:
    """The autograd nodes behind a tensor, from left to right, each with its leaf if it is one."""
    nodes, stack = {}, [tensor.grad_fn]
    while stack:
        if (node := stack.pop()) is not None and node not in nodes:
            nodes[node] = getattr(node, "variable", None)
            stack += [parent for parent, _ in reversed(node.next_functions)]
    return nodes
