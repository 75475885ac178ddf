"""The patterns of BoTorch's tutorials, each with a result that is checked against the truth."""

import math
from functools import cache, partial

import gpytorch
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.risk_measures import CVaR
from botorch.acquisition.utils import get_optimal_samples, project_to_target_fidelity
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.exceptions import OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import at_fidelity
from tests.models.builders import (
    FEW_ARE_QUICK,
    SPECS,
    UNIT,
    fitted,
    members,
    points,
    simulator,
    truth,
)

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
BOX = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
GRID = torch.cartesian_prod(*2 * [torch.linspace(0.02, 0.98, 9, dtype=torch.float64)])
# The truth peaks at 2.16, and a fifth of the square lies above this.
GOOD = 1.3
QUICK = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 10}}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def best(function, X):
    with torch.no_grad():
        values = function(X.unsqueeze(-2))
    assert not values.isnan().any()
    return X[values.argmax()]


def top_rows(spec, model):
    return spec.at(at_fidelity(model).train_inputs[0])


def test_a_fixed_level_is_the_model_at_that_level(spec, model):
    level = 0 if spec.sources > 1 else None
    view, X = at_fidelity(model, level), spec.at(GRID[:5], level)
    assert_close(view.posterior(GRID[:5]).covariance_matrix, model.posterior(X).covariance_matrix)
    ours, theirs = view.fantasize(GRID[:2], sampler(3)), model.fantasize(X[:2], sampler(3))
    assert_close(ours.posterior(GRID[:5]).mean, theirs.posterior(X).mean)
    rows = model.train_inputs[0][:, -1] == 0 if spec.sources > 1 else slice(None)
    assert torch.equal(view.train_inputs[0], model.train_inputs[0][rows, :2])
    assert torch.equal(view.train_targets, model.train_targets[rows])


def could_be_the_peak(model, x, candidates=GRID):
    mean, variance = model.predict(x[None])
    return mean + 3 * variance.sqrt() > model.predict(candidates)[0].max() and truth(x) > 1


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_entropy_search_from_optimal_samples(model):
    view = at_fidelity(model)
    X, Y = get_optimal_samples(view, BOX, 3, raw_samples=64, num_restarts=1)
    mean, variance = model.predict(X)
    assert truth(X).mean() > GOOD and ((Y[:, 0] - mean).abs() < 4 * variance.sqrt()).all()
    # BoTorch's jitter is absolute, and by default as large as these posterior variances.
    predictive = qPredictiveEntropySearch(
        view, X, max_ep_iterations=10, ep_jitter=1e-7, test_jitter=1e-7
    )
    for function in predictive, qJointEntropySearch(view, X, Y, estimation_type="LB"):
        assert could_be_the_peak(model, best(function, GRID))


def test_optimal_samples_within_bounds_on_the_source_are_at_a_whole_source(recwarn):
    spec = SPECS["CoKriging-linear"]
    X, Y = spec.data()
    model = spec.build(X, Y + 5 * X[:, 2:], average=False).fit()
    bounds = torch.cat([spec.at(BOX[:1], 0), spec.at(BOX[1:])])
    X, Y = get_optimal_samples(model, bounds, 4, raw_samples=64, num_restarts=1)
    assert (X[:, -1] == 1).all() and truth(X).mean() > GOOD and Y.min() > 6
    # BoTorch reports a line search that stalls, whatever the filters say.
    assert {each.category for each in recwarn} <= {OptimizationWarning}
    with pytest.raises(mf.InputError, match="source"):
        get_optimal_samples(model, 2 * bounds, 2)


def test_thompson_sampling_gibbon_and_improvement_per_cost(spec, model):
    X = spec.at(GRID)
    assert truth(MaxPosteriorSampling(model, replacement=False)(X, num_samples=4)).mean() > GOOD
    gibbon = acq.qLowerBoundMaxValueEntropy(at_fidelity(model), GRID)
    assert could_be_the_peak(model, best(gibbon, GRID))
    improvement = acq.LogExpectedImprovement(model, 1.0)
    free, dear = (best(lambda X, k=k: improvement(X) - k * X[:, 0, 1], X) for k in (0, 20))
    assert truth(free) > 1.8 and dear[1] < free[1] and truth(dear) > 0.8


