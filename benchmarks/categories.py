"""Learned categories beside one-hot coding, BoTorch's MixedSingleTaskGP and SMT's mixed kernels.

Goldstein (Pelamatti et al., "Efficient global optimization of constrained mixed variable problems")
has two numbers and two inputs of three categories; the cantilever beam (Roustant et al., "Group
kernels for Gaussian process metamodels with categorical inputs"), as SMT ships it, has two numbers
and twelve sections. Each gets a Latin hypercube with shuffled labels, and 500 test points.

perovskite_gap has 14 fractions and a phase. Every method gets 60 random HSE rows and is scored on
the others. The peers take one source, so only one-hot coding is compared with 150 PBE rows added,
over ten seeds. The rest has three, since the peers take minutes.

One-hot coding is our own model on indicator columns. The peers have their defaults, but for three
starts in SMT and its `eval_noise` on the perovskites. Errors are divided by the test values'
standard deviation, NLPD is of standardised values, and seconds are process time.

    python -m benchmarks.categories [--ours]    (--ours keeps the peers' saved rows)
"""

import csv
import sys
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

from benchmarks.common import RESULTS, print_table, read_table, save_results
from mfgp_torch import CoKriging, Kriging, metrics, stack_levels


class Case(NamedTuple):
    """Numbers lie in [0, 1], and come before the categories, which have these `counts`."""

    levels: list
    test: np.ndarray
    truth: np.ndarray
    counts: list
    measured: bool = False

    @property
    def cat_dims(self):
        return list(range(self.test.shape[1]))[-len(self.counts) :]


def goldstein(x, codes):
    (a, b), (c, d) = 100 * x.T, 20.0 + 30 * codes.T
    terms = [
        53.3108 + 0.184901 * a - 5.02914e-6 * a**3 + 7.72522e-8 * a**4,
        -0.0870775 * b - 0.106959 * c + 7.98772e-6 * c**3 + 0.00242482 * d + 1.32851e-6 * d**3,
        -0.00146393 * a * b - 0.00301588 * a * c - 0.00272291 * a * d + 0.0017004 * b * c,
        0.0038428 * b * d - 0.000198969 * c * d + 1.86025e-5 * a * b * c - 1.88719e-6 * a * b * d,
        2.50923e-5 * a * c * d - 5.62199e-5 * b * c * d,
    ]
    return sum(terms)


def beam(x, codes):
    from smt.problems import MixedCantileverBeam

    return MixedCantileverBeam()(np.column_stack([codes, 10 + 10 * x[:, 0], 1 + x[:, 1]])).ravel()


def function(formula, counts, rows, seed):
    rng = np.random.default_rng(seed)
    labels = [rng.permutation(count) for count in counts]

    def draw(size):
        unit = qmc.LatinHypercube(2 + len(counts), seed=rng).random(size)
        codes = (unit[:, 2:] * counts).astype(int)
        shown = [own[column] for own, column in zip(labels, codes.T, strict=True)]
        return np.column_stack([unit[:, :2], *shown]), formula(unit[:, :2], codes)

    return Case([draw(rows)], *draw(500), counts)


def perovskite(table, output, cheap, seed):
    rng, y = np.random.default_rng(seed), table[output]
    phases, codes = np.unique(table["c_phase"], return_inverse=True)
    X = np.column_stack([*(v for name, v in table.items() if name.startswith("x_")), codes])
    top, low = (rng.permutation(np.flatnonzero(table["source"] == source)) for source in (1, 0))
    levels = [(X[rows], y[rows]) for rows in (low[:cheap], top[:60]) if len(rows)]
    return Case(levels, X[top[60:]], y[top[60:]], [len(phases)], True)


def ours(case, **options):
    several = len(case.levels) > 1
    model = (CoKriging if several else Kriging)(
        *(stack_levels(case.levels) if several else case.levels[0]), **options
    )
    return model.fit().predict(case.test, observation_noise=case.measured)


def one_hot(case):
    def coded(X):
        pairs = zip(case.cat_dims, case.counts, strict=True)
        indicators = [np.eye(count)[X[:, i].astype(int)] for i, count in pairs]
        return np.column_stack([X[:, : case.cat_dims[0]], *indicators])

    levels = [(coded(X), y) for X, y in case.levels]
    return ours(case._replace(levels=levels, test=coded(case.test)))


def botorch(case):
    X, y = map(torch.as_tensor, case.levels[0])
    model = MixedSingleTaskGP(X, y[:, None], case.cat_dims)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(torch.as_tensor(case.test), observation_noise=case.measured)
        return posterior.mean, posterior.variance


def smt(kernel, case):
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    variables = [FloatVariable(0, 1) for _ in range(case.cat_dims[0])]
    variables += [CategoricalVariable([str(i) for i in range(count)]) for count in case.counts]
    model = KRG(
        design_space=DesignSpace(variables),
        categorical_kernel=MixIntKernelType[kernel],
        hyper_opt="Cobyla",
        n_start=3,
        eval_noise=case.measured,
        print_global=False,
    )
    model.set_training_values(*case.levels[0])
    model.train()
    return model.predict_values(case.test), None


OURS = {"learned": lambda case: ours(case, cat_dims=case.cat_dims), "one-hot": one_hot}
PEERS = {"MixedSingleTaskGP": botorch} | {
    f"SMT {kernel}": partial(smt, kernel) for kernel in ("GOWER", "CONT_RELAX", "HOMO_HSPHERE")
}


def problems():
    found = {
        "Goldstein": partial(function, goldstein, [3, 3], 36),
        "beam": partial(function, beam, [12], 60),
    }
    table = read_table("tables/perovskite_gap.csv")
    if not table:
        print("Skipping perovskite_gap: its file is not in the data folder.")
    for name in ("band_gap", "decomposition") if table else ():
        found[name] = partial(perovskite, table, f"y_{name}_ev", 0)
        found[f"{name}, two sources"] = partial(perovskite, table, f"y_{name}_ev", 150)
    return found


def scores(method, case):
    torch.manual_seed(0)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        mean, variance = method(case)
    row = {"error": metrics.rrms(mean, case.truth), "seconds": time.process_time() - start}
    if variance is not None:
        row["nlpd"] = metrics.nlpd(mean, variance, case.truth) - float(np.log(case.truth.std()))
        row["coverage"] = metrics.coverage(mean, variance, case.truth)
    return row


def main(methods):
    rows = [
        {"problem": problem, "method": name, "seed": seed, **scores(method, case(seed))}
        for problem, case in problems().items()
        for name, method in methods.items()
        for seed in range(10 if "two sources" in problem else 3)
        if name in OURS or "two sources" not in problem
    ]
    if methods is OURS:
        with open(RESULTS / "categories.csv", newline="") as file:
            rows += [row for row in csv.DictReader(file) if row["method"] not in OURS]
    save_results("categories", rows)
    errors = {}
    for row in rows:
        errors.setdefault((row["problem"], row["method"]), []).append(float(row["error"]))
    means = [[*key, np.mean(values)] for key, values in sorted(errors.items())]
    print_table("Mean error", ["problem", "method", "error"], means)


if __name__ == "__main__":
    main(OURS if "--ours" in sys.argv else OURS | PEERS)
