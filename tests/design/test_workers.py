"""Runs that go on side by side, their costs, and learners in threads."""

import math
import shutil
import threading
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, InputError
from mfgp_torch.design import runner
from tests.design import builders
from tests.design.builders import BOUNDS, Logged, either, high, points, runs_of

CHOICES = points(60, 5)
PATIENCE = 60  # Seconds after which a test that would hang fails instead.


@pytest.fixture(scope="module")
def kriging():
    return builders.kriging(average=False)


@pytest.fixture(scope="module")
def cokriging():
    return builders.cokriging(average=False)


def test_a_slow_run_holds_up_only_its_own_worker(kriging):
    lock, others_done, counts = (
        threading.Lock(),
        threading.Event(),
        {"begun": 0, "now": 0, "most": 0},
    )
    together = threading.Barrier(3, timeout=PATIENCE)

    def measure(X):
        with lock:
            number, now = counts["begun"], counts["now"] + 1
            counts.update(begun=number + 1, now=now, most=max(counts["most"], now))
        if number < 3:
            together.wait()
        if number == 0:
            assert others_done.wait(PATIENCE)
        if number == 7:
            others_done.set()
        with lock:
            counts["now"] -= 1
        return high(X)

    learner = ActiveLearner(kriging, CHOICES)
    with ThreadPoolExecutor(8) as pool:
        learner.run(measure, 8, executor=pool, workers=3)
    assert counts == {"begun": 8, "now": 0, "most": 3}
    assert len(runs_of(learner).unique(dim=0)) == 8
    assert all(step.y.allclose(high(step.X)) for step in learner.history)


class OneByOne:
    """An executor that ends its oldest run whenever the learner waits, and counts those going."""

    def __init__(self, monkeypatch):
        self.going, self.counts, wait = [], [], runner.Runner._await_result

        def ending(loop):
            self.counts.append((len(self.going), len(loop.study.open)))
            if self.going:
                future, call = self.going.pop(0)
                future.set_result(call())
            return wait(loop)

        monkeypatch.setattr(runner.Runner, "_await_result", ending)

    def submit(self, function, X):
        self.going.append((Future(), partial(function, X)))
        return self.going[-1][0]


def test_a_run_that_is_chosen_ahead_waits_for_a_free_worker(kriging, monkeypatch):
    monkeypatch.setattr(runner, "_SLOW_CHOICE", 0)
    executor = OneByOne(monkeypatch)
    ActiveLearner(kriging, CHOICES).run(high, 5, executor=executor, workers=2)
    assert executor.counts == [(2, 2), (2, 3), (2, 3), (2, 2), (1, 1), (0, 0)]


def test_the_budget_covers_the_runs_in_progress(cokriging, monkeypatch):
    learner, measure = ActiveLearner(cokriging, CHOICES, costs=[2, 3]), Logged(either)
    learner.run(measure, budget=9, executor=OneByOne(monkeypatch), workers=6)
    assert 8 <= learner.spent == (2 + measure.X[:, 2]).sum() <= 9


def test_one_worker_makes_the_runs_of_a_plain_loop(kriging):
    plain, streamed = (ActiveLearner(kriging, CHOICES, direction="maximize") for _ in range(2))
    plain.run(high, 3), streamed.run(high, 3, workers=1)
    assert runs_of(plain).equal(runs_of(streamed))


def test_an_error_waits_for_the_other_workers(kriging):
    learner = ActiveLearner(kriging, CHOICES)
    bad, together = learner.ask(), threading.Barrier(3, timeout=PATIENCE)

    def measure(X):
        together.wait()
        return 1 / 0 if X.equal(bad) else high(X)

    with pytest.raises(ZeroDivisionError):
        learner.run(measure, 3, workers=3)
    assert len(runs_of(learner)) == 2 and learner.spent == 3 and learner.failed.equal(bad)


def test_a_result_is_saved_even_while_the_model_is_refitted(kriging, tmp_path, monkeypatch):
    """The copy is what a kill in the first refit would leave: two runs ended and one going."""
    path, copy, refit = tmp_path / "study.pt", tmp_path / "copy.pt", mf.Kriging.with_data
    learner = ActiveLearner(kriging, CHOICES)
    first, second, third = learner.ask(3)
    together, refitting, copied = (
        threading.Barrier(3, timeout=PATIENCE),
        *(threading.Event() for _ in "ab"),
    )

    def measure(X):
        together.wait()
        assert X[0].equal(first) or (refitting if X[0].equal(second) else copied).wait(PATIENCE)
        return high(X)

    def slow_refit(*arguments):
        if not refitting.is_set():
            refitting.set()
            for _ in range(100 * PATIENCE):
                if mf.load(path).spent == 2 or copied.wait(0.01):
                    break
            shutil.copy(path, copy)
            copied.set()
        return refit(*arguments)

    with ThreadPoolExecutor(3) as pool, monkeypatch.context() as patch:
        patch.setattr(mf.Kriging, "with_data", slow_refit)
        learner.run(measure, 3, executor=pool, workers=3, checkpoint=path)
    resumed, again = ActiveLearner(kriging, CHOICES), Logged(high)
    resumed.run(again, 3, workers=3, checkpoint=copy)
    assert again.X.equal(third[None]) and resumed.spent == len(runs_of(resumed)) == 3


