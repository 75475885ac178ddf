"""What a source's rows can say about its relation to the sources below it."""

from collections.abc import Sequence

import numpy as np
import torch

from mfgp_torch.fitting.fit import SEARCH_ROWS, Fit
from mfgp_torch.fitting.result import Relation
from mfgp_torch.solvers.process import Process

_COVERED = 0.1
"""The least share of a cheap source's range that the accurate points have to see."""
_BY_CHANCE = 3.0, 60.0
"""A few values may vary this many times less than the source below, and yet share its units."""


def relate(fit: Fit, source: int, below: Sequence[int], process: Process) -> Relation:
    """Compare a source's rows with what a `process` of the sources `below` predicts there."""
    rows = fit.rows([source], SEARCH_ROWS)
    X = fit.data.X[rows].repeat(len(below), 1, 1)
    X[..., fit.data.fidelity_feature] = X.new_tensor(below).unsqueeze(-1)
    projection = process.project(X)
    moments = torch.stack([projection.mean, process.variance(projection)]).cpu().numpy()
    return compare(fit, source, below, *moments)


def compare(
    fit: Fit, source: int, below: Sequence[int], means: np.ndarray, variances: np.ndarray
) -> Relation:
    """The same, from the `k x n` predictions at the rows that a search starts with."""
    rows, own, y = fit.rows([source], SEARCH_ROWS), fit.spreads[source], fit.y
    ranges = np.array([np.ptp(y[fit.rows_of[s]]) if len(fit.rows_of[s]) else 0.0 for s in below])
    if not len(rows) or not ranges.all():
        return Relation((own,))
    best = int(np.argmax(np.ptp(means, axis=1) / ranges))
    y, mean, theirs = y[rows], means[best], fit.spreads[below[best]]
    covered = np.ptp(mean) >= _COVERED * ranges[best]
    seen = mean.std(ddof=1) if len(rows) > 1 else 0.0
    clear = seen > 3 * np.sqrt(variances[best]).mean() and y.std() > 0
    least, most = _BY_CHANCE
    if covered:
        # A few values vary little if they lie where the source below varies little.
        own *= max(theirs / seen, 1.0) ** np.clip((6 - len(rows)) / 3, 0, 1) if y.std() else 1
        shared = len(rows) < 8 and least * own < theirs < most * own
        return Relation((own, theirs) if shared else (own,))
    follows = bool(clear and len(rows) > 2 and abs(np.corrcoef(y, mean)[0, 1]) > 0.95)
    # The units are taken to be shared, unless the rows rule that out.
    other_units = clear and (most * own < seen or own > least * theirs)
    spread = own * theirs / seen if follows or other_units else max(own, theirs)
    return Relation((spread if follows else min(spread, most * max(own, theirs)),), False, follows)
