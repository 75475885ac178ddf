"""Windows of time, and the errors of unstable and inverse problems."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation
from scipy.integrate import solve_ivp

from mfgp_torch import Ensemble, InputError, ModelWarning, load, pde, save
from mfgp_torch.pde import windows
from tests.pde.examples import coarse, elliptic_conditions, gaussian

T = torch.linspace(0, 1, 101, dtype=torch.float64)


def swing(u, t):
    return u.d(0, 0) + u.value


def rest(u, t):
    return u.d(0)


def pendulum(horizon=20.0):
    return [pde.Residual(swing, horizon * T), pde.Values([0.0], 1.0), pde.Residual(rest, [0.0])]


@pytest.fixture(scope="module")
def marched():
    return pde.solve(pendulum(), pde.Prior(gaussian([1.5]), calibrate=True), max_points=60)


def test_more_points_than_one_window_takes_give_one_solution(marched):
    assert type(marched) is pde.Solution and marched.options["windows"] == 4
    t = 20 * T[np.random.default_rng(0).permutation(101)]
    torch.testing.assert_close(marched.predict(t)[0], t.cos(), atol=2e-3, rtol=0)
    torch.testing.assert_close(marched.predict_derivative(t, 0)[0], -t.sin(), atol=2e-3, rtol=0)
    assert marched.collocation_points[0].equal(20 * T[:, None])
    assert marched.predict(T[:0])[0].shape == (0,)


def test_an_uncertain_start_is_carried_through_every_window():
    # With u(0) uncertain by 0.1, a rotation has u = u(0) cos t, and that covariance.
    turn = pde.Residual(lambda u, v, t: (u.d(0) + v.value, v.d(0) - u.value), 12 * T)
    start = [pde.Values([0.0], 1.0, noise=0.01), pde.Values([0.0], 0.0, unknown=1)]
    solution = coarse([turn, *start], pde.Prior(gaussian([1.5], 100.0)), windows=4, nugget=1e-11)
    t = 12 * T[[5, 90, 30, 60, 10, 99]]
    for k, shape in enumerate([t.cos(), t.sin()]):
        found = solution.unknown(k).posterior(t.view(2, 3, 1)).distribution.covariance_matrix
        expected = 0.01 * shape.view(2, 3, 1) * shape.view(2, 1, 3)
        torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)
        torch.testing.assert_close(solution.predict(t)[1][:, k], 0.01 * shape**2, atol=2e-4, rtol=0)


def test_it_is_saved_copied_conditioned_and_solved_again(marched, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "_KEPT_NUMBERS", 0)
    save(marched, tmp_path / "solution.pt")
    loaded = load(tmp_path / "solution.pt", residuals=[swing, rest])
    other = pde.solve(pendulum(18.0), pde.Prior(gaussian([1.4]), calibrate=True), windows=4)
    other.load_state_dict(marched.state_dict())
    for model in (loaded, other, copy.deepcopy(marched), pickle.loads(pickle.dumps(marched))):
        torch.testing.assert_close(model.predict(20 * T), marched.predict(20 * T))
        assert len(model.process.system._kept) == 2
    X = T.new_tensor([[17.0]])
    y = marched.predict(X)[0] + marched.predict(X)[1].sqrt()
    assert (loaded.with_data(X, y).predict(20 * T)[0] - (20 * T).cos()).abs().max() < 2e-3
    conditioned = marched.condition_on_observations(X, y)
    assert (conditioned.predict(X)[0] - y).abs() < marched.predict(X)[1].sqrt() / 100
    points = T.new_tensor([[[3.0]], [[16.0]]]).requires_grad_()
    assert torch.autograd.gradcheck(
        PosteriorStandardDeviation(marched), points, eps=1e-3, atol=1e-5
    )


def test_fantasies_are_the_solution_given_each_draw(marched):
    X, asked = torch.tensor([[[3.1], [17.2]], [[3.2], [9.0]]], dtype=torch.float64)
    draws = marched.posterior(X).rsample(torch.Size([3])).detach()
    together = marched.condition_on_observations(X, draws).posterior(asked)
    alone = marched.condition_on_observations(X, draws[1]).posterior(asked)
    torch.testing.assert_close(together.mean[1], alone.mean)
    torch.testing.assert_close(together.distribution.covariance_matrix[1], alone.covariance_matrix)


def test_a_wave_equation_hands_on_its_velocity():
    def exact(x):
        return (math.pi * x[:, 1]).sin() * (math.pi * x[:, 0]).cos()

    box = [[0.0, 0.0], [3.0, 1.0]]
    start, X = pde.sample_boundary(box, 12, [(0, 0)]), pde.sample_interior(box, 200, seed=9)
    conditions = [
        pde.Residual(lambda u, x: u.d(0, 0) - u.d(1, 1), pde.sample_interior(box, 240)),
        pde.Values(start, exact),
        pde.Residual(rest, start),
        pde.Values(pde.sample_boundary(box, 80, [(1, 0), (1, 1)]), 0.0),
    ]
    solution = pde.solve(conditions, pde.Prior(gaussian((0.6, 0.6)), calibrate=True), windows=3)
    mean, variance = solution.predict(X)
    assert (mean - exact(X)).abs().max() < 5e-3
    assert ((mean - exact(X)).square() < 3.84 * variance).double().mean() > 0.88


def test_a_solution_that_dies_away_draws_no_warning():
    box = [[0.0, 0.0], [3.0, 1.0]]
    start, X = pde.sample_boundary(box, 12, [(0, 0)]), pde.sample_interior(box, 200, seed=9)
    conditions = [
        pde.Residual(lambda u, x: u.d(0) - u.d(1, 1) / 2, pde.sample_interior(box, 400)),
        pde.Values(start, (math.pi * start[:, 1]).sin()),
        pde.Values(pde.sample_boundary(box, 120, [(1, 0), (1, 1)]), 0.0),
    ]
    solution = pde.solve(conditions, pde.Prior(gaussian((0.3, 0.5)), calibrate=True), windows=5)
    exact = (math.pi * X[:, 1]).sin() * (-(math.pi**2) * X[:, 0] / 2).exp()
    assert (solution.predict(X)[0] - exact).abs().max() < 1e-3


def test_an_iteration_that_fails_over_the_whole_time_is_marched():
    def cycle(a, b):
        return a * (1.5 - b), b * (a - 3)

    def predation(a, b, t):
        return tuple(u.d(0) - rate for u, rate in zip((a, b), cycle(a.value, b.value), strict=True))

    t = torch.linspace(0, 12, 160, dtype=torch.float64)
    conditions = [pde.Residual(predation, t), pde.Values([0.0], 2.0), pde.Values([0.0], 1.0, 0, 1)]
    prior, options = pde.Prior(gaussian([0.3], 9.0), calibrate=True), {"max_steps": 25}
    with pytest.warns(ModelWarning, match="not converged"):
        pde.solve(conditions, prior, windows=1, **options)
    truth = solve_ivp(lambda t, y: cycle(*y), (0, 12), [2, 1], t_eval=t.numpy(), rtol=1e-9).y.T
    np.testing.assert_allclose(
        pde.solve(conditions, prior, **options).predict(t)[0], truth, atol=0.05
    )


@pytest.mark.statistical
def test_an_unstable_front_keeps_the_window_that_saw_all_the_data():
    """Ahead of Fisher's front an error grows as `exp(t)`, so no estimate of it is small."""

    def front(x, speed=5 / 6**0.5, width=6**0.5):
        return (1 + torch.exp((x[:, 1] - speed * x[:, 0]) / width)) ** -2

    box = [[0.0, -40.0], [30.0, 110.0]]
    axes = [torch.linspace(0, 30, 16).double(), torch.linspace(-40, 110, 41).double()]
    draws = np.random.default_rng(0).uniform([1.85, 2.5], [2.2, 5], (30, 2))
    runs = torch.stack([front(torch.cartesian_prod(*axes), *row).view(16, 41) for row in draws])
    known, X = pde.sample_interior(box, 30, seed=5), pde.sample_interior(box, 1000, seed=9)
    conditions = [
        pde.Residual(
            lambda u, x: u.d(0) - u.d(1, 1) - u.value * (1 - u.value), pde.sample_interior(box, 600)
        ),
        pde.Values(pde.sample_boundary(box, 160, [(0, 0), (1, 0), (1, 1)]), front),
        pde.Values(known, front),
    ]
    prior = pde.learn_prior(Ensemble.from_grid(axes, runs), known, front(known))
    with pytest.warns(ModelWarning):
        mean = pde.solve(conditions, prior).predict(X)[0]
    assert (mean - front(X)).norm() < 0.05 * front(X).norm()


