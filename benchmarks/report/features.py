"""The sections of docs/benchmarks.md on tables, large samples, fields, PDEs and design."""

import numpy as np
import pandas as pd

from benchmarks.report.plots import curves, dots
from benchmarks.report.tables import (
    Column,
    count,
    geometric,
    markdown,
    mean,
    median,
    number,
    percent,
    pivot,
    share,
    table,
)

RUNS = Column("seed", np.size)
SCORES = {"Error": mean("error"), "Coverage": share("coverage"), "Seconds": "seconds"}
FIELD_SCORES = {"RMSE": mean("rmse"), "Coverage": share("coverage")}


def designs(designs):
    # Problems, not seeds, are the independent cases.
    rows = designs.assign(missed=designs.coverage < 0.7, error=np.log(designs.error))
    rows = rows.groupby(["design", "problem"], sort=False).mean().reset_index()
    rows = rows.assign(error=np.exp(rows.error))
    error, coverage = Column("error", geometric, interval=True), mean("coverage", percent)
    yield dots(
        "Error and coverage by design", rows, "design", {"Error": error, "Coverage": coverage}
    )
    columns = {"Error": error, "Coverage": coverage, "Fits under 70%": share("missed")}
    yield table(rows, "design", columns | {"Fits that warn": share("warned")})


def ablation(ablation):
    rows = ablation.assign(
        ratio=ablation.error_without / ablation.error,
        loss=(ablation.nlpd_without - ablation.nlpd).clip(-5, 5),
    )
    columns = {
        "Pairs": RUNS,
        "Error without, over with": Column("ratio", geometric, interval=True),
        "NLPD without, less with": mean("loss"),
        "Coverage with": Column("coverage", show="{:.1%}".format),
        "Coverage without": Column("coverage_without", show="{:.1%}".format),
    }
    yield table(rows, "rule where", columns)


def as_it_is(rows):
    shares = rows.filter(regex="coverage|fifth|loudest|^found$")
    rows = rows.assign(**shares.map(percent))
    yield markdown([each[0].upper() + each[1:] for each in rows], rows.itertuples(index=False))


def clean_data(solver_data_clean):
    return as_it_is(solver_data_clean)


def outliers(solver_data_outliers):
    return as_it_is(solver_data_outliers)


def outlier_rules(outlier_rules):
    rows = outlier_rules.set_index("rule").map(percent).rename_axis("rule left out")
    return as_it_is(rows.reset_index())


def gradients(solver_data_gradients):
    return as_it_is(solver_data_gradients)


def varying_noise(solver_data_noise):
    return as_it_is(solver_data_noise)


def correlated_outputs(solver_data_outputs):
    return as_it_is(solver_data_outputs)


def sobol(answers_sobol):
    columns = {"Mean error": "error", "Mean width": "width", "Indices inside": share("inside")}
    columns["Seeds with all inside"] = share("all_inside")
    yield table(answers_sobol, "function cheap_runs", columns)


def reliability(answers_reliability):
    rows = answers_reliability.assign(miss=(answers_reliability.ratio - 1).abs())
    columns = {"Accurate runs": "runs", "Worst final error": Column("miss", np.max, percent)}
    yield table(rows, "problem rule", columns | {"Inside": share("inside")})


def calibration(answers_calibration):
    words = {True: "yes", False: "no"}
    rows = answers_calibration.replace({"model_error": words, "discrepancy": words})
    yield table(rows, "model_error discrepancy", {"Inside": share("inside"), "Width": "width"})


def categories(categories):
    yield dots("Error with categories", categories, "problem", {"Error": mean("error")}, "method")
    yield table(
        categories.sort_values("problem", kind="stable"), "problem method", {"Seeds": RUNS} | SCORES
    )


def outputs(outputs):
    columns = {"RMSE": "rmse", "Coverage": share("coverage"), "Seconds": "seconds"}
    ratios = {
        "Time over one output's": Column("time_over_one_output"),
        "RMSE over separate fits'": Column("error_over_separate"),
    }
    yield dots("Time and error of 49 outputs", outputs, "method", ratios)
    yield table(outputs, "method", columns | ratios)


def continuous_peers(continuous_peers):
    scores = {"Error": mean("error"), "NLPD": mean("nlpd"), "Seconds": mean("seconds")}
    yield dots("Scores with a continuous fidelity", continuous_peers, "problem", scores, "method")
    yield table(continuous_peers, "problem method", SCORES | {"NLPD": mean("nlpd")})


def continuous_mesh(continuous_mesh):
    both = continuous_mesh.rename(columns={"rmse": "size zero"})
    both = both.melt("problem", ["size zero", "finest mesh"])
    yield dots(
        "Error against the known limit", both, "problem", {"RMSE": mean("value")}, "variable"
    )
    columns = {"RMSE at size zero": mean("rmse"), "RMSE of the finest mesh": "finest mesh"}
    columns |= {"Coverage": share("coverage"), "Half width": "half width", "Rate": "rate"}
    yield table(continuous_mesh, "problem", columns)


