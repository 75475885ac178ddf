"""The PDE solver with no prior: its accuracy, its cost, its warnings and its fitted constants.

python -m benchmarks.pde_solver [accuracy | warnings | constants | fronts | horizon]

The problems are in `pde_problems.py`, and a seed draws their points. An error is the RMS error at
test points over the standard deviation of the true solution; for a system, that of the worst
unknown. Coverage is that of 95% intervals, again of the worst unknown.

accuracy: six problems. "Hindsight" is the smallest true error among Gaussian kernels with five
equal shares of the box as length scales, and with the chosen ones times 0.7, 1 or 1.4 in each
input. If the default's error is above 1e-4, each is tried with two nuggets. "Solves" is the
processor time with no prior over that of one call with the chosen prior, checks included.

warnings: problems that these points cannot resolve, or only just, with no prior and with a stock
`RBFKernel`. An error above 5% should never come without a warning.

constants: a constant started at five times its value, fitted to 30 noisy readings.

fronts: the problems of `pde_ensembles.py`, with the learned prior and with none. Both get the
accurate values and 30% more points. Errors here are relative L2 errors, of all unknowns together.

horizon: a wave equation over 1 to 40 periods at one density of points, each in a new process.
"""

import argparse
import math
import multiprocessing
import resource
import time
import warnings
from functools import partial
from itertools import product

import torch
from gpytorch.kernels import RBFKernel

from benchmarks import pde_ensembles
from benchmarks import pde_problems as problems
from benchmarks.common import save_results
from mfgp_torch import ModelWarning, pde

SMOOTH = {
    "nonlinear elliptic": problems.elliptic,
    "regularised Eikonal": problems.eikonal,
    "Helmholtz": problems.helmholtz,
    "wave": problems.wave,
    "Darcy": problems.darcy,
    "Kovasznay": problems.kovasznay,
}
HARD = {
    "periodic Allen-Cahn, diffusion 1e-4": problems.allen_cahn,
    "periodic Allen-Cahn, diffusion 1e-2": partial(problems.allen_cahn, diffusion=1e-2),
    "L-shaped domain": problems.l_shape,
    "front, viscosity 0.005": problems.front,
    "front, viscosity 0.012": partial(problems.front, nu=0.012),
    "front, viscosity 0.03": partial(problems.front, nu=0.03),
}

# The last two played no part in setting the defaults.
FRONTS = {
    "Burgers, viscosity 0.01 / pi": pde_ensembles.shock,
    "Allen-Cahn": pde_ensembles.allen_cahn,
    "Schrodinger": pde_ensembles.schrodinger,
    "Darcy, one well": pde_ensembles.darcy_well,
    "moving front": pde_ensembles.moving_front,
    "swaying front": pde_ensembles.swaying_front,
    "circular layer": pde_ensembles.circular_layer,
}


def solved(conditions, *arguments, **options):
    """The solution, whether it came with a warning, and the processor time that it took."""
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        start = time.process_time()
        solution = pde.solve(conditions, *arguments, **options)
    return solution, bool(caught), time.process_time() - start


def scores(solution, X, truth):
    mean, variance = solution.predict(X)
    squares = (mean - truth).square()
    return {
        "error": float((squares.mean(0).sqrt() / truth.std(0)).max()),
        "estimate": solution.error_estimate,
        "coverage": float((squares < 1.96**2 * variance).double().mean(0).min()),
    }


def accuracy():
    for (name, problem), seed in product(SMOOTH.items(), range(3)):
        conditions, (X, truth) = problem(seed)
        solution, warned, seconds = solved(conditions)
        row, priors = scores(solution, X, truth), solution.priors
        once = solved(conditions, priors, nugget=solution.options["nugget"])[2]
        width = X.amax(0) - X.amin(0)
        chosen = priors[0].lengthscale(width)
        factors = [share * width / chosen for share in (0.08, 0.12, 0.18, 0.27, 0.4)]
        factors += [width.new_tensor(pair) for pair in product((0.7, 1.0, 1.4), repeat=2)]
        errors = []
        for factor, nugget in product(factors, [1e-11, 1e-8][: 1 + (row["error"] > 1e-4)]):
            gaussians = [gaussian(prior, factor * chosen) for prior in priors]
            other = solved(conditions, gaussians, nugget=nugget, max_steps=10)[0]
            errors.append(scores(other, X, truth)["error"])
        row |= {"hindsight": min(errors), "solves": seconds / once, "warned": warned}
        yield {"problem": name, "seed": seed, **row}


