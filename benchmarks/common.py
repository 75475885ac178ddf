"""What the benchmarks share: the data folder, result files and table printing."""

import csv
import os
from pathlib import Path

import numpy as np

DATA = Path(os.environ.get("MFGP_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
RESULTS = Path(__file__).parent / "results"


def read_table(name):
    """Return the columns of a CSV file in the data folder, by title; None if it is absent."""
    if not (DATA / name).exists():
        return None
    with open(DATA / name, newline="") as file:
        header, *rows = csv.reader(file)
    columns = {}
    for title, cells in zip(header, zip(*rows, strict=True), strict=True):
        try:
            columns[title] = np.array(cells, dtype=float)
        except ValueError:
            columns[title] = np.array(cells)
    return columns


def print_table(title, header, rows):
    """Print a Markdown table, with floats to three significant digits."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)


def save_results(name, rows):
    """Write a list of dictionaries to `results/NAME.csv`, from which the docs are generated."""
    RESULTS.mkdir(exist_ok=True)
    with open(RESULTS / f"{name}.csv", "w", newline="") as file:
        titles = list(dict.fromkeys(title for row in rows for title in row))
        writer = csv.DictWriter(file, titles, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()})
