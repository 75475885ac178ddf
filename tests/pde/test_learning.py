import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch

from mfgp_torch import InputError, pde
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.pde.smoothing import family_kernel
from tests.pde.examples import SQUARE, elliptic_conditions, error, gaussian, wave

AXIS = torch.linspace(0, 1, 8, dtype=torch.float64)
GRID = torch.cartesian_prod(AXIS, AXIS)
SENSORS = pde.sample_interior(SQUARE, 12, seed=3)


def runs(x):
    size, shift = torch.as_tensor(np.random.default_rng(0).normal(size=(2, 20, 1)), device=x.device)
    return (0.9 + 0.1 * size) * wave(x + 0.03 * shift.unsqueeze(-1))


ENSEMBLE = Ensemble(GRID, runs(GRID))


def with_covariance(matrix):
    """An ensemble on the grid with exactly this sample covariance."""
    contrasts = scipy.linalg.helmert(len(matrix) + 1).T
    return Ensemble(GRID, len(matrix) ** 0.5 * contrasts @ scipy.linalg.sqrtm(matrix).real)


def dense(kernel, X=GRID):
    return kernel(X).to_dense().detach().numpy()


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("family", "distance"),
    [
        *((f, "frobenius") for f in ("gaussian", "matern32", "matern52", "matern72", "gibbs")),
        ("amplitude", "frobenius"),
        ("gibbs+amplitude+matern52", "frobenius"),
        ("matern52", "spectral"),
        ("gibbs+matern32", "procrustes"),
    ],
)
def test_a_kernel_of_the_family_is_recovered(family, distance):
    truth = family_kernel(family, GRID, 1)
    for name, parameter in truth.named_parameters():
        values = [0.4, -0.3] if "variation" in name else [-1.5, -0.7][: parameter.numel()]
        parameter.data = GRID.new_tensor(values).view_as(parameter)
    fitted = pde.smooth_kernel(with_covariance(dense(truth)), family, distance)
    np.testing.assert_allclose(dense(fitted), dense(truth), atol=2e-3 * dense(truth).max())


def test_each_fit_is_the_nearest_in_its_own_distance():
    covariance = dense(gaussian((0.15, 0.2)) + gaussian((0.8, 0.5)))
    root = scipy.linalg.sqrtm(covariance).real

    def procrustes(matrix):
        other = scipy.linalg.sqrtm(matrix).real
        return np.linalg.norm(other @ scipy.linalg.orthogonal_procrustes(other, root)[0] - root)

    distances = {
        "frobenius": lambda matrix: np.linalg.norm(matrix - covariance),
        "spectral": lambda matrix: np.linalg.norm(matrix - covariance, 2),
        "procrustes": procrustes,
    }
    fits = {d: dense(pde.smooth_kernel(with_covariance(covariance), distance=d)) for d in distances}
    for name, distance in distances.items():
        assert min(fits, key=lambda other: distance(fits[other])) == name


def test_a_large_grid_is_subsampled():
    axis = np.linspace(0, 1, 300)
    members = runs(torch.cartesian_prod(*[torch.as_tensor(axis)] * 2)).view(-1, 300, 300)
    large = pde.smooth_kernel(Ensemble.from_grid([axis, axis], members))
    exact = pde.smooth_kernel(Ensemble.from_function(runs), points=pde.sample_interior(SQUARE, 200))
    lengths = [kernel.base_kernel.lengthscale for kernel in (large, exact)]
    torch.testing.assert_close(*lengths, rtol=0.15, atol=0)


def test_length_scales_stop_at_half_the_grid_spacing():
    kernel = pde.smooth_kernel(with_covariance(dense(gaussian((1e-3, 0.3)))))
    assert kernel.base_kernel.lengthscale[0, 0].item() == pytest.approx(1 / 14, rel=0.1)


@pytest.mark.statistical
@pytest.mark.parametrize("use", ["kernel", "mean+kernel", "mean"])
@pytest.mark.parametrize("ensemble", [ENSEMBLE, Ensemble.from_function(runs)])
def test_a_learned_prior_solves_an_elliptic_problem(use, ensemble):
    prior = pde.learn_prior(ensemble, SENSORS, wave(SENSORS), use, max_points=64)
    solution = pde.solve([*elliptic_conditions(100), pde.Values(SENSORS, wave)], prior)
    assert solution.converged and error(solution) < 3e-3
    mean, variance = pickle.loads(pickle.dumps(solution)).predict(GRID)
    assert ((mean - wave(GRID)).square() < 3.84 * variance).double().mean() > 0.8


