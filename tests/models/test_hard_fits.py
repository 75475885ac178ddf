"""Data on which one descent from a plain start finds the wrong explanation."""

import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean

import mfgp_torch as mf
from mfgp_torch.metrics import rrms


@pytest.mark.statistical
@pytest.mark.parametrize("inputs, rows, frequency", [(4, 60, 15), (10, 100, 12), (1, 400, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_fine_detail_in_one_input_is_not_taken_for_noise(inputs, rows, frequency, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((rows + 200, inputs))
    y = np.sin(frequency * X[:, 0]) + X[:, -1]
    model = mf.Kriging(X[:rows], y[:rows] + rng.normal(0, 0.02, rows)).fit()
    assert rrms(model.predict(X[rows:])[0], y[rows:]) < 0.15


@pytest.mark.statistical
def test_a_rippled_discrepancy_is_not_taken_for_noise():
    errors = []
    for seed in range(5):
        X = np.random.default_rng(seed).random((310, 2))
        low = np.sin(8 * X[:, 0])
        high = low + X[:, 1] + 0.3 * np.sin(25 * X[:, 1])
        model = mf.CoKriging(*mf.stack_levels([(X[:40], low[:40]), (X[40:110], high[40:110])]))
        errors.append(rrms(model.fit().predict(X[110:])[0], high[110:]))
    assert np.median(errors) < 0.05


@pytest.mark.statistical
@pytest.mark.parametrize("rows", [30, 100, 400])
@pytest.mark.parametrize(
    "function",
    [lambda x: np.sin(6 * x).round(4), lambda x: (x > 0.5) + x, lambda x: x**2, np.exp],
    ids=["rounded", "step", "square", "exp"],
)
def test_exact_data_are_met_or_the_fit_says_not(rows, function):
    x = np.random.default_rng(1).random(rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mf.ModelWarning)
        model = mf.Kriging(x, function(x), noise=0).fit()
    miss = np.abs(model.predict(x)[0].numpy() - function(x)).max() / function(x).std()
    assert (miss > 1e-6) == any("misses exact data" in str(each.message) for each in caught)
    assert miss < (1e-6 if rows < 400 else 1e-3)


def test_conditioning_on_a_conflicting_exact_value_is_refused():
    x = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
    model = mf.Kriging(x, x.exp(), noise=0).fit()
    model.condition_on_observations(x[:1], model.posterior(x[:1]).mean)
    with pytest.raises(mf.InputError, match="Rows 0 and 6"):
        model.condition_on_observations(x[:1], x[:1].exp() + 0.01)


@pytest.mark.parametrize("x_unit, y_unit, offset", [(1e4, 1e-6, 0), (1e-5, 1e6, 0), (1, 1, 1e6)])
@pytest.mark.parametrize(
    "modules",
    [
        lambda: {"covar_module": ScaleKernel(RBFKernel()) * ScaleKernel(RBFKernel())},
        lambda: {"covar_module": ScaleKernel(RBFKernel()) + LinearKernel(active_dims=[1])},
        lambda: {"mean_module": ConstantMean()},
        lambda: {"mean_module": LinearMean(2)},
    ],
    ids=["product", "linear kernel", "constant mean", "linear mean"],
)
def test_stock_modules_are_fitted_in_any_units(modules, x_unit, y_unit, offset):
    X = np.random.default_rng(0).random((140, 2))
    X, y = X * x_unit, (np.sin(6 * X[:, 0]) + 3 * X[:, 1]) * y_unit + offset
    model = mf.Kriging(X[:40], y[:40], **modules()).fit()
    assert rrms(model.predict(X[40:])[0], y[40:]) < 0.01


def test_new_rows_update_the_trend_and_the_noise():
    X = np.column_stack([np.linspace(0, 1, 6), np.zeros(6)])
    model = mf.Kriging(X, X[:, 0], np.full(6, 0.01), trend="linear").fit()
    grown = model.with_data(X[:2] + np.array([0, 1]), X[:2, 0] + 3, [0.05, 0.05])
    assert grown.predict([[0.0, 10.0]])[0].item() == pytest.approx(30, abs=0.01)
    assert grown.likelihood.noise.item() == pytest.approx(0.02)
    assert model.likelihood.noise.item() == pytest.approx(0.01)


def test_predicting_in_inference_mode_leaves_gradients_working():
    model, x = mf.Kriging([0, 1, 2], [0, 1, 4]), torch.ones(1, 1, requires_grad=True)
    with torch.inference_mode(), pytest.warns(mf.ModelWarning, match="not been fitted"):
        model.predict([0.5])
    assert torch.autograd.grad(model.posterior(x).mean, x)[0].item() > 0
