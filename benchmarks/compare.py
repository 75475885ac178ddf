"""Compare the default CoKriging with SMT, Emukit and BoTorch.

    python -m benchmarks.compare                    # error, calibration, time and memory
    python -m benchmarks.compare speed              # time alone, at 20 to 1,000 low points
    python -m benchmarks.compare --methods ours     # rerun ours beside the peers' stored results

Each fit runs in its own process on one thread, after a warm-up. Times are CPU seconds for fit
plus prediction. Memory is the rise of the process's peak resident size.
"""

import argparse
import contextlib
import json
import math
import multiprocessing
import resource
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from benchmarks import suite
from benchmarks.common import print_table
from benchmarks.peers import METHODS, PEERS
from mfgp_torch import metrics

WARM_UP = suite.FUNCTIONS["forrester"](seed=1000)
RSS_PER_MB = 2**20 if sys.platform == "darwin" else 2**10


class OutOfTime(BaseException):
    """Not an `Exception`, so that no optimiser's retry loop swallows it."""


def attempt(method, case, cap):
    """Return the prediction (None if there is none), a status and the CPU seconds used."""

    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    start = time.process_time()
    try:
        signal.setitimer(signal.ITIMER_PROF, cap, 1)
        # Some peers print whole spectra when a factorisation fails.
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
            prediction, status = METHODS[method](case), "ok"
    except OutOfTime:
        prediction, status = None, "capped"
    except Exception as error:
        prediction, status = None, f"failed: {error!r:.100}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return prediction, status, time.process_time() - start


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
    np.random.seed(seed)
    torch.manual_seed(seed)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    prediction, status, seconds = attempt(method, case, cap)
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / RSS_PER_MB
    result = {"status": status, "seconds": seconds, "memory": memory}
    return f"{name}/{seed}/{method}", result | (
        score(prediction, case.test_y) if prediction else {}
    )


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def run_all(tasks, jobs, folder):
    """Store each result as it arrives: ours in `ours.json` and the others in `peers.json`."""
    for method in {task[0] for task in tasks}:
        attempt(method, WARM_UP, 60)
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    context = multiprocessing.get_context("fork")
    with threadpool_limits(1), context.Pool(jobs, maxtasksperchild=1) as pool:
        for key, result in pool.imap_unordered(run, tasks):
            print(f"{key}: {result['status']}, {result['seconds']:.2f} s", file=sys.stderr)
            path = folder / ("ours.json" if key.endswith("/ours") else "peers.json")
            draft = path.with_suffix(".draft")
            draft.write_text(json.dumps(read(path) | {key: result}, indent=1))
            draft.replace(path)


def combine(runs):
    """Average a method's seeds on one problem. It has scores only if some seed finished."""
    scored = [run for run in runs if run["status"] == "ok"]
    timed = [run for run in runs if not run["status"].startswith("failed")]
    cell = {"finished": len(scored), "runs": len(runs)}
    if timed:
        cell["seconds"] = gmean([run["seconds"] for run in timed])
        cell["memory"] = max(run["memory"] for run in timed)
    if scored:
        cell["error"] = gmean([run["error"] for run in scored])
        cell["coverage"] = np.mean([run["coverage"] for run in scored])
        cell["nlpd"] = np.mean([run["nlpd"] for run in scored])
    return cell


def best_peer(row, key):
    return min(row[peer].get(key, math.inf) for peer in PEERS)


def summarise(table, method):
    rows = [row for row in table.values() if "error" in row[method]]
    if not rows:
        return None

    def ratio(key, reference):
        ratios = [row[method][key] / reference(row) for row in rows]
        return gmean([value for value in ratios if value > 0] or [math.nan])

    def column(key):
        return [row[method][key] for row in rows]

    return [
        method,
        f"{sum(column('finished'))}/{sum(row[method]['runs'] for row in table.values())}",
        ratio("error", lambda row: best_peer(row, "error")),
        np.mean(column("coverage")),
        min(column("coverage")),
        np.mean(column("nlpd")),
        np.median(column("nlpd")),
        1 / ratio("seconds", lambda row: row["MFK"].get("seconds", math.inf)),
        1 / ratio("seconds", lambda row: best_peer(row, "seconds")),
        max(column("memory")),
    ]


