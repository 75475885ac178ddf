"""Kriging, co-kriging and the physics-informed models against dense formulas."""

import warnings

import numpy as np
import pytest
import torch
from botorch.cross_validation import loo_cv
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mfgp_torch as mf
from tests.models.builders import SPECS, fitted, members, points, truth
from tests.models.dense import assert_posterior, blend, number, universal_kriging

TEST = points(7, 9)


def test_kriging_with_a_quadratic_trend():
    X, Y = SPECS["Kriging"].data()
    model = mf.Kriging(X, Y, noise=1e-2, trend="quadratic", average=False).fit()
    k, x, new = blend(model.covar_module), number(X), number(TEST)

    def basis(x):
        return np.column_stack([np.ones(len(x)), x, x**2, x.prod(1)])

    K = k(x, x) + 1e-2 * np.eye(len(x))
    expected = universal_kriging(K, number(Y)[:, 0], basis(x), k(new, x), basis(new), k(new, new))
    assert_posterior(model, TEST, expected)


@given(st.integers(1, 4), st.booleans(), st.integers(0, 1000))
def test_cokriging_at_random_hyperparameters(levels, linear, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((6 * levels + 7, 2)), rng.normal(size=6 * levels)
    source = rng.permutation(np.arange(6 * levels) % levels)
    source = np.concatenate([source, rng.integers(0, levels, 7)])
    X, old, new = np.column_stack([x, source]), slice(len(y)), slice(len(y), None)
    noise = rng.uniform(0.01, 0.1, len(y))
    model = mf.CoKriging(X[old], y, noise, rho="linear" if linear else "constant")
    for parameter in model.covar_module.parameters():
        parameter.data += torch.as_tensor(rng.normal(0, 0.5, parameter.shape))

    kernel = model.covar_module
    rho = np.tile(number(kernel.rho), (len(x), 1))
    if linear:
        rho += ((x - x[old].min(0)) / np.ptp(x[old], axis=0) - 0.5) @ number(kernel.rho_slope).T
    C = 0
    for level, component in enumerate(kernel.kernels):
        weight = [(s >= level) * rho[i, level:s].prod() for i, s in enumerate(source)]
        C = C + np.outer(weight, weight) * blend(component)(x, x)
    H, K = np.eye(levels)[source], C[old, old] + np.diag(noise)
    expected = universal_kriging(K, y, H[old], C[new, old], H[new], C[new, new])
    assert_posterior(model, torch.as_tensor(X[new]), expected)


class Pieces:
    """An ensemble that is exact everywhere, with its moments at the old and new points."""

    def __init__(self):
        self.X, Y = SPECS["PhIK"].data()
        self.y, self.ensemble = number(Y)[:, 0], mf.Ensemble.from_function(members)
        self.x = number(torch.cat([self.X, TEST]))
        self.runs = number(members(torch.as_tensor(self.x)))
        self.mean, self.C = self.runs.mean(0), np.cov(self.runs.T)


OLD, NEW = slice(10), slice(10, None)


@pytest.mark.parametrize("shift", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_phik(shift, noise):
    p = Pieces()
    H, K = np.ones((17, int(shift))), p.C[OLD, OLD] + noise * np.eye(10)
    mean, covariance = universal_kriging(
        K, p.y - p.mean[OLD], H[OLD], p.C[NEW, OLD], H[NEW], p.C[NEW, NEW], trend_variance=False
    )
    model = mf.PhIK(p.X, p.y, p.ensemble, shift, noise=noise)
    assert_posterior(model, TEST, (p.mean[NEW] + mean, covariance))


def test_cophik_by_marginal_likelihood():
    p = Pieces()
    model = mf.CoPhIK(p.X, p.y, p.ensemble, noise=1e-3, taper=False, average=False).fit()
    rho, H = model.rho.item(), np.ones((17, 1))
    # An ensemble without nodes has its typical spread at the sensors.
    share, relative = (
        model.covar_module.tracking.item(),
        p.C.diagonal() / p.C.diagonal()[OLD].mean(),
    )
    w = 1 - share + share * (relative + 1e-4) ** 0.25
    C = rho**2 * p.C + np.outer(w, w) * blend(model.covar_module.kernels[1])(p.x, p.x)
    K, residual = C[OLD, OLD] + 1e-3 * np.eye(10), p.y - rho * p.mean[OLD]
    mean, covariance = universal_kriging(K, residual, H[OLD], C[NEW, OLD], H[NEW], C[NEW, NEW])
    assert_posterior(model, TEST, (rho * p.mean[NEW] + mean, covariance))


def test_cophik_by_algorithm_1():
    p = Pieces()
    model = mf.CoPhIK(p.X, p.y, p.ensemble, "realization", noise=1e-3).fit()
    rho, D, C = model.rho.item(), blend(model.covar_module.kernels[1])(p.x, p.x), p.C
    C = C * model.covar_module.widening.item()
    C1, C2 = C[OLD, OLD], D[OLD, OLD] + 1e-3 * np.eye(10)
    weights = np.linalg.solve(C2, np.ones(10))
    high = rho * p.mean + weights @ (p.y - rho * p.mean[OLD]) / weights.sum()
    inverse = np.linalg.inv(np.block([[C1, rho * C1], [rho * C1, rho**2 * C1 + C2]]))
    candidates = [np.r_[(run - p.mean)[OLD], p.y - high[OLD]] for run in p.runs]
    best = min(candidates, key=lambda r: r @ inverse @ r)
    cross = np.hstack([rho * C[NEW, OLD], (rho**2 * C + D)[NEW, OLD]])
    prior = (rho**2 * C + D)[NEW, NEW]
    expected = high[NEW] + cross @ inverse @ best, prior - cross @ inverse @ cross.T
    assert_posterior(model, TEST, expected)


def test_loo_cv_equals_leaving_each_row_out():
    X, Y = SPECS["CoKriging"].data(noise=0.02)
    options = {"noise": [1e-2, 1e-3, 1e-4], "mean_module": ZeroMean()}
    model = mf.CoKriging(X, Y, **options).fit()
    result = loo_cv(model).posterior
    for row in (0, 20, 41):
        keep = torch.arange(len(X)) != row
        rest = mf.CoKriging(X[keep], Y[keep], covar_module=model.covar_module, **options)
        expected = rest.posterior(X[row : row + 1], observation_noise=True)
        assert_allclose(number(result.mean[row]), number(expected.mean), atol=1e-6)
        assert_allclose(number(result.variance[row]), number(expected.variance), rtol=1e-4)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_plain_maximum_likelihood_leaves_botorchs_optimiser_nothing_to_gain(nu):
    from botorch.optim.fit import fit_gpytorch_mll_scipy
    from gpytorch.mlls import ExactMarginalLogLikelihood

    X, Y = SPECS["CoKriging-linear"].data(noise=0.1)
    kernel = ScaleKernel(MaternKernel(nu))
    model = mf.CoKriging(X, Y, covar_module=kernel, noise=0.01, priors=False).fit().train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    before = len(X) * mll(model(X), Y[:, 0]).item()
    fit_gpytorch_mll_scipy(mll)
    assert len(X) * mll(model(X), Y[:, 0]).item() - before < 1e-3


def test_a_periodic_kernel_works_in_physical_units():
    x = torch.linspace(100, 160, 9, dtype=torch.float64)
    kernel = PeriodicKernel().double()
    kernel.period_length = torch.tensor(50.0, dtype=torch.float64)
    kernel.raw_period_length.requires_grad_(False)
    model = mf.Kriging(x, torch.sin(2 * torch.pi * x / 50).exp(), covar_module=kernel).fit()
    new = torch.linspace(300, 350, 21, dtype=torch.float64)
    mean = model.predict(new)[0]
    assert abs(mean[0] - mean[-1]) < 1e-8 and kernel.period_length.item() == pytest.approx(50)
    assert mf.metrics.rrms(mean, torch.sin(2 * torch.pi * new / 50).exp()) < 0.02


def test_a_period_is_learned():
    x = points(40, 0)[:, 0] * 30
    model = mf.Kriging(x, torch.sin(x).exp(), covar_module=PeriodicKernel()).fit()
    assert mf.metrics.rrms(model.predict(x + 60)[0], torch.sin(x + 60).exp()) < 0.01


def test_sums_of_kernels_and_a_mean_module_are_fitted():
    X = points(30, 0)
    kernel = ScaleKernel(RBFKernel(active_dims=[0])) + ScaleKernel(MaternKernel(ard_num_dims=2))
    model = mf.Kriging(
        X * 1e3, truth(X) * 1e4 + 3e4, covar_module=kernel, mean_module=ConstantMean()
    )
    assert mf.metrics.rrms(model.fit().predict(TEST * 1e3)[0], truth(TEST) * 1e4 + 3e4) < 0.01


def test_a_users_prior_and_constraint_are_obeyed():
    from gpytorch.constraints import Interval
    from gpytorch.priors import LogNormalPrior

    X, Y = SPECS["Kriging"].data()
    tight = RBFKernel(lengthscale_prior=LogNormalPrior(-3.0, 0.01))
    bounded = RBFKernel(lengthscale_constraint=Interval(2.0, 3.0))
    for kernel in tight, bounded:
        mf.Kriging(X, Y, covar_module=kernel).fit()
    assert tight.lengthscale.log().item() == pytest.approx(-3, abs=0.01)
    assert 2 <= bounded.lengthscale.item() <= 3


def test_a_linear_scale_factor_is_recovered():
    def low(x):
        return torch.sin(25 * x[:, 0])

    x, few, new = points(60, 0)[:, :1], points(8, 1)[:, :1], points(50, 2)[:, :1]
    data = mf.stack_levels([(x, low(x)), (few, (1 + 2 * few[:, 0]) * low(few))])
    errors = [
        mf.metrics.rrms(
            mf.CoKriging(*data, rho=rho, link="linear").fit().predict(new)[0],
            (1 + 2 * new[:, 0]) * low(new),
        )
        for rho in ("constant", "linear")
    ]
    assert errors[1] < 0.02 < 0.1 < errors[0]


def test_a_level_may_ignore_inputs():
    x, few = points(15, 0), points(8, 1)
    data = mf.stack_levels([(x, torch.sin(5 * x[:, 0])), (few, truth(few))])
    model = mf.CoKriging(*data, active_dims=[[0], None]).fit()
    moved = torch.stack([TEST[:, 0], 1 - TEST[:, 1]], 1)
    assert_allclose(model.predict(TEST, 0)[0], model.predict(moved, 0)[0], atol=1e-9)
    assert mf.metrics.rrms(model.predict(TEST)[0], truth(TEST)) < 0.1


def test_the_source_may_be_any_column():
    X, Y = SPECS["CoKriging"].data(noise=0.02)
    model = mf.CoKriging(X.roll(1, 1), Y, fidelity_feature=0, noise=4e-4).fit()
    assert_allclose(model.predict(TEST), fitted("CoKriging").predict(TEST), atol=1e-8)


def test_a_subsample_is_fitted_and_every_row_is_used():
    x, few = points(400, 0), points(12, 1)
    data = mf.stack_levels([(x, truth(x)), (few, 2 * truth(few) + few[:, 0])])
    model = mf.CoKriging(*data, fit_size=40, noise=0).fit()
    assert (model.predict(x, 0)[0] - truth(x)).abs().max() < 1e-5
    assert model.rho.item() == pytest.approx(2, abs=0.01)


def test_keep_certain_keeps_what_the_members_share():
    ensemble = mf.Ensemble.from_function(lambda x: 3 + x[:, 0] * members(x))
    X, edge = points(10, 0), TEST * torch.tensor([0.0, 1.0])
    y = 3 + X[:, 0] * truth(X)
    for method in ("marginal", "realization"):
        kept = mf.CoPhIK(X, y, ensemble, method, keep_certain=True).fit().predict(edge)
        assert (kept[0] - 3).abs().max() < 1e-12 and kept[1].max() < 1e-20
    assert (mf.CoPhIK(X, y, ensemble).fit().predict(edge)[0] - 3).abs().max() > 1e-4


@pytest.mark.parametrize("noise", [None, 1e-4])
def test_phik_warns_only_when_the_data_contradict_the_ensemble(noise):
    p = Pieces()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mf.PhIK(p.X, p.runs[0, OLD], p.ensemble, noise=noise).fit()
    with pytest.warns(mf.ModelWarning, match="contradict"):
        mf.PhIK(p.X, p.y + 5 * np.sin(40 * p.x[OLD, 0]), p.ensemble, noise=noise).fit()
