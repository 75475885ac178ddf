"""Real climate fields from a few stations, beside the methods that a forecaster would use.

    python -m benchmarks.global_fields [maps] [snapshots] [rain]

The files are those of iris-sample-data (Met Office, Open Government Licence).

maps: Stations are cells drawn at random by area, and read the held-out field exactly. Errors and
coverage are over 3,000 other cells, drawn likewise.
  GloSea4: surface temperature of the whole globe in December 2011. Each of the 13 members is held
    out in turn, and the other 12 are the ensemble.
  OSTIA: equatorial sea surface temperature. The first 36 months are the ensemble, and each second
    month of the 18 that follow is held out.
  The Kalman update localises with Gaspari and Cohn's function. Its radius, inflation and noise are
  chosen from a grid by leave-one-out error at the stations, and then its variance is scaled to
  match those errors. "Kalman, best radius" is given the radius that is best on the hidden field.
  Their variances include the noise; those of the other methods do not, unless their names say so.
snapshots: The last 18 OSTIA months, and the last 120 years of the A1B scenario, at 60 sensors with
  a tenth of the readings missing: in one call, and with a fit for each. The earlier fields are the
  ensemble.
rain: A synthetic rain field, dry over about half of its area, with and without `positive`.
"""

import itertools
import sys
import time
import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from benchmarks.summary import summarise
from mfgp_torch import CoPhIK, Ensemble, Kriging, PhIK

FILES = Path(iris_sample_data.path)


def glosea():
    """The files are in the Met Office's PP format: six months, each 67 words and then a grid."""
    paths = sorted((FILES / "GloSea4").glob("*.pp"))
    runs = [np.fromfile(path, ">f4").reshape(6, -1)[4, 67:-1].reshape(145, 192) for path in paths]
    coords = {"latitude": np.linspace(-90, 90, 145), "longitude": np.arange(192) * 1.875}
    return xr.DataArray(np.array(runs, float), coords, ("member", *coords), attrs={"units": "K"})


def ostia():
    return xr.load_dataset(FILES / "ostia_monthly.nc").surface_temperature.astype(float)


def cases():
    runs, months = glosea(), ostia().rename(time="member")
    for count in (40, 150):
        for seed in range(13):
            yield "GloSea4", count, seed, runs.drop_isel(member=seed), runs[seed]
    for seed in range(9):
        yield "OSTIA", 60, seed, months[:36], months[36 + 2 * seed]


def gaspari_cohn(r):
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r.clip(1))
    return np.where(r < 1, near, np.where(r < 2, far, 0))


def kalman(anomalies, vectors, chosen, innovation, radii):
    """The mean increment and the variance of a localised update, tuned on the stations."""
    features = anomalies / np.sqrt(len(anomalies) - 1)
    cross, distance = features.T @ features[:, chosen], cdist(vectors, vectors[chosen])
    trials = []
    for radius, share in itertools.product(radii, (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1)):
        local = cross[chosen] * gaspari_cohn(2 * distance[chosen] / radius)
        inverse = np.linalg.inv(local + share * local.diagonal().mean() * np.eye(len(local)))
        errors = inverse @ innovation / inverse.diagonal()
        inflation = np.mean(errors**2 * inverse.diagonal())
        trials.append(
            (errors @ errors, radius, inverse, inflation, share * local.diagonal().mean())
        )
    _, radius, inverse, inflation, noise = min(trials, key=lambda trial: trial[0])
    cross = cross * gaspari_cohn(2 * distance / radius)
    gain = cross @ inverse
    return gain @ innovation, inflation * ((features**2).sum(0) - (gain * cross).sum(1) + noise)


def reconstructions(members, cells, chosen, truth):
    """Yield each method's name, mean and variance on the cells."""
    ensemble, stations, y = Ensemble.from_xarray(members), cells.iloc[chosen], truth[chosen]
    runs = ensemble.members_at(cells).numpy()
    usual = runs.mean(0)
    north, east = np.deg2rad(cells.to_numpy(float)).T
    vectors = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    yield "Ensemble mean", usual, runs.var(0, ddof=1)
    for name, offset in (("Kriging", 0 * usual), ("Ensemble mean + kriging", usual)):
        mean, variance = Kriging(vectors[chosen], y - offset[chosen]).fit().predict(vectors)
        yield name, offset + mean.numpy(), variance
    radii, given = (
        (0.125, 0.25, 0.5, 1, 2, 4, 16),
        (runs - usual, vectors, chosen, y - usual[chosen]),
    )
    step, variance = kalman(*given, radii)
    yield "Localised Kalman update", usual + step, variance
    updates = (kalman(*given, [radius]) for radius in radii)
    step, variance = min(updates, key=lambda update: np.square(usual + update[0] - truth).sum())
    yield "Kalman, best radius", usual + step, variance
    yield "PhIK", *PhIK(stations, y, ensemble).fit().predict(cells)
    yield "CoPhIK, no taper", *CoPhIK(stations, y, ensemble, taper=False).fit().predict(cells)
    yield "CoPhIK", *(model := CoPhIK(stations, y, ensemble).fit()).predict(cells)
    yield "CoPhIK, with its noise", *model.predict(cells, observation_noise=True)