def report(half, names, seeds, results):
    def runs(name, method):
        keys = (f"{name}/{seed}/{method}" for seed in seeds)
        return [results[key] for key in keys if key in results]

    def text(cell):
        if "error" not in cell:
            return "capped" if "seconds" in cell else "failed" if cell["runs"] else "not run"
        note = "" if cell["finished"] == len(seeds) else f" ({cell['finished']} of {len(seeds)})"
        return "{error:.3g} / {coverage:.2f} / {nlpd:.3g} / {seconds:.2g}".format(**cell) + note

    table = {name: {method: combine(runs(name, method)) for method in METHODS} for name in names}
    print_table(
        f"The {half} half: RRMS error / coverage of the 95% interval / NLPD / seconds",
        ["Problem", *METHODS],
        [[name, *map(text, row.values())] for name, row in table.items()],
    )
    header = ["Method", "Fits finished", "Error / best peer's", "Mean coverage", "Lowest coverage"]
    header += ["Mean NLPD", "Median NLPD", "Speed / MFK's", "Speed / fastest peer's", "Peak MB"]
    summaries = [summarise(table, method) for method in METHODS]
    print_table(f"The {half} half: ratios are geometric means", header, filter(None, summaries))


def report_speed(results):
    def text(run):
        if run is None or run["status"].startswith("failed"):
            return "failed" if run else "not run"
        if run["status"] == "capped":
            return f"over {run['seconds']:.0f}"
        return f"{run['seconds']:.3g} ({run['error']:.2g})"

    def speedup(runs, peers):
        timed = [runs[peer] for peer in peers if text(runs[peer]) not in ("failed", "not run")]
        if not timed or not runs["ours"] or runs["ours"]["status"] != "ok":
            return "-"
        fastest = min(timed, key=lambda run: run["seconds"])
        bound = "over " if fastest["status"] == "capped" else ""
        return f"{bound}{fastest['seconds'] / runs['ours']['seconds']:.1f}"

    rows = []
    for name in suite.SPEED:
        runs = {method: results.get(f"{name}/0/{method}") for method in METHODS}
        rows.append([name, *map(text, runs.values()), speedup(runs, ["MFK"]), speedup(runs, PEERS)])
    header = ["Problem, points", *METHODS, "Speed / MFK's", "Speed / fastest peer's"]
    print_table("Seconds for fit plus prediction (RRMS error)", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["accuracy", "speed"], default="accuracy")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--half", nargs="+", choices=suite.HALVES, default=list(suite.HALVES))
    parser.add_argument("--problems", nargs="+", help="run only these; all are reported")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--cap", type=float, default=30, help="CPU seconds allowed for one fit")
    parser.add_argument("--jobs", type=int, default=1, help="fits to run at once")
    parser.add_argument("--reuse", action="store_true", help="skip peers' fits that are stored")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    options = parser.parse_args()

    halves = {half: list(filter(suite.load, suite.HALVES[half])) for half in options.half}
    names, seeds = [name for half in halves.values() for name in half], options.seeds
    if options.part == "speed":
        names, seeds = list(suite.SPEED), [0]
    stored = read(options.output / "peers.json") if options.reuse else {}
    tasks = [
        (method, name, seed, options.cap)
        for seed in seeds
        for name in names
        for method in options.methods
        if f"{name}/{seed}/{method}" not in stored and name in (options.problems or names)
    ]
    run_all(tasks, options.jobs, options.output)
    results = read(options.output / "peers.json") | read(options.output / "ours.json")
    if options.part == "speed":
        return report_speed(results)
    for half, names in halves.items():
        if absent := sorted(set(suite.HALVES[half]) - set(names)):
            print(f"\nSkipped, as the data folder lacks them: {', '.join(absent)}")
        report(half, names, seeds, results)


if __name__ == "__main__":
    main()
