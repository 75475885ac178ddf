"""What a rule is given when it chooses a run, and the search that all rules share."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from numpy.random import Generator, default_rng
from torch import Tensor

from mfgp_torch.design.aims import Aims
from mfgp_torch.design.domain import Box
from mfgp_torch.design.failures import FailureModel
from mfgp_torch.design.goal import Goal
from mfgp_torch.design.model import StudyModel, discounted, each_output, kriging_believer
from mfgp_torch.design.runs import Run, among
from mfgp_torch.design.study import Study

Score = Callable[[Tensor], Tensor]
"""From `N` rows to the logarithm of what a run of each is worth."""

_GENERATIONS = 8  # Or one for each input, if that is more.
_PARENTS, _OFFSPRING = 8, 160
_CHUNK = 1024
_KNOWN = 0.02  # A value is known if its deviation is below this share of its source's spread.
# The least chance of working that a run needs, over that of the safest point: after a recent
# failure, and otherwise.
_SAFE, _WORTH_TRYING = 0.9, 0.3
_WARY_RUNS = 3  # For how many runs a failure is recent.
_PAUSE_AFTER = 4
_PROBABLY_A_CRASH = 0.7
_TIE = 1e-7


class Rule(Protocol):
    """Decides what to measure next. It keeps no state between calls."""

    def choose(self, situation: "Situation") -> Tensor:
        """Return one row, or none if nothing is left that can be paid for."""


class Situation:
    """A study at one moment. Rows are laid out as `train_X`.

    Attributes:
        sources: The values of the source column that are on offer.
        pending: The rows that are being measured, or are already in the batch.
        barred: The failed rows that may not be tried again.
        budget: What is left to spend.
        working_points: They stand for the part of the domain where accurate runs likely work.
    """

    def __init__(self, study: Study) -> None:
        policy, failures = study.policy, study.failures()
        self.study, self.domain, self.fidelities = study, policy.domain, policy.fidelities
        self.seed, self.replicates = policy.settings["seed"], policy.settings["repeats"]
        self.succeeded, failed = study.succeeded(), study.rows(failures)
        # The model has learned nothing from a diverged run, so it would be drawn there again.
        diverged = torch.cat([failed[:0], *(row for _, row, _ in discounted(study.model))])
        working = self.succeeded[~among(self.succeeded, diverged)]
        self.failures = FailureModel(policy, working, torch.cat([diverged, failed]))
        self.costs = study.costs()
        given_up = among(failed, study.rows([run for run in failures if run.last_try]))
        self.barred = failed[given_up | (self.failures.works(failed) < _PROBABLY_A_CRASH)]
        self.pending, self.budget = study.rows(study.open), math.inf

        works = self.failures.works(self.fidelities.rows(self.domain.reference))
        self.working_points = self.domain.reference[works >= works.max() / 2]
        wary = any(run.failed for run in study.ended[-_WARY_RUNS:])
        self._least_chance = (_SAFE if wary else _WORTH_TRYING) * works.max()

        # However cheap it is, a source that keeps failing sits out a turn.
        latest = study.rows([run for run in study.ended[-_PAUSE_AFTER - 1 :] if run.failed])
        self.sources = [
            each
            for each in policy.values
            if each == self.fidelities.accurate
            or self.fidelities.is_at(latest, each).sum() < _PAUSE_AFTER
        ]

    @cached_property
    def rng(self) -> Generator:
        """It depends only on how many runs there are, so a resumed study repeats the original."""
        count = len(self.succeeded) + len(self.pending) + len(self.failures.failed)
        return default_rng([self.seed, count])

    @cached_property
    def model(self) -> StudyModel:
        """The model as if the pending rows had been measured, and the outputs that runs lack."""
        study = self.study
        assert study.model is not None
        gaps = [run for run in study.ended if not run.failed and not run.complete]
        return kriging_believer(study.model, torch.cat([study.rows(gaps), self.pending]))

    @cached_property
    def goal(self) -> Goal:
        aims = Aims(self.study.outputs or self.model.outputs, self.study.policy.settings)
        return Goal(self.model, aims, self.fidelities)

    @torch.no_grad()
    def choose(self, rule: Rule, q: int) -> list[Run]:
        """Up to `q` runs, each chosen as if the earlier ones had been measured."""
        runs: list[Run] = []
        while len(runs) < q and len(row := rule.choose(self)):
            again = bool(among(row, self.failures.failed))
            runs.append(Run(row[0], float(self.costs.expected(row)), last_try=again))
            self.budget -= float(self.costs.allowance(row))
            self.pending = torch.cat([self.pending, row])
            for stale in "rng", "model", "goal":
                vars(self).pop(stale, None)
        return runs

    def at_each_source(self, x: Tensor) -> Tensor:
        return torch.cat([self.fidelities.rows(x, source) for source in self.sources])

    def candidates(self) -> Tensor:
        """The rows to score first, if nothing says where the best ones are."""
        x = self.domain.candidates(self.rng, self.domain.points[:0])
        return self.on_offer(self.at_each_source(x))

    def on_offer(self, rows: Tensor) -> Tensor:
        """The rows that may be run. Near repeats and risks come only if nothing else is left."""
        rows = rows[self._possible(rows)]
        for unwanted in self._crowded, self._risky:
            wanted = ~unwanted(rows)
            rows = rows[wanted] if wanted.any() else rows
        return rows

    def advisable(self, rows: Tensor) -> Tensor:
        """Which rows may be run, and are neither near repeats nor risks."""
        return self._possible(rows) & ~self._crowded(rows) & ~self._risky(rows)

    def scores(self, score: Score, rows: Tensor) -> Tensor:
        """The scores of any number of rows, lowered by their chance of failing."""
        parts = [score(part) for part in rows.split(_CHUNK) if len(part)]
        values = torch.cat([rows[:0, 0], *parts]) + self.log_success(rows)
        return values.nan_to_num(-math.inf, neginf=-math.inf)

    def log_success(self, rows: Tensor) -> Tensor:
        """A cheap run is of use only where both it and an accurate one work."""
        works = self.failures.works(rows)
        if len(self.sources) > 1:
            accurate = self.fidelities.rows(self.fidelities.inputs(rows))
            works = works.minimum(self.failures.works(accurate))
        return works.log()

    def best(self, score: Score, rows: Tensor, values: Tensor | None = None) -> Tensor:
        """The best of `rows`, which are on offer; in a box, of their descendants too.

        The search takes no slopes, so inputs may be discrete, and a user's costs, objective or
        blackbox may be written in NumPy.
        """
        values = self.scores(score, rows) if values is None else values
        if isinstance(self.domain, Box):
            found, scores = self._evolved(self.domain, score, rows, values)
            kept = self.advisable(found)
            rows, values = torch.cat([rows, found[kept]]), torch.cat([values, scores[kept]])
        # On a symmetric design, the first of equals wins, rather than rounding error.
        return rows[values >= values.max() - _TIE][:1] if len(rows) else rows

    def _evolved(
        self, box: Box, score: Score, rows: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Some generations of rows near the best of each source, and their scores."""
        first = len(rows)
        for _ in range(max(_GENERATIONS, rows.shape[1])):
            ranked, offspring = rows[values.argsort(descending=True, stable=True)], []
            for source in self.sources:
                parents = self.fidelities.points_at(ranked, source)[:_PARENTS]
                x = box.near(parents, self.rng, _OFFSPRING // len(self.sources))
                offspring.append(self.fidelities.rows(x, source))
            new = torch.cat(offspring)
            new = new[~self._risky(new)]
            rows, values = torch.cat([rows, new]), torch.cat([values, self.scores(score, new)])
        return rows[first:], values[first:]

    def _possible(self, rows: Tensor) -> Tensor:
        taken = [self.pending, self.barred] + ([] if self.replicates else [self.succeeded])
        free = ~self._matching(rows, torch.cat(taken), self.domain.repeats)
        return free & (self.costs.allowance(rows) <= self.budget)

    def _crowded(self, rows: Tensor) -> Tensor:
        """Which rows nearly repeat a pending run or, in a box, a failed one or a known value."""
        close = self.domain.scale.within
        if not isinstance(self.domain, Box):
            return self._matching(rows, self.pending, close)
        crowded = self._matching(rows, torch.cat([self.pending, self.barred]), close)
        beside = self._matching(rows, self.succeeded, close) & ~crowded
        if self.study.model is not None and not self.replicates and beside.any():
            crowded[beside] = self._known(rows[beside])
        return crowded

    def _risky(self, rows: Tensor) -> Tensor:
        # Once the working region is searched out, the faintest hope outside it outscores it.
        return self.failures.works(rows) < self._least_chance

    def _known(self, rows: Tensor) -> Tensor:
        known = torch.ones_like(rows[:, 0], dtype=torch.bool)
        for output in each_output(self.model):
            variance = output._marginals(rows, False)[1]
            for source in self.sources:
                values = output.train_targets[self.fidelities.is_at(output.train_inputs[0], source)]
                if len(values) > 1 and values.var() > 0:
                    other = ~self.fidelities.is_at(rows, source)
                    known &= other | (variance < _KNOWN**2 * values.var())
        return known

    def _matching(
        self, rows: Tensor, others: Tensor, match: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Which rows match one of `others` that has their source."""
        found = torch.zeros_like(rows[:, 0], dtype=torch.bool)
        for source in self.sources:
            own = self.fidelities.is_at(rows, source)
            points = self.fidelities.points_at(others, source)
            if own.any() and len(points):
                found[own] = match(self.fidelities.inputs(rows[own]), points)
        return found
