from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.linalg import norm

from mfgp_torch import CoPhIK, Ensemble, InputError, Kriging, PhIK
from mfgp_torch.constraints import bifidelity_bounds, check_constraint
from mfgp_torch.ensemble import select_members

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")

NODES, OBSERVED = np.linspace(0, 1, 21), [3, 8, 13, 17]
X, Y = NODES[OBSERVED], (2 + NODES + 0.8 * np.sin(4 * NODES) * (1 - NODES))[OBSERVED]
ENDS, VALUES = np.eye(21)[[0, -1]], np.array([2.0, 3.0])
NOISE = 1e-3


def runs(x, leak=0.0):
    """Members that miss the boundary values by about `leak`."""
    rng, waves = np.random.default_rng(0), np.arange(1, 9)[:, None]
    modes = np.sin(np.pi * waves * x) * (x < 1) / waves**2
    return 2 + x + rng.normal(size=(30, 8)) @ modes + leak * rng.normal(size=(30, 1))


def lifted(full):
    low = Ensemble(NODES[::2], runs(NODES[::2]))
    indices = select_members(low, 6)
    return Ensemble.bifidelity(low, Ensemble(NODES, full.members_at(NODES)[indices]), indices)


MODELS = {
    "PhIK": PhIK,
    "modified": partial(PhIK, shift_mean=True),
    "marginal": CoPhIK,
    "realization": partial(CoPhIK, method="realization"),
    "certain": partial(CoPhIK, keep_certain=True),
}
DERIVED = {
    "plain": lambda e: e,
    "tapered": lambda e: e.with_taper(0.6),
    "weighted": lambda e: e.with_weights(np.arange(30)).compress(5),
    "bifidelity": lifted,
    "multilevel": lambda e: Ensemble.multilevel(e, [(Ensemble(NODES, runs(NODES, 0.1)), e)]),
}


@pytest.mark.parametrize("name", MODELS)
def test_which_models_keep_dirichlet_values(name):
    model = MODELS[name](X, Y, Ensemble(NODES, runs(NODES)), noise=0, average=False).fit()
    check = check_constraint(model, ENDS, VALUES)
    assert check.violation == pytest.approx(norm(model.predict([0.0, 1.0])[0].numpy() - VALUES))
    assert check.epsilon < 1e-14
    if name in ("PhIK", "certain"):
        assert check.violation < 1e-13 and check.bound < 1e-9
    else:
        assert 1e-5 < check.violation <= check.bound * (1 + 1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", DERIVED)
def test_the_bound_holds(name, kind):
    model = MODELS[name](X, Y, DERIVED[kind](Ensemble(NODES, runs(NODES, 0.01))), noise=NOISE).fit()
    for operator, rhs in ((ENDS, VALUES), (lambda u: u.mean(), 2.5)):
        check = check_constraint(model, operator, rhs)
        assert 0 < check.violation <= check.bound < np.inf


def test_theorem_2_1_with_a_random_right_hand_side():
    members, curvature = runs(NODES), np.diff(np.eye(21), 2, axis=0)
    g = members @ curvature.T + 1e-3 * np.random.default_rng(1).normal(size=(30, 19))
    inverse = np.linalg.inv(np.cov(members[:, OBSERVED].T) + NOISE * np.eye(4))
    residual = Y - members.mean(0)[OBSERVED]
    residual -= (inverse @ residual).sum() / inverse.sum()
    epsilon = norm(members @ curvature.T - g, axis=1).max()
    scatter = 2 * epsilon * np.sqrt(30 / 29) + np.sqrt(g.var(0, ddof=1).sum())
    deviations = members[:, OBSERVED].std(0, ddof=1).sum()
    expected = epsilon + scatter * norm(inverse, 2) * norm(residual) * deviations

    model = PhIK(X, Y, Ensemble(NODES, members), shift_mean=True, noise=NOISE).fit()
    forms = curvature, scipy.sparse.csr_array(curvature), torch.tensor(curvature).to_sparse()
    for operator in (*forms, lambda u: u.diff(n=2)):
        assert check_constraint(model, operator, g).bound == pytest.approx(expected)


def test_bifidelity_theorems():
    full = Ensemble(NODES, runs(NODES))
    model = PhIK(X, Y, lifted(full), noise=NOISE).fit()
    report = bifidelity_bounds(model, full)
    exact = PhIK(X, Y, full, noise=NOISE).predict(NODES)[0]
    assert report.mean_gap == pytest.approx(float((model.predict(NODES)[0] - exact).norm()))
    assert 0 < report.mean_gap < report.mean_bound
    assert 0 < report.variance_gap < report.variance_bound
    assert bifidelity_bounds(PhIK(X, Y, full, noise=NOISE), full) == (0, 0, 0, 0)

    # The accurate runs keep the constraint, so all of Theorem 2.3 comes from the lifting.
    check = check_constraint(model, 3 * ENDS, 3 * VALUES, full_ensemble=full)
    assert check.epsilon < 1e-14 < check.violation
    assert check.bound == pytest.approx(3 * report.mean_bound)
    model = CoPhIK(X, Y, lifted(full), "realization", noise=NOISE).fit()
    assert check_constraint(model, 3 * ENDS, 3 * VALUES, full_ensemble=full).bound > check.bound


BAD = {
    "pass a PhIK": lambda m: check_constraint(Kriging(X, Y), ENDS),
    "K x 21": lambda m: check_constraint(m, ENDS.T),
    "not linear": lambda m: check_constraint(m, lambda u: u[0] - 2),
    "rhs has shape": lambda m: check_constraint(m, ENDS, [1, 2, 3]),
    "rhs holds NaN": lambda m: check_constraint(m, ENDS, np.nan),
    "conditioned": lambda m: check_constraint(m.condition_on_observations([[0.5]], [[2.0]]), ENDS),
    "same samples": lambda m: bifidelity_bounds(m, Ensemble(NODES, runs(NODES)[:9])),
    "taper": lambda m: bifidelity_bounds(m, m.ensemble.with_taper(1)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(InputError, match=message):
        BAD[message](PhIK(X, Y, Ensemble(NODES, runs(NODES))))
