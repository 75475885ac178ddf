"""Physics-informed kriging on the papers' problems, on real weather, and on a million nodes.

    python -m benchmarks.physics_informed [branin] [bifidelity] [heat] [solute] [kuramoto] [weather]
    python -m benchmarks.physics_informed speed

With no argument all but `speed` are run. Simulations are kept in output/runs; delete that folder
after changing a solver.
"""

import math
import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel, ScaleKernel
from scipy.spatial import KDTree

from benchmarks.common import print_table, read_table
from mfgp_torch import CoPhIK, Ensemble, Kriging, ModelWarning, PhIK
from mfgp_torch.constraints import bifidelity_bounds, check_constraint
from mfgp_torch.design import ActiveLearner
from mfgp_torch.ensemble import lifting_error, select_members, simulate, simulate_bifidelity
from mfgp_torch.metrics import coverage, relative_error, rmse
from mfgp_torch.problems import branin, heat, kuramoto, solute

RUNS = Path("output/runs")
MODELS = {
    "Kriging": lambda X, y, ensemble: Kriging(X, y),
    "PhIK": PhIK,
    "Modified PhIK": partial(PhIK, shift_mean=True),
    "PhIK, noise=0": partial(PhIK, noise=0),
    "Modified PhIK, noise=0": partial(PhIK, shift_mean=True, noise=0),
    "CoPhIK": CoPhIK,
    "CoPhIK, Algorithm 1": partial(CoPhIK, method="realization"),
    "Algorithm 1, Gaussian, noise=0": lambda X, y, ensemble: CoPhIK(
        X, y, ensemble, "realization", covar_module=RBFKernel(ard_num_dims=2), noise=0
    ),
    "CoPhIK, integrated variance": CoPhIK,
    "CoPhIK, no priors": partial(CoPhIK, priors=False),
    "CoPhIK, keep_certain": partial(CoPhIK, keep_certain=True),
}


def learn(name, ensemble, truth, sensors, total):
    """Return the model on the first sensors, and after active learning."""
    first = MODELS[name](sensors, truth(sensors), ensemble).fit()
    rule = "integrated_variance" if name.endswith("integrated variance") else "max_variance"
    learner = ActiveLearner(first, choices=ensemble.points, acquisition=rule)
    learner.run(truth, steps=total - len(sensors), progress=False)
    return first, learner.model


def score(model, points, values):
    """Return the relative error and the coverage of the 95% intervals, in per cent."""
    mean, variance = model.predict(points)
    return 100 * relative_error(mean, values), 100 * coverage(mean, variance, values)


def mean_error(ensemble, truth):
    return 100 * relative_error(ensemble.mean_at(ensemble.points), truth(ensemble.points))


def header(first, last):
    return ["Model", *(f"{what}, {n}" for n in (first, last) for what in ("Error", "Coverage"))]


def run_branin():
    paper = {
        "Kriging": "over 50 / 1.5",
        "PhIK": "",
        "PhIK, noise=0": "8 / 4",
        "Modified PhIK": "",
        "Modified PhIK, noise=0": "8 / 1.5",
        "CoPhIK, Algorithm 1": "",
        "Algorithm 1, Gaussian, noise=0": "under 3 / under 0.1",
        "CoPhIK, no priors": "",
        "CoPhIK": "",
    }
    ensembles, points = [branin.ensemble(seed=seed) for seed in range(10)], branin.grid()
    errors = [mean_error(ensemble, branin.truth) for ensemble in ensembles]
    rows = [["Ensemble mean", np.median(errors), "", "", "", "19"]]
    for name, published in paper.items():
        scores = [
            [
                score(m, points, branin.truth(points))
                for m in learn(name, e, branin.truth, branin.sensors(), 24)
            ]
            for e in (ensembles[:1] if name == "Kriging" else ensembles)
        ]
        rows.append([name, *np.median(scores, 0).ravel(), published])
    print_table("Branin, per cent, median of 10 ensembles", [*header(8, 24), "Paper"], rows)


def run_bifidelity():
    X, points, figures = branin.sensors(), branin.grid(), []
    for seed in range(10):
        low, full = branin.ensemble(21, seed=seed), branin.ensemble(seed=seed)
        indices = select_members(low, 21)
        lifted = Ensemble.bifidelity(low, branin.ensemble(seed=seed, indices=indices), indices)
        gaps = []
        for build in (PhIK, CoPhIK):
            cheap, exact = (build(X, branin.truth(X), e).fit() for e in (lifted, full))
            gaps.append(100 * relative_error(cheap.predict(points)[0], exact.predict(points)[0]))
        bounds = bifidelity_bounds(PhIK(X, branin.truth(X), lifted).fit(), full)
        figures.append([*gaps, *lifting_error(lifted, full, range(300))[:2], *bounds])
    names = [
        "BiPhIK from PhIK, %",
        "CoBiPhIK from CoPhIK, %",
        "delta_1",
        "delta_2",
        *bounds._fields,
    ]
    rows = zip(names, np.median(figures, 0), np.max(figures, 0), strict=True)
    print_table("Branin, 21 fine runs against 300, 10 ensembles", ["", "Median", "Worst"], rows)


