"""Averages with bootstrap intervals, and Markdown tables of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

FEWEST_FOR_INTERVAL = 5
UNMEASURED = "*This has not been measured for the present code.*"


def geometric(values, axis=None):
    return np.exp(np.log(values).mean(axis=axis))


def number(value):
    """Three digits, or two with an exponent."""
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if value and not 1e-4 <= abs(value) <= 1e6:
        return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def percent(value):
    return f"{value:.0%}"


class Column(NamedTuple):
    """How to summarise one column of a result file over a group's rows."""

    name: str
    average: Callable = np.mean
    show: Callable = number
    interval: bool = False

    def estimate(self, rows):
        """The average, and the ends of its 95% interval; NaN for what the rows cannot give."""
        values = rows[self.name].dropna().to_numpy(float)
        ends = np.nan, np.nan
        if len(values) >= FEWEST_FOR_INTERVAL and np.ptp(values) > 0:
            # RandomState's stream is the same in every release of NumPy.
            draws = values[np.random.RandomState(0).randint(len(values), size=(2000, len(values)))]
            ends = np.quantile(self.average(draws, axis=1), [0.025, 0.975])
        return self.average(values) if len(values) else np.nan, *ends

    def text(self, rows):
        values = rows[self.name].dropna()
        if len(values) and isinstance(values.iloc[0], str):
            return values.iloc[0]
        middle, lower, upper = self.estimate(rows)
        if np.isnan(middle):
            return ""
        if not self.interval or np.isnan(lower):
            return self.show(middle)
        return f"{self.show(middle)} ({self.show(lower)} to {self.show(upper)})"


class Several:
    """Figures that share a cell."""

    def __init__(self, *columns):
        self.columns = [Column(each) if isinstance(each, str) else each for each in columns]

    def text(self, rows):
        return ", ".join(filter(None, (each.text(rows) for each in self.columns)))


def span(values, show=number):
    least, most = show(values.min()), show(values.max())
    return least if least == most else f"{least} to {most}"


def mean(name, show=number):
    return Column(name, np.mean, show, interval=True)


def median(name, show=number):
    return Column(name, np.median, show, interval=True)


def share(name):
    return Column(name, show=percent)


def count(name):
    return Column(name, np.sum)


def markdown(header, rows):
    head, *body = ("| " + " | ".join(map(number, line)) + " |" for line in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body])


def title(name):
    return name.replace("_", " ").capitalize()


def groups(rows, keys):
    return rows.groupby(keys.split(), sort=False, dropna=False)


def table(rows, keys, columns):
    """A line for each combination of the space-separated `keys`; `columns` maps titles to cells."""
    columns = {k: Column(v) if isinstance(v, str) else v for k, v in columns.items()}
    body = [[*key, *(c.text(own) for c in columns.values())] for key, own in groups(rows, keys)]
    return markdown([*map(title, keys.split()), *columns], body)


def pivot(rows, keys, across, column):
    """The same, with one figure, and a column for each value of `across`."""
    values = rows[across].unique()
    body = [
        [*key, *(column.text(own[own[across] == value]) for value in values)]
        for key, own in groups(rows, keys)
    ]
    return markdown([*map(title, keys.split()), *values], body)
