"""What is loaded is what was saved, and goes on in the same way."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.transforms.input import (
    BatchBroadcastedInputTransform,
    InteractionFeatures,
    Normalize,
)
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import constraints, kernels, priors
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st

import mfgp_torch as mf
from mfgp_torch import InputError, load, pde, save
from mfgp_torch.records import STORABLE
from mfgp_torch.storage import modules
from tests.models.builders import quick_only
from tests.storage import examples
from tests.storage.examples import (
    BUILDERS,
    MODELS,
    Cauchy,
    answers,
    assert_same,
    code_for,
    data,
    fitted,
    new_rows,
    points,
    simulator,
)

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")


def assert_same_model(first, second):
    """Every tensor and plain attribute, so that state which storage forgets is noticed."""

    def contents(model):
        tensors = dict(model.named_parameters()) | dict(model.named_buffers())
        frozen = {name: tensor.requires_grad for name, tensor in tensors.items()}
        plain = {k: v for k, v in vars(model).items() if isinstance(v, bool | int | float | str)}
        return tensors, frozen, plain, [name for name, *_ in model.named_priors()]

    (tensors, *rest), (expected, *expected_rest) = contents(first), contents(second)
    torch.testing.assert_close(tensors, expected, rtol=0, atol=0, equal_nan=True)
    assert type(first) is type(second) and rest == expected_rest
    assert_same(first, second)


def test_examples_cover_every_model_and_stock_module():
    built = [fitted(name) for name in [*MODELS, "Prior"]]
    covered = {type(module).__name__ for each in built for module in each.modules()}
    public = {name for name in mf.__all__ if hasattr(getattr(mf, name), "with_data")}
    assert public <= set(STORABLE.values())
    assert {*public, *modules.STOCK, *modules._PRIORS} <= covered


@pytest.mark.parametrize("name", quick_only(["Kriging", "CoKriging", "CoPhIK"], MODELS))
def test_unfitted_model_fits_as_the_original(name, reloaded):
    model = MODELS[name]()
    loaded = reloaded(model, **code_for(name))
    assert_same_model(loaded, model)
    assert_same_model(loaded.fit(), fitted(name))


@pytest.mark.parametrize("name", quick_only(["Kriging", "CoKriging", "CoPhIK"], MODELS))
def test_model_grows_as_the_original(name, reloaded):
    model, code = fitted(name), code_for(name)
    X, y = new_rows(model)
    conditioned = model.condition_on_observations(X[:1], y[:1], y.new_full((1, 1), 0.02))
    loaded = reloaded(conditioned, **code)
    assert_same_model(loaded, conditioned)
    grown = conditioned.with_data(X[1:], y[1:])
    assert_same_model(loaded.with_data(X[1:], y[1:]), grown)
    assert_same_model(reloaded(grown, **code), grown)


@pytest.mark.parametrize("name", ["Kriging-constrained", "CoKriging", "CoPhIK"])
def test_training_by_adam_goes_on(name, reloaded):
    def train(model):
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.Adam(model.parameters(), 0.05)
        for _ in range(3):
            optimiser.zero_grad()
            (-mll(model(*model.train_inputs), model.train_targets)).backward()
            optimiser.step()
        return model

    model = train(MODELS[name]())
    loaded = reloaded(model)
    assert_same_model(loaded, model)
    assert_same_model(train(loaded), train(model))


def test_batch_of_fantasies(reloaded):
    X, _ = new_rows(fitted("CoKriging"))
    model = fitted("CoKriging").fantasize(X[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert reloaded(model).posterior(X).mean.equal(model.posterior(X).mean)


@pytest.mark.statistical
def test_new_process_gives_the_same_answers(tmp_path):
    for name in BUILDERS:
        save(fitted(name), tmp_path / name)
    script = (
        "import sys, torch, mfgp_torch; from tests.storage.examples import *\n"
        "torch.set_num_threads(1); folder = sys.argv[1]\n"
        "loaded = {n: mfgp_torch.load(f'{folder}/{n}', **code_for(n)) for n in BUILDERS}\n"
        "torch.save({n: answers(obj) for n, obj in loaded.items()}, f'{folder}/answers')"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], check=True
    )
    for name, found in torch.load(tmp_path / "answers").items():
        torch.testing.assert_close(found, answers(fitted(name)), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", BUILDERS)
def test_like_supplies_the_code_and_a_loaded_object_saves_again(name, reloaded):
    obj, state = fitted(name), torch.get_rng_state()
    assert_same(reloaded(reloaded(obj, like=obj), like=obj), obj)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("name", [n for n in BUILDERS if code_for(n) and n != "Solution"])
def test_missing_code_is_named(name, reloaded):
    for keyword in code_for(name):
        rest = {key: value for key, value in code_for(name).items() if key != keyword}
        with pytest.raises(InputError, match=rf"load\(path, {keyword}="):
            reloaded(fitted(name), **rest)


@pytest.mark.parametrize(
    "code, message",
    [
        ({"kernel": Cauchy()}, "no argument kernel"),
        ({"covar_module": Cauchy}, "covar_module is a"),
        ({"covar_module": kernels.RBFKernel()}, "held a Cauchy"),
        ({"covar_module": Cauchy(ard_num_dims=2)}, "differs from the saved one"),
        ({"fn": 3}, "fn is a int"),
        ({"like": "model"}, "like is a str"),
        ({"device": "abacus"}, "device is"),
    ],
)
def test_wrong_code_is_refused(code, message, reloaded):
    with pytest.raises(InputError, match=message):
        reloaded(fitted("CoKriging-custom"), **code)


def test_one_custom_kernel_serves_every_term_and_is_left_alone(reloaded):
    def kernel():
        return Cauchy(2.0, ard_num_dims=2)

    model = mf.WeightedSumFusion(*data(3), covar_module=kernel(), roughness_bounds=(0.5, 9)).fit()
    model.covar_module.kernels[0].base_kernel.raw_lengthscale.requires_grad_(False)
    passed = kernel()
    assert_same_model(reloaded(model, covar_module=passed), model)
    torch.testing.assert_close(passed.state_dict(), kernel().state_dict(), rtol=0, atol=0)


def test_custom_kernel_with_other_settings_warns(reloaded):
    with pytest.warns(mf.ModelWarning, match="power=1.0, but the saved one had 2.0"):
        reloaded(fitted("CoKriging-custom"), covar_module=Cauchy())


def test_function_with_other_members_is_refused(reloaded):
    with pytest.raises(InputError, match="it must return 8 x"):
        reloaded(fitted("PhIK-shifted"), fn=lambda x: examples.members(x)[:5])


def own_closure():
    kernel = kernels.RBFKernel()
    kernel.register_prior("rate", priors.NormalPrior(1.0, 1.0), lambda k: 1 / k.lengthscale)
    return kernel


def own_transform():
    positive = constraints.Positive(torch.square, torch.sqrt, initial_value=0.5)
    return kernels.RBFKernel(lengthscale_constraint=positive)


@pytest.mark.parametrize("make", [own_closure, own_transform])
def test_stock_kernel_with_code_in_it_is_custom(make, reloaded):
    model = mf.Kriging(*data(1), covar_module=make()).fit()
    with pytest.raises(InputError, match="covar_module held a RBFKernel"):
        reloaded(model)
    assert_same_model(reloaded(model, covar_module=make()).fit(), model.fit())


def test_botorch_kernel_and_shared_parts(reloaded):
    shared, other = get_covar_module_with_dim_scaled_prior(2), kernels.RQKernel(ard_num_dims=2)
    other.raw_lengthscale = shared.raw_lengthscale
    model = mf.Kriging(*data(1), covar_module=shared + shared * other)
    loaded = reloaded(model)
    assert_same_model(loaded, model)
    assert_same_model(pickle.loads(pickle.dumps(loaded)), model)


def test_replaced_modules_are_saved_as_they_are(reloaded):
    model = mf.Kriging(*data(1))
    model.covar_module = kernels.RBFKernel().double()
    assert_same_model(reloaded(model), model)
    model = MODELS["PhIK"]()
    model.mean_module = examples.linear_mean().double()
    assert_same_model(reloaded(model), model)


def test_what_would_be_lost_is_refused(path):
    class Mine(mf.Kriging):
        pass

    extended, with_prior = mf.Kriging(*data(1)), mf.Kriging(*data(1))
    extended.warp = torch.nn.Linear(2, 2)
    with_prior.likelihood.register_prior("belief", priors.GammaPrior(1.0, 1.0), "noise")
    for obj, message in [
        (Mine(*data(1)), "obj is a Mine"),
        (mf.ActiveLearner(Mine(*data(1)), points(4)), "A Mine cannot"),
        (extended, "warp.weight"),
        (with_prior, "prior registered"),
    ]:
        with pytest.raises(InputError, match=message):
            save(obj, path)
    assert not path.exists()


def test_several_functions_go_back_to_their_places(reloaded):
    def doubled(x):
        return 2 * examples.members(x)

    model = mf.Kriging(
        *data(1),
        covar_module=mf.kernels.EnsembleKernel(examples.function()),
        mean_module=mf.means.EnsembleMean(mf.Ensemble.from_function(doubled)),
    )
    assert_same(reloaded(model, fn=[examples.members, doubled]), model)
    with pytest.raises(InputError, match="a list of the 2 or more"):
        reloaded(model, fn=doubled)
    phik = fitted("PhIK-shifted")
    assert_same(reloaded(phik, ensemble=examples.function()), phik)


def test_loading_does_not_call_the_blackbox(reloaded):
    calls = []
    reloaded(fitted("BlackboxCoKriging"), low_fidelity=calls.append)
    assert not calls


def test_solution_needs_residuals_only_to_be_solved_again(reloaded):
    X, y = points(2, 50), torch.zeros(2)
    solution = fitted("Solution").condition_on_observations(X[:1], y[:1])
    bare = reloaded(solution)
    assert_same(bare, solution)
    with pytest.raises(InputError, match="residuals"):
        bare.with_data(X[1:], y[1:])
    whole = reloaded(solution, residuals=[examples.equation])
    assert_same(whole.with_data(X[1:], y[1:]), solution.with_data(X[1:], y[1:]))
    with pytest.raises(InputError, match=r"load\(path, residuals="):
        reloaded(mf.ActiveLearner(solution, X))


@pytest.mark.parametrize("use", ["kernel", "mean", "mean+kernel"])
def test_learned_prior(use, reloaded):
    prior = pde.learn_prior(examples.grid(), *data(1), use=use, family="gibbs")
    assert_same(reloaded(prior), prior)


def test_learner_goes_on_as_the_original(reloaded):
    learner = copy.deepcopy(fitted("ActiveLearner"))
    loaded = reloaded(learner)
    for each in (learner, loaded):
        each.run(lambda X: simulator(X, X[:, -1]), 2)
    assert_same(loaded, learner)


def test_learner_needs_its_acquisition(reloaded):
    box = [[0, 0], [1, 1]]
    learner = mf.ActiveLearner(fitted("Kriging"), bounds=box, acquisition=LogExpectedImprovement)
    with pytest.raises(InputError, match=r"load\(path, acquisition="):
        reloaded(learner)
    assert reloaded(learner, acquisition=LogExpectedImprovement).ask().equal(learner.ask())


def test_file_is_the_size_of_the_data(path):
    X = points(50_000)[:2000]
    model = mf.Kriging(X, simulator(X), noise=1e-2, max_rows=np.int64(2000))
    model.predict(X[:1])
    save(model, path)
    assert path.stat().st_size < 1.3 * 2000 * 3 * 8

    axis, runs = torch.linspace(0, 1, 40), np.random.default_rng(0).normal(size=(50, 40, 40))
    ensemble = mf.Ensemble.from_grid([axis, axis], runs)
    for cls in (mf.PhIK, mf.CoPhIK):
        save(mf.ActiveLearner(cls(*data(1), ensemble), points(9)), path)
        assert path.stat().st_size < 1.1 * runs.nbytes


LEAVES = [kernels.RBFKernel, kernels.MaternKernel, kernels.PeriodicKernel, kernels.LinearKernel]
KERNELS = st.recursive(
    st.builds(
        lambda cls, dims: cls(active_dims=dims),
        st.sampled_from(LEAVES),
        st.sampled_from([None, [0], [1, 0]]),
    ),
    lambda inner: (
        st.builds(kernels.ScaleKernel, inner)
        | st.builds(kernels.AdditiveKernel, inner, inner)
        | st.builds(kernels.ProductKernel, inner, inner)
    ),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore:A not p.d.")  # GPyTorch's own, for a kernel of low rank
@given(KERNELS)
def test_any_expression_of_stock_kernels(tmp_path_factory, kernel):
    model, path = mf.Kriging(*data(1), covar_module=kernel), tmp_path_factory.mktemp("k") / "k"
    for index, parameter in enumerate(model.covar_module.parameters()):
        parameter.data += 0.1 * index
    save(model, path)
    assert_same_model(load(path), model)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", ["CoKriging-linear", "CoPhIK", "Kriging-custom", "Solution"])
def test_to_a_gpu_and_back(name, reloaded):
    there = reloaded(fitted(name), device="cuda", **code_for(name))
    assert there.predict(points(3))[0].is_cuda
    assert_same(reloaded(there, **code_for(name)), fitted(name))


@pytest.mark.parametrize("indices", [None, [0, 2]])
def test_interaction_features_are_saved(indices, tmp_path):
    X = torch.rand(14, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model = mf.Kriging(X, X.prod(1), input_transform=InteractionFeatures(indices)).fit()
    mf.save(model, tmp_path / "model.pt")
    assert mf.load(tmp_path / "model.pt").predict(X / 2)[0].equal(model.predict(X / 2)[0])


def test_a_transform_that_cannot_be_built_again_is_asked_for(tmp_path):
    X = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
    model = mf.Kriging(X, X**2, input_transform=BatchBroadcastedInputTransform([Normalize(1)]))
    mf.save(model.fit(), tmp_path / "model.pt")
    with pytest.raises(mf.InputError, match="Pass it again"):
        mf.load(tmp_path / "model.pt")
    loaded = mf.load(tmp_path / "model.pt", input_transform=model.input_transform)
    assert loaded.predict(X / 2)[0].equal(model.predict(X / 2)[0])
