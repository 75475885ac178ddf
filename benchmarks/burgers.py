"""The Burgers experiments of El-Boukkouri, Garnier & Roustant, and the cost of a solve.

python -m benchmarks.burgers [accuracy | convergence | speed] [--draws 10]
"""

import argparse
import math
import time
import warnings
from functools import cache
from unittest import mock

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

from benchmarks.common import print_table
from mfgp_torch import Ensemble, InputError, ModelWarning, pde
from mfgp_torch.metrics import coverage, rmse
from mfgp_torch.problems import burgers

HIGH, TEST = burgers.grid(10, 10), burgers.grid(60, 60)
HEADER = ["", "RMS x 1e3", "Paper", "Max x 1e2", "Paper", "95% coverage", "Steps", "Converged"]
# The paper's RMS errors (x 1e3) and maximum errors (x 1e2), with their standard deviations.
TABLE_2 = {
    ("gibbs", "kernel"): ("4.20 (0.77)", "3.09 (0.97)"),
    ("gibbs", "mean+kernel"): ("4.19 (0.77)", "3.08 (0.95)"),
    ("gibbs", "mean"): ("57.7 (0.08)", "23.2 (0.21)"),
    ("amplitude", "kernel"): ("4.53 (0.70)", "3.34 (0.75)"),
    ("amplitude", "mean+kernel"): ("4.52 (0.71)", "3.30 (0.73)"),
    ("amplitude", "mean"): ("17.7 (0.05)", "9.9 (0.17)"),
    ("gaussian", "kernel"): ("4.49 (0.68)", "3.29 (0.71)"),
    ("gaussian", "mean+kernel"): ("4.48 (0.68)", "3.26 (0.68)"),
    ("gaussian", "mean"): ("59.8 (0.03)", "29.8 (0.15)"),
}
SECTION_4 = {"kernel": ("40", "14"), "mean+kernel": ("30", "13"), "mean": ("30", "13")}


@cache
def ensemble(case, count=1000):
    members = burgers.low_fidelity(burgers.sample_parameters(count, case), case)
    return Ensemble.from_grid(burgers.axes(10, 20), members)


@cache
def learned(case, family, use, count=1000, **options):
    y = burgers.reference(HIGH, case)
    return pde.learn_prior(ensemble(case, count), HIGH, y, use, family, **options)


def by_hand(*lengthscale):
    kernel = RBFKernel(ard_num_dims=len(lengthscale)).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return pde.Prior(kernel)


def accuracy(draws):
    def row(label, paper, case, prior, physics=True, data=True, even=False):
        truth, scores = burgers.reference(TEST, case), []
        for seed in range(draws if physics else 1):
            conditions = burgers.conditions(case, seed=seed, even=even) if physics else []
            conditions += [pde.Values(HIGH, burgers.reference(HIGH, case))] if data else []
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                solution = pde.solve(conditions, prior)
            mean, variance = solution.predict(TEST)
            errors = 1e3 * rmse(mean, truth), 1e2 * (mean - truth).abs().max()
            report = coverage(mean, variance, truth), solution.steps, solution.converged
            scores.append([float(score) for score in (*errors, *report)])
        centre, spread = np.mean(scores, 0), np.std(scores, 0, ddof=len(scores) > 1)
        rms, worst = (f"{centre[k]:.3g} ({spread[k]:.2g})" for k in (0, 1))
        converged = f"{round(centre[4] * len(scores))} of {len(scores)}"
        return [label, rms, paper[0], worst, paper[1], f"{centre[2]:.2f}", centre[3], converged]

    rows = (
        row(f"{family}, {use}", paper, "burgers", learned("burgers", family, use))
        for (family, use), paper in TABLE_2.items()
    )
    print_table(f"Table 2: Burgers, mean (sd) over {draws} draws", HEADER, rows)
    rows = (
        row(f"gaussian, {use}", paper, "linearized", learned("linearized", "gaussian", use))
        for use, paper in SECTION_4.items()
    )
    print_table("Section 4: linearized Burgers (the paper gives one draw)", HEADER, rows)
    prior = learned("burgers", "gaussian", "kernel")
    rows = [
        row("no accurate data", ("30.9 (20.0)", "19.4 (12.9)"), "burgers", prior, data=False),
        row("no equation", ("50", "28"), "burgers", prior, physics=False),
    ]
    print_table("Section 5.3: ablations (gaussian, kernel)", HEADER, rows)
    prior = learned("varying", "gibbs", "kernel")
    rows = [row("gibbs, kernel", ("34.0 (3.3)", "21.1 (2.4)"), "varying", prior)]
    print_table("Section 5.4: varying convection", HEADER, rows)
    plain = learned("burgers", "gibbs", "kernel", resolve_mean=False, calibrate=False, priors=False)
    prior, none = learned("burgers", "gibbs", "kernel"), ("", "")
    both = [learned("burgers", "gibbs+amplitude", "kernel", degree=degree) for degree in (1, 2)]
    rows = [
        row("gibbs+amplitude, kernel", none, "burgers", both[0]),
        row("gibbs+amplitude, kernel, degree 2", none, "burgers", both[1]),
        row("gibbs, kernel, Halton points", none, "burgers", prior, even=True),
        row("gibbs, kernel, options off", none, "burgers", plain),
        row("by hand: (0.3, 0.05)", none, "burgers", by_hand(0.3, 0.05)),
    ]
    print_table("Other settings on Burgers", HEADER, rows)


