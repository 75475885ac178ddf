"""A rotating disk, after Zaytsev & Burnaev, Large Scale Variable Fidelity Surrogate Modeling.

A design is `(r1, r2, r3, r4, t1, t3)` in mm. The hub has thickness `t1` from the bore `r1` to
`r2`, the web has `t3` from `r3` to `r4`, and the rim has 32 mm from 210 to 230 mm. Half cosines
join them, because a sharp corner would have no finite peak stress.

The paper's solvers, material and speed are not published. This disk is a nickel alloy, loaded
by its own rotation and by the pull of its blades, at a speed for which both limits bind.
"""

from math import pi
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.integrate import simpson
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from skfem import DiscreteField

BOUNDS = ((10.0, 120.0, 150.0, 170.0, 4.0, 4.0), (110.0, 140.0, 168.0, 200.0, 50.0, 50.0))
LIMITS = (0.3, 600.0)
"""The largest allowed radial displacement (mm) and von Mises stress (MPa)."""

RIM_START, RIM_END, RIM_THICKNESS = 210.0, 230.0, 32.0
YOUNG, POISSON = 200e3, 0.3  # MPa
DENSITY = 8.2e-6  # kg / mm^3
SPEED = 1000.0  # rad / s
BLADE_PULL = 100.0  # MPa, on the rim
LOAD = 1e-3 * DENSITY * SPEED**2
"""Centrifugal force per unit volume and unit radius, in N / mm^4."""


def mass(X: ArrayLike) -> Tensor:
    """Return the mass in kg of `n x 6` designs."""
    radius, thickness = _profile(X, 64)
    return 2 * pi * DENSITY * torch.trapezoid(radius * thickness, radius)


def low(X: ArrayLike, steps: int = 16) -> Tensor:
    """Return the peak displacement and stress, `n x 2`, from the plane-stress equation.

    It is integrated outwards by `steps` Runge-Kutta steps in each of the five sections.
    """
    r, t = _profile(X, 2 * steps)
    zero = torch.zeros_like(r)
    # The state is (YOUNG * displacement, r * t * radial stress, 1), so that state' = slope @ state.
    rows = [-POISSON / r, (1 - POISSON**2) / (r * t), zero, t / r, POISSON / r, -LOAD * r**2 * t]
    slope = torch.stack([*rows, zero, zero, zero], -1).unflatten(-1, (3, 3))
    start, middle, end = slope[:, :-1:2], slope[:, 1::2], slope[:, 2::2]
    r, t = r[:, ::2], t[:, ::2]
    h = r.diff()[..., None, None]
    second = middle + h / 2 * middle @ start
    third = middle + h / 2 * middle @ second
    changes = h / 6 * (start + 2 * second + 2 * third + end + h * end @ third)
    # Two solutions leave the free bore: one stretched but unloaded, and one loaded.
    states = [r.new_tensor([[1, 0], [0, 0], [0, 1]]).expand(len(r), 3, 2)]
    for change in changes.unbind(1):
        states.append(torch.baddbmm(states[-1], change, states[-1]))
    stretched, loaded = torch.stack(states, 1).unbind(-1)
    shortfall = BLADE_PULL * RIM_END * RIM_THICKNESS - loaded[:, -1:, 1:2]
    state = loaded + stretched * shortfall / stretched[:, -1:, 1:2]
    radial = state[..., 1] / (r * t)
    hoop = state[..., 0] / r + POISSON * radial
    stress = (radial**2 - radial * hoop + hoop**2).sqrt()
    return torch.stack([state[..., 0].amax(1) / YOUNG, stress.amax(1)], -1)


