"""Check a model's training data and noise."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import (
    ArrayLike,
    as_sources,
    as_tensor,
    as_values,
    split_source,
)
from mfgp_torch.data.cells import Cells
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.spreads import source_spreads
from mfgp_torch.data.tables import check_pairing, output_columns, read_outputs
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.records import NOTHING

MAX_SOURCES = 50

Noise = float | Sequence[float | None] | Mapping[Any, float | None] | Tensor | None
"""A variance, or one per source; None is learned and 0 means exact data."""


class TrainingData(NamedTuple):
    X: Tensor
    y: Tensor
    x: Tensor
    """`X` without its source column."""
    source: Tensor
    fidelity_feature: int | None
    centres: Tensor
    spreads: Tensor
    """The size of each source's variation, never zero."""
    categories: Mapping[Any, int] = NOTHING
    """The number of categories in each column of `x` that holds them, as codes 0, 1, ..."""
    inputs: Sequence[list[int] | None] = ()
    """For each source, the columns of `x` that it depends on; None for all."""


def read_rows(
    X: ArrayLike, Y: ArrayLike, cat_dims: Any, source: Any, count: Any
) -> tuple[Columns, Tensor, Columns, Tensor, int]:
    """Describe and check training points and `n x m` values, and count their sources."""
    check_pairing(X, Y, "train_Y")
    columns, outputs = Columns.of(X, "train_X", cat_dims, source), output_columns(Y)
    X = columns.read(X, "train_X").detach()
    Y = read_outputs(outputs, Y, "train_Y", len(X), X.device).detach()
    if not len(X):
        raise InputError("train_X is empty; pass at least one observation.")
    if columns.source is None:
        return columns, X, outputs, Y, 1
    if len(columns) < 2:
        raise InputError("train_X needs an input and a source column; see stack_levels.")
    count = None if count is None else whole_number(count, "num_sources", 1)
    count = count or len(columns[columns.source].labels) or None
    highest = as_sources(X[:, columns.source], "train_X", count).max()
    if (count := int(count or highest + 1)) > MAX_SOURCES:
        raise InputError(
            f"There are {count:,} sources, and the limit is {MAX_SOURCES}. If the source column "
            "is a number, such as a mesh size, use ContinuousCoKriging."
        )
    return columns, X, outputs, Y, count


def summarise(X: Tensor, y: Tensor, columns: Columns, count: int) -> TrainingData:
    """Describe checked rows. A source that has none takes the centre of the nearest that has."""
    X, y, others = X.detach(), y.detach(), columns.without(columns.source)
    x, source = split_source(X, columns.source)
    values, sources = y.cpu().numpy(), source.long().cpu().numpy()
    groups, seen = [values[sources == index] for index in range(count)], np.unique(sources)
    centres = [groups[seen[abs(seen - index).argmin()]].mean() for index in range(count)]
    sizes = X.new_tensor(centres), X.new_tensor(source_spreads(groups))
    used = ([i for i, c in enumerate(others) if s not in c.lacking] for s in range(count))
    inputs = [each if 0 < len(each) < len(others) else None for each in used]
    return TrainingData(X, y, x, source.long(), columns.source, *sizes, others.categories, inputs)


def by_source(values: Any, name: str, sources: Sequence[Any]) -> Any:
    """A dictionary or Series that sources' labels index, as a list; anything else as it is."""
    # A Series that was given no index has a range, which has a step.
    series = hasattr(values, "iloc") and values.ndim == 1 and not hasattr(values.index, "step")
    if not (isinstance(values, Mapping) or (series and not isinstance(sources, range))):
        return values
    keys = np.array(list(values.keys()), object)
    found = dict(zip(Cells(keys, name).positions(sources, "sources"), keys, strict=True))
    return [values[found[k]] if k in found else None for k in range(len(sources))]


def noise_levels(noise: Noise, count: int, device: torch.device) -> Tensor:
    """Return the variance of each of `count` sources, NaN where it is to be learned."""
    listed = list(noise) if isinstance(noise, list | tuple) else [noise]
    parts = [as_tensor(0 if v is None else v, "noise", device).reshape(-1) for v in listed]
    given = torch.cat(parts or [torch.empty(0, device=device)]).detach()
    if len(given) not in (1, count) or not (given.isfinite() & (given >= 0)).all():
        raise InputError(
            f"noise is {noise!r}; pass None to learn it, a variance that is not negative, or one "
            f"of those for each of the {count} sources. Variances by row go in train_Yvar."
        )
    given[[index for index, value in enumerate(listed) if value is None]] = torch.nan
    return given.expand(count).clone()


def row_variances(values: ArrayLike, name: str, source: Tensor) -> Tensor:
    """A variance for each row. Those of a whole source, but not of all, may be NaN."""
    given = as_tensor(values, name, source.device).detach()
    blank = torch.zeros_like(source, dtype=torch.bool)
    if given.numel() == len(source) and not given.isnan().all():
        blank = ~torch.isin(source, source[~given.isnan().flatten()])
        given = given.masked_fill(blank.view_as(given), 0)
    variances = as_values(given, name, len(source)).masked_fill(blank, torch.nan)
    if (variances < 0).any():
        raise InputError(
            f"{name} is negative in row {int((variances < 0).nonzero()[0])}; pass variances."
        )
    return variances


def conflicting_rows(
    X: Tensor, y: Tensor, exact: Tensor, tolerance: float = 1e-9
) -> tuple[int, int] | None:
    """Two `exact` rows with the same point and different values, if there are any."""
    rows = exact.nonzero().squeeze(-1).cpu().numpy()
    if len(rows) < 2:
        return None
    points, values = X.detach().cpu().numpy()[rows], y.detach().cpu().numpy()[rows]
    order = np.lexsort(points.T)
    repeats = (np.diff(points[order], axis=0) == 0).all(1)
    tolerance = tolerance * np.ptp(values) + 1e-14 * np.abs(values).max()
    clashes = np.flatnonzero(repeats & (np.abs(np.diff(values[order])) > tolerance))
    if not len(clashes):
        return None
    return int(rows[order[clashes[0]]]), int(rows[order[clashes[0] + 1]])
