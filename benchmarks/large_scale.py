"""Tables 1 and 2 of Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling".

python -m benchmarks.large_scale [toy | interpolation | extrapolation | base_points | smt ...]

Error is RRMS against the noise-free function, and coverage that of 95% intervals.

- toy: Table 1, Forrester's function.
- interpolation, extrapolation: Table 2, the 6-D problem with 100 accurate points. In extrapolation
  one input is sampled on half of its range. "Sparse" has the paper's 1,000 base points. "Blackbox"
  returns noisy values, and the paper's errors lie below that noise; both it and the noise-free one
  have the default settings. The main rows have five designs at 1,000 cheap points, and the others
  two.
- base_points: error by the number of base points, at 20,000 cheap points.
- smt: beside SMT's sparse models, with learned noise and one start. SMFCK also has 99 base points
  for the accurate level. Seconds are CPU time.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

from benchmarks.common import save_results
from mfgp_torch import BlackboxCoKriging, CoKriging, Kriging, SparseCoKriging, stack_levels
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.problems import forrester, rastrigin

TEST = rastrigin.design(1000, seed=12345)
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


def score(model, test=TEST, truth=TRUTH):
    mean, variance = model.fit().predict(test)
    return {"error": rrms(mean, truth), "coverage": coverage(mean, variance, truth)}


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


def toy(runs=10):
    test = torch.linspace(0, 1, 1000, dtype=torch.float64)
    for column, count in enumerate((6, 15, 30)):
        for seed in range(runs):
            for name, model in toy_models(count, seed):
                case = {"method": name, "high_points": count, "seed": seed}
                paper = TABLE_1[name.split(",")[0]][column]
                yield case | score(model, test, forrester.high(test)) | {"paper": paper}


def noisy_low(seed):
    random = np.random.default_rng(1000 + seed)
    return lambda x: rastrigin.low(x).numpy() + random.normal(0, rastrigin.LOW_NOISE**0.5, len(x))


def table_2_models(count, seed, extrapolation):
    X, Y = data = rastrigin.training_data(count, seed=seed, extrapolation=extrapolation)
    clean = {"low_fidelity": rastrigin.low, "blackbox_noise": 0}
    yield "Exact", CoKriging(*data)
    if count > 1000:  # With as many base points as rows, it is the exact model.
        yield "Sparse", SparseCoKriging(*data, num_inducing=1000)
    yield "Blackbox, noise-free", BlackboxCoKriging(*data, low_fidelity=rastrigin.low)
    if count > 1000 or seed > 1:
        return
    yield "Blackbox", BlackboxCoKriging(*data, low_fidelity=noisy_low(seed))
    if not extrapolation:
        yield (
            "Blackbox, not nested",
            BlackboxCoKriging(*data, low_fidelity=noisy_low(seed), nested=False),
        )
        Y = torch.where(X[:, -1] == 0, rastrigin.low(X[:, :-1]), rastrigin.high(X[:, :-1]))
        yield "Blackbox, no noise in the data", BlackboxCoKriging(X, Y, noise=0, **clean)


def table_2(extrapolation):
    for column, (count, runs) in enumerate({1000: 5, 3000: 2, 5000: 2}.items()):
        for seed in range(runs):
            for name, model in table_2_models(count, seed, extrapolation):
                case = {"method": name, "low_points": count, "seed": seed}
                paper = TABLE_2[extrapolation][name.split(",")[0]][column]
                yield case | score(model) | {"paper": paper}


def base_points():
    data = rastrigin.training_data(20_000)
    methods = {"Corrected": {}, "Paper": {"method": "paper", "inducing_points": "random"}}
    for count in (250, 1000, 2000):
        for name, options in methods.items():
            model = SparseCoKriging(*data, num_inducing=count, **options)
            yield {"method": name, "base_points": count} | score(model)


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
    model.train()
    return {"error": rrms(model.predict_values(TEST.numpy()), TRUTH)}


def smt():
    def ours(count, **options):
        return score(SparseCoKriging(*rastrigin.training_data(count), **options))

    for count, base in [(1000, 100), (2000, 300)]:
        methods = {
            "Ours": partial(ours, count, num_inducing=base),
            "Ours, refine=0": partial(ours, count, num_inducing=base, refine=0),
            "Ours, solver left to the model": partial(ours, count),
            "SMFCK": partial(fit_smt, "SMFCK", count, base),
        }
        if base == 100:  # With more, it takes minutes.
            methods["SMFK"] = partial(fit_smt, "SMFK", count, base)
        for name, method in methods.items():
            case, start = (
                {"method": name, "low_points": count, "base_points": base},
                time.process_time(),
            )
            yield case | method() | {"seconds": time.process_time() - start}


PARTS = {
    "toy": toy,
    "interpolation": partial(table_2, extrapolation=False),
    "extrapolation": partial(table_2, extrapolation=True),
    "base_points": base_points,
    "smt": smt,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[1:] or PARTS:
        rows = []
        for row in PARTS[part]():
            rows.append(row)
            print(row, flush=True)
        save_results(f"large_{part}", rows)
