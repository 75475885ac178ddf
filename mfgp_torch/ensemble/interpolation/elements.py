"""Isoparametric finite elements of the first and second order, numbered as in VTK and meshio."""

from functools import cache
from itertools import product

import numpy as np

# Each shape is a product of simplices: their dimensions, its corners, and then the corners that
# each further node lies amid.
_SHAPES = {
    "line": ((1,), "0 1", "01"),
    "triangle": ((2,), "00 10 01", "01 12 20"),
    "quad": ((1, 1), "00 10 11 01", "01 12 23 30 0123"),
    "tetra": ((3,), "000 100 010 001", "01 12 20 03 13 23"),
    "wedge": ((2, 1), "000 100 010 001 101 011", "01 12 20 34 45 53 03 14 25 0143 1254 2035"),
    "hexahedron": (
        (1, 1, 1),
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
    ),
}
CELL_TYPES = (
    *("line", "line3", "triangle", "triangle6", "quad", "quad8", "quad9", "tetra", "tetra10"),
    *("wedge", "wedge15", "wedge18", "hexahedron", "hexahedron20", "hexahedron27"),
)


class Element:
    """The reference cell of one of `CELL_TYPES`, with its `k x r` `nodes` and shape functions."""

    def __init__(self, name: str) -> None:
        shape = name.rstrip("0123456789")
        sizes, corners, amid = _SHAPES[shape]
        nodes = np.array([list(corner) for corner in corners.split()], dtype=float)
        self.corners, self.dim = nodes.shape
        further = [nodes[list(map(int, each))].mean(0) for each in amid.split()]
        self.nodes = np.vstack([nodes, *further])[: int(name[len(shape) :] or len(nodes))]
        owners = np.repeat(range(len(sizes)), sizes)
        self.same_simplex = (owners[:, None] == owners).astype(float)
        # The lowest monomials give the linear, then the serendipity, then the full quadratic cell.
        powers = np.array(list(product(range(3), repeat=self.dim)))
        degrees = powers @ (owners[:, None] == range(len(sizes)))
        order = np.argsort((degrees == 2).sum(1) + 9 * (degrees > 2).any(1), kind="stable")
        self.powers = powers[order[: len(self.nodes)]]
        self.coefficients = np.linalg.inv(_monomials(self.nodes, self.powers))

    def weights(self, local: np.ndarray) -> np.ndarray:
        """The `N x k` shape functions at `N x r` reference points."""
        return _monomials(local, self.powers) @ self.coefficients

    def slopes(self, local: np.ndarray) -> np.ndarray:
        """Their `N x r x k` derivatives."""
        lowered = (self.powers - np.eye(self.dim, dtype=int)[:, None]).clip(min=0)
        return (_monomials(local, lowered) * self.powers.T) @ self.coefficients

    def invert(self, nodes: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, ...]:
        """Project `N x d` points on cells with `N x k x d` nodes, by Gauss-Newton steps.

        Returns:
            The `N x k` weights of a nearest point in the cell, their `N x d x k` gradients, the
            distance to that point, and the part of it that is normal to the cell.
        """
        nodes, X = nodes - nodes[:, :1], X - nodes[:, 0]
        local, moving = np.tile(self.nodes.mean(0), (len(X), 1)), np.arange(len(X))
        for _ in range(20):
            at, cells = local[moving], nodes[moving]
            miss = X[moving, None] - self.weights(at)[:, None] @ cells
            local[moving] = (at + (miss @ _inverse(self.slopes(at) @ cells))[:, 0]).clip(-0.5, 1.5)
            moving = moving[np.abs(local[moving] - at).max(-1) > 1e-9]
        local = local.clip(min=0)
        local /= (local @ self.same_simplex).clip(min=1)
        weights, slopes = self.weights(local), self.slopes(local)
        miss, inverse = X[:, None] - weights[:, None] @ nodes, _inverse(slopes @ nodes)
        normal = miss - miss @ inverse @ slopes @ nodes
        return weights, inverse @ slopes, *np.linalg.norm([miss, normal], axis=-1)[..., 0]


element = cache(Element)


def _monomials(local: np.ndarray, powers: np.ndarray) -> np.ndarray:
    table = np.stack([np.ones_like(local), local, local * local], -1)
    return table[:, np.arange(local.shape[1]), powers].prod(-1)


def _inverse(tangents: np.ndarray) -> np.ndarray:
    """The `N x d x r` pseudo-inverses. Scaling each tangent first keeps thin cells accurate."""
    lengths = np.linalg.norm(tangents, axis=-1, keepdims=True).clip(min=1e-150)
    unit = tangents / lengths
    gram = unit @ unit.swapaxes(1, 2) + 1e-14 * np.eye(unit.shape[1])
    return (np.linalg.solve(gram, unit) / lengths).swapaxes(1, 2)
