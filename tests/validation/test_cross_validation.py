"""Cross-validation against refits that are written out, and its figures."""

from functools import partial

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


def spoiled():
    """Two levels, with a fill value in the fourth of the twelve top rows."""
    X, Y = two_levels(12)
    Y[17] = -999.0
    return X, Y, np.arange(12) != 3


@pytest.mark.filterwarnings("ignore:The fit discounts")
@pytest.mark.parametrize("fitted", [True, False])
def test_the_scores_leave_out_a_discounted_row_and_say_so(fitted):
    X, Y, others = spoiled()
    model = mf.CoKriging(X, Y, average=False)
    result = cross_validate(model.fit() if fitted else model, folds=4)
    assert result.scores.left_out == [3] and "leave out top row 3" in str(result)
    assert result.truth[3] == -999
    for score, each in zip(result.scores, (result, result.baseline), strict=True):
        errors = (each.mean - each.truth)[others]
        assert score.rmse == pytest.approx(errors.square().mean().sqrt().item())
    assert result.scores[0].rmse < 0.5 * Y[14:][others].std()


@pytest.mark.filterwarnings("ignore:The fit discounts", "ignore:No plausible model")
def test_models_are_compared_on_the_same_rows_and_a_kept_row_counts():
    X, Y, _ = spoiled()
    models = {
        outliers: partial(mf.CoKriging, average=False, outliers=outliers)
        for outliers in ("keep", "discount")
    }
    both = mf.compare_models(X, Y, models, folds=3)
    assert both.left_out == [3] and both[0].model == "discount" and both[0].rmse < 1
    kept = cross_validate(models["keep"](X, Y), folds=3, baseline=False)
    assert not kept.scores.left_out and kept.scores[0].rmse > 999 / 12**0.5 / 2


@pytest.mark.filterwarnings("ignore:The fit discounts")
@pytest.mark.parametrize("multi_output", ["independent", "correlated"])
def test_an_outlier_of_one_output_stays_in_the_scores_of_another(multi_output):
    x = points(24, 0)
    Y = torch.stack([truth(x), simulator(x, 0)], 1).view(24, 2)
    Y[2, 1], Y[7, 1] = torch.nan, -999.0
    model = mf.Kriging(x, Y, average=False, multi_output=multi_output).fit()
    result = cross_validate(model, folds=2)
    squares = (result.mean - result.truth).square()
    squares[7, 1] = torch.nan
    assert result.scores.left_out == [7]
    assert [each.rmse for each in result.scores[:2]] == pytest.approx(squares.nanmean(0).sqrt())
