"""The parts of a learned form, against formulas written out here and against differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mfgp_torch as mf
from mfgp_torch.fitting import learning
from mfgp_torch.fitting.form_space import FormSpace
from mfgp_torch.priors.forms import BoxCox, warp
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.solvers.backend import DeviceArrays
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.shape import Shape, Sketch
from mfgp_torch.solvers.transformed import BackTransformed, lowest_in_form

KINDS = ["warped", "rotated", "additive"]
RNG = np.random.default_rng(0)
X, NEW = 1 + 3 * RNG.random((40, 3)), 0.5 + 4 * RNG.random((6, 3))
Y = X[:, 0] ** 2 / X[:, 1] + np.sin(X.sum(1)) + 2


@pytest.fixture(scope="module")
def fitted():
    """A model, the space that its fit searched, and values that are no optimum."""
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "FormSpace", lambda *a: seen.append(FormSpace(*a)) or seen[-1])
        model = mf.Kriging(X, Y).fit()
    space, rng = seen[0], np.random.default_rng(1)
    own = space.bends, space.directions, space.interactions, space.lengths, space.roughness
    pairs = [(each, 0.7 * rng.normal(size=each.size)) for each in own]
    pairs += [(space.power, [0.4]), (space.noise, [-5.0]), (space.variance, [0.3])]
    return model, space, Assignment((h, np.array(v)) for h, v in pairs)


def written_out(form, a, b):
    """The form's prior covariance between points inside or outside its box."""
    (lower, upper), bends, rough = form.box.numpy(), form.bends.numpy(), float(form.roughness)

    def warped(x):
        t = (x - lower) / (upper - lower)
        c = np.exp(bends) - 1
        inside = (np.maximum(1 + c * t, 0.3 * np.minimum(1, 1 + c)) - 1) / c
        return np.log(1 + c * inside) / bends + (t - inside) * c / (1 + c * inside) / bends

    def blend(r):
        return (1 - rough) * np.exp(-(r**2) / 2) + rough * (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)

    gaps = warped(a)[:, None] - warped(b)
    along, across, w = (
        gaps / form.lengths.numpy(),
        gaps @ form.directions.numpy().T,
        form.interactions.numpy(),
    )
    if len(w):
        return float(form.variance) * (1 - w + w * blend(abs(along))).prod(-1)
    return float(form.variance) * blend(np.sqrt((along**2).sum(-1) + (across**2).sum(-1)))


def box_cox(y, power):
    mean = np.exp(np.log(Y).mean())
    return mean + mean * ((y / mean) ** power - 1) / power


def kriged(form, at):
    """The mean and covariance of ordinary kriging of the transformed values."""
    K = written_out(form, X, X) + float(form.noise) * np.eye(len(X))
    system = np.block([[K, np.ones((len(X), 1))], [np.ones((1, len(X))), np.zeros((1, 1))]])
    cross = np.vstack([written_out(form, X, at), np.ones(len(at))])
    weights = np.linalg.solve(system, cross)
    return box_cox(Y, 0.4) @ weights[:-1], written_out(form, at, at) - cross.T @ weights


def physical(z):
    mean = np.exp(np.log(Y).mean())
    return mean * (1 + 0.4 * (z / mean - 1)) ** 2.5


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_the_restricted_one_of_the_transformed_values(fitted, kind):
    _, space, values = fitted
    objective, form = space.objective(kind, space.rows(), values), space.form(kind, values)
    found = objective.likelihood(objective.vector).value + objective.likelihood.constant
    K, z = written_out(form, X, X) + float(form.noise) * np.eye(len(X)), box_cox(Y, 0.4)
    ones = np.full(len(X), space.spread)
    precision = np.linalg.inv(K)
    residual = z - ones * (ones @ precision @ z) / (ones @ precision @ ones)
    terms = (
        np.linalg.slogdet(K)[1],
        np.log(ones @ precision @ ones),
        residual @ precision @ residual,
    )
    assert found == pytest.approx((sum(terms) + 39 * np.log(2 * np.pi)) / 2, abs=1e-4)


