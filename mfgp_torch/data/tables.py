"""Build a training set from one table per source, or from one table of all sources."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data import arrays
from mfgp_torch.data.arrays import ArrayLike, as_tensor, as_values, check_finite, with_source
from mfgp_torch.data.cells import Cells, Label, Table, as_table, is_indexed, with_index
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.errors import InputError, name_rows, warn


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
        table = as_table(pair[0], f"X of level {level}")
        tables.append(table)
        if not (table.size if table else as_tensor(pair[0], f"X of level {level}").numel()):
            raise InputError(f"Level {level} is empty; give it at least one row or leave it out.")
    columns = _shared_columns(tables) if any(tables) else Columns.of(pairs[0][0], "X of level 0")
    described = [output_columns(y) for _, y in pairs]
    outputs = max(described, key=lambda each: (len(each), each.named))
    outputs = described[-1] if len(outputs) == 1 else outputs
    X, Y, device = [], [], None
    for level, (x, y) in enumerate(pairs):
        check_pairing(x, y, f"y of level {level}")
        x = columns.read(x, f"X of level {level}", device, source=level)
        device = x.device
        X.append(with_source(x, x.shape[1], level))
        Y.append(read_outputs(outputs, y, f"y of level {level}", len(x), device))
    return Columns([*columns, Column(kind="source")]).mark(torch.cat(X)), outputs.mark(torch.cat(Y))


def _shared_columns(tables: list[Table | None]) -> Columns:
    """The columns of the most accurate table, described by the cells of all of them."""
    given = {level: table for level, table in enumerate(tables) if table}
    top = max(given, key=lambda level: (given[level].names is not None, level))
    # Arrays are later read by position, in the first level's order.
    names, first = given[top].distinct_names, given[min(given)].distinct_names
    names = first if set(first) == set(names) and len(first) == len(names) else names
    parts: list[dict[int, Cells]] = [{} for _ in names]
    for level, table in given.items():
        found = [name and table.find(name) for name in names]
        if any(found) and (spare := [c.place for c in table.cells if c not in found]):
            raise InputError(f"{spare[0]} is not among the columns of level {top}, {names}.")
        for part, cells in zip(parts, found if any(found) else table.cells, strict=False):
            if cells and (level == top or not cells.missing().all()):
                part[level] = cells
    pairs = zip(names, parts, strict=True)
    return Columns(_column(name, [*part.values()], given.keys() - part) for name, part in pairs)


def _column(
    name: str | None, parts: list[Cells], lacking: Collection[int], kind: str | None = None
) -> Column:
    """A column that the `lacking` sources do not have: they are given its median."""
    column = Column.of(name, parts, kind)
    if not lacking:
        return column
    values = np.sort(np.concatenate([column.read(cells) for cells in parts]))
    fill = float(values[np.isfinite(values).sum() // 2])
    return column._replace(lacking=tuple(sorted(map(int, lacking))), fill=fill)


def check_pairing(X: ArrayLike, Y: ArrayLike, name: str) -> None:
    """Warn if the indexes of two pandas objects say that their rows are in different orders."""
    if not (is_indexed(X) and is_indexed(Y)) or X.index.equals(Y.index):
        return
    # Values that were computed from X have a fresh index, which says nothing.
    if list(Y.index) != list(range(len(Y))) and set(X.index) == set(Y.index):
        warn(
            f"{name} has the index of its points in another order, but rows are paired by "
            "position. Use y.loc[X.index], or pass an array if the positions are right."
        )


def output_columns(Y: ArrayLike) -> Columns:
    """Describe `n` or `n x m` outputs."""
    if table := as_table(Y, "train_Y"):
        name = getattr(Y, "name", None) if hasattr(Y, "to_frame") else None
        return Columns(map(Column, [name] if isinstance(name, str) else table.distinct_names))
    shape = as_tensor(Y, "train_Y").shape
    return Columns.marked(Y) or Columns([Column()] * (shape[1] if len(shape) == 2 else 1))


def read_outputs(
    outputs: Columns, Y: ArrayLike, name: str, count: int, device: torch.device | None
) -> Tensor:
    """Return `count x m` values. Several outputs are matched by name, and NaN where missing."""
    if table := outputs.table_of(Y, name):
        found = [table.find(column.name) if column.name else None for column in outputs]
        if not any(found) and len(outputs) == 1:
            found = list(table.cells)
        elif not any(found) or len(table.cells) > sum(map(bool, found)):
            found = outputs.match(table, name)  # Among other columns, a gap may be a misspelling.
        columns = [c.numbers("number") if c else np.full(table.size, np.nan) for c in found]
        for cells, column in zip(found, columns, strict=True):
            bad = np.isinf(column) if len(found) > 1 else ~np.isfinite(column)
            if cells and bad.any():
                cells.refuse(bad.argmax(), "missing or not finite; remove or repair that row")
        Y = np.stack(columns, -1)
    if len(outputs) < 2:
        return as_values(Y, name, count, device).unsqueeze(-1)
    values = torch.atleast_2d(as_tensor(Y, name, device))
    if values.shape != (count, len(outputs)):
        raise InputError(f"{name} has shape {tuple(values.shape)}; pass {count} x {len(outputs)}.")
    check_finite(values.masked_fill(values.isnan(), 0), name)
    return values


def _names(given: Sequence[str] | str) -> list[str]:
    return [str(given)] if np.ndim(given) == 0 else [str(name) for name in given]


def _rows_with_values(cells: Mapping[str, Cells], outputs: Sequence[str]) -> np.ndarray:
    """The numbers of the rows that have an output. Any others that are not empty have failed."""
    missing = {name: each.missing() for name, each in cells.items()}
    skipped = np.all([missing[name] for name in outputs], axis=0)
    if skipped.all():
        raise InputError(f"The table has no rows with values of {list(outputs)}.")
    if len(failed := np.flatnonzero(skipped & ~np.all(list(missing.values()), axis=0))):
        warn(
            f"The table has no value of {' or '.join(map(repr, outputs))} in "
            f"{name_rows(failed.tolist())}. Such failed runs are skipped."
        )
    return np.flatnonzero(~skipped)


def read_table(
    data: arrays.Table,
    inputs: Sequence[str] | str,
    outputs: Sequence[str] | str,
    source: str | None,
    order: Sequence[Label] | None,
    cat_dims: Sequence[int | str] | None = None,
) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return `train_X` and `train_Y` from the named columns of a table, and their rows in it."""
    ins, outs = _names(inputs), _names(outputs)
    wanted = [*ins, *outs, *([] if source is None else [str(source)])]
    table = _named_table(with_index(data, wanted))
    if len(set(wanted)) < len(wanted) or not (ins or source) or not outs:
        raise InputError(f"inputs, outputs and source are {wanted}; name each column once.")
    cells = {name: table.require(name) for name in wanted}
    rows = _rows_with_values(cells, outs)
    cells = {name: each.take(rows) for name, each in cells.items()}
    last = [] if source is None else [Column.of_sources(str(source), cells[str(source)], order)]
    levels = last[0].read(cells[str(source)]) if last else np.zeros(len(rows))
    kinds = {Columns(map(Column, ins)).position(c, "cat_dims"): "category" for c in cat_dims or ()}
    cheap, described = set(levels[levels < levels.max()]), []
    for index, name in enumerate(ins):
        lacking = cheap - set(levels[~cells[name].missing()])
        described.append(_column(name, [cells[name]], lacking, kinds.get(index)))
    columns, results = Columns([*described, *last]), Columns(map(Column, outs))
    table = Table(wanted, list(cells.values()))
    X = columns.mark(columns.read(table, "the table"))
    return X, results.mark(read_outputs(results, table, "the table", len(X), None)), rows


