"""What a default fit learns of a simulator's form, and when it leaves the form alone."""

import copy
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize, Standardize
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.fitting import learning
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.priors.structures import Proportional, Shared, Shifted
from mfgp_torch.problems import rastrigin
from tests.models.builders import quick_only, without_learning

pytestmark = pytest.mark.filterwarnings("ignore:The fit misses exact data")


def points(count, seed):
    return torch.as_tensor(np.random.default_rng(seed).random((count, 3)))


def power_law(x):
    return (0.2 + x[:, 0]) ** 2 / (0.1 + x[:, 1]) * (0.5 + x[:, 2]) ** 0.5


def ridge(x):
    return torch.sin(7 * (x[:, 0] - x[:, 1] + 0.6 * x[:, 2]))


def additive(x):
    return torch.sin(11 * x[:, 0]) + torch.cos(9 * x[:, 1]) + torch.sin(8 * x[:, 2] + 1)


def accurate(function, x):
    return function(x) * (1.1 + 0.1 * x[:, 0])


def rows(function, seed, cheap=50, costly=10):
    low, top = points(cheap, seed), points(costly, 100 + seed)
    return mf.stack_levels([(low, function(low)), (top, accurate(function, top))])


TEST = points(200, 999)
TRUTH = accurate(power_law, TEST)


def kinds(model):
    return [form.kind for form in model._state.learned.forms]


def gain(build, truth, test=TEST):
    """The error with learning over that without, and the coverage with it."""
    mean, variance = build().fit().predict(test)
    with without_learning():
        plain = build().fit().predict(test)[0]
    return rrms(mean, truth) / rrms(plain, truth), coverage(mean, variance, truth)


@cache
def learned():
    return mf.CoKriging(*rows(power_law, 0)).fit()


@pytest.mark.parametrize(("function", "kind"), [(ridge, "rotated"), (additive, "additive")])
@pytest.mark.parametrize("seed", quick_only([0], range(4)))
def test_kriging_finds_the_kind_of_function(function, kind, seed):
    x = points(60, seed)
    assert kinds(mf.Kriging(x, function(x)).fit())[0] == kind
    assert gain(partial(mf.Kriging, x, function(x)), function(TEST))[0] < 0.3


def meshes(seed):
    x, size = points(60, seed), torch.tensor([0.4, 0.2, 0.1]).double().repeat(20)
    y = accurate(power_law, x) * (1 + size**2)
    return mf.ContinuousCoKriging(torch.cat([x, size[:, None]], 1), y, target_fidelity=0)


BUILDERS = {
    "CoKriging": lambda seed: mf.CoKriging(*rows(power_law, seed)),
    "many accurate rows": lambda seed: mf.CoKriging(*rows(power_law, seed, 400, 210)),
    "inducing points": lambda seed: mf.SparseCoKriging(
        *rows(power_law, seed, 600), num_inducing=60, fit_size=150
    ),
    "neighbours": lambda seed: mf.SparseCoKriging(
        *rows(power_law, seed, 600), num_neighbours=15, fit_size=150
    ),
    "fusion": lambda seed: mf.WeightedSumFusion(*rows(power_law, seed)),
    "continuous": meshes,
}


@pytest.mark.statistical
@pytest.mark.parametrize("name", BUILDERS)
def test_every_model_learns_a_power_law(name):
    ratios, covered = np.array([gain(partial(BUILDERS[name], s), TRUTH) for s in range(3)]).T
    assert np.log(ratios).mean() < np.log(0.4) and covered.mean() > 0.85


@pytest.mark.parametrize(
    "name",
    quick_only(["CoKriging", "fusion"], ["CoKriging", "inducing points", "fusion", "continuous"]),
)
def test_what_was_learned_is_saved_and_lapses_with_a_change_by_hand(name, tmp_path):
    model = BUILDERS[name](0).fit()
    expected = model.predict(TEST, observation_noise=True)
    assert "Learned" in model.summary()
    mf.save(model, tmp_path / "model.pt")
    restored = BUILDERS[name](0)
    restored.load_state_dict(model.state_dict())
    for other in mf.load(tmp_path / "model.pt"), restored, copy.deepcopy(model):
        assert_close(other.predict(TEST, observation_noise=True), expected, rtol=1e-9, atol=1e-12)
    model.likelihood.raw_noise.data += 1e-9
    assert "Learned" not in model.summary()
    assert not torch.allclose(model.predict(TEST)[0], expected[0], rtol=1e-3)


