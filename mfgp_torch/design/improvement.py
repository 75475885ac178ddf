"""Expected improvement per unit cost, for any source, objectives and constraints."""

import math
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.safe_math import log1mexp
from botorch.utils.sampling import draw_sobol_normal_samples
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfgp_torch.design.acquisition import noise_floor
from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.goal import Goal

_RIVALS = 4
_NODES = 16


class CostAwareImprovement(AcquisitionFunction):
    """The logarithm of the improvement that a run buys, per unit cost.

    An accurate run is worth its expected improvement (of the hypervolume, with several
    objectives) times the probability that it is feasible. A cheap run improves nothing by itself.
    It is valued together with the accurate run that would follow it, at the same point or at one
    of the leading rivals, whichever then looks best. Call `choose_rivals` before scoring one.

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
        # Wider than a normal sample, and weighted back: a rare surprise can pay for a cheap run.
        count, width = model.num_outputs, 1 + 1 / model.num_outputs
        half = draw_sobol_normal_samples(count, _NODES, mean.device, mean.dtype, seed=0)
        self.nodes = width * torch.cat([half, -half])
        self.log_weights = ((width**-2 - 1) / 2 * self.nodes.square().sum(-1)).log_softmax(0)
        self.rivals: list[Any] = []

    @torch.no_grad()
    def choose_rivals(self, x: Tensor, scores: Tensor) -> None:
        """Take the best accurate runs among `N x d` points, each unlike the ones before it."""
        scores, order = scores.topk(min(128, len(x)))
        x, first, chosen = x[order], self.goal.outputs[self.goal.objectives[0]], []
        process, targets = first.process, first.query(first.at_source(x, None))
        everywhere = process.project(targets)
        variance = process.variance(everywhere)
        for _ in range(_RIVALS if self.upper is None else 1):
            chosen.append(best := int(scores.argmax()))
            shared = process.covariance(everywhere, process.project(targets[[best]]))[:, 0]
            unshared = 1 - shared.square() / (variance * variance[best])
            scores = scores + unshared.clamp_min(1e-30).log()
        self.rivals, rows = [], self.fidelities.rows(x[chosen])
        self.rival_runs = *self._moments(rows)[:2], self.fidelities.cost(rows)
        targets = first.at_source(x[chosen], None)
        self.rivals = [each.process.project(each.query(targets)) for each in self.goal.outputs]

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x 1 x d` runs of one source, laid out as `train_X`; the result has shape `b`."""
        rows, fidelities = X[:, 0], self.fidelities
        mean, sd, shift = self._moments(rows)
        cost = fidelities.cost(fidelities.rows(fidelities.inputs(rows)))
        if fidelities.is_accurate(rows).all():
            return self._log_improvement(mean, sd) - cost.log()
        mean, sd, cost = (
            torch.cat([theirs.expand(len(rows), *theirs.shape), own[:, None]], 1)
            for theirs, own in zip(self.rival_runs, (mean, sd, cost), strict=True)
        )
        price = (cost + fidelities.cost(rows)[:, None]).log()
        now, leader = (self._log_improvement(mean, sd) - price).max(-1)
        rest = (sd.square() - shift.square()).maximum(1e-4 * sd.square()).sqrt()
        then = self._log_improvement(mean + shift * self.nodes[:, None, None], rest) - price
        # Only the gain from a change of mind is summed, so a useless run has no sampling error.
        kept = then.take_along_dim(leader[None, :, None], -1)[..., 0]
        gains = self.log_weights[:, None] + _log_difference(then.amax(-1), kept)
        return torch.logaddexp(now, gains.logsumexp(0))

    def _moments(self, rows: Tensor) -> list[Tensor]:
        """The targets' `N x m` means, and how far one standard deviation of a run moves them.

        First for an accurate run at each point; then for the run itself, `N x (rivals + 1) x m`,
        which moves the rivals too.
        """
        fidelities, found = self.fidelities, []
        x = fidelities.inputs(rows)
        # The target, the accurate run and the run itself; those that are the same count once.
        accurate = int(fidelities.accurate != fidelities.target)
        points = [fidelities.rows(x, fidelities.target), fidelities.rows(x)][: accurate + 1]
        X = torch.stack(points if fidelities.is_accurate(rows).all() else [*points, rows], 1)
        for k, model in enumerate(self.goal.outputs):
            projection = model.process.project(model.query(X))
            matrix = model.process.joint_covariance(projection)
            total = (matrix.diagonal(0, 1, 2) + noise_floor(model, X, projection)).sqrt()
            sd = matrix[:, 0, accurate].abs() / total[:, accurate]
            sd = sd.maximum(1e-3 * matrix[:, 0, 0].sqrt())
            shift = matrix[:, -1, :1]
            if self.rivals:
                others = model.process.covariance(projection, self.rivals[k])[:, -1]
                shift = torch.cat([others, shift], 1)
            found.append((projection.mean[:, 0], sd, shift / total[:, -1:]))
        return [torch.stack(part, -1) for part in zip(*found, strict=True)]

    def _log_improvement(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Summed over the cells, for `... x m` independent outputs."""
        centre, scale = self.goal.signed(mean)[..., None, :], sd[..., None, self.goal.objectives]
        sides = _log_excess((centre - self.lower) / scale)
        if self.upper is not None:
            sides = _log_difference(sides, _log_excess((centre - self.upper) / scale))
        return (sides + scale.log()).sum(-1).logsumexp(-1) + self.goal.log_feasible(mean, sd)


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
