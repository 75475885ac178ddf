"""The rotating disk: Tables 3 and 4 of Zaytsev & Burnaev, in form.

    python -m benchmarks.disk [accuracy] [pareto] [--paper-sizes]

By default the samples are smaller than the paper's, so that this takes minutes.
"""

import argparse
from functools import partial

import numpy as np
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multioutput_acquisition import MultiOutputPosteriorMean
from botorch.models import ModelList
from botorch.models.deterministic import GenericDeterministicModel
from botorch.utils.multi_objective.optimize import optimize_with_nsgaii
from scipy.stats import qmc

from benchmarks.common import print_table, save_results
from mfgp_torch import BlackboxCoKriging, CoKriging, Kriging, SparseCoKriging, metrics, stack_levels
from mfgp_torch.problems import disk

MODELS = ["Kriging", "CoKriging", "SparseCoKriging", "BlackboxCoKriging"]
OUTPUTS = ["displacement", "stress"]
MASS_WEIGHTS = [1, 0.8, 0.6, 0.4, 0.2, 0]


def design(count, rng):
    return torch.from_numpy(qmc.scale(qmc.LatinHypercube(6, seed=rng).random(count), *disk.BOUNDS))


def surrogate(name, output, X, Y, low_count, seed):
    """The sparse model has five times the cheap runs, and as many base points as the others runs.

    As in the paper, the cheap design holds the accurate one.
    """
    high = X, Y[:, output]
    if name == "Kriging":
        return Kriging(*high).fit()

    def low(points):
        return disk.low(points)[:, output]

    count = 5 * low_count if name == "SparseCoKriging" else low_count
    cheap = torch.cat([X, design(count - len(X), np.random.default_rng([seed, count]))])
    build = {
        "CoKriging": CoKriging,
        "SparseCoKriging": partial(SparseCoKriging, num_inducing=low_count, fit_size=low_count),
        "BlackboxCoKriging": partial(BlackboxCoKriging, low_fidelity=low),
    }[name]
    return build(*stack_levels([(cheap, low(cheap)), high])).fit()


def accuracy(low_count, splits):
    X = design(140, np.random.default_rng(0))
    Y, sizes = disk.high(X), [20, 40, 60, 80]
    rows = []

    def error(name, output, size, seed):
        order = np.random.default_rng(seed).permutation(len(X))
        train, test = order[:size], order[size:]
        model = surrogate(name, output, X[train], Y[train], low_count, seed)
        return metrics.rrms(model.predict(X[test])[0], Y[test, output])

    def cell(name, output, size):
        errors = [float(error(name, output, size, seed)) for seed in range(splits)]
        case = {"output": OUTPUTS[output], "method": name, "accurate_runs": size}
        rows.extend(case | {"seed": seed, "error": each} for seed, each in enumerate(errors))
        return f"{np.mean(errors):.3f} ± {np.std(errors):.3f}"

    for output, title in enumerate(OUTPUTS):
        alone = metrics.rrms(disk.low(X)[:, output], Y[:, output])
        print_table(
            f"Peak {title}: RRMS error over {splits} splits (the cheap solver alone: {alone:.3f})",
            ["Accurate runs", *sizes],
            ([name, *(cell(name, output, size) for size in sizes)] for name in MODELS),
        )
    save_results("disk_accuracy", rows)


def front(responses, seed, levels):
    """Minimise mass and displacement within the limits, by BoTorch's NSGA-II on the means."""
    mass = GenericDeterministicModel(lambda X: disk.mass(X.flatten(0, -2)[:, :6]).view(-1, 1, 1))
    bounds = torch.tensor(disk.BOUNDS, dtype=torch.float64)
    X, _ = optimize_with_nsgaii(
        MultiOutputPosteriorMean(ModelList(mass, *responses), weights=-bounds.new_ones(3)),
        bounds=torch.nn.functional.pad(bounds, (0, 1), value=1) if levels else bounds,
        num_objectives=2,
        objective=IdentityMCMultiOutputObjective(outcomes=[0, 1]),
        constraints=[lambda Y, k=k: -Y[..., k + 1] / disk.LIMITS[k] - 1 for k in range(2)],
        population_size=30,
        max_gen=300,
        seed=seed,
    )
    return X[:, :6]


def check(X):
    """Score a front by finite elements: its best feasible designs, and its feasible share."""
    Y = disk.high(X)
    feasible = (Y.new_tensor(disk.LIMITS) >= Y).all(1)
    mass, micrometres = disk.mass(X), 1000 * Y[:, 0]
    sums = [(w * mass + (1 - w) * micrometres).where(feasible, torch.inf) for w in MASS_WEIGHTS]
    return [*(float(each.min()) for each in sums), float(feasible.double().mean())]


def pareto(low_count, runs):
    scores = {name: [] for name in [*MODELS, "Cheap solver"]}
    cheap = GenericDeterministicModel(lambda X: disk.low(X[:, 0]).unsqueeze(1), num_outputs=2)
    for seed in range(runs):
        X = design(30, np.random.default_rng([seed, 30]))
        Y = disk.high(X)
        for name in MODELS:
            models = [surrogate(name, output, X, Y, low_count, seed) for output in range(2)]
            scores[name].append(check(front(models, seed, levels=name != "Kriging")))
        scores["Cheap solver"].append(check(front([cheap], seed, levels=False)))
    titles = [f"{w:g} m + {1 - w:.1g} u" for w in MASS_WEIGHTS] + ["Feasible share"]
    rows = [
        {"method": name, "seed": seed, **dict(zip(titles, values, strict=True))}
        for name, fronts in scores.items()
        for seed, values in enumerate(fronts)
    ]
    save_results("disk_pareto", rows)
    print_table(
        f"Pareto fronts checked by finite elements, mean of {runs} runs (m in kg, u in µm)",
        ["Model", *titles],
        [[name, *(f"{v:.2f}" for v in np.mean(rows, 0))] for name, rows in scores.items()],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["accuracy", "pareto"])
    parser.add_argument("--paper-sizes", action="store_true", help="1,000 and 5,000 cheap runs")
    options = parser.parse_args()
    low_count, splits, runs = (1000, 5, 10) if options.paper_sizes else (300, 5, 5)
    if "accuracy" in options.parts:
        accuracy(low_count, splits)
    if "pareto" in options.parts:
        pareto(low_count, runs)


if __name__ == "__main__":
    main()
