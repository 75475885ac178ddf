"""Sobol indices, propagation and calibration, against closed forms."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import mfgp_torch as mf
from mfgp_torch import InputError, Kriging, ModelWarning, analysis
from tests.models.builders import FEW_ARE_QUICK, fitted, points, truth

SQUARE, NORMALS = [(0, 1)] * 2, [stats.norm()] * 2


def design(count, dim, seed=0):
    return stats.qmc.LatinHypercube(dim, seed=seed).random(count)


@cache
def named(outputs=("lift",), **options):
    """`lift = a + 2 a b + (flap is up)`, and `drag = exp(b)`; `c` does nothing."""
    table = pd.DataFrame(design(40, 3), columns=["a", "b", "c"]).assign(flap=["up", "down"] * 20)
    table = table.assign(
        lift=table.a + 2 * table.a * table.b + (table.flap == "up"), drag=np.exp(table.b)
    )
    return Kriging.from_table(table, ["a", "b", "c", "flap"], list(outputs), **options).fit()


INPUTS = {"flap": {"up": 0.2, "down": 0.8}, "b": stats.uniform(), "a": (0, 1), "c": 0.5}


@pytest.mark.parametrize("kind", ["independent", "components", "correlated"])
def test_sobol_indices_are_those_of_the_formula(kind):
    found = analysis.sobol(named(("lift", "drag"), multi_output=kind), INPUTS, samples=1024)
    parts, both = np.array([4 / 12, 1 / 12, 0, 0.16]), 4 / 144
    first, total = (
        each / (parts.sum() + both) for each in (parts, parts + both * np.array([1, 1, 0, 0]))
    )
    assert found.names == ["a", "b", "c", "flap"]
    assert_allclose(found.first, np.c_[first, [0, 1, 0, 0]], atol=0.025)
    assert_allclose(found.total, np.c_[total, [0, 1, 0, 0]], atol=0.025)
    assert "flap  0.2" in str(found)


@pytest.mark.statistical
def test_an_unsure_model_does_not_insist_on_interactions():
    """Every path has some, and this sum has none."""
    rates, inside = np.array([5.0, 8.0, 11.0]), []
    parts = 0.5 - np.sin(2 * rates) / (4 * rates) - ((1 - np.cos(rates)) / rates) ** 2
    for seed in range(8):
        x = design(16, 3, seed)
        model = Kriging(x, np.sin(rates * x).sum(1)).fit()
        lower, upper = analysis.sobol(model, [(0, 1)] * 3, samples=1024, seed=seed).total_interval
        inside.append(
            (lower.numpy() <= parts / parts.sum()) & (parts / parts.sum() <= upper.numpy())
        )
    assert np.mean(inside) > 0.85, np.mean(inside)


def ishigami(x, a=7, b=0.1):
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def ishigamis_indices():
    parts = np.array([0.5 * (1 + 0.1 * np.pi**4 / 5) ** 2, 49 / 8, 0])
    both = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.r_[parts, parts + both * np.array([1, 0, 1])] / (parts.sum() + both)


@pytest.mark.statistical
def test_the_intervals_hold_when_cheap_runs_have_each_effect_in_the_wrong_size():
    known, all_inside = ishigamis_indices(), []
    for seed in range(12):
        low, top = (np.pi * (2 * design(count, 3, seed + count) - 1) for count in (200, 20))
        levels = [(low, ishigami(low, 4.2, 0.08)), (top, ishigami(top))]
        model = mf.CoKriging(*mf.stack_levels(levels)).fit()
        found = analysis.sobol(model, [(-np.pi, np.pi)] * 3, samples=2048)
        lower, upper = np.c_[np.array(found.first_interval), np.array(found.total_interval)]
        all_inside.append(((lower <= known) & (known <= upper)).all())
    assert sum(all_inside) >= 10, all_inside


@pytest.mark.statistical
def test_the_intervals_of_ishigamis_indices_hold_and_shrink():
    known, inside, widths = ishigamis_indices(), [], {40: [], 120: []}
    for seed in range(4):
        for count, own in widths.items():
            x = np.pi * (2 * design(count, 3, seed) - 1)
            model = Kriging(x, ishigami(x)).fit()
            found = analysis.sobol(model, [(-np.pi, np.pi)] * 3, samples=2048)
            lower, upper = np.c_[np.array(found.first_interval), np.array(found.total_interval)]
            inside.append((lower <= known) & (known <= upper))
            own.append((upper - lower).mean())
    assert np.mean(inside) > 0.8
    assert np.mean(widths[120]) < 0.5 * np.mean(widths[40])


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_every_model_gives_answers_and_leaves_the_random_state_alone(name):
    model, state, inputs = fitted(name), torch.get_rng_state(), [(0.1, 0.9), 0.5]
    assert analysis.sobol(model, inputs, samples=256).total.tolist() == pytest.approx(
        [1, 0], abs=0.05
    )
    spreads = [analysis.propagate(model, inputs, samples=256, seed=seed) for seed in (0, 0, 1)]
    x = torch.stack([torch.linspace(0.1, 0.9, 400), torch.full((400,), 0.5)], 1)
    assert spreads[0].mean == pytest.approx(model.predict(x)[0].mean().item(), abs=0.01)
    assert spreads[0].samples.equal(spreads[1].samples)
    assert not spreads[0].samples.equal(spreads[2].samples)
    assert torch.get_rng_state().equal(state)


@pytest.mark.statistical
def test_a_lognormal_output_has_its_moments_and_quantiles():
    x = 10 * design(20, 2) - 5
    model = Kriging(x, np.exp(0.3 * x[:, 0] + 0.4 * x[:, 1]), outcome_transform=Log()).fit()
    spread, known = analysis.propagate(model, NORMALS), stats.lognorm(0.5)
    assert_allclose([spread.mean, spread.std], [known.mean(), known.std()], rtol=0.02)
    assert_allclose(spread.quantile([0.05, 0.5, 0.95]), known.ppf([0.05, 0.5, 0.95]), rtol=0.02)
    for chance in 0.9, 1e-2, 1e-5:
        estimate, lower, upper = spread.probability(above=known.isf(chance))
        assert estimate == pytest.approx(chance, rel=0.1)
        assert 0.8 * chance < lower < estimate < upper < 1.2 * chance
    assert spread.probability(below=known.ppf(1e-4))[0] == pytest.approx(1e-4, rel=0.1)
    estimate, _, upper = spread.probability(below=-1)
    assert estimate == 0 < upper < 1e-7


def test_a_small_chance_has_all_its_ways_to_fail_in_many_inputs():
    x = 12 * design(80, 8) - 6
    spread = analysis.propagate(Kriging(x, x[:, 0] ** 2).fit(), [stats.norm()] * 8, samples=2048)
    assert spread.probability(above=4.4**2)[0] == pytest.approx(2 * stats.norm.sf(4.4), rel=0.2)


def test_an_unsure_model_gives_a_wider_interval_and_each_output_its_own():
    widths = []
    for count in 6, 40:
        model = Kriging(points(count, 0), truth(points(count, 0))).fit()
        _, lower, upper = analysis.propagate(model, SQUARE, samples=1024).probability(above=1.3)
        widths.append(upper - lower)
    assert widths[0] > 3 * widths[1]
    spread = analysis.propagate(named(("lift", "drag")), INPUTS, samples=1024)
    assert spread.probability(above={"drag": np.exp(0.9)})[0] == pytest.approx(0.1, rel=0.1)
    assert spread.probability(below=[100, np.exp(0.5)])[0].tolist() == pytest.approx(
        [1, 0.5], abs=0.03
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": (1, 0)}, "reversed"),
        ({"a": stats.gamma}, "no SciPy distribution"),
        ({"a": stats.norm(0, -1)}, "valid distribution"),
        ({"flap": ["up", "half"]}, "not among"),
        ({"flap": {"up": 0.5}}, "sum to 1"),
        ({"d": 1}, "'d'"),
        ({"a": 0, "b": 0, "flap": "up"}, "only fixed"),
    ],
)
def test_bad_inputs_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        analysis.sobol(named(), INPUTS | changes)


def test_inputs_beyond_the_data_get_a_warning_and_a_long_job_a_bar(capsys):
    with pytest.warns(ModelWarning, match="'a' lie far outside"):
        analysis.propagate(named(), INPUTS | {"a": (0, 100)}, samples=64, progress=True)
    assert "Propagating" in capsys.readouterr().err
    with pytest.raises(InputError, match="lacks 'b'"):
        analysis.propagate(named(), {"a": (0, 1)})


@cache
def line():
    table = pd.DataFrame(4 * design(30, 3) - 2, columns=["offset", "t", "slope"])
    return Kriging(table, table.offset + table.slope * table.t, noise=0).fit()


T = np.linspace(-1, 1.5, 6)


def test_calibration_equals_bayesian_linear_regression():
    readings = 0.3 - 0.5 * T + np.random.default_rng(0).normal(0, 0.2, 6)
    priors = {"slope": stats.norm(0, 0.5), "offset": stats.norm(0, 0.5)}
    options = {"discrepancy": False, "noise": 0.04, "samples": 1024}
    fit = analysis.calibrate(line(), {"t": T}, readings, priors, **options)
    H, new = np.c_[T, np.ones(6)], np.array([[1.8, 1]])
    covariance = np.linalg.inv(H.T @ H / 0.04 + np.eye(2) / 0.25)
    mean, samples = covariance @ H.T @ readings / 0.04, np.stack([*fit.samples.values()])
    assert_allclose(samples.mean(1), mean, atol=0.015)
    assert_allclose(np.cov(samples), covariance, atol=0.0015)
    predicted, variance = fit.predict({"t": [1.8]})
    assert_allclose(predicted, new @ mean, atol=0.06)
    assert_allclose(variance, (new @ covariance @ new.T)[0], rtol=0.4)


@pytest.mark.filterwarnings("ignore:The readings do not determine")
def test_a_discrepancy_mends_predictions_and_its_absence_is_noticed():
    def real(t):
        return 0.5 * t + 0.4 * t**2

    given, new = (line(), T, real(T), {"slope": (-2, 2), "offset": 0}), np.array([-0.75, 0.3])
    assert_allclose(
        analysis.calibrate(*given, noise=1e-4, samples=128).predict(new)[0], real(new), atol=0.05
    )
    with pytest.warns(ModelWarning, match="No parameters .* meet the readings"):
        analysis.calibrate(*given, noise=1e-4, discrepancy=False, samples=128)


def test_a_parameter_that_does_nothing_is_named_and_a_category_is_found():
    model, b = named(("lift", "drag")), np.linspace(0.1, 0.9, 5)
    readings = {"lift": 0.4 + 0.8 * b + 1, "drag": np.where(b < 0.4, np.nan, np.exp(b))}
    parameters = {"a": (0, 1), "c": (0, 1), "flap": ["up", "down"]}
    with pytest.warns(ModelWarning, match="do not determine 'c'") as caught:
        fit = analysis.calibrate(
            model, {"b": b}, readings, parameters, discrepancy=False, noise=1e-4, samples=128
        )
    assert len(caught) == 1
    assert set(fit.samples["flap"]) == {"up"}
    assert fit.interval()["a"] == pytest.approx((0.4, 0.4), abs=0.02)
    assert_allclose(fit.predict({"b": [0.5]})[0], [[1.8, np.exp(0.5)]], atol=0.02)


def test_calibration_needs_no_conditions_and_carries_the_emulators_doubt():
    widths = []
    for count in 4, 12:
        x = np.linspace(0, 1, count)
        options = {"discrepancy": False, "noise": 1e-6, "samples": 128}
        fit = analysis.calibrate(
            Kriging(x, np.exp(2 * x)).fit(), None, [np.exp(1)], {0: (0, 1)}, **options
        )
        lower, upper = fit.interval()[0]
        widths.append(upper - lower)
        assert lower < 0.5 < upper
    assert widths[0] > 5 * widths[1]


def test_the_bars_are_the_indices():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    found = analysis.sobol(named(), INPUTS, samples=256)
    ax = mf.plot.sobol(found)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["c", "b", "flap", "a"]
    assert_allclose([bar.get_width() for bar in ax.patches[:4]], found.total.sort().values)
    pyplot.close("all")


@pytest.mark.parametrize("seed", range(2))
def test_a_gentle_slope_does_not_lead_away_from_a_cliff(seed):
    def stress(x):
        return 0.1 * x + 3 / (1 + np.exp(4 * (x + 4.2)))

    x = np.linspace(-6, 6, 60)
    model = Kriging(x, stress(x), average=False).fit()
    spread = analysis.propagate(model, [stats.norm()], samples=512, seed=seed)
    estimate = spread.probability(above=1)[0]
    assert estimate == pytest.approx(
        stats.norm.cdf(brentq(lambda x: stress(x) - 1, -6, 0)), rel=0.25
    )


def test_a_parameter_beyond_its_prior_gets_a_warning():
    runs = np.random.default_rng(0).random((12, 2))
    emulator, x = Kriging(runs, runs[:, 0] * (1 + runs[:, 1])).fit(), np.linspace(0.1, 1, 6)
    with pytest.warns(ModelWarning, match="crowd at an end"):
        analysis.calibrate(emulator, x, 1.9 * x, {1: (0, 0.5)}, discrepancy=False, samples=256)


def test_indices_of_a_constant_get_a_warning():
    model = Kriging(np.random.default_rng(0).random((10, 2)), np.ones(10)).fit()
    with pytest.warns(ModelWarning, match="next to no variation"):
        analysis.sobol(model, [(0, 1)] * 2, samples=64)


@pytest.mark.parametrize("first", [{0: "half"}, stats.norm([0, 1], 1), [(0, 1), 2]])
def test_a_malformed_input_is_named(first):
    model = Kriging(np.eye(3)[:, :2], [1.0, 2, 3], average=False).fit()
    with pytest.raises(InputError, match="inputs"):
        analysis.propagate(model, [first, (0, 1)])
    with pytest.raises(InputError, match="twice"):
        analysis.propagate(model, {0: 0.5, -2: 0.1, 1: (0, 1)})


def test_a_calibration_of_correlated_outputs_is_pickled():
    model = named(("lift", "drag"), multi_output="correlated")
    rig = {"a": [0.2, 0.5, 0.8], "c": [0.5] * 3, "flap": ["down"] * 3}
    readings = model.predict(rig | {"b": [0.4] * 3})[0]
    fit = analysis.calibrate(model, rig, readings, parameters={"b": (0, 1)}, discrepancy=False)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(rig)[0], fit.predict(rig)[0])