def lifted_heat(**options):
    cheap, build = (
        partial(heat.solve, spacing=heat.COARSE),
        partial(Ensemble.from_mesh, *heat.mesh()),
    )
    return simulate_bifidelity(
        cheap, heat.solve, heat.samples(), build, 19, progress=False, **options
    )


def run_heat():
    full = heat.ensemble(cache=RUNS / "heat", progress=False)
    lifted = lifted_heat(cache=RUNS / "heat-bifidelity").ensemble
    cases = [
        ("Kriging", "Kriging", full, "27 / 3"),
        ("PhIK", "PhIK", full, ""),
        ("PhIK, noise=0", "PhIK, noise=0", full, "7.8 / 4"),
        ("CoPhIK", "CoPhIK", full, ""),
        ("CoPhIK, Algorithm 1", "CoPhIK, Algorithm 1", full, "4.8 / under 1"),
        ("CoPhIK, keep_certain", "CoPhIK, keep_certain", full, ""),
        ("CoPhIK, integrated variance", "CoPhIK, integrated variance", full, ""),
        ("BiPhIK", "PhIK", lifted, ""),
        ("CoBiPhIK", "CoPhIK", lifted, ""),
    ]
    points, (edge, given) = full.points, heat.dirichlet()
    rows = [["Ensemble mean", mean_error(full, heat.truth), *[""] * 3, "8", "", ""]]
    for title, name, ensemble, published in cases:
        models = learn(name, ensemble, heat.truth, heat.sensors(), 22)
        broken = [float((models[1].predict(edge)[0] - given).norm()), ""]
        if name != "Kriging":
            broken = check_constraint(models[1], torch.eye(len(edge)), given, points=edge)[:2]
        scores = np.ravel([score(model, points, heat.truth(points)) for model in models])
        rows.append([title, *scores, published, *broken])
    columns = [*header(6, 22), "Paper", "Dirichlet violation, 22", "Bound"]
    print_table("Heat, per cent", columns, rows)
    print(f"\n19 fine runs against 400: {lifting_error(lifted, full, range(400))}")


def run_solute():
    ensemble = solute.ensemble(cache=RUNS / "solute", progress=False)
    plumes = simulate(solute.solve, np.arange(5), cache=RUNS / "solute-truths", progress=False)
    truths = [Ensemble.from_grid(solute.axes(), u.expand(2, -1, -1)).mean_at for u in plumes]
    points, scores = ensemble.points, {}
    for name in ("Kriging", "PhIK", "CoPhIK"):
        scores[name] = np.array(
            [
                [
                    score(m, points, truth(points))
                    for m in learn(name, ensemble, truth, solute.sensors(seed), 30)
                ]
                for seed, truth in enumerate(truths)
            ]
        )
    rows = [["Ensemble mean", np.median([mean_error(ensemble, t) for t in truths]), *[""] * 4]]
    for name, table in scores.items():
        wins = (table < scores["Kriging"])[..., 0].sum(0)
        rows.append([name, *np.median(table, 0).ravel(), f"{wins[0]} / {wins[1]}"])
    title = "Solute, 10 fine and 150 coarse runs, per cent, median of 5 plumes and sensor layouts"
    print_table(title, [*header(15, 30), "Plumes better than kriging"], rows)


