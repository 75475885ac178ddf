"""The examples of Chen et al., "Nonhierarchical Multi-model Fusion Using Spatial Random Processes",
and four sources of real data.

    python -m benchmarks.fusion [examples] [bed] [dns] [--designs 20]

The paper's 1-D designs are not printed. Ours are seeded Latin hypercubes of the same sizes, scored
on 100 noisy values. Example 3 is also run with evenly spaced experiments that include both ends.
The "single" fit is `average=False`: one set of hyperparameters, as in the paper.
"""

import argparse
import time
from functools import partial

import numpy as np
import torch

import mfgp_torch as mf
from benchmarks.common import read_table, save_results
from mfgp_torch import metrics
from mfgp_torch.problems.fusion import EXAMPLES

MODELS = {
    "WS": mf.WeightedSumFusion,
    "PC-DIT": mf.IndependentDiscrepancyFusion,
    "PC-CSC": mf.CommonCorrelationFusion,
    "Kriging": mf.Kriging,
}
BOUNDED = {
    f"WS, omega < {limit}": partial(mf.WeightedSumFusion, roughness_bounds=(0.01, limit))
    for limit in (10, 5)
}
FITS = {"default": {}, "single": {"average": False}}
EVERY_NOISE = {"all noise learned": {"noise": [None] * 4}}


def scores(labels, levels, X, y, models=MODELS, fits=FITS):
    """A row for each model and fit. Kriging sees the experiments alone."""
    for fit, options in fits.items():
        for name, make in models.items():
            if name == "Kriging" and "noise" in options:
                continue
            data = levels[-1] if name == "Kriging" else mf.stack_levels(levels)
            start = time.process_time()
            mean, variance = make(*data, **options).fit().predict(X, observation_noise=True)
            yield labels | {
                "method": name,
                "fit": fit,
                "seconds": time.process_time() - start,
                "rmse": metrics.rmse(mean, y),
                "u_pooling": metrics.u_pooling(mean, variance, y),
                "coverage": metrics.coverage(mean, variance, y),
            }


def evenly_spaced(example, seed):
    sites = torch.linspace(0, example.upper, example.sizes[-1], dtype=torch.float64)
    noise = np.random.default_rng([seed, 2]).normal(0, example.noise_sd, len(sites))
    return [*example.levels(seed)[:-1], (sites, example.truth(sites) + torch.from_numpy(noise))]


def examples(designs):
    for number, sites in (1, "random"), (2, "random"), (3, "random"), (3, "even"):
        example = EXAMPLES[number]
        for seed in range(designs):
            levels = example.levels(seed) if sites == "random" else evenly_spaced(example, seed)
            case = {"example": number, "sites": sites, "seed": seed}, levels
            models = MODELS | BOUNDED if number == 3 else MODELS
            yield from scores(*case, *example.validation(seed), models)


def bed(_):
    """The paper's split, with and without the suspect value of the second simulator in run 28."""
    if (table := read_table("fluidized_bed.csv")) is None:
        return
    X, y = np.column_stack(list(table.values())[1:7]), table["T2_exp"]
    test = np.isin(table["run"], [4, 15, 17, 21, 23, 25, 26, 28])
    for label, keep in ("without", table["run"] != 28), ("with", slice(None)):
        levels = [(X, table["T2_1"]), (X[keep], table["T2_2"][keep]), (X[~test], y[~test])]
        yield from scores({"suspect": label}, levels, X[test], y[test])


def dns(_):
    """Three reduced models and every fifth of 70 accurate runs, tested on the rest."""
    if (table := read_table("dns_rom.csv")) is None:
        return
    X, y = np.column_stack(list(table.values())[1:7]), table["toughness"]
    accurate = np.flatnonzero(table["source"] == 0)
    for fold in range(5):
        train = accurate[fold::5]
        test = np.setdiff1d(accurate, train)
        sources = [*(table["source"] == s for s in (1, 2, 3)), train]
        levels = [(X[each], y[each]) for each in sources]
        labels = {"seed": fold, "spread": float(y[test].std())}
        yield from scores(labels, levels, X[test], y[test], fits={"default": {}} | EVERY_NOISE)


if __name__ == "__main__":
    parts = {"examples": examples, "bed": bed, "dns": dns}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="; ".join(parts))
    parser.add_argument("--designs", type=int, default=20)
    options = parser.parse_args()
    for part in options.parts or parts:
        if rows := list(parts[part](options.designs)):
            save_results(f"fusion_{part}", rows)
        print(f"{part}: {len(rows)} rows" if rows else f"{part}: skipped, for want of its data")
