"""Suit the hyperparameters of a large level to the approximation that it gets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.objective import AutogradLikelihood, Objective
from mfgp_torch.fitting.result import Level
from mfgp_torch.fitting.search import Optimum, minimise
from mfgp_torch.kernels.two_scale import ROUGHEST, UNUSED, TwoScaleKernel
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind, with_values
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.large import LargeSolver, Levels, joined, noisy, numbered
from mfgp_torch.solvers.nearest import NearestRows
from mfgp_torch.solvers.neighbours import NeighbourLikelihood
from mfgp_torch.solvers.plan import EXACT, NEIGHBOURS, Plan
from mfgp_torch.solvers.regression import Regression, Solver
from mfgp_torch.solvers.sparse import SparseProcess
from mfgp_torch.solvers.workers import Workers

_RATIO = Kind("other", True, 1.0, 3.0, -12.0, 12.0)
_SHARE = Kind("roughness", False, 0.0, 4.0, -12.0, 12.0, step=1.5)
_SHORTEST = np.log(1e-8)
_EVALUATIONS = 40
_WORTHWHILE = 0.1
"""The nats a row for which a few inducing points get hyperparameters of their own."""
_TOLERANCE = 0.5
"""In nats. Thousands of rows notice changes that make no difference to predictions."""
_FEW_INDUCING_POINTS = 500
"""More inducing points than this gain nothing from hyperparameters of their own."""


def add_second_scales(kernels: Sequence[Kernel], data: TrainingData, solver: Solver) -> None:
    """Give one to each level's default kernel, if the solver will be able to fit it."""
    for level, kernel in enumerate(kernels):
        if isinstance(solver, LargeSolver) and solver.resolves_two_scales(data.counts, level):
            kernel.base_kernel = TwoScaleKernel.of(kernel.base_kernel)


def suited_to_solver(fit: Fit, level: Level, index: int) -> tuple[Level, Plan]:
    """Refit a level for its approximation if it is large; at the last such, choose the plan."""
    regression, solver = fit.regression, fit.regression.solver
    if not (isinstance(solver, LargeSolver) and solver.is_large(regression.counts, index)):
        return level, solver.plan
    chooses = solver.automatic and not (fit.options.warm and solver.plan != EXACT)
    levels, plan = numbered(regression, index + 1), NEIGHBOURS if chooses else solver.plan
    second = _second_scale(regression, level)
    values = plain = level.optimum.values.updated((h, np.full(1, UNUSED)) for h in second[1:])
    if solver.refine != 0 and plan.num_neighbours:
        values = _for_neighbours(fit, solver.following(plan), levels, level, second)
    elif solver.refine != 0:
        values = _for_inducing_points(fit, solver, levels, level, plain)
    if chooses and index + 1 == solver.num_approximated(regression.counts):
        plan = solver.best_plan(levels, *(with_values(regression, v) for v in (plain, values)))
        values = values if plan.num_neighbours else plain
    return level._replace(optimum=level.optimum._replace(values=values)), plan


