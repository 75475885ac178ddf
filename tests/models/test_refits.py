"""Folds, new sources and several outputs are the same spec on other rows, in a subclass too."""

import inspect

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import FEW_ARE_QUICK, SPECS, UNIT, fitted, points, truth

TEST = points(6, 9)


def subclass_of(name):
    make = SPECS[name].make
    kind, given = getattr(make, "func", make), getattr(make, "keywords", {})

    class Mine(kind):
        def __init__(self, points, values, tag, **options):
            super().__init__(points, values, **given | options)
            self.tag = tag

    return Mine


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_a_fold_of_a_subclass_is_the_model_of_those_rows(name):
    spec = SPECS[name]
    (X, Y), options = spec.data(noise=0.02), {"average": False, "noise": 4e-4}
    options |= {"nested": False} if name == "Blackbox" else {}
    model = subclass_of(name)(X, Y, "mine", **spec.extras(UNIT), **options)
    fold = model.fit().subset(torch.arange(len(X)) != len(X) - 2)
    assert type(fold) is type(model) and fold.tag == "mine" and fold.fit_result is None
    keep = [*range(len(X) - 2), -1]
    expected = spec.build(X[keep], Y[keep], **options).fit()
    assert_close(fold.fit().predict(TEST), expected.predict(TEST))


def test_each_output_is_an_instance_of_the_subclass_with_its_own_transform():
    X, Y = SPECS["CoKriging-linear"].data(noise=0.02)
    Y = torch.cat([Y, 1e3 * Y.exp()], 1)
    model = subclass_of("CoKriging-linear")(X, Y, 7, outcome_transform=[Standardize(1), Log()])
    assert [each.tag for each in model.fit().models] == [7, 7]
    alone = SPECS["CoKriging-linear"].make(X, Y[:, 1], outcome_transform=Log()).fit()
    assert_close(model.predict(TEST)[0][:, 1], alone.predict(TEST)[0])


def test_what_a_subclass_does_after_building_reaches_every_output():
    class Rough(mf.Kriging):
        def __init__(self, X, Y):
            super().__init__(X, Y)
            self.covar_module = ScaleKernel(MaternKernel(0.5))
            self.fit()

    x = points(12, 0)
    model = Rough(x, torch.stack([truth(x), x[:, 0] ** 2], 1))
    first, second = (each.covar_module.base_kernel for each in model.models)
    assert first.nu == second.nu == 0.5 and first.lengthscale != second.lengthscale
    assert all(model.fit_result)


@pytest.mark.parametrize("batched", [False, True])
def test_a_subclass_sees_one_output_or_one_dataset_at_a_time(batched):
    class Scaled(mf.Kriging):
        def __init__(self, *args, **options):
            super().__init__(*args, noise=1e-4 * args[1].var(), **options)

    x = points(12, 0)
    Y = torch.stack([truth(x), 1e3 * truth(x)], 1)
    model = Scaled(x.expand(2, -1, -1), Y.T[..., None]) if batched else Scaled(x, Y, trend="linear")
    assert_close(torch.cat([each.likelihood.noise for each in model.models]), 1e-4 * Y.var(0))


def test_a_subclass_that_hides_its_rows_is_told_so():
    class Paired(mf.Kriging):
        def __init__(self, rows):
            super().__init__(*rows)

    with pytest.raises(mf.InputError, match="take the rows as train_X and train_Y"):
        Paired((points(5, 0), points(5, 1)))


def test_a_fold_with_a_frozen_factor_keeps_its_mean_tied_to_its_kernel():
    model = SPECS["CoPhIK"].build(average=False)
    model.covar_module.rho.requires_grad_(False).fill_(0.9)
    fold = model.subset(list(range(8)))
    assert fold.mean_module.kernel is fold.covar_module and fold.rho == 0.9


def test_a_filtered_state_dict_leaves_the_single_fit():
    spec, state = SPECS["CoKriging"], fitted("CoKriging").state_dict()
    model, single = (spec.build(*spec.data(noise=0.02), noise=4e-4) for _ in range(2))
    model.load_state_dict({k: v for k, v in state.items() if ".noise" not in k}, strict=False)
    single.load_state_dict(state)
    single.average = False
    assert_close(model.predict(TEST), single.predict(TEST))


def test_a_fold_keeps_what_was_frozen_assigned_or_given_a_prior():
    X, Y = SPECS["CoKriging-single"].data(noise=0.02)
    model = mf.CoKriging(X, Y)
    model.covar_module.rho.requires_grad_(False).fill_(1.234)
    leaf = model.covar_module.kernels[1].base_kernel
    leaf.register_prior("lengthscale_prior", LogNormalPrior(np.log(0.3), 1e-3), "lengthscale")
    model.mean_module = ZeroMean()
    fold = model.subset(list(range(1, len(X)))).fit()
    assert fold.rho.item() == 1.234 and type(fold.mean_module) is ZeroMean
    lengths = fold.covar_module.kernels[1].base_kernel.lengthscale
    assert_close(lengths, torch.full_like(lengths, 0.3), atol=0.01, rtol=0)
    assert leaf.lengthscale.ne(lengths).all()


def test_a_new_source_keeps_a_frozen_length_scale(tmp_path):
    model = mf.CoKriging(*SPECS["CoKriging-single"].data(noise=0.02), average=False)
    before = model.covar_module.kernels[0].base_kernel.raw_lengthscale.requires_grad_(False).clone()
    mf.save(model.fit(), tmp_path / "model")
    grown = mf.load(tmp_path / "model").with_data(TEST, truth(TEST), level=2)
    assert grown.num_sources == 3
    assert grown.covar_module.kernels[0].base_kernel.raw_lengthscale.equal(before)


def test_a_fold_has_not_seen_its_held_out_rows_through_a_users_kernel():
    x, kernel = points(12, 0), ScaleKernel(RBFKernel())
    start = kernel.base_kernel.lengthscale.item()
    model = mf.Kriging(x, truth(x), covar_module=kernel).fit()
    assert model.covar_module is kernel and kernel.base_kernel.lengthscale.item() != start
    fold = model.subset(list(range(9)))
    assert fold.covar_module.base_kernel.lengthscale.item() == pytest.approx(start)


@pytest.mark.parametrize("name", SPECS)
def test_a_model_has_few_ancestors_and_shows_its_signature(name):
    kind = type(fitted(name))
    assert sum(each.__module__.startswith("mfgp_torch") for each in kind.__mro__) <= 4
    assert list(inspect.signature(kind).parameters)[:2] == ["train_X", "train_Y"]


@pytest.mark.parametrize("name", SPECS)
def test_the_summary_says_when_only_a_single_fit_is_left(name):
    model = fitted(name).with_values(fitted(name).train_targets)
    assert "have changed" not in model.summary()
    model.likelihood.raw_noise.data += 1e-12
    assert "have changed" in model.summary() and "Averaged over" not in model.summary()


@pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_the_last_bits_and_the_order_of_exact_values_do_not_change_the_fit(name):
    X, Y = SPECS[name].data()
    rng = np.random.default_rng(0)
    order, nudged = rng.permutation(len(X)), Y + 1e-14 * torch.as_tensor(rng.normal(size=Y.shape))
    first, second = (SPECS[name].build(*rows).fit() for rows in ((X, Y), (X[order], nudged[order])))
    assert first.fit_result.hyperparameters == second.fit_result.hyperparameters
    assert first.fit_result.averaged == second.fit_result.averaged