def test_two_steps_of_lookahead_are_worth_more_than_one(model):
    view = at_fidelity(model)
    best_f, X = view.train_targets.max(), torch.stack([GRID[[26, 35]], GRID[[72, 35]]])
    function = acq.qMultiStepLookahead(
        view,
        batch_sizes=[1],
        num_fantasies=[16],
        valfunc_cls=2 * [acq.ExpectedImprovement],
        valfunc_argfacs=2 * [lambda model, X: {"best_f": best_f}],
    )
    values = function(torch.cat([X[:, :1], X[:, 1:].expand(-1, 16, -1)], 1))
    # With a fixed level to beat, the fantasies average back to the present posterior.
    expected = acq.ExpectedImprovement(view, best_f)(X.unsqueeze(-2)).sum(1)
    assert_close(values, expected, rtol=0.1, atol=0.01)


@cache
def two_outputs(name):
    """The truth, and a copy that is lower where the second input is large."""
    spec = SPECS[name]
    X, Y = spec.data(noise=0.02)
    other = spec.build(X, Y - 2 * X[:, 1:2], noise=4e-4).fit()
    return ModelListGP(fitted(name), other)


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize("name", FEW_ARE_QUICK)
@pytest.mark.parametrize(
    # BoTorch compiles an extension for the first, which takes half a minute.
    "kind",
    [pytest.param("qLogNEHVI", marks=pytest.mark.statistical), "qLogNParEGO"],
)
def test_constrained_multi_objective_search(name, spec, kind):
    models, both = two_outputs(name), IdentityMCMultiOutputObjective([0, 1])
    options = {"sampler": sampler(), "objective": both, "constraints": [lambda Y: Y[..., 0] - 1.5]}
    baseline = top_rows(spec, models.models[0])
    if kind == "qLogNEHVI":
        function = qLogNoisyExpectedHypervolumeImprovement(models, [0, -1], baseline, **options)
    else:
        function = qLogNParEGO(models, baseline, BOX.new_tensor([0.5, 0.5]), **options)
    assert 0.7 < truth(best(function, spec.at(GRID))) < 1.75


@pytest.mark.filterwarnings("ignore:A not p.d., added jitter")
@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_a_risk_measure_sees_each_perturbed_point(spec, model):
    shifts = torch.nn.functional.pad(0.02 * points(6, 4), (0, spec.sources > 1))
    risky = spec.build(
        *spec.data(noise=0.02), noise=4e-4, input_transform=InputPerturbation(shifts)
    )
    X = spec.at(GRID[::4])
    assert_close(risky.fit().posterior(X[:1]).mean, model.posterior(X[:1] + shifts).mean)
    function = acq.qLogNoisyExpectedImprovement(
        risky, top_rows(spec, model), sampler(), CVaR(alpha=0.5, n_w=6), prune_baseline=False
    )
    assert could_be_the_peak(model, best(function, X)[:2], X[:, :2])


def test_a_trust_region_reads_a_length_scale_for_each_input(spec, model):
    view = at_fidelity(model)
    weights = view.covar_module.base_kernel.lengthscale.squeeze().detach()
    assert weights.shape == (2,) and (weights > 0.05).all()
    centre = view.train_inputs[0][view.train_targets.argmax()]
    region = (centre + (BOX - 0.5) * 0.8 * weights / weights.prod().sqrt()).clamp(0, 1)
    X = MaxPosteriorSampling(view)(region[0].lerp(region[1], points(64, 5)), num_samples=4)
    assert truth(X).mean() > GOOD


def test_a_fixed_level_is_fitted_by_botorch_and_has_its_kernels_length_scales():
    X, Y = SPECS["Kriging"].data()
    kernel = ScaleKernel(RBFKernel(ard_num_dims=2))
    view = at_fidelity(mf.Kriging(X * X.new_tensor([1, 100]), Y, covar_module=kernel))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(view.likelihood, view))
    assert kernel.base_kernel.lengthscale[0, 1] > 10
    assert_close(
        view.covar_module.base_kernel.lengthscale, kernel.base_kernel.lengthscale, rtol=0.01, atol=0
    )


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_batch_cross_validation_refits_each_fold(spec):
    X, Y = spec.data(noise=0.02)
    folds = gen_loo_cv_folds(X, Y)
    folds = folds._replace(**{k: v[-2:] for k, v in folds._asdict().items() if v is not None})
    kind, options = getattr(spec.make, "func", spec.make), getattr(spec.make, "keywords", {})
    options = options | spec.extras(UNIT) | {"noise": 4e-4}
    result = batch_cross_validation(kind, ExactMarginalLogLikelihood, folds, None, True, options)
    alone = spec.build(X[:-1], Y[:-1], noise=4e-4).fit().posterior(X[-1:], observation_noise=True)
    assert result.posterior.mean.shape == result.observed_Y.shape
    assert_close(result.posterior.mean[-1], alone.mean)
    assert_close(result.posterior.variance[-1], alone.variance)


