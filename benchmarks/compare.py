"""Compare the default CoKriging with SMT, Emukit and BoTorch.

    python -m benchmarks.compare                    # everything: some CPU-hours
    python -m benchmarks.compare --methods ours     # rerun ours beside the stored rows of the rest
    python -m benchmarks.compare --methods          # only print the summaries

Each fit runs in its own process on one thread, after a warm-up. Times are CPU seconds for fit
plus prediction. Memory is the rise of the process's peak resident size. Our models run on ten
seeded designs of each problem (six of a simulator) and the peers on three, and a ratio uses the
seeds that both finished. Intervals are 95% bootstrap intervals over problems.
"""

import argparse
import contextlib
import csv
import multiprocessing
import resource
import signal
import sys
import time
import warnings
from collections import defaultdict

import numpy as np
import torch
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from benchmarks import suite
from benchmarks.common import RESULTS, print_table, save_results
from benchmarks.peers import METHODS, PEERS
from mfgp_torch import ModelWarning, metrics

WARM_UP = suite.FUNCTIONS["forrester"](seed=1000)
RSS_PER_MB = 2**20 if sys.platform == "darwin" else 2**10


class OutOfTime(BaseException):
    """Not an `Exception`, so that no optimiser's retry loop swallows it."""


def attempt(method, case, cap):
    """Return the prediction (None if there is none), and its status, seconds and warnings."""

    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    start, caught = time.process_time(), []
    try:
        signal.setitimer(signal.ITIMER_PROF, cap, 1)
        # Some peers print whole spectra when a factorisation fails.
        with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(None):
            warnings.simplefilter("always", ModelWarning)
            prediction, status = METHODS[method](case), "ok"
    except OutOfTime:
        prediction, status = None, "capped"
    except Exception as error:
        prediction, status = None, f"failed: {error!r:.100}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    warned = int(any(each.category is ModelWarning for each in caught))
    return prediction, {"status": status, "seconds": time.process_time() - start, "warned": warned}


def score(prediction, truth):
    mean, variance = (np.asarray(part).ravel() for part in prediction)
    if not np.isfinite([mean, variance]).all():
        return {"status": "failed: not finite"}
    # Scores are in units of the test values' spread. The floor spares a method whose variance
    # rounds to zero or below an infinite penalty.
    spread = truth.std()
    scaled = mean / spread, np.maximum(variance / spread**2, 1e-12), truth / spread
    return {
        "error": metrics.rrms(mean, truth),
        "coverage": metrics.coverage(*scaled),
        "nlpd": metrics.nlpd(*scaled),
    }


def run(task):
    method, name, seed, cap = task
    case = suite.load(name, seed)
    attempt(method, WARM_UP, 0.2)  # touches the pages that the fork left unmapped
    torch.set_grad_enabled(True)  # The warm-up may have been stopped while it had this off.
    np.random.seed(seed)
    torch.manual_seed(seed)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    prediction, result = attempt(method, case, cap)
    result["memory"] = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / RSS_PER_MB
    group = next(group for group, names in suite.GROUPS.items() if name in names)
    key = {"group": group, "problem": name, "seed": seed, "method": method}
    return key | result | (score(prediction, case.test_y) if prediction else {})


