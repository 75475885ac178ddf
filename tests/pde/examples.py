"""Small problems with known solutions."""

import math
import warnings

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from mfgp_torch import ModelWarning, pde

SQUARE = [[0.0, 0.0], [1.0, 1.0]]


def gaussian(lengthscale=(0.3, 0.3), variance=1.0):
    kernel = ScaleKernel(RBFKernel(ard_num_dims=len(lengthscale))).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def wave(x):
    return torch.sin(math.pi * x + 0.3).prod(-1)


def elliptic(u, x):
    """A nonlinear equation, in any number of inputs, that `wave` solves."""
    dim, exact = x.shape[1], wave(x)
    return u.value**3 - sum(u.d(s, s) for s in range(dim)) - exact**3 - dim * math.pi**2 * exact


def elliptic_conditions(count=60, dim=2):
    box = [[0.0] * dim, [1.0] * dim]
    return [
        pde.Residual(elliptic, pde.sample_interior(box, count)),
        pde.Values(pde.sample_boundary(box, round(2 * dim * count ** (1 - 1 / dim))), wave),
    ]


def coarse(*arguments, **options):
    """Solve on so few points that a warning about the error may be right."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return pde.solve(*arguments, **options)


def error(solution, exact=wave, dim=2):
    X = pde.sample_interior([[0.0] * dim, [1.0] * dim], 200, seed=99)
    return float((solution.predict(X)[0] - exact(X)).abs().max())
