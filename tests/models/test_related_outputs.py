"""Outputs that inform each other, and curves with gaps."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Log, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, CoKriging, Kriging
from tests.models.builders import points, simulator, truth

TEST = points(200, 9)


def outputs(x, lift=truth):
    return torch.stack([lift(x), 0.3 * x[:, 1] - 2 * lift(x)], 1)


def scarce(seed=0, rows=5, function=outputs):
    x = points(25, seed)
    Y = function(x)
    Y[rows:, -1] = torch.nan
    return x, Y


@cache
def fitted(rows=5):
    return Kriging(*scarce(rows=rows), multi_output="correlated").fit()


def errors(model, function=outputs):
    return (model.predict(TEST)[0] - function(TEST)).square().mean(0).sqrt()


@pytest.mark.parametrize("seed", range(3))
def test_a_scarce_output_borrows_from_a_well_sampled_one(seed):
    model = Kriging(*scarce(seed), multi_output="correlated").fit()
    ratios = errors(model) / errors(model.independent)
    assert ratios[0] == 1
    assert ratios[1] < 0.3
    assert "output 1 follows -" in model.summary()


@pytest.mark.statistical
def test_intervals_hold_and_an_unrelated_output_loses_nothing():
    def unrelated(x):
        return torch.stack([truth(x), (4 * x[:, 1] + 3 * x[:, 0]).cos()], 1)

    coverages, ratios = [], []
    for seed in range(12):
        mean, variance = Kriging(*scarce(seed, 6), multi_output="correlated").fit().predict(TEST)
        coverages.append(mf.metrics.coverage(mean[:, 1], variance[:, 1], outputs(TEST)[:, 1]))
        model = Kriging(*scarce(seed, 6, unrelated), multi_output="correlated").fit()
        ratios.append((errors(model, unrelated) / errors(model.independent, unrelated))[1])
    assert np.mean(coverages) > 0.85
    assert np.mean(ratios) < 1.1


def test_an_output_may_follow_two():
    def three(x):
        drag = (6 * x[:, 1]).cos() * x[:, 0]
        return torch.stack([truth(x), drag, truth(x) + 3 * drag], 1)

    model = Kriging(*scarce(0, 8, three), multi_output="correlated").fit()
    assert errors(model, three)[2] < 0.2 * errors(model.independent, three)[2]


def test_an_output_that_only_the_cheap_solver_gives():
    low, top = points(30, 0), points(12, 1)
    accurate = outputs(top).index_fill(1, torch.tensor(1), torch.nan)
    data = mf.stack_levels([(low, outputs(low, lambda x: simulator(x, 0))), (top, accurate)])
    model = CoKriging(*data, multi_output="correlated").fit()
    assert errors(model)[1] < 0.2 * errors(model.independent)[1]
    assert mf.cross_validate(model, 2).scores[0].rmse < 0.1


@pytest.mark.parametrize("rows", [5, 25])
def test_the_joint_posterior_conditions_as_a_gaussian_does(rows):
    model, x = fitted(rows), TEST[:3]
    posterior = model.posterior(x)
    assert_close((posterior.mean, posterior.variance), model.predict(x))
    matrix, mean = posterior.covariance_matrix, posterior.mean.T.flatten()
    assert torch.linalg.eigvalsh(matrix)[0] > 0
    assert (matrix.diagonal(3) < 0).all()
    value, noise = mean[0] + matrix[0, 0].sqrt(), matrix[:1, :1] / 4
    told = model.condition_on_observations(x[:1], x.new_tensor([[value, torch.nan]]), noise)
    gain = matrix[0] / (matrix[0, 0] + noise[0, 0])
    assert_close(told.predict(x)[0].T.flatten(), mean + gain * (value - mean[0]), atol=1e-7, rtol=0)
    assert_close(
        told.posterior(x).covariance_matrix, matrix - gain.outer(matrix[0]), rtol=1e-2, atol=1e-11
    )


def test_outputs_with_the_same_rows_keep_their_own_predictions():
    def rough(x):
        return outputs(x, lambda x: truth(2 * x))

    model = Kriging(*scarce(0, 25, rough), multi_output="correlated").fit()
    assert (errors(model, rough) < 1.1 * errors(model.independent, rough)).all()
    assert model._error_correlation()[0, 1] < -0.8


def test_botorch_samples_fantasises_and_differentiates():
    model = Kriging(*scarce(), multi_output="correlated")
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    sampler, x = SobolQMCNormalSampler(torch.Size([256]), seed=0), TEST[:6].view(3, 2, 2).clone()
    samples = sampler(model.posterior(x))
    assert_close(samples.var(0), model.posterior(x).variance, rtol=0.15, atol=0)
    fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasy.posterior(TEST[6:7]).mean.shape == (4, 3, 1, 2)
    objective = LinearMCObjective(x.new_tensor([1, 0.2]))
    function = qLogNoisyExpectedImprovement(
        model, TEST[10:14], objective=objective, cache_root=False
    )
    function(x.requires_grad_()).sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()


def test_transforms_slopes_copies_and_files(tmp_path):
    x, Y = scarce()
    Y[:, 0] = Y[:, 0].exp()
    model = Kriging(
        x, Y, multi_output="correlated", outcome_transform=[Log(), Standardize(1)]
    ).fit()
    assert errors(model)[1] < 0.05
    slope = torch.func.grad(lambda x: outputs(x)[:, 1].sum())(TEST)[:, 0]
    assert (model.predict_derivative(TEST, 0)[0][:, 1] - slope).abs().median() < 0.1
    assert_close(model.posterior(TEST[:4]).mean, model.predict(TEST[:4])[0])
    mf.save(model, tmp_path / "model.pt")
    fresh = model.subset(slice(None))
    fresh.load_state_dict(model.state_dict())
    for other in mf.load(tmp_path / "model.pt"), copy.deepcopy(model), fresh:
        assert_close(other.interval(TEST), model.interval(TEST))


def test_a_learner_optimises_the_scarce_output():
    learner = ActiveLearner(
        fitted(), bounds=[[0, 0], [1, 1]], objective=lambda y: y[:, 1] - y[:, 0]
    )
    learner.run(outputs, steps=1, q=2)
    assert type(learner.model) is type(fitted())
    assert_close(learner.recommend().X[0], TEST.new_tensor([0.3 * np.pi, 0]), atol=0.1, rtol=0)


@pytest.mark.parametrize("transform", [None, Log()])
def test_components_take_curves_with_gaps(transform):
    def curves(x):
        return 6 + (truth(x)[:, None] + 2) * (torch.linspace(0, 2, 30) * x[:, :1]).cos()

    x, rng = points(30, 0), np.random.default_rng(0)
    Y = curves(x)
    for row, start in zip(range(0, 30, 2), rng.integers(0, 22, 15), strict=True):
        Y[row, start : start + 10] = torch.nan
    whole, gappy = (
        Kriging(x, each, multi_output="components", outcome_transform=transform).fit()
        for each in (curves(x), Y)
    )
    assert errors(gappy, curves).mean() < 2 * errors(whole, curves).mean()
    slopes = (curves(TEST + TEST.new_tensor([0, 1e-6])) - curves(TEST)) / 1e-6
    assert (gappy.predict_derivative(TEST, 1)[0] - slopes).abs().median() < 0.05
    with pytest.raises(mf.InputError, match="no value in output 3"):
        Kriging(x, Y.index_fill(1, torch.tensor(3), torch.nan), multi_output="components")


@pytest.mark.parametrize("method", ["independent", "correlated", "components"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_each_output_is_sampled_in_its_own_units(method, batch):
    x = points(8, 0)
    Y = torch.stack([1e-6 * truth(x), 1e6 * simulator(x, 0)], -1)
    model = Kriging(x.expand(*batch, -1, -1), Y.expand(*batch, -1, -1), multi_output=method).fit()
    posterior = model.posterior(points(2, 1))
    samples = SobolQMCNormalSampler(torch.Size([512]), seed=0)(posterior)
    assert_close(samples.std(0), posterior.variance.sqrt(), rtol=0.05, atol=0)
