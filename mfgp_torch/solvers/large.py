"""The solver for more rows than a dense factorisation can take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.data.observations import Rows
from mfgp_torch.errors import InputError, optional_count
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.means import Trend
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.inducing import pivoted, seeded
from mfgp_torch.solvers.nearest import NearestRows
from mfgp_torch.solvers.neighbours import NeighbourProcess
from mfgp_torch.solvers.plan import EXACT, Plan, choose
from mfgp_torch.solvers.process import Observations, Process
from mfgp_torch.solvers.regression import DenseSolver, Regression, Solver
from mfgp_torch.solvers.sparse import SparseProcess
from mfgp_torch.solvers.workers import Client, Workers

_SCARCE = 1000
"""A level above the lowest keeps this many rows whole, however small a solver is asked for."""
_WHOLE = 4000
"""The same, when the solver is left to the model."""
_HELD_OUT = 1500
_TRIAL_ROWS = 20_000
"""The rows of each level on which inducing points alone are tried."""
_LOOP_ELEMENTS = 2**24

Levels = dict[int, Observations]
"""The rows of some levels, by their numbers."""


@dataclass(frozen=True, kw_only=True)
class LargeSolver(Solver):
    """Exact up to `max_rows`. Beyond, inducing points or neighbours stand for the large levels.

    Attributes:
        chosen: The plan that held-out rows chose. It counts only if no size was asked for.
    """

    num_inducing: int | None = None
    num_neighbours: int | None = None
    refine: int | None = None
    client: Client | None = None
    progress: bool | None = None
    chosen: Plan = EXACT

    dense_first: ClassVar[bool] = True
    """Whether the dense solver is the default for as long as `max_rows` allows it."""

    def __post_init__(self) -> None:
        optional_count(self.num_inducing, "num_inducing", 1)
        optional_count(self.num_neighbours, "num_neighbours", 1)
        optional_count(self.refine, "refine", 0)
        if not isinstance(self.client, Client | None):
            raise InputError(f"client is {self.client!r}; pass a dask.distributed.Client, or None.")

    @property
    def requested(self) -> Plan:
        return Plan(int(self.num_inducing or 0), int(self.num_neighbours or 0))

    @property
    def automatic(self) -> bool:
        return self.requested == EXACT

    @property
    def plan(self) -> Plan:
        return self.chosen if self.automatic else self.requested

    @property
    def workers(self) -> Workers:
        return Workers(self.client, self.progress)

    def following(self, plan: Plan) -> Self:
        return replace(self, chosen=plan)

    def check(self, count: int) -> None:
        if min(max(self.requested), count) > self.max_rows:
            raise InputError(
                f"Base points and neighbours are factorised densely, and there would be over "
                f"{self.max_rows:,}. Lower num_inducing or num_neighbours, or raise max_rows."
            )

    def most_whole(self, counts: Sequence[int], level: int) -> int:
        """The most rows of a level that are conditioned on exactly."""
        if not self.automatic:
            inducing, neighbours = self.requested
            return max(neighbours or inducing, _SCARCE if level else 0)
        if self.dense_first and sum(counts) <= self.max_rows:
            return self.max_rows
        return min(_WHOLE, self.max_rows)

    def is_large(self, counts: Sequence[int], level: int) -> bool:
        return counts[level] > self.most_whole(counts, level)

    def resolves_two_scales(self, counts: Sequence[int], level: int) -> bool:
        """Whether a level may get neighbours, and has the rows to tell two length scales apart."""
        local = self.automatic or self.requested.num_neighbours > 0
        return local and counts[level] > max(self.most_whole(counts, 0), _SCARCE)

    def num_approximated(self, counts: Sequence[int]) -> int:
        return max((at + 1 for at in range(len(counts)) if self.is_large(counts, at)), default=0)

    def condition(self, regression: Regression, rows: Rows) -> Process:
        count, observed = self.num_approximated(regression.counts), regression.observations(rows)
        if not count and len(observed.y) <= self.max_rows:
            return DenseSolver().condition(regression, rows)
        levels = by_level(regression, observed)
        large = {at: levels.pop(at) for at in range(count) if at in levels}
        process = self.remembered(regression, large)
        for scarce in levels.values():
            process = process.keeping(scarce)
        return process

    def remembered(self, regression: Regression, levels: Levels) -> SparseProcess:
        """`approximate` under the solver's plan, in one pass for all the levels of a fit."""
        memo = regression.memo
        if memo is None or not levels:
            return self.approximate(regression, levels, self.plan)
        numbers = _numbers_up_to(regression, max(levels))
        key = torch.cat([numbers.new_tensor(self.plan), numbers])
        if not (memo and torch.equal(memo[0][0], key)):
            memo[:] = [(key, self.approximate(regression, levels, self.plan))]
        return memo[0][1].under(regression.prior())

    def approximate(self, regression: Regression, levels: Levels, plan: Plan) -> SparseProcess:
        """The posterior of these levels."""
        (count, neighbours), prior = plan, regression.prior()
        process = SparseProcess(prior)
        if neighbours and levels:
            rows = joined([_shuffle(each) for each in levels.values()])
            inducing = self.select(process, rows.X, count, None) if count else rows.X[:0]
            nearest = NearestRows(prior, rows.X, regression.likelihood.fidelity_feature, neighbours)
            below = NeighbourProcess.of(prior, rows, nearest, inducing, self.workers)
            return SparseProcess(prior, below=below)
        for level, rows in levels.items():
            if self.is_large(regression.counts, level):
                inducing = self.select(process, rows.X, count, level)
                process = process.summarising(rows, inducing, self.workers)[0]
            else:
                process = process.keeping(rows)
        return process

    def select(self, process: Process, X: Tensor, count: int, level: int | None) -> Tensor:
        """Up to `count` inducing points for the rows `X` of one level, or of all the large ones."""
        return pivoted(process, X, count)

    def best_plan(self, levels: Levels, plain: Regression, local: Regression) -> Plan:
        """Choose by held-out error. `local` has the hyperparameters for plans with neighbours."""
        total = sum(len(rows.y) for rows in levels.values())

        def squared_errors(plan: Plan) -> Tensor:
            bar.update()
            mean, y = self.held_out(levels, local if plan.num_neighbours else plain, plan)
            return (mean - y).square()

        with self.workers.bar("Solvers") as bar:
            return choose(squared_errors, total, self.max_rows, float(levels[max(levels)].y.var()))

    def held_out(self, levels: Levels, regression: Regression, plan: Plan) -> tuple[Tensor, Tensor]:
        """The predicted and the true values of some `numbered` rows, given the others."""
        last, size = max(levels), None if plan.num_neighbours else _TRIAL_ROWS
        count = min(_HELD_OUT, len(levels[last].y) // 10 + 1)
        held_out = levels[last].take(slice(count))
        levels = levels | {last: levels[last].take(slice(count, None))}
        rows = {at: noisy(regression, each.take(slice(size))) for at, each in levels.items()}
        return marginals(self.approximate(regression, rows, plan), held_out.X)[0], held_out.y

    def loop_points(self, regression: Regression) -> Tensor:
        """The inducing points of the Nystrom prior that a GPyTorch training loop sees."""
        prior, large = SparseProcess(regression.prior()), self.num_approximated(regression.counts)
        affordable = _LOOP_ELEMENTS // len(regression.data.y)
        count, points = self.num_inducing or min(_SCARCE, max(50, affordable)), []
        for at, rows in by_level(regression, regression.observations(slice(None))).items():
            whole = at >= large and len(rows.y) <= count
            points.append(rows.X if whole else self.select(prior, rows.X, count, at))
        return torch.cat(points).detach()


def by_level(regression: Regression, rows: Observations) -> Levels:
    """Each level's rows, sorted so that random draws do not depend on the order given."""
    order = rows.y.argsort(stable=True)
    for column in rows.X.T:
        order = order[column[order].argsort(stable=True)]
    source = split_source(rows.X, regression.likelihood.fidelity_feature)[1][order]
    return {int(level): rows.take(order[source == level]) for level in source.unique()}


def numbered(regression: Regression, count: int) -> Levels:
    """The first `count` levels in a fixed random order, with row numbers in place of `noise`."""
    data, rows = regression.data, regression.distinct.nonzero()[:, 0]
    levels = by_level(regression, Observations(data.X[rows], data.y[rows], rows))
    return {at: _shuffle(each) for at, each in levels.items() if at < count}


def noisy(regression: Regression, rows: Observations) -> Observations:
    """Numbered rows with their noise."""
    return rows._replace(noise=regression.noise()[rows.noise])


def joined(levels: Sequence[Observations]) -> Observations:
    return Observations(*map(torch.cat, zip(*levels, strict=True)))


def _shuffle(rows: Observations) -> Observations:
    order = torch.randperm(len(rows.y), generator=seeded(), device="cpu")
    return rows.take(order.to(rows.y.device))


def _numbers_up_to(regression: Regression, level: int) -> Tensor:
    """The hyperparameters that the posterior of the levels up to this one depends on."""
    kernel, numbers = regression.covar_module, [regression.likelihood.noise[: level + 1]]
    if isinstance(kernel, AR1Kernel):
        numbers += kernel.kernels[: level + 1].parameters()
        numbers += [scales[:level] for scales in kernel.parameters(recurse=False)]
    else:
        numbers += kernel.parameters()
    if not isinstance(regression.mean_module, Trend):
        numbers += regression.mean_module.parameters()
    return torch.cat([each.detach().flatten() for each in numbers])
