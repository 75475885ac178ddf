"""Studies that run themselves: from no data, through failures, and on several workers.

    python -m benchmarks.studies [cold_start] [failures] [workers] [--seeds 10]

- cold_start: `ActiveLearner(CoKriging)` on pools of `benchmarks.optimisation`, beside LogEI with
  `SingleTaskGP` from the same first four accurate runs. Area is the mean regret at the whole
  costs 6 to 12, and integral that over all costs between them. At equal runs is our mean regret
  after 6 to 11 accurate runs, as if cheap ones were free; LogEI's is its integral. The two poor
  sources get four times the seeds, because their figures vary much.
- failures: 24 runs on a bowl whose least working value is on the edge of a failing region, or whose
  runs crash at random. Regret is the recommendation's, over that of the first runs.
- workers: 40 runs that sleep, for times that differ tenfold, on four threads and with a checkpoint.
  Busy is the workers' share of the time from the first start to the last start.
"""

import argparse
import math
import tempfile
import time
import warnings

import numpy as np
import torch

from benchmarks import optimisation
from benchmarks.common import print_table, save_results
from benchmarks.optimisers import SingleFidelity
from mfgp_torch import ActiveLearner, CoKriging, Kriging

POOR = ("useless", "misleading")
POOLS = (*POOR, "aerofoil", "cof")
MARKS = range(6, optimisation.BUDGET + 1)
BETWEEN = np.arange(MARKS[0] + 0.005, MARKS[-1], 0.01)


def cold_start_trial(name, seed):
    problem = optimisation.PROBLEMS[name](np.random.default_rng(seed))
    if problem is None:
        return None
    x, runs = torch.from_numpy(problem.x), []

    def measure(X):
        runs.append((int(X[0, -1]), int((x - X[0, :-1]).norm(dim=1).argmin())))
        return [problem.y[runs[-1][0]][runs[-1][1]]]

    learner = ActiveLearner(CoKriging, x, costs=problem.costs, direction="maximize", seed=seed)
    learner.run(measure, budget=optimisation.BUDGET, progress=False)
    (level, index), truth = np.transpose(runs), problem.y[-1]
    paid, accurate = np.take(problem.costs, level).cumsum(), level == len(problem.costs) - 1
    regret = np.where(accurate, (truth.max() - truth[index]) / truth.std(), np.inf)
    order = [*dict.fromkeys([*index[accurate][:4], *range(len(x))])]
    same_start = problem._replace(x=problem.x[order], y=[y[order] for y in problem.y])
    peer = optimisation.trial(same_start, SingleFidelity, seed)
    return {
        "area": float(np.mean([regret[paid <= cost + 1e-9].min() for cost in MARKS])),
        "log_ei_area": float(np.mean([peer[f"regret_{cost}"] for cost in MARKS])),
        "cheap_spending": float(paid[-1] - accurate.sum()),
        "integral": float(np.mean([regret[paid <= cost].min() for cost in BETWEEN])),
        "at_equal_runs": float(np.mean([regret[accurate][:count].min() for count in MARKS[:-1]])),
        "log_ei_integral": float(np.mean([peer[f"regret_{cost}"] for cost in MARKS[:-1]])),
    }


def bowl(X):
    return 1 + (X[:, 0] - 0.8) ** 2 + (X[:, 1:] - 0.4).square().sum(1)


# The inputs, where runs work, the least value there, and the rate of crashes.
REGIONS = {
    "threshold": (2, lambda X: X[:, 0] < 0.6, 1.04, 0),
    "plane": (4, lambda X: X[:, :3].sum(1) < 1.25, 1 + 0.35**2 / 3, 0),
    "disc": (2, lambda X: (X - X.new_tensor([0.85, 0.4])).norm(dim=1) > 0.25, 1.04, 0),
    "crashes": (4, lambda X: X[:, 0] < 2, 1.0, 0.2),
}


def failures_trial(name, seed):
    (dim, works, least, rate), rng, succeeded = REGIONS[name], np.random.default_rng(seed), []

    def measure(X):
        succeeded.append(bool(works(X)) and rng.random() >= rate)
        return bowl(X) if succeeded[-1] else math.nan

    x = torch.from_numpy(rng.random((200, dim)))
    x = x[works(x)][: 4 * dim]
    model, bounds = Kriging(x, bowl(x)).fit(), [[0] * dim, [1] * dim]
    learner = ActiveLearner(model, bounds=bounds, direction="minimize", seed=seed)
    learner.run(measure, budget=24, on_failure="continue", progress=False)
    best = learner.recommend().X
    return {
        "late_successes": float(np.mean(succeeded[12:])),
        "recommendation_works": float(works(best)),
        "regret": float((bowl(best) - least) / (bowl(x).min() - least)),
        "spent": learner.spent,
    }


SLEEPS = {"0.2 to 2 s": 0.2, "0.5 to 5 s": 0.5}


def workers_trial(name, seed):
    rng, spans = np.random.default_rng(seed), []

    def measure(X):
        began = time.perf_counter()
        time.sleep(SLEEPS[name] * rng.uniform(1, 10))
        spans.append((began, time.perf_counter()))
        return bowl(X)

    learner = ActiveLearner(Kriging, bounds=[[0] * 4, [1] * 4], direction="minimize", seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        learner.run(measure, 40, workers=4, checkpoint=f"{folder}/study.pt", progress=False)
    starts, ends = np.transpose(spans)
    return {"busy": float((np.minimum(ends, starts.max()) - starts).sum() / np.ptp(starts) / 4)}


PARTS = {
    "cold_start": (cold_start_trial, POOLS),
    "failures": (failures_trial, REGIONS),
    "workers": (workers_trial, SLEEPS),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.parts:
        (trial, names), rows, table = PARTS[part], [], []
        for name in names:
            seeds = range(options.seeds * (4 if name in POOR else 1))
            if all(found := [trial(name, seed) for seed in seeds]):
                rows += [{"problem": name, "seed": k, **each} for k, each in enumerate(found)]
                table.append([name, *np.mean([list(each.values()) for each in found], 0)])
        save_results(f"studies_{part}", rows)
        print_table(part, ["Problem", *list(rows[0])[2:]], table)


if __name__ == "__main__":
    main()
