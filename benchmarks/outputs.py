"""The 49 outputs of the matter power spectrum: principal components against separate fits.

The data are those of Ho, Bird and Shelton, "Multi-fidelity emulation for the matter power spectrum
using Gaussian processes": 50 cheap and 3 accurate runs to train on, and 10 accurate runs to test.
A time is the CPU time to build, fit and predict, and that of one output is the mean over all 49.
The fits are deterministic, so the repeats differ in their times only.

    python -m benchmarks.outputs
"""

import time

import numpy as np

import mfgp_torch as mf
from benchmarks.common import print_table, read_table, save_results

INPUTS = ["Omega0", "Omega_b", "h", "A_s", "n_s"]
OUTPUTS = [f"y{index:02}" for index in range(49)]


def measure(train, test, method):
    start = time.process_time()
    model = mf.CoKriging.from_table(
        train, INPUTS, OUTPUTS, "fidelity", ["low", "high"], multi_output=method
    ).fit()
    mean, variance = (each.numpy() for each in model.predict(test))
    seconds = time.process_time() - start
    truth = np.stack([test[name] for name in OUTPUTS], -1)
    squares = (mean - truth) ** 2
    return {
        "method": method,
        "rmse": squares.mean() ** 0.5,
        "relative_error": (squares.mean(0) ** 0.5 / truth.std(0)).mean(),
        "coverage": (squares < 1.96**2 * variance).mean(),
        "seconds": seconds,
    }


def main(repeats=3):
    table = read_table("matter_power.csv")
    if table is None:
        return print("Skipped: matter_power.csv is not in the data folder.")
    train, test = (
        {name: column[table["split"] == part] for name, column in table.items()}
        for part in ("train", "test")
    )
    measure(train, test, "components")  # The first fit of a process pays for imports.
    rows = []
    for repeat in range(repeats):
        separate, joint = (measure(train, test, each) for each in ("independent", "components"))
        for row in (separate, joint):
            row["time_over_one_output"] = len(OUTPUTS) * row["seconds"] / separate["seconds"]
            row["error_over_separate"] = row["rmse"] / separate["rmse"]
            rows.append({"repeat": repeat, **row})
    print_table("Matter power spectrum", list(rows[0]), [row.values() for row in rows])
    save_results("outputs", rows)


if __name__ == "__main__":
    main()
