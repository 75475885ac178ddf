import copy
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorStandardDeviation,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.models.transforms import Log

from mfgp_torch import (
    CoKriging,
    CommonCorrelationFusion,
    CoPhIK,
    Ensemble,
    InputError,
    Kriging,
    ModelWarning,
    PhIK,
    SparseCoKriging,
    metrics,
    stack_levels,
)
from mfgp_torch.design import ActiveLearner, IntegratedVarianceReduction
from mfgp_torch.problems import forrester
from tests.design import builders
from tests.design.builders import BOUNDS, either, high, low, points

CHOICES = points(60, 5)
DOMAINS = pytest.mark.parametrize(
    "domain", [{"choices": CHOICES}, {"bounds": BOUNDS}], ids=["choices", "bounds"]
)


@pytest.fixture(scope="module")
def kriging():
    return builders.kriging()


@pytest.fixture(scope="module")
def cokriging():
    return builders.cokriging()


def measured(learner):
    return torch.cat([step.X for step in learner.history])


def test_ask_finds_the_top_sources_largest_variance(cokriging):
    best = CHOICES[cokriging.predict(CHOICES)[1].argmax()]
    assert torch.equal(ActiveLearner(cokriging, CHOICES).ask()[0], best)
    found = ActiveLearner(cokriging, bounds=BOUNDS).ask()
    grid = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 60, dtype=torch.float64)])
    assert cokriging.predict(found)[1] >= 0.9999 * cokriging.predict(grid)[1].max()


@DOMAINS
def test_asking_is_repeatable_and_leaves_the_random_state_alone(cokriging, domain):
    learner = ActiveLearner(cokriging, **domain, costs=[1, 5])
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = learner.ask(2)
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()
    torch.rand(1)
    assert torch.equal(first, learner.ask(2))
    torch.testing.assert_close(learner.ask(pending=first[:1]), first[1:], atol=1e-3, rtol=0)


@DOMAINS
def test_a_batch_holds_no_repeats_even_under_heavy_noise(domain):
    batch = ActiveLearner(builders.kriging(noise=50.0), **domain).ask(6)
    assert torch.pdist(batch).min() > 1e-4


@DOMAINS
@pytest.mark.parametrize("acquisition", ["max_variance", "integrated_variance"])
def test_the_choice_does_not_depend_on_units(kriging, domain, acquisition):
    scale = torch.tensor([2e-9, 1e6], dtype=torch.float64)
    scaled = Kriging(scale * (points(8) + 1), 1e-9 * high(points(8))).fit()
    ((name, X),) = domain.items()
    batch = ActiveLearner(scaled, **{name: scale * (X + 1)}, acquisition=acquisition).ask(2)
    expected = ActiveLearner(kriging, **domain, acquisition=acquisition).ask(2)
    torch.testing.assert_close(batch / scale - 1, expected, atol=2e-3, rtol=0)


def test_run_learns_and_records_each_step(kriging):
    learner = ActiveLearner(kriging, CHOICES.numpy())
    history = learner.run(lambda X: high(X).numpy(), steps=6, q=3)
    before, after = (
        metrics.rmse(m.predict(CHOICES)[0], high(CHOICES)) for m in (kriging, learner.model)
    )
    assert after < 0.2 * before
    assert len(history) == 6 and learner.spent == 18 and len(kriging.train_targets) == 8
    assert history[-1].max_variance == learner.model.predict(CHOICES)[1].max()
    assert torch.equal(learner.model.train_inputs[0][8:], measured(learner))


@pytest.mark.parametrize("kind", [PhIK, CoPhIK, SparseCoKriging, CommonCorrelationFusion])
def test_every_solver_gives_the_drop_in_variance_that_it_promised(cokriging, kind):
    if kind in (PhIK, CoPhIK):
        ensemble = Ensemble.from_function(
            lambda X: torch.stack([low(k / 8 * X) for k in range(12)])
        )
        model = kind(points(5), high(points(5)), ensemble).fit()
    else:
        model = kind(cokriging.train_inputs[0], cokriging.train_targets).fit()
    costs = None if model.fidelity_feature is None else [1, 1]
    X = ActiveLearner(model, CHOICES, costs=costs, acquisition="integrated_variance").ask(2)
    after = model.condition_on_observations(X, torch.zeros(2, 1))
    drop = (model.predict(CHOICES)[1] - after.predict(CHOICES)[1]).mean()
    assert IntegratedVarianceReduction(model, CHOICES)(X).item() == pytest.approx(float(drop), 1e-4)


def test_the_source_follows_the_costs(cokriging):
    assert ActiveLearner(cokriging, CHOICES, costs=[1, 1e6]).ask(2)[:, -1].tolist() == [0, 0]
    assert ActiveLearner(cokriging, CHOICES, costs=[1e6, 1]).ask(2)[:, -1].tolist() == [1, 1]


