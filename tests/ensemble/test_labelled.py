import numpy as np
import pytest
from numpy.testing import assert_allclose

from mfgp_torch import InputError, plot
from mfgp_torch.ensemble import Ensemble

xr = pytest.importorskip("xarray")
da = pytest.importorskip("dask.array")


@pytest.fixture
def array():
    values = np.random.default_rng(0).normal(size=(23, 6, 17)).astype(np.float32) + 280
    values[:9, :, :8] = np.nan
    coords = {"lat": np.linspace(60, 38, 23), "lon": np.arange(17) ** 1.5}
    return xr.DataArray(values, dims=("lat", "run", "lon"), coords=coords)


def test_inputs_follow_the_order_of_the_dimensions(array):
    X = np.array([[40.3, 50.0], [59.0, 41.0]])
    grid = Ensemble.from_grid([array.lat, array.lon], array.values.transpose(1, 0, 2))
    assert_allclose(Ensemble.from_xarray(array, "run").members_at(X), grid.members_at(X))
    assert_allclose(Ensemble.from_xarray(array.T, "run").members_at(X[:, ::-1]), grid.members_at(X))


@pytest.mark.parametrize("chunks", [{"lat": 2, "lon": 2}, {"run": 1}, {}])
@pytest.mark.parametrize("size", [{"rank": 2}, {"share": 0.8}])
def test_chunked_compression_equals_that_in_memory(array, chunks, size):
    expected = Ensemble.from_xarray(array, "run").compress(**size)
    actual = Ensemble.from_xarray(array.chunk(chunks), "run", **size)
    X = expected.points
    assert actual.rank == expected.rank
    assert_allclose(actual.points, X)
    assert_allclose(actual.members_at(X), expected.members_at(X), rtol=1e-12)
    assert_allclose(actual.evaluate(X)[1].abs(), expected.evaluate(X)[1].abs(), atol=1e-10)


def test_chunked_compression_never_holds_the_whole_array():
    import tracemalloc

    import dask

    values = da.random.default_rng(0).normal(size=(40, 320, 400), chunks=(40, 10, 400))
    array = xr.DataArray(values, dims=("member", "x", "y"))
    with dask.config.set(scheduler="synchronous"):
        Ensemble.from_xarray(array[:, :20], rank=2)  # so that imports are not counted
        tracemalloc.start()
        Ensemble.from_xarray(array, rank=2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 3


def test_bad_input(array):
    with pytest.raises(InputError, match="member_dim"):
        Ensemble.from_xarray(array)
    with pytest.raises(InputError, match="a DataArray or a Dataset"):
        Ensemble.from_xarray(array.values, "run")
    for inputs in (["lat"], ["lat", "lon", "depth"], ["lat", "lat"]):
        with pytest.raises(InputError, match="inputs"):
            Ensemble.from_xarray(array, "run", inputs=inputs)
    array[12, 4, 3] = np.nan
    with pytest.raises(InputError, match=r"member 4 at point \[12, 3\]"):
        Ensemble.from_xarray(array.chunk(lat=5), "run", rank=2)


@pytest.fixture
def plane():
    """Members that are linear in both inputs, at which the last has the value 3 * 41.5 + 12."""
    lat, lon = xr.Coordinates({"lat": [40.0, 41, 42], "lon": [10.0, 11, 12, 13]}).values()
    return xr.DataArray([1, 2, 3], dims="member") * lat + lon


def test_stations_may_be_stacked_or_have_names(plane):
    stacked = plane.stack(station=("lat", "lon"))
    named = stacked.reset_index("station").assign_coords(station=list("abcdefghijkl"))
    for each in (stacked, named):
        members = Ensemble.from_xarray(each).members_at({"lon": [12], "lat": [41.5]})
        assert_allclose(members[-1], 136.5, atol=0.01)


def test_plain_coordinates_may_share_their_dimensions(plane):
    y, x = (("j", "i"), 0 * plane[0].values + plane.lat.values[:, None]), ("i", plane.lon.values)
    curved = xr.DataArray(plane.values, {"y": y, "x": x}, ("member", "j", "i"))
    for each in (curved, curved.T, curved.stack(node=("j", "i"))):
        ensemble = Ensemble.from_xarray(each, inputs=["x", "y"])
        assert_allclose(ensemble.members_at([[12, 41.5]])[-1], 136.5)
        field = ensemble.labels.wrap(ensemble.mean_at(ensemble.points))
        assert_allclose(field, each.mean("member"))


def test_named_axes_of_a_grid_match_a_table(plane):
    ensemble = Ensemble.from_grid([plane.lat, plane.lon], plane)
    assert_allclose(ensemble.members_at({"lon": [12], "lat": [41.5]})[-1], 136.5)


def test_a_long_axis_is_no_longitude(plane):
    beam = plane[:, 0].rename(lon="long").assign_coords(long=[0, 9, 99, 999])
    assert_allclose(Ensemble.from_xarray(beam).mean_at([549.0]), 92.5)


def test_the_ends_of_a_float32_axis_are_inside():
    ensemble = Ensemble.from_grid([np.float32([250.1, 250.2, 250.4])], np.eye(3))
    assert ensemble.contains([250.099, 250.1, 250.4, 250.401]).tolist() == [0, 1, 1, 0]


def test_a_map_takes_its_arrays_by_keyword_and_by_label(plane):
    figure, mean = pytest.importorskip("matplotlib.figure").Figure(), plane[0]
    for truth in (mean[::-1].T.assign_coords(lon=mean.lon - 360), mean.values):
        axes = figure.subplots(1, 4)
        plot.field(mean, variance=0 * mean + 4, truth=truth, axes=axes)
        assert_allclose(axes[1].collections[0].get_array(), 2)
        assert_allclose(axes[3].collections[0].get_array(), 0)
