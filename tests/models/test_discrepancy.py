"""How CoPhIK's discrepancy follows the ensemble's spread, and what that and averaging gain."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from numpy.testing import assert_allclose

from benchmarks import layouts
from mfgp_torch import ActiveLearner, CoPhIK, Ensemble, load, save
from mfgp_torch.metrics import relative_error
from mfgp_torch.problems import branin

LINE = np.linspace(0, 1, 81)
SPREAD = 0.02 + LINE**4


def fields(count, seed):
    """They hardly differ at the left end."""
    amplitudes = np.random.default_rng(seed).normal(size=(count, 2))
    return np.cos(3 * LINE) + SPREAD * (amplitudes @ [np.cos(2 * LINE), np.sin(2 * LINE)])


def fitted(error, **options):
    members = fields(121, 0)
    y = (members[0] + error)[::4]
    return CoPhIK(LINE[::4], y, Ensemble(LINE, members[1:]), **options).fit()


def test_the_prior_is_the_dense_formula():
    kernel = fitted(SPREAD**0.5 * np.sin(15 * LINE), average=False).covar_module
    X, C = torch.tensor(LINE)[:, None], np.cov(fields(121, 0)[1:].T)
    share, relative = kernel.tracking.item(), C.diagonal() / C.diagonal().mean()
    w = 1 - share + share * (relative + 1e-4) ** 0.25
    with torch.no_grad():
        own = kernel.kernels[1](X).to_dense().numpy()
        expected = kernel.rho.item() ** 2 * C + np.outer(w, w) * own
        assert_allclose(kernel(X).to_dense(), expected, atol=1e-10)


def test_the_readings_decide_how_far_the_discrepancy_follows_the_spread(tmp_path):
    even, following = (fitted(size * np.sin(15 * LINE)) for size in (0.3, SPREAD**0.5))
    assert even.covar_module.tracking < 0.2 and following.covar_module.tracking > 0.7
    save(following, tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(LINE), following.predict(LINE))


def test_a_kernel_of_the_users_stays_stationary():
    kernel = fitted(SPREAD * np.sin(15 * LINE), covar_module=RBFKernel()).covar_module
    X = torch.tensor(LINE)[:, None]
    variances = kernel(X, diag=True) - kernel.rho**2 * kernel.kernels[0](X, diag=True)
    assert_allclose(variances.detach(), variances[0].item())


def test_an_ensemble_that_is_right_leaves_no_doubt_of_its_factor():
    right, wrong = (fitted(size * np.sin(15 * LINE)) for size in (0.0, 0.3))
    variances = [model._state.averages[0].samples.regressors.max() for model in (right, wrong)]
    assert variances[0] < 1e-4 < 0.1 < variances[1] <= 1


def mean_log_error(case, method, seeds):
    return np.mean([np.log(layouts.score(case, method, seed)["error"]) for seed in range(seeds)])


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("case", "other", "most"),
    [
        ("Branin, 8", "CoPhIK, no tracking", 0.9),
        ("Branin, 8", "CoPhIK, single fit", 1.15),
        ("Climate, 20", "Ensemble mean + kriging", 0.85),
    ],
)
def test_the_default_earns_its_place_over_many_layouts(case, other, most):
    ratio = np.exp(mean_log_error(case, "CoPhIK", 16) - mean_log_error(case, other, 16))
    assert ratio < most


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_stationary_discrepancy_is_found(seed):
    """The paper's figure on Branin needs the optimum without tracking."""
    ensemble, X = branin.ensemble(seed=seed), branin.sensors()
    learner = ActiveLearner(CoPhIK(X, branin.truth(X), ensemble).fit(), choices=ensemble.points)
    learner.run(branin.truth, steps=16, progress=False)
    mean = learner.model.predict(ensemble.points)[0]
    assert relative_error(mean, branin.truth(ensemble.points)) < 0.0015
