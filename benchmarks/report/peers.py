"""The comparison of co-kriging with other libraries, for the README and docs/benchmarks.md."""

import numpy as np
import pandas as pd

from benchmarks.compare import summaries
from benchmarks.peers import PEERS
from benchmarks.report.plots import dots
from benchmarks.report.tables import (
    Column,
    geometric,
    groups,
    markdown,
    mean,
    number,
    percent,
    pivot,
)

NAMES = {"ours": "CoKriging", "ours, single fit": "average=False", "Kriging": "Kriging"}
NAMES |= {"0.1.0": "Release 0.1.0"} | {peer: peer for peer in PEERS}
ERROR = Column("error", geometric, interval=True)


def _summaries(rows):
    found = summaries([row.dropna().to_dict() for _, row in rows.iterrows()])
    return sorted(found, key=lambda line: list(NAMES).index(line["method"]))


def _span(figures, show=number):
    middle, lower, upper = figures
    if np.isnan(middle):
        return ""
    return show(middle) + (f" ({show(lower)} to {show(upper)})" if upper > lower else "")


def _two_places(value):
    return f"{value:.2f}" if abs(value) < 10 else number(value)


CELLS = {
    "Fits finished": lambda line: f"{line['finished']} of {line['fits']}",
    "Error over the best peer's": lambda line: _span(line["error / best peer's"], _two_places),
    "Coverage": lambda line: _span(line["coverage"], percent),
    "Lowest coverage": lambda line: percent(line["lowest coverage"]),
    "Mean NLPD": lambda line: _span(line["mean nlpd"], _two_places),
    "Median NLPD": lambda line: _two_places(line["median nlpd"][0]),
    "Time over MFK's": lambda line: _span(line["time / MFK's"], "{:.2g}".format),
}


def _summary(rows, titles, methods=NAMES):
    lines = [line for line in _summaries(rows) if line["method"] in methods]
    body = [[NAMES[line["method"]], *(CELLS[title](line) for title in titles)] for line in lines]
    return markdown(["Method", *titles], body)


def _by_problem(rows):
    """The finished fits of each problem's first design, which every method has."""
    rows = rows[rows.problem.isin(rows.problem[rows.method == "ours"])]
    rows = rows[(rows.status == "ok") & (rows.seed == 0)]
    return pd.concat(rows[rows.method == method] for method in NAMES)


def headline(compare):
    titles = ["Fits finished", "Error over the best peer's", "Coverage", "Time over MFK's"]
    yield _summary(compare[compare.group == "unseen"], titles, ["ours", *PEERS])


def compare_plot(compare):
    figures = _by_problem(compare)
    peers = figures[figures.method.isin(list(PEERS))].groupby("problem").error.min()
    figures["error"] /= figures.problem.map(peers)
    figures["method"] = figures.method.map(NAMES)
    columns = {"Error over the best peer's": ERROR, "Coverage": mean("coverage")}
    columns["Seconds"] = Column("seconds", geometric, interval=True)
    yield dots("Error, coverage and time of each method", figures, "method", columns, "group")


def compare_fresh(compare):
    yield _summary(compare[compare.group == "fresh"], CELLS)


def compare_functions(compare):
    yield _summary(compare[compare.group == "functions"], CELLS)


def compare_tables(compare):
    yield _summary(compare[compare.group == "tables"], CELLS)


def compare_simulators(compare):
    yield _summary(compare[compare.group == "simulators"], CELLS)


def compare_unseen(compare):
    yield _summary(compare[compare.group == "unseen"], CELLS)


def compare_losses(compare):
    """The problems on which another method has clearly less error, or our intervals are narrow."""
    rivals, body = compare[compare.method.isin([*PEERS, "Kriging"])], []
    for (group, problem), own in compare[compare.method == "ours"].groupby(["group", "problem"]):
        pairs = rivals[rivals.problem == problem].merge(own, on="seed").dropna(subset="error_x")
        ratios = (pairs.error_y / pairs.error_x).groupby(pairs.method_x).agg(geometric)
        if ratios.max() > 1.15 or own.coverage.mean() < 0.85:
            body.append(
                [problem, group, ratios.idxmax(), ratios.max(), percent(own.coverage.mean())]
            )
    yield markdown(["Problem", "Group", "Best rival", "Our error over its", "Our coverage"], body)


def compare_costs(compare):
    body = [
        [line["group"], NAMES[line["method"]]]
        + [_span(line[key], _two_places) for key in ("error / 0.1.0's", "time / 0.1.0's")]
        + [_span(line["time / one start's"], _two_places), percent(line["warned"])]
        for line in _summaries(compare)
        if line["method"].startswith("ours")
    ]
    header = ["Group", "Method", "Error over 0.1.0's", "Time over 0.1.0's", "Time over one start's"]
    yield markdown([*header, "Fits that warn"], body)


def compare_problems(compare):
    figures = _by_problem(compare[compare.method.isin(["ours", "Kriging", *PEERS])])
    figures["method"] = figures.method.map(NAMES)
    yield pivot(figures, "problem", "method", Column("error", show="{:.2g}".format))


def scaling(scaling):
    for (heading,), rows in groups(scaling, "table"):
        rows = rows.drop(columns="table").dropna(axis=1)
        rows = rows[sorted(rows, key=lambda name: name == "Ratio")]
        yield f"{heading}:"
        yield markdown(list(rows), rows.to_numpy())