def fusion_dns(fusion_dns):
    rows = fusion_dns.assign(error=fusion_dns.rmse / fusion_dns.spread)
    scores = {"Error": mean("error"), "Coverage": mean("coverage")}
    yield dots("Fusion of four sources", rows, "method", scores, "fit")
    yield table(rows, "method fit", SCORES)


def _growth(caption, rows):
    yield curves(caption, rows, "points", {"Error": mean("error"), "Seconds": mean("seconds")})
    yield table(rows, "method points", SCORES | {"Peak GB": "peak_gb", "Solver": "solver"})


def large_rough(large_rough):
    yield from _growth("Error and time on the rough field", large_rough)


def large_six(large_six):
    yield from _growth("Error and time on the 6-D problem", large_six)


def large_gpboost(large_gpboost):
    scores = {"Error": mean("error"), "Seconds": mean("seconds")}
    yield dots("Error and time beside GPBoost", large_gpboost, "method", scores)
    yield table(large_gpboost, "method", SCORES | {"Peak GB": "peak_gb"})


def large_smt(large_smt):
    yield table(
        large_smt, "low_points base_points method", {"Error": "error", "Seconds": "seconds"}
    )


def large_wind(large_wind):
    yield table(large_wind, "method", SCORES)


def large_identities(large_identities, large_cluster):
    rows = pd.concat([large_identities, large_cluster])
    yield table(rows, "case", {"Mean": "mean", "Standard deviation": "deviation"})


def fields_maps(fields_maps):
    yield dots("Error of the maps", fields_maps, "method", {"RMSE, K": mean("rmse")}, panel="case")
    yield pivot(fields_maps, "method", "case", mean("rmse"))
    yield "Coverage:"
    yield pivot(fields_maps, "method", "case", mean("coverage", percent))


def physics_weather(physics_weather):
    scores = {"RMSE, K": mean("rmse"), "Coverage, %": mean("coverage")}
    yield dots("Error and coverage on the weather data", physics_weather, "method", scores)
    yield table(physics_weather, "method", scores)


def series_accuracy(series_accuracy):
    gaps = {"RMSE in gaps": "gap_rmse", "Coverage in gaps": share("gap_coverage")}
    scores = {"RMSE": "rmse", "Coverage": share("coverage")}
    yield table(series_accuracy, "case method", scores | gaps)


def series_speed(series_speed):
    sizes = {"Memory, GB": "gigabytes", "Result, GB": "result"}
    yield table(series_speed, "method", {"Fit": "fit", "Field": "predict"} | sizes)


def series_areas(series_areas):
    yield pivot(series_areas, "case", "method", Column("ratio"))


def fields_snapshots(fields_snapshots):
    scores = {"RMSE, K": mean("rmse"), "Seconds": mean("seconds")}
    yield dots("Error and time of a series of fields", fields_snapshots, "case", scores, "method")
    yield table(fields_snapshots, "case method", FIELD_SCORES | {"Seconds": "seconds"})


def fields_rain(fields_rain):
    yield table(fields_rain, "method", FIELD_SCORES | {"Negative means": share("negative")})


def netcdf_files(netcdf_files):
    read = netcdf_files.dropna(subset="error")
    yield (
        f"It reads {len(read)} of {len(netcdf_files)} fields. The largest difference from a file's "
        f"value is {number(read.error.max())} of its spread,\nand {number(read.moved.max())} with "
        "the dimensions reversed and the longitudes shifted."
    )


def physics_speed(physics_speed):
    yield table(
        physics_speed, "method", {"Seconds": "seconds", "Ratio": "ratio", "GB": "gigabytes"}
    )


def pde_accuracy(pde_accuracy):
    names = {"error": "No prior given", "hindsight": "Best in hindsight"}
    both = pde_accuracy.rename(columns=names).melt("problem", list(names.values()))
    yield dots("Error with no prior", both, "problem", {"Error": median("value")}, "variable")
    columns = {
        "Error": median("error"),
        "Best in hindsight": median("hindsight"),
        "Lowest coverage": Column("coverage", np.min, percent),
        "Cost, in solves": median("solves"),
        "Warnings": count("warned"),
    }
    yield table(pde_accuracy, "problem", columns)


def pde_fronts(pde_fronts):
    columns = {"Cheap mean's error": "cheap", "Error": Column("error", geometric)}
    columns |= {"Worst": Column("error", np.max)}
    columns |= {"Lowest coverage": Column("coverage", np.min, percent)}
    columns |= {"Most seconds": Column("seconds", np.max), "Warnings": count("warned")}
    yield table(pde_fronts, "problem prior", columns | {"Draws": RUNS})


def pde_horizon(pde_horizon):
    columns = {"Windows": "windows", "Error": "error", "Coverage": share("coverage")}
    yield table(pde_horizon, "periods", columns | {"Seconds": "seconds", "MB": "megabytes"})


