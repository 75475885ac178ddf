"""Multi-fidelity optimisation: regret against cost, beside BoTorch's own models.

    python -m benchmarks.optimisation [PROBLEM ...] [--methods ...] [--seeds 15]

Each seed draws 600 candidates (COF has 608 in all) and a nested first design. Costs are counted in
top-level runs, at each level's mean run time. Regret is the best candidate's value less the best
top-level value measured, over the candidates' standard deviation, so cheap runs alone earn nothing.

- CoKriging: `ActiveLearner(acquisition="optimize")` with its defaults.
- SingleTaskMultiFidelityGP: BoTorch's lower-bound max-value entropy search per unit cost.
- SingleTaskGP: LogEI on the top level, where it also spends the cost of the first design.

Every method is refitted after each top-level run and at every 16th row, conditions on the rows in
between, and is offered cheap runs only while the budget still holds a top-level run after them.
"useless" is Hartmann's top level with an unrelated cheap one. The results file has the regret at
each whole cost, and that of the candidate with the best final mean, measured or not. Rows of the
problems and methods that were not run are kept.
"""

import argparse
import csv
import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import (
    InverseCostWeightedUtility,
    LogExpectedImprovement,
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf_discrete
from botorch.test_functions.multi_fidelity import AugmentedHartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from benchmarks import functions
from benchmarks.common import RESULTS, print_table, read_table, save_results
from mfgp_torch import ActiveLearner, CoKriging

CANDIDATES, BUDGET = 600, 12


class Problem(NamedTuple):
    x: np.ndarray  # candidates
    y: list  # their values at each level, to be maximised
    costs: list
    fidelities: list  # what BoTorch's model is told of each level
    start: list  # rows of each level in the first design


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


PROBLEMS = {each.__name__: each for each in (hartmann, branin, cof, lcbench, useless)}


def at_level(x, level):
    return torch.nn.functional.pad(x, (0, 1), value=level)


class Ours:
    def __init__(self, x, problem, seed):
        self.x, self.costs, self.seed = x, problem.costs, seed
        self.labels = x.new_tensor(range(len(problem.costs)))

    def fit(self, X, Y):
        return CoKriging(X, Y).fit()

    def choose(self, model, choices, cheap):
        costs = self.costs if cheap else None
        learner = ActiveLearner(model, self.x, costs=costs, acquisition="optimize", seed=self.seed)
        return learner.ask() if cheap else at_level(learner.ask(), self.labels[-1])


class MultiFidelity:
    def __init__(self, x, problem, seed):
        self.x, self.costs, self.labels = x, *map(x.new_tensor, (problem.costs, problem.fidelities))

    def build(self, X, Y):
        return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[X.shape[1] - 1])

    def fit(self, X, Y):
        model = self.build(X, Y)
        return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model

    def acquisition(self, model):
        def cost(X):
            return self.costs[torch.searchsorted(self.labels, X[..., -1:].contiguous())]

        return qMultiFidelityLowerBoundMaxValueEntropy(
            model,
            at_level(self.x, self.labels[-1]),
            cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(cost)),
            project=lambda X: at_level(X[..., :-1], self.labels[-1]),
        )

    def choose(self, model, choices, cheap):
        return optimize_acqf_discrete(self.acquisition(model), 1, choices)[0]


class SingleFidelity(MultiFidelity):
    def build(self, X, Y):
        self.best = Y.max()
        # The level column is constant here, so it changes no covariance.
        return SingleTaskGP(X, Y)

    def acquisition(self, model):
        return LogExpectedImprovement(model, self.best)


METHODS = {
    "CoKriging": Ours,
    "SingleTaskMultiFidelityGP": MultiFidelity,
    "SingleTaskGP": SingleFidelity,
}


def trial(problem, kind, seed):
    """Return the regret at each whole cost, the runs chosen, and the CPU seconds."""
    torch.manual_seed(seed)
    began, x, top = time.process_time(), torch.from_numpy(problem.x), len(problem.costs) - 1
    x = (x - x.amin(0)) / (x.amax(0) - x.amin(0))
    method, start = kind(x, problem, seed), problem.start
    if kind is SingleFidelity:
        start = [0] * top + [round(np.dot(problem.costs, start))]
    # One entry for each candidate at each level.
    X = torch.cat([at_level(x, label) for label in method.labels])
    Y, level = x.new_tensor(np.concatenate(problem.y))[:, None], np.arange(len(X)) // len(x)
    price = np.array(problem.costs)[level]
    rows = [s * len(x) + i for s, count in enumerate(start) for i in range(count)]
    while (left := BUDGET + 1e-9 - price[rows].sum()) >= 1:
        if level[rows[-1]] == top or len(rows) % 16 == 0:
            model = method.fit(X[rows], Y[rows])
        else:
            model = model.condition_on_observations(X[rows[-1:]], Y[rows[-1:]])
        cheap = kind is not SingleFidelity and left >= 1 + max(problem.costs[:-1])
        free = np.setdiff1d(np.flatnonzero(cheap | (level == top)), rows)
        with torch.no_grad():
            chosen = method.choose(model, X[free], cheap)
        rows.append(int(free[(X[free] - chosen).norm(dim=1).argmin()]))
    truth, paid, accurate = problem.y[-1], price[rows].cumsum(), level[rows] == top
    found = np.where(accurate, Y[rows, 0].numpy(), truth.min())
    model = model.condition_on_observations(X[rows[-1:]], Y[rows[-1:]])
    recommended = int(model.posterior(X[level == top]).mean.argmax())
    return {
        **{
            f"regret_{cost}": float((truth.max() - found[paid <= cost + 1e-9].max()) / truth.std())
            for cost in range(6, BUDGET + 1)
        },
        "recommended_regret": float((truth.max() - truth[recommended]) / truth.std()),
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
    parser.add_argument("--seeds", type=int, default=15)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    path = RESULTS / "optimisation.csv"
    rows = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
    for name in options.problems:
        problems = [PROBLEMS[name](np.random.default_rng(seed)) for seed in range(options.seeds)]
        if problems[0] is None:
            print(f"Skipped {name}: the data folder lacks its table.")
            continue
        for method in options.methods:
            rows = [row for row in rows if (row["problem"], row["method"]) != (name, method)]
            for seed, problem in enumerate(problems):
                scores = trial(problem, METHODS[method], seed)
                rows.append({"problem": name, "method": method, "seed": seed, **scores})
            save_results("optimisation", rows)
        report(name, [row for row in rows if row["problem"] == name])


if __name__ == "__main__":
    main()
