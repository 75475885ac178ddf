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
)

NAMES = {"ours": "CoKriging", "ours, single fit": "average=False", "Kriging": "Kriging"}
NAMES |= {peer: peer for peer in PEERS}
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
    "Median NLPD": lambda line: _two_places(line["median nlpd"][0]),
    "Time over MFK's": lambda line: _span(line["time / MFK's"], "{:.2g}".format),
}


def _summary(rows):
    lines = _summaries(rows)
    body = [[NAMES[line["method"]], *(cell(line) for cell in CELLS.values())] for line in lines]
    return markdown(["Method", *CELLS], body)


def _by_problem(rows):
    """The finished fits of each problem's first design, which every method has."""
    rows = rows[rows.problem.isin(rows.problem[rows.method == "ours"])]
    rows = rows[(rows.status == "ok") & (rows.seed == 0)]
    return pd.concat(rows[rows.method == method] for method in NAMES)


HEADLINE = {
    "**mfgp_torch**": ("ours", "CoKriging"),
    "SMT, MFK": ("MFK", None),
    "SMT, MFCK": ("MFCK", None),
    "Emukit, nonlinear": ("Emukit, nonlinear", None),
    "BoTorch, multi-fidelity": ("BoTorch", "SingleTaskMultiFidelityGP"),
    "BoTorch, accurate runs only": (None, "SingleTaskGP"),
}
"""Each line's method in the comparison of fits, and in that of optimisers."""


def _cost_of_the_best(studies):
    """The median cost by which a study has measured its pool's best design."""
    regrets = studies.filter(regex=r"^regret_\d+$")
    costs = regrets.columns.str.removeprefix("regret_").astype(int)
    return np.median(np.where(regrets == 0, costs, np.inf).min(axis=1))


def headline(compare, optimisation):
    fits = compare[(compare.group == "simulators") & (compare.seed < 3)]
    studies = optimisation[optimisation.problem.isin(fits.problem.str.split("_").str[0])]
    body = []
    for name, (model, optimiser) in HEADLINE.items():
        own, cells = fits[fits.method == model], ["", "", "", ""]
        if model:
            error = own.groupby("problem").error.agg(geometric).median()
            cells[:3] = percent(error), percent(own.coverage.mean()), f"{own.seconds.median():.2g}"
        if optimiser:
            cells[3] = _cost_of_the_best(studies[studies.method == optimiser])
        body.append([name, *cells])
    yield markdown(["", "Error", "Coverage", "Seconds", "Cost of an optimisation"], body)


def compare_plot(compare):
    figures = _by_problem(compare)
    peers = figures[figures.method.isin(list(PEERS))].groupby("problem").error.min()
    figures["error"] /= figures.problem.map(peers)
    figures["method"] = figures.method.map(NAMES)
    columns = {"Error over the best peer's": ERROR, "Coverage": mean("coverage")}
    columns["Seconds"] = Column("seconds", geometric, interval=True)
    yield dots("Error, coverage and time of each method", figures, "method", columns, "group")


def compare_others(compare):
    """The error over the best peer's, and the coverage, on the remaining groups."""
    names = ["functions", "tables", "fresh"]
    cells = {}
    for line in _summaries(compare[compare.group.isin(names)]):
        error, coverage = line["error / best peer's"][0], line["coverage"][0]
        cells.setdefault(line["method"], {})[line["group"]] = f"{error:.2f}, {coverage:.0%}"
    body = [[NAMES[method], *(own[name] for name in names)] for method, own in cells.items()]
    yield markdown(["Method", *map(str.capitalize, names)], body)


def compare_simulators(compare):
    yield _summary(compare[compare.group == "simulators"])


def compare_unseen(compare):
    yield _summary(compare[compare.group == "unseen"])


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


def scaling(scaling):
    for (heading,), rows in groups(scaling, "table"):
        rows = rows.drop(columns="table").dropna(axis=1)
        rows = rows[sorted(rows, key=lambda name: name == "Ratio")]
        yield f"{heading}:"
        yield markdown(list(rows), rows.to_numpy())
