"""PDEs with thin features, each with cheap runs and a reference by another method.

Each is a function from a seed to a `Case`. The seed draws the points, the cheap runs' parameters
and the places of the accurate values. Cheap runs are coarse, and have uncertain coefficients.
"""

from functools import cache
from math import pi
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from scipy.sparse import diags, kron
from scipy.sparse.linalg import splu

from benchmarks.pde_problems import SQUARE, START_AND_ENDS, laplacian
from mfgp_torch import Ensemble, pde
from mfgp_torch.problems import burgers

MEMBERS, ACCURATE = 30, 40


class Case(NamedTuple):
    conditions: list  # with the accurate values
    ensembles: list  # one for each unknown
    X_high: torch.Tensor
    y_high: torch.Tensor  # a column for each unknown, as in `truth`
    X: torch.Tensor
    truth: torch.Tensor


def _case(conditions, axes, runs, exact, seed):
    """`runs` holds `members x nodes x nodes` for each unknown, and `exact` gives their columns."""
    box = [[axis[0] for axis in axes], [axis[-1] for axis in axes]]
    X_high, X = pde.sample_interior(box, ACCURATE, 100 + seed), pde.sample_interior(box, 4000, 999)
    y_high, truth = (exact(x).reshape(len(x), -1) for x in (X_high, X))
    data = [pde.Values(X_high, y, unknown=k) for k, y in enumerate(y_high.T)]
    ensembles = [Ensemble.from_grid(axes, np.array(members)) for members in runs]
    return Case([*conditions, *data], ensembles, X_high, y_high, X, truth)


def _spline(axes, *fields):
    splines = [RectBivariateSpline(*axes, field, kx=5, ky=5) for field in fields]
    return lambda X: torch.from_numpy(np.stack([s.ev(*X.numpy().T) for s in splines], -1))


def _draw(seed, lower, upper):
    return np.random.default_rng(seed).uniform(lower, upper, (MEMBERS, len(lower)))


def _conditions(equation, box, edge, seed, count, faces=START_AND_ENDS):
    inside = pde.Residual(equation, pde.sample_interior(box, count, seed))
    return [inside, pde.Values(pde.sample_boundary(box, 150, faces, seed), edge)]


def _split_steps(start, length, horizon, linear, react, frames, substeps):
    """Strang splitting on a periodic grid: `... x frames x nodes`, with both ends of the period."""
    dt = horizon / ((frames - 1) * substeps)
    half = np.exp(
        linear * (2 * pi * np.fft.fftfreq(start.shape[-1], length / start.shape[-1])) ** 2 * dt / 2
    )
    u = start + 0 * half
    states = [u]
    for step in range(1, (frames - 1) * substeps + 1):
        u = np.fft.ifft(half * np.fft.fft(react(np.fft.ifft(half * np.fft.fft(u)), dt)))
        states += [] if step % substeps else [u]
    field = np.stack(states, -2)
    return np.concatenate([field, field[..., :1]], -1)


def shock(seed, count=800, nu=0.01 / pi):
    """Burgers' equation from `-sin(pi x)`, against Cole-Hopf. The cheap runs are too viscous."""

    def equation(u, x):
        return u.d(0) + u.value * u.d(1) - nu * u.d(1, 1)

    def edge(x):
        return -torch.sin(pi * x[:, 1])

    parameters = _draw(seed, (0.85, 0.006), (1.1, 0.012))
    runs = burgers.low_fidelity(parameters, shape=(21, 65), cells=256)
    conditions = _conditions(equation, burgers.BOUNDS, edge, seed, count)
    axes = [axis.numpy() for axis in burgers.axes(21, 65)]
    return _case(conditions, axes, [runs], lambda x: burgers.cole_hopf(x, nu=nu), seed)


def _phases(nodes, frames, substeps, diffusion, rate):
    def react(u, dt):
        return u.real / np.sqrt(u.real**2 + (1 - u.real**2) * np.exp(-2 * rate * dt))

    axes = np.linspace(0, 1, frames), np.linspace(-1, 1, nodes + 1)
    start = (axes[1] ** 2 * np.cos(pi * axes[1]))[:-1]
    return axes, _split_steps(start, 2, 1, -diffusion, react, frames, substeps).real


@cache
def _allen_cahn_reference():
    return _spline(*_phases(2048, 101, 10, 1e-4, 5.0))


def allen_cahn(seed, count=800):
    """`u_t = 1e-4 u_xx + 5 (u - u^3)` from `x^2 cos(pi x)`, periodic, against split steps."""

    def equation(u, x):
        return u.d(0) - 1e-4 * u.d(1, 1) - 5 * (u.value - u.value**3)

    def start(x):
        return x[:, 1] ** 2 * torch.cos(pi * x[:, 1])

    diffusion, rate = _draw(seed, (1e-4, 4.0), (6e-4, 5.2)).T[..., None]
    axes, runs = _phases(64, 21, 2, diffusion, rate)
    conditions = _conditions(equation, burgers.BOUNDS, start, seed, count, [(0, 0)])
    ends = pde.Periodic(pde.sample_boundary(burgers.BOUNDS, 30, [(1, 0)], seed), [0, 2])
    return _case([*conditions, ends], axes, [runs], _allen_cahn_reference(), seed)


def _breather(nodes, frames, substeps, dispersion, focusing):
    def react(h, dt):
        return h * np.exp(1j * focusing * abs(h) ** 2 * dt)

    axes = np.linspace(0, pi / 2, frames), np.linspace(-5, 5, nodes + 1)
    start = 2 / np.cosh(axes[1][:-1])
    field = _split_steps(start, 10, pi / 2, -1j * dispersion, react, frames, substeps)
    return axes, field.real, field.imag


