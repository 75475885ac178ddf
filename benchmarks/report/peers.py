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
    "Finished": lambda line: percent(line["finished"] / line["fits"]),
    "Error over the best peer's": lambda line: _span(line["error / best peer's"], _two_places),
    "Coverage": lambda line: percent(line["coverage"][0]),
    "Lowest coverage": lambda line: percent(line["lowest coverage"]),
    "Median NLPD": lambda line: _two_places(line["median nlpd"][0]),
    "Time over MFK's": lambda line: "{:.2g}".format(line["time / MFK's"][0]),
}


def _by_problem(rows):
    """The finished fits of each problem's first design, which every method has."""
    rows = rows[rows.problem.isin(rows.problem[rows.method == "ours"])]
    rows = rows[(rows.status == "ok") & (rows.seed == 0)]
    return pd.concat(rows[rows.method == method] for method in NAMES)


HEADLINE = {
    "**mfgp_torch**": (["ours"], "CoKriging"),
    "SMT": (["MFK", "MFK, one start", "MFCK"], "SMT"),
    "Emukit": (["Emukit", "Emukit, nonlinear"], "Emukit"),
    "BoTorch": (["BoTorch"], "SingleTaskMultiFidelityGP"),
}
"""Each library's models, of which the one with least error is shown, and its optimiser."""


def _cost_of_the_best(studies):
    """The median cost by which a study has measured its pool's best design."""
    regrets = studies.filter(regex=r"^regret_\d+$")
    costs = regrets.columns.str.removeprefix("regret_").astype(int)
    cost = np.median(np.where(regrets == 0, costs, np.inf).min(axis=1))
    return f"over {costs.max()}" if np.isinf(cost) else cost


def headline(compare, optimisation):
    fits = compare[(compare.group == "simulators") & (compare.seed < 3)]
    studies = optimisation[optimisation.problem.isin(fits.problem.str.split("_").str[0])]
    errors = fits.dropna(subset="error").groupby(["method", "problem"]).error.agg(geometric)
    errors, body = errors.groupby("method").median(), []
    for name, (models, optimiser) in HEADLINE.items():
        best = errors[models].idxmin()
        own, error = fits[fits.method == best], errors[best]
        scores = percent(error), percent(own.coverage.mean()), f"{own.seconds.median():.2g}"
        body.append([name, *scores, _cost_of_the_best(studies[studies.method == optimiser])])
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
    """The error over the best peer's, and the coverage, on the groups that guided our defaults."""
    names = ["simulators", "functions", "tables", "fresh"]
    cells = {}
    for line in _summaries(compare[compare.group.isin(names)]):
        error, coverage = line["error / best peer's"][0], line["coverage"][0]
        cells.setdefault(line["method"], {})[line["group"]] = f"{error:.2f}, {coverage:.0%}"
    body = [[NAMES[method], *map(own.get, names)] for method, own in cells.items()]
    yield markdown(["Method", *map(str.capitalize, names)], body)


def compare_unseen(compare):
    lines = _summaries(compare[compare.group == "unseen"])
    body = [[NAMES[line["method"]], *(cell(line) for cell in CELLS.values())] for line in lines]
    yield markdown(["Method", *CELLS], body)


def compare_losses(compare):
    """The problems on which another method has clearly less error, or our intervals are narrow."""
    rivals, behind, narrow = compare[compare.method.isin([*PEERS, "Kriging"])], [], []
    for problem, own in compare[compare.method == "ours"].groupby("problem"):
        pairs = rivals[rivals.problem == problem].merge(own, on="seed").dropna(subset="error_x")
        ratios = (pairs.error_y / pairs.error_x).groupby(pairs.method_x).agg(geometric)
        if ratios.max() > 1.15:
            behind.append((ratios.max(), f"`{problem}` {ratios.max():.1f} ({ratios.idxmax()})"))
        if own.coverage.mean() < 0.85:
            narrow.append(f"`{problem}` ({percent(own.coverage.mean())})")
    listed = ", ".join(text for _, text in sorted(behind, reverse=True))
    yield f"Our error is over 1.15 times a rival's on these: {listed}."
    yield f"Our coverage is under 85% on {' and '.join(narrow) or 'none'}."


def scaling(scaling):
    for (heading,), rows in groups(scaling, "table"):
        rows = rows.drop(columns="table").dropna(axis=1)
        rows = rows[sorted(rows, key=lambda name: name == "Ratio")]
        yield f"{heading}:"
        yield markdown(list(rows), rows.to_numpy())
