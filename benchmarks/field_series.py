"""Fields through time from station records, beside the methods that a forecaster would use.

    python -m benchmarks.field_series [accuracy] [speed] [areas]

accuracy: Stations are drawn at random, with eight seeds. 15% of their readings are dropped at
random, and all of them for a twelfth of the series. Errors and coverage are over every time at the
places that have no station, and, as "gaps", over the readings that were dropped.
  Wind: 744 hours at 18 stations in Lombardy, of which 12 are read. The ensemble is the hours of a
    gridded product. Intervals include the noise, as the truth is a reading.
  Heads: 25 months at 26 groundwater wells, of which 10 are read. One run is the truth, and the
    months of the other 49 are the ensemble.
  OSTIA: 24 months of sea surface temperature from 30 buoys; the 30 months before are the ensemble.
  E1: 80 years of air temperature from 30 stations; the 160 years before are the ensemble.
  The Kalman update treats each time alone. It is given the localisation radius and the noise that
  are best on the hidden field, and its variance is scaled to match its true mean square error.
speed: 30 stations, 50 members and 10,000 cells. Memory is the growth of the process's peak.
areas: The mean of 64 x 64 cells, against their map. The irregular ones are moved at random.
"""

import itertools
import resource
import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from benchmarks.common import DATA
from benchmarks.global_fields import FILES, gaspari_cohn, ostia
from benchmarks.physics_informed import seconds
from benchmarks.summary import summarise
from mfgp_torch import CoPhIK, Ensemble, Footprint


def wind(seed):
    table = pd.read_csv(DATA / "tables/wind_lombardy.csv")
    product, stations = (
        table[table.source == source].pivot_table(
            "y_wind_speed", "x_hour", ["x_latitude", "x_longitude"]
        )
        for source in (0, 1)
    )
    return Ensemble(np.array(list(product.columns)), product.values), stations.values, 12


def heads(seed):
    table = pd.read_csv(DATA / "freyberg_heads.csv").set_index(["layer", "row", "col", "date"])
    runs = table.unstack("date")
    values = runs.values.reshape(len(runs), 50, -1).transpose(1, 2, 0)
    members = np.delete(values, seed, 0).reshape(-1, len(runs))
    return Ensemble(np.array(list(runs.index), float), members), values[seed], 10


def history(fields, past):
    ensemble = Ensemble.from_xarray(fields[:past], "time")
    return ensemble, fields.values[past:, fields[0].notnull().values], 30


def scenario(seed):
    return history(
        xr.load_dataset(FILES / "E1_north_america.nc").air_temperature.astype(float), 160
    )


CASES = {"Wind": wind, "Heads": heads, "OSTIA": lambda seed: history(ostia(), 30), "E1": scenario}


def kalman(ensemble, points, readings, truth):
    """The best localised update of the ensemble's mean. The first points are the stations."""
    mean, features = (each.numpy() for each in ensemble.evaluate(points))
    count, trials = readings.shape[1], []
    distance = cdist(points, points[:count])
    for radius, share in itertools.product((0.1, 0.25, 0.5, 1, 2, 100), (1e-3, 0.03, 0.3, 1, 3)):
        cross = features @ features[:count].T * gaspari_cohn(2 * distance / radius / distance.max())
        matrix = cross[:count] + share * cross.diagonal().mean() * np.eye(count)
        seen = np.isfinite(readings)
        both = seen[:, :, None] & seen[:, None]
        inverses = np.linalg.inv(np.where(both, matrix, np.eye(count))) * both
        step = (inverses @ np.nan_to_num(readings - mean[:count])[..., None])[..., 0] @ cross.T
        trials.append((np.square(mean + step - truth)[:, count:].mean(), step, cross, inverses))
    error, step, cross, inverses = min(trials, key=lambda trial: trial[0])
    variance = np.square(features).sum(1) - (cross @ inverses * cross).sum(-1)
    return mean + step, variance * error / variance[:, count:].mean()


