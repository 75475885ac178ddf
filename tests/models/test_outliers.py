"""Rows that no plausible model explains, and true features that only look like them."""

import numpy as np
import pytest
import torch
from botorch.models.transforms import Standardize
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, CoKriging, Kriging, ModelWarning
from mfgp_torch.problems import solute
from tests.models.builders import SPECS, UNIT, points, quick_only, truth

TEST, LINE = points(200, 9), np.linspace(0, 1, 15)
EVERY_MODEL = quick_only(["Kriging", "CoKriging", "CoPhIK", "WeightedSum", "Continuous"], SPECS)


def discounting(model, rows="row"):
    with pytest.warns(ModelWarning, match=f"discounts {rows}"):
        return model.fit()


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize("name", EVERY_MODEL)
@pytest.mark.parametrize(("row", "value"), [(3, -999.0), (-2, 1e30)])
def test_a_wrong_value_counts_as_much_as_none(name, row, value, tmp_path):
    spec = SPECS[name]
    X, Y = spec.data()
    row, Y[row] = row % len(X), value
    model = discounting(spec.build(X, Y), f"row {row} ")
    assert model.fit_result.outliers == (row,)
    assert model.training_rows()[1][row] == value
    others = torch.arange(len(X)) != row
    errors = [
        mf.metrics.rmse(each.predict(TEST)[0], truth(TEST))
        for each in (model, spec.build(X[others], Y[others]).fit())
    ]
    assert errors[0] < 1.2 * errors[1]
    mf.save(model, tmp_path / "model.pt")
    passed = {key: each for key, each in spec.extras(UNIT).items() if key == "low_fidelity"}
    loaded = mf.load(tmp_path / "model.pt", **passed)
    assert_close(loaded.predict(TEST), model.predict(TEST))
    assert loaded.fit_result.outliers == (row,)


@pytest.mark.parametrize("factor", [10, 0.1, -1])
def test_a_misplaced_decimal_point_or_sign_among_smooth_values(factor):
    y = 2 + np.sin(5 * LINE)
    y[9] *= factor
    model, x = discounting(Kriging(LINE, y), "row 9 "), np.linspace(0, 1, 50)
    assert mf.metrics.rmse(model.predict(x)[0], 2 + np.sin(5 * x)) < 1e-3


def test_outliers_do_not_mask_each_other():
    X, Y = SPECS["CoKriging-learned"].data()
    rows = [2, 11, 30, 31, 50]
    Y[rows, 0] += Y.new_tensor([-8.0, 300, 9, -2000, 12])
    assert discounting(CoKriging(X, Y), "rows 2, 11, 30, 31 and 50").fit_result.outliers == (*rows,)


@pytest.mark.parametrize("seed", range(5))
def test_outliers_of_one_size_do_not_pass_for_noise(seed):
    X, rows = points(30, seed), [4, 15, 26]
    X[rows] = X.new_tensor([[0.2, 0.2], [0.8, 0.3], [0.5, 0.8]])  # Neighbours would be a peak.
    y = 3 + truth(X)
    y[rows] += 6 * y.std()
    assert discounting(Kriging(X, y, average=False)).fit_result.outliers == (*rows,)


@pytest.mark.parametrize("code", [-999.0, 9999.9, 1e20])
def test_a_code_for_failure_is_not_confirmed_by_a_repeat(code):
    y = np.where(np.arange(15) == 6, code, np.sin(5 * LINE))
    model = discounting(Kriging([*LINE, LINE[6]], [*y, code]))
    assert model.fit_result.outliers == (6, 15)


@pytest.mark.parametrize("seed", [3, 6, 7])
def test_a_row_that_a_learned_form_foresees_is_no_outlier(seed):
    X = np.random.default_rng(seed).random((20, 2))
    assert Kriging(X, (1 + X[:, 1]) / (X[:, 0] + 0.02)).fit().fit_result.outliers == ()


def test_equal_values_do_not_count_as_many():
    y = np.r_[np.zeros(12), 0.01, 0, 0.5]
    assert Kriging(LINE, y, average=False).fit().fit_result.outliers == ()


@pytest.mark.parametrize("seed", range(6))
def test_a_stall_past_the_last_row_is_no_outlier(seed):
    X = 0.9 * np.random.default_rng(seed).random((30, 2))
    X[0, 0] = 0.93
    y = 2 * np.sin(X[:, 0]) + 0.1 * X[:, 1] ** 2 - (X[:, 0] > 0.9)
    assert Kriging(X, y, average=False).fit().fit_result.outliers == ()


