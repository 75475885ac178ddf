"""Bifidelity and multilevel ensembles against the papers' formulas in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mfgp_torch import InputError
from mfgp_torch.ensemble import Ensemble, lifting_error, select_members
from mfgp_torch.problems import branin

COARSE, FINE = np.linspace(0, 1, 12), np.linspace(0, 1, 31)


def runs(x, seed=0, count=20):
    """Members that are all 3 at x = 0."""
    a, b = np.random.default_rng(seed).uniform(1, 6, size=(2, count, 1))
    return 3 + np.sin(a * x) * np.exp(-b * x)


@given(st.integers(0, 1000))
def test_selection_is_the_papers_greedy_rule(seed):
    members, quadrature = runs(COARSE, seed), np.random.default_rng(seed).random(12)
    residual, expected = members * np.sqrt(quadrature), []
    for _ in range(5):
        expected.append(int(np.linalg.norm(residual, axis=1).argmax()))
        unit = residual[expected[-1]] / np.linalg.norm(residual[expected[-1]])
        residual = residual - np.outer(residual @ unit, unit)
    assert select_members(Ensemble(COARSE, members), 5, quadrature=quadrature).tolist() == expected


def test_tolerance_finds_the_dimension_of_the_span():
    rng = np.random.default_rng(0)
    low = Ensemble(FINE, rng.normal(size=(40, 4)) @ rng.normal(size=(4, 31)))
    assert len(select_members(low, tolerance=1e-10)) == 4
    assert len(select_members(low, 3, tolerance=1e-10)) == 3
    # Runs chosen beyond the span add nothing, and must do no harm.
    indices, members = select_members(low, 9), low.members_at(FINE)
    for affine in (False, True):
        high = Ensemble(FINE, members[indices])
        lifted = Ensemble.bifidelity(low, high, indices, affine=affine)
        assert_allclose(lifted.members_at(FINE), members, atol=1e-10)


def test_lifting_and_its_error_equal_the_papers():
    low, high = runs(COARSE), runs(FINE)
    indices = select_members(Ensemble(COARSE, low), 4)
    expected = np.linalg.lstsq(low[indices].T, low.T)[0].T @ high[indices]
    lifted = Ensemble.bifidelity(Ensemble(COARSE, low), Ensemble(FINE, high[indices]), indices)
    mean, features = lifted.evaluate(FINE)
    assert (lifted.rank, lifted.num_members) == (4, 20)
    assert_allclose(lifted.members_at(FINE), expected)
    assert_allclose(mean, expected.mean(0))
    assert_allclose(features @ features.T, np.cov(expected.T), atol=1e-14)

    spare = np.setdiff1d(range(20), indices)[::-2]
    error, gap = lifting_error(lifted, Ensemble(FINE, high[spare]), spare), (expected - high)[spare]
    assert error.delta_1 == pytest.approx(np.linalg.norm(gap, axis=1).max())
    assert error.delta_2 == pytest.approx(np.abs(gap).max())
    assert error.relative < 0.2
    assert lifting_error(lifted, Ensemble(FINE, runs(FINE, 1)[spare]), spare).relative > 0.8


def test_affine_lifting_keeps_boundary_values_and_weights_carry_over():
    weights = np.arange(20) / 190
    low = Ensemble(COARSE, runs(COARSE)).with_weights(weights)
    indices = select_members(low, 5)
    high = Ensemble(FINE, runs(FINE)[indices])
    assert Ensemble.bifidelity(low, high, indices).evaluate([0.0])[1].any()
    lifted = Ensemble.bifidelity(low, high, indices, affine=True)
    mean, features = lifted.evaluate([0.0])
    assert mean == 3 and not features.any()
    assert_allclose(lifted.mean_at(FINE), weights @ runs(FINE), atol=5e-3)


def test_functions_can_be_lifted():
    parameters, X = branin.samples(50), branin.grid(7)
    low = Ensemble.from_function(lambda X: branin.model(parameters, X))
    indices = select_members(low, tolerance=1e-11, points=X)
    high = Ensemble.from_function(lambda X: 2 * branin.model(parameters[indices], X))
    lifted = Ensemble.bifidelity(low, high, indices, points=X)
    assert_allclose(lifted.members_at(X), 2 * low.members_at(X), atol=1e-8)


def test_three_levels_equal_appendix_a():
    grids = [np.linspace(0.05, 0.95, 10), COARSE, FINE]
    sets = [(0, 0, 30), (1, 1, 8), (0, 1, 8), (2, 2, 3), (1, 2, 3)]  # level, seed, count
    values = [runs(grids[level], seed, count) for level, seed, count in sets]
    parts = [Ensemble(grids[level], v) for (level, _, _), v in zip(sets, values, strict=True)]
    ensemble = Ensemble.multilevel(parts[0], [parts[1:3], parts[3:]])
    on_fine = [
        np.array([np.interp(FINE, grids[level], run) for run in v])
        for (level, _, _), v in zip(sets, values, strict=True)
    ]
    terms = [on_fine[0], on_fine[1] - on_fine[2], on_fine[3] - on_fine[4]]
    mean, features = ensemble.evaluate(FINE)
    assert_allclose(mean, sum(term.mean(0) for term in terms))
    assert_allclose(features @ features.T, sum(np.cov(term.T) for term in terms), atol=1e-14)
    assert_allclose(ensemble.members_at(FINE) - mean, terms[0] - terms[0].mean(0), atol=1e-14)

    functions = [Ensemble.from_function(part.with_extrapolation().members_at) for part in parts]
    lazy = Ensemble.multilevel(functions[0], [functions[1:3], functions[3:]]).evaluate(FINE)
    assert_allclose(lazy[0], mean)
    assert_allclose(lazy[1] @ lazy[1].T, features @ features.T, atol=1e-14)


BAD = {
    "Pass count": lambda low, high: select_members(low),
    "count is 21": lambda low, high: select_members(low, 21),
    "tolerance is": lambda low, high: select_members(low, tolerance=0),
    "pass an Ensemble": lambda low, high: select_members(torch.zeros(3, 3), 2),
    "2 entries for 3": lambda low, high: Ensemble.bifidelity(low, high, [0, 1]),
    "holds 20 in row 2": lambda low, high: Ensemble.bifidelity(low, high, [0, 1, 20]),
    "holds 1 in row 2": lambda low, high: Ensemble.bifidelity(low, high, [0, 1, 1]),
    "3 fine runs and 20": lambda low, high: Ensemble.multilevel(low, [(high, low)]),
    "pairs": lambda low, high: Ensemble.multilevel(low, (high, low)),
    "compress the result": lambda low, high: Ensemble.multilevel(low, [(high, high.compress(1))]),
    "same inputs and units": lambda low, high: Ensemble.multilevel(
        Ensemble(COARSE + 5, runs(COARSE)), [(high, high)]
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(InputError, match=message):
        BAD[message](Ensemble(COARSE, runs(COARSE)), Ensemble(FINE, runs(FINE, count=3)))
