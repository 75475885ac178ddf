"""A study as the plain data of a file, and whether a file holds a later state of the same one."""

from collections.abc import Mapping
from copy import copy

import torch
from torch import Tensor

from mfgp_torch.data.columns import Columns
from mfgp_torch.design.aims import AIMS
from mfgp_torch.design.model import each_output
from mfgp_torch.design.policy import Policy
from mfgp_torch.design.runs import Run, Step
from mfgp_torch.design.start import ColdStart
from mfgp_torch.design.study import Study
from mfgp_torch.records import Passed, Record

# Older files lack some settings.
_ABSENT = dict.fromkeys([*AIMS, "choices", "bounds", "integers", "log_inputs", "fidelities"])
_ABSENT |= dict.fromkeys(["inequality_constraints", "equality_constraints", "as_frame"])


def study_record(live: Study) -> Record:
    """The whole state. If the study began without data, its runs stand for its model."""
    study = copy(live)
    record: Record = {
        "settings": {name: _setting_record(name, v) for name, v in study.policy.settings.items()},
        "history": [dict(vars(step)) for step in study.history],
        "state": {
            "ended": [vars(run) | {"error": None} for run in study.ended],
            "open": [vars(run) | {"error": None} for run in study.open],
            "checkpointed_steps": study.checkpointed_steps,
            "origin": study.origin,
        },
    }
    if study.start is None:
        return {"model": study.model, **record}
    outputs = study.outputs and study.outputs._to_record()
    return {"start": study.start._to_record(), "outputs": outputs, **record}


def study_from_record(record: Record) -> Study:
    """Invert `study_record`."""
    settings: Record = _ABSENT | {name: _setting(v) for name, v in record["settings"].items()}
    settings.setdefault("optimising", settings["acquisition"] == "optimize")
    history, state = [Step(**step) for step in record["history"]], record["state"]
    if "start" in record:
        start = ColdStart._from_record(record["start"])
        outputs = record["outputs"] and Columns._from_record(record["outputs"])
        model, policy = None, Policy(start, settings)
    else:
        start, model = None, record["model"]
        outputs, policy = model.outputs, Policy(each_output(model)[0], settings)
    if "ended" in state:
        ended, waiting = ([Run(**run) for run in state[name]] for name in ("ended", "open"))
    else:
        ended, waiting = _older_runs(state, history, policy)
    counts = state["checkpointed_steps"], state["origin"]
    study = Study(policy, model, start, outputs, history, ended, waiting, *counts)
    if (built := study.built(ended, outputs)[0]) is not None:
        study.model, study.policy = built, Policy(each_output(built)[0], settings)
    return study


def _setting_record(name: str, value: object) -> object:
    if isinstance(value, Mapping):  # A file's keys are text, and these may be positions.
        return {"items": [list(item) for item in value.items()]}
    return Passed(name, value) if callable(value) else value


def _setting(value: object) -> object:
    if isinstance(value, dict) and value.keys() == {"items"}:
        return dict(value["items"])
    return value.value if isinstance(value, Passed) else value


def _older_runs(state: Record, history: list[Step], policy: Policy) -> tuple[list[Run], list[Run]]:
    """Files before version 3 hold steps, the points that failed twice, and one open batch."""

    def runs(X: Tensor, Y: Tensor, last_try: bool = False) -> list[Run]:
        rows = policy.rows(X, "The file's points")
        costs = policy.fidelities.cost(rows).tolist()
        values = [y.view(-1) if y.isfinite().any() else None for y in Y]
        return [Run(*each, last_try=last_try) for each in zip(rows, costs, values, strict=True)]

    ended = [run for step in history for run in runs(step.X, step.y)]
    for row in policy.rows(state["failed"], "The file's points"):
        ended.append(Run(row, 0.0, row.new_full((1,), torch.nan), failed=True, last_try=True))
    return ended, runs(state["batch"], state["values"], state["retrying"])


def same_study(a: Study, b: Study) -> bool:
    """Whether one of the two is what the other has been."""
    if (a.origin, len(a.policy.columns)) != (b.origin, len(b.policy.columns)):
        return False
    steps = zip(a.history, b.history, strict=False)
    return all(s.X.equal(t.X) and s.y.nan_to_num().equal(t.y.nan_to_num()) for s, t in steps)


def progress(study: Study) -> tuple[int, ...]:
    """Orders the states of one study."""
    arrived = sum(run.values is not None for run in study.open)
    return len(study.history), len(study.ended), arrived, len(study.open)
