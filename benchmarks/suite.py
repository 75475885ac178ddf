"""The problems on which the package is compared with its peers.

The defaults were chosen on the functions, the tables, the simulators and the fresh problems, whose
real tasks are other outputs and sources of the same files.
The unseen problems are held out: no default may be chosen on them.
"""

from collections import ChainMap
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


def dns(table, seed, source=1):
    """All of one reduced model, and every fifth accurate row."""
    accurate = np.flatnonzero(table["source"] == 0)
    high, y = accurate[seed % 5 :: 5], table["toughness"]
    test = np.setdiff1d(accurate, high)
    return table_case(inputs(table, 1, 7), y, y, table["source"] == source, high, test)


def cof(table, seed):
    """Every fifth material at the low level and every twentieth at the high one."""
    rows = np.arange(len(table["cof"])) + seed
    values = table["y_low_henry"], table["y_high_gcmc"]
    return table_case(inputs(table, 1, 15), *values, rows % 5 == 0, rows % 20 == 0, rows % 20 > 0)


def two_sources(table, seed, output, sources=None):
    """Up to 150 cheap rows, and three accurate rows per input (8 to 30); categories are one-hot."""
    rng = np.random.default_rng(seed)
    numbers = [column for title, column in table.items() if title.startswith("x_")]
    labels = [column for title, column in table.items() if title.startswith("c_")]
    X = np.column_stack(numbers + [column[:, None] == np.unique(column) for column in labels])
    source, y = table["source"], table[f"y_{output}"]
    cheap, accurate = sources or (source.min(), source.max())
    top = rng.permutation(np.flatnonzero(source == accurate))
    count = min(len(top) // 3, max(8, 3 * (len(numbers) + len(labels))), 30)
    low = rng.permutation(np.flatnonzero(source == cheap))[:150]
    X = X[:, np.ptp(X[top[:count]], axis=0) > 0]
    return table_case(X, y, y, low, top[:count], top[count : count + 250])


def simulated(table, seed, output):
    """16 cheap runs per input, and three accurate ones (at least 10): nested on odd seeds."""
    source, y = table["source"], table[f"y_{output}"]
    X = np.column_stack([column for title, column in table.items() if title.startswith("x_")])
    X, dim = X[source == 0], X.shape[1]
    order, count = np.random.default_rng(seed).permutation(len(X)), max(10, 3 * dim)
    low, apart, test = np.split(order, [16 * dim, 16 * dim + count])
    case = table_case(
        X, y[source == 0], y[source == 1], low, low[:count] if seed % 2 else apart, test
    )
    return case._replace(measured=False)


def from_functions(*rows):
    return {
        function.__name__: partial(function_case, function, dim, sizes, nested=nested, noise=noise)
        for function, dim, sizes, nested, noise in rows
    }


def from_file(build, file, seed, **options):
    table = read_table(f"{file}.csv")
    return table and build(table, seed, **options)


def task(file, output, sources=None):
    return partial(from_file, two_sources, f"tables/{file}", output=output, sources=sources)


FUNCTIONS = from_functions(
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
)
TABLES = {
    "fluidized_bed": partial(from_file, fluidized_bed, "fluidized_bed"),
    "matter_power": partial(from_file, matter_power, "matter_power"),
    "dns": partial(from_file, dns, "dns_rom"),
    "cof": partial(from_file, cof, "cof_xe_kr"),
    "heat_exchanger": task("heat_exchanger", "heat_rate"),
    "aerofoil_upper_10": task("aerofoil_cp", "cp_upper_10"),
    "aerofoil_upper_90": task("aerofoil_cp", "cp_upper_90"),
    "aerofoil_lower_95": task("aerofoil_cp", "cp_lower_95"),
    "perovskite_gap": task("perovskite_gap", "band_gap_ev"),
    "perovskite_decomposition": task("perovskite_gap", "decomposition_ev"),
    "freesolv": task("freesolv", "hydration_kcal"),
    "polarizability": task("polarizability", "polarizability"),
    "plasma_shear": task("plasma_shear", "heat_flux"),
    "lcbench_entropy": task("lcbench", "val_cross_entropy", (1, 3)),
    "lcbench_accuracy": task("lcbench", "val_balanced_accuracy", (1, 3)),
}
FRESH = from_functions(
    (functions.gramacy_lee, 1, (45, 12), False, 0),
    (functions.shifted_sine, 1, (35, 12), True, 0),
    (functions.bohachevsky, 2, (35, 10), False, 0.02),
    (functions.franke, 2, (50, 22, 10), False, 0),
    (functions.ishigami, 3, (90, 18), True, 0),
    (functions.friedman, 5, (60, 12), False, 0.05),
    (functions.circuit, 6, (40, 10), True, 0),
    (functions.piston, 7, (70, 12), False, 0),
) | {
    "aerofoil_upper_50": task("aerofoil_cp", "cp_upper_50"),
    "aerofoil_lower_49": task("aerofoil_cp", "cp_lower_49"),
    "dns_source_3": partial(from_file, dns, "dns_rom", source=3),
    "plate": task("plate_mesh", "frequency_hz"),
}
SIMULATORS = {
    f"{file}_{output}": partial(from_file, simulated, f"simulators/{file}", output=output)
    for file, outputs in {
        "aerofoil": ("lift", "drag", "moment"),
        "battery": ("energy", "voltage"),
        "bracket": ("deflection",),
        "flame": ("temperature", "water"),
        "option": ("price", "delta"),
        "scattering": ("extinction",),
    }.items()
    for output in outputs
}
UNSEEN = from_functions(
    (functions.xiong, 1, (30, 7), True, 0),
    (functions.higdon, 1, (30, 9), False, 0.08),
    (functions.lim, 2, (25, 7), False, 0),
    (functions.pipe_friction, 2, (36, 18, 7), True, 0),
    (functions.springs, 2, (50, 10), True, 0),
    (functions.dette, 3, (50, 10), False, 0.03),
    (functions.spill, 4, (60, 12), True, 0.02),
    (functions.short_column, 5, (70, 12), False, 0),
    (functions.oscillator, 6, (60, 30, 10), False, 0.02),
    (functions.robot_arm, 8, (120, 24), True, 0),
    (functions.steel_column, 9, (80, 14), False, 0),
    (functions.sobol_g, 10, (100, 25), True, 0),
)
GROUPS = {
    "functions": FUNCTIONS,
    "tables": TABLES,
    "fresh": FRESH,
    "simulators": SIMULATORS,
    "unseen": UNSEEN,
}


def load(name, seed=0):
    """Return the named `Case`; None for a table that is not in the data folder."""
    return ChainMap(*GROUPS.values())[name](seed)
