"""Damped Gauss-Newton steps towards the most probable function that meets the conditions.

The problem is that of Chen, Hosseini, Owhadi & Stuart, "Solving and learning nonlinear PDEs with
Gaussian processes". Each step linearises the residuals and conditions the prior on them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.pde.conditions import Residual, Values
from mfgp_torch.pde.gram import Gram, Partial, means
from mfgp_torch.pde.posterior import LinearCondition, LinearSystem
from mfgp_torch.pde.prior import Prior
from mfgp_torch.pde.problem import Equations, Problem

Start = Callable[[Tensor], Tensor] | list[Tensor] | None
"""A guess at the `n x m` values of the unknowns, or the `state` of an earlier outcome."""

_START_NUGGET = 1e-6  # A smooth start matters more than an exact one.
_RESOLUTION = 1e-9  # The share of the prior mean below which a change may be rounding error.


class Outcome(NamedTuple):
    """The last linearisation, and how the iteration ended."""

    problem: Problem
    system: LinearSystem
    state: list[Tensor]  # the partials at the points of each condition, then the constants
    residuals: Sequence[Tensor]  # in the rows of each condition
    relative_residual: float
    steps: int
    settled: bool


class Collocation:
    """The conditions and the priors, reduced to the derivatives at the collocation points.

    An iterate is the prior mean plus a `shift = gram.times(dual)`, both kept as flat vectors,
    so its squared norm in the kernel's Hilbert space is `shift @ dual`. The unknown constants
    follow at the end, with a dual of zero. Each evaluation writes them to their parameters.
    """

    def __init__(self, problem: Problem, priors: Sequence[Prior]) -> None:
        self.problem, self.equations, self.priors = problem, problem.equations, priors
        self.gram = Gram(priors, self.equations)
        self.deviation = _flatten(self.gram.deviations)
        mean = _flatten([means(priors, e.points, e.partials) for e in self.equations])
        if not (self.deviation > 0).all() or not (self.deviation + mean).isfinite().all():
            raise InputError(
                "The prior's mean or variance is not finite and positive at every point; check "
                "its hyperparameters, and that its mean is smooth there."
            )
        self.mean = _flatten([mean, *(constant.to(mean) for constant in problem.constants)])

    def solve(self, start: Start, nugget: float, max_steps: int, tolerance: float) -> Outcome:
        dual = torch.zeros_like(self.mean)
        if callable(start) and not self.problem.reads_values():  # Take the guess's derivatives.
            start = self._state_of(start)
        if isinstance(start, list):  # It has no norm under this prior, so its first step is whole.
            shift, reach = _flatten(start) - self.mean, torch.inf
        else:
            shift, reach = self._regress(start, dual, max(nugget, _START_NUGGET)), 0.05
        rows, floor = self._linearise(shift), _RESOLUTION * self._size(self.mean) + 1e-300
        noisy, scale = any(part.noise.any() for part in rows), 1.0
        for steps in range(1, max_steps + 1):  # noqa: B007
            system = LinearSystem(self.priors, rows, scale, nugget, self.gram)
            target, target_dual = self._iterate(system, shift)
            likeliest = system.likeliest_scale() if self.priors[0].calibrate else 1.0
            if not noisy:  # The scale reaches the mean only through the noise.
                scale = system.scale = likeliest
            balanced, scale = abs(likeliest / scale - 1) <= 0.01, likeliest

            move = (self._size(target - shift) - floor) / (self._size(target) + floor)
            arrived, length = move <= tolerance, 1.0
            # Small steps that keep shrinking are taken whole: under a small nugget, the merit
            # would refuse them for their second-order residuals.
            if move < reach and self._evaluate(target).isfinite().all():
                reach = min(0.7 * reach, 0.05)
            elif not arrived:
                length = self._damp(shift, dual, target, target_dual, system)
            if not arrived and length:
                shift, dual = shift.lerp(target, length), dual.lerp(target_dual, length)
                rows = self._linearise(shift)
                # Linear equations are solved in one step.
                same = (a.slopes.equal(b.slopes) for a, b in zip(rows, system.rows, strict=True))
                arrived = length == 1 and all(same) and not self.problem.constants
            if (arrived and balanced) or not length:
                break

        residuals = self._evaluate(target)
        misfit = (residuals / system.deviation).where((system.noise == 0) & (residuals != 0), 0.0)
        demand = system.standardise(system.rhs + self._shape_of_mean(system)).norm() + floor
        relative = float((misfit.norm() / demand).nan_to_num(torch.inf, torch.inf))
        parts, state = residuals.split([len(part.rhs) for part in rows]), self._move_to(target)
        return Outcome(self.problem, system, state, parts, relative, steps, arrived and balanced)

    def _regress(self, guess: Callable | None, dual: Tensor, nugget: float) -> Tensor:
        """Condition on the known values and on the guess: fill `dual`, and return the shift."""
        rows, duals = [], []
        for part, own in zip(self.equations, self._state(dual), strict=False):
            X, condition = part.points, part.condition
            if isinstance(condition, Values):
                known, noise = {condition.unknown: condition.values}, condition.noise
            elif isinstance(condition, Residual) and guess is not None:
                known, noise = dict(enumerate(guess(X).T)), 0 * X[:, 0]
            else:
                continue
            for unknown, values in known.items():
                if (value := Partial((), unknown)) in part.partials:
                    rhs = values - means(self.priors, X, [value])[0]
                    data = {"points": X, "slopes": torch.ones_like(rhs[None]), "noise": noise}
                    rows.append(LinearCondition([value], rhs=rhs, **data))
                    duals.append(own[part.partials.index(value)])
        if rows:
            weights = LinearSystem(self.priors, rows, 1.0, nugget).weights
            for own, piece in zip(duals, weights.split(list(map(len, duals))), strict=True):
                own.copy_(piece)
        *state, constants = self._state(dual)
        return _flatten([*self.gram.times(state), constants])

    def _state_of(self, guess: Callable[[Tensor], Tensor]) -> list[Tensor]:
        X, rows = torch.cat([part.points for part in self.equations]), []
        values = [Partial((), unknown) for unknown in range(len(self.priors))]
        for value, rhs in zip(values, guess(X).T - means(self.priors, X, values), strict=True):
            data = {"points": X, "slopes": torch.ones_like(rhs[None]), "noise": 0 * rhs}
            rows.append(LinearCondition([value], rhs=rhs, **data))
        system = LinearSystem(self.priors, rows, 1.0, _START_NUGGET)
        state = [system.state(part.points, part.partials) for part in self.equations]
        return [*state, self._state(self.mean)[-1]]

    def _damp(
        self, shift: Tensor, dual: Tensor, target: Tensor, target_dual: Tensor, system: LinearSystem
    ) -> float:
        """The longest step that lowers the negative log posterior; zero if there is none."""

        def merit(length: float) -> Tensor:
            trial = shift.lerp(target, length)
            misfit = (self._evaluate(trial).square() / system.slack).sum()
            tilt = 2 * system.pull @ self._state(trial)[-1]
            return trial @ dual.lerp(target_dual, length) + misfit + tilt

        before = merit(0.0)
        return next((0.5**k for k in range(20) if merit(0.5**k) < before), 0.0)

    def _shape_of_mean(self, system: LinearSystem) -> Tensor:
        """The rows' prior means less their level, so that a good mean inflates no residual."""
        X = torch.cat([part.points for part in system.rows])
        levels, parts = means(self.priors, X, system.values).mean(1), []
        for row, mean in zip(system.rows, self._state(self.mean), strict=False):
            level = torch.stack([levels[p.unknown] * (not p.inputs) for p in row.partials])
            parts.append(row.of(mean - level.unsqueeze(-1)))
        return torch.cat(parts)

    def _iterate(self, system: LinearSystem, shift: Tensor) -> tuple[Tensor, Tensor]:
        weights = system.weights.split([len(row.rhs) for row in system.rows])
        dual = [r.by_point(r.slopes * w).sum(-1) for r, w in zip(system.rows, weights, strict=True)]
        constants = self._state(shift)[-1] + system.step
        return _flatten([*self.gram.times(dual), constants]), _flatten([*dual, 0 * constants])

    def _state(self, vector: Tensor) -> list[Tensor]:
        """Views of a flat vector: `T x n` for each condition, and then the constants."""
        sizes = [deviation.numel() for deviation in self.gram.deviations]
        *parts, constants = vector.split([*sizes, len(vector) - sum(sizes)])
        return [*map(Tensor.view_as, parts, self.gram.deviations), constants]

    def _size(self, vector: Tensor) -> float:
        """The norm in prior standard deviations, which have no units."""
        return float((vector[: len(self.deviation)] / self.deviation).norm())

    def _move_to(self, shift: Tensor) -> list[Tensor]:
        state = self._state(self.mean + shift)
        self.problem.set_constants(state[-1])
        return state

    def _evaluate(self, shift: Tensor) -> Tensor:
        return torch.cat(list(map(Equations.evaluate, self.equations, self._move_to(shift))))

    def _linearise(self, shift: Tensor) -> list[LinearCondition]:
        rows, state, shifts = [], self._move_to(shift), self._state(shift)
        for k, part in enumerate(self.equations):
            residuals, slopes, sensitivity = part.linearise(state[k], self.problem.constants)
            if (broken := ~(residuals + slopes.sum(0) + sensitivity.sum(1)).isfinite()).any():
                raise InputError(
                    f"Condition {k} or its slope is NaN or infinite in row "
                    f"{int(broken.nonzero()[0]) // part.width}. Check its function at that point, "
                    "or pass initial=, a guess at the solution where the function is defined."
                )
            data = {"points": part.points, "slopes": slopes, "noise": torch.zeros_like(residuals)}
            if isinstance(part.condition, Values):
                data |= {"values": part.condition.values, "noise": part.condition.noise}
            rows.append(LinearCondition(part.partials, sensitivity=sensitivity, **data))
            rows[k].rhs = rows[k].of(shifts[k]) - residuals
        return rows


def _flatten(state: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(-1) for part in state])