def _for_neighbours(
    fit: Fit, solver: LargeSolver, levels: Levels, level: Level, second: Sequence[Hyperparameter]
) -> Assignment:
    rows, starts = joined(list(levels.values())), _local_starts(level, second, fit.options.warm)
    start = with_values(fit.regression, starts[0])
    count = max(1, 2 * solver.plan.num_neighbours // 3)
    nearest = NearestRows(start.prior(), rows.X, start.likelihood.fidelity_feature, count)
    likelihood = NeighbourLikelihood(nearest, 4 * fit.options.size // len(levels), solver.workers)

    def log_likelihood(copy: Regression) -> Tensor:
        return likelihood(copy.mean_module, copy.covar_module, noisy(copy, rows))

    refine = partial(_refined, fit, level, log_likelihood, evaluations=solver.refine, second=second)
    blended, roughness = refine(starts), level.component.roughness
    # Only a field that is more Matern-3/2 than Gaussian can be rougher still.
    if not (second and roughness and roughness.free and blended.values[roughness] > 0):
        return blended.values
    rough = blended.values.updated([(roughness, np.full(1, ROUGHEST))])
    exponential = refine(_exponential_starts(level, second, rough), held="roughness")
    return min(blended, exponential, key=attrgetter("point.value")).values


def _for_inducing_points(
    fit: Fit, solver: LargeSolver, levels: Levels, level: Level, values: Assignment
) -> Assignment:
    count = solver.plan.num_inducing
    if count > _FEW_INDUCING_POINTS and not solver.refine:
        return values
    start, (*lower, (index, rows)) = with_values(fit.regression, values), levels.items()
    below = solver.remembered(start, {at: noisy(start, each) for at, each in lower})
    inducing = solver.select(below, rows.X, count, index)

    def log_likelihood(size: int | None, copy: Regression) -> Tensor:
        prior = PriorMoments(copy.mean_module, copy.covar_module, frozen=False)
        process, own = SparseProcess(prior, below.stages), noisy(copy, rows.take(slice(size)))
        return process.summarising(own, inducing, Workers(progress=False))[1]

    if count <= len(inducing) <= _FEW_INDUCING_POINTS:
        # Noise that rose to cover what the points miss would be left out of the intervals.
        some = partial(log_likelihood, max(2 * fit.options.size, 4 * len(inducing)))
        before = _refined(fit, level, some, [values], evaluations=1, held="noise")
        smooth = _refined(fit, level, some, _smooth_starts(level, values), held="noise", runs=2)
        if before.point.value - smooth.point.value >= _WORTHWHILE * level.optimum.objective.size:
            values = smooth.values
    if solver.refine:
        values = _refined(fit, level, partial(log_likelihood, None), [values], solver.refine).values
    return values


def _second_scale(regression: Regression, level: Level) -> list[Hyperparameter]:
    """The ratio and the share of a level's second scale, if it has one."""
    own = level.component.lengthscale
    for kernel in regression.modules():
        if isinstance(kernel, TwoScaleKernel) and own and kernel.raw_lengthscale is own.parameter:
            kinds = {"raw_ratio": _RATIO, "raw_share": _SHARE}
            return [Hyperparameter.of(kernel, name, kind) for name, kind in kinds.items()]
    return []


def _local_starts(level: Level, second: Sequence[Hyperparameter], warm: bool) -> list[Assignment]:
    """Where to start the neighbour likelihood, which sees finer detail than any subsample."""
    values = level.optimum.values.updated((each, each.mean) for each in second)
    unknowns, lengths = level.optimum.objective.likelihood.unknowns, level.component.lengthscale
    starts = [values.updated((each, each.start) for each in (*unknowns, *second))] * warm
    if lengths is None or not lengths.free:
        return [*starts, values]
    noises = [each for each in unknowns if each.kind.role == "noise" and each.free]
    for shorter in (0.4 * bool(second), 2.5, 5.0):
        quieter = [(each, values[each] - shorter) for each in noises]
        longer = [(each, each.mean + shorter * (shorter > 1)) for each in second[:1]]
        starts.append(values.updated([(lengths, values[lengths] - shorter), *quieter, *longer]))
    return starts


def _exponential_starts(
    level: Level, second: Sequence[Hyperparameter], values: Assignment
) -> list[Assignment]:
    """Starts that keep the shorter of two fitted scales, and give the exponential a longer one."""
    (ratio, share), lengths = second, level.component.lengthscale
    assert lengths is not None
    short = values[lengths] + values[ratio].clip(max=0)
    return [
        values.updated([(lengths, short), (ratio, abs(values[ratio]) + longer), (share, most)])
        for longer in (0.5, 1.5, 3.0)
        for most in (np.zeros(1), np.full(1, 3.0))
    ]


def _smooth_starts(level: Level, values: Assignment) -> list[Assignment]:
    """Starts for a few inducing points, which act as polynomials do when lengths are long."""
    powers = {"length": 1, "variance": 8, "roughness": -30}
    free = [each for each in level.component.hyperparameters if each.free]
    return [
        values.updated((h, values[h] + powers.get(h.kind.role, 0) * np.log(factor)) for h in free)
        for factor in (1, 2, 4, 6)
    ]


def _refined(
    fit: Fit,
    level: Level,
    log_likelihood: Callable[[Regression], Tensor],
    starts: Sequence[Assignment],
    evaluations: int | None = None,
    second: Sequence[Hyperparameter] = (),
    held: str | None = None,
    runs: int = 1,
) -> Optimum:
    """Descend on another likelihood of a level, under the same priors, from the best starts.

    The hyperparameters whose role is `held` stay as the first start has them.
    """
    subsample, changed = level.optimum.objective, {}
    # A subsample may have missed a relation to the level below that all the rows show.
    scales = [replace(each, free=each.parameter.requires_grad) for each in level.scales]
    for each in (*subsample.likelihood.unknowns, *scales):
        if each.kind.role == "length" and not each.constrained:
            each = replace(each, lower=np.full_like(each.lower, _SHORTEST))
        changed[each.key] = each.held(starts[0][each]) if each.kind.role == held else each
    unknowns = [*changed.values(), *second]
    ties = [(changed[a.key], changed[b.key]) for a, b in subsample.ties]
    points = [np.concatenate([[], *(at[h] for h in unknowns if h.free)]) for at in starts]
    with fit.regression.solver.workers.bar("Likelihood") as bar:

        def counted(copy: Regression) -> Tensor:
            bar.update()
            return log_likelihood(copy)

        likelihood = AutogradLikelihood(
            counted, fit.regression, unknowns, subsample.size, starts[0]
        )
        objective = Objective(likelihood, starts[0], fit.options.priors, ties, subsample.log_priors)
        return minimise(objective, points, runs, _TOLERANCE, evaluations or _EVALUATIONS)
