"""Inputs that break other multi-fidelity tools, and what real data look like."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.problems import forrester
from tests.models.builders import FEW_ARE_QUICK, SPECS, Units, members, points, simulator, truth

TEST = points(200, 9)
LINE = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")

SEVERAL = [name for name, spec in SPECS.items() if spec.sources > 1]
PLAIN = [
    mf.CoKriging,
    mf.WeightedSumFusion,
    mf.IndependentDiscrepancyFusion,
    mf.CommonCorrelationFusion,
]
several_sources = pytest.mark.parametrize("make", PLAIN)


def forrester_data(low, high):
    high = torch.tensor(high, dtype=torch.float64)[:, None]
    low = torch.linspace(0, 1, low, dtype=torch.float64)[:, None]
    return mf.stack_levels([(low, forrester.low(low)), (high, forrester.high(high))])


def finite(model, x=TEST):
    mean, variance = model.predict(x)
    return bool(mean.isfinite().all() and variance.isfinite().all() and (variance > 0).all())


@several_sources
@pytest.mark.parametrize("high", [[0.0, 1.0], [0.2, 0.8], [0.4, 0.6], [0.1, 0.5]])
def test_two_high_points_give_wide_intervals(make, high):
    model = make(*forrester_data(50, high)).fit()
    assert coverage(*model.predict(LINE), forrester.high(LINE)) >= 0.8


@several_sources
def test_six_low_and_three_high_points(make):
    first, second = (make(*forrester_data(6, [0.0, 0.5, 1.0])).fit() for _ in range(2))
    assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0, equal_nan=True)
    for kernel in first.covar_module.kernels:
        assert 0.01 < kernel.base_kernel.lengthscale.item() < 100
        assert kernel.outputscale.item() < 1e6


@pytest.mark.parametrize("noise, tolerance", [(0, 1e-6), (None, 5e-3)])
def test_four_exact_levels_pass_through_their_points(noise, tolerance):
    x = [points(count, count) for count in (30, 20, 12, 8)]
    X, Y = mf.stack_levels([(each, simulator(each, s)) for s, each in enumerate(x)])
    model = mf.CoKriging(X, Y, noise=noise).fit()
    assert (model.posterior(X).mean - Y).abs().max() < tolerance * Y.std()


@pytest.mark.statistical
def test_many_exact_points_of_a_smooth_function():
    def high(x):
        return np.sin(x.sum(1)) + x[:, 0] * x[:, 1]

    x = np.random.default_rng(0).random((2000, 5))
    x[1], x[1401] = x[0] + 1e-12, x[1400] + 1e-12
    levels = [(x[:1400], 0.8 * high(x[:1400]) + x[:1400, 2]), (x[1400:1900], high(x[1400:1900]))]
    model = mf.CoKriging(*mf.stack_levels(levels), noise=0, fit_size=300).fit()
    assert rrms(model.predict(x[1900:])[0], high(x[1900:])) < 1e-4


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_points_that_nearly_coincide(spec):
    X, Y = spec.data()
    close = X[-3:].clone()
    close[:, 0] += 1e-12
    assert finite(spec.build(torch.cat([X, close]), torch.cat([Y, Y[-3:]]), noise=0).fit())


@several_sources
def test_each_level_has_its_own_noise(make):
    rng, low, high = np.random.default_rng(0), points(150, 0), points(70, 1)
    y = (
        simulator(low, 0).numpy() + rng.normal(0, 0.5, 150),
        truth(high).numpy() + rng.normal(0, 1e-3, 70),
    )
    model = make(*mf.stack_levels([(low, y[0]), (high, y[1])]), noise=[None, None]).fit()
    assert_close(model.likelihood.noise.sqrt(), low.new_tensor([0.5, 1e-3]), rtol=0.35, atol=0)


def test_improvement_is_measured_against_the_top_level():
    """A low level far above the top one must not make every candidate hopeless."""
    torch.manual_seed(0)
    low, high = points(30, 0), points(6, 1)
    X, Y = mf.stack_levels([(low, truth(low) + 100), (high, truth(high))])
    model, at_top = mf.CoKriging(X, Y).fit(), SPECS["CoKriging-linear"].at
    value = qLogNoisyExpectedImprovement(model, at_top(X[30:, :2]))(at_top(TEST)[:, None]).exp()
    assert value.max().item() == pytest.approx((truth(TEST).max() - Y[30:].max()).item(), abs=0.1)


@pytest.mark.parametrize("name", SEVERAL)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_two_levels_at_one_point_have_a_valid_correlation(name, scale):
    spec = SPECS[name]
    model = spec.build(units=Units(y_scale=scale)).fit()
    X = torch.stack([spec.at(TEST, 0), spec.at(TEST)], 1)
    C = model.posterior(X).distribution.covariance_matrix
    assert (C[:, 0, 1] ** 2 <= C[:, 0, 0] * C[:, 1, 1] * (1 + 1e-6)).all()


@pytest.mark.parametrize("name", [name for name in SEVERAL if name != "Continuous"])
@pytest.mark.parametrize("value", [0.5, -1.0, 7.0])
def test_a_bad_source_column_is_refused(name, value):
    X, Y = SPECS[name].data()
    model = SPECS[name].build()
    X[3, -1] = value
    for attempt in (lambda: SPECS[name].build(X, Y), lambda: model.posterior(X)):
        with pytest.raises(mf.InputError, match=r"numbered 0 \.\. L-1"):
            attempt()


def test_a_million_points_are_predicted_in_chunks(monkeypatch):
    model = SPECS["CoKriging"].build()
    sizes, project = [], model.process.project
    monkeypatch.setattr(model.process, "project", lambda X: sizes.append(len(X)) or project(X))
    mean, _ = model.predict(points(1_000_000, 0))
    assert mean.shape == (sum(sizes),) == (1_000_000,) and max(sizes) < 50_000


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize("kind", ["constant input", "collinear inputs", "constant output", "zeros"])
@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_degenerate_data(spec, kind):
    X, Y = spec.data()
    if kind == "constant input":
        X[:, 1] = 0.5
    elif kind == "collinear inputs":
        X[:, 1] = 1 - X[:, 0]
    else:
        Y = torch.full_like(Y, 3.0 * (kind != "zeros"))
    assert finite(spec.build(X, Y).fit())


@pytest.mark.filterwarnings("ignore:The points of source")
@pytest.mark.parametrize("name", [name for name in SPECS if name != "CoKriging-linear"])
def test_a_single_row_per_source(name):
    X, Y = SPECS[name].data()
    rows = [0, 18, -1][-SPECS[name].sources :] if SPECS[name].sources != 2 else [0, -1]
    assert finite(SPECS[name].build(X[rows], Y[rows]).fit())


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_one_point_with_two_values(spec):
    X, Y = spec.data()
    X, Y = torch.cat([X, X[-1:]]), torch.cat([Y, Y[-1:] + 0.3])
    model = spec.build(X, Y).fit()
    assert finite(model) and model.likelihood.noise[-1] > 1e-3
    with pytest.raises(mf.InputError, match=f"Rows {len(X) - 2} and {len(X) - 1}"):
        spec.build(X, Y, noise=0)


def test_any_kind_of_array(spec):
    X, Y = spec.data()
    X, Y = X.float().double(), (100 * Y).round()
    expected = spec.build(X, Y).predict(TEST)
    frozen, backwards = X.numpy().copy(), X.numpy()[::-1].copy()
    frozen.flags.writeable = False
    for x, y in [
        (X.float(), Y.int()),
        (X.tolist(), Y[:, 0].tolist()),
        (pd.DataFrame(X.numpy()), pd.Series(Y[:, 0].numpy())),
        (frozen, Y.numpy().astype(np.int64)),
        (backwards[::-1], Y),
    ]:
        assert_close(spec.build(x, y).predict(pd.DataFrame(TEST.numpy())), expected)


def test_the_callers_data_stay_theirs(spec):
    X, Y = spec.data()
    model = spec.build(X, Y).fit()
    assert_close((X, Y), spec.data(), rtol=0, atol=0)
    X[0, 0], Y[0] = 0.123, 9.0
    # A blackbox adds cheap rows of its own.
    assert_close(tuple(each[: len(X)] for each in model.training_rows()), spec.data())


def test_bad_values_are_refused_by_row(spec):
    X, Y = spec.data()
    bad_X, bad_Y = X.clone(), Y.clone()
    bad_X[4, 0], bad_Y[6] = torch.inf, torch.nan
    for x, y, options, message in [
        (bad_X, Y, {}, "train_X .* row 4"),
        (X, bad_Y, {}, "train_Y .* row 6"),
        (X, Y[:7], {}, "row 7"),
        (X[:0], Y[:0], {}, "empty"),
        (X, Y, {"noise": -1.0}, "noise"),
        (X, Y, {"noise": [0.1] * 5}, "noise"),
        (X, Y, {"train_Yvar": -Y.abs()}, "negative in row"),
        (X, Y, {"train_Yvar": Y.abs(), "noise": 0.1}, "Both"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            spec.build(x, y, **options)
    model = spec.build(X, Y)
    for x, level, message in [
        (bad_X[:, :2], None, "row 4"),
        (TEST, "top", "level|fidelity"),
        (TEST.T, 0, "n x 2"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            model.predict(x, level)
    assert model.predict(TEST[:0])[0].shape == (0,)


def test_an_empty_level_is_refused():
    with pytest.raises(mf.InputError, match="Level 1 is empty"):
        mf.stack_levels([(TEST, truth(TEST)), ([], [])])


@pytest.mark.statistical
@pytest.mark.parametrize("make", [mf.CoKriging, mf.WeightedSumFusion])
def test_a_useless_or_opposed_low_level_does_no_harm(make):
    ratios = {"useless": [], "opposed": []}
    for seed in range(5):
        low, high = points(40, seed), points(14, 10 + seed)
        alone = rrms(mf.Kriging(high, truth(high), noise=0).fit().predict(TEST)[0], truth(TEST))
        for kind, y in (
            ("useless", torch.cos(3 * low[:, 0] + 6 * low[:, 1])),
            ("opposed", -truth(low)),
        ):
            model = make(*mf.stack_levels([(low, y), (high, truth(high))]), noise=0).fit()
            ratios[kind].append(rrms(model.predict(TEST)[0], truth(TEST)) / alone)
    assert np.median(ratios["opposed"]) < 0.2
    assert np.median(ratios["useless"]) < 1.15


@pytest.mark.parametrize("make", [mf.PhIK, mf.CoPhIK])
def test_an_observation_outside_the_ensemble(make):
    X, Y = SPECS["PhIK"].data()
    X[5, 0], ensemble = 1.2, SPECS["PhIK"].extras(Units())["ensemble"]
    with pytest.raises(mf.InputError, match="row 5"):
        make(X, Y, ensemble)
    assert finite(make(X, Y, ensemble, extrapolate="nearest").fit())
    far = points(40_000, 0)
    far[39_999, 1] = -1
    with pytest.raises(mf.InputError, match="row 39999"):
        make(X[:5], Y[:5], ensemble).predict(far)


@pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
@pytest.mark.parametrize("name", [name for name in SPECS if "PhIK" in name])
@pytest.mark.parametrize("noise", [0, None])
def test_more_observations_than_members_and_one_without_spread(name, noise):
    ensemble = mf.Ensemble.from_function(lambda x: x[:, 0] * members(x)[:4])
    X = points(30, 0)
    X[0, 0] = 0
    y = X[:, 0] * truth(X) + 0.01
    model = SPECS[name].make(X, y, ensemble, noise=noise).fit()
    assert finite(model) and rrms(model.predict(TEST)[0], TEST[:, 0] * truth(TEST)) < 0.7


@several_sources
def test_a_dense_fit_too_large_is_refused(make):
    x = points(200_000, 0)
    with pytest.raises(mf.InputError, match=r"SparseCoKriging.*max_rows"):
        make(*mf.stack_levels([(x, truth(x)), (x[:9], truth(x[:9]))]))
