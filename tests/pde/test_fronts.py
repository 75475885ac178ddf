"""Local length scales, the points that follow them, and the comparison with the cheap runs."""

import math
import warnings

import numpy as np
import pytest
import torch

from benchmarks import pde_ensembles
from mfgp_torch import Ensemble, InputError, ModelWarning, load, pde, save
from mfgp_torch.kernels.paciorek import PaciorekKernel
from mfgp_torch.metrics import coverage
from mfgp_torch.pde.metric import metric_of
from mfgp_torch.pde.sampling import points_among
from tests.pde.examples import SQUARE, coarse

LINE = torch.linspace(0, 1, 60, dtype=torch.float64)
FINE = torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None]


def step(x, place=0.6, width=0.01):
    return torch.tanh((x[:, 0] - place) / width)


def layer(u, x):
    return u.d(0) - (1 - step(x) ** 2) / 0.01 + u.value - step(x)


def layer_conditions():
    return [pde.Residual(layer, LINE), pde.Values([0.0], -1.0)]


def layer_prior(**options):
    runs = [step(LINE[:, None], 0.59 + k / 200, 0.02 + k / 300) for k in range(6)]
    return pde.learn_prior(
        Ensemble(LINE, torch.stack(runs)), FINE[::90], step(FINE[::90]), **options
    )


def error(solution):
    return float((solution.predict(FINE)[0] - step(FINE)).square().mean().sqrt())


@pytest.fixture(scope="module")
def oblique():
    """A prior for a front along `x = 0.25 + t / 2`, with `t` in units of a thousandth."""
    axis, size = LINE[::2] / LINE[-2], LINE.new_tensor([1000.0, 1.0])
    grid = torch.cartesian_prod(axis, axis)
    runs = torch.stack([((grid[:, 1] - 0.25 - grid[:, 0] / 2) / w).tanh() for w in (0.03, 0.04)])
    ensemble = Ensemble.from_grid([1000 * axis, axis], runs.view(2, 30, 30))
    return pde.learn_prior(ensemble, size * grid[::71], runs[0, ::71]), size


def test_the_kernel_and_its_derivatives_match_the_formula():
    rng = np.random.default_rng(0)
    roots, centres, X = rng.normal(size=(2, 4, 3, 3)), rng.random((4, 3)), rng.random((2, 3))
    falloffs, peaks = roots @ roots.swapaxes(-1, -2)
    lengths = np.array([0.9, 1.3, 2.0])

    def shape(x):
        shares = (1 + np.einsum("ja,jab,jb->j", x - centres, falloffs, x - centres)) ** -1.5
        return np.linalg.inv(np.eye(3) + np.tensordot(shares, peaks, 1)) * np.outer(
            lengths, lengths
        )

    a, b = map(shape, X)
    overlap = (np.linalg.det(a) * np.linalg.det(b)) ** 0.25 / np.linalg.det((a + b) / 2) ** 0.5
    expected = overlap * np.exp(-(X[0] - X[1]) @ np.linalg.solve(a + b, X[0] - X[1]))
    kernel = PaciorekKernel(*map(torch.from_numpy, (lengths, centres, falloffs, peaks)))
    prior, X = pde.Prior(kernel), torch.from_numpy(X)
    assert kernel(X).to_dense()[0, 1].item() == pytest.approx(expected)
    assert prior.covariance(X, X)[0, 1].item() == pytest.approx(expected)
    for left, right, s in [((), (), 0), ((1,), (), 2), ((0, 2), (1,), 1), ((1, 1), (0, 0, 2), 2)]:
        h = 1e-5 * torch.eye(3).double()[s]
        change = prior.covariance(X, X + h, left, right) - prior.covariance(X, X - h, left, right)
        found = prior.covariance(X, X, left, (*right, s))
        torch.testing.assert_close(found, change / 2e-5, rtol=1e-5, atol=1e-6)


def test_length_scales_are_short_across_a_front_and_long_along_it(oblique):
    prior, size = oblique
    on, off = metric_of([prior], size * size.new_tensor([[0.5, 0.5], [0.1, 0.95]]))
    values, vectors = torch.linalg.eigh(on * size.outer(size))
    assert (vectors[1, 0] / vectors[0, 0]).item() == pytest.approx(0.5, abs=0.05)
    assert values[1] > 9 * values[0] and on[1, 1] > 10 * off[1, 1]


@pytest.mark.parametrize("even", [True, False])
def test_points_drawn_from_a_prior_have_the_density_of_its_metric(oblique, even):
    prior, size = oblique
    box = torch.stack([0 * size, size])
    X, uniform = pde.sample_interior(box, 400, 1, even, prior=prior), pde.sample_interior(box, 4000)

    def near(x):
        return ((x[:, 1] - 0.25 - x[:, 0] / 2000).abs() < 0.08).double()

    density = metric_of([prior], uniform).det().sqrt()
    expected = float(near(uniform) @ density / density.sum())
    assert expected > 0.3 and near(X).mean().item() == pytest.approx(expected, abs=0.07)
    assert len(X.unique(dim=0)) == 400 and ((X > 0) & (size > X)).all()
    with pytest.raises(InputError, match="built for 2 inputs"):
        pde.sample_interior([[0.0], [1.0]], 5, prior=prior)


