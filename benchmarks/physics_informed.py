"""Physics-informed kriging on the papers' problems, on real weather, and on a million nodes.

    python -m benchmarks.physics_informed [branin] [bifidelity] [heat] [solute] [kuramoto] [weather]
    python -m benchmarks.physics_informed [speed] [lifting_cost]

With no argument the first line's parts are run. Simulations are kept in output/runs; delete that
folder after changing a solver. Each part writes results/physics_PART.csv.

On the papers' problems, errors
are relative 2-norms over the nodes and coverage is that of the 95% intervals, both in per cent, on
the first sensors and after adding points of largest variance. "paper" holds the published errors.
Branin uses ten ensembles, and the solute five plumes and sensor layouts. The weather is the 644
stations within 0.1 degrees of a cell; each fifth in turn trains, and the rest are held out.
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

from benchmarks.common import read_table
from benchmarks.summary import summarise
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
    "Algorithm 1 as printed": lambda X, y, ensemble: CoPhIK(
        X, y, ensemble, "realization", covar_module=RBFKernel(ard_num_dims=2), noise=0, priors=False
    ),
    "Algorithm 1, mean as a member": partial(CoPhIK, method="realization", mean_as_member=True),
    "CoPhIK, integrated variance": CoPhIK,
    "CoPhIK, no taper": partial(CoPhIK, taper=False),
    "CoPhIK, keep_certain": partial(CoPhIK, keep_certain=True),
}


def learn(name, ensemble, truth, sensors, total):
    """Return the figures on the first sensors and after active learning, and the last model."""
    first = MODELS[name](sensors, truth(sensors), ensemble).fit()
    rule = "integrated_variance" if name.endswith("integrated variance") else "max_variance"
    learner, figures = ActiveLearner(first, choices=ensemble.points, acquisition=rule), {}
    learner.run(truth, steps=total - len(sensors), progress=False)
    for count, model in ((len(sensors), first), (total, learner.model)):
        (mean, variance), values = model.predict(ensemble.points), truth(ensemble.points)
        figures[f"error_{count}"] = 100 * relative_error(mean, values)
        figures[f"coverage_{count}"] = 100 * coverage(mean, variance, values)
    return figures, learner.model


def mean_error(ensemble, truth):
    return 100 * relative_error(ensemble.mean_at(ensemble.points), truth(ensemble.points))


def row(method, seed=0, paper="", **figures):
    return {"method": method, "seed": seed, "paper": paper, **figures}


def run_branin():
    paper = {
        "Kriging": "over 50 / 1.5",
        "PhIK": "",
        "PhIK, noise=0": "8 / 4",
        "Modified PhIK": "",
        "Modified PhIK, noise=0": "8 / 1.5",
        "Algorithm 1 as printed": "under 3 / under 0.1",
        "CoPhIK, Algorithm 1": "",
        "Algorithm 1, mean as a member": "",
        "CoPhIK": "",
    }
    for seed in range(10):
        ensemble = branin.ensemble(seed=seed)
        yield row("Ensemble mean", seed, "19", error_8=mean_error(ensemble, branin.truth))
        for name in list(paper)[seed > 0 :]:  # Kriging needs no ensemble.
            figures = learn(name, ensemble, branin.truth, branin.sensors(), 24)[0]
            yield row(name, seed, paper[name], **figures)


def run_bifidelity():
    X, points = branin.sensors(), branin.grid()
    for seed in range(10):
        low, full = branin.ensemble(21, seed=seed), branin.ensemble(seed=seed)
        indices = select_members(low, 21)
        lifted = Ensemble.bifidelity(low, branin.ensemble(seed=seed, indices=indices), indices)
        gaps = {}
        for name, build in (("phik_gap", PhIK), ("cophik_gap", CoPhIK)):
            cheap, exact = (build(X, branin.truth(X), e).fit() for e in (lifted, full))
            gaps[name] = 100 * relative_error(cheap.predict(points)[0], exact.predict(points)[0])
        bounds = bifidelity_bounds(PhIK(X, branin.truth(X), lifted).fit(), full)
        errors = lifting_error(lifted, full, range(300))._asdict()
        yield row("21 fine runs against 300", seed, **gaps, **errors, **bounds._asdict())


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
    edge, given = heat.dirichlet()
    yield row("Ensemble mean", paper="8", error_6=mean_error(full, heat.truth))
    yield row("19 fine runs against 400", **lifting_error(lifted, full, range(400))._asdict())
    for title, name, ensemble, published in cases:
        figures, model = learn(name, ensemble, heat.truth, heat.sensors(), 22)
        figures["dirichlet_violation"] = float((model.predict(edge)[0] - given).norm())
        if name != "Kriging":
            figures["bound"] = check_constraint(model, torch.eye(len(edge)), given, points=edge)[1]
        yield row(title, paper=published, **figures)


def run_solute():
    ensemble = solute.ensemble(cache=RUNS / "solute", progress=False)
    plumes = simulate(solute.solve, np.arange(5), cache=RUNS / "solute-truths", progress=False)
    for seed, plume in enumerate(plumes):
        truth = Ensemble.from_grid(solute.axes(), plume.expand(2, -1, -1)).mean_at
        yield row("Ensemble mean", seed, error_15=mean_error(ensemble, truth))
        for name in ("Kriging", "PhIK", "CoPhIK"):
            yield row(name, seed, **learn(name, ensemble, truth, solute.sensors(seed), 30)[0])


def kuramoto_runs(modes):
    batches, cache = kuramoto.samples().reshape(-1, 50), RUNS / f"kuramoto-{modes}"
    solve = partial(kuramoto.solve, modes=modes)
    return simulate(solve, batches, cache=cache, progress=False).flatten(0, 1)


def run_kuramoto():
    def periodic():
        kernel = PeriodicKernel().double()
        kernel.period_length = torch.tensor(2 * math.pi, dtype=torch.float64)
        kernel.raw_period_length.requires_grad_(False)
        return {"covar_module": ScaleKernel(kernel)}

    points, X, members = kuramoto.grid(), kuramoto.sensors(), kuramoto_runs(256)
    full, low = Ensemble(points, members), Ensemble(kuramoto.grid(128), kuramoto_runs(128))
    indices, y = select_members(low, 17), kuramoto.truth(X)
    lifted = Ensemble.bifidelity(low, Ensemble(points, members[indices]), indices)
    models = [
        ("Kriging", Kriging(X, y, **periodic()), 0.0786),
        ("PhIK", PhIK(X, y, full), 0.1145),
        ("CoPhIK", CoPhIK(X, y, full, **periodic()), 0.0674),
        ("BiPhIK", PhIK(X, y, lifted), 0.1439),
        ("CoBiPhIK", CoPhIK(X, y, lifted, **periodic()), 0.0791),
    ]
    yield row("Ensemble mean", paper="over 140", error=mean_error(full, kuramoto.truth))
    yield row("17 fine runs against 400", **lifting_error(lifted, full, range(400))._asdict())
    for name, model, published in models:
        mean = model.fit().predict(points)[0]
        error, gap = 100 * relative_error(mean, kuramoto.truth(points)), abs(mean[0] - mean[-1])
        yield row(name, paper=f"{100 * published:.2f}", error=error, periodicity_gap=float(gap))


def run_weather():
    grid, stations = read_table("uwme_grid.csv"), read_table("uwme_stations.csv")
    if grid is None or stations is None:
        print("\nWeather: skipped, as the UWME files are not in the data folder.")
        return
    cells, sites = (np.stack([t["longitude"], t["latitude"]], -1) for t in (grid, stations))
    ensemble = Ensemble(cells, [grid[name] for name in grid if name.isupper()])
    distance, nearest = KDTree(cells).query(sites)
    X, y = cells[nearest[distance < 0.1]], stations["observation"][distance < 0.1]
    for fold in range(5):
        train = np.arange(len(y)) % 5 == fold
        yield row("Ensemble mean", fold, rmse=rmse(ensemble.mean_at(X[~train]), y[~train]))
        for name in ("Kriging", "PhIK", "CoPhIK, no taper", "CoPhIK"):
            model = MODELS[name](X[train], y[train], ensemble).fit()
            mean, variance = model.predict(X[~train], observation_noise=True)
            held = 100 * coverage(mean, variance, y[~train])
            yield row(name, fold, rmse=rmse(mean, y[~train]), coverage=held)


def seconds(task, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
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
    yield row("(nodes x members) by (members x 60)", seconds=product, ratio=1.0)
    for name in ("PhIK", "CoPhIK"):
        model = MODELS[name](points[chosen], members[0].flatten()[chosen], ensemble).fit()
        elapsed = seconds(partial(model.predict, points), 3)
        yield row(f"{name}, mean and variance", seconds=elapsed, ratio=elapsed / product)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    yield row("Peak memory, with the raw members and the product", gigabytes=peak / 1e9)


def run_lifting_cost():
    full, lifted = seconds(partial(heat.ensemble, progress=False)), seconds(lifted_heat)
    yield row("400 fine runs", seconds=full, saving=1.0)
    yield row("400 coarse and 19 fine", seconds=lifted, saving=full / lifted)


if __name__ == "__main__":
    # PhIK rightly warns that most of these ensembles contradict the data.
    warnings.simplefilter("ignore", ModelWarning)
    for part in sys.argv[1:] or ["branin", "bifidelity", "heat", "solute", "kuramoto", "weather"]:
        average = np.mean if part == "weather" else np.median
        summarise(f"physics_{part}", list(globals()[f"run_{part}"]()), average)
