import math
from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

from mfgp_torch import InputError, pde
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel


class CoupledGibbs(GibbsKernel):
    def local_lengthscale(self, x):
        return self.lengthscale * (1.5 + (x * x.flip(-1) + x).sin())


KERNELS = {
    "gaussian": lambda: ScaleKernel(RBFKernel(ard_num_dims=2)),
    "matern32": lambda: MaternKernel(1.5),
    "matern52": lambda: MaternKernel(2.5, ard_num_dims=2),
    "matern72": lambda: Matern72Kernel(ard_num_dims=2),
    "gibbs": lambda: GibbsKernel(degree=2, ard_num_dims=2),
    "gibbs matern": lambda: GibbsKernel(2.5, ard_num_dims=2),
    "coupled gibbs": lambda: CoupledGibbs(ard_num_dims=2),
    "amplitude": lambda: AmplitudeKernel(Matern72Kernel(ard_num_dims=2), degree=2),
    "both": lambda: ScaleKernel(AmplitudeKernel(GibbsKernel(4.5, ard_num_dims=2))),
    "sum": lambda: ScaleKernel(ScaleKernel(RBFKernel(active_dims=[1])) + MaternKernel(2.5)),
    "product": lambda: ScaleKernel(GibbsKernel(active_dims=[1]) * Matern72Kernel(active_dims=[0])),
}


def make_prior(name, seed=0):
    kernel, rng = KERNELS[name]().double(), np.random.default_rng(seed)
    for parameter in kernel.parameters():
        parameter.data = torch.as_tensor(rng.uniform(-0.3, 0.3, parameter.shape))
    return pde.Prior(kernel)


def indices(order):
    return [i for k in range(order + 1) for i in combinations_with_replacement((0, 1), k)]


def points(count, seed):
    return torch.as_tensor(np.random.default_rng(seed).random((count, 2)))


@pytest.mark.parametrize("name", KERNELS)
def test_each_derivative_is_the_finite_difference_of_the_one_below(name):
    prior, x, y = make_prior(name), points(3, 0), points(4, 1)
    torch.testing.assert_close(prior.covariance(x, y), prior.covar_module(x, y).to_dense())
    every = indices(int(min(prior.smoothness, 4)))
    for left in every[1:]:
        step = 1e-6 * torch.eye(2, dtype=x.dtype)[left[-1]]
        for right in {(0,), left}:
            above, below = (prior.covariance(z, y, left[:-1], right) for z in (x + step, x - step))
            exact = prior.covariance(x, y, left, right)
            assert (exact - (above - below) / 2e-6).abs().max() <= 1e-6 * exact.abs().max() + 1e-9
            torch.testing.assert_close(exact, prior.covariance(y, x, right, left).T)


@pytest.mark.parametrize("name", KERNELS)
def test_zero_distance_is_the_limit_of_small_distances(name):
    prior, x = make_prior(name), points(1, 0)
    every = indices(int(min(prior.smoothness, 4)))
    for left, right in [(every[-1], every[-1]), (every[-2], every[-2]), (every[-1], every[-2])]:
        size = prior.covariance(x, x, left, left) + prior.covariance(x, x, right, right)
        near = prior.covariance(x, x + x.new_tensor([[1e-8], [1e-14]]), left, right)
        assert (near - prior.covariance(x, x, left, right)).abs().max() < 1e-5 * size


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.5, 4.5, math.inf])
def test_derivative_variances_are_the_spectral_moments(nu):
    kernel = GibbsKernel(nu).double()
    kernel.lengthscale = torch.tensor(0.5, dtype=torch.float64)
    prior, moment = pde.Prior(kernel), 1.0
    for order in range(1, int(min(nu, 4)) + 1):
        moment *= (2 * order - 1) / (1 - order / nu) / 0.5**2
        variance = prior.covariance([[0.3]], [[0.3]], [0] * order, [0] * order)
        assert float(variance) == pytest.approx(moment, rel=1e-12)


@pytest.mark.parametrize("name", ["matern72", "gibbs", "gibbs matern", "amplitude", "both"])
def test_autograd_through_our_kernels_agrees_even_at_zero_distance(name):
    prior = make_prior(name)
    x = points(2, 0).requires_grad_()
    y = torch.cat([x[:1].detach(), points(1, 1)]).requires_grad_()
    value = prior.covar_module.forward(x, y, diag=True)
    for argument, column in [(x, 0), (x, 1), (y, 0), (y, 1)]:
        value = torch.autograd.grad(value.sum(), argument, create_graph=True)[0][:, column]
    exact = prior.covariance(x.detach(), y.detach(), (0, 1), (0, 1)).diagonal()
    torch.testing.assert_close(value, exact, rtol=1e-9, atol=0)


@given(st.sampled_from(sorted(KERNELS)), st.integers(0, 1000))
def test_the_joint_covariance_of_derivatives_is_positive_semidefinite(name, seed):
    prior, x = make_prior(name, seed), points(4, seed)
    every = [(), (0,), (1, 1) if prior.smoothness > 1 else (1,)]
    matrix = torch.cat([torch.cat([prior.covariance(x, x, a, b) for b in every], 1) for a in every])
    eigenvalues = torch.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


def test_kernels_without_known_derivatives_are_refused():
    class Altered(RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(x1**2, x2**2, **params)

    for kernel in (RBFKernel() + PeriodicKernel(), Altered(), "gaussian"):
        with pytest.raises(InputError, match="derivatives are not known"):
            pde.Prior(kernel)
    with pytest.raises(InputError, match="batch shape"):
        pde.Prior(RBFKernel(batch_shape=torch.Size([2])))
    with pytest.raises(InputError, match="built for 3 inputs"):
        pde.Prior(RBFKernel(ard_num_dims=3)).covariance(points(2, 0), points(2, 0))
