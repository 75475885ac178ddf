import math

import numpy as np
import pytest
import torch

from mfgp_torch import InputError, pde
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.problems import burgers


@pytest.mark.parametrize("case", burgers.CASES)
def test_each_reference_satisfies_its_equation_and_its_edges(case):
    X = pde.sample_interior([[0.05, -0.95], [0.95, 0.95]], 200)

    def difference(inputs, X=X):
        if not inputs:
            return burgers.reference(X, case)
        step = 5e-5 * torch.eye(2, dtype=X.dtype)[inputs[0]]
        return (difference(inputs[1:], X + step) - difference(inputs[1:], X - step)) / 1e-4

    assert burgers.residual(pde.Field(difference), X, case).abs().max() < 1e-4
    edge = burgers.conditions(case)[1]
    torch.testing.assert_close(burgers.reference(edge.points, case), edge.values)


@pytest.mark.parametrize("case", ["linearized", "varying"])
def test_the_numerical_references_have_converged(case):
    X = burgers.grid(21, 101)
    assert (burgers.reference(X, case, nodes=128) - burgers.reference(X, case)).abs().max() < 1e-6


def test_cheap_runs_approach_the_true_solutions():
    X, parameters = burgers.grid(10, 20), [[0.8, 0.03], [1.1, 0.015]]
    exact = torch.stack([burgers.cole_hopf(X, *row) for row in parameters])
    assert (burgers.low_fidelity(parameters).flatten(1) - exact).abs().max() < 1e-3
    runs = [burgers.low_fidelity([[1, 0.02]], "linearized", cells=n).flatten() for n in (64, 128)]
    coarse, fine = ((run - burgers.reference(X, "linearized")).norm() for run in runs)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.3)


@pytest.mark.statistical
def test_the_whole_method_beats_the_papers_error():
    members = burgers.low_fidelity(burgers.sample_parameters(30))
    X, test = burgers.grid(10, 10), burgers.grid(20, 40)
    y = burgers.reference(X)
    prior = pde.learn_prior(Ensemble.from_grid(burgers.axes(10, 20), members), X, y)
    solution = pde.solve([*burgers.conditions(), pde.Values(X, y)], prior)
    mean, variance = solution.predict(test)
    squared = (mean - burgers.reference(test)).square()
    assert solution.converged and squared.mean().sqrt() < 2e-3
    assert (squared < 3.84 * variance).double().mean() > 0.8


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="case is"):
        burgers.conditions("inviscid")
    with pytest.raises(InputError, match="Row 1 of X"):
        burgers.reference([[0.0, 0.0], [-0.1, 0.0]])
    with pytest.raises(InputError, match="Row 0 of parameters"):
        burgers.low_fidelity(np.zeros((1, 2)))
