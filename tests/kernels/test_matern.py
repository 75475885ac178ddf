"""The one Matern formula against Bessel functions, in NumPy and in torch."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

from mfgp_torch.kernels.matern import Matern

EXPONENT = -0.5 * np.linspace(0.1, 3, 9) ** 2


@pytest.mark.parametrize("array", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize("order", range(5))
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5])
def test_values_and_derivatives_are_those_of_the_bessel_form(nu, order, array):
    # The derivative of z^nu K_nu(z) in z^2 / 2 is -z^(nu - 1) K_(nu - 1)(z).
    z = np.sqrt(-4 * nu * EXPONENT)
    expected = 2 ** (1 - nu) / gamma(nu) * (2 * nu) ** order * z ** (nu - order) * kv(nu - order, z)
    assert_allclose(Matern(array(EXPONENT), nu).derivative(order), expected, rtol=1e-12)
