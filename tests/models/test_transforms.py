"""Outcome transforms on every route, against formulas applied to a model of transformed values."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Power, Standardize
from botorch.models.transforms.outcome import StratifiedStandardize
from scipy.stats import norm
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.models.transforms import OutcomeMap
from tests.models.builders import points, without_learning

X, NEW, Z = points(24, 0), points(30, 9), norm.ppf(0.975)
WAVE = (7 * X[:, 0]).sin() * X[:, 1]
RAIN = WAVE.clamp_min(0)


def chain(*links):
    return ChainedOutcomeTransform(**{f"link{k}": link for k, link in enumerate(links)})


def bilog(y):
    return y.sign() * y.abs().log1p()


def root(power):
    return lambda y: y**power, lambda z: z.clamp_min(0) ** (1 / power)


# A transform, values, and the function and its inverse written out.
CASES = {
    "log": (Log, WAVE.exp(), torch.log, torch.exp),
    "bilog": (Bilog, 9 * WAVE, bilog, lambda z: z.sign() * z.abs().expm1()),
    "square root": (lambda: Power(0.5), RAIN, *root(0.5)),
    "root": (lambda: Power(0.3), RAIN, *root(0.3)),
    "chain": (lambda: chain(Power(0.3), Standardize(1)), RAIN, *root(0.3)),
    "cube": (lambda: Power(3), WAVE - 2, lambda y: y**3, lambda z: z.sign() * z.abs() ** (1 / 3)),
    "reciprocal": (lambda: Power(-1), 3 + WAVE, torch.reciprocal, torch.reciprocal),
}


def expected(inverse, mean, variance):
    """The moments by a sum over a fine grid, and the ends of the 95% interval."""
    grid = torch.linspace(-8, 8, 20001).double()
    weights = (-(grid**2) / 2).softmax(0)
    values = inverse(mean[..., None] + variance.sqrt()[..., None] * grid)
    first = values @ weights
    ends = torch.stack([inverse(mean + z * variance.sqrt()) for z in (-Z, Z)]).sort(0).values
    return first, (values - first[..., None]) ** 2 @ weights, *ends


def alike(found, wanted):
    for one, other in zip(found, wanted, strict=True):
        assert_close(one, other, rtol=0.01, atol=1e-3 * float(other.abs().max()))


@pytest.mark.parametrize("name", CASES)
def test_moments_and_intervals_are_those_of_the_transformed_gaussian(name):
    transform, y, forward, inverse = CASES[name]
    model = mf.Kriging(X, y, outcome_transform=transform(), average=False).fit()
    wanted = expected(inverse, *mf.Kriging(X, forward(y), average=False).fit().predict(NEW))
    alike([*model.predict(NEW), *model.interval(NEW)], wanted)
    at = NEW.clone().requires_grad_()
    posterior = model.posterior(at)
    alike([posterior.mean[:, 0], posterior.variance[:, 0]], wanted[:2])
    samples = posterior.rsample(torch.Size([2000]))[..., 0]
    assert ((samples >= wanted[2] - 1e-9) & (samples <= wanted[3] + 1e-9)).double().mean() > 0.93
    assert torch.autograd.grad(samples.sum() + posterior.mean.sum(), at)[0].isfinite().all()


@pytest.mark.parametrize("multi_output", ["independent", "components"])
@pytest.mark.parametrize("position", [1, -1])
def test_a_power_of_one_output_leaves_the_other_alone(multi_output, position):
    options = {"multi_output": multi_output, "average": False}
    Y = torch.stack([WAVE, RAIN], 1)
    model = mf.Kriging(X, Y, outcome_transform=Power(0.3, [position]), **options).fit()
    mean, variance = mf.Kriging(X, torch.stack([WAVE, RAIN**0.3], 1), **options).fit().predict(NEW)
    found = [*model.predict(NEW), *model.interval(NEW)]
    for k, inverse in enumerate([torch.clone, root(0.3)[1]]):
        wanted = expected(inverse, mean[:, k], variance[:, k])
        alike([each[:, k] for each in found], wanted)
        alike([model.posterior(NEW, [k]).mean[:, 0]], wanted[:1])


@pytest.mark.parametrize(
    ("transform", "y", "variance", "wanted"),
    [
        (Log(), 2e-12, 4e-26, 0.01),
        (Bilog(), -3.0, 0.16, 0.01),
        (Power(0.5), 4.0, 0.16, 0.01),
        (Power(0.5), 0.0, 0.04**2, 0.01),
        (Power(0.5), 0.0, 0.0, 0.0),
        (chain(Power(2), Log()), 2.0, 0.01, 0.01),
    ],
)
def test_known_noise_is_transformed_by_the_delta_method(transform, y, variance, wanted):
    Y = X.new_tensor([[y]])
    assert OutcomeMap(transform).rows(Y, 0 * Y + variance, None)[1].item() == pytest.approx(wanted)


@pytest.mark.parametrize("name", ["log", "bilog", "square root"])
def test_cross_validation_adds_known_noise_before_it_transforms_back(name):
    transform, _, forward, inverse = CASES[name]
    y = (WAVE + 1.1).requires_grad_()
    known = (0.4 * y.detach()) ** 2
    noise = known * torch.autograd.grad(forward(y).sum(), y)[0] ** 2
    rows, y = torch.cat([X, (torch.arange(24) >= 16)[:, None]], 1), y.detach()
    result = mf.cross_validate(mf.CoKriging(rows, y, known, outcome_transform=transform()), 2)
    with without_learning():
        plain = mf.cross_validate(mf.CoKriging(rows, forward(y), noise), 2)
    for own, gaussian in (result, plain), (result.baseline, plain.baseline):
        assert_close(own.truth, y[16:])
        wanted = expected(inverse, gaussian.mean, gaussian.variance)
        alike([own.mean, own.variance, own.lower, own.upper], wanted)


def test_models_with_a_root_and_known_noise_are_compared():
    rows, known = torch.cat([X, (torch.arange(24) >= 12)[:, None]], 1), 0 * RAIN + 1e-4
    rooted = partial(mf.Kriging, outcome_transform=Power(0.3))
    (score,) = mf.compare_models(rows, RAIN, [rooted], folds=2, train_Yvar=known)
    alone = mf.cross_validate(rooted(X[12:], RAIN[12:], known[12:]), 2)
    assert np.isfinite(score[1:]).all() and score[1:] == pytest.approx(alone.scores[0][1:])


@pytest.mark.filterwarnings("ignore:The data contradict")
@pytest.mark.parametrize("name", ["bilog", "root"])
def test_a_field_has_the_moments_of_its_transformed_gaussian(name):
    transform, _, forward, inverse = CASES[name]
    axis, phases = torch.linspace(0, 1, 21).double(), 6 * points(41, 3)
    fields = (5 * (phases[:, :1] + (3 + phases[:, 1:]) * axis).sin()).clamp_min(0)
    x, y, members = axis[::10], fields[0, ::10], fields[1:]
    options = {"noise": 1e-3, "average": False}
    ensemble, transformed = (mf.Ensemble.from_grid([axis], u) for u in (members, forward(members)))
    model = mf.PhIK(x, y, ensemble, outcome_transform=transform(), **options).fit()
    gaussian = mf.PhIK(x, forward(y), transformed, **options).fit().predict_field()
    alike([*model.predict_field(), *model.interval(axis)], expected(inverse, *gaussian))


def test_cross_validation_takes_a_transform_that_reads_the_source():
    rows, known = torch.cat([X, (torch.arange(24) >= 16)[:, None]], 1), 0 * WAVE + 1e-3
    transform = StratifiedStandardize(2, torch.arange(2))
    result = mf.cross_validate(mf.CoKriging(rows, WAVE, known, outcome_transform=transform), 2)
    alone = mf.cross_validate(mf.Kriging(X[16:], WAVE[16:], known[16:]), 2)
    alike([result.baseline.mean, result.baseline.upper], [alone.mean, alone.upper])


@pytest.mark.parametrize("power", [2, 0.5, -1, 0])
def test_a_power_that_cannot_be_undone_is_refused(power):
    with pytest.raises(mf.InputError, match="Power is not defined"):
        mf.Kriging(X, WAVE if power else 2 + WAVE, outcome_transform=Power(power))


def unsure(transform, noise):
    """A model whose transformed observations have the variance `noise`, and little more."""
    return mf.Kriging(X, 2 + WAVE, noise=noise, outcome_transform=transform, average=False).fit()


@pytest.mark.filterwarnings("ignore:.*noise")
@pytest.mark.parametrize("transform", [Log, Bilog])
def test_moments_that_a_far_tail_sets_come_with_a_warning(transform):
    assert unsure(transform(), 2.0**2).predict(NEW, observation_noise=True)[1].isfinite().all()
    model = unsure(transform(), 3.5**2)
    assert model.interval(NEW, observation_noise=True)[1].isfinite().all()
    with pytest.warns(mf.ModelWarning, match="far tail") as caught:
        model.predict(NEW, observation_noise=True)
    assert caught[0].filename == __file__
    with pytest.warns(mf.ModelWarning, match="far tail"):
        assert model.posterior(NEW, observation_noise=True).mean.isfinite().all()


@pytest.mark.parametrize(
    ("transform", "noise", "limit"),
    [(Log(), 1e6, 1e150), (Bilog(), 1e6, 1e150), (Power(-0.5), 1.0, 100 * (2 + WAVE.max()))],
)
def test_an_interval_without_an_end_is_cut_off_with_a_warning(transform, noise, limit):
    model = unsure(transform, noise)
    with pytest.warns(mf.ModelWarning, match="no finite end"):
        upper = model.interval(NEW, observation_noise=True)[1]
    np.testing.assert_allclose(upper, limit)
    with pytest.warns(mf.ModelWarning, match="no finite end"):
        assert torch.stack(model.predict(NEW, observation_noise=True)).isfinite().all()


def test_a_band_draws_the_ends_that_it_is_given():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = mf.plot.band([1, 0], [3, 2], [9, 9], interval=([0.5, 0.25], [8, 7]))
    corners = set(map(tuple, ax.collections[0].get_paths()[0].vertices))
    assert corners == {(0, 0.25), (0, 7), (1, 0.5), (1, 8)}
    pyplot.close("all")
