"""Choose the inducing points of a Nystrom approximation.

The pivots are drawn as in Chen, Epperly, Tropp and Webber, "Randomly pivoted Cholesky". Always
taking the largest pivot crowds the edges of the domain, and leaves ties to rounding error.
"""

import torch
from torch import Tensor

from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.process import Conditioned, Process

RESOLUTION = 1e-12
"""A point with under this share of its prior variance left is no use as an inducing point."""

_SHORTLIST = 128


def seeded() -> torch.Generator:
    """A generator that gives the same draws on every run and for every device."""
    return torch.Generator("cpu").manual_seed(0)


def draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw up to `count` distinct indices, with chances in proportion to `weights`."""
    waits = torch.empty(len(weights), dtype=weights.dtype, device="cpu")
    keys = weights / waits.exponential_(generator=generator).to(weights.device)
    return keys.topk(min(count, int(weights.count_nonzero()))).indices


def sampled(process: Process, X: Tensor, count: int) -> Tensor:
    """The paper's choice: rows of `X`, with chances in proportion to their variances."""
    return X[draw(marginals(process, X)[1], count, seeded())]


def pivoted(process: Process, X: Tensor, count: int) -> Tensor:
    """Up to `count` rows of `X` by pivoted Cholesky, in memory of order `count^2`.

    The factorisation runs on a pool of rows. Two thirds are drawn evenly. The rest are drawn by
    the variance that a coarse set leaves, which finds thinly sampled regions.
    """
    generator = seeded()
    if len(X) <= 3 * count:
        return _pivots(process, X, count, generator)
    even = draw(torch.ones_like(X[:, 0]), 2 * count, generator)
    coarse = _pivots(process, X[even], count // 8 + 1, generator)
    zeros = torch.zeros_like(coarse[:, 0])
    left = marginals(Conditioned(process, coarse, zeros, zeros), X)[1].index_fill_(0, even, 0)
    return _pivots(process, X[torch.cat([even, draw(left, count, generator)])], count, generator)


def _pivots(process: Process, X: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Factorise the covariance of `X` a block of pivots at a time, and return their rows."""
    pool = process.project(X)
    left, floor = process.variance(pool), RESOLUTION * process.prior_variance(pool)
    factor = X.new_empty(min(count, len(X)), len(X))
    chosen: list[int] = []
    while len(chosen) < len(factor) and (left > floor).any():
        weights = left * (left > floor)
        # A pivot far below the largest would magnify rounding error.
        weights *= weights > 1e-3 * weights.max()
        shortlist = draw(weights, _SHORTLIST, generator)
        done = factor[: len(chosen)]
        rows = process.covariance(process.project(X[shortlist]), pool) - done[:, shortlist].T @ done
        block = rows[:, shortlist]
        left[shortlist] = torch.minimum(left[shortlist], block.diagonal())
        accepted, triangle = _independent(block, floor[shortlist], len(factor) - len(chosen))
        new = torch.linalg.solve_triangular(triangle, rows[accepted], upper=False)
        factor[len(chosen) : len(chosen) + len(new)] = new
        left -= new.square().sum(0)
        chosen += shortlist[accepted].tolist()
    return X[chosen or [0]]


def _independent(block: Tensor, floor: Tensor, limit: int) -> tuple[list[int], Tensor]:
    """Take rows in order, but none that earlier ones mostly explain; also return their factor."""
    needed = torch.maximum(block.diagonal() / 2, floor).tolist()
    columns = torch.zeros_like(block)
    accepted: list[int] = []
    for row, least in enumerate(needed):
        if len(accepted) < limit and block[row, row] > least:
            column = columns[:, row] = block[row] / block[row, row].sqrt()
            block = block.addr(column, column, alpha=-1)
            accepted.append(row)
    return accepted, columns[accepted][:, accepted]
