"""The optimiser's score, and the three rules that temper it."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from scipy.stats import norm
from torch.testing import assert_close

from mfgp_torch import ActiveLearner, CoKriging, Kriging, stack_levels
from mfgp_torch.design.improvement import Improvement, chance_of_link
from mfgp_torch.design.situation import Situation
from tests.design import builders
from tests.design.builders import at_source, high, low, points

CHOICES = points(128, 5)


def score(model, rows, capped=False, **options):
    situation = Situation(ActiveLearner(model, CHOICES, acquisition="optimize", **options)._study)
    with torch.no_grad():
        improvement = Improvement(situation)
        improvement.largest_sd *= 1 if capped else torch.inf
        return improvement(rows)


def link(model):
    fidelities = ActiveLearner(model, CHOICES).policy.fidelities
    return float(chance_of_link(model, fidelities, 0))


def nested(cheap, count=4, seed=0):
    x = points(12, seed)
    levels = [(x, cheap(x)), (x[:count], high(x[:count]))]
    return CoKriging(*stack_levels(levels), average=False, noise=0).fit()


@pytest.fixture(scope="module")
def exact():
    return builders.cokriging(noise=0)


def test_an_exact_accurate_run_scores_botorchs_improvement_per_cost(exact):
    rows = at_source(CHOICES, 1)
    expected = LogExpectedImprovement(exact, high(points(5)).min(), maximize=False)(rows[:, None])
    found = score(exact, rows, costs=[1, 4], direction="minimize")
    assert_close(found, expected - np.log(4), rtol=1e-3, atol=1e-3)


def test_several_objectives_score_botorchs_hypervolume_times_feasibility():
    x = points(6)
    Y = -torch.stack([(x - 0.2).square().sum(1), (x - 0.8).square().sum(1), x.sum(1)], 1)
    model, reference = Kriging(x, Y, noise=0).fit(), -Y.new_ones(2)
    found = score(model, CHOICES, constraints={2: (-1.1, None)}, ref_point=reference)
    cells = FastNondominatedPartitioning(reference, Y[Y[:, 2] > -1.1, :2])
    gain = ExpectedHypervolumeImprovement(model.subset_output([0, 1]), [-1, -1], cells)
    mean, variance = (each[:, 2] for each in model.predict(CHOICES))
    chance = torch.from_numpy(norm.sf(-1.1, mean, variance.sqrt()))
    assert_close(found.exp(), gain(CHOICES[:, None]) * chance, rtol=1e-3, atol=1e-6)


def test_a_cheap_run_scores_the_share_of_the_variance_that_it_removes(exact):
    x = CHOICES[:1]
    after = exact.condition_on_observations(at_source(x, 0), torch.zeros(1, 1))
    share = 1 - after.predict(x)[1] / exact.predict(x)[1]
    cheap, accurate = score(exact, torch.cat([at_source(x, 0), at_source(x, 1)]), costs=[1, 5])
    assert (cheap - accurate).exp() == pytest.approx(5 * 4 * link(exact) ** 3 * float(share), 1e-3)


def test_a_deviation_counts_only_up_to_the_median():
    model = builders.kriging(noise=0, average=False)
    mean, variance = model.predict(CHOICES)
    sd = variance.sqrt().clamp_max(variance.sqrt().median())
    z = (mean - model.train_targets.max()) / sd
    expected = sd * torch.from_numpy(norm.pdf(z) + z.numpy() * norm.cdf(z))
    assert_close(score(model, CHOICES, capped=True).exp(), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
def test_only_a_source_that_follows_the_accurate_one_is_trusted():
    assert link(nested(low)) > 0.9 and link(nested(lambda x: -low(x))) > 0.75
    unrelated = [link(nested(lambda x: (40 * x).sin().sum(1), 8, seed)) for seed in range(4)]
    assert np.mean(unrelated) < 0.15
    # Too few pairs are no evidence either way.
    assert link(nested(low, count=2)) == pytest.approx(0.6, abs=0.02)


def test_cheap_runs_between_two_accurate_ones_cost_no_more_than_one(exact):
    sources = ActiveLearner(exact, CHOICES, costs=[1, 2], direction="maximize").ask(10)[:, -1]
    text = "".join(str(int(each)) for each in sources)
    assert "001" in text and "000" not in text


def test_a_cheap_run_needs_the_budget_for_an_accurate_one_after_it(exact):
    def first_source(budget):
        learner = ActiveLearner(exact, CHOICES, costs=[1, 10], direction="maximize")
        return int(learner.run(builders.either, 1, budget=budget)[0].X[0, -1])

    assert first_source(11) == 0 and first_source(10.5) == 1