@pytest.mark.filterwarnings("ignore:The table has no value")
def test_a_warning_counts_the_rows_as_the_table_does():
    lift, drag = np.sin(5 * LINE), np.cos(3 * LINE)
    lift[2], drag[:4], drag[10] = np.nan, np.nan, -999
    table = {"mach": LINE, "lift": lift, "drag": drag}
    assert discounting(
        Kriging.from_table(table, "mach", "drag"), "row 10 "
    ).fit_result.outliers == (6,)
    discounting(Kriging.from_table(table, "mach", ["lift", "drag"]), "row 10 ")


def test_a_code_for_failure_does_not_confirm_itself():
    X = np.linspace(0, 1, 40)
    y = np.where((X > 0.3) & (X < 0.4), -999, np.sin(5 * X))
    assert discounting(Kriging(X, y)).fit_result.outliers == (12, 13, 14, 15)


def test_outliers_among_many_rows():
    X = points(3000, 0)
    y, rows = truth(X), [7, 1500, 2999]
    y[rows] += y.new_tensor([1e4, -7, 9])
    model = discounting(Kriging(X, y, num_inducing=100, fit_size=150))
    assert model.fit_result.outliers == (*rows,)
    assert mf.metrics.rmse(model.predict(TEST)[0], truth(TEST)) < 1e-3


@pytest.mark.parametrize(
    "options", [{"outliers": "keep"}, {"noise": 1e-6}, {"train_Yvar": np.full(15, 1e-6)}]
)
def test_a_row_that_the_user_vouches_for_gets_only_the_warning(options):
    y = np.sin(5 * LINE) + 20 * (np.arange(15) == 6)
    with pytest.warns(ModelWarning, match="No plausible model explains row 6 "):
        model = Kriging(LINE, y, **options).fit()
    assert model.fit_result.outliers == ()
    assert model.predict(LINE)[0].mean() > 1


def test_a_run_that_confirms_a_row_restores_it():
    y = np.sin(5 * LINE) + 20 * (np.arange(15) == 6)
    model = discounting(Kriging(LINE, y))
    for step in 0, 0.004:
        assert model.with_data([LINE[6] + step], [y[6] - 100 * step]).fit_result.outliers == ()
    with pytest.warns(ModelWarning, match="discounts row 6 "):
        model.with_data([LINE[6] + 0.004], [np.sin(5 * LINE[6])])


FEATURES = {
    "resonance": lambda x: 1 / ((x[:, 0] - 0.43) ** 2 + 1e-4),
    "peak on a slope": lambda x: x[:, 0] + 5 * np.exp(-(((x[:, 0] - 0.5) / 0.06) ** 2)),
    "well in a plain": lambda x: 1 - np.exp(-np.square(x - 0.4).sum(1) / 0.01),
    "stall": lambda x: np.where(x[:, 0] < 0.93, 2 * x[:, 0], 0.7),
    "step": lambda x: 0.1 * x[:, 0] + (x[:, 0] > 0.85),
    "hinge": lambda x: (x[:, 0] - 0.8).clip(0),
    "decades": lambda x: np.exp(15 * x[:, 0]),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("shape", [(15, 1), (24, 1), (60, 2)])
def test_a_true_feature_is_no_outlier(feature, shape):
    grid = np.linspace(0, 1, shape[0])[:, None]
    X = np.hstack([grid, np.random.default_rng(0).random((shape[0], shape[1] - 1))])
    assert Kriging(X, FEATURES[feature](X), average=False).fit().fit_result.outliers == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_row_far_past_the_others_may_differ_from_them(seed):
    X = 0.25 * np.random.default_rng(seed).random((25, 2))
    X[0, 0] = 0.95
    y = np.where(X[:, 0] < 0.93, 2 * np.sin(X[:, 0]), 0.7) + 0.1 * X[:, 1] ** 2
    assert Kriging(X, y).fit().fit_result.outliers == ()


@pytest.mark.statistical
def test_the_few_stations_inside_a_plume_are_no_outliers():
    plumes = torch.stack([solute.solve(seed, 4) for seed in range(72)])
    ensemble = mf.Ensemble.from_grid(solute.axes(4), plumes[:60])
    for seed, plume in enumerate(plumes[60:]):
        X = solute.sensors(seed)
        y = mf.Ensemble.from_grid(solute.axes(4), plume.expand(2, -1, -1)).mean_at(X)
        y[2] = -999
        assert discounting(mf.CoPhIK(X, y, ensemble, average=False)).fit_result.outliers == (2,)


def test_the_only_row_of_a_category_may_differ_from_all_others():
    table = {"x": [*LINE, 0.5], "kind": ["a"] * 15 + ["b"]}
    assert Kriging(table, [*np.sin(5 * LINE), 15]).fit().fit_result.outliers == ()


def test_a_state_does_not_discount_another_models_rows():
    y = np.sin(5 * LINE)
    model = discounting(Kriging(LINE, y + 20 * (np.arange(15) == 6)))
    other = Kriging(LINE, y + 1e-2 * (np.arange(15) == 6))
    other.load_state_dict(model.state_dict())
    assert abs(other.predict(LINE[[6]])[0] - y[6]) > 1e-3


def test_the_warning_names_the_physical_value_and_its_point():
    table = {"mach": LINE, "lift": np.where(np.arange(15) == 7, -999, np.sin(5 * LINE))}
    model = Kriging.from_table(table, "mach", "lift", outcome_transform=Standardize(1))
    assert "lift -999 at mach=0.5" in discounting(model).summary()


def test_a_diverged_curve_does_not_set_the_components():
    X, angles = points(30, 0), torch.linspace(0, 2, 20)
    Y = (truth(X)[:, None] + 2) * (angles * X[:, :1]).cos()
    wanted = (truth(TEST)[:, None] + 2) * (angles * TEST[:, :1]).cos()
    Y[4] = 1e4 * angles.sin()
    model = discounting(Kriging(X, Y, multi_output="components"), "row 4,")
    assert (model.predict(TEST)[0] - wanted).square().mean().sqrt() < 0.05
    fresh = Kriging(X, Y, multi_output="components")
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh.predict(TEST), model.predict(TEST))


