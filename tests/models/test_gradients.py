"""Gradients as data, and slopes as predictions."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import Log10
from gpytorch.kernels import RBFKernel, ScaleKernel
from numpy.testing import assert_allclose
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, CoKriging, InputError, Kriging, ModelWarning
from mfgp_torch.fitting.objective import Objective
from tests.models.builders import SPECS, fitted, points, simulator, truth

X, TEST = points(8, 0), points(100, 9)


def gradient(function, x):
    return torch.func.grad(lambda x: function(x).sum())(x)


def error(model, function=truth, x=TEST):
    return mf.metrics.rmse(model.predict(x)[0], function(x)) / float(function(x).std())


def rbf(lengths, variance):
    kernel = ScaleKernel(RBFKernel(ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor(lengths), variance
    return kernel


def covariance(a, i, b, j, lengths):
    """Of a Gaussian kernel's slopes along `i` at `a` and along `j` at `b`; -1 is the value."""
    gaps = (a[:, None] - b) / np.square(lengths)
    k = np.exp(-0.5 * np.square((a[:, None] - b) / lengths).sum(-1))
    left = np.where(i[:, None] < 0, 1, -np.take_along_axis(gaps, i[:, None, None], 2)[..., 0])
    right = np.where(j < 0, 1, np.take_along_axis(gaps, j[None, :, None], 2)[..., 0])
    return k * (left * right + ((i[:, None] == j) & (j >= 0)) / np.square(lengths)[j])


@pytest.mark.parametrize("levels", [1, 2])
def test_the_posterior_equals_the_dense_formula(levels):
    lengths, variances, rho = np.array([[0.25, 0.5], [0.5, 0.375]]), [2.0, 0.25], 1.5
    source = np.arange(8) % levels
    y, dY = truth(X).numpy() + source, gradient(truth, X).numpy()
    dY[[0, 3, 3], [1, 0, 1]] = np.nan
    kernels = [rbf(*each) for each in zip(lengths, variances, strict=True)]
    if levels == 1:
        model = Kriging(X, y, train_dY=dY, noise=1e-4, covar_module=kernels[0])
    else:
        model = CoKriging(np.c_[X, source], y, train_dY=dY, noise=1e-4, covar_module=kernels)
        model.covar_module.rho.data.fill_(rho)
    model.likelihood.raw_gradient_noise.data.fill_(-60)

    run, along = np.nonzero(np.isfinite(dY))
    rows = np.r_[X, X[run]], np.r_[[-1] * 8, along], np.r_[source, source[run]]

    def joint(a, b):
        low, top = (covariance(*a[:2], *b[:2], each) for each in lengths)
        return variances[0] * np.outer(rho ** a[2], rho ** b[2]) * low + (
            variances[1] * np.outer(a[2], b[2]) * top
        )

    def basis(a):
        return (a[1][:, None] < 0) * np.eye(levels)[a[2]]

    inverse = np.linalg.inv(joint(rows, rows) + np.diag(1e-4 * (rows[1] < 0)))
    H, values = basis(rows), np.r_[y, dY[run, along]]
    beta = np.linalg.solve(H.T @ inverse @ H, H.T @ inverse @ values)
    for k in -1, 0, 1:
        new = TEST.numpy(), np.full(100, k), np.full(100, levels - 1)
        weights = joint(new, rows) @ inverse
        left = basis(new) - weights @ H
        matrix = joint(new, new) - weights @ joint(rows, new)
        matrix += left @ np.linalg.solve(H.T @ inverse @ H, left.T)
        mean, variance = model.predict(TEST) if k < 0 else model.predict_derivative(TEST, k)
        assert_allclose(mean, left @ beta + weights @ values, rtol=2e-4, atol=2e-4)
        assert_allclose(variance, matrix.diagonal(), rtol=1e-3, atol=1e-6)


