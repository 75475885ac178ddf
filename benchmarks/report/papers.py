"""The sections of docs/reproductions.md."""

import numpy as np
import pandas as pd

from benchmarks.report.plots import curves, dots
from benchmarks.report.tables import (
    UNMEASURED,
    Column,
    count,
    geometric,
    groups,
    markdown,
    mean,
    median,
    pivot,
    share,
    table,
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
    errors = {f"Error at {size} points, %": median(f"error_{size}") for size in (first, last)}
    yield dots("Error before and after adding points", rows, "method", errors)
    held = {
        f"Coverage at {size}, %": Column(f"coverage_{size}", np.median) for size in (first, last)
    }
    paper = {"Paper": "paper"} if rows.paper.notna().any() else {}
    yield table(rows, "method", errors | paper | held)


def physics_branin(physics_branin):
    yield from _two_sizes(physics_branin, 8, 24)


def physics_layouts(physics_layouts):
    yield pivot(physics_layouts, "case", "method", Column("error", geometric))
    yield "Coverage:"
    yield pivot(physics_layouts, "case", "method", share("coverage"))


def physics_bifidelity(physics_bifidelity):
    names = {"phik_gap": "BiPhIK from PhIK, %", "cophik_gap": "CoBiPhIK from CoPhIK, %"}
    names |= {name: f"`{name}`" for name in physics_bifidelity if name.startswith("delta")}
    for moment in ("mean", "variance"):
        names |= {f"{moment}_gap": f"Gap in the {moment}", f"{moment}_bound": "Its bound"}
    body = [
        [v, median(k).text(physics_bifidelity), physics_bifidelity[k].max()]
        for k, v in names.items()
    ]
    yield markdown(["", "Median", "Worst"], body)


def _lifting(rows):
    line = rows[rows.delta_1.notna()].iloc[0]
    return (
        f"With {line.method}, `delta_1` is {line.delta_1:.2g} and `delta_2` is {line.delta_2:.2g}."
    )


def physics_heat(physics_heat):
    yield from _two_sizes(physics_heat, 6, 22)
    rows = physics_heat[
        physics_heat.method.isin(["Kriging", "PhIK", "CoPhIK", "CoPhIK, keep_certain"])
    ]
    yield table(
        rows, "method", {"Dirichlet violation": "dirichlet_violation", "Its bound": "bound"}
    )
    yield _lifting(physics_heat)


def physics_lifting_cost(physics_lifting_cost):
    yield table(physics_lifting_cost, "method", {"Seconds": "seconds", "Saving": "saving"})


def physics_solute(physics_solute):
    yield from _two_sizes(physics_solute, 15, 30)


def physics_kuramoto(physics_kuramoto):
    columns = {"Error, %": "error", "Paper": "paper", "Gap between 0 and 2 pi": "periodicity_gap"}
    yield table(physics_kuramoto[physics_kuramoto.error.notna()], "method", columns)
    yield _lifting(physics_kuramoto)


def _by_size(caption, rows, size, columns):
    yield curves(caption, rows, size, columns)
    figures = {"Error": mean("error"), "Paper": "paper", "Coverage": share("coverage")}
    yield table(pd.concat(own for _, own in groups(rows, "method")), f"method {size}", figures)


def large_toy(large_toy):
    errors = {"Mean error": mean("error"), "Median error": median("error")}
    yield from _by_size("Error on Forrester's function", large_toy, "high_points", errors)


def large_interpolation(large_interpolation):
    columns = {"Error": mean("error"), "Coverage": mean("coverage")}
    yield from _by_size("Interpolation in six inputs", large_interpolation, "low_points", columns)


def large_extrapolation(large_extrapolation):
    columns = {"Error": mean("error"), "Coverage": mean("coverage")}
    yield from _by_size("Extrapolation in six inputs", large_extrapolation, "low_points", columns)


def large_base_points(large_base_points):
    columns = {"Error": "error", "Coverage": share("coverage")}
    yield table(large_base_points, "base_points method", columns)


def disk_accuracy(disk_accuracy):
    error = {"Error": mean("error")}
    yield curves("Error on the disk", disk_accuracy, "accurate_runs", error, panel="output")
    rows = disk_accuracy[disk_accuracy.accurate_runs.isin([20, 80])]
    rows = rows.assign(runs=rows.accurate_runs.astype(str) + " accurate runs")
    yield pivot(rows, "output method", "runs", mean("error"))


def disk_pareto(disk_pareto):
    sums = [name for name in disk_pareto if name not in ("method", "seed")]
    yield table(disk_pareto, "method", {name: Column(name, show="{:.2f}".format) for name in sums})


def _beside_single_fit(rows, keys):
    single = rows[rows.fit == "single"][[*keys.split(), "seed", "rmse", "coverage"]]
    rows = rows[rows.fit == "default"].merge(
        single, on=[*keys.split(), "seed"], suffixes=("", "_1")
    )
    columns = {"RMSE": median("rmse"), "Single fit": median("rmse_1"), "Paper": "paper_rmse"}
    columns |= {"Coverage": share("coverage"), "Single fit's": share("coverage_1")}
    columns |= {"u-pooling": Column("u_pooling", np.median), "Paper's": "paper_u_pooling"}
    return table(rows, keys, columns)


def fusion_examples(fusion_examples):
    rows = fusion_examples.astype({"example": str}).merge(FUSION, "left")
    rows["example"] += np.where(rows.sites == "even", ", even", "")
    paper = rows.drop_duplicates(["example", "method"]).dropna(subset="paper_rmse")
    shown = pd.concat([rows, paper.assign(fit="paper", rmse=paper.paper_rmse)])
    shown["example"] = "Example " + shown.example
    yield dots("Error on the examples", shown, "method", {"RMSE": median("rmse")}, "fit", "example")
    yield _beside_single_fit(rows, "example method")


def fusion_bed(fusion_bed):
    rows = fusion_bed.assign(example="bed", seed=0).merge(FUSION, "left")
    yield _beside_single_fit(
        rows.rename(columns={"suspect": "suspect_value"}), "suspect_value method"
    )


BURGERS = {"RMS error": mean("rms"), "Paper": "paper_rms", "Largest error": "max"}
BURGERS |= {"Paper's": "paper_max", "Coverage": share("coverage"), "Warnings": count("warned")}


def burgers_table(burgers_accuracy):
    rows = burgers_accuracy[burgers_accuracy.section.isin(["Table 2", "5.3"])]
    paper = rows.drop_duplicates("method")
    shown = pd.concat([rows, paper.assign(cheap_runs="paper", rms=paper.paper_rms)])
    yield dots("Error on Burgers' equation", shown, "method", {"RMS": mean("rms")}, "cheap_runs")
    yield table(rows, "cheap_runs method", BURGERS)


def burgers_others(burgers_accuracy):
    rows = burgers_accuracy[~burgers_accuracy.section.isin(["Table 2", "5.3"])]
    yield table(rows, "section method", BURGERS) if len(rows) else UNMEASURED


def burgers_lengths(burgers_lengths):
    columns = BURGERS | {"Solves": Column("seed", np.size)}
    yield table(burgers_lengths, "method", columns)


def burgers_convergence(burgers_convergence):
    error = {"RMS error": Column("rms")}
    yield curves("Error against the points", burgers_convergence, "points", error, "case")
    yield pivot(burgers_convergence, "case", "points", Column("rms"))
