"""Tables, transforms and several outputs, against independent references."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LinearMCObjective, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Bilog, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import AppendFeatures
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.metrics import rrms
from tests.models.builders import SPECS, fitted, points, truth, without_learning

SPEC = SPECS["CoKriging-linear"]
X, Y = SPEC.data(noise=0.02)
TEST = points(200, 9)


def reloaded(model, tmp_path):
    mf.save(model, tmp_path / "model.pt")
    return mf.load(tmp_path / "model.pt")


def test_categories_and_dates_are_read_by_name(tmp_path):
    def table(count, seed):
        rng = np.random.default_rng(seed)
        hours, flap = rng.integers(0, 240, count), rng.choice(["up", "half", "down"], count)
        when = pd.Timestamp("2024-03-25", tz="Europe/Rome") + pd.to_timedelta(hours, unit="h")
        y = np.sin(hours / 40) + (flap == "up") - 2 * (flap == "half")
        return pd.DataFrame({"when": when, "flap": flap}), y

    (low, y), (top, z), (test, expected) = table(40, 0), table(12, 1), table(50, 2)
    model = mf.CoKriging(*mf.stack_levels([(low, 0.7 * y), (top[["flap", "when"]], z)])).fit()
    other = test[["flap"]].assign(when=test.when.dt.tz_convert("UTC").dt.as_unit("s"))
    assert rrms(reloaded(model, tmp_path).predict(other)[0], expected) < 0.02
    with pytest.raises(mf.InputError, match=r"'flap' .* 'off' in row 0"):
        model.predict(test.assign(flap="off"))


def test_cat_dims_take_any_numbers():
    x, codes = points(24, 0), torch.arange(24) % 3
    y = truth(x) + (codes == 1)
    at = [torch.cat([x, torch.tensor(v).to(x)[codes, None]], 1) for v in ([0, 1, 2], [4, 6, 8])]
    a, b = (mf.Kriging(each[3:], y[3:], cat_dims=[-1]).fit() for each in at)
    assert_close(a.predict(at[0][:3]), b.predict(at[1][:3]))
    with pytest.raises(mf.InputError, match="not among the categories"):
        b.posterior(at[0])


def test_a_cheap_source_may_lack_an_input():
    def frame(x):
        return pd.DataFrame({"a": x[:, 0], "b": x[:, 1]})

    def wave(x):
        return torch.sin(14 * x[:, 0])

    for seed in range(3):
        low, top = points(30, seed), points(8, 10 + seed)
        cheap = frame(low).assign(y=wave(low).numpy(), solver="strip").drop(columns="b")
        full = frame(top).assign(y=(wave(top) + top[:, 1]).numpy(), solver="full")
        table = pd.concat([cheap, full])
        model = mf.CoKriging.from_table(table, ["a", "b"], "y", "solver", ["strip", "full"]).fit()
        assert rrms(model.predict(frame(TEST))[0], wave(TEST) + TEST[:, 1]) < 0.05
        assert rrms(model.predict(frame(TEST)[["a"]], level="strip")[0], wave(TEST)) < 0.05


def test_transforms_mean_what_they_do_in_a_stock_model():
    def options():
        kernel = ScaleKernel(MaternKernel()).double()
        transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
        return {"covar_module": kernel, "mean_module": ZeroMean(), **transforms}

    rows, at = (1000 * X[:18, :2], 50 + 9 * Y[:18], 0.1 + 0 * Y[:18]), 1000 * TEST[:5]
    ours, stock = mf.Kriging(*rows, **options()), SingleTaskGP(*rows, **options())
    for _ in range(2):
        a, b = ours.posterior(at).distribution, stock.posterior(at).distribution
        assert_close((a.mean, a.covariance_matrix), (b.mean, b.covariance_matrix))
        new = at[:1] + 5, rows[1][:1]
        ours, stock = (m.condition_on_observations(*new, noise=rows[2][:1]) for m in (ours, stock))


@pytest.mark.statistical
def test_a_warp_is_learned_and_saved(tmp_path):
    """The function is a plain sine of `x^4`, which is the warp with concentrations 4 and 1."""
    bounds, found = torch.tensor([[0.0, 0, 0], [1, 1, 1]]).double(), []
    for seed in range(3):
        x = points(30, seed)
        y = torch.sin(9 * x[:, 0] ** 4) + x[:, 1] + 0.02 * (points(30, 7)[:, 0] - 0.5)
        warp = Warp(3, [0], bounds=bounds, concentration0_prior=LogNormalPrior(0.0, 1.0))
        model = mf.CoKriging(
            *mf.stack_levels([(x, y), (x[:8], 2 * y[:8])]), input_transform=warp
        ).fit()
        found.append([warp.concentration1.item(), warp.concentration0.item()])
    assert found == [pytest.approx([4, 1], rel=0.3)] * 3
    assert_close(reloaded(model, tmp_path).predict(TEST), model.predict(TEST))


def test_appended_features_and_shared_transforms():
    model, shared = mf.Kriging(X[:18, :2], Y[:18]).fit(), Standardize(1)
    expected = model.posterior(torch.cartesian_prod(TEST[:2, 0], TEST[:3, 1])).mean
    model.input_transform = AppendFeatures(TEST[:3, 1:])
    assert_close(model.posterior(TEST[:2, :1]).mean, expected)
    first, _ = (mf.CoKriging(X, y, outcome_transform=shared) for y in (Y, 5 + Y))
    assert_close(first.training_rows()[1], Y)


def test_the_objective_and_the_optimiser_are_honoured():
    def value(kind, model):
        with torch.no_grad():
            return kind(model.likelihood, model)(model.train()(X), Y[:, 0])

    exact, loo, calls = ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood, []
    models = [mf.CoKriging(X, Y) for _ in range(3)]
    once = {"options": {"maxiter": 1}, "callback": lambda *_: calls.append(1)}
    for model, kind, options in zip(models, (exact, loo, exact), (None, None, once), strict=True):
        fit_gpytorch_mll(kind(model.likelihood, model), optimizer_kwargs=options)
    assert value(loo, models[1]) > value(loo, models[0]) + 0.01
    assert len(calls) == 1 and value(exact, models[2]) < value(exact, models[0])


def test_a_float32_loop():
    levels = [(X[X[:, 2] == s, :2].float(), Y[X[:, 2] == s].float()) for s in (0, 1)]
    x, y = mf.stack_levels(levels)
    objective, at = LinearMCObjective(torch.tensor([1.0, 0.5])), X[-4:, None].float()
    both = mf.CoKriging(X.float(), torch.cat([y, -y], 1).float())
    for model in (both, ModelListGP(mf.CoKriging(x, y), mf.CoKriging(x, -y))):
        value = qLogExpectedImprovement(model, 0.0, objective=objective)(at.requires_grad_())
        assert value.dtype == torch.float32
        assert torch.autograd.grad(value.sum(), at)[0].isfinite().all()


def test_outputs_keep_their_own_transforms_noise_and_draws():
    values = pd.DataFrame({"lift": Y[:, 0].exp(), "drag": 1e-9 * Y[:, 0]})
    known = pd.DataFrame({"drag": 4e-22, "lift": 4e-4 * values.lift**2})
    with without_learning():
        model = mf.CoKriging(X, values, known, outcome_transform=Log(outputs=[0])).fit()
    lower = model.interval(TEST)[0]
    assert_close(lower[:, 0].log(), 1e9 * lower[:, 1], rtol=0, atol=1e-3)
    new = {"drag": [1e-9], "lift": [np.nan]}
    grown = model.with_data(TEST[:1], new, level=1)
    assert [len(each.train_targets) for each in grown.models] == [len(X), len(X) + 1]
    twins = mf.CoKriging(X, 1e-9 * Y.repeat(1, 2), input_transform=Normalize(3)).fit()
    at = SPEC.at(TEST[:3])
    assert_close(twins.posterior(at).variance, twins.predict(TEST[:3])[1], rtol=1e-6, atol=0)
    draws = twins.fantasize(at[:1], SobolQMCNormalSampler(torch.Size([64]), 0)).train_targets
    assert abs(np.corrcoef(draws[0][:, -1], draws[1][:, -1])[0, 1]) < 0.6


def curves(x, source=1):
    t = torch.linspace(0, 2, 30, dtype=x.dtype)
    return (1 + 0.3 * source * t) * truth(x)[:, None] * t.cos() + x[:, 1:] * (3 * t).sin() + 4


@pytest.mark.statistical
def test_components_predict_curves(tmp_path):
    for seed in range(3):
        low, top = points(30, seed), points(6, 10 + seed)
        rows = mf.stack_levels([(low, curves(low, 0)), (top, curves(top))])
        model = mf.CoKriging(*rows, multi_output="components", outcome_transform=Bilog()).fit()
        lower, upper = model.interval(TEST)
        assert rrms(model.predict(TEST)[0].flatten(), curves(TEST).flatten()) < 0.05
        assert ((lower < curves(TEST)) & (curves(TEST) < upper)).double().mean() > 0.8
    loaded = reloaded(model, tmp_path)
    assert_close(loaded.interval(TEST), (lower, upper))
    assert len(loaded.with_data(TEST[:2], curves(TEST[:2]), level=1).Y) == 38


def test_loaded_components_take_more_rows(tmp_path):
    x = points(12, 0)
    loaded = reloaded(mf.Kriging(x, curves(x), multi_output="components").fit(), tmp_path)
    mean = loaded.with_data(TEST[:2], curves(TEST[:2])).predict(TEST[:2])[0]
    assert rrms(mean.flatten(), curves(TEST[:2]).flatten()) < 0.02


def test_components_of_a_continuous_fidelity():
    x, s = points(24, 0), torch.tensor([0.25, 0.5, 1.0]).double().repeat(8)[:, None]
    model = mf.ContinuousCoKriging(torch.cat([x, s], 1), curves(x, s), multi_output="components")
    mean = model.fit().predict(x[::3], fidelity=0.25)[0]
    assert rrms(mean, curves(x[::3], 0.25)) < 0.1 * rrms(mean, curves(x[::3]))
    assert_close(sum(model.interval(x[::3], fidelity=0.25)) / 2, mean)
    assert "30 outputs" in model.summary() and model.fit_result[0].converged


def test_components_have_a_joint_posterior():
    x = points(12, 0)
    model = mf.Kriging(x, curves(x), multi_output="components")
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    posterior = model.posterior(TEST[:6].reshape(3, 2, 2))
    moments = posterior.mean.flatten(0, 1), posterior.variance.flatten(0, 1)
    assert_close(moments, model.predict(TEST[:6]), rtol=1e-6, atol=0)
    torch.manual_seed(0)
    draws = posterior.rsample(torch.Size([400]))[:, 0, 0].detach()
    assert_close(draws.std(0), moments[1][0].sqrt(), rtol=0.2, atol=0)
    assert np.corrcoef(draws[:, 3], draws[:, 4])[0, 1] > 0.9
    with pytest.raises(mf.InputError, match="no value in output 0"):
        mf.Kriging(x, curves(x).log1p().log().log().log(), multi_output="components")


def test_a_subset_is_the_model_of_those_rows():
    rows, options = torch.arange(len(X)) % 4 > 0, {"outcome_transform": Log(), "rho": "linear"}
    whole = mf.CoKriging(X, Y.exp(), 1e-3 + 0 * Y, **options)
    alone = mf.CoKriging(X[rows], Y[rows].exp(), 1e-3 + 0 * Y[rows], **options)
    assert_close(whole.subset(rows).fit().predict(TEST), alone.fit().predict(TEST))
    blackbox = SPECS["Blackbox"].build(X, Y, nested=False).subset(rows)
    assert len(blackbox.train_targets) == rows.sum() == len(blackbox.fit().train_targets)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mf.Kriging(np.zeros((5, 10_000)), np.zeros(5)), "limit is 2,500"),
        (lambda: mf.CoKriging(*mf.stack_levels([(TEST[:2], [0, 1])] * 500)), "limit is 50"),
        (lambda: mf.CoKriging(X, Y, num_sources=10**9), "limit is 50"),
        (lambda: mf.Kriging(TEST.repeat(1, 5), truth(TEST), trend=30), "limit is one per row"),
        (lambda: mf.Kriging({"id": [f"run{i}" for i in range(300)]}, range(300)), "limit is 200"),
        (lambda: mf.CoKriging(TEST, truth(TEST)), "ContinuousCoKriging"),
        (lambda: mf.CoKriging(X, Y, cat_dims=[2]), "source column"),
        (lambda: mf.CoKriging(X, Y, input_transform=Log()), "InputTransform"),
        (lambda: mf.CoKriging(X, Y, multi_output="joint"), "components"),
        (lambda: mf.CoKriging(X, torch.cat([Y, Y * torch.nan], 1)), "output 1 has no values"),
        (lambda: fitted("Kriging").interval(TEST, 95), "probability"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(mf.InputError, match=message):
        build()
