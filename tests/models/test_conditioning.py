"""Conditioning takes what `with_data` takes, and says why where it cannot."""

import warnings

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import mfgp_torch as mf
from tests.models.builders import SPECS, points, truth

SAMPLER = SobolQMCNormalSampler(torch.Size([2]))


def columns(x):
    return {"a": x[:, 0], "b": x[:, 1]}, {"lift": truth(x), "drag": x[:, 0] ** 2}


@pytest.mark.parametrize("outputs", [["lift"], ["lift", "drag"]])
def test_a_dictionary_of_columns_conditions_as_an_array_does(outputs):
    inputs, values = columns(points(10, 0))
    model = mf.Kriging.from_table(inputs | values, ["a", "b"], outputs, noise=1e-4).fit()
    x = points(3, 1)
    inputs, values = columns(x)
    by_name = model.condition_on_observations(inputs, {k: values[k] for k in outputs[::-1]})
    by_position = model.condition_on_observations(x, torch.stack([values[k] for k in outputs], 1))
    assert_close(by_name.predict(points(5, 2)), by_position.predict(points(5, 2)))


@pytest.mark.parametrize("name", SPECS)
def test_conditioning_past_max_rows_is_refused_at_once_or_in_steps(name):
    spec = SPECS[name]
    model, X = spec.build(noise=1e-2, max_rows=60), spec.at(points(61, 5))
    some = model.condition_on_observations(X[:40], X[:40, :1])
    with pytest.raises(mf.InputError, match=r"61 rows.*max_rows is 60"):
        some.condition_on_observations(X[40:], X[40:, :1])
    with pytest.raises(mf.InputError, match="max_rows is 60"):
        model.fantasize(X, SAMPLER)


def curves(seed):
    rng, t, levels = np.random.default_rng(seed), np.linspace(0, 1, 14), []
    for count, bias in (30, 0.4), (9, 0.0):
        x = rng.random((count, 2))
        y = np.sin((3 + t) * x[:, :1]) + x[:, 1:] ** 2 + bias * np.cos(2 * x[:, 1:])
        levels.append((x, y + 0.01 * rng.normal(size=y.shape)))
    return mf.stack_levels(levels)


def test_components_of_noise_do_not_warn_and_their_shared_fit_is_saved(tmp_path):
    with warnings.catch_warnings(action="error"):
        model = mf.CoKriging(*curves(0), multi_output="components").fit()
    assert len(model.basis) > 8 and not all(each.determined for each in model.fit_result)
    mf.save(model, tmp_path / "model")
    assert_close(mf.load(tmp_path / "model").predict(points(4, 1)), model.predict(points(4, 1)))


def test_components_point_to_independent_outputs():
    X, Y = curves(0)
    model = mf.CoKriging(X, Y, multi_output="components")
    for name, second in ("condition_on_observations", Y[:2]), ("fantasize", SAMPLER):
        with pytest.raises(mf.InputError, match="independent outputs"):
            getattr(model, name)(X[:2], second)