def test_windows_are_refused_where_time_cannot_be_split():
    rate = torch.nn.Parameter(torch.tensor(1.0))
    for conditions in (
        elliptic_conditions(),
        [pde.Residual(swing, T), pde.Values([0.0, 1.0], 1.0)],
        [pde.Residual(lambda u, t: u.d(0) - T, T), pde.Values([0.0], 1.0)],
        [pde.Residual(lambda u, t: u.d(0) - rate, T), pde.Values([0.0, 0.5], 1.0)],
    ):
        with pytest.raises(InputError, match="initial-value problem"):
            pde.solve(conditions, windows=2)
    with pytest.raises(InputError, match="windows is 50"):
        pde.solve(pendulum(), windows=50)


@pytest.mark.parametrize("order", [1, 2])
def test_a_growing_mode_that_the_prior_misses_is_estimated(order):
    def exact(t, seed=1e-5):
        return (3 * t).sin() + seed * (12 * t).exp()

    def equation(u, x):
        t, excess = x[:, 0], u.value - (3 * x[:, 0]).sin()
        if order == 1:
            return u.d(0) - 3 * (3 * t).cos() - 12 * excess
        return u.d(0, 0) + 9 * (3 * t).sin() - 144 * excess

    conditions = [pde.Residual(equation, T), pde.Values([0.0], 1e-5)]
    conditions += [pde.Residual(lambda u, x: u.d(0) - 3 - 12e-5, [0.0])] * (order - 1)
    with pytest.warns(ModelWarning, match="between the points"):
        solution = pde.solve(conditions, pde.Prior(gaussian([0.3]), calibrate=True))
    error = (solution.predict(T)[0] - exact(T)).square().mean().sqrt() / solution.predict(T)[
        0
    ].std()
    assert error > 0.05 and error / 3 < solution.error_estimate < 3 * error


