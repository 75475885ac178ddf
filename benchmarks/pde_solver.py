"""The PDE solver with no prior: its accuracy, its cost, its warnings and its fitted constants.

python -m benchmarks.pde_solver [accuracy | warnings | constants]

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
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import torch
from gpytorch.kernels import RBFKernel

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
    for (name, problem), seed in product(HARD.items(), range(3)):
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


def run_part(name, rows):
    """Print each row as it comes, and save them all."""
    done = []
    for row in rows:
        print(*(f"{v:.3g}" if isinstance(v, float) else v for v in row.values()), flush=True)
        done.append(row)
    save_results(name, done)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "warnings": verdicts, "constants": constants}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all")
    chosen = parser.parse_args().part
    torch.set_num_threads(1)
    for part in [chosen] if chosen else parts:
        run_part(f"pde_{part}", parts[part]())
