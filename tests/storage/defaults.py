"""A default fit of each kind, asked inside its data and far outside them.

The files in `version*/defaults` depend on everything here, so add cases and change none.
"""

import warnings
from functools import partial

import numpy as np
import torch
from botorch.models.transforms import Log

import mfgp_torch as mf
from tests.storage import examples
from tests.storage.examples import data, grid, members, points, simulator

FAR = 2.6 * points(6, 200) - 0.8
QUERIES = torch.cat([points(4, 100), FAR])
AREAS = [mf.Footprint(0.3 * points(7, 9 * k) + 0.2 * k) for k in range(4)]
CONTRAST = mf.Footprint(points(2, 50), [1, -1])


def kinked(x, source=0):
    """Either half of the first input predicts the other badly."""
    return simulator(x, source) + 6 * (x[:, 0] - 0.55).relu() ** 3 + torch.exp(4 * x[:, 1] - 3)


def two_levels(cls, low, high, function=simulator, **options):
    return cls(*mf.stack_levels([(low, function(low)), (high, function(high, 1))]), **options)


def sweeps():
    """Two values of the second input, which cannot show its curvature."""
    return torch.cartesian_prod(torch.linspace(0, 1, 5), torch.tensor([0.2, 0.8])).double()


def straight(x, source=0):
    return simulator(x) + source * (0.5 * x[:, 0] - x[:, 1])


def squared(x, source=0):
    return simulator(x) ** (1 + source)


def rough(x, source=0):
    return simulator(x, source) + 0.2 * (60 * x[:, 0]).sin() * (50 * x[:, 1]).cos()


def meshes():
    x, step = points(24), torch.tensor([0.4, 0.2, 0.1]).double().repeat(8)
    y = simulator(x) + 3 * step**2 * (2 * x[:, 0]).cos() + 1e-3 * (999 * x[:, 1]).sin()
    return mf.ContinuousCoKriging(torch.cat([x, step[:, None]], 1), y, target_fidelity=0)


def learning_curves():
    x, epochs = points(24), torch.tensor([2.0, 8, 30]).double().repeat(8)
    y = simulator(x) + 2 * (1 + x[:, 1]) / epochs + 1e-2 * (999 * x[:, 1]).sin()
    return mf.ContinuousCoKriging(torch.cat([x, epochs[:, None]], 1), y, target_fidelity=50)


def with_footprints(cls):
    stations = points(6, 30)
    sums = [simulator(each.points, 1).mean() for each in AREAS[:3]]
    contrast = -simulator(CONTRAST.points, 1).diff()
    y = torch.cat([torch.stack(sums), simulator(stations, 1), contrast])
    return cls([*AREAS[:3], stations, CONTRAST], y, grid(), extrapolate="nearest")


def two_variables():
    axis = torch.linspace(0, 1, 21, dtype=torch.float64)
    field = members(torch.stack([axis, axis**2], 1))
    ensemble = mf.Ensemble.from_grid([[0, 1], axis], torch.stack([field, 1e4 * field.flip(1)], 1))
    x = points(9)
    X = torch.stack([torch.zeros(9).double(), x[:, 0]], 1)
    return mf.CoPhIK(X, simulator(torch.stack([x[:, 0], x[:, 0] ** 2], 1), 1), ensemble)


def physical(cls, **options):
    x = points(12)
    return cls(x, simulator(x, 1), grid(), extrapolate="nearest", **options)


def positive():
    ensemble = mf.Ensemble(points(40), members(points(40)) ** 2, extrapolate="nearest")
    return mf.CoPhIK(points(12, 60), simulator(points(12, 60), 1) ** 2, ensemble, positive=True)


def bounded():
    ensemble = mf.Ensemble(points(40), members(points(40)).clamp(0, 1), extrapolate="nearest")
    rows = [AREAS[1], points(12, 60)]
    y = [simulator(AREAS[1].points, 1).clamp(0, 1).mean()[None], simulator(rows[1], 1).clamp(0, 1)]
    return mf.CoPhIK(rows, torch.cat(y), ensemble, limits=(0, 1))


