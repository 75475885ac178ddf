"""Cheap copies of modules."""

from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor
from torch.nn import Module, Parameter

ModuleT = TypeVar("ModuleT", bound=Module)


def snapshot(
    module: ModuleT, trainable: bool = False, replaced: Mapping[int, Tensor] | None = None
) -> ModuleT:
    """Copy a module tree with its own parameters, frozen unless `trainable`.

    Unlike `deepcopy`, this takes microseconds and shares buffers, such as an ensemble's tables.
    So buffers are replaced, never written in place. `replaced` maps the `id` of a parameter to
    the tensor that stands for it in the copy.
    """
    copies: dict[int, Any] = dict(replaced or {})

    def visit(source: Module) -> Module:
        if id(source) not in copies:
            copy = copies[id(source)] = object.__new__(type(source))
            for name, value in vars(source).items():
                # Nothing adds hooks to a frozen copy.
                own = isinstance(value, (dict, set)) and (trainable or "hook" not in name)
                vars(copy)[name] = value.copy() if own else value
            for name, value in source._parameters.items():
                if value is not None:
                    if id(value) not in copies:
                        learn = trainable and value.requires_grad
                        copies[id(value)] = Parameter(value.detach().clone(), learn)
                    copy._parameters[name] = copies[id(value)]
            for name, child in source._modules.items():
                if child is not None:
                    copy._modules[name] = visit(child)
        return copies[id(source)]

    return visit(module)  # type: ignore[return-value]
