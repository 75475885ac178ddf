"""Intervals beyond the data allow for a kernel that extrapolates badly within them."""

from functools import cache

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.means import ZeroMean
from numpy.testing import assert_allclose

import mfgp_torch as mf
from mfgp_torch.metrics import coverage
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.problems import rastrigin
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.extrapolation import ExtrapolationInflation
from mfgp_torch.solvers.process import Observations
from tests.models.builders import without_learning

NOISE = 1e-4


def kriged(x, y, at):
    def k(a, b):
        return np.exp(-0.5 * np.subtract.outer(a, b) ** 2 / 0.25)

    weights = np.linalg.solve(k(x, x) + NOISE * np.eye(len(x)), k(x, at))
    return y @ weights, 1 - np.sum(weights * k(x, at), 0)


def test_the_deviation_grows_by_how_badly_one_half_predicts_the_other():
    x, at = np.linspace(0, 1, 30), np.array([-1.0, -0.05, 0.5, 1.3, 2.0])
    y = 2 * np.maximum(x - 0.5, 0)
    factors = []
    for held in x < 0.5, x > 0.5:
        mean, variance = kriged(x[~held], y[~held], x[held])
        factors.append(np.clip(np.mean((mean - y[held]) ** 2 / (variance + NOISE)) / 1.5, 1, 10))
    assert 1.2 < factors[1] < 10 and abs(factors[0] - factors[1]) > 0.2
    scale = np.array([factors[0], 1, 1, (1 + factors[1]) / 2, factors[1]])

    kernel = RBFKernel().double()
    kernel.lengthscale = 0.5
    prior = PriorMoments(ZeroMean(), kernel)
    rows = Observations(*map(torch.from_numpy, (x[:, None], y, np.full(30, NOISE))))
    process = ExtrapolationInflation(DenseProcess(prior, *rows), prior, rows, rows.X[[0, -1]], [0])
    found, (mean, variance) = marginals(process, torch.from_numpy(at[:, None])), kriged(x, y, at)
    assert_allclose(found[0], mean, atol=1e-7)
    assert_allclose(found[1], scale**2 * variance, rtol=1e-5)


@cache
def half_sampled(seed):
    with without_learning():
        return mf.CoKriging(*rastrigin.training_data(1000, seed=seed, extrapolation=True)).fit()


@pytest.mark.statistical
def test_the_unsampled_half_of_an_input_is_covered_more_often():
    models = [half_sampled(seed) for seed in range(3)]
    test = rastrigin.design(500, seed=99)
    truth, top = rastrigin.high(test), torch.cat([test, torch.ones(500, 1)], 1)
    widened = [coverage(*model.predict(test), truth) for model in models]
    plain = [coverage(*marginals(model.process.base, top), truth) for model in models]
    assert np.mean(widened) > np.mean(plain) + 0.1


def test_the_joint_posterior_and_conditioning_use_the_wider_intervals():
    model, X = half_sampled(0), torch.cat([rastrigin.design(8, seed=1), torch.ones(8, 1)], 1)
    X = X[X[:, 0].argsort(descending=True)]
    assert model.predict(X[:, :-1])[1][0] > 2 * marginals(model.process.base, X)[1][0]
    joint = model.posterior(X).distribution.covariance_matrix.detach()
    assert_allclose(joint.diagonal(), model.predict(X[:, :-1])[1], rtol=1e-5, atol=1e-10)
    noise = torch.full((1, 1), 1e-4, dtype=X.dtype)
    updated = model.condition_on_observations(X[:1], noise, noise=noise)
    expected = joint.diagonal() - joint[0] ** 2 / (joint[0, 0] + 1e-4)
    assert_allclose(updated.predict(X[:, :-1])[1], expected, rtol=1e-4, atol=1e-9)
