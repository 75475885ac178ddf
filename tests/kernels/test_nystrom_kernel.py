import unittest

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from mfgp_torch import InputError
from mfgp_torch.kernels import AR1Kernel, NystromKernel


def points(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def wave(X):
    return torch.sin(4 * X.sum(-1, keepdim=True))


class TestSharedCase(BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, active_dims=None, **kwargs):
        columns = {"test_active_dims_list": 4, "test_active_dims_range": 6}
        Z = 4 * points(6, columns.get(self._testMethodName, 2)) - 2
        return NystromKernel(RBFKernel(**kwargs), Z, active_dims=active_dims)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


@pytest.mark.parametrize("correct", [True, False])
def test_matches_the_formula(correct):
    base = MaternKernel(active_dims=[0, 2]).double()
    X, other, Z = points(9, 3), points(9, 3, seed=1), points(4, 3, seed=2)
    kernel = NystromKernel(base, Z, correct_variance=correct)

    def q(A, B):
        return base(A, Z).to_dense() @ base(Z).to_dense().inverse() @ base(Z, B).to_dense()

    expected = q(X, X) + correct * torch.diag(1 - q(X, X).diagonal())
    torch.testing.assert_close(kernel(X).to_dense(), expected)
    torch.testing.assert_close(kernel(X, diag=True), expected.diagonal())
    torch.testing.assert_close(kernel(X, other).to_dense(), q(X, other))
    torch.testing.assert_close(kernel(X, other) @ X, q(X, other) @ X)
    torch.testing.assert_close(kernel(X, other, diag=True), q(X, other).diagonal())


def test_wraps_an_autoregressive_kernel():
    X = torch.cat([points(14, 2), (torch.arange(14) % 2).unsqueeze(-1)], -1)
    base = AR1Kernel([MaternKernel(), MaternKernel()], rho=-1.5).double()
    test = X[:4] * torch.tensor([0.9, 0.9, 1.0])
    exact, sparse = (
        SingleTaskGP(X, wave(X), covar_module=kernel).posterior(test)
        for kernel in (base, NystromKernel(base, X))
    )
    torch.testing.assert_close((sparse.mean, sparse.variance), (exact.mean, exact.variance))


def test_repeated_base_points_change_nothing():
    X, Z = points(9, 2), points(4, 2, seed=1)
    once, twice = (NystromKernel(RBFKernel().double(), z) for z in (Z, Z.repeat(2, 1)))
    torch.testing.assert_close(twice(X).to_dense(), once(X).to_dense())


@pytest.mark.filterwarnings("ignore:Non-strict enforcement of botorch tensor conventions")
def test_stock_model_is_exact_with_every_point_a_base_point():
    X, new, test = points(15, 2), points(2, 2, seed=1), points(3, 1, 2, seed=2).requires_grad_()
    kernels = MaternKernel(), NystromKernel(MaternKernel(), torch.cat([X, new]))
    results = []
    for kernel in kernels:
        model = SingleTaskGP(X, wave(X), covar_module=ScaleKernel(kernel))
        first = model.posterior(test)
        fantasy = model.condition_on_observations(new, torch.stack([wave(new), -wave(new)]))
        second = fantasy.posterior(test.unsqueeze(1))
        gradient = torch.autograd.grad((first.mean + first.variance).sum(), test)
        results.append([first.mean, first.variance, second.mean, second.variance, gradient])
    torch.testing.assert_close(*results)


def test_stock_model_fits_and_predicts_where_a_square_matrix_would_not_fit():
    X, test = points(100_000, 1), points(20, 1, seed=1)
    kernel = NystromKernel(RBFKernel(), torch.linspace(0, 1, 8))
    model = SingleTaskGP(X, wave(X) + 0.1 * (points(100_000, 1, seed=2) - 0.5), covar_module=kernel)
    with settings.fast_computations(log_prob=True):
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        mll(model(X), model.train_targets).backward()
    assert kernel.base_kernel.raw_lengthscale.grad.abs() > 0
    posterior = model.posterior(test)
    torch.testing.assert_close(posterior.mean, wave(test), atol=0.01, rtol=0)
    assert posterior.variance.max() < 1e-4


@pytest.mark.filterwarnings("ignore:GPyTorch is factorising")
def test_stock_model_runs_an_optimisation_step():
    X = points(30, 1)
    model = SingleTaskGP(X, wave(X), covar_module=NystromKernel(RBFKernel(), X[:8]))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        best, _ = optimize_acqf(
            qLogNoisyExpectedImprovement(model, X),
            torch.tensor([[0.0], [1.0]], dtype=torch.float64),
            q=1,
            num_restarts=2,
            raw_samples=16,
        )
    assert best.item() == pytest.approx(torch.pi / 8, abs=0.05)


def test_bad_input():
    with pytest.raises(InputError, match="inducing_points is empty"):
        NystromKernel(RBFKernel(), torch.empty(0, 2))
    with pytest.raises(InputError, match="3 columns and inducing_points has 2"):
        NystromKernel(RBFKernel(), points(4, 2))(points(5, 3)).to_dense()
