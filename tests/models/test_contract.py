"""What every model promises its users."""

import copy
import pickle
from functools import cache

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import FEW_ARE_QUICK, SPECS, Units, fitted, points, truth

TEST = points(30, 9)

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")


def assert_same(a, b, tolerance=1e-9):
    assert_close(a[0], b[0], rtol=0, atol=tolerance)
    assert_close(a[1].sqrt(), b[1].sqrt(), rtol=0, atol=tolerance)


def test_beats_kriging_on_the_top_rows_alone(name, model):
    x = points(300, 9)
    error, alone = (mf.metrics.rrms(m.predict(x)[0], truth(x)) for m in (model, fitted("Kriging")))
    assert error < (0.35 if name == "Kriging" else 0.8 * alone)


def test_predict_agrees_with_the_posterior(spec, model):
    for source in range(spec.sources):
        for noisy in (False, True):
            posterior = model.posterior(spec.at(TEST, source), observation_noise=noisy)
            marginals = posterior.mean[:, 0], posterior.variance[:, 0]
            assert_same(model.predict(TEST, source, noisy), marginals)
            assert_close(posterior.distribution.covariance_matrix.diagonal(), marginals[1])
    gap = model.predict(TEST, observation_noise=True)[1] - model.predict(TEST)[1]
    assert_close(gap, torch.full_like(gap, 4e-4))


def test_batches_equal_their_slices(spec, model):
    X = spec.at(TEST).reshape(2, 5, 3, -1)
    whole, part = model.posterior(X).distribution, model.posterior(X[1, 2]).distribution
    assert_close(whole.mean[1, 2], part.mean)
    assert_close(whole.covariance_matrix[1, 2], part.covariance_matrix)


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_a_large_posterior_gives_marginals_without_the_matrix(spec, model):
    x = points(30_000, 5)
    posterior = model.posterior(spec.at(x))
    assert_same(model.predict(x), (posterior.mean[:, 0], posterior.variance[:, 0]))
    corner = posterior.distribution.lazy_covariance_matrix[:3, :3].to_dense()
    assert_close(corner, model.posterior(spec.at(x[:3])).distribution.covariance_matrix)


def test_conditioning_is_gaussian_conditioning(spec, model):
    new, y = torch.cat([spec.at(points(2, 4)), spec.at(points(1, 5), 0)]), TEST[:3, :1]
    joint = model.posterior(torch.cat([new, spec.at(TEST)])).distribution
    mean, C = joint.mean.detach(), joint.covariance_matrix.detach()
    gain = torch.linalg.solve(C[:3, :3] + 4e-4 * torch.eye(3, dtype=C.dtype), C[:3, 3:]).T
    expected = mean[3:] + gain @ (y[:, 0] - mean[:3]), (C[3:, 3:] - gain @ C[:3, 3:]).diagonal()
    before = model.predict(TEST)
    conditioned = model.condition_on_observations(new, y)
    assert_same(conditioned.predict(TEST), expected, 1e-7)
    assert_same(copy.deepcopy(conditioned).predict(TEST), expected, 1e-7)
    assert_same(model.predict(TEST), before, 0)
    assert len(conditioned.train_targets) == len(model.train_targets) + 3


def test_a_fantasy_gets_the_noise_of_its_source(spec):
    noise = [0.3, 0.1, 0.01][-spec.build().num_sources :]
    model, noise = spec.build(noise=noise), noise * spec.sources
    for source in range(spec.sources):
        X = spec.at(TEST[:1], source)
        fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0))
        before = model.posterior(X).variance
        assert fantasy.batch_shape == (4,)
        expected = before * noise[source] / (before + noise[source])
        assert_close(fantasy.posterior(X).variance, expected.expand(4, 1, 1))


@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_fitting_is_deterministic_and_leaves_global_state_alone(name, spec):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    X, Y = spec.data()
    order = points(len(X), 6)[:, 0].argsort()
    first = spec.build(X, Y).fit().predict(TEST)
    assert_same(spec.build(X, Y).fit().predict(TEST), first, 0)
    if name != "Sparse":  # Its base points are picked in the order of the rows.
        assert_same(spec.build(X[order], Y[order]).fit().predict(TEST), first, 1e-4)
    assert torch.equal(state, torch.get_rng_state()) and torch.get_num_threads() == threads


@cache
def in_plain_units(name):
    spec = SPECS[name]
    return spec.build(*spec.data(noise=0.02)).fit().predict(TEST)