@pytest.mark.statistical
def test_the_source_column_may_be_anywhere_in_the_model(cokriging):
    X = cokriging.train_inputs[0][:, [2, 0, 1]]
    moved = CoKriging(X, cokriging.train_targets, fidelity_feature=0).fit()
    learners = [ActiveLearner(model, bounds=BOUNDS, costs=[1, 3]) for model in (cokriging, moved)]
    first, second = (learner.run(either, 1, q=2)[0].X for learner in learners)
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)
    assert torch.equal(learners[1].model.train_inputs[0][-2:, [1, 2, 0]], second)


def test_a_budget_is_used_up_and_never_passed(cokriging):
    learner = ActiveLearner(cokriging, CHOICES, costs=[0.1, 0.4])
    learner.run(either, q=4, budget=1.3)
    assert learner.spent == pytest.approx(1.3)
    assert learner.spent == pytest.approx(float((0.1 + 0.3 * measured(learner)[:, -1]).sum()))


def test_run_stops_as_soon_as_the_target_variance_is_met(kriging):
    target = float(kriging.predict(CHOICES)[1].max()) / 10
    *earlier, last = ActiveLearner(kriging, CHOICES).run(high, q=2, target_variance=target)
    assert last.max_variance <= target < min(step.max_variance for step in earlier)


def test_each_choice_is_measured_once_unless_repeats_are_allowed(kriging):
    choices = torch.cat([CHOICES[:2], CHOICES[:2], points(8).float().double()])
    learner = ActiveLearner(kriging, choices)
    with pytest.warns(ModelWarning, match="Every choice"):
        assert len(learner.run(high, steps=5)) == 2
    with pytest.raises(InputError, match="only 0 points are left"):
        learner.ask()
    assert len(ActiveLearner(learner.model, choices, repeats=True).ask(10)) == 10


@pytest.mark.parametrize("acquisition", [LogExpectedImprovement, qLogNoisyExpectedImprovement])
def test_improvement_is_measured_against_the_top_source(acquisition):
    x = torch.linspace(0, 1, 12, dtype=torch.float64)
    levels = [(x, 100 - forrester.low(x)), (x[[0, 4, 7, 11]], -forrester.high(x[[0, 4, 7, 11]]))]
    model = CoKriging(*stack_levels(levels)).fit()
    learner = ActiveLearner(model, bounds=forrester.BOUNDS, acquisition=acquisition)
    learner.run(lambda X: -forrester.high(X), steps=3)
    assert max(step.y for step in learner.history) > 6.0


def test_a_minimising_acquisition_gets_the_lowest_value(kriging):
    seen = []

    def spy(model, best_f, maximize=True):
        seen.append(float(best_f))
        return LogExpectedImprovement(model, best_f, maximize=maximize)

    ActiveLearner(kriging, CHOICES, acquisition=partial(spy, maximize=False)).ask()
    assert seen == [pytest.approx(float(kriging.predict(points(8))[0].min()))]


@pytest.mark.parametrize(
    "acquisition", [LogExpectedImprovement, qLogExpectedImprovement, qLogNoisyExpectedImprovement]
)
def test_direction_turns_a_botorch_class_round(acquisition):
    x, choices = np.linspace(0, 1, 6), np.linspace(0, 1, 101)[:, None]
    model = Kriging(x, 10 + (x - 0.3) ** 2).fit()
    for direction, best in ("minimize", 0.3), ("maximize", 1.0):
        options = {"acquisition": acquisition, "direction": direction, "repeats": True}
        assert abs(ActiveLearner(model, choices, **options).ask() - best) < 0.07


@pytest.mark.parametrize(
    ("acquisition", "transform"),
    [(partial(LogExpectedImprovement, best_f=10.01), None), (qLogExpectedImprovement, Log())],
)
def test_minimising_with_a_given_best_value_or_a_log(acquisition, transform):
    x, choices = np.linspace(0, 1, 6), np.linspace(0, 1, 101)[:, None]
    model = Kriging(x, 10 + (x - 0.3) ** 2, outcome_transform=transform).fit()
    learner = ActiveLearner(model, choices, acquisition=acquisition, direction="minimize")
    assert abs(learner.ask() - 0.3) < 0.07


@pytest.mark.statistical
def test_analytic_and_one_shot_acquisitions_work(cokriging):
    stock = ActiveLearner(cokriging, CHOICES, acquisition=PosteriorStandardDeviation)
    assert torch.equal(stock.ask(3), ActiveLearner(cokriging, CHOICES).ask(3))
    lowering = {"acquisition": PosteriorStandardDeviation, "direction": "minimize"}
    assert torch.equal(stock.ask(3), ActiveLearner(cokriging, CHOICES, **lowering).ask(3))
    gradient = partial(qKnowledgeGradient, num_fantasies=2)
    X = ActiveLearner(builders.kriging(), bounds=BOUNDS, acquisition=gradient).ask()
    assert X.shape == (1, 2) and ((X >= 0) & (X <= 1)).all()


