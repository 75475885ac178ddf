"""A structure is one class and one entry in a list."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mfgp_torch as mf
from mfgp_torch.fitting import state
from mfgp_torch.metrics import rrms
from mfgp_torch.priors import structures
from mfgp_torch.priors.structures.base import Normal, OwnSamples, per_sample


class Rectified(structures.Linear):
    """Adds a multiple of the positive part of what lies below."""

    def priors(self):
        return {"variance": Normal(0.0, 1.0)}

    def samples(self, draws, unit, to_k):
        return OwnSamples(unit * np.exp(draws["variance"]))

    @staticmethod
    def covariance(parameters, k, a, b):
        right = per_sample(parameters[:, 0], k.ndim) * b.u.relu().unsqueeze(-2)
        return a.u.relu().unsqueeze(-1) * right, (a.u > 0).unsqueeze(-1) * right

    @staticmethod
    def variance(parameters, k, a):
        return per_sample(parameters[:, 0], k.ndim + 1) * a.u.relu().square()


@pytest.mark.parametrize("seed", range(3))
def test_a_new_structure_is_sampled_weighed_and_saved(seed, monkeypatch, tmp_path):
    low, high, test = np.split(np.random.default_rng(seed).random(252), [40, 52])
    level = np.sin(12 * low).mean()

    def top(x):
        return 2 * np.maximum(np.sin(12 * x) - level, 0)

    data = mf.stack_levels([(low, np.sin(12 * low)), (high, top(high))])
    without = mf.CoKriging(*data).fit()
    for module in (structures, state):
        monkeypatch.setattr(module, "STRUCTURES", (*module.STRUCTURES, Rectified))
    model = mf.CoKriging(*data).fit()
    mean, variance = model.predict(test)
    assert model.fit_result.averaged[-1].weight > 0.9
    assert rrms(mean, top(test)) < 0.2 * rrms(without.predict(test)[0], top(test))
    joint = model.posterior(torch.as_tensor(np.c_[test, 0 * test + 1])).distribution
    assert torch.linalg.eigvalsh(joint.covariance_matrix).min() > -1e-9

    mf.save(model, tmp_path / "model")
    assert_allclose(mf.load(tmp_path / "model").predict(test)[1], variance)
    monkeypatch.undo()
    with pytest.raises(mf.InputError, match="upgrade mfgp_torch"):
        mf.load(tmp_path / "model")
