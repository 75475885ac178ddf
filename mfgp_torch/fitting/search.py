"""L-BFGS-B from the most promising of a few deterministic starts."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from operator import itemgetter

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController

from mfgp_torch.fitting.likelihood import Likelihood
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


@contextmanager
def blas_threads(rows: int) -> Iterator[None]:
    """Give NumPy torch's threads on large matrices, and one on small ones, which more slow down."""
    wanted, blas = torch.get_num_threads() if rows > _THREADED_ROWS else 1, _blas()
    # Setting the count, even to what it is, can wake threads that then spin.
    settled = all(library.num_threads == wanted for library in blas.lib_controllers)
    with nullcontext() if settled else blas.limit(limits=wanted):
        yield


def descend(
    likelihood: Likelihood, start: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """Return the lowest value found from `start`, and where."""
    lower, upper, step = likelihood.lower, likelihood.upper, likelihood.gather("step")
    start = start.clip(lower, upper)
    best, history = (np.inf, start), []
    # Under a common factor the first variance stays put, and the others are measured against it.
    moving = np.arange(len(start)) >= likelihood.profiled

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = likelihood(point[:-1] * step)
        if value < best[0]:
            best = value, likelihood.theta
        return value, np.append(gradient * step * moving, 0.0)

    def stop_when_flat(_: np.ndarray) -> None:
        history.append(best[0])
        if len(history) > _PATIENCE and history[-_PATIENCE - 1] - best[0] < tolerance:
            raise StopIteration

    # In a closed box L-BFGS-B's first step is the whole gradient, which lands in a corner. One
    # unbounded dummy variable makes it a unit step.
    scipy.optimize.fmin_l_bfgs_b(
        objective,
        np.append(start / step, 0.0),
        bounds=[*zip(lower / step, upper / step, strict=True), (None, None)],
        callback=stop_when_flat,
        m=30,
        factr=0,
        pgtol=tolerance,
        maxfun=400,
        maxls=8,
    )
    return best


def minimise(
    likelihood: Likelihood, starts: Sequence[np.ndarray], runs: int, tolerance: float
) -> None:
    """Descend from the `runs` best starts, and leave the hyperparameters at the best end."""
    if not likelihood.free:
        return
    with blas_threads(len(likelihood.rows.y)):
        if len(starts) > runs:
            bounds = likelihood.lower, likelihood.upper
            starts = sorted(starts, key=lambda start: likelihood.value(start.clip(*bounds)))[:runs]
        ends = [descend(likelihood, start, tolerance) for start in starts]
    likelihood.assign(min(ends, key=lambda end: end[0])[1])


def in_doubt(likelihood: Likelihood) -> bool:
    """Whether the last value computed leaves enough unexplained that a better optimum may exist."""
    return bool(likelihood.data_term / len(likelihood.rows.y) - 0.5 > np.log(_UNEXPLAINED))


def explore(
    likelihood: Likelihood,
    starts: list[np.ndarray],
    current: list[np.ndarray],
    runs: int,
    tolerance: float,
) -> None:
    """As `minimise`; then, if much is unexplained, look for detail that was taken for noise."""
    minimise(likelihood, current + starts, runs, tolerance)
    size, noises = len(likelihood.rows.y), likelihood.where("noise")
    if size < _FEWEST_ROWS or not likelihood.where("length").any():
        return
    with blas_threads(size):
        best = likelihood.value(likelihood.gather("value")), likelihood.theta
        if in_doubt(likelihood):
            typical = np.where(noises, starts[1 % len(starts)], starts[0])
            scores = [(likelihood.value(p), p) for p in further_points(likelihood, typical)]
            score, start = min(scores, key=itemgetter(0))
            if score < likelihood.value(typical):
                best = min(best, descend(likelihood, start, tolerance), key=itemgetter(0))
            if (best[1][noises] > _NOISY).any():
                # Noise rises faster than length scales shrink, so hold it down at first.
                upper = likelihood.upper
                likelihood.upper = np.where(noises, _QUIET, upper)
                quiet = [p.clip(max=likelihood.upper) for p in (*starts[::2], start)]
                score, start = descend(likelihood, min(quiet, key=likelihood.value), 10 * tolerance)
                likelihood.upper = upper
                if score < best[0] + _MARGIN:
                    best = min(best, descend(likelihood, start, tolerance), key=itemgetter(0))
    likelihood.assign(best[1])
