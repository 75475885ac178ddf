"""Choose the prior and the collocation points.

Length scales maximise the evidence: the probability of the linearised conditions. Where no prior
resolves the solution, the evidence favours long ones that miss the boundary values. So shorter and
rougher candidates are then solved too, and the one with the smallest estimated error is kept.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize

from mfgp_torch.pde.checks import Verdict, check, shares_of, spreads
from mfgp_torch.pde.conditions import Values
from mfgp_torch.pde.gram import Gram, means
from mfgp_torch.pde.newton import Collocation, Outcome, Start
from mfgp_torch.pde.posterior import LinearSystem
from mfgp_torch.pde.prior import Prior, stationary_prior, stretched
from mfgp_torch.pde.problem import Problem
from mfgp_torch.pde.sampling import worst_apart

DEFAULT_NUGGET, _SMOOTH_NUGGET, _ROUGH_NUGGET = 1e-7, 1e-11, 1e-8
GOOD_ENOUGH = 3e-4  # An estimated error that ends the search.
_LOG_LENGTHS = math.log(1e-3), math.log(30.0)  # in widths of the domain
# For an unresolved solution: smoothness above the equation's order, and length in point spacings.
_FALLBACKS = (math.inf, 3.0), (math.inf, 2.0), (1.5, 25.0)
_ROUNDS = 3


def choose_prior(
    problem: Problem,
    given: Sequence[Prior] | None,
    guess: Start,
    nugget: float | None,
    limits: tuple[int, float],
) -> Verdict:
    """Solve under new stationary priors, or the `given` ones stretched, and return the best."""
    width = problem.width
    verdicts: list[Verdict] = []
    X = torch.cat([part.points[:: 1 + len(part.points) // 200] for part in problem.equations])
    outcome: Outcome
    count = 1 + max(partial.unknown for part in problem.equations for partial in part.partials)
    level, spread = width.new_zeros(count), width.new_ones(count)
    known = [part.condition for part in problem.equations if isinstance(part.condition, Values)]
    for k in {condition.unknown for condition in known}:
        values = torch.cat([condition.values for condition in known if condition.unknown == k])
        level[k], spread[k] = values.mean(), float(values.std(correction=0)) or 1.0

    def priors(logs: np.ndarray, nu: float = math.inf) -> list[Prior]:
        lengths = width * width.new_tensor(logs.clip(*_LOG_LENGTHS)).exp()
        if given:
            return [stretched(prior, lengths / given[0].lengthscale(width)) for prior in given]
        return [stationary_prior(lengths, nu, *pair) for pair in zip(level, spread, strict=True)]

    def attempt(priors: Sequence[Prior], start: Start, default: float) -> Verdict:
        """Solve under these priors, and return the best verdict so far."""
        outcome = Collocation(problem, priors).solve(start, nugget or default, *limits)
        verdicts.append(check(outcome))
        return min(verdicts, key=doubt)

    def likeliest(z: np.ndarray, nu: float, default: float, mean: float | None) -> np.ndarray:
        """The log length scales of highest evidence, with the given `mean` if there is one."""

        def logs(z: np.ndarray) -> np.ndarray:
            return z if mean is None else np.append(z, 0) - z.sum() / (len(z) + 1) + mean

        def loss(z: np.ndarray, share: float) -> float:
            return _surprise(outcome.system, priors(logs(z), nu), nugget or default, share)

        # Most of the way on half of the points, where an evaluation costs far less.
        for share, step, budget in [(0.5, 0.5, 10), (1.0, -0.2, 4)] if len(z) else []:
            options: dict = {"maxfev": budget * len(z), "xatol": 0.1, "fatol": 0.05}
            options["initial_simplex"] = np.vstack([z, z + step * np.eye(len(z))])
            z = minimize(loss, z, (share,), "Nelder-Mead", options=options).x
        return logs(z)

    logs = np.full(len(width), math.log(max(2.5 * problem.spacing, 0.05)))
    if given:
        best = attempt(given, guess, DEFAULT_NUGGET)
    if given and doubt(best) < 0.01:
        outcome, logs = best.outcome, (given[0].lengthscale(width) / width).log().cpu().numpy()
    else:
        # A first linearisation. For a system, one step before it finds the unknowns' sizes.
        for steps in [1] * (count > 1) + [min(limits[0], 15)]:
            outcome = Collocation(problem, priors(logs)).solve(guess, _ROUGH_NUGGET, steps, 1e-2)
            level, spread = spreads(outcome, X)
    smooth = priors(likeliest(logs + 0.4, math.inf, _SMOOTH_NUGGET, None))
    best = attempt(smooth, outcome.state, _SMOOTH_NUGGET)
    for extra, spacings in _FALLBACKS:
        if best.outcome.settled:
            outcome = best.outcome
            if best.error < GOOD_ENOUGH and not best.misfit:
                return best
        nu, mean = max(problem.order, 1) + extra, math.log(spacings * problem.spacing)
        logs = likeliest(logs[:-1] - logs[-1], nu, _ROUGH_NUGGET, mean)
        best = attempt(priors(logs, nu), outcome.state, _ROUGH_NUGGET)
    return most_trusted(verdicts)


def most_trusted(verdicts: Sequence[Verdict]) -> Verdict:
    """The best answer. Two that differ by more than their estimated errors show those to be low."""
    best = min(verdicts, key=doubt)
    parts = best.outcome.problem.equations
    X = torch.cat([part.points[:: 1 + len(part.points) // 200] for part in parts])
    values, volumes, gaps = best.outcome.system.guess(X), shares_of(best.outcome, X), []
    for other in verdicts:
        gap = (volumes @ (other.outcome.system.guess(X) - values).square()).sqrt() / best.spread
        gaps.append(float(gap.max()) / (best.error + other.error + 1e-300))
    return best.distrusted(max(sorted(gaps)[len(gaps) // 2], 1.0))


def doubt(verdict: Verdict) -> float:
    failed = verdict.misfit or not verdict.outcome.settled
    return max(verdict.error, verdict.deviation / 5) * (5 if failed else 1)


def _surprise(linear: LinearSystem, priors: list[Prior], nugget: float, share: float) -> float:
    """The negative log evidence per row, on a share of the points, at the likeliest variance."""
    rows = []
    for row in linear.rows:
        old, new = (means(each, row.points, row.partials) for each in (linear.priors, priors))
        count = max(int(share * len(row.points)), 100)
        rows.append(row.thinned(count, rhs=row.rhs + row.of(old - new)))
    gram, scale = Gram(priors, rows), 1.0
    for _ in range(4):
        system = LinearSystem(priors, rows, scale, nugget, gram)
        scale = system.likeliest_scale()
        if not system.noise.any() or 0.5 < scale / system.scale < 2:
            break
    scale = system.scale if system.noise.any() else scale
    fit = system.whitened.square().mean() / scale + math.log(scale)
    return float(fit / 2 + system.factor.diagonal().log().mean())


def add_points(outcome: Outcome, budget: int, limits: tuple[int, float]) -> Outcome:
    """Add points where the residual is largest, in a few rounds."""
    problem = outcome.problem
    counts = {k: len(problem.equations[k].points) for k in problem.free_regions()}
    total = sum(counts.values())
    system, state, spare = outcome.system, list(outcome.state), budget // 5
    for k, part in enumerate(problem.equations):
        if len(X := outcome.problem.boundary_points(k)[:spare]):
            problem, spare, budget = problem.with_points(k, X), spare - len(X), budget - len(X)
            state[k] = torch.cat([state[k], system.state(X, part.partials)], 1)
    for turn in range(_ROUNDS if budget else 0):
        for k, count in counts.items():
            part, share = problem.equations[k], (budget * count // total + turn) // _ROUNDS
            X = problem.fresh_points(k, state[k], max(count, 5 * share))
            fresh = system.state(X, part.partials)
            sizes = part.evaluate(fresh, X).view(len(X), part.width).abs()
            scores = (sizes / sizes.nanmean(0)).nan_to_num(0.0, 0.0).sum(1)
            added = worst_apart(X, scores, part.points, share)
            problem = problem.with_points(k, X[added])
            state[k] = torch.cat([state[k], fresh[:, added]], 1)
        outcome = Collocation(problem, system.priors).solve(state, system.nugget, *limits)
        system, state = outcome.system, list(outcome.state)
    return outcome
