"""ContinuousCoKriging on a mesh study, learning curves and BoTorch's augmented Hartmann function.

poisson_mesh: the prediction at mesh size zero is compared with the known limit, at the inputs that
the finest mesh was run on, beside the error of those runs. The model sees all 860 rows, or each row
with probability 1/4, or all rows of the three coarsest meshes.

lcbench: 80, 40, 20 and 10 random networks at 2, 10, 25 and 50 epochs, scored on 500 others at 50.

Hartmann: 100 uniform points, with a uniform fidelity or with the fidelities 0.5, 0.75 and 1 of
BoTorch's tutorial, scored on 500 points at fidelity 1.

The peer is SingleTaskMultiFidelityGP with its defaults, on the unit cube. Errors are divided by the
test values' standard deviation, NLPD is of standardised values, and seconds are the process time
of a fit and a prediction, after one untimed call.

    python -m benchmarks.continuous [mesh] [peers]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.test_functions import AugmentedHartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.common import print_table, read_table, save_results
from mfgp_torch import ContinuousCoKriging, metrics


def hartmann(seed, levels=None):
    rng, function = np.random.default_rng(seed), AugmentedHartmann()
    X, test = torch.as_tensor(rng.random((100, 7))), torch.as_tensor(rng.random((500, 7)))
    if levels:
        X[:, -1] = torch.as_tensor(rng.choice(levels, len(X)))
    test[:, -1] = 1
    return X, function(X), test, function(test), False


def lcbench(seed, table, output):
    rng = np.random.default_rng(seed)
    x = np.column_stack([values for name, values in table.items() if name.startswith("x_")])
    network = np.unique(x, axis=0, return_inverse=True)[1]
    X = np.column_stack([(x - x.min(0)) / np.ptp(x, axis=0), table["fidelity"] / 50])
    held = np.isin(network, rng.permutation(network.max() + 1)[:500])
    rows = [
        rng.permutation(np.flatnonzero(~held & (table["fidelity"] == epochs)))[:count]
        for epochs, count in {2: 80, 10: 40, 25: 20, 50: 10}.items()
    ]
    train, test = np.concatenate(rows), held & (table["fidelity"] == 50)
    X, y = torch.as_tensor(X), torch.as_tensor(table[output])
    return X[train], y[train], X[test], y[test], True


def ours(X, y, test, measured, **options):
    model = ContinuousCoKriging(X, y, **options).fit()
    return model.predict(test[:, :-1], observation_noise=measured)


def botorch(X, y, test, measured):
    model = SingleTaskMultiFidelityGP(X, y[:, None], data_fidelities=[X.shape[1] - 1])
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(test, observation_noise=measured)
        return posterior.mean[:, 0], posterior.variance[:, 0]


def scores(method, X, y, test, truth, measured):
    torch.manual_seed(0)
    start = time.process_time()
    mean, variance = method(X, y, test, measured)
    return {
        "error": metrics.rrms(mean, truth),
        "nlpd": metrics.nlpd(mean, variance, truth) - float(truth.std().log()),
        "coverage": metrics.coverage(mean, variance, truth),
        "seconds": time.process_time() - start,
    }


def peers():
    problems = {
        "Hartmann, any fidelity": hartmann,
        "Hartmann, three fidelities": lambda seed: hartmann(seed, [0.5, 0.75, 1.0]),
    }
    if table := read_table("tables/lcbench.csv"):
        problems["lcbench, cross entropy"] = lambda s: lcbench(s, table, "y_val_cross_entropy")
        problems["lcbench, accuracy"] = lambda s: lcbench(s, table, "y_val_balanced_accuracy")
    else:
        print("Skipping lcbench: its file is not in the data folder.")
    methods = {
        "ContinuousCoKriging": ours,
        "average=False": partial(ours, average=False),
        "SingleTaskMultiFidelityGP": botorch,
    }
    X, y, test, *_ = hartmann(0)
    for method in methods.values():
        method(X[:10], y[:10], test, False)
    return [
        {"problem": problem, "method": name, "seed": seed, **scores(method, *case(seed))}
        for problem, case in problems.items()
        for seed in range(8)
        for name, method in methods.items()
    ]


def extrapolate(table, rows):
    X = np.column_stack([table["x_forcing"], table["fidelity"]])[rows]
    y, b = table["y_max_solution"][rows], np.linspace(0, 1, 20001)
    finest = X[:, 1] == X[:, 1].min()
    limit = (np.exp(X[finest, :1] * b) * np.sin(np.pi * b)).max(1)
    model = ContinuousCoKriging(X, y, target_fidelity=0).fit()
    mean, variance = model.predict(X[finest, :1])
    return {
        "rmse": metrics.rmse(mean, limit),
        "finest mesh": metrics.rmse(y[finest], limit),
        "coverage": metrics.coverage(mean, variance, limit),
        "half width": 1.96 * float(variance.sqrt().mean()),
        "rate": float(model.rate),
    }


def mesh():
    if not (table := read_table("tables/poisson_mesh.csv")):
        print("Skipping poisson_mesh: its file is not in the data folder.")
        return []
    size = table["fidelity"]
    cases = [("all rows", 0, size > 0), ("three coarsest meshes", 0, size > 0.04)]
    cases += [("a quarter", s, np.random.default_rng(s).random(len(size)) < 0.25) for s in range(5)]
    return [{"problem": name, "seed": s, **extrapolate(table, rows)} for name, s, rows in cases]


if __name__ == "__main__":
    for part in sys.argv[1:] or ["mesh", "peers"]:
        if rows := {"mesh": mesh, "peers": peers}[part]():
            save_results(f"continuous_{part}", rows)
            print_table(part, list(rows[0]), [row.values() for row in rows])
