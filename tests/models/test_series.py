"""Fields through time."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import mfgp_torch as mf
from mfgp_torch import CoPhIK, Ensemble, Footprint, InputError, ModelWarning
from mfgp_torch.solvers import kalman

xr, pd = pytest.importorskip("xarray"), pytest.importorskip("pandas")
LINE, AT = np.linspace(0, 1, 21), np.array([13, 1, 9, 18, 5])
DAYS = pd.date_range("2020-01-01", periods=12, name="day")


def waves(count, seed=0, memory=0.0):
    noise = gaussian_filter1d(np.random.default_rng(seed).normal(size=(count + 30, 21)), 2.0)
    return 3 * lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=0)[30:]


def climate(values=None, **attrs):
    values = waves(30, 99) if values is None else values
    return Ensemble.from_xarray(
        xr.DataArray(values, {"x": LINE}, ("member", "x"), "t", {"units": "K"} | attrs)
    )


def records(count=12, seed=0):
    rng = np.random.default_rng(seed)
    truth = waves(count, seed, 0.9) + LINE
    readings = truth[:, AT] + rng.normal(0, 0.1, (count, 5))
    readings[rng.random(readings.shape) < 0.15] = np.nan
    readings[count // 2 :][: count // 6] = np.nan
    return truth, readings


@pytest.fixture(scope="module")
def series():
    """At uneven times, which are out of order."""
    times = DAYS + pd.to_timedelta(np.arange(12) ** 2, "h")
    readings = pd.DataFrame(records()[1], times.rename("day")).iloc[np.roll(range(12), 3)]
    return CoPhIK.from_series({"x": LINE[AT]}, readings, climate()).fit()


def dense(series, times, rows=None):
    """The mean and covariance at all the times and nodes, from one matrix in space and time."""
    X, prior, K = torch.tensor(LINE)[:, None], series.prior, 0
    for k, scale in enumerate(series.time_scales.numpy()):
        features = prior.features(k, X)
        space = (prior.kernels[k](X).to_dense() + features @ features.T).detach().numpy()
        K = K + np.kron(np.exp(-abs(times[:, None] - times) / scale), space)
    usual, y = np.tile(series.ensemble.mean_at(X), len(times)), series.readings.numpy().ravel()
    rows = np.eye(21)[AT] if rows is None else rows
    H = np.kron(np.eye(len(series.times), len(times)), rows)[np.isfinite(y)]
    y = y[np.isfinite(y)]
    covariance = H @ K @ H.T + prior.likelihood.noise.item() * np.eye(len(y))
    gain = np.linalg.solve(covariance, H @ K).T
    return (usual + gain @ (y - H @ usual)).reshape(-1, 21), K - gain @ H @ K


@pytest.mark.parametrize("kept", [2**22, 1])
def test_it_equals_the_dense_formula(series, kept, monkeypatch):
    monkeypatch.setattr(kalman, "_KEPT", kept)
    others = pd.to_datetime(["2020-02-01 00:00", "2020-01-03 12:00", "2019-12-31 00:00"])
    days = (others - pd.Timestamp(0)) / pd.Timedelta(days=1)
    mean, covariance = dense(series, np.r_[series.times, days])
    expected = np.stack([mean, covariance.diagonal().reshape(-1, 21)])
    assert_allclose(series.predict_field(), expected[:, :12], atol=1e-6)
    later = series.predict_field(times=others)
    assert_allclose(later, expected[:, 12:], atol=1e-6)
    assert later[0].dims == ("day", "x") and (later[0].indexes["day"] == others).all()
    W = np.kron(np.eye(15), np.full(21, 1 / 21))[:12]
    area = np.array(series.predict([Footprint(LINE)]))[..., 0]
    assert_allclose(area, [W @ mean.ravel(), (W @ covariance @ W.T).diagonal()], atol=1e-6)


def test_stations_may_be_footprints():
    rows = np.r_[np.kron(np.eye(3), np.full(7, 1 / 7)), np.eye(21)[[4]]]
    parts = [*(Footprint(LINE[i : i + 7]) for i in (0, 7, 14)), LINE[[4]]]
    series = CoPhIK.from_series(parts, records(6)[0] @ rows.T, climate(), noise=0.01).fit()
    mean, covariance = dense(series, np.arange(6.0), rows)
    assert_allclose(series.predict(LINE), [mean, covariance.diagonal().reshape(6, 21)], atol=1e-6)


def test_the_likelihood_and_its_gradient_are_the_dense_ones():
    Y, times = torch.tensor(records(7)[1]), torch.arange(7.0).double() ** 1.5
    roots, seen = torch.tensor(waves(10)[:, :5]).view(2, 5, 5), Y.isfinite().flatten()
    leaves = [each.requires_grad_() for each in (roots, times[1:3].clone(), times[1:6] / 9)]
    roots, scales, noise = leaves
    decay = torch.nn.functional.pad((-times.diff()[:, None] / scales).exp(), (0, 0, 1, 0))
    design, blocks = torch.eye(5).double().repeat(1, 2), roots @ roots.mT
    model = kalman.StateSpace(
        torch.block_diag(*blocks), decay.repeat_interleave(5, 1), design, noise
    )
    found = kalman.log_likelihood(model, Y) - int(seen.sum()) * np.log(2 * np.pi) / 2
    lags = (times[:, None] - times).abs()
    K = sum(torch.kron((-lags / s).exp(), B) for s, B in zip(scales, blocks, strict=True))
    K, y = (K + noise.repeat(7).diag())[seen][:, seen], Y.flatten()[seen]
    assert_allclose(found.item(), multivariate_normal.logpdf(y, cov=K.detach()))
    expected = torch.distributions.MultivariateNormal(0 * y, K).log_prob(y)
    ours = torch.autograd.grad(found, leaves, retain_graph=True)
    for a, b in zip(ours, torch.autograd.grad(expected, leaves), strict=True):
        assert_allclose(a, b, atol=1e-6)


def test_samples_have_the_joint_covariance(series):
    (mean, covariance), state = dense(series, series.times.numpy()), torch.get_rng_state()
    samples = series.sample_field(3000, seed=0)
    assert samples.dims == ("sample", "day", "x") and torch.get_rng_state().equal(state)
    sd = covariance.diagonal() ** 0.5
    z = (samples.values - mean).reshape(3000, -1) / sd
    assert (
        abs(z.mean(0)).max() < 0.1
        and abs(z.T @ z / 3000 - covariance / np.outer(sd, sd)).max() < 0.12
    )


def test_it_is_saved_copied_and_written(series, tmp_path):
    mf.save(series, tmp_path / "model")
    for other in mf.load(tmp_path / "model"), copy.deepcopy(series):
        xr.testing.assert_identical(other.to_dataset(), series.to_dataset())
        assert other.summary() == series.summary()
    series.to_dataset().to_netcdf(tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc")
    assert_allclose([written.t, written.t_variance], series.predict_field())


def test_with_no_readings_it_is_the_ensemble():
    members = waves(30, 99)
    series = CoPhIK.from_series(LINE[AT], np.full((3, 5), np.nan), climate(members)).fit()
    mean, variance = series.predict_field()
    assert_allclose([mean[1], variance[1]], [members.mean(0), members.var(0, ddof=1)], atol=1e-9)
    assert series.sample_field(2).shape == (2, 3, 21)


def test_snapshots_are_independent_and_an_empty_one_is_like_the_climate():
    readings = records()[1]
    series = CoPhIK.from_series(LINE[AT], readings, climate(), persistence=False).fit()
    mean, variance = CoPhIK.predict_snapshots(LINE[AT], pd.DataFrame(readings, DAYS), climate())
    expected = dense(series, np.arange(12.0))
    assert_allclose(
        [mean, variance], [expected[0], expected[1].diagonal().reshape(12, 21)], atol=1e-6
    )
    assert mean.indexes["day"].equals(DAYS)
    assert_allclose(mean[6], waves(30, 99).mean(0), atol=1e-9)
    assert 0.4 < variance[6].mean() / waves(30, 99).var() < 2.5


def layouts():
    Y, names, x = records()[1], np.array(list("dacbe")), LINE[AT]
    named, order = pd.DataFrame({"x": x}, pd.Index(names, name="station")), [3, 0, 4, 2, 1]
    frame = pd.DataFrame(Y, DAYS, named.index).iloc[:, order]
    array = xr.DataArray(Y, {"day": DAYS, "x": ("site", x)}, ("day", "site"))[:, order]
    long = frame.stack().rename("t").dropna()
    long = pd.concat([long, pd.Series(np.nan, [(d, "a") for d in DAYS[6:8]])]).rename_axis(
        ["day", "station"]
    )
    cf = array.T.to_dataset(name="t").reset_coords().assign(code=("site", names[order].astype("S")))
    numbered = pd.DataFrame(Y, columns=map(str, range(301, 306))).iloc[:, order]
    return {
        "names": (named, frame),
        "stations first": (named, frame.T),
        "a column of names": (named.reset_index(), frame),
        "a further station": (named, frame.assign(z=0.0)),
        "a column of dates": (named, frame.reset_index().astype({"day": str})),
        "long": (named, long.rename("t").reset_index()),
        "two levels": (named, long.swaplevel()),
        "numbers as text": (pd.DataFrame({"x": x}, range(301, 306)), numbered),
        "row numbers": (pd.DataFrame({"x": x[order]}, order).sort_index(), pd.DataFrame(Y)),
        "places": ({"x": x}, array.T),
        "rounded places": ({"x": x + 1e-3}, array),
        "bytes": (named, cf.drop_vars("x")),
        "fill values": (named, cf.assign(t=cf.t.fillna(-9.0).assign_attrs(_FillValue=-9.0))),
    }


@pytest.mark.parametrize("name", layouts())
def test_readings_are_matched_to_their_stations(name):
    assert_allclose(CoPhIK.from_series(*layouts()[name], climate()).readings, records()[1])


def test_stations_may_be_sorted_unread_or_implied():
    (named, frame), Y = layouts()["names"], records()[1]
    table = pd.DataFrame({"x": LINE[AT]}).sort_values("x")
    assert_allclose(
        CoPhIK.from_series(table, pd.DataFrame(Y), climate()).readings, Y[:, AT.argsort()]
    )
    readings = CoPhIK.from_series(named, frame.drop(columns="a"), climate()).readings
    assert_allclose(readings, np.where(named.index == "a", np.nan, Y))
    implied = CoPhIK.from_series(None, layouts()["fill values"][1], climate())
    assert_allclose(implied.stations.train_inputs[0][:, 0], LINE[AT][[3, 0, 4, 2, 1]])


def test_places_match_in_any_convention_of_longitude():
    lon, Y = np.array([-20.0, 15, -5, 10, 0]), records()[1]
    members = xr.DataArray(waves(30), {"lon": 40 * LINE - 20}, ("member", "lon"))
    readings = xr.DataArray(Y, {"longitude": ("site", lon % 360)}, ("time", "site"))[:, ::-1]
    series = CoPhIK.from_series({"lon": lon}, readings, Ensemble.from_xarray(members))
    assert_allclose(series.readings, Y)


def test_labels_that_disagree_with_the_order_or_each_other_get_a_warning():
    (named, frame), array = layouts()["names"], layouts()["places"][1].fillna(0.0)
    with pytest.warns(ModelWarning, match="different stations"):
        CoPhIK.from_series(named, array.assign_coords(site=named.index.values), climate())
    with pytest.warns(ModelWarning, match="train_Yvar has the index"):
        CoPhIK.from_series(named, frame, climate(), train_Yvar=named.x[::-1])
    for values in array[:, 0], xr.DataArray(frame.fillna(0.0))[0]:
        with pytest.warns(ModelWarning, match="another order"):
            CoPhIK(named, values, climate())
    CoPhIK(named, xr.DataArray(frame.fillna(0.0)[named.index])[0], climate())
    with pytest.raises(InputError, match=r"such as station \['q'"):
        CoPhIK.from_series(named, frame.rename(columns={"a": "q"}), climate())


def test_labels_that_match_nothing_and_other_bad_input():
    with pytest.raises(InputError, match="hold an infinity"):
        CoPhIK.from_series(LINE[AT], np.nan_to_num(records()[1], nan=np.inf), climate())
    named, frame = layouts()["names"]
    for wrong in (
        frame.rename(columns={"a": "q"}),
        layouts()["places"][1].assign_coords(x=lambda a: a.x / 2),
    ):
        with pytest.raises(InputError, match="match no"):
            CoPhIK.from_series(named, wrong, climate())
    with pytest.warns(ModelWarning, match="by position"):
        CoPhIK.predict_snapshots(named, frame[:2].add_prefix("id"), climate())
    with pytest.warns(ModelWarning, match="units"):
        CoPhIK.from_series(named, layouts()["places"][1].assign_attrs(units="degC"), climate())
    with pytest.raises(InputError, match="transpose"):
        CoPhIK.from_series(named, frame.values.T, climate())
    with pytest.raises(InputError, match=r"call fit"):
        CoPhIK.from_series(named, frame, climate()).predict_field()
    for option in {"average": True}, {"noise": "varying"}, {"num_inducing": 3}:
        with pytest.raises(InputError, match=next(iter(option))):
            CoPhIK.from_series(named, frame, climate(), **option)


@pytest.mark.parametrize("value", [-999.0, pytest.param(9.0, marks=pytest.mark.statistical)])
def test_a_wrong_reading_is_discounted(value):
    readings = records(12 if value < 0 else 60)[1]
    readings[2, 1] = np.nan
    clean = CoPhIK.from_series(LINE[AT], readings, climate()).fit()
    readings[2, 1] = value
    with pytest.warns(ModelWarning, match="station in row 1, at time 2. They are discounted"):
        series = CoPhIK.from_series(LINE[AT], readings, climate()).fit()
    assert series.discounted.nonzero().tolist() == [[2, 1]]
    assert_allclose(series.predict(LINE), clean.predict(LINE), atol=1e-6)


def test_an_ensemble_through_time_gets_a_row_for_each_reading():
    runs = xr.DataArray(
        waves(252).reshape(21, 12, 21), {"member": range(21), "day": DAYS, "x": LINE}
    )
    readings = runs[0].isel(x=AT).where(np.isfinite(records()[1]))
    model = CoPhIK.from_series(
        {"x": LINE[AT]}, readings, Ensemble.from_xarray(runs[1:]), noise=1e-6
    )
    mean = model.fit().predict_field()[0].isel(x=AT)
    assert abs(mean - readings).max() < 1e-2 and len(model.train_targets) == readings.count()


@pytest.mark.statistical
def test_a_bounded_series_and_its_area_means():
    ice = (0.5 + waves(70, 3, 0.7) / 2).clip(0, 1)
    parts, readings = [Footprint(LINE[:8]), LINE[AT]], np.c_[ice[50:, :8].mean(1), ice[50:, AT]]
    series = CoPhIK.from_series(parts, readings, climate(ice[:50]), limits=(0, 1), noise=1e-6).fit()
    samples = series.sample_field(3000, seed=0).values
    mean, variance = series.predict([Footprint(LINE), parts[0]])
    assert samples.min() == 0 and samples.max() == 1
    assert_allclose(mean[:, 0], samples.mean((0, 2)), atol=0.01)
    assert_allclose(variance[:, 0], samples.mean(2).var(0), rtol=0.15)
    # A mean on the limit can only be approached.
    inside = readings[:, 0] > 0
    assert_allclose(mean[inside, 1], readings[inside, 0], atol=0.01)
    assert mean[~inside, 1].max() < 0.02


@pytest.mark.statistical
def test_memory_pays_and_the_intervals_hold():
    scores = []
    for seed in range(4):
        truth, readings = records(60, seed)
        for persistence in True, False:
            series = CoPhIK.from_series(LINE[AT], readings, climate(), persistence=persistence)
            mean, variance = (each.numpy() for each in series.fit().predict(LINE))
            squares = (mean - truth) ** 2
            scores.append([squares.mean() ** 0.5, np.mean(squares < 3.84 * variance)])
    (error, held), (alone, _) = np.reshape(scores, (4, 2, 2)).mean(0)
    assert error < 0.9 * alone and 0.88 < held < 0.99


@pytest.mark.statistical
def test_cross_validation_holds_out_whole_stations(series):
    result, others = mf.cross_validate(series), np.arange(5) != 2
    frame = pd.DataFrame(series.readings.numpy(), series.times.numpy())
    without = CoPhIK.from_series(LINE[AT], frame.where(np.tile(others, (12, 1))), climate()).fit()
    own, present = result.X[:, 0] == LINE[AT[2]], frame[2].notna().values
    expected = np.array(without.predict(LINE[AT[2:3]], True))[:, present, 0]
    assert_allclose([result.mean[own], result.variance[own]], expected, atol=1e-4)
    assert_allclose(result.truth[own], frame[2].dropna())
    assert len(mf.plot.parity(result).lines[0].get_xdata()) == len(result.truth)


def test_a_loaded_series_validates_as_the_original(series, tmp_path):
    mf.save(series, tmp_path / "series")
    loaded, original = (
        mf.cross_validate(each, 2) for each in (mf.load(tmp_path / "series"), series)
    )
    assert_allclose(loaded.variance, original.variance)
