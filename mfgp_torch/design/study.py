"""The state of a study, how it takes in results, and its record in a file."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.design.aims import AIMS, Aims
from mfgp_torch.design.costs import CostModel
from mfgp_torch.design.model import StudyModel, each_output
from mfgp_torch.design.policy import Policy
from mfgp_torch.design.runs import Run, Step, among, describe_outputs, read_values, results_of
from mfgp_torch.design.start import ColdStart
from mfgp_torch.errors import InputError, quietly
from mfgp_torch.records import Passed, Record

_FEWEST_RUNS = 3  # The accurate runs that a model is first built from.
# Older files lack some settings.
_ABSENT = dict.fromkeys([*AIMS, "choices", "bounds", "integers", "log_inputs", "fidelities"])
_ABSENT |= dict.fromkeys(["inequality_constraints", "equality_constraints", "as_frame"])


@dataclass(eq=False)
class Study:
    """Everything that a learner knows.

    Lists are replaced and never changed, so another thread may save the study at any moment.

    Attributes:
        start: How to build the models of a study that began without data.
        outputs: None until such a study has its first result.
        ended: The runs that the model and the rule have taken in.
        open: The runs that are chosen, in progress, or ended but not yet taken in.
        origin: A digest of what the study began with, by which its checkpoint is recognised.
    """

    policy: Policy
    model: StudyModel | None
    start: ColdStart | None
    outputs: Columns | None
    history: list[Step] = field(default_factory=list)
    ended: list[Run] = field(default_factory=list)
    open: list[Run] = field(default_factory=list)
    checkpointed_steps: int = 0
    origin: str = ""

    def __post_init__(self) -> None:
        if not self.origin:
            parts = [each.train_inputs[0].flatten() for each in each_output(self.model)]
            parts += [each.train_targets for each in each_output(self.model)]
            data = torch.cat(parts or [self.policy.domain.scale.box.flatten()])
            names = repr([self.start.columns.names, self.start.sources]) if self.start else ""
            self.origin = hashlib.sha256(data.cpu().numpy().tobytes() + names.encode()).hexdigest()

    @property
    def spent(self) -> float:
        return math.fsum(run.cost for run in [*self.ended, *self.open] if run.values is not None)

    def rows(self, runs: Sequence[Run]) -> Tensor:
        return torch.stack([run.row for run in runs]) if runs else self.policy.rows([], "rows")

    def failures(self) -> list[Run]:
        """The failed runs whose rows have not succeeded since."""
        failed = [run for run in self.ended if run.failed]
        mended = among(self.rows(failed), self.rows([run for run in self.ended if not run.failed]))
        return [run for run, gone in zip(failed, mended.tolist(), strict=True) if not gone]

    def succeeded(self) -> Tensor:
        """The rows that have given their values, oldest first."""
        if self.model is None:
            return self.rows([run for run in self.ended if not run.failed])
        rows, *others = (each.train_inputs[0] for each in each_output(self.model))
        for other in others:
            rows = torch.cat([rows, other[~among(other, rows)]])
        return rows[~among(rows, self.rows([run for run in self.failures() if run.has_values]))]

    def costs(self) -> CostModel:
        # A failed run often ends early, so it says little about what a success costs.
        runs = [run for run in self.ended if run.observed and run.cost > 0 and not run.failed]
        return CostModel(self.policy, self.rows(runs), [run.cost for run in runs])

    def read(self, y: ArrayLike, count: int, name: str) -> tuple[Columns | None, Tensor]:
        """The study's outputs, which its first result decides, and `count x m` values."""
        outputs = self.outputs or describe_outputs(y, count, name, self.policy.source_last)
        values = read_values(y, outputs, count, name).to(self.policy.device)
        if self.outputs is None and not values.isfinite().any():
            return None, values[:, :1]
        return outputs, values

    def absorb(
        self, runs: list[Run], outputs: Columns | None, with_source: bool = False
    ) -> list[Run]:
        """Refit with runs that have ended, and return them as judged. On an error, nothing changes.

        `with_source` says that their `Step` shows the source, even if the learner chooses none.
        """
        policy, model, history = self.policy, self.model, self.history
        judged = [run.screened(model, k) for k, run in enumerate(runs)]
        if outputs is not None:
            aims = Aims(outputs, policy.settings)
            if policy.optimising:
                judged = [replace(run, failed=run.failed or aims.unmet(run)) for run in judged]
        ended = [*self.ended, *judged]
        if valued := [run for run in judged if run.has_values]:
            if self.start is not None:
                model, ended = self.built(ended, outputs)
                judged = ended[len(self.ended) :]
                if model is not None and self.model is None:
                    policy = Policy(each_output(model)[0], policy.settings)
            elif model is not None:
                rows, Y, noise, dY = results_of(valued)
                slopes: Record = {} if dY is None else {"dY": dY}
                model = model.with_data(rows, Y.squeeze(-1), noise, **slopes)
        if valued := [run for run in judged if run.has_values]:
            history = [*history, _step(valued, model, policy, with_source)]
        done = among(self.rows(self.open), self.rows(runs)).tolist()
        left = [run for run, told in zip(self.open, done, strict=True) if not told]
        if outputs is not None:
            self.outputs = outputs
        # In one statement, which no other thread can interrupt.
        vars(self).update(policy=policy, model=model, history=history, ended=ended, open=left)
        return judged

    def built(
        self, runs: list[Run], outputs: Columns | None, least: int = _FEWEST_RUNS
    ) -> tuple[StudyModel | None, list[Run]]:
        """A new model of all the runs, if `least` accurate ones have succeeded, and those runs."""
        accurate = self.policy.fidelities.is_at(self.rows([run for run in runs if not run.failed]))
        if self.start is None or outputs is None or accurate.sum() < least:
            return None, runs
        valued = [run for run in runs if run.has_values]
        rows, Y, noise, dY = results_of(valued)
        if Y.isnan().all(0).any():
            return None, runs
        logarithmic = self.policy.domain.scale.logarithmic
        try:
            model = self.start.build(rows, outputs, Y, noise, logarithmic, dY)
        except InputError:
            # Only a model can say which values its transform refuses. Build one of harmless values.
            harmless = Y.where(Y.isnan(), (Y.argsort(0).argsort(0) + 1) / (len(Y) + 1))
            probe = self.start.build(rows, outputs, harmless, noise, logarithmic)
            screened = [run.screened(probe) if run.has_values else run for run in runs]
            if screened == runs:
                raise
            return self.built(screened, outputs, least)
        fitted = all(getattr(each, "fit_result", True) for each in each_output(model))
        return model if fitted else model.fit(), runs

    def is_same(self, other: Self) -> bool:
        """Whether one of the two is what the other has been."""
        if (self.origin, len(self.policy.columns)) != (other.origin, len(other.policy.columns)):
            return False
        steps = zip(self.history, other.history, strict=False)
        return all(s.X.equal(t.X) and s.y.nan_to_num().equal(t.y.nan_to_num()) for s, t in steps)

    def progress(self) -> tuple[int, ...]:
        """Orders the states of one study."""
        arrived = sum(run.values is not None for run in self.open)
        return len(self.history), len(self.ended), arrived, len(self.open)

    def _to_record(self) -> Record:
        """The whole state. If the study began without data, its runs stand for its model."""
        study = copy(self)  # Another thread may be taking in a result.
        record: Record = {
            "settings": {
                name: _setting_record(name, v) for name, v in study.policy.settings.items()
            },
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

    @classmethod
    def _from_record(cls, record: Record) -> Self:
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
        study = cls(policy, model, start, outputs, history, ended, waiting, *counts)
        if (built := study.built(ended, outputs)[0]) is not None:
            study.model, study.policy = built, Policy(each_output(built)[0], settings)
        return study


def _step(runs: list[Run], model: StudyModel | None, policy: Policy, with_source: bool) -> Step:
    rows, Y, *_ = results_of(runs)
    mean = largest = None
    if model is not None:
        with quietly():  # An early model is unsure far from its runs, and that is no fault.
            variance = model.predict(policy.domain.points)[1]
        mean, largest = variance.mean(0).tolist(), variance.amax(0).tolist()
    cost = math.fsum(run.cost for run in runs)
    return Step(policy.for_user(rows, with_source), Y.squeeze(-1), cost, mean, largest)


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