def high(X: ArrayLike, elements: int = 16) -> Tensor:
    """Return the peak displacement and stress, `n x 2`, from axisymmetric finite elements.

    Each section has `elements` biquadratic elements along the radius. Needs the `problems` extra.
    """
    radius, thickness = (part.detach() for part in _profile(X, 2 * elements))
    profiles = zip(radius.cpu().numpy(), thickness.cpu().numpy(), strict=True)
    return radius.new_tensor([_solve(r, t, max(elements // 4, 1)) for r, t in profiles]).view(-1, 2)


def _profile(X: ArrayLike, count: int) -> tuple[Tensor, Tensor]:
    """Return radius and thickness at `5 * count + 1` stations; odd ones lie midway."""
    X = as_points(X, "X", 6)
    rim = X.new_tensor([RIM_START, RIM_END, RIM_THICKNESS]).expand(len(X), 3)
    radii = torch.cat([X[:, :4], rim[:, :2]], 1)
    widths = torch.cat([X[:, 4:], rim[:, 2:]], 1).repeat_interleave(2, 1)
    bad = (radii.diff() <= 0).any(1) | (X <= 0).any(1)
    if bad.any():
        raise InputError(
            f"X is not a disk in row {int(bad.nonzero()[0])}: pass positive sizes in mm, with "
            f"r1 < r2 < r3 < r4 < {RIM_START:g}."
        )
    inner, outer = radii[:, :-1, None], radii[:, 1:, None]
    # Stress changes fastest near a small bore, so the stations are spaced geometrically.
    ends = inner * (outer / inner) ** torch.linspace(0, 1, count // 2 + 1, device=X.device).to(X)
    r = torch.stack([ends[..., :-1], (ends[..., :-1] + ends[..., 1:]) / 2], -1).flatten(2)
    blend = (1 - (pi * (r - inner) / (outer - inner)).cos()) / 2
    t = widths[:, :-1, None] + widths.diff()[..., None] * blend
    return torch.cat([r.flatten(1), rim[:, 1:2]], 1), torch.cat([t.flatten(1), rim[:, 2:]], 1)


def _solve(radius: np.ndarray, thickness: np.ndarray, layers: int) -> tuple[float, float]:
    """Solve the half of one cross-section that lies above the plane of symmetry."""
    fem = import_extra("skfem", "problems")
    stations = np.arange(0.0, len(radius), 2)
    grid = fem.MeshQuad2.from_mesh(fem.MeshQuad.init_tensor(stations, np.arange(layers + 1.0)))
    station, height = grid.doflocs[0].round().astype(int), grid.doflocs[1] / layers
    # Thin layers at the surface resolve the stress in the fillets.
    levels = np.linspace(0, 1, layers + 1)
    height = np.interp(height, levels, levels * (1.6 - 0.6 * levels))
    nodes = np.array([radius[station], thickness[station] / 2 * height])
    mesh, element = fem.MeshQuad2(nodes, grid.t), fem.ElementVector(fem.ElementQuad2())
    shear = YOUNG / (2 + 2 * POISSON)
    stiffness = np.diag([2 * shear, 2 * shear, 2 * shear, shear])
    stiffness[:3, :3] += 2 * shear * POISSON / (1 - 2 * POISSON)

    def strain(u: "DiscreteField", r: np.ndarray) -> np.ndarray:
        return np.array([u.grad[0, 0], u.grad[1, 1], u[0] / r, u.grad[0, 1] + u.grad[1, 0]])

    def stress(u: "DiscreteField", r: np.ndarray) -> np.ndarray:
        return np.tensordot(stiffness, strain(u, r), 1)

    basis = fem.Basis(mesh, element, intorder=4)
    work = fem.BilinearForm(lambda u, v, w: (stress(u, w.x[0]) * strain(v, w.x[0])).sum(0) * w.x[0])
    force = fem.LinearForm(lambda v, w: LOAD * w.x[0] ** 2 * v[0])
    outward, axial = basis.split_indices()
    loads = force.assemble(basis)
    # Simpson's rule shares the blades' pull among the rim's nodes.
    rim = np.flatnonzero(station == len(radius) - 1)
    rim = rim[np.argsort(height[rim])]
    weights = simpson(np.eye(len(rim)), x=nodes[1, rim])
    loads[outward[rim]] += BLADE_PULL * RIM_END * weights
    u = fem.solve(*fem.condense(work.assemble(basis), loads, D=axial[height == 0]))
    # The peak is on the surface, where there is no Gauss point, so sample the elements' sides.
    sides = np.array([[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]])
    samples = fem.Basis(mesh, element, quadrature=(sides, np.ones(4)))
    *normal, tangential = stress(samples.interpolate(u), samples.global_coordinates()[0])
    von_mises = np.sqrt(4.5 * np.var(normal, axis=0) + 3 * tangential**2)
    return u[outward].max(), von_mises.max()
