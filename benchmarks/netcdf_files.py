"""Every field in the NetCDF files of iris-sample-data, read back at its own coordinates.

    python -m benchmarks.netcdf_files

Each variable becomes two members, itself plus and minus one. Their mean is then asked for at up
to 5,000 cells, through a table of the file's own latitudes, longitudes, levels and dates. That is
repeated with the dimensions and columns reversed and all longitudes moved by 137 degrees. Errors
are the largest, as a share of the field's standard deviation.
"""

from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

from benchmarks.common import print_table, save_results
from mfgp_torch import Ensemble, InputError


def largest_error(field, shift):
    angles = {
        coord.standard_name: name
        for name, coord in field.coords.items()
        if coord.ndim and coord.attrs.get("standard_name") in ("latitude", "longitude")
    }
    if "longitude" in angles and (field[angles["longitude"]] > 1000).all():
        angles = {}  # They are all fill values, so the grid's own coordinates are used.
    if east := angles.get("longitude"):
        moved = field[east].astype(float) + shift
        moved = moved.where(moved > 1000, (moved + 180) % 360 - 180)
        field = field.assign_coords({east: field[east].copy(data=moved.values)})
    spanned = {dim for name in angles.values() for dim in field[name].dims}
    names = [*(dim for dim in field.dims if dim not in spanned), *angles.values()]
    usable = field.notnull()
    for name in angles.values():
        usable &= abs(field[name]) < 1000
    cells = np.flatnonzero(usable)[:: int(usable.sum()) // 5000 + 1]
    table = {name: field[name].broadcast_like(field).values.ravel()[cells] for name in names}
    members = field.astype(float) + xr.DataArray([-1, 1], dims="member")
    values = Ensemble.from_xarray(members).mean_at(table).numpy()
    return float(abs(values - field.values.ravel()[cells]).max() / (field.std() or 1))


def fields(path):
    data = xr.load_dataset(path, decode_coords="all")
    angles = [n for n in data if data[n].attrs.get("standard_name") in ("latitude", "longitude")]
    return [a for a in data.set_coords(angles).values() if "units" in a.attrs or len(data) == 1]


def run():
    rows = []
    for path in sorted(Path(iris_sample_data.path).rglob("*.nc")):
        for field in fields(path):
            row = {"file": path.name, "variable": field.name}
            try:
                row |= {"error": largest_error(field, 0), "moved": largest_error(field.T, 137)}
            except InputError as error:
                row["refused"] = str(error)
            rows.append(row)
    return rows


if __name__ == "__main__":
    rows = run()
    save_results("netcdf_files", rows)
    print_table("Largest errors", ["File", "Variable", "As it is", "Moved"], map(dict.values, rows))
