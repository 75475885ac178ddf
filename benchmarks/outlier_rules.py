"""Switch off each rule of the search for outliers, and count its mistakes.

    python -m benchmarks.outlier_rules

True features should be kept, and the moved values of smooth functions should be found.
"""

import warnings
from contextlib import nullcontext
from itertools import chain, product
from unittest.mock import patch

import numpy as np

from benchmarks import functions
from benchmarks.common import print_table, save_results
from mfgp_torch import Kriging
from mfgp_torch.fitting import outliers

SEEDS = range(20, 28)
FEATURES = [
    lambda a, b: 1 / ((a - 0.43) ** 2 + 1e-3) + b,
    lambda a, b: a + 5 * np.exp(-((a - 0.5) ** 2 + (b - 0.5) ** 2) / 0.02),
    lambda a, b: np.where(a < 0.93, 2 * np.sin(a), 0.7) + 0.1 * b**2,
    lambda a, b: np.exp(9 * a + 3 * b),
    lambda a, b: (1 + b) / (a + 0.02),
    lambda a, b: (a + b - 1.5).clip(0),
]
SMOOTH = [(functions.franke, 2, 32), (functions.branin, 2, 24), (functions.circuit, 6, 48)]


def replacing(name, value):
    owner = outliers._Search if hasattr(outliers._Search, name) else outliers
    return lambda: patch.object(owner, name, value)


RULES = {
    "None": nullcontext,
    "Caution with few rows": replacing("caution_with", lambda count: 1.0),
    "Room beyond the box": replacing("_reach", lambda *_: 1.0),
    "A fit to the logarithms": replacing("_scores_in_logs", lambda *_: None),
    "Neighbours": replacing("borne_out", lambda misses, rows, in_logs: np.zeros_like(rows)),
    "Surrounded by others": replacing("is_surrounded", lambda *_: True),
    "A learned form": replacing("unforeseen", lambda _, rows: rows),
    "Values that hide each other": replacing("hiding", lambda search: search.y > np.inf),
    "Small, stark misses": replacing("_STARKLY", np.inf),
}


def features(reach):
    """The first row lies at the edge of the box, unless the others' `reach` is the whole of it."""
    for feature, count, seed in product(FEATURES, (7, 25) if reach == 1 else (25,), SEEDS):
        X = reach * np.random.default_rng(seed).random((count, 2))
        if reach < 1:
            X[0, 0] = 0.95
        yield X, feature(*X.T), set()


def moved(wrong, least, most):
    """Some values are moved by so many standard deviations."""
    for (function, dim, count), seed in product(SMOOTH, SEEDS):
        rng = np.random.default_rng(seed)
        X = rng.random((count, dim))
        y = function(X)[-1]
        y[:wrong] += y.std() * rng.uniform(least, most, wrong)
        yield X, y, set(range(wrong))


CASES = {
    "features": lambda: features(1),
    "one row past the rest": lambda: chain(*map(features, (0.9, 0.5, 0.25))),
    "three moved by 6 to 9": lambda: moved(3, 6, 9),
    "one moved by 1 to 3": lambda: moved(1, 1, 3),
}


def mistakes(cases):
    return np.mean([set(Kriging(X, y).fit().fit_result.outliers) != rows for X, y, rows in cases])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = []
    for name, switched_off in RULES.items():
        with switched_off():
            found.append({"rule": name} | {key: mistakes(each()) for key, each in CASES.items()})
    print_table("Shares of the fits", list(found[0]), [row.values() for row in found])
    save_results("outlier_rules", found)
