"""Optimisation: the cost-aware rule, constraints, and what is recommended."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.transforms import Log
from botorch.test_functions import Hartmann
from botorch.utils.multi_objective import Hypervolume, is_non_dominated
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, CoKriging, InputError, Kriging, ModelWarning, stack_levels
from tests.design import builders
from tests.design.builders import BOUNDS, at_source, either, high, low, points
from tests.models.builders import FEW_ARE_QUICK, SPECS, fitted, truth

CHOICES = points(128, 5)
GRID = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 101, dtype=torch.float64)])


def distances(X):
    """Two objectives whose Pareto set is the line from (0.2, 0.2) to (0.8, 0.8), and a sum."""
    x, cheap = X[:, :2], 1 - X[:, 2:] if X.shape[1] > 2 else 0
    Y = torch.stack([(x - 0.2).square().sum(1), (x - 0.8).square().sum(1), x.sum(1)], 1)
    return Y * (1 - 0.2 * cheap) + 0.1 * cheap * x[:, :1]


@pytest.fixture(scope="module")
def cokriging():
    return builders.cokriging()


@pytest.fixture(scope="module")
def several():
    X = torch.cat([at_source(points(12, 1), 0), at_source(points(5), 1)])
    return CoKriging(X, distances(X), average=False).fit()


def hartmann_study(seed, bias, costs):
    """A learner on 300 points in six inputs, its measurement, and the top level's values."""

    def measure(X):
        return Hartmann(negate=True)(X[:, :6]) + bias * (1 - X[:, 6]) * X[:, 0]

    x = torch.from_numpy(np.random.default_rng(seed).random((300, 6)))
    X = torch.cat([at_source(x[:10], 0), at_source(x[:3], 1)])
    model = CoKriging(X, measure(X), average=False).fit()
    return (
        ActiveLearner(model, x, costs=costs, direction="maximize"),
        measure,
        measure(at_source(x, 1)),
    )


@pytest.mark.statistical
def test_cheap_runs_screen_a_wide_domain_before_accurate_ones_are_spent():
    regrets = {"screened": [], "accurate only": []}
    for seed in range(200, 204):
        learner, measure, y = hartmann_study(seed, 0.3, [1, 10])
        alone, *_ = hartmann_study(seed, 0.3, None)
        learner.run(measure, budget=40)
        alone.run(lambda X, measure=measure: measure(at_source(X, 1)), 4)
        for found, each in zip(regrets.values(), (learner, alone), strict=True):
            found.append(float((y.max() - each.recommend(measured=True).mean) / y.std()))
    assert np.mean(regrets["screened"]) < min(1.5, np.mean(regrets["accurate only"]) / 2)


def test_an_output_that_decides_nothing_buys_no_cheap_run(several):
    model = deepcopy(several)
    model.models[0].covar_module.rho.data.zero_()

    def source(limit):
        goal = {"direction": {0: "minimize"}, "constraints": {1: (None, limit)}}
        return int(ActiveLearner(model, CHOICES, costs=[1, 1e4], **goal).ask()[0, -1])

    leader = ActiveLearner(model, CHOICES, direction={0: "minimize"}).recommend()
    assert source(float(leader.mean[0, 1])) == 0 and source(100) == 1


