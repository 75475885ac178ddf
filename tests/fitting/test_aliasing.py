"""Designs that cannot see a trend leave it in doubt."""

import warnings
from itertools import product

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mfgp_torch as mf
from mfgp_torch.fitting.aliasing import aliased_terms
from mfgp_torch.metrics import coverage
from mfgp_torch.priors.samples import quadratics

LINE = np.linspace(-0.5, 0.5, 7)
SWEEPS = np.array(list(product(LINE, [-0.4, 0.4])))
AXES = np.vstack([np.c_[LINE, 0 * LINE], np.c_[0 * LINE, LINE]])


@pytest.mark.parametrize(
    ("design", "trend"), [(SWEEPS, lambda a, b: b**2 - 0.16), (AXES, lambda a, b: a * b)]
)
def test_the_aliased_term_is_the_quadratic_that_vanishes_on_the_rows(design, trend):
    ((inputs,), (weights,)), t = (
        aliased_terms(design, [0, 1]),
        np.random.default_rng(0).random((20_000, 2)) - 0.5,
    )
    found = quadratics(torch.from_numpy(t[:, inputs.astype(int)])).numpy() @ weights
    expected = trend(*t.T)
    assert_allclose(abs(found), abs(expected) / np.sqrt(np.mean(expected**2)), rtol=0.02)


@pytest.mark.parametrize("count", [3, 8, 30])
def test_scattered_rows_have_none(count):
    assert not len(aliased_terms(np.random.default_rng(0).random((count, 3)) - 0.5, [0, 1, 2])[0])


def truth(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] ** 2


@pytest.mark.parametrize("seed", range(3))
def test_intervals_widen_between_two_sweeps_and_not_on_them(seed, tmp_path):
    cheap, test = np.split(np.random.default_rng(seed).random((260, 2)), [60])
    top = SWEEPS + 0.5
    biased = 0.8 * truth(cheap) + 0.4 * np.sin(6 * cheap[:, 1])
    model = mf.CoKriging(*mf.stack_levels([(cheap, biased), (top, truth(top))])).fit()
    mean, variance = model.predict(test)
    assert coverage(mean, variance, truth(test)) > 0.85
    assert model.predict(np.c_[test[:, 0], [0.1] * 200])[1].max() < 0.01 * variance.mean()
    mf.save(model, tmp_path / "model")
    assert_allclose(mf.load(tmp_path / "model").predict(test)[1], variance)


def test_accurate_rows_at_the_corners_warn_until_one_lies_inside():
    cheap = np.random.default_rng(0).random((40, 2))
    corners = np.array(list(product([0.05, 0.95], repeat=2)))
    for top, warns in (corners, True), (np.vstack([corners, [0.5, 0.5]]), False):
        data = mf.stack_levels([(cheap, 0.8 * truth(cheap)), (top, truth(top))])
        with warnings.catch_warnings(record=True, action="always") as caught:
            mf.CoKriging(*data).fit()
        assert any("cannot show curvature" in str(each.message) for each in caught) == warns


def test_kriging_is_unsure_inside_a_factorial_design_in_any_units():
    corners = np.array(list(product([0.0, 1.0], repeat=3)))
    y, variances = np.sum([1, 2, 3] * corners**2, 1), []
    for scale, unit in (1, 1), ([1e-6, 1, 1e5], 1e4):
        mean, variance = (
            mf.Kriging(scale * corners, unit * y).fit().predict([scale * np.full(3, 0.5)])
        )
        assert abs(mean / unit - 1.5) < 1.96 * variance.sqrt() / unit
        variances.append(variance / unit**2)
    assert_allclose(*variances, rtol=1e-3)
