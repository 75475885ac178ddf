"""The rules that learn a function, or where it crosses a threshold."""

from functools import partial

import torch
from torch import Tensor

from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance, run_moments
from mfgp_torch.design.situation import Score, Situation

_MOST_CANDIDATES = 4096
_PAIRS = 2**16  # Of a candidate and a point to average over, in one round of screening.
_SURVIVING = 1 / 8


class MaxVarianceRule:
    """Measure where the variance is largest."""

    def choose(self, situation: Situation) -> Tensor:
        variance = MaxVariance(situation.model)
        return situation.best(lambda rows: variance(rows[:, None]).log(), situation.candidates())


class IntegratedVarianceRule:
    """Measure what lowers the mean variance most for its cost.

    A score takes a covariance with every point that is averaged over. So many candidates are
    screened by successive halving: each round keeps the best, and gives them more such points.
    """

    def choose(self, situation: Situation) -> Tensor:
        rows, points = situation.candidates(), situation.working_points
        if len(rows) > _MOST_CANDIDATES:
            rows = rows[situation.rng.permutation(len(rows))[:_MOST_CANDIDATES]]
        while len(rows) * len(points) > 2 * _PAIRS:
            values = situation.scores(self._score(situation, points[: _PAIRS // len(rows)]), rows)
            rows = rows[values.topk(round(_SURVIVING * len(rows))).indices.sort().values]
        return situation.best(self._score(situation, points), rows)

    def _score(self, situation: Situation, points: Tensor) -> Score:
        reduction = IntegratedVarianceReduction(situation.model, points)
        return lambda rows: (reduction(rows[:, None]) / situation.costs.expected(rows)).log()


class ContourRule:
    """Measure where it is least clear on which side of a threshold an output lies.

    A point is worth its deviation times the normal density of its distance from the threshold, as
    in the criteria of Bichon and of Ranjan. A run gains the share of the variance that it removes.
    """

    def choose(self, situation: Situation) -> Tensor:
        return situation.best(partial(self._score, situation), situation.candidates())

    def _score(self, situation: Situation, rows: Tensor) -> Tensor:
        goal = situation.goal
        (mean, sd, shift), terms = run_moments(goal.outputs, situation.fidelities, rows), []
        for k, threshold in enumerate(goal.aims.thresholds):
            if threshold is not None:
                z = (mean[:, k] - goal.transformed(goal.outputs[k], threshold)) / sd[:, k]
                spread = float(goal.outputs[k].values.std(correction=0)) or 1.0
                terms.append((shift[:, k].square() / sd[:, k] / spread).log() - z.square() / 2)
        return torch.stack(terms).logsumexp(0) - situation.costs.expected(rows).log()
