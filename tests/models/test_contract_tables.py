"""What every model does with tables, transforms and several outputs, also once saved and loaded."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LinearMCObjective, LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import (
    ChainedInputTransform,
    ChainedOutcomeTransform,
    Log,
    Normalize,
    Standardize,
)
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import SPECS, UNIT, Units, points, quick_only, without_learning

TEST = points(7, 9)
LABELS = ["panel", "rans", "tunnel"]
NOISE = {"noise": 4e-4}
CLASSES = [name for name in SPECS if "-" not in name]


@pytest.fixture(params=CLASSES)
def name(request):
    return request.param


class Exponential(Units):
    def y(self, y):
        return y.exp()


def reloaded(model, tmp_path):
    mf.save(model, tmp_path / "model.pt")
    return mf.load(tmp_path / "model.pt", like=model)


def alike(actual, expected, tolerance=1e-6):
    assert_close(actual, expected, rtol=tolerance, atol=tolerance * 1e-3)


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_a_table_gives_the_model_of_its_numbers(spec, model, tmp_path):
    X, Y = spec.data(noise=0.02)
    table = pd.DataFrame({"lift": Y[:, 0], "alpha": X[:, 1], "note": "spare", "mach": X[:, 0]})
    make, sources = getattr(spec.make, "func", spec.make), {}
    if model.num_sources == 1 < spec.sources:
        table["mesh"], sources = X[:, 2].numpy(), {"source": "mesh"}
    elif spec.sources > 1:
        table["solver"] = np.array(LABELS)[X[:, 2].long()]
        sources = {"source": "solver", "order": LABELS[: spec.sources]}
    options = getattr(spec.make, "keywords", {}) | spec.extras(UNIT) | sources | NOISE
    built = make.from_table(table, ["mach", "alpha"], "lift", **options).fit()
    frame = pd.DataFrame({"alpha": TEST[:, 1], "run": "new", "mach": TEST[:, 0]})
    for each in (built, reloaded(built, tmp_path)):
        alike(each.predict(frame), model.predict(TEST))
        alike(each.posterior(table).mean, model.posterior(X).mean)
        if "order" in sources:
            alike(each.predict(frame, level="panel"), model.predict(TEST, level=0))
        with pytest.raises(mf.InputError, match="no column 'mach'"):
            each.predict(frame.drop(columns="mach"))
    row = table.iloc[[-1]].assign(mach=0.123)
    grown = each.with_data(row, row).train_inputs[0]
    assert [0.123, *X[-1, 1:].tolist()] in grown.tolist()


def test_scaling_transforms_change_nothing(spec, model, tmp_path):
    X, Y = spec.data(noise=0.02)
    transforms = {"input_transform": Normalize(X.shape[1]), "outcome_transform": Standardize(1)}
    scaled = spec.build(X, Y, **transforms, **NOISE).fit()
    alike(reloaded(scaled, tmp_path).predict(TEST), scaled.predict(TEST))
    assert_close(scaled.train_inputs[0][: len(X)], X)
    assert_close(scaled.training_rows()[1][: len(Y)], Y)
    at, y = spec.at(TEST), model.predict(TEST)[0].unsqueeze(-1) + 0.1
    seen = (each.condition_on_observations(at[:2], y[:2]) for each in (scaled, model))
    for actual, expected in ((scaled, model), seen):
        a, b = (each.posterior(at, observation_noise=True) for each in (actual, expected))
        assert_close(a.mean, b.mean, rtol=0, atol=1e-3)
        alike(a.variance, b.variance, 0.02)
        alike(actual.predict(TEST, observation_noise=True)[1], a.variance[:, 0])


@pytest.mark.parametrize("name", quick_only(["Kriging", "CoKriging"], CLASSES))
def test_log_is_the_model_of_the_logarithms(spec, tmp_path):
    X, Y = spec.data(noise=0.02)
    with without_learning():
        model = spec.build(X, Y, **NOISE).fit()
    logged = spec.build(X, Y.exp(), Exponential(), outcome_transform=Log(), **NOISE).fit()
    mean, variance = model.predict(TEST)
    expected = (mean + variance / 2).exp(), variance.expm1() * (2 * mean + variance).exp()
    ends = tuple((mean + z * variance.sqrt()).exp() for z in (-1.6448536, 1.6448536))
    for each in (logged, reloaded(logged, tmp_path)):
        alike(each.predict(TEST), expected, 0.01)
        alike(each.interval(TEST, 0.9), ends, 0.01)
        alike(each.posterior(spec.at(TEST)).mean[:, 0], each.predict(TEST)[0])
    again = logged.subset(torch.arange(len(logged.train_targets)).flip(0)).fit()
    alike(again.predict(TEST), expected, 0.01)
    with pytest.raises(mf.InputError, match=r"Log .* row 0"):
        spec.build(X, -Y.exp(), outcome_transform=Log())


def test_assigned_transforms_are_applied(spec, model, tmp_path):
    changed, at = model.with_values(model.train_targets), spec.at(0.1 + 0.8 * TEST)
    shifts = spec.at(0.1 * points(3, 4), 1)
    unit = Normalize(at.shape[1], bounds=torch.stack([0 * at[0], 0 * at[0] + 1]))
    changed.input_transform = ChainedInputTransform(a=unit, b=InputPerturbation(shifts))
    changed.outcome_transform = ChainedOutcomeTransform(log=Log())
    moved = spec.at((at[:, None, :2] + shifts[:, :2]).flatten(0, 1))
    expected = model.posterior(moved)
    for each in (changed, reloaded(changed, tmp_path)):
        alike(each.posterior(at).mean, (expected.mean + expected.variance / 2).exp())
        assert each.predict(TEST)[0].shape == (len(TEST),)


@pytest.mark.parametrize("name", quick_only(["Kriging", "CoKriging"], CLASSES))
def test_each_output_is_as_if_fitted_alone(spec, model, tmp_path):
    X, Y = spec.data(noise=0.02)
    rows = torch.arange(len(Y)) % 5 != 0
    second = (Y + 0.1 * X[:, :1]).masked_fill(~rows.unsqueeze(-1), torch.nan)
    extras = spec.extras(UNIT)
    if function := extras.get("low_fidelity"):
        extras["low_fidelity"] = lambda x: torch.stack(
            [function(x), function(x) + 0.1 * x[:, 0]], -1
        )
    both = spec.make(X, torch.cat([Y, second], -1), **extras, **NOISE)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(both.likelihood, both))
    own = {"low_fidelity": lambda x: function(x) + 0.1 * x[:, 0]} if function else extras
    alone = model, spec.make(X[rows], second[rows], **own, **NOISE).fit()
    at, expected = spec.at(TEST), zip(*(each.predict(TEST) for each in alone), strict=True)
    expected = tuple(torch.stack(pair, -1) for pair in expected)
    for each in (both, reloaded(both, tmp_path)):
        assert each.num_outputs == 2
        alike(each.predict(TEST), expected)
        alike((each.posterior(at).mean, each.posterior(at).variance), expected)
    joint = (m.posterior(at).distribution.covariance_matrix for m in (both, ModelListGP(*alone)))
    alike(*joint)
    seen = both.condition_on_observations(at[:1], at.new_tensor([[torch.nan, 1.0]]))
    assert [
        len(a.train_targets) - len(b.train_targets) for a, b in zip(seen.models, alone, strict=True)
    ] == [0, 1]


def test_a_warm_start_carries_hyperparameters_only(spec, model):
    X, Y = spec.data(noise=0.02)
    X, Y = torch.cat([X, spec.at(TEST[:1])]), torch.cat([Y, model.predict(TEST[:1])[0][:, None]])
    new = spec.build(X, Y, train_Yvar=torch.full_like(Y, 1e-3))
    new.load_state_dict(model.state_dict())
    alike(new.likelihood.noise, torch.full_like(new.likelihood.noise, 1e-3))
    for ours, theirs in zip(*(m.covar_module.parameters() for m in (new, model)), strict=True):
        assert ours.equal(theirs)


def test_the_likelihood_adds_the_noise_of_the_points_it_is_given(spec):
    X, Y = spec.data()
    known = torch.linspace(0.01, 0.02, len(Y), dtype=Y.dtype)
    model, other = spec.build(X, Y, train_Yvar=known), spec.at(points(len(Y), 5))
    top = known[-10 if model.num_sources > 1 else 0 :].mean().expand(len(Y))
    for mode in (model.train, model.eval):
        for at, expected in ((other, top), (model.train_inputs[0], model.likelihood.train_noise)):
            alike(model.likelihood(mode()(at)).variance - model(at).variance, expected, 1e-5)


def test_float32_in_gives_float32_out(spec, model):
    X, Y = spec.data(noise=0.02)
    single, at = spec.build(X.float(), Y.float(), **NOISE), spec.at(TEST).float()
    single.load_state_dict(model.state_dict())
    posterior = single.posterior(at)
    assert posterior.rsample().dtype == posterior.variance.dtype == torch.float32
    assert model.posterior(at).mean.dtype == single.predict(TEST.float())[0].dtype == torch.float64
    assert_close(posterior.mean.double(), model.posterior(at).mean, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", [n for n in CLASSES if SPECS[n].sources > 1 and n != "Continuous"])
def test_a_level_may_get_its_first_rows_later(name, tmp_path):
    spec = SPECS[name]
    X, Y = spec.data(noise=0.02)
    top, truth = X[:, -1] == spec.sources - 1, spec.data()[1][-10:, 0]
    early = reloaded(spec.build(X[~top], Y[~top], num_sources=spec.sources).fit(), tmp_path)
    lower, upper = early.interval(X[top, :2])
    assert ((lower < truth) & (truth < upper)).sum() >= 9
    for each in (early, reloaded(spec.build(X[~top], Y[~top]), tmp_path)):
        later = each.with_data(X[top], Y[top])
        assert later.num_sources == spec.sources
        assert (later.predict(X[top, :2])[0] - truth).abs().max() < 0.1 * truth.std() + 0.06


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_float32_script_may_have_weights_of_either_type(dtype):
    X, Y = SPECS["CoKriging"].data(noise=0.02)
    weights, at = torch.tensor([1.0, 0.5]), SPECS["CoKriging"].at(TEST[:3, None])
    found = []
    for data, weight in (torch.float32, dtype), (torch.float64, torch.float64):
        parts = [mf.CoKriging(X.to(data), y.to(data), **NOISE) for y in (Y, Y**2)]
        model, w, x = ModelListGP(*parts), weights.to(weight), at.to(data).requires_grad_()
        sampler = SobolQMCNormalSampler(torch.Size([1024]), seed=0)
        values = qLogExpectedImprovement(model, 0.0, sampler, LinearMCObjective(w))(x).exp()
        exact = LogExpectedImprovement(model, 0.0, ScalarizedPosteriorTransform(w))(x).exp()
        assert torch.autograd.grad((values + exact).sum(), x)[0].isfinite().all()
        found.append([values.tolist(), exact.tolist()])
    assert_close(*found, rtol=0, atol=5e-3)