def _named_table(data: arrays.Table) -> Table:
    table = as_table(data, "the table")
    if table is None or table.names is None:
        raise InputError("table has no named columns; pass a DataFrame, as from pandas.read_csv.")
    return table


def table_variances(data: arrays.Table, variances: ArrayLike) -> Tensor:
    """`train_Yvar` for every row of a table, from the names of columns or from numbers."""
    table = _named_table(data)
    if all(isinstance(each, str) for each in np.ravel(variances)):
        variances = np.stack([table.require(n).numbers("number") for n in np.ravel(variances)], 1)
    if np.shape(variances)[:1] != (table.size,):
        raise InputError(f"train_Yvar must name columns, or have {table.size} rows of variances.")
    return as_tensor(variances, "train_Yvar")


def table_gradients(
    data: arrays.Table,
    gradients: Mapping[str, str | Sequence[str]],
    inputs: Sequence[str] | str,
    outputs: int,
) -> np.ndarray:
    """`train_dY` for every row of a table, from the names of each input's columns of slopes."""
    table, names = _named_table(data), _names(inputs)
    if not isinstance(gradients, Mapping) or not gradients.keys() <= set(names):
        raise InputError(f"gradients is {gradients!r}; map inputs among {names} to columns.")
    slopes = np.full((table.size, len(names), outputs), np.nan)
    for name, columns in gradients.items():
        if len(_names(columns)) != outputs:
            raise InputError(
                f"gradients gives {name!r} {columns!r}; name a column for each output."
            )
        for k, column in enumerate(_names(columns)):
            slopes[:, names.index(name), k] = table.require(column).numbers("number")
    return slopes
