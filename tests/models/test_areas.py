"""Area means, bounded fields, a model without readings, and kriging on the sphere."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import mfgp_torch as mf
from mfgp_torch import CoPhIK, Ensemble, Footprint, InputError, Kriging, PhIK

xr = pytest.importorskip("xarray")
LINE = np.linspace(0, 1, 61)


def waves(count, seed=0):
    return 3.5 * gaussian_filter(np.random.default_rng(seed).normal(size=(count, 61)), (0, 4))


@pytest.mark.parametrize("names", [("y", "x"), ("lat", "lon")])
@pytest.mark.parametrize("kind", ["averaged", "single", "kriging", "tapered", "scattered"])
def test_a_large_sum_is_that_of_the_joint_posterior(names, kind):
    rng = np.random.default_rng(0)
    coords = {"member": range(13), names[0]: 3.0 * np.arange(24), names[1]: 2.0 * np.arange(25)}
    fields = xr.DataArray(gaussian_filter(rng.normal(size=(13, 24, 25)), (0, 3, 3)), coords)
    ensemble = Ensemble.from_xarray(fields[1:])
    points, y = ensemble.points, fields[0].values.ravel()[::67]
    build = {
        "single": partial(CoPhIK, ensemble=ensemble, average=False),
        "kriging": Kriging,
        "tapered": partial(PhIK, ensemble=ensemble.with_taper(30), noise=1e-3),
    }.get(kind, partial(CoPhIK, ensemble=ensemble))
    model = build(ensemble.columns.to_dict(points[::67]), y).fit()
    points = points[rng.permutation(600)[:550]]
    if kind == "scattered":
        points = 0.97 * points + torch.tensor(rng.random((550, 2)))
    weights, joint = torch.tensor(rng.normal(1, 1, 550)), model.posterior(points).distribution
    assert (model.process.prior_total(points, weights) is None) == (kind == "scattered")
    expected = [weights @ joint.mean, weights @ joint.covariance_matrix @ weights]
    assert_allclose(
        np.ravel(model.predict([Footprint(points, weights)])), torch.stack(expected), 1e-7
    )


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (("y", "x"), "rough"),
        (("lat", "lon"), "single"),
        pytest.param(("y", "x"), "averaged", marks=pytest.mark.statistical),
        pytest.param(("lat", "lon"), "averaged", marks=pytest.mark.statistical),
    ],
)
def test_a_sum_over_irregular_points_is_interpolated_unless_that_would_show(
    names, kind, monkeypatch
):
    rng, axis = np.random.default_rng(0), np.arange(25.0)
    coords = {"member": range(13), names[0]: axis, names[1]: axis}
    fields = xr.DataArray(gaussian_filter(rng.normal(size=(13, 25, 25)), (0, 3, 3)), coords)
    ensemble = Ensemble.from_xarray(fields[1:])
    given = ensemble.points[::67], fields[0].values.ravel()[::67], ensemble
    model = CoPhIK(*given, average=kind == "averaged").fit()
    if kind == "rough":
        model.covar_module.kernels[1].outputscale = 1.0
        model.covar_module.kernels[1].base_kernel.lengthscale = 0.1
    points, weights = torch.tensor(24 * rng.random((2025, 2))), torch.tensor(rng.random(2025))
    expected = weights @ model.posterior(points).distribution.covariance_matrix @ weights
    assert model.process.prior_total(points, weights).shape == (2,)
    if kind != "rough":  # It must do without the pairs.
        monkeypatch.setattr(type(model.process), "prior_covariance", None)
    found = model.predict([Footprint(points, weights)])[1]
    assert_allclose(found, expected, 1e-9 if kind == "rough" else 5e-3)


def test_kriging_of_footprints_is_the_dense_formula_in_any_unit(tmp_path):
    y = (50 + waves(1)[0, :60]).reshape(10, 6).mean(1)
    W, X = np.kron(np.eye(10), np.full(6, 1 / 6)), torch.tensor(LINE[:60, None])
    build = partial(Kriging, average=False)
    model = build([Footprint(x) for x in X.split(6)], y, train_Yvar=np.full(10, 0.01)).fit()
    K = model.covar_module(X).to_dense().detach().numpy() + 1e6
    gain = np.linalg.solve(W @ K @ W.T + 0.01 * np.eye(10), W @ K).T
    expected = [50 + gain @ (y - 50), (K - gain @ W @ K).diagonal()]
    mf.save(model, tmp_path / "model")
    assert_allclose(mf.load(tmp_path / "model").predict(X), expected, atol=1e-5)
    totals = build(
        [Footprint(x, [100] * 6) for x in X.split(6)], 600 * y, train_Yvar=np.full(10, 3600)
    )
    assert_allclose(totals.fit().predict(X), expected, atol=1e-3)
    grown = Kriging(LINE[::12], waves(1)[0, ::12], noise=0).fit().with_data([Footprint(X)], [0.2])
    assert_allclose(grown.interval([Footprint(X)]), 0.2, atol=1e-3)


@pytest.mark.parametrize("options", [{"positive": True}, {"limits": (0, 1)}])
def test_footprints_of_a_bounded_field(options, tmp_path):
    fields = waves(41, 1).clip(0, 1)
    parts, y = (
        [Footprint(LINE[:30], [2] * 30), LINE[35::12]],
        np.r_[2 * fields[0, :30].sum(), fields[0, 35::12]],
    )
    model = CoPhIK(parts, y, Ensemble(LINE, fields[1:]), noise=1e-8, **options).fit()
    mf.save(model, tmp_path / "model")
    model = mf.load(tmp_path / "model")
    assert_allclose(model.predict(parts)[0], y, rtol=2e-3, atol=1e-3)
    assert_allclose(model.training_rows()[1][:, 0], y, atol=1e-12)
    samples, whole = model.sample_field(20_000, seed=0), [Footprint(LINE)]
    assert samples.min() == 0 and (samples.max() == 1) == ("limits" in options)
    means = samples.mean(1)
    assert_allclose(np.ravel(model.predict(whole)), [means.mean(), means.var()], rtol=0.05)
    lower, upper = model.interval(whole)
    assert 0.93 < ((lower < means) & (means < upper)).double().mean() < 0.98


def test_limits_hold_and_are_checked():
    ice = (50 + 90 * waves(31)).clip(0, 100)
    X, y, ensemble = LINE[::8], ice[0, ::8], Ensemble(LINE, ice[1:])
    assert CoPhIK(X, y, ensemble).fit().interval(LINE)[1].max() > 100
    for limits in (0, 100), (None, 100):
        model = CoPhIK(X, y, ensemble, limits=limits, noise=0).fit()
        assert model.predict(LINE)[0].max() <= model.interval(LINE)[1].max() == 100
        assert_allclose(model.predict(X)[0], y, atol=1e-3)
    with pytest.raises(InputError, match="outside the limits"):
        CoPhIK(X, y + 101, ensemble, limits=(0, 100))
    with pytest.raises(InputError, match="limits is"):
        PhIK(X, y, ensemble, limits=(1, 0))


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"limits": (0, 10)}])
@pytest.mark.parametrize("drizzle", [0, 0.01])
def test_dry_gauges_leave_showers_between_them_possible(options, drizzle):
    centres, peaks = np.random.default_rng(0).random((2, 400, 1))
    days = (10 * peaks * (1 - ((LINE - centres) / 0.05) ** 2)).clip(0)
    dry, y = days[200:][(days[200:, 3::9] == 0).all(1)], np.r_[drizzle, np.zeros(6)]
    model = CoPhIK(LINE[3::9], y, Ensemble(LINE, days[:200]), **options).fit()
    assert model.predict_field()[1].max().sqrt() > 0.2 * dry.std(0).max()


@pytest.mark.parametrize("build", [PhIK, CoPhIK, partial(PhIK, shift_mean=True)])
def test_a_network_is_planned_before_any_reading(build, tmp_path):
    fields = waves(61) * (0.2 + LINE)
    ensemble, K = Ensemble(LINE, fields[1:]), np.cov(fields[1:].T)
    mf.save(build(None, None, ensemble).fit(), tmp_path / "model")
    model = mf.load(tmp_path / "model")
    mean, variance = model.predict_field()
    assert_allclose(mean, fields[1:].mean(0), atol=1e-9)
    expected = K.diagonal()
    if build is CoPhIK:  # Its discrepancy has 0.3 of the typical spread, and partly tracks that.
        amplitude = 0.4 + 0.6 * (expected / expected.mean() + 1e-4) ** 0.25
        expected = expected + 0.3**2 * expected.mean() * amplitude**2
    assert_allclose(variance - variance[0], expected - expected[0], atol=1e-9)
    learner = mf.ActiveLearner(model, choices=ensemble.points)
    sites = learner.ask(q=6)
    assert sites[0] == LINE[K.diagonal().argmax()] and sites[:, 0].sort().values.diff().min() > 0.04
    y = np.interp(sites[:, 0], LINE, fields[0])
    learner.tell(sites, y)
    assert_allclose(
        learner.model.predict_field(), build(sites, y, ensemble).fit().predict_field(), atol=1e-6
    )


@pytest.mark.parametrize("count", [12, pytest.param(50, marks=pytest.mark.statistical)])
def test_kriging_knows_the_sphere(count, tmp_path):
    lat, lon = np.random.default_rng(0).uniform([-80, -180], [80, 180], (count, 2)).T
    y = np.cos(np.deg2rad(lat)) * np.sin(np.deg2rad(lon) + 1) + np.sin(np.deg2rad(2 * lat))
    mf.save(Kriging({"lat": lat, "lon": lon}, y).fit(), tmp_path / "model")
    asked = {"latitude": [20, 20, 90, 90], "longitude": [-180, 180, 0, 70]}
    found = np.array(mf.load(tmp_path / "model").predict(asked))
    assert_allclose(found[:, ::2], found[:, 1::2], atol=1e-7)
    other = Kriging({"latitude": lat, "longitude": lon % 360}, y).fit()
    assert_allclose(other.predict(asked), found, atol=2e-3)
    plain = Kriging(np.c_[lat, lon], y, average=False).fit()
    other.load_state_dict(plain.state_dict())
    assert other.covar_module.base_kernel.coordinates is None


@pytest.mark.parametrize("acquisition", ["max_variance", "integrated_variance"])
def test_a_network_is_planned_where_all_coordinates_are_positive(acquisition):
    ensemble = Ensemble(40 + 10 * LINE, waves(30))
    model = CoPhIK(None, None, ensemble)
    sites = mf.ActiveLearner(model, choices=ensemble.points, acquisition=acquisition).ask(q=3)
    assert ensemble.contains(sites).all() and sites[:, 0].sort().values.diff().min() > 1
