"""The least-squares core against the normal equations."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mfgp_torch.solvers.backend import HostArrays
from mfgp_torch.solvers.least_squares import LeastSquares


@pytest.mark.parametrize("ridged", [False, True])
@given(st.integers(0, 999), st.integers(0, 3), st.integers(0, 4))
def test_a_batch_solves_its_normal_equations(ridged, seed, terms, spare_rows):
    rng, rows = np.random.default_rng(seed), terms + spare_rows
    roots, H = (
        rng.normal(size=(2, rows, rows)),
        rng.normal(size=(rows, terms)) + np.eye(rows, terms),
    )
    K, y = roots @ roots.swapaxes(1, 2) + np.eye(rows), rng.normal(size=(2, rows))
    ridge = rng.normal(size=(2 * ridged, terms))
    fit = LeastSquares.of(*map(torch.as_tensor, (np.linalg.cholesky(K), H, y, ridge)))
    for k, inverse in enumerate(np.linalg.inv(K)):
        information = H.T @ inverse @ H + ridge.T @ ridge
        beta = np.linalg.solve(information, H.T @ inverse @ y[k])
        residual = y[k] - H @ beta
        assert_allclose(fit.coefficients()[k], beta, rtol=1e-6, atol=1e-8)
        assert_allclose(fit.residual()[k].square().sum(), residual @ inverse @ residual, atol=1e-8)
        assert_allclose(fit.quadratic[k], y[k] @ inverse @ residual, atol=1e-7)
        assert_allclose(
            2 * fit.half_log_determinant[k], np.linalg.slogdet(information)[1], atol=1e-7
        )


def test_numpy_and_torch_agree():
    columns = np.random.default_rng(0).normal(size=(7, 4))
    host, device = LeastSquares(columns, xp=HostArrays()), LeastSquares(torch.as_tensor(columns))
    assert_allclose(host.residual(), device.residual())
    for name in ("quadratic", "half_log_determinant"):
        assert_allclose(getattr(host, name), getattr(device, name))
