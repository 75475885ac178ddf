"""Multi-fidelity optimisation: regret against cost, beside BoTorch, SMT and Emukit.

    python -m benchmarks.optimisation [PROBLEM ...] [--methods ...] [--seeds 15]

Each seed draws a nested first design, and for a pool up to 608 candidates. Costs are counted in
top-level runs. Regret is the best value less the best top-level value measured, over the
candidates' standard deviation, so cheap runs alone earn nothing.

- CoKriging: `ActiveLearner(acquisition="optimize")` with its defaults.
- SingleTaskMultiFidelityGP: BoTorch's lower-bound max-value entropy search per unit cost.
- SingleTaskGP: LogEI on the top level, where it also spends the cost of the first design.
- SMT: its EGO, which has one fidelity, on the same terms as SingleTaskGP.
- Emukit: its linear model with MUMBO, a max-value entropy search, per unit cost.

The last two run only on the simulators' pools.

Every method is refitted after each top-level run and at every 16th row, conditions on the rows in
between, and is offered cheap runs only while the budget still holds a top-level run after them.
"useless" is Hartmann's top level with an unrelated cheap one, and the cheap level of "misleading"
peaks in the wrong place. The results file has the regret of the first design, that at each whole
cost, and that of the candidate with the best final mean, measured or not. Rows of the problems
and methods that were not run are kept.
"""

import argparse
import csv
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.test_functions.multi_fidelity import AugmentedHartmann
from scipy import optimize, stats

from benchmarks import functions
from benchmarks.common import RESULTS, print_table, read_table, save_results
from benchmarks.optimisers import METHODS, at_level

CANDIDATES, BUDGET = 600, 12
MORE_SEEDS = "hartmann", "branin", "cof", "lcbench", "useless"


class Problem(NamedTuple):
    x: np.ndarray  # candidates
    y: list  # their values at each level, to be maximised
    costs: list
    fidelities: list  # what BoTorch's model is told of each level
    start: list  # rows of each level in the first design
    function: Callable | None = None  # gives `y` anywhere, if the whole unit box is searched


def hartmann(rng):
    x, fidelities = rng.random((CANDIDATES, 6)), [0.5, 0.75, 1.0]
    function = AugmentedHartmann(negate=True)
    y = [function(at_level(torch.from_numpy(x), s)).numpy() for s in fidelities]
    return Problem(x, y, [0.1, 0.3, 1.0], fidelities, [11, 3, 3])


def branin(rng):
    x = rng.random((CANDIDATES, 2))
    return Problem(x, [-y for y in functions.branin(x)], [0.1, 0.3, 1], [0.5, 0.75, 1], [8, 4, 3])


def useless(rng):
    x, y, *_ = hartmann(rng)
    waves = np.cos(x @ rng.normal(0, 3, (6, 30)) + rng.uniform(0, 2 * np.pi, 30)).sum(1)
    return Problem(x, [waves * y[-1].std() / waves.std(), y[-1]], [0.1, 1.0], [0.5, 1.0], [10, 3])


def cof(rng):
    if (table := read_table("cof_xe_kr.csv")) is None:
        return None
    order = rng.permutation(len(table["cof"]))
    x = np.column_stack([table[name] for name in list(table)[1:15]])[order]
    y = [table[name][order] for name in ("y_low_henry", "y_high_gcmc")]
    ratio = table["henry_total_elapsed_time_min"].mean() / table["gcmc_elapsed_time_min"].mean()
    return Problem(x, y, [ratio, 1.0], [1 / 3, 2 / 3], [15, 3])


def lcbench(rng):
    """Balanced accuracy after 50 epochs, with the table's second-shortest training as the guide."""
    if (table := read_table("tables/lcbench.csv")) is None:
        return None
    x = np.column_stack([table[name] for name in table if name.startswith("x_")])
    levels = [np.flatnonzero(table["source"] == source) for source in (1, 3)]
    assert np.array_equal(x[levels[0]], x[levels[1]])
    chosen = rng.permutation(len(levels[0]))[:CANDIDATES]
    y = [table["y_val_balanced_accuracy"][rows[chosen]] for rows in levels]
    costs, epochs = ([table[k][rows].mean() for rows in levels] for k in ("cost", "fidelity"))
    ratio, fidelity = costs[0] / costs[1], epochs[0] / epochs[1]
    return Problem(x[levels[0][chosen]], y, [ratio, 1.0], [fidelity, 1.0], [10, 3])


def misleading(rng):
    x = rng.random((CANDIDATES, 3))
    high, mirrored = (-functions.hartmann3(each)[-1] for each in (x, 1 - x))
    return Problem(x, [0.4 * high + mirrored, high], [0.1, 1.0], [0.5, 1.0], [10, 3])


