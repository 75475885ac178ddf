"""Maps of fields of two inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.data.cells import as_table
from mfgp_torch.data.columns import Columns
from mfgp_torch.ensemble.cf import ANGLE_NAMES, find_angles
from mfgp_torch.errors import InputError, import_extra
from mfgp_torch.plot.canvas import as_array, as_deviation, as_flat, maths_or_literal, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure
    from matplotlib.ticker import Locator
    from xarray import DataArray


def field(
    points: ArrayLike,
    mean: ArrayLike | None = None,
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

    Labelled arrays bring their own points, names and units: `field(*model.predict_field())`.
    A Dataset gives a row of maps per variable.

    Args:
        points: `P x 2`. Points on a grid, whole or with gaps, are drawn as cells, and others are
            triangulated. A tuple of two axes stands for their whole grid, the second running
            fastest.
        mean: `P` values, like `variance` and `truth`. NaN is left blank.
        sensors: `n x 2` points to mark; with labelled arrays, a table will do.
        cells: A mesh's triangles or quadrilaterals, as rows of indices into `points`.
        labels: The names of the two inputs.
        transpose: Draw the first input upwards, as suits (latitude, longitude).
        axes: Where to draw: one for the mean, one for `variance` and two for `truth`.
    """
    if hasattr(points, "dims") and (mean is None or {*getattr(mean, "dims", ())} == {*points.dims}):
        if cells is not None or all(each is not None for each in (mean, variance, truth)):
            raise InputError("With labelled arrays, pass mean, variance and truth, and no cells.")
        # Those that are given by position come one place early.
        later = [variance, truth] if mean is None else [mean, variance if truth is None else truth]
        return _labelled([points, *later], sensors, labels, transpose, axes)
    if isinstance(points, tuple) and len(points) == 2:
        grid = np.meshgrid(*(as_array(axis, "points") for axis in points), indexing="ij")
        points = np.stack(grid, -1).reshape(-1, 2)
        mean, variance, truth = (_oriented(each, grid[0].shape) for each in (mean, variance, truth))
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
        xlabel, ylabel = map(maths_or_literal, labels[order])
        ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
        ax.xaxis.set_major_locator(_roomy_locator(ax))
    return panel_axes[0].figure


