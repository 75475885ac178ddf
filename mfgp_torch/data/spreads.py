"""The size of each source's variation, and the rows that only repeat others."""

import numpy as np
from torch import Tensor


def source_spreads(groups: list[np.ndarray]) -> np.ndarray:
    """A positive spread for each source's values, of which there may be none."""
    own = np.array(
        [g.std(ddof=1) if len(g) and np.ptp(g) > 1e-14 * np.abs(g).max() else 0 for g in groups]
    )
    fallback = own.max() or max(np.abs(group).max(initial=0) for group in groups) or 1.0
    return np.where(own > 0, own, fallback).astype(float)


def copies(X: Tensor, y: Tensor, learned: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are the first of their kind, and how often each row occurs, value and all.

    Noise never repeats a value, so where it is `learned` such rows count once. They are true
    replicates if the values are so coarse that different points often share one.
    """
    first, counts, values = np.ones(len(y), bool), np.ones(len(y)), y.cpu().numpy()
    _, kind, sizes = np.unique(values, return_inverse=True, return_counts=True)
    rows = np.flatnonzero((sizes[kind] > 1) & learned.cpu().numpy())
    if len(rows):
        table = np.column_stack([X.detach().cpu().numpy()[rows], values[rows]])
        found, index, kind, repeats = np.unique(table, True, True, True, axis=0)
        coarse = 2 * len(sizes) < len(found) + len(y) - len(rows)
        if not (coarse and len(np.unique(found[:, :-1], axis=0)) < len(found)):
            first[rows], counts[rows] = False, repeats[kind.ravel()]
            first[rows[index]] = True
    return first, counts
