"""The sections of docs/benchmarks.md on tables, large samples, fields, PDEs and design."""

import numpy as np
import pandas as pd

from benchmarks.report.plots import curves, dots
from benchmarks.report.tables import (
    Column,
    Several,
    count,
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
)

SECONDS = Column("seconds", show="{:.2g} s".format)
PLOTTED = {"Error": mean("error"), "Coverage": mean("coverage"), "Seconds": mean("seconds")}


def designs(designs):
    rows = designs.assign(missed=designs.coverage < 0.7)
    columns = {"Error": Column("error", geometric), "Coverage": share("coverage")}
    columns |= {"Fits under 70%": share("missed"), "Fits that warn": share("warned")}
    yield table(rows, "design", columns)


def ablation(ablation):
    rows = ablation.assign(
        ratio=ablation.error_without / ablation.error,
        loss=(ablation.nlpd_without - ablation.nlpd).clip(-5, 5),
        coverage_lost=100 * (ablation.coverage - ablation.coverage_without),
    )
    columns = {
        "Error ratio": Column("ratio", geometric),
        "Rise in NLPD": mean("loss", "{:.2f}".format),
        "Points of coverage lost": Column("coverage_lost", show="{:z.1f}".format),
    }
    yield table(rows, "rule where", columns)


def as_it_is(rows):
    shares = rows.filter(regex="coverage|fifth|loudest|^found$")
    rows = rows.assign(**shares.map(percent))
    yield markdown([each[0].upper() + each[1:] for each in rows], rows.itertuples(index=False))


def clean_data(solver_data_clean):
    rows = solver_data_clean
    yield (
        f"On clean data, {rows.warned.sum()} of {rows.fits.sum()} fits warns. By group, the search "
        f"multiplies the error by {span(rows['error ratio'])}, and the time by "
        f"{span(rows['time ratio'])}."
    )


def outliers(solver_data_outliers):
    rows = solver_data_outliers
    yield (
        f"Fits discount {percent(rows.found.mean())} of them, and wrongly "
        f"{rows['wrongly found'].sum()} sound row. The error is at most "
        f"{rows.discount.max():.2f} times that of a fit without those rows. "
        f'With `outliers="keep"` it is {span(rows.keep)} times, and with BoTorch\'s '
        f"relevance pursuit, on one seed, {span(rows.BoTorch)}."
    )


def outlier_rules(outlier_rules):
    rows = (
        outlier_rules.fillna({"rule": "None"})
        .set_index("rule")
        .map(percent)
        .rename_axis("rule left out")
    )
    return as_it_is(rows.reset_index())


def gradients(solver_data_gradients):
    return as_it_is(solver_data_gradients)


def varying_noise(solver_data_noise):
    rows = solver_data_noise[solver_data_noise.noise != "even"]
    yield (
        f"Coverage is {span(rows['quietest fifth'], percent)} in the quietest fifth of the domain. "
        f"In the loudest it is {span(rows['loudest fifth'], percent)}, against "
        f"{span(rows['loudest, one variance'], percent)} with one variance. The error is "
        f"{span(rows['error ratio'])} of that fit's."
    )


def correlated_outputs(solver_data_outputs):
    rows = solver_data_outputs
    rows = rows.assign(outputs=rows.outputs.str.split(", ").str[1].fillna("simulators"))
    cases, body = ["same rows", "cheap only", "scarce"], []
    for (name,), own in groups(rows, "outputs"):
        lowest = percent(own.filter(like="coverage").min(axis=None))
        body.append([name, *(span(own[case]) for case in cases), lowest])
    yield markdown(["Outputs", *map(str.capitalize, cases), "Lowest coverage"], body)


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
    yield pivot(categories, "problem", "method", Several("error", share("coverage")))
    ours = categories.method.isin(["learned", "one-hot"])
    seconds = categories.groupby([ours, "problem", "method"]).seconds.mean()
    yield f"Our fits take {span(seconds[True])} seconds, and the peers' {span(seconds[False])}."


def outputs(outputs):
    columns = {"RMSE": "rmse", "Coverage": share("coverage"), "Seconds": "seconds"}
    yield table(outputs, "method", columns)


def continuous_peers(continuous_peers):
    scores = PLOTTED | {"NLPD": mean("nlpd")}
    yield dots("Scores with a continuous fidelity", continuous_peers, "problem", scores, "method")