def _roomy_locator(ax: "Axes") -> "Locator":
    """Ticks whose labels cannot touch, however narrow a fixed aspect makes the axes."""
    ticker = import_extra("matplotlib.ticker", "plot")

    class Roomy(ticker.MaxNLocator):  # type: ignore[name-defined]
        def __call__(self) -> np.ndarray:
            # Matplotlib allows a label three times the font's height, and always keeps two.
            self.set_params(nbins=max(ax.xaxis.get_tick_space() * 3 // 4, 1), min_n_ticks=1)
            return super().__call__()

    return Roomy(steps=[1, 2, 2.5, 5, 10])


def _oriented(values: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Values on a grid, which may have come with their two dimensions swapped."""
    array = None if values is None else as_array(values, "The field").squeeze()
    if array is None or array.ndim < 2 or array.shape == shape:
        return array
    if array.shape != shape[::-1]:
        raise InputError(f"The field has shape {array.shape}, but the axes call for {shape}.")
    return array.T


def _labelled(
    fields: list[Any],
    sensors: ArrayLike | None,
    labels: Sequence[str],
    transpose: bool,
    axes: "Sequence[Axes] | None",
) -> "Figure":
    """Draw xarray's mean, variance and truth, of which the last two may be None."""
    names = list(getattr(fields[0], "data_vars", [None]))
    count = 1 + (fields[1] is not None) + 2 * (fields[2] is not None)
    for row, name in enumerate(names):
        arrays: Any = [a if a is None else (a[name] if name else a).squeeze() for a in fields]
        like, (titles, aspect, points, options) = arrays[0], _plane(arrays[0], sensors)
        if axes is None:
            height = aspect * np.divide(*np.ptp(points, axis=0)[::-1]) if aspect else 0.8
            height = np.clip(1 / height if transpose else height, 0.08, 2)
            # Long strips lie one above the other.
            width, across = (10, 1) if height < 0.25 else (4.4, count)
            down = count * len(names) // across
            size = width * across, (0.75 * width * height + 0.9) * down
            axes = pyplot().subplots(down, across, figsize=size, layout="constrained")[1]
        own: Any = np.array_split(np.ravel(np.array(axes)), len(names))[row]
        values = [a if a is None else _cells_of(a, like) for a in arrays]
        options |= {"labels": labels if any(labels) else titles, "transpose": transpose}
        figure = field(points, *values, axes=own, **options)
        for ax in own:
            ax.set_aspect(aspect ** (-1 if transpose else 1) if aspect else "auto")
            unit = filter(None, (like.name, like.attrs.get("units")))
            ax.collections[0].colorbar.set_label("\n".join(maths_or_literal(str(u)) for u in unit))
    return figure


def _cells_of(array: Any, like: "DataArray") -> np.ndarray:
    """The values in the order of `like`'s cells; another file may list them in another."""
    if not hasattr(array, "dims"):
        return np.ravel(_oriented(array, like.shape))  # type: ignore[arg-type]
    east = [name for name, angle in find_angles(like).items() if angle.role == "longitude"]
    for dim in like.indexes.keys() & array.indexes.keys():
        ours, theirs = (np.asarray(a[dim] % 360 if dim in east else a[dim]) for a in (like, array))
        if len(ours) == len(theirs):
            array = array.isel({dim: theirs.argsort()[ours.argsort().argsort()]})
    return array.transpose(*like.dims).values.ravel()


def _plane(
    like: "DataArray", sensors: ArrayLike | None
) -> tuple[list[str], float | None, np.ndarray, dict[str, Any]]:
    """Return an array's axis titles, aspect (None if free), points, and sensors and cells."""
    coords = list(find_angles(like).values())[::-1]
    spherical = len(coords) == 2 and {*coords[0].dims, *coords[1].dims} == set(like.dims)
    coords = coords if spherical else [like[dim] for dim in like.dims[::-1]]
    if len(coords) != 2:
        raise InputError(f"The field has the dimensions {like.dims}; select two, as with sel.")
    table = {str(c.name): c.broadcast_like(like).values.ravel() for c in coords}
    aliases = zip(Columns.of(table), reversed(ANGLE_NAMES.values()), strict=True)
    inputs = Columns(column._replace(aliases=each * spherical) for column, each in aliases)
    points = inputs.read(table).numpy()
    marks = points[:0] if sensors is None else as_array(inputs.read(sensors), "sensors").copy()
    if as_table(sensors, "sensors") is None and like.dims[0] != coords[0].name:
        marks = marks[:, ::-1]  # A bare array follows the dimensions, as an ensemble's inputs do.
    units = ["°E", "°N"] if spherical else [c.attrs.get("units") for c in coords]
    aspect, cells = 1.0 if units[0] and units[0] == units[1] else None, None
    if spherical:  # The map starts after the widest gap in longitude.
        east = np.unique(points[points[:, 0] < points[:, 0].min() + 360, 0])
        gaps = np.diff(east, append=east[0] + 360)
        start = east[gaps.argmax() + 1] - 360 if gaps.max() > 1.5 * gaps[-1] + 10 else east[0]
        for each in (points, marks):
            each[:, 0] = start + (each[:, 0] - start) % 360
        aspect = 1 / np.cos(np.deg2rad((points[:, 1].min() + points[:, 1].max()) / 2))
    if max(c.ndim for c in coords) == 2:
        index = np.arange(like.size).reshape(like.shape)
        cells = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1)
        cells = cells[np.ptp(points[cells, 0], axis=-1) < 180]
    titles = [f"{name}, {unit}" if unit else name for name, unit in zip(table, units, strict=True)]
    return titles, aspect, points, {"sensors": marks if len(marks) else None, "cells": cells}


def _paint(
    ax: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    cells: ArrayLike | None,
    style: dict,
) -> "Collection":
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
