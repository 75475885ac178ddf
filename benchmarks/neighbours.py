"""Large samples with default settings: a rough field, the 6-D problem and real wind data.

python -m benchmarks.neighbours [rough | gpboost | six | wind | identities | cluster ...]

Error is RRMS. Functions are scored against their noise-free values, and the wind against readings,
with the noise in its intervals. Seconds are CPU time for fit and prediction, on one thread. Each
fit has a process of its own, whose peak memory includes Python, torch and the data.

- rough: a Matern-1 field with a length of 1/50 and noise of 0.02; the top level is 1.5 times it
  plus a smooth term, at 100 points.
- gpboost: that field alone, beside GPBoost's Vecchia model with its defaults, in the same run.
- six: the 6-D problem of Zaytsev and Burnaev, with 100 accurate points.
- wind: six-hour gaps at 18 stations, with a gridded product as the cheap level.
- identities: every point a neighbour against the dense model.
- cluster: two Dask worker processes against the local result, also when one is killed midway.
"""

import multiprocessing
import os
import resource
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from benchmarks.common import read_table, save_results
from mfgp_torch import CoKriging, Kriging, SparseCoKriging, stack_levels
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.problems import rastrigin

NOISE = 0.02


def rough_field(x, seed, length=0.02, waves=1000):
    """A Matern-1 field, `(r / length) K_1(r / length)`: one wave for each ring of its spectrum."""
    random = np.random.default_rng(seed)
    edges = np.geomspace(1e-2, 1e3, waves + 1)
    power = -np.diff(1 / (1 + edges**2))
    angle, phase = random.uniform(0, 2 * np.pi, (2, waves))
    radius = np.sqrt(edges[1:] * edges[:-1]) / length
    arrays = radius * [np.cos(angle), np.sin(angle)], phase, np.sqrt(2 * power)
    frequency, phase, amplitude = map(torch.as_tensor, arrays)
    values = torch.empty(len(x), dtype=torch.float64)
    for start in range(0, len(x), 256):
        rows = slice(start, start + 256)
        values[rows] = torch.addmm(phase, x[rows], frequency).cos_() @ amplitude
    return values


def rough_sample(count, seed):
    """Noisy values of the field at random points, and 5,000 test points."""
    random = np.random.default_rng([seed, count])
    x = torch.as_tensor(random.random((count, 2)))
    y = rough_field(x, seed) + torch.as_tensor(random.normal(0, NOISE, count))
    return x, y, torch.as_tensor(np.random.default_rng([seed, 0]).random((5000, 2)))


def rough_levels(count, seed):
    def top(x):
        return 1.5 * rough_field(x, seed) + torch.sin(3 * x[:, 0]) * x[:, 1]

    x, y, test = rough_sample(count, seed)
    high = torch.as_tensor(np.random.default_rng([seed, 1]).random((100, 2)))
    return stack_levels([(x, y), (high, top(high))]), test, top(test)


def rough_alone(count, seed):
    x, y, test = rough_sample(count, seed)
    return (x, y), test, rough_field(test, seed)


def six_levels(count, seed):
    test = rastrigin.design(2000, seed=12345)
    return rastrigin.training_data(count, seed=seed), test, rastrigin.high(test)


