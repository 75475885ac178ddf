"""What users' own BoTorch and GPyTorch scripts do to a model, against a known right value."""

import copy
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Standardize
from botorch.models.transforms.input import InputPerturbation, Log10, OneHotToNumeric, Round
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import SPECS, Units, points, simulator, truth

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
    assert new.given_points.equal(X[2:6]) and new.posterior(TOP).mean.shape == (10, 1)
    assert new.likelihood.noise.tolist() == [2, 2]


def test_a_state_of_other_inputs_or_units_is_refused():
    for old in mf.Kriging(X[:, :2], Y), mf.Kriging(X, Y, outcome_transform=Standardize(1)):
        with pytest.raises(RuntimeError, match="state_dict"):
            warmed(mf.Kriging(X, Y), old)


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


def test_a_prior_on_the_noise_is_heeded():
    model = mf.Kriging(X[:18, :2], Y[:18])
    model.likelihood.register_prior("belief", gpytorch.priors.LogNormalPrior(-2, 0.01), "noise")
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.likelihood.noise.item() == pytest.approx(0.135, rel=0.02)
    with pytest.raises(mf.InputError, match="fit_gpytorch_mll"):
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


def test_several_outputs_share_out_a_batched_kernel():
    kernel = RBFKernel(batch_shape=torch.Size([2])).double()
    kernel.lengthscale = torch.tensor([0.25, 0.5]).view(2, 1, 1)
    model = mf.Kriging(X, BOTH, covar_module=kernel)
    found = [each.covar_module.base_kernel.lengthscale.item() for each in model.models]
    assert found == pytest.approx([0.25, 0.5])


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