def stored():
    """The rows of `results/compare.csv`, with numbers as numbers and empty cells left out."""
    if not (RESULTS / "compare.csv").exists():
        return []
    with open(RESULTS / "compare.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    kinds = dict.fromkeys(["group", "problem", "method", "status"], str) | {"seed": int}
    return [{k: kinds.get(k, float)(v) for k, v in row.items() if v} for row in rows]


def run_all(tasks, jobs):
    """Store each result as it arrives, in place of an earlier one of the same fit."""
    for method in {task[0] for task in tasks}:
        attempt(method, WARM_UP, 60)
    torch.set_num_threads(1)
    rows = {(row["problem"], row["seed"], row["method"]): row for row in stored()}
    context = multiprocessing.get_context("fork")
    with threadpool_limits(1), context.Pool(jobs, maxtasksperchild=1) as pool:
        for row in pool.imap_unordered(run, tasks):
            rows[key := (row["problem"], row["seed"], row["method"])] = row
            print(f"{key}: {row['status']}, {row['seconds']:.2f} s", file=sys.stderr)
            save_results("compare", [rows[key] for key in sorted(rows)])


def interval(values, statistic):
    """A statistic of one value per problem, and the ends of its bootstrap interval."""
    values = np.array([value for value in values if np.isfinite(value)])
    if not len(values):
        return (np.nan,) * 3
    draws = np.random.default_rng(0).choice(values, (2000, len(values)))
    return statistic(values), *np.quantile(statistic(draws, axis=1), [0.025, 0.975])


def ratio(runs, others, key):
    """The geometric mean of a score over another method's, on the seeds that both have."""
    pairs = [
        run[key] / others[s][key]
        for s, run in runs.items()
        if key in run and key in others.get(s, ())
    ]
    return gmean(pairs) if pairs else np.nan


def summaries(rows):
    """For each group and method, figures as `(value, lower, upper)` or as plain numbers."""
    runs = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for row in rows:
        runs[row["group"]][row["method"]][row["problem"]][row["seed"]] = row
    for group, methods in runs.items():
        for method, problems in list(methods.items()):
            fits = [run for seeds in problems.values() for run in seeds.values()]

            def means(key, problems=problems):
                found = (
                    [run[key] for run in seeds.values() if key in run]
                    for seeds in problems.values()
                )
                return [np.mean(values) for values in found if values]

            def against(others, key, problems=problems, methods=methods):
                found = [
                    [ratio(seeds, methods.get(m, {}).get(name, {}), key) for m in others]
                    for name, seeds in problems.items()
                ]
                return np.fmax.reduce(found, axis=1)

            yield {
                "group": group,
                "method": method,
                "finished": sum(run["status"] == "ok" for run in fits),
                "fits": len(fits),
                "error / best peer's": interval(against(PEERS, "error"), gmean),
                "worst error / Kriging's": np.fmax.reduce(against(["Kriging"], "error")),
                "coverage": interval(means("coverage"), np.mean),
                "lowest coverage": min(means("coverage"), default=np.nan),
                "mean nlpd": interval(means("nlpd"), np.mean),
                "median nlpd": interval(means("nlpd"), np.median),
                "time / MFK's": interval(against(["MFK"], "seconds"), gmean),
                "time / one start's": interval(against(["MFK, one start"], "seconds"), gmean),
                "warned": np.mean([run.get("warned", 0) for run in fits]),
            }


def default_seeds(method, name):
    if method in PEERS:
        return range(3)
    return range(6 if name in suite.SIMULATORS else 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--groups", nargs="+", choices=suite.GROUPS, default=list(suite.GROUPS))
    parser.add_argument("--problems", nargs="+", help="run only these; all are reported")
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of the default designs")
    parser.add_argument("--cap", type=float, default=20, help="CPU seconds allowed for one fit")
    parser.add_argument("--jobs", type=int, default=1, help="fits to run at once")
    options = parser.parse_args()

    names = options.problems or [name for group in options.groups for name in suite.GROUPS[group]]
    if absent := [name for name in names if not suite.load(name)]:
        print(f"Skipped, as the data folder lacks them: {', '.join(absent)}")
    tasks = [
        (method, name, seed, options.cap)
        for name in names
        for method in options.methods
        for seed in options.seeds or default_seeds(method, name)
        if name not in absent
    ]
    run_all(tasks, options.jobs)
    found = list(summaries(stored()))
    text = "{:.3g} ({:.3g}, {:.3g})".format
    rows = [[text(*v) if isinstance(v, tuple) else v for v in row.values()] for row in found]
    print_table("Ratios are geometric means over problems", list(found[0]), rows)


if __name__ == "__main__":
    main()
