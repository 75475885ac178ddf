import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from mfgp_torch import BlackboxCoKriging, CoKriging, InputError
from mfgp_torch.metrics import rrms
from tests.models.builders import SPECS, points, simulator, truth

SPEC, TEST = SPECS["CoKriging"], points(40, 9)

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")


def low(x):
    return simulator(x, 0)


def build(function=low, **options):
    return BlackboxCoKriging(*SPEC.data(), low_fidelity=function, nested=False, **options)


@given(st.integers(0, 99), st.integers(0, 2), st.sampled_from([None, 0.0, 0.1]))
def test_equals_conditioning_the_exact_model_on_one_point(seed, level, noise):
    x, options = points(3, 100 + seed), {"noise": [1e-3, 1e-4, 0], "rho": "linear"}
    mean, variance = build(blackbox_noise=noise, **options).predict(x, level)
    exact, given = (
        CoKriging(*SPEC.data(), **options),
        None if noise is None else x.new_tensor(noise),
    )
    for row, point in enumerate(x[:, None]):
        updated = exact.condition_on_observations(SPEC.at(point, 0), low(point), noise=given)
        assert_close((mean[row, None], variance[row, None]), updated.predict(point, level))


def test_the_joint_posterior_is_that_of_the_errors():
    X = torch.cat([SPEC.at(TEST[:3]), SPEC.at(TEST[:2], 1)])
    lowest = SPEC.at(TEST[:3], 0)
    C = CoKriging(*SPEC.data()).posterior(torch.cat([X, lowest])).distribution.covariance_matrix
    C = C.numpy() + np.diag([0] * 5 + [0.01] * 3)
    errors = np.eye(5, 8)
    for row, column in enumerate([5, 6, 7, 5, 6]):
        errors[row, column] = -C[row, column] / C[column, column]
    posterior = build(blackbox_noise=0.01).posterior(X).distribution
    assert_close(posterior.covariance_matrix.numpy(), errors @ C @ errors.T)


def test_one_call_for_any_number_of_points_and_none_to_fit():
    calls = []

    def counted(x):
        calls.append(tuple(x.shape))
        values = low(x)
        x.zero_()
        return values[:, None]

    model, x = build(counted, average=False).fit(), points(30_000, 4)
    assert_close(model.predict(x), build(average=False).fit().predict(x))
    model.posterior(SPEC.at(TEST).reshape(8, 5, 3))
    assert model.predict(x[:0])[0].shape == (0,)
    assert calls == [(30_000, 2), (40, 2)] and len(model.train_targets) == 42


def in_numpy(x):
    assert x.min() >= 0 and x.max() <= 1
    return low(torch.from_numpy(x.numpy())).numpy()


@pytest.mark.parametrize("function", [in_numpy, lambda x: low(x.detach()).tolist()])
def test_a_blackbox_without_gradients_gets_finite_differences(function):
    X = SPEC.at(torch.cat([TEST[:4], torch.eye(2)])).reshape(3, 2, 3).requires_grad_()
    expected = torch.autograd.grad(build().posterior(X).mean.sum(), X)
    model = build(function)
    for _ in range(2):
        gradient = torch.autograd.grad(model.posterior(X).mean.sum(), X)
        assert_close(gradient, expected, atol=1e-5, rtol=0)


def test_nesting_adds_the_missing_low_rows_and_helps():
    X, Y = SPECS["Blackbox"].data()
    X[0, :2], Y[0] = X[-1, :2], low(X[-1, :2])
    nested = BlackboxCoKriging(X, Y, low_fidelity=low, blackbox_noise=0).fit()
    assert len(nested.train_targets) == len(X) + 9
    assert (nested.likelihood.train_noise[-9:] == 0).all()
    plain = BlackboxCoKriging(X, Y, low_fidelity=low, nested=False, blackbox_noise=0).fit()
    errors = [rrms(m.predict(TEST)[0], truth(TEST)) for m in (nested, plain, CoKriging(X, Y).fit())]
    assert errors == sorted(errors)
    grown = nested.with_data(SPECS["Blackbox"].at(TEST[:2]), truth(TEST[:2]))
    assert len(grown.train_targets) == len(nested.train_targets) + 4


def test_the_blackbox_noise_is_measured():
    X, Y = SPECS["Blackbox"].data()
    random, cheap = np.random.default_rng(0), X[:, -1] == 0
    Y[cheap] = low(X[cheap, :2]).view_as(Y[cheap])

    def noisy(x):
        return low(x) + torch.as_tensor(random.normal(0, 0.1, len(x)))

    assert BlackboxCoKriging(X, Y, low_fidelity=low).blackbox_noise is None
    assert BlackboxCoKriging(X, Y + 0.01 * Y.mul(1e4).sin(), low_fidelity=low).blackbox_noise == 0
    assert 0.003 < BlackboxCoKriging(X, Y, low_fidelity=noisy).blackbox_noise < 0.03


def broken(x):
    raise OSError("no licence")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (broken, "low_fidelity failed on a 40 x 2 .* OSError: no licence"),
        (lambda x: x, r"shape \(40, 2\) for 40 points"),
        (lambda x: 1.0, r"shape \(\) for 40 points"),
        (lambda x: "done", "low_fidelity must be a rectangular array"),
        (lambda x: 1 / (x[:, 0] - TEST[3, 0]), "is inf in row 3, at"),
    ],
)
def test_a_failing_blackbox_gives_a_clear_error(function, message):
    model = build(function)
    with pytest.raises(InputError, match=message):
        model.predict(TEST)
    with pytest.raises(InputError, match=message):
        model.posterior(SPEC.at(TEST).requires_grad_())


def test_bad_options():
    with pytest.raises(InputError, match="low_fidelity is a Tensor"):
        build(TEST)
    with pytest.raises(InputError, match="blackbox_noise is -1"):
        build(blackbox_noise=-1)
