"""The one description of a model's input columns, which turns tables into tensors and back."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor
from mfgp_torch.data.cells import EPOCH, Cells, Label, Table, as_label, as_table, with_index
from mfgp_torch.errors import InputError, import_extra, warn

MAX_CATEGORIES = 200
MAX_COLUMNS = 2500
_MARK, _FURTHER = "mfgp_columns", "mfgp_further_columns"

CategoryColumns = Sequence[int | str] | None
"""The columns that hold categories, by position or by name."""


class Column(NamedTuple):
    """One column, and how a tensor holds it.

    Attributes:
        kind: A "number" and an "angle" (in degrees) are held as they are, a "time" as days since
            1970 in UTC, and a "duration" as seconds. A "category" is held as its label if all
            labels are numbers, and otherwise as the label's position, as a "source" always is.
        labels: Those of the categories, or of the sources from the least accurate.
        zone: The name of the time zone that the times came in.
        calendar: The climate calendar that the times are counted in, such as "360_day".
        lacking: The sources that do not have this input. Their rows hold `fill`.
        optional: Whether any table or array may leave the column out. It then holds `fill`.
        aliases: Other names that a table may have for it.
        single: Whether it came as a float32 tensor.
    """

    name: str | None = None
    kind: str = "number"
    labels: tuple[Label, ...] = ()
    zone: str | None = None
    lacking: tuple[int, ...] = ()
    fill: float = 0.0
    calendar: str | None = None
    optional: bool = False
    aliases: tuple[str, ...] = ()
    single: bool = False

    @classmethod
    def of(cls, name: str | None, parts: Sequence[Cells], kind: str | None = None) -> "Column":
        """Describe a column from its cells, which may come in several parts."""
        kinds = [part.kind() for part in parts if not part.missing().all()] or ["number"]
        kind = kind or ("category" if "category" in kinds else kinds[-1])
        if kind != "category":
            first = next(iter(parts[-1].values), None)
            zone, calendar = parts[-1].zone, getattr(first, "calendar", None)
            return cls(name, kind, zone=zone and str(zone), calendar=calendar)
        declared = [as_label(label, part.categories) for part in parts for label in part.categories]
        known = [label for label in declared if label is not None]
        seen = {label for part in parts for label in part.labels(known) if label is not None}
        seen -= set(known)
        labels = tuple(
            dict.fromkeys([*known, *sorted(seen, key=lambda v: (isinstance(v, str), v))])
        )
        if len(labels) > MAX_CATEGORIES:
            raise InputError(
                f"{parts[0].place} has {len(labels):,} categories, and the limit is "
                f"{MAX_CATEGORIES}. Leave it out if it only names the rows, or merge rare ones."
            )
        spellings: dict[str, Label] = {}
        for label in labels:
            other = spellings.setdefault(str(label).casefold().strip(".,;*_'\"\0"), label)
            if other != label and label in seen:
                raise InputError(
                    f"{parts[0].place} holds both {other!r} and {label!r}. Spell them alike, or "
                    "make the column a Categorical if they are different categories."
                )
        return cls(name, kind, labels)

    @classmethod
    def of_sources(cls, name: str | None, cells: Cells, order: Any = None) -> "Column":
        """Describe a source column. Without `order`, numbers ascend and text has to be ordered."""
        if order is None:
            labels = cls.of(name, [cells], "category").labels
            if len(labels) > 1 and not cells.ordered and any(isinstance(v, str) for v in labels):
                raise InputError(
                    f"{cells.place} holds the sources {list(labels)}. Pass order= to from_table, "
                    "least accurate first, or make the column an ordered Categorical."
                )
            return cls(name, "source", labels)
        listed: Any = (
            tuple(as_label(v, cells.categories) for v in order) if np.ndim(order) == 1 else ()
        )
        if not listed or None in listed or len(set(listed)) < len(listed):
            raise InputError(f"order is {order!r}; list each source once, least accurate first.")
        return cls(name, "source", listed)

    @property
    def values(self) -> list[float]:
        """What a tensor holds for each label."""
        inexact = any(isinstance(v, str) or float(v) != v for v in self.labels)
        by_position = self.kind == "source" or inexact
        return [float(i if by_position else label) for i, label in enumerate(self.labels)]

    def read(self, cells: Cells, named: bool = True) -> np.ndarray:
        """The cells as a tensor holds them, NaN where missing."""
        if cells.values.dtype.kind in "biuf" and not cells.categories:
            text = any(isinstance(label, str) for label in self.labels)
            if not named or (self.kind == "source" and text):
                return cells.numbers("number")
        if self.labels:
            found = cells.positions(self.labels, f"{self.kind} labels")
            return np.array([*self.values, np.nan])[np.nan_to_num(found, nan=-1).astype(int)]
        if self.zone not in (None, "UTC") and not cells.zone and cells.values.dtype.kind == "M":
            warn(
                f"{cells.place} has no time zone and is read as UTC, but the model's times came "
                f"in {self.zone}. Give it a zone with tz_localize."
            )
        return cells.numbers(self.kind, self.calendar)

    def write(self, numbers: np.ndarray) -> np.ndarray:
        """Invert `read`."""
        if self.labels:
            nearest = np.abs(numbers[:, None] - self.values).argmin(1)
            return np.array([self.labels[index] for index in nearest])
        if self.calendar:
            return import_extra("cftime", "xarray").num2date(numbers, EPOCH, self.calendar)
        if self.kind == "time":
            days, part = np.divmod(numbers, 1)
            return days.astype("M8[D]") + np.rint(part * 86400e6).astype("m8[us]")
        return np.rint(numbers * 1e9).astype("m8[ns]") if self.kind == "duration" else numbers


def check_width(count: int, name: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{name} has too many input columns: the limit is {MAX_COLUMNS:,}. If its "
            "rows are points, reduce the columns, for example to principal components."
        )


class Columns(tuple[Column, ...]):
    """The columns of a model's points, in the order of its tensors."""

    @classmethod
    def of(
        cls,
        X: ArrayLike,
        name: str = "X",
        cat_dims: CategoryColumns = None,
        source: int | str | None = None,
    ) -> Self:
        """Describe `n x d` points. `cat_dims` and `source` give columns by position or name."""
        table = as_table(X, name)
        cells = table.cells if table else as_points(X, name).detach().cpu().T
        check_width(len(cells) - 1, name)  # One may be the source. The model counts exactly.
        blank = Column(single=getattr(X, "dtype", None) is torch.float32)
        named = map(Column, table.distinct_names) if table else [blank] * len(cells)
        known = cls.marked(X) or cls(named)
        if cat_dims is not None and np.ndim(cat_dims) != 1:
            raise InputError(f"cat_dims is {cat_dims!r}; pass a list of positions or names.")
        listed = {known.position(c, "cat_dims") for c in (() if cat_dims is None else cat_dims)}
        source = None if source is None else known.position(source, "fidelity_feature")
        if source in listed:
            raise InputError(f"cat_dims holds {source}, which is the source column; leave it out.")
        columns = []
        for index, (column, own) in enumerate(zip(known, cells, strict=True)):
            if index == source:
                text = isinstance(own, Cells) and own.kind() == "category"
                found = Column.of_sources(column.name, own) if text else Column()
                labels = found.labels if any(isinstance(v, str) for v in found.labels) else ()
                if column.kind != "source":
                    column = Column(column.name, "source", labels)
            elif isinstance(own, Cells):
                column = Column.of(column.name, [own], "category" if index in listed else None)
            elif index in listed and column.kind != "category":
                found = Column.of(None, [Cells(own, f"Column {index} of {name}")], "category")
                column = column._replace(kind=found.kind, labels=found.labels)
            elif column.kind == "source":
                column = Column(column.name)
            columns.append(column)
        _warn_of_twins([column.name for column in columns if column.name], name)
        return cls(columns)

    def position(self, column: Any, argument: str = "column") -> int:
        """The index of a column that is given by name or position."""
        names = [each.name for each in self]
        if isinstance(column, str) and column in names:
            return names.index(column)
        if isinstance(column, Integral) and -len(self) <= int(column) < len(self):
            return int(column) % len(self)
        listed = f": {self.names}" if self.named else ""
        raise InputError(f"{argument} is {column!r}, but there are {len(self)} columns{listed}.")

    @property
    def named(self) -> bool:
        return any(column.name is not None for column in self)

    @property
    def names(self) -> list[str]:
        """Each column's name, or else "source", "x0", "x1" and so on."""
        return [c.name or ("source" if c.kind == "source" else f"x{i}") for i, c in enumerate(self)]

    @property
    def source(self) -> int | None:
        return next((i for i, column in enumerate(self) if column.kind == "source"), None)

    @property
    def categories(self) -> dict[int, int]:
        """The number of categories in each column that has some."""
        return {i: len(c.labels) for i, c in enumerate(self) if c.kind == "category"}

    @property
    def discrete(self) -> list[int]:
        """The columns that hold the source or a category."""
        return [i for i, column in enumerate(self) if column.kind in ("source", "category")]

    def without(self, position: int | None) -> Self:
        return type(self)(column for i, column in enumerate(self) if i != position)

    def read(
        self,
        X: ArrayLike,
        name: str = "X",
        device: torch.device | None = None,
        source: int | None = None,
    ) -> Tensor:
        """Return finite float64 `N x d` points. Tables are matched by name, arrays by position.

        `source` is that of all the rows, if they have no source column.
        """
        table = self.table_of(X, name)
        kept = [index for index, column in enumerate(self) if not column.optional]
        if table is None:
            X = as_tensor(X, name, device)
            X = X[None] if len(kept) > 1 and X.shape == (len(kept),) else X
            if (X.shape[-1] if X.ndim == 2 else 1) != len(kept) or len(kept) == len(self):
                return as_points(X, name, len(self))
            full = X.new_tensor([column.fill for column in self]).repeat(len(X), 1)
            full[:, kept] = as_points(X, name)
            return full
        matched = self.match(table, name, source)
        points = np.full((table.size, len(self)), np.nan)
        for index, (column, cells) in enumerate(zip(self, matched, strict=True)):
            if cells is not None:
                points[:, index] = column.read(cells, table.names is not None)
        sources = np.full(len(points), source) if self.source is None else points[:, self.source]
        for values, column, cells in zip(points.T, self, matched, strict=True):
            values[np.isin(sources, column.lacking) | (column.optional and not cells)] = column.fill
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                if cells is None:
                    raise InputError(f"{name} has no column {column.name!r}; row {row} needs it.")
                cells.refuse(row, "missing or not finite; remove or repair that row")
        return as_tensor(points, name, device)

    def table_of(self, X: ArrayLike, name: str) -> Table | None:
        """`X` as a table, or None if it is an array that is laid out as these columns."""
        if theirs := self.marked(X):
            same = [column[:3] for column in theirs] == [column[:3] for column in self]
            if same or not (self.named and theirs.named):
                return None
            X = theirs.to_dict(X) | vars(X).get(_FURTHER, {})
        elif hasattr(X, "iloc") and X.ndim == 1 and set(self.names) <= set(X.index[:1000]):
            X = {key: [value] for key, value in X.items()}  # one row of a frame
        known = [each for column in self if column.name for each in (column.name, *column.aliases)]
        return as_table(with_index(X, known), name)

    def match(self, table: Table, name: str, source: int | None = None) -> list[Cells | None]:
        """The cells of each column; None for an input that the rows' source may lack."""
        found = [
            next(filter(None, map(table.find, (own, *column.aliases))), None)
            for own, column in zip(self.names, self, strict=True)
        ]
        inputs = [cells for c, cells in zip(self, found, strict=True) if c.kind != "source"]
        # Made-up names are trusted only in their own order, as `to_frame` gives them.
        if not (any(inputs) if self.named else (table.names or [])[: len(self)] == self.names):
            full = len(table.cells) == len(self)
            if not full and len(table.cells) != sum(not column.optional for column in self):
                has = f"the columns {table.names}" if table.names else f"{len(table.cells)} columns"
                raise InputError(f"{name} has {has}; pass {len(self)} columns: {self.names}.")
            if table.names and (self.named or len(self) > 1):
                why = f"none is among {self.names}" if self.named else "the model's have no names"
                warn(
                    f"The columns {table.names} of {name} are read by position, because {why}. "
                    "Use the same names throughout, or pass an array."
                )
            given = iter(table.cells)
            return [next(given) if full or not column.optional else None for column in self]
        spare = [cells for cells in table.cells if cells not in found]
        for index, column in enumerate(self):
            if found[index] is not None or source in column.lacking or column.optional:
                continue
            if column.name is None and len(spare) == 1:
                found[index] = spare[0]
            elif not column.lacking or self.source is None:
                table.require(self.names[index], name)
        return found

    def encode(self, X: Tensor, name: str = "X") -> Tensor:
        """`... x N x d` points as kernels see them: each category as its position, 0, 1, ..."""
        special = [(i, c) for i, c in enumerate(self) if c.kind == "category" or c.lacking]
        X = X.clone() if special else X
        for index, column in special:
            values = X[..., index].clone()
            if column.lacking and self.source is not None:
                lacks = torch.isin(X[..., self.source].detach(), X.new_tensor(column.lacking))
                values = values.masked_fill(lacks, column.fill)
            if column.kind == "category":
                gaps = values.detach()[..., None] - X.new_tensor(column.values)
                gaps, codes = gaps.abs().min(-1)
                # A label may have been through float32, but must never pass for its neighbour.
                for where in (gaps > (1e-6 * values.abs()).clamp_max(1e-4)).nonzero()[:1]:
                    raise InputError(
                        f"Column {column.name or index!r} of {name} holds "
                        f"{float(values.detach()[tuple(where)]):.16g} in row {int(where[-1])}, "
                        f"which is not among the categories {column.values}."
                    )
                values = codes.to(X)
            X[..., index] = values
        return X

    def to_dict(self, X: Tensor) -> dict[str, np.ndarray]:
        """`N x d` points by name, with labels, times and durations as such."""
        points = X.detach().cpu().double().numpy().reshape(-1, len(self)).T
        return {n: c.write(v) for n, c, v in zip(self.names, self, points, strict=True)}

    def to_frame(self, X: Tensor) -> Any:
        """`N x d` points as a pandas DataFrame, which `read` turns back into them."""
        frame = import_extra("pandas", "tables").DataFrame(self.to_dict(X))
        for name, column in zip(self.names, self, strict=True):
            if column.zone:
                frame[name] = frame[name].dt.tz_localize("UTC")
                with suppress(KeyError, ValueError):  # not every zone's name can be looked up
                    frame[name] = frame[name].dt.tz_convert(column.zone)
            elif column.kind == "source" and not column.labels:
                frame[name] = frame[name].astype(int)
        return frame

    def mark(self, X: Tensor, further: dict[str, Tensor] | None = None) -> Tensor:
        """Let this tensor, though no slice of it, tell a model what its columns are.

        `further` holds other coordinates of its rows, for a model that goes by those.
        """
        if further:
            setattr(X, _FURTHER, further)
        setattr(X, _MARK, self._to_record())
        return X

    @classmethod
    def marked(cls, X: ArrayLike) -> Self | None:
        """The columns that `mark` gave a tensor, if any."""
        return cls._from_record(vars(X)[_MARK]) if torch.is_tensor(X) and _MARK in vars(X) else None

    def _to_record(self) -> list[dict[str, Any]]:
        return [column._asdict() for column in self]

    @classmethod
    def _from_record(cls, record: Sequence[dict[str, Any]]) -> Self:
        fixed: Any = [{k: tuple(v) if type(v) is list else v for k, v in c.items()} for c in record]
        return cls(Column(**fields) for fields in fixed)


def _warn_of_twins(names: Sequence[str], place: str) -> None:
    """Symbols such as T and t may well be two inputs, but Angle and angle hardly."""
    spellings: dict[str, str] = {}
    for name in names:
        if len(name) > 2 and (other := spellings.setdefault(name.casefold(), name)) != name:
            warn(
                f"{place} has both {other!r} and {name!r}, which are read as two inputs. If they "
                "are one, join them; if not, give them distinct names."
            )
