"""Weighted sums of a transformed field, which are not linear in its Gaussian process.

Each value is expanded in Hermite polynomials of its Gaussian. By Mehler's formula, the terms of
order `k` of two values covary as the `k`-th power of the Gaussians' correlation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import gamma, norm
from torch import Tensor

from mfgp_torch.data.observations import WeightedSums
from mfgp_torch.models.transforms import Map, OutcomeMap, Pair, Prediction, gauss_hermite
from mfgp_torch.solvers.distribution import marginals, sum_moments
from mfgp_torch.solvers.process import Process

_ORDERS, _PAIRED = 6, 256
"""The terms above the first order have no cancellation, so a sample of the points serves."""
_ROUNDS = 20


class Expansion(NamedTuple):
    """A sum as `mean + slopes @ (process - its mean)`, and the variance that this leaves out."""

    mean: Tensor
    slopes: Tensor
    remainder: Tensor


def paired(count: int) -> list[int]:
    """Those of a sum's points between which `expanded` needs the covariances."""
    return np.random.default_rng(0).permutation(count)[:_PAIRED].tolist()


def expanded(
    physical: Map, weights: Tensor, mean: Tensor, variance: Tensor, covariance: Tensor
) -> Expansion:
    """From the moments of the process at a sum's `N` points."""
    nodes, shares = mean.new_tensor(list(gauss_hermite())).T
    deviation, chosen = variance.clamp_min(1e-200).sqrt(), paired(len(mean))
    values = weights * physical(mean + nodes.unsqueeze(-1) * deviation)
    expected = shares @ values
    values, orders = values - expected, range(1, _ORDERS + 1)
    hermite = [
        torch.special.hermite_polynomial_he(nodes, k) / math.factorial(k) ** 0.5 for k in orders
    ]
    first, *higher = (torch.stack(hermite) * shares) @ values
    correlation = (covariance / deviation[chosen].outer(deviation[chosen])).clamp(-1, 1)
    correlation.fill_diagonal_(0)
    pairs = sum(c[chosen] @ correlation**k @ c[chosen] for k, c in enumerate(higher, 2))
    scale = math.comb(len(mean), 2) / max(math.comb(len(chosen), 2), 1)
    own = (shares @ values.square() - first.square()).sum()
    return Expansion(expected.sum(), first / deviation, (own + scale * pairs).clamp_min(0))


def transformed_sum(
    process: Process, physical: Map, X: Tensor, weights: Tensor, noise: Tensor
) -> Pair:
    """The moments of a sum at `N` points, all of which share one error of variance `noise`."""
    mean, variance = marginals(process, X)
    joint = process.joint_covariance(process.project(X[paired(len(X))]))
    own = expanded(physical, weights, mean, variance + noise, joint + noise)
    linear = sum_moments(process, X, own.slopes)[1] + noise * own.slopes.sum() ** 2
    return own.mean, linear + own.remainder


class SumPrediction(NamedTuple):
    """`points`, but for the sums, whose `mean` and `variance` are physical."""

    points: Prediction
    operator: WeightedSums
    mean: Tensor
    variance: Tensor

    def moments(self) -> Pair:
        (mean, variance), summed = self.points.moments(), self.operator.counts > 0
        return self.mean.where(summed, mean), self.variance.where(summed, variance)

    def interval(self, probability: float) -> Pair:
        """That of the gamma distribution with a sum's moments, if it has only a lower limit."""
        of_points, operator = self.points.interval(probability), self.operator
        limits = self.points.physical(self.mean.new_tensor([-math.inf, math.inf]))
        terms = (operator.weights.unsqueeze(-1) * limits).nan_to_num(0, math.inf, -math.inf)
        totals = terms.new_zeros(len(operator.counts), 2).index_add(
            0, operator.owners, terms.sort().values
        )
        least, most = totals.T.cpu().numpy()
        mean, variance = (each.cpu().numpy() for each in (self.mean, self.variance + 1e-200))
        skewed, ends = (least > -1e100) & (most > 1e100), []
        above = np.where(skewed, mean - least, 1).clip(1e-100)
        shape = (above**2 / variance).clip(max=1e12)
        for sign, own in zip((-1, 1), of_points, strict=True):
            share = 0.5 + sign * probability / 2
            skew = least + gamma.ppf(share, shape, scale=above / shape)
            end = np.where(skewed, skew, norm.ppf(share, mean, variance**0.5)).clip(least, most)
            ends.append(own.new_tensor(end).where(operator.counts > 0, own))
        return ends[0], ends[1]


def matched(
    outcome: OutcomeMap, operator: WeightedSums, y: Tensor, moments: Callable[[Tensor], Pair]
) -> Tensor:
    """The `... x n` sums of the process under which the field has the sums that were read.

    `y` holds the transforms of the footprints' means, and by Jensen's inequality those are not the
    means of the transformed field. `moments` gives the posterior at the footprints' points, given
    values for the rows.
    """

    def totals(values: Tensor) -> Tensor:
        return torch.zeros_like(y).index_add(-1, operator.owners, operator.weights * values)

    values, sizes = y, totals(torch.ones_like(y[..., operator.owners]))
    sizes = sizes.where(sizes > 0, 1)
    # No Gaussian has its mean on a limit. A row that reads one goes only as far as that helps.
    means = outcome.physical(y / sizes)
    ends = outcome.physical(y.new_tensor([-math.inf, math.inf]))
    on_limit, stopped = torch.isin(means, ends), torch.zeros_like(y, dtype=torch.bool)
    last = torch.full_like(y, math.inf)
    for _ in range(_ROUNDS):
        mean, variance = moments(values)
        expected = totals(outcome.prediction(mean, variance).expectation()) / sizes
        summed = (operator.counts > 0).expand_as(y)
        gaps = torch.zeros_like(y)
        gaps[summed] = outcome.transformed(outcome.within_limits(expected[summed]))
        miss = (y - gaps * sizes + totals(mean) - values).nan_to_num()
        stopped |= on_limit & (miss.abs() > last.abs())
        last = miss = miss * ~stopped
        values = values + miss
        if miss.abs().max() < 1e-3 * totals(variance.sqrt()).mean():
            break
    return values
