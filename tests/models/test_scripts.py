"""What users' own BoTorch and GPyTorch scripts do to a model, against a known right value."""

import copy
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Bilog, Log, Standardize
from botorch.models.transforms.input import InputPerturbation, Log10, OneHotToNumeric, Round
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import SPECS, Units, ensemble, points, simulator, truth

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")
SPEC = SPECS["CoKriging-single"]
X, Y = SPEC.data(Units(x_offset=(0.01, 0.01), y_offset=3.0), noise=0.02)
BOTH = torch.cat([Y, 2 * Y + X[:, :1]], 1)
TEST = 0.1 + 0.8 * points(5, 9)
TOP = SPEC.at(TEST)
Model = partial(mf.CoKriging, average=False)


def sampler(count=256):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def moments(posterior):
    return posterior.mean.squeeze(-1), posterior.variance.squeeze(-1)


def warmed(new, old):
    new.load_state_dict(old.state_dict())
    return new


@pytest.mark.parametrize("kind", [mf.PhIK, mf.CoPhIK])
@pytest.mark.parametrize("size", [4, 5])
def test_a_warm_start_keeps_the_new_ensemble(kind, size):
    x, values = points(6, 0), points(6 * 25, 1)[:, 0].view(6, 5, 5)
    old = mf.Ensemble.from_grid(2 * [np.linspace(0, 1, 5)], values)
    new = mf.Ensemble.from_grid(2 * [np.linspace(0, 1, size)], 1 + values[:, :size, :size])
    model = warmed(kind(x, truth(x), new), kind(x, truth(x), old))
    assert_close(model.ensemble.mean_at(TEST), new.mean_at(TEST))


def test_a_warm_start_keeps_given_points_perturbations_and_noise():
    def build(k):
        shifts = InputPerturbation(torch.zeros(k, 3))
        return mf.SparseCoKriging(
            X, Y, inducing_points=X[k : k + 4], input_transform=shifts, noise=k
        )

    old, new = build(1), build(2)
    old.posterior(TOP)
    warmed(new, old)
    warmed(new.likelihood, old.likelihood)
    assert new.inducing_points[:4].equal(X[2:6]) and new.posterior(TOP).mean.shape == (10, 1)
    assert new.likelihood.noise.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("kind", "last"),
    [
        (mf.CoKriging, 2.0),
        (mf.WeightedSumFusion, 2.0),
        (mf.CommonCorrelationFusion, 2.0),
        (mf.IndependentDiscrepancyFusion, 2.0),
        (partial(mf.Kriging, cat_dims=[2]), 2.0),
        (partial(mf.ContinuousCoKriging, target_fidelity=3), 3.0),
    ],
)
def test_a_warm_start_survives_a_new_source_category_or_fidelity(kind, last):
    old, grown = kind(X, Y), X.clone()
    grown[-4:, 2] = last
    name, scale = next(p for p in old.named_parameters() if p[0].endswith("raw_lengthscale"))
    scale.data += 0.5
    with pytest.warns(mf.ModelWarning, match="not loaded"):
        assert warmed(kind(grown, Y), old).get_parameter(name).equal(scale)


def test_a_state_of_other_inputs_or_units_is_refused():
    for old in mf.Kriging(X[:, :2], Y), mf.Kriging(X, Y, outcome_transform=Standardize(1)):
        with pytest.raises(RuntimeError, match="state_dict"):
            warmed(mf.Kriging(X, Y), old)


def test_components_take_a_warm_start_and_stay_in_float64():
    curves = torch.cat([BOTH, Y + X[:, 1:2] ** 2, Y.square()], 1)
    old, new = (mf.Kriging(X, y, multi_output="components") for y in (Y.repeat(1, 4), curves))
    old.latent.models[0].likelihood.noise = 0.25
    assert warmed(new, old).latent.models[0].likelihood.noise.item() == pytest.approx(0.25)
    assert_close(copy.deepcopy(new).float().predict(TOP), new.predict(TOP))


def test_a_list_of_fixed_levels_is_conditioned_in_physical_units():
    parts = [Model(X, y, outcome_transform=Standardize(1), noise=0) for y in BOTH.T]
    seen = mf.at_fidelity(ModelListGP(*parts)).condition_on_observations([TEST] * 2, BOTH[:5])
    assert_close(seen.posterior(TEST).mean.view(5, 2), BOTH[:5], rtol=0, atol=1e-4)
    logs = Model(X, BOTH, outcome_transform=Log())
    assert_close(moments(mf.at_fidelity(logs).posterior(TEST)), logs.predict(TEST))


