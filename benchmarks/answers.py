"""Sobol indices, small probabilities and calibration, against known answers.

python -m benchmarks.answers [sobol] [reliability] [calibration]
"""

import sys
import warnings

import numpy as np
import torch
from scipy.stats import norm, qmc, sobol_indices

from benchmarks import functions
from benchmarks.common import print_table, save_results
from mfgp_torch import ActiveLearner, CoKriging, Kriging, analysis, stack_levels

CHEAP = 0.1
"""The cost of a cheap run, in accurate ones."""


def known_indices(function, dim):
    """Of the function itself, from half a million points an input."""
    A, B = np.hsplit(qmc.Sobol(2 * dim, seed=0).random(2**19), 2)
    mixed = np.stack([function(np.where(own, B, A))[-1][None] for own in np.eye(dim, dtype=bool)])
    given = {"f_A": function(A)[-1][None], "f_B": function(B)[-1][None], "f_AB": mixed}
    found = sobol_indices(func=given, n=len(A))
    return np.r_[found.first_order, found.total_order].clip(0)


def sobol():
    """The budget goes wholly to accurate runs, or half of it to cheap ones."""
    for function, dim, budget in (functions.ishigami, 3, 40), (functions.borehole, 8, 20):
        truth = known_indices(function, dim)
        for seed in range(10):
            sizes = budget, budget // 2, round(budget / 2 / CHEAP)
            rng = np.random.default_rng(seed)
            alone, top, low = (qmc.LatinHypercube(dim, seed=rng).random(size) for size in sizes)
            levels = stack_levels([(low, function(low)[0]), (top, function(top)[-1])])
            models = {"none": Kriging(alone, function(alone)[-1]), "half": CoKriging(*levels)}
            for share, model in models.items():
                found = analysis.sobol(model.fit(), [(0, 1)] * dim, samples=2048, seed=seed)
                ends = zip(found.first_interval, found.total_interval, strict=True)
                lower, upper = (torch.cat(pair).numpy() for pair in ends)
                inside = (lower <= truth) & (truth <= upper)
                yield {
                    "function": function.__name__,
                    "cheap_runs": share,
                    "seed": seed,
                    "error": float(abs(np.r_[found.first, found.total] - truth).mean()),
                    "width": float((upper - lower).mean()),
                    "inside": float(inside.mean()),
                    "all_inside": bool(inside.all()),
                }


def four_branch(x):
    """Waarts's series system, which fails below zero."""
    a, b = np.asarray(x)[:, :2].T
    bowl, tilt = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
    return np.min([bowl - tilt, bowl + tilt, a - b + 6 / 2**0.5, b - a + 6 / 2**0.5], 0)


def wavy(x):
    """Bichon's multimodal limit state in standard coordinates; source 0 lacks part of it."""
    x = np.asarray(x)
    a, b, cheap = 1.5 + x[:, 0], 2.5 + x[:, 1], x[:, 2] == 0 if x.shape[1] > 2 else False
    accurate = 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20
    return accurate + cheap * (0.4 * np.sin(0.5 * a + 0.25 * b + 1) + 0.1 * b)


RULES = {
    "contour, with inputs": {"threshold": 0, "inputs": [norm()] * 2},
    "contour": {"threshold": 0},
    "variance": {},
}


def reliability():
    """Accurate runs until the estimate stays within 10% for five steps; at most `most` steps."""
    z = norm.ppf(qmc.Sobol(2, seed=0).random(2**20))
    # Twice as wide as the inputs, so that few points follow the estimate well.
    probes = 2 * z[: 2**12]
    weights = np.exp(-3 / 8 * np.square(probes).sum(1))
    for function, costs, most in (four_branch, None, 100), (wavy, [CHEAP, 1], 120):
        truth = np.mean(function(z) < 0)
        for rule, options in RULES.items():
            for seed in range(3):
                model = Kriging if costs is None else CoKriging
                learner = ActiveLearner(
                    model, bounds=[[-5, -5], [5, 5]], costs=costs, seed=seed, **options
                )
                streak, wanted, accurate = 0, weights @ (function(probes) < 0), []
                while streak < 5 and len(accurate) < most:
                    X = learner.run(function, 1)[-1].X
                    accurate.append(costs is None or X[0, -1].item() == 1)
                    fitted = learner.model
                    found = fitted and weights @ (fitted.predict(probes)[0] < 0).numpy()
                    streak = streak + 1 if found and abs(found / wanted - 1) < 0.1 else 0
                spread = analysis.propagate(learner.model, [norm()] * 2, samples=2048)
                estimate, lower, upper = map(float, spread.probability(below=0))
                yield {
                    "problem": function.__name__,
                    "rule": rule,
                    "seed": seed,
                    "reached": streak == 5,
                    "runs": sum(accurate[: len(accurate) - 4 * (streak == 5)]),
                    "ratio": estimate / truth,
                    "inside": lower <= truth <= upper,
                }


def cooling(t, rate):
    return 2 * np.exp(-rate * t) + 0.3 * t


def calibration():
    """Eight noisy readings of a cooling curve. The model error is a random wave."""
    for flawed in False, True:
        for seed in range(40):
            rng = np.random.default_rng(seed)
            runs = qmc.LatinHypercube(2, seed=rng).random(20) * [2, 3]
            emulator, rate = Kriging(runs, cooling(*runs.T)).fit(), rng.uniform(0.4, 2.6)
            t, (phase, size) = rng.uniform(0, 2, 8), rng.uniform([0, 0.05], [6.3, 0.2])
            readings = (
                cooling(t, rate) + flawed * size * np.sin(2 * t + phase) + rng.normal(0, 0.02, 8)
            )
            for discrepancy in True, False:
                options = {"discrepancy": discrepancy, "samples": 256, "seed": seed}
                fit = analysis.calibrate(emulator, t, readings, {1: (0, 3)}, **options)
                lower, upper = fit.interval()[1]
                yield {
                    "model_error": flawed,
                    "discrepancy": discrepancy,
                    "seed": seed,
                    "inside": lower <= rate <= upper,
                    "width": upper - lower,
                }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sobol, reliability, calibration:
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            rows = list(study())
            print_table(study.__name__, list(rows[0]), [row.values() for row in rows])
            save_results(f"answers_{study.__name__}", rows)
