"""Cheap copies of modules."""

from collections.abc import Mapping
from typing import TypeVar, cast

import torch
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
    copies: dict[int, Tensor | Module] = dict(replaced or {})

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
                    copy._parameters[name] = cast(Parameter, copies[id(value)])
            for name, child in source._modules.items():
                if child is not None:
                    copy._modules[name] = visit(child)
        return cast(Module, copies[id(source)])

    return cast(ModuleT, visit(module))


def view(module: ModuleT) -> ModuleT:
    """Copy a module tree that shares its parameters, so that only its attributes are its own."""
    return snapshot(module, replaced={id(each): each for each in module.parameters()})


def assign_vector(module: Module, vector: Tensor) -> None:
    """Invert `parameter_vector`, in place."""
    parameters = list(module.parameters())
    for each, values in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
        each.data.copy_(values.view_as(each))


def parameter_vector(module: Module) -> Tensor:
    """A copy of all the parameters, end to end."""
    parts = [each.data.reshape(-1) for each in module.parameters()]
    return torch.cat(parts) if parts else torch.empty(0, device="cpu")
