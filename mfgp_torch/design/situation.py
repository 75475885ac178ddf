"""What a rule is given when it chooses a run, and the search that all rules share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import torch
from numpy.random import Generator, default_rng
from torch import Tensor

from mfgp_torch.design.aims import Aims
from mfgp_torch.design.costs import CostModel
from mfgp_torch.design.domain import SPACING, Domain
from mfgp_torch.design.failures import FailureModel
from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.goal import Goal
from mfgp_torch.design.model import StudyModel, each_output, kriging_believer

Score = Callable[[Tensor], Tensor]
"""From `N` rows to the logarithm of what a run of each is worth."""

_RESTARTS = 4
_WAY = (1.0, 0.9, 0.7, 0.4)
_CHUNK = 1024
_KNOWN = 0.02  # A value is known if its deviation is below this share of its source's spread.
# The least chance of working that a run needs, over that of the safest point: after a recent
# failure, and otherwise.
_SAFE, _WORTH_TRYING = 0.9, 0.3
_TIE = 1e-7


class Rule(Protocol):
    """Decides what to measure next. It keeps no state between calls."""

    def choose(self, situation: "Situation") -> Tensor:
        """Return one row, or none if nothing is left that can be paid for."""


@dataclass
class Situation:
    """A study at one moment. Rows are laid out as `train_X`.

    Attributes:
        fitted: The model of the runs that have ended, if there is one yet.
        sources: The values of the source column that are on offer.
        succeeded: The rows that have given their values.
        incomplete: Those of them that lack an output. Running them again would not give it.
        pending: The rows that are being measured, or are already in the batch.
        barred: The failed rows that may not be tried again.
        wary: Whether a run has just failed, so that the next should be a safe one.
        budget: What is left to spend.
        replicates: Whether a row that has succeeded may be chosen again.
        seed: The study's.
    """

    fitted: StudyModel | None
    aims: Aims | None
    domain: Domain
    fidelities: Fidelities
    failures: FailureModel
    costs: CostModel
    sources: list[float]
    succeeded: Tensor
    incomplete: Tensor
    pending: Tensor
    barred: Tensor
    wary: bool
    budget: float
    replicates: bool
    seed: int

    @cached_property
    def rng(self) -> Generator:
        """It depends only on how many runs there are, so a resumed study repeats the original."""
        count = len(self.succeeded) + len(self.pending) + len(self.failures.failed)
        return default_rng([self.seed, count])

    @cached_property
    def model(self) -> StudyModel:
        """The model, as if the pending rows had been measured."""
        assert self.fitted is not None
        return kriging_believer(self.fitted, torch.cat([self.incomplete, self.pending]))

    @cached_property
    def goal(self) -> Goal:
        assert self.aims is not None
        return Goal(self.model, self.aims, self.fidelities)

    @cached_property
    def working_points(self) -> Tensor:
        """Points that stand for the part of the domain where accurate runs are likely to work."""
        return self.domain.reference[self._works >= self._safest / 2]

    @cached_property
    def _works(self) -> Tensor:
        return self.failures.works(self.fidelities.rows(self.domain.reference))

    @property
    def _safest(self) -> Tensor:
        return self._works.max()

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
        """The rows that may be run, and are neither near repeats nor risks."""
        return rows[self._possible(rows) & ~self._crowded(rows) & ~self._risky(rows)]

    def scores(self, score: Score, rows: Tensor) -> Tensor:
        """The scores of any number of rows, lowered by their chance of failing."""
        parts = [score(part) for part in rows.split(_CHUNK) if len(part)]
        values = torch.cat([rows[:0, 0], *parts]) + self.log_success(rows)
        return values.nan_to_num(-math.inf, neginf=-math.inf)

    def log_success(self, rows: Tensor) -> Tensor:
        """A cheap run is of use only where both it and an accurate one work."""
        own = self.failures.log_weight(rows)
        if len(self.sources) == 1:
            return own
        accurate = self.fidelities.rows(self.fidelities.inputs(rows))
        return own.minimum(self.failures.log_weight(accurate))

    def best(self, score: Score, rows: Tensor, values: Tensor | None = None) -> Tensor:
        """The best row, found by climbing from the best of `rows`, which are on offer."""
        values = self.scores(score, rows) if values is None else values
        if self.domain.continuous and values.isfinite().any():
            peaks = self.advisable(self._climbed(score, rows, values))
            rows, values = torch.cat([peaks, rows]), torch.cat([self.scores(score, peaks), values])
        # On a symmetric design, the first of equals wins, rather than rounding error.
        return rows[values >= values.max() - _TIE][:1] if len(rows) else rows

    def _climbed(self, score: Score, rows: Tensor, values: Tensor) -> Tensor:
        order = values.argsort(descending=True, stable=True)
        ranked, fidelities = rows[order[values[order].isfinite()]], self.fidelities
        count = max(_RESTARTS // len(self.sources), 1)
        starts = torch.cat([ranked[fidelities.is_at(ranked, s)][:count] for s in self.sources])
        inputs = [k for k in range(starts.shape[1]) if k != fidelities.column]

        def as_rows(x: Tensor) -> Tensor:
            rows = starts[:, None].repeat(1, x.shape[1], 1)
            rows[..., inputs] = x
            return rows.flatten(0, 1)

        scores = partial(self.scores, score)
        x = self.domain.climb(lambda x: scores(as_rows(x)).view(x.shape[:2]), starts[:, inputs])
        # A peak may be a repeat or a risk, so points on the way to it are offered too.
        way = starts[:, None, inputs].lerp(x[:, None], x.new_tensor(_WAY)[:, None])
        return as_rows(way)[self.domain.contains(way.flatten(0, 1))]

    def _possible(self, rows: Tensor) -> Tensor:
        taken = [self.pending, self.barred] + ([] if self.replicates else [self.succeeded])
        free = ~self._matching(rows, torch.cat(taken), self.domain.repeats)
        return free & (self.costs.allowance(rows) <= self.budget)

    def _crowded(self, rows: Tensor) -> Tensor:
        """Which rows nearly repeat a pending run or, in a box, a failed one or a known value."""
        close = partial(self.domain.within, radius=SPACING)
        if not self.domain.continuous:
            return self._matching(rows, self.pending, close)
        crowded = self._matching(rows, torch.cat([self.pending, self.barred]), close)
        beside = self._matching(rows, self.succeeded, close) & ~crowded
        if self.fitted is not None and not self.replicates and beside.any():
            crowded[beside] = self._known(rows[beside])
        return crowded

    def _risky(self, rows: Tensor) -> Tensor:
        # Once the working region is searched out, the faintest hope outside it outscores it.
        return self.failures.works(rows) < (_SAFE if self.wary else _WORTH_TRYING) * self._safest

    def _known(self, rows: Tensor) -> Tensor:
        known = torch.ones_like(rows[:, 0], dtype=torch.bool)
        for output in each_output(self.model):
            variance = output.marginals(rows)[1]
            for source in self.sources:
                values = output.values[self.fidelities.is_at(output.rows, source)]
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
