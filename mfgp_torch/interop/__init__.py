"""What BoTorch and Ax ask of a model beyond its own methods. Importing this registers it."""

import sys
import warnings
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType, SimpleNamespace
from typing import Any

from mfgp_torch.interop import paths  # noqa: F401
from mfgp_torch.interop.fixed import at_fidelity

__all__ = ["at_fidelity"]


def _register_with_ax(_: object = None) -> None:
    try:
        import_module("mfgp_torch.interop.ax")
    except ImportError as error:
        warnings.warn(f"mfgp_torch cannot register with this Ax: {error}", stacklevel=2)


def _find_ax(
    name: str, path: list[str] | None = None, target: ModuleType | None = None
) -> ModuleSpec | None:
    """Ax is optional and slow to import, so wait until the user imports it."""
    spec: Any = PathFinder.find_spec(name, path) if name == "ax" else None
    if spec is None or spec.origin is None:
        return None
    execute = spec.loader.exec_module
    spec.loader.exec_module = lambda module: _register_with_ax(execute(module))
    return spec


if sys.modules.get("ax") is not None:
    _register_with_ax()
else:
    sys.meta_path.insert(0, SimpleNamespace(find_spec=_find_ax))
