"""The closed-form likelihood and its gradient against autograd through a dense formula."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import LinearMean
from numpy.testing import assert_allclose

import mfgp_torch as mf
from mfgp_torch.fitting import defaults, fit
from mfgp_torch.fitting.likelihood import NUGGET
from mfgp_torch.models import base
from mfgp_torch.solvers import backend as arrays
from tests.models.builders import SPECS

CASES = {
    **{name: (name, dict) for name in SPECS if name not in ("CoPhIK-realization", "Sparse")},
    "RBF": ("CoKriging", lambda: {"covar_module": RBFKernel(ard_num_dims=2)}),
    "Matern": ("CoKriging", lambda: {"covar_module": [MaternKernel(nu) for nu in (0.5, 1.5, 2.5)]}),
    "subset": ("CoKriging", lambda: {"active_dims": [[1], None, [0]]}),
    "product": ("Kriging", lambda: {"covar_module": ScaleKernel(RQKernel() * PeriodicKernel())}),
    "mean": ("Kriging", lambda: {"mean_module": LinearMean(2)}),
}


def last_likelihood(monkeypatch, case, **options):
    """A model, its fit, and the likelihood of all its rows, away from the optimum."""
    name, extra = CASES[case]
    torch.manual_seed(0)
    model, seen = SPECS[name].build(*SPECS[name].data(noise=0.1), **extra(), **options), []
    monkeypatch.setattr(fit, "minimise", lambda *args: None)
    monkeypatch.setattr(fit, "explore", lambda *args: None)
    monkeypatch.setattr(base, "_INTERPOLATION", np.inf)
    monkeypatch.setattr(defaults, "CLEARLY_RELATED", 0)
    monkeypatch.setattr(fit, "_rounded", lambda array: array)
    monkeypatch.setattr(fit.Fit, "finish", lambda self, found: seen.extend([self, found]))
    monkeypatch.setattr(mf.models.phik, "_contradiction", lambda likelihood: None)
    model.fit()
    run, likelihood = seen
    theta = np.random.default_rng(0).normal(likelihood.priors.mean, 0.3)
    theta[likelihood.where("noise")] = -3.0
    return model, run, likelihood, theta


def dense_objective(model, restricted):
    X, y = model.train_inputs[0], model.train_targets
    K = model.covar_module(X).to_dense()
    K = K + torch.diag(NUGGET * K.diagonal() + model.likelihood.train_noise)
    mean = model.mean_module
    H, r = (
        (mean.basis(X), y - mean.offset(X)) if hasattr(mean, "basis") else (X[:, :0], y - mean(X))
    )
    information = H.T @ torch.linalg.solve(K, H)
    r = r - H @ torch.linalg.solve(information, H.T @ torch.linalg.solve(K, r))
    return (r @ torch.linalg.solve(K, r) + K.logdet() + restricted * information.logdet()) / 2


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("backend", ["tiles", "torch"])
def test_value_and_gradient_equal_autograd(monkeypatch, case, backend):
    monkeypatch.setattr(arrays, "_TILE_ELEMENTS", 64)
    if backend == "torch":
        monkeypatch.setattr(fit, "arrays_for", arrays.DeviceArrays)
    model, run, likelihood, theta = last_likelihood(monkeypatch, case, priors=False)
    offsets = []
    for point in (theta, theta + 0.1):
        value, gradient = likelihood(point)
        likelihood.assign(likelihood.theta)
        run.store()
        expected = dense_objective(model, likelihood.restricted)
        offsets.append(value - expected.item())
        for each, where in zip(likelihood.free, likelihood.slices, strict=True):
            (by_raw,) = torch.autograd.grad(expected, each.parameter, retain_graph=True)
            leaf = torch.tensor(each.value, requires_grad=True)
            (by_theta,) = torch.autograd.grad(each.raw(leaf), leaf, by_raw[each.index])
            assert_allclose(gradient[where], by_theta, atol=1e-6, rtol=1e-6)
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-6)


@pytest.mark.parametrize("case", ["Kriging", "CoKriging", "CoPhIK", "WeightedSum", "Matern"])
def test_the_gradient_under_priors_equals_finite_differences(monkeypatch, case):
    *_, likelihood, theta = last_likelihood(monkeypatch, case)
    steps = 1e-5 * np.eye(len(theta))
    differences = [likelihood.value(theta + s) - likelihood.value(theta - s) for s in steps]
    assert_allclose(likelihood(theta)[1], np.array(differences) / 2e-5, atol=1e-3, rtol=1e-4)


def test_the_common_factor_is_profiled_out(monkeypatch):
    *_, likelihood, theta = last_likelihood(monkeypatch, "CoKriging")
    assert likelihood.profiled
    profiled, best = likelihood.value(theta), likelihood.theta
    likelihood.profiled = False
    values = [likelihood.value(best + shift * likelihood.scaled) for shift in (-0.01, 0, 0.01)]
    assert values[1] == pytest.approx(profiled) and values[1] < min(values[0], values[2])
