"""Periodic conditions, several unknowns and unknown constants."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

from mfgp_torch import InputError, ModelWarning, load, pde, save
from tests.pde.examples import SQUARE, elliptic_conditions, error, gaussian

LINE = torch.linspace(0, 1, 40, dtype=torch.float64)
PRIOR = pde.Prior(gaussian([0.3]), calibrate=True)


def rotation(u, v, x):
    return u.d(0) + 3e3 * v.value, 1e3 * v.d(0) - 3 * u.value


def circle(t):
    return torch.stack([torch.cos(3 * t), 1e-3 * torch.sin(3 * t)], -1)


@pytest.fixture(scope="module")
def system():
    start = [pde.Values([0.0], 1.0), pde.Values([0.0], 0.0, unknown=1)]
    return pde.solve([pde.Residual(rotation, LINE), *start])


def test_periodicity_matches_the_slope_as_well_as_the_value(tmp_path):
    def exact(x):
        return torch.sin(2 * math.pi * x[:, 0] + 1)

    def equation(u, x):
        return u.value - u.d(0, 0) - (1 + 4 * math.pi**2) * exact(x)

    solution = pde.solve([pde.Periodic([0.0], shift=1), pde.Residual(equation, LINE)])
    assert error(solution, exact, dim=1) < 1e-5
    save(solution, tmp_path / "periodic.pt")
    again = load(tmp_path / "periodic.pt", residuals=[equation]).with_data([0.3], exact)
    assert error(again, exact, dim=1) < 1e-5


def test_a_wave_leaves_on_one_side_and_returns_on_the_other():
    def exact(x):
        return torch.sin(2 * math.pi * (x[:, 1] - x[:, 0]))

    conditions = [
        pde.Residual(lambda u, x: u.d(0) + u.d(1), pde.sample_interior(SQUARE, 150)),
        pde.Values(pde.sample_boundary(SQUARE, 20, [(0, 0)]), exact),
        pde.Periodic(pde.sample_boundary(SQUARE, 20, [(1, 0)]), [0, 1]),
    ]
    assert error(pde.solve(conditions, pde.Prior(gaussian())), exact) < 2e-3


def test_unknowns_of_different_sizes_are_each_accurate(system):
    (mean, variance), size = system.predict(LINE), LINE.new_tensor([1, 1e-3])
    assert ((mean - circle(LINE)) / size).abs().max() < 1e-5
    assert (variance.sqrt() / size).max() < 1e-4
    slope = system.predict_derivative(LINE, 0)[0]
    torch.testing.assert_close(slope[:, 1], 3e-3 * circle(LINE)[:, 0], atol=1e-7, rtol=0)
    assert system.interval(LINE)[0].shape == (40, 2)


def test_one_unknown_is_a_model_that_saves_and_takes_data(system, tmp_path):
    v = system.unknown(1)
    torch.testing.assert_close(v.posterior(LINE[:, None]).mean[:, 0], system.predict(LINE)[0][:, 1])
    for model in (system, v):
        save(model, tmp_path / "system.pt")
        torch.testing.assert_close(load(tmp_path / "system.pt").predict(LINE), model.predict(LINE))
    more = v.with_data(LINE[9:10], circle(LINE[9:10])[:, 1])
    torch.testing.assert_close(more.predict(LINE)[0], circle(LINE)[:, 1], atol=1e-8, rtol=0)
    for call in (lambda: system.posterior(LINE[:, None]), lambda: system.with_data([0.5], [0.0])):
        with pytest.raises(InputError, match=r"unknown\(k\)"):
            call()


def test_stokes_flow_with_a_velocity_that_is_zero_and_a_pressure_in_pascals():
    def stokes(u, v, p, x):
        drag = [1e3 * (w.d(0, 0) + w.d(1, 1)) for w in (u, v)]
        return p.d(0) - drag[0], p.d(1) - drag[1], u.d(0) + v.d(1)

    edge = pde.sample_boundary(SQUARE, 32)
    conditions = [
        pde.Residual(stokes, pde.sample_interior(SQUARE, 40)),
        pde.Values(edge, 4 * edge[:, 1] * (1 - edge[:, 1])),
        pde.Values(edge, 0.0, unknown=1),
        pde.Values([[0.0, 0.0]], 1e5, unknown=2),
    ]
    u, v, p = pde.solve(conditions).predict([[0.75, 0.5]])[0][0].tolist()
    assert (u, v, p / 1e3) == pytest.approx((1, 0, 94), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_constants_and_their_variances_match_least_squares_on_the_exact_solution(seed, tmp_path):
    def exact(t, rate, supply):
        return supply / rate + (1 - supply / rate) * np.exp(-rate * t)

    t = np.linspace(0.05, 1, 20)
    y = exact(t, 3.0, 0.6) + np.random.default_rng(seed).normal(0, 0.01, 20)
    expected, covariance = curve_fit(exact, t, y, sigma=0.01 + 0 * t, absolute_sigma=True)
    rate, supply = torch.nn.Parameter(torch.tensor(1.0)), torch.nn.Parameter(torch.zeros(1))
    equation = pde.Residual(lambda u, x: u.d(0) + rate * u.value - supply, LINE)
    solution = pde.solve([equation, pde.Values([0.0], 1.0), pde.Values(t, y, 1e-4)])
    mean, variance = solution.estimate()
    np.testing.assert_allclose(
        (mean.numpy() - expected) / covariance.diagonal() ** 0.5, 0, atol=0.1
    )
    np.testing.assert_allclose(variance, covariance.diagonal(), rtol=0.05)
    assert [rate.item(), supply.item()] == pytest.approx(mean.tolist())
    assert solution.estimate(supply)[1].tolist() == [variance[1]]

    # The field's variance holds that of the constants.
    slope = (exact(1, *(expected + 1e-6 * np.eye(2)).T) - exact(1, *expected)) / 1e-6
    assert solution.predict([1.0])[1].item() == pytest.approx(slope @ covariance @ slope, rel=0.05)
    save(solution, tmp_path / "constants.pt")
    torch.testing.assert_close(load(tmp_path / "constants.pt").estimate(), (mean, variance))


def test_constants_that_cannot_be_told_apart_are_announced():
    a, b = (torch.nn.Parameter(torch.ones((), dtype=torch.float64)) for _ in range(2))
    equation = pde.Residual(lambda u, x: u.d(0) + a * b * u.value, LINE)
    with pytest.warns(ModelWarning, match="do not determine"):
        pde.solve([equation, pde.Values([0.0, 1.0], [1.0, 0.5])], PRIOR)
    assert (a * b).item() == pytest.approx(math.log(2), rel=1e-2)


def test_solving_works_in_inference_mode():
    with torch.inference_mode():
        solution = pde.solve([pde.Residual(lambda u, x: u.d(0) - 2, LINE), pde.Values([0.0], 0.0)])
    assert solution.predict([1.0])[0].item() == pytest.approx(2)


def test_a_frozen_parameter_stays_and_a_failed_solve_restores_a_trainable_one():
    rate, calls = torch.nn.Parameter(torch.tensor(1.0), requires_grad=False), []

    def equation(u, x):
        calls.append(rate.item())
        if calls[-1] != 1:
            raise KeyboardInterrupt
        return u.d(0) + rate * u.value

    conditions = [pde.Residual(equation, LINE), pde.Values([0.0], 1.0)]
    with pytest.raises(InputError, match="not fitted"):
        pde.solve(conditions, PRIOR).estimate(rate)
    rate.requires_grad_()
    with pytest.raises(KeyboardInterrupt):
        pde.solve([*conditions, pde.Values([1.0], 0.5)], PRIOR)
    assert rate.item() == 1


SCALAR = torch.nn.Parameter(torch.zeros(()))
OUTSIDE, LARGE = SCALAR.exp(), torch.nn.Parameter(torch.zeros(101))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, x: 1j * u.d(0) + u.value, "real and imaginary"),
        *((lambda u, x, k=k: u.value - u.value.roll(k), "pde.Periodic") for k in (1, 2, 20, 31)),
        (lambda u, x: u.value - u.value.flip(0), "pde.Periodic"),
        (lambda u, x: u.d(0) - OUTSIDE, "outside"),
        (lambda u, x: u.d(0) - LARGE.sum(), "too many"),
        (lambda u, v, x: u.d(0), "reads unknown 1"),
    ],
)
def test_residuals_that_would_be_solved_wrongly_are_refused(function, message):
    with pytest.raises(InputError, match=message):
        pde.solve([pde.Residual(function, LINE)], PRIOR)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pde.Periodic(SQUARE, [0, 0]), "not all zero"),
        (lambda: pde.Periodic(SQUARE, 1), "one step per input"),
        (lambda: pde.Values(LINE, SCALAR), "only a Residual"),
        (lambda: pde.Values(LINE, 0.0, unknown=-1), "unknown is -1"),
        (lambda: pde.solve([*elliptic_conditions(), pde.Values(SQUARE, 0, unknown=1)]), "every"),
        (lambda: pde.solve([pde.Residual(rotation, LINE)], [PRIOR]), "list of 2"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
