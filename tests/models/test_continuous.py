"""ContinuousCoKriging against a dense formula and against known limits."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.metrics import coverage, rmse
from mfgp_torch.solvers.distribution import marginals
from tests.models import dense

TEST = np.random.default_rng(9).random((40, 1))


def limit(x):
    return np.sin(4 * x[:, 0]) + 2


def study(seed, error, sizes=(0.4, 0.2, 0.1, 0.05), counts=(14, 10, 8, 6)):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.random(sum(counts)), np.repeat(sizes, counts)])
    return X, limit(X) + error(*X.T)


def second_order(x, h):
    return 4 * h**2 * np.cos(3 * x)


def test_the_posterior_is_the_dense_formula():
    X, y = study(0, lambda x, s: (1 - s) * x, (0.0, 0.3, 0.6, 0.8))
    model = mf.ContinuousCoKriging(X, y, noise=1e-3)
    kernel, new = model.covar_module, np.array([[0.1, 1.0], [0.5, 0.9], [0.7, 0.0], [0.2, 1.2]])
    for parameter, value in (kernel.raw_rate, 0.4), (kernel.raw_bend, 0.7), (kernel.gain, -0.3):
        parameter.data.fill_(value)
    own, error, first = map(dense.blend, kernel.kernels)

    def covariance(a, b):
        bent = [np.arcsinh(np.exp(0.7) * s / 0.3) for s in (a[:, 1], b[:, 1], 1.0)]
        t, u = (abs(1 - each / bent[2]) for each in bent[:2])
        v, w = t ** np.exp(0.4), u ** np.exp(0.4)
        return (
            np.outer(1 - 0.3 * v, 1 - 0.3 * w) * own(a[:, :1], b[:, :1])
            + np.outer(v, w) * error(a, b)
            + np.outer(t, u) * first(a[:, :1], b[:, :1])
        )

    K, ones = covariance(X, X) + 1e-3 * np.eye(len(X)), np.ones((len(X), 1))
    expected = dense.universal_kriging(
        K, y, ones, covariance(new, X), ones[:4], covariance(new, new)
    )
    dense.assert_posterior(model, torch.as_tensor(new), expected)


@pytest.mark.parametrize("sizes", [(0.0, 0.3, 0.6, 0.8), (0.0, 0.3, 0.6, 1.0)])
def test_the_doubt_about_the_shape_is_the_dense_formula(sizes):
    X, y = study(0, lambda x, s: (1 - s) ** 2 * (1 + x), sizes, (12, 10, 8, 1))
    model = mf.ContinuousCoKriging(X, y, noise=1e-3).fit()
    kernel, new = model.covar_module, np.array([[0.1, 1.0], [0.5, 0.9], [0.7, 0.0], [0.2, 1.1]])
    both, n = np.vstack([X, new]), len(X)
    x, s = both.T
    own, error, first = map(dense.blend, kernel.kernels)
    terms = own(both[:, :1], both[:, :1]), error(both, both), first(both[:, :1], both[:, :1])
    best = np.array([each.item() for each in (kernel.raw_rate, kernel.raw_bend, kernel.gain)])

    def loadings(rate, bend, gain):
        t = abs(1 - np.arcsinh(np.exp(bend) * s / 0.3) / np.arcsinh(np.exp(bend) / 0.3))
        return np.array([1 + gain * t ** np.exp(rate), t ** np.exp(rate), t])

    def kriged(K):
        """The posterior covariance and the rows' weights, with an unknown constant."""
        system = np.block([[K[:n, :n] + 1e-3 * np.eye(n), np.ones((n, 1))], [np.ones(n), 0]])
        cross = np.vstack([K[:n, n:], np.ones(len(new))])
        weights = np.linalg.solve(system, np.append(y, 0))[:n]
        return K[n:, n:] - cross.T @ np.linalg.solve(system, cross), weights

    W = loadings(*best)
    K = sum(np.outer(w, w) * term for w, term in zip(W, terms, strict=True))
    plain, alpha = kriged(K)
    fields = np.array([term[:, :n] @ (w[:n] * alpha) for w, term in zip(W, terms, strict=True)])
    slopes = [
        ((loadings(*best + h) - loadings(*best - h)) * fields).sum(0) / 2e-5
        for h in np.diag([0.6e-5, 2e-5, 1e-5])
    ]
    gap = (1 - max(each for each in sizes if each < 1) - abs(1 - s)).clip(0)
    unseen = 0.1 * gap * ([best[2], 1, 1] @ fields)
    tilt = 12**0.5 * (x - (x[:n].min() + x[:n].max()) / 2) / np.ptp(x[:n])
    R = np.array([*slopes, unseen, unseen * tilt])
    expected = 4 * (kriged(K + R.T @ R)[0] - plain)

    points, base = torch.as_tensor(new), model.process.base
    posterior, rest = model.posterior(points), base.project(points)
    added = posterior.distribution.covariance_matrix - base.joint_covariance(rest)
    assert expected[0, 0] > 0.1 * plain[0, 0]
    np.testing.assert_allclose(added.detach(), expected, atol=2e-3 * expected.max())
    assert_close(posterior.mean[:, 0], rest.mean)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The target is farther")
