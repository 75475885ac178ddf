"""A noise that is a function of the inputs."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, CoKriging, Kriging
from tests.models.builders import FEW_ARE_QUICK, SPECS, UNIT, Spec, points, truth

TEST = points(2000, 9)


def deviation(x):
    return 0.02 + 0.5 * x[:, 0] ** 2


def noisy(x, seed, deviation=deviation):
    return truth(x) + deviation(x) * x.new_tensor(np.random.default_rng(seed).normal(size=len(x)))


def noise_of(model, x, **options):
    return (
        model.predict(x, observation_noise=True, **options)[1] - model.predict(x, **options)[1]
    ).sqrt()


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 10), marks=pytest.mark.statistical)]
)
def test_intervals_hold_where_it_is_loud_and_where_it_is_quiet(seeds):
    found = []
    for seed in seeds:
        x = points(200, seed)
        moments = (
            Kriging(x, noisy(x, seed), noise="varying").fit().predict(TEST, observation_noise=True)
        )
        y, fifths = noisy(TEST, 99), (TEST[:, 0] < 0.2, TEST[:, 0] > 0.8)
        found.append([mf.metrics.coverage(*(each[k] for each in (*moments, y))) for k in fifths])
        assert (moments[1].sqrt() / deviation(TEST))[fifths[0]].mean() < 2
    assert (np.mean(found, 0) > 0.88).all()


def test_an_even_noise_stays_even():
    same = 0
    for seed in range(4):
        x = points(60, seed)
        y = noisy(x, seed, lambda x: 0.1)
        even, varying = (Kriging(x, y, noise=each).fit() for each in (None, "varying"))
        same += noise_of(varying, TEST[:5]).equal(noise_of(even, TEST[:5]))
    assert same >= 3


def test_repeats_show_the_noise():
    x = points(6, 0).repeat(25, 1)
    model = Kriging(x, noisy(x, 0), noise="varying").fit()
    assert_allclose(noise_of(model, x[:6]).log(), deviation(x[:6]).log(), atol=0.5)


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_every_model_learns_uses_and_saves_it(name, tmp_path):
    spec: Spec = SPECS[name]
    X, Y = spec.data()
    x = points(120, 5)
    data = torch.cat([X, spec.at(x)]), torch.cat([Y, noisy(x, 0)[:, None]])
    model, ends = spec.build(*data, noise="varying").fit(), x.new_tensor([[0.1, 0.5], [0.9, 0.5]])
    quiet, loud = noise_of(model, ends)
    assert loud > 3 * quiet
    assert_close(
        model.posterior(spec.at(ends), observation_noise=True).variance[:, 0],
        model.predict(ends, observation_noise=True)[1],
    )
    mf.save(model, tmp_path / "model.pt")
    passed = {key: each for key, each in spec.extras(UNIT).items() if key == "low_fidelity"}
    loaded = mf.load(tmp_path / "model.pt", **passed)
    assert_close(noise_of(loaded, ends), noise_of(model, ends))
    assert noise_of(loaded.with_data(data[0][-1:], data[1][-1:] + 0.01), ends)[1] > 3 * quiet


def test_it_is_chosen_by_source():
    low, top = points(150, 0), points(12, 1)
    data = mf.stack_levels([(low, noisy(low, 0)), (top, truth(top))])
    model = CoKriging(*data, noise=["varying", 0]).fit()
    assert noise_of(model, TEST, level=0).log().std() > 0.5
    assert not noise_of(model, TEST).any()
    with pytest.raises(mf.InputError, match="noise is 'uneven'"):
        CoKriging(*data, noise="uneven")


def test_a_learner_expects_less_of_a_loud_run():
    x = points(150, 0)
    model = Kriging(x, noisy(x, 0), noise="varying").fit()
    ends, value = x.new_tensor([[0.1, 0.5], [0.9, 0.5]]), x.new_zeros(2, 1)
    before, after = (
        m.predict(ends)[1] for m in (model, model.condition_on_observations(ends, value))
    )
    assert_close(after, 1 / (1 / before + noise_of(model, ends) ** -2), rtol=0.02, atol=0)
    assert len(ActiveLearner(model, TEST[:50], acquisition="integrated_variance").ask(2)) == 2