@pytest.mark.parametrize("backend", ["numpy", "torch"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_matches_differences(fitted, kind, backend, monkeypatch):
    _, space, values = fitted
    monkeypatch.setattr("mfgp_torch.solvers.backend._TILE_ELEMENTS", 1)
    if backend == "torch":
        fit = replace(space.fit, xp=DeviceArrays(torch.device("cpu")))
        monkeypatch.setattr(space, "fit", fit)
    objective = space.objective(kind, space.rows(), values)
    likelihood, vector = objective.likelihood, objective.vector
    steps = 1e-5 * np.eye(len(vector))[objective.is_free]
    differences = [
        (likelihood(vector + h).value - likelihood(vector - h).value) / 2e-5 for h in steps
    ]
    assert_allclose(likelihood(vector, True).gradient[objective.is_free], differences, 1e-5, 1e-6)


@torch.no_grad()
def test_two_forms_give_the_moments_of_their_mixture(fitted):
    model, space, values = fitted
    forms = [space.form("rotated", values, 0.7, 4), space.form("additive", values, 0.3, 8)]
    regression = model._regression()
    process = BackTransformed(forms, [lowest_in_form(regression, f).process() for f in forms])
    means, expected = [], 0
    for form, weight, optimism in zip(forms, (0.7, 0.3), (1.5, 2.0), strict=True):
        mean, covariance = kriged(form, NEW)
        step = np.sqrt(optimism * covariance.diagonal()) + 1e-3 * form.output.typical
        slope = (physical(mean + step) - physical(mean - step)) / (2 * step)
        expected = expected + weight * optimism * np.outer(slope, slope) * covariance
        means.append(physical(mean))
    expected = expected + 0.7 * 0.3 * np.outer(means[0] - means[1], means[0] - means[1])
    projection = process.project(torch.as_tensor(NEW))
    assert_allclose(projection.mean, 0.7 * means[0] + 0.3 * means[1], rtol=1e-7)
    assert_allclose(process.covariance(projection, projection), expected, rtol=1e-6, atol=1e-9)
    assert_allclose(marginals(process, torch.as_tensor(NEW))[1], expected.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_borrowed_gradient_is_that_of_the_physical_mean(fitted, kind):
    model, space, values = fitted
    form, at = space.form(kind, values), torch.tensor(NEW, requires_grad=True)
    shape = Shape(Sketch(model._regression(), form), at)
    in_x = shape.gradient * torch.autograd.grad(shape.t.sum(), at)[0]
    moved = [[physical(kriged(form, NEW + h)[0]) for h in s * np.eye(3)] for s in (1e-5, -1e-5)]
    assert_allclose(in_x.detach().T, np.subtract(*moved) / 2e-5, rtol=1e-4, atol=1e-6)


def test_left_out_errors_are_those_of_kriging_without_each_row(fitted):
    _, space, values = fitted
    form, rows, expected = space.form("rotated", values), np.arange(len(X)), []
    K = written_out(form, X, X) + float(form.noise) * np.eye(len(X))
    for row in rows:
        rest = np.delete(rows, row)
        system = np.pad(K[rest][:, rest], (0, 1), constant_values=1.0)
        system[-1, -1] = 0
        weights = np.linalg.solve(system, np.append(K[rest, row], 1))[:-1]
        expected.append(physical(weights @ box_cox(Y[rest], 0.4)) - Y[row])
    assert_allclose(space.kriging(form, rows).left_out_errors(), expected, atol=1e-5)


def test_a_warp_can_be_the_identity_or_the_logarithm():
    x = np.geomspace(0.7, 2000, 9)[:, None]
    t = (x - 2) / 198
    assert_allclose(warp(t, np.zeros(1))[0], t, atol=1e-5)
    assert_allclose(warp(t, np.log([100.0]))[0], np.log(x / 2) / np.log(100))


@given(st.floats(-8, 8))
def test_a_warp_rises_and_does_not_favour_a_direction(bend):
    t, bends = np.linspace(-2, 3, 51)[:, None], np.array([bend])
    assert (np.diff(warp(t, bends)[0][:, 0]) > 0).all()
    assert_allclose(1 - warp(1 - t, -bends)[0], warp(t, bends)[0], atol=1e-5, rtol=1e-6)


@given(st.floats(1e-3, 1), st.floats(-5, 5), st.sampled_from([-1e-6, 3.0]))
def test_a_power_is_inverted_and_its_inverse_always_rises(power, zero, typical):
    output = BoxCox(power, zero * typical, typical, 50.0)
    y = typical * (zero + torch.logspace(-2, 1.5, 9, dtype=torch.float64))
    assert_allclose(output.inverse(output.forward(y)), y, rtol=1e-9, atol=1e-9 * abs(typical))
    far = output.inverse(abs(typical) * torch.linspace(-1e4, 1e4, 41, dtype=torch.float64))
    assert far.isfinite().all() and (far.diff() >= 0).all() and far.abs().max() < 1e6 * abs(typical)
