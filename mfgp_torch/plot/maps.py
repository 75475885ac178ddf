"""Maps of fields of two inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, import_extra
from mfgp_torch.plot.canvas import as_array, as_deviation, as_flat, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        grid = np.meshgrid(*(as_array(axis, "points") for axis in points), indexing="ij")
        points = np.stack(grid, -1).reshape(-1, 2)
    order = slice(None, None, -1 if transpose else 1)
    x, y = as_array(as_points(points, "points", 2), "points").T[order]
    mean = as_flat(mean, "mean", len(x))
    shown = mean if truth is None else np.append(mean, as_flat(truth, "truth", len(x)))
    shared = {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
    panels = {"Mean": (mean, shared)}
    if variance is not None:
        panels["Standard deviation"] = as_deviation(variance, len(x)), {"cmap": "magma", "vmin": 0}
    if truth is not None:
        truth = shown[len(x) :]
        worst = np.nanmax(np.abs(mean - truth)) or 1.0
        panels["Truth"] = truth, shared
        panels["Error"] = mean - truth, {"cmap": "RdBu_r", "vmin": -worst, "vmax": worst}
    if axes is None:
        size = (4 * len(panels), 3.2)
        axes = pyplot().subplots(1, len(panels), figsize=size, layout="constrained")[1]
    panel_axes = np.ravel(np.array(axes))
    if len(panel_axes) != len(panels):
        raise InputError(f"axes holds {len(panel_axes)} axes; pass one for each of {list(panels)}.")
    for ax, (title, (values, style)) in zip(panel_axes, panels.items(), strict=True):
        ax.figure.colorbar(_paint(ax, x, y, values, cells, style), ax=ax)
        if sensors is not None:
            marks = as_array(as_points(sensors, "sensors", 2), "sensors").T[order]
            ax.scatter(*marks, s=22, c="white", edgecolors="black", clip_on=False, zorder=3)
        ax.set(title=title, xlabel=labels[order][0], ylabel=labels[order][1])
    return panel_axes[0].figure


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
        corners = as_array(cells, "cells").astype(int)
        if corners.ndim != 2 or corners.shape[1] < 3 or not np.isin(corners, range(len(x))).all():
            raise InputError(f"cells must be rows of 3 or 4 point numbers from 0 to {len(x) - 1}.")
        triangles = np.vstack([corners[:, [0, k, k + 1]] for k in range(1, corners.shape[1] - 1)])
    ax.margins(0)
    blank = np.isnan(values[triangles]).any(1)
    return ax.tripcolor(x, y, values, triangles=triangles, mask=blank, shading="gouraud", **style)
