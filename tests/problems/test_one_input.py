import pytest
import torch

from mfgp_torch import metrics, stack_levels
from mfgp_torch.problems import forrester, fusion


def test_forrester_has_its_known_minimum():
    x = torch.linspace(0, 1, 10001, dtype=torch.float64)
    value, row = forrester.high(x).min(0)
    assert (float(x[row]), float(value)) == pytest.approx((0.7572, -6.0207), abs=1e-4)
    assert float(forrester.low([0.0])) == pytest.approx(-8.4864, abs=1e-4)


@pytest.mark.parametrize("example", fusion.EXAMPLES.values())
def test_fusion_designs_are_seeded_and_fill_the_range(example):
    assert torch.equal(stack_levels(example.levels(1))[1], stack_levels(example.levels(1))[1])
    assert not torch.equal(example.levels(1)[0][0], example.levels(2)[0][0])
    for (X, _), size in zip(example.levels(1), example.sizes, strict=True):
        assert sorted((X[:, 0] * size / example.upper).long().tolist()) == list(range(size))
    X, y = example.validation(count=4000)
    assert metrics.rmse(example.truth(X), y) == pytest.approx(example.noise_sd, rel=0.05)


def test_each_simulator_of_example_three_is_better_on_one_half():
    example = fusion.EXAMPLES[3]
    left, right = torch.linspace(0, 10, 100).chunk(2)
    for x, (good, bad) in [(left, example.simulators), (right, example.simulators[::-1])]:
        assert metrics.rmse(good(x), example.truth(x)) < metrics.rmse(bad(x), example.truth(x))
