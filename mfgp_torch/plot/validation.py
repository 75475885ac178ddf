"""Figures that show how far a model can be trusted, and what it has learned."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.data.columns import Columns
from mfgp_torch.errors import InputError
from mfgp_torch.plot.canvas import new_axes, pyplot
from mfgp_torch.validation.compare import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def parity(result: CrossValidation, output: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one output's held-out predictions against its values, from `cross_validate`."""
    k, ax = result.model.outputs.position(output, "output"), ax or new_axes()
    for each, style in (result, "C0o"), (result.baseline, "C1x"):
        if each is not None:
            truth, mean, _, *ends = (v.reshape(len(v), -1)[:, k].cpu() for v in each[2:7])
            label = "{}\nRMSE {:.3g}, NLPD {:.3g}, coverage {:.0%}".format(*each.scores[k])
            ax.plot(truth, mean, style, markersize=4, label=label)
            ax.vlines(truth, *ends, color="C0", alpha=0.3, visible=each is result)
    ax.axline(2 * [float(truth.nanmean())], slope=1, color="black", ls="--", lw=1)
    name = result.model.outputs[k].name or "value"
    ax.set(xlabel=f"Observed {name}", ylabel=f"Predicted {name}, with its 95% interval")
    ax.legend(fontsize="small")
    return ax


def slices(model: Any, at: ArrayLike | None = None, output: int | str = 0) -> "Figure":
    """Draw the mean and 95% interval along each input, with the others held at one point.

    `model` may be a result of `cross_validate`. `at` is by default its most central row.
    """
    model = model.model if isinstance(model, CrossValidation) else model
    k = model.outputs.position(output, "output")
    part = model.models[k] if hasattr(model, "models") else model
    x = split_source(part.training_rows()[0], model.fidelity_feature)[0].cpu()
    inputs = Columns(c for i, c in enumerate(model.columns) if i != model.fidelity_feature)
    central = x[((x - x.mean(0)) / x.std(0, correction=0)).square().nansum(1).argmin()]
    point, *others = (central[None] if at is None else inputs.read(at, "at").cpu()).numpy()
    if others:
        raise InputError(f"at has {len(others) + 1} rows; pass one point.")
    rows, wide = -(-len(inputs) // 4), min(len(inputs), 4)
    figure = pyplot().figure(figsize=(1 + 2.8 * wide, 2.8 * rows), layout="constrained")
    for i, column in enumerate(inputs):
        values = np.append(column.values or np.linspace(*map(float, x[:, i].aminmax())), point[i])
        X = np.where(np.arange(len(point)) == i, values[:-1, None], point)
        curves = model.predict(X)[0], *model.interval(X)
        mean, lower, upper = (v.reshape(len(X), -1)[:, k].cpu() for v in curves)
        ax = figure.add_subplot(rows, wide, i + 1, sharey=figure.axes[0] if i else None)
        if column.labels or (column.kind == "time" and not column.calendar):
            values = column.write(values).astype(str if column.labels else "M8[us]")
            ax.tick_params("x", rotation=45)
        ax.plot(values[:-1], mean, "o" if column.labels else "-")
        (ax.vlines if column.labels else ax.fill_between)(values[:-1], lower, upper, alpha=0.3)
        ax.axvline(values[-1], color="gray", ls=":", lw=1)
        ax.set_xlabel(inputs.names[i] + " (s)" * (column.kind == "duration"))
    figure.supylabel(model.outputs[k].name or "Value")
    return figure