def test_the_source_follows_its_cost_and_its_worth(cokriging):
    def source(model, costs):
        return int(ActiveLearner(model, CHOICES, costs=costs, acquisition="optimize").ask()[0, -1])

    assert source(cokriging, [1, 100]) == 0 and source(cokriging, [1, 1]) == 1
    unrelated = builders.cokriging()
    unrelated.covar_module.rho.data.zero_()
    assert source(unrelated, [1, 1e4]) == 1


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
@pytest.mark.statistical
def test_a_study_finds_the_optimum_within_its_budget(cokriging, direction):
    learner = ActiveLearner(cokriging, CHOICES, costs=[1, 3], direction=direction)
    learner.run(either, budget=18)
    best = ActiveLearner(learner.model, bounds=BOUNDS, direction=direction).recommend()
    sign = 1 if direction == "maximize" else -1
    assert 15 < learner.spent <= 18 and learner.history[-1].X[0, -1] == 1
    assert (sign * high(GRID)).max() - sign * high(best.X) < 0.1
    assert sign * best.mean >= (sign * learner.model.predict(GRID)[0]).max() - 1e-4
    assert (best.mean - high(best.X)).abs() < 4 * best.variance.sqrt() + 1e-3
    accurate = learner.model.train_inputs[0][learner.model.train_inputs[0][:, -1] == 1, :2]
    assert (accurate == learner.recommend(measured=True).X).all(1).any()


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_every_model_is_optimised(name):
    costs = [1.0, 1.0, 1.0][: SPECS[name].sources] if SPECS[name].sources > 1 else None
    learner = ActiveLearner(fitted(name), CHOICES, costs=costs, acquisition="optimize")
    assert truth(learner.ask(2)).max() > 1.6 and truth(learner.recommend().X) > 1.6


def test_the_study_does_not_depend_on_units(cokriging):
    scale = torch.tensor([2e-9, 1e6, 1], dtype=torch.float64)
    scaled = CoKriging(scale * cokriging.train_inputs[0], 1e-9 * cokriging.train_targets).fit()
    first, second = (
        ActiveLearner(model, CHOICES * unit, costs=[1, 5], acquisition="optimize").ask(3)
        for model, unit in ((cokriging, 1), (scaled, scale[:2]))
    )
    assert_close(first, second / scale)


@pytest.mark.statistical
def test_a_constrained_pareto_set_is_found_and_saved(several, tmp_path):
    options = {"direction": "minimize", "constraints": {2: (None, 1.2)}}
    learner = ActiveLearner(several, CHOICES, costs=[1, 4], **options)
    learner.run(distances, q=3, budget=20, checkpoint=tmp_path / "study.pt")
    assert torch.equal(mf.load(tmp_path / "study.pt").recommend().X, learner.recommend().X)
    front = ActiveLearner(learner.model, bounds=BOUNDS, **options).recommend()
    found, everything = distances(front.X), distances(GRID)
    assert len(found) > 10 and found[:, 2].max() < 1.21 and front.probability.min() >= 0.95
    assert is_non_dominated(-front.mean[:, :2]).all() and (front.mean[:, 0].diff() > 0).all()
    volume = Hypervolume(-torch.ones(2).double()).compute
    feasible = -everything[everything[:, 2] <= 1.2, :2]
    assert volume(-found[:, :2]) > 0.98 * volume(feasible[is_non_dominated(feasible)])


def test_an_output_constraint_moves_the_optimum(several):
    options = {"direction": {0: "minimize"}, "constraints": {2: (1.0, 1.5)}}
    learner = ActiveLearner(several, bounds=BOUNDS, **options)
    learner.run(distances, steps=3)
    assert_close(learner.recommend().X, torch.full((1, 2), 0.5).double(), atol=0.04, rtol=0)
    with pytest.warns(ModelWarning, match="No design meets"):
        best = ActiveLearner(several, CHOICES, constraints={2: (5, None)}).recommend()
    assert best.probability < 0.01


def test_limits_are_physical_under_a_log_transform():
    Y = distances(points(20)).exp()
    model = Kriging(points(20), Y, outcome_transform=Log()).fit()
    goal = {"direction": {1: "minimize"}, "constraints": {2: (0, np.e)}}
    best = ActiveLearner(model, bounds=BOUNDS, **goal).recommend()
    assert_close(best.X, torch.full((1, 2), 0.5).double(), atol=0.03, rtol=0)


def test_several_outputs_may_be_missing_and_have_their_own_targets(several):
    learner = ActiveLearner(several, CHOICES)
    before = several.predict(CHOICES)[1].amax(0)

    def measure(X):
        return distances(X).index_fill(1, torch.tensor(2), torch.nan)

    history = learner.run(measure, 10, target_variance=before * torch.tensor([0.5, 0.5, 2]))
    assert 0 < len(history) < 10 and history[-1].max_variance[0] <= before[0] / 2
    assert len(learner.model.subset_output([2]).train_targets) == 17


