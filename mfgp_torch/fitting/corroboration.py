"""Whether the rows beside a suspected outlier bear it out, as the flank of a peak does."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mfgp_torch.fitting.extremes import is_failure_code, is_skewed, spread_of

NOTABLE = 2.5
"""A score, in standard deviations, that chance seldom gives."""
_BESIDE, _SAME_PLACE = 0.15, 0.02
"""Distances in the unit box."""
_FLANK = 1 / 30
"""The least share of a miss that a neighbour has to show."""
_WILD = 100.0
"""No true feature is so many spreads high."""


class Misses(NamedTuple):
    """All rows, and how a fit without the suspects predicts each of them."""

    x: np.ndarray
    source: np.ndarray
    values: np.ndarray
    departures: np.ndarray
    errors: np.ndarray
    scores: np.ndarray


def borne_out(misses: Misses, suspects: np.ndarray, in_logs: bool) -> np.ndarray:
    """A mask of the suspects beside which another row errs the same way."""
    x, source, y = misses.x, misses.source, misses.departures
    found, everywhere = np.zeros_like(suspects), KDTree(x)
    spreads = np.array([spread_of(y[~suspects & (source == k)]) for k in range(source.max() + 1)])
    for number in np.unique(source[suspects]):
        own = source == number
        rows, kept = np.flatnonzero(own & suspects), own & ~suspects
        # Against a background of noise or of far tails, a feature may have any size.
        noisy = spread_of(misses.errors[kept]) > spreads[number] / 2 > 0
        any_size = noisy or (in_logs and is_skewed(y[kept]))

        tree = everywhere if own.all() else KDTree(x[own])
        of_own = np.flatnonzero(own)[tree.query(x[rows], 3)[1]]
        of_any = everywhere.query(x[rows], 4)[1]
        supported = np.zeros(len(rows), bool)
        for k, row in enumerate(rows.tolist()):
            support = _support(misses, row, of_own[k], of_any[k], spreads, any_size)
            found[row], supported[k] = support.close, support.anywhere
        # In many inputs no row is near another, but a feature's rows still keep together.
        if supported.sum() >= max(3, len(rows) / 2):
            found[rows[supported]] = True
    return found


class _Support(NamedTuple):
    close: bool
    anywhere: bool


def _support(
    misses: Misses,
    row: int,
    of_own: np.ndarray,
    of_any: np.ndarray,
    spreads: np.ndarray,
    any_size: bool,
) -> _Support:
    """What a row gets from its nearest neighbours, of its own source and of any."""
    x, source, values, _, errors, scores = misses
    beside, spread = np.setdiff1d([*of_own, *of_any], row), spreads[source[row]]
    distance = np.linalg.norm(x[beside] - x[row], axis=1)
    same_source, same_place = source[beside] == source[row], distance < _SAME_PLACE
    share = errors[beside] / (errors[row] or 1)

    # One value in two places is a code for failure, and a known code repeats anywhere.
    independent = values[beside] != values[row]
    if not is_failure_code(values[row], abs(errors[row]) / spread):
        independent |= same_source & (distance == 0)
    errs_too = independent & (abs(scores[beside]) > NOTABLE) & (share > 0)
    repeats = errs_too & same_source & same_place & (abs(share - 1) < 0.3)

    # Another source has to show much the same, since a design may diverge in both.
    relative = share * spread / spreads[source[beside]]
    echoes = ~same_source & same_place & (relative > 0.4) & (relative < 2.5)
    flanks = errs_too & (np.isin(beside, of_own) | echoes)
    if not any_size:
        flanks &= (share > _FLANK) & (share < 1 / _FLANK) & (abs(errors[row]) < _WILD * spread)
    return _Support(bool(repeats.any() or flanks[distance < _BESIDE].any()), bool(flanks.any()))
