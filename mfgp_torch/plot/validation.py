"""Figures that show how far a model can be trusted, and what it has learned."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from botorch.models.transforms import Log
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import Column
from mfgp_torch.errors import InputError
from mfgp_torch.models.series import FieldSeries
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import steps
from mfgp_torch.plot.canvas import literal, new_axes, pyplot
from mfgp_torch.validation.compare import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 500


def parity(result: CrossValidation, output: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one output's held-out predictions and 95% intervals against its values.

    An output under `Log` gets logarithmic axes, and rows that the fit discounts are ringed.
    """
    if not isinstance(result, CrossValidation):
        raise InputError(f"result is a {type(result).__name__}; pass cross_validate(model).")
    k, ax = result.model.outputs.position(output, "output"), ax or new_axes()
    truth, lower, upper = (_of(k, v) for v in (result.truth, result.lower, result.upper))
    ax.vlines(truth, lower, upper, alpha=0.3)
    for each, style in zip(filter(None, (result, result.baseline)), "ox", strict=False):
        label = "{}\nRMSE {:.3g}, NLPD {:.3g}, coverage {:.0%}".format(*each.scores[k])
        ax.plot(truth, _of(k, each.mean), style, markersize=4, label=literal(label))
    part = _part(result.model, k)
    if (discounted := _discounted(part, result.X)).any():
        places = truth[discounted], _of(k, result.mean)[discounted]
        ax.plot(*places, "oC3", fillstyle="none", markersize=11, label="Discounted")
    ends = np.nanmin(truth), np.nanmax(truth)
    ax.plot(ends, ends, color="black", ls="--", lw=1)
    if _is_logged(part) and ends[0] > 0:
        ax.set(xscale="log", yscale="log")
        ax.tick_params("x", which="minor", labelrotation=45)  # Under two decades, they overlap.
    name = literal(result.model.outputs[k].name or "value")
    ax.set(xlabel=f"Observed {name}", ylabel=f"Predicted {name}")
    ax.legend(fontsize="small")
    return ax


def slices(model: Any, at: ArrayLike | None = None, output: int | str = 0) -> "Figure":
    """Draw the mean and 95% interval along each input, with the others held at one point.

    A dashed line is the cheapest source. Dots are the rows, fainter the further from the slice.
    `model` may be a result of `cross_validate`. `at` is by default its most central row.
    """
    model = model.model if isinstance(model, CrossValidation) else model
    if isinstance(model, FieldSeries):
        raise InputError("A series has no slices; draw one time of predict_field with plot.field.")
    k = model.outputs.position(output, "output")
    part = _part(model, k)
    X, Y = part.training_rows()
    X = X if torch.is_tensor(X) else part.train_inputs[0]  # Footprints stand at their first points.
    x, source = (each.cpu() for each in split_source(X, model.fidelity_feature))
    y, believed = _of(k if Y.shape[1] > 1 else 0, Y), ~_discounted(part, X)
    levels = _levels(model, source)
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
        shown, style = _on_axis(column, values), "o" if column.labels else "-"
        if shown.dtype.kind != "f":
            pyplot().setp(ax.get_xticklabels(), rotation=45, ha="right")
        ax.plot(shown[:-1], mean, style, color="C0", label=levels[0].label)
        band = ax.vlines if column.labels else ax.fill_between
        band(shown[:-1], lower, upper, alpha=0.3, color="C0")
        for level in levels[1:]:
            cheap, style = _of(k, model.predict(X, level.key)[0]), "s" if column.labels else "--"
            ax.plot(shown[:-1], cheap, style, color="C1", label=level.label)
        nearness = _nearness(np.delete(x.numpy() - point, i, 1))
        for level, colour in zip(levels, ("C0", "C1"), strict=False):
            own = np.flatnonzero(level.rows & believed)
            own = own[np.argsort(-nearness[own])[:_MOST_DOTS]]
            if len(own):
                places = _on_axis(column, x[own, i].numpy())
                ax.scatter(places, y[own], 12, colour, alpha=nearness[own], linewidths=0)
        ax.axvline(shown[-1], color="gray", ls=":", lw=1)
        ax.set_xlabel(literal(inputs.names[i]) + " (s)" * (column.kind == "duration"))
    if len(levels) > 1:
        figure.axes[0].legend(fontsize="small")
    if _is_logged(part):
        figure.axes[0].set_yscale("log")
    figure.supylabel(literal(model.outputs[k].name or "Value"))
    return figure


class _Level(NamedTuple):
    key: Label | None
    label: str
    rows: np.ndarray


def _levels(model: Any, source: Tensor) -> list[_Level]:
    """The most accurate source or fidelity, and then the least if that is another."""
    sources = source.numpy()
    if (target := getattr(model, "target_fidelity", None)) is not None:
        best, worst = (sources[pick(abs(sources - target))] for pick in (np.argmin, np.argmax))
        keys, names = [None, float(worst)], [f"Fidelity {each:g}" for each in (target, worst)]
    else:
        best, worst = model.num_sources - 1, 0
        labels = model.columns[model.columns.source].labels if best else ()
        keys = [None, labels[0] if labels else 0]
        names = [literal(labels[each]) if labels else f"Source {each}" for each in (best, worst)]
    rows = sources == best, sources == worst
    found = [_Level(*each) for each in zip(keys, names, rows, strict=True)]
    return found[: 1 + (best != worst)]


def _nearness(gaps: np.ndarray) -> np.ndarray:
    """From 1 on a slice to 0.1 far from it, given the rows' offsets in the other inputs."""
    squares = np.square(gaps / np.ptp(gaps, axis=0).clip(1e-300)).sum(1)
    return 0.1 + 0.9 * np.exp(-squares / (0.05 * max(gaps.shape[1], 1)))


def _on_axis(column: Column, values: np.ndarray) -> np.ndarray:
    if column.labels:
        return np.array([*map(literal, column.write(values))])
    dated = column.kind == "time" and not column.calendar
    return column.write(values).astype("M8[us]") if dated else values


def _part(model: Any, output: int) -> Any:
    """The model of one output; principal components stand for all of theirs."""
    if isinstance(model, FieldSeries):
        return model.stations
    return model.models[output] if hasattr(model, "models") else model


def _is_logged(part: Any) -> bool:
    return any(type(step) is Log for step in steps(part._outcome.transform))


def _discounted(part: Any, X: Tensor) -> np.ndarray:
    """A mask of the rows of `X` at which the model's fit has found an outlier."""
    single: Any = part if isinstance(part, Surrogate) else part.latent.models[0]
    rows = single.train_inputs[0][[*single.fit_result.outliers] if single.fit_result else []]
    return (X[:, None] == rows).all(-1).any(-1).cpu().numpy()


def _of(output: int, values: Tensor) -> np.ndarray:
    return values.reshape(len(values), -1)[:, output].cpu().numpy()
