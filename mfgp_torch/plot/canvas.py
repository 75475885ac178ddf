"""What all figures share: Matplotlib, imported on first use, and checked arrays."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def as_array(data: ArrayLike, name: str) -> np.ndarray:
    return as_tensor(data, name).detach().cpu().numpy()


def as_flat(data: ArrayLike, name: str, count: int) -> np.ndarray:
    values = as_array(data, name).ravel()
    if len(values) != count:
        raise InputError(f"{name}: {len(values)} values for {count} points; pass one per point.")
    return values


def as_deviation(variance: ArrayLike, count: int) -> np.ndarray:
    variance = as_flat(variance, "variance", count)
    if (variance < 0).any():
        row = np.argmax(variance < 0)
        raise InputError(f"variance is negative in row {row}; the order is mean, variance, truth.")
    return np.sqrt(variance)


def literal(name: object) -> str:
    """A name from the data, which Matplotlib must not read as maths or hide from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def maths_or_literal(label: str) -> str:
    """A label that a user wrote for the figure: maths between dollar signs, if that is valid."""
    try:
        if "$" in label:
            import_extra("matplotlib.mathtext", "plot").MathTextParser("path").parse(label)
    except ValueError:
        return literal(label)
    return label


def pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "plot")


def new_axes() -> "Axes":
    return pyplot().subplots(figsize=(5.5, 3.8), layout="constrained")[1]
