"""Save models, ensembles, PDE solutions and learners to files that hold data and no code."""

from collections import defaultdict
from typing import Any

import torch
from torch.nn import Module, ModuleList

from mfgp_torch.errors import InputError
from mfgp_torch.records import PARTS, STORABLE, Record
from mfgp_torch.storage import file
from mfgp_torch.storage.plain import MODULE_KEYWORDS, Reader, Writer
from mfgp_torch.storage.upgrades import upgrade

__all__ = ["load", "save"]

_OBJECTS = (*MODULE_KEYWORDS, "ensemble")
_FUNCTIONS = ("low_fidelity", "fn", "residuals", "acquisition", "costs", "objective", "model")
_KEYWORDS = (*_OBJECTS, *_FUNCTIONS, "client")


def save(obj: object, path: file.PathLike) -> None:
    """Write a model, `Ensemble`, `pde.Prior`, `pde.Solution` or `ActiveLearner` to one file.

    If this fails, a file that was already at `path` is left as it was.
    """
    file.write(Writer().write(_storable(obj, "obj")), path)


def load(
    path: file.PathLike, *, like: object = None, device: torch.device | str = "cpu", **code: Any
) -> Any:
    """Return what `save` wrote, without running any code from the file.

    Args:
        path: The file.
        like: An object built as the saved one was, from which to take whatever `code` lacks.
        device: Where to put the tensors.
        code: What a file cannot hold, under the keyword that first took it: `low_fidelity`,
            `fn` (or the `ensemble` made from it), a learner's `acquisition`, `costs`, `objective`
            and `model`, and a kernel, mean or transform that is not a stock one. A PDE solution
            needs `residuals` only to be solved again, and `client` is optional. Nothing passed
            is changed.

    Raises:
        InputError: If the file is damaged, foreign or from a newer release, or code is missing.
    """
    try:
        device = torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(f"device is {device!r}; pass one that this machine has.") from error
    reader = Reader(_left_out(like, code), device)
    content = file.read(path)
    try:
        upgrade(content)
        obj = reader.read(content)
    except InputError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"The object in {path} cannot be rebuilt ({error!r}). Check what was passed to load, "
            "and that the file has not been edited."
        ) from error
    return _storable(obj, f"The content of {path}")


def _storable(obj: object, name: str) -> object:
    names = {cls: name for cls, name in STORABLE.items() if cls not in PARTS}
    if type(obj) not in names:
        raise InputError(
            f"{name} is a {type(obj).__name__}; only these can be saved and loaded: "
            f"{', '.join(sorted(names.values()))}."
        )
    return obj


def _left_out(like: object, code: Record) -> dict[str, list[Any]]:
    """By keyword, the functions and custom modules in `code`, or else in `like`."""
    inside: dict[str, list[Any]] = defaultdict(list)
    direct = {}
    for keyword, value in code.items():
        if keyword not in _KEYWORDS:
            raise InputError(f"load has no argument {keyword}; it takes {', '.join(_KEYWORDS)}.")
        listed = isinstance(value, list | tuple) or type(value) is ModuleList
        items = [item for item in (value if listed else [value]) if item is not None]
        for item in items:
            if keyword in _FUNCTIONS and not callable(item):
                raise InputError(f"{keyword} is a {type(item).__name__}; pass a function.")
            if keyword in _OBJECTS and not isinstance(item, Module):
                raise InputError(f"{keyword} is a {type(item).__name__}; pass it as you first did.")
            for inner, found in _code_in(item, keyword).items() if keyword in _OBJECTS else ():
                inside[inner] += found
        if items and keyword not in _OBJECTS:
            direct[keyword] = [items] if keyword == "residuals" else items
    return {**({} if like is None else _code_in(_storable(like, "like"), "")), **inside, **direct}


def _code_in(obj: object, keyword: str) -> dict[str, list[Any]]:
    writer = Writer()
    writer.write(obj, keyword)
    return writer.left_out
