"""Values between and at the nodes, against SciPy and exact polynomials."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay

from mfgp_torch import InputError
from mfgp_torch.ensemble import Ensemble


def close(actual, expected, atol=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def planes(X):
    """Four members that are linear in the inputs."""
    X = np.asarray(X)
    return np.random.default_rng(0).normal(size=(4, X.shape[1])) @ X.T + np.arange(4)[:, None]


def nodes_of(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def l_shape():
    points = nodes_of([np.linspace(0, 1, 9)] * 2)
    cells = Delaunay(points).simplices
    centres = points[cells].mean(1)
    hole = (np.abs(centres - 0.1875) < 0.0625).all(-1)
    return points, cells[~hole & ~(centres > 0.5).all(-1)]


@given(st.integers(1, 4), st.integers(0, 1000))
def test_grid_equals_scipy_with_shuffled_uneven_axes(dim, seed):
    rng = np.random.default_rng(seed)
    axes = [np.r_[0, np.sort(rng.random(rng.integers(0, 4))), 1] for _ in range(dim)]
    members = rng.normal(size=(3, *map(len, axes)))
    orders = [rng.permutation(len(axis)) for axis in axes]
    shuffled = [axis[order] for axis, order in zip(axes, orders, strict=True)]
    values = members[np.ix_(range(3), *orders)]
    ensemble = Ensemble.from_grid(shuffled, values)
    X = rng.random((20, dim))
    close(ensemble.members_at(X).T, RegularGridInterpolator(axes, np.moveaxis(members, 0, -1))(X))
    close(ensemble.points, nodes_of(shuffled), 0)
    close(ensemble.members_at(ensemble.points), values.reshape(3, -1), 1e-14)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_scattered_equals_scipy_and_refuses_the_same_points(dim):
    rng = np.random.default_rng(dim)
    points, members, X = rng.random((60, dim)), rng.normal(size=(5, 60)), rng.random((60, dim))
    ensemble = Ensemble(points, members)
    expected = LinearNDInterpolator(points, members.T, rescale=True)(X)
    inside = ~np.isnan(expected[:, 0])
    close(ensemble.members_at(X[inside]).T, expected[inside])
    with pytest.raises(InputError, match=f"row {inside.argmin()} ") as caught:
        ensemble.evaluate(X)
    assert caught.value.row == inside.argmin()
    distance = (((X[~inside, None] - points) / np.ptp(points, axis=0)) ** 2).sum(-1)
    close(ensemble.with_extrapolation().members_at(X[~inside]), members[:, distance.argmin(1)])


@given(st.integers(1, 3), st.integers(0, 1000))
def test_units_order_and_repeats_do_not_matter(dim, seed):
    rng = np.random.default_rng(seed)
    # A lattice with gaps is full of ties, which the triangulation must break alike.
    points = nodes_of([np.linspace(0, 1, 5)] * dim)
    points = points[(rng.random(len(points)) < 0.8) | (points % 1 == 0).all(-1)]
    members, X = rng.normal(size=(3, len(points))), rng.random((30, dim))
    scale, shift = np.array([2e-9, 1e6, 1.0])[:dim], np.array([0, -3e6, 1e3])[:dim]
    order = np.r_[rng.permutation(len(points)), 0, 1]
    other = Ensemble(points[order] * scale + shift, members[:, order])
    close(other.members_at(X * scale + shift), Ensemble(points, members).members_at(X), 1e-9)


def test_points_that_form_a_grid_are_interpolated_as_one():
    rng = np.random.default_rng(0)
    axes = [np.linspace(0, 1, 3)] * 6
    members, order, X = rng.normal(size=(2, 729)), rng.permutation(729), rng.random((5, 6))
    ensemble = Ensemble(nodes_of(axes)[order], members[:, order])
    close(ensemble.points, nodes_of(axes)[order], 0)
    grid = Ensemble.from_grid(axes, members.reshape(2, *[3] * 6))
    close(ensemble.members_at(X), grid.members_at(X))


def test_repeated_axis_values_and_axes_of_one_value():
    axes = [[0.0, 1.0, 1.0, 2.0], [5.0]]
    ensemble = Ensemble.from_grid(axes, planes(nodes_of(axes)).reshape(4, 4, 1))
    close(ensemble.members_at([[1.3, 5.0]]), planes([[1.3, 5.0]]))
    with pytest.raises(InputError, match="outside"):
        ensemble.evaluate([[1.3, 5.1]])


@pytest.mark.parametrize("span", [1, 2])
def test_points_on_a_line_or_a_plane(span):
    rng = np.random.default_rng(span)
    frame = rng.normal(size=(span, 5)) * [1, 1, 1, 1, 0]
    points = rng.random((40, span)) @ frame + 3
    ensemble = Ensemble(points, planes(points))
    X = points.reshape(4, 10, 5).mean(1)
    close(ensemble.members_at(X), planes(X))
    with pytest.raises(InputError, match="outside"):
        ensemble.evaluate(X + np.array([0, 0.01, 0, 0, 0]))


def test_too_many_dimensions_leave_only_the_nodes():
    points = np.random.default_rng(0).random((300, 14))
    ensemble = Ensemble(points, planes(points))
    close(ensemble.members_at(points[:9]), planes(points[:9]))
    with pytest.raises(InputError, match="cannot be triangulated"):
        ensemble.evaluate(points[:1] + 0.01)
    close(ensemble.with_extrapolation().members_at(points[:1] + 0.01), planes(points[:1]))


def test_smooth_is_exact_for_parabolas_and_has_a_continuous_gradient():
    rng = np.random.default_rng(0)
    axes = [np.array([0, 0.1, 0.35, 0.5, 0.9, 1]), np.array([1, 0.7, 0])]
    X = rng.random((50, 2))

    def parabolas(X):
        return planes(X**2) + planes(X)[::-1] * X[:, 0]

    members = parabolas(nodes_of(axes)).reshape(4, 6, 3)
    close(Ensemble.from_grid(axes, members, smooth=True).members_at(X), parabolas(X))

    rough = rng.normal(size=(2, 6, 3))
    rough[:, 4, 0] = np.nan
    X = torch.tensor([[0.5 - 1e-9, 0.6], [0.5 + 1e-9, 0.6]], dtype=torch.float64).requires_grad_()
    for smooth in (True, False):
        mean = Ensemble.from_grid(axes, rough, smooth=smooth).mean_at(X)
        left, right = torch.autograd.grad(mean.sum(), X)[0]
        assert bool((left - right).norm() < 1e-5) == smooth


def test_masked_cells():
    axes = [np.arange(4.0), np.arange(3.0)]
    members = planes(nodes_of(axes)).reshape(4, 4, 3)
    members[:, 1] = np.nan
    ensemble = Ensemble.from_grid(axes, members)
    assert len(ensemble.points) == 9
    close(ensemble.members_at(ensemble.points), planes(ensemble.points))
    # Nothing leaks across the masked wall.
    close(ensemble.members_at([[0.4, 0.5], [1.6, 1.0]]), planes([[0, 0.5], [2, 1]]))
    for point in ([1.0, 1.0], [0.6, 0.2]):
        with pytest.raises(InputError, match=r"row 1 .* masked cell"):
            ensemble.evaluate([[2.0, 2.0], point])
    nearest = ensemble.with_extrapolation("nearest")
    close(nearest.members_at([[0.6, 0.2], [9.0, 0.5]]), planes([[0, 0], [3, 0.5]]))


def test_float32_edges_are_inside():
    axis = np.array([0.1, 0.4, 0.7], dtype=np.float32)
    close(
        Ensemble(axis, planes(axis[:, None])).members_at([0.1, 0.7]), planes([[0.1], [0.7]]), 1e-7
    )
    triangle = np.array([[0.1, 0.1], [0.7, 0.1], [0.1, 0.7]], dtype=np.float32)
    X = [[0.4, 0.4], [0.3, 0.1], [0.7, 0.1]]
    close(Ensemble(triangle, planes(triangle)).members_at(X), planes(X), 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_edge_of_a_rotated_lattice_joins_only_neighbours(dtype):
    points = (nodes_of([np.arange(15.0)] * 2) @ [[0.8, 0.6], [-0.6, 0.8]]).astype(dtype)
    members = np.random.default_rng(0).normal(size=(2, 225))
    X = (points[:14].astype(float) + points[1:15]) / 2
    close(Ensemble(points, members).members_at(X), (members[:, :14] + members[:, 1:15]) / 2, 1e-4)


def test_mesh_respects_holes_and_concave_edges():
    points, cells = l_shape()
    ensemble = Ensemble.from_mesh(points, cells, planes(points))
    X = [[0.3, 0.3], [0.9, 0.5], [0.125, 0.2], [0.01, 0.99]]
    close(ensemble.members_at(X), planes(X))
    for point in ([0.2, 0.2], [0.6, 0.6], [0.9, 0.501]):
        with pytest.raises(InputError, match="in a hole"):
            ensemble.evaluate([point])


def test_a_masked_node_leaves_a_hole():
    points, cells = l_shape()
    members = planes(points)
    members[:, (points == [0.75, 0.25]).all(-1)] = np.nan
    ensemble = Ensemble.from_mesh(points, cells, members)
    close(ensemble.members_at([[0.95, 0.2]]), planes([[0.95, 0.2]]))
    with pytest.raises(InputError, match="in a hole"):
        ensemble.evaluate([[0.76, 0.26]])


def test_graded_tetrahedra():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 3)) * 10 ** rng.uniform(-3, 0, size=(400, 1))
    cells, members = Delaunay(points).simplices, rng.normal(size=(3, 400))
    shares = rng.dirichlet(np.ones(4), size=len(cells))
    X = np.einsum("ck,ckd->cd", shares, points[cells])
    expected = np.einsum("ck,mck->mc", shares, members[:, cells])
    close(Ensemble.from_mesh(points, cells, members).members_at(X), expected, 1e-8)


@pytest.mark.parametrize("kind", ["grid", "smooth", "scattered"])
def test_gradients_are_right_at_nodes_edges_and_between(kind):
    axes = [np.linspace(0, 1, 4), np.linspace(0, 1, 5)]
    points = nodes_of(axes)
    if kind == "scattered":
        points = np.delete(points, 7, axis=0)
        ensemble = Ensemble(points, planes(points))
    else:
        members = planes(points).reshape(4, 4, 5)
        ensemble = Ensemble.from_grid(axes, members, smooth=kind == "smooth")
    X = torch.tensor(np.r_[points, [[0.31, 0.77]]], requires_grad=True)
    mean, features = ensemble.evaluate(X)
    slope = np.diff(planes([[0, 0], [1, 0], [1, 1]]).mean(0))
    close(torch.autograd.grad(mean.sum(), X)[0], np.tile(slope, (len(X), 1)))
    close(features.detach()[:-1], ensemble.evaluate(points)[1], 0)
    assert torch.autograd.gradcheck(ensemble.evaluate, X[-1:].detach().requires_grad_())
