"""The state of a study, and the two moves that it is made of: choose runs, and absorb results."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.design.costs import CostModel
from mfgp_torch.design.failures import FailureModel
from mfgp_torch.design.features import RunFeatures
from mfgp_torch.design.first_design import FEWEST_RUNS, FirstDesignRule
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.design.model import StudyModel, each_output
from mfgp_torch.design.policy import Policy
from mfgp_torch.design.runs import Run, Step, among, results_of, rows_of
from mfgp_torch.design.situation import Situation
from mfgp_torch.design.start import ColdStart
from mfgp_torch.errors import InputError

_PROBABLY_A_CRASH = 0.7
_WARY_RUNS = 3
_PAUSE_AFTER = 4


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
            outputs = each_output(self.model) if self.model else []
            parts = [each.rows.flatten() for each in outputs] + [each.values for each in outputs]
            data = torch.cat(parts or [self.policy.domain.scale.box.flatten()])
            names = repr([self.start.columns.names, self.start.sources]) if self.start else ""
            self.origin = hashlib.sha256(data.cpu().numpy().tobytes() + names.encode()).hexdigest()

    @property
    def spent(self) -> float:
        return math.fsum(run.cost for run in [*self.ended, *self.open] if run.values is not None)

    def rows(self, runs: Sequence[Run]) -> Tensor:
        return rows_of(runs, self.policy.rows([], "rows"))

    def failures(self) -> list[Run]:
        """The failed runs whose rows have not succeeded since."""
        failed = [run for run in self.ended if run.failed]
        mended = among(self.rows(failed), self.rows([run for run in self.ended if not run.failed]))
        return [run for run, gone in zip(failed, mended.tolist(), strict=True) if not gone]

    def costs(self) -> CostModel:
        # A failed run often ends early, so it says little about what a success costs.
        runs = [run for run in self.ended if run.observed and run.cost > 0 and not run.failed]
        rows = self.rows(runs)
        return CostModel(self._features(rows), rows, rows.new_tensor([run.cost for run in runs]))

    def _features(self, rows: Tensor) -> RunFeatures:
        return RunFeatures(self.policy.fidelities, self.policy.domain.scale, rows)

    def _succeeded(self, failures: list[Run]) -> Tensor:
        """The rows that have given their values, oldest first."""
        if self.model is None:
            return self.rows([run for run in self.ended if not run.failed])
        rows, *others = (each.rows for each in each_output(self.model))
        for other in others:
            rows = torch.cat([rows, other[~among(other, rows)]])
        return rows[~among(rows, self.rows([run for run in failures if run.has_values]))]

    def _sources(self) -> list[float]:
        """Those on offer. However cheap it is, a source that keeps failing sits out a turn."""
        fidelities = self.policy.fidelities
        failed = self.rows([run for run in self.ended[-_PAUSE_AFTER - 1 :] if run.failed])
        paused = [
            s for s in self.policy.values if fidelities.is_at(failed, s).sum() >= _PAUSE_AFTER
        ]
        return [s for s in self.policy.values if s == fidelities.accurate or s not in paused]

    def situation(self) -> Situation:
        """What a rule needs to know, with no limit on spending."""
        policy, failures = self.policy, self.failures()
        succeeded, failed = self._succeeded(failures), self.rows(failures)
        chances = FailureModel(self._features(torch.cat([succeeded, failed])), succeeded, failed)
        given_up = among(failed, self.rows([run for run in failures if run.last_try]))
        gaps = [run for run in self.ended if run.has_gaps and not run.failed]
        return Situation(
            fitted=self.model,
            aims=policy.aims,
            domain=policy.domain,
            fidelities=policy.fidelities,
            failures=chances,
            costs=self.costs(),
            sources=self._sources(),
            succeeded=succeeded,
            incomplete=self.rows(gaps),
            pending=self.rows(self.open),
            barred=failed[given_up | (chances.works(failed) < _PROBABLY_A_CRASH)],
            wary=any(run.failed for run in self.ended[-_WARY_RUNS:]),
            budget=math.inf,
            replicates=policy.repeats,
            seed=policy.seed,
        )

    @torch.no_grad()
    def choose(self, situation: Situation, q: int) -> list[Run]:
        """Up to `q` runs, each chosen as if the earlier ones had been measured."""
        rule = self.policy.rule if self.start is None else FirstDesignRule(self.policy.rule)
        runs: list[Run] = []
        while len(runs) < q and len(row := rule.choose(situation)):
            again = bool(among(row, situation.failures.failed))
            runs.append(Run(row[0], float(situation.costs.expected(row)), last_try=again))
            budget = situation.budget - float(situation.costs.allowance(row))
            pending = torch.cat([situation.pending, row])
            situation = replace(situation, pending=pending, budget=budget)
        return runs

    def read(self, y: ArrayLike, count: int, name: str) -> tuple[Columns | None, Tensor]:
        """The study's outputs, which its first result decides, and `count x m` values."""
        layout = self.policy.layout
        outputs = self.outputs or layout.describe_outputs(y, count, name)
        values = layout.values(y, outputs, count, name)
        if self.outputs is None and not values.isfinite().any():
            return None, values[:, :1]
        return outputs, values

    def absorb(
        self, runs: list[Run], outputs: Columns | None, with_source: bool = False
    ) -> list[Run]:
        """Refit with runs that have ended, and return them as judged. On an error, nothing changes.

        `with_source` says that their `Step` shows the source, even if the learner chooses none.
        """
        policy, model = self.policy, self.model
        if policy.outputs is None and outputs is not None:
            policy = Policy(policy.layout, outputs, policy.settings)
        ended = [*self.ended, *(_judged(r.screened(model, k), policy) for k, r in enumerate(runs))]
        if any(run.has_values for run in ended[len(self.ended) :]):
            if self.start is not None:
                model, ended = self.built(policy, ended, FEWEST_RUNS)
                if model is not None and self.model is None:
                    policy = Policy(PointLayout.of(model), outputs, policy.settings)
            elif model is not None:
                rows, Y, noise = results_of([r for r in ended[len(self.ended) :] if r.has_values])
                model = model.with_data(rows, Y.squeeze(-1), *([] if noise is None else [noise]))
        judged = ended[len(self.ended) :]
        history = self.history + _steps(judged, model, policy, with_source)
        done = among(self.rows(self.open), self.rows(runs)).tolist()
        left = [run for run, told in zip(self.open, done, strict=True) if not told]
        if outputs is not None:
            self.outputs = outputs
        # In one statement, which no other thread can interrupt.
        vars(self).update(policy=policy, model=model, history=history, ended=ended, open=left)
        return judged

    def built(
        self, policy: Policy, runs: list[Run], least: int
    ) -> tuple[StudyModel | None, list[Run]]:
        """A new model of all the runs, if `least` accurate ones have succeeded, and those runs."""
        accurate = policy.fidelities.points_at(self.rows([run for run in runs if not run.failed]))
        if self.start is None or policy.outputs is None or len(accurate) < least:
            return None, runs
        rows, Y, noise = results_of([run for run in runs if run.has_values])
        if Y.isnan().all(0).any():
            return None, runs
        logarithmic = policy.domain.scale.logarithmic
        try:
            model = self.start.build(rows, policy.outputs, Y, noise, logarithmic)
        except InputError:
            # Only a model can say which values its transform refuses. Build one of harmless values.
            harmless = Y.where(Y.isnan(), (Y.argsort(0).argsort(0) + 1) / (len(Y) + 1))
            probe = self.start.build(rows, policy.outputs, harmless, noise, logarithmic)
            screened = [run.screened(probe) if run.has_values else run for run in runs]
            if screened == runs:
                raise
            return self.built(policy, screened, least)
        return model if all(each.fitted for each in each_output(model)) else model.fit(), runs


def _judged(run: Run, policy: Policy) -> Run:
    if run.failed or not (policy.optimising and policy.aims):
        return run
    assert run.values is not None
    return replace(run, failed=bool(policy.aims.unmet(run.values[None])))


def _steps(
    runs: list[Run], model: StudyModel | None, policy: Policy, with_source: bool
) -> list[Step]:
    """The step that these runs make, unless none has a value."""
    if not (runs := [run for run in runs if run.has_values]):
        return []
    (rows, Y, _), layout = results_of(runs), policy.layout
    X = rows[:, layout.order] if with_source else layout.for_user(rows)
    mean = largest = None
    if model is not None:
        variance = model.predict(policy.domain.points)[1]
        mean, largest = variance.mean(0).tolist(), variance.amax(0).tolist()
    return [Step(X, Y.squeeze(-1), math.fsum(run.cost for run in runs), mean, largest)]
