"""Multi-fidelity optimisation: regret against cost, beside BoTorch's own models.

    python -m benchmarks.optimisation [hartmann] [cof]

Both multi-fidelity models run BoTorch's lower-bound max-value entropy search per unit cost, in the
same loop and from the same first design. Single-fidelity LogEI spends that design's cost on the
top level. Regret is the optimum less the best top-level value measured, so cheap runs alone earn
nothing. Hyperparameters are refitted after every top-level run and at every tenth row.
"""

import argparse
import time
import warnings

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
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from botorch.test_functions.multi_fidelity import AugmentedHartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.common import print_table, read_table
from mfgp_torch import CoKriging


def at_level(x, level):
    return torch.nn.functional.pad(x, (0, 1), value=level)


class Hartmann:
    """BoTorch's augmented Hartmann function at fidelities 0.5, 0.75 and 1."""

    title = "Augmented Hartmann, cost in top-level runs"
    costs = torch.tensor([0.1, 0.3, 1.0], dtype=torch.float64)
    fidelities = torch.tensor([0.5, 0.75, 1.0], dtype=torch.float64)
    start, marks, optimum = (16, 8, 4), (10, 13, 16), 3.32237

    def pool(self, X, y):
        """Candidates: half uniform, and half scattered about the best points of each level."""
        uniform = torch.rand(512, 6, dtype=torch.float64)
        if X is None:
            return uniform
        best = torch.stack([X[X[:, -1] == s][y[X[:, -1] == s].argmax()] for s in X[:, -1].unique()])
        steps = torch.randn_like(uniform) * 0.2 * 0.05 ** torch.rand(512, 1)
        return torch.cat([uniform, (best[torch.arange(512) % len(best), :-1] + steps).clamp(0, 1)])

    def measure(self, X):
        level = X[:, -1].long()
        function = AugmentedHartmann(negate=True)
        return function(torch.cat([X[:, :-1], self.fidelities[level, None]], 1)), self.costs[level]


class Materials:
    """The COF table. A choice uses each level's mean run time, and pays the real one."""

    title = "COF selectivity, cost in hours"
    fidelities = torch.tensor([1 / 3, 2 / 3], dtype=torch.float64)
    start, marks = (10, 3), (25, 40, 60)

    def __init__(self, table):
        def columns(*names):
            return torch.from_numpy(np.column_stack([table[name] for name in names]))

        x = columns(*list(table)[1:15])
        self.x = (x - x.amin(0)) / (x.amax(0) - x.amin(0))
        self.y = columns("y_low_henry", "y_high_gcmc")
        self.hours = columns("henry_total_elapsed_time_min", "gcmc_elapsed_time_min") / 60
        self.costs, self.optimum = self.hours.mean(0), float(self.y[:, 1].max())

    def pool(self, X, y):
        return self.x[torch.randperm(len(self.x))]

    def measure(self, X):
        where = (X[:, None, :-1] - self.x).norm(dim=-1).argmin(1), X[:, -1].long()
        return self.y[where], self.hours[where]


def entropy_search(model, problem, pool):
    top = len(problem.costs) - 1
    cost = GenericDeterministicModel(lambda X: problem.costs[X[..., -1:].long()])
    return qMultiFidelityLowerBoundMaxValueEntropy(
        model,
        at_level(pool, top),
        cost_aware_utility=InverseCostWeightedUtility(cost),
        project=lambda X: at_level(X[..., :-1], top),
    )


def ours(problem, X, Y):
    return CoKriging(X, Y)


def botorch_multi_fidelity(problem, X, Y):
    # Maps the level numbers to the evenly spaced fidelities that the model's kernel expects.
    first, second = problem.fidelities[:2]
    bounds = torch.stack([-first, 1 - first]).unsqueeze(-1) / (second - first)
    column = X.shape[1] - 1
    levels = Normalize(X.shape[1], indices=[column], bounds=bounds)
    return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[column], input_transform=levels)


def single_fidelity(problem, X, Y):
    # The level column is constant here, so it changes no covariance.
    return SingleTaskGP(X, Y)


METHODS = {
    "CoKriging": ours,
    "SingleTaskMultiFidelityGP": botorch_multi_fidelity,
    "SingleTaskGP": single_fidelity,
}


def trial(problem, method, seed):
    """Return the regret at each mark, the cheap and top runs chosen, and the CPU seconds."""
    torch.manual_seed(seed)
    began, top, pool = time.process_time(), len(problem.costs) - 1, problem.pool(None, None)
    counts = dict(enumerate(problem.start))
    if method is single_fidelity:
        counts = {top: round(float(problem.costs.numpy() @ problem.start / problem.costs[-1]))}
    X = torch.cat([at_level(pool[:count], level) for level, count in counts.items()])
    (y, paid), first = problem.measure(X), len(X)
    while paid.sum() < problem.marks[-1]:
        if X[-1, -1] == top or len(X) % 10 == 0:
            model = method(problem, X, y[:, None])
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        else:
            model = model.condition_on_observations(X[-1:], y[-1:, None])
        pool = problem.pool(X, y)
        if method is single_fidelity:
            acquisition = LogExpectedImprovement(model, y.max())
        else:
            acquisition = entropy_search(model, problem, pool)
        choices = torch.cat([at_level(pool, level) for level in counts])
        choices = choices[torch.cdist(choices, X).amin(1) > 1e-6]
        X = torch.cat([X, optimize_acqf_discrete(acquisition, 1, choices)[0]])
        y, paid = problem.measure(X)
    is_top = X[:, -1] == top
    within = [is_top & (paid.cumsum(0) <= mark + 1e-9) for mark in problem.marks]
    regrets = [problem.optimum - float(y.where(rows, 0).max()) for rows in within]
    chosen = int(is_top[first:].sum())
    return *regrets, len(X) - first - chosen, chosen, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=["hartmann", "cof"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--models", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table = read_table("cof_xe_kr.csv")
    problems = {"hartmann": Hartmann(), "cof": table and Materials(table)}
    for name in options.problems:
        if not (problem := problems[name]):
            print(f"Skipped {name}: the data folder lacks its table.")
            continue
        rows = []
        for title in options.models:
            method = METHODS[title]
            trials = np.array([trial(problem, method, seed) for seed in range(options.seeds)])
            rows.append([title, *np.median(trials, 0), trials[:, 2].mean(), trials[:, 4].min()])
        header = ["Model", *(f"Regret at {mark}" for mark in problem.marks), "Cheap runs"]
        header += ["Top runs", "CPU seconds", "Mean final regret", "Fewest top runs"]
        print_table(f"{problem.title}: medians of {options.seeds} seeds", header, rows)


if __name__ == "__main__":
    main()
