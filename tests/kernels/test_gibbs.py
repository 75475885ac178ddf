import math
import unittest

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv

from mfgp_torch import CoKriging, InputError, Kriging, stack_levels
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel


def varied(kernel):
    size = kernel.variation.numel()
    kernel.variation.data = torch.linspace(0.1, 0.3, size).view_as(kernel.variation)
    return kernel


class TestGibbs(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return varied(GibbsKernel(nu=2.5, degree=2, **kwargs))

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class TestMatern72(TestGibbs):
    def create_kernel_no_ard(self, **kwargs):
        return Matern72Kernel(**kwargs)


class TestAmplitude(TestGibbs):
    def create_kernel_no_ard(self, **kwargs):
        return varied(AmplitudeKernel(varied(GibbsKernel(**kwargs))))


def points(count, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random((count, 2)))


def bessel_matern(r, nu):
    z = math.sqrt(2 * nu) * r
    return np.exp(-(r**2) / 2) if math.isinf(nu) else 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 4.5, math.inf])
def test_gibbs_matches_the_general_non_stationary_formula(nu):
    kernel = varied(GibbsKernel(nu, degree=2, ard_num_dims=2)).double()
    x, y = points(4), points(3, seed=1)
    expected = np.empty((4, 3))
    for i, j in np.ndindex(4, 3):
        A, B = (np.diag(kernel.local_lengthscale(z[None]).detach()[0] ** 2) for z in (x[i], y[j]))
        step, middle = (x[i] - y[j]).numpy(), (A + B) / 2
        r = math.sqrt(step @ np.linalg.solve(middle, step))
        expected[i, j] = np.linalg.det(A @ B) ** 0.25 / np.linalg.det(middle) ** 0.5
        expected[i, j] *= bessel_matern(r, nu)
    np.testing.assert_allclose(kernel(x, y).to_dense().detach(), expected, rtol=1e-12)


def test_matern72_matches_the_bessel_form():
    kernel, x, y = Matern72Kernel().double(), points(4), points(3, seed=1)
    r = (torch.cdist(x, y) / kernel.lengthscale).detach().numpy()
    np.testing.assert_allclose(kernel(x, y).to_dense().detach(), bessel_matern(r, 3.5), rtol=1e-12)


def test_without_variation_they_are_the_stock_kernels():
    x = points(5)
    for ours, stock in [
        (GibbsKernel(), RBFKernel()),
        (AmplitudeKernel(GibbsKernel(nu=1.5)), MaternKernel(nu=1.5)),
    ]:
        torch.testing.assert_close(ours.double()(x).to_dense(), stock.double()(x).to_dense())


@given(st.integers(0, 1000), st.sampled_from([1.5, 3.5, math.inf]), st.sampled_from([1, 1e6]))
def test_positive_semidefinite_inside_and_far_outside_the_box(seed, nu, spread):
    kernel = AmplitudeKernel(GibbsKernel(nu, degree=3, ard_num_dims=2), degree=2).double()
    for part in (kernel, kernel.base_kernel):
        part.variation.data = torch.as_tensor(
            np.random.default_rng(seed).normal(size=part.variation.shape)
        )
    eigenvalues = torch.linalg.eigvalsh(kernel(spread * points(20, seed)).to_dense())
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


def test_the_box_is_taken_once_and_travels_in_the_state_dict():
    x = points(6) * torch.tensor([2e-9, 1e6])
    kernel = varied(GibbsKernel(ard_num_dims=2)).double()
    kernel._adapt_to(x)
    kernel._adapt_to(2 * x)
    rebuilt = GibbsKernel(ard_num_dims=2).double()
    rebuilt.load_state_dict(kernel.state_dict())
    given_box = varied(GibbsKernel(bounds=torch.stack(x.aminmax(dim=0)))).double()
    torch.testing.assert_close(rebuilt.local_lengthscale(x), given_box.local_lengthscale(x))


@pytest.mark.parametrize(
    "arguments", [{"nu": 2.0}, {"nu": -0.5}, {"degree": 0}, {"bounds": [[1.0], [0.0]]}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        GibbsKernel(**arguments)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "make",
    [
        lambda: GibbsKernel(ard_num_dims=1),
        lambda: AmplitudeKernel(GibbsKernel(3.5, ard_num_dims=1)),
    ],
)
def test_kriging_learns_a_varying_length_scale_in_any_units(make):
    x, test = np.linspace(0, 1, 40), np.linspace(0.01, 0.99, 50)
    y, truth = (np.sin(1 / (0.045 + 0.3 * z)) for z in (x, test))
    plain = Kriging(x, y, covar_module=make()).fit()
    scaled = Kriging(1e6 * (3 + x), 1e-9 * y, covar_module=make()).fit()
    stationary = Kriging(x, y, covar_module=RBFKernel()).fit()
    mean = plain.predict(test)[0].numpy()
    np.testing.assert_allclose(1e9 * scaled.predict(1e6 * (3 + test))[0], mean, atol=5e-3)
    assert abs(mean - truth).mean() < abs(stationary.predict(test)[0].numpy() - truth).mean() / 2


@pytest.mark.parametrize("make", [GibbsKernel, Matern72Kernel])
def test_they_work_in_cokriging(make):
    def high(x):
        return 2 * torch.sin(4 * x).sum(-1) + x[:, 0]

    low, few, test = points(40), points(8, seed=1), points(20, seed=2)
    data = stack_levels([(low, torch.sin(4 * low).sum(-1)), (few, high(few))])
    model = CoKriging(*data, covar_module=make(ard_num_dims=2)).fit()
    assert (model.predict(test)[0] - high(test)).abs().mean() < 0.05
