"""The cost of one likelihood step and one acquisition step, and growth with size.

python -m benchmarks.scaling
"""

import multiprocessing
import resource
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel

import mfgp_torch as mf
from benchmarks import functions, suite
from benchmarks.common import print_table, save_results
from mfgp_torch.fitting import fit, search
from mfgp_torch.fitting.search import blas_threads

ROWS = []


def report(title, header, rows):
    print_table(title, header, rows)
    ROWS.extend({"table": title} | dict(zip(header, row, strict=True)) for row in rows)


def data(low, high):
    return mf.stack_levels(suite.function_case(functions.hartmann6, 6, (low, high), 0).levels)


def median_seconds(tasks, repeats):
    """Time tasks in turn, so that a drift in the machine's speed reaches all alike."""
    times = np.zeros((repeats + 1, len(tasks)))
    for repeat, index in np.ndindex(times.shape):
        start = time.process_time()
        tasks[index]()
        times[repeat, index] = time.process_time() - start
    return np.median(times[1:], 0)


def value_and_gradient(acquisition, points):
    return torch.autograd.grad(acquisition(points).sum(), points)


def joint_objective(X, Y, **options):
    """The objective that a fit would refine, taken from a fit that takes no steps."""

    def stay(objective, *_):
        return search.minimise(objective, [objective.start], 1, 1.0, 1)

    with (
        mock.patch.object(fit, "explore", stay),
        mock.patch.object(fit, "minimise", side_effect=stay) as last,
    ):
        mf.CoKriging(X, Y, fit_size=len(X), **options).fit()
    return last.call_args.args[0]


def likelihood_step():
    X, Y = data(1900, 100)
    matrix = torch.exp(-torch.cdist(X, X)) + torch.eye(len(X))
    rows = []
    for name, kernel in ("Default", None), ("Gaussian", RBFKernel(ard_num_dims=6)):
        # Not in turn: the idle threads of NumPy and torch would spin against each other.
        (bare,) = median_seconds(
            [lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix))], 15
        )
        objective = joint_objective(X, Y, covar_module=kernel)
        with blas_threads(len(X)):
            (step,) = median_seconds([partial(objective, objective.start, True)], 15)
        rows.append([name, 1e3 * step, 1e3 * bare, step / bare])
    report(
        "One step at 2,000 points",
        ["Kernel", "Likelihood and gradient, ms", "Cholesky and inverse, ms", "Ratio"],
        rows,
    )


def acquisition_step():
    rows = []
    for low, high in (40, 10), (450, 50):
        X, Y = data(low, high)
        models = mf.CoKriging(X, Y).fit(), SingleTaskGP(X, Y)
        for name, q, build in [
            ("LogEI", 1, lambda m, _: LogExpectedImprovement(m, 0.0)),
            ("qLogNEI, q = 4", 4, lambda m, top: qLogNoisyExpectedImprovement(m, top)),
        ]:
            torch.manual_seed(0)
            points = torch.rand(20, q, 7, dtype=X.dtype).index_fill(-1, torch.tensor([6]), 1.0)
            points.requires_grad_()
            steps = [partial(value_and_gradient, build(m, X[low:]), points) for m in models]
            times = median_seconds(steps, 100)
            rows.append([len(X), name, 1e3 * times[0], 1e3 * times[1], times[0] / times[1]])
    report(
        "Value and gradient at 20 candidates",
        ["Rows", "Acquisition", "CoKriging, ms", "SingleTaskGP, ms", "Ratio"],
        rows,
    )


def fit_and_predict(sizes):
    low, high, count = sizes
    mf.CoKriging(*data(20, 5)).fit()
    X, Y = data(low, high)
    new = np.random.default_rng(0).random((count, 6))
    start = time.process_time()
    model = mf.CoKriging(X, Y).fit()
    fitted = time.process_time()
    model.predict(new)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [
        f"{low:,} + {high}",
        f"{count:,}",
        fitted - start,
        time.process_time() - fitted,
        round(peak),
    ]


def growth():
    sizes = [
        (100, 10, 1000),
        (1000, 100, 1000),
        (10_000, 1000, 1000),
        (100, 10, 10**5),
        (100, 10, 10**6),
    ]
    # A process each, since the peak memory of one never falls.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(fit_and_predict, sizes, chunksize=1)
    report("Growth, 6 inputs", ["Rows", "Predictions", "Fit, s", "Predict, s", "Peak MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # First, because a process inherits the peak memory of the one that starts it.
    growth()
    likelihood_step()
    acquisition_step()
    save_results("scaling", ROWS)
