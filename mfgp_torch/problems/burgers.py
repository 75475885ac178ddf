"""Burgers' equation `u_t + alpha u u_x = nu u_xx` on (t, x) in [0, 1] x [-1, 1].

It starts from `-sin(pi x)` and is zero at both ends. The three cases are those of El-Boukkouri,
Garnier & Roustant, "Multifidelity Gaussian process regression for solving nonlinear partial
differential equations":

- "burgers": `alpha = 1`, `nu = 0.02`;
- "linearized": the first `u` of `u u_x` is frozen at the initial state;
- "varying": `alpha = 1 + 0.2 sin(pi x)`.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline, make_interp_spline
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.pde import Field, Residual, Values, sample_boundary, sample_interior

BOUNDS = ((0.0, -1.0), (1.0, 1.0))
VISCOSITY = 0.02
CASES = ("burgers", "linearized", "varying")

_Array = TypeVar("_Array", Tensor, np.ndarray)


def _speed(u: _Array, sine: _Array, case: str) -> _Array:
    """The factor of `u_x`, given `sine = sin(pi x)`."""
    if case == "linearized":
        return -sine
    return u * (1 + 0.2 * sine) if case == "varying" else u


def residual(u: Field, x: Tensor, case: str = "burgers") -> Tensor:
    """The equation, in the form `pde.Residual` takes."""
    one_of(case, "case", CASES)
    speed = _speed(u.value, torch.sin(math.pi * x[:, 1]), case)
    return u.d(0) + speed * u.d(1) - VISCOSITY * u.d(1, 1)


def _edge_values(x: Tensor) -> Tensor:
    return torch.where(x[:, 0] == 0, -torch.sin(math.pi * x[:, 1]), 0.0)


def conditions(
    case: str = "burgers",
    interior: int = 1000,
    boundary: int = 201,
    seed: int = 0,
    even: bool = True,
) -> list[Residual | Values]:
    """The equation and its initial and boundary values, at one draw of collocation points."""
    one_of(case, "case", CASES)
    edge = sample_boundary(BOUNDS, boundary, faces=[(0, 0), (1, 0), (1, 1)], seed=seed, even=even)
    return [
        Residual(partial(residual, case=case), sample_interior(BOUNDS, interior, seed, even)),
        Values(edge, _edge_values),
    ]


def axes(times: int, places: int) -> tuple[Tensor, Tensor]:
    """The axes of a uniform grid."""
    return torch.from_numpy(np.linspace(0, 1, times)), torch.from_numpy(np.linspace(-1, 1, places))


def grid(times: int, places: int) -> Tensor:
    """The `(times * places) x 2` points of a uniform grid."""
    return torch.cartesian_prod(*axes(times, places))


def cole_hopf(X: ArrayLike, alpha: float = 1.0, nu: float = VISCOSITY) -> Tensor:
    """The exact solution for constant coefficients, at `n x 2` points."""
    t, x = as_points(X, "X", 2).unsqueeze(-1).unbind(-2)
    # The trapezoid rule converges geometrically here, and its range follows the integrand's peak.
    reach = 6 + abs(alpha) / math.sqrt(4 * nu)
    z = torch.linspace(-reach, reach, 401, dtype=x.dtype, device=x.device)
    origin = math.pi * (x - (4 * nu * t).sqrt() * z)
    weights = torch.softmax(-alpha * origin.cos() / (2 * math.pi * nu) - z**2, -1)
    return -(origin.sin() * weights).sum(-1)


def reference(X: ArrayLike, case: str = "burgers", nodes: int = 256) -> Tensor:
    """The true solution at `n x 2` points: exact, or by Chebyshev collocation on `nodes` nodes."""
    one_of(case, "case", CASES)
    X = as_points(X, "X", 2)
    if (outside := (X.clamp(*X.new_tensor(BOUNDS)) != X).any(-1)).any():
        raise InputError(f"Row {int(outside.nonzero()[0])} of X lies outside {BOUNDS}; remove it.")
    if case == "burgers":
        return cole_hopf(X)
    return X.new_tensor(_chebyshev_solution(case, nodes)(*X.detach().cpu().numpy().T))


@cache
def _chebyshev_solution(case: str, nodes: int) -> Callable[..., np.ndarray]:
    s = -np.cos(np.pi * np.arange(nodes + 1) / nodes)
    weights = (-1.0) ** np.arange(nodes + 1) * np.r_[0.5, np.ones(nodes - 1), 0.5]
    D = weights / weights[:, None] / (s[:, None] - s + np.eye(nodes + 1))
    D -= np.diag(D.sum(1))
    # The map x(s) moves nodes from the ends to the shock.
    x, stretch = np.sinh(3 * s) / np.sinh(3), 3 * np.cosh(3 * s) / np.sinh(3)
    D /= stretch[:, None]
    first, diffusion = D[1:-1, 1:-1], VISCOSITY * (D @ D)[1:-1, 1:-1]
    sine, times = np.sin(np.pi * x[1:-1]), np.linspace(0, 1, 201)

    def operator(_: float, u: np.ndarray) -> np.ndarray:
        return diffusion - _speed(u, sine, case)[:, None] * first

    options = {"jac": operator, "rtol": 1e-9, "atol": 1e-10}
    run = solve_ivp(lambda t, u: operator(t, u) @ u, (0, 1), -sine, "BDF", times, **options)
    return RectBivariateSpline(times, x, np.pad(run.y.T, [(0, 0), (1, 1)]), kx=5, ky=5).ev


def sample_parameters(count: int = 1000, case: str = "burgers", seed: int = 0) -> Tensor:
    """Draw the uncertain `(alpha, nu)` of the cheap simulations: `count x 2`."""
    one_of(case, "case", CASES)
    lower = (0.8, 0.01 if case == "varying" else 0.015)
    return torch.from_numpy(np.random.default_rng(seed).uniform(lower, (1.1, 0.03), (count, 2)))


def low_fidelity(
    parameters: ArrayLike,
    case: str = "burgers",
    shape: tuple[int, int] = (10, 20),
    cells: int = 128,
) -> Tensor:
    """Cheap runs with constant coefficients, on `axes(*shape)`: `M x times x places`.

    The linearized case uses central differences and the others the FFT, on `cells` periodic
    cells: the solution is odd about both ends, so periodicity gives the boundary values.
    """
    one_of(case, "case", CASES)
    samples = as_points(parameters, "parameters", 2)
    alpha, nu = samples.detach().cpu().numpy().T[..., None]
    if (nu <= 0).any():
        raise InputError(f"Row {np.argmax(nu <= 0)} of parameters has nu <= 0; make it positive.")
    x, h = np.linspace(-1, 1, cells + 1), 2 / cells
    start, k = -np.sin(np.pi * x[:-1]), np.pi * np.arange(cells // 2 + 1)

    def rate(u: np.ndarray) -> np.ndarray:
        if case == "linearized":
            ahead, behind = np.roll(u, -1, -1), np.roll(u, 1, -1)
            return nu / h**2 * (ahead - 2 * u + behind) - alpha * start / (2 * h) * (ahead - behind)
        change = nu * k**2 * np.fft.rfft(u) + 0.5j * alpha * k * np.fft.rfft(u * u)
        return -np.fft.irfft(change, cells)

    # The midpoint rule, within its limits for diffusion and for advection.
    fastest = nu.max() * k[-1] ** 2 / 1.8 + np.abs(alpha).max() * k[-1]
    substeps = math.ceil(fastest / (shape[0] - 1))
    dt = 1 / ((shape[0] - 1) * substeps)
    states = [np.tile(start, (len(samples), 1))]
    for _ in range(shape[0] - 1):
        u = states[-1]
        for _ in range(substeps):
            u = u + dt * rate(u + dt / 2 * rate(u))
        states.append(u)
    closed = np.pad(np.stack(states, 1), [(0, 0), (0, 0), (0, 1)], "wrap")
    return samples.new_tensor(make_interp_spline(x, closed, axis=-1)(np.linspace(-1, 1, shape[1])))
