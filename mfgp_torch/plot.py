"""Figures of predictions. Needs the `plot` extra.

`field` returns a new Matplotlib figure. The others draw on `ax`, or on a new figure, and return
the axes. Nothing is shown or saved.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_torch import metrics
from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor
from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["band", "convergence", "discrepancy", "field", "u_pooling"]


def field(
    points: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    *,
    sensors: ArrayLike | None = None,
    cells: ArrayLike | None = None,
    labels: Sequence[str] = ("", ""),
    transpose: bool = False,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure":
    """Map a field of two inputs: its mean and, where given, standard deviation, truth and error.

    Args:
        points: `P x 2`. Points on a grid, whole or with gaps, are drawn as cells, and others are
            triangulated. A tuple of two axes stands for their whole grid, the second running
            fastest.
        mean, variance, truth: `P` values each. NaN is left blank.
        sensors: `n x 2` points to mark.
        cells: A mesh's triangles or quadrilaterals, as rows of indices into `points`.
        labels: The names of the two inputs.
        transpose: Draw the first input upwards, as suits (latitude, longitude).
        axes: Where to draw: one for the mean, one for `variance` and two for `truth`.
    """
    if isinstance(points, tuple) and len(points) == 2:
        grid = np.meshgrid(*(_array(axis, "points") for axis in points), indexing="ij")
        points = np.stack(grid, -1).reshape(-1, 2)
    order = slice(None, None, -1 if transpose else 1)
    x, y = _array(as_points(points, "points", 2), "points").T[order]
    mean = _values(mean, "mean", len(x))
    shown = mean if truth is None else np.append(mean, _values(truth, "truth", len(x)))
    shared = {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
    panels = {"Mean": (mean, shared)}
    if variance is not None:
        panels["Standard deviation"] = _deviation(variance, len(x)), {"cmap": "magma", "vmin": 0}
    if truth is not None:
        truth = shown[len(x) :]
        worst = np.nanmax(np.abs(mean - truth)) or 1.0
        panels["Truth"] = truth, shared
        panels["Error"] = mean - truth, {"cmap": "RdBu_r", "vmin": -worst, "vmax": worst}
    if axes is None:
        size = (4 * len(panels), 3.2)
        axes = _pyplot().subplots(1, len(panels), figsize=size, layout="constrained")[1]
    panel_axes = np.ravel(np.array(axes))
    if len(panel_axes) != len(panels):
        raise InputError(f"axes holds {len(panel_axes)} axes; pass one for each of {list(panels)}.")
    for ax, (title, (values, style)) in zip(panel_axes, panels.items(), strict=True):
        ax.figure.colorbar(_paint(ax, x, y, values, cells, style), ax=ax)
        if sensors is not None:
            marks = _array(as_points(sensors, "sensors", 2), "sensors").T[order]
            ax.scatter(*marks, s=22, c="white", edgecolors="black", clip_on=False, zorder=3)
        ax.set(title=title, xlabel=labels[order][0], ylabel=labels[order][1])
    return panel_axes[0].figure


def band(
    x: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    observations: tuple[ArrayLike, ArrayLike] | None = None,
    label: str = "Mean and 95% interval",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a mean and its 95% interval along one input, with the truth and `(x, y)` data."""
    x = _array(as_points(x, "x", 1), "x")[:, 0]
    order = np.argsort(x)
    mean, reach = _values(mean, "mean", len(x))[order], 1.96 * _deviation(variance, len(x))[order]
    ax = ax or _new_axes()
    (line,) = ax.plot(x[order], mean, label=label)
    ax.fill_between(x[order], mean - reach, mean + reach, color=line.get_color(), alpha=0.2, lw=0)
    if truth is not None:
        ax.plot(x[order], _values(truth, "truth", len(x))[order], "k--", lw=1, label="Truth")
    if observations is not None:
        sites = _array(as_points(observations[0], "observations", 1), "observations")
        values = _values(observations[1], "observations", len(sites))
        ax.plot(sites, values, "ko", markersize=4, label="Observations")
    ax.legend()
    return ax


