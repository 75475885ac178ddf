"""Turn what users pass into checked float64 tensors."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.cells import as_table, unmasked
from mfgp_torch.errors import InputError


class SupportsArray(Protocol):
    """What NumPy can convert: an array, a tensor, a Series, a DataFrame or a DataArray."""

    def __array__(self) -> np.ndarray: ...


Table: TypeAlias = SupportsArray | Mapping[str, object] | Sequence[Mapping[str, object]]
"""Named columns: a DataFrame, a structured array, a mapping of columns, or a list of records."""

ArrayLike: TypeAlias = Any
"""Whatever users may pass as numbers: a tensor, an array, nested lists, a Series or a table."""

SOURCE_CONVENTION = (
    "Sources are numbered 0 .. L-1 with no gaps, and the highest is the most accurate; "
    "stack_levels builds the column. For a source that has no rows yet, pass num_sources; for a "
    "continuous fidelity, such as a mesh size, use ContinuousCoKriging."
)


def as_tensor(data: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Convert to float64. The result may share memory with `data`, so never write to it.

    Times become days since 1970 in UTC, durations seconds, and missing cells NaN.
    """
    if isinstance(data, Tensor):
        if data.is_complex():
            raise InputError(f"{name} is complex; pass real numbers.")
        return data.to(dtype=torch.float64, device=device or data.device)
    if (table := as_table(data, name)) is not None:
        columns = [cells.numbers(cells.kind()) for cells in table.cells]
        data = np.stack(columns, -1) if table.names or np.ndim(data) == 2 else columns[0]
    try:
        data = unmasked(data)
        if np.iscomplexobj(data):
            raise TypeError("it is complex")
        array = np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if not array.flags.writeable or any(step < 0 or step % 8 for step in array.strides):
        array = array.copy()
    return torch.from_numpy(array).to(device or "cpu")


def check_finite(data: Tensor, name: str) -> None:
    """Raise if any row holds NaN or infinity."""
    finite = torch.isfinite(data)
    if not finite.all():
        row, *others = (~finite).nonzero()[0].tolist()
        column = f", column {others[-1]}" if others and data.shape[-1] > 1 else ""
        raise InputError(
            f"{name} holds NaN or infinity in row {row}{column}; remove or repair that row."
        )


def as_points(
    X: ArrayLike, name: str, dim: int | None = None, device: torch.device | None = None
) -> Tensor:
    """Return finite `n x d` points. A flat array is `n` points of one input, or one of `dim`."""
    points = as_tensor(X, name, device)
    if points.ndim == 1 and dim in (None, 1):
        points = points.unsqueeze(-1)
    elif points.shape == (dim,):
        points = points.unsqueeze(0)
    if points.ndim != 2 or not (points.shape[1] > 0 if dim is None else points.shape[1] == dim):
        wanted = f"n x {'d' if dim is None else dim}"
        raise InputError(
            f"{name} has shape {tuple(points.shape)}; pass {wanted}, one row per point."
        )
    check_finite(points, name)
    return points


def as_values(
    y: ArrayLike, name: str, count: int | None = None, device: torch.device | None = None
) -> Tensor:
    """Return `n` finite values, given as `n` or `n x 1`."""
    values = as_tensor(y, name, device)
    if values.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} has shape {tuple(values.shape)}; pass n or n x 1 values.")
    values = values.reshape(-1)
    if count is not None and len(values) != count:
        raise InputError(
            f"{name} has {len(values)} rows for {count} points, so row "
            f"{min(len(values), count)} has no partner; pass one value per point."
        )
    check_finite(values, name)
    return values


def as_sources(column: Tensor, name: str, num_sources: int | None = None) -> Tensor:
    """Return a source column as integers, checked against the numbering convention.

    Without `num_sources` the column defines the sources, so each must have a row.
    """
    column = column.detach()
    bad = (column != column.round()) | (column < 0)
    if num_sources is not None:
        bad |= column >= num_sources
    if bad.any():
        where = bad.nonzero()[0]
        known = "" if num_sources is None else f" Here L = {num_sources}."
        raise InputError(
            f"The source column of {name} holds {float(column[tuple(where)]):g} in row "
            f"{int(where[-1])}. {SOURCE_CONVENTION}{known}"
        )
    if num_sources is None:
        for expected, found in enumerate(column.unique().tolist()):
            if found != expected:
                raise InputError(
                    f"The source column of {name} skips {expected}. {SOURCE_CONVENTION}"
                )
    return column.long()


def box_of(x: Tensor) -> Tensor:
    """The `2 x d` bounds of `n x d` points."""
    return torch.stack(tuple(x.aminmax(dim=0)))


def span_of(x: Tensor) -> Tensor:
    """The range of each of the `d` columns, or 1 where it is constant."""
    span = x.amax(0) - x.amin(0)
    return torch.where(span > 0, span, 1.0)


def split_source(X: Tensor, fidelity_feature: int | None) -> tuple[Tensor, Tensor]:
    """Split `... x n x d` points into their inputs and their unchecked `... x n` sources."""
    if fidelity_feature is None:
        return X, X.new_zeros(X.shape[:-1], dtype=torch.long)
    column = fidelity_feature % X.shape[-1]
    return torch.cat([X[..., :column], X[..., column + 1 :]], -1), X[..., column].detach()


def with_source(x: Tensor, column: int | None, value: float) -> Tensor:
    """Invert `split_source`, with one value for all of `... x d` points."""
    source = x.new_full((*x.shape[:-1], 1), value, dtype=torch.float64)
    return x if column is None else torch.cat([x[..., :column], source, x[..., column:]], -1)
