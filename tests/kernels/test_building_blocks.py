"""GPyTorch's own test cases, and use inside a stock BoTorch model."""

import unittest

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths, gen_kernel_features
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.test import base_kernel_test_case, base_mean_test_case
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.operators import RootLinearOperator
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.kernels import AR1Kernel, BlendKernel, CSCKernel, EnsembleKernel
from mfgp_torch.kernels.two_scale import ROUGHEST, TwoScaleKernel
from mfgp_torch.means import EnsembleMean
from tests.models.builders import SPECS, ensemble, points, truth


def runs(x):
    return torch.sin(torch.arange(1, 6).to(x)[:, None] * x.sum(-1) / 5)


def anywhere():
    return mf.Ensemble.from_function(runs)


class WithSources:
    """GPyTorch's cases pass normal numbers, so read the sign of the last as the source."""

    def _split(self, X):
        return super()._split(torch.cat([X[..., :-1], (X[..., -1:] > 0).to(X)], -1))


class SignAR1(WithSources, AR1Kernel):
    pass


class SignCSC(WithSources, CSCKernel):
    pass


class TestAR1Kernel(unittest.TestCase, base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return SignAR1([RBFKernel(), MaternKernel()], rho=0.7, **kwargs)


class TestCSCKernel(unittest.TestCase, base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return SignCSC(RBFKernel(), 2, **kwargs)


class TestBlendKernel(unittest.TestCase, base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return BlendKernel(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return BlendKernel(ard_num_dims=num_dims, **kwargs)


class TestEnsembleKernel(unittest.TestCase, base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return EnsembleKernel(anywhere(), **kwargs).float()


class TestEnsembleMean(base_mean_test_case.BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        return EnsembleMean(anywhere())


def test_the_ensemble_kernel_is_low_rank_and_differentiable():
    kernel, x = EnsembleKernel(ensemble()), points(4, 0).requires_grad_()
    assert isinstance(kernel(x).evaluate_kernel(), RootLinearOperator)
    assert torch.autograd.gradcheck(
        lambda a, b: kernel(a, b).to_dense(), (x, x.detach().clone().requires_grad_())
    )
    assert torch.autograd.gradcheck(lambda a: kernel(a).to_dense(), x)
    assert torch.autograd.gradcheck(EnsembleMean(ensemble()), x)


def test_the_csc_kernel_allows_negative_correlations():
    kernel = CSCKernel(RBFKernel(), 2).double()
    kernel.sources.raw_correlation.data.fill_(-1.0)
    X = torch.tensor([[0.3, 0.0], [0.3, 1.0]], dtype=torch.float64)
    assert kernel(X).to_dense()[0, 1].item() == pytest.approx(-np.tanh(1))


@given(st.integers(2, 5), st.integers(0, 8), st.integers(0, 1000))
def test_any_covariance_between_sources_can_be_set(size, digits, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * np.geomspace(1, 10 ** (-digits / 2), size)
    root *= 10.0 ** rng.integers(-6, 6, (size, 1))
    kernel, scales = CSCKernel(RBFKernel(), size).double(), np.linalg.norm(root, axis=1)
    kernel.sources.set_covariance(torch.as_tensor(root @ root.T))
    error = kernel.source_covariance.detach().numpy() - root @ root.T
    assert np.abs(error / np.outer(scales, scales)).max() < 1e-6


STOCK = {
    "CoKriging": lambda: {"covar_module": AR1Kernel([ScaleKernel(RBFKernel(2)) for _ in range(3)])},
    "CommonCorrelation": lambda: {"covar_module": CSCKernel(MaternKernel(ard_num_dims=2), 3)},
    "Kriging": lambda: {"covar_module": ScaleKernel(BlendKernel(ard_num_dims=2))},
    "PhIK": lambda: {
        "covar_module": EnsembleKernel(ensemble()),
        "mean_module": EnsembleMean(ensemble()),
        "outcome_transform": None,
    },
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
@pytest.mark.parametrize("name", STOCK)
def test_in_a_stock_model(name):
    torch.manual_seed(0)
    model, x = SingleTaskGP(*SPECS[name].data(), **STOCK[name]()), points(30, 9)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 25}})
    posterior = model.posterior(SPECS[name].at(x))
    assert mf.metrics.rrms(posterior.mean, truth(x)) < 0.3
    paths = draw_matheron_paths(model, torch.Size([400]))(SPECS[name].at(x))
    assert (paths.std(0) / posterior.variance[:, 0].sqrt()).median().item() == pytest.approx(
        1, abs=0.3
    )


@pytest.mark.parametrize("name", STOCK)
def test_features_reproduce_the_kernel(name):
    torch.manual_seed(0)
    kernel, X = STOCK[name]()["covar_module"].double(), SPECS[name].data()[0]
    features = gen_kernel_features(kernel, X.shape[1], 4096)(X)
    assert_close(features @ features.T, kernel(X).to_dense(), atol=0.05, rtol=0)


@pytest.mark.parametrize("roughness", [-3.0, ROUGHEST])
def test_features_follow_a_second_scale(roughness):
    torch.manual_seed(0)
    kernel, X = TwoScaleKernel(ard_num_dims=2).double(), points(20, 0)
    kernel.raw_share.data.fill_(0.0)
    kernel.raw_ratio.data.fill_(-2.0)
    kernel.raw_roughness.data.fill_(roughness)
    features = gen_kernel_features(kernel, 2, 8192)(X)
    assert_close(features @ features.T, kernel(X).to_dense(), atol=0.05, rtol=0)


def test_a_fractional_source_is_refused():
    with pytest.raises(mf.InputError, match=r"holds 0\.5 in row 1"):
        AR1Kernel([RBFKernel(), RBFKernel()])(torch.tensor([[0.1, 0.0], [0.2, 0.5]])).to_dense()
