"""The examples of Chen et al., "Nonhierarchical Multi-model Fusion Using Spatial Random Processes",
and four sources of real data.

python -m benchmarks.fusion [examples] [bed] [dns] [--designs 50]
"""

import argparse
import time
from functools import partial

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfgp_torch as mf
from benchmarks.common import print_table, read_table
from mfgp_torch import metrics
from mfgp_torch.problems.fusion import EXAMPLES

MODELS = {
    "WS": mf.WeightedSumFusion,
    "PC-DIT": mf.IndependentDiscrepancyFusion,
    "PC-CSC": mf.CommonCorrelationFusion,
}
# RMSE and u-pooling from Tables 1 to 3, and RMSE, u-pooling and SRMSE from Table 4.
PAPER_EXAMPLES = {
    1: [(0.3448, 0.0639), (0.3600, 0.0505), (0.3697, 0.0724)],
    2: [(0.1530, 0.0805), (0.1636, 0.0786), (0.1573, 0.0924)],
    3: [(0.5692, 0.0797), (0.3329, 0.0952), (0.3542, 0.0966)],
}
PAPER_BED = [(0.7402, 0.1210, 0.0177), (0.6884, 0.0706, 0.0163), (0.6925, 0.1410, 0.0169)]


def predictions(levels, X, **options):
    """Each model's mean and noisy variance, and those of kriging on the experiments alone."""
    models = {name: make(*mf.stack_levels(levels), **options) for name, make in MODELS.items()}
    models["Kriging"] = mf.Kriging(*levels[-1], **options)
    return {name: m.fit().predict(X, observation_noise=True) for name, m in models.items()}


def examples(options):
    rows = []
    for number, trend in (1, "constant"), (2, "constant"), (3, "constant"), (3, "linear"):
        example, scores = EXAMPLES[number], {}
        for seed in range(options.designs):
            X, y = example.validation(seed)
            for name, moments in predictions(example.levels(seed), X, trend=trend).items():
                score = metrics.rmse(moments[0], y), metrics.u_pooling(*moments, y)
                scores.setdefault(name, []).append([*score, metrics.coverage(*moments, y)])
        for (name, found), paper in zip(
            scores.items(), [*PAPER_EXAMPLES[number], ("", "")], strict=True
        ):
            error, pooling, coverage = np.array(found).T
            quartiles = np.quantile(error, [0.5, 0.25])
            rows.append(
                [
                    number,
                    trend,
                    name,
                    *quartiles,
                    paper[0],
                    np.median(pooling),
                    paper[1],
                    coverage.mean(),
                ]
            )
    header = ["Example", "Trend", "Model", "RMSE, median", "Best quartile", "Paper"]
    print_table(
        f"{options.designs} designs", [*header, "u-pooling, median", "Paper", "Coverage"], rows
    )


def bed(options):
    table = read_table("fluidized_bed.csv")
    if table is None:
        return print("fluidized_bed.csv is not in the data folder: skipped.")
    X, y = np.column_stack(list(table.values())[1:7]), table["T2_exp"]
    test = np.isin(table["run"], [4, 15, 17, 21, 23, 25, 26, 28])
    rows = []
    for label, keep in ("without", table["run"] != 28), ("with", slice(None)):
        levels = [(X, table["T2_1"]), (X[keep], table["T2_2"][keep]), (X[~test], y[~test])]
        found = predictions(levels, X[test])
        for (name, moments), paper in zip(found.items(), [*PAPER_BED, ("",) * 3], strict=True):
            error, pooling = metrics.rmse(moments[0], y[test]), metrics.u_pooling(*moments, y[test])
            relative = metrics.srmse(moments[0], y[test])
            rows.append([label, name, error, paper[0], pooling, paper[1], relative, paper[2]])
    header = ["Suspect value", "Model", "RMSE", "Paper", "u-pooling", "Paper", "SRMSE", "Paper"]
    print_table("Fluidized bed", header, rows)


def multi_task(train_X, train_Y, X):
    torch.manual_seed(0)
    top, scale = int(train_X[:, -1].max()), Normalize(7, indices=list(range(6)))
    model = MultiTaskGP(train_X, train_Y, -1, output_tasks=[top], input_transform=scale)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    X = torch.as_tensor(np.column_stack([X, np.full(len(X), top)]))
    with torch.no_grad():
        posterior = model.posterior(X, observation_noise=True)
        return posterior.mean[:, 0], posterior.variance[:, 0]


def fit_and_predict(make, train_X, train_Y, X):
    return make(train_X, train_Y).fit().predict(X, observation_noise=True)


def dns(options):
    table = read_table("dns_rom.csv")
    if table is None:
        return print("dns_rom.csv is not in the data folder: skipped.")
    X, y = np.column_stack(list(table.values())[1:7]), table["toughness"]
    accurate = np.flatnonzero(table["source"] == 0)
    methods = {
        name + label: partial(fit_and_predict, partial(make, noise=noise))
        for label, noise in [("", None), (", all noise learned", [None] * 4)]
        for name, make in MODELS.items()
    }
    if not options.no_peer:
        methods["MultiTaskGP"] = multi_task
    rows = []
    for name, method in methods.items():
        scores = []
        for fold in range(5):
            train = accurate[fold::5]
            test = np.setdiff1d(accurate, train)
            sources = [*(table["source"] == s for s in (1, 2, 3)), train]
            start = time.perf_counter()
            moments = method(*mf.stack_levels([(X[each], y[each]) for each in sources]), X[test])
            seconds = time.perf_counter() - start
            error, relative = metrics.rmse(moments[0], y[test]), metrics.rrms(moments[0], y[test])
            scores.append([error, relative, metrics.coverage(*moments, y[test]), seconds])
        rows.append([name, *np.mean(scores, 0)])
    print_table("DNS, mean of 5 folds", ["Model", "RMSE", "RRMS", "Coverage", "Seconds"], rows)


if __name__ == "__main__":
    parts = {"examples": examples, "bed": bed, "dns": dns}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="; ".join(parts))
    parser.add_argument("--designs", type=int, default=50)
    parser.add_argument("--no-peer", action="store_true", help="leave out MultiTaskGP")
    options = parser.parse_args()
    for part in options.parts or parts:
        parts[part](options)