def on_the_sphere():
    x = points(15)
    return mf.Kriging({"lat": 60 * x[:, 0], "lon": 300 * x[:, 1]}, simulator(x))


def series():
    x = points(7)
    readings = simulator(x, 1) + (0.4 * torch.arange(10.0).double()[:, None] + x[:, 0]).sin()
    readings[4], readings[1, 2] = torch.nan, -999
    return mf.CoPhIK.from_series(x, readings, grid(), extrapolate="nearest")


def several(**options):
    X, y = data(2)
    return mf.CoKriging(X, torch.cat([y, y.sin(), y**2], 1), **options)


def logarithms():
    X, y = data(2)
    return mf.CoKriging(X, (y / 4).exp(), outcome_transform=Log())


def steep(x, source=0):
    """A power law of a ridge, whose accurate level is shifted."""
    return (1.2 + torch.sin(4 * (x[:, 0] + 0.03 * source) - 3 * x[:, 1])) ** 3 / (
        0.1 + x[:, 0].abs()
    )


def separate(x, source=0):
    return torch.sin(9 * x[:, 0]) + (1 + 0.2 * source) * torch.cos(8 * x[:, 1])


def with_gradients():
    X, y = data(2)
    slopes = torch.func.grad(lambda x: simulator(x).sum())(X[:, :2])
    return mf.CoKriging(X, y, train_dY=slopes.where(X[:, 2:] == 0, torch.nan))


def with_outlier():
    X, y = data(2)
    return mf.CoKriging(X, y.index_fill(0, torch.tensor(3), -999))


def with_diverged_curve():
    x = points(24)
    Y = simulator(x)[:, None] * (x[:, :1] * torch.linspace(0, 2, 6).double()).cos()
    return mf.Kriging(x, Y.index_fill(0, torch.tensor(3), -999), multi_output="components")


def unevenly_noisy():
    x = points(120)
    noise = x[:, 0] ** 2 * torch.from_numpy(np.random.default_rng(0).normal(0, 0.5, 120))
    return mf.Kriging(x, simulator(x) + noise, noise="varying")


def related():
    x = points(25)
    Y = torch.stack([kinked(x), kinked(x) + x[:, 0].cos(), x[:, 1] - 2 * kinked(x)], 1)
    Y[6:, 2] = torch.nan
    return mf.Kriging(x, Y, multi_output="correlated")


UNFITTED = {
    "CoKriging-gradients": with_gradients,
    "CoKriging-outlier": with_outlier,
    "Kriging-diverged-curve": with_diverged_curve,
    "Kriging-varying": unevenly_noisy,
    "Kriging-correlated": related,
    "CoKriging-steep": partial(two_levels, mf.CoKriging, points(60), points(9, 70), steep),
    "CoKriging-separate": partial(two_levels, mf.CoKriging, points(60), points(9, 70), separate),
    "WeightedSumFusion-steep": partial(
        two_levels, mf.WeightedSumFusion, points(60), points(9, 70), steep
    ),
    "Kriging-beyond": lambda: mf.Kriging(points(60), kinked(points(60))),
    "Kriging-sweeps": lambda: mf.Kriging(sweeps(), simulator(sweeps())),
    "CoKriging-beyond": partial(two_levels, mf.CoKriging, points(60), points(9, 70), kinked),
    "CoKriging-sweeps": partial(two_levels, mf.CoKriging, points(40), sweeps()),
    "CoKriging-straight": partial(two_levels, mf.CoKriging, points(40), points(9, 70), straight),
    "CoKriging-squared": partial(two_levels, mf.CoKriging, points(40), points(12, 70), squared),
    "CoKriging-rho": partial(two_levels, mf.CoKriging, points(40), sweeps(), rho="linear"),
    "CoKriging-three": lambda: mf.CoKriging(*data(3)),
    "CoKriging-log": logarithms,
    "CoKriging-outputs": several,
    "CoKriging-components": partial(several, multi_output="components"),
    "ContinuousCoKriging-meshes": meshes,
    "ContinuousCoKriging-epochs": learning_curves,
    "SparseCoKriging": partial(
        two_levels, mf.SparseCoKriging, points(200), points(9, 300), kinked, num_inducing=25
    ),
    "SparseCoKriging-chosen": partial(
        two_levels, mf.SparseCoKriging, points(1050), points(9, 2000), rough, max_rows=300
    ),
    "SparseCoKriging-neighbours": partial(
        two_levels, mf.SparseCoKriging, points(1050), points(9, 2000), rough, num_neighbours=12
    ),
    "BlackboxCoKriging": partial(
        two_levels, mf.BlackboxCoKriging, points(30), points(8, 70), low_fidelity=simulator
    ),
    "WeightedSumFusion": lambda: mf.WeightedSumFusion(*data(3)),
    "IndependentDiscrepancyFusion": lambda: mf.IndependentDiscrepancyFusion(*data(3)),
    "CommonCorrelationFusion": lambda: mf.CommonCorrelationFusion(*data(3)),
    "PhIK": partial(physical, mf.PhIK),
    "PhIK-footprints": partial(with_footprints, partial(mf.PhIK, shift_mean=True)),
    "CoPhIK": partial(physical, mf.CoPhIK),
    "CoPhIK-footprints": partial(with_footprints, mf.CoPhIK),
    "CoPhIK-variables": two_variables,
    "CoPhIK-positive": positive,
    "CoPhIK-limits": bounded,
    "Kriging-footprints": partial(with_footprints, lambda X, y, *_, **__: mf.Kriging(X, y)),
    "Kriging-sphere": on_the_sphere,
    "FieldSeries": series,
}


