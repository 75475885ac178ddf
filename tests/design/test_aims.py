"""Derived objectives, target values, thresholds, and transforms that reverse the order."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Power, Standardize
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from scipy.stats import norm

from mfgp_torch import ActiveLearner, InputError, Kriging, load, save
from tests.design.builders import BOUNDS, bowl, cokriging, kriging, points

LINE = torch.linspace(0, 1, 11).double()
GRID = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 101).double()])


def forces(X):
    return pd.DataFrame({"lift": 1 + X[:, 0] + X[:, 1], "drag": 4 * bowl(X) - 3})


@pytest.fixture(scope="module")
def wing():
    return Kriging(points(14), forces(points(14)), average=False, outcome_transform=Log()).fit()


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_a_derived_objective_is_optimised_in_physical_units(wing, direction, as_frame):
    def ratio(y):
        assert isinstance(y, pd.DataFrame) == as_frame
        return y["lift"] / y["drag"] if direction == "maximize" else y["drag"] / y["lift"]

    learner = ActiveLearner(
        wing, bounds=BOUNDS, objective=ratio, direction=direction, as_frame=as_frame
    )
    best, top = learner.recommend(), forces(GRID).eval("lift / drag").max()
    for X in learner.ask(), best.X:
        assert forces(np.asarray(X)).eval("lift / drag").item() > 0.98 * top
    assert best.objective.item() == pytest.approx(top if direction == "maximize" else 1 / top, 0.03)


def test_an_objective_that_is_one_output_asks_what_that_output_does():
    model = kriging(average=False)
    derived = ActiveLearner(model, points(64, 5), objective=lambda y: 3 * y[:, 0] + 1)
    assert derived.ask(2).equal(ActiveLearner(model, points(64, 5), direction="maximize").ask(2))


def test_a_target_value_is_met_at_the_least_cost(wing):
    aims = {"direction": {"drag": "minimize"}, "constraints": {"lift": (1.8, 1.8)}}
    learner = ActiveLearner(wing, bounds=BOUNDS, **aims)
    learner.run(forces, 3)
    best = learner.recommend()
    assert forces(best.X).lift.item() == pytest.approx(1.8, abs=0.01) and best.probability >= 0.95
    assert best.X[0].tolist() == pytest.approx([0.6, 0.2], abs=0.04)


DECREASING = [lambda: Power(-1), lambda: ChainedOutcomeTransform(a=Power(-0.5), b=Standardize(1))]


@pytest.mark.parametrize("transform", DECREASING)
def test_a_decreasing_transform_keeps_directions_and_limits(transform):
    model = Kriging(LINE, 1 + LINE, noise=1e-8, outcome_transform=transform(), average=False).fit()
    between = LINE[:-1] + 0.05
    for aims, best in [
        ({"direction": "maximize"}, 0.95),
        ({"direction": "minimize"}, 0.05),
        ({"direction": "maximize", "constraints": {0: (-2, 1.47)}}, 0.45),
        ({"direction": "maximize", "constraints": {0: (0, 1.47)}}, 0.45),
        ({"direction": "minimize", "constraints": {0: (1.33, None)}}, 0.35),
    ]:
        learner = ActiveLearner(model.subset([0, 2, 5, 7, 10]).fit(), between, **aims)
        assert learner.recommend().X.item() == pytest.approx(best, abs=0.051)
        assert learner.ask().item() == pytest.approx(best)


def test_a_reference_point_keeps_its_sense_under_a_decreasing_transform():
    Y, options = torch.column_stack([1 + LINE, 2 - LINE]), {"noise": 1e-8, "average": False}
    model = Kriging(LINE[::5], Y[::5], outcome_transform=[Power(-1), None], **options).fit()
    assert ActiveLearner(model, LINE, ref_point=[1.55, 0.9]).ask() > 0.55


@pytest.mark.parametrize("costs", [None, [1, 10]])
def test_a_contour_is_traced(costs):
    learner = ActiveLearner(cokriging(average=False), GRID[::7], costs=costs, threshold=0.5)
    X = learner.ask(4)
    assert (learner.model.predict(X[:, :2])[0] - 0.5).abs().mean() < 0.25
    assert costs is None or (X[:, 2] == 0).any()


@pytest.mark.parametrize("side", [-1, 1])
def test_a_contour_is_sought_where_the_inputs_lie(side, tmp_path):
    """The limit is a circle, of which the inputs reach one side."""
    x = np.random.default_rng(0).uniform(-2, 2, (14, 2))
    model = Kriging(x, np.hypot(*x.T)).fit()
    inputs = [norm(0.6 * side, 0.2), (-0.4, 0.4)]
    learner = ActiveLearner(model, bounds=[[-2, -2], [2, 2]], threshold=1, inputs=inputs)
    X = learner.ask(3)
    assert (side * X[:, 0] > 0.3).all() and (X[:, 1].abs() < 0.5).all()
    save(learner, tmp_path / "study.pt")
    assert torch.equal(load(tmp_path / "study.pt").ask(3), X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": [(0, 1)] * 2}, "threshold"),
        ({"objective": lambda y: y["thrust"]}, "thrust.*lift"),
        ({"objective": lambda y: 1.0}, "one number for each row"),
        ({"objective": "lift"}, "function of the outputs"),
        ({"objective": lambda y: y["lift"], "direction": {"lift": "maximize"}}, "one word"),
        ({"constraints": {"lift": (None, -1)}}, "transform rules out"),
        ({"acquisition": "contour"}, "go together"),
        ({"acquisition": "optimize", "threshold": {"lift": 2}}, "go together"),
        ({"threshold": 2}, "dictionary"),
        ({"threshold": {"lift": np.nan}}, "pass a number"),
    ],
)
def test_bad_aims_are_named(wing, options, message):
    with pytest.raises(InputError, match=message):
        ActiveLearner(wing, points(8, 3), **options).ask()
