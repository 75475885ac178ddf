"""What a script has changed in a model since it was built, which a refit to other rows keeps."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import gpytorch
from torch.nn import Module, Parameter

from mfgp_torch.errors import InputError
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.snapshot import snapshot

_PRIOR = ("mean_module", "covar_module")


class AsBuilt(NamedTuple):
    """The outline of the mean and the kernel as a spec made them; None once one is replaced."""

    mean_module: list[str] | None
    covar_module: list[str] | None

    @classmethod
    def of(cls, model: Module) -> Self:
        return cls(*(_outline(model.get_submodule(name)) for name in _PRIOR))

    def replaced(self, *names: str) -> Self:
        return self._replace(**dict.fromkeys(names))

    def outdated(self, *names: str) -> Self:
        """With outlines that no module has, for parts that are known to have been changed."""
        return self._replace(**{name: [] for name in names})

    def changed(self, model: Module) -> list[str]:
        """Which of the two a spec would no longer build."""
        pairs = zip(_PRIOR, self, self.of(model), strict=True)
        return [name for name, then, now in pairs if then != now]


def _outline(module: Module) -> list[str]:
    """Its classes, constraints, priors and frozen parameters, but no value."""
    # CoPhIK's mean holds the kernel, which has its own outline.
    parts = [
        (path, each) for path, each in module.named_modules() if path.split(".")[0] != "kernel"
    ]
    lines = [f"{path}: {type(each).__name__}" for path, each in parts]
    for path, each in parts:
        lines += [f"{path}.{name}" for name, p in each._parameters.items() if _frozen(p)]
    return lines


def _frozen(parameter: Parameter | None) -> bool:
    return parameter is not None and not parameter.requires_grad


def carry_over(
    old: gpytorch.Module, new: gpytorch.Module, built: AsBuilt, kernel_paths: Sequence[str]
) -> AsBuilt:
    """Give a model that is fresh from a spec the changes in `old`. Return its own outline."""
    changed, fresh = built.changed(old), AsBuilt.of(new)
    gains_source = len(new.likelihood.given) != len(old.likelihood.given)
    if gains_source and None in built:
        raise InputError("This model cannot gain a source; build a new model with the rows.")
    frozen = {name: each for name, each in old.named_parameters() if _frozen(each)}
    if not old.likelihood.given.isnan().any():
        frozen.pop("likelihood.raw_noise", None)  # It was merely out of use.
    for name, parameter in new.named_parameters():
        if name in frozen and parameter.requires_grad and frozen[name].shape == parameter.shape:
            parameter.requires_grad_(False).copy_(frozen[name])
    paths = list(kernel_paths) if "covar_module" in changed else []
    if paths and gains_source and isinstance(old.covar_module, AR1Kernel):
        paths = [f"covar_module.kernels.{level}" for level in range(old.covar_module.num_sources)]
    if built.mean_module is None or ("mean_module" in changed and not gains_source):
        paths.append("mean_module")
    copy = snapshot(old, trainable=True)
    for path in paths:
        parent, _, name = path.rpartition(".")
        new.get_submodule(parent)._modules[name] = copy.get_submodule(path)
    new.likelihood.restrict_as(copy.likelihood)
    return fresh.replaced(*(name for name in _PRIOR if getattr(built, name) is None))