def cells_of(field):
    table = field.reset_coords(drop=True).to_dataframe("truth").dropna().reset_index()
    return table[["latitude", "longitude"]], table["truth"].to_numpy()


def run_maps():
    for name, count, seed, members, field in cases():
        cells, truth = cells_of(field)
        area = np.cos(np.deg2rad(cells.latitude.to_numpy(float)))
        rng = np.random.default_rng(seed)
        used = rng.choice(len(area), count + 3000, False, area / area.sum())
        methods = reconstructions(members, cells.iloc[used], slice(count), truth[used])
        while True:
            with warnings.catch_warnings(record=True, action="always") as caught:
                method, mean, variance = next(methods, (None,) * 3)
            if method is None:
                break
            squares, variance = (np.asarray(mean) - truth[used])[count:] ** 2, variance[count:]
            yield {
                **{"case": f"{name}, {count} stations", "seed": seed, "method": method},
                "rmse": squares.mean() ** 0.5,
                "coverage": np.mean(squares < 1.96**2 * np.asarray(variance)),
                "warned": int(bool(caught)),
            }


def together(sensors, readings, ensemble, cells):
    moments = CoPhIK.predict_snapshots(sensors, readings, ensemble)
    return [fields.values[:, fields[0].notnull().values] for fields in moments]


def one_by_one(sensors, readings, ensemble, cells):
    fits = (CoPhIK(sensors[y == y], y[y == y], ensemble).fit() for y in readings)
    return zip(*(model.predict(cells) for model in fits), strict=True)


def run_snapshots():
    years = xr.load_dataset(FILES / "A1B_north_america.nc").air_temperature.astype(float)
    series = [("OSTIA, 18 months", ostia(), 36, seed) for seed in range(2)]
    for name, fields, past, seed in [*series, ("A1B, 120 years", years, 120, 0)]:
        ensemble, (cells, _) = Ensemble.from_xarray(fields[:past], "time"), cells_of(fields[0])
        truth, rng = fields.values[past:, fields[0].notnull().values], np.random.default_rng(seed)
        chosen = rng.choice(len(cells), 60, replace=False)
        readings = np.where(rng.random((len(truth), 60)) < 0.1, np.nan, truth[:, chosen])
        for method, task in (("One call", together), ("A fit for each", one_by_one)):
            start = time.process_time()
            mean, variance = map(np.array, task(cells.iloc[chosen], readings, ensemble, cells))
            yield {
                **{"case": name, "seed": seed, "method": method},
                "rmse": np.mean((mean - truth) ** 2) ** 0.5,
                "coverage": np.mean((mean - truth) ** 2 <= 1.96**2 * variance),
                "seconds": time.process_time() - start,
            }


def run_rain():
    axis = np.arange(40.0)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        latent = gaussian_filter(rng.normal(size=(31, 40, 40)), (0, 4, 4), mode="wrap")
        rain = 5 * (latent / latent.std()).clip(0) ** 1.6
        ensemble, truth = Ensemble.from_grid([axis, axis], rain[1:]), rain[0].ravel()
        points, chosen = ensemble.points, rng.choice(1600, 60, replace=False)
        for method, positive in (("CoPhIK", False), ("CoPhIK, positive", True)):
            model = CoPhIK(points[chosen], truth[chosen], ensemble, positive=positive).fit()
            mean, (lower, upper) = model.predict(points)[0].numpy(), model.interval(points)
            yield {
                **{"case": "Rain, 60 gauges", "seed": seed, "method": method},
                "rmse": np.mean((mean - truth) ** 2) ** 0.5,
                "coverage": np.mean((lower.numpy() <= truth) & (truth <= upper.numpy())),
                "negative": np.mean(mean < 0),
            }


if __name__ == "__main__":
    for part in sys.argv[1:] or ["maps", "snapshots", "rain"]:
        summarise(f"fields_{part}", list(globals()[f"run_{part}"]()))
