"""What a class needs to give its own record to `save`."""

from collections.abc import Callable, Mapping
from inspect import signature
from operator import attrgetter
from types import MappingProxyType
from typing import Any, NamedTuple, Self, TypeVar

from torch import Tensor

Record = dict[str, Any]
"""An object's `"class"` and named fields."""

StateDict = dict[str, Tensor]

Paths = Mapping[str, str]
"""From a field's name in the file, which is fixed, to the attribute that holds it today."""

NOTHING: Paths = MappingProxyType({})


class Passed(NamedTuple):
    """Code, which a file cannot hold, and the keyword under which `load` takes it again."""

    keyword: str
    value: Any
    required: bool = True
    refits: bool = False
    """Whether it is required in a learner's model, which has to be fitted again."""


ClassT = TypeVar("ClassT", bound=type)


class Codec(NamedTuple):
    """From an object to its record, and from its class and that record back."""

    write: Callable[[Any], Record]
    read: Callable[[Any, Record], object]


_OWN_METHODS = Codec(lambda obj: obj._to_record(), lambda cls, record: cls._from_record(record))

STORABLE: dict[type, str] = {}
"""The classes that have records, with their names in a file."""

CODECS: dict[type, Codec] = {}

PARTS: set[type] = set()
"""Those of them that are saved only inside another object."""


def storable(
    name: str, part: bool = False, codec: Codec = _OWN_METHODS
) -> Callable[[ClassT], ClassT]:
    """Register a class under a fixed name. By default it has `_to_record` and `_from_record`.

    A record is a dictionary of plain data, tensors, kernels, means, storable objects and `Passed`.
    """

    def register(cls: ClassT) -> ClassT:
        STORABLE[cls], CODECS[cls] = name, codec
        if part:
            PARTS.add(cls)
        return cls

    return register


class FromArguments:
    """Gives the record of a class that keeps its constructor's arguments under the same names.

    Those names are then part of the file format, like the further attributes in `_recorded`.
    """

    _recorded: tuple[str, ...] = ()

    def _to_record(self) -> Record:
        names = *signature(type(self)).parameters, *self._recorded
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        built = cls(**{name: record[name] for name in signature(cls).parameters if name in record})
        set_fields(built, {name: name for name in cls._recorded}, record)
        return built


def get_fields(owner: object, paths: Paths) -> Record:
    return {name: attrgetter(path)(owner) for name, path in paths.items()}


def set_fields(owner: object, paths: Paths, fields: Mapping[str, object]) -> None:
    """Set those that are there: a file of an earlier version may lack some."""
    for name, path in paths.items():
        parent, _, attribute = path.rpartition(".")
        if name in fields:
            setattr(attrgetter(parent)(owner) if parent else owner, attribute, fields[name])
