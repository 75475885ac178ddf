"""The closed-form likelihood and its gradient against autograd through a dense formula."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import LinearMean
from numpy.testing import assert_allclose

from mfgp_torch.fitting import components, defaults, fit
from mfgp_torch.fitting.objective import AutogradLikelihood
from mfgp_torch.fitting.run import run_fit
from mfgp_torch.fitting.search import minimise
from mfgp_torch.kernels import BlendKernel
from mfgp_torch.kernels.blend import Coordinates
from mfgp_torch.priors.hyperparameters import Assignment, with_values
from mfgp_torch.snapshot import parameter_vector
from mfgp_torch.solvers import backend
from mfgp_torch.solvers.dense_likelihood import NUGGET
from tests.models.builders import FEW_ARE_QUICK, SPECS


class Bent(Coordinates):
    def __init__(self):
        super().__init__()
        self.groups, self.bend = [0, 1, 1], torch.nn.Parameter(torch.tensor([0.3, -0.2]))

    def forward(self, x):
        return torch.cat([x, x.square() @ self.bend[:, None]], -1)


CASES = {
    **{name: (name, dict) for name in SPECS if name not in ("CoPhIK-realization", "Sparse")},
    "RBF": ("CoKriging", lambda: {"covar_module": RBFKernel(ard_num_dims=2)}),
    "Matern": ("CoKriging", lambda: {"covar_module": [MaternKernel(nu) for nu in (0.5, 1.5, 2.5)]}),
    "subset": ("CoKriging", lambda: {"active_dims": [[1], None, [0]]}),
    "product": ("Kriging", lambda: {"covar_module": ScaleKernel(RQKernel() * PeriodicKernel())}),
    "coordinates": ("CoKriging", lambda: {"covar_module": BlendKernel(Bent())}),
    "mean": ("Kriging", lambda: {"mean_module": LinearMean(2)}),
}


def fit_of(model, priors):
    recipe, regression = model._spec.recipe, model._regression()
    options = fit.FitOptions(priors, priors or recipe.always_restricted, 1000, False, False)
    return fit.Fit.of(regression, recipe.spreads(regression.data, model.covar_module), options)


def last_objective(monkeypatch, case, priors=True):
    """A model, the objective of all its rows, and a point away from the optimum."""
    name, extra = CASES[case]
    torch.manual_seed(0)
    model = SPECS[name].build(*SPECS[name].data(noise=0.1), **extra())
    for search in ("minimise", "explore"):
        monkeypatch.setattr(fit, search, lambda o, *_: minimise(o, [o.start], 1, 1.0, 1))
    monkeypatch.setattr(defaults, "CLEARLY_RELATED", 0)
    for module in (fit, components):
        monkeypatch.setattr(module, "rounded", lambda array: array)
    with torch.no_grad():
        (optimum,) = model._spec.recipe.estimate(fit_of(model, priors)).optima
    theta = np.random.default_rng(0).normal(optimum.objective.priors.mean, 0.3)
    theta[optimum.objective.where("noise")] = -3.0
    return model, optimum.objective, theta


def dense_objective(model, restricted):
    X, y = model.train_inputs[0], model.train_targets
    K = model.covar_module(X).to_dense()
    K = K + torch.diag(NUGGET * K.diagonal() + model.likelihood.train_noise)
    mean = model.mean_module
    H, r = (
        (mean.basis(X), y - mean.offset(X)) if hasattr(mean, "basis") else (X[:, :0], y - mean(X))
    )
    information = H.T @ torch.linalg.solve(K, H)
    r = r - H @ torch.linalg.solve(information, H.T @ torch.linalg.solve(K, r))
    return (r @ torch.linalg.solve(K, r) + K.logdet() + restricted * information.logdet()) / 2


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("arrays", ["tiles", "torch"])
def test_value_and_gradient_equal_autograd(monkeypatch, case, arrays):
    monkeypatch.setattr(backend, "_TILE_ELEMENTS", 64)
    if arrays == "torch":
        monkeypatch.setattr(fit, "arrays_for", backend.DeviceArrays)
    model, objective, theta = last_objective(monkeypatch, case, priors=False)
    offsets = []
    for point in (objective(theta, True), objective(theta + 0.1, True)):
        values = objective.values_at(point.theta)
        leaves = [torch.tensor(values[each], requires_grad=True) for each in objective.free]
        copy = with_values(model, zip(objective.free, leaves, strict=True))
        expected = dense_objective(copy, objective.likelihood.restricted)
        offsets.append(point.value - expected.item())
        gradient = torch.cat(torch.autograd.grad(expected, leaves))
        assert_allclose(point.gradient, gradient, atol=1e-6, rtol=1e-6)
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-6)


@pytest.mark.parametrize("case", ["Kriging", "CoKriging", "CoPhIK", "WeightedSum", "Matern"])
@pytest.mark.parametrize("arrays", [backend.arrays_for, backend.DeviceArrays])
def test_the_gradient_under_priors_equals_finite_differences(monkeypatch, case, arrays):
    monkeypatch.setattr(fit, "arrays_for", arrays)
    _, objective, theta = last_objective(monkeypatch, case)
    steps = 1e-5 * np.eye(len(theta))
    differences = np.array([objective(theta + s).value - objective(theta - s).value for s in steps])
    assert_allclose(objective(theta, True).gradient, differences / 2e-5, atol=1e-3, rtol=1e-4)


def test_the_common_factor_is_profiled_out(monkeypatch):
    _, objective, theta = last_objective(monkeypatch, "CoKriging")
    assert objective.profiled
    best = objective(theta)
    objective.profiled = False
    values = [objective(best.theta + shift * objective.scaled).value for shift in (-0.01, 0, 0.01)]
    assert values[1] == pytest.approx(best.value) and values[1] < min(values[0], values[2])


def test_an_evaluation_on_a_device_copies_once_each_way(monkeypatch):
    monkeypatch.setattr(fit, "arrays_for", backend.DeviceArrays)
    _, objective, theta = last_objective(monkeypatch, "CoKriging")
    copies, xp = [], objective.likelihood.xp
    put, get = xp.put, xp.get
    monkeypatch.setattr(xp, "put", lambda array: copies.append("put") or put(array))
    monkeypatch.setattr(xp, "get", lambda array: copies.append("get") or get(array))
    objective(theta, True)
    assert copies == ["put", "get"]


def test_a_solver_with_its_own_likelihood_is_fitted_by_the_same_search():
    model = SPECS["Kriging"].build(*SPECS["Kriging"].data(noise=0.1))
    run = fit_of(model, True)
    component = run.component(model.covar_module, run.spreads[0], defaults.VARIANCE, 9)
    unknowns = [*component.hyperparameters, run.noises[0]]

    def own(rows):
        return AutogradLikelihood(lambda m: -dense_objective(m, True), model, unknowns, len(rows))

    with torch.no_grad():
        found, (expected,) = (
            run.search([0], own, [component], Assignment()),
            model._spec.recipe.estimate(run).optima,
        )
    for each in (component.variance, component.lengthscale):
        assert_allclose(found.values[each], expected.values[each], atol=0.2)


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_a_whole_fit_leaves_what_it_is_given_alone(name):
    model = SPECS[name].build(*SPECS[name].data(noise=0.1))
    before = {key: tensor.clone() for key, tensor in model.state_dict().items()}
    options = fit.FitOptions(True, True, 1000, False, True, average=True)
    state = run_fit(model._spec.recipe, model._regression(), options)[0]
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0, equal_nan=True)
    assert not state.describes(parameter_vector(model))
    assert state.describes(parameter_vector(model.fit()))