def test_the_likelihoods_gradient_is_that_of_its_value(monkeypatch):
    seen, call = {}, Objective.__call__
    monkeypatch.setattr(
        Objective, "__call__", lambda s, *a, **k: call(seen.setdefault(s, s), *a, **k)
    )
    x = [points(16, 1), X[:5]]
    functions = [lambda x: simulator(x, 0) + 2, truth]
    data = mf.stack_levels([(a, f(a)) for a, f in zip(x, functions, strict=True)])
    slopes = torch.cat([gradient(f, a) for a, f in zip(x, functions, strict=True)])
    CoKriging(*data, train_dY=slopes).fit()
    with_slopes = [each for each in seen if not each.likelihood.combination.is_identity]
    assert any(each.where("bend").any() for each in with_slopes)
    for objective in with_slopes:
        objective.profiled, objective.scaled = False, 0 * objective.scaled
        objective.likelihood.least_nugget = 1e-8
        theta = np.where(objective.where("noise"), -4, objective.priors.mean + 0.1)
        steps = 1e-3 * np.eye(len(theta))
        numeric = [
            (call(objective, theta + h).value - call(objective, theta - h).value) / 2e-3
            for h in steps
        ]
        assert_allclose(call(objective, theta, True).gradient, numeric, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_gradients_cut_the_error_and_their_noise_is_learned(seed):
    x, rng = points(10, seed), np.random.default_rng(seed)
    exact = gradient(truth, x)
    noisy = exact * x.new_tensor(1 + 0.05 * rng.standard_normal(x.shape))
    none, *models = (Kriging(x, truth(x), train_dY=each).fit() for each in (None, exact, noisy))
    assert error(models[0]) < 0.1 * error(none)
    assert error(models[1]) < 0.7 * error(none)
    noises = [each.likelihood.raw_gradient_noise.exp() for each in models]
    assert noises[1] > 100 * noises[0]


@pytest.mark.parametrize("factor", [-1, 0, 1000])
def test_a_wrong_gradient_is_discounted(factor):
    x = points(10, 1)
    slopes = gradient(truth, x)
    slopes[4] *= factor
    with pytest.warns(ModelWarning, match="discounts some slopes of row 4,"):
        model = Kriging(x, truth(x), train_dY=slopes).fit()
    assert error(model) < 0.2 * error(Kriging(x, truth(x)).fit())


@pytest.mark.parametrize("source", [0, 1])
def test_the_gradients_of_either_source_inform_the_top(source):
    functions, x = [lambda x: 0.8 * truth(x) + x[:, 0], truth], [points(7, 1), points(5, 2)]
    data = mf.stack_levels([(a, f(a)) for a, f in zip(x, functions, strict=True)])
    slopes = torch.cat([gradient(f, a) for a, f in zip(x, functions, strict=True)])
    slopes[data[0][:, -1] != source] = torch.nan
    model = CoKriging(*data, train_dY=slopes).fit()
    assert model.fit_result.averaged
    assert error(model) < 0.6 * error(CoKriging(*data).fit())


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"outcome_transform": Standardize(1), "input_transform": Normalize(2)},
        lambda: {"outcome_transform": Log(), "input_transform": Log10([0])},
        dict,
    ],
)
def test_gradients_pass_through_transforms(options):
    def function(x):
        return 50 * truth(torch.stack([x[:, 0].log10() / 2, x[:, 1] / 30], 1)).exp()

    x, new = (torch.stack([100 ** u[:, 0], 30 * u[:, 1]], 1) for u in (points(20, 0), TEST))
    slopes = gradient(function, x)
    model = Kriging(x, function(x), train_dY=slopes, **options()).fit()
    assert error(model, function, new) < 0.5 * error(
        Kriging(x, function(x), **options()).fit(), function, new
    )
    assert (model.predict_derivative(x, 1)[0] - slopes[:, 1]).norm() < 0.05 * slopes[:, 1].norm()


def test_gradients_come_from_tables_grow_validate_and_are_saved(tmp_path):
    slopes = gradient(truth, X)
    cells = torch.column_stack([X, truth(X), slopes]).numpy()
    table = pd.DataFrame(cells, columns=["a", "b", "y", "dy_da", "dy_db"])
    table = table.assign(z=-table.y, dz_db=-table.dy_db)
    model = Kriging.from_table(table, ["a", "b"], "y", gradients={"b": "dy_db", "a": "dy_da"}).fit()
    assert_close(model.predict(TEST), Kriging(X, truth(X), train_dY=slopes).fit().predict(TEST))
    both = Kriging.from_table(table, ["a", "b"], ["y", "z"], gradients={"b": ["dy_db", "dz_db"]})
    assert_close(both.fit().predict_derivative(X, "b")[0][:, 1], -slopes[:, 1], atol=0.02, rtol=0)

    first = Kriging.from_table(table[:3], ["a", "b"], "y").fit()
    grown = first.with_data(table[3:], table.y[3:], dY={"b": slopes[3:, 1], "a": slopes[3:, 0]})
    alone = first.with_data(table[3:], table.y[3:])
    assert error(grown) < 0.3 * error(alone)
    assert mf.cross_validate(model).scores[0].rmse < 0.3 * mf.cross_validate(alone).scores[0].rmse
    mf.save(grown, tmp_path / "model.pt")
    loaded = mf.load(tmp_path / "model.pt")
    assert_close(loaded.predict(TEST), grown.predict(TEST), rtol=0, atol=0)
    assert error(loaded.fit()) < 0.3 * error(alone)


