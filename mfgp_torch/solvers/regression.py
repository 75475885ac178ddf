"""A prior, a noise model and rows, with the solver that conditions the one on the others."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.gradients import Combination, combination_of
from mfgp_torch.data.observations import Rows
from mfgp_torch.data.training import TrainingData, copies
from mfgp_torch.errors import InputError
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.low_rank import LowRankProcess
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.plan import EXACT, Plan
from mfgp_torch.solvers.process import Observations, Process
from mfgp_torch.solvers.realization import RealizationProcess
from mfgp_torch.solvers.sparse import SparseProcess
from mfgp_torch.solvers.workers import HERE, Workers


class Regression(torch.nn.Module):
    """All that a fit or a posterior needs of a model. Its modules have the model's names.

    Attributes:
        known: The noise variance of each row; NaN where it is learned.
        distinct: A mask of the values that are no mere copy of an earlier one.
        counts: The number of values of each source.
        order: The order in which solvers take the rows.
        memo: During a fit, the last approximation and the numbers that it depends on. It is a
            list, so that the fit's copies share it.
    """

    def __init__(
        self,
        likelihood: SourceNoise,
        mean_module: Mean,
        covar_module: Kernel,
        data: TrainingData,
        solver: "Solver",
        known: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.likelihood, self.mean_module, self.covar_module = likelihood, mean_module, covar_module
        self.data, self.solver = data, solver
        self.counts = data.counts
        self.memo: list[tuple[Tensor, SparseProcess]] | None = None
        self.order = torch.arange(len(data.y), device=data.y.device)
        if known is None:
            own = likelihood.known[: sum(self.counts)]
            own = own.where(~own.isnan(), likelihood.given[data.source[: len(own)]])
            known = torch.cat([own, torch.full_like(data.y[len(own) :], torch.nan)])
        self.known, values = known, data.is_value
        distinct, repeats = copies(data.operator.identities(data.X), data.y, known.isnan() & values)
        self.distinct = torch.as_tensor(distinct, device=data.y.device) & values
        self.repeats = data.y.new_tensor(repeats)

    def noise(self) -> Tensor:
        """The variance of each row, known or learned."""
        learned, data = self.likelihood.noise[self.data.source], self.data
        if data.stencil and (of_slopes := self.likelihood.raw_gradient_noise) is not None:
            learned = learned.where(data.is_value, of_slopes.exp()[data.source])
        return self.known.where(~self.known.isnan(), learned)

    def with_slopes_of(self, values: Tensor) -> Tensor:
        """A mask of some values, widened to the rows of their slopes."""
        if (stencil := self.data.stencil) is None:
            return values
        return torch.isin(stencil.run, stencil.run[values])

    def combination(self, rows: Rows) -> Combination:
        return combination_of(self.data.stencil, rows)

    def prior(self) -> PriorMoments:
        """A frozen copy of the mean and the kernel."""
        return PriorMoments(self.mean_module, self.covar_module)

    def observations(self, rows: Rows) -> Observations:
        # Each of k copies gets k times the noise, so that together they count once.
        return Observations(self.data.X, self.data.y, self.noise() * self.repeats).take(rows)

    def process(self, below: int | None = None) -> Process:
        """The posterior given the sources below this one; by default, given all."""
        rows = self.order if below is None else self.rows(self.data.source < below)
        return self.solver.condition(self, rows)

    def rows(self, mask: Tensor) -> Tensor:
        """The numbers of some rows, in their order."""
        return self.order[mask[self.order]]

    def with_rows(self, data: TrainingData, known: Tensor) -> Self:
        """The same modules on other rows, which have these noise variances."""
        modules = self.likelihood, self.mean_module, self.covar_module
        return type(self)(*modules, data, self.solver, known)

    def without(self, rows: Tensor) -> Self:
        """The same modules, without a mask of rows."""
        return self.with_rows(self.data.take(~rows), self.known[~rows]) if rows.any() else self

    def with_plan(self, plan: Plan) -> Self:
        """The same modules, with another plan for the solver."""
        other = copy.copy(self)
        other.solver = self.solver.following(plan)
        return other


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """How a prior is conditioned on rows. It holds settings, and no result."""

    max_rows: int = 15_000
    """The most rows of any dense factorisation."""

    @abstractmethod
    def condition(self, regression: Regression, rows: Rows) -> Process:
        """The posterior given these rows. If the mean has a trend, it has `coefficients`."""

    def check(self, count: int) -> None:  # noqa: B027
        """Refuse more rows than this solver can take; by default there is no limit."""

    def num_approximated(self, counts: Sequence[int]) -> int:
        """How many of the lowest sources are not conditioned on exactly, given their rows."""
        return 0

    def num_unaveraged(self, counts: Sequence[int]) -> int:
        """How many of the lowest sources cannot be averaged over their hyperparameters."""
        return self.num_approximated(counts)

    @property
    def learns(self) -> bool:
        """Whether it leaves the form of the model to the fit, as a paper's own method does not."""
        return True

    @property
    def plan(self) -> Plan:
        """The approximation that large sources get."""
        return EXACT

    def following(self, plan: Plan) -> Self:
        """The same, with the plan that was chosen for it."""
        return self

    def seeing(self, transform: Callable[[Tensor], Tensor]) -> Self:
        """The same, with any points of its own passed through the input transform."""
        return self

    @property
    def workers(self) -> Workers:
        return HERE


class DenseSolver(Solver):
    """A Cholesky factorisation of all the rows, which may observe any functionals."""

    trend_variance = True

    def condition(self, regression: Regression, rows: Rows) -> Process:
        observed, operator = regression.observations(rows), regression.data.operator.take(rows)
        settings = self.trend_variance, regression.combination(rows)
        return DenseProcess(regression.prior(), *observed, operator, *settings)

    def check(self, count: int) -> None:
        if count > self.max_rows:
            raise InputError(
                f"{count:,} rows need about {16e-9 * count**2:.1f} GB for a dense "
                f"factorisation. Use SparseCoKriging, or raise max_rows from {self.max_rows:,}."
            )


class KnownTrendSolver(DenseSolver):
    """The same, treating the estimated trend as known."""

    trend_variance = False


class LowRankSolver(Solver):
    """Least squares in the space of an ensemble's weights."""

    def condition(self, regression: Regression, rows: Rows) -> Process:
        return LowRankProcess(regression.prior(), *regression.observations(rows))


@dataclass(frozen=True, kw_only=True)
class RealizationSolver(DenseSolver):
    """Two factorisations, for CoPhIK's Algorithm 1."""

    mean_as_member: bool

    def condition(self, regression: Regression, rows: Rows) -> Process:
        observed = regression.observations(rows)
        return RealizationProcess(regression.prior(), *observed, self.mean_as_member)

    def num_unaveraged(self, counts: Sequence[int]) -> int:
        return len(counts)