@pytest.mark.parametrize("name", ["CoKriging", "fusion"])
def test_the_posterior_is_differentiable_and_its_tensors_follow_the_data(name):
    model = BUILDERS[name](0)
    at = torch.cat([TEST[:2], torch.ones(2, 1)], 1).requires_grad_()
    with torch.device("meta"):
        posterior = model.fit().posterior(at)
    for moment in "mean", "variance":
        found = torch.autograd.grad(getattr(posterior, moment).sum(), at, retain_graph=True)[0]
        ends = [
            getattr(model.posterior(at + s * at.new_tensor([1, 0, 0, 0])), moment)
            for s in (1e-3, -1e-3)
        ]
        assert_close(found[:, 0], (ends[0] - ends[1])[:, 0] / 2e-3, rtol=0.05, atol=1e-7)


def test_units_order_and_affine_transforms_do_not_matter():
    # A power law alone is fitted down to rounding error, which does depend on all of these.
    X, Y = rows(lambda x: power_law(x) * (1 + 0.2 * torch.sin(9 * x[:, 0] * x[:, 2])), 0)
    model = mf.CoKriging(X, Y).fit()
    mean, variance = model.predict(TEST)
    assert model._state.learned.forms[0].output
    order, scale = np.random.default_rng(0).permutation(len(X)), X.new_tensor([1e5, 1, 1e-4, 1])
    scaled = mf.CoKriging((X * scale)[order], -1e-7 * Y[order]).fit().predict(TEST * scale[:3])
    standardised = mf.CoKriging(
        X, Y, input_transform=Normalize(4), outcome_transform=Standardize(1)
    )
    sign = X.new_tensor([-1, 1, 1, 1])
    turned = (
        mf.CoKriging((X * sign)[:, [2, 0, 1, 3]], Y).fit().predict((TEST * sign[:3])[:, [2, 0, 1]])
    )
    for found in (-1e7 * scaled[0], 1e14 * scaled[1]), standardised.fit().predict(TEST), turned:
        assert ((found[0] - mean).abs() < 0.01 * variance.sqrt()).all()
        assert (found[1] / variance).log().abs().max() < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"average": False},
        {"priors": False},
        {"covar_module": MaternKernel(ard_num_dims=3)},
        {"outcome_transform": Log()},
        {"link": "linear"},
        {"rho": "linear"},
        {"trend": "linear"},
        {"method": "paper", "num_inducing": 30},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_users_own_choice_is_not_overruled(options):
    make = mf.SparseCoKriging if "method" in options else mf.CoKriging
    state = make(*rows(power_law, 0), **options).fit()._state
    used = {kind for average in state.averages for kind in average.samples.structures}
    assert not state.learned.forms and not used & {Proportional, Shared, Shifted}


def test_a_frozen_noise_keeps_its_physical_value():
    model = mf.CoKriging(*rows(power_law, 0))
    model.likelihood.noise = 0.01
    model.likelihood.raw_noise.requires_grad_(False)
    noisy, exact = (model.fit().predict(TEST, 0, observation_noise=on)[1] for on in (True, False))
    assert_close(noisy - exact, torch.full_like(exact, 0.01))


def test_a_known_noise_or_a_change_of_sign_rules_out_a_power():
    x = points(50, 0)
    for y, noise in (power_law(x), 1e-4), (power_law(x) - 1, None):
        forms = mf.Kriging(x, y, noise=noise).fit()._state.learned.forms
        assert forms[0].bends.any() and not any(form.output for form in forms)


def test_values_that_span_twenty_decades_are_learned_on_a_log_scale():
    def decay(x):
        return torch.exp(-40 * x[:, 0] - 5 * torch.sin(3 * x[:, 1]))

    x = points(60, 0)
    mean = mf.Kriging(x, decay(x)).fit().predict(TEST)[0]
    assert (mean / decay(TEST)).log().abs().median() < 0.01


@pytest.mark.parametrize("floor", [1e-12, 1e-4])
def test_a_floor_of_tiny_values_does_not_earn_a_power(floor):
    def step(x):
        return torch.where(x[:, 0] + x[:, 1] > 1, 1 + x[:, 2], floor)

    for seed in range(3):
        assert gain(partial(mf.Kriging, x := points(50, seed), step(x)), step(TEST))[0] < 1.2


def test_a_power_law_is_continued_just_beyond_its_rows():
    x, beyond = 0.1 + 0.8 * points(60, 0), TEST[(TEST - 0.5).abs().amax(1) > 0.4]
    mean = mf.Kriging(x, power_law(x)).fit().predict(beyond)[0]
    assert (mean / power_law(beyond) - 1).abs().quantile(0.9) < 0.03


