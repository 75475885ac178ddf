"""What records are made of, besides plain data."""

from collections.abc import Mapping
from operator import attrgetter
from types import MappingProxyType
from typing import Any, NamedTuple

Record = dict[str, Any]
"""An object's `"class"` and named fields."""

Paths = Mapping[str, str]
"""From a field's name in the file, which is fixed, to the attribute that holds it today."""

NOTHING: Mapping[str, Any] = MappingProxyType({})


class Passed(NamedTuple):
    """Code, which a file cannot hold, and the keyword under which `load` takes it again."""

    keyword: str
    value: Any
    required: bool = True


def get_fields(owner: Any, paths: Paths) -> dict[str, Any]:
    return {name: attrgetter(path)(owner) for name, path in paths.items()}


def set_fields(owner: Any, paths: Paths, fields: Mapping[str, Any]) -> None:
    for name, path in paths.items():
        parent, _, attribute = path.rpartition(".")
        setattr(attrgetter(parent)(owner) if parent else owner, attribute, fields[name])
