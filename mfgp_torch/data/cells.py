"""Read the cells of a table as numbers, times, durations or labels, without importing pandas."""

import copy
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from functools import partial
from itertools import chain
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeGuard

import numpy as np
from torch import Tensor

from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Label = str | int | float
EPOCH = "days since 1970-01-01"

_MISSING = {"", "-", "?", "n/a", "#n/a", "nan", "nat", "null", "<na>"}
_NUMBER = re.compile(r"\W{0,2}\d[\d.,'\u2019\s]*(e[-+]?\d+)?(\W?|\s\S+)|\d+[.,]\d+\D+", re.I)
_DATE = re.compile(r"\d+([-/.])\w+\1\d+|\d:\d\d|\d [a-z]{3,9}\.? \d{4}|[a-z]{3}\.? \d+, \d+", re.I)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NOT_A = {
    "number": "a number. If the column holds numbers, read the file with decimal=, thousands= or "
    "na_values=, or repair that cell; if it holds categories, make it a Categorical",
    "time": "a date in the form 2024-01-31. Convert the column with pandas.to_datetime or "
    "to_timedelta; if it holds categories, make it a Categorical",
    "duration": "a duration. Convert the column with pandas.to_timedelta",
}


def as_label(value: object, declared: Collection[object] = ()) -> Label | None:
    """A cell as a plain number or trimmed text; None if it is missing, and no `declared` label."""
    if isinstance(value, Real | np.bool_) and not isinstance(value, np.timedelta64):
        return None if value != value else np.asarray(value).item()
    text = _tidy(value.decode() if isinstance(value, bytes) else value)
    if isinstance(value, str) and (value in declared or text in declared):
        return text
    return None if value is None or text.lower() in _MISSING else text


def unmasked(data: Any) -> Any:
    """The same with a missing value in each masked cell, at any depth of lists."""
    if isinstance(data, list | tuple):
        nested = any(issubclass(k, list | tuple | np.ma.MaskedArray) for k in set(map(type, data)))
        return [unmasked(each) for each in data] if nested else data
    if not np.ma.isMaskedArray(data) or data.dtype.names:
        return data
    if not np.ma.is_masked(data):
        return data.data
    if data.dtype.kind in "biuf":
        return np.ma.filled(data.astype(np.float64), np.nan)
    gap = np.array("NaT", data.dtype) if data.dtype.kind in "mM" else np.array(None)
    return np.where(data.mask, gap, data.data)


def _from_arrow(values: Any) -> Any:
    """An Arrow column as pandas' own, whose type tells its zone, categories and order."""
    if hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):
        values = getattr(values, "array", values).__arrow_array__()
    return values.to_pandas() if type(values).__module__.startswith("pyarrow") else values


def _tidy(text: object) -> str:
    return unicodedata.normalize("NFC", str(text)).strip("\ufeff").strip()