def test_the_prior_is_that_of_algorithms_1_and_2():
    y = 2 * wave(SENSORS) + SENSORS[:, 0]
    prior = pde.learn_prior(ENSEMBLE, SENSORS, y, "mean+kernel", "gaussian", resolve_mean=False)
    model = CoPhIK(SENSORS, y, ENSEMBLE, covar_module=family_kernel("gaussian", GRID, 1)).fit()
    expected = model.rho.item() ** 2 * dense(pde.smooth_kernel(ENSEMBLE))
    expected += dense(model.covar_module.kernels[1])
    np.testing.assert_allclose(dense(prior.covar_module), expected, rtol=1e-6)
    torch.testing.assert_close(prior.mean_module(GRID), model.mean_module(GRID), atol=1e-3, rtol=0)


def test_a_varying_spread_is_not_mistaken_for_a_varying_length_scale():
    spread = (2 * GRID[:, :1]).exp().numpy()
    ensemble = with_covariance(spread * dense(gaussian((0.2, 0.2))) * spread.T)
    prior = pde.learn_prior(ensemble, SENSORS, wave(SENSORS), resolve_mean=False)
    lengths = prior.covar_module.kernels[0].base_kernel.local_lengthscale(GRID)
    np.testing.assert_allclose(lengths, 0.2, rtol=0.02)


def test_runs_that_differ_only_by_a_plane_still_give_a_usable_kernel():
    planes = torch.as_tensor(np.random.default_rng(0).normal(size=(20, 2))) @ (1 + GRID.T)
    ensemble = Ensemble(GRID, wave(GRID) + torch.cat([planes, -planes]))
    prior = pde.learn_prior(ensemble, GRID[::5], wave(GRID[::5]))
    assert error(pde.solve(elliptic_conditions(100), prior)) < 1e-3


@pytest.mark.parametrize("use", ["kernel", "mean+kernel", "mean"])
def test_the_prior_does_not_depend_on_units(use):
    def learn(stretch, origin, size, offset):
        grid, sensors = (origin + GRID.new_tensor(stretch) * x for x in (GRID, SENSORS))
        ensemble = Ensemble(grid, offset + size * runs(GRID))
        prior = pde.learn_prior(ensemble, sensors, offset + size * wave(SENSORS), use)
        covariance = prior.covariance(sensors, sensors) / size**2
        return (prior.mean_module(sensors) - offset) / size, covariance / covariance.max()

    found = learn([2e-9, 1e6], GRID.new_tensor([0, 1e7]), 1e-9, 1e-6)
    torch.testing.assert_close(found, learn([1.0, 1.0], 0, 1, 0), rtol=0, atol=5e-3)


def test_smoothing_takes_its_device_from_the_data():
    arguments = ENSEMBLE.with_taper(0.8), "gibbs+amplitude"
    with torch.device("meta"):
        kernel = pde.smooth_kernel(*arguments)
    torch.testing.assert_close(kernel.state_dict(), pde.smooth_kernel(*arguments).state_dict())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"use": "both"}, "use is 'both'"),
        ({"family": "gaussian+matern52"}, "family is"),
        ({"distance": "l1"}, "distance is"),
        ({"X_high": SENSORS + 1}, "row 0"),
        ({"y_high": [math.nan] * 12}, "y_high holds NaN"),
        ({"ensemble": runs(GRID)}, "ensemble"),
        ({"ensemble": Ensemble.from_function(runs), "X_high": SENSORS * 0}, "points="),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"ensemble": ENSEMBLE, "X_high": SENSORS, "y_high": wave(SENSORS)}
    with pytest.raises(InputError, match=message):
        pde.learn_prior(**arguments | changes)


def test_identical_members_are_refused():
    with pytest.raises(InputError, match="do not differ"):
        pde.smooth_kernel(Ensemble(GRID, wave(GRID).expand(3, -1)))
