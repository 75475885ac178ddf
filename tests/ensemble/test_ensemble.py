"""Moments, derived ensembles, storage and input checks."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mfgp_torch import InputError, ModelWarning
from mfgp_torch.ensemble import Ensemble, select_members
from mfgp_torch.kernels import EnsembleKernel
from mfgp_torch.means import EnsembleMean
from mfgp_torch.problems import branin

rng = np.random.default_rng(0)
POINTS = np.r_[[[0, 0], [0, 1], [1, 0], [1, 1]], rng.random((26, 2))]
PARAMETERS = branin.samples(7)
X = torch.tensor(rng.random((6, 2)))


def model(X):
    return branin.model(PARAMETERS.to(X.device), X)


MEMBERS = model(torch.tensor(POINTS)).numpy()


def covariance(ensemble, X):
    features = ensemble.evaluate(X)[1]
    return features @ features.mT


def bifidelity():
    low = branin.ensemble(5, 7)
    indices = select_members(low, 3)
    return Ensemble.bifidelity(low, Ensemble(POINTS, MEMBERS[indices]), indices)


KINDS = {
    "scattered": lambda: Ensemble(POINTS, MEMBERS),
    "grid": lambda: branin.ensemble(6, 7, smooth=True).with_extrapolation().with_taper(0.5),
    "function": lambda: Ensemble.from_function(model),
    "weighted function": lambda: Ensemble.from_function(model).with_weights(np.arange(7.0)),
    "compressed": lambda: branin.ensemble(6, 7).compress(2),
    "bifidelity": bifidelity,
    "multilevel": lambda: Ensemble.multilevel(
        branin.ensemble(4, 9), [(Ensemble(POINTS, MEMBERS), branin.ensemble(4, 7))]
    ),
}
every_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)


@pytest.mark.parametrize("kind", ["scattered", "function"])
def test_moments_equal_numpy(kind):
    ensemble = KINDS[kind]()
    assert_allclose(ensemble.mean_at(POINTS), MEMBERS.mean(0), rtol=1e-13)
    assert_allclose(covariance(ensemble, POINTS), np.cov(MEMBERS.T), atol=1e-10)
    assert (ensemble.rank, ensemble.num_members) == (7, 7)


@every_kind
def test_batches_and_empty_inputs(build):
    ensemble = build()
    mean, features = ensemble.evaluate(X.reshape(3, 1, 2, 2))
    assert features.shape == (3, 1, 2, ensemble.rank)
    assert_allclose(mean.flatten(), ensemble.mean_at(X))
    assert ensemble.evaluate(X[:0])[1].shape == (0, ensemble.rank)


@every_kind
def test_copies_and_records_give_the_same_values(build):
    ensemble, file = build(), io.BytesIO()
    expected = ensemble.members_at(X)
    torch.save(ensemble._to_record() | {"fn": None}, file)
    file.seek(0)
    restored = Ensemble._from_record(torch.load(file, weights_only=True), fn=model)
    for twin in (restored, copy.deepcopy(ensemble), pickle.loads(pickle.dumps(ensemble))):
        assert torch.equal(twin.members_at(X), expected)
        assert twin.extrapolate == ensemble.extrapolate
        assert ensemble.taper is None or torch.equal(twin.taper(X, X), ensemble.taper(X, X))


@every_kind
def test_single_precision_tables(build):
    assert_allclose(build().float().members_at(X.float()), build().members_at(X), atol=1e-2)


def test_load_state_dict_replaces_the_nodes():
    ensemble, other = Ensemble(POINTS, MEMBERS), Ensemble(POINTS[::-1, ::-1], MEMBERS[:, ::-1])
    ensemble.mean_at(X)
    ensemble.load_state_dict(other.state_dict())
    assert torch.equal(ensemble.mean_at(X), other.mean_at(X))


def test_new_tensors_take_the_device_of_the_data():
    points, members, weights = torch.tensor(POINTS), torch.tensor(MEMBERS), torch.ones(7)
    axis = torch.linspace(0, 1, 5)

    def values():
        grid = Ensemble.from_grid([axis, axis], members[:, :25].reshape(7, 5, 5), smooth=True)
        mesh = Ensemble(points, members).with_weights(weights).compress(3).with_taper(0.3)
        indices = select_members(grid, 3)
        lifted = Ensemble.bifidelity(grid, Ensemble(points, members[indices]), indices)
        levels = Ensemble.multilevel(grid, [(Ensemble(points, members), grid)])
        return torch.cat([part.members_at(X) for part in (grid, mesh, lifted, levels)])

    expected = values()
    with torch.device("meta"):
        assert torch.equal(values(), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@every_kind
def test_cuda(build):
    assert_allclose(build().cuda().members_at(X.cuda()).cpu(), build().members_at(X))


def test_the_callers_data_is_neither_changed_nor_shared():
    points, members = torch.tensor(POINTS), torch.tensor(MEMBERS)
    ensemble = Ensemble(points, members)
    assert_allclose(members, MEMBERS, rtol=0)
    expected = Ensemble(POINTS.tolist(), list(members)).members_at(X)
    for tensor in (points, members, ensemble.points, ensemble.bounds, *ensemble.evaluate(POINTS)):
        tensor.zero_()
    assert torch.equal(ensemble.members_at(X), expected)


def test_no_spread_is_left_where_members_agree():
    members = MEMBERS.copy()
    members[:, 5] = 0.1
    ensemble = Ensemble(POINTS, members)
    for derived in (ensemble, ensemble.compress(3), ensemble.with_weights(np.arange(7.0))):
        mean, features = derived.evaluate(POINTS[5:6])
        assert mean == 0.1 and not features.any()


def test_gauss_weights_give_exact_moments():
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    x = np.linspace(0, 1, 5)
    members = np.outer(nodes, x) + np.outer(nodes**2, x**2)
    ensemble = Ensemble(x, members).with_weights(weights)
    assert_allclose(ensemble.mean_at(x), x**2, atol=1e-14)
    assert_allclose(covariance(ensemble, x), np.outer(x, x) + 2 * np.outer(x, x) ** 2, atol=1e-14)
    assert_allclose(ensemble.members_at(x), members, atol=1e-13)


def test_negative_weights_give_the_nearest_valid_covariance():
    weights = np.array([-0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2])
    anomalies = MEMBERS - weights @ MEMBERS
    values, vectors = np.linalg.eigh(anomalies.T * weights @ anomalies)
    with pytest.warns(ModelWarning, match="negative"):
        ensemble = Ensemble(POINTS, MEMBERS).with_weights(weights)
    assert_allclose(ensemble.mean_at(POINTS), weights @ MEMBERS)
    assert_allclose(covariance(ensemble, POINTS), vectors * values.clip(0) @ vectors.T, atol=1e-8)


@pytest.mark.parametrize("kind", ["scattered", "function"])
def test_compression_keeps_the_leading_eigenvectors(kind):
    values, vectors = np.linalg.eigh(np.cov(MEMBERS.T))
    ensemble = KINDS[kind]()
    small = ensemble.compress(2, points=POINTS)
    kept = vectors[:, -2:]
    assert_allclose(covariance(small, POINTS), kept * values[-2:] @ kept.T, atol=1e-9)
    mean = MEMBERS.mean(0)
    assert_allclose(small.members_at(POINTS), mean + (MEMBERS - mean) @ kept @ kept.T)
    share = values[-3:].sum() / values.sum()
    ranks = [
        ensemble.compress(share=s, points=POINTS).rank for s in (share - 1e-9, share + 1e-9, 1)
    ]
    assert ranks == [3, 4, 6]


def test_compression_with_quadrature_looks_only_at_weighted_points():
    small = Ensemble(POINTS, MEMBERS).compress(2, quadrature=np.isin(np.arange(30), (8, 9)))
    assert_allclose(small.members_at(POINTS[8:10]), MEMBERS[:, 8:10])


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_taper_is_a_compact_correlation(dim):
    points = torch.tensor(np.random.default_rng(dim).random((80, dim)), requires_grad=True)
    matrix = Ensemble.from_function(model).with_taper([0.8] * dim).taper(points, points)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-12
    assert (matrix.diagonal() == 1).all()
    assert torch.equal(matrix > 0, torch.cdist(points, points) < 0.8)
    assert torch.autograd.grad(matrix.sum(), points)[0].isfinite().all()


def test_a_function_outside_torch_warns_when_gradients_are_needed():
    ensemble = Ensemble.from_function(lambda X: model(X).detach().numpy())
    assert_allclose(ensemble.members_at(X), model(X))
    with pytest.warns(ModelWarning, match="not differentiable"):
        ensemble.evaluate(X.clone().requires_grad_())


def spoilt(value):
    members = MEMBERS.copy()
    members[2, 11] = value
    return members


BAD = {
    "one member": lambda e: Ensemble(POINTS, MEMBERS[:1]),
    "has one member": lambda e: Ensemble(POINTS, MEMBERS[0]),
    "swapped": lambda e: Ensemble(POINTS, MEMBERS.T),
    "Member 0 is NaN everywhere": lambda e: Ensemble([0, 1], [[np.nan] * 2, [0, 1], [1, 2]]),
    r"inf in member 2 at point \[1, 5\]": lambda e: Ensemble.from_grid(
        [range(5), range(6)], spoilt(np.inf).reshape(7, 5, 6)
    ),
    "every point is masked": lambda e: Ensemble(POINTS, MEMBERS * np.nan),
    "rows 0 and 29": lambda e: Ensemble(POINTS[[*range(29), 0]], MEMBERS),
    "points holds NaN": lambda e: Ensemble(POINTS * np.nan, MEMBERS),
    "M x 6 x 5": lambda e: Ensemble.from_grid([range(6), range(5)], MEMBERS.reshape(7, 5, 6)),
    "list of coordinate vectors": lambda e: Ensemble.from_grid(np.arange(30), MEMBERS),
    "cells holds .* row 1": lambda e: Ensemble.from_mesh(POINTS, [[0, 1, 2], [1, 2, 30]], MEMBERS),
    "fits no cell": lambda e: Ensemble.from_mesh(POINTS, [[0, 1, 2, 3, 4]], MEMBERS),
    "extrapolate is": lambda e: Ensemble(POINTS, MEMBERS, extrapolate="linear"),
    "N x 2": lambda e: e.evaluate(np.zeros((4, 3))),
    "row 1 .* NaN": lambda e: e.with_extrapolation().evaluate([[0, 0], [0, np.nan]]),
    "fn returned shape": lambda e: Ensemble.from_function(lambda X: model(X).T).evaluate(X),
    "fn returns NaN": lambda e: Ensemble.from_function(lambda X: (-X.T).log()).evaluate(X),
    "pass points=": lambda e: Ensemble.from_function(model).compress(2),
    "pass it again": lambda e: Ensemble._from_record(Ensemble.from_function(model)._to_record()),
    "weights has 3": lambda e: e.with_weights([1, 1, 1]),
    "before combining": lambda e: KINDS["multilevel"]().with_weights(np.ones(9)),
    "radius": lambda e: e.with_taper([1, 0]),
    "Pass rank": lambda e: e.compress(),
    "rank is 0.9": lambda e: e.compress(0.9),
    "share is 95": lambda e: e.compress(share=95),
    "quadrature holds -1": lambda e: e.compress(2, quadrature=-np.ones(30)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(InputError, match=message):
        BAD[message](Ensemble(POINTS, MEMBERS))


def test_contains_leaves_out_masks_and_the_outside():
    members = np.random.default_rng(0).normal(size=(3, 3, 3))
    members[:, 0, 0] = np.nan
    ensemble = Ensemble.from_grid([[0, 1, 2]] * 2, members, extrapolate="nearest")
    points = [[0.1, 0.1], [1.5, 0.2], [2.5, 1], [np.nan, 1], [2, 2]]
    assert ensemble.contains(points).tolist() == [False, True, False, False, True]


@pytest.mark.parametrize("block", [EnsembleKernel, EnsembleMean])
def test_a_kernel_or_mean_never_changes_the_callers_ensemble(block):
    x, members = np.linspace(0, 1, 5), 1e5 + np.random.default_rng(0).normal(size=(3, 5))
    ensemble = Ensemble(x, members)
    block(ensemble).float()
    block(ensemble).load_state_dict(block(Ensemble(x, -members)).state_dict())
    np.testing.assert_allclose(ensemble.members_at(x), members, rtol=1e-14)
