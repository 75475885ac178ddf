"""The sections of docs/reproductions.md."""

import numpy as np
import pandas as pd

from benchmarks.report.plots import curves, dots
from benchmarks.report.tables import (
    Column,
    Several,
    geometric,
    groups,
    markdown,
    mean,
    median,
    number,
    percent,
    pivot,
    share,
    span,
    table,
    title,
)

# RMSE and u-pooling, from Tables 1 to 4 of the fusion paper.
FUSION = pd.DataFrame(
    [
        ("1", "WS", 0.3448, 0.0639),
        ("1", "PC-DIT", 0.3600, 0.0505),
        ("1", "PC-CSC", 0.3697, 0.0724),
        ("2", "WS", 0.1530, 0.0805),
        ("2", "PC-DIT", 0.1636, 0.0786),
        ("2", "PC-CSC", 0.1573, 0.0924),
        ("3", "WS", 0.5692, 0.0797),
        ("3", "PC-DIT", 0.3329, 0.0952),
        ("3", "PC-CSC", 0.3542, 0.0966),
        ("3", "WS, omega < 10", 0.3598, 0.1035),
        ("3", "WS, omega < 5", 0.2996, 0.0823),
        ("bed", "WS", 0.7402, 0.1210),
        ("bed", "PC-DIT", 0.6884, 0.0706),
        ("bed", "PC-CSC", 0.6925, 0.1410),
    ],
    columns=["example", "method", "paper_rmse", "paper_u_pooling"],
)


def _two_sizes(rows, first, last):
    rows = rows[rows[f"error_{first}"].notna()]
    columns = {
        f"{size} points": Several(
            Column(f"error_{size}", np.median),
            Column(f"coverage_{size}", np.median, "{:.0f}%".format),
        )
        for size in (first, last)
    }
    yield table(rows, "method", columns | ({"Paper": "paper"} if rows.paper.notna().any() else {}))


def physics_branin(physics_branin):
    yield from _two_sizes(physics_branin, 8, 24)


def physics_layouts(physics_layouts):
    cell = Several(Column("error", geometric), share("coverage"))
    yield pivot(physics_layouts, "case", "method", cell)


def physics_bifidelity(physics_bifidelity):
    row = physics_bifidelity.median(numeric_only=True).map(number)
    yield (
        f"At the median, BiPhIK is {row.phik_gap}% from PhIK, and CoBiPhIK {row.cophik_gap}% from "
        f"CoPhIK. `delta_1` is {row.delta_1} and `delta_2` {row.delta_2}. Theorems 2.1 and 2.2 "
        f"bound the gaps in the mean and the variance, {row.mean_gap} and {row.variance_gap}, by "
        f"{row.mean_bound} and {row.variance_bound}."
    )


def _lifting(rows):
    line = rows[rows.delta_1.notna()].iloc[0]
    return (
        f"With {line.method}, `delta_1` is {line.delta_1:.2g} and `delta_2` is {line.delta_2:.2g}."
    )


def physics_heat(physics_heat):
    yield from _two_sizes(physics_heat, 6, 22)
    violation = physics_heat.set_index("method").dirichlet_violation.map(number)
    yield (
        f"On the Dirichlet nodes, the error's 2-norm is {violation['Kriging']} for kriging, "
        f"{violation['PhIK']} for PhIK, {violation['CoPhIK']} for CoPhIK, and "
        f"{violation['CoPhIK, keep_certain']} with `keep_certain`. {_lifting(physics_heat)}"
    )


def physics_lifting_cost(physics_lifting_cost):
    saving = physics_lifting_cost.saving.iloc[-1]
    yield f"Lifting makes the ensemble {saving:.1f} times faster; the paper has 2.5."


def physics_solute(physics_solute):
    yield from _two_sizes(physics_solute, 15, 30)


def physics_kuramoto(physics_kuramoto):
    rows = physics_kuramoto[physics_kuramoto.error.notna()]
    yield table(rows, "method", {"Error": "error", "Paper": "paper"})
    yield f"All are periodic to {number(rows.periodicity_gap.max())}. {_lifting(physics_kuramoto)}"


