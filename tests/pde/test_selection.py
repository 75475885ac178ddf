"""Solving with no prior, the verdict, and adaptive points."""

import math
import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.pde_problems import allen_cahn
from mfgp_torch import InputError, ModelWarning, pde
from mfgp_torch.metrics import coverage
from mfgp_torch.pde.sampling import fills_region, midpoints
from tests.pde.examples import SQUARE, coarse, elliptic_conditions, error, gaussian, wave

X = pde.sample_interior(SQUARE, 300, seed=50)
LINE = torch.linspace(0, 1, 60, dtype=torch.float64)


def ripple(x):
    return torch.sin(x[:, 0] + 0.3) * torch.sin(9 * x[:, 1])


def poisson(size=(1.0, 1.0), height=1.0, offset=0.0, seed=0):
    """A problem whose solution is `offset + height * ripple(x / size)`."""
    size = torch.tensor(size, dtype=torch.float64)

    def equation(u, x):
        return size[0] ** 2 * u.d(0, 0) + size[1] ** 2 * u.d(1, 1) + 82 * height * ripple(x / size)

    edge = pde.sample_boundary(SQUARE, 60, seed=seed)
    inside = pde.Residual(equation, size * pde.sample_interior(SQUARE, 120, seed))
    return [inside, pde.Values(size * edge, offset + height * ripple(edge))]


def true_error(solution, exact):
    return float((solution.predict(X)[0] - exact(X)).square().mean().sqrt() / exact(X).std())


@pytest.mark.parametrize(
    ("size", "height", "offset", "seed"),
    [((1.0, 1.0), 1.0, 0.0, 0), ((2e-9, 1e6), 1e-9, 0.0, 1), ((1e3, 1e3), 10.0, 1e6, 2)],
)
def test_a_length_scale_is_chosen_for_each_input_in_any_units(size, height, offset, seed):
    solution = pde.solve(poisson(size, height, offset, seed))
    mean, variance = solution.predict(X * X.new_tensor(size))
    assert ((mean - offset) / height - ripple(X)).abs().max() < 1e-4
    assert coverage(mean, variance, offset + height * ripple(X)) > 0.85
    lengths = solution.prior.covar_module.base_kernel.lengthscale[0] / X.new_tensor(size)
    assert lengths[0] > 2 * lengths[1]


def test_a_solution_of_limited_smoothness_gets_a_matern_kernel():
    k = torch.arange(1, 200, dtype=torch.float64)
    matern = 0
    for seed in range(4):
        phase = torch.from_numpy(np.random.default_rng(seed).uniform(0, 2 * math.pi, len(k)))

        def series(x, order=0, phase=phase):
            return (math.pi * (k * x + order / 2) + phase).sin() @ ((math.pi * k) ** order / k**3)

        equation = pde.Residual(lambda u, x, f=series: u.d(0) - f(x, 1), LINE[::2])
        solution = pde.solve([equation, pde.Values([0.0], series)])
        assert error(solution, series, dim=1) < 5e-3
        matern += isinstance(solution.prior.covar_module.base_kernel, MaternKernel)
    assert matern >= 2


@pytest.mark.parametrize("level", [0.0, 300.0])
def test_a_constant_solution_draws_no_warning(level):
    conditions = [pde.Residual(lambda u, x: u.d(0, 0), LINE), pde.Values([0.0, 1.0], level)]
    assert error(pde.solve(conditions), lambda x: level, dim=1) < 1e-8


def test_a_stock_kernel_on_a_large_box_warns_and_refining_mends_it():
    conditions = poisson((1e3, 1e3))
    kernel = ScaleKernel(RBFKernel(active_dims=[1]) * RBFKernel(active_dims=[0]))
    prior = pde.Prior(kernel)
    with pytest.warns(ModelWarning, match="between the points"):
        assert not pde.solve(conditions, prior).converged
    refined = pde.solve(conditions, prior, refine=True)
    assert (refined.predict(1e3 * X)[0] - ripple(X)).abs().max() < 1e-4
    assert prior.covar_module.base_kernel.kernels[0].lengthscale.item() < 1


@pytest.mark.parametrize("stored", [False, True])
def test_the_error_estimate_tracks_the_error_and_widens_the_bars(stored):
    for seed, length in enumerate([0.03, 0.09, 0.13, 0.25]):
        inside, edge = poisson(seed=seed)
        source = 82 * ripple(inside.points)
        if stored:  # It cannot be evaluated at other points.
            inside = pde.Residual(lambda u, x, f=source: u.d(0, 0) + u.d(1, 1) + f, inside.points)
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = pde.solve([inside, edge], pde.Prior(gaussian((length, length), 1e-8)))
        found = true_error(solution, ripple)
        assert found / 5 < solution.error_estimate < 10 * found
        assert bool(caught) != solution.converged
        assert found < 0.05 if solution.converged else found > 0.003
        if solution.error_estimate > 0.05:
            assert coverage(*solution.predict(X), ripple(X)) > 0.7


@pytest.mark.statistical
def test_an_unstable_equation_is_accurate_or_warned_of():
    # Its estimate alone is a hundred times too low; the candidates' disagreement exposes that.
    conditions, (points, truth) = allen_cahn(seed=1, count=600)
    with warnings.catch_warnings(record=True, action="always") as caught:
        mean = pde.solve(conditions, max_steps=25).predict(points)[0]
    assert caught or (mean - truth).square().mean().sqrt() < 0.05 * truth.std()


