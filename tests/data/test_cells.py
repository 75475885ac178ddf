"""Masks, Arrow columns, headers, labels and failed rows, as they come in users' tables."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import mfgp_torch as mf
from mfgp_torch import InputError, ModelWarning
from mfgp_torch.data.arrays import as_tensor
from mfgp_torch.data.cells import Cells

X = np.linspace(0, 1, 8)
MASK = [False, True, False]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: [a, a],
        lambda a: ([a], [a]),
        lambda a: [list(a), list(a)],
        lambda a: {"a": a, "b": a},
        lambda a: [{"a": each, "b": each} for each in a],
        lambda a: np.ma.array([*zip(a.data, a.data, strict=True)], "f8,f8", mask=MASK),
    ],
)
@pytest.mark.parametrize("kind", [int, float])
def test_a_masked_cell_is_missing_in_any_container(wrap, kind):
    values = as_tensor(wrap(np.ma.array([1, -999, 3], kind, mask=MASK)), "y").flatten()
    assert values.isnan().sum() == 2
    assert values[~values.isnan()].sort().values.tolist() == [1, 1, 3, 3]


@pytest.mark.parametrize("values", [["a", "b", "c"], np.arange(3).astype("M8[D]")])
def test_masked_text_and_dates_are_missing(values):
    assert Cells(np.ma.array(values, mask=MASK), "x").missing().tolist() == MASK


def test_a_masked_member_of_an_ensemble_is_not_read_as_its_fill_value():
    members = [np.ma.masked_values([k, k + 1.0, -999], -999) for k in range(3)]
    listed, stacked = (
        mf.Ensemble.from_grid([[0, 1, 2]], each) for each in (members, np.ma.stack(members))
    )
    assert listed.points.equal(stacked.points)
    assert len(listed.points) == 2


@pytest.mark.parametrize(
    "convert",
    [lambda table: table, lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)],
    ids=["table", "frame"],
)
def test_arrow_columns_read_as_pandas_own(convert):
    frame = pd.DataFrame(
        {
            "when": pd.date_range("2024-03-30", periods=8, freq="7h", tz="Europe/Oslo"),
            "lasted": pd.to_timedelta(X, "h"),
            "flap": pd.Categorical(["up", "down"] * 4, ["up", "half", "down"]),
            "count": np.arange(8),
            "solver": pd.Categorical(["tunnel", "wind"] * 4, ["wind", "tunnel"], True),
            "lift": X,
            "drag": pd.array([None, *range(7)], "Int64"),
        }
    )
    own, arrow = (
        mf.CoKriging.from_table(each, list(frame)[:4], ["lift", "drag"], "solver")
        for each in (frame, convert(pa.Table.from_pandas(frame)))
    )
    assert arrow.columns == own.columns
    for a, b in zip(own.models, arrow.models, strict=True):
        assert a.train_inputs[0].equal(b.train_inputs[0])
        assert a.train_targets.equal(b.train_targets)


@pytest.mark.parametrize("name", ["angle", "x", "lift", "solver"])
def test_a_column_that_is_split_by_the_case_of_its_header_is_refused(name):
    runs = pd.DataFrame({"angle": X, "x": X**2, "lift": X, "solver": [0] * 5 + [1] * 3})
    table = pd.concat([runs[:5].rename(columns={name: name.title()}), runs[5:]])
    with pytest.raises(InputError, match=f"both '{name}' and '{name.title()}'"):
        mf.CoKriging.from_table(table, ["angle", "x"], "lift", "solver")


def test_whole_columns_that_differ_in_case_warn_unless_they_are_symbols():
    with pytest.warns(ModelWarning, match="both 'Angle' and 'angle'"):
        mf.Kriging({"Angle": X, "angle": X**2}, X)
    assert mf.Kriging({"T": X, "t": X**2}, X).columns.names == ["T", "t"]


@pytest.mark.parametrize("labels", [("-", "+"), ("null", "n/a")])
def test_a_declared_label_is_never_missing(labels):
    table = pd.DataFrame({"x": X, "level": pd.Categorical(labels * 4), "y": X + [0, 5] * 4})
    model = mf.Kriging.from_table(table, ["x", "level"], "y").fit()
    mean = model.predict({"x": [0.5, 0.5], "level": list(labels)})[0]
    assert mean.tolist() == pytest.approx([0.5, 5.5], abs=0.05)
    table.loc[3, "level"] = None
    with pytest.raises(InputError, match="row 3, which is missing"):
        mf.Kriging.from_table(table, ["x", "level"], "y")


@pytest.mark.parametrize(
    ("labels", "unknown"),
    [
        ((2024001, 2024002), 2024003),
        ((10**15, 10**15 + 1), 10**15 + 2),
        ((1234567.25, 2.0), 1234567.75),
        ((0.1234561, 2.0), 0.1234564),
    ],
)
def test_categories_are_matched_exactly(labels, unknown):
    model = mf.Kriging({"x": X, "lot": labels * 4}, X + [0, 5] * 4, cat_dims=["lot"]).fit()
    assert model.predict([[0.5, labels[1]]])[0].item() == pytest.approx(5.5, abs=0.05)
    for asked in [[0.5, unknown]], {"x": [0.5], "lot": [unknown]}:
        with pytest.raises(InputError, match=f"{unknown}.*not among"):
            model.predict(asked)


def test_codes_too_long_for_a_float_stay_apart():
    lots = pd.Categorical([2**60, 2**60 + 1] * 4)
    model = mf.Kriging({"x": X, "lot": lots}, X + [0, 5] * 4).fit()
    mean = model.predict({"x": 0.5, "lot": lots[:2]})[0]
    assert mean.tolist() == pytest.approx([0.5, 5.5], abs=0.05)


@pytest.mark.parametrize("outputs", ["lift", ["lift", "drag"]])
def test_failed_runs_are_skipped_with_a_warning(outputs):
    table = pd.DataFrame({"x": X, "lift": X**2, "drag": X**3, "variance": X})
    table.loc[[2, 5], ["lift", "drag"]] = np.nan
    with pytest.warns(ModelWarning, match="in rows 2 and 5"):
        model = mf.Kriging.from_table(table, "x", outputs, train_Yvar="variance")
    first = getattr(model, "models", [model])[0]
    assert first.train_inputs[0][:, 0].tolist() == np.delete(X, [2, 5]).tolist()
    assert first.likelihood.train_noise.tolist() == np.delete(X, [2, 5]).tolist()


def test_the_source_does_not_count_towards_the_limit_on_inputs():
    x = np.random.default_rng(0).random((4, 2501))
    x[:, -1] = [0, 0, 1, 1]
    assert len(mf.CoKriging(x, x[:, 0]).inputs) == 2500
    assert len(mf.ContinuousCoKriging(x, x[:, 0]).inputs) == 2500
    with pytest.raises(InputError, match="2,500"):
        mf.Kriging(x, x[:, 0])


def test_a_flat_vector_is_one_point():
    x = np.random.default_rng(0).random((12, 3))
    model = mf.CoKriging(*mf.stack_levels([(x, x.sum(1)), (x[:5], x[:5, 0])])).fit()
    for flat in x[7], list(x[7]), torch.tensor(x[7]):
        assert model.predict(flat)[0].equal(model.predict(x[7:8])[0])
    assert len(model.with_data(x[7], x[7, 0], level=1).train_targets) == 18
    with pytest.raises(InputError, match="n x 3"):
        model.predict(x[7, :2])


def test_numpy_least_squares_always_get_their_cutoff():
    """Without it NumPy 1.26 warns, and CI runs only a later one."""
    trees = (ast.parse(path.read_text()) for path in Path(mf.__file__).parent.rglob("*.py"))
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    found = [call for call in calls if ast.unparse(call.func) == "np.linalg.lstsq"]
    assert found
    assert all("rcond" in [each.arg for each in call.keywords] for call in found)
