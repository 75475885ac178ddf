"""Stock BoTorch and GPyTorch, on every model, with no wrapper."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import FEW_ARE_QUICK, SPECS, points, quick_only, truth

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
QUICK = {"num_restarts": 1, "raw_samples": 8, "options": {"maxiter": 2}}
TEST = points(12, 9)
# The knowledge gradient starts its inner search at an optimum, where rounding error may end a line
# search on one processor and not on another. BoTorch then starts again.
MAY_RESTART = pytest.mark.filterwarnings("ignore:(?s)Optimization failed.*ABNORMAL")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def sampler(count=8):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def bounds(spec):
    corners = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    return torch.cat([spec.at(corners[:1], 0), spec.at(corners[1:])])


def top(spec):
    return {2: spec.sources - 1.0} if spec.sources > 1 else None


ACQUISITIONS = {
    "LogEI": lambda m, X: acq.LogExpectedImprovement(m, best_f=1.0),
    "sd": lambda m, X: acq.PosteriorStandardDeviation(m),
    "qLogNEI": lambda m, X: acq.qLogNoisyExpectedImprovement(m, X, sampler(), X_pending=X[:1]),
    "qKG": lambda m, X: acq.qKnowledgeGradient(m, num_fantasies=4),
    "NIPV": lambda m, X: acq.qNegIntegratedPosteriorVariance(m, X, X_pending=X[:1]),
    "Thompson": lambda m, X: PathwiseThompsonSampling(m),
}


@pytest.mark.parametrize("kind", quick_only(["LogEI", "sd", "qLogNEI", "Thompson"], ACQUISITIONS))
@MAY_RESTART
def test_acquisition_functions_are_optimised(spec, model, kind):
    function = ACQUISITIONS[kind](model, spec.at(TEST))
    X, value = optimize_acqf(function, bounds(spec), 1, fixed_features=top(spec), **QUICK)
    assert X.shape == (1, 2 + (spec.sources > 1)) and value.isfinite()


@pytest.mark.parametrize("kind", ["LogEI", "sd", "qLogNEI", "NIPV"])
def test_acquisitions_are_finite_at_an_exact_training_point(spec, kind):
    model = spec.build(noise=0)
    X = model.train_inputs[0][-3:].unsqueeze(1).clone().requires_grad_()
    value = ACQUISITIONS[kind](model, X.detach()[:, 0])(X)
    assert value.isfinite().all() and torch.autograd.grad(value.sum(), X)[0].isfinite().all()
    assert (model.posterior(X).variance > 0).all()


def test_acquisition_steps_reuse_the_factor(spec, model):
    process = model.process
    acq.LogExpectedImprovement(model, best_f=1.0)(spec.at(TEST).unsqueeze(1))
    assert model.process is process


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
@pytest.mark.parametrize("kind", ["KG", "MES"])
@MAY_RESTART
def test_multi_fidelity_acquisitions_choose_a_source(spec, model, kind):
    if spec.sources == 1:
        options, choices = {}, [{0: 0.2}, {0: 0.8}]
    else:
        cost = AffineFidelityCostModel({2: 4.0}, fixed_cost=1.0)
        options = {
            "cost_aware_utility": InverseCostWeightedUtility(cost),
            "project": lambda X: spec.at(X[..., :2]),
        }
        choices = [{2: float(source)} for source in range(spec.sources)]
    pending = spec.at(TEST[:1], 0)
    if kind == "KG":
        options["current_value"] = torch.tensor(1.0, dtype=torch.float64)
        function = acq.qMultiFidelityKnowledgeGradient(model, 4, X_pending=pending, **options)
    else:
        function = acq.qMultiFidelityMaxValueEntropy(
            model, spec.at(TEST), 2, 3, 8, X_pending=pending, **options
        )
    X, value = optimize_acqf_mixed(function, bounds(spec), 1, fixed_features_list=choices, **QUICK)
    ((column, _),) = choices[0].items()
    assert {column: X[0, column].item()} in choices and value.isfinite()


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_model_lists_fit_condition_and_optimise_under_constraints(spec):
    X, Y = spec.data(noise=0.02)
    models = ModelListGP(spec.build(X, Y), spec.build(X, Y + 0.1 * X[:, :1]))
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    expected = spec.build(X, Y).fit().predict(TEST)[0]
    assert_close(models.posterior(spec.at(TEST)).mean[:, 0], expected)
    new = spec.at(TEST[:2])
    assert models.fantasize(new, sampler(4)).posterior(new).mean.shape == (4, 2, 2)
    conditioned = models.condition_on_observations([new, new], TEST[:2], noise=0 * TEST[:2])
    assert_close(conditioned.posterior(new).mean, TEST[:2], atol=1e-5, rtol=0)
    function = qLogNoisyExpectedHypervolumeImprovement(
        models,
        [-1.0, -1.0],
        spec.at(TEST[:4]),
        sampler(),
        IdentityMCMultiOutputObjective([0, 1]),
        constraints=[lambda samples: samples[..., 1] - 1.5],
    )
    assert optimize_acqf(function, bounds(spec), 1, fixed_features=top(spec), **QUICK)[1].isfinite()


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_sample_paths_have_the_posteriors_moments(spec, model):
    samples = draw_matheron_paths(model, torch.Size([600]))(spec.at(TEST))
    mean, variance = model.predict(TEST)
    assert ((samples.mean(0) - mean).abs() < 0.25 * variance.sqrt()).all()
    assert_close(samples.std(0), variance.sqrt(), rtol=0.2, atol=0)


def test_leave_one_out(name, spec, model):
    result = loo_cv(model)
    assert result.posterior.mean.shape == (len(model.train_targets), 1, 1)
    assert (result.posterior.variance > 0).all()
    assert mf.metrics.rrms(result.posterior.mean.flatten(), model.train_targets) < 0.8


def test_a_plain_adam_loop_lowers_the_loss(spec):
    model = spec.build(*spec.data(noise=0.02)).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.1), []
    for _ in range(20):
        optimiser.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    X = spec.at(TEST)
    noisy = model.likelihood(model.eval()(X), X)
    assert_close(noisy.variance, model.predict(TEST, observation_noise=True)[1])
    assert mf.metrics.rrms(noisy.mean, truth(TEST)) < 0.6


def test_a_model_with_nothing_to_train_passes_through(spec):
    model = spec.build(noise=1e-2).requires_grad_(False)
    before = model.predict(TEST)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    assert fit_gpytorch_mll(mll) is mll and not mll.training
    assert_close(model.predict(TEST), before)


def test_botorchs_own_optimiser_can_be_asked_for():
    from botorch.optim.fit import fit_gpytorch_mll_scipy

    model = SPECS["CoKriging"].build(noise=1e-3)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    before = mll(model.forward(*model.train_inputs), model.train_targets)
    fit_gpytorch_mll(
        mll, optimizer=fit_gpytorch_mll_scipy, optimizer_kwargs={"options": {"maxiter": 5}}
    )
    assert mll(model.forward(*model.train_inputs), model.train_targets) > before


def test_cokriging_is_a_surrogate_in_ax():
    pytest.importorskip("ax")
    from ax.core.search_space import SearchSpaceDigest
    from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
    from ax.generators.torch_base import TorchOptConfig
    from botorch.utils.datasets import SupervisedDataset

    X, Y = SPECS["CoKriging"].data()
    names = ["a", "b", "level"]
    space = SearchSpaceDigest(
        feature_names=names,
        bounds=[(0.0, 1.0), (0.0, 1.0), (0, 2)],
        ordinal_features=[2],
        discrete_choices={2: [0, 1, 2]},
        fidelity_features=[2],
        target_values={2: 2},
    )
    config = ModelConfig(botorch_model_class=mf.CoKriging, model_options={"noise": 0.0})
    generator = BoTorchGenerator(
        surrogate_spec=SurrogateSpec(model_configs=[config]),
        botorch_acqf_class=acq.qMultiFidelityMaxValueEntropy,
        botorch_acqf_options={"candidate_size": 32},
    )
    generator.fit([SupervisedDataset(X, Y, feature_names=names, outcome_names=["y"])], space)
    expected = mf.CoKriging(X, Y, noise=0).fit().predict(TEST)[0]
    assert_close(generator.predict(SPECS["CoKriging"].at(TEST))[0][:, 0], expected)
    options = {"optimizer_kwargs": {"num_restarts": 1, "raw_samples": 4, "options": {"maxiter": 2}}}
    goal = TorchOptConfig(
        objective_weights=torch.ones(1, 1, dtype=torch.float64), model_gen_options=options
    )
    assert generator.gen(1, space, goal).points[0, 2].item() in (0, 1, 2)