def test_batch_cross_validation_takes_batched_transforms_and_several_outputs():
    X = points(8, 0)
    Y = torch.stack([truth(X), X.sum(1)], 1)
    folds, batch = gen_loo_cv_folds(X, Y, torch.full_like(Y, 1e-4)), torch.Size([8])
    options = {
        "input_transform": Normalize(2, batch_shape=batch),
        "outcome_transform": Standardize(2, batch_shape=batch),
    }
    result = batch_cross_validation(
        mf.Kriging, ExactMarginalLogLikelihood, folds, model_init_kwargs=options
    )
    alone = mf.Kriging(X[1:], Y[1:], torch.full_like(Y[1:], 1e-4)).fit().predict(X[:1])
    assert_close(result.posterior.mean[0], alone[0], rtol=1e-3, atol=1e-3)
    assert_close(result.posterior.variance[0], alone[1], rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("transform", [None, Log()])
def test_paths_have_the_posteriors_covariance_in_many_inputs(transform):
    x = torch.rand(90, 12, dtype=torch.float64)
    X = torch.cat([x, (torch.arange(90) >= 70).double()[:, None]], 1)
    Y = (4 * x).sin().mean(1) + 0.2 * X[:, -1] * x[:, 0] + 2
    kernel = MaternKernel(ard_num_dims=12)
    kernel.lengthscale = 0.9
    model = mf.CoKriging(X, Y, covar_module=kernel, noise=1e-4, outcome_transform=transform)
    model.covar_module.requires_grad_(False)
    line = torch.rand(12).lerp(torch.rand(12), torch.linspace(0, 1, 8)[:, None] ** 2).double()
    view, back = at_fidelity(model.fit()), torch.log if transform else torch.clone
    samples = back(draw_matheron_paths(view, torch.Size([2000]))(line))
    expected = back(view.posterior(line).rsample(torch.Size([2000]))[..., 0]).detach()
    assert_close(samples.std(0), expected.std(0), rtol=0.12, atol=0)
    assert_close(samples.T.corrcoef(), expected.T.corrcoef(), rtol=0, atol=0.2)


def with_fidelity(X):
    """Two outputs, exact at a fidelity of 1."""
    first = truth(X) - (1 - X[..., 2]) * 0.4 * (3 * X[..., 1]).cos()
    return torch.stack([first, first - 2 * X[..., 1]], -1)


@cache
def continuous():
    X = torch.cat([points(14, 6), points(14, 7)[:, :1]], 1)
    return mf.ContinuousCoKriging(X, with_fidelity(X), noise=1e-4).fit()


def cost_utility(weight):
    return InverseCostWeightedUtility(AffineFidelityCostModel({2: weight}, fixed_cost=1.0))


@pytest.mark.statistical
@pytest.mark.parametrize("levels", [None, [0.5, 0.75, 1.0]], ids=["continuous", "discrete"])
def test_the_knowledge_gradient_with_the_tutorials_fidelities(levels):
    model, bounds = continuous().subset_output([0]), torch.cat([BOX, BOX[:, :1]], 1)
    if levels:
        X = torch.cat([points(14, 6), BOX.new_tensor(levels).repeat(5)[:14, None]], 1)
        model = mf.ContinuousCoKriging(X, with_fidelity(X)[:, 0], noise=1e-4).fit()
    mean = acq.FixedFeatureAcquisitionFunction(acq.PosteriorMean(model), 3, [2], [1])
    now = optimize_acqf(mean, BOX, 1, **QUICK)[1]
    project = partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3)
    function = acq.qMultiFidelityKnowledgeGradient(
        model, 8, current_value=now, cost_aware_utility=cost_utility(20.0), project=project
    )
    options = {"num_restarts": 1, "raw_samples": 32, "options": {"maxiter": 25}}
    if levels:
        fixed = [{2: level} for level in levels]
        X, value = optimize_acqf_mixed(function, bounds, 1, fixed_features_list=fixed, **options)
    else:
        X, value = optimize_acqf(function, bounds, 1, **options)
    assert value > 0 and X[0, 2] < 0.9 and (not levels or X[0, 2] in levels)


def test_momf_trades_the_objectives_against_trust_in_the_fidelity():
    X = continuous().models[0].train_inputs[0]
    Y = torch.cat([with_fidelity(X), X[:, 2:]], 1)
    model, reference = mf.ContinuousCoKriging(X, Y).fit(), X.new_tensor([0, -1, 0])
    cells, candidates = FastNondominatedPartitioning(reference, Y), SPECS["Sparse"].at(GRID)
    function = MOMF(model, reference, cells, sampler(), cost_call=lambda X: X[..., 2:].exp())
    chosen = best(function, candidates)
    gain = FastNondominatedPartitioning(reference, Y)
    gain.update(torch.cat([with_fidelity(chosen), chosen[2:]])[None])
    actual = (gain.compute_hypervolume() - cells.compute_hypervolume()) / math.e
    assert actual > 0 and function(chosen[None]).item() == pytest.approx(float(actual), rel=0.5)