def test_a_transform_assigned_to_several_outputs_is_used_or_refused():
    model, shifts = Model(X, BOTH), torch.tensor([[0.0, 0, 0], [0.1, 0, 0]]).double()
    expected = model.posterior(TOP[:1] + shifts).mean
    model.input_transform = InputPerturbation(shifts).eval()
    assert_close(model.posterior(TOP[:1]).mean, expected)
    with pytest.raises(mf.InputError, match="constructor"):
        model.outcome_transform = Log()


def test_an_assigned_kernel_is_used_like_one_that_was_passed():
    x, y = X[18:, :2], Y[18:]
    model = mf.Kriging(x, y, average=False)
    for kind in MaternKernel, RBFKernel:
        model.covar_module = ScaleKernel(kind())
        passed = mf.Kriging(x, y, covar_module=ScaleKernel(kind()), average=False)
        assert_close(model.predict(TEST), passed.predict(TEST))
    assert_close(model.fit().predict(TEST), passed.fit().predict(TEST))
    assert isinstance(model.subset(list(range(8))).covar_module.base_kernel, RBFKernel)
    for name, module in ("covar_module", RBFKernel()), ("likelihood", torch.nn.Module()):
        with pytest.raises(mf.InputError, match="pass"):
            setattr(Model(X, Y), name, module)


@pytest.mark.parametrize("kind", ["prior", "constraint"])
def test_a_prior_or_constraint_on_the_noise_is_heeded(kind):
    model = mf.Kriging(X[:18, :2], Y[:18])
    if kind == "prior":
        model.likelihood.register_prior("belief", gpytorch.priors.LogNormalPrior(-2, 0.01), "noise")
    else:
        floor = gpytorch.constraints.GreaterThan(0.135)
        model.likelihood.noise_covar.register_constraint("raw_noise", floor)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.likelihood.noise.item() == pytest.approx(0.135, rel=0.02)
    with pytest.warns(mf.ModelWarning, match="fit_gpytorch_mll"):
        model.fit()


@pytest.mark.parametrize("values", [Y, BOTH], ids=["one", "two"])
def test_true_is_a_switch_and_no_variance(values):
    model = Model(X, values, noise=1e-3)
    assert_close(moments(model.posterior(TOP, None, np.True_)), model.predict(TEST, None, True))
    found = (model.fantasize(TOP, sampler(2), noise).posterior(TOP) for noise in (True, None))
    assert_close(*map(moments, found))


def test_prior_mode_gives_the_prior():
    model = Model(X, Y)
    with gpytorch.settings.prior_mode():
        assert_close(model.posterior(TOP).variance[:, 0], model.forward(TOP).variance)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Model(X, Y, outcome_transform=Bilog()),
        lambda: Model(X, BOTH, outcome_transform=Log()),
        lambda: Model(X, BOTH, outcome_transform=Log([1])),
        lambda: Model(X, BOTH, outcome_transform=Bilog(), multi_output="components"),
        lambda: mf.PhIK(TEST / 2, truth(TEST / 2).abs(), ensemble(), positive=True),
    ],
)
def test_a_transformed_posterior_has_moments_and_takes_a_sampler(build):
    model = build()
    posterior = model.posterior(TOP[:, : len(model.columns)])
    mean, variance = model.predict(TEST)
    assert_close(moments(posterior), (mean, variance))
    assert ((sampler()(posterior).mean(0).squeeze(-1) - mean).abs() < 0.1 * variance.sqrt()).all()


def test_several_outputs_share_out_a_batched_kernel_and_one_column_of_noise():
    kernel = RBFKernel(batch_shape=torch.Size([2])).double()
    kernel.lengthscale = torch.tensor([0.25, 0.5]).view(2, 1, 1)
    model = mf.Kriging(X, BOTH, covar_module=kernel)
    found = [each.covar_module.base_kernel.lengthscale.item() for each in model.models]
    assert found == pytest.approx([0.25, 0.5])
    assert_close(
        model.posterior(TOP, None, TEST[:, :1]).variance, model.predict(TOP)[1] + TEST[:, :1]
    )


