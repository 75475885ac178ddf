"""Labelled fields: the sphere, curvilinear grids, times, Datasets and real files."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mfgp_torch import Ensemble, InputError, ModelWarning, load, save

xr, pd = pytest.importorskip("xarray"), pytest.importorskip("pandas")
SAMPLES = Path(pytest.importorskip("iris_sample_data").path)
RNG = np.random.default_rng(0)
ANYWHERE = {
    "lat": np.r_[90, 90, -90, 89, np.rad2deg(np.arcsin(RNG.uniform(-1, 1, 300)))],
    "lon": np.r_[0, 77, 5, 359.9, RNG.uniform(-400, 400, 300)],
}


def smooth(lat, lon):
    north, east = np.deg2rad(lat), np.deg2rad(lon)
    return np.cos(north) * (np.cos(east) + 2 * np.sin(east) * np.sin(north)) + np.sin(north)


def members_of(field):
    return xr.concat([field - 1, field + 1], "member")


def regular(lon, lat=np.arange(-88.0, 89, 4)):  # noqa: B008
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    return members_of(smooth(grid.lat, grid.lon))


@pytest.mark.parametrize("smoothly", [False, True])
@pytest.mark.parametrize("lon", [(0, 360, 5), (-180, 181, 5), (375, 0, -5)])
def test_a_global_grid_covers_the_seam_and_the_poles(lon, smoothly):
    ensemble = Ensemble.from_xarray(regular(np.arange(*lon)), smooth=smoothly)
    values = ensemble.mean_at(ANYWHERE)
    assert_allclose(values, smooth(**ANYWHERE), atol=1e-3 if smoothly else 6e-3)
    assert_allclose(values[0], values[1], rtol=1e-13)
    X = torch.tensor([[89.0, 1.0], [10.3, -1.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ensemble.mean_at, X)


def test_a_region_across_the_seam_ends_where_its_cells_do():
    ensemble = Ensemble.from_xarray(regular([0, 5, 10, 350, 355]))
    X = {"lat": [0] * 5, "lon": [-2, 358, 371, 180, 349]}
    assert ensemble.contains(X).tolist() == [True, True, False, False, False]
    nearest = ensemble.with_extrapolation().mean_at({"lat": [0, 0], "lon": [-30, 30]})
    assert_allclose(nearest, smooth(0, np.array([-10, 10])))


def curvilinear(shift=0.0):
    grid = xr.Dataset(coords={"j": np.arange(-86.0, 87, 4), "i": np.arange(0.0, 360, 5)})
    lat, lon = xr.broadcast(grid.j + np.sin(np.deg2rad(grid.i)) * (grid.j > 0), grid.i + grid.j / 9)
    field = smooth(lat, lon).assign_coords(nav_lat=lat, nav_lon=(lon + shift) % 360)
    return members_of(field.drop_vars(["i", "j"]))


@settings(max_examples=3, phases=[Phase.generate], deadline=None, derandomize=True)
@given(st.floats(-360, 360))
def test_shifting_and_reordering_change_nothing(shift):
    moved = {"longitude": ANYWHERE["lon"] + shift, "latitude": ANYWHERE["lat"]}
    grid = regular(np.arange(0, 360, 5.0))
    turned = grid.assign_coords(lon=(grid.lon + shift) % 360).sortby("lon")
    for first, second in ((grid, turned), (curvilinear(), curvilinear(shift))):
        expected = Ensemble.from_xarray(first).mean_at(ANYWHERE)
        assert_allclose(expected, smooth(**ANYWHERE), atol=8e-3)
        assert_allclose(Ensemble.from_xarray(second.T).mean_at(moved), expected, atol=1e-9)


def test_a_bare_array_on_a_curvilinear_grid_is_read_as_indices_until_that_is_settled():
    array, X = curvilinear(), [[10.0, 65.0]]
    with pytest.warns(ModelWarning, match="inputs="):
        assert_allclose(Ensemble.from_xarray(array).mean_at(X), array[:, 10, 65].mean())
    with warnings.catch_warnings(action="error"):
        by_index = Ensemble.from_xarray(array, inputs=["j", "i"]).mean_at(X)
        by_place = Ensemble.from_xarray(array, inputs=["nav_lon", "nav_lat"]).mean_at(X)
    assert_allclose(by_index, array[:, 10, 65].mean())
    assert_allclose(by_place, smooth(65, 10), atol=5e-3)


def test_a_curvilinear_grid_with_depths_and_a_mask_that_follows_them():
    array = curvilinear() * xr.DataArray([1, 3.0], {"depth": [100, 0]})
    array = array.where((array.depth == 0) | (array.nav_lat < 30))
    ensemble = Ensemble.from_xarray(array)
    X = {"lat": [10, 50, 50], "lon": [-7, 8, 8], "depth": [25, 10, 90]}
    assert ensemble.contains(X).tolist() == [True, True, False]
    assert_allclose(ensemble.mean_at(pd.DataFrame(X)[:1]), 2.5 * smooth(10, -7), atol=0.01)


def test_the_taper_follows_the_sphere():
    taper = Ensemble.from_xarray(regular(np.arange(0, 360, 5))).with_taper(10).taper
    X = torch.tensor([[0, 359], [0, 1], [0, 3], [89, 0], [89, 180]], dtype=torch.float64)
    assert_allclose(taper(X, X)[[0, 3], [1, 4]], [taper(X, X)[1, 2]] * 2)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_times_and_a_dimension_of_length_one(calendar, tmp_path):
    times = xr.date_range("2001-02-01", periods=2, freq="MS", calendar=calendar)
    array = members_of(xr.DataArray([[0.0], [1.0]], {"time": times, "height": [2.0]}))
    save(Ensemble.from_xarray(array), tmp_path / "file")
    ensemble, share = load(tmp_path / "file"), 7 / (28 if calendar == "standard" else 30)
    assert_allclose(ensemble.mean_at({"time": [np.datetime64("2001-02-08")]}), share)
    assert_allclose(ensemble.mean_at({"height": [2, 2], "time": times}), [0, 1])
    field = ensemble.labels.wrap(ensemble.mean_at(ensemble.points))
    xr.testing.assert_identical(field, array.mean("member"))
    assert not ensemble.contains({"height": [10], "time": times[:1]})


def test_variables_on_their_own_grids_count_alike_in_any_units(tmp_path):
    def noise(**coords):
        shape = [9, *map(len, coords.values())]
        return xr.DataArray(RNG.normal(size=shape), {"member": range(9), **coords})

    data = xr.Dataset({"p": noise(x=[0, 1, 2]), "t": noise(z=[5, 6], x=[0, 1, 2])})
    X = {"x": [0.5, 2], "z": [0, 6], "variable": ["p", "t"]}
    save(Ensemble.from_xarray(data), tmp_path / "file")
    expected = np.c_[data.p[:, :2].mean("x"), data.t[:, 1, 2]]
    assert_allclose(load(tmp_path / "file").members_at(X), expected)
    first, second = (
        Ensemble.from_xarray(data.assign(p=unit * data.p), rank=3).members_at(X)
        for unit in (1, 1e6)
    )
    assert_allclose(second / torch.tensor([1e6, 1]), first)


def test_a_rotated_grid_lies_where_its_file_says():
    data = xr.load_dataset(SAMPLES / "space_weather.nc", decode_coords="all")
    field = data.latitude.where(data.latitude <= 90)  # Its longitudes are all fill values.
    field = data.TEC.copy(data=field.values)
    ensemble = Ensemble.from_xarray(members_of(field), inputs=["lat", "lon"])
    assert len(ensemble.points) == 751
    assert_allclose(ensemble.points[:, 0], ensemble.mean_at(ensemble.points), atol=1e-3)
    # The grid's equator crosses Greenwich at 45 N, and runs eastwards towards 0 N, 90 E.
    places = {"lat": [45, 37.7612], "lon": [0, 39.2315]}
    east = Ensemble.from_xarray(members_of(0 * data.TEC + data.rLon))
    assert_allclose(east.mean_at(places), [0, 30], atol=0.02)
    with pytest.raises(InputError, match="decode_coords"):
        Ensemble.from_xarray(members_of(field.reset_coords(drop=True))).mean_at(places)
