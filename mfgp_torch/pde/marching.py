"""Solve an initial-value problem in as many windows of time as it needs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.pde.checks import LARGEST_ERROR, Verdict
from mfgp_torch.pde.conditions import Condition, Residual, Values
from mfgp_torch.pde.gram import Partial
from mfgp_torch.pde.metric import volumes_of
from mfgp_torch.pde.newton import Start
from mfgp_torch.pde.posterior import LinearCondition, LinearSystem
from mfgp_torch.pde.prior import Prior
from mfgp_torch.pde.problem import Problem
from mfgp_torch.pde.refinement import Settings, solve_window
from mfgp_torch.pde.windows import Factored, Window
from mfgp_torch.records import Record

_FAILED = 0.05  # an estimated error
_OVERLAP = 0.15  # A window is solved this share further than it is used: its open end is its worst.
_FEWEST_POINTS = 15, 150  # in a window that the solver chooses, with one input and with more
_USUAL_POINTS = {1: 150, 2: 600}  # in a window, by the number of inputs; with more, as many as fit


class Result(NamedTuple):
    """What a `Solution` is made of. With several windows, it has no one `system`."""

    priors: Sequence[Prior]
    rows: Sequence[LinearCondition]
    system: LinearSystem | None
    windows: list[Window]
    constants: Tensor
    nugget: float
    scale: float
    widening: float
    steps: int
    relative_residual: float
    residuals: list[float]
    error: float
    complaint: str | None


def solve_in_windows(
    problem: Problem,
    given: Sequence[Prior] | None,
    start: Start,
    settings: Settings,
    windows: int | None,
) -> Result:
    """Solve in that many windows, or by default in more while that helps."""
    origin = problem.initial_state() if windows != 1 and problem.can_be_split() else None
    points, dim, size = len(problem.interior_points()), len(problem.width), problem.size()
    levels = len(problem.interior_points()[:, origin[0]].unique()) if origin else 1  # of a grid
    most = max(min(points // _FEWEST_POINTS[dim > 1], levels // 5), 1)
    if windows is not None and windows > 1 and not origin:
        raise InputError(
            "windows needs an initial-value problem: a full initial state at the lowest value of "
            "one input, no boundary condition at its highest, no unknown constant, and functions "
            "that work at any points."
        )
    if windows is not None and windows > max(levels // 3, 1):
        raise InputError(f"windows is {windows}, for {levels} times; use fewer, or more points.")
    count = windows or 1
    if windows is None and origin:
        usual = _USUAL_POINTS.get(dim, math.inf)
        # Noisy values inform only their own window and the later ones, so one window is better.
        if size > settings.max_points or (points > 3 * usual and not problem.is_noisy()):
            count = min(math.ceil(max(points / usual, 2 * size / settings.max_points)), most)

    if count == 1:
        verdict = solve_window(problem, given, start, settings)
        whole = _result(verdict, settings)
        # Under a prior that stays as it is, shorter windows help only the iteration.
        fixed = given and not settings.refine and not given[0].cheap
        rough = verdict.error > LARGEST_ERROR and not fixed and not verdict.misfit
        if most == 1 or (verdict.converged and not rough):
            return whole
    assert origin is not None
    march = _March(problem, *origin)
    if count > 1:
        return march.run(given, start, settings, count, windows or most)
    marched = march.run(given, start, settings, min(4, most), most)
    # Estimates above the solution's spread rank nothing, and one window has seen all the data.
    return marched if not marched.complaint or marched.error < min(whole.error / 2, 1) else whole


def _result(verdict: Verdict, settings: Settings) -> Result:
    outcome, system = verdict.outcome, verdict.outcome.system
    # A variance that the user has set stands, unless the points plainly fail to resolve it.
    widen = system.priors[0].calibrate or (verdict.error > 0.05 and not verdict.misfit)
    return Result(
        system.priors,
        system.rows,
        system,
        [],
        outcome.state[-1],
        float(system.nugget),
        system.scale,
        verdict.widening if widen else 1.0,
        outcome.steps,
        outcome.relative_residual,
        [float(part.square().mean().sqrt()) for part in outcome.residuals],
        verdict.total_error(),
        verdict.complaint(settings.limits[0]),
    )


class _March:
    """The input that is `time`, and the `partials` at the points `state` that a window hands on."""

    def __init__(self, problem: Problem, time: int, partials: list[Partial], state: Tensor) -> None:
        self.problem, self.time, self.partials, self.state = problem, time, partials, state

    def run(
        self, given: Sequence[Prior] | None, start: Start, settings: Settings, count: int, most: int
    ) -> Result:
        """March in steps of `1 / count` of the points, halved down to `1 / most` if they fail."""
        times = self.problem.interior_points()[:, self.time].sort().values
        windows, results = list[Window](), list[Result]()
        last: Factored | None = None
        pieces: list[list[LinearCondition]] = [[] for _ in self.problem.equations]
        squares, spread = times.new_zeros(len(self.problem.equations)), times.new_zeros(())
        errors, done, adapt = [], 0, settings.adapt

        def edge(steps: float) -> float:
            row = int(len(times) * steps / count)
            return float(times[row]) if 0 < row < len(times) else math.copysign(math.inf, row - 1)

        while done < count:
            lower, upper = edge(done), edge(done + 1)
            kept = self._conditions(lower, edge(done + 1 + _OVERLAP))
            handed = [] if last is None else self._handed(last.system, lower)
            problem = Problem([*kept.values(), *handed], self.problem.priors)
            # Errors count against the largest spread so far, so that a solution may die away.
            problem.least_spread = spread
            if adapt and adapt is not True:
                settings = settings._replace(adapt=adapt // count)
            guess = start if start or not last else partial(self._held, last.system, lower)
            verdict = _beside_earlier(solve_window(problem, given, guess, settings))
            if (not verdict.converged or verdict.error > _FAILED) and 2 * count <= most:
                done, count = 2 * done, 2 * count
                continue
            done, spread = done + 1, verdict.spread
            result = _result(verdict, settings)
            last = self._factored(result, last, lower, len(handed))
            errors.append(spread * math.hypot(result.error, _inherited(last, problem, spread)))
            for number, row, residual in zip(kept, result.rows, result.residuals, strict=False):
                own = row.points[:, self.time]
                if (used := (own >= lower) & (own < upper)).any():
                    pieces[number].append(row.at(used))
                    squares[number] += residual**2 * len(pieces[number][-1].rhs)
            windows.append(last.window)
            results.append(result._replace(system=None))

        rows = [LinearCondition.joined(parts) for parts in pieces]
        error = float((torch.stack(errors).square().mean(0).sqrt() / spread).max())
        complaints = [
            f"In window {k + 1} of {len(results)}: {r.complaint}"
            for k, r in enumerate(results)
            if r.complaint
        ]
        if not error <= (_FAILED if self.problem.is_noisy() else LARGEST_ERROR):
            complaints.append(
                f"Errors add up or grow from window to window, to {min(error, 1):.0%} of the "
                "solution's spread or more. Use more points, or a shorter time."
            )
        return results[0]._replace(
            rows=rows,
            windows=windows,
            steps=max(result.steps for result in results),
            relative_residual=max(result.relative_residual for result in results),
            residuals=[math.sqrt(s / len(row.rhs)) for s, row in zip(squares, rows, strict=True)],
            error=error,
            complaint=next(iter(complaints), None),
        )

    def _conditions(self, lower: float, upper: float) -> dict[int, Condition]:
        """The part of each condition that lies between two times, by its number."""
        kept = {}
        for number, part in enumerate(self.problem.equations):
            times = part.points[:, self.time]
            if (inside := (times >= lower) & (times <= upper)).any():
                kept[number] = part.condition.among(inside)
        return kept

    def _held(self, system: LinearSystem, time: float, X: Tensor) -> Tensor:
        """A guess that the solution stays as it was at that time."""
        X = X.clone()
        X[:, self.time] = time
        return system.guess(X)

    def _handed(self, system: LinearSystem, time: float) -> list[Condition]:
        """Conditions that start a window from the posterior mean of the one before it."""
        X = self.state.clone()
        X[:, self.time] = time

        def known(p: Partial, x: Tensor) -> Tensor:
            return system.state(x, [p])[0]

        def rate(p: Partial, *arguments: Any) -> Tensor:
            *fields, x = arguments
            return fields[p.unknown].d(*p.inputs) - known(p, x)

        conditions: list[Condition] = []
        for p in self.partials:
            if p.inputs:
                conditions.append(equation := Residual(partial(rate, p), X))
                equation.unknowns = len(system.priors)
            else:
                conditions.append(Values(X, partial(known, p), unknown=p.unknown))
        return conditions

    def _factored(
        self, result: Result, last: Factored | None, start: float, handed: int
    ) -> Factored:
        empty = self.state.new_zeros(0, 0)
        numbers: Record = {"time": self.time, "handed": handed, "start": start}
        numbers |= {"scale": result.scale, "nugget": result.nugget, "widening": result.widening}
        numbers |= {"carried": empty, "transition": empty}
        window = Window(result.priors, result.rows, numbers)
        if last is not None:
            window.carried, window.transition = last.hand_over(window.state())
        return Factored(window, result.system)


def _beside_earlier(verdict: Verdict) -> Verdict:
    """Measure the residual against the earlier windows too, since it inherits their errors."""
    outcome = verdict.outcome
    values = outcome.system.guess(outcome.problem.interior_points()[:200])
    share = min(float((values.square().mean(0).sqrt() / verdict.spread).max()), 1.0)
    residual = share * outcome.relative_residual
    return verdict._replace(outcome=outcome._replace(relative_residual=residual))


def _inherited(own: Factored, problem: Problem, spread: Tensor) -> float:
    """The error that a window takes over, as a share of the spread: half of the carried bars."""
    X = problem.interior_points()
    X = X[:: 1 + len(X) // 200]
    slopes = torch.stack([own.explained([(X, p)]) for p in own.system.values]) @ own.gain
    variances = (slopes @ own.window.carried * slopes).sum(-1).clamp_min(0)
    return float(((variances @ volumes_of(X)).sqrt() / spread).max()) / 2
