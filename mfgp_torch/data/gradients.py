"""Gradients as data. A slope is observed as the central difference between two further rows.

Those rows hold the values that the slope implies. So a warp, a power or a link acts on a slope by
acting on values, and no kernel needs a derivative of its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, split_source
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.observations import Rows
from mfgp_torch.errors import InputError

_STEP = 1e-3
"""As a share of an input's range. It balances the truncation and the rounding of a difference."""
_RELATIVE_STEP = 0.03
"""The most, as a share of a positive input itself, which may be on a logarithmic scale."""
_ROUNDING = 5e-15
_FAINTEST = 0.3
"""No input's slopes are taken to be more precise than this share of the typical input's noise."""


def read_gradients(
    columns: Columns, X: Tensor, dY: ArrayLike, name: str, outputs: int
) -> Tensor | None:
    """`n x d x m` slopes along the inputs, NaN where there is none; None if there are none."""
    inputs = columns.without(columns.source)
    if (table := inputs.table_of(dY, name)) is not None and table.names is not None:
        found = [table.find(each) for each in inputs.names]
        if unknown := [cells.place for cells in table.cells if cells not in found]:
            raise InputError(f"{unknown[0]} is no input; name slopes by theirs, {inputs.names}.")
        gap = np.full(table.size, np.nan)
        dY = np.stack([cells.numbers("number") if cells else gap for cells in found], -1)
    slopes, shape = as_tensor(dY, name, X.device).detach(), (len(X), len(inputs), outputs)
    if [size for size in slopes.shape if size != 1] != [size for size in shape if size != 1]:
        wanted = " x ".join(map(str, shape[: 2 + (outputs > 1)]))
        raise InputError(
            f"{name} has shape {tuple(slopes.shape)}; pass {wanted}, a slope along each input but "
            "the source, with NaN where there is none."
        )
    slopes, source = slopes.reshape(shape).clone(), split_source(X, columns.source)[1]
    for k, column in enumerate(inputs):
        absent = torch.isin(source, source.new_tensor(column.lacking)) | bool(column.labels)
        bad = slopes[:, k].isinf() | (absent[:, None] & (slopes[:, k].nan_to_num() != 0))
        if bad.any():
            raise InputError(
                f"{name} holds a slope along {inputs.names[k]!r} in row {int(bad.nonzero()[0, 0])} "
                "that is infinite, or of a category or an input that its source lacks; pass NaN."
            )
        slopes[absent, k] = torch.nan
    return None if slopes.isnan().all() else slopes


def steps_at(x: Tensor, reference: Tensor, share: float = _STEP) -> Tensor:
    """Steps for differences at `n x d` points, on the scale of the `reference` points."""
    lower, upper = reference.aminmax(dim=0)
    step = share * torch.where(upper > lower, upper - lower, 1.0)
    relative = torch.where((lower > 0) & (x > 0), _RELATIVE_STEP * x, step)
    return relative.clamp(1e-3 * step, step)


class SlopeStencil(NamedTuple):
    """What each row is: a value, or one of the two rows of a slope."""

    run: Tensor
    """The number, in the dataset, of the row that gave it."""
    observation: Tensor
    """A number that only the two rows of a slope share."""
    weight: Tensor
    """0 on a value. Otherwise its weight in a difference that has the units of the values."""

    def take(self, rows: Rows) -> "SlopeStencil":
        return SlopeStencil._make(each[rows] for each in self)


def slope_rows(
    X: Tensor, y: Tensor, dY: Tensor, column: int | None
) -> tuple[Tensor, Tensor, SlopeStencil]:
    """The points and values of two rows for each of `n x d` slopes, and the stencil of all rows."""
    (x, source), (run, along) = split_source(X, column), dY.isfinite().nonzero().unbind(-1)
    steps = steps_at(x, x)[run, along]
    moves = torch.zeros_like(X[run])
    places = along if column is None else along + (along >= column)
    moves[torch.arange(len(run), device=X.device), places] = steps
    rise, lengths = steps * dY[run, along], torch.ones_like(dY)
    for each in source[run].unique():
        lengths[source == each] = _lengths(dY[source == each], x)
    weight = lengths[run, along] / (2 * steps)
    values, slopes = torch.arange(len(X) + len(run), device=X.device).split([len(X), len(run)])
    stencil = SlopeStencil(
        torch.cat([values, run, run]),
        torch.cat([values, slopes, slopes]),
        torch.cat([torch.zeros_like(y), weight, -weight]),
    )
    points = torch.cat([X[run] + moves, X[run] - moves])
    return points, torch.cat([y[run] + rise, y[run] - rise]), stencil


