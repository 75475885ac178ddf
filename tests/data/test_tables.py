"""Training sets from one table per source, or one table of all."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_torch import InputError, ModelWarning, stack_levels
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.tables import read_table

LOW = pd.DataFrame({"mach": [0.1, 0.2, 0.3], "flap": ["up", "half", "up"]})
TOP = pd.DataFrame({"flap": ["down", "up"], "mach": [0.4, 0.5]})
CSV = "mach,flap,solver,lift,drag\n0.1,up,panel,1.5,\n0.2,down,panel,2.5,\n0.3,up,tunnel,3.5,0.25\n"


def read(text, order=("panel", "tunnel"), outputs=("lift", "drag"), **options):
    frame = pd.read_csv(io.StringIO(text), **options)
    return read_table(frame, ["mach", "flap"], outputs, "solver", order)


def test_levels_are_matched_by_name_and_share_their_categories():
    X, Y = stack_levels([(LOW, {"lift": [1, 2, 3]}), (TOP, {"drag": [8, 9], "lift": [4, 5]})])
    assert X.tolist() == [[0.1, 2, 0], [0.2, 1, 0], [0.3, 2, 0], [0.4, 0, 1], [0.5, 2, 1]]
    assert Columns.of(X, source=-1).names == ["mach", "flap", "source"]
    assert Y.nan_to_num(-1).tolist() == [[-1, 1], [-1, 2], [-1, 3], [8, 4], [9, 5]]
    # Another stack has another order and other codes, which are translated.
    assert Columns.marked(X).read(stack_levels([(TOP, [0, 0])])[0])[:, :2].equal(X[3:, :2])


def test_outputs_keep_the_order_of_the_first_level():
    _, Y = stack_levels([([0], {"lift": [1], "drag": [2]}), ([0], {"drag": [4], "lift": [3]})])
    assert Y.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="no column 'drag'"):
        stack_levels([([0], {"lift": [1], "drag": [2]}), ([0], {"cd": [4], "lift": [3]})])


def test_a_stacked_tensor_is_still_plain_data(tmp_path):
    X, _ = stack_levels([(LOW, [1, 2, 3])])
    torch.save(X, tmp_path / "X.pt")
    assert type(X) is torch.Tensor and torch.load(tmp_path / "X.pt", weights_only=True).equal(X)


def test_levels_with_other_columns():
    X, _ = stack_levels([(LOW[["mach"]], [1, 2, 3]), (TOP, [4, 5])])
    assert Columns.marked(X)[0].lacking == (0,) and len(X[:3, 0].unique()) == 1
    with pytest.raises(InputError, match="'flap' of X of level 0 is not among"):
        stack_levels([(LOW, [1, 2, 3]), (TOP[["mach"]], [4, 5])])
    with pytest.warns(ModelWarning, match="by position"):
        X, _ = stack_levels([({"a": [1], "b": [2]}, [0]), ({"c": [3], "d": [4]}, [0])])
    assert X[:, :2].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        "\ufeff" + CSV.replace("\n", "\r\n"),
        CSV.replace(",", " , "),
        CSV.upper(),
        CSV.replace("\n", "\n,,,,\n", 2),
        CSV.replace(",\n", ",n/a\n"),
    ],
)
def test_files_as_people_save_them(text):
    X, Y, _ = read(text)
    assert X.tolist() == [[0.1, 1, 0], [0.2, 0, 0], [0.3, 1, 1]]
    np.testing.assert_array_equal(Y, [[1.5, np.nan], [2.5, np.nan], [3.5, 0.25]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CSV.replace(",", ";"), {}, "sep="),
        (CSV.replace(",", ";").replace(".", ","), {"sep": ";"}, "'mach' .* row 0.* decimal="),
        (CSV.replace("\n", "\n,,,,\n", 1).replace("2.5", "oops"), {}, "'lift' .* 'oops' in row 2"),
        (CSV.replace("0.25", ""), {"outputs": "drag"}, "no rows with values of .'drag'"),
        (CSV.replace("0.2,down,panel", "0.2,down,"), {}, "'solver' .* row 1"),
        (CSV.replace("0.2,", ","), {}, "'mach' .* row 1"),
        (CSV, {"order": ["panel", "rans"]}, "'tunnel' in row 2"),
        (CSV, {"order": None}, "order="),
        (CSV, {"outputs": "mach"}, "each column once"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