class Cells:
    """One column of a table. Messages call it `place`, and quote the frame's own `index`."""

    def __init__(self, values: Any, place: str, index: Sequence[object] | None = None) -> None:
        values = unmasked(_from_arrow(values))
        dtype: Any = getattr(values, "dtype", None)
        self.categories = list(getattr(dtype, "categories", ()))
        self.ordered = getattr(dtype, "ordered", False)
        self.zone = getattr(dtype, "tz", None)
        values = values.detach().cpu() if isinstance(values, Tensor) else values
        self.values = np.atleast_1d(np.asarray(values, f"M8[{dtype.unit}]" if self.zone else None))
        self.place, self.index, self.rows = place, index, np.arange(len(self.values))
        if self.values.ndim != 1 or self.values.dtype.kind == "c":
            raise InputError(f"{place} must hold one real value per row; it is complex or nested.")

    def refuse(self, row: int | np.integer, reason: str) -> NoReturn:
        value, row = self.values[row], int(self.rows[row])
        label = row if self.index is None else self.index[row]
        where = f"row {row}" if label == row else f"row {row} (index {label})"
        raise InputError(f"{self.place} holds {str(value)!r} in {where}, which is {reason}.")

    def take(self, rows: np.ndarray) -> "Cells":
        """Some of the cells, which messages still call by their rows in the whole table."""
        taken = copy.copy(self)
        taken.values, taken.rows = self.values[rows], self.rows[rows]
        return taken

    def missing(self) -> np.ndarray:
        if self.values.dtype.kind in "biufmM":
            return np.isnan(self.values)
        return np.array([label is None for label in self.labels()], dtype=bool)

    def labels(self, known: Sequence[Label] = ()) -> list[Label | None]:
        """Each cell's label. One that is `known` or declared, such as "-", is not missing."""
        declared = {*self.categories, *known}
        return [as_label(value, declared) for value in self.values]

    def kind(self) -> str:
        """What the column seems to hold. Numbers and dates that are text are never categories."""
        if self.categories:
            return "category"
        if self.values.dtype.kind in "biufmM":
            return {"m": "duration", "M": "time"}.get(self.values.dtype.kind, "number")
        distinct = {as_label(value): value for value in self.values}
        kinds = [_kind(value, label) for label, value in distinct.items() if label is not None]
        return max(("number", "time", "duration", "category"), key=kinds.count)

    def numbers(self, kind: str, calendar: str | None = None) -> np.ndarray:
        """Float64, NaN where missing. Times are days since 1970 in UTC; durations are seconds."""
        kind = kind if kind in _NOT_A else "number"
        convert: Callable[..., np.ndarray | float] = {"time": _days, "duration": _seconds}.get(
            kind, np.float64
        )
        if calendar:
            convert = partial(_calendar_days, calendar)
        elif self.values.dtype.kind in {"time": "M", "duration": "m"}.get(kind, "biuf"):
            return np.asarray(convert(self.values))
        numbers = np.full(len(self.values), np.nan)
        for row in np.flatnonzero(~self.missing()):
            value = self.values[row]
            try:
                if kind == "number" and isinstance(value, np.datetime64 | np.timedelta64):
                    raise TypeError
                numbers[row] = convert(value)
            except (TypeError, ValueError):
                self.refuse(row, f"not a {calendar} date" if calendar else f"not {_NOT_A[kind]}")
        return numbers

    def positions(self, labels: Sequence[Label], what: str) -> np.ndarray:
        """The position of each cell among `labels`, NaN where missing."""
        loose = [loosely(label) for label in labels]
        known = {key: index for index, key in enumerate(loose) if loose.count(key) == 1}
        known |= {label: index for index, label in enumerate(labels)}
        positions = np.full(len(self.values), np.nan)
        for row, label in enumerate(self.labels(labels)):
            if label is not None:
                found = known.get(label, known.get(loosely(label)))
                if found is None:
                    self.refuse(row, f"not among the {what} {list(labels)}")
                positions[row] = found
        return positions


def _kind(value: object, label: Label) -> str:
    if isinstance(value, timedelta | np.timedelta64):
        return "duration"
    if hasattr(value, "start_time") or (isinstance(label, str) and _DATE.search(label)):
        return "time"
    return "category" if isinstance(label, str) and not _NUMBER.fullmatch(label) else "number"


def loosely(label: Label) -> Label:
    """A key under which 4, "4" and "4.0" agree, and so do "RANS" and "rans", but not Co and CO."""
    try:
        number = float(label)
    except ValueError:
        return str(label).casefold() if len(str(label)) > 2 else label
    if number % 1:
        return float(np.float32(number)) if abs(number) < 1e4 else number  # as a tensor may hold it
    return int(label) if str(label).isdecimal() else number  # A float would round a long code.


def _days(time: Any) -> np.ndarray:
    time = getattr(time, "start_time", time)
    if getattr(time, "calendar", None) in ("standard", "gregorian", "proleptic_gregorian"):
        time = time.isoformat()
    if isinstance(time, str) and _ISO_DATE.match(time.strip()):
        time = datetime.fromisoformat(time.strip())
    if isinstance(time, datetime) and time.tzinfo is not None:
        time = time.astimezone(UTC).replace(tzinfo=None)
    time = np.asarray(np.datetime64(time) if isinstance(time, date) else time)
    if time.dtype.kind != "M":
        raise TypeError
    # In two parts, so that one instant gives the same bits in every unit.
    whole, day = time.astype("M8[D]"), np.timedelta64(1, "D")
    return (whole - np.datetime64(0, "D")) / day + (time - whole) / day


def _calendar_days(calendar: str, time: Any) -> float:
    """Days since 1970 of the same year, month, day and hour in a climate model's calendar."""
    if getattr(time, "tzinfo", None):
        time = time.astimezone(UTC)
    cftime = import_extra("cftime", "xarray")
    if getattr(time, "calendar", None) != calendar:
        if not re.match(r"-?\d{4,}-\d\d-\d\d", str(time)):
            raise TypeError
        fields = re.findall(r"^-\d+|\d+", str(time))[:6]
        time = cftime.datetime(*map(int, fields), calendar=calendar)
    return cftime.date2num(time, EPOCH, calendar)


