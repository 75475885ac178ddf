"""Small plots of averages with their intervals."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from benchmarks.report.tables import groups, number, title

MARKERS = "osD^vP<X>*"


class Plot(NamedTuple):
    caption: str
    draw: Callable[[], Figure]

    def save(self, path, digest):
        """The file keeps the digest of its results, so that a test can tell when it is stale."""
        raw, notes = io.BytesIO(), PngInfo()
        self.draw().savefig(raw, dpi=90)
        notes.add_text("results", digest)
        image = Image.open(raw).convert("RGB")
        image = image.quantize(48, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        image.save(path, optimize=True, pnginfo=notes)


def panels_of(rows, columns, panel):
    """The heading, rows, axis label and column of each panel."""
    parts = [(key[0], own) for key, own in groups(rows, panel)] if panel else [("", rows)]
    return [(heading, own, *pair) for heading, own in parts for pair in columns.items()]


def points(rows, key, column):
    """Each value of `key`, its average, and the lengths of the two error bars."""
    found = {value: column.estimate(own) for (value,), own in groups(rows, key)}
    middle, lower, upper = np.array(list(found.values())).T
    return list(found), middle, np.array([middle - lower, upper - middle]).clip(0)


def scale(axis, label, column, values):
    """Label the axis of values, and make it logarithmic if they span a factor of 5."""
    axis.set_label_text(label)
    axis.grid(alpha=0.3)
    values, upright = np.array(values)[np.isfinite(values)], axis is axis.axes.yaxis
    if "coverage" in column.name:
        target = 95 if values.max() > 1 else 0.95
        (axis.axes.axhline if upright else axis.axes.axvline)(target, color="grey", ls="--", lw=1)
    elif 0 < 5 * values.min() < values.max():
        axis.axes.set(**{"yscale" if upright else "xscale": "log"})
        steps = (1, 2, 5) if values.max() < 30 * values.min() else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=6))
        axis.set_major_formatter(lambda value, _: number(value).replace(".0e", "e"))
        axis.set_minor_formatter(NullFormatter())
    elif values.min() >= 0:
        end = 1.05 * axis.get_view_interval()[1]
        axis.axes.set(**{"ylim" if upright else "xlim": (0, end)})


def add_legend(figure):
    pairs = [
        pair for ax in figure.axes for pair in zip(*ax.get_legend_handles_labels(), strict=True)
    ]
    if len(handles := {label: handle for handle, label in pairs}) > 1:
        place = {"loc": "outside upper center", "ncols": min(len(handles), 4), "frameon": False}
        figure.legend(handles.values(), handles, **place)
    return figure


def series(rows, own, hue):
    """The rows and the style of each value of `hue`, which is alike in every panel."""
    for i, value in enumerate(rows[hue].unique() if hue else [""]):
        if len(chosen := own[own[hue] == value] if hue else own):
            yield i, chosen, {"color": f"C{i}", "marker": MARKERS[i], "label": number(value)}


def dots(caption, rows, key, columns, hue=None, panel=None):
    """A line of dots for each value of `key`, and a panel for each column and value of `panel`."""

    def draw():
        labels, panels = list(rows[key].unique()), panels_of(rows, columns, panel)
        hues = rows[hue].nunique() if hue else 1
        height = 0.9 + 0.35 * bool(hue) + len(labels) * min(0.2 + 0.05 * hues, 0.45)
        figure = Figure((9, height), layout="constrained")
        axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for ax, (heading, own, label, column) in zip(axes, panels, strict=True):
            shown = []
            for i, chosen, style in series(rows, own, hue):
                values, middle, bars = points(chosen, key, column)
                y = [labels.index(value) + 0.6 * ((i + 0.5) / hues - 0.5) for value in values]
                ax.errorbar(middle, y, xerr=bars, ls="", ms=4, lw=1, **style)
                shown.extend(middle)
            ax.set_title(number(heading), fontsize="medium")
            scale(ax.xaxis, label, column, shown)
        axes[0].set_yticks(range(len(labels)), map(number, labels))
        axes[0].set_ylim(len(labels) - 0.5, -0.5)
        return add_legend(figure)

    return Plot(caption, draw)


def curves(caption, rows, x, columns, hue="method", panel=None):
    """A curve along `x` for each value of `hue`, with panels as in `dots`."""

    def draw():
        panels = panels_of(rows, columns, panel)
        figure = Figure((min(5 * len(panels), 11), 3.2), layout="constrained")
        axes = figure.subplots(1, len(panels), squeeze=False)[0]
        for ax, (heading, own, label, column) in zip(axes, panels, strict=True):
            shown = []
            for _, chosen, style in series(rows, own, hue):
                values, middle, bars = points(chosen.sort_values(x), x, column)
                ax.errorbar(values, middle, bars, ms=4, lw=1, **style)
                shown.extend(middle)
            ax.set_xlabel(title(x))
            if 0 < 20 * own[x].min() < own[x].max():
                ax.set_xscale("log")
                ax.set_xticks(own[x].unique(), map(number, own[x].unique()))
                ax.set_xticks([], minor=True)
            ax.set_title(number(heading), fontsize="medium")
            scale(ax.yaxis, label if len(columns) > 1 or ax is axes[0] else "", column, shown)
        return add_legend(figure)

    return Plot(caption, draw)
