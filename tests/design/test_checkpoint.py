import multiprocessing
import os
import signal
from concurrent.futures import Future
from copy import deepcopy
from functools import partial

import pytest
import torch
from botorch.acquisition import UpperConfidenceBound

from mfgp_torch import ActiveLearner, BlackboxCoKriging, CoKriging, InputError, storage
from mfgp_torch.design.situation import Situation
from tests.design import builders
from tests.design.builders import BOUNDS, either, high, low, points
from tests.storage.studies import STUDIES

STEPS, BATCH = 2, 2
DOMAINS = {"choices": {"choices": points(30, 4)}, "box": {"bounds": BOUNDS}}


class InTurn:
    """An executor whose second call starts only when the first result has been collected."""

    def submit(self, function, X):
        future = Future()
        future.set_result(None)
        future.result = partial(function, X)
        return future


def study(folder, domain, kill=None):
    """The script that a user would start again after a crash. It logs every measurement."""

    def measure(X):
        values = either(X)
        with open(folder / "log", "a") as log:
            print(X.tolist(), file=log)
        return values

    if kill is not None:
        owner, name, count = kill
        original, calls = getattr(owner, name), []

        def dying(*arguments, **options):
            calls.append(name)
            if len(calls) == count:
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*arguments, **options)

        setattr(owner, name, dying)
    learner = ActiveLearner(builders.cokriging(), costs=[1, 3], **DOMAINS[domain])
    learner.run(measure, STEPS, BATCH, executor=InTurn(), checkpoint=folder / "study.pt")
    return learner


KILLS = {
    "choosing": (Situation, "choose", 2),
    "first measurement": (builders, "high", 2),
    "mid-batch": (builders, "high", 3),
    "last measurement": (builders, "high", 5),
    "first refit": (CoKriging, "with_data", 1),
    "last refit": (CoKriging, "with_data", 2),
    "saving a refit": (os, "replace", 5),
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("domain", "kill"),
    [
        pytest.param(
            *case, marks=[] if case == ("choices", "mid-batch") else pytest.mark.statistical
        )
        for case in [*(("choices", k) for k in KILLS), ("box", "choosing")]
    ],
)
def test_a_killed_loop_resumes_to_the_same_result(tmp_path_factory, tmp_path, domain, kill):
    steady = tmp_path_factory.mktemp("steady")
    expected, log = study(steady, domain), (steady / "log").read_text()
    child = multiprocessing.get_context("fork").Process(
        target=study, args=(tmp_path, domain, KILLS[kill])
    )
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    resumed = study(tmp_path, domain)
    assert (tmp_path / "log").read_text() == log
    assert len(resumed.history) == STEPS and resumed.spent == expected.spent
    for ours, theirs in zip(
        *(each.model.predict(points(20, 9)) for each in (resumed, expected)), strict=True
    ):
        assert torch.equal(ours, theirs)


def test_a_finished_study_measures_nothing_more_until_steps_is_raised(tmp_path):
    model, path = builders.kriging(), tmp_path / "study.pt"
    ActiveLearner(model, points(30, 4)).run(high, 2, checkpoint=path)
    again = ActiveLearner(model, points(30, 4))
    assert len(again.run(lambda X: pytest.fail("measured again"), 2, checkpoint=path)) == 2
    assert len(storage.load(path).run(high, 3, checkpoint=path)) == 3


def test_an_older_file_does_not_undo_what_was_told_since(tmp_path):
    learner, path = ActiveLearner(builders.kriging(), points(30, 4)), tmp_path / "study.pt"
    learner.run(high, 1, checkpoint=path)
    learner.tell(points(2, 6), high(points(2, 6)))
    learner.run(high, 2, checkpoint=path)
    assert storage.load(path).spent == 4


def test_another_studys_file_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.pt"
    ActiveLearner(builders.kriging(), points(30, 4)).run(high, 1, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(InputError, match="other data"):
        ActiveLearner(builders.cokriging(), points(30, 4)).run(high, 2, checkpoint=path)
    assert path.read_bytes() == content


def test_a_bad_path_is_found_before_anything_is_measured(tmp_path):
    learner = ActiveLearner(builders.kriging(), points(30, 4))
    with pytest.raises(InputError, match="missing"):
        learner.run(lambda X: pytest.fail("measured"), 1, checkpoint=tmp_path / "missing" / "a.pt")


def test_user_functions_come_from_the_live_learner(tmp_path):
    data = builders.cokriging()
    model = BlackboxCoKriging(data.train_inputs[0], data.train_targets, low_fidelity=low).fit()
    build = partial(
        ActiveLearner, model, points(30, 4), acquisition=lambda m: UpperConfidenceBound(m, 4)
    )
    build().run(high, 1, checkpoint=tmp_path / "study.pt")
    resumed = build().run(high, 2, checkpoint=tmp_path / "study.pt")
    assert torch.equal(resumed[-1].X, build().run(high, 2)[-1].X)


@pytest.mark.parametrize("name", STUDIES)
def test_every_field_survives_a_file(name, tmp_path):
    learner = STUDIES[name]()
    storage.save(learner, tmp_path / "study.pt")
    asked = learner.columns.read(learner.ask())
    for copy in storage.load(tmp_path / "study.pt", like=learner), deepcopy(learner).to("cpu"):
        assert copy.columns.read(copy.ask()).equal(asked)
        assert copy.spent == learner.spent and copy.failed.equal(learner.failed)


def test_failures_in_a_file_of_version_2_are_kept():
    learner = ActiveLearner(builders.kriging(average=False), points(30, 4))
    record, (failed, waiting, arrived) = learner._to_record(), learner.ask(3)
    values = torch.stack([failed[0] * torch.nan, high(arrived[None])[0]])
    record["state"] = {
        "failed": failed[None],
        "batch": torch.stack([waiting, arrived]),
        "values": values,
    }
    record["state"] |= {"retrying": True, "checkpointed_steps": 0, "origin": "old"}
    loaded, measure = ActiveLearner._from_record(record), builders.Logged(high)
    (step,) = loaded.run(measure, 1)
    assert measure.X.equal(waiting[None]) and step.y.equal(high(step.X)) and len(step.X) == 2
    assert loaded.failed.equal(failed[None]) and not (loaded.ask(27) == failed).all(1).any()
