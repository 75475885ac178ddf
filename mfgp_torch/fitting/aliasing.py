"""Aliased terms: quadratics that a design cannot see, such as curvature between two sweeps.

Rows in general position show that a source is nearly linear, if it is. Rows on a line, on two
levels or along the axes fit a linear source just as well when it is not, and no evidence can tell.
So each quadratic that vanishes on such rows keeps its prior variance.
"""

from itertools import combinations

import numpy as np
import torch

from mfgp_torch.data.training import TrainingData
from mfgp_torch.priors.samples import quadratics

_UNSEEN = 0.01
"""A trend counts as unseen if its size on the rows is under this share of its size in the box."""
_MOST_PAIRED = 20

Terms = tuple[np.ndarray, np.ndarray]
"""`K x 2` inputs, and the `K x 6` weights of their `quadratics`."""


def aliased_terms(t: np.ndarray, inputs: list[int]) -> Terms:
    """The quadratics in one input or two that vanish at `t`.

    `t` holds a source's points in the unit box about zero, and `inputs` its columns that vary.
    """
    t = np.unique(t, axis=0)
    alone = _vanishing(t, [(i, i) for i in inputs], 3)
    others = [i for i in inputs if i not in alone[0]]
    pairs = list(combinations(others, 2)) if len(others) <= _MOST_PAIRED else []
    paired = _vanishing(t, pairs, 6)
    return np.vstack([alone[0], paired[0]]), np.vstack([alone[1], paired[1]])


def at_corners(data: TrainingData) -> bool:
    """Whether the top source's rows have two values at most of each input that cheap rows sweep."""
    if len(data.spreads) < 2:
        return False
    X = np.delete(data.X.cpu().numpy(), data.fixed_columns, 1)
    top = (data.source == len(data.spreads) - 1).cpu().numpy()
    swept = X[top][:, [len(np.unique(x)) > 2 for x in X[~top][:1000].T]]
    return all(len(np.unique(x)) <= 2 for x in swept.T) and len(set(map(tuple, swept))) >= 4


def _vanishing(t: np.ndarray, pairs: list[tuple[int, int]], terms: int) -> Terms:
    # Some trend vanishes on any rows that do not outnumber the terms.
    if not pairs or len(t) <= terms:
        return np.empty((0, 2)), np.empty((0, 6))
    columns = np.array(pairs)
    basis = quadratics(torch.from_numpy(t[:, columns])).numpy()[..., :terms].swapaxes(0, 1)
    _, sizes, weights = np.linalg.svd(basis / len(t) ** 0.5, full_matrices=False)
    pair, which = np.nonzero(sizes < _UNSEEN)
    return columns[pair], np.pad(weights[pair, which], ((0, 0), (0, 6 - terms)))
