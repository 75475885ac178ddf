"""Choosing the level by cost, against measuring only the top level, at equal total cost.

    python -m benchmarks.cost_aware

The top level costs ten times the low one. Every learner lowers the integrated variance.
"""

import argparse

import numpy as np
from scipy.stats import qmc

from benchmarks import functions
from benchmarks.common import print_table, save_results
from mfgp_torch import ActiveLearner, CoKriging, Kriging, metrics, stack_levels

COSTS = (1, 10)
START = (10, 4)  # points of each level in the first design
STEPS = 5  # the budget after that, in top-level measurements
PROBLEMS = [
    (functions.forrester, 1),
    (functions.currin, 2),
    (functions.himmelblau, 2),
    (functions.park_a, 4),
    (functions.park_b, 4),
    (functions.borehole, 8),
]


def trial(function, dim, seed):
    """Return the three learners' errors, and how often the cost-aware one chose each level."""
    rng = np.random.default_rng(seed)

    def design(count):
        return qmc.LatinHypercube(dim, seed=rng).random(count)

    def measure(X):
        values = np.array(function(X[:, :dim].numpy()))
        return values[X[:, -1].long().numpy(), range(len(X))] if X.shape[1] > dim else values[-1]

    choices, test = design(256), design(1000)
    levels = [(X, function(X)[level]) for level, X in enumerate(map(design, START))]
    model = CoKriging(*stack_levels(levels)).fit()
    aware = ActiveLearner(model, choices, costs=COSTS)
    aware.run(measure, q=2, budget=STEPS * COSTS[1], progress=False)
    top = ActiveLearner(model, choices, acquisition="integrated_variance")
    top.run(measure, STEPS, progress=False)
    alone = ActiveLearner(Kriging(*levels[1]).fit(), choices, acquisition="integrated_variance")
    alone.run(measure, STEPS + START[0] * COSTS[0] // COSTS[1], progress=False)
    truth = function(test)[-1]
    errors = [metrics.rrms(each.model.predict(test)[0], truth) for each in (aware, top, alone)]
    chosen = np.concatenate([step.X[:, -1] for step in aware.history])
    return *errors, np.sum(chosen == 0), np.sum(chosen == 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    titles = ["cost_aware", "top_only_cokriging", "top_only_kriging", "low_added", "top_added"]
    rows, table = [], []
    for function, dim in PROBLEMS:
        trials = [trial(function, dim, seed) for seed in seeds]
        for seed, scores in enumerate(trials):
            scores = dict(zip(titles, map(float, scores), strict=True))
            rows.append({"problem": function.__name__, "inputs": dim, "seed": seed, **scores})
        table.append([function.__name__, dim, *np.median(trials, axis=0)])
    save_results("cost_aware", rows)
    title = f"Median RRMS error over {len(seeds)} seeds, at a total cost of 100"
    print_table(title, ["Function", "Inputs", *titles], table)


if __name__ == "__main__":
    main()
