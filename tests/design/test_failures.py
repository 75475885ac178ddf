"""Failed runs are charged, learned from, and kept away from."""

import math
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound, qKnowledgeGradient
from botorch.models.transforms import Log
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from mfgp_torch import ActiveLearner, CoKriging, InputError, Kriging, ModelWarning
from mfgp_torch.design.failures import Sites, _propagate
from mfgp_torch.design.situation import Situation
from tests.design.builders import BOUNDS, Logged, at_source, bowl, points

CHOICES = points(64, 5)
LEFT = points(10) * torch.tensor([0.55, 1])


def diverging(X):
    return bowl(X).where(X[:, 0] < 0.6, math.nan)


@pytest.fixture(scope="module")
def model():
    return Kriging(LEFT, bowl(LEFT), average=False).fit()


def chances(X, failed, sources=None):
    """The model of failures, of a learner that has been told these runs."""
    learner = ActiveLearner(CoKriging, bounds=BOUNDS, costs=[1, 9]) if sources else None
    learner = learner or ActiveLearner(partial(Kriging, average=False), bounds=BOUNDS)
    learner.tell(X, bowl(X).where(~failed, math.nan))
    return Situation(learner._study).failures


def test_expectation_propagation_finds_the_chance_of_the_signs():
    x = torch.tensor([0.0, 0.3, 0.5, 0.9, 1.4]).double()
    covariance, signs = (-(x[:, None] - x).abs()).exp(), x.new_tensor([1, 1, -1, -1, 1])
    sites = Sites(*x.new_zeros(2, 1, 5))
    evidence = _propagate(covariance[None], signs, x.new_full((1,), 1e-12), sites, 60)[1]
    exact = multivariate_normal.cdf(np.zeros(5), cov=covariance * signs.outer(signs))
    assert float(evidence) == pytest.approx(math.log(exact), abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_region_is_told_from_random_crashes(seed):
    X, grid = points(40, seed), points(200, 9)
    crashed = torch.from_numpy(np.random.default_rng(seed).permutation(40) < 8)
    assert chances(X, crashed).works(grid).mean() > 0.9
    for crashes in torch.zeros_like(crashed), crashed:
        works = chances(X, (X.sum(1) > 1.2) | crashes).works(grid)
        assert works[grid.sum(1) > 1.45].mean() < 0.2 and works[grid.sum(1) < 0.95].mean() > 0.8


def test_even_frequent_crashes_make_no_region():
    crashes = (np.random.default_rng(seed).permutation(40) < 18 for seed in range(3))
    found = [chances(points(40), torch.from_numpy(each)).works(points(200, 9)) for each in crashes]
    assert torch.stack(found).mean() > 0.8


def test_each_source_has_its_own_region_unless_they_agree():
    X, far = torch.cat([at_source(points(24), 0), at_source(points(12, 1), 1)]), [[0.95, 0.5]]
    beyond, far = X[:, 0] > 0.6, torch.tensor(far).double()
    works = chances(X, beyond & (X[:, 2] == 0), sources=2).works
    assert works(at_source(far, 0)) < 0.1 and works(at_source(far, 1)) > 0.8
    unseen = ~beyond | (X[:, 2] == 0)
    assert chances(X[unseen], beyond[unseen], sources=2).works(at_source(far, 1)) < 0.5


RULES = {
    "variance": {},
    "integrated": {"acquisition": "integrated_variance"},
    "contour": {"threshold": 1.02},
    "optimize": {"direction": "minimize"},
    "log": {"acquisition": LogExpectedImprovement, "direction": "minimize"},
    "signed": {"acquisition": partial(UpperConfidenceBound, beta=1), "direction": "minimize"},
}


@pytest.mark.filterwarnings("ignore:Negative variance")
@pytest.mark.parametrize("name", RULES)
def test_every_rule_keeps_out_of_a_failing_region(model, name):
    learner = ActiveLearner(model, CHOICES, **RULES[name])
    assert learner.ask()[0, 0] > 0.65
    failing = points(12, 3) * torch.tensor([0.4, 1]) + torch.tensor([0.6, 0])
    learner.tell(failing, diverging(failing))
    learner.tell(LEFT[:3] / 2, bowl(LEFT[:3] / 2))  # So that no failure is recent.
    assert learner.ask()[0, 0] < 0.65


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::botorch.exceptions.BotorchWarning")
def test_a_one_shot_function_keeps_out_too(model):
    gradient = partial(qKnowledgeGradient, num_fantasies=2)
    learner = ActiveLearner(model, bounds=BOUNDS, acquisition=gradient, direction="minimize")
    failing = points(12, 3) * torch.tensor([0.4, 1]) + torch.tensor([0.6, 0])
    learner.tell(failing, diverging(failing))
    assert learner.ask()[0, 0] < 0.65


def test_a_failure_is_followed_by_safe_runs(model):
    learner = ActiveLearner(model, bounds=BOUNDS, direction="minimize")
    learner.tell([[0.8, 0.4], [0.9, 0.7]], [math.nan] * 2)
    works = Situation(learner._study).failures.works
    assert works(learner.ask()) > 0.9 * works(LEFT).max() - 0.02


def test_the_chance_of_success_multiplies_a_score(model):
    learner = ActiveLearner(model, CHOICES)
    learner.tell([[0.8, 0.4], [0.9, 0.7]], [math.nan] * 2)
    situation = Situation(learner._study)
    ratio = situation.scores(lambda rows: 0 * rows[:, 0], CHOICES).exp() / situation.failures.works(
        CHOICES
    )
    assert 0.8 < ratio.min() == pytest.approx(float(ratio.max()))


def raising(X):
    raise RuntimeError("no licence")


@pytest.mark.parametrize("bad", [raising, lambda X: None, lambda X: [math.inf], lambda X: [-1.0]])
def test_each_kind_of_failure_is_charged_and_remembered(bad):
    model = Kriging(LEFT, bowl(LEFT), average=False, outcome_transform=Log()).fit()
    learner = ActiveLearner(model, CHOICES, direction="minimize")
    first = learner.ask()
    with pytest.raises((RuntimeError, InputError), match=r"licence|NaN|infinity|refuses"):
        learner.run(bad, 1)
    assert learner.spent == 1 and learner.failed.equal(first) and not learner.history
    learner.run(bowl, 1)
    assert learner.spent == 2 and len(learner.failed) == 0 and learner.history[0].X.equal(first)


@pytest.mark.parametrize("missing", ["objective", "constraint", "other", "derived"])
def test_a_missing_output_is_a_failure_if_the_study_needs_it(missing):
    Y = torch.column_stack([bowl(LEFT), LEFT])
    aim = {"objective": lambda y: y[:, 0].sqrt()} if missing == "derived" else {}
    aim = aim or {"direction": {0: "minimize"}, "constraints": {1: (None, 2)}}
    learner = ActiveLearner(Kriging(LEFT, Y, average=False).fit(), bounds=BOUNDS, **aim)
    X = learner.ask()
    y = torch.column_stack([bowl(X), X])
    where = {"objective": 0, "constraint": 1, "other": 2, "derived": 0}[missing]
    y[0, where] = -0.01 if missing == "derived" else math.nan
    # A value so far below the bowl is an outlier too.
    with pytest.warns(ModelWarning, match="discounts") if missing == "derived" else nullcontext():
        learner.tell(X, y)
    assert len(learner.failed) == (missing != "other") and learner.spent == 1
    assert (learner.ask() - X).norm() > 0.01
    assert missing == "other" or not learner.recommend(measured=True).X.equal(X)


def test_an_output_that_never_arrives_does_not_hold_a_variance_rule_in_place():
    model = Kriging(LEFT, torch.column_stack([bowl(LEFT), (9 * LEFT[:, 0]).sin()]), average=False)
    measure = Logged(lambda X: torch.column_stack([bowl(X), X[:, 0] * math.nan]))
    ActiveLearner(model.fit(), bounds=BOUNDS).run(measure, 3)
    assert torch.pdist(measure.X).min() > 0.1


def test_a_told_value_that_the_transform_refuses_warns_and_fails():
    model = Kriging(LEFT, bowl(LEFT), average=False, outcome_transform=Log()).fit()
    learner = ActiveLearner(model, CHOICES)
    with pytest.warns(ModelWarning, match="refuses"):
        learner.tell(CHOICES[:2], [1.2, -3])
    assert learner.failed.equal(CHOICES[1:2]) and learner.history[0].y.tolist() == [1.2]


@settings(max_examples=5)
@given(st.floats(0, 9), st.integers(1, 3), st.sampled_from(["raise", "continue"]))
@pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
def test_spending_is_that_of_the_calls_and_within_the_budget(model, budget, q, on_failure):
    learner, measure = ActiveLearner(model, CHOICES, direction="minimize"), Logged(diverging)
    for _ in range(4):
        try:
            learner.run(measure, q=q, budget=budget, on_failure=on_failure)
        except InputError:
            assert on_failure == "raise"
    assert learner.spent == sum(map(len, measure.points)) <= budget


def test_a_study_that_only_fails_stops_with_the_cause(model):
    learner = ActiveLearner(model, CHOICES)
    with pytest.raises(RuntimeError, match=r"(?s)no licence.*12 of the last 12"):
        learner.run(raising, budget=60, on_failure="continue")
    assert learner.spent == 12
    with pytest.warns(ModelWarning, match="3 of the last 3 runs failed.*no licence"):
        learner.run(raising, 3, on_failure="continue")


@pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
def test_a_cheap_source_that_stops_working_does_not_end_the_study():
    X = torch.cat([at_source(LEFT, 0), at_source(LEFT[:4], 1)])
    model = CoKriging(X, (9 * bowl(X)).sin(), average=False).fit()
    learner = ActiveLearner(model, CHOICES, costs=[1, 1e4], direction="minimize")
    measure = Logged(lambda X: (9 * bowl(X)).sin().where(X[:, 2] == 1, math.nan))
    learner.run(measure, 13, on_failure="continue")
    assert measure.X[0, 2] == 0 and measure.X[:, 2].sum() > 3


def test_a_result_of_the_wrong_shape_always_stops_the_run(model):
    learner = ActiveLearner(model, CHOICES)
    with pytest.raises(InputError, match="2 values for 1 points"):
        learner.run(lambda X: [1, 2], 5, on_failure="continue")
    assert learner.spent == 1


def test_the_best_choice_is_tried_again_after_a_crash(model):
    learner, X = ActiveLearner(model, CHOICES, direction="minimize"), points(20, 7)
    learner.tell(X, bowl(X).where(torch.arange(20) % 5 > 0, math.nan))
    measure = Logged(lambda X: bowl(X) * (math.nan if len(measure.points) == 1 else 1))
    learner.run(measure, 5, on_failure="continue")
    best = CHOICES[bowl(CHOICES).argmin()]
    assert measure.X[0].equal(best) and learner.recommend(measured=True).X[0].equal(best)


def test_a_choice_that_was_given_up_is_not_recommended(model):
    learner, X = ActiveLearner(model, CHOICES, direction="minimize"), points(60, 7)
    X = X[bowl(X) > bowl(CHOICES).min()]
    learner.tell(X, bowl(X).where(torch.arange(len(X)) % 5 > 0, math.nan))
    best = learner.recommend().X
    learner.tell(best, math.nan)
    assert not learner.recommend().X.equal(best) and not learner.ask().equal(best)


@pytest.mark.statistical
def test_every_tensor_of_a_study_with_failures_follows_the_model():
    X = torch.cat([at_source(LEFT, 0), at_source(LEFT[:4], 1)])
    model = CoKriging(X, torch.column_stack([bowl(X), X[:, 1]]), average=False).fit()
    aims = {"direction": {0: "minimize"}, "constraints": {1: (0.5, None)}}
    limit = {"inequality_constraints": [([0, 1], [1, 1], 0.2)]}
    learner = ActiveLearner(model, bounds=BOUNDS, costs=[1, 5], **aims, **limit)
    learner.tell([[0.9, 0.5, 1], [0.5, 0.5, 0]], [[math.nan] * 2, [1.1, 0.5]], cost=[4, 2])
    with torch.device("meta"):
        asked = learner.ask()
    assert asked.equal(learner.ask())


def test_the_target_variance_leaves_out_the_failing_region():
    def wavy(X):
        return (6 * X[:, 0]).sin().where(X[:, 0] < 0.5, math.nan)

    x = torch.linspace(0, 1, 41).double()[:, None]
    learner = ActiveLearner(Kriging(x[:20:5], wavy(x[:20:5]), average=False).fit(), x)
    learner.run(wavy, budget=25, target_variance=1e-3, on_failure="continue")
    assert learner.spent < 15 and learner.history[-1].max_variance > 1e-3


def edge_study(seed, budget=24):
    x = points(8, seed) * torch.tensor([0.55, 1])
    model = Kriging(x, bowl(x), average=False).fit()
    learner = ActiveLearner(model, bounds=BOUNDS, direction="minimize", seed=seed)
    learner.run(measure := Logged(diverging), budget=budget, on_failure="continue")
    return learner, measure


def test_the_recommendation_is_on_the_working_side():
    best = edge_study(0, 10)[0].recommend()
    assert 0.5 < best.X[0, 0] < 0.6 and best.probability >= 0.95


@pytest.mark.statistical
def test_an_optimum_on_the_edge_is_found_with_most_late_runs_succeeding():
    late = []
    for seed in range(4):
        learner, measure = edge_study(seed)
        assert learner.spent == len(measure.X) == 24
        assert diverging(learner.recommend().X) < 1.04 + 0.012
        late += measure.y[12:].isfinite().tolist()
    assert np.mean(late) > 0.7


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(4))
def test_random_crashes_do_not_hide_the_optimum(seed):
    rng = np.random.default_rng(seed)
    learner = ActiveLearner(Kriging, bounds=BOUNDS, direction="minimize", seed=seed)
    crashing = lambda X: bowl(X) * (math.nan if rng.random() < 0.2 else 1)  # noqa: E731
    learner.run(crashing, budget=20, on_failure="continue")
    assert bowl(learner.recommend().X) < 1.001
