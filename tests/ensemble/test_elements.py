import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mfgp_torch import Ensemble, InputError, load, save

skfem, meshio = pytest.importorskip("skfem"), pytest.importorskip("meshio")
from skfem.io.meshio import to_meshio  # noqa: E402

RNG = np.random.default_rng(0)
AXIS = np.array([0, 0.2, 0.55, 1])


def planes(X):
    return np.array([1 + X @ np.arange(1, X.shape[1] + 1), X[:, 0] - 2 * X[:, 1]])


def quadrics(X):
    return planes(X) + np.array([X[:, 0] * X[:, -1], X[:, 1] ** 2])


def bent(mesh):
    """The same square or cube, with its inner nodes moved."""
    return type(mesh)(mesh.p + 0.3 * np.sin(np.pi * mesh.p).prod(0) * mesh.p[::-1] ** 2 / 2, mesh.t)


def tensor_mesh(kind):
    return getattr(skfem, kind).init_tensor(*[AXIS] * (2 if kind in ("MeshTri", "MeshQuad") else 3))


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        ("MeshTri", "ElementTriP2"),
        ("MeshQuad", "ElementQuad1"),
        ("MeshQuad", "ElementQuadS2"),
        ("MeshQuad", "ElementQuad2"),
        ("MeshTet", "ElementTetP2"),
        ("MeshHex", "ElementHex1"),
        ("MeshHex", "ElementHexS2"),
        ("MeshHex", "ElementHex2"),
    ],
)
def test_values_equal_scikit_fems(kind, element):
    basis = skfem.Basis(bent(tensor_mesh(kind)), getattr(skfem, element)(), intorder=1)
    members = RNG.normal(size=(3, basis.N))
    X = np.asarray(basis.global_coordinates()).reshape(basis.mesh.dim(), -1).T
    expected = [np.ravel(basis.interpolate(member)) for member in members]
    ensemble = Ensemble.from_mesh(basis, members)
    assert_allclose(ensemble.members_at(X), expected, atol=1e-10)
    points = torch.tensor(X, requires_grad=True)
    ensemble.mean_at(points).sum().backward()
    slopes = basis.interpolate(members.mean(0)).grad.reshape(X.shape[1], -1).T
    assert_allclose(points.grad, slopes, atol=1e-8)


@pytest.mark.parametrize("kind", ["MeshTri", "MeshQuad", "MeshTet", "MeshHex"])
def test_second_order_files_and_their_bare_arrays_hold_quadrics(kind, tmp_path):
    mesh = to_meshio(getattr(skfem, kind + "2").from_mesh(tensor_mesh(kind)))
    dim = mesh.points.shape[1]
    X, members = RNG.random((200, dim)), quadrics(mesh.points)
    mesh.points = np.pad(mesh.points, ((0, 0), (0, 3 - dim)))
    mesh.write(tmp_path / "mesh.vtu")
    mesh = meshio.read(tmp_path / "mesh.vtu")
    for given in ((mesh,), (mesh.points, mesh.cells_dict), (mesh.points, mesh.cells[0].data)):
        assert_allclose(Ensemble.from_mesh(*given, members).members_at(X), quadrics(X), atol=1e-10)


MIXED = meshio.Mesh(
    [[0, 0, 0], [1, 0, 0], [1.2, 1, 0], [0, 1, 0], [2, 0.5, 0]],
    [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])],
)


def test_mixed_cells_of_a_flat_mesh(tmp_path):
    ensemble = Ensemble.from_mesh(MIXED, planes(MIXED.points[:, :2]))
    X = np.array([[0.3, 0.9], [1.5, 0.5], [1.1, 0.5]])
    save(ensemble, file := tmp_path / "file")
    for each in (ensemble, load(file)):
        assert_allclose(each.members_at(X), planes(X))
        assert_allclose(each.members_at(np.c_[X, [0, 0, 0]]), planes(X))
        assert not each.contains([[1.6, 0.78], [-0.01, 0.5]]).any()


def test_wedges_and_pyramids():
    cube = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
    points = np.array([*cube, [0.5, 0.5, 2]])
    cells = {"wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]], "pyramid": [[4, 5, 6, 7, 8]]}
    ensemble, X = (
        Ensemble.from_mesh(points, cells, planes(points)),
        RNG.random((300, 3)) * [1, 1, 2],
    )
    inside = abs(X[:, :2] - 0.5).max(1) < (2 - X[:, 2]) / 2
    assert ensemble.contains(X).tolist() == inside.tolist()
    assert_allclose(ensemble.members_at(X[inside]), planes(X[inside]), atol=1e-9)


@pytest.mark.parametrize("members", [[[1, 5], [3, 9]], [[0, 1, 5], [0, 3, 9]]])
def test_cell_values_with_or_without_those_of_the_boundary(members):
    ensemble = Ensemble.from_mesh(MIXED, members)
    assert_allclose(ensemble.points[:, :2], [[0.55, 0.5], [1.4, 0.5]])
    assert_allclose(ensemble.mean_at([[1.05, 0.5], [1.15, 0.5], [0.55, 0.5]]), [2, 7, 2])
    assert not ensemble.contains([[2, 1]])


@pytest.mark.parametrize("split", [False, True])
def test_sensors_just_off_a_curved_surface(split):
    def cylinder(angle, height, radius=1.0):
        return np.c_[radius * np.cos(angle), radius * np.sin(angle), height]

    angle, height = (a.ravel() for a in np.meshgrid(np.arange(16) * np.pi / 8, AXIS, indexing="ij"))
    first = np.array([4 * i + j for i in range(16) for j in range(3)])[:, None]
    cells = (first + np.array([0, 4, 5, 1])) % 64
    cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]]) if split else cells
    nodes, where = cylinder(angle, height), (RNG.uniform(0, 7, 200), RNG.random(200))
    ensemble, X = Ensemble.from_mesh(nodes, cells, planes(nodes)), cylinder(*where)
    assert_allclose(ensemble.members_at(X), planes(X), atol=0.05)  # the chords are 0.02 inside
    off = cylinder(*where, radius=1.2)
    assert not ensemble.contains(off).any()
    assert Ensemble.from_mesh(nodes, cells, planes(nodes), tolerance=0.25).contains(off).all()


def test_sensors_on_a_curved_boundary():
    mesh, angle = skfem.MeshTri2.init_circle(2), RNG.uniform(0, 7, 100)
    ensemble, X = (
        Ensemble.from_mesh(mesh, planes(mesh.doflocs.T)),
        np.c_[np.cos(angle), np.sin(angle)],
    )
    assert_allclose(ensemble.members_at(X), planes(X), atol=1e-3)
    assert not ensemble.contains(1.02 * X).any()


def test_cells_in_another_order_or_of_an_unknown_type_are_refused():
    mesh = tensor_mesh("MeshHex")
    with pytest.raises(InputError, match="folded"):
        Ensemble.from_mesh(mesh.p.T, mesh.t.T, planes(mesh.p.T))
    with pytest.raises(InputError, match="'polygon'"):
        Ensemble.from_mesh(MIXED.points, {"polygon": [[0, 1, 4, 2, 3]]}, planes(MIXED.points))