def run_accuracy(names=CASES, seeds=range(8)):
    for name, seed in itertools.product(names, seeds):
        (ensemble, truth, count), rng = CASES[name](seed), np.random.default_rng(seed)
        used = rng.permutation(truth.shape[1])[: count + 1000]
        points, truth = ensemble.points[used], truth[:, used]
        gaps = rng.random((len(truth), count)) < 0.15
        gaps[len(truth) // 2 :][: len(truth) // 12] = True
        readings = np.where(gaps, np.nan, truth[:, :count])
        for method in "Kalman update, best settings", "Independent snapshots", "Series":
            start = time.process_time()
            if method.startswith("Kalman"):
                mean, variance = kalman(ensemble, points, readings, truth)
            else:
                given = points[:count], readings, ensemble
                series = CoPhIK.from_series(*given, persistence=method == "Series").fit()
                mean, variance = (each.numpy() for each in series.predict(points, name == "Wind"))
            squares = (mean - truth) ** 2
            yield {
                **{"case": name, "seed": seed, "method": method},
                "rmse": squares[:, count:].mean() ** 0.5,
                "coverage": np.mean((squares <= 1.96**2 * variance)[:, count:]),
                "gap_rmse": squares[:, :count][gaps].mean() ** 0.5,
                "gap_coverage": np.mean((squares <= 1.96**2 * variance)[:, :count][gaps]),
                "seconds": time.process_time() - start,
            }


def smooth_fields(count, side, rng):
    return gaussian_filter(rng.normal(size=(count, side, side)), (0, side / 12, side / 12))


def run_speed():
    rng, axis = np.random.default_rng(0), np.arange(100.0)
    fields, chosen = smooth_fields(150, 100, rng), rng.choice(10_000, 30, replace=False)
    ensemble, unit = Ensemble.from_grid([axis, axis], fields[:50]), fields.std()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for days in 365, 3650:
        weights = lfilter([0.06], [1, -0.8], rng.normal(size=(days, 100)), axis=0)
        readings = weights @ fields[50:].reshape(100, -1)[:, chosen]
        readings += rng.normal(0, 0.1 * unit, readings.shape)
        readings[rng.random(readings.shape) < 0.15] = np.nan
        series = CoPhIK.from_series(ensemble.points[chosen], readings, ensemble)
        times = {"fit": seconds(series.fit), "predict": seconds(series.predict_field)}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        sizes = {"gigabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e9}
        yield {"method": f"{days:,} days", **times, **sizes, "result": days * 16e4 / 1e9}


def run_areas():
    rng, axis = np.random.default_rng(0), 0.5 * np.arange(64)
    fields = xr.DataArray(smooth_fields(41, 64, rng), {"member": range(41), "y": axis, "x": axis})
    grids = {"Plane": fields, "Sphere": fields.rename(y="lat", x="lon")}
    kinds = {name: Ensemble.from_xarray(runs[1:]) for name, runs in grids.items()}
    nodes = kinds["Plane"].points.numpy() + rng.normal(0, 0.1, (4096, 2))
    kinds["Irregular"] = Ensemble(nodes, fields.values[1:].reshape(40, -1))
    for (name, ensemble), count, average in itertools.product(
        kinds.items(), (20, 60), (True, False)
    ):
        chosen = rng.choice(4096, count, replace=False)
        points, y = ensemble.points, fields.values[0].ravel()[chosen]
        model = CoPhIK(points[chosen], y, ensemble, average=average).fit()
        whole, mean = (
            seconds(lambda m=model, X=X: m.predict(X), 5) for X in (points, [Footprint(points)])
        )
        case = {
            "case": f"{name}, {count} stations",
            "method": "Averaged" if average else "Single fit",
        }
        yield case | {"map": whole, "ratio": mean / whole}


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "accuracy", "areas"]:
        summarise(f"series_{part}", list(globals()[f"run_{part}"]()))
