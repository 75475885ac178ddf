"""Scores of a prediction against known values. Each takes any arrays and returns a float.

The prediction comes first: `rmse(mean, truth)`, `coverage(*model.predict(X), truth)`. When `truth`
holds noisy measurements, predict with `observation_noise=True`.

u-pooling and SRMSE follow Chen, Jiang, Yang, Apley & Chen, Nonhierarchical Multi-model Fusion;
RRMS follows Zaytsev & Burnaev, Large Scale Variable Fidelity Surrogate Modeling.
"""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, check_finite
from mfgp_torch.errors import InputError

__all__ = ["coverage", "nlpd", "relative_error", "rmse", "rrms", "srmse", "u_pooling"]


def relative_error(mean: ArrayLike, truth: ArrayLike) -> float:
    """Return the norm of the error divided by the norm of the truth."""
    mean, truth = _flatten(mean=mean, truth=truth)
    if not truth.any():
        raise InputError("truth is zero everywhere, so there is no relative error; use rmse.")
    return float((mean - truth).norm() / truth.norm())


def rmse(mean: ArrayLike, truth: ArrayLike) -> float:
    """Return the root mean square error, in the units of the output."""
    mean, truth = _flatten(mean=mean, truth=truth)
    return float((mean - truth).square().mean().sqrt())


def srmse(mean: ArrayLike, truth: ArrayLike) -> float:
    """Return the standardised RMSE, in which each error is divided by its own true value."""
    mean, truth = _flatten(mean=mean, truth=truth)
    if not truth.all():
        row = int((truth == 0).nonzero()[0])
        raise InputError(f"truth is zero in row {row} and srmse divides by it; use rrms.")
    return float(((mean - truth) / truth).square().mean().sqrt())


def rrms(mean: ArrayLike, truth: ArrayLike) -> float:
    """Return the RMSE divided by the truth's standard deviation. The best constant scores 1."""
    mean, truth = _flatten(mean=mean, truth=truth)
    if truth.min() == truth.max():
        raise InputError("truth is constant and rrms divides by its spread; use rmse.")
    return float((mean - truth).norm() / (truth - truth.mean()).norm())


def coverage(mean: ArrayLike, variance: ArrayLike, truth: ArrayLike, level: float = 0.95) -> float:
    """Return the share of true values inside the central interval of probability `level`."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}; pass a probability between 0 and 1, such as 0.95.")
    scores, _ = _standard_scores(mean, variance, truth)
    return float((scores.abs() <= ndtri(0.5 + level / 2)).double().mean())


def nlpd(mean: ArrayLike, variance: ArrayLike, truth: ArrayLike) -> float:
    """Return the mean negative log predictive density. Lower is better.

    Intervals that are too wide raise it, as do intervals that are too narrow. It is infinite if
    a prediction with zero variance is wrong.
    """
    scores, variance = _standard_scores(mean, variance, truth)
    if scores.isinf().any():
        return math.inf
    return float((scores.square() + (2 * math.pi * variance).log()).mean() / 2)


def u_pooling(mean: ArrayLike, variance: ArrayLike, truth: ArrayLike) -> float:
    """Return the area between the distribution of the `u_values` and the uniform one.

    It runs from 0, for predictive distributions that match the data, to 0.5.
    """
    u = u_values(mean, variance, truth)
    edges = torch.cat([u.new_zeros(1), u, u.new_ones(1)])
    heights = torch.arange(len(u) + 1, dtype=u.dtype, device=u.device) / len(u)
    # The empirical distribution is flat between edges, and |t| integrates to t |t| / 2.
    left, right = edges[:-1] - heights, edges[1:] - heights
    return float((right * right.abs() - left * left.abs()).sum() / 2)


def u_values(mean: ArrayLike, variance: ArrayLike, truth: ArrayLike) -> Tensor:
    """Return each predictive distribution function at its true value, in increasing order."""
    scores, _ = _standard_scores(mean, variance, truth)
    return torch.special.ndtr(scores).sort().values


def _standard_scores(
    mean: ArrayLike, variance: ArrayLike, truth: ArrayLike
) -> tuple[Tensor, Tensor]:
    """Return the errors in standard deviations, and the checked variances."""
    mean, variance, truth = _flatten(mean=mean, variance=variance, truth=truth)
    if (variance < 0).any():
        row = int((variance < 0).nonzero()[0])
        raise InputError(f"variance is negative in row {row}; the order is mean, variance, truth.")
    return torch.where(truth == mean, 0.0, (truth - mean) / variance.abs().sqrt()), variance


def _flatten(**arrays: ArrayLike) -> list[Tensor]:
    """Return finite flat tensors. Nothing is broadcast, and a flat array matches any field."""
    flat: list[Tensor] = []
    shapes = {}
    for name, array in arrays.items():
        values = as_tensor(array, name, flat[0].device if flat else None).detach().squeeze()
        if values.numel() == 0:
            raise InputError(f"{name} is empty; pass at least one value.")
        shapes[name] = tuple(values.shape)
        flat.append(values.reshape(-1))
        check_finite(flat[-1], name)
    fields = {shape for shape in shapes.values() if len(shape) > 1}
    if len(fields) > 1 or len({len(values) for values in flat}) > 1:
        raise InputError(f"The shapes differ: {shapes}. Pass one value per point in each.")
    return flat
