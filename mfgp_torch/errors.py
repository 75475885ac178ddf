"""The package's errors and warnings."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the argument, the offending row or value, and the fix."""


class ModelWarning(UserWarning):
    """A result was produced, but there is a reason not to trust it."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install mfgp_torch with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a checkout.'
        ) from error