def test_a_broken_executor_is_reported_and_charges_nothing(kriging):
    learner, pool = ActiveLearner(kriging, CHOICES), ThreadPoolExecutor(1)
    pool.shutdown()
    for options in {}, {"workers": 2}:
        with pytest.raises(RuntimeError, match="shutdown"):
            learner.run(high, 2, executor=pool, on_failure="continue", **options)
    assert learner.spent == 0 and len(learner.failed) == 0


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_client_is_an_executor(kriging):
    distributed = pytest.importorskip("distributed")
    learner = ActiveLearner(kriging, CHOICES)
    bad = learner.ask()
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(processes=False, silence_logs=60, **options) as client:
        measure = lambda X: 1 / 0 if X.equal(bad) else high(X)  # noqa: E731
        learner.run(measure, 4, executor=client, workers=2, on_failure="continue")
    assert learner.spent == 4 and learner.failed.equal(bad)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_executor_of_a_dask_client_runs_each_replicate(kriging):
    distributed = pytest.importorskip("distributed")
    learner = ActiveLearner(kriging, CHOICES[:1], repeats=True, as_frame=True)

    def noisy(X):
        return np.random.default_rng().normal(size=1)

    options = {"n_workers": 1, "dashboard_address": None}
    with distributed.Client(processes=False, silence_logs=60, **options) as client:
        earlier = client.submit(noisy, learner.ask())
        (step,) = learner.run(noisy, 1, executor=client.get_executor())
        assert step.y.item() != earlier.result().item()


def test_observed_costs_are_charged_and_learned(cokriging):
    def seconds(X):
        return 60 * (1 + 9 * X[:, 2]) * (3 * X[:, 0]).exp()

    learner = ActiveLearner(cokriging, CHOICES, costs=[1, 3])
    X, new = (torch.cat([points(12, s), torch.arange(12)[:, None] % 2], 1) for s in (2, 3))
    learner.tell(X, either(X), cost=seconds(X))
    assert learner.spent == learner.history[0].cost == pytest.approx(float(seconds(X).sum()))
    torch.testing.assert_close(
        learner._study.costs().expected(new), seconds(new), rtol=0.15, atol=0
    )
    known = ActiveLearner(learner.model, CHOICES, costs=seconds)
    assert learner.ask().equal(known.ask())
    assert not learner.ask().equal(ActiveLearner(learner.model, CHOICES, costs=[1, 3]).ask())


def test_run_reads_costs_from_a_column_and_allows_for_their_scatter(kriging):
    rng, learner = np.random.default_rng(0), ActiveLearner(kriging, CHOICES)
    measure = Logged(lambda X: {"y": high(X), "seconds": rng.uniform(5, 15, len(X))})
    learner.run(measure, budget=90, cost="seconds")
    assert 70 < learner.spent == pytest.approx(sum(each["seconds"][0] for each in measure.values))
    costs = learner._study.costs()
    assert learner.spent <= 90 and (costs.allowance(CHOICES) > 1.3 * costs.expected(CHOICES)).all()


@pytest.mark.parametrize("acquisition", ["optimize", qLogExpectedImprovement])
def test_learners_in_threads_keep_their_seeds_and_leave_the_process_alone(kriging, acquisition):
    build = partial(ActiveLearner, kriging, bounds=BOUNDS, acquisition=acquisition)
    learners = [build(seed=seed) for seed in range(4)]
    expected = [learner.ask() for learner in learners]
    state, filters = torch.get_rng_state(), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(ActiveLearner.ask, learners), expected))
    assert torch.get_rng_state().equal(state) and warnings.filters == filters


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_asking_needs_no_gradients(kriging, mode):
    learner = ActiveLearner(kriging, bounds=BOUNDS, direction="minimize")
    with mode():
        inside = learner.ask()
    assert inside.equal(learner.ask())


def test_bad_arguments_are_named(kriging):
    learner = ActiveLearner(kriging, CHOICES)
    for call, message in [
        (lambda: learner.run(high, 1, workers=0), "workers is 0"),
        (lambda: learner.run(high, 1, q=2, workers=2), "leave out q"),
        (lambda: learner.run(high, 1, on_failure="skip"), "on_failure is 'skip'"),
        (lambda: learner.tell(CHOICES[:2], [1, 2], cost=[1, 2, 3]), "cost is"),
        (lambda: learner.tell(CHOICES[:1], [1], cost=math.nan), "cost is"),
        (lambda: learner.run(high, 1, cost="seconds"), "table with that column"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