@pytest.mark.filterwarnings("ignore:The points of source")
@pytest.mark.parametrize("transform", [None, Log()])
def test_batch_cross_validation_with_a_fold_that_lacks_a_level(transform):
    x, y = X[10:19], Y[10:19]
    folds = gen_loo_cv_folds(x, y)
    folds = folds._replace(**{k: v[-2:] for k, v in folds._asdict().items() if v is not None})
    options = {"outcome_transform": transform, "average": False}
    result = batch_cross_validation(
        mf.CoKriging, ExactMarginalLogLikelihood, folds, model_init_kwargs=options
    )
    alone = mf.CoKriging(x[:-1], y[:-1], num_sources=2, **options).fit().predict(x[-1:, :2])
    assert_close([each[-1] for each in moments(result.posterior)], alone)


def test_a_batch_keeps_its_shape_and_small_variances():
    values = 1e-7 * BOTH * torch.arange(1.0, 7).view(2, 3, 1, 1)
    model, noise = Model(X.expand(2, 3, -1, -1), values), 1e-15 * points(30, 2).view(2, 3, 5, 2)
    warmed(model, model)
    expected = Model(X, values[1, 0]).posterior(TOP, observation_noise=noise[1, 0])
    found = [each[1, 0] for each in moments(model.posterior(TOP, observation_noise=noise))]
    assert_close(found, moments(expected), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Model(X, Y, input_transform=Log10([0, 1])),
        lambda: mf.BlackboxCoKriging(X, Y, low_fidelity=lambda x: x.sqrt().sum(1), nested=False),
        lambda: Model(X, Y, outcome_transform=StratifiedStandardize(2, torch.arange(2))),
    ],
)
def test_paths_keep_to_where_the_model_is_defined(build):
    torch.manual_seed(0)
    model = build()
    mean, variance = model.predict(TEST)
    samples = draw_matheron_paths(model, torch.Size([200]))(TOP)
    assert ((samples.mean(0) - mean).abs() < 0.3 * variance.sqrt()).all()


def test_paths_have_a_value_for_each_perturbation():
    shifts = torch.tensor([[0.0, 0, 0], [0.1, 0, 0]]).double()
    paths = draw_matheron_paths(
        Model(X, Y, input_transform=InputPerturbation(shifts)), torch.Size([3])
    )
    assert_close(paths(TOP[:1])[:, 1], paths(TOP[:1] + shifts[1])[:, 0])


@pytest.mark.parametrize("transform", [Round([1]), Round(None, {1: 2}), OneHotToNumeric(3, {1: 2})])
def test_transforms_of_integers_and_categories_are_loaded(transform, tmp_path):
    x = torch.cat([X[:, :1], X[:, 2:], 1 - X[:, 2:]], 1)
    mf.save(model := mf.Kriging(x, Y, input_transform=transform), tmp_path / "model.pt")
    assert_close(mf.load(tmp_path / "model.pt").predict(x + 0.1), model.predict(x + 0.1))


def test_values_standardised_by_source_are_saved_and_optimised(tmp_path):
    values, transform = Y + 10 * X[:, 2:], StratifiedStandardize(2, torch.arange(2))
    cheap = lambda x: 3 + simulator(x - 0.01, 0)  # noqa: E731
    options = {"low_fidelity": cheap, "nested": False, "average": False}
    model = mf.BlackboxCoKriging(X, values, outcome_transform=transform, **options).fit()
    assert_close(model.predict(TEST)[0], 13 + truth(TEST - 0.01), rtol=0, atol=0.2)
    mf.save(model, tmp_path / "model.pt")
    loaded = mf.load(tmp_path / "model.pt", like=model)
    learner = mf.ActiveLearner(loaded, points(30, 4), constraints={0: (None, 14)})
    assert len(learner.ask(2)) == 2 and 13.7 < learner.recommend().mean < 14


def test_float32_results_print_copy_and_go_into_files(tmp_path):
    mean = Model(X.float(), Y.float()).posterior(TOP.float()).mean.detach()
    assert f"{mean[0, 0]:.2f}" == f"{mean[0, 0].item():.2f}" and copy.deepcopy(mean).equal(mean)
    mf.save(model := mf.Kriging(TEST, mean), tmp_path / "model.pt")
    assert_close(mf.load(tmp_path / "model.pt").predict(TEST / 2), model.predict(TEST / 2))
