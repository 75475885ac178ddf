"""Figures of what a study or an analysis has found."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.analysis import SobolIndices
from mfgp_torch.design import ActiveLearner
from mfgp_torch.design.aims import Aims
from mfgp_torch.design.model import discounted, each_output
from mfgp_torch.design.runs import among
from mfgp_torch.errors import InputError
from mfgp_torch.plot.canvas import literal, new_axes, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sobol(indices: SobolIndices, output: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one output's Sobol indices and their intervals as bars, the largest on top."""
    k, count = indices.outputs.position(output, "output"), len(indices.names)
    kinds = {
        "Total": (indices.total, *indices.total_interval),
        "First order": (indices.first, *indices.first_interval),
    }
    tables = [
        torch.stack(parts).view(3, count, -1)[..., k].cpu().numpy() for parts in kinds.values()
    ]
    order = tables[0][0].argsort(kind="stable")
    ax = ax or pyplot().subplots(figsize=(5.5, 1.4 + 0.4 * count), layout="constrained")[1]
    for label, table, shift in zip(kinds, tables, (0.2, -0.2), strict=True):
        value, *ends = table[:, order]
        ax.barh(np.arange(count) + shift, value, 0.4, xerr=abs(ends - value), label=label)
    ax.set_yticks(range(count), [literal(indices.names[each]) for each in order])
    ax.set_xlabel(f"Share of the variance of {literal(indices.outputs[k].name or 'the output')}")
    ax.legend(loc="lower right")
    return ax


def progress(learner: ActiveLearner, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a study's best feasible, accurate value against its cost, and each accurate run.

    The rows that the study began with count as known at no cost. Ticks mark the other runs.
    """
    study, policy = learner._study, learner.policy
    runs = [run for run in study.ended if run.values is not None]
    if study.outputs is None or not runs:
        raise InputError("The study has no result yet; call run, or ask and tell, first.")
    aims = Aims(study.outputs, policy.settings)
    if len(aims.signs) > 1:
        raise InputError("The study has several objectives, and so no one best value.")
    rows, count = study.rows(runs), len(study.outputs)
    Y = torch.stack([run.values.expand(count) for run in runs if run.values is not None])
    cost, (values, feasible) = np.cumsum([run.cost for run in runs]), _objective(aims, Y)
    doubted = torch.cat([rows[:0], *(row for _, row, _ in discounted(study.model))])
    accurate = (policy.fidelities.is_at(rows) & ~among(rows, doubted)).cpu().numpy()
    accurate &= np.isfinite(values)
    first, allowed = _objective(aims, _first_values(learner, torch.cat([rows, doubted])))
    start = np.fmax.reduce(aims.signs[0] * first[allowed], initial=np.nan)
    gains = np.where(accurate & feasible, aims.signs[0] * values, np.nan)
    ax = ax or new_axes()
    best = aims.signs[0] * np.fmax.accumulate([start, *gains])
    ax.step([0, *cost], best, where="post", label="Best so far")
    kinds = {
        "Accurate run": (accurate & feasible, "oC0"),
        "Infeasible": (accurate & ~feasible, "xC3"),
    }
    for label, (own, style) in kinds.items():
        if own.any():
            ax.plot(cost[own], values[own], style, markersize=4, label=label)
    if not accurate.all():
        ticks = cost[~accurate], np.full((~accurate).sum(), 0.02)
        ax.plot(*ticks, "|C7", transform=ax.get_xaxis_transform(), label="Cheap or failed run")
    name = "Objective" if aims.function else study.outputs[aims.objectives[0]].name or "Value"
    ax.set(xlabel="Cost", ylabel=literal(name))
    ax.legend(fontsize="small")
    return ax


def _objective(aims: Aims, Y: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """That of `n x m` physical values, and whether they meet the limits."""
    values = aims.derived(Y) if aims.function and len(Y) else Y[:, [*aims.objectives, 0][0]]
    feasible = torch.ones_like(values, dtype=torch.bool)
    for column, pair in zip(Y.T, aims.limits, strict=True):
        lower, upper = pair or (None, None)
        if lower != upper:  # No measurement meets a target value exactly.
            feasible &= column >= (-np.inf if lower is None else lower)
            feasible &= column <= (np.inf if upper is None else upper)
    return values.cpu().numpy(), feasible.cpu().numpy()


def _first_values(learner: ActiveLearner, later: Tensor) -> Tensor:
    """The `n x m` values of the model's accurate rows in the domain that are not among `later`."""
    study, fidelities = learner._study, learner.policy.fidelities
    rows = study.succeeded()
    inside = learner.policy.domain.contains(fidelities.inputs(rows))
    rows = rows[fidelities.is_at(rows) & inside & ~among(rows, later)]
    Y = rows.new_full((len(rows), len(study.outputs or ())), torch.nan)
    for k, output in enumerate(each_output(study.model)):
        own, theirs = (rows[:, None] == output.train_inputs[0]).all(-1).nonzero().T
        Y[own, k] = output.training_rows()[1][theirs, 0]
    return Y
