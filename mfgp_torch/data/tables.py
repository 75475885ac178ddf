"""Build a training set from one table per source, or from one table of all sources."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, check_finite
from mfgp_torch.data.cells import Cells, Label, Table, as_label, as_table
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.errors import InputError


def stack_levels(levels: Iterable[tuple[ArrayLike, ArrayLike]]) -> tuple[Tensor, Tensor]:
    """Join `(X, y)` pairs, least accurate first, into one training set.

    DataFrames are matched by name, and a model that is given the result learns their columns.
    A level may lack some of the most accurate one's inputs, and some of several outputs.

    Returns:
        `train_X`, `n x (d + 1)` with the source number last, and `train_Y`, `n x m`.
    """
    pairs, tables = list(levels), []
    if not pairs:
        raise InputError("levels is empty; pass a list of (X, y) pairs, least accurate first.")
    for level, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"Level {level} is not an (X, y) pair; pass a list of such pairs.")
        tables.append(table := as_table(pair[0], f"X of level {level}"))
        if not (table.size if table else as_tensor(pair[0], f"X of level {level}").numel()):
            raise InputError(f"Level {level} is empty; give it at least one row or leave it out.")
    columns = _shared_columns(tables) if any(tables) else Columns.of(pairs[0][0], "X of level 0")
    outputs = max((output_columns(y) for _, y in pairs[::-1]), key=lambda c: (len(c), c.named))
    X: list[Tensor] = []
    Y: list[Tensor] = []
    for level, (x, y) in enumerate(pairs):
        x = columns.read(x, f"X of level {level}", X[0].device if X else None, source=level)
        X.append(torch.cat([x, x.new_full((len(x), 1), level)], -1))
        Y.append(read_outputs(outputs, y, f"y of level {level}", len(x), x.device))
    return Columns([*columns, Column(kind="source")]).mark(torch.cat(X)), outputs.mark(torch.cat(Y))


def _shared_columns(tables: list[Table | None]) -> Columns:
    """The columns of the most accurate table, described by the cells of all of them."""
    given = {level: table for level, table in enumerate(tables) if table}
    top = max(given, key=lambda level: (given[level].names is not None, level))
    names: list[Any] = given[top].distinct_names
    # Arrays are later read by position, in the first level's order.
    first = next(iter(given.values())).distinct_names
    names = first if set(first) == set(names) and len(first) == len(names) else names
    parts: list[dict[int, Cells | None]] = [{} for _ in names]
    for level, table in given.items():
        found = [name and table.find(name) for name in names]
        if any(found) and (spare := [c.place for c in table.cells if c not in found]):
            raise InputError(f"{spare[0]} is not among the columns of level {top}, {names}.")
        for part, cells in zip(parts, found if any(found) else table.cells, strict=False):
            part[level] = None if cells and level < top and cells.missing().all() else cells
    return Columns(map(_shared_column, names, parts))


def _shared_column(name: str | None, parts: dict[int, Cells | None], kind: Any = None) -> Column:
    present = [cells for cells in parts.values() if cells]
    column = Column.of(name, present, kind)
    if len(present) == len(parts):
        return column
    values = np.sort(np.concatenate([column.read(cells) for cells in present]))
    lacking = tuple(level for level, cells in parts.items() if not cells)
    return column._replace(lacking=lacking, fill=float(values[np.isfinite(values).sum() // 2]))


def output_columns(Y: ArrayLike) -> Columns:
    """Describe `n` or `n x m` outputs."""
    if table := as_table(Y, "train_Y"):
        name = getattr(Y, "name", None) if hasattr(Y, "to_frame") else None
        return Columns(map(Column, [name] if isinstance(name, str) else table.distinct_names))
    shape = as_tensor(Y, "train_Y").shape
    return Columns.marked(Y) or Columns([Column()] * (shape[1] if len(shape) == 2 else 1))


def read_outputs(outputs: Columns, Y: ArrayLike, name: str, count: int, device: Any) -> Tensor:
    """Return `count x m` values. Several outputs are matched by name, and NaN where missing."""
    table = outputs.table_of(Y, name)
    if table:
        found = [table.find(each) for each in outputs.names]
        if not any(found):
            found = list(table.cells) if len(outputs) == 1 else outputs.match(table, name)
        columns = [c.numbers("number") if c else np.full(table.size, np.nan) for c in found]
        for cells, column in zip(found, columns, strict=True):
            for row in np.flatnonzero(np.isinf(column) if len(found) > 1 else ~np.isfinite(column)):
                if cells:
                    cells.refuse(row, "missing or not finite; remove or repair that row")
        Y = np.stack(columns, -1)
    values = as_tensor(Y, name, device)
    if values.ndim < 2 and (len(outputs) == 1 or count == 1):
        values = values.reshape((-1, 1) if len(outputs) == 1 else (1, -1))
    if values.ndim != 2 or values.shape[1] != len(outputs) or not outputs:
        raise InputError(f"{name} has shape {tuple(values.shape)}; pass n x {len(outputs) or 1}.")
    if len(values) != count:
        raise InputError(
            f"{name} has {len(values)} rows for {count} points, so row "
            f"{min(len(values), count)} has no partner; pass one value per point."
        )
    check_finite(values.masked_fill(values.isnan(), 0) if len(outputs) > 1 else values, name)
    return values


def read_table(
    data: Any,
    inputs: Sequence[str] | str,
    outputs: Sequence[str] | str,
    source: str | None,
    order: Sequence[Label] | None,
    cat_dims: Sequence[int | str] | None = None,
    variances: Any = None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return `train_X`, `train_Y` and `train_Yvar` from the named columns of a table."""
    table = as_table(data, "the table")
    if table is None:
        raise InputError("table has no named columns; pass a DataFrame, as from pandas.read_csv.")
    ins, outs = ([str(n)] if np.ndim(n) == 0 else list(map(str, n)) for n in (inputs, outputs))
    wanted = [*ins, *outs, *([] if source is None else [str(source)])]
    if len(set(wanted)) < len(wanted) or not ins or not outs:
        raise InputError(f"inputs, outputs and source are {wanted}; name each column once.")
    cells = {name: table.require(name) for name in wanted}
    rows = np.flatnonzero(~np.all([each.missing() for each in cells.values()], axis=0))
    if not len(rows):
        raise InputError("The table has no rows with values.")
    cells = {name: each.take(rows) for name, each in cells.items()}
    if variances is not None:
        if np.asarray(variances).dtype.kind == "U":
            variances = np.stack(
                [table.require(n).numbers("number") for n in np.ravel(variances)], -1
            )
        if len(variances := as_tensor(variances, "train_Yvar")) != table.size:
            raise InputError(f"train_Yvar has {len(variances)} rows, and the table {table.size}.")
        variances = variances[rows]
    levels, last = np.zeros(len(rows)), []
    if source is not None:
        last = [_source_column(str(source), cells[str(source)], order)]
        levels = last[0].read(cells[str(source)])
    plain = Columns(map(Column, ins))
    categories = [plain.position(each, "cat_dims") for each in cat_dims or ()]
    described = []
    for index, name in enumerate(ins):
        have = levels[~cells[name].missing()]
        # Only a source below the most accurate one may lack an input altogether.
        parts: dict[int, Cells | None] = {
            int(s): None for s in set(levels[levels < levels.max()]) - set(have)
        }
        parts[-1] = cells[name]
        described.append(_shared_column(name, parts, "category" if index in categories else None))
    columns, results = Columns([*described, *last]), Columns(map(Column, outs))
    table = Table(wanted, list(cells.values()))
    X, Y = (
        columns.read(table, "the table"),
        read_outputs(results, table, "the table", len(rows), None),
    )
    return columns.mark(X), results.mark(Y), variances


def _source_column(name: str, cells: Cells, order: Sequence[Label] | None) -> Column:
    if order is None:
        labels = Column.of(name, [cells], "category").labels
        if len(labels) > 1 and not cells.ordered and any(isinstance(v, str) for v in labels):
            raise InputError(f"Pass order=: the sources {list(labels)}, least accurate first.")
        return Column(name, "source", labels)
    listed: Any = tuple(map(as_label, order)) if np.ndim(order) == 1 else ()
    if not listed or None in listed or len(set(listed)) < len(listed):
        raise InputError(f"order is {order!r}; list each source once, least accurate first.")
    return Column(name, "source", listed)
