"""From objects to plain data and back. A file can name only the registered and stock classes."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from mfgp_torch.errors import InputError
from mfgp_torch.records import CODECS, STORABLE, Passed, Record
from mfgp_torch.storage import modules

MODULE_KEYWORDS = ("covar_module", "mean_module", "input_transform", "outcome_transform")
"""The arguments through which a user's own modules reach an object."""


def _describe(obj: Any) -> Record | None:
    """An object's record, whose fields may still be objects; None for a user's own class."""
    if isinstance(obj, Parameter):
        return {"class": "Parameter", "value": obj.data, "trainable": obj.requires_grad}
    if type(obj) in STORABLE:
        return {"class": STORABLE[type(obj)], **CODECS[type(obj)].write(obj)}
    return modules.describe(obj)


def _build(record: Record) -> object:
    name = record["class"]
    if name == "Parameter":
        return Parameter(record["value"].clone(), record["trainable"])
    if name in modules.STOCK:
        return modules.build(record)
    for cls, registered in STORABLE.items():
        if registered == name:
            return CODECS[cls].read(cls, record)
    raise InputError(
        f"The file holds a {name!r}, which this release does not know; upgrade mfgp_torch."
    )


class Writer:
    """Turns objects into plain data, and notes the code that has to be left out.

    An object that is met twice becomes the same dictionary twice, which the file holds once.

    Attributes:
        left_out: By keyword of `load`, the functions and custom modules in the order met.
    """

    def __init__(self) -> None:
        self.left_out: dict[str, list[Any]] = defaultdict(list)
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[object, Record | Tensor]] = {}

    def write(self, value: object, keyword: str = "") -> Any:
        """Return plain data; `keyword` is the argument through which a user supplied `value`."""
        if value is None or isinstance(value, bool | np.bool_):
            return None if value is None else bool(value)
        if isinstance(value, str):
            return str(value)
        if isinstance(value, Real):
            return int(value) if isinstance(value, Integral) else float(value)
        if isinstance(value, Passed):
            required = value.required or (value.refits and keyword == "model")
            return self._leave_out(value._replace(required=required))
        if isinstance(value, list | tuple | ModuleList):
            return [self.write(item, keyword) for item in value]
        if isinstance(value, dict):
            return {
                str(key): self.write(item, key if key in (*MODULE_KEYWORDS, "model") else keyword)
                for key, item in value.items()
            }
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._write_object(value, keyword)
        return self._seen[id(value)][1]

    def _write_object(self, obj: object, keyword: str) -> Record | Tensor:
        if isinstance(obj, Tensor) and not isinstance(obj, Parameter):
            tensor = obj.detach().cpu()
            # A view would bring all of the tensor that it was cut from.
            return tensor.clone() if tensor.untyped_storage().nbytes() > tensor.nbytes else tensor
        record = _describe(obj)
        if record is None and isinstance(obj, Module) and keyword in MODULE_KEYWORDS:
            self.left_out[keyword].append(obj)
            record = {"class": "Custom", "keyword": keyword, "type": type(obj).__name__}
            record |= modules.describe_custom(obj)
        if record is None:
            raise InputError(
                f"A {type(obj).__name__} cannot be saved; use the package's own classes, or pickle."
            )
        written = self.write(record, keyword)
        for name, parameter in obj.named_parameters() if isinstance(obj, Module) else ():
            if id(parameter) not in self._seen:
                raise InputError(
                    f"The parameter {name} was added to the {type(obj).__name__} after it was "
                    "built, and cannot be saved; pass modules to the constructor, or use pickle."
                )
        return written

    def _leave_out(self, passed: Passed) -> Record:
        values = self.left_out[passed.keyword]
        if not any(value is passed.value for value in values):
            values.append(passed.value)
        index = [value is passed.value for value in values].index(True)
        keyword, required = passed.keyword, passed.required
        return {"class": "Passed", "keyword": keyword, "index": index, "required": required}


class Reader:
    """Inverts `Writer`, given what that left out."""

    def __init__(self, left_out: Mapping[str, list[Any]], device: torch.device) -> None:
        self.left_out, self.device = left_out, device
        self._built: dict[int, object] = {}
        self._used: Counter[tuple[str, str]] = Counter()

    def read(self, value: object) -> Any:
        if isinstance(value, list):
            return [self.read(item) for item in value]
        if not isinstance(value, dict | Tensor):
            return value
        if id(value) not in self._built:
            built = value.to(self.device) if isinstance(value, Tensor) else self._read_record(value)
            self._built[id(value)] = built
        return self._built[id(value)]

    def _read_record(self, plain: Record) -> object:
        record = {key: self.read(item) for key, item in plain.items()}
        name = record.get("class")
        if name is None:
            return record
        if name == "Passed":
            return self._passed(record)
        if name == "Custom":
            return modules.build_custom(record, self._template(record), self.device)
        built = _build(record)
        return built.to(self.device) if isinstance(built, Module) else built

    def _passed(self, record: Record) -> object:
        keyword, index = record["keyword"], record["index"]
        values = self.left_out.get(keyword, [])
        value = values[index] if index < len(values) else None
        if value is None and record["required"]:
            what = f"[a list of the {index + 1} or more functions]" if index else "..."
            raise InputError(
                f"A file holds no code, so {keyword} has to be passed again: "
                f"load(path, {keyword}={what})."
            )
        return value

    def _template(self, record: Record) -> Module:
        """The next module of the recorded class. Like a constructor, this copies one for all."""
        keyword, name = record["keyword"], record["type"]
        found = [each for each in self.left_out.get(keyword, []) if type(each).__name__ == name]
        if not found:
            raise InputError(
                f"{keyword} held a {name} with code of your own, and a file holds no code. Pass "
                f"it again, built as before: load(path, {keyword}=...)."
            )
        self._used[keyword, name] += 1
        return found[(self._used[keyword, name] - 1) % len(found)]