def continuous_mesh(continuous_mesh):
    columns = {"RMSE at size zero": "rmse", "Of the finest mesh": "finest mesh"}
    columns |= {"Coverage": share("coverage"), "Learned order": "rate"}
    yield table(continuous_mesh, "problem", columns)


def fusion_dns(fusion_dns):
    rows = fusion_dns.assign(error=fusion_dns.rmse / fusion_dns.spread)
    yield dots("Fusion of four sources", rows, "method", PLOTTED, "fit")


def large_smt(large_smt):
    ours, theirs = (large_smt[large_smt.method.str.match(name)] for name in ("Ours$", "SMF"))
    yield (
        f"Our error is {span(ours.error)}, in {span(ours.seconds)} seconds. That of SMFK and "
        f"SMFCK is {span(theirs.error)}, in {span(theirs.seconds)}."
    )


def large_identities(large_identities, large_cluster):
    largest = pd.concat([large_identities, large_cluster])[["mean", "deviation"]].max(axis=None)
    yield (
        "With every point a neighbour, or with two Dask workers of which one is killed, the "
        f"posterior is within {number(largest)} of the exact one's spread."
    )


def fields_maps(fields_maps, physics_weather):
    weather = physics_weather.assign(case="Weather", coverage=physics_weather.coverage / 100)
    rows = pd.concat([fields_maps, weather]).query("method != 'CoPhIK, with its noise'")
    yield pivot(rows, "method", "case", Several("rmse", share("coverage")))


def series_accuracy(series_accuracy):
    gaps = Several("gap_rmse", share("gap_coverage"))
    yield "At places without a station:"
    yield pivot(series_accuracy, "method", "case", Several("rmse", share("coverage")))
    yield "At the missing readings:"
    yield pivot(series_accuracy, "method", "case", gaps)


def series_speed(series_speed, series_areas):
    each = (
        f"{row.fit + row.predict:.2g} seconds for {row.method}" for row in series_speed.itertuples()
    )
    yield (
        f"With 30 stations and 10,000 cells, the fit and the field take {' and '.join(each)}. "
        f"The mean of 64 x 64 cells takes {span(series_areas.ratio)} times as long as their map."
    )


def fields_snapshots(fields_snapshots):
    yield pivot(fields_snapshots, "method", "case", Several("rmse", share("coverage"), SECONDS))


def fields_rain(fields_rain):
    columns = {"RMSE": "rmse", "Coverage": share("coverage"), "Negative means": share("negative")}
    yield table(fields_rain, "method", columns)


def netcdf_files(netcdf_files):
    read = netcdf_files.dropna(subset="error")
    yield (
        f"`benchmarks.netcdf_files` reads back {len(read)} of the {len(netcdf_files)} fields of "
        f"`iris-sample-data`, to {number(read[['error', 'moved']].max(axis=None))} of their spread."
    )


def physics_speed(physics_speed):
    product, phik, cophik = physics_speed.seconds[:3]
    yield (
        f"With 100 members on a million nodes and 60 readings, the mean and variance take "
        f"{phik:.2g} seconds with PhIK and {cophik:.2g} with CoPhIK, in "
        f"{physics_speed.gigabytes.max():.2g} GB. One matrix product of that size takes "
        f"{product:.2g}."
    )


def pde_accuracy(pde_accuracy):
    columns = {
        "Error": median("error"),
        "Best in hindsight": median("hindsight"),
        "Lowest coverage": Column("coverage", np.min, percent),
        "Cost, in solves": median("solves"),
        "Warnings": count("warned"),
    }
    yield table(pde_accuracy, "problem", columns)


def pde_fronts(pde_fronts):
    rows = pde_fronts.replace({"prior": {"learned": "Learned prior", "none": "No prior"}})
    cell = Several(Column("error", geometric), SECONDS._replace(average=np.max))
    yield pivot(rows, "problem", "prior", cell)
    learned, none = (own for _, own in groups(rows, "prior"))
    yield (
        f"The cheap runs' mean is off by {span(rows.groupby('problem').cheap.mean(), percent)}. "
        f"With the learned prior, the lowest coverage is {percent(learned.coverage.min())} and "
        f"{learned.warned.sum()} of {len(learned)} solves warn. With none, it is "
        f"{percent(none.coverage.min())} and {none.warned.sum()} warn."
    )


def pde_horizon(pde_horizon):
    columns = {"Windows": "windows", "Error": "error", "Coverage": share("coverage")}
    yield table(pde_horizon, "periods", columns | {"Seconds": "seconds", "MB": "megabytes"})


