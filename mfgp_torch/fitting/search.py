"""L-BFGS-B from the most promising of a few deterministic starts."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from threading import Lock
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController

from mfgp_torch.fitting.objective import Objective, Point
from mfgp_torch.fitting.starts import further_points

_PATIENCE = 2
_FEWEST_ROWS = 12
"""Fewer rows hold no evidence of fine detail."""
_UNEXPLAINED = 0.02
"""The typical error in predicting a row from earlier ones, above which a fit is in doubt."""
_NOISY = np.log(1e-3)
_MARGIN = 3.0
_QUIET = np.log(1e-6)
_THREADED_ROWS = 400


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

    value: float
    point: Point
    converged: bool
    """Whether it stopped for want of progress, and not at its limit of evaluations."""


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
    best = min(seen, key=attrgetter("value"))
    return Descent(best.value, best, len(seen) < evaluations)


def minimise(
    objective: Objective,
    starts: Sequence[np.ndarray],
    runs: int,
    tolerance: float,
    evaluations: int = 400,
) -> list[Descent]:
    """Descend from the `runs` best starts, and return the ends, the lowest first."""
    with blas_threads(objective.size):
        if not objective.free:
            point = objective(objective.start)
            return [Descent(point.value, point, True)]
        if len(starts) > runs:
            bounds = objective.lower, objective.upper
            starts = sorted(starts, key=lambda start: objective(start.clip(*bounds)).value)[:runs]
        ends = [descend(objective, start, tolerance, evaluations) for start in starts]
    return sorted(ends, key=attrgetter("value"))


def in_doubt(objective: Objective, point: Point) -> bool:
    """Whether a point leaves enough of the data unexplained that a better optimum may exist."""
    return bool(point.evaluation.value / objective.size - 0.5 > np.log(_UNEXPLAINED))


def explore(
    objective: Objective,
    starts: list[np.ndarray],
    current: list[np.ndarray],
    runs: int,
    tolerance: float,
) -> list[Descent]:
    """As `minimise`; then, if much is unexplained, look for detail that was taken for noise."""
    ends, noises = minimise(objective, current + starts, runs, tolerance), objective.where("noise")
    searchable = objective.size >= _FEWEST_ROWS and objective.where("length").any()
    if not searchable or not in_doubt(objective, ends[0].point):
        return ends
    with blas_threads(objective.size):
        typical = np.where(noises, starts[1 % len(starts)], starts[0])
        scores = [(objective(point).value, point) for point in further_points(objective, typical)]
        score, start = min(scores, key=lambda pair: pair[0])
        if score < objective(typical).value:
            ends.append(descend(objective, start, tolerance))
        best = min(ends, key=attrgetter("value"))
        if (best.point.theta[noises] > _NOISY).any():
            # Noise rises faster than length scales shrink, so hold it down at first.
            upper = np.where(noises, objective.lower.clip(min=_QUIET), objective.upper)
            quiet = [point.clip(max=upper) for point in (*starts[::2], start)]
            start = min(quiet, key=lambda point: objective(point).value)
            held = descend(objective, start, 10 * tolerance, upper=upper)
            if held.value < best.value + _MARGIN:
                ends.append(descend(objective, held.point.theta, tolerance))
    return sorted(ends, key=attrgetter("value"))
