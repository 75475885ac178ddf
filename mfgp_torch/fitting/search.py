"""L-BFGS-B from the most promising of a few deterministic starts."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from threading import Lock
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController

from mfgp_torch.fitting.objective import Objective, Point
from mfgp_torch.fitting.starts import further_points
from mfgp_torch.priors.hyperparameters import Assignment

_PATIENCE = 2
_FEWEST_ROWS = 12
"""Fewer rows hold no evidence of fine detail."""
_UNEXPLAINED = 0.02
"""The typical error in predicting a row from earlier ones, above which a fit is in doubt."""
_NOISY = np.log(1e-3)
_MARGIN = 3.0
_QUIET = np.log(1e-6)
_THREADED_ROWS = 400
_DISTINCT = 0.5
"""Descents that end within this many nats and steps of each other have found the same optimum."""


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The count of threads is the process's, so of overlapping fits the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.restore = Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self, rows: int) -> Iterator[None]:
        """Give NumPy torch's threads on large matrices, and one on small ones."""
        wanted, blas = torch.get_num_threads() if rows > _THREADED_ROWS else 1, _blas()
        with self.lock:
            self.users += 1
            # Setting the count, even to what it is, can wake threads that then spin.
            if any(library.num_threads != wanted for library in blas.lib_controllers):
                self.restore.enter_context(blas.limit(limits=wanted))
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.restore.close()


blas_threads = _BlasLimit()


class Descent(NamedTuple):
    """The lowest point of one descent."""

    point: Point
    converged: bool
    """Whether it stopped for want of progress, and not at its limit of evaluations."""


class Optimum(NamedTuple):
    """The end of one search."""

    values: Assignment
    """Those of this search, and of the searches before it."""
    objective: Objective
    descents: Sequence[Descent]
    """The lowest first."""

    @classmethod
    def of(cls, objective: Objective, descents: Sequence[Descent]) -> Self:
        ends = sorted(descents, key=attrgetter("point.value"))
        return cls(objective.values_at(ends[0].point.theta), objective, ends)

    @property
    def point(self) -> Point:
        return self.descents[0].point

    @property
    def evidence(self) -> float:
        """Schwarz's estimate of the log density of the rows, in physical units."""
        objective, point = self.objective, self.point
        occam = len(point.theta) * math.log(max(objective.size, 1)) / 2
        return -point.evaluation.value - objective.likelihood.constant - occam

    def others(self) -> Iterator[tuple[float, Assignment]]:
        """The other optima, each with the nats by which it is less probable."""
        kept = [self.point]
        for end, _ in self.descents[1:]:
            steps = [abs(end.theta - each.theta) / self.objective.step for each in kept]
            if end.value - kept[-1].value > _DISTINCT or min(map(max, steps)) > _DISTINCT:
                kept.append(end)
                yield end.value - self.point.value, self.objective.values_at(end.theta)


def descend(
    objective: Objective,
    start: np.ndarray,
    tolerance: float,
    evaluations: int = 400,
    upper: np.ndarray | None = None,
) -> Descent:
    """Descend until the last steps together gain less than `tolerance`."""
    lower, step = objective.lower, objective.step
    upper = objective.upper if upper is None else upper
    seen: list[Point] = []
    history: list[float] = []
    # Under a common factor the first variance stays put, and the others are measured against it.
    moving = np.arange(len(start)) >= objective.profiled

    def value_and_gradient(steps: np.ndarray) -> tuple[float, np.ndarray]:
        # SciPy checks its own limit only between line searches.
        if len(seen) == evaluations:
            raise StopIteration
        seen.append(objective(steps[:-1] * step, gradient=True))
        return seen[-1].value, np.append(seen[-1].gradient * step * moving, 0.0)

    def stop_when_flat(_: np.ndarray) -> None:
        history.append(min(point.value for point in seen))
        if len(history) > _PATIENCE and history[-_PATIENCE - 1] - history[-1] < tolerance:
            raise StopIteration

    # In a closed box L-BFGS-B's first step is the whole gradient, which lands in a corner. One
    # unbounded dummy variable makes it a unit step.
    with suppress(StopIteration):
        scipy.optimize.fmin_l_bfgs_b(
            value_and_gradient,
            np.append(start.clip(lower, upper) / step, 0.0),
            bounds=[*zip(lower / step, upper / step, strict=True), (None, None)],
            callback=stop_when_flat,
            m=30,
            factr=0,
            pgtol=tolerance,
            maxls=8,
        )
    return Descent(min(seen, key=attrgetter("value")), len(seen) < evaluations)


def minimise(
    objective: Objective,
    starts: Sequence[np.ndarray],
    runs: int,
    tolerance: float,
    evaluations: int = 400,
) -> Optimum:
    """Descend from the `runs` best starts."""
    with blas_threads(objective.size):
        if not objective.free:
            return Optimum.of(objective, [Descent(objective(objective.start), True)])
        if len(starts) > runs:
            bounds = objective.lower, objective.upper
            starts = sorted(starts, key=lambda start: objective(start.clip(*bounds)).value)[:runs]
        ends = [descend(objective, start, tolerance, evaluations) for start in starts]
    return Optimum.of(objective, ends)


def in_doubt(objective: Objective, point: Point) -> bool:
    """Whether a point leaves enough of the data unexplained that a better optimum may exist."""
    return bool(point.evaluation.value / objective.size - 0.5 > np.log(_UNEXPLAINED))


def explore(
    objective: Objective,
    starts: list[np.ndarray],
    current: list[np.ndarray],
    runs: int,
    tolerance: float,
) -> Optimum:
    """As `minimise`; then, if much is unexplained, look for detail that was taken for noise."""
    first, noises = minimise(objective, current + starts, runs, tolerance), objective.where("noise")
    searchable = objective.size >= _FEWEST_ROWS and objective.where("length").any()
    if not searchable or not in_doubt(objective, first.point):
        return first
    ends = list(first.descents)
    with blas_threads(objective.size):
        typical = np.where(noises, starts[1 % len(starts)], starts[0])
        scores = [(objective(point).value, point) for point in further_points(objective, typical)]
        score, start = min(scores, key=lambda pair: pair[0])
        if score < objective(typical).value:
            ends.append(descend(objective, start, tolerance))
        best = min((end.point for end in ends), key=attrgetter("value"))
        if (best.theta[noises] > _NOISY).any():
            # Noise rises faster than length scales shrink, so hold it down at first.
            upper = np.where(noises, objective.lower.clip(min=_QUIET), objective.upper)
            quiet = [point.clip(max=upper) for point in (*starts[::2], start)]
            start = min(quiet, key=lambda point: objective(point).value)
            held = descend(objective, start, 10 * tolerance, upper=upper).point
            if held.value < best.value + _MARGIN:
                ends.append(descend(objective, held.theta, tolerance))
    return Optimum.of(objective, ends)