def _lengths(dY: Tensor, x: Tensor) -> Tensor:
    """For each input, the length over which its typical slope rises as far as any other's.

    One noise variance of those rises is then a relative error in each input's slopes.
    """
    ranges = steps_at(x, x).amax(0) / _STEP
    rises = (dY.abs().nanquantile(0.7, dim=0) * ranges).nan_to_num()
    typical = rises.square().mean().sqrt().clamp_min(1e-300)
    return ranges / (rises / typical).clamp_min(_FAINTEST)


class Combination:
    """From `m` rows to the `N` things that they observe. Here each is its own.

    The methods take NumPy arrays or tensors, and work on the last dimensions.
    """

    is_identity = True

    def of(self, values: ArrayLike) -> ArrayLike:
        """`A v`."""
        return values

    def transposed(self, weights: ArrayLike) -> ArrayLike:
        """`A' w`."""
        return weights

    def pick(self, values: ArrayLike) -> ArrayLike:
        """What the rows of each observation share, such as its noise."""
        return values

    def of_columns(self, matrix: ArrayLike) -> ArrayLike:
        """`A B`."""
        return self.of(matrix.swapaxes(-1, -2)).swapaxes(-1, -2)

    def of_covariance(self, matrix: ArrayLike, nugget: float = _ROUNDING) -> ArrayLike:
        """`A K A'`. With differences, each row gains this share of its variance for rounding."""
        return matrix

    def magnitudes(self, variances: ArrayLike) -> ArrayLike:
        """The size of the numbers that cancel in each observation's variance."""
        return variances


IDENTITY = Combination()


class Differences(Combination):
    """Values, and the differences that stand for slopes."""

    is_identity = False

    def __init__(self, stencil: SlopeStencil, in_numpy: bool = False) -> None:
        behind = stencil.weight < 0
        ahead = (~behind).nonzero()[:, 0]
        known, order = stencil.observation[ahead].sort()
        owner = order[torch.searchsorted(known, stencil.observation.contiguous())]
        partner = ahead.index_put((owner[behind],), behind.nonzero()[:, 0])
        signed = stencil.weight.where(stencil.weight != 0, 1.0)
        parts = ahead, partner, owner, signed, (stencil.weight[ahead] > 0).to(signed)
        self.ahead, self.behind, self.owner, self.signed, self.is_slope = (
            each.numpy() if in_numpy else each for each in parts
        )

    def of(self, values: ArrayLike) -> ArrayLike:
        gaps = values[..., self.ahead] - self.is_slope * values[..., self.behind]
        return gaps * self.signed[self.ahead]

    def transposed(self, weights: ArrayLike) -> ArrayLike:
        return weights[..., self.owner] * self.signed

    def pick(self, values: ArrayLike) -> ArrayLike:
        return values[..., self.ahead]

    def of_covariance(self, matrix: ArrayLike, nugget: float = _ROUNDING) -> ArrayLike:
        result, index = self.of_columns(self.of(matrix)), self.owner[self.ahead]
        magnitudes = self.magnitudes(matrix.diagonal(0, -2, -1))
        result[..., index, index] += nugget * (1 + self.is_slope) * magnitudes
        return result

    def magnitudes(self, variances: ArrayLike) -> ArrayLike:
        return self.pick(variances * self.signed**2)


def combination_of(stencil: SlopeStencil | None, rows: Rows, in_numpy: bool = False) -> Combination:
    """That of some rows, which hold both or neither of each slope's."""
    if stencil is None or not (own := stencil.take(rows)).weight.any():
        return IDENTITY
    return Differences(own, in_numpy)