def convergence(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    xlabel: str = "Number of points",
    ylabel: str = "Error",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw errors, on a log scale, against numbers of points: `{name: (counts, errors)}`."""
    ax = ax or _new_axes()
    for name, (counts, errors) in curves.items():
        counts = _array(counts, f"The counts of {name}").ravel()
        errors = _values(errors, f"The errors of {name}", len(counts))
        ax.semilogy(counts, errors, "o-", markersize=4, label=name)
        if (counts == counts.round()).all():
            ax.xaxis.set_major_locator(_pyplot().MaxNLocator(integer=True))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend()
    return ax


def discrepancy(
    model: Any,
    X: ArrayLike,
    *,
    sources: Sequence[int] | None = None,
    column: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each simulator's discrepancy: it can be trusted where its band hugs zero.

    Args:
        model: A fitted model with `predict_discrepancy`.
        X: `N x d` points on a line, drawn against their input number `column`.
        sources: The simulators to draw; by default, all.
    """
    X = as_points(X, "X")
    if not -X.shape[1] <= column < X.shape[1]:
        raise InputError(f"column is {column}, but X has {X.shape[1]} inputs, numbered from 0.")
    for source in range(model.num_sources - 1) if sources is None else sources:
        mean, variance = model.predict_discrepancy(X, source=source)
        ax = band(X[:, column], mean, variance, label=f"Source {source}", ax=ax)
    ax = ax or _new_axes()
    ax.axhline(0, color="black", lw=0.8)
    ax.set(xlabel=f"Input {column}", ylabel="Discrepancy, with its 95% interval")
    return ax


def u_pooling(
    mean: ArrayLike, variance: ArrayLike, truth: ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the distribution of the u-values beside the uniform one, and shade the area between."""
    u = _array(metrics.u_values(mean, variance, truth), "u")
    corners = np.repeat(np.concatenate([[0], u, [1]]), 2)[1:-1]
    heights = np.repeat(np.arange(len(u) + 1) / len(u), 2)
    area = metrics.u_pooling(mean, variance, truth)
    ax = ax or _new_axes()
    (line,) = ax.plot(corners, heights, label="Observed")
    ax.plot([0, 1], [0, 1], "k--", lw=1, label="Uniform")
    shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "lw": 0}
    ax.fill_between(corners, heights, corners, label=f"Area {area:.3f}", **shade)
    ax.set(xlabel="u", ylabel="Share of values at or below u", aspect="equal")
    ax.legend()
    return ax


def _paint(
    ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, cells: ArrayLike, style: dict
) -> Any:
    """Colour one panel, and return what its colour bar describes."""
    (xs, column), (ys, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    # Scattered points fill only 1 / P of the grid that their coordinates span.
    if cells is None and len(xs) * len(ys) <= min(10, len(x) / 2) * len(x):
        image = np.full((len(ys), len(xs)), np.nan)
        image[row, column] = values
        return ax.pcolormesh(xs, ys, image, shading="nearest", **style)
    if cells is None:
        # Triangulate in the unit square, so that the units do not shape the triangles.
        unit = [(t - t.min()) / (np.ptp(t) or 1.0) for t in (x, y)]
        try:
            triangles = import_extra("matplotlib.tri", "plot").Triangulation(*unit).triangles
        except (RuntimeError, ValueError):
            return ax.scatter(x, y, c=values, **style)
    else:
        corners = _array(cells, "cells").astype(int)
        if corners.ndim != 2 or corners.shape[1] < 3 or not np.isin(corners, range(len(x))).all():
            raise InputError(f"cells must be rows of 3 or 4 point numbers from 0 to {len(x) - 1}.")
        triangles = np.vstack([corners[:, [0, k, k + 1]] for k in range(1, corners.shape[1] - 1)])
    ax.margins(0)
    blank = np.isnan(values[triangles]).any(1)
    return ax.tripcolor(x, y, values, triangles=triangles, mask=blank, shading="gouraud", **style)


def _array(data: ArrayLike, name: str) -> np.ndarray:
    return as_tensor(data, name).detach().cpu().numpy()


def _values(data: ArrayLike, name: str, count: int) -> np.ndarray:
    values = _array(data, name).ravel()
    if len(values) != count:
        raise InputError(f"{name}: {len(values)} values for {count} points; pass one per point.")
    return values


def _deviation(variance: ArrayLike, count: int) -> np.ndarray:
    variance = _values(variance, "variance", count)
    if (variance < 0).any():
        row = np.argmax(variance < 0)
        raise InputError(f"variance is negative in row {row}; the order is mean, variance, truth.")
    return np.sqrt(variance)


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def _new_axes() -> "Axes":
    return _pyplot().subplots(figsize=(5.5, 3.8), layout="constrained")[1]
