"""The rule that looks for the best design, at any source, for any objectives and constraints."""

import math
from functools import cached_property

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.safe_math import log1mexp, log_fatplus, logmeanexp
from torch import Tensor

from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.goal import leaders
from mfgp_torch.design.model import each_output
from mfgp_torch.design.situation import Situation
from mfgp_torch.models.model import Model

_LATEST_STARTS = 4
_CONTENDERS = 128
_REFERENCE_POINTS = 256
_CHEAP_WORTH, _SCEPTICISM = 4.0, 3
_USEFUL_CORRELATION = 0.75
# The normal prior of Fisher's z = atanh(correlation). It expects a source to be of some use.
_PRIOR_MEAN, _PRIOR_SD = 1.0, 1.5
_STEP = 1e-3


class ImprovementRule:
    """Run what promises most improvement for its cost.

    An accurate run is worth its expected improvement. A cheap one is worth that times the share of
    the variance at its point that it removes, and times a factor that falls from four to nothing
    with the chance that its source is linked to the accurate one.
    """

    def choose(self, situation: Situation) -> Tensor:
        fidelities, score = situation.fidelities, Improvement(situation)
        latest = fidelities.inputs(situation.succeeded[-_LATEST_STARTS:])
        x = situation.domain.candidates(situation.rng, torch.cat([score.leaders, latest]))
        rows = situation.on_offer(fidelities.rows(x))
        values = situation.scores(score, rows)
        # A cheap run scores a share of the accurate one at its point, so few points can matter.
        contenders = rows[values.argsort(descending=True, stable=True)[:_CONTENDERS]]
        cheap = situation.at_each_source(fidelities.inputs(contenders))
        cheap = cheap[~fidelities.is_at(cheap) & score.affords(cheap) & situation.advisable(cheap)]
        values = torch.cat([values, situation.scores(score, cheap)])
        return situation.best(score, torch.cat([rows, cheap]), values)