@pytest.mark.parametrize("cold", [False, True])
def test_a_learner_is_told_gradients(cold, tmp_path):
    ratios = []
    for x in (points(8, seed) for seed in range(4)):
        learner = ActiveLearner(Kriging if cold else Kriging(x[:2], truth(x[:2])).fit(), TEST)
        learner.tell(x[2:], truth(x[2:]), dY=gradient(truth, x[2:]))
        mf.save(learner, tmp_path / "study.pt")
        loaded = mf.load(tmp_path / "study.pt")
        ratios.append(error(loaded.model) / error(Kriging(x, truth(x)).fit()))
    assert np.mean(ratios) < 0.3


@pytest.mark.parametrize("name", [name for name in SPECS if "Kriging" not in name])
def test_other_models_refuse_gradients(name):
    rows, Y = SPECS[name].data()
    with pytest.raises(InputError, match="takes no gradients"):
        SPECS[name].build(train_dY=torch.ones(len(Y), 2))
    with pytest.raises(InputError, match="takes no gradients"):
        fitted(name).with_data(
            rows[:1] * 0.5,
            Y[:1],
            dY=torch.ones(1, len(fitted(name).columns) - (fitted(name).columns.source is not None)),
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_dY": np.ones((2, 8))}, "pass 8 x 2"),
        ({"train_dY": np.full((8, 2), np.inf)}, "infinite"),
        ({"train_dY": {"slope": np.ones(8)}}, "is no input"),
        ({"train_dY": np.ones((8, 2)), "cat_dims": [1]}, "category"),
        ({"train_dY": np.ones((8, 2)), "max_rows": 30}, "40 rows"),
    ],
)
def test_bad_gradients_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Kriging(X, truth(X), **options)


@pytest.mark.parametrize("name", SPECS)
def test_a_slope_is_that_of_the_posterior(name):
    model, x, step = fitted(name), torch.cat([TEST[:5], TEST.new_tensor([[1.0, 0.5]])]), 2e-5
    if name == "Blackbox":  # A noisy one has no slope.
        model, step = SPECS[name].build(noise=[0, 4e-4]).fit(), 1e-4

    def difference(step):
        pairs = torch.stack([x - x.new_tensor([step, 0]), x], 1)
        posterior, weights = model.posterior(SPECS[name].at(pairs)), x.new_tensor([-1, 1]) / step
        return posterior.mean[..., 0] @ weights, posterior.covariance_matrix @ weights @ weights

    mean, variance = model.predict_derivative(x, 0)
    assert_close(mean, difference(step)[0], rtol=2e-3, atol=2e-3)
    # Over so short a step the variance is mostly rounding error. A field's cells allow no longer.
    step = step if hasattr(model, "ensemble") else 2e-4
    assert_close(variance, difference(step)[1], rtol=0.05, atol=2e-3)


def test_a_slope_under_a_logarithm_has_the_moments_of_its_samples():
    model, x = Kriging(X, truth(X).exp(), outcome_transform=Log()).fit(), TEST[:4]
    pairs = torch.stack([x - x.new_tensor([1e-3, 0]), x + x.new_tensor([1e-3, 0])], 1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        slopes = model.posterior(pairs).rsample(torch.Size([40_000]))[..., 0].diff()[..., 0] / 2e-3
    mean, variance = model.predict_derivative(x, 0)
    assert ((slopes.mean(0) - mean).abs() < 0.03 * variance.sqrt()).all()
    assert_close(slopes.var(0), variance, rtol=0.15, atol=0)


@pytest.mark.parametrize("mistake", [[[-1, 0], [0, -1]], [[1 / 57.3, 0], [0, 1]], [[0, 1], [1, 0]]])
def test_slopes_in_the_wrong_sign_unit_or_order_do_not_override_the_values(mistake):
    def lift(x):
        return np.sin(4 * x[:, 0]) * (1 + x[:, 1])

    X, test = (points(count, 0).numpy() for count in (14, 100))
    slopes = np.c_[4 * np.cos(4 * X[:, 0]) * (1 + X[:, 1]), np.sin(4 * X[:, 0])]
    with pytest.warns(mf.ModelWarning, match="their sign and their units"):
        model = mf.Kriging(X, lift(X), train_dY=slopes @ mistake).fit()
    fits = model, mf.Kriging(X, lift(X)).fit()
    errors = [mf.metrics.rmse(each.predict(test)[0], lift(test)) for each in fits]
    assert errors[0] < 1.1 * errors[1]