def test_an_executor_gives_the_same_result(kriging):
    serial, parallel = (ActiveLearner(kriging, CHOICES) for _ in range(2))
    serial.run(high, 2, q=3)
    with ThreadPoolExecutor(3) as executor:
        parallel.run(high, 2, q=3, executor=executor)
    assert torch.equal(measured(serial), measured(parallel))


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt(), math.nan])
def test_a_passing_failure_changes_nothing(kriging, failure):
    calls = []

    def flaky(X):
        calls.append(X)
        if len(calls) == 2 and failure is not math.nan:
            raise failure
        return [math.nan] if len(calls) == 2 else high(X)

    learner, steady = (ActiveLearner(kriging, CHOICES) for _ in range(2))
    with pytest.raises(InputError if failure is math.nan else type(failure)):
        learner.run(flaky, steps=3)
    assert len(learner.history) == 1
    learner.run(flaky, steps=2)
    steady.run(high, steps=3)
    assert torch.equal(learner.model.predict(CHOICES)[0], steady.model.predict(CHOICES)[0])


@pytest.mark.parametrize("parallel", [False, True])
def test_a_point_that_always_fails_is_set_aside_and_its_batch_is_kept(kriging, parallel):
    learner = ActiveLearner(kriging, CHOICES)
    bad = learner.ask(3)[1]

    def broken(X):
        return torch.where((bad == X).all(1), math.nan, high(X))

    with ThreadPoolExecutor(2) as pool:
        run = partial(learner.run, broken, steps=2, q=3, executor=pool if parallel else None)
        with pytest.raises(InputError, match="NaN for row 1"):
            run()
        assert learner.spent == 3
        with pytest.warns(ModelWarning, match="set aside"):
            run()
    assert learner.spent == 10 and torch.equal(learner.failed, bad[None])


def test_values_outlive_a_failed_refit_and_a_record(kriging, monkeypatch):
    learner, steady = (ActiveLearner(kriging, bounds=BOUNDS) for _ in range(2))
    learner.run(high, 1)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Kriging, "with_data", lambda *_: 1 / 0)
        learner.run(high, 1)
    learner = ActiveLearner._from_record(copy.deepcopy(learner._to_record()))
    learner.run(lambda X: pytest.fail("measured twice"), 1)
    learner.run(high, 1)
    steady.run(high, 3)
    assert torch.equal(measured(learner), measured(steady))


def test_tell_takes_any_source_and_changes_nothing_on_an_error(cokriging):
    learner = ActiveLearner(cokriging, CHOICES)
    with pytest.raises(InputError, match="3 values for 2 points"):
        learner.tell(CHOICES[:2], [0, 1, 2])
    assert learner.model is cokriging and not learner.history
    learner.tell(builders.at_source(CHOICES[:1], 0), low(CHOICES[:1]))
    learner.tell(CHOICES[:1].tolist(), high(CHOICES[:1])[:, None])
    assert learner.model.train_inputs[0][-2:, -1].tolist() == [0, 1]
    learner.tell(CHOICES[1:2], [100], Yvar=[1e12])
    assert learner.model.predict(CHOICES[1:2])[0] < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"choices": CHOICES, "bounds": BOUNDS}, "exactly one"),
        ({"choices": CHOICES[:, :1]}, "choices"),
        ({"choices": CHOICES[:0]}, "empty"),
        ({"bounds": BOUNDS.flip(0)}, "reversed in column 0"),
        ({"bounds": CHOICES}, "60 rows"),
        ({"bounds": BOUNDS, "costs": [1]}, "2 sources"),
        ({"bounds": BOUNDS, "costs": [0, 1]}, "positive"),
        ({"bounds": BOUNDS, "acquisition": "best"}, "max_variance"),
        ({"bounds": BOUNDS, "costs": [1, 2], "acquisition": LogExpectedImprovement}, "weigh"),
    ],
)
def test_bad_settings_are_named(cokriging, options, message):
    with pytest.raises(InputError, match=message):
        ActiveLearner(cokriging, **options).ask()


def test_bad_calls_are_named(cokriging):
    learner = ActiveLearner(cokriging, CHOICES, costs=[1, 2])
    for call, message in [
        (lambda: learner.ask(0), "q is 0"),
        (lambda: learner.run(either), "never end"),
        (lambda: learner.run(either, budget=-1), "budget is -1"),
        (lambda: learner.tell([[0.5, 0.5]], [1]), "source last"),
        (lambda: learner.tell([[0.5, 0.5, 2]], [1]), "holds 2 in row 0"),
        (lambda: learner.run(lambda X: [1, 2], 1), "2 values for 1 points"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_every_tensor_follows_the_model(cokriging, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    model = copy.deepcopy(cokriging).to(device)
    with torch.device("meta"):
        X = ActiveLearner(model, CHOICES, costs=[1, 5]).ask(2)
    assert torch.equal(X.cpu(), ActiveLearner(cokriging, CHOICES, costs=[1, 5]).ask(2))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_the_devices_generator_is_seeded_and_restored(cokriging):
    learner = ActiveLearner(copy.deepcopy(cokriging).cuda(), bounds=BOUNDS, direction="maximize")
    state, first = torch.cuda.get_rng_state(), learner.ask()
    assert torch.equal(state, torch.cuda.get_rng_state())
    torch.rand(1, device="cuda")
    assert torch.equal(first, learner.ask())