def gaussian(prior, lengths):
    """The prior with a Gaussian correlation of these length scales."""
    other = pde.Prior(prior.covar_module, prior.mean_module, calibrate=True)
    other.covar_module.base_kernel = RBFKernel(ard_num_dims=2).double().requires_grad_(False)
    other.covar_module.base_kernel.lengthscale = lengths
    return other


def verdicts():
    for (name, problem), seed in product(HARD.items(), range(2)):
        conditions, truth = problem(seed, count=600)
        for label, prior in [("none", None), ("stock", pde.Prior(RBFKernel()))]:
            solution, warned, _ = solved(conditions, prior)
            row = {"problem": name, "prior": label, "seed": seed, "warned": warned}
            yield row | scores(solution, *truth)


def constants():
    for problem, seed in product((problems.diffusivity, problems.viscosity), range(10)):
        conditions, constant, truth = problem(seed)
        solution, warned, _ = solved(conditions)
        mean, variance = map(float, solution.estimate(constant))
        row = {"problem": problem.__name__, "seed": seed, "truth": truth, "estimate": mean}
        inside = (mean - truth) ** 2 < 1.96**2 * variance
        yield row | {"deviation": variance**0.5, "inside": inside, "warned": warned}


def fronts():
    for seed, (number, (name, problem)) in product(range(5), enumerate(FRONTS.items())):
        if number > 3 and seed > 1:
            continue
        conditions, ensembles, X_high, y_high, X, truth = problem(seed)
        cheap = torch.stack([ensemble.evaluate(X)[0] for ensemble in ensembles], 1)
        start = time.process_time()
        priors = [pde.learn_prior(e, X_high, y) for e, y in zip(ensembles, y_high.T, strict=True)]
        learning = time.process_time() - start
        for label, prior in [("learned", priors), ("none", None)]:
            solution, warned, seconds = solved(conditions, prior, adapt=None if prior else True)
            mean, variance = (part.view_as(truth) for part in solution.predict(X))
            yield {
                "problem": name,
                "prior": label,
                "seed": seed,
                "cheap": float((cheap - truth).norm() / truth.norm()),
                "error": float((mean - truth).norm() / truth.norm()),
                "estimate": solution.error_estimate,
                "coverage": float(
                    ((mean - truth) ** 2 < 1.96**2 * variance).double().mean(0).min()
                ),
                "points": sum(map(len, solution.collocation_points)),
                "seconds": seconds + (learning if prior else 0),
                "warned": warned,
            }


def _waves(periods):
    def exact(x):
        t, s = math.pi * x.T
        return s.sin() * (2 * t).cos() + 0.5 * (2 * s).sin() * (4 * t).cos()

    torch.set_num_threads(1)
    box = [[0.0, 0.0], [periods, 1.0]]
    start, X = pde.sample_boundary(box, 30, [(0, 0)]), pde.sample_interior(box, 2000, seed=1000)
    conditions = [
        pde.Residual(
            lambda u, x: u.d(0, 0) - 4 * u.d(1, 1), pde.sample_interior(box, 600 * periods)
        ),
        pde.Values(start, exact),
        pde.Residual(lambda u, x: u.d(0), start),
        pde.Values(pde.sample_boundary(box, 80 * periods, [(1, 0), (1, 1)]), 0.0),
    ]
    solution, warned, seconds = solved(conditions)
    row = {"periods": periods, "windows": solution.options.get("windows", 1), "seconds": seconds}
    row |= scores(solution, X, exact(X)) | {"warned": warned}
    return row | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def horizon():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        yield from pool.imap(_waves, (1, 4, 10, 40))


def run_part(name, rows):
    """Print each row as it comes, and save them all."""
    done = []
    for row in rows:
        print(*(f"{v:.3g}" if isinstance(v, float) else v for v in row.values()), flush=True)
        done.append(row)
    save_results(name, done)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "warnings": verdicts, "constants": constants}
    parts |= {"fronts": fronts, "horizon": horizon}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all")
    chosen = parser.parse_args().part
    torch.set_num_threads(1)
    for part in [chosen] if chosen else parts:
        run_part(f"pde_{part}", parts[part]())
