"""The CF conventions on the way in and out, and histories with gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import mfgp_torch as mf
from mfgp_torch import Ensemble, InputError, ModelWarning, PhIK

xr, pd = pytest.importorskip("xarray"), pytest.importorskip("pandas")
VALUES = 280 + np.random.default_rng(0).normal(size=(6, 4, 5))
AXES = {"y": np.arange(4.0), "x": np.arange(5.0)}
PLACE = {"x": [2.0], "y": [2.0]}


def runs(values=VALUES, **attrs):
    return xr.DataArray(values, AXES, ("member", "y", "x"), "t", attrs)


def prior_mean(data, *args):
    return PhIK(None, None, Ensemble.from_xarray(data, *args)).predict_field()[0]


@pytest.mark.parametrize(
    ("attrs", "scale"),
    [
        ({"valid_range": [200.0, 330.0]}, 1),
        ({"valid_min": 200.0}, 1),
        ({"missing_value": -999.0}, 1),
        ({"_FillValue": np.int16(-999), "scale_factor": 0.01}, 100),
        ({"valid_min": np.int16(20000), "scale_factor": 0.01}, 100),
    ],
)
def test_missing_values_are_masked(attrs, scale):
    stored = (VALUES * scale).astype(np.int16 if scale > 1 else float)
    stored[:, 0, 0] = -999
    expected = np.where(stored[0] > 0, stored.mean(0) / scale, np.nan)
    for each in runs(stored, **attrs), xr.decode_cf(runs(stored, **attrs).to_dataset()).t:
        mean = prior_mean(each)
        assert_allclose(mean, expected, rtol=1e-6)
        assert not mean.attrs


def test_a_range_that_arithmetic_has_outdated_is_ignored():
    with pytest.warns(ModelWarning, match="valid range"):
        assert_allclose(prior_mean(runs(VALUES - 280, valid_min=200.0)), VALUES.mean(0) - 280)


def test_a_written_file_keeps_its_projection_and_bounds(tmp_path):
    crs = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
    data = runs(grid_mapping="crs", units="K").to_dataset().assign(crs=((), 0, crs))
    data["x_edges"] = ("x", "nv"), AXES["x"][:, None] + [-0.5, 0.5]
    data["periods"] = ("member", "nv"), np.zeros((6, 2))
    data["member"] = "member", range(6), {"climatology": "periods"}
    data.x.attrs["bounds"] = "x_edges"
    joined = xr.concat([data.isel(member=[k]) for k in range(6)], "member", data_vars="all")
    mf.save(PhIK(PLACE, [280.5], Ensemble.from_xarray(joined), noise=0.1), tmp_path / "model")
    model = mf.load(tmp_path / "model")
    model.to_dataset().to_netcdf(tmp_path / "out.nc")
    out = xr.load_dataset(tmp_path / "out.nc")
    assert_allclose([out.t, out.t_variance], [each.t for each in model.predict_field()])
    assert out.t.grid_mapping == out.t_variance.grid_mapping == "crs"
    assert (
        out.crs.standard_parallel.tolist() == [30, 60] and out.t.ancillary_variables == "t_variance"
    )
    assert_allclose(out[out.x.bounds], data.x_edges)
    assert not {"bounds", "grid_mapping"} & {*prior_mean(data.t).attrs, *prior_mean(data.t).x.attrs}


def test_each_variable_lies_where_its_coordinates_attribute_says():
    (j, i), data = np.mgrid[:6.0, :7.0], {}
    for name, shift in ("t", 0.0), ("u", 0.5):
        lat = 10 + shift + j + 0.1 * i
        data[f"phi_{name}"] = ("j", "i"), lat, {"units": "degrees_north"}
        data[f"lam_{name}"] = ("j", "i"), 20 + i + 0.1 * j, {"units": "degrees_east"}
        data[name] = (
            ("member", "j", "i"),
            [lat - 1, lat + 1],
            {"coordinates": f"lam_{name} phi_{name}"},
        )
    for each in xr.Dataset(data), xr.decode_cf(xr.Dataset(data)):
        place = {"lat": 13.0, "lon": 23.0, "variable": ["t", "u"]}
        assert_allclose(Ensemble.from_xarray(each).mean_at(place), 13, atol=0.01)


def test_the_nodes_of_a_curvilinear_grid_know_their_places():
    j, i = np.mgrid[:4, :5]
    data = runs().assign_coords(lat=(("y", "x"), 30 + j + 0.2 * i), lon=(("y", "x"), 40.0 + i))
    ensemble = Ensemble.from_xarray(data.where(data.x + data.y > 0))
    model = PhIK({"lat": [31.0], "lon": [42.0]}, [280.0], ensemble, noise=0.1)
    assert_allclose(model.predict(ensemble.points)[0], model.predict_field()[0].values.ravel()[1:])


def test_coordinates_of_any_type_come_back():
    cftime, hours = pytest.importorskip("cftime"), pd.date_range("2020", None, 4, "h")
    ancient = cftime.num2date(np.arange(4) - 365 * 6000, "days since 0001-01-01", "noleap")
    for axis in pd.Index(range(4), dtype="Int64"), hours.tz_localize("Europe/Oslo"), ancient:
        data = xr.DataArray(VALUES[..., 0], {"s": axis}, ("member", "s"))
        assert_allclose(Ensemble.from_xarray(data).mean_at({"s": axis[2:3]}), data[:, 2].mean())
        assert list(prior_mean(data).indexes["s"]) == list(axis)
    coords = {"lat": ("s", [0, 1, 0, 1.0]), "lon": ("s", [0, 0, 1, 1.0])}
    named = data.assign_coords(coords | {"s": np.array("Tromsø Bodø a b".encode().split())})
    assert prior_mean(named).s.values.tolist() == ["Tromsø", "Bodø", "a", "b"]


def test_dimensions_of_members_are_pooled():
    data = xr.DataArray(VALUES, {"x": AXES["x"]}, ("run", "year", "x"))
    members = Ensemble.from_xarray(data, ["run", "year"]).members_at(AXES["x"])
    assert_allclose(members, VALUES.reshape(24, 5))
    with pytest.raises(InputError, match="member_dim"):
        Ensemble.from_xarray(data, ["run", "day"])


def test_a_basis_with_slopes_is_refused():
    skfem = pytest.importorskip("skfem")
    basis = skfem.Basis(skfem.MeshTri(), skfem.ElementTriMorley())
    with pytest.raises(InputError, match="Lagrange"):
        Ensemble.from_mesh(basis, np.eye(2, basis.N))


@pytest.mark.parametrize(
    ("ours", "alike", "other"),
    [
        ("K", ["kelvin", "degK", "degrees_K"], ["degC", "Celsius", "k m"]),
        ("degC", ["°C", "degrees Celsius", "degree_C"], ["degF"]),
        ("m s-1", ["m/s", "m s**-1", "metres per second", "m.s^-1"], ["km/h", "m s", "knots"]),
        ("1", ["fraction", "1.0"], ["%", "1e-3"]),
    ],
)
def test_units_are_compared_by_meaning(ours, alike, other):
    ensemble = Ensemble.from_xarray(runs(units=ours))
    for units in alike:
        PhIK(PLACE, xr.DataArray([280.0], attrs={"units": units}), ensemble)
    for units in other:
        with pytest.warns(ModelWarning, match="units"):
            PhIK(PLACE, xr.DataArray([280.0], attrs={"units": units}), ensemble)


@pytest.mark.parametrize("seed", range(3))
def test_clouds_leave_the_moments_nearly_as_they_were(seed):
    fields, cover = gaussian_filter(
        np.random.default_rng(seed).normal(size=(2, 60, 16, 16)), (0, 0, 2.5, 2.5)
    )
    cloudy = np.where(cover > np.quantile(cover, 0.7), np.nan, fields)
    cloudy[:, 0, 0] = np.nan
    ensemble = Ensemble.from_grid([range(16)] * 2, cloudy)
    members = ensemble.members_at(ensemble.points).numpy()
    fields, cloudy = (each.reshape(60, -1)[:, 1:] for each in (fields, cloudy))
    assert_allclose(np.where(np.isnan(cloudy), np.nan, members), cloudy, atol=1e-12)
    by_mean = np.where(np.isnan(cloudy), np.nanmean(cloudy, 0), cloudy)
    ours, plain = (np.linalg.norm(np.cov(each.T) - np.cov(fields.T)) for each in (members, by_mean))
    assert ours < 0.75 * plain and 0.9 < members.var(0).mean() / fields.var(0).mean() < 1.1


def test_members_and_cells_with_next_to_no_values_are_left_out():
    with pytest.warns(ModelWarning, match="1 members have no value"):
        assert_allclose(prior_mean(runs().where(runs().member > 0)), VALUES[1:].mean(0))
    with pytest.warns(ModelWarning, match="one member only"):
        mean = prior_mean(runs().where((runs().member == 0) | (runs().x > 0)))
    assert mean.isnull().sum() == 4
