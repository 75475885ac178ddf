"""PyTorch's own ways to copy and move, for the objects that are not regression models."""

import copy
import pickle

import pytest
import torch

import mfgp_torch as mf
from tests.storage.examples import BUILDERS, ENSEMBLES, OTHERS, assert_same, fitted, points

NAMES = [*ENSEMBLES, *OTHERS]


@pytest.mark.parametrize("name", NAMES)
def test_deepcopy_and_pickle(name):
    obj = fitted(name)
    assert_same(copy.deepcopy(obj), obj)
    assert_same(pickle.loads(pickle.dumps(obj)), obj)


@pytest.mark.parametrize("name", [*ENSEMBLES, "Prior", "Solution"])
def test_state_dict_restores_a_fresh_object(name):
    fresh = BUILDERS[name]()
    for tensor in fresh.state_dict().values():
        if tensor.is_floating_point():
            tensor.mul_(1.1)
    fresh.load_state_dict(fitted(name).state_dict())
    assert_same(fresh, fitted(name))


def test_state_dict_restores_a_fresh_learner():
    fresh = mf.ActiveLearner(fitted("CoKriging-linear"), points(25, 70), costs=[1, 4], seed=3)
    fresh.load_state_dict(fitted("ActiveLearner").state_dict())
    assert_same(fresh, fitted("ActiveLearner"))
    assert fresh.ask().equal(fitted("ActiveLearner").ask())


@pytest.mark.parametrize("name", NAMES)
def test_to_keeps_the_answers(name):
    assert_same(copy.deepcopy(fitted(name)).to(torch.device("cpu")), fitted(name))


@pytest.mark.parametrize("name", [*ENSEMBLES, "Prior", "Solution"])
def test_to_moves_every_tensor(name):
    moved = copy.deepcopy(fitted(name)).to("meta")
    for module in moved.modules():
        held = [*vars(module).values(), *module._buffers.values(), *module._parameters.values()]
        assert all(tensor.is_meta for tensor in held if isinstance(tensor, torch.Tensor))