def run_kuramoto():
    def runs(modes):
        batches, cache = kuramoto.samples().reshape(-1, 50), RUNS / f"kuramoto-{modes}"
        solve = partial(kuramoto.solve, modes=modes)
        return simulate(solve, batches, cache=cache, progress=False).flatten(0, 1)

    def periodic():
        kernel = PeriodicKernel().double()
        kernel.period_length = torch.tensor(2 * math.pi, dtype=torch.float64)
        kernel.raw_period_length.requires_grad_(False)
        return {"covar_module": ScaleKernel(kernel)}

    points, X, members = kuramoto.grid(), kuramoto.sensors(), runs(256)
    full, low = Ensemble(points, members), Ensemble(kuramoto.grid(128), runs(128))
    indices, y = select_members(low, 17), kuramoto.truth(X)
    lifted = Ensemble.bifidelity(low, Ensemble(points, members[indices]), indices)
    models = [
        ("Kriging", Kriging(X, y, **periodic()), 0.0786),
        ("PhIK", PhIK(X, y, full), 0.1145),
        ("CoPhIK", CoPhIK(X, y, full, **periodic()), 0.0674),
        ("BiPhIK", PhIK(X, y, lifted), 0.1439),
        ("CoBiPhIK", CoPhIK(X, y, lifted, **periodic()), 0.0791),
    ]
    rows = [["Ensemble mean", mean_error(full, kuramoto.truth) / 100, "over 1.4", ""]]
    for name, model, published in models:
        mean = model.fit().predict(points)[0]
        error = relative_error(mean, kuramoto.truth(points))
        rows.append([name, error, str(published), float((mean[0] - mean[-1]).abs())])
    columns = ["Model", "Relative error", "Paper", "Gap between 0 and 2 pi"]
    print_table("Kuramoto-Sivashinsky, 9 points", columns, rows)
    print(f"\n17 fine runs against 400: {lifting_error(lifted, full, range(400))}")


def run_weather():
    grid, stations = read_table("uwme_grid.csv"), read_table("uwme_stations.csv")
    if grid is None or stations is None:
        print("\nWeather: skipped, as the UWME files are not in the data folder.")
        return
    cells, sites = (np.stack([t["longitude"], t["latitude"]], -1) for t in (grid, stations))
    ensemble = Ensemble(cells, [grid[name] for name in grid if name.isupper()])
    distance, nearest = KDTree(cells).query(sites)
    X, y = cells[nearest[distance < 0.1]], stations["observation"][distance < 0.1]
    folds = [np.arange(len(y)) % 5 == fold for fold in range(5)]
    rows = [["Ensemble mean", np.mean([rmse(ensemble.mean_at(X[~f]), y[~f]) for f in folds]), ""]]
    for name in ("Kriging", "PhIK", "CoPhIK"):
        scores = []
        for train in folds:
            model = MODELS[name](X[train], y[train], ensemble).fit()
            mean, variance = model.predict(X[~train], observation_noise=True)
            scores.append([rmse(mean, y[~train]), 100 * coverage(mean, variance, y[~train])])
        rows.append([name, *np.mean(scores, 0)])
    title = f"UWME temperatures, {len(y)} stations, a fifth to train, mean of 5 folds"
    print_table(title, ["Model", "RMSE, K", "Coverage, %"], rows)


def seconds(task, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def run_speed():
    generator, axis = torch.Generator().manual_seed(0), torch.linspace(0, 1, 1000).double()
    waves = torch.sin(math.pi * torch.arange(1, 13)[:, None] * axis) / torch.arange(1, 13)[:, None]
    amplitudes = torch.randn(101, 12, 12, dtype=torch.float64, generator=generator)
    members = waves.T @ amplitudes @ waves
    ensemble = Ensemble.from_grid([axis, axis], members[1:])
    points, chosen = ensemble.points, torch.randperm(10**6, generator=generator)[:60]
    table, gain = members[1:].flatten(1).T, torch.ones(100, 60, dtype=torch.float64)
    # Into a buffer, so that the yardstick doesn't include mapping 480 MB of new memory.
    result = torch.zeros(10**6, 60, dtype=torch.float64)
    product = seconds(partial(torch.mm, table, gain, out=result), 3)
    rows = [["(nodes x members) by (members x 60)", product, 1.0]]
    for name in ("PhIK", "CoPhIK"):
        model = MODELS[name](points[chosen], members[0].flatten()[chosen], ensemble).fit()
        elapsed = seconds(partial(model.predict, points), 3)
        rows.append([f"{name}, mean and variance", elapsed, elapsed / product])
    print_table("100 members, 1,000 x 1,000 nodes, 60 observations", ["", "Seconds", "Ratio"], rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"\nPeak memory, with the raw members and the yardstick's result: {peak / 1e9:.2f} GB")

    full, lifted = seconds(partial(heat.ensemble, progress=False)), seconds(lifted_heat)
    rows = [["400 fine runs", full, 1.0], ["400 coarse and 19 fine", lifted, full / lifted]]
    print_table("Cost of the heat ensemble", ["", "Seconds", "Saving"], rows)


if __name__ == "__main__":
    # PhIK rightly warns that most of these ensembles contradict the data.
    warnings.simplefilter("ignore", ModelWarning)
    for part in sys.argv[1:] or ["branin", "bifidelity", "heat", "solute", "kuramoto", "weather"]:
        globals()[f"run_{part}"]()