@pytest.mark.parametrize(
    "error, sizes, target, noise",
    [
        (lambda x, h: h**0.5 * (1.5 + x / 2), (0.4, 0.2, 0.1, 0.05), 0, 0.02),
        (lambda x, epoch: -np.exp(-epoch / 40) * (1 + x), (5, 10, 20, 30), 100, 0),
        (lambda x, s: (1 - s) * (x / 5 - 0.9 * np.sin(4 * x)), (0.2, 0.4, 0.6, 0.75), 1, 0.02),
    ],
    ids=["slow mesh", "learning curve", "large gain"],
)
def test_intervals_at_a_target_without_rows_hold(error, sizes, target, noise):
    truth, scores = limit(TEST) + error(TEST[:, 0], target), []
    for seed in range(5):
        X, y = study(seed, error, sizes)
        y = y + np.random.default_rng(seed).normal(0, noise, len(y))
        mean, variance = mf.ContinuousCoKriging(X, y, target_fidelity=target).fit().predict(TEST)
        scores.append([coverage(mean, variance, truth), variance.mean().sqrt(), rmse(mean, truth)])
    held, width, miss = np.mean(scores, 0)
    assert held > 0.88 and width < 4 * miss


@pytest.mark.parametrize("counts", [(14, 10, 8, 6), (90, 60, 40, 20)], ids=["few", "many"])
def test_the_doubt_is_kept_with_a_fit_and_lapses_with_it(counts, tmp_path):
    X, y = study(0, lambda x, s: (1 - s) ** 2 * (1 + x), (0.0, 0.2, 0.4, 0.6), counts)
    new = partial(mf.ContinuousCoKriging, X, y, noise=1e-3)
    model = new().fit()

    def is_single(each):
        single = marginals(each._regression().process(), each._at_source(TEST, None))
        return torch.allclose(each.predict(TEST)[1], single[1])

    mf.save(model, tmp_path / "model")
    copies = [mf.load(tmp_path / "model"), new(), new(average=False)]
    for each in copies[1:]:
        each.load_state_dict(model.state_dict())
    for each in copies[:2]:
        assert_close(each.predict(TEST), model.predict(TEST))
    without = marginals(model.process.base, model._at_source(TEST, None))[1]
    assert (model.predict(TEST)[1] > 1.2 * without).all() and is_single(copies[2])
    model.covar_module.gain.data += 0.01
    assert is_single(model) and is_single(new(priors=False).fit())


