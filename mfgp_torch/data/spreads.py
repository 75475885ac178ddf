"""The size of each source's variation, which is the unit of its hyperparameters."""

import numpy as np


def source_spreads(groups: list[np.ndarray]) -> np.ndarray:
    """A positive spread for each source's values, of which there may be none."""
    own = np.array(
        [g.std(ddof=1) if len(g) and np.ptp(g) > 1e-14 * np.abs(g).max() else 0 for g in groups]
    )
    fallback = own.max() or max(np.abs(group).max(initial=0) for group in groups) or 1.0
    # A few values can all be alike by chance, so they borrow from the best sampled source.
    counts = np.array([len(group) for group in groups])
    borrowed = ((6 - counts) / 3).clip(0, 1)
    own = own ** (1 - borrowed) * np.maximum(own, own[counts.argmax()]) ** borrowed
    return np.where(own > 0, own, fallback).astype(float)