def simulator(name, objective, rng):
    """A pool of 300 designs. An input that spans a factor of 20 is taken on a log scale."""
    if (table := read_table(f"simulators/{name}.csv")) is None:
        return None
    x = np.column_stack([table[title] for title in table if title.startswith("x_")])
    wide = (x.min(0) > 0) & (x.max(0) > 20 * x.min(0))
    x[:, wide] = np.log(x[:, wide])
    order = rng.permutation(len(x) // 2)
    y = [objective(table)[table["source"] == source][order] for source in (0, 1)]
    return Problem(x[table["source"] == 1][order], y, [0.1, 1.0], [0.5, 1.0], [10, 3])


def box(function, dim, sign, rng):
    def levels(x):
        values = function(x)
        return [sign * values[0], sign * values[-1]]

    x = rng.random((CANDIDATES, dim))
    return Problem(x, levels(x), [0.2, 1.0], [0.5, 1.0], [8, 3], levels)


OBJECTIVES = {
    "aerofoil": lambda table: table["y_lift"] / table["y_drag"],
    "battery": lambda table: table["y_energy"],
    "bracket": lambda table: -np.log(table["y_deflection"]),
    "flame": lambda table: table["y_temperature"],
    "option": lambda table: table["y_price"],
    "scattering": lambda table: table["y_extinction"],
}
PROBLEMS = {each.__name__: each for each in (hartmann, branin, cof, lcbench, useless, misleading)}
PROBLEMS |= {name: partial(simulator, name, objective) for name, objective in OBJECTIVES.items()}
PROBLEMS |= {
    "currin_box": partial(box, functions.currin, 2, 1),
    "hartmann3_box": partial(box, functions.hartmann3, 3, -1),
    "hartmann6_box": partial(box, functions.hartmann6, 6, -1),
}


def best_value(problem):
    if problem.function is None:
        return problem.y[-1].max()
    starts, bounds = problem.x[problem.y[-1].argsort()[-20:]], [(0, 1)] * problem.x.shape[1]
    lower = partial(optimize.minimize, lambda x: -problem.function(x[None])[-1][0], bounds=bounds)
    return -min(lower(start).fun for start in starts)


def trial(problem, kind, seed):
    """Return the regret at each whole cost, the runs chosen, and the CPU seconds."""
    torch.manual_seed(seed)
    np.random.seed(seed)  # Emukit draws from it.
    began, x, top = time.process_time(), torch.from_numpy(problem.x), len(problem.costs) - 1
    if problem.function is None:
        x = (x - x.amin(0)) / (x.amax(0) - x.amin(0))
    method, start = kind(x, problem, seed), problem.start
    if not method.uses_cheap_runs:
        start = [0] * top + [round(np.dot(problem.costs, start))]
    # One entry for each candidate at each level. A point of a box is added when it is chosen.
    X = torch.cat([at_level(x, label) for label in method.labels])
    Y, level = x.new_tensor(np.concatenate(problem.y))[:, None], np.arange(len(X)) // len(x)
    rows = [s * len(x) + i for s, count in enumerate(start) for i in range(count)]
    while (left := BUDGET + 1e-9 - np.take(problem.costs, level[rows]).sum()) >= 1:
        if level[rows[-1]] == top or len(rows) % 16 == 0:
            model = method.fit(X[rows], Y[rows])
        else:
            model = method.condition(model, X[rows[-1:]], Y[rows[-1:]])
        cheap = method.uses_cheap_runs and left >= 1 + max(problem.costs[:-1])
        if problem.function is None:
            free = np.setdiff1d(np.flatnonzero(cheap | (level == top)), rows)
            chosen = method.choose(model, X[free], cheap)
            rows.append(int(free[(X[free] - chosen).norm(dim=1).argmin()]))
        else:
            chosen = method.choose(model, None, cheap).detach()
            level = np.append(level, int((method.labels - chosen[0, -1]).abs().argmin()))
            value = x.new_tensor(problem.function(chosen[:, :-1].numpy())[level[-1]])
            X, Y, rows = torch.cat([X, chosen]), torch.cat([Y, value[None]]), [*rows, len(X)]
    paid, accurate = np.take(problem.costs, level[rows]).cumsum(), level[rows] == top
    regret = (best_value(problem) - Y[:, 0].numpy()) / problem.y[-1].std()
    found = np.where(accurate, regret[rows], np.inf)
    model = method.condition(model, X[rows[-1:]], Y[rows[-1:]])
    recommended = int(method.mean(model, X[level == top]).argmax())
    return {
        "first_regret": float(regret[level == top][: problem.start[-1]].min()),
        **{f"regret_{c}": float(found[paid <= c + 1e-9].min()) for c in range(6, BUDGET + 1)},
        "recommended_regret": float(regret[level == top][recommended]),
        "cheap_runs": int((~accurate[sum(start) :]).sum()),
        "top_runs": int(accurate[sum(start) :].sum()),
        "cpu_seconds": time.process_time() - began,
    }


def interval(values):
    """The mean, and half the width of its 95% interval."""
    half = stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)
    return f"{np.mean(values):.3f} ± {half:.3f}"


def report(name, rows):
    def column(method, title):
        return np.array([float(row[title]) for row in rows if row["method"] == method])

    marks, table = [f"regret_{cost}" for cost in (6, 9, BUDGET)], []
    others = ["recommended_regret", "cheap_runs", "top_runs"]
    ours = column("CoKriging", marks[-1])
    for method in dict.fromkeys(row["method"] for row in rows):
        final = column(method, marks[-1])
        paired = interval(final - ours) if len(final) == len(ours) else ""
        cells = [interval(column(method, title)) for title in [*marks, *others]]
        table.append([method, *cells, paired])
    header = ["Method", *marks, *others, "Final regret less CoKriging's, by seed"]
    print_table(f"{name}: means with 95% intervals", header, table)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, help="by default 15 or 5, by problem")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    path = RESULTS / "optimisation.csv"
    rows = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
    for name in options.problems:
        seeds = range(options.seeds or (15 if name in MORE_SEEDS else 5))
        problems = [PROBLEMS[name](np.random.default_rng(seed)) for seed in seeds]
        if problems[0] is None:
            print(f"Skipped {name}: the data folder lacks its table.")
            continue
        for method in options.methods:
            if method in ("SMT", "Emukit") and name not in OBJECTIVES:
                continue
            rows = [row for row in rows if (row["problem"], row["method"]) != (name, method)]
            for seed, problem in enumerate(problems):
                scores = trial(problem, METHODS[method], seed)
                rows.append({"problem": name, "method": method, "seed": seed, **scores})
            save_results("optimisation", rows)
        report(name, [row for row in rows if row["problem"] == name])


if __name__ == "__main__":
    main()
