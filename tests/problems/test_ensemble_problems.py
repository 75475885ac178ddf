"""The problems behind the ensembles, each against an independent solution."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from mfgp_torch.problems import branin, heat, kuramoto, solute


def test_branin_has_its_known_minima_and_the_papers_model_error():
    X = (torch.tensor([[-np.pi, 12.275], [np.pi, 2.275]]) + torch.tensor([5, 0])) / 15
    assert_allclose(branin.truth(X) - 5 * X[:, 0], 0.397887, atol=1e-5)
    truth = branin.truth(branin.grid())
    error = (branin.ensemble().mean_at(branin.grid()) - truth).norm() / truth.norm()
    assert 0.18 < error < 0.2


def test_heat_converges_to_the_kirchhoff_transform():
    """The integral of the conductivity is harmonic, which gives a linear problem."""
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace

    xi, errors = 0.005, []
    for spacing in (0.04, 0.02):
        points, cells = (part.numpy() for part in heat.mesh(spacing))
        basis = skfem.Basis(skfem.MeshTri(points.T.copy(), cells.T.copy()), skfem.ElementTriP1())
        assert basis.dx.sum() == pytest.approx(0.4 - np.pi * (0.1**2 + 0.15**2), rel=0.01)
        left, right = (basis.boundary(lambda x, edge=edge: x[0] == edge) for edge in (-0.5, 0.5))
        unit = skfem.LinearForm(lambda v, w: v)
        flux = 20 * (unit.assemble(right) - unit.assemble(left))
        fixed = np.flatnonzero(np.abs(points[:, 1]) == 0.2)
        given = np.zeros(len(points))
        given[fixed] = heat.dirichlet(spacing)[1]
        system = skfem.condense(
            laplace.assemble(basis), flux, x=given * (0.1 + xi * given / 2), D=fixed
        )
        expected = (np.sqrt(0.01 + 2 * xi * skfem.solve(*system)) - 0.1) / xi
        errors.append(np.sqrt(np.mean((heat.solve(xi, spacing).numpy() - expected) ** 2)))
    assert errors[1] < min(0.05, errors[0] / 2.5)


def test_a_uniform_aquifer_gives_the_gaussian_plume():
    speed, (x, y) = 25 / 256 / 0.317, solute.axes(2)
    variances = 2 * 192 * speed * np.array([5, 0.5])
    exponent = (x[:, None] - 50 - 192 * speed) ** 2 / variances[0] + (y - 64) ** 2 / variances[1]
    expected = torch.exp(-exponent / 2) / (2 * np.pi * np.sqrt(variances.prod()))
    plume = solute.transport(torch.zeros(256, 128, dtype=torch.float64), 2)
    assert (plume - expected).norm() < 0.01 * expected.norm()


def test_a_random_aquifer_has_the_stated_statistics_and_keeps_the_solute():
    fields = torch.stack([solute.log_conductivity(seed) for seed in range(8)])
    assert fields.var() == pytest.approx(2, rel=0.05)
    assert (fields[:, 3:, 4:] * fields[:, :-3, :-4]).mean() == pytest.approx(2 / np.e, rel=0.1)
    assert 16 * solute.solve(0, 4).sum() == pytest.approx(1, abs=0.01)
    assert solute.ensemble(fine=2, coarse=3).rank == 5


def test_kuramoto_matches_a_stiff_solver():
    x, k = kuramoto.grid(32)[:-1, 0].numpy(), np.arange(17)

    def rate(_, u):
        slope, second, fourth = (np.fft.irfft((1j * k) ** n * np.fft.rfft(u)) for n in (1, 2, 4))
        return -4 * fourth - 33 * (second + slope**2 / 2)

    start = np.cos(np.outer(x, [2, 4, 6, 8])) @ [2.9420, 0.4642, 0.0410, 0.0034]
    expected = solve_ivp(rate, (0, 0.02), start, "Radau", rtol=1e-9, atol=1e-9).y[:, -1]
    actual = kuramoto.solve(33.0, 32, time=0.02, step=1e-4)
    assert_allclose(actual[:-1], expected - expected.mean(), atol=1e-6)
    assert actual[0] == actual[-1]