def convergence(_):
    def exact(x):
        return torch.sin(math.pi * x + 0.3).prod(-1)

    def elliptic(u, x):
        laplacian = sum(u.d(s, s) for s in range(x.shape[1]))
        return u.value**3 - laplacian - exact(x) ** 3 - x.shape[1] * math.pi**2 * exact(x)

    def neumann(u, x):
        return u.d(0) - math.pi * exact(x) / torch.tan(math.pi * x[:, 0] + 0.3)

    def error(dim, open_side, count):
        box, per_face = [[0.0] * dim, [1.0] * dim], round(count ** (1 - 1 / dim))
        faces = [(s, side) for s in range(dim) for side in (0, 1)]
        conditions = [pde.Residual(elliptic, pde.sample_interior(box, count))]
        if open_side:
            conditions += [
                pde.Residual(neumann, pde.sample_boundary(box, per_face, [faces.pop(1)]))
            ]
        conditions += [pde.Values(pde.sample_boundary(box, per_face * len(faces), faces), exact)]
        solution = pde.solve(conditions, by_hand(*[0.3] * dim), nugget=1e-11)
        X = pde.sample_interior(box, 1000, seed=1)
        return float(rmse(solution.predict(X)[0], exact(X)))

    counts = (25, 50, 100, 200, 400, 800)
    cases = {"2 inputs": (2, False), "2 inputs, Neumann side": (2, True), "3 inputs": (3, False)}
    rows = [[name, *(error(*case, count) for count in counts)] for name, case in cases.items()]
    print_table("RMS error for u^3 - laplacian(u) = f", ["Interior points", *counts], rows)


def speed(_):
    """The time of a whole solve, against the time that it spends in its factorisations."""
    factorise, spent = torch.linalg.cholesky_ex, []

    def timed(matrix):
        start = time.process_time()
        result = factorise(matrix)
        spent.append(time.process_time() - start)
        return result

    def once(prior, seed):
        conditions = [*burgers.conditions(seed=seed), pde.Values(HIGH, burgers.reference(HIGH))]
        spent.clear()
        start = time.process_time()
        with mock.patch.object(torch.linalg, "cholesky_ex", timed):
            pde.solve(conditions, prior)
        total = time.process_time() - start
        return total, len(spent), sum(spent), total / sum(spent)

    rows = []
    for family in ("gaussian", "gibbs"):
        for use in ("kernel", "mean+kernel"):
            prior = learned("burgers", family, use, 100)
            medians = np.median([once(prior, seed) for seed in range(7)], 0)
            rows.append([f"{family}, {use}", *map(float, medians)])
    header = ["Prior", "Solve (s)", "Factorisations", "Their time (s)", "Ratio"]
    print_table("One solve with 1,301 points on one thread, median of 7", header, rows)

    conditions, start = burgers.conditions(interior=100_000), time.process_time()
    try:
        pde.solve(conditions, prior)
    except InputError:
        print(f"\n100,201 points are refused in {time.process_time() - start:.3f} s.")


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "convergence": convergence, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all")
    parser.add_argument("--draws", type=int, default=10, help="draws of collocation points")
    arguments = parser.parse_args()
    if arguments.draws < 1:
        parser.error("--draws must be at least 1")
    torch.set_num_threads(1)
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.draws)
