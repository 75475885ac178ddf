"""How well the other rows predict each row, under the hyperparameters that a regression holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_torch.data.arrays import span_of
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.regression import Regression

_WHOLE, _BLOCK = 600, 128
"""More rows than the first are predicted only from those in their own block."""
_MOST_BELOW = 20_000
_IGNORED = 1e6
"""A noise of this many times a source's variance stands for a row's absence."""


class LeftOut(NamedTuple):
    """Each row's value less its prediction, and the variance of that; NaN if it was not tried.

    A slope's are those of its difference, and stand in the first of its two rows.
    """

    errors: Tensor
    variances: Tensor

    @property
    def scores(self) -> Tensor:
        return self.errors / self.variances.sqrt()


def left_out(regression: Regression, absent: Tensor, most_blocks: int) -> LeftOut:
    """Predict each value, and each run's slopes, from the other rows that are not `absent`.

    A large source gets the `most_blocks` with the most extreme values, and any with absent rows.
    """
    data, prior = regression.data, regression.prior()
    # The variables of an ensemble count as sources here, though its rows have a single spread.
    kept = data._replace(spreads=data.y.new_ones(len(data.counts))).take(~absent)
    extra = _IGNORED * kept.spreads[data.source] ** 2 * absent
    # Any harmless value will do for an absent row, whose own may be too large to compute with.
    y = data.y.where(~absent, kept.centres[data.source])
    noise = regression.noise() * regression.repeats + extra
    errors, variances = torch.full_like(y, torch.nan), torch.full_like(y, torch.nan)
    for rows, count in _blocks(regression, absent, most_blocks):
        combination, operator = regression.combination(rows), data.operator.take(rows)
        process = DenseProcess(
            prior, data.X[rows], y[rows], noise[rows], operator, True, combination
        )
        observed = combination.pick(rows)
        together = None
        if data.stencil is not None:
            together = (2 * data.stencil.run + ~data.is_value)[observed]
        error, variance = process.trend.leave_one_out(process.factor, together)
        error = error + combination.of((data.y - y)[rows])
        errors[observed[:count]], variances[observed[:count]] = error[:count], variance[:count]
    variances = (variances - extra).maximum(1e-14 * extra)
    # A row that alone tells its source's level has no prediction.
    unknown = variances > _IGNORED**2 * kept.spreads[data.source] ** 2
    return LeftOut(errors.masked_fill(unknown, torch.nan), variances)


def _blocks(regression: Regression, absent: Tensor, most: int) -> Iterator[tuple[Tensor, int]]:
    """Nearby rows of one source and their number, followed by their neighbours below."""
    data = regression.data
    if len(data.y) <= _WHOLE or data.stencil is not None:
        yield regression.order, len(data.y)
        return
    x, y = (data.x / span_of(data.x)).cpu().numpy(), data.y.cpu().numpy()
    source, absent_rows = data.source.cpu().numpy(), absent.cpu().numpy()
    trees: list[tuple[np.ndarray, KDTree]] = []
    for number in np.unique(source):
        own = np.flatnonzero(source == number)
        blocks = sorted(_halved(x, own), key=lambda block: -_extremeness(y[block]))
        for rank, block in enumerate(blocks):
            if rank < most or absent_rows[block].any():
                below = [rows[tree.query(x[block], min(2, len(rows)))[1]] for rows, tree in trees]
                rows = np.concatenate([block, *map(np.unique, below)])
                yield torch.as_tensor(rows, device=data.y.device), len(block)
        if number < source.max():
            some = own[:: len(own) // _MOST_BELOW + 1]
            trees.append((some, KDTree(x[some])))


def _halved(x: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """The leaves of a k-d tree."""
    if len(rows) <= _BLOCK:
        yield rows
        return
    widest = np.ptp(x[rows[:: len(rows) // _BLOCK]], axis=0).argmax()
    for half in np.array_split(rows[x[rows, widest].argpartition(len(rows) // 2)], 2):
        yield from _halved(x, half)


def _extremeness(y: np.ndarray) -> float:
    gaps = np.abs(y - y.mean())
    return gaps.max() / (gaps.mean() + 1e-300)
