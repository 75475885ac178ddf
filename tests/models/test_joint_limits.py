import numpy as np
import pytest
import torch
from botorch.sampling import IIDNormalSampler
from torch.testing import assert_close

from mfgp_torch import Ensemble, InputError, Kriging, PhIK

NODES = np.linspace(0, 1, 50)
MANY = torch.linspace(0, 1, 30_000, dtype=torch.float64).unsqueeze(-1)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("conditioned", [False, True])
def test_a_low_rank_model_samples_whole_fields(noise, conditioned):
    members = np.random.default_rng(0).normal(size=(8, 50)).cumsum(1)
    model = PhIK(NODES[::20], np.sin(NODES[::20]), Ensemble(NODES, members), noise=0.5).fit()
    if conditioned:
        model = model.condition_on_observations(MANY[-1:], MANY[-1:])
    posterior, few = model.posterior(MANY, observation_noise=noise), slice(None, None, 7400)
    expected = model.posterior(MANY[few], observation_noise=noise).distribution.covariance_matrix
    root = posterior.distribution.lazy_covariance_matrix.root_decomposition().root
    rows = root.mT @ (MANY == MANY[few].T).double()
    assert_close(rows.T @ rows, expected)
    for samples in (
        posterior.rsample(torch.Size([60])),
        IIDNormalSampler(torch.Size([60]), 0)(posterior),
    ):
        assert 0.4 < ((samples - posterior.mean).square() / posterior.variance).mean() < 2


@pytest.mark.parametrize("noise", [False, True])
def test_too_many_joint_points_are_refused_before_any_work(noise, monkeypatch):
    model = Kriging(NODES[::10], np.sin(5 * NODES[::10]), average=False).fit()
    with monkeypatch.context() as patch:
        patch.setattr("mfgp_torch.solvers.distribution.marginals", None)
        posterior = model.posterior(MANY, observation_noise=noise)
        with pytest.raises(InputError, match="30,000 points needs 7 GB; the limit is 20,000"):
            posterior.rsample()
    expected = model.predict(MANY, observation_noise=noise)
    assert_close((posterior.mean[:, 0], posterior.variance[:, 0]), expected)
    with pytest.raises(InputError, match="limit is 20,000"):
        model.fantasize(MANY[:1], IIDNormalSampler(torch.Size([2]))).posterior(MANY)
