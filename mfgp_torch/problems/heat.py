"""Steady nonlinear heat conduction in a plate with two cavities, by linear finite elements.

From Yang, Zhu and Li, "When Bifidelity Meets CoKriging", section 3.2. The true conductivity is
`1 + exp(0.02 T)`; the random model's, `0.1 + xi T`, is too small and of the wrong form. The bottom
and top temperatures are given, a flux of 20 enters on the right and leaves on the left, and the
cavities are insulated.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.spatial import Delaunay
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.ensemble import Ensemble, simulate
from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from skfem import CellBasis, DiscreteField
    from skfem.assembly.form.form import FormExtraParams

FINE, COARSE = 0.017, 0.075
"""Node spacings that give about the paper's 1,319 and 96 nodes."""

_CAVITIES = ((-0.3, 0.1), (0.2, 0.15))  # centre's x, and radius
_OfTemperature = Callable[[np.ndarray], np.ndarray | float]


def mesh(spacing: float = FINE) -> tuple[Tensor, Tensor]:
    """Return `P x 2` nodes and `C x 3` triangles."""
    points, cells = _triangulation(spacing)
    return torch.tensor(points), torch.tensor(cells, dtype=torch.long)


def sensors() -> Tensor:
    """Return the paper's six observation points."""
    points = [(x, y) for x in (-0.4, -0.05, 0.4) for y in (-0.1, 0.1)]
    return torch.tensor(points, dtype=torch.float64)


def dirichlet(spacing: float = FINE) -> tuple[Tensor, Tensor]:
    """Return the `n x 2` nodes of the bottom and top edges, and their given temperatures."""
    points = _triangulation(spacing)[0]
    fixed, values = _boundary_values(points)
    return torch.tensor(points[fixed]), torch.tensor(values)


def truth(X: ArrayLike) -> Tensor:
    """Return the temperature (`...`) for the true conductivity at `... x 2` points."""
    return _reference().mean_at(X)


def samples(count: int = 400, seed: int = 0) -> Tensor:
    """Draw `count` values of `xi`, uniform on [0.0012, 0.0108]."""
    generator = torch.Generator().manual_seed(seed)
    return 0.0012 + 0.0096 * torch.rand(count, dtype=torch.float64, generator=generator)


def solve(xi: float | Tensor, spacing: float = FINE) -> Tensor:
    """Return the random model's temperature at the `P` nodes of `mesh(spacing)`."""
    slope = float(xi)
    return _newton(lambda T: 0.1 + slope * T, lambda T: slope, spacing)


def ensemble(spacing: float = FINE, count: int = 400, seed: int = 0, **options: Any) -> Ensemble:
    """Return `count` runs of the random model; `options` are passed to `simulate`."""
    members = simulate(partial(solve, spacing=spacing), samples(count, seed), **options)
    return Ensemble.from_mesh(*mesh(spacing), members)


@cache
def _reference() -> Ensemble:
    field = _newton(lambda T: 1 + np.exp(0.02 * T), lambda T: 0.02 * np.exp(0.02 * T), FINE)
    return Ensemble.from_mesh(*mesh(), field.expand(2, -1))


def _newton(conductivity: _OfTemperature, slope: _OfTemperature, spacing: float) -> Tensor:
    skfem = import_extra("skfem", "problems")

    def residual(v: "DiscreteField", w: "FormExtraParams") -> np.ndarray:
        return conductivity(np.asarray(w.field)) * (w.field.grad * v.grad).sum(0)

    def jacobian(u: "DiscreteField", v: "DiscreteField", w: "FormExtraParams") -> np.ndarray:
        return ((w.kappa * u.grad + u * w.drift) * v.grad).sum(0)

    basis, inflow = _discretisation(spacing)
    fixed, values = _boundary_values(basis.mesh.p.T)
    temperature = np.full(basis.N, 40.0)
    temperature[fixed] = values
    for _ in range(50):
        field = basis.interpolate(temperature)
        local = np.asarray(field)
        matrix = skfem.BilinearForm(jacobian).assemble(
            basis, kappa=conductivity(local), drift=slope(local) * field.grad
        )
        imbalance = inflow - skfem.LinearForm(residual).assemble(basis, field=field)
        step = skfem.solve(*skfem.condense(matrix, imbalance, D=fixed))
        temperature += step
        if np.abs(step).max() < 1e-5:  # convergence is quadratic, so the error is now far smaller
            return torch.from_numpy(temperature)
    raise InputError("Newton's method failed; keep xi near [0.0012, 0.0108].")


@cache
def _discretisation(spacing: float) -> tuple["CellBasis", np.ndarray]:
    """Return the finite element basis, and the heat that enters each node through the sides."""
    skfem = import_extra("skfem", "problems")
    points, cells = _triangulation(spacing)
    basis = skfem.Basis(skfem.MeshTri(points.T.copy(), cells.T.copy()), skfem.ElementTriP1())
    sides = basis.boundary(lambda x: np.isclose(np.abs(x[0]), 0.5))
    return basis, skfem.LinearForm(lambda v, w: 20 * np.sign(w.x[0]) * v).assemble(sides)


def _boundary_values(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fixed = np.flatnonzero(np.isclose(np.abs(points[:, 1]), 0.2))
    x, y = points[fixed].T
    return fixed, 40 + 30 * np.where(y < 0, -np.cos(2 * np.pi * x), np.cos(2 * np.pi * (x + 0.1)))


@cache
def _triangulation(spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Join staggered rows of nodes to a ring round each cavity, and cut the cavities out."""
    if not 0 < spacing <= 0.1:
        raise InputError(f"spacing is {spacing}; pass a length up to 0.1.")
    even = np.linspace(-0.5, 0.5, round(1 / spacing) + 1)
    odd = np.concatenate([[-0.5], (even[1:] + even[:-1]) / 2, [0.5]])
    heights = np.linspace(-0.2, 0.2, 2 * round(0.4 / (math.sqrt(3) * spacing)) + 1)
    points = np.array([(x, y) for i, y in enumerate(heights) for x in (odd if i % 2 else even)])
    on_edge = (np.abs(points) == [0.5, 0.2]).any(-1)
    clear = np.all([np.hypot(*(points - (x, 0)).T) > r + spacing / 2 for x, r in _CAVITIES], 0)
    parts = [points[on_edge | clear]]
    for x, radius in _CAVITIES:
        count = round(2 * np.pi * radius / spacing)
        angle = 2 * np.pi * np.arange(count) / count
        parts.append(np.stack([x + radius * np.cos(angle), radius * np.sin(angle)], -1))
    ring = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    points = np.concatenate(parts)
    cells = Delaunay(points).simplices
    in_cavity = (ring[cells[:, :1]] == ring[cells]).all(-1) & (ring[cells[:, 0]] > 0)
    return points, cells[~in_cavity]
