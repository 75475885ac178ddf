import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from mfgp_torch import InputError, metrics


def sample(seed, count=12):
    rng = np.random.default_rng(seed)
    return rng.normal(size=count), rng.uniform(0.2, 2, count), rng.normal(size=count)


def test_errors_of_a_worked_example():
    mean, truth = [4, 2], [3, 4]
    assert metrics.rmse(mean, truth) == pytest.approx(math.sqrt(2.5))
    assert metrics.relative_error(mean, truth) == pytest.approx(math.sqrt(5) / 5)
    assert metrics.srmse(mean, truth) == pytest.approx(math.sqrt((1 / 9 + 1 / 4) / 2))
    assert metrics.rrms(mean, truth) == pytest.approx(math.sqrt(10))


@given(st.integers(0, 1000), st.floats(0.1, 0.99))
def test_probabilistic_scores_match_scipy(seed, level):
    mean, variance, truth = sample(seed)
    law = norm(mean, np.sqrt(variance))
    lower, upper = law.interval(level)
    grid = np.linspace(0, 1, 20001)
    area = np.abs((law.cdf(truth)[:, None] <= grid).mean(0) - grid).mean()
    inside = np.mean((lower <= truth) & (truth <= upper))
    assert metrics.coverage(mean, variance, truth, level) == pytest.approx(inside)
    assert metrics.nlpd(mean, variance, truth) == pytest.approx(-law.logpdf(truth).mean())
    assert metrics.u_pooling(mean, variance, truth) == pytest.approx(area, abs=1e-4)


def test_any_array_type_and_column_vectors_give_the_same_float():
    mean, _, truth = sample(0)
    expected = metrics.rmse(mean, truth)
    assert (
        metrics.rmse(torch.tensor(mean, requires_grad=True)[:, None], pd.Series(truth)) == expected
    )
    assert metrics.rmse(list(mean), truth.reshape(3, 4)) == expected
    assert type(expected) is float


def test_zero_variance_is_right_only_when_the_mean_is():
    assert metrics.coverage([1, 1], [0, 0], [1, 2]) == 0.5
    assert metrics.nlpd([1, 1], [0, 0], [1, 2]) == math.inf
    assert metrics.u_pooling([1, 1], [0, 0], [2, 2]) == 0.5


@pytest.mark.parametrize(
    ("metric", "arguments", "message"),
    [
        (metrics.rmse, ([1, 2], [1]), "shapes differ"),
        (metrics.rmse, (np.ones((2, 3)), np.ones((3, 2))), "shapes differ"),
        (metrics.rmse, ([], []), "mean is empty"),
        (metrics.rmse, ([1, 2], [1, math.nan]), "truth holds NaN or infinity in row 1"),
        (metrics.srmse, ([1, 2], [1, 0]), "zero in row 1"),
        (metrics.rrms, ([1, 2], [3, 3]), "constant"),
        (metrics.relative_error, ([1, 2], [0, 0]), "zero everywhere"),
        (metrics.nlpd, ([1, 2], [1, -1], [1, 2]), "negative in row 1"),
        (metrics.coverage, ([1], [1], [1], 95), "level is 95"),
    ],
)
def test_bad_input_is_named(metric, arguments, message):
    with pytest.raises(InputError, match=message):
        metric(*arguments)
