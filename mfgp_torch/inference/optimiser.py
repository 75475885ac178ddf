"""L-BFGS-B from the most promising of a few deterministic starts."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController

from mfgp_torch.inference import defaults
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


def descend(
    likelihood: Likelihood, start: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """Return the lowest value found from `start`, and where."""
    best = np.inf, start
    history: list[float] = []
    step = likelihood.gather("step")
    start = start.clip(likelihood.lower, likelihood.upper)
    # Under a common factor the first variance stays put, and the others are measured against it.
    moving = np.arange(len(start)) >= likelihood.profiled
    bounds = np.stack([likelihood.lower, likelihood.upper], 1) / step[:, None]
    bounds[~moving] = -np.inf, np.inf

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = likelihood(point * step)
        if value < best[0]:
            best = value, likelihood.theta
        return value, gradient * step * moving

    def stop_when_flat(_: np.ndarray) -> None:
        history.append(best[0])
        patience = defaults.P["pat"]
        if len(history) > patience and history[-patience - 1] - best[0] < tolerance:
            raise StopIteration

    if np.isfinite(bounds).all():
        # Given a closed box, L-BFGS-B's first step is the whole gradient rather than a unit of it.
        bounds[0, 1] = np.inf if not likelihood.free[0].constrained else bounds[0, 1]
    scipy.optimize.fmin_l_bfgs_b(
        objective,
        start / step,
        bounds=bounds.tolist(),
        callback=stop_when_flat,
        m=30,
        factr=0,
        pgtol=tolerance,
        maxfun=400,
        maxls=8,
    )
    return best


def minimise(
    likelihood: Likelihood,
    starts: Sequence[np.ndarray],
    runs: int = 1,
    tolerance: float = _TOLERANCE,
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