@cache
def _schrodinger_reference():
    return _spline(*_breather(512, 201, 25, 0.5, 1.0))


def schrodinger(seed, count=500):
    """`i h_t + h_xx / 2 + |h|^2 h = 0` from `2 sech(x)`, periodic, against split steps."""
    box = [[0.0, -5.0], [pi / 2, 5.0]]

    def equation(u, v, x):
        size = u.value**2 + v.value**2
        return u.d(0) + v.d(1, 1) / 2 + size * v.value, v.d(0) - u.d(1, 1) / 2 - size * u.value

    start = pde.sample_boundary(box, 80, [(0, 0)], seed)
    conditions = [
        pde.Residual(equation, pde.sample_interior(box, count, seed)),
        pde.Values(start, lambda x: 2 / torch.cosh(x[:, 1])),
        pde.Values(start, lambda x: 0 * x[:, 1], unknown=1),
        pde.Periodic(pde.sample_boundary(box, 30, [(1, 0)], seed), [0, 10]),
    ]
    dispersion, focusing = _draw(seed, (0.48, 0.96), (0.53, 1.03)).T[..., None]
    axes, *runs = _breather(64, 31, 4, dispersion, focusing)
    return _case(conditions, axes, runs, _schrodinger_reference(), seed)


def _well(x, y, size):
    return np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / (2 * size**2)) / (2 * pi * size**2)


def _heads(cells, contrast, size):
    """Five-point finite volumes for `-div(exp(contrast (x + y)) grad u) = well`."""
    axis = np.linspace(0, 1, cells + 1)
    step = diags([1.0, -1.0], [0, -1], (cells, cells - 1)) * cells
    along = step.T @ diags(np.exp(contrast * (axis[1:] + axis[:-1]) / 2)) @ step
    across = diags(np.exp(contrast * axis[1:-1]))
    source = _well(axis[1:-1, None], axis[1:-1], size)
    matrix = (kron(along, across) + kron(across, along)).tocsc()
    return np.pad(splu(matrix).solve(source.ravel()).reshape(source.shape), 1)


@cache
def _darcy_reference():
    heads = (4 * _heads(400, 1.0, 0.02)[::2, ::2] - _heads(200, 1.0, 0.02)) / 3
    return _spline([np.linspace(0, 1, 201)] * 2, heads)


def darcy_well(seed, count=600):
    """Darcy flow from a well of radius 0.02, against extrapolated finite volumes."""

    def equation(u, x):
        well = torch.exp(-(x - x.new_tensor([0.3, 0.6])).square().sum(1) / 8e-4) / (8e-4 * pi)
        return x.sum(1).exp() * (laplacian(u) + u.d(0) + u.d(1)) + well

    runs = [_heads(24, *row) for row in _draw(seed, (0.7, 0.03), (1.15, 0.06))]
    conditions = _conditions(equation, SQUARE, lambda x: 0 * x[:, 0], seed, count, None)
    return _case(conditions, [np.linspace(0, 1, 25)] * 2, [runs], _darcy_reference(), seed)


def _exact_case(equation, family, truth, lower, upper, seed, count, faces=START_AND_ENDS):
    """A family of exact solutions, whose cheap runs have the wrong parameters and 41 x 41 nodes."""
    axis = torch.linspace(0, 1, 41, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    runs = [family(grid, *row).view(41, 41).numpy() for row in _draw(seed, lower, upper)]

    def exact(x):
        return family(x, *truth)

    conditions = _conditions(equation, SQUARE, exact, seed, count, faces)
    return _case(conditions, [axis.numpy()] * 2, [runs], exact, seed)


def moving_front(seed, count=600, nu=0.005):
    """A Burgers front that travels at speed 1/2."""

    def family(x, speed, nu):
        return (1 - torch.tanh((x[:, 1] - 0.25 - speed * x[:, 0]) / (4 * nu))) / 2

    def equation(u, x):
        return u.d(0) + u.value * u.d(1) - nu * u.d(1, 1)

    return _exact_case(equation, family, (0.5, nu), (0.45, nu), (0.58, 0.011), seed, count)


def swaying_front(seed, count=600):
    """A front of width 0.015 that a tide carries to and fro."""

    def family(x, reach, width):
        return torch.tanh((x[:, 1] - 0.5 - reach * torch.sin(5 * x[:, 0])) / width)

    def equation(u, x):
        reaction = 2 * (u.value - u.value**3)
        return u.d(0) + torch.cos(5 * x[:, 0]) * u.d(1) - 0.015**2 * u.d(1, 1) - reaction

    return _exact_case(equation, family, (0.2, 0.015), (0.17, 0.015), (0.21, 0.04), seed, count)


def circular_layer(seed, count=600):
    """Poisson's equation for `arctan(60 (r - 0.7))`, with `r` measured from beyond a corner."""

    def family(x, radius, steepness):
        return torch.atan(steepness * ((x + 0.05).norm(dim=1) - radius))

    def equation(u, x):
        r = (x + 0.05).norm(dim=1)
        z = 60 * (r - 0.7)
        return laplacian(u) - 60 / (r * (1 + z**2)) + 7200 * z / (1 + z**2) ** 2

    return _exact_case(equation, family, (0.7, 60), (0.68, 25), (0.73, 50), seed, count, None)
