"""The worth of a run per unit cost, for any source, objectives and constraints."""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.probability.utils import log_ndtr
from botorch.utils.safe_math import log1mexp
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.goal import Goal

_CONTENDERS = 512
_STEP = 1e-3


class CostAwareImprovement(AcquisitionFunction):
    """The logarithm of the improvement that a run buys, per unit cost.

    An accurate run is worth its expected improvement (of the hypervolume, with several
    objectives) times the probability that it is feasible. A cheap run improves nothing by itself.
    It is valued by what it tells about whether its point is the best, as in max-value entropy
    search. Call `set_bar` before scoring one: it then outscores the accurate runs if it tells
    more per unit cost than any of them.

    Args:
        points: `N x d` points that stand for the domain, without a source column.
        measured: The points whose predicted values are the level to beat.
    """

    _log = True

    @torch.no_grad()
    def __init__(
        self, model: Any, goal: Goal, fidelities: Fidelities, points: Tensor, measured: Tensor
    ) -> None:
        super().__init__(model)
        self.goal, self.fidelities = goal, fidelities
        mean, sd = goal.moments(torch.cat([measured, points]))
        values, feasible = goal.signed(mean), goal.log_feasible(mean, sd) > math.log(0.5)
        reached, sd = values[: len(measured)][feasible[: len(measured)]], sd[:, goal.objectives]
        # The corners of the cells that no measured design dominates.
        self.lower, self.upper = torch.cat([values.amin(0, True), reached]).amax(0, True), None
        if len(goal.objectives) > 1:
            front = values[feasible] if feasible.any() else values
            worst, best = front[is_non_dominated(front)].aminmax(dim=0)
            reference = worst - 0.1 * (best - worst + sd.mean(0))
            reference = reference if goal.reference is None else goal.reference
            cells = FastNondominatedPartitioning(reference, reached).get_hypercell_bounds()
            far = torch.cat([values + 100 * sd, cells[0]]).amax(0) + (best - reference).abs()
            self.lower, self.upper = cells[0], cells[1].minimum(far)
        self.margin: Any = None

    @torch.no_grad()
    def set_bar(self, x: Tensor, scores: Tensor) -> None:
        """Raise the bar for cheap runs until the best of `N x d` points has even odds of it.

        Against the level to beat, each small record would look worth confirming at once, and
        accurate runs would go on records that cheap ones soon break.

        Args:
            scores: Those of an accurate run at each point.
        """
        rows = self.fidelities.rows(x[scores.topk(min(_CONTENDERS, len(x))).indices])
        mean, sd, shift = self._moments(rows)
        reach = (self.goal.signed(mean) + 6 * sd[:, self.goal.objectives]).amax(0)
        step, self.margin = mean.new_zeros(2, mean.shape[1])
        step[self.goal.objectives] = self.goal.signs * (reach - self.lower.amin(0)).clamp_min(0)
        for _ in range(20):
            step = step / 2
            chance = self._log_cells(log_ndtr, mean - self.margin - step, sd).exp()
            if (1 - chance).prod() < 0.5:
                self.margin = self.margin + step
        told = self._log_information(mean - self.margin, sd, shift)
        # Puts information on the scale of improvement, on which the accurate runs are ranked.
        self.exchange = scores.max() - (told - self.fidelities.cost(rows).log()).max()

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x 1 x d` runs of one source, laid out as `train_X`; the result has shape `b`."""
        mean, sd, shift = self._moments(rows := X[:, 0])
        if self.fidelities.is_accurate(rows).all():
            shift = shift.abs().maximum(1e-3 * sd)
            value = self._log_cells(_log_excess, mean, shift)
            value = value + shift[:, self.goal.objectives].log().sum(-1)
        else:
            value = self._log_information(mean - self.margin, sd, shift) + self.exchange
        return value - self.fidelities.cost(rows).log()

    def _moments(self, rows: Tensor) -> list[Tensor]:
        """The targets' `N x m` means and deviations, and how far a run typically moves them."""
        fidelities, found = self.fidelities, []
        targets = fidelities.rows(fidelities.inputs(rows), fidelities.target)
        X = rows[:, None] if targets.equal(rows) else torch.stack([targets, rows], 1)
        for model in self.goal.outputs:
            projection = model.project(X)
            matrix = model.process.joint_covariance(projection)
            total = matrix[:, -1, -1] + model.noise(X, projection)[:, -1]
            shift = matrix[:, 0, -1] / total.sqrt()
            found.append((projection.mean[:, 0], matrix[:, 0, 0].sqrt(), shift))
        return [torch.stack(part, -1) for part in zip(*found, strict=True)]

    def _log_information(self, mean: Tensor, sd: Tensor, shift: Tensor) -> Tensor:
        """How much a run tells about whether its point is feasible and beats the level.

        To second order, that is the variance that the run gives to the chance `p` of this, over
        `2 p (1 - p)`. So an output counts only as far as the answer depends on it.
        """
        steps = _STEP * torch.eye(mean.shape[1] + 1).to(mean)[:, None, 1:]
        chances = self._log_cells(log_ndtr, mean + steps * sd, sd)
        now, moves = chances[0], (chances[1:] - chances[0]).T / _STEP * shift / sd
        odds = now - _log_difference(torch.zeros_like(now), now)
        return odds + (moves.square().sum(-1) / 2).clamp_min(1e-300).log()

    def _log_cells(self, tail: Callable[[Tensor], Tensor], mean: Tensor, sd: Tensor) -> Tensor:
        """A normal's log `tail` over the cells, times feasibility, for `... x m` outputs."""
        centre, scale = self.goal.signed(mean)[..., None, :], sd[..., None, self.goal.objectives]
        sides = tail((centre - self.lower) / scale)
        if self.upper is not None:
            sides = _log_difference(sides, tail((centre - self.upper) / scale))
        return sides.sum(-1).logsumexp(-1) + self.goal.log_feasible(mean, sd.expand_as(mean))


class _UnitNormal(Model):
    """A unit normal about its input, which keeps BoTorch's floor on variances out of play."""

    num_outputs = 1

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> TorchPosterior:
        return TorchPosterior(torch.distributions.Normal(X, 1.0, validate_args=False))


def _log_excess(z: Tensor) -> Tensor:
    """`log E[max(z + e, 0)]` for a standard normal `e`."""
    return LogExpectedImprovement(_UnitNormal(), z.new_zeros(()))(z.reshape(-1, 1, 1)).view(z.shape)


def _log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    return larger + log1mexp((smaller - larger).clamp_max(-1e-12))