@pytest.mark.statistical
def test_the_hypervolume_knowledge_gradient_prefers_the_cheap_fidelity():
    model, front = continuous(), SPECS["Sparse"].at(GRID[[18, 26]])
    reference = BOX.new_tensor([0, -1])
    now = FastNondominatedPartitioning(reference, model.posterior(front).mean.detach())
    function = qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        reference,
        {2: 1.0},
        num_fantasies=4,
        num_pareto=2,
        current_value=now.compute_hypervolume(),
        cost_aware_utility=cost_utility(20.0),
        project=partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3),
    )
    start = torch.cat([front.new_tensor([[0.3, 0.9, 0.6]]), front.repeat(4, 1)])[None]
    bounds, options = torch.cat([BOX, BOX[:, :1]], 1), {"options": {"maxiter": 15}}
    X, value = optimize_acqf(function, bounds, 1, 1, batch_initial_conditions=start, **options)
    assert value > max(function(start), 0) and X[0, 2] < 0.6


class DeepKernel(gpytorch.kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(
            torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
        )
        self.base = RBFKernel()

    def forward(self, x1, x2, **options):
        return self.base.forward(self.net(3 * x1 - 1.5), self.net(3 * x2 - 1.5), **options)


@pytest.mark.parametrize("name", [name for name in SPECS if not name.startswith("PhIK")])
def test_a_deep_kernel_is_trained_by_adam(name, spec):
    kernel = DeepKernel()
    model = spec.build(*spec.data(noise=0.02), noise=4e-3, covar_module=kernel).train()
    mll, first = ExactMarginalLogLikelihood(model.likelihood, model), kernel.net[0].weight.clone()
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.08), []
    for _ in range(15):
        optimiser.zero_grad()
        losses.append(-mll(model(*model.train_inputs), model.train_targets))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] and not torch.equal(first, kernel.net[0].weight)
    assert mf.metrics.rrms(model.eval().predict(GRID)[0], truth(GRID)) < 0.6


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, kernel, learn):
        values = gpytorch.variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, values, learn))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(X), self.covar_module(X))


def ensemble_without_edges():
    axis = torch.linspace(0, 1, 11, dtype=torch.float64)
    values = members(torch.cartesian_prod(axis, axis)).reshape(-1, 11, 11)
    return mf.Ensemble.from_grid([axis, axis], values, extrapolate="nearest")


KERNELS = {
    "AR1": lambda: mf.kernels.AR1Kernel([ScaleKernel(RBFKernel()) for _ in range(2)]),
    "Ensemble": lambda: (
        mf.kernels.EnsembleKernel(ensemble_without_edges()) + ScaleKernel(RBFKernel())
    ),
    "CSC": lambda: mf.kernels.CSCKernel(RBFKernel(), 2),
    "Gibbs": lambda: ScaleKernel(mf.kernels.GibbsKernel(bounds=BOX)),
    "Blend": lambda: ScaleKernel(mf.kernels.BlendKernel(ard_num_dims=2)),
}


@pytest.mark.statistical
@pytest.mark.parametrize("learn", [False, True], ids=["fixed", "learned"])
@pytest.mark.parametrize("kind", KERNELS)
def test_a_variational_model_trains_on_minibatches(kind, learn):
    spec = SPECS["Sparse" if kind in ("AR1", "CSC") else "Kriging"]
    X, y = spec.at(points(200, 0)), truth(points(200, 0))
    if spec.sources > 1:
        X[::2, -1], y[::2] = 0, simulator(X[::2], 0)
    inducing = X[:24].clone()
    inducing[:4, :2] = torch.cartesian_prod(*BOX.T)
    model = Variational(inducing, KERNELS[kind](), learn).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = 0.01
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.5)
    adam = torch.optim.Adam(model.hyperparameters(), lr=0.03)
    for rows in torch.randint(200, (25, 100)):
        model.zero_grad()
        (-elbo(model(X[rows]), y[rows])).backward()
        natural.step()
        adam.step()
    moved = model.variational_strategy.inducing_points.detach() - inducing
    assert moved[:, :2].any() == learn and not moved[:, 2:].any()
    assert mf.metrics.rrms(model.eval()(spec.at(GRID)).mean, truth(GRID)) < 0.25