def changed_by_hand():
    model = UNFITTED["CoKriging-squared"]().fit()
    model.covar_module.rho.data += 0.1
    return model


def new_learner():
    model = UNFITTED["CoKriging-squared"]().fit()
    return mf.ActiveLearner(model, points(25, 400), costs=[1, 4], direction="minimize", seed=3)


def measure(X):
    return simulator(X) ** (1 + X[:, -1])


def interrupted_learner(path):
    """Leave at `path` the checkpoint of a study that was stopped within its second batch."""
    calls = []

    def stopped(X):
        calls.append(X)
        if len(calls) > 1:
            raise KeyboardInterrupt
        return measure(X)

    try:
        new_learner().run(stopped, 3, 2, checkpoint=path)
    except KeyboardInterrupt:
        return mf.load(path)


def fitted(name):
    with warnings.catch_warnings(action="ignore", category=mf.ModelWarning):
        return changed_by_hand() if name == "CoKriging-changed" else UNFITTED[name]().fit()


def code_for(name):
    return {"low_fidelity": simulator} if name == "BlackboxCoKriging" else {}


def answers(model, name):
    """Moments at every source, and a joint covariance at the top one."""
    if isinstance(model, mf.ActiveLearner):
        steps = [part for step in model.history for part in (step.X, step.y)]
        return [*answers(model.model, ""), *steps, QUERIES.new_tensor(model.spent)]
    if name == "Solution":
        return examples.answers(model)
    if name == "FieldSeries":
        return [*model.predict(QUERIES, True), *model.predict(AREAS, times=[4.5, 30])]
    x = QUERIES
    if "variables" in name:
        x = torch.stack([torch.arange(10.0).double() % 2, points(10, 100)[:, 0]], 1)
    found = [*model.predict(x, observation_noise=True)]
    found += [part for level in range(model.num_sources - 1) for part in model.predict(x, level)]
    if "footprints" in name:
        found += model.predict([AREAS[0], AREAS[3], CONTRAST])
    if model.fidelity_feature is not None:
        top = getattr(model, "target_fidelity", None)
        x = torch.nn.functional.pad(x, (0, 1), value=model.num_sources - 1 if top is None else top)
    distribution = getattr(model.posterior(x[2:7]), "distribution", None)
    return found if distribution is None else [*found, distribution.covariance_matrix.detach()]


def as_lists(parts):
    return [np.ravel(part).tolist() for part in parts]