def test_moved_points_keep_out_of_a_hole_and_of_another_region():
    X, angle = pde.sample_interior(SQUARE, 400), 2 * math.pi * LINE[1:, None]
    X = X[(X - 0.3).norm(dim=1) > 0.2]
    edge = [0.3 + 0.2 * torch.cat([angle.cos(), angle.sin()], 1), pde.sample_boundary(SQUARE, 80)]
    new = points_among(X[X[:, 0] < 0.7], edge, [X[X[:, 0] >= 0.7]], 3000, [])
    assert len(new) > 1500 and (new - 0.3).norm(dim=1).min() > 0.199 and new[:, 0].max() < 0.7


@pytest.mark.parametrize("use", ["kernel", "mean+kernel"])
def test_a_learned_prior_resolves_a_layer_thinner_than_its_runs_show(use, tmp_path):
    save(layer_prior(use=use), tmp_path / "prior.pt")
    solution = pde.solve(layer_conditions(), load(tmp_path / "prior.pt"))
    X = solution.collocation_points[0]
    assert error(solution) < 1e-3 and len(X) == 78 and ((X - 0.6).abs() < 0.05).sum() > 2 * 7.8
    assert error(solution) / 10 < solution.error_estimate < 10 * error(solution)
    assert error(pde.solve(layer_conditions(), solution.priors, **solution.options)) < 1e-3


def test_with_no_prior_the_points_move_to_the_layer_unless_they_are_to_stay():
    moved = pde.solve(layer_conditions())
    assert error(moved) < 2e-3 and len(moved.collocation_points[0]) == 60
    with pytest.warns(ModelWarning):
        fixed = pde.solve(layer_conditions(), adapt=False, windows=1)
    assert fixed.collocation_points[0].equal(LINE[:, None]) and error(fixed) > 10 * error(moved)


def bratu_prior(family, peak):
    runs = torch.stack([size * peak * (math.pi * LINE[::3]).sin() for size in (0.8, 0.9, 1.05)])
    X = LINE[6:55:6]
    # u'' + exp(u) = 0 with zero ends has two solutions, and this is the upper one.
    y = -2 * ((10.938703 * (X - 0.5) / 2).cosh() / math.cosh(10.938703 / 4)).log()
    return pde.learn_prior(Ensemble(LINE[::3], runs), X, y, family=family)


@pytest.mark.parametrize("family", ["local", "gaussian"])
def test_the_cheap_runs_choose_the_branch_and_expose_the_wrong_one(family):
    bratu = [
        pde.Residual(lambda u, x: u.d(0, 0) + u.value.exp(), LINE),
        pde.Values([0.0, 1.0], 0.0),
    ]
    prior = bratu_prior(family, 4.0)
    assert pde.solve(bratu, prior).predict([0.5])[0].item() == pytest.approx(4.0915, abs=5e-3)
    with pytest.warns(ModelWarning, match="^The solution may be worse than the mean of the cheap"):
        lower = pde.solve(bratu, prior, initial=lambda x: 0 * x)
    assert lower.predict([0.5])[0] < 0.2 and not lower.converged


def test_a_solve_that_passes_its_checks_but_loses_to_the_runs_says_so():
    runs = torch.stack([step(FINE, 0.6 + shift, 0.1) for shift in (-1e-4, 2e-4)])
    prior = pde.learn_prior(Ensemble(FINE, runs), FINE[:3], runs[0, :3], family="matern32")
    equation = pde.Residual(lambda u, x: u.d(0) - (1 - step(x, 0.6, 0.1) ** 2) / 0.1, LINE[::3])
    with pytest.warns(ModelWarning, match="may be worse than the mean"):
        solution = pde.solve([equation, pde.Values([0.0], -1.0)], prior, adapt=False)
    assert (solution.predict(FINE)[0] - step(FINE, 0.6, 0.1)).abs().mean() > 1e-3


def test_the_papers_options_select_its_family_or_are_refused():
    assert "Gibbs" in repr(layer_prior(degree=2)) and "Paciorek" in repr(layer_prior())
    assert not layer_prior(calibrate=False).calibrate
    with pytest.raises(InputError, match="takes no distance"):
        layer_prior(family="local", distance="spectral")


def test_a_prior_that_a_system_shares_is_not_compared_with_each_unknown():
    pair = pde.Residual(lambda u, v, x: (layer(u, x), v.value + u.value), LINE)
    solution = pde.solve([pair, pde.Values([0.0], -1.0)], layer_prior())
    assert (solution.predict(FINE)[0][:, 1] + step(FINE)).abs().max() < 0.01


def test_a_local_solve_takes_its_device_from_the_data():
    conditions, prior = layer_conditions(), layer_prior()
    with torch.device("meta"):
        solution = coarse(conditions, prior, windows=2)
    assert error(solution) < 0.01


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(3))
def test_a_moving_front_is_far_better_than_its_cheap_runs(seed):
    conditions, (ensemble,), X_high, y_high, X, truth = pde_ensembles.moving_front(seed, 450)
    with warnings.catch_warnings(action="error"):
        solution = pde.solve(conditions, pde.learn_prior(ensemble, X_high, y_high))
    X, truth = X[:1000], truth[:1000, 0]
    mean, variance = solution.predict(X)
    assert (mean - truth).norm() < (ensemble.evaluate(X)[0] - truth).norm() / 20
    assert coverage(mean, variance, truth) > 0.88