def wind_levels(count, seed):
    table = np.column_stack(list(read_table("tables/wind_lombardy.csv").values()))
    hour, site = table[:, 0], np.unique(table[:, 1:3], axis=0, return_inverse=True)[1]
    gap = (table[:, 3] == 1) & (hour // 24 % 3 == 0) & (hour % 24 // 6 == site % 4)
    return (table[~gap, :4], table[~gap, 4]), table[gap, :3], table[gap, 4]


def ours(data, test, kind=SparseCoKriging, noisy=False, **options):
    model = kind(*data, **options).fit()
    return *model.predict(test, observation_noise=noisy), str(model.solver)


def gpboost_vecchia(data, test, fit_size=None):
    import gpboost

    def model(rows):
        return gpboost.GPModel(gp_coords=x[rows], gp_approx="vecchia", num_parallel_threads=1)

    x, y, centre = data[0].numpy(), (data[1] - data[1].mean()).numpy(), float(data[1].mean())
    fitted = model(slice(fit_size))
    fitted.fit(y=y[:fit_size])
    parameters = np.asarray(fitted.get_cov_pars(format_pandas=False)).ravel()
    result = (fitted if fit_size is None else model(slice(None))).predict(
        y=y,
        gp_coords_pred=test.numpy(),
        cov_pars=parameters,
        predict_var=True,
        predict_response=False,
    )
    return result["mu"] + centre, result["var"], "20 nearest neighbours"


def straight_lines(data, test):
    """Interpolate each station in time; there is no variance."""
    (X, y), mean = data, np.empty(len(test))
    for site in np.unique(test[:, 1:], axis=0):
        own, asked = (X[:, 1:] == [*site, 1]).all(1), (test[:, 1:] == site).all(1)
        order = X[own, 0].argsort()
        mean[asked] = np.interp(test[asked, 0], X[own, 0][order], y[own][order])
    return mean, None, ""


def measure(problem, count, seed, method, options):
    torch.set_num_threads(1)
    data, test, truth = problem(count, seed)
    start = time.process_time()
    mean, variance, solver = method(data, test, **options)
    return {
        "points": count,
        "seed": seed,
        "error": rrms(mean, truth),
        "coverage": "" if variance is None else coverage(mean, variance, truth),
        "seconds": time.process_time() - start,
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9,
        "solver": solver,
    }


def run(name, problem, cases):
    """Each case is a title, a number of points, a seed, a method and its options."""
    rows = []
    for title, *case in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append({"method": title, **pool.submit(measure, problem, *case).result()})
        print(rows[-1], flush=True)
    save_results(f"large_{name}", rows)


def rough():
    sizes = [(10**4, 0), (10**5, 0), (10**5, 1), (10**6, 0)]
    cases = [("Default", *size, ours, {}) for size in sizes]
    cases.append(("Base points", 10**5, 0, ours, {"method": "corrected"}))
    run("rough", rough_levels, cases)


def gpboost():
    methods = [
        ("Kriging", ours, {"kind": Kriging}),
        ("GPBoost, fitted to 10,000 rows", gpboost_vecchia, {"fit_size": 10_000}),
        ("GPBoost", gpboost_vecchia, {}),
    ]
    run("gpboost", rough_alone, [(title, 10**5, 0, *rest) for title, *rest in methods])


def six():
    cases = [("Default", count, 0, ours, {}) for count in (10**5, 10**6)]
    cases.append(("Base points", 10**5, 0, ours, {"method": "corrected"}))
    run("six", six_levels, cases)


def wind():
    if read_table("tables/wind_lombardy.csv") is None:
        return print("Skipped: the wind data are not in the data folder.")
    methods = [("Default", ours, {"noisy": True}), ("Straight lines", straight_lines, {})]
    run("wind", wind_levels, [(title, 25_600, 0, *rest) for title, *rest in methods])


def gaps(case, found, expected):
    """The largest differences in mean and standard deviation, over the spread of the means."""
    differences = found[0] - expected[0], found[1].sqrt() - expected[1].sqrt()
    mean, deviation = (float(each.abs().max() / expected[0].std()) for each in differences)
    print(row := {"case": case, "mean": mean, "deviation": deviation}, flush=True)
    return row


def identities():
    data, test, _ = rough_levels(150, 0)
    dense = CoKriging(*data, average=False).fit()
    # Without given base points, a level with no more rows than neighbours is simply kept whole.
    options = {"num_neighbours": 150, "inducing_points": data[0][:10]}
    local = SparseCoKriging(*data, covar_module=dense.covar_module, **options)
    local.likelihood.noise = dense.likelihood.noise.detach()
    assert local.solver.num_neighbours == 150
    predictions = local.predict(test[:20]), dense.predict(test[:20])
    save_results("large_identities", [gaps("Every point a neighbour", *predictions)])


def cluster():
    from dask.distributed import Client

    (data, test, _), options = rough_levels(20_000, 0), {"num_neighbours": 30, "fit_size": 500}
    test = test.repeat(4, 1)
    expected = SparseCoKriging(*data, **options).fit().predict(test)
    workers = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **workers) as client:
        model = SparseCoKriging(*data, client=client, **options).fit()
        rows = [gaps("Two Dask workers", model.predict(test), expected)]
        address, victim = next(iter(client.run(os.getpid).items()))

        def kill():
            while not client.processing()[address]:
                time.sleep(0.02)
            os.kill(victim, 9)

        threading.Thread(target=kill, daemon=True).start()
        found = model.predict(test)
        assert victim not in client.run(os.getpid).values()
        rows.append(gaps("Two Dask workers, one killed", found, expected))
    save_results("large_cluster", rows)


PARTS = {part.__name__: part for part in (rough, gpboost, six, wind, identities, cluster)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
