"""Each tuned rule earns its place: a fit with it is compared with the same fit without it."""

import numpy as np
import pytest
import torch
from scipy.special import softmax

import mfgp_torch as mf
from benchmarks.ablation import RULES
from mfgp_torch.fitting.sampling import Population, thinned
from mfgp_torch.priors.structures import Linear, Nonlinear, Unrelated
from tests.models.builders import points, simulator, truth, without_learning


def gains(rule, figure, problems, seeds):
    pairs = (RULES[rule].scores(problem, seed) for problem in problems for seed in range(seeds))
    scale = np.log if figure == "error" else np.asarray
    return [scale(without[figure]) - scale(kept[figure]) for kept, without in filter(None, pairs)]


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("rule", "figure", "problems", "least"),
    [
        ("Straight structure", "nlpd", ("shifted_sine", "park_a", "branin"), 0.1),
        ("Aliased terms", "nlpd", ("bohachevsky", "camel"), 1.0),
        ("Unit of few rows", "nlpd", ("hartmann6", "hartmann3", "perdikaris"), 0.3),
        ("Unit of clustered rows", "error", ("borehole", "circuit"), 0.5),
        ("Odds of the plain kernel", "nlpd", ("forrester",), 0.1),
        ("Doubled delta method", "nlpd", ("gramacy_lee", "forrester", "shifted_sine"), 0.2),
        ("PhIK's held-out noise", "error", (16, 32), 0.4),
    ],
)
def test_a_rule_lowers_the_error_or_the_nlpd(rule, figure, problems, least):
    assert np.mean(np.clip(gains(rule, figure, problems, seeds=6), -5, 5)) > least


@pytest.mark.parametrize("seed", range(3))
def test_the_best_fit_ignores_an_unrelated_level(seed):
    low, top = points(40, seed), points(20, 50 + seed)
    data = mf.stack_levels([(low, (17 * low[:, 0] - 11 * low[:, 1]).sin()), (top, truth(top))])
    assert mf.CoKriging(*data, average=False).fit().rho == 0


def test_the_two_best_forms_are_mixed_and_allow_for_what_they_fitted(monkeypatch):
    x, test = points(30, 0), points(100, 1)

    def mean_variance():
        model = mf.Kriging(x, (2 * truth(x) + torch.sin(9 * x[:, 0] * x[:, 1])).exp()).fit()
        return len(model._state.learned.forms), model.predict(test)[1].log().mean()

    mixed = mean_variance()
    monkeypatch.setattr("mfgp_torch.fitting.defaults.DECISIVE", 0.0)
    alone = mean_variance()
    monkeypatch.setattr("mfgp_torch.fitting.defaults.OPTIMISM", 0.0)
    assert (mixed[0], alone[0]) == (2, 1) and mixed[1] > alone[1] > mean_variance()[1] + 0.5


def test_a_quarter_of_the_weight_goes_to_the_mode():
    population = Population(np.zeros(1))
    z = population.propose(np.zeros(1), np.eye(1), np.random.default_rng(0).normal(size=(2, 50, 1)))
    population.add(z, -np.square(z[:, 0]))
    z, _, weights = thinned([population], np.ones(1), 24)
    assert z[0] == 0 and weights[0] == 0.25


@pytest.mark.parametrize("seed", range(3))
def test_links_are_weighed_by_tempered_evidence(seed, monkeypatch):
    monkeypatch.setattr("mfgp_torch.fitting.defaults.SAMPLES", (400, 400))
    low, top = points(30, seed), points(7, 50 + seed)
    data = mf.stack_levels([(low, simulator(low, 0)), (top, truth(top))])
    with without_learning():
        shares = mf.CoKriging(*data, noise=1e-3).fit().fit_result.averaged[:3]
    evidence, weights = np.array([(each.evidence, each.weight) for each in shares]).T
    odds = [kind.log_odds for kind in (Linear, Unrelated, Nonlinear)]
    tempered, plain = (abs(softmax(p * evidence + odds) - weights).max() for p in (0.8, 1))
    assert tempered < 0.005 < plain


@pytest.mark.parametrize("seed", range(3))
def test_the_error_below_counts_for_more_than_its_own_fit_says(seed, monkeypatch):
    low, top = points(30, seed) / 2, points(8, 50 + seed) / 2
    data = mf.stack_levels([(low, truth(low)), (top, 2 * truth(top))])

    def excess():
        model = mf.CoKriging(*data, noise=[1e-3, 1e-6], link="linear").fit()
        (average,) = model._state.averages
        return float(average.weights @ (average.samples.inflation / average.samples.slope**2))

    kept = excess()
    monkeypatch.setattr(
        f"mfgp_torch.{RULES['Error inflation'].target}", RULES["Error inflation"].neutral
    )
    assert kept > excess() + 0.02
