"""Ordinary ways to state a study, each read as its author meant it."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Power

from mfgp_torch import ActiveLearner, CoKriging, InputError, Kriging, ModelWarning
from mfgp_torch.design.situation import Situation

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")
A, B = np.random.default_rng(0).random((2, 8))
TABLE = pd.DataFrame(
    {"a": A, "b": B, "solver": ["coarse", "fine"] * 4, "lift": 3 + A, "drag": 1 + B}
)
CHOICES = TABLE[["a", "b"]] / 2


def model(outputs=("lift", "drag"), **options):
    order = ["coarse", "fine"]
    return CoKriging.from_table(
        TABLE, ["a", "b"], outputs, "solver", order, average=False, **options
    )


@pytest.mark.parametrize(
    ("q", "measure"),
    [
        (1, lambda X: pd.Series({"drag": 1 + float(X[0, 1]), "lift": 3 + float(X[0, 0])})),
        (2, lambda X: (3 + X[:, 0], 1 + X[:, 1])),
    ],
)
def test_outputs_as_a_row_or_a_tuple_of_columns(q, measure):
    (step,) = ActiveLearner(model(), CHOICES).run(measure, 1, q)
    torch.testing.assert_close(step.y, step.X + torch.tensor([3, 1]))


def test_a_reference_point_is_never_matched_to_the_wrong_objectives():
    options = {"direction": {"drag": "minimize", "lift": "maximize"}}
    learner = ActiveLearner(model(), CHOICES, ref_point={"drag": 2, "lift": 3}, **options)
    assert Situation(learner._study).goal.aims.ref_point == [3, 2]
    with pytest.raises(InputError, match="dictionary"):
        ActiveLearner(model(), CHOICES, ref_point=[2, 3], **options)


def test_a_negative_limit_is_none_under_log():
    logs = model(outcome_transform=Log())
    asked = (ActiveLearner(logs, CHOICES, constraints={"drag": (low, 1.3)}) for low in (-1, None))
    assert torch.equal(*(each.ask() for each in asked))


def test_a_lower_limit_holds_under_a_square_root():
    roots = model("lift", outcome_transform=Power(0.5))
    with pytest.warns(ModelWarning, match="No design meets"):
        ActiveLearner(roots, CHOICES, constraints={"lift": (50, None)}).recommend()


def test_a_recommendation_has_whole_integers():
    x = np.array([[0.0], [20.0], [50.5], [80.0], [100.0]])
    peaked = Kriging(x, -abs(x - 50.5), noise=0)
    best = ActiveLearner(peaked, bounds=[[0], [100]], integers=np.array([0])).recommend()
    assert best.X.item() in (50, 51)


def test_bounds_as_pairs_are_not_taken_for_one_point():
    with pytest.raises(InputError, match="lower bounds"):
        ActiveLearner(model("lift"), bounds=[(0, 1), (0, 1)])


def test_a_list_of_models_is_a_model_of_several_outputs():
    both = model()
    assert (
        ActiveLearner(ModelListGP(*both.models), CHOICES)
        .ask()
        .equal(ActiveLearner(both, CHOICES).ask())
    )
