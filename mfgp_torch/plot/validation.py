"""Figures that show how far a model can be trusted, and what it has learned."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.errors import InputError
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.plot.canvas import literal, new_axes, pyplot
from mfgp_torch.validation.compare import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def parity(result: CrossValidation, output: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one output's held-out predictions and 95% intervals against its values."""
    k, ax = result.model.outputs.position(output, "output"), ax or new_axes()
    truth, lower, upper = (_of(k, v) for v in (result.truth, result.lower, result.upper))
    ax.vlines(truth, lower, upper, alpha=0.3)
    for each, style in zip(filter(None, (result, result.baseline)), "ox", strict=False):
        label = "{}\nRMSE {:.3g}, NLPD {:.3g}, coverage {:.0%}".format(*each.scores[k])
        ax.plot(truth, _of(k, each.mean), style, markersize=4, label=literal(label))
    ax.axline((np.nanmean(truth), np.nanmean(truth)), slope=1, color="black", ls="--", lw=1)
    name = literal(result.model.outputs[k].name or "value")
    ax.set(xlabel=f"Observed {name}", ylabel=f"Predicted {name}")
    ax.legend(fontsize="small")
    return ax


def slices(model: Any, at: ArrayLike | None = None, output: int | str = 0) -> "Figure":
    """Draw the mean and 95% interval along each input, with the others held at one point.

    `model` may be a result of `cross_validate`. `at` is by default its most central row.
    """
    model = model.model if isinstance(model, CrossValidation) else model
    k = model.outputs.position(output, "output")
    part = model.models[k] if hasattr(model, "models") else model
    X = part.train_inputs[0] if isinstance(part, Surrogate) else part.training_rows()[0]
    x = split_source(X, model.fidelity_feature)[0].cpu()
    inputs = model.columns.without(model.fidelity_feature)
    if not inputs:
        raise InputError("The model has no input to draw slices along.")
    central = x[((x - x.mean(0)) / x.std(0, correction=0)).square().nansum(1).argmin()]
    point, *others = (central[None] if at is None else inputs.read(at, "at").cpu()).numpy()
    if others:
        raise InputError(f"at has {len(others) + 1} rows; pass one point.")
    rows, wide = -(-len(inputs) // 4), min(len(inputs), 4)
    figure = pyplot().figure(figsize=(1 + 2.8 * wide, 2.8 * rows), layout="constrained")
    for i, column in enumerate(inputs):
        line = np.linspace(float(x[:, i].min()), float(x[:, i].max()), 100)
        values = np.append(column.values or line, point[i])
        X = np.where(np.arange(len(point)) == i, values[:-1, None], point)
        mean, lower, upper = (_of(k, v) for v in (model.predict(X)[0], *model.interval(X)))
        ax = figure.add_subplot(rows, wide, i + 1, sharey=figure.axes[0] if i else None)
        if column.labels or (column.kind == "time" and not column.calendar):
            values = column.write(values)
            values = np.array([*map(literal, values)]) if column.labels else values.astype("M8[us]")
            pyplot().setp(ax.get_xticklabels(), rotation=45, ha="right")
        ax.plot(values[:-1], mean, "o" if column.labels else "-")
        (ax.vlines if column.labels else ax.fill_between)(values[:-1], lower, upper, alpha=0.3)
        ax.axvline(values[-1], color="gray", ls=":", lw=1)
        ax.set_xlabel(literal(inputs.names[i]) + " (s)" * (column.kind == "duration"))
    figure.supylabel(literal(model.outputs[k].name or "Value"))
    return figure


def _of(output: int, values: Tensor) -> np.ndarray:
    return values.reshape(len(values), -1)[:, output].cpu().numpy()