@pytest.mark.statistical
@settings(max_examples=3)
@given(st.floats(0.3, 1.2), st.floats(0.5, 2), st.booleans())
def test_linear_constraints_hold_and_bind(cokriging, bound, slope, equal):
    kind = "equality_constraints" if equal else "inequality_constraints"
    options = {kind: [([0, 1], [-1.0, -slope], -bound)], "acquisition": "optimize"}
    learner = ActiveLearner(cokriging, bounds=BOUNDS, **options)
    best, weights = learner.recommend(), BOUNDS.new_tensor([1, slope])
    slack = bound - torch.cat([learner.ask(2), best.X]) @ weights
    assert slack.min() > -1e-6 and (not equal or slack.max() < 1e-6)
    edge = torch.stack([GRID[:101, 1], (bound - GRID[:101, 1]) / slope], 1)
    allowed = edge[((edge >= 0) & (edge <= 1)).all(1)] if equal else GRID[GRID @ weights <= bound]
    assert best.mean >= cokriging.predict(allowed)[0].max() - 0.01


def test_linear_constraints_filter_choices(cokriging):
    limit = [(torch.tensor([0]), torch.tensor([1.0]), 0.7)]
    assert ActiveLearner(cokriging, CHOICES, inequality_constraints=limit).ask(5)[:, 0].min() >= 0.7


@pytest.mark.parametrize("acquisition", ["integrated_variance", "optimize"])
def test_costs_may_depend_on_the_point(acquisition, tmp_path):
    def costs(X):
        X = X.numpy()
        return (1 + 3 * X[:, 2]) * (1 + 1e3 * np.maximum(X[:, 1] - 0.2, 0) ** 2)

    model = builders.cokriging(average=False)
    learner = ActiveLearner(model, bounds=BOUNDS, costs=costs, acquisition=acquisition)
    learner.run(either, steps=2, budget=12, checkpoint=tmp_path / "study.pt")
    X = torch.cat([step.X for step in learner.history])
    assert X[:, 1].max() < 0.25 and learner.spent == pytest.approx(costs(X).sum())
    assert learner.spent <= 12
    assert torch.equal(mf.load(tmp_path / "study.pt", costs=costs).ask(), learner.ask())


@pytest.mark.filterwarnings("ignore:The points of source 1 cover")
@pytest.mark.parametrize("empty", [0, 1])
def test_a_level_may_have_no_rows_yet(empty):
    X = at_source(points(8), 1 - empty)
    model = CoKriging(X, either(X), num_sources=2).fit()
    learner = ActiveLearner(model, CHOICES, costs=[1, 5], acquisition="optimize")
    learner.run(either, q=2, budget=40)
    assert high(learner.recommend().X) > high(CHOICES).max() - 0.3
    assert (learner.model.train_inputs[0][8:, -1] == 1).any()


@pytest.mark.parametrize("target", [0.0, 1.0], ids=["mesh", "epochs"])
@pytest.mark.statistical
def test_a_continuous_fidelity_is_chosen_by_cost(target):
    def measure(X):
        return high(X) + 0.5 * (X[:, 2] - target) ** 2 * (3 * X[:, 0]).cos()

    def costs(X):
        return 0.1 + (1 - (X[:, 2] - target).abs()) ** 4

    X = torch.cat([at_source(points(n, n), s) for n, s in ((8, 0.2), (6, 0.5), (7, 0.8))])
    model = mf.ContinuousCoKriging(X, measure(X), target_fidelity=target).fit()
    learner = ActiveLearner(model, CHOICES, costs=costs, acquisition="optimize")
    learner.run(measure, q=2, budget=3)
    used = set(torch.cat([step.X for step in learner.history])[:, 2].tolist())
    assert (1.0 if target else 0.2) in used and used <= {0.2, 0.5, 0.8, 1.0}
    assert high(learner.recommend().X) > high(CHOICES).max() - 0.1
    fixed = ActiveLearner(model, CHOICES, fidelities=[0.3])
    fixed.run(high, 1)
    assert fixed.model.train_inputs[0][-1, 2] == 0.3


