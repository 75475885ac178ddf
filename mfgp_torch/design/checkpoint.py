"""A study as the plain data of a file, and whether a file holds a later state of the same one."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mfgp_torch.data.columns import Columns
from mfgp_torch.design.bounds import Bounds
from mfgp_torch.design.first_design import FEWEST_RUNS
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.design.policy import AIMS, Policy
from mfgp_torch.design.runs import Run, Step
from mfgp_torch.design.start import ColdStart
from mfgp_torch.design.study import Study
from mfgp_torch.records import Passed, Record

_LINEAR = ("inequality_constraints", "equality_constraints")
# Older files lack some settings.
_ABSENT = dict.fromkeys(
    [*AIMS, *_LINEAR, "choices", "bounds", "integers", "log_inputs", "fidelities", "as_frame"]
)


def study_record(live: Study) -> Record:
    """The whole state. If the study began without data, its runs stand for its model."""
    study = Study(**vars(live).copy())
    record: Record = {
        "settings": {name: _setting_record(name, v) for name, v in study.policy.settings.items()},
        "history": [dict(vars(step)) for step in study.history],
        "state": {
            "ended": [run._to_record() for run in study.ended],
            "open": [run._to_record() for run in study.open],
            "checkpointed_steps": study.checkpointed_steps,
            "origin": study.origin,
        },
    }
    if study.start is None:
        return {"model": study.model, **record}
    outputs = study.outputs and study.outputs._to_record()
    return {"start": study.start._to_record() | {"outputs": outputs}, **record}


def study_from_record(record: Record) -> Study:
    """Invert `study_record`."""
    settings: Record = {name: _setting(value) for name, value in record["settings"].items()}
    settings = _ABSENT | settings
    history, state = [Step(**step) for step in record["history"]], record["state"]
    if "start" in record:
        start, model = ColdStart._from_record(record["start"]), None
        outputs = record["start"]["outputs"]
        outputs = outputs and Columns._from_record(outputs)
        place = settings["choices"] if settings["bounds"] is None else settings["bounds"].box
        policy = Policy(start.layout(place.device), outputs if history else None, settings)
    else:
        start, model, outputs = None, record["model"], record["model"].outputs
        settings.setdefault("optimising", settings["acquisition"] == "optimize")
        policy = Policy(PointLayout.of(model), outputs, settings)
    state = state if "ended" in state else state | _older_runs(state, history, policy)
    ended, waiting = ([Run(**run) for run in state[name]] for name in ("ended", "open"))
    counts = state["checkpointed_steps"], state["origin"]
    study = Study(policy, model, start, outputs, history, ended, waiting, *counts)
    if start is not None and (built := study.built(policy, ended, FEWEST_RUNS)[0]) is not None:
        study.model, study.policy = built, Policy(PointLayout.of(built), outputs, settings)
    return study


def _setting_record(name: str, value: object) -> object:
    if isinstance(value, Bounds):
        return value._asdict()
    if isinstance(value, Mapping):  # A file's keys are text, and these may be positions.
        return {"items": [list(item) for item in value.items()]}
    return Passed(name, value) if callable(value) else value


def _setting(value: object) -> object:
    if isinstance(value, dict) and value.keys() == {"box", "listed"}:
        return Bounds(**value)
    if isinstance(value, dict) and value.keys() == {"items"}:
        return dict(value["items"])
    return value.value if isinstance(value, Passed) else value


def _older_runs(state: Record, history: list[Step], policy: Policy) -> Record:
    """Files before version 3 hold steps, the points that failed twice, and one open batch."""

    def runs(X: Tensor, Y: Tensor, **fields: object) -> list[Record]:
        rows = policy.rows(X, "The file's points")
        costs = policy.fidelities.cost(rows).tolist()
        values = [y.view(-1) if y.isfinite().any() else None for y in Y]
        return [Run(*each)._to_record() | fields for each in zip(rows, costs, values, strict=True)]

    ended = [run for step in history for run in runs(step.X, step.y)]
    nothing = state["failed"].new_full((1,), torch.nan)
    failed = {"cost": 0.0, "values": nothing, "failed": True, "last_try": True}
    ended += runs(state["failed"], state["failed"], **failed)
    waiting = runs(state["batch"], state["values"], last_try=state["retrying"])
    return {"ended": ended, "open": waiting}


def same_study(a: Study, b: Study) -> bool:
    """Whether one of the two is what the other has been."""
    if (a.origin, len(a.policy.layout.columns)) != (b.origin, len(b.policy.layout.columns)):
        return False
    steps = zip(a.history, b.history, strict=False)
    return all(s.X.equal(t.X) and s.y.nan_to_num().equal(t.y.nan_to_num()) for s, t in steps)


def progress(study: Study) -> tuple[int, ...]:
    """Orders the states of one study."""
    arrived = sum(run.values is not None for run in study.open)
    return len(study.history), len(study.ended), arrived, len(study.open)
