"""The sampler on Gaussian likelihoods, whose posterior and evidence are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from mfgp_torch.fitting.sampling import sample, thinned


class Gaussians:
    centres = np.array([[1.0, -2.0, 0.0, 0.5], [0.0, 0.0, 3.0, 0.0]])
    precisions = np.array([[50.0, 4.0, 0.0, 400.0], [1.0, 0.0, 9.0, 2.0]])

    def log_likelihood(self, z, structure):
        return -(self.precisions[structure] * (z - self.centres[structure]) ** 2).sum(1) / 2

    def curvature(self, z, structure):
        precision = self.precisions[structure]
        return precision * (self.centres[structure] - z), precision[:, None] * np.eye(4)


@pytest.fixture(scope="module")
def populations():
    return sample(Gaussians(), np.zeros((2, 4)), 600, 4)


def test_the_evidence(populations):
    a, c = Gaussians.precisions, Gaussians.centres
    expected = -(np.log1p(a) + a / (1 + a) * c**2).sum(1) / 2
    assert_allclose([logsumexp(each.log_weights()) for each in populations], expected, atol=0.1)


def test_the_members_follow_the_shares_and_the_posterior(populations):
    z, structure, weights = thinned(populations, np.array([0.7, 0.3]), 2000)
    assert_allclose(np.bincount(structure, weights), [0.7, 0.3], atol=1e-3)
    for index, (a, c) in enumerate(zip(Gaussians.precisions, Gaussians.centres, strict=True)):
        mean = np.average(z[structure == index], 0, weights[structure == index])
        assert (abs(mean - a * c / (1 + a)) < 0.2 / np.sqrt(1 + a)).all()
