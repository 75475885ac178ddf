import pytest
import torch

from mfgp_torch.problems import rastrigin


def test_values_at_the_corner_and_the_centre():
    X = torch.tensor([[0.0] * 6, [0.5] * 6])
    assert rastrigin.high(X).tolist() == pytest.approx([-40, 81.5])
    assert rastrigin.low(X).tolist() == pytest.approx([-38.8, 84.2])


def test_training_data_has_the_stated_noise_and_range():
    X, Y = rastrigin.training_data(4000, 4000, extrapolation=True)
    assert X[:, 0].max() < 0.5 < 0.99 < X[:, 1].max()
    for level, (function, noise) in enumerate([(rastrigin.low, 0.002), (rastrigin.high, 0.001)]):
        rows = X[:, -1] == level
        assert (Y[rows, 0] - function(X[rows, :-1])).var().item() == pytest.approx(noise, rel=0.1)
