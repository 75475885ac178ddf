"""Tables become tensors by name, and come back."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mfgp_torch import InputError, ModelWarning
from mfgp_torch.data.arrays import as_tensor
from mfgp_torch.data.columns import Column, Columns

FRAME = pd.DataFrame(
    {
        "mach": [0.3, 0.5, 0.8],
        "flap": ["up", "down", "up"],
        "blades": pd.Categorical([8, 4, 8], categories=[4, 6, 8]),
        "when": pd.date_range("1970-01-02 07:00", periods=3, freq="12h", tz="Europe/Rome"),
        "soak": pd.to_timedelta([1, 2, 3], unit="min"),
        "runs": pd.array([1, 2, 3], dtype="Int64"),
    }
)
POINTS = [[0.3, 1, 8, 1.25, 60, 1], [0.5, 0, 4, 1.75, 120, 2], [0.8, 1, 8, 2.25, 180, 3]]
COLUMNS = Columns.of(FRAME)


def test_each_kind_is_converted_and_comes_back():
    assert [c.kind for c in COLUMNS] == [
        "number",
        "category",
        "category",
        "time",
        "duration",
        "number",
    ]
    X = COLUMNS.read(FRAME)
    assert X.tolist() == POINTS
    assert COLUMNS.encode(X)[:, 1:3].tolist() == [[1, 2], [0, 0], [1, 2]]
    assert COLUMNS.to_frame(X).to_dict("list") == FRAME.to_dict("list")
    assert Columns._from_record(COLUMNS._to_record()) == COLUMNS


@pytest.mark.parametrize(
    "other",
    [
        FRAME.iloc[:, ::-1].assign(note="spare"),
        FRAME.rename(columns=lambda name: f" {name.upper()}"),
        FRAME.assign(when=FRAME.when.dt.tz_convert("Asia/Tokyo").dt.as_unit("s")),
        FRAME.assign(soak=FRAME.soak.dt.as_unit("ms"), flap=[" up", "DOWN", "up "]),
        FRAME.assign(flap=pd.Categorical(FRAME.flap, ["up", "half", "down"]), blades=[8.0, 4, 8]),
        FRAME.assign(when=FRAME.when.astype(str), mach=[Decimal("0.3"), "0.5", 0.8]),
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.to_dict("list"),
        FRAME.to_numpy(),
        POINTS,
    ],
)
def test_other_forms_of_a_table_give_the_same_points(other):
    assert COLUMNS.read(other).tolist() == POINTS


def test_one_row_of_a_frame_is_one_point():
    assert COLUMNS.read(FRAME.iloc[1]).tolist() == POINTS[1:2]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mach", None),
        ("mach", np.inf),
        ("mach", "1,5"),
        ("mach", "n/a"),
        ("mach", pd.Timestamp("2020-01-01")),
        ("flap", "sideways"),
        ("flap", None),
        ("blades", 5),
        ("when", pd.NaT),
        ("when", "01/02/2024"),
        ("when", 2024),
        ("soak", 3.0),
        ("runs", pd.NA),
    ],
)
def test_a_bad_cell_is_named(name, value):
    frame = FRAME.astype(object)
    frame.loc[2, name] = value
    with pytest.raises(InputError, match=f"'{name}' of X .* row 2"):
        COLUMNS.read(frame)


@pytest.mark.parametrize(
    "cells",
    [
        ["1,5", "2,5", "3"],
        ["1.5", "2.5", "broken"],
        ["1 200", "1 300", "900"],
        ["12%", "15%", "9%"],
        ["1.5 m", "2 m", "3 m"],
        ["\u22121.5", "\u22122", "3"],
        ["01/02/2024", "02/02/2024", "03/02/2024"],
        ["1 Feb 2024", "2 Feb 2024", "3 Feb 2024"],
        ["0 days 01:00:00", "0 days 02:00:00", "1 days 00:00:00"],
    ],
)
def test_numbers_and_dates_that_are_text_never_become_categories(cells):
    with pytest.raises(InputError, match=r"'a' of X .* row"):
        Columns.of({"a": cells}).read({"a": cells})
    assert Columns.of({"a": cells}, cat_dims=["a"]).categories == {0: 3}


def test_names_that_cannot_be_matched():
    frame = pd.DataFrame({"a": [1.0], "b": [2.0]})
    for columns in (Columns.of([[0, 0]]), Columns([Column("c"), Column("d")])):
        with pytest.warns(ModelWarning, match="by position"):
            assert columns.read(frame).tolist() == [[1, 2]]
    with pytest.raises(InputError, match="no column 'c'"):
        Columns([Column("a"), Column("c")]).read(frame)
    with pytest.raises(InputError, match="'Up' and 'up'"):
        Columns.of({"flap": ["up", "Up"]})
    with pytest.raises(InputError, match="Spell them alike"):
        Columns.of({"flap": ["up", "up."]})
    assert Columns.of({"flap": ["r\u00e9el", "re\u0301el", "C", "C++"]}).categories == {0: 3}
    with pytest.warns(ModelWarning, match="no time zone"):
        COLUMNS.read(FRAME.assign(when=FRAME.when.dt.tz_localize(None)))
    with pytest.raises(InputError, match="holds 5 in row 0"):
        COLUMNS.encode(torch.tensor([[0, 1, 5.0, 0, 0, 0]]))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)))
def test_an_instant_is_one_number_in_every_unit(instant):
    instant = instant.replace(microsecond=0)
    forms = [np.array([instant], f"M8[{unit}]") for unit in ("s", "ms", "us", "ns")]
    forms += [[instant], [instant.isoformat()], pd.DatetimeIndex([instant], tz="UTC")]
    (days,) = {as_tensor(form, "X").item() for form in forms}
    assert days == pytest.approx((instant - dt.datetime(1970, 1, 1)) / dt.timedelta(1), abs=1e-10)


def test_aliases_and_optional_columns():
    columns = Columns([Column("z", optional=True, fill=2.0), Column("nav_lat", aliases=("lat",))])
    for X in ({"lat": [5.0]}, [5.0], [[5.0]], pd.Series([5.0]), [[2.0, 5.0]]):
        assert columns.read(X).tolist() == [[2, 5]]
    assert Columns._from_record(columns._to_record()) == columns


def test_climate_calendars():
    cftime = pytest.importorskip("cftime")
    columns = Columns.of({"t": [cftime.datetime(1971, 2, 30, calendar="360_day")]})
    assert columns.read(["1971-02-30T12:00"]).item() == 360 + 59.5
    assert columns.read(np.array(["1971-03-01"], "M8[ns]")).item() == 360 + 60
    assert columns.to_dict(torch.tensor([[419.0]]))["t"][0].day == 30
    with pytest.raises(InputError, match="not a 360_day date"):
        columns.read(["1971-01-31"])
    standard = [cftime.datetime(1970, 1, 3, calendar="standard")]
    assert Columns([Column("t", "time")]).read(standard).item() == 2