def test_errors_that_grow_from_window_to_window_warn():
    equation = pde.Residual(lambda u, t: u.d(0) - u.value + t[:, 0].sin() - t[:, 0].cos(), 20 * T)
    prior = pde.Prior(gaussian([1.5]), calibrate=True)
    with pytest.warns(ModelWarning):
        solution = pde.solve([equation, pde.Values([0.0], 0.0)], prior, windows=10)
    mean, variance = solution.predict(20 * T)
    assert ((mean - (20 * T).sin()).square() < 9 * variance).all() and variance[
        -1
    ] > 1e6 * variance[5]


@pytest.mark.parametrize(("wells", "noise", "seed"), [(25, 2e-4, 0), (25, 2e-3, 1), (4, 0.0, 0)])
def test_the_estimate_of_an_inverse_problem_counts_what_the_data_leave_open(wells, noise, seed):
    x = torch.linspace(0, 1, wells, dtype=torch.float64)
    heads = x.log1p() + torch.from_numpy(np.random.default_rng(seed).normal(0, noise, wells))
    darcy = pde.Residual(lambda u, k, x: k.value * u.d(0) - 1, T[::3])
    ends = pde.Values([0.0, 1.0], [1.0, 2.0], unknown=1)
    solution = coarse([darcy, pde.Values(x, heads, noise**2), ends])
    error = (solution.predict(T)[0][:, 1] - 1 - T).square().mean().sqrt() / T.std()
    assert error / 5 < solution.error_estimate < 20 * error