class Improvement:
    """The logarithm of each row's worth per unit cost.

    With several objectives, improvement is that of the hypervolume. It is multiplied by the chance
    that the design is feasible.

    Attributes:
        leaders: The best of the designs that have been run at any source.
    """

    def __init__(self, situation: Situation) -> None:
        self.situation, self.fidelities = situation, situation.fidelities
        self.goal = goal = situation.goal
        runs = torch.cat([situation.succeeded, situation.pending])
        self.cheap_spending = self._cheap_spending(runs)
        # A run outside the domain sets no level to beat, however good it is.
        runs = runs[situation.domain.contains(self.fidelities.inputs(runs))]
        x = self.fidelities.inputs(runs)
        mean, sd = goal.moments(torch.cat([x, situation.working_points[:_REFERENCE_POINTS]]))
        values, chance = goal.objectives(mean, sd), goal.log_feasible(mean, sd)
        self.leaders = x[leaders(values[: len(x)], chance[: len(x)], 0.5)]
        self.largest_sd = sd[len(x) :].median(0).values
        feasible = chance > math.log(0.5)
        reached = values[: len(x)][feasible[: len(x)] & self.fidelities.is_at(runs)]
        defined = values[values.isfinite().all(1) & (values > -1e99).all(1)]
        if not len(defined):
            defined = torch.zeros_like(values[:1])
        self.softness = 1e-4 * (float((defined - defined.median()).abs().median()) or 1.0)
        # The corners of the cells that no measured design dominates.
        self.lower, self.upper = torch.cat([defined.amin(0, True), reached]).amax(0, True), None
        if values.shape[1] > 1:
            sd, front = sd[:, goal.aims.objectives], values[feasible] if feasible.any() else values
            worst, best = front[is_non_dominated(front)].aminmax(dim=0)
            reference = worst - 0.1 * (best - worst + sd.mean(0))
            reference = reference if goal.reference is None else goal.reference
            cells = FastNondominatedPartitioning(reference, reached).get_hypercell_bounds()
            far = torch.cat([values + 100 * sd, cells[0]]).amax(0) + (best - reference).abs()
            self.lower, self.upper = cells[0], cells[1].minimum(far)

    @cached_property
    def _worths(self) -> dict[float, Tensor]:
        """The factor of each cheap source, for each output. Pending runs are no evidence."""
        outputs, fidelities = each_output(self.situation.study.model), self.fidelities
        return {
            source: _CHEAP_WORTH
            * torch.stack([chance_of_link(each, fidelities, source) for each in outputs])
            ** _SCEPTICISM
            for source in self.situation.sources
            if source != fidelities.accurate
        }

    def _cheap_spending(self, runs: Tensor) -> float:
        """What cheap runs have cost since the last accurate one."""
        after = self.fidelities.is_at(runs).flip(0).cumsum(0).flip(0) == 0
        return float(self.situation.costs.expected(runs[after]).sum())

    def affords(self, rows: Tensor) -> Tensor:
        """Which cheap rows leave room for an accurate run, and would not put it off too long."""
        costs, budget = self.situation.costs, self.situation.budget
        accurate = self.fidelities.rows(self.fidelities.inputs(rows))
        spending = self.cheap_spending + costs.expected(rows)
        in_turn = spending <= (1 + 1e-9) * costs.expected(accurate)
        return in_turn & (costs.allowance(rows) + costs.allowance(accurate) <= budget)

    def __call__(self, rows: Tensor) -> Tensor:
        mean, sd, shift = self.goal.run_moments(rows)
        cheap = ~self.fidelities.is_at(rows)
        # Noise lowers how far an accurate run can move the mean.
        reach = shift.where(~cheap[:, None], sd).maximum(1e-3 * sd)
        value = self._log_improvement(mean, sd, reach)
        if cheap.any():
            share = self._share(rows[cheap], mean[cheap], sd[cheap], shift[cheap])
            value[cheap] += (share * self.affords(rows[cheap])).log()
        return value - self.situation.costs.expected(rows).log()

    def _share(self, rows: Tensor, mean: Tensor, sd: Tensor, shift: Tensor) -> Tensor:
        """The share of the variance that a run removes, over the outputs as far as they matter."""
        shares = (shift / sd).square().clamp(1e-100, 1)
        for source, worth in self._worths.items():
            shares[self.fidelities.is_at(rows, source)] *= worth
        if mean.shape[1] == 1:
            return shares[:, 0]
        # The outputs as they are, and then with each mean moved in turn.
        steps = _STEP * mean.new_ones(mean.shape[1] + 1).diag()[:, None, 1:]
        values = self._log_improvement(mean + steps * sd, sd, sd)
        weights = (values[1:] - values[0]).T.square() + 1e-100
        return (weights * shares).sum(1) / weights.sum(1)

    def _log_improvement(self, mean: Tensor, sd: Tensor, reach: Tensor) -> Tensor:
        """For `... x m` outputs, whose means a run moves with the deviation `reach`."""
        goal, feasible = self.goal, self.goal.log_feasible(mean, sd)
        # An averaged model's variance explodes at outlying points, which would attract every run.
        reach = reach * (self.largest_sd / sd).clamp_max(1)
        if goal.aims.function is not None:
            gains = (goal.samples(mean, reach) - self.lower[0]) / self.softness
            return feasible + logmeanexp(log_fatplus(gains), -1) + math.log(self.softness)
        centre = goal.objectives(mean, sd)[..., None, :]
        scale = reach[..., None, goal.aims.objectives]
        # BoTorch's LogEI itself has a floor under the variance, which is in the output's units.
        sides = _log_ei_helper((centre - self.lower) / scale)
        if self.upper is not None:
            beyond = _log_ei_helper((centre - self.upper) / scale)
            sides = sides + log1mexp((beyond - sides).clamp_max(-1e-12))
        return feasible + (sides + scale.log()).sum(-1).logsumexp(-1)


def chance_of_link(output: Model, fidelities: Fidelities, source: float) -> Tensor:
    """The posterior probability that a source is usefully correlated with the accurate one.

    A fit to a few accurate runs often finds a link by chance, and as often doubts a real one. So
    each accurate run is paired with the source's prediction there, and counts as far as that is
    certain. The likelihood is the leading term of Hotelling's density of a sample correlation.
    """
    rows, values = output.train_inputs[0], output.train_targets
    z = torch.linspace(-5, 5, 201, dtype=values.dtype, device=values.device)
    log_posterior, correlation = -((z - _PRIOR_MEAN) / _PRIOR_SD).square() / 2, z.tanh()
    accurate, own = values[fidelities.is_at(rows)], values[fidelities.is_at(rows, source)]
    if len(accurate) > 2 and len(own) > 2:
        paired = fidelities.rows(fidelities.points_at(rows), source)
        mean, variance = output._marginals(paired, False)
        weights = (1 - variance / own.var()).nan_to_num(0).clamp_min(0).square()
        if (count := float(weights.sum())) > 2:
            matrix = torch.stack([mean, accurate]).cov(correction=0, aweights=weights)
            r = (matrix[0, 1] / matrix.diagonal().sqrt().prod()).nan_to_num(0).clamp(-1, 1)
            log_posterior += (count - 1) / 2 * (-correlation.square()).log1p()
            log_posterior -= (count - 1.5) * (-correlation * r).log1p()
    return log_posterior.softmax(0)[correlation.abs() > _USEFUL_CORRELATION].sum()
