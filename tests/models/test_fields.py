"""PhIK and CoPhIK on labelled fields, several variables, footprints and snapshots."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

from mfgp_torch import CoPhIK, Ensemble, Footprint, InputError, ModelWarning, PhIK, load, save
from mfgp_torch.fitting import defaults
from mfgp_torch.metrics import coverage, rmse

xr, pd = pytest.importorskip("xarray"), pytest.importorskip("pandas")
LINE = np.linspace(0, 1, 101)


def waves(count, seed=0, width=6):
    noise = np.random.default_rng(seed).normal(size=(count, 101))
    return 4 * gaussian_filter1d(noise, width, mode="wrap")


def globe(step=15):
    """Sixteen members with an island, a further field that is biased, and stations that read it."""
    rng = np.random.default_rng(0)
    grid = xr.Dataset(coords={"lat": np.arange(90, -91, -step), "lon": np.arange(0, 360, step)})
    north, east = np.deg2rad(grid.lat), np.deg2rad(grid.lon)
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    phase = sum(xr.DataArray(rng.normal(size=(17, 4)), dims=("member", "k")) * a for a in axes)
    fields = (280 + np.sin(2 * phase + 1).sum("k")).where((grid.lat != 30) | (grid.lon > 40))
    fields = fields.rename("t").assign_attrs(units="K").transpose("member", ...)
    truth = fields[0] + axes[0]
    cells = truth.to_dataframe("t").dropna().reset_index()
    return fields[1:], truth, cells[abs(cells.lat) < 80].sample(25, random_state=0)


def test_a_field_comes_back_labelled_and_conventions_change_nothing(tmp_path):
    members, truth, stations = globe()
    model = CoPhIK(stations[["lon", "lat"]], stations.t, Ensemble.from_xarray(members)).fit()
    mean, variance = model.predict_field()
    xr.testing.assert_identical(0 * mean, 0 * members[0])
    assert variance.units == "(K)^2" and variance.isnull().equals(truth.isnull())
    assert abs(mean - truth).mean() < 0.75 * abs(members.mean("member") - truth).mean()
    assert np.ptp(mean.sel(lat=90).values) < 1e-9
    assert_allclose(model.predict({"lat": [15], "lon": [-105]})[0], mean.sel(lat=15, lon=255))
    save(model, tmp_path / "model")
    xr.testing.assert_allclose(load(tmp_path / "model").predict_field()[1], variance)

    turned = (1000 * members - 7).assign_coords(lon=(members.lon + 100) % 360 - 180).T
    table = {"latitude": stations.lat, "longitude": stations.lon + 280}
    other = CoPhIK(table, 1000 * stations.t - 7, Ensemble.from_xarray(turned)).fit().predict_field()
    assert_allclose((other[0].T + 7) / 1000, mean, atol=1e-4)
    assert_allclose(other[1].T / 1e6, variance, rtol=1e-3, atol=1e-6)


def test_a_state_dict_without_taper_or_chords_keeps_its_predictions():
    members, _, stations = globe()
    X, plain = (
        stations[["lat", "lon"]].values,
        Ensemble.from_grid([members.lat, members.lon], members),
    )
    fitted = CoPhIK(X, stations.t, plain, taper=False, average=False).fit()
    model = CoPhIK(X, stations.t, Ensemble.from_xarray(members))
    model.load_state_dict(fitted.state_dict())
    assert_allclose(model.predict_field(), fitted.predict_field())


def test_a_forecast_whose_spread_grows_is_one_variable():
    members = np.sin(9 * LINE) + waves(20)[:, None] * np.array([1e-3, 0.1, 0.3])[:, None]
    assert Ensemble.from_grid([range(3), LINE], members).labels.geometry.variable is None


def test_an_unnamed_axis_of_longitudes_is_closed():
    lon, members = 360 * LINE, np.c_[waves(20)[:, :100], waves(20)[:, 0]]
    model = CoPhIK(lon[2:80:9], np.cos(9 * LINE[2:80:9]), Ensemble(lon, members)).fit()
    mean = model.predict([0, 360, -90, 270])[0]
    assert_allclose(mean[::2], mean[1::2])


@pytest.mark.parametrize(
    ("build", "step"),
    [
        (CoPhIK, 15),
        (partial(CoPhIK, average=False), 5),
        (partial(PhIK, noise=1), 5),
        ("tapered", 5),
    ],
)
def test_samples_have_the_predicted_moments(build, step):
    members, _, stations = globe(step)
    ensemble = Ensemble.from_xarray(members)
    if build == "tapered":
        build, ensemble = partial(PhIK, noise=1), ensemble.with_taper(40)
    model = build(stations[["lat", "lon"]], stations.t, ensemble).fit()
    (mean, variance), state = model.predict_field(), torch.get_rng_state()
    z = (model.sample_field(200, seed=0) - mean) / (variance + 1e-4) ** 0.5
    assert z.dims == ("sample", "lat", "lon") and torch.get_rng_state().equal(state)
    assert z.isnull().all("sample").equals(mean.isnull())
    assert abs(z.mean("sample")).mean() < 0.15 and 0.9 < z.std() < 1.1


def weather(seed, unit=1.0):
    field, own = waves(61, seed), waves(61, seed + 100)
    coords = {"member": range(61), "x": LINE}
    pressure, temperature = unit * (101325 + 800 * field), 285 - 3 * field + 0.3 * own
    return xr.Dataset({"p": xr.DataArray(pressure, coords), "t": xr.DataArray(temperature, coords)})


@pytest.mark.parametrize("seed", range(3))
def test_observing_one_variable_informs_another_in_any_units(seed):
    results, stations = [], {"x": LINE[3::7], "variable": ["p"] * 14}
    for data in (weather(seed), weather(seed, 1e-5)):
        ensemble = Ensemble.from_xarray(data.isel(member=slice(1, None)))
        results.append(CoPhIK(stations, data.p[0, 3::7], ensemble).fit().predict_field())
    (mean, variance), truth = results[0], data.t[0].values
    assert rmse(mean.t, truth) < 0.4 * data.t.std() and coverage(mean.t, variance.t, truth) > 0.8
    assert_allclose(results[1][0].t, mean.t, atol=1e-3)
    both = np.stack([weather(seed).p, data.t], 1)
    unnamed = Ensemble.from_grid([[0, 1], LINE], both[1:])
    model = CoPhIK(np.c_[[0] * 14, LINE[3::7]], both[0, 0, 3::7], unnamed).fit()
    assert_allclose(model.predict_field()[0][1], mean.t, atol=0.01)


@pytest.mark.statistical
def test_each_variable_has_its_own_offset_and_noise(tmp_path):
    data, rng = weather(0), np.random.default_rng(0)
    stations = pd.DataFrame({"variable": ["p"] * 101 + ["t"] * 101, "x": [*LINE, *LINE]})
    y = np.r_[data.p[0] + 500 + rng.normal(0, 20, 101), data.t[0] - 2 + rng.normal(0, 0.5, 101)]
    model = CoPhIK(stations, y, Ensemble.from_xarray(data.isel(member=slice(1, None)))).fit()
    assert_allclose(model.likelihood.noise.detach() ** 0.5, [20, 0.5], rtol=0.3)
    save(model, tmp_path / "model")
    mean = load(tmp_path / "model").predict_field()[0]
    xr.testing.assert_allclose(mean, model.predict_field()[0])
    assert rmse(mean.p, data.p[0] + 500) < 20 and rmse(mean.t, data.t[0] - 2) < 0.25


@pytest.mark.parametrize("build", [PhIK, CoPhIK])
def test_footprints_give_the_dense_formula(build, tmp_path):
    fields, W = waves(41), np.zeros((8, 101))
    parts = [Footprint(LINE[i : i + 20]) for i in range(0, 81, 20)]
    parts += [Footprint(LINE[[0, 50]], [1, -1]), LINE[[0, 70]]]
    W[:5, :100], W[5, [0, 50]], W[[6, 7], [0, 70]] = np.kron(np.eye(5), [0.05] * 20), [1, -1], 1
    y = W @ fields[0]
    model = build(parts, y, Ensemble(LINE, fields[1:]), noise=0.01, average=False).fit()
    X = torch.tensor(LINE)[:, None]
    K, prior = model.covar_module(X).to_dense().detach().numpy(), model.mean_module(X).detach()
    K, prior = K + 1e6 * (build is CoPhIK), prior.numpy()  # CoPhIK's constant is unknown
    gain = np.linalg.solve(W @ K @ W.T + 0.01 * np.eye(8), W @ K).T
    mean, covariance = prior + gain @ (y - W @ prior), K - gain @ W @ K
    save(model, tmp_path / "model")
    for each in (model, load(tmp_path / "model")):
        assert_allclose(each.predict(LINE), [mean, covariance.diagonal()], atol=1e-5)
    whole = model.predict([Footprint(LINE)])
    assert_allclose(np.ravel(whole), [mean.mean(), covariance.mean()], atol=1e-5)
    with pytest.raises(InputError, match="Entry 1"):
        build([parts[0], Footprint([0.5, 1.5])], [0, 0], model.ensemble)


def test_a_predicted_footprint_is_the_sum_of_the_averaged_posterior():
    fields = waves(21)
    model = CoPhIK(LINE[::15], fields[0, ::15], Ensemble(LINE, fields[1:])).fit()
    joint = model.posterior(torch.tensor(LINE)[:, None]).distribution
    mean, variance = model.predict([LINE[:2], Footprint(LINE)])
    assert_allclose(mean, [*joint.mean[:2].detach(), joint.mean.mean().item()])
    assert_allclose(variance[2], joint.covariance_matrix.mean().item())


@pytest.mark.parametrize(("average", "count"), [(False, 50), (True, 2)])
def test_fitting_to_single_point_footprints_is_fitting_to_the_points(average, count, tmp_path):
    fields, X = waves(21), LINE[3::7]
    y, ensemble = fields[0, 3::7] + X**2, Ensemble(LINE, fields[1:])
    parts = [Footprint([x] * count, [1 / count] * count) for x in X]
    summed, plain = (CoPhIK(each, y, ensemble, average=average, noise=0.01) for each in (parts, X))
    save(summed.fit(), tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(LINE), plain.fit().predict(LINE), atol=1e-4)
    joints = (each.posterior(each.train_inputs[0].view(2, 7, 1)).mvn for each in (summed, plain))
    assert_allclose(*(each.covariance_matrix.detach() for each in joints), atol=1e-4)


def test_a_positive_field_stays_positive(tmp_path):
    rain = waves(31, 1).clip(0) ** 2
    given = LINE[::8], rain[0, ::8], Ensemble(LINE, rain[1:])
    assert CoPhIK(*given).fit().predict(LINE)[0].min() < 0
    model = CoPhIK(*given, positive=True, noise=0).fit()
    assert_allclose(model.predict(LINE[::8])[0], rain[0, ::8], atol=1e-5)
    save(model, tmp_path / "model")
    mean, samples = load(tmp_path / "model").predict_field()[0], model.sample_field(4000, seed=0)
    assert mean.min() >= 0 and samples.min() == 0 and model.interval(LINE)[0].min() == 0
    assert_allclose(samples.mean(0), mean, atol=0.05)


def test_a_learned_taper_helps_a_small_ensemble_and_spares_a_complete_one(monkeypatch):
    errors = []
    for seed in range(6):
        fields = waves(7, seed, width=4) * np.exp(np.sin(20 * LINE))
        given = LINE[::6], fields[0, ::6], Ensemble(LINE, fields[1:])
        with monkeypatch.context() as patched:  # Tracking would do part of the taper's work.
            patched.setattr(defaults, "TRACKING", defaults.TRACKING._replace(mean=0.0, upper=0.0))
            models = CoPhIK(*given).fit(), CoPhIK(*given, taper=False).fit()
        errors.append([rmse(model.predict(LINE)[0], fields[0]) for model in models])
    assert np.mean(errors, 0)[0] < 0.9 * np.mean(errors, 0)[1]
    fields = np.random.default_rng(0).normal(size=(21, 5)) @ np.sin(np.outer(range(1, 6), 7 * LINE))
    model = CoPhIK(LINE[::10], fields[0, ::10], Ensemble(LINE, fields[1:])).fit()
    assert rmse(model.predict(LINE)[0], fields[0]) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_phik_warns_of_a_small_ensemble_but_not_of_noisy_sensors(seed):
    fields, noise = waves(81, seed), np.random.default_rng(seed).normal(0, 0.2, 51)
    PhIK(LINE[::2], fields[0, ::2] + noise, Ensemble(LINE, fields[1:])).fit()
    with pytest.warns(ModelWarning, match="contradict"):
        PhIK(LINE[::2], fields[0, ::2], Ensemble(LINE, fields[1:9])).fit()


def test_many_members_take_memory_in_proportion():
    rng = np.random.default_rng(0)
    members, weights, X = rng.normal(size=(100_000, 5)).cumsum(1), rng.random(100_000), [0.0, 3.0]
    ensemble = Ensemble(range(5), members)
    for each, w in ((ensemble, None), (ensemble.with_weights(weights), weights)):
        K, mean = np.cov(members.T, aweights=w, ddof=int(w is None)), np.average(members, 0, w)
        gain = np.linalg.solve(K[::3, ::3] + np.eye(2), K[::3]).T
        with warnings.catch_warnings(action="error"):
            actual = PhIK(X, [1, 2], each, noise=1).fit().predict_field()
        expected = mean + gain @ ([1, 2] - mean[::3]), (K - gain @ K[::3]).diagonal()
        assert_allclose(actual, expected, rtol=1e-8)
    wide = Ensemble.from_function(lambda X: torch.tensor(members[:, X[:, 0].long()]))
    assert_allclose(*(PhIK(X, [1, 2], e, noise=1).predict([1, 4]) for e in (wide, ensemble)))


def test_a_summary_names_variables_and_angles():
    data = weather(0)
    stations = {"x": [*LINE[::10], *LINE[5::20]], "variable": ["p"] * 11 + ["t"] * 5}
    y = np.r_[data.p[0, ::10], data.t[0, 5::20]]
    text = CoPhIK(stations, y, Ensemble.from_xarray(data.isel(member=slice(1, None)))).summary()
    assert "p: 11 rows" in text and "t: 5 rows" in text
    scales = [line.split(": ") for line in text.splitlines() if line.startswith("Length")]
    assert [(title[-1], pairs.split()[::2]) for title, pairs in scales] == [
        ("p", ["x"]),
        ("t", ["x"]),
    ]
    members, _, stations = globe()
    text = CoPhIK(stations[["lon", "lat"]], stations.t, Ensemble.from_xarray(members)).summary()
    assert re.search(r"discrepancy: lat \S+, lon \S+\n", text)


def layers(unit=1.0):
    """A field that fades with depth, and an ensemble of others."""
    depth = np.linspace(0, 1, 4)
    fields = waves(21)[:, None, ::4] * (1 - 0.5 * depth[:, None])
    return fields[0], Ensemble.from_grid([unit * depth, LINE[::4]], fields[1:])


def test_an_input_that_all_sensors_share_may_have_any_unit():
    truth, X = layers()[0], np.c_[np.zeros(9), LINE[::12]]
    small, large = (
        CoPhIK(X, truth[0, ::3], layers(unit)[1], average=False).fit().predict_field()
        for unit in (1e-3, 1e3)
    )
    assert_allclose(small, large, atol=1e-4)


def test_the_order_and_the_unit_of_a_footprint_change_nothing():
    (truth, ensemble), results = layers(), []
    for turn, unit in ((0, 1.0), (1, 1e6)):
        depths = [np.roll(np.linspace(0, 1, 4), turn * i) for i in range(9)]
        columns = [np.c_[z, [x] * 4] for z, x in zip(depths, LINE[::12], strict=True)]
        parts = [Footprint(points, [unit / 4] * 4) for points in columns]
        model = CoPhIK(parts, unit * (truth.mean(0)[::3] + LINE[::12]), ensemble, average=False)
        results.append(model.fit().predict_field())
    assert_allclose(*results, atol=1e-3)


def test_departures_from_a_mean_leave_the_level_to_the_ensemble():
    fields, weights = waves(21), [1] + [-1 / 3] * 3
    parts = [Footprint([x, *LINE[5:26:10]], weights) for x in LINE[::20]]
    y = fields[0, ::20] - fields[0, 5:26:10].mean()
    model = CoPhIK(parts, y, Ensemble(LINE, fields[1:]), noise=0).fit()
    assert_allclose(model.predict(parts)[0], y, atol=1e-5)
    assert rmse(model.predict_field()[0], fields[0]) < 1


@pytest.mark.parametrize("build", [PhIK, CoPhIK])
def test_footprints_can_be_added_and_have_intervals(build, tmp_path):
    fields, left, right = waves(41), Footprint(LINE[:9]), Footprint(LINE[60:69])
    means, ensemble = [fields[0, :9].mean(), fields[0, 60:69].mean()], Ensemble(LINE, fields[1:])
    first = build(LINE[20::40], fields[0, 20::40], ensemble, noise=1e-8, average=False).fit()
    model = first.with_data(left, means[:1]).with_data([right], means[1:])
    save(model, tmp_path / "model")
    for each in (model, load(tmp_path / "model")):
        assert_allclose(each.interval([left, right]), [means, means], atol=1e-3)
    assert first._dataset.operator.pointwise and first.predict(left)[1] > 0.01


def test_snapshots_are_matched_to_stations_by_label_and_may_extrapolate():
    fields, names = waves(23), list("dacb")
    stations, ensemble = pd.DataFrame({"x": [0.1, 0.4, 0.7, 1.01]}, names), Ensemble(LINE, fields)
    readings = xr.DataArray(fields[:2, 10::30], {"day": [5, 6], "station": names}).sortby("station")
    options = {"noise": 1e-8, "extrapolate": "nearest"}
    mean = CoPhIK.predict_snapshots(stations, readings, ensemble, **options)[0]
    assert_allclose(mean[:, 10:71:30], fields[:2, 10:71:30], atol=1e-3)


def test_positive_warns_of_a_variable_that_is_not():
    data = weather(0)
    ensemble = Ensemble.from_xarray(data.assign(t=data.t - 285))
    with pytest.warns(ModelWarning, match="negative"):
        CoPhIK({"x": LINE[::20], "variable": "p"}, data.p[0, ::20], ensemble, positive=True)


def test_a_positive_field_refuses_a_negative_reading():
    with pytest.raises(InputError, match="negative in row 1"):
        CoPhIK(LINE[:3], [1.0, -999.0, 2.0], Ensemble(LINE, waves(8, 0) ** 2), positive=True)
