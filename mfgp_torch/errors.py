"""The package's errors and warnings, and the checks of plain options."""

import importlib
import inspect
import math
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from types import ModuleType
from typing import TypeVar

OptionT = TypeVar("OptionT")
_QUIET = ContextVar("quiet", default=False)


class InputError(ValueError):
    """Bad input. The message names the argument, the offending row or value, and the fix."""


class ModelWarning(UserWarning):
    """A result was produced, but there is a reason not to trust it."""


def warn(message: str) -> None:
    """Give a `ModelWarning` at the line that called into the package, however deep this is."""
    if _QUIET.get():
        return
    level = 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("mfgp_torch", "torch"):
            break
        level += 1
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Mute `warn` in this thread alone, which a warning filter cannot do."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def name_rows(rows: Sequence[int]) -> str:
    """Row numbers for a message; of many, the first ten."""
    *first, last = [*map(str, rows[:10]), *[f"{len(rows) - 10:,} more"] * (len(rows) > 10)]
    return f"rows {', '.join(first)} and {last}" if first else f"row {last}"


def whole_number(value: object, name: str, least: int, most: float = math.inf) -> int:
    """Return a count that is within these limits."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}; pass a whole number, {limits}.")
    return int(value)


def optional_count(value: object, name: str, least: int) -> None:
    """Refuse anything but None or such a count."""
    if isinstance(value, bool):
        raise InputError(f"{name} is {value}; pass a whole number, or None.")
    if value is not None:
        whole_number(value, name, least)


def one_of(value: OptionT, name: str, options: Iterable[str | None]) -> OptionT:
    """Return an option that is among these."""
    if not isinstance(value, str | None) or value not in options:
        raise InputError(f"{name} is {value!r}; pass one of {list(options)}.")
    return value


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install mfgp_torch with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a checkout.'
        ) from error