@pytest.mark.parametrize("acquisition", ["max_variance", "integrated_variance", "optimize"])
def test_bounds_keep_out_of_a_mask(acquisition):
    axis = np.linspace(0, 1, 11)
    members = np.random.default_rng(0).normal(size=(30, 11, 11))
    members[:, 2:9, 2:9] *= 10
    members[:, 3:8, 3:8] = np.nan
    ensemble = mf.Ensemble.from_grid([axis, axis], members)
    model = mf.PhIK([[0.9, 0.9], [0.9, 0.1]], [0.0, 1.0], ensemble).fit()
    learner = ActiveLearner(model, bounds=ensemble.bounds, acquisition=acquisition)
    X = torch.cat([learner.ask(2), learner.recommend().X])
    assert ensemble.contains(X).all()
    if acquisition == "max_variance":
        assert model.predict(X[:1])[1] > 0.5 * model.predict(ensemble.points)[1].max()


@pytest.mark.filterwarnings("ignore:The points of source 1 cover")
def test_a_small_variance_does_not_end_the_run_while_the_link_is_undetermined():
    x = torch.linspace(0, 1, 41, dtype=torch.float64)

    def peak(X):
        return (10 + 5 * X[:, -1]) * (-200 * (X[:, 0] - 0.5) ** 2).exp()

    X = torch.cat([at_source(x[:, None], 0), at_source(x[[0, 4, 36, 40], None], 1)])
    with pytest.warns(ModelWarning):
        model = CoKriging(X, peak(X)).fit()
    assert not model.fit_result.determined and abs(model.fit_result.evidence) < 1e4
    assert float(model.predict([0.5])[0]) == pytest.approx(10, rel=0.05)
    learner = ActiveLearner(model, x, costs=[1, 100])
    history = learner.run(peak, steps=8, target_variance=1e6)
    assert 0 < len(history) < 4 and learner.model.fit_result.determined
    assert float(learner.model.predict([0.5])[0]) == pytest.approx(15, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "up"}, "'up'"),
        ({"direction": {3: "minimize"}}, "key of direction"),
        ({"direction": ["minimize"]}, "3 outputs"),
        ({"constraints": {0: 1.0}}, "lower, upper"),
        ({"constraints": {0: (2, 1)}}, "lower, upper"),
        ({"constraints": [lambda Y: Y]}, "dictionary"),
        ({"ref_point": [1]}, "ref_point"),
        ({"inequality_constraints": [([0, 5], [1, 1], 0)]}, "linear constraint"),
        ({"inequality_constraints": [([0], [1], 2)]}, "No point was found"),
        ({"integers": ["z"]}, "integers is 'z'"),
        ({"fidelities": [2]}, "fidelities is 2"),
        ({"costs": lambda X: -X[:, 0]}, "positive number"),
        ({"acquisition": LogExpectedImprovement}, "several outputs"),
    ],
)
def test_bad_studies_are_named(several, options, message):
    with pytest.raises(InputError, match=message):
        ActiveLearner(several, bounds=BOUNDS, **options).ask()


def test_cheap_runs_of_another_scale_set_no_record():
    levels = [(points(20, 1), 100 + low(points(20, 1))), (points(5), high(points(5)))]
    learner = ActiveLearner(CoKriging(*stack_levels(levels)).fit(), CHOICES, direction="maximize")
    assert high(learner.ask()) > high(CHOICES).max() - 0.3


def test_the_history_does_not_warn_of_an_early_models_far_tail():
    x = torch.tensor([[0.0], [0.02], [0.05], [0.07]], dtype=torch.float64)
    model = Kriging(x, [1e-3, 1e3, 1e-2, 1e4], outcome_transform=Log(), average=False).fit()
    learner = ActiveLearner(model, bounds=[[0], [1]])
    learner.tell([[0.1]], [0.1])
    assert len(learner.history) == 1
    with pytest.warns(ModelWarning, match="far tail"):
        learner.model.predict([0.9])