def test_the_gradient_of_the_fit_equals_finite_differences(monkeypatch):
    seen, call = [], Objective.__call__
    monkeypatch.setattr(
        Objective, "__call__", lambda o, *a, **k: seen.append(o) or call(o, *a, **k)
    )
    mf.ContinuousCoKriging(*study(0, second_order), target_fidelity=0.01, noise=1e-2).fit()
    objective = seen[0]
    theta = objective.start + 0.1
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(objective(theta + h).value - objective(theta - h).value) / 2e-5 for h in steps]
    assert objective.where("rate", "bend", "gain").sum() == 3
    np.testing.assert_allclose(objective(theta, True).gradient, slopes, atol=1e-5)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "error, order",
    [
        (second_order, 2),
        (lambda x, h: h**0.7 * (1 + x), 0.7),
        (lambda x, h: 0.5 * h * np.cos(3 * x) + 4 * h**2 * (1 + x), None),
    ],
)
def test_a_mesh_study_extrapolates_to_zero(error, order):
    finest, scores = rmse(error(TEST[:, 0], 0.05), 0 * TEST), []
    for seed in range(3):
        model = mf.ContinuousCoKriging(*study(seed, error), target_fidelity=0).fit()
        mean, variance = model.predict(TEST)
        scores.append([rmse(mean, limit(TEST)), coverage(mean, variance, limit(TEST)), model.rate])
        assert (
            rmse(model.predict(TEST, fidelity=0.3)[0], limit(TEST) + error(TEST[:, 0], 0.3)) < 0.02
        )
    miss, held, rate = np.median(scores, 0)
    assert miss < 0.2 * finest and held > 0.8
    assert order is None or rate == pytest.approx(order, rel=0.1)


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_a_gain_is_fitted_only_where_there_is_an_error(share):
    X, y = study(0, lambda x, s: (share - 1) * (s < 1) * np.sin(4 * x), (0.3, 1.0), (20, 8))
    gain = mf.ContinuousCoKriging(X, y, average=False).fit().covar_module.gain.item()
    assert gain == pytest.approx(share - 1, abs=0.05 * (share < 1))


def test_two_meshes_need_a_known_rate():
    X, y = study(0, second_order, (0.2, 0.1), (14, 10))
    with pytest.warns(mf.ModelWarning, match="too few"):
        mf.ContinuousCoKriging(X, y, target_fidelity=0).fit()
    model = mf.ContinuousCoKriging(X, y, target_fidelity=0, rate=2).fit()
    assert not model.fit_result.warnings and model.rate == pytest.approx(2)
    assert rmse(model.predict(TEST)[0], limit(TEST)) < 5e-3


def test_a_mesh_study_without_its_target_is_told_of_it():
    X, y = study(0, lambda x, size: size**2 * (1 + x), (0.4, 0.2, 0.1, 0.05))
    with pytest.warns(mf.ModelWarning, match="check target_fidelity: it is 1,"):
        mf.ContinuousCoKriging(X, y).fit()


def test_a_target_far_beyond_the_rows_gets_a_warning():
    X, y = study(0, lambda x, epoch: -np.exp(-epoch / 40) * (1 + x), (5, 10, 20, 30))
    with pytest.warns(mf.ModelWarning, match="farther from the rows"):
        mf.ContinuousCoKriging(X, y, target_fidelity=100).fit()
    assert not mf.ContinuousCoKriging(X, y, target_fidelity=40).fit().fit_result.warnings


@pytest.mark.parametrize("rate", [0.5, 2])
def test_the_gradient_in_the_fidelity_is_finite_at_both_ends(rate):
    model = mf.ContinuousCoKriging(*study(0, second_order), rate=rate, noise=1e-4)
    X = torch.tensor([[0.3, 0.0], [0.3, 1.0], [0.3, 0.5]], dtype=torch.float64).requires_grad_()
    posterior = model.posterior(X)
    (gradient,) = torch.autograd.grad((posterior.mean + posterior.variance).sum(), X)
    assert gradient.isfinite().all() and gradient[2, 1] != 0


def test_the_place_and_units_of_the_fidelity_do_not_matter():
    X, y = study(0, second_order)
    y = y + np.random.default_rng(0).normal(0, 0.01, len(y))
    expected = mf.ContinuousCoKriging(X, y, target_fidelity=0).fit().predict(TEST)[0]
    options = {"fidelity_feature": 0, "target_fidelity": 0, "input_transform": Normalize(2)}
    other = mf.ContinuousCoKriging(X[:, ::-1] * [1e-6, 1e3], y, **options).fit()
    assert_close(other.predict(1e3 * TEST)[0], expected, atol=5e-3, rtol=0)


