"""L-BFGS-B from the most promising of a few deterministic starts."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController

from mfgp_torch.inference.likelihood import Likelihood

_TOLERANCE = 2e-3
"""Stop once the last few steps together gained fewer nats than this."""
_PATIENCE = 2
_THREADED_ROWS = 400


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(rows: int) -> Iterator[None]:
    """Give NumPy torch's threads on large matrices, and one on small ones, where more are slower."""
    with _blas().limit(limits=torch.get_num_threads() if rows > _THREADED_ROWS else 1):
        yield


def descend(likelihood: Likelihood, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the lowest value found from `start`, and where."""
    best = np.inf, start
    history: list[float] = []
    lower, upper = likelihood.lower.copy(), likelihood.upper.copy()
    start = start.clip(lower, upper)
    if likelihood.profiled:
        # The first variance only follows the common factor; the others are measured against it.
        lower[0] = upper[0] = start[0]

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = likelihood(theta)
        if value < best[0]:
            best = value, likelihood.theta
        return value, gradient

    def stop_when_flat(_: np.ndarray) -> None:
        history.append(best[0])
        if len(history) > _PATIENCE and history[-_PATIENCE - 1] - best[0] < _TOLERANCE:
            raise StopIteration

    scipy.optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, upper),
        callback=stop_when_flat,
        options={"maxfun": 400, "maxcor": 30, "maxls": 8, "gtol": 1e-3, "ftol": 0},
    )
    return best


def minimise(likelihood: Likelihood, starts: Sequence[np.ndarray], runs: int = 1) -> None:
    """Descend from the `runs` best starts, and leave the hyperparameters at the best end."""
    if not likelihood.free:
        return
    with blas_threads(len(likelihood.rows.y)):
        if len(starts) > runs:
            bounds = likelihood.lower, likelihood.upper
            starts = sorted(starts, key=lambda start: likelihood.value(start.clip(*bounds)))[:runs]
        _, theta = min((descend(likelihood, start) for start in starts), key=lambda end: end[0])
    likelihood.assign(theta)
