"""PDEs with known solutions, each as a function from a seed to its conditions and its truth.

The truth is `(X, values)`: test points, and `N` values or `N x m` for a system.
"""

from functools import cache
from math import pi

import numpy as np
import torch
from scipy.sparse import diags, kronsum
from scipy.sparse.linalg import spsolve

from mfgp_torch import pde
from mfgp_torch.problems import burgers

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
START_AND_ENDS = [(0, 0), (1, 0), (1, 1)]


def laplacian(u):
    return u.d(0, 0) + u.d(1, 1)


def _dirichlet(equation, exact, seed, count, box=SQUARE, faces=None):
    edge = pde.sample_boundary(box, round(5 * count**0.5), faces, seed)
    X = pde.sample_interior(box, 1000, seed=1000)
    inside = pde.Residual(equation, pde.sample_interior(box, count, seed))
    return [inside, pde.Values(edge, exact)], (X, exact(X))


def elliptic(seed, count=900):
    """`u^3 - laplacian(u) = f`, with a slow and a fast mode."""

    def mode(x, k):
        return torch.sin(k * pi * x).prod(-1)

    def exact(x):
        return mode(x, 1) + 4 * mode(x, 4)

    def equation(u, x):
        return (
            u.value**3 - laplacian(u) - exact(x) ** 3 - pi**2 * (2 * mode(x, 1) + 128 * mode(x, 4))
        )

    return _dirichlet(equation, exact, seed, count)


