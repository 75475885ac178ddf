"""Large samples: Tables 1 and 2 of Zaytsev and Burnaev, and the cost of the sparse solver.

python -m benchmarks.large_scale [part ...]

Accuracy: identities, toy, interpolation, extrapolation, base_points. Timed, for a quiet machine:
speed, smt. With no part named, the accuracy parts run.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, RBFKernel

from benchmarks.common import print_table
from mfgp_torch import BlackboxCoKriging, CoKriging, Kriging, SparseCoKriging, stack_levels
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.problems import forrester, rastrigin
from mfgp_torch.solvers.sparse import Observations, SparseProcess

TEST = rastrigin.design(2000, seed=12345)
TRUTH = rastrigin.high(TEST)

TABLE_1 = {
    "Kriging": (0.7102, 0.0159, 3.83e-4),
    "CoKriging": (0.3036, 7.42e-4, 1.38e-4),
    "Blackbox": (0.1610, 6.90e-7, 1.67e-7),
}
# By regime (extrapolation or not) and model, at 1,000, 3,000 and 5,000 low-fidelity points.
TABLE_2 = {
    False: {
        "Exact": (0.0502, 0.0170, 0.0058),
        "Sparse": (0.0502, 0.0305, 0.0260),
        "Blackbox": (0.0010, 0.00029, 0.00017),
    },
    True: {
        "Exact": (0.3636, 0.1351, 0.1028),
        "Sparse": (0.3636, 0.3281, 0.3586),
        "Blackbox": (0.000998, 0.00113, 0.00034),
    },
}


def score(model):
    """RRMS and the coverage of 95% intervals, against the noise-free 6-D function."""
    mean, variance = model.predict(TEST)
    return rrms(mean, TRUTH), coverage(mean, variance, TRUTH)


def like(fitted, kind, *data, **options):
    """Another model with the same hyperparameters."""
    model = kind(*data, covar_module=fitted.covar_module, **options)
    model.likelihood.noise = fitted.likelihood.noise.detach()
    return model


def gaps(prediction, expected):
    """The largest differences in mean and standard deviation, as shares of the truth's spread."""
    differences = prediction[0] - expected[0], prediction[1].sqrt() - expected[1].sqrt()
    return [float(each.abs().max() / TRUTH.std()) for each in differences]


def identities():
    X, Y = rastrigin.training_data(500)
    exact, x = CoKriging(X, Y).fit(), TEST[:50]
    sparse = like(exact, SparseCoKriging, X, Y, inducing_points=X)
    blackbox = like(exact, BlackboxCoKriging, X, Y, low_fidelity=rastrigin.low)
    one_by_one = [
        exact.condition_on_observations(*stack_levels([(row, rastrigin.low(row))])).predict(row)
        for row in x[:, None]
    ]
    conditioned = [torch.cat(each) for each in zip(*one_by_one, strict=True)]
    rows = [
        ["Sparse, every point a base point", *gaps(sparse.predict(TEST), exact.predict(TEST))],
        ["Blackbox, against conditioning", *gaps(blackbox.predict(x), conditioned)],
    ]
    print_table("Largest difference from the exact model", ["", "Mean", "Deviation"], rows)


def toy_models(count, seed):
    x = np.random.default_rng(seed).random(100)
    high = x[:count], forrester.high(x[:count])
    data = stack_levels([(x, forrester.low(x)), high])
    blackbox = {"noise": 0, "low_fidelity": forrester.low}
    yield "Kriging", Kriging(*high, noise=0)
    yield "Kriging, Gaussian kernel", Kriging(*high, noise=0, covar_module=RBFKernel())
    yield "CoKriging", CoKriging(*data, noise=0)
    yield "Blackbox", BlackboxCoKriging(*data, **blackbox)
    yield "Blackbox, linear trend", BlackboxCoKriging(*data, trend="linear", **blackbox)


def toy(runs=50):
    test, rows = torch.linspace(0, 1, 1000, dtype=torch.float64), []
    for column, count in enumerate((6, 15, 30)):
        errors = {}
        for seed in range(runs):
            for name, model in toy_models(count, seed):
                error = rrms(model.fit().predict(test)[0], forrester.high(test))
                errors.setdefault(name, []).append(error)
        for name, ours in errors.items():
            paper = TABLE_1[name.split(",")[0]][column]
            rows.append([name, count, paper, np.mean(ours), np.median(ours)])
    header = ["Model", "High points", "Paper", "Ours", "Our median"]
    print_table(f"Table 1: RRMS, mean of {runs} designs", header, sorted(rows))


def noisy_low(seed):
    random = np.random.default_rng(1000 + seed)
    return lambda x: rastrigin.low(x).numpy() + random.normal(0, rastrigin.LOW_NOISE**0.5, len(x))


def table_2_models(count, seed, extrapolation):
    data = rastrigin.training_data(count, seed=seed, extrapolation=extrapolation)
    exact = CoKriging(*data).fit()
    yield "Exact", exact
    yield "Sparse", SparseCoKriging(*data).fit()
    noisy, clean = noisy_low(seed), {"low_fidelity": rastrigin.low, "blackbox_noise": 0}
    yield "Blackbox, noisy", like(exact, BlackboxCoKriging, *data, low_fidelity=noisy)
    yield "Blackbox, noise-free", like(exact, BlackboxCoKriging, *data, **clean)
    yield "Blackbox, noise-free, nested", BlackboxCoKriging(*data, nested=True, **clean).fit()
    if count == 1000:
        X = data[0]
        Y = torch.where(X[:, -1] == 0, rastrigin.low(X[:, :-1]), rastrigin.high(X[:, :-1]))
        model = BlackboxCoKriging(X, Y, noise=0, nested=True, **clean)
        yield "Blackbox, nested, no noise in the data", model.fit()
    if extrapolation:
        for name, kind in [("Exact", CoKriging), ("Sparse", SparseCoKriging)]:
            # This tells the model that the function is a sum over the inputs; the paper did not.
            additive = AdditiveKernel(*(RBFKernel(active_dims=[i]) for i in range(rastrigin.DIM)))
            model = kind(*data, covar_module=[additive, None], fit_size=250)
            yield f"{name}, additive kernel", model.fit()


