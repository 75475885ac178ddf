"""CoPhIK over many layouts of sensors, beside its ablations and kriging of the ensemble's residual.

    python -m benchmarks.layouts

Each sensor is the farthest from the others among four random nodes. A case such as "6 to 22" then
adds the nodes of largest variance one at a time, each model its own. The error is the relative
2-norm over the nodes in per cent, and for the climate the RMS in kelvin. The climate is the demo's:
the years to 2019 of the Met Office's A1B run are the ensemble, and the truths are its last years.
"""

import warnings
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import torch
import xarray as xr

from benchmarks.global_fields import FILES
from benchmarks.physics_informed import RUNS, kuramoto_runs
from benchmarks.summary import summarise
from mfgp_torch import CoPhIK, Ensemble, Kriging, ModelWarning
from mfgp_torch.fitting import defaults
from mfgp_torch.metrics import coverage, relative_error, rmse
from mfgp_torch.problems import branin, heat, kuramoto

METHODS = "Ensemble mean + kriging", "CoPhIK, single fit", "CoPhIK, no tracking", "CoPhIK"
CASES = {
    "Climate, 20": 24,
    "Climate, 4 to 20": 8,
    "Branin, 8": 24,
    "Branin, 24": 24,
    "Heat, 6": 24,
    "Heat, 6 to 22": 12,
    "Kuramoto, 9": 24,
}
"""The number of layouts of each."""


@cache
def problem(name):
    """An ensemble, and some truths at its nodes."""
    if name == "Climate":
        years = xr.load_dataset(FILES / "A1B_north_america.nc").air_temperature.astype(float)
        truths = torch.tensor(years.values[-24:]).flatten(1).flip(0)
        return Ensemble.from_xarray(years[:160], "time"), truths
    module, build = {
        "Branin": (branin, branin.ensemble),
        "Heat": (heat, partial(heat.ensemble, cache=RUNS / "heat", progress=False)),
        "Kuramoto": (kuramoto, lambda: Ensemble(kuramoto.grid(), kuramoto_runs(256))),
    }[name]
    ensemble = build()
    return ensemble, module.truth(ensemble.points)[None]


def layout(points, count, seed):
    rng, unit = np.random.default_rng(seed), (points / points.std(0)).numpy()
    chosen = [int(rng.integers(len(unit)))]
    while len(chosen) < count:
        candidates = rng.choice(np.setdiff1d(range(len(unit)), chosen), 4)
        distances = np.linalg.norm(unit[candidates, None] - unit[chosen], axis=-1)
        chosen.append(int(candidates[distances.min(1).argmax()]))
    return chosen


def score(case, method, seed):
    name, counts = case.split(", ")
    counts = [int(count) for count in counts.split(" to ")]
    ensemble, truths = problem(name)
    points, truth = ensemble.points, truths[seed % len(truths)]
    offset, chosen = torch.zeros_like(truth), layout(points, counts[0], seed)
    build = partial(CoPhIK, ensemble=ensemble, average=not method.endswith("single fit"))
    if method.endswith("kriging"):
        offset, build = ensemble.mean_at(points), Kriging
    tracking = defaults.TRACKING
    if method.endswith("no tracking"):
        tracking = tracking._replace(mean=0.0, upper=0.0)
    with patch.object(defaults, "TRACKING", tracking):
        model = build(points[chosen], (truth - offset)[chosen]).fit()
        for _ in range(counts[-1] - counts[0]):
            new = model.predict(points)[1].argmax()[None]
            model = model.with_data(points[new], (truth - offset)[new])
    mean, variance = model.predict(points)
    mean = mean + offset
    error = rmse(mean, truth) if name == "Climate" else 100 * relative_error(mean, truth)
    figures = {"error": error, "coverage": coverage(mean, variance, truth)}
    return {"case": case, "seed": seed, "method": method, **figures}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    tasks = [(c, m, seed) for c, count in CASES.items() for seed in range(count) for m in METHODS]
    summarise("physics_layouts", [score(*task) for task in tasks])
