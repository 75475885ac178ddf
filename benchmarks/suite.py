"""The problems on which the package is compared with its peers.

The functions are listed by number of inputs and then by name, and the tables by number of rows.
Alternate entries form the development half, on which the defaults were chosen, and the held-out
half. The split was fixed before any method was run.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from benchmarks import functions
from benchmarks.common import read_table


class Case(NamedTuple):
    levels: list  # (X, y) pairs, least accurate first
    test_X: np.ndarray
    test_y: np.ndarray
    exact: bool  # the training values hold no noise
    measured: bool  # the test values are observations, so intervals must include the noise


def function_case(function, dim, sizes, seed, nested=False, noise=0.0):
    """Latin hypercube designs; `noise` is a share of each level's standard deviation."""
    rng = np.random.default_rng([seed, dim, *sizes])
    designs = [qmc.LatinHypercube(dim, seed=rng).random(size) for size in sizes]
    if nested:
        for level in reversed(range(len(sizes) - 1)):
            rest = designs[level]
            for point in designs[level + 1]:
                rest = np.delete(rest, np.linalg.norm(rest - point, axis=1).argmin(), axis=0)
            designs[level] = np.vstack([rest, designs[level + 1]])
    test_X = qmc.LatinHypercube(dim, seed=rng).random(500)
    truth = function(test_X)
    levels = [
        (X, function(X)[level] + noise * truth[level].std() * rng.standard_normal(len(X)))
        for level, X in enumerate(designs)
    ]
    return Case(levels, test_X, truth[-1], exact=noise == 0, measured=False)


def table_case(X, low_y, high_y, low, high, test):
    levels = [(X[low], low_y[low]), (X[high], high_y[high])]
    return Case(levels, X[test], high_y[test], exact=False, measured=True)


def inputs(table, start, stop):
    return np.column_stack(list(table.values())[start:stop])


def fluidized_bed(table, seed):
    """Seed 0 tests on the runs of Chen et al., and other seeds on eight random runs."""
    runs = np.random.default_rng(seed).choice(table["run"], 8, replace=False)
    test = np.isin(table["run"], runs if seed else [4, 15, 17, 21, 23, 25, 26, 28])
    return table_case(inputs(table, 1, 7), table["T2_2"], table["T2_exp"], slice(None), ~test, test)


def matter_power(table, seed):
    """The seed picks one of the 49 outputs."""
    y = table[f"y{(8 + 16 * seed) % 49:02d}"]
    low, test = table["fidelity"] == "low", table["split"] == "test"
    return table_case(inputs(table, 2, 7), y, y, low, ~low & ~test, test)


def dns(table, seed):
    """All of reduced model 1, and every fifth accurate row."""
    accurate = np.flatnonzero(table["source"] == 0)
    high, y = accurate[seed % 5 :: 5], table["toughness"]
    test = np.setdiff1d(accurate, high)
    return table_case(inputs(table, 1, 7), y, y, table["source"] == 1, high, test)


def cof(table, seed):
    """Every fifth material at the low level and every twentieth at the high one."""
    rows = np.arange(len(table["cof"])) + seed
    values = table["y_low_henry"], table["y_high_gcmc"]
    return table_case(inputs(table, 1, 15), *values, rows % 5 == 0, rows % 20 == 0, rows % 20 > 0)


FUNCTIONS = {
    function.__name__: partial(function_case, function, dim, sizes, nested=nested, noise=noise)
    for function, dim, sizes, nested, noise in [
        (functions.forrester, 1, (12, 4), True, 0),
        (functions.perdikaris, 1, (40, 14), False, 0),
        (functions.branin, 2, (40, 20, 10), True, 0),
        (functions.camel, 2, (40, 15), False, 0.05),
        (functions.currin, 2, (30, 8), False, 0.05),
        (functions.himmelblau, 2, (30, 12), True, 0),
        (functions.hartmann3, 3, (45, 20, 8), False, 0),
        (functions.park_a, 4, (30, 6), False, 0),
        (functions.park_b, 4, (30, 6), True, 0.03),
        (functions.rosenbrock, 5, (50, 25, 10), True, 0),
        (functions.hartmann6, 6, (80, 20), False, 0),
        (functions.borehole, 8, (50, 8), True, 0),
        (functions.trid, 10, (80, 25), True, 0),
        (functions.wing, 10, (45, 20, 8), False, 0.03),
    ]
}
TABLES = {
    "fluidized_bed": (fluidized_bed, "fluidized_bed.csv"),
    "matter_power": (matter_power, "matter_power.csv"),
    "dns": (dns, "dns_rom.csv"),
    "cof": (cof, "cof_xe_kr.csv"),
}
NAMES = [*FUNCTIONS, *TABLES]
HALVES = {"development": NAMES[::2], "held-out": NAMES[1::2]}

SPEED = {
    f"{function.__name__} {sizes[0]}+{sizes[1]}": partial(function_case, function, dim, sizes)
    for function, dim, sizes in [
        (functions.forrester, 1, (20, 6)),
        (functions.currin, 2, (50, 12)),
        (functions.park_a, 4, (100, 20)),
        (functions.hartmann6, 6, (300, 40)),
        (functions.borehole, 8, (1000, 50)),
    ]
}


def load(name, seed=0):
    """Return the named `Case`; None for a table that is not in the data folder."""
    if name not in TABLES:
        return (FUNCTIONS | SPEED)[name](seed)
    build, file = TABLES[name]
    table = read_table(file)
    return table and build(table, seed)
