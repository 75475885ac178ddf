"""Solve one window: with a given prior, a chosen one, or length scales that follow the solution.

Each round of the last kind reads a metric from the solution so far, spreads the points evenly in
it, and solves again.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.pde import metric
from mfgp_torch.pde.checks import LARGEST_ERROR, Verdict, check, spreads
from mfgp_torch.pde.gram import Partial
from mfgp_torch.pde.newton import Collocation, Outcome, Start
from mfgp_torch.pde.prior import Prior, stretched
from mfgp_torch.pde.problem import Problem
from mfgp_torch.pde.sampling import MOST_INPUTS, points_among
from mfgp_torch.pde.selection import (
    DEFAULT_NUGGET,
    GOOD_ENOUGH,
    add_points,
    choose_prior,
    doubt,
    most_trusted,
)

_ADDED_SHARE = 0.3
_ROUNDS = 4
_FIRST_STEPS = 15  # Cheap runs smear a front, so their length scales may allow no solution.
_NUGGET = 1e-9
_SPACINGS = 2.3  # in a length scale
_CROWDING = 1.3  # Points that stay may be this much further apart than that.
_SHARP = 4.0  # The demand, over the background's, from which a solution has a front.


class Settings(NamedTuple):
    """The arguments of `solve`."""

    refine: bool
    adapt: bool | int | None
    nugget: float | None
    limits: tuple[int, float]
    max_points: int


def solve_window(
    problem: Problem, given: Sequence[Prior] | None, start: Start, settings: Settings
) -> Verdict:
    """Solve all of the problem's conditions at once."""
    refine, adapt, nugget, limits, max_points = settings
    room, free = problem.room(max_points), problem.free_regions()
    if adapt and not free:
        raise InputError(
            "adapt needs a Residual whose points fill a region, and whose function works at any "
            "points: compute its coefficients from x, not from stored arrays."
        )
    adapt = given[0].adapt if adapt is None and given else adapt
    share = int(_ADDED_SHARE * sum(len(problem.equations[k].points) for k in free))
    budget = min(share if adapt is True else adapt or 0, room)
    moves = adapt != 0 and free == problem.interior != [] and len(problem.width) <= MOST_INPUTS
    rounds = _Rounds(problem, budget if moves else None, settings)

    local = given and problem.interior and metric.local_kernels(given)
    if given and local and (refine or any(prior.cheap for prior in given)):
        best = rounds.repeat([rounds.attempt(given, start, _FIRST_STEPS)])
    elif given and not refine:
        problem = rounds.placed(given)[0] if local else problem
        nugget = nugget or (_NUGGET if local else DEFAULT_NUGGET)
        outcome = Collocation(problem, given).solve(start, nugget, *limits)
        adds = budget and not (local and moves)
        return check(add_points(outcome, budget, limits) if adds else outcome)
    else:
        best = choose_prior(problem, given, start, nugget, limits)
        if not given and problem.interior and best.error > GOOD_ENOUGH:
            best = rounds.repeat([best])
    if budget and not (moves and metric.local_kernels(best.outcome.system.priors)):
        problem.set_constants(best.outcome.state[-1])
        best = check(add_points(best.outcome, budget, limits)).distrusted(best.distrust)
    return best


