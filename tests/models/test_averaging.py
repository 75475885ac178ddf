"""The averaged posterior against a dense formula, and the trust that it is there to earn."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.design import IntegratedVarianceReduction
from mfgp_torch.metrics import coverage, nlpd, rrms
from mfgp_torch.problems import forrester
from tests.models.builders import SPECS, fitted, points, simulator, truth
from tests.models.dense import blend, number, universal_kriging

TEST, LINE = points(200, 99), np.linspace(0, 1, 201)
WITH_SOURCES = [
    mf.CoKriging,
    mf.SparseCoKriging,
    mf.WeightedSumFusion,
    mf.CommonCorrelationFusion,
    mf.IndependentDiscrepancyFusion,
]


def two_levels(seed, low=40, top=8, noise=0.0, unit=1.0):
    x, few = points(low, seed), points(top, 50 + seed)
    error = torch.as_tensor(np.random.default_rng(seed).normal(0, noise, top))
    return mf.stack_levels([(x, unit * simulator(x, 0)), (few, truth(few) + error)])


def member_posterior(model, index, x, y, new, below, error):
    """One member's mean and covariance at `new`, where all points are rows of `[x; new]`."""
    frame, members, _ = model._state.averages[-1]
    member = type(members)(*(number(each[index]) for each in members[:-1]), None)
    kernel = model.covar_module.kernels[1]
    z = np.vstack([x, new]) / number(kernel.base_kernel.lengthscale) - number(frame.origin)
    r = np.sqrt(np.square(z[:, None] - z) @ member.rates)
    k = (1 - member.roughness) * np.exp(-(r**2) / 2)
    k = kernel.outputscale.item() * (
        k + member.roughness * (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    )
    scaled, bent, alone, rate = member.parameters if len(member.parameters) else (0, 0, 0, 0)

    def prior(u, v):
        left, right = (np.column_stack([w, w**2, z * number(frame.input_scaling)]) for w in (u, v))
        curve = np.exp(-rate * np.square(u[:, None] - v) / 2)
        own = k * (member.variances + scaled * np.outer(u, v) + bent * curve) + alone * curve
        return own + left * member.regressors @ right.T

    def conditioned(u, gains):
        old, ones = slice(len(x)), np.ones((len(z), 1))
        passed = (np.outer(gains, gains) + member.inflation) * error
        C, K = prior(u, below), prior(below, below) + passed
        C = C if u is not below else K
        K_old, residual = K[old, old] + 1e-3 * np.eye(len(x)), y - member.slope * below[old]
        mean, covariance = universal_kriging(K_old, residual, ones[old], C[:, old], ones, K)
        return mean + member.slope * u, covariance

    start = np.full(len(z), member.slope)
    gains = (conditioned(below + 1e-5, start)[0] - conditioned(below - 1e-5, start)[0]) / 2e-5
    mean, covariance = conditioned(below, gains)
    return mean[len(x) :], covariance[len(x) :, len(x) :]


@pytest.mark.parametrize("link", ["linear", "nonlinear"])
def test_the_posterior_has_the_moments_of_its_members(link):
    X, Y = two_levels(0, low=20, noise=0.03)
    model = mf.CoKriging(X, Y, noise=1e-3, link=link).fit()
    (low, x), (cheap, y) = np.split(number(X[:, :2]), [20]), np.split(number(Y[:, 0]), [20])
    new, k = number(TEST[:5]), blend(model.covar_module.kernels[0])
    both = np.vstack([x, new])
    K, ones = k(low, low) + 1e-3 * np.eye(20), np.ones((20, 1))
    mean, error = universal_kriging(K, cheap, ones, k(both, low), ones[:13], k(both, both))
    below, error = (mean - cheap.mean()) / cheap.std(ddof=1), error / cheap.var(ddof=1)
    weights = number(model._state.averages[-1].weights)
    parts = [member_posterior(model, i, x, y, new, below, error) for i in range(len(weights))]
    means, covariances = map(np.array, zip(*parts, strict=True))
    expected = weights @ means
    between = (means - expected).T * weights @ (means - expected)
    posterior = model.posterior(model._at_source(new, None)).distribution
    assert len(weights) > 5 and weights.sum() == pytest.approx(1)
    assert_allclose(number(posterior.mean), expected, atol=1e-6)
    within = np.tensordot(weights, covariances, 1)
    assert_allclose(number(posterior.covariance_matrix), within + between, atol=1e-7)


@given(st.integers(0, 99), st.integers(2, 9), st.sampled_from(["auto", "nonlinear"]))
def test_the_joint_covariance_of_all_levels_is_positive(seed, top, link):
    with warnings.catch_warnings(action="ignore"):
        model = mf.CoKriging(*two_levels(seed, 12, top, 0.05), link=link).fit()
    X = torch.cat([model._at_source(TEST[:6], level) for level in (0, 1)])
    spectrum = torch.linalg.eigvalsh(model.posterior(X).distribution.covariance_matrix)
    assert spectrum[0] > -1e-8 * spectrum[-1]


@pytest.mark.statistical
def test_scarce_rows_are_calibrated_where_the_single_fit_is_not():
    scores = []
    for seed in range(12):
        x, few = points(40, seed), points(8, 50 + seed)
        y = truth(few) + torch.as_tensor(np.random.default_rng(seed).normal(0, 0.05, 8))
        data = mf.stack_levels([(x, truth(x) + 0.4 * torch.sin(7 * x.prod(1))), (few, y)])
        found = [mf.CoKriging(*data, average=each).fit().predict(TEST) for each in (True, False)]
        scores.append([[f(*each, truth(TEST)) for f in (coverage, nlpd)] for each in found])
    averaged, single = np.mean(scores, 0)
    assert 0.88 < averaged[0] < 0.995 and averaged[0] > single[0] + 0.05
    assert averaged[1] < single[1] - 0.2


@pytest.mark.statistical
@pytest.mark.parametrize("make", WITH_SOURCES)
def test_cheap_data_help_and_the_intervals_hold(make):
    ratios, held = [], []
    for seed in range(10):
        X, Y = two_levels(seed)
        mean, variance = make(X, Y).fit().predict(TEST)
        alone = mf.Kriging(X[40:, :2], Y[40:]).fit().predict(TEST)[0]
        ratios.append(rrms(mean, truth(TEST)) / rrms(alone, truth(TEST)))
        held.append(coverage(mean, variance, truth(TEST)))
    assert np.median(ratios) < 0.5 and np.mean(held) > 0.8


@pytest.mark.statistical
@pytest.mark.parametrize(
    "low, options", [(150, {}), (3000, {"num_inducing": 100, "fit_size": 150})]
)
def test_dense_exact_data_have_intervals_that_hold_and_are_not_idle(low, options):
    make, held, widths = mf.SparseCoKriging if options else mf.CoKriging, [], []
    for seed in range(20 if low == 150 else 6):
        mean, variance = make(*two_levels(seed, low, 25), noise=0, **options).fit().predict(TEST)
        held.append(coverage(mean, variance, truth(TEST)))
        widths.append(float((variance.mean() / (mean - truth(TEST)).square().mean()).sqrt()))
    assert min(held) >= 0.75 and np.mean(held) >= 0.9 and np.median(widths) < 10


def bent_levels(seed, *counts):
    """Each level is a nonlinear function of the one below, at points of its own."""
    rng = np.random.default_rng(seed)
    levels = [lambda x: np.sin(8 * np.pi * x), lambda x: (x - 2**0.5) * levels[0](x) ** 2]
    levels.append(lambda x: np.exp(2 * levels[1](x)))
    designs = [(np.arange(count) + rng.random(count)) / count for count in counts]
    data = mf.stack_levels([(x, f(x)) for x, f in zip(designs, levels, strict=False)])
    return data, levels[len(counts) - 1](LINE)


@pytest.mark.statistical
@pytest.mark.parametrize("counts", [(50, 15), (50, 20, 9)])
def test_nonlinear_links_are_found(counts):
    errors, held = [], []
    for seed in range(4):
        data, expected = bent_levels(seed, *counts)
        models = [mf.CoKriging(*data, link=link).fit() for link in ("auto", "nonlinear", "linear")]
        errors.append([rrms(model.predict(LINE)[0], expected) for model in models])
        held.append(coverage(*models[0].predict(LINE), expected))
        assert {each.link for each in models[1].fit_result.averaged} == {"nonlinear"}
    auto, nonlinear, linear = np.median(errors, 0)
    assert max(auto, nonlinear) < 0.15 < 0.4 < linear and np.mean(held) > 0.85


def test_a_cheap_run_is_worth_something_through_a_nonlinear_link():
    (X, Y), _ = bent_levels(0, 50, 50)
    kept = (X[:, 0] - 0.5).abs() > 0.25
    model = mf.CoKriging(X[kept], Y[kept], link="nonlinear", noise=0).fit()
    gain = IntegratedVarianceReduction(model, LINE)(X.new_tensor([[[0.53, 0]], [[0.1, 0]]]))
    assert gain[0] > 100 * gain[1] and gain[0] > 0.1 * model.predict(LINE)[1].mean()


def test_a_nearly_linear_discrepancy_keeps_its_accuracy():
    low, top = np.linspace(0, 1, 11), np.array([0, 0.4, 0.6, 1])
    model = mf.CoKriging(*mf.stack_levels([(low, forrester.low(low)), (top, forrester.high(top))]))
    assert rrms(model.fit().predict(LINE)[0], forrester.high(LINE)) < 0.03


@pytest.mark.statistical
@pytest.mark.parametrize("make", WITH_SOURCES)
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_accurate_points_on_a_plateau_do_not_hide_the_rise(make, noise):
    def rise(x):
        return 40 * np.maximum(0, 0.35 - x)

    low, top = np.linspace(0, 1, 35), np.linspace(0.45, 0.95, 7)
    y = rise(top) + np.random.default_rng(0).normal(0, noise, 7)
    with pytest.warns(mf.ModelWarning, match="rho is not determined"):
        model = make(*mf.stack_levels([(low, 0.9 * rise(low)), (top, y)])).fit()
    mean, variance = model.predict([0.1])
    assert abs(mean - 10) < 3 * variance.sqrt() < 60 and not model.fit_result.determined


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_tails_of_a_peak_give_its_height(unit):
    def peak(x):
        return 20 * np.exp(-(((x - 0.3) / 0.05) ** 2))

    low = np.linspace(0, 1, 51)
    top = low[[1, 9, 22, 30, 38, 44, 50]]
    with pytest.warns(mf.ModelWarning, match="cover under a tenth"):
        model = mf.CoKriging(
            *mf.stack_levels([(low, 0.7 * unit * peak(low)), (top, peak(top))])
        ).fit()
    assert model.predict([0.3])[0].item() == pytest.approx(20, rel=0.02)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The points of source")
@pytest.mark.parametrize("make", [mf.CoKriging, mf.WeightedSumFusion])
@pytest.mark.parametrize("top", [2, 3, 5])
def test_levels_may_have_units_of_their_own(make, top):
    found = []
    for seed in range(9):
        models = [make(*two_levels(seed, top=top, unit=unit)).fit() for unit in (1, 1e6, 1e-4)]
        moments = [model.predict(TEST) for model in models]
        found.append([[rrms(mean, truth(TEST)), v.sqrt().mean()] for mean, v in moments])
    same, *others = np.median(found, 0)
    assert (np.array(others) < 1.5 * same).all()


@pytest.mark.parametrize(
    "name", ["Kriging", "CoKriging", "CoPhIK", "WeightedSum", "Sparse", "PhIK"]
)
@pytest.mark.filterwarnings("ignore:The data contradict")
def test_copied_rows_count_once(name):
    spec = SPECS[name]
    X, Y = spec.data(noise=0.1)
    rows, noise = [*range(len(X)), -1, -3, -3], [None] * spec.sources
    once, again = (spec.build(X[r], Y[r], noise=noise).fit() for r in (slice(None), rows))
    assert_close(again.likelihood.noise, once.likelihood.noise, rtol=0.2, atol=1e-5)
    assert_close(again.predict(TEST)[0], once.predict(TEST)[0], rtol=0, atol=0.05)


def test_replicates_of_coarse_values_all_count():
    x = np.repeat([0.0, 0.25, 0.5, 0.75, 1.0], 20)
    y = np.concatenate([np.arange(20) < count for count in (2, 6, 10, 14, 18)])
    assert_allclose(mf.Kriging(x, y * 1.0).fit().predict([0, 1])[0], [0.1, 0.9], atol=0.08)


def test_an_unfitted_model_warns_unless_it_was_set(spec):
    model = spec.build()
    with pytest.warns(mf.ModelWarning, match="has not been fitted"):
        model.predict(TEST)
    model.likelihood.noise = 0.01
    with warnings.catch_warnings(action="error"):
        model.predict(TEST)


def test_a_hyperparameter_set_by_hand_gives_the_single_model():
    averaged, single = (mf.CoKriging(*two_levels(1), average=each).fit() for each in (True, False))
    assert_close(averaged.rho, single.rho)
    assert not torch.allclose(averaged.predict(TEST)[1], single.predict(TEST)[1], rtol=0.1)
    for model in (averaged, single):
        model.covar_module.rho.data += 0.01
    assert_close(averaged.predict(TEST), single.predict(TEST))
    assert not mf.CoKriging(*two_levels(1), priors=False).fit().fit_result.averaged


def test_the_result_is_immutable_and_describes_the_modules():
    model = fitted("CoKriging")
    result = model.fit_result
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.evidence = 0
    with pytest.raises(TypeError):
        result.hyperparameters["covar_module.rho[0]"] = (1.0,)
    lengths = model.covar_module.kernels[0].base_kernel.lengthscale[0].tolist()
    assert_allclose(
        result.hyperparameters["covar_module.kernels.0.base_kernel.lengthscale"], lengths
    )
    assert result.converged and sum(
        s.weight for s in result.averaged if s.source == 2
    ) == pytest.approx(1)


def test_the_evidence_is_a_density_in_physical_units():
    X, Y = two_levels(2, noise=0.05)
    first, second = (mf.CoKriging(X, unit * Y).fit().fit_result for unit in (1, 1e3))
    assert first.evidence - second.evidence == pytest.approx(len(X) * np.log(1e3), abs=0.05)
    gap = first.averaged[0].evidence - second.averaged[0].evidence
    assert gap == pytest.approx(8 * np.log(1e3), abs=0.05)


def test_the_summary_names_things_and_says_what_the_cheap_data_bought():
    X, Y = two_levels(3, top=12)
    table = {"mach": X[:, 0].numpy(), "flap": X[:, 1].numpy(), "lift": Y[:, 0].numpy()}
    table["solver"] = ["panel"] * 40 + ["tunnel"] * 12
    columns = ["mach", "flap"], "lift", "solver", ["panel", "tunnel"]
    model = mf.CoKriging.from_table(table, *columns).fit()
    text = model.summary()
    assert all(word in text for word in ("mach", "flap", "tunnel: 12 rows", "cut the error"))
    assert f"rho: {model.rho.item():.4g}" in text
    table["lift"][:40] = np.cos(9 * table["flap"][:40])
    assert "bought nothing" in mf.CoKriging.from_table(table, *columns).fit().summary()


def test_every_model_has_a_summary(model):
    assert type(model).__name__ in model.summary() and "converged" in model.summary()


def test_a_frozen_scale_factor_is_not_averaged_over():
    X, Y = two_levels(0, top=6)
    errors = []
    for frozen in (True, False):
        model = mf.CoKriging(X, Y, noise=1e-6)
        model.covar_module.rho.requires_grad_(not frozen).data.fill_(0)
        model.fit()
        errors.append((model.predict(TEST)[0] - truth(TEST)).std())
    assert errors[0] > 3 * errors[1]


@pytest.mark.filterwarnings("ignore:The points of source")
@pytest.mark.parametrize("top", [0, 1, 2])
def test_with_next_to_no_rows_the_intervals_are_wide_but_of_the_datas_size(top):
    X, Y = two_levels(0)
    mean, variance = mf.CoKriging(X[: 40 + top], Y[: 40 + top], num_sources=2).fit().predict(TEST)
    assert coverage(mean, variance, truth(TEST)) > 0.95
    assert variance.mean().sqrt() < 10 * truth(TEST).std()


def test_many_points_in_many_inputs_are_predicted_as_few_are():
    x = np.random.default_rng(0).random((2100, 60))
    model = mf.Kriging(x[:100], np.sin(x[:100, :3].sum(1))).fit()
    for many, few in zip(model.predict(x[100:]), model.predict(x[100:110]), strict=True):
        torch.testing.assert_close(many[:10], few)