@cache
def _eikonal_truth(epsilon, cells=240):
    """`v = exp(-u / epsilon)` solves `epsilon^2 laplacian(v) = v`; Richardson on two grids."""

    def on_grid(n):
        second = diags([1.0, -2.0, 1.0], [-1, 0, 1], (n - 1, n - 1)) * (epsilon * n) ** 2
        matrix = kronsum(second, second) - diags(np.ones((n - 1) ** 2))
        v = 1 + spsolve(matrix.tocsc(), np.ones((n - 1) ** 2)).reshape(n - 1, n - 1)
        return -epsilon * np.log(v[n // 30 - 1 :: n // 30, n // 30 - 1 :: n // 30])

    axis = torch.arange(1, 30, dtype=torch.float64) / 30
    values = (4 * on_grid(cells) - on_grid(cells // 2)) / 3
    return torch.cartesian_prod(axis, axis), torch.from_numpy(values).flatten()


def eikonal(seed, count=900):
    """`|grad u|^2 = 1 + 0.1 laplacian(u)`, zero on the boundary."""

    def equation(u, x):
        return u.d(0) ** 2 + u.d(1) ** 2 - 1 - 0.1 * laplacian(u)

    return _dirichlet(equation, lambda x: 0 * x[:, 0], seed, count)[0], _eikonal_truth(0.1)


def helmholtz(seed, count=900):
    """`laplacian(u) + 100 u = f`, with half a wave in one input and three in the other."""

    def exact(x):
        return torch.sin(pi * x[:, 0]) * torch.sin(6 * pi * x[:, 1])

    def equation(u, x):
        return laplacian(u) + 100 * u.value - (100 - 37 * pi**2) * exact(x)

    return _dirichlet(equation, exact, seed, count)


def wave(seed, count=900):
    """`u_tt = 4 u_xx`, from rest in two modes."""

    def exact(x):
        t, s = pi * x.T
        return s.sin() * (2 * t).cos() + 0.5 * (3 * s).sin() * (6 * t).cos()

    conditions, truth = _dirichlet(
        lambda u, x: u.d(0, 0) - 4 * u.d(1, 1), exact, seed, count, faces=START_AND_ENDS
    )
    start = pde.sample_boundary(SQUARE, 40, [(0, 0)], seed)
    return [*conditions, pde.Residual(lambda u, x: u.d(0), start)], truth


def darcy(seed, count=900):
    """`div(a grad u) = f` on a box of 1 km by 200 m; `a` varies 50-fold, and heads are near 50."""
    size = torch.tensor([1000.0, 200.0], dtype=torch.float64)

    def log_a(x):
        return torch.sin(2 * pi * x / size).sum(-1)

    def exact(x):
        s, t = (x / size).T
        return 50 + 5 * torch.sin(pi * s) * torch.sin(2 * pi * t) * torch.exp(s * t) - 3 * s

    def gradient(values, x):
        return torch.autograd.grad(values.sum(), x, create_graph=True)[0]

    @torch.enable_grad()
    def source(x):
        x = x.detach().requires_grad_()
        flux = log_a(x).exp()[:, None] * gradient(exact(x), x)
        return sum(gradient(flux[:, s], x)[:, s] for s in (0, 1)).detach()

    def equation(u, x):
        slope = 2 * pi / size * torch.cos(2 * pi * x / size)
        drift = slope[:, 0] * u.d(0) + slope[:, 1] * u.d(1)
        return log_a(x).exp() * (laplacian(u) + drift) - source(x)

    return _dirichlet(equation, exact, seed, count, [[0.0, 0.0], size.tolist()])


def kovasznay(seed, count=400):
    """Steady Navier-Stokes flow behind a grid at Reynolds number 40: two velocities, a pressure."""
    nu, box = 1 / 40, [[-0.5, -0.5], [1.0, 1.5]]
    rate = 20 - (400 + 4 * pi**2) ** 0.5

    def exact(x):
        decay, angle = (rate * x[:, 0]).exp(), 2 * pi * x[:, 1]
        fields = 1 - decay * angle.cos(), rate / (2 * pi) * decay * angle.sin(), (1 - decay**2) / 2
        return torch.stack(fields, -1)

    def flow(u, v, p, x):
        return (
            u.value * u.d(0) + v.value * u.d(1) + p.d(0) - nu * laplacian(u),
            u.value * v.d(0) + v.value * v.d(1) + p.d(1) - nu * laplacian(v),
            u.d(0) + v.d(1),
        )

    edge, X = pde.sample_boundary(box, 100, seed=seed), pde.sample_interior(box, 1000, seed=1000)
    conditions = [pde.Residual(flow, pde.sample_interior(box, count, seed))]
    conditions += [pde.Values(edge, exact(edge)[:, k], unknown=k) for k in (0, 1)]
    return [*conditions, pde.Values([[0.0, 0.0]], 0.0, unknown=2)], (X, exact(X))


@cache
def _allen_cahn_truth(diffusion):
    """Strang splitting, with both halves solved exactly."""
    x, dt = np.arange(1024) / 512 - 1, 1 / 2000
    half = np.exp(-diffusion * (pi * np.arange(513)) ** 2 * dt / 2)
    u, states = x**2 * np.cos(pi * x), []
    for step in range(1, 2001):
        u = np.fft.irfft(half * np.fft.rfft(u))
        u = np.fft.irfft(half * np.fft.rfft(u / np.sqrt(u * u + (1 - u * u) * np.exp(-10 * dt))))
        states += [] if step % 200 else [u[::8]]
    X = torch.cartesian_prod(torch.arange(1, 11).double() / 10, torch.from_numpy(x[::8]))
    return X, torch.from_numpy(np.concatenate(states))


def allen_cahn(seed, count=900, diffusion=1e-4):
    """`u_t = diffusion u_xx + 5 (u - u^3)` from `x^2 cos(pi x)`, periodic on [-1, 1]."""

    def equation(u, x):
        return u.d(0) - diffusion * u.d(1, 1) - 5 * (u.value - u.value**3)

    box = burgers.BOUNDS
    start = pde.sample_boundary(box, 100, [(0, 0)], seed)
    return [
        pde.Residual(equation, pde.sample_interior(box, count, seed)),
        pde.Values(start, lambda x: x[:, 1] ** 2 * torch.cos(pi * x[:, 1])),
        pde.Periodic(pde.sample_boundary(box, 30, [(1, 0)], seed), shift=[0, 2]),
    ], _allen_cahn_truth(diffusion)


def l_shape(seed, count=900):
    """Laplace's equation with the singularity `r^(2/3)` at a re-entrant corner."""

    def exact(x):
        angle = torch.atan2(x[:, 1], x[:, 0]) % (2 * pi)
        return x.norm(dim=1) ** (2 / 3) * torch.sin(2 * angle / 3)

    def kept(x):
        return x[(x[:, 0] <= 0) | (x[:, 1] >= 0)]

    box, side = [[-1.0, -1.0], [1.0, 1.0]], round(count**0.5)
    notch = pde.sample_boundary([[0.0, -1.0], [1.0, 0.0]], 2 * side, [(0, 0), (1, 1)], seed)
    edge = torch.cat([kept(pde.sample_boundary(box, 6 * side, seed=seed)), notch])
    inside, X = (
        kept(pde.sample_interior(box, n * 4 // 3, s)) for n, s in [(count, seed), (999, 99)]
    )
    return [pde.Residual(lambda u, x: laplacian(u), inside), pde.Values(edge, exact)], (X, exact(X))


def front(seed, count=900, nu=0.005):
    """A viscous Burgers front of width `4 nu`, which travels at speed 1/2."""

    def exact(x):
        return (1 - torch.tanh((x[:, 1] - 0.25 - x[:, 0] / 2) / (4 * nu))) / 2

    def equation(u, x):
        return u.d(0) + u.value * u.d(1) - nu * u.d(1, 1)

    return _dirichlet(equation, exact, seed, count, faces=START_AND_ENDS)


def _readings(exact, box, seed, deviation):
    rng = np.random.default_rng(seed)
    X = torch.from_numpy(rng.uniform(*box, (30, 2)))
    return pde.Values(X, exact(X) + torch.from_numpy(rng.normal(0, deviation, 30)), deviation**2)


def diffusivity(seed, count=300):
    """`u_t = kappa u_xx`, with 30 readings of noise 0.01. Returns conditions, kappa, its truth."""
    kappa = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def exact(x):
        return torch.exp(-0.1 * pi**2 * x[:, 0]) * torch.sin(pi * x[:, 1])

    conditions, _ = _dirichlet(
        lambda u, x: u.d(0) - kappa * u.d(1, 1), exact, seed, count, faces=START_AND_ENDS
    )
    return [*conditions, _readings(exact, SQUARE, seed, 0.01)], kappa, 0.1


def viscosity(seed, count=1000):
    """Burgers' equation, with its viscosity of 0.02 started at 0.1, and readings as above."""
    nu = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
    inside, edge = burgers.conditions(interior=count, seed=seed)
    inside = pde.Residual(lambda u, x: u.d(0) + u.value * u.d(1) - nu * u.d(1, 1), inside.points)
    return [inside, edge, _readings(burgers.reference, burgers.BOUNDS, seed, 0.01)], nu, 0.02