@pytest.mark.parametrize(
    "units",
    [Units((2e-9, 1e6), y_scale=1e-9), Units((1.0, 1e3), (1e6, -5.0), 1e9), Units(y_offset=1e6)],
)
@pytest.mark.parametrize("name", FEW_ARE_QUICK)
def test_units_do_not_matter(name, spec, units):
    expected = in_plain_units(name)
    model = spec.build(*spec.data(units, noise=0.02), units=units).fit()
    mean, variance = model.predict(units.x(TEST))
    assert_same(
        ((mean - units.y_offset) / units.y_scale, variance / units.y_scale**2), expected, 1e-3
    )
    posterior = model.posterior(spec.at(units.x(TEST)))
    assert_close(posterior.variance[:, 0], variance, rtol=1e-5, atol=0)
    samples = SobolQMCNormalSampler(torch.Size([512]), seed=0)(posterior)
    assert_close(samples.std(0)[:, 0], variance.sqrt(), rtol=0.05, atol=0)


def test_exact_data_are_interpolated(name, spec):
    X, Y = spec.data()
    model = spec.build(X, Y, noise=0).fit()
    summarised = (X[:, -1] == 0) & (name == "Sparse")
    error = (model.posterior(X).mean - Y)[~summarised]
    assert error.abs().max() < 1e-6 * Y.std()


def test_gradients_match_finite_differences(spec, model):
    def marginals(x):
        posterior = model.posterior(spec.at(x))
        return posterior.mean, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(
        marginals, TEST[:2].clone().requires_grad_(), atol=1e-4, rtol=1e-3
    )


def test_known_noise_by_row(spec):
    X, Y = spec.data()
    spoiled, variances = Y.clone(), torch.full_like(Y, 1e-4)
    spoiled[-1] += 50
    variances[-1] = 1e10
    expected = spec.build(X, Y, train_Yvar=variances)
    model = spec.build(X, spoiled, train_Yvar=variances)
    model.load_state_dict(expected.state_dict())
    assert_same(model.predict(TEST), expected.predict(TEST), 1e-5)


def test_copies_predict_the_same(spec, model):
    expected = model.predict(TEST)
    fresh = spec.build(*spec.data(noise=0.02), noise=4e-4)
    fresh.predict(TEST)
    fresh.load_state_dict(model.state_dict())
    lowered = copy.deepcopy(model).to(torch.float32)
    for other in (fresh, lowered, pickle.loads(pickle.dumps(model))):
        assert_same(other.predict(TEST), expected)


def test_a_changed_hyperparameter_is_noticed(spec):
    model = spec.build(noise=[None] * spec.build().num_sources)
    before = model.predict(TEST)[1]
    model.likelihood.noise = 0.1
    assert (model.predict(TEST)[1] > before).all()


def test_with_data_learns_and_leaves_the_model_alone(spec, model):
    before = model.predict(TEST)
    grown = model.with_data(spec.at(TEST[:8]), truth(TEST[:8]))
    assert (grown.predict(TEST[:8])[1] < before[1][:8]).all()
    rows = [each.train_inputs[0] for each in (grown, model)]
    top = [len(X) if spec.sources == 1 else (X[:, -1] == spec.sources - 1).sum() for X in rows]
    assert top[0] == top[1] + 8
    assert_same(copy.deepcopy(model).predict(TEST), before)


def test_new_tensors_follow_the_data(spec, model):
    """Tensors made without a device land on `meta`, where they raise or spoil the result."""
    X, Y, new = *spec.data(noise=0.02), spec.at(TEST[:2])
    extras, expected = spec.extras(Units()), model.condition_on_observations(new, TEST[:2, :1])
    with torch.device("meta"):
        other = spec.make(X, Y, **extras, noise=4e-4).fit()
        other = other.condition_on_observations(new, TEST[:2, :1])
        result = other.predict(TEST)
    assert_same(result, expected.predict(TEST))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda(spec, model):
    X, Y = spec.data(noise=0.02)
    fitted_there = spec.build(X.cuda(), Y.cuda(), noise=4e-4).fit()
    for other, tolerance in (fitted_there, 1e-2), (copy.deepcopy(model).cuda(), 1e-7):
        mean, variance = other.predict(TEST)
        assert mean.is_cuda
        assert_same((mean.cpu(), variance.cpu()), model.predict(TEST), tolerance)
