"""The Burgers experiments of El-Boukkouri, Garnier & Roustant, and the cost of a solve.

python -m benchmarks.burgers [accuracy | lengths | adaptive | convergence | speed] [--draws N]

Each draw takes 1,000 interior and 201 boundary points, independent and uniform as in the paper.
Errors are absolute, on a 60 x 60 grid, against the Cole-Hopf or a Chebyshev solution. Priors are
learned once, from 1,000 cheap runs on a 10 x 20 grid and accurate values on a 10 x 10 grid.

The cheap runs are of two kinds. "Nearly exact" ones are solved on 128 cells and then sampled on the
grid. "Coarse" ones are solved on the grid's own 19 cells, which is how the paper can also be read.

accuracy: Table 2 and sections 4, 5.3 and 5.4, with no added points; 5 draws. `--brief` keeps
    section 5.3 and the Gibbs and Gaussian kernel-only rows, for both kinds of cheap run.
lengths: section 5.1, with no accurate values: the length scales (0.47, 0.07), pairs drawn from
    [0.01, 1] (six per draw), and no prior at all; 2 draws.
adaptive: the default learned prior from coarse runs, with its own points and the paper's; 5 draws.
convergence: the RMS error for `u^3 - laplacian(u) = f` as the points grow in number.
speed: the processor time of a solve with its checks, beside that of its factorisations; 3 draws.
"""

import argparse
import math
import time
import warnings
from functools import cache, partial
from itertools import product
from unittest import mock

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

from benchmarks.pde_solver import run_part
from mfgp_torch import Ensemble, ModelWarning, pde
from mfgp_torch.metrics import coverage, rmse
from mfgp_torch.problems import burgers

HIGH, TEST = burgers.grid(10, 10), burgers.grid(60, 60)
CELLS = {"nearly exact": 128, "coarse": 19}
# The paper's RMS and maximum errors.
TABLE_2 = {
    ("gibbs", "kernel"): (4.20e-3, 3.09e-2),
    ("gibbs", "mean+kernel"): (4.19e-3, 3.08e-2),
    ("gibbs", "mean"): (57.7e-3, 23.2e-2),
    ("amplitude", "kernel"): (4.53e-3, 3.34e-2),
    ("amplitude", "mean+kernel"): (4.52e-3, 3.30e-2),
    ("amplitude", "mean"): (17.7e-3, 9.9e-2),
    ("gaussian", "kernel"): (4.49e-3, 3.29e-2),
    ("gaussian", "mean+kernel"): (4.48e-3, 3.26e-2),
    ("gaussian", "mean"): (59.8e-3, 29.8e-2),
}
SECTION_4 = {"kernel": (0.04, 0.14), "mean+kernel": (0.03, 0.13), "mean": (0.03, 0.13)}


@cache
def ensemble(case, runs):
    members = burgers.low_fidelity(burgers.sample_parameters(1000, case), case, cells=CELLS[runs])
    return Ensemble.from_grid(burgers.axes(10, 20), members)


@cache
def learned(case, family, use, runs="nearly exact", **options):
    y = burgers.reference(HIGH, case)
    return pde.learn_prior(ensemble(case, runs), HIGH, y, use, family, **options)


def by_hand(*lengthscale):
    kernel = RBFKernel(ard_num_dims=len(lengthscale)).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return pde.Prior(kernel)


def measure(prior, seed, case="burgers", physics=True, data=True, even=False, adapt=False):
    conditions = burgers.conditions(case, seed=seed, even=even) if physics else []
    conditions += [pde.Values(HIGH, burgers.reference(HIGH, case))] if data else []
    solution, truth = pde.solve(conditions, prior, adapt=adapt), burgers.reference(TEST, case)
    mean, variance = solution.predict(TEST)
    return {
        "seed": seed,
        "rms": float(rmse(mean, truth)),
        "max": float((mean - truth).abs().max()),
        "coverage": float(coverage(mean, variance, truth)),
        "points": len(solution.collocation_points[0]),
        "steps": solution.steps,
        "warned": not solution.converged,
    }


