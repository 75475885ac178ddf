"""The modified Branin function on the unit square, and a random model of it that is partly wrong.

From Yang, Zhu and Li, "When Bifidelity Meets CoKriging", section 3.1.
"""

import math

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.ensemble import Ensemble

_B, _Q = 5.1 / (4 * math.pi**2), 5.0


def truth(X: ArrayLike) -> Tensor:
    """Return the exact function (`...`) at `... x 2` points."""
    return _branin(as_tensor(X, "X"), _B, _Q, offset=10.0)


def grid(size: int = 41) -> Tensor:
    """Return the `size^2 x 2` nodes of a uniform grid."""
    return torch.cartesian_prod(_axis(size), _axis(size))


def sensors() -> Tensor:
    """Return the paper's eight observation points."""
    x = [0.1, 0.475, 0.625, 0.675, 0.7, 0.775, 0.8, 0.925]
    y = [0.225, 0.2, 0.5, 0.55, 0.0, 0.1, 0.9, 0.9]
    return torch.tensor(list(zip(x, y, strict=True)), dtype=torch.float64)


def samples(count: int = 300, seed: int = 0) -> Tensor:
    """Draw the model's `count x 12` standard normal parameters."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, 12, dtype=torch.float64, generator=generator)


def model(parameters: ArrayLike, X: ArrayLike) -> Tensor:
    """Return the random model (`... x N`) for `... x 12` parameters at `N x 2` points."""
    X = as_tensor(X, "X")
    xi = as_tensor(parameters, "parameters", X.device)
    coordinate = X.repeat(1, 3).mT  # the six modes of each field alternate between x and y
    mode = torch.arange(6, dtype=X.dtype, device=X.device).unsqueeze(-1)
    sines = torch.sin((mode + 1.5) * math.pi * coordinate) / (2 * mode + 3)
    cosines = torch.cos((mode + 0.5) * math.pi * coordinate) / (2 * mode + 1)
    b = _B * (0.9 + 0.2 / math.pi * xi[..., :6] @ sines)
    q = _Q * (1.0 + 0.6 / math.pi * xi[..., 6:] @ cosines)
    return _branin(X, b, q, offset=20.0)


def ensemble(
    size: int = 41,
    count: int = 300,
    seed: int = 0,
    *,
    indices: ArrayLike | None = None,
    smooth: bool = False,
) -> Ensemble:
    """Return `count` runs of the model on a `size x size` grid, or only the runs `indices`."""
    parameters = samples(count, seed)
    members = model(parameters if indices is None else parameters[indices], grid(size))
    return Ensemble.from_grid([_axis(size)] * 2, members.reshape(-1, size, size), smooth=smooth)


def _axis(size: int) -> Tensor:
    return torch.arange(size, dtype=torch.float64) / (size - 1)


def _branin(X: Tensor, b: Tensor | float, q: Tensor | float, offset: float) -> Tensor:
    x, y = 15 * X[..., 0] - 5, 15 * X[..., 1]
    valley = (y - b * x**2 + 5 / math.pi * x - 6) ** 2
    return valley + 10 * (1 - 1 / (8 * math.pi)) * torch.cos(x) + offset + q * X[..., 0]