def test_a_kernel_of_your_own_sees_the_inputs_alone():
    X, y = study(0, second_order)
    X = np.column_stack([X[:, 1], np.random.default_rng(1).random(len(X)), X[:, 0]])
    options = {"fidelity_feature": 0, "target_fidelity": 0, "rate": 2}
    model = mf.ContinuousCoKriging(X, y, covar_module=RBFKernel(active_dims=[1]), **options).fit()
    assert rmse(model.predict(np.column_stack([0 * TEST, TEST]))[0], limit(TEST)) < 5e-3


def test_a_table_with_a_category_and_two_outputs_is_saved(tmp_path):
    X, y = study(0, second_order, counts=(20, 16, 12, 8))
    table = pd.DataFrame({"h": X[:, 1], "x": X[:, 0], "alloy": ["a", "b"] * 28})
    table = table.assign(stress=y * np.where(table.alloy == "a", 1, 2), strain=y)
    options = {"target_fidelity": 0, "outcome_transform": Log()}
    model = mf.ContinuousCoKriging.from_table(
        table, ["x", "alloy"], ["stress", "strain"], "h", **options
    )
    new = pd.DataFrame({"alloy": "b", "x": TEST[:, 0]})
    mean = model.fit().predict(new)[0]
    assert rmse(mean, np.outer(limit(TEST), [2, 1])) < 0.02 and "rate: " in model.summary()
    mf.save(model, tmp_path / "model")
    loaded = mf.load(tmp_path / "model")
    assert_close(loaded.interval(new, fidelity=0.3), model.interval(new, fidelity=0.3))


def test_a_subsample_keeps_the_few_rows_at_the_target():
    X, y = study(0, lambda x, s: (1 - s) * (2 + x), (0.2, 1.0), (400, 5))
    model = mf.ContinuousCoKriging(X, y, fit_size=30).fit()
    assert rmse(model.predict(TEST)[0], limit(TEST)) < 0.05


def test_rows_at_the_target_alone_are_kriged_and_others_can_follow():
    X, y = study(0, lambda x, s: (1 - s) * x, (1.0, 0.5), (8, 20))
    model = mf.ContinuousCoKriging(X[:8], y[:8]).fit()
    grown = model.with_data(X[8:], y[8:])
    errors = [rmse(each.predict(TEST)[0], limit(TEST)) for each in (model, grown)]
    assert errors[1] < errors[0] < 0.2


def test_bad_arguments_are_refused():
    X, y = study(0, second_order)
    for points, options, message in [
        (100 * X, {}, "pass target_fidelity"),
        (X / 10, {}, "pass target_fidelity"),
        (X, {"target_fidelity": np.nan}, "target_fidelity is nan"),
        (X, {"rate": 0}, "above 0"),
        (X, {"cat_dims": [1]}, "numeric fidelity"),
        (X[:, 1:], {"covar_module": RBFKernel()}, "no input beside"),
        (X, {"fidelity_feature": None}, "fidelity_feature is None"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            mf.ContinuousCoKriging(points, y, **options)


@pytest.mark.parametrize("rate", [1, 2, 3])
@pytest.mark.parametrize("known", [False, True])
def test_a_mesh_study_needs_no_other_input(rate, known, tmp_path):
    h = np.array([0.4, 0.2, 0.1, 0.05])
    table, options = {"h": h, "drag": 7 - 3 * h**rate}, {"rate": rate} if known else {}
    model = mf.ContinuousCoKriging.from_table(table, [], "drag", "h", target_fidelity=0, **options)
    mf.save(model.fit(), tmp_path / "model.pt")
    mean, variance = mf.load(tmp_path / "model.pt").predict(np.empty((1, 0)))
    assert abs(mean - 7) < 0.2 * 3 * 0.05**rate
    assert abs(mean - 7) < 3 * variance.sqrt()