class _Rounds:
    """Solves under local priors. The points stay if `budget` is None, or else gain that many."""

    def __init__(self, problem: Problem, budget: int | None, settings: Settings) -> None:
        self.problem, self.budget, self.settings = problem, budget, settings

    def repeat(self, verdicts: list[Verdict]) -> Verdict:
        """Learn from the last solution and solve again, until that gains little."""
        for _ in range(_ROUNDS):
            doubts = [doubt(verdict) for verdict in verdicts]
            patience = 1 if min(doubts) < LARGEST_ERROR / 2 else 2
            if min(doubts[-patience:]) > 0.7 * min(doubts[:-patience], default=math.inf):
                break
            outcome = verdicts[-1].outcome
            if min(doubts) < GOOD_ENOUGH or not (priors := _learned_from(outcome)):
                break
            self.problem.set_constants(outcome.state[-1])
            verdicts.append(self.attempt(priors, outcome.system.guess))
        return most_trusted(verdicts)

    def attempt(self, priors: Sequence[Prior], start: Start, most: float = math.inf) -> Verdict:
        """Solve under these priors, with their length scales in proportion to the spacing."""
        if self.budget is None:
            priors = [self._resolved(prior) for prior in priors]
        problem, spacing = self.placed(priors)
        priors = [stretched(p, _SPACINGS * spacing.expand_as(problem.width)) for p in priors]
        nugget = self.settings.nugget or _NUGGET
        steps, tolerance = self.settings.limits
        steps = int(min(steps, most))
        return check(Collocation(problem, priors).solve(start, nugget, steps, tolerance))

    def placed(self, priors: Sequence[Prior]) -> tuple[Problem, Tensor]:
        """The problem with its points spread evenly in the priors' metric, and their spacing."""
        problem, X = self.problem, self.problem.interior_points()
        if self.budget is None:
            return problem, _spacing(priors, X, problem.width)
        total = len(X) + self.budget
        pools = {k: self._candidates(k, priors, total) for k in problem.interior}
        counts = {k: len(problem.equations[k].points) for k in pools}

        def spread(problem: Problem, total: int) -> Problem:
            for k, (pool, metrics) in pools.items():
                chosen = metric.farthest_points(pool, metrics, total * counts[k] // len(X))
                problem = problem.at(k, pool[chosen])
            return problem

        problem = spread(problem, total)
        spacing = _spacing(priors, problem.interior_points(), problem.width)
        # Boundaries take up to a fifth of the points, where their gaps are wide in the metric.
        spare = total // 5
        for _, k in product(range(4), range(len(problem.equations))):
            if spare and len(gaps := problem.boundary_points(k, 2 * problem.spacing)):
                own = problem.equations[k].points
                pool = torch.cat([own, gaps])
                limits = len(own) + spare, 0.4 * float(spacing), len(own)
                chosen = metric.farthest_points(pool, metric.metric_of(priors, pool), *limits)
                problem, spare = problem.at(k, pool[chosen]), spare + len(own) - len(chosen)
        return spread(problem, total - total // 5 + spare), spacing

    def _candidates(self, k: int, priors: Sequence[Prior], count: int) -> tuple[Tensor, Tensor]:
        parts = self.problem.equations
        edge = [e.reach() for j, e in enumerate(parts) if j not in self.problem.interior]
        others = [parts[j].points for j in self.problem.interior if j != k]
        pool = points_among(parts[k].points, edge, others, 3 * count, priors)
        return pool, metric.metric_of(priors, pool)

    def _resolved(self, prior: Prior) -> Prior:
        """The prior, with its peaks lowered until the points as they lie can resolve them."""
        if not (kernels := metric.local_kernels([prior])):
            return prior
        X, lengths = self.problem.interior_points(), kernels[0].lengthscale[0]
        identity, volumes = torch.ones_like(lengths).diag_embed(), metric.volumes_of(X)
        demands = kernels[0].metric(X) * lengths.outer(lengths) - identity
        for _ in range(10):
            loads = (volumes * (identity + demands).det().sqrt()) ** (1 / len(lengths))
            shares = (_CROWDING * loads.mean() / loads).clamp_max(1) ** 2
            demands = demands * shares[:, None, None]
        variance = prior.covariance(X[:1], X[:1])[0, 0] / (1 + metric.STATIONARY_DEVIATION**2)
        kernel = metric.graded_kernel(X, lengths, demands)
        return metric.local_prior(kernel, prior.mean_module, variance.sqrt())


def _spacing(priors: Sequence[Prior], X: Tensor, width: Tensor) -> Tensor:
    """The distance between the points, in the priors' metric, if they were spread evenly in it."""
    density = (metric.metric_of(priors, X) * width.outer(width)).det().sqrt()
    return (metric.volumes_of(X) @ density / len(X)) ** (1 / len(width))


def _learned_from(outcome: Outcome) -> list[Prior]:
    """Local priors that suit a solution, with one metric for all unknowns; none if it is smooth."""
    system, width, X = outcome.system, outcome.problem.width, outcome.problem.interior_points()
    count, dim = len(system.priors), len(width)
    if min(prior.smoothness for prior in system.priors) < 2:
        return []
    pairs = [(min(pair), max(pair)) for pair in product(range(dim), repeat=2)]
    partials = [Partial(i, k) for k in range(count) for i in [*zip(range(dim)), *pairs]]
    volumes = metric.volumes_of(X)
    deviations = spreads(outcome, X)[1]
    state = system.state(X, partials).T.view(len(X), count, -1) / (count**0.5 * deviations[:, None])
    hessians = state[..., dim:].unflatten(-1, (dim, dim)) * width.outer(width)
    lengths, demands = metric.demanded_metric(state[..., :dim] * width, hessians, volumes)
    if not metric.local_kernels(system.priors) and demands.max() < _SHARP:
        return []
    kernel = metric.graded_kernel(X, lengths * width, demands)
    means = [prior.mean_module for prior in system.priors]
    return [metric.local_prior(kernel, *pair) for pair in zip(means, deviations, strict=True)]