def pde_warnings(pde_warnings):
    wrong, right = pde_warnings[pde_warnings.error > 0.05], pde_warnings[pde_warnings.error < 0.01]
    rows = pde_warnings[pde_warnings.prior == "none"]
    rows = rows.assign(verdict=np.where(rows.warned, "Warned", "Did not warn"))
    errors = {"Largest error": Column("error", np.max)}
    yield dots("Errors with and without a warning", rows, "problem", errors, "verdict")
    columns = {"Error": median("error"), "Its own estimate": median("estimate")}
    columns |= {"Coverage": share("coverage"), "Warnings": count("warned")}
    yield table(rows, "problem", columns)
    yield (
        f"Of these solves and as many with a stock kernel, {len(wrong)} have an error over 5%,\n"
        f"and {wrong.warned.sum()} of those warn. "
        f"Of {len(right)} with an error under 1%, {right.warned.sum()} warn."
    )


def pde_constants(pde_constants):
    columns = {"Truth": "truth", "Estimate": mean("estimate"), "Its deviation": "deviation"}
    yield table(pde_constants, "problem", columns | {"Inside": count("inside"), "Seeds": RUNS})


def burgers_adaptive(burgers_adaptive):
    rows = burgers_adaptive.assign(draw=burgers_adaptive.seed + 1)
    yield curves("The error of each draw", rows, "draw", {"RMS error": Column("rms")})
    columns = {"RMS error": mean("rms"), "Worst": Column("rms", np.max)}
    yield table(rows, "method", columns | {"Coverage": share("coverage"), "Points": "points"})


def burgers_speed(burgers_speed):
    columns = {"Seconds": "seconds", "Factorisations": "factorisations"}
    yield table(burgers_speed, "family", columns | {"Their seconds": "their_seconds"})


def optimisation(optimisation):
    rows = optimisation.sort_values(["method", "problem", "seed"])
    marks = [name for name in rows if name.startswith("regret_")]
    first = rows.groupby("problem").first_regret.transform("mean")
    rows["area"] = rows[marks].mean(axis=1) / first
    shown = rows.problem.isin(["aerofoil", "cof", "hartmann", "hartmann3_box", "useless"])
    steps = rows[shown].melt(["problem", "method"], marks)
    steps["cost"] = steps.variable.str.removeprefix("regret_").astype(int)
    yield curves("Regret against cost", steps, "cost", {"Regret": mean("value")}, panel="problem")
    yield pivot(rows, "problem", "method", mean("area"))
    ours = rows[rows.method == "CoKriging"][["problem", "seed", "area"]]
    rows = rows.merge(ours, on=["problem", "seed"], suffixes=("", "_ours"))
    rows["gap"] = (rows.area - rows.area_ours).where(rows.method != "CoKriging")
    rows = rows[rows.seed <= rows.groupby(["problem", "method"]).seed.max().min()]
    yield "Over all the problems, with the same number of seeds of each:"
    columns = {"Area": "area", "Less ours, by seed": mean("gap")}
    yield table(rows, "method", columns | {"Cheap runs": "cheap_runs", "Top runs": "top_runs"})


def cold_start(studies_cold_start):
    rows = studies_cold_start.assign(gap=lambda each: each.area - each.log_ei_area)
    columns = {"Ours": "area", "LogEI": "log_ei_area", "Ours less LogEI": mean("gap")}
    yield table(rows, "problem", columns | {"Spent on cheap runs": "cheap_spending"})


def failures(studies_failures):
    columns = {"Late runs that succeed": mean("late_successes", percent)}
    columns |= {"Recommendation works": share("recommendation_works"), "Regret": mean("regret")}
    yield table(studies_failures, "problem", columns)


def workers(studies_workers):
    rows = studies_workers.rename(columns={"problem": "run_times"})
    yield table(rows, "run_times", {"Busy": share("busy")})


def cost_aware(cost_aware):
    names = {
        "cost_aware": "Choosing by cost",
        "top_only_cokriging": "Top runs only",
        "top_only_kriging": "Kriging",
    }
    rows = cost_aware.rename(columns=names).melt("problem", list(names.values()))
    yield dots("Error at equal cost", rows, "problem", {"Error": median("value")}, "variable")
    yield pivot(rows, "problem", "variable", median("value"))


def million(large_rough, large_six):
    body = []
    for name, rows in ("A rough 2-D field", large_rough), ("A smooth 6-D function", large_six):
        run = rows[rows.points == 10**6].iloc[0]
        body.append([name, f"{run.error:.2%}", percent(run.coverage), run.seconds, run.peak_gb])
    yield "`SparseCoKriging` on a million cheap points and 100 accurate ones, in one run each:"
    yield markdown(["", "Error over the spread", "Coverage", "CPU-seconds", "Peak GB"], body)
