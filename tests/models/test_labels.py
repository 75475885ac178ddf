"""Sources and rows go by the labels that the user's table gave them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfgp_torch as mf

NEW = pd.DataFrame({"x": [0.2, 0.7]})


def runs(labels):
    """Source k is one curve plus 10 k, so a prediction shows which source it is of."""
    x = np.linspace(0, 1, 8)
    parts = [{"x": x, "y": np.sin(3 * x) + 10 * k, "s": label} for k, label in enumerate(labels)]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def source_of(mean):
    return (mean.numpy() - np.sin(3 * NEW.x.values)) / 10


@pytest.mark.parametrize("labels", [(1, 2, 3), (2, 1, 0), (16, 32, 64), ("a", "b", "c")])
@pytest.mark.parametrize("kind", [mf.CoKriging, mf.WeightedSumFusion])
def test_a_level_is_the_source_with_that_label(kind, labels):
    model = kind.from_table(runs(labels), "x", "y", "s", labels, average=False).fit()
    for k, label in enumerate(labels):
        assert_allclose(source_of(model.predict(NEW, level=label)[0]), k, atol=0.01)
    grown = model.with_data(NEW, np.sin(3 * NEW.x), level=labels[0])
    assert grown.likelihood.sources[-2:].tolist() == [0, 0]
    learner = mf.ActiveLearner(model, NEW, costs=[1, 2, 3], fidelities=[labels[1]], as_frame=True)
    assert learner.ask().s.tolist() == [labels[1]]
    assert mf.ActiveLearner(model, NEW, costs=[1, 2, 3]).policy.values == [0, 1, 2]
    if kind is mf.WeightedSumFusion:
        assert_allclose(model.predict_discrepancy(NEW, labels[0])[0], 20, atol=0.1)


def test_a_position_is_refused_only_where_it_could_be_a_label():
    clear = mf.CoKriging.from_table(runs([16, 32]), "x", "y", "s").fit()
    assert_allclose(source_of(clear.predict(NEW, level=0)[0]), 0, atol=0.01)
    with pytest.raises(mf.InputError, match=r"not among the sources \[1, 2\]"):
        mf.CoKriging.from_table(runs([1, 2]), "x", "y", "s").predict(NEW, level=0)


def test_the_constructor_takes_an_ordered_source_column():
    table = runs(["rans", "les"])
    with pytest.raises(mf.InputError, match="ordered Categorical"):
        mf.CoKriging(table[["x", "s"]], table.y)
    table["s"] = pd.Categorical(table.s, ["rans", "les"], ordered=True)
    model = mf.CoKriging(table[["s", "x"]], table.y, fidelity_feature="s").fit()
    assert_allclose(source_of(model.predict(NEW)[0]), 1, atol=0.01)
    assert_allclose(source_of(model.predict(NEW, level="rans")[0]), 0, atol=0.01)


def test_records_and_single_values_are_tables():
    table = runs(["a", "b"])
    model = mf.Kriging(table[["x", "s"]], table.y).fit()
    expected = model.predict(NEW.assign(s="b"))
    assert_allclose(model.predict({"x": NEW.x, "s": "b"}), expected)
    assert_allclose(model.predict([{"s": "b", "x": 0.2}, {"x": 0.7, "s": "b"}]), expected)
    with pytest.raises(mf.InputError, match=r"'x'.* row 1"):
        model.predict([{"s": "b", "x": 0.2}, {"s": "b"}])


def test_values_in_another_order_than_their_points_warn():
    table = runs([0])
    X, shuffled = table[["x"]], table.sample(frac=1, random_state=0)
    model = mf.Kriging(X, table.y).fit()
    learner = mf.ActiveLearner(model, NEW)
    for pair in mf.Kriging, lambda *rows: mf.stack_levels([rows]), model.with_data, learner.tell:
        with pytest.warns(mf.ModelWarning, match="another order"):
            pair(X, shuffled.y)
    with warnings.catch_warnings(action="error"):
        mf.Kriging(shuffled[["x"]], shuffled.y)
        mf.Kriging(shuffled[["x"]], pd.Series(shuffled.y.values))


@pytest.mark.parametrize("keyed", [dict, pd.Series])
def test_costs_and_noise_go_by_label(keyed, tmp_path):
    model = mf.CoKriging.from_table(
        runs(["b", "a"]), "x", "y", "s", ["b", "a"], noise=keyed({"a": 1e-2, "b": 1e-4})
    ).fit()
    assert_allclose(model.likelihood.noise, [1e-4, 1e-2])
    learner = mf.ActiveLearner(model, NEW, costs=keyed({"a": 10, "b": 1}))
    mf.save(learner, tmp_path / "study")
    assert mf.load(tmp_path / "study").policy.fidelities.costs.tolist() == [1, 10]
    with pytest.raises(mf.InputError, match=r"'c'.* not among the sources"):
        mf.ActiveLearner(model, NEW, costs=keyed({"a": 10, "c": 1}))
    with pytest.raises(mf.InputError, match="one positive number for each"):
        mf.ActiveLearner(model, NEW, costs=keyed({"a": 10}))


@pytest.mark.parametrize("kind", [mf.CoKriging, mf.WeightedSumFusion])
def test_a_source_without_variances_has_its_noise_learned(kind, tmp_path):
    x, rng = np.linspace(0, 1, 80), np.random.default_rng(0)
    cheap = pd.DataFrame({"x": x, "y": np.sin(3 * x) + rng.normal(0, 0.1, 80), "s": 0})
    table = pd.concat([cheap, runs([0, 1])[8:].assign(sd=np.linspace(0.01, 0.02, 8))])
    model = kind.from_table(table, "x", "y", "s", train_Yvar=table.sd**2).fit()
    mf.save(model, tmp_path / "model")
    for each in model, mf.load(tmp_path / "model"), model.with_data(NEW, [0.5, 0.9], level=0):
        noise = each.likelihood.train_noise.detach().sqrt()
        assert_allclose(noise[:80], 0.1, rtol=0.25)
        assert_allclose(noise[80:88], table.sd[80:])
    with pytest.raises(mf.InputError, match="row 87"):
        kind.from_table(
            table.assign(v=table.sd.where(table.sd < 0.02)), "x", "y", "s", train_Yvar="v"
        )


def test_an_index_may_hold_inputs_and_the_source():
    table = runs([0, 1]).set_index(["s", "x"])
    model = mf.CoKriging.from_table(table, "x", "y", "s").fit()
    assert_allclose(source_of(model.predict(NEW.assign(note=1).set_index("x"))[0]), 1, atol=0.01)
    stations = pytest.importorskip("xarray").Dataset({"note": ("n", [1, 2])}, {"x": ("n", NEW.x)})
    assert_allclose(model.predict(stations), model.predict(NEW))