def pde_warnings(pde_warnings):
    wrong, right = pde_warnings[pde_warnings.error > 0.05], pde_warnings[pde_warnings.error < 0.01]
    yield (
        f"Of {len(wrong)} with an error over 5%, {wrong.warned.sum()} warn. "
        f"Of {len(right)} with an error under 1%, {right.warned.sum()} do."
    )


def pde_constants(pde_constants):
    error = (pde_constants.estimate / pde_constants.truth - 1).abs()
    yield (
        f"The mean error is {error.mean():.1%}, and {pde_constants.inside.sum()} of "
        f"{len(pde_constants)} intervals hold the truth."
    )


def burgers_adaptive(burgers_adaptive, burgers_speed):
    error = burgers_adaptive.groupby("method").rms.mean()
    seconds = burgers_speed.groupby("family").seconds.mean()
    yield (
        f"Our default prior, from the coarse runs, has an error of {number(error['default'])}, or "
        f"{number(error['fixed'])} with the paper's fixed points. A solve with one of the paper's "
        f"kernels takes {span(seconds)} seconds."
    )


def optimisation(optimisation):
    rows = optimisation.sort_values(["method", "problem", "seed"])
    marks = [name for name in rows if name.startswith("regret_")]
    first = rows.groupby("problem").first_regret.transform("mean")
    rows["area"] = rows[marks].mean(axis=1) / first
    shown = rows.problem.isin(["aerofoil", "cof", "hartmann", "hartmann3_box", "useless"])
    steps = rows[shown].melt(["problem", "method"], marks)
    steps["cost"] = steps.variable.str.removeprefix("regret_").astype(int)
    yield curves("Regret against cost", steps, "cost", {"Regret": mean("value")}, panel="problem")
    yield pivot(rows, "problem", "method", Column("area", show="{:.2f}".format))
    ours = rows[rows.method == "CoKriging"][["problem", "seed", "area"]]
    rows = rows.merge(ours, on=["problem", "seed"], suffixes=("", "_ours"))
    rows["gap"] = rows.area - rows.area_ours
    rows = rows[rows.seed <= rows.groupby(["problem", "method"]).seed.max().min()]
    yield "Over the problems that it ran, with five seeds of each:"
    columns = {"Area, less ours": mean("gap", "{:.2f}".format)}
    yield table(rows, "method", columns | {"Cheap runs": "cheap_runs", "Top runs": "top_runs"})


def cold_start(studies_cold_start):
    rows = studies_cold_start.assign(gap=lambda each: each.area - each.log_ei_area)
    columns = {"Ours": "area", "LogEI": "log_ei_area", "Ours less LogEI": mean("gap")}
    yield table(rows, "problem", columns | {"Spent on cheap runs": "cheap_spending"})


def failures(studies_failures):
    columns = {"Late runs that succeed": share("late_successes")}
    columns |= {"Recommendation works": share("recommendation_works"), "Regret": "regret"}
    yield table(studies_failures, "problem", columns)


def workers(studies_workers):
    shares = studies_workers.groupby("problem").busy.mean()
    busy = (f"{part:.0%} of the time with runs of {times}" for times, part in shares.items())
    yield f"Over 40 runs with a checkpoint, four workers are busy {', and '.join(busy)}."


def cost_aware(cost_aware):
    names = {
        "cost_aware": "Choosing by cost",
        "top_only_cokriging": "Top runs only",
        "top_only_kriging": "Kriging",
    }
    rows = cost_aware.rename(columns=names).melt("problem", list(names.values()))
    yield dots("Error at equal cost", rows, "problem", {"Error": median("value")}, "variable")


def large_samples(large_rough, large_six, large_gpboost, large_wind):
    cases = {"rough": large_rough, "one level": large_gpboost, "6-D": large_six, "wind": large_wind}
    rows = pd.concat(own.assign(case=name) for name, own in cases.items())
    columns = {"Error": "error", "Coverage": share("coverage"), "Seconds": "seconds"}
    yield table(rows, "case method points", columns | {"GB": "peak_gb"})


def million(large_rough, large_six):
    rough, smooth = (rows[rows.points == 10**6].iloc[0] for rows in (large_rough, large_six))
    yield (
        f"On a million cheap points, `SparseCoKriging` takes {rough.seconds:.0f} seconds and "
        f"{rough.peak_gb:.1f} GB for a rough 2-D field, and {smooth.seconds:.0f} seconds and "
        f"{smooth.peak_gb:.1f} GB for a smooth 6-D function."
    )
