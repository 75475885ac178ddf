"""Suit the hyperparameters of a large level to the approximation that it gets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.objective import AutogradLikelihood, Objective
from mfgp_torch.fitting.parameters import Assignment, Hyperparameter, Kind
from mfgp_torch.fitting.result import Level
from mfgp_torch.fitting.search import minimise
from mfgp_torch.kernels.two_scale import UNUSED, TwoScaleKernel
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.workers import Workers

_RATIO = Kind("other", True, 1.0, 3.0, -12.0, 12.0)
_SHARE = Kind("roughness", False, 0.0, 4.0, -12.0, 12.0, step=1.5)
_SHORTEST = np.log(1e-8)
_EVALUATIONS = 40
_WORTHWHILE = 0.1
"""The nats a row for which a few base points get hyperparameters of their own."""
_TOLERANCE = 0.5
"""In nats. Thousands of rows notice changes that make no difference to predictions."""


class FirstScaleFit(Fit):
    """A fit whose dense likelihoods see only the first scale of a `TwoScaleKernel`."""

    def component(self, kernel: Kernel, *others: Any, **options: Any) -> Component:
        if isinstance(leaf := getattr(kernel, "base_kernel", None), TwoScaleKernel):
            kernel = snapshot(kernel, replaced={id(each): each for each in kernel.parameters()})
            kernel.base_kernel = leaf.scale(second=False)
        return super().component(kernel, *others, **options)


def second_scale(model: Module, level: Level) -> list[Hyperparameter]:
    """The ratio and the share of a level's second scale, if it has one."""
    own = level.component.lengthscale
    for kernel in model.modules():
        if isinstance(kernel, TwoScaleKernel) and own and kernel.raw_lengthscale is own.parameter:
            kinds = {"raw_ratio": _RATIO, "raw_share": _SHARE}
            return [Hyperparameter.of(kernel, name, kind) for name, kind in kinds.items()]
    return []


def on_one_scale(model: Module, level: Level) -> Assignment:
    """The values that a subsample gave."""
    shares = second_scale(model, level)[1:]
    return level.optimum.values.updated((each, np.full(1, UNUSED)) for each in shares)


def local_starts(level: Level, second: Sequence[Hyperparameter], warm: bool) -> list[Assignment]:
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


def smooth_starts(level: Level, values: Assignment) -> list[Assignment]:
    """Where to start for a few base points, which act as polynomials do when lengths are long."""
    powers = {"length": 1, "variance": 8, "roughness": -30}
    free = [each for each in level.component.hyperparameters if each.free]
    return [
        values.updated((h, values[h] + powers.get(h.kind.role, 0) * np.log(factor)) for h in free)
        for factor in (1, 2, 4, 6)
    ]


def refined(
    model: Any,
    level: Level,
    log_likelihood: Callable[[Any], Tensor],
    starts: Sequence[Assignment],
    evaluations: int | None = None,
    second: Sequence[Hyperparameter] = (),
    hold_noise: bool = False,
) -> Assignment:
    """Descend on another likelihood of a level, under the same priors, from the best start."""
    subsample, changed = level.optimum.objective, {}
    # A subsample may have missed a relation to the level below that all the rows show.
    scales = [replace(each, free=each.parameter.requires_grad) for each in level.scales]
    for each in (*subsample.likelihood.unknowns, *scales):
        if each.kind.role == "length" and not each.constrained:
            each = replace(each, lower=np.full_like(each.lower, _SHORTEST))
        held = hold_noise and each.kind.role == "noise"
        changed[each.key] = each.held(starts[0][each]) if held else each
    unknowns = [*changed.values(), *second]
    ties = [(changed[a.key], changed[b.key]) for a, b in subsample.ties]
    points = [np.concatenate([[], *(at[h] for h in unknowns if h.free)]) for at in starts]
    with Workers(progress=model.progress).bar("Likelihood") as bar:

        def counted(copy: Module) -> Tensor:
            bar.update()
            return log_likelihood(copy)

        likelihood = AutogradLikelihood(counted, model, unknowns, subsample.size, starts[0])
        objective = Objective(likelihood, starts[0], model.priors, ties, subsample.log_priors)
        ends = minimise(objective, points, 1 + hold_noise, _TOLERANCE, evaluations or _EVALUATIONS)
        if hold_noise and objective(points[0]).value - ends[0].value < _WORTHWHILE * subsample.size:
            return starts[0]
    return objective.values_at(ends[0].point.theta)