def table_2(extrapolation, runs=5):
    rows = []
    for column, count in enumerate((1000, 3000, 5000)):
        scores = {}
        for seed in range(runs):
            for name, model in table_2_models(count, seed, extrapolation):
                scores.setdefault(name, []).append(score(model))
        for name, results in scores.items():
            paper = TABLE_2[extrapolation][name.split(",")[0]][column]
            rows.append([name, count, paper, *np.mean(results, 0)])
    title = f"Table 2, {'extra' if extrapolation else 'inter'}polation: mean of {runs} designs"
    print_table(title, ["Model", "Low points", "Paper", "Ours", "Coverage"], sorted(rows))


def base_points():
    data, rows = rastrigin.training_data(20_000), []
    for count in (250, 500, 1000, 2000, 3000):
        pivoted = SparseCoKriging(*data, num_inducing=count).fit()
        options = {"num_inducing": count, "inducing_points": "random"}
        random = like(pivoted, SparseCoKriging, *data, **options)
        paper = like(pivoted, SparseCoKriging, *data, method="paper", **options)
        rows.append([count, *score(pivoted), *score(random), *score(paper)])
    header = ["Base points", "Pivoted", "Coverage", "Random", "Coverage", "Paper's", "Coverage"]
    print_table("RRMS at 20,000 + 100 points", header, rows)


def timed_fit(kind, count, **options):
    """Seconds to fit and predict, the scores, and this process's peak memory in GB."""
    data, start = rastrigin.training_data(count), time.perf_counter()
    scores = score(kind(*data, **options).fit())
    seconds = time.perf_counter() - start
    return seconds, *scores, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


def pass_and_products(count=50_000):
    """Seconds for one pass, and for its triangular solves and Gram products on ready matrices."""
    X, Y = rastrigin.training_data(count)
    model = SparseCoKriging(X, Y)
    features = model.process.stages[0].features
    rows = Observations(X[:count], Y[:count, 0], model.likelihood.train_noise[:count].detach())
    start = time.perf_counter()
    SparseProcess(model.process.prior).summarising(rows, features.X)
    middle = time.perf_counter()
    cross = torch.rand(2000, len(features.X), dtype=torch.float64)
    for _ in range(count // len(cross)):
        block = torch.linalg.solve_triangular(features.factor, cross.T, upper=False)
        block @ block.T
    return middle - start, time.perf_counter() - middle


def speed():
    rows = []
    for kind, count in [(CoKriging, 5000), (SparseCoKriging, 10**5), (SparseCoKriging, 10**6)]:
        # A process each, so that the peak memory is this run's own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append([kind.__name__, count, *pool.submit(timed_fit, kind, count).result()])
    header = ["Model", "Low points", "Seconds", "RRMS", "Coverage", "Peak GB"]
    print_table(f"Fit and predict, {torch.get_num_threads()} threads", header, rows)
    print(f"\nA million points take {rows[2][2] / rows[1][2]:.1f} times as long as 100,000.")
    whole, products = pass_and_products()
    print(f"One pass: {whole:.2f} s, {whole / products:.2f} times its products ({products:.2f} s).")


def fit_smt(name, count, base):
    """SMT's sparse models with learned noise, from one start (its default is ten)."""
    from smt.applications import SMFCK, SMFK

    warnings.simplefilter("ignore")
    np.random.seed(0)
    X, Y = (each.numpy() for each in rastrigin.training_data(count))
    options = {"theta0": [1.0] * 6, "eval_noise": True, "print_global": False, "n_start": 1}
    if name == "SMFK":
        model = SMFK(n_inducing=base, **options)
    else:
        model = SMFCK(n_inducing=[base, 99], hyper_opt="Cobyla", **options)
    model.set_training_values(X[:count, :-1], Y[:count], name=0)
    model.set_training_values(X[count:, :-1], Y[count:])
    start = time.perf_counter()
    model.train()
    error = rrms(model.predict_values(TEST.numpy()), TRUTH)
    return time.perf_counter() - start, error


def smt(limit=40):
    rows = []
    for count, base in [(1000, 100), (2000, 300), (5000, 1000)]:
        for name, refine in [("Ours", 0), ("Ours, refine=20", 20)]:
            result = timed_fit(SparseCoKriging, count, num_inducing=base, refine=refine)
            rows.append([count, base, name, *result[:2]])
        for name in ("SMFK", "SMFCK"):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                # The clock starts once the worker is up.
                pool.apply(time.sleep, [0])
                try:
                    result = pool.apply_async(fit_smt, (name, count, base)).get(limit)
                except multiprocessing.TimeoutError:
                    result = f"over {limit}", ""
            rows.append([count, base, name, *result])
    header = ["Low points", "Base points", "Model", "Seconds", "RRMS"]
    print_table("Beside SMT's sparse models", header, rows)


ACCURACY = {
    "identities": identities,
    "toy": toy,
    "interpolation": lambda: table_2(extrapolation=False),
    "extrapolation": lambda: table_2(extrapolation=True),
    "base_points": base_points,
}
PARTS = ACCURACY | {"speed": speed, "smt": smt}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[1:] or ACCURACY:
        PARTS[part]()
