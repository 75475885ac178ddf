"""Uncertain inputs, as a map from the unit cube to a model's points."""

from collections.abc import Callable, Mapping, Sequence, Set
from functools import partial
from typing import TypeAlias

import numpy as np
import torch
from scipy.special import ndtr
from scipy.stats import uniform
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.errors import InputError

Inputs: TypeAlias = Sequence[ArrayLike] | Mapping[int | str, ArrayLike]
Quantiles: TypeAlias = Callable[[np.ndarray], np.ndarray]

_EDGE = 1e-15  # The quantiles of an unbounded distribution are infinite at 0 and 1.
_LEVELS = ndtr(np.linspace(-7, 7, 281))


class UncertainInputs:
    """Independent distributions of some columns.

    Attributes:
        varying: The positions of those that are not fixed, one for each side of the cube.
    """

    def __init__(self, columns: Columns, given: Inputs, name: str, device: torch.device) -> None:
        self.columns, self.device = columns, device
        pairs = zip(columns, columns.names, _one_each(columns, given, name), strict=True)
        self.parts = [
            _read(column._replace(name=title), each, name) for column, title, each in pairs
        ]
        self.varying = [k for k, part in enumerate(self.parts) if callable(part)]
        if not self.varying:
            raise InputError(
                f"{name} holds only fixed values; give some a range or a distribution."
            )

    def __call__(self, unit: np.ndarray) -> Tensor:
        """From `N x k` points of the unit cube to `N x d` inputs."""
        sides = iter(unit.clip(_EDGE, 1 - _EDGE).T)
        cells = [
            each(next(sides)) if callable(each) else np.full(len(unit), each) for each in self.parts
        ]
        return torch.as_tensor(np.column_stack(cells), dtype=torch.float64, device=self.device)

    def quantile_table(self) -> Tensor:
        """Each input's quantiles out to the far tails, which a file can hold."""
        return self(np.tile(_LEVELS[:, None], len(self.varying)))


def log_density(table: Tensor, x: Tensor, widths: Tensor) -> Tensor:
    """Up to a constant, from a `quantile_table` and the chance of lying within `widths` of `x`.

    The window lets a list of values, or a category, have a density too.
    """
    total = torch.zeros_like(x[:, 0])
    for quantiles, own, width in zip(
        table.sort(0).values.T.cpu().numpy(), x.T.cpu().numpy(), widths.tolist(), strict=True
    ):
        if np.ptp(quantiles):
            lower, upper = (np.interp(own + side * width, quantiles, _LEVELS) for side in (-1, 1))
            total = total + x.new_tensor(np.log(upper - lower + 1e-30))
    return total


def _one_each(columns: Columns, given: Inputs, name: str) -> list[ArrayLike]:
    if not isinstance(given, Mapping):
        if not isinstance(given, Sequence | np.ndarray) or len(given) != len(columns):
            raise InputError(f"{name} must be a dictionary, or list each of {columns.names}.")
        return list(given)
    found = {columns.position(key, f"A key of {name}"): each for key, each in given.items()}
    if len(found) < len(given):
        raise InputError(f"{name} names an input twice: {list(given)}.")
    for k, column in enumerate(columns):
        if k not in found and not column.optional:
            raise InputError(
                f"{name} lacks {columns.names[k]!r}; give it a distribution or a value."
            )
    return [found.get(k, column.fill) for k, column in enumerate(columns)]


def _read(column: Column, given: ArrayLike, name: str) -> Quantiles | float:
    """One input's quantile function, or its fixed value."""
    where = f"{name}[{column.name!r}]"

    def numbers(values: ArrayLike) -> np.ndarray:
        if any(np.ndim(each) for each in values):
            raise InputError(f"{where} holds a list among its values.")
        return Columns([column]).read({column.name: list(values)}, where)[:, 0].numpy()

    if quantiles := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        try:
            median = np.asarray(quantiles(np.array([[0.5], [0.6]])), float)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{where} is no SciPy distribution with its parameters: {error}"
            ) from error
        if column.labels or median.shape != (2, 1) or not np.isfinite(median).all():
            raise InputError(
                f"{where} has to be a valid distribution of one number, not a category."
            )
        return quantiles
    if isinstance(given, Mapping):
        chances = as_tensor(list(given.values()), where).cpu().numpy()
        if not (len(chances) and (chances >= 0).all() and abs(chances.sum() - 1) < 1e-6):
            raise InputError(f"{where} has to map values to probabilities that sum to 1.")
        return partial(_choice, numbers(given), chances)
    listed = sorted(given) if isinstance(given, Set) else given
    values = numbers(listed if isinstance(listed, list | tuple) or np.ndim(listed) else [listed])
    if not len(values):
        raise InputError(f"{where} lists no value.")
    if not np.ptp(values):
        return float(values[0])
    if column.labels or isinstance(given, Set) or len(values) != 2:
        return partial(_choice, values, np.full(len(values), 1 / len(values)))
    if values[0] > values[1]:
        raise InputError(f"{where} is reversed; pass (lower, upper).")
    return uniform(values[0], values[1] - values[0]).ppf


def _choice(values: np.ndarray, chances: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return values[np.searchsorted(chances.cumsum()[:-1], unit)]
