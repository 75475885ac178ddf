"""Fill the gaps that only some members have, such as clouds in a satellite's history.

This is regularised iterative PCA, after Josse and Husson, "Handling missing values in exploratory
multivariate data analysis methods". The ridge is lowered while that helps on values that are held
out in the shape of the gaps.
"""

import torch
from torch import Tensor

from mfgp_torch.errors import InputError, warn

_SWEEPS, _MOMENTUM = 5, 0.7
_RIDGES = [3.0**-power for power in range(1, 14)]
"""As shares of the total variance."""


def filled(members: Tensor) -> Tensor:
    """`M x P` members in which each point is NaN in all or in none. Given values are kept."""
    if members.sum().isfinite() or members.isinf().any():
        return members
    counts = (~members.isnan()).sum(0)
    if not ((counts > 0) & (counts < len(members))).any():
        return members
    for member in members.isnan().all(1).nonzero()[:1, 0].tolist():
        raise InputError(f"Member {member} is NaN everywhere; repair or drop it.")
    if lone := int((counts == 1).sum()):
        warn(f"{lone:,} points have a value in one member only, so no spread. They are masked.")
    result, usable = torch.full_like(members, torch.nan), counts > 1
    if usable.any():
        result[:, usable] = _imputed(members[:, usable])
    return result


def _imputed(values: Tensor) -> Tensor:
    gaps, mean = values.isnan(), values.nanmean(0)
    spread = (values - mean).square().nanmean(0).sqrt()
    known = ((values - mean) / spread.clamp_min(1e-300)).nan_to_num()
    generator = torch.Generator("cpu").manual_seed(0)
    normal = torch.randn(values.shape, generator=generator, device="cpu").to(values)
    held = gaps.roll(len(gaps) // 2, 0)
    held[torch.arange(len(gaps), device=gaps.device) % 4 > 0] = False
    held = (held | (normal > 2.5)) & ~gaps

    guess = best = known * ~held
    least, best_ridge = torch.inf, _RIDGES[0]
    for ridge in _RIDGES:
        guess = _swept(guess, gaps | held, ridge)
        error = float((guess - known)[held].square().mean().nan_to_num(1.0))
        if error >= least:
            break
        best, least, best_ridge = guess, error, ridge
    best = _swept(best.where(gaps, known), gaps, best_ridge)
    # Expected values alone would shrink the variance, so each gets an error of the held-out size.
    guess = mean + spread * (best + least**0.5 * normal)
    return guess.clamp(*values[~gaps].aminmax()).where(gaps, values)


def _swept(values: Tensor, unknown: Tensor, ridge: float) -> Tensor:
    """Move the `unknown` values towards a fit of shrunken principal components."""
    step, wide = torch.zeros_like(values), values.shape[0] <= values.shape[1]
    for _ in range(_SWEEPS):
        anomalies = values - values.mean(0)
        anomalies = anomalies if wide else anomalies.T
        gram = anomalies @ anomalies.T / (ridge * values.numel())
        gram.diagonal().add_(1)
        residual = torch.linalg.inv(gram) @ anomalies
        step = _MOMENTUM * step - (residual if wide else residual.T) * unknown
        values = values + step
    return values