def _by_size(rows, size):
    """Our error, with the paper's in brackets; and the lowest coverage."""
    sizes, body = sorted(rows[size].unique()), []
    for (method,), own in groups(rows, "method"):
        means = own.groupby(size)[["error", "paper", "coverage"]].mean()
        cells = {at: f"{number(row.error)} ({number(row.paper)})" for at, row in means.iterrows()}
        body.append([method, *map(cells.get, sizes), percent(means.coverage.min())])
    yield markdown([title(size), *sizes, "Lowest coverage"], body)


def large_toy(large_toy):
    return _by_size(large_toy, "high_points")


def large_interpolation(large_interpolation):
    return _by_size(large_interpolation, "low_points")


def large_extrapolation(large_extrapolation):
    return _by_size(large_extrapolation, "low_points")


def large_base_points(large_base_points):
    yield pivot(large_base_points, "method", "base_points", Several("error", share("coverage")))


def disk_accuracy(disk_accuracy):
    error = {"Error": mean("error")}
    yield curves("Error on the disk", disk_accuracy, "accurate_runs", error, panel="output")


def disk_pareto(disk_pareto):
    sums = {"m": "1 m + 0 u", "0.6 m + 0.4 u": "0.6 m + 0.4 u", "u": "0 m + 1 u"}
    columns = {heading: Column(name, show="{:.1f}".format) for heading, name in sums.items()}
    yield table(disk_pareto, "method", columns | {"Feasible": share("Feasible share")})


def fusion_examples(fusion_examples):
    rows = fusion_examples.astype({"example": str}).merge(FUSION, "left")
    rows["example"] += np.where(rows.sites == "even", ", even", "")
    paper = rows.drop_duplicates(["example", "method"]).dropna(subset="paper_rmse")
    paper = paper.assign(fit="paper", rmse=paper.paper_rmse, u_pooling=paper.paper_u_pooling)
    shown = pd.concat([rows, paper]).assign(example=lambda each: "Example " + each.example)
    yield dots("Error on the examples", shown, "method", {"RMSE": median("rmse")}, "fit", "example")
    fused = shown[shown.method.isin(["WS", "PC-DIT", "PC-CSC"])]
    fused.loc[fused.fit == "paper", "coverage"] = np.nan
    yield "The three models' mean u-pooling and coverage:"
    yield pivot(fused, "fit", "example", Several("u_pooling", share("coverage")))


def fusion_bed(fusion_bed):
    rows = fusion_bed[fusion_bed.fit == "default"].assign(example="bed").merge(FUSION, "left")
    paper = rows.drop_duplicates("method").dropna(subset="paper_rmse")
    paper = paper.assign(suspect="paper", rmse=paper.paper_rmse, u_pooling=paper.paper_u_pooling)
    rows = pd.concat([rows, paper])
    rows["suspect"] = rows.suspect.str.capitalize()
    yield pivot(rows, "method", "suspect", Several("rmse", "u_pooling"))


def burgers_table(burgers_accuracy):
    rows = burgers_accuracy[burgers_accuracy.section.isin(["Table 2", "5.3"])]
    paper = rows.drop_duplicates("method")
    paper = paper.assign(cheap_runs="paper", rms=paper.paper_rms, max=paper.paper_max)
    errors = {"RMS error": mean("rms"), "Largest error": mean("max")}
    yield dots(
        "Error on Burgers' equation", pd.concat([rows, paper]), "method", errors, "cheap_runs"
    )
    for (kind,), own in groups(rows, "cheap_runs"):
        coverage = span(own.groupby("method").coverage.mean(), percent)
        warned = f"{own.warned.sum()} of {len(own)} solves warn"
        yield f"With {kind} runs, coverage is {coverage}, and {warned}."


def burgers_others(burgers_accuracy, burgers_lengths):
    rows = burgers_accuracy[~burgers_accuracy.section.isin(["Table 2", "5.3"])]
    rows = pd.concat([rows, burgers_lengths.assign(section="5.1")])
    columns = {"RMS error": "rms", "Paper": "paper_rms", "Coverage": share("coverage")}
    yield table(rows.sort_values("section", kind="stable"), "section method", columns)


def burgers_convergence(burgers_convergence):
    error = {"RMS error": Column("rms")}
    yield curves("Error against the points", burgers_convergence, "points", error, "case")
