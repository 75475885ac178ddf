"""The Kuramoto-Sivashinsky equation `u_t + 4 u_xxxx + alpha (u_xx + u_x^2 / 2) = 0` on a circle.

From Yang, Zhu and Li, "When Bifidelity Meets CoKriging", section 3.3. The paper's explicit
Runge-Kutta step is unstable for the fourth derivative, so this uses the exponential one of Cox and
Matthews. The drifting mean is removed. Odd modes grow from rounding error, so solutions depend on
the number of modes and on the machine.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.fft import irfft, rfft
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.ensemble import Ensemble

TRUE_ALPHA = 37.545


def grid(modes: int = 256) -> Tensor:
    """Return `(modes + 1) x 1` even points from 0 to 2 pi, both included."""
    return torch.linspace(0, 2 * math.pi, modes + 1, dtype=torch.float64).unsqueeze(-1)


def sensors() -> Tensor:
    """Return the paper's nine observation points."""
    return grid()[6::28].clone()


def truth(X: ArrayLike) -> Tensor:
    """Return the solution (`...`) for the true `alpha` at `... x 1` points."""
    return _reference().mean_at(X)


def samples(count: int = 400, seed: int = 0) -> Tensor:
    """Draw `count` values of `alpha`, uniform on [30, 36], which misses the true one."""
    generator = torch.Generator().manual_seed(seed)
    return 30 + 6 * torch.rand(count, dtype=torch.float64, generator=generator)


def solve(alpha: ArrayLike, modes: int = 256, time: float = 5.0, step: float = 1e-3) -> Tensor:
    """Return the solutions (`... x (modes + 1)`) on `grid(modes)`, for `...` values of `alpha`."""
    alphas = as_tensor(alpha, "alpha").cpu().numpy()[..., None]
    steps = max(1, round(time / step))
    step = time / steps
    k = np.arange(modes // 2 + 1.0)
    rate = step * (alphas * k**2 - 4 * k**4)
    decay, half_decay = np.exp(rate), np.exp(rate / 2)
    half, first, middle, last = (weight * (-step * alphas / 2) for weight in _etd_weights(rate))
    derivative = 1j * k * (k < modes / 2)

    def squared_slope(spectrum: np.ndarray) -> np.ndarray:
        return rfft(irfft(derivative * spectrum) ** 2)

    x = 2 * np.pi * np.arange(modes) / modes
    amplitudes = {2: 2.9420, 4: 0.4642, 6: 0.0410, 8: 0.0034}
    u = rfft(sum(size * np.cos(wave * x) for wave, size in amplitudes.items())) + 0 * rate
    for _ in range(steps):
        at_u, drift = squared_slope(u), half_decay * u
        a = drift + half * at_u
        at_a = squared_slope(a)
        at_b = squared_slope(drift + half * at_a)
        at_c = squared_slope(half_decay * a + half * (2 * at_b - at_u))
        u = decay * u + first * at_u + middle * (at_a + at_b) + last * at_c
    u[..., 0] = 0
    values = torch.from_numpy(irfft(u))
    return torch.cat([values, values[..., :1]], -1)


def ensemble(
    modes: int = 256, count: int = 400, seed: int = 0, *, indices: ArrayLike | None = None
) -> Ensemble:
    """Return `count` runs with random `alpha`, or only the runs `indices`."""
    alphas = samples(count, seed)
    batches = (alphas if indices is None else alphas[indices]).split(50)  # sized for the cache
    return Ensemble(grid(modes), torch.cat([solve(batch, modes) for batch in batches]))


@cache
def _reference() -> Ensemble:
    return Ensemble(grid(), solve(TRUE_ALPHA).expand(2, -1))


def _etd_weights(rate: np.ndarray) -> list[np.ndarray]:
    """Return the scheme's weights. Averaging over a circle in the plane avoids cancellation."""
    z = rate[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    weights = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
    )
    return [weight.mean(-1).real for weight in weights]