@pytest.mark.parametrize("costly", [0, 12])
def test_fusion_keeps_physical_units_unless_the_accurate_rows_gain_from_a_power(costly):
    def bump(x):
        return torch.exp(-20 * (x - 0.5).square().sum(1))

    low, top = points(50, 0), points(12, 100)
    X, Y = (
        each[: 50 + costly] for each in mf.stack_levels([(low, bump(low)), (top, bump(top) + 0.05)])
    )
    assert gain(partial(mf.WeightedSumFusion, X, Y, num_sources=2), bump(TEST) + 0.05)[0] < 1.1


def test_a_state_with_a_power_is_not_applied_to_values_of_the_other_sign():
    model = learned().with_values(learned().train_targets - 1)
    assert all(each.isfinite().all() for each in model.predict(TEST))


def test_a_learned_noise_is_reported_in_physical_units():
    x, rng = points(150, 0), np.random.default_rng(0)
    y, new = (power_law(at).numpy() * np.exp(0.1 * rng.normal(size=len(at))) for at in (x, TEST))
    model = mf.Kriging(x, y).fit()
    noise = (model.predict(TEST, observation_noise=True)[1] - model.predict(TEST)[1]).mean()
    assert 0.5 < noise / (0.01 * power_law(x).square().mean()) < 2
    assert coverage(*model.predict(TEST, observation_noise=True), new) > 0.9


def test_a_warm_refit_searches_again_only_as_the_rows_grow(monkeypatch):
    model, searches, explore = learned(), [], learning.explore
    monkeypatch.setattr(learning, "explore", lambda *a: searches.append(1) or explore(*a))
    new = points(15, 7)
    grown = model.with_data(new[:5], power_law(new[:5]), level=0)
    assert not searches and set(kinds(grown)) == set(kinds(model))
    assert rrms(grown.predict(TEST)[0], TRUTH) < 0.02
    grown.with_data(new[5:], power_law(new[5:]), level=0)
    assert len(searches) == 1


def test_the_summary_names_what_was_learned():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(
        {"tip": rng.choice(["plain", "winglet"], 60), "angle": rng.uniform(0, 9, 60)}
    )
    runs["reynolds"] = 10 ** rng.uniform(4, 6, 60)
    root = 8 - np.log10(runs.reynolds) + np.sin(runs.angle) / 2 + (runs.tip == "plain")
    runs["drag"] = root**3.3
    text = mf.Kriging.from_table(runs, ["tip", "angle", "reynolds"], "drag").fit().summary()
    assert "reynolds on a log scale; drag to the power 0.3" in text


def peak(x):
    return 1 / (0.02 + (x[:, 0] - 0.5) ** 2) * torch.cos(2 * x[:, 1]) - 5 * x[:, 2]


def waves(x):
    return 1.5 + torch.sin(9 * x[:, 0]) * torch.cos(2 * x[:, 1])


LINKS = {
    Shifted: (peak, lambda x: peak(x + x.new_tensor([0.02, 0.03, 0]))),
    Proportional: (waves, lambda x: waves(x) * (1 + x[:, 1] - x[:, 2])),
    Shared: (ridge, lambda x: ridge(x) + 0.3 * torch.cos(6 * (x[:, 0] - x[:, 1] + 0.6 * x[:, 2]))),
}


@pytest.mark.statistical
@pytest.mark.parametrize("structure", LINKS)
def test_a_structure_lowers_the_error_of_its_own_kind_of_discrepancy(structure, monkeypatch):
    cheap, costly = LINKS[structure]

    def error(seed):
        low, top = points(100, seed), points(12, 100 + seed)
        model = mf.CoKriging(*mf.stack_levels([(low, cheap(low)), (top, costly(top))])).fit()
        return np.log(rrms(model.predict(TEST)[0], costly(TEST)))

    kept = np.mean([error(seed) for seed in range(5)])
    monkeypatch.setattr(structure, "log_odds", -1e3, raising=False)
    assert kept < np.mean([error(seed) for seed in range(5)]) - 0.2


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_extrapolation_is_met_by_default(seed):
    model = mf.CoKriging(*rastrigin.training_data(1000, seed=seed, extrapolation=True)).fit()
    test = rastrigin.design(500, seed=99)
    mean, variance = model.predict(test)
    assert rrms(mean, rastrigin.high(test)) < 0.36
    assert coverage(mean, variance, rastrigin.high(test)) > 0.88
