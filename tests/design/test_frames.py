"""Tables in and out, and spaces of numbers, integers and categories."""

import itertools

import numpy as np
import pytest
import torch

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, InputError

pd = pytest.importorskip("pandas")

BOUNDS = {"layers": (1, 6), "angle": (0.0, 10.0)}
STRENGTH = {"steel": 1.0, "alloy": 2.0, "wood": 0.0}


def measure(frame):
    lift = frame["material"].map(STRENGTH) - (frame["angle"] - 6) ** 2 / 20
    lift = lift - (frame["layers"] - 4) ** 2 / 8
    cheap = frame["solver"] == "panel" if "solver" in frame else False
    return pd.DataFrame({"drag": frame["angle"] / 10, "lift": lift * (1 - 0.2 * cheap) + cheap})


def table(count, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "angle": rng.uniform(0, 10, count),
            "material": np.resize(list(STRENGTH), count),
            "layers": rng.integers(1, 7, count),
        }
    )


@pytest.fixture(scope="module")
def model():
    runs = table(32, 0).assign(solver=["panel"] * 24 + ["tunnel"] * 8)
    return mf.CoKriging.from_table(
        runs.join(measure(runs)),
        inputs=["angle", "material", "layers"],
        outputs=["lift", "drag"],
        source="solver",
        order=["panel", "tunnel"],
        average=False,
    ).fit()


def test_tables_are_matched_by_name_everywhere(model):
    choices, told = table(30, 1), table(2, 2).assign(solver=["tunnel", "panel"])
    learners = []
    for order in slice(None), slice(None, None, -1):
        learner = ActiveLearner(model, choices.iloc[:, order].assign(note="x"), as_frame=True)
        learner.tell(told.iloc[:, order], measure(told).iloc[:, order])
        first = learner.ask(2)
        assert learner.ask(pending=first.iloc[:1, order]).equals(
            first.iloc[1:].reset_index(drop=True)
        )
        learners.append((first, learner.model.predict(choices)[0]))
    assert learners[0][0].equals(learners[1][0]) and torch.equal(learners[0][1], learners[1][1])
    assert len(first.merge(choices)) == 2
    X, Y = learner.model.models[0].training_rows()
    assert X[-2:, -1].tolist() == [1, 0] and Y[-2:, 0].tolist() == measure(told)["lift"].tolist()
    with pytest.raises(InputError, match="layers"):
        learner.tell(told.drop(columns="layers"), measure(told))


@pytest.mark.statistical
def test_a_mixed_study_runs_on_frames_and_resumes(model, tmp_path):
    def build():
        return ActiveLearner(
            model,
            bounds=BOUNDS,
            costs=lambda frame: frame["solver"].map({"panel": 1, "tunnel": 3}),
            direction={"lift": "maximize"},
            constraints={"drag": (None, 0.5)},
            integers=["layers"],
            as_frame=True,
        )

    build().run(measure, steps=1, checkpoint=tmp_path / "study.pt")
    learner = build()
    assert len(learner.run(measure, steps=2, checkpoint=tmp_path / "study.pt")) == 2
    asked = ActiveLearner(model, table(9, 1), costs=[1, 3], as_frame=True).ask()
    assert list(asked) == ["angle", "material", "layers", "solver"]
    assert learner.recommend().X["layers"].dtype.kind == "i"
    best = learner.recommend().X.iloc[0]
    assert (best["material"], best["layers"]) == ("alloy", 4) and 4.7 < best["angle"] <= 5.01


@pytest.mark.statistical
def test_the_mixed_search_matches_enumeration_within_its_limits(model):
    lift, materials = model.subset_output([0]), ["wood", "steel"]
    limit = [(["layers", "angle"], [-1, -1], -9)]
    options = {"integers": ["layers"], "inequality_constraints": limit, "as_frame": True}
    learner = ActiveLearner(lift, bounds=BOUNDS | {"material": materials}, **options)
    learner.load_state_dict(learner.state_dict())
    found = learner.ask(3)
    assert set(found["material"]) <= set(materials) and found.eval("layers + angle").max() < 9.001
    rows = itertools.product(np.linspace(0, 10, 101), materials, range(1, 7))
    grid = pd.DataFrame(rows, columns=["angle", "material", "layers"]).query("layers + angle <= 9")
    assert lift.predict(found[:1])[1] >= 0.999 * lift.predict(grid)[1].max()


def test_a_small_discrete_space_is_used_up_and_a_wide_one_is_whole():
    model = mf.Kriging([[0, 0], [1, 2], [2, 1]], [0.0, 1.0, 3.0]).fit()
    learner = ActiveLearner(model, bounds=[[0, 0], [2, 2]], integers=[0, 1])
    assert len(learner.ask(6).unique(dim=0)) == 6
    with pytest.raises(InputError, match="only 6 points"):
        learner.ask(7)
    X = ActiveLearner(model, bounds=[[0.5, 0], [1e5, 2]], integers=[0], direction="minimize").ask(2)
    assert (X[:, 0] % 1 == 0).all() and X[:, 0].min() >= 1


def test_dates_come_back_as_dates():
    days = pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-31"])})
    model = mf.Kriging(days, [0.0, 1.0, 0.5]).fit()
    asked = ActiveLearner(model, bounds=days.iloc[[0, 2]], as_frame=True).ask()["day"][0]
    assert days["day"][1] < asked < days["day"][2]
