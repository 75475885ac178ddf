"""What values say of outliers by themselves, before any model is fitted."""

import re

import numpy as np
from scipy.optimize import nnls

ENOUGH = 9
"""So many values tell their own spread."""
GROSS = 30.0
"""A value this many spreads from the others would ruin a fit."""
_OVERFLOW = 1e6


def spread_of(y: np.ndarray) -> float:
    """That of the distinct values; infinite if all are alike, which gives a miss no measure."""
    varies = len(y) and np.ptp(y) > 1e-14 * abs(y).max()
    return float(np.unique(y).std(ddof=1)) if varies else np.inf


def is_skewed(y: np.ndarray) -> bool:
    return bool(abs(y.mean() - np.median(y)) > y.std() / 4)


def extremes(y: np.ndarray, most: int, size: float) -> np.ndarray:
    """A mask of the most values, up to `most`, that lie far from the rest in its own spread."""
    gaps = (y - np.median(y)).clip(-1e100, 1e100)
    order, counts = np.argsort(abs(gaps), kind="stable"), np.arange(1, len(y))
    inner = gaps[order[:-1]]
    squares = np.cumsum(inner**2) - np.cumsum(inner) ** 2 / counts
    limits = size * caution_with(counts) * np.sqrt(abs(squares) / np.maximum(counts - 1, 1))
    apart = (abs(gaps[order[1:]]) > limits) & (squares > 0) & (counts >= len(y) - most)
    return np.argsort(order) >= counts[apart].min(initial=len(y))


def caution_with(count: int | np.ndarray) -> np.ndarray:
    """How much larger a miss has to be when so few rows tell the spread."""
    return np.maximum(ENOUGH / np.asarray(count), 1.0) ** 2


def is_surrounded(point: np.ndarray, others: np.ndarray) -> bool:
    """Whether a point lies in the convex hull of the others nearest to it."""
    gaps = others - point
    gaps = gaps[np.argsort(np.square(gaps).sum(1))[:200]]
    system = np.vstack([gaps.T, np.ones(len(gaps))])
    return bool(nnls(system, np.eye(len(system))[-1], maxiter=100 * len(gaps))[1] < 1e-6)


def is_failure_code(value: float, size: float) -> bool:
    """Whether a value, `size` spreads out, is what solvers write on giving up: -999 or 1e20."""
    return bool(re.fullmatch(r"9{3,}(\.9+)?", f"{abs(value):.9g}")) or size > _OVERFLOW


def rows_with_stray_cells(Y: np.ndarray, source: np.ndarray) -> np.ndarray:
    """A mask of the curves that have a gross value, and none in the outputs on either side."""
    gross = np.zeros(Y.shape, bool)
    for number in np.unique(source):
        for k, values in enumerate(Y.T):
            rows = np.flatnonzero((source == number) & ~np.isnan(values))
            if len(rows) > 3:
                gross[rows, k] = extremes(values[rows], len(rows) // 3, GROSS)
    beside = np.pad(gross, [(0, 0), (1, 1)])
    return np.any(gross & ~beside[:, 2:] & ~beside[:, :-2], axis=1)
