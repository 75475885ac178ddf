"""Where the rows say little, the error bars are wide, but not without bound."""

import numpy as np
import pandas as pd
import pytest
import torch

import mfgp_torch as mf
from mfgp_torch.metrics import coverage
from tests.models.builders import quick_only

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")


def deviation_at_an_outlier(seed):
    """In units of the values' spread, at a point that lies 30 ranges out in each of 8 inputs."""
    x = np.random.default_rng(seed).random((14, 8))
    y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2]
    model = mf.CoKriging(*mf.stack_levels([(x, y), (x[:4], 1.2 * y[:4] + 0.1 * x[:4, 3])])).fit()
    return float(model.predict(np.full((1, 8), 30.0))[1].sqrt()) / y.std()


def test_a_far_outlier_is_not_given_an_enormous_variance(monkeypatch):
    levelled = np.median([deviation_at_an_outlier(seed) for seed in range(3)])
    monkeypatch.setattr("mfgp_torch.fitting.defaults.LEAST_REACH", 1e9)
    assert levelled < np.median([deviation_at_an_outlier(seed) for seed in range(3)]) / 2


def test_a_line_that_many_rows_show_is_continued():
    x = np.random.default_rng(0).random((20, 2))
    mean, _ = mf.Kriging(x, x @ [2.0, -1.0]).fit().predict([[5.0, -3.0]])
    assert float(mean) == pytest.approx(13, rel=1e-3)


def widest_and_covered(count, seed):
    def levels(x):
        low = np.sin(5 * x[:, 0]) + x[:, 1] ** 2
        return low, 1.3 * low + 0.3 * np.cos(3 * x[:, 1])

    x, test = np.split(np.random.default_rng(seed).random((130 + count, 2)), [30 + count])
    data = mf.stack_levels([(x[:30], levels(x[:30])[0]), (x[30:], levels(x[30:])[1])])
    mean, variance = mf.CoKriging(*data).fit().predict(test)
    return float(variance.max().log()) / 2, coverage(mean, variance, levels(test)[1])


@pytest.mark.statistical
def test_the_bound_on_a_variance_narrows_the_intervals_of_two_rows_which_still_cover(monkeypatch):
    widest, covered = np.mean([widest_and_covered(2, seed) for seed in range(8)], 0)
    monkeypatch.setattr("mfgp_torch.fitting.defaults.LARGEST_VARIANCE", 99.0)
    unbounded = np.mean([widest_and_covered(2, seed)[0] for seed in range(8)])
    assert widest < unbounded - 0.25 and covered > 0.9


@pytest.mark.parametrize("ignored", [True, False])
@pytest.mark.parametrize("make", quick_only([mf.Kriging], [mf.Kriging, mf.CoKriging]))
def test_an_input_that_a_category_holds_may_or_may_not_act_on_it(make, ignored):
    rng = np.random.default_rng(1)
    runs = pd.DataFrame({"flap": rng.choice(["none", "slot", "split"], 48), "gap": rng.random(48)})
    runs = runs.assign(angle=rng.random(48), source=[0] * 36 + [1] * 12)
    runs.loc[runs.flap == "none", "gap"] = 0.3

    def lift(t):
        return np.sin(3 * t.angle) + 2 * (t.gap - 0.3) * ((t.flap != "none") | (not ignored))

    source = {} if make is mf.Kriging else {"source": "source"}
    model = make.from_table(
        runs.assign(lift=lift(runs)), ["flap", "gap", "angle"], "lift", **source
    )
    new = pd.DataFrame({"flap": ["none", "none", "slot"], "gap": [0.9, 0.3, 0.9], "angle": 0.5})
    mean, variance = model.fit().predict(new)
    assert ((mean - torch.tensor(lift(new).values)).abs() < 2 * variance.sqrt() + 0.01).all()
    assert variance[1:].max() < 0.01 * variance[0]