def accuracy(draws=5, brief=False):
    def rows(section, method, runs, paper, prior, **options):
        for seed in range(draws if options.get("physics", True) else 1):
            row = {"section": section, "method": method, "cheap_runs": runs}
            row |= measure(prior, seed, **options)
            yield row | {"paper_rms": paper[0], "paper_max": paper[1]}

    for runs in CELLS:
        for (family, use), paper in TABLE_2.items():
            if not brief or (use == "kernel" and family != "amplitude"):
                prior = learned("burgers", family, use, runs)
                yield from rows("Table 2", f"{family}, {use}", runs, paper, prior)
        prior = learned("burgers", "gaussian", "kernel", runs)
        yield from rows("5.3", "no accurate data", runs, (30.9e-3, 19.4e-2), prior, data=False)
        yield from rows("5.3", "no equation", runs, (0.05, 0.28), prior, physics=False)
    if brief:
        return
    runs, none = "nearly exact", ("", "")
    for use, paper in SECTION_4.items():
        prior = learned("linearized", "gaussian", use)
        yield from rows("4", f"gaussian, {use}", runs, paper, prior, case="linearized")
    prior = learned("varying", "gibbs", "kernel")
    yield from rows("5.4", "gibbs, kernel", runs, (34.0e-3, 21.1e-2), prior, case="varying")
    prior = learned("burgers", "gibbs", "kernel", runs)
    yield from rows("other", "gibbs, kernel, Halton points", runs, none, prior, even=True)
    prior = learned("burgers", "gibbs+amplitude", "kernel", degree=2)
    yield from rows("other", "gibbs+amplitude, kernel, degree 2", runs, none, prior)
    prior = learned("burgers", "gibbs", "kernel", resolve_mean=False, calibrate=False, priors=False)
    yield from rows("other", "gibbs, kernel, options off", runs, none, prior)


def lengths(draws=2):
    for seed in range(draws):
        drawn = np.random.default_rng(seed).uniform(0.01, 1, (6, 2)).tolist()
        for method, pair in [("given", (0.47, 0.07)), *(("random", pair) for pair in drawn)]:
            row = {"method": method, "length_t": pair[0], "length_x": pair[1]}
            paper = {"paper_rms": 0.01, "paper_max": 0.09} if method == "given" else {}
            yield row | measure(by_hand(*pair), seed, data=False) | paper
        yield {"method": "no prior"} | measure(None, seed, data=False)


def adaptive(draws=5):
    prior = learned("burgers", None, "kernel", "coarse")
    for seed, (method, adapt) in product(range(draws), [("default", None), ("fixed", False)]):
        yield {"method": method} | measure(prior, seed, adapt=adapt)


def convergence():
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

    cases = {"2 inputs": (2, False), "2 inputs, Neumann side": (2, True), "3 inputs": (3, False)}
    for (name, case), count in product(cases.items(), (25, 50, 100, 200, 400, 800)):
        yield {"case": name, "points": count, "rms": error(*case, count)}


def speed(draws=3):
    factorise, spent = torch.linalg.cholesky_ex, []

    def timed(matrix):
        start = time.process_time()
        result = factorise(matrix)
        spent.append(time.process_time() - start)
        return result

    for family, seed in product(("gaussian", "gibbs"), range(draws)):
        prior = learned("burgers", family, "kernel", "nearly exact")
        conditions = [*burgers.conditions(seed=seed), pde.Values(HIGH, burgers.reference(HIGH))]
        spent.clear()
        start = time.process_time()
        with mock.patch.object(torch.linalg, "cholesky_ex", timed):
            pde.solve(conditions, prior, adapt=False)
        row = {"family": family, "seed": seed, "seconds": time.process_time() - start}
        yield row | {"factorisations": len(spent), "their_seconds": sum(spent)}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (adaptive, lengths, accuracy, convergence, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all")
    parser.add_argument("--draws", type=int, help="draws of collocation points")
    parser.add_argument("--brief", action="store_true", help="only the main rows of accuracy")
    arguments = parser.parse_args()
    parts["accuracy"] = partial(accuracy, brief=arguments.brief)
    if arguments.draws is not None and (arguments.draws < 1 or arguments.part == "convergence"):
        parser.error("--draws must be at least 1, and convergence takes none")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ModelWarning)  # The rows record them.
    for name in [arguments.part] if arguments.part else parts:
        draws = [arguments.draws] if arguments.draws and name != "convergence" else []
        run_part(f"burgers_{name}", parts[name](*draws))
