"""A row's functional is explicit: it does not hide in a coordinate, nor depend on one."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import mfgp_torch as mf
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.distribution import marginals

LINE = np.linspace(0, 1, 41)
RNG = np.random.default_rng(0)
FIELDS = RNG.normal(size=(31, 6)) @ np.cos(np.outer(np.arange(6), 3 * LINE))
SUMS = np.array([(np.arange(41) < size) / size for size in (1, 5, 11, 18, 26, 33, 41)])


def nested(kind, **options):
    """Means over runs of nodes that all begin at the same point, which is also observed."""
    rows = [LINE[:1], *(mf.Footprint(LINE[weights > 0]) for weights in SUMS[1:])]
    return kind(rows, SUMS @ FIELDS[0], mf.Ensemble(LINE, FIELDS[1:]), **options)


@pytest.mark.parametrize("kind", [mf.PhIK, mf.CoPhIK])
def test_exact_sums_may_share_their_first_point(kind):
    model = nested(kind, noise=0).fit()
    assert not model.train_inputs[0].any()
    assert_allclose(SUMS @ model.predict(LINE)[0].numpy(), SUMS @ FIELDS[0], atol=1e-5)


def test_cross_validation_predicts_the_held_out_sums():
    result = mf.cross_validate(nested(mf.PhIK, noise=1e-3), folds=7, baseline=False)
    members = FIELDS[1:] @ SUMS.T
    precision = np.linalg.inv(np.cov(members.T) + 1e-3 * np.eye(7))
    errors = precision @ (SUMS @ FIELDS[0] - members.mean(0)) / precision.diagonal()
    assert_allclose(result.truth - result.mean, errors, atol=1e-8)
    assert_allclose(result.variance, 1 / precision.diagonal(), rtol=1e-6)


def test_the_training_rows_build_the_same_model():
    model = nested(mf.PhIK, noise=1e-3)
    again = mf.PhIK(*model.training_rows(), model.ensemble, noise=1e-3)
    assert_allclose(again.predict(LINE), model.predict(LINE))
    assert mf.cross_validate(model).baseline is None


def test_a_training_loop_sees_the_likelihood_of_the_sums():
    model, members = nested(mf.PhIK, noise=1e-2).train(), FIELDS[1:] @ SUMS.T
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    found = 7 * mll(model(*model.train_inputs), model.train_targets)
    normal = multivariate_normal(members.mean(0), np.cov(members.T) + 1e-2 * np.eye(7))
    assert found.item() == pytest.approx(normal.logpdf(SUMS @ FIELDS[0]), rel=1e-6)


@dataclass
class Slopes:
    """All that the dense solver needs in order to observe derivatives."""

    pointwise = False

    def apply(self, function, X):
        return (function(X + 1e-4) - function(X - 1e-4)) / 2e-4


def test_the_dense_solver_takes_any_linear_functional():
    x, at = np.linspace(0, 1, 4), np.array([0.1, 0.75])
    kernel = RBFKernel().double().initialize(lengthscale=0.5)
    rows = (torch.as_tensor(each) for each in (x[:, None], np.cos(3 * x), np.full(4, 1e-3)))
    process = DenseProcess(PriorMoments(ZeroMean(), kernel), *rows, Slopes())
    gaps, to_new = np.subtract.outer(x, x), np.subtract.outer(at, x)
    K = 4 * (1 - 4 * gaps**2) * np.exp(-2 * gaps**2) + 1e-3 * np.eye(4)
    cross = 4 * to_new * np.exp(-2 * to_new**2)
    mean, variance = marginals(process, torch.as_tensor(at[:, None]))
    assert_allclose(mean, cross @ np.linalg.solve(K, np.cos(3 * x)), atol=1e-5)
    assert_allclose(variance, 1 - np.sum(cross.T * np.linalg.solve(K, cross.T), 0), atol=1e-5)
