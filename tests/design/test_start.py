"""Studies that start from a model class, with no data."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, CoKriging, InputError, Kriging
from tests.design.builders import BOUNDS, Logged, bowl, points, runs_of

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
QUICK = partial(Kriging, average=False)


def wing(runs):
    lift = 1 + runs.span / 5 - (runs.sheet - 1.3) ** 2 / 10 + 0.2 * (runs.source == "panel")
    return runs.assign(lift=lift, drag=1 + (runs.span - 5) ** 2 / 10)


def wing_study(kind=CoKriging):
    return ActiveLearner(
        kind,
        bounds={"span": (2, 9), "sheet": [0.5, 1, 2, 4]},
        costs={"panel": 1, "rans": 20},
        objective=lambda y: y["lift"] / y["drag"],
        direction="maximize",
        as_frame=True,
    )


@pytest.mark.statistical
def test_a_study_runs_from_nothing_to_the_best_design(tmp_path):
    build = partial(wing_study, partial(CoKriging, average=False))
    learner, path = build(), tmp_path / "study.pt"
    assert learner.model is None and list(learner.ask()) == ["span", "sheet", "source"]
    learner.run(wing, 6, q=3, budget=200, checkpoint=path)
    best = learner.recommend()
    assert best.X.sheet.item() == 1 and best.X.span.item() == pytest.approx(5.48, abs=0.25)
    assert best.objective.item() == pytest.approx(2.04, abs=0.03)
    assert learner.model.outputs.names == ["lift", "drag"]
    resumed = build()
    resumed.run(lambda X: pytest.fail("measured again"), 6, checkpoint=path)
    assert resumed.spent == learner.spent and resumed.ask().equals(learner.ask())


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_a_study_is_saved_before_it_has_a_model(steps, tmp_path):
    options = {"costs": [1, 5], "direction": {1: "minimize"}, "constraints": {0: (None, 2)}}
    learner = ActiveLearner(CoKriging, bounds=BOUNDS, **options)
    learner.run(lambda X: torch.column_stack([X[:, 0], bowl(X)]), steps)
    mf.save(learner, tmp_path / "study.pt")
    loaded = mf.load(tmp_path / "study.pt")
    assert loaded.ask(3).equal(learner.ask(3)) and loaded.spent == learner.spent
    assert loaded.policy.settings["direction"] == learner.policy.settings["direction"]


def test_the_first_design_pairs_the_sources_within_the_constraints():
    options = {"integers": [1], "inequality_constraints": [([0, 1], [1, 1], 3)]}
    X = ActiveLearner(CoKriging, bounds=[[0, 0], [1, 5]], costs=[1, 10], **options).ask(8)
    assert X[X[:, 2] == 0, :2].equal(X[X[:, 2] == 1, :2]) and len(X.unique(dim=0)) == 8
    assert (X[:, :2].sum(1) >= 3).all() and (X[:, 1] % 1 == 0).all()
    dear = ActiveLearner(CoKriging, bounds=BOUNDS, costs=[8, 10]).ask(4)
    assert (dear[:, 2] == 1).all()


def test_a_small_budget_still_gives_a_recommendation():
    learner = ActiveLearner(CoKriging, bounds=BOUNDS, costs=[1, 10], direction="minimize")
    with pytest.raises(InputError, match="No accurate run"):
        learner.recommend()
    with pytest.raises(InputError, match="pays for no accurate run"):
        learner.run(bowl, budget=9)
    learner.run(bowl, budget=21)
    accurate = runs_of(learner)[runs_of(learner)[:, 2] == 1, :2]
    assert learner.spent == 21 and len(accurate) == 2
    assert learner.recommend(measured=True).X.equal(accurate[bowl(accurate).argmin(0, True)])


def test_runs_that_were_told_count_towards_the_first_design():
    learner, x = ActiveLearner(Kriging, points(64, 5), direction="minimize"), points(8)
    learner.tell(x, bowl(x), Yvar=1e-8)
    fitted = Kriging(x, bowl(x), torch.full((8,), 1e-8).double()).fit()
    assert learner.ask().equal(ActiveLearner(fitted, points(64, 5), direction="minimize").ask())


def test_a_first_design_goes_on_through_failures_and_refused_values():
    def measure(X):
        seen = [each.equal(X) for each in logged.points].index(True)
        return [[math.nan], -bowl(X), bowl(X)][min(seen, 2)]

    logged = Logged(measure)
    learner = ActiveLearner(lambda X, Y: QUICK(X, Y, outcome_transform=Log()), bounds=BOUNDS)
    learner.run(logged, 6, on_failure="continue")
    assert learner.failed.equal(logged.X[:2]) and learner.spent == 6
    assert learner.model.train_inputs[0][:3].equal(logged.X[2:5])


@pytest.mark.statistical
def test_categories_logs_and_a_row_of_outputs_are_read_from_the_start():
    def measure(runs):
        (run,) = runs.itertuples()
        return pd.Series(
            {"loss": (np.log10(run.rate) + 3) ** 2 + (run.kind != "b"), "size": run.rate}
        )

    bounds = {"rate": (1e-6, 1), "kind": ["a", "b"]}
    options = {"log_inputs": ["rate"], "direction": {"loss": "minimize"}, "as_frame": True}
    learner = ActiveLearner(Kriging, bounds=bounds, **options)
    learner.run(measure, 9)
    best = learner.recommend().X.iloc[0]
    assert best["kind"] == "b" and 3e-4 < best["rate"] < 3e-3


def test_a_continuous_fidelity_starts_from_its_values():
    costs = {0.4: 1, 0.1: 8}
    learner = ActiveLearner(
        mf.ContinuousCoKriging, points(64, 5), costs=costs, direction="minimize"
    )
    learner.run(lambda X: bowl(X) + X[:, 2] ** 2, 3, q=3)
    assert (
        set(runs_of(learner)[:, 2].tolist()) == {0.1, 0.4} and learner.model.target_fidelity == 0.1
    )


def test_a_misspelt_output_is_found_at_the_first_result_which_is_kept(tmp_path):
    def run(name):
        learner = ActiveLearner(QUICK, bounds=BOUNDS, direction={name: "minimize"})
        learner.run(measure, 2, checkpoint=tmp_path / "study.pt")

    measure = Logged(lambda X: {"drag": bowl(X)})
    with pytest.raises(InputError, match="'dreg'"):
        run("dreg")
    run("drag")
    assert len(measure.X) == len(measure.X.unique(dim=0)) == 2


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (CoKriging, {}, "list the sources"),
        (Kriging, {"costs": [1, 2]}, "no sources"),
        (Kriging, {"direction": "up"}, "'up'"),
        (Kriging, {"log_inputs": [0]}, "above zero"),
        (mf.ContinuousCoKriging, {"costs": [1, 2]}, "values of the fidelity"),
        (mf.PhIK, {}, "needs ensemble"),
    ],
)
def test_bad_starts_are_named_before_anything_is_run(kind, options, message):
    with pytest.raises(InputError, match=message):
        ActiveLearner(kind, bounds=BOUNDS, **options)
