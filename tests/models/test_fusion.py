"""The fusion models against the matrices of Chen et al.'s appendices."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mfgp_torch as mf
from tests.models.builders import SPECS, points, simulator, truth
from tests.models.dense import assert_posterior, blend, number, universal_kriging

TEST = points(7, 9)
NAMES = ["WeightedSum", "IndependentDiscrepancy", "CommonCorrelation"]
fusion_models = pytest.mark.parametrize("name", NAMES)


def h(x):
    return np.column_stack([np.ones(len(x)), x])


def square(covariance):
    root = number(covariance.root())
    return root @ root.T


def appendix(name, model):
    """The paper's latent processes, and how simulators, truth and discrepancies combine them.

    Returns `(covariance matrix, correlation)` pairs for independent groups of processes, and a
    row of weights for each of simulator 0, simulator 1 and the truth.
    """
    kernel = model.covar_module
    k = [blend(each) for each in kernel.kernels]
    if name == "WeightedSum":  # Simulators 0 and 1, and the residual discrepancy.
        groups = [(square(kernel.simulators), k[0]), (np.ones((1, 1)), k[1])]
        return groups, np.array([[1, 0, 0], [0, 1, 0], [*number(model.weights), 1]])
    if name == "IndependentDiscrepancy":  # Discrepancies 0 and 1, and the truth.
        groups = [(square(kernel.discrepancies), k[1]), (np.ones((1, 1)), k[0])]
        return groups, np.array([[-1, 0, 1], [0, -1, 1], [0, 0, 1]])
    # Simulators 0 and 1, and the first one's discrepancy.
    to_paper = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 1]])
    groups = [(to_paper @ square(kernel.sources) @ to_paper.T, k[0])]
    return groups, np.array([[1, 0, 0], [0, 1, 0], [1, 0, 1]])


def dense_posterior(name, model, X, Y, combination):
    groups, rows = appendix(name, model)
    x = np.vstack([number(X[:, :2]), number(TEST)])
    weights = np.vstack([rows[X[:, 2].long()], np.tile(combination @ rows, (len(TEST), 1))])
    V = 0
    for index, (_, correlation) in enumerate(groups):
        only = block_diag(*[S * (i == index) for i, (S, _) in enumerate(groups)])
        V = V + weights @ only @ weights.T * correlation(x, x)
    H = np.hstack([weights[:, [j]] * h(x) for j in range(3)])
    old, new = slice(len(X)), slice(len(X), None)
    Vd = V[old, old] + np.diag(number(model.likelihood.noise)[X[:, 2].long()])
    return universal_kriging(Vd, number(Y)[:, 0], H[old], V[new, old], H[new], V[new, new])


@fusion_models
def test_equations_6_and_27(name):
    spec = SPECS[name]
    X, Y = spec.data(noise=0.1)
    model = spec.build(X, Y, trend="linear", noise=1e-2, average=False).fit()
    expected = partial(dense_posterior, name, model, X, Y)
    assert_posterior(model, spec.at(TEST), expected(np.array([0, 0, 1])))
    combinations = {0: [-1, 0, 1], 1: [0, -1, 1]}
    if name == "WeightedSum":
        combinations[None] = [*-number(model.weights), 1]
    for source, combination in combinations.items():
        mean, covariance = expected(np.array(combination))
        result = model.predict_discrepancy(TEST, source)
        assert_allclose(result, (mean, covariance.diagonal()), atol=1e-8, rtol=0)


@fusion_models
def test_renumbering_the_simulators_changes_nothing(name):
    X, Y = SPECS[name].data()
    swapped = X.clone()
    swapped[:, 2] = torch.tensor([1.0, 0.0, 2.0])[X[:, 2].long()]
    first, second = (SPECS[name].build(each, Y).fit() for each in (X, swapped))
    assert_allclose(first.predict(TEST), second.predict(TEST), atol=1e-6)
    assert_allclose(
        first.predict_discrepancy(TEST, 0), second.predict_discrepancy(TEST, 1), atol=1e-6
    )


@fusion_models
def test_simulators_are_exact_and_the_experiment_is_not(name):
    X, Y = SPECS[name].data()
    model = SPECS[name].build(X, Y).fit()
    assert model.likelihood.given.isnan().tolist() == [False, False, True]
    assert (model.posterior(X[:32]).mean - Y[:32]).abs().max() < 1e-6


def unlike_simulators():
    x = [points(25, seed) for seed in range(3)]
    noise = torch.sin(9 * x[1][:, 1] - 4 * x[1][:, 0])
    return mf.stack_levels(
        [(x[0], -100 * truth(x[0])), (x[1], noise), (x[2][:12], truth(x[2][:12]))]
    )


def test_weights_and_correlations_show_which_simulator_to_trust():
    model = mf.WeightedSumFusion(*unlike_simulators()).fit()
    assert_allclose(model.weights, [-0.01, 0], atol=0.02)
    assert model.weights[0].item() == pytest.approx(-0.01, rel=0.05)
    correlation = mf.CommonCorrelationFusion(*unlike_simulators()).fit().source_correlation[-1]
    assert correlation[0] < -0.95 and abs(correlation[1]) < 0.6


@fusion_models
def test_roughness_bounds_hold(name):
    X, Y = SPECS[name].data()
    model = SPECS[name].build(X, Y, roughness_bounds=(20, 30)).fit()
    span = X[:, :2].amax(0) - X[:, :2].amin(0)
    omega = 0.5 * (span / model.covar_module.kernels[-1].base_kernel.lengthscale) ** 2
    assert ((omega > 20 - 1e-6) & (omega < 30 + 1e-6)).all()


@fusion_models
@pytest.mark.parametrize("simulators", [1, 4])
def test_any_number_of_simulators(name, simulators):
    x = [points(12, seed) for seed in range(simulators + 1)]
    levels = [(x[s], simulator(x[s], s)) for s in range(simulators)] + [(x[-1], truth(x[-1]))]
    model = SPECS[name].make(*mf.stack_levels(levels)).fit()
    assert mf.metrics.rrms(model.predict(TEST)[0], truth(TEST)) < 0.2
    with pytest.raises(mf.InputError, match="pass a simulator"):
        model.predict_discrepancy(TEST, simulators)


@pytest.mark.statistical
def test_compare_models_ranks_by_held_out_density():
    X, Y = SPECS["CoKriging"].data()
    table = mf.compare_models(X, Y, [mf.Kriging, mf.CoKriging, mf.CommonCorrelationFusion], folds=3)
    assert table[-1].model == "Kriging" and "coverage" in str(table)

    # With a fold per row, the score is that of leaving each top row out.
    (score,) = mf.compare_models(X, Y, {"exact": partial(mf.Kriging, noise=0)}, folds=99)
    x, y, rows = X[32:, :2], Y[32:, 0], torch.arange(10)
    means = [
        mf.Kriging(x[rows != i], y[rows != i], noise=0).fit().predict(x[[i]])[0] for i in range(10)
    ]
    assert score.rmse == pytest.approx(mf.metrics.rmse(torch.cat(means), y))
    with pytest.raises(mf.InputError, match="partials"):
        mf.compare_models(X, Y, [lambda X, Y: None])