@pytest.mark.parametrize(("outliers", "words"), [("discount", "discounts"), ("keep", "a value in")])
def test_one_wrong_cell_of_a_curve(outliers, words):
    X, angles = points(30, 0), torch.linspace(0, 2, 20)
    Y, wanted = ((2 + x[:, 1:]) * (angles * x[:, :1]).cos() for x in (X, TEST))
    Y[4, 7] = -999
    with pytest.warns(ModelWarning, match=f"{words} row 4"):
        model = Kriging(X, Y, multi_output="components", outliers=outliers, average=False).fit()
    assert ((model.predict(TEST)[0] - wanted).abs().max() < 0.05) == (outliers == "discount")


def study(function, **options):
    x = np.linspace(0, 1, 15)[:, None]
    model = discounting(Kriging(x, function(x)))
    return ActiveLearner(model, direction="minimize", **(options or {"bounds": [[0], [1]]}))


def smooth(x):
    return np.sin(5 * np.asarray(x)[:, 0])


@pytest.mark.parametrize("domain", [{}, {"choices": np.linspace(0, 1, 15)}])
def test_a_learner_measures_again_before_it_disbelieves_an_improvement(domain):
    def well(x):
        return smooth(x) - 9 * np.exp(-(((np.asarray(x)[:, 0] - 0.5) / 0.015) ** 2))

    learner = study(well, **domain)
    with pytest.warns(ModelWarning, match="would be the best"):
        learner.recommend()
    (step,) = learner.run(well, 1)
    assert abs(step.X - 0.5) < 0.01
    assert abs(learner.recommend().X - 0.5) < 0.02


@pytest.mark.filterwarnings("ignore:The fit discounts")
@pytest.mark.parametrize(("value", "looks"), [(-999, 1), (999, 0)])
def test_a_diverged_run_does_not_ruin_a_study(value, looks):
    learner = study(lambda x: np.where(x[:, 0] == 0.5, value, smooth(x)))
    steps = learner.run(smooth, 3)
    assert sum(abs(step.X.item() - 0.5) < 0.05 for step in steps) == looks
    assert abs(learner.recommend().X - 0.3 * np.pi) < 0.01


def test_a_bad_option_is_refused():
    with pytest.raises(mf.InputError, match="outliers is 'drop'"):
        Kriging(LINE, LINE, outliers="drop")


def test_a_few_rows_that_happen_to_be_alike_condemn_no_other():
    assert Kriging([0, 0.2, 0.4, 0.6, 1], [0, 0.1, 0.21, 0.3, 3]).fit().fit_result.outliers == ()


@pytest.mark.parametrize("seed", range(3))
def test_the_far_end_of_a_long_tail_is_no_outlier(seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([0.85 * rng.random((60, 5)), np.ones(5)])
    assert Kriging(X, np.exp(3 * X.sum(1)), average=False).fit().fit_result.outliers == ()


def test_a_value_in_a_heavy_tail_of_noise_is_no_outlier():
    x, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    y = 0.5 * np.sin(5 * x) + rng.normal(0, 1, 200)
    y[[30, 120]] += 5, -6.5
    assert Kriging(x, y, average=False).fit().fit_result.outliers == ()
