"""Figures along one input or one count."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_torch import metrics
from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError
from mfgp_torch.plot.canvas import (
    as_array,
    as_deviation,
    as_flat,
    literal,
    maths_or_literal,
    new_axes,
    pyplot,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def band(
    x: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
    observations: tuple[ArrayLike, ArrayLike] | None = None,
    label: str = "Mean and 95% interval",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a mean and its 95% interval along one input, with the truth and `(x, y)` data.

    The interval is Gaussian, unless `interval` gives its ends: pass `model.interval(x)` for a
    model with an outcome transform.
    """
    x = as_array(as_points(x, "x", 1), "x")[:, 0]
    order = np.argsort(x)
    mean, reach = as_flat(mean, "mean", len(x))[order], 1.96 * as_deviation(variance, len(x))[order]
    lower, upper = mean - reach, mean + reach
    if interval is not None:
        lower, upper = (as_flat(end, "interval", len(x))[order] for end in interval)
    ax = ax or new_axes()
    (line,) = ax.plot(x[order], mean, label=maths_or_literal(label))
    ax.fill_between(x[order], lower, upper, color=line.get_color(), alpha=0.2, lw=0)
    if truth is not None:
        ax.plot(x[order], as_flat(truth, "truth", len(x))[order], "k--", lw=1, label="Truth")
    if observations is not None:
        sites = as_array(as_points(observations[0], "observations", 1), "observations")
        values = as_flat(observations[1], "observations", len(sites))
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
    ax = ax or new_axes()
    for name, (counts, errors) in curves.items():
        counts = as_array(counts, f"The counts of {name}").ravel()
        errors = as_flat(errors, f"The errors of {name}", len(counts))
        ax.semilogy(counts, errors, "o-", markersize=4, label=maths_or_literal(str(name)))
        if (counts == counts.round()).all():
            ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))
    ax.set(xlabel=maths_or_literal(xlabel), ylabel=maths_or_literal(ylabel))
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
    X = model.inputs.read(X) if hasattr(model, "inputs") else as_points(X, "X")
    simulators = getattr(model, "sources", range(model.num_sources))[:-1]
    if not -X.shape[1] <= column < X.shape[1]:
        raise InputError(f"column is {column}, but X has {X.shape[1]} inputs, numbered from 0.")
    for source in simulators if sources is None else sources:
        mean, variance = model.predict_discrepancy(X, source=source)
        ax = band(X[:, column], mean, variance, label=f"Source {literal(source)}", ax=ax)
    ax = ax or new_axes()
    ax.axhline(0, color="black", lw=0.8)
    ax.set(xlabel=f"Input {column}", ylabel="Discrepancy, with its 95% interval")
    return ax


def u_pooling(
    mean: ArrayLike, variance: ArrayLike, truth: ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the distribution of the u-values beside the uniform one, and shade the area between."""
    u = as_array(metrics.u_values(mean, variance, truth), "u")
    corners = np.repeat(np.concatenate([[0], u, [1]]), 2)[1:-1]
    heights = np.repeat(np.arange(len(u) + 1) / len(u), 2)
    area = metrics.u_pooling(mean, variance, truth)
    ax = ax or new_axes()
    (line,) = ax.plot(corners, heights, label="Observed")
    ax.plot([0, 1], [0, 1], "k--", lw=1, label="Uniform")
    label = f"Area {area:.3f}"
    ax.fill_between(corners, heights, corners, label=label, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="u", ylabel="Share of values at or below u", aspect="equal")
    ax.legend()
    return ax