def test_a_missing_boundary_condition_is_announced():
    inside, _ = elliptic_conditions()
    with pytest.warns(ModelWarning, match="may be missing"):
        pde.solve([inside, pde.Values(pde.sample_boundary(SQUARE, 10, [(0, 0)]), wave)])


@pytest.mark.parametrize("seed", range(3))
def test_noisy_values_warn_only_when_they_are_missed(seed):
    noise = torch.from_numpy(np.random.default_rng(seed).normal(0, 0.01, 30))
    conditions, prior = elliptic_conditions(), pde.Prior(gaussian(), calibrate=True)
    pde.solve([*conditions, pde.Values(X[:30], wave(X[:30]) + noise, 1e-4)], prior)
    with pytest.warns(ModelWarning, match="misses noisy Values"):
        solution = pde.solve([*conditions, pde.Values(X[:30], 0.8 * wave(X[:30]), 1e-4)], prior)
    assert coverage(*solution.predict(X), 0.8 * wave(X)) > 0.5


def test_added_points_go_to_the_peak_and_lower_the_error():
    def exact(x):
        return 1 / torch.cosh(40 * (x[:, 0] - 0.6))

    def equation(u, x):
        return u.d(0) + 40 * exact(x) * torch.tanh(40 * (x[:, 0] - 0.6))

    conditions = [pde.Residual(equation, LINE), pde.Values([0.0], exact)]
    kernel = MaternKernel(2.5)
    kernel.lengthscale = 0.1
    fixed = coarse(conditions, pde.Prior(kernel, adapt=True), adapt=False)
    adapted = coarse(conditions, pde.Prior(kernel), adapt=12)
    added = adapted.collocation_points[0][60:, 0]
    assert len(fixed.collocation_points[0]) == 60 and len(added) == 12
    assert ((added - 0.6).abs() < 0.1).sum() >= 9
    assert error(adapted, exact, dim=1) < error(fixed, exact, dim=1) / 2
    by_default = coarse(conditions, pde.Prior(kernel, adapt=True), max_points=70)
    assert len(by_default.collocation_points[0]) == 69


def test_a_gap_in_boundary_values_is_filled_only_from_their_function():
    inside, edge = elliptic_conditions(100)
    kept = edge.points[(edge.points[:, 0] > 0) | ((edge.points[:, 1] - 0.5).abs() > 0.2)]
    prior = pde.Prior(gaussian((0.15, 0.15)))
    stored = coarse([inside, pde.Values(kept, wave(kept))], prior, adapt=True)
    filled = coarse([inside, pde.Values(kept, wave)], prior, adapt=True)
    assert stored.collocation_points[1].equal(kept)
    added = filled.collocation_points[1][len(kept) :]
    assert added[0, 0] == 0 and abs(added[0, 1] - 0.5) < 0.1
    assert ((added == 0) | (added == 1)).any(1).all()
    assert sum(map(len, filled.collocation_points)) <= 130 + len(kept)
    assert error(filled) < error(stored) / 2


def test_adapting_is_refused_when_the_function_is_tied_to_its_points():
    conditions = [pde.Residual(lambda u, x: u.d(0) - LINE, LINE), pde.Values([0.0], 0.0)]
    with pytest.raises(InputError, match="stored arrays"):
        pde.solve(conditions, pde.Prior(gaussian([0.3])), adapt=True)
    with pytest.raises(InputError, match="adapt is -1"):
        pde.solve(conditions, adapt=-1)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_fresh_points_keep_out_of_a_hole_and_a_notch(seed, even):
    def depth(x):
        return torch.maximum(0.2 - (x - 0.3).norm(dim=1), (x - 0.6).amin(1))

    points = pde.sample_interior(SQUARE, 300, seed, even)
    angle = 2 * math.pi * LINE[1:, None]
    notch = pde.sample_boundary([[0.6, 0.6], [1.0, 1.0]], 40, [(0, 0), (1, 0)])
    edge = torch.cat([0.3 + 0.2 * torch.cat([angle.cos(), angle.sin()], 1), notch])
    fresh = midpoints(points[depth(points) < 0], edge, 10_000)
    assert len(fresh) > 300 and depth(fresh).max() < 0.003
    assert fills_region(points) and not fills_region(edge)
    assert not fills_region(pde.sample_boundary(SQUARE, 24, seed=seed, even=even))
    assert fills_region(torch.cartesian_prod(LINE[::12], LINE))


def test_conditions_that_leave_the_solution_open_are_reported():
    rate, start = torch.nn.Parameter(torch.tensor(1.0)), pde.Values([0.0], 1.0)
    laplace = pde.Residual(lambda u, x: u.d(0, 0) + u.d(1, 1), pde.sample_interior(SQUARE, 40))
    ends = pde.Values(pde.sample_boundary(SQUARE, 12, [(0, 0), (0, 1)]), lambda x: x[:, 0])
    for conditions in (
        [pde.Residual(lambda u, t: u.d(0, 0) + u.value, 6 * LINE[::3]), pde.Values([0.0], 0.0)],
        [pde.Residual(lambda u, t: u.d(0) + rate * u.value, LINE[::3]), start],
        [laplace, ends],
    ):
        with pytest.warns(ModelWarning, match="Other solutions"):
            assert not pde.solve(conditions).converged
    walls = pde.Residual(lambda u, x: u.d(1), pde.sample_boundary(SQUARE, 12, [(1, 0), (1, 1)]))
    assert pde.solve([laplace, ends, walls]).converged
