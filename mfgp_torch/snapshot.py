"""Cheap copies of modules."""

from typing import TypeVar

from torch.nn import Module, Parameter

ModuleT = TypeVar("ModuleT", bound=Module)


def snapshot(module: ModuleT, trainable: bool = False) -> ModuleT:
    """Copy a module tree with its own parameters, frozen unless `trainable`.

    Unlike `deepcopy`, this takes microseconds and shares buffers, such as an ensemble's tables.
    So buffers are replaced, never written in place.
    """
    copies: dict[int, Module] = {}

    def visit(source: Module) -> Module:
        if id(source) not in copies:
            copy = copies[id(source)] = object.__new__(type(source))
            for name, value in vars(source).items():
                vars(copy)[name] = value.copy() if isinstance(value, dict | set) else value
            for name, value in source._parameters.items():
                if value is not None:
                    learn = trainable and value.requires_grad
                    copy._parameters[name] = Parameter(value.detach().clone(), learn)
            for name, child in source._modules.items():
                if child is not None:
                    copy._modules[name] = visit(child)
        return copies[id(source)]

    return visit(module)  # type: ignore[return-value]