def _seconds(duration: np.ndarray | np.timedelta64 | timedelta) -> np.ndarray:
    spans = np.asarray(np.timedelta64(duration) if isinstance(duration, timedelta) else duration)
    if spans.dtype.kind != "m":
        raise TypeError
    return spans / np.timedelta64(1, "s")


class Table(NamedTuple):
    """Columns of equal length; `names` is None if they have none of their own."""

    names: list[str] | None
    cells: list[Cells]

    @property
    def size(self) -> int:
        return len(self.cells[0].values)

    @property
    def distinct_names(self) -> list[Any]:
        """The names, or None for each column if they cannot tell the columns apart."""
        usable = self.names and len(set(self.names)) == len(self.names)
        return list(self.names or ()) if usable else [None] * len(self.cells)

    def require(self, name: str, what: str = "The table") -> Cells:
        if cells := self.find(name):
            return cells
        names, hint = self.names or [], "check the names, and the header= of read_csv"
        if any(re.search(r"[,;|\t]", each) for each in names):
            hint = "the columns may be joined; check the sep= and header= of read_csv"
        raise InputError(f"{what} has no column {name!r}, only {names[:30]}; {hint}.")

    def find(self, name: str) -> Cells | None:
        """The column of this name, or else the one that differs from it in letter case only."""
        for key in (str, loosely):
            found = [i for i, each in enumerate(self.names or ()) if key(each) == key(name)]
            if len(found) > 1:
                raise InputError(f"The table has {len(found)} columns named {name!r}; keep one.")
            if found:
                return self._whole(found[0])
        return None

    def _whole(self, index: int) -> Cells:
        """A column, unless part of it lies under its name in another letter case."""
        names, own = self.names or [], self.cells[index]
        for name, cells in zip(names, self.cells, strict=True):
            twin = cells is not own and name.casefold() == names[index].casefold()
            if twin and (own.missing() & ~cells.missing()).any():
                raise InputError(
                    f"The table has both {names[index]!r} and {name!r}, and one fills gaps in the "
                    "other. Spell the header alike in all the files, or give them distinct names."
                )
        return own


def is_indexed(data: object) -> "TypeGuard[DataFrame | Series]":
    """Whether the rows have labels, as in pandas and the libraries that imitate it."""
    return hasattr(data, "iloc")


def with_index(data: Any, names: Sequence[str]) -> Any:
    """A table with those of `names` that only its index or coordinates hold made into columns."""
    if hasattr(data, "data_vars"):
        return {name: data[name] for name in data.coords if name in names} | dict(data)
    if is_indexed(data) and data.ndim == 2:
        levels = [name for name in data.index.names if name in names and name not in data]
        if levels:
            return data.assign(**{name: data.index.get_level_values(name) for name in levels})
    return data


def as_table(data: Any, name: str) -> Table | None:
    """Split a frame, a mapping, or an array with text or dates; None for plain numbers."""
    if isinstance(data, Tensor | Table):
        return data if isinstance(data, Table) else None
    keys: list[Hashable] | None = None
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        data = {key: [row.get(key) for row in data] for key in dict.fromkeys(chain(*data))}
    if hasattr(data, "columns"):
        keys = list(getattr(data, "column_names", data.columns))  # Arrow's columns are the cells.
        columns = (
            [each for _, each in data.items()] if is_indexed(data) else [data[k] for k in keys]
        )
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        keys = list(data if isinstance(data, Mapping) else data.dtype.names)
        given = [unmasked(data[key]) for key in keys]
        # As in pandas, a single value holds for every row.
        size = max((len(each) for each in given if np.ndim(each)), default=1)
        columns = [each if np.ndim(each) else [each] * size for each in given]
    elif hasattr(data, "to_frame"):
        columns = [data]
    else:
        try:
            array = np.asarray(unmasked(data))
        except (TypeError, ValueError, RuntimeError):
            return None
        if array.dtype.kind not in "OUSmM" or array.ndim not in (1, 2):
            return None
        columns = list(array.T) if array.ndim == 2 else [array]
    names = None
    if keys is not None and keys != list(range(len(keys))):
        names = [_tidy(key) for key in keys]
    rows = data.index if is_indexed(data) else None
    cells = [
        Cells(column, f"Column {names[index] if names else index!r} of {name}", rows)
        for index, column in enumerate(columns)
    ]
    if len({len(each.values) for each in cells}) != 1:
        raise InputError(f"{name} must have one or more columns, all of the same length.")
    return Table(names, cells)
