"""Cross-validation against refits that are written out, and its figures."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Standardize
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import ContinuousCoKriging, cross_validate
from tests.models.builders import FEW_ARE_QUICK, SPECS, points, simulator, truth

INPUTS = ["mach", "day", "flap"]


def two_levels(top=5):
    low, high = points(14, 1), points(top, 0)
    return mf.stack_levels([(low, simulator(low, 0)), (high, truth(high))])


def table():
    x = points(42, 3).numpy()
    frame = pd.DataFrame({"mach": x[:, 0], "flap": ["up", "down", "half"] * 14})
    frame["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(300 * x[:, 1], "D")
    frame["solver"] = ["panel"] * 30 + ["tunnel"] * 12
    frame["lift"] = np.sin(4 * x[:, 0]) + x[:, 1] * (frame.solver == "tunnel")
    frame["drag"] = x[:, 0] ** 2 + frame.flap.map({"up": 0, "half": 0.5, "down": 1})
    frame.loc[[31, 35], "lift"] = np.nan
    return frame


@pytest.fixture(scope="module")
def named():
    model = mf.CoKriging.from_table(
        table(), INPUTS, ["lift", "drag"], "solver", ["panel", "tunnel"]
    )
    return cross_validate(model.fit(), folds=2)


@pytest.mark.parametrize("transform", [lambda: None, Log])
def test_a_fold_per_row_is_leaving_each_out(transform):
    (X, Y), rows = two_levels(), torch.arange(19)
    Y = Y.exp()
    result = cross_validate(mf.CoKriging(X, Y, outcome_transform=transform()), folds=99)
    assert_close((result.X, result.truth), (X[14:], Y[14:, 0]))
    for own, kind, first in (result, mf.CoKriging, 0), (result.baseline, mf.Kriging, 14):
        expected, columns = [], slice(3 if kind is mf.CoKriging else 2)
        for i in range(14, 19):
            train = (rows != i) & (rows >= first)
            model = kind(X[train, columns], Y[train], outcome_transform=transform()).fit()
            x = X[[i], :2]
            expected.append([*model.predict(x, None, True), *model.interval(x, 0.95, None, True)])
        mean, variance, lower, upper = expected = X.new_tensor(expected).T
        assert_close(torch.stack([own.mean, own.variance, own.lower, own.upper]), expected)
        error = Y[14:, 0] - mean
        nlpd = (error**2 / variance + (2 * torch.pi * variance).log()).mean() / 2
        inside = ((lower < Y[14:, 0]) & (Y[14:, 0] < upper)).double().mean()
        figures = torch.stack([error.square().mean().sqrt(), nlpd, inside])
        assert own.scores[0][1:] == pytest.approx(figures.tolist())
    assert [score.model for score in result.scores] == ["CoKriging", "Kriging, top rows alone"]


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_no_model_sees_the_value_that_it_predicts(name):
    spec = SPECS[name]
    X, Y = spec.data(noise=0.02)
    model = spec.build(X, Y, noise=4e-4)
    before = model.state_dict()
    first = cross_validate(model, 2, baseline=False)
    assert_close(model.state_dict(), before, equal_nan=True)
    Y[-1] += 1
    second = cross_validate(spec.build(X, Y, noise=4e-4), 2, baseline=False)
    assert_close(second.mean[-1], first.mean[-1])
    assert (second.mean != first.mean).sum() == 5


def test_repeats_share_a_fold():
    x = points(8, 0).repeat(2, 1)
    y = torch.as_tensor(np.random.default_rng(0).normal(size=8)).repeat(2)
    result = cross_validate(mf.Kriging(x, y), 4)
    assert result.baseline is None and result.scores[0].rmse > 0.5 * y.std()
    assert_close(result.mean[:8], result.mean[8:])


def test_each_row_keeps_its_known_noise_in_physical_units():
    X, Y = two_levels()
    known = torch.full_like(Y, 1e-2)
    known[-1] = 1e6
    result = cross_validate(mf.CoKriging(X, 10 * Y, known, outcome_transform=Standardize(1)), 2)
    for each in result, result.baseline:
        assert each.variance[-1] == pytest.approx(1e6, rel=0.01) and each.variance[:-1].max() < 1e4


def test_a_continuous_fidelity_is_validated_nearest_its_target():
    X = torch.cat([points(40, 0), points(40, 1)[:, :1]], 1)
    Y = truth(X) + 5 * X[:, 2]
    result = cross_validate(ContinuousCoKriging(X, Y, target_fidelity=1), 2)
    assert_close(result.X, X[X[:, 2] >= X[:, 2].sort().values[-8]])
    assert result.scores[0].rmse < 0.1 * result.scores[1].rmse


def test_several_outputs_keep_their_rows_and_names(named):
    expected = torch.tensor(table()[["lift", "drag"]].to_numpy()[30:])
    assert_close(named.truth, expected, equal_nan=True)
    assert named.mean.isnan().equal(expected.isnan())
    assert "CoKriging: lift" in repr(named) and "Kriging, top rows alone: drag" in str(named)


def test_principal_components_are_found_afresh():
    X, Y = two_levels(8)
    Y = torch.cat([Y, Y + X[:, :1], Y - X[:, 1:2]], 1)
    first = cross_validate(mf.CoKriging(X, Y, multi_output="components"), 2)
    Y[-1] += 1
    second = cross_validate(mf.CoKriging(X, Y, multi_output="components"), 2, baseline=False)
    assert first.baseline.mean.shape == (8, 3)
    assert_close(second.mean[-1], first.mean[-1])


def test_bad_arguments_are_refused():
    for model, folds, message in [
        (mf.CoKriging(*two_levels()), 1, "1 folds"),
        (mf.CoKriging(*two_levels(2)), 5, "2 top rows"),
        (mf.CoKriging, 5, "pass a model"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            cross_validate(model, folds)


def test_the_figures_show_the_predictions_under_their_names(named):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = mf.plot.parity(named, "drag")
    assert ax.get_xlabel() == "Observed drag"
    for line, each in zip(ax.lines, (named, named.baseline), strict=False):
        np.testing.assert_allclose(line.get_xydata().T, [each.truth[:, 1], each.mean[:, 1]])
    at = table()[:1]
    mach, day, flap = mf.plot.slices(named, at, "drag").axes
    assert [each.get_xlabel() for each in (mach, day, flap)] == INPUTS
    for ax, name in zip((mach, day, flap), INPUTS, strict=True):
        values, means = ax.lines[0].get_data()
        rows = at.loc[[0] * len(values)].assign(**{name: values})
        np.testing.assert_allclose(means, named.model.predict(rows)[0][:, 1], atol=1e-7)
    with pytest.raises(mf.InputError, match="one point"):
        mf.plot.slices(named, table())
    pyplot.close("all")
