"""Runs, and the values that a user gives for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.cells import as_table
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.design.model import StudyModel, accepts, each_output
from mfgp_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Step:
    """One batch of measurements, and the top source's variance over the domain after the refit.

    With several outputs, `y` has a column for each, and the variances are lists. They are None
    while a study has too few runs for a model. Runs that gave no value are left out.
    """

    X: Tensor
    y: Tensor
    cost: float
    mean_variance: float | list[float] | None
    max_variance: float | list[float] | None


@dataclass(eq=False)
class Run:
    """One attempt at one row.

    Attributes:
        cost: What it is charged: the expected cost, unless `observed`.
        values: None until it ends. Then a value for each output, or a single NaN for all.
        noise: The known noise variances of those.
        slopes: Their `d x m` gradients, if any were told.
        last_try: Whether its row is given up if it fails.
        error: Why it failed. A file does not keep this.
    """

    row: Tensor
    cost: float
    values: Tensor | None = None
    noise: Tensor | None = None
    observed: bool = False
    failed: bool = False
    last_try: bool = False
    error: Exception | None = None
    slopes: Tensor | None = None

    @property
    def has_values(self) -> bool:
        return self.values is not None and bool(self.values.isfinite().any())

    @property
    def complete(self) -> bool:
        return self.values is not None and bool(self.values.isfinite().all())

    def screened(self, model: StudyModel | None, place: int = 0) -> Self:
        """This run without the values that no model can take, and failed if it had any, or none."""
        assert self.values is not None
        refused, problem = self.values.isinf(), "infinity"
        for k, output in enumerate(each_output(model) if self.has_values else []):
            if self.values[k].isfinite() and not accepts(output, self.values[[k]], self.row[None]):
                refused[k] = True
                problem = f"{float(self.values[k]):g}, which the outcome transform refuses,"
        if self.has_values and not refused.any():
            return self
        problem = problem if refused.any() else "NaN"
        where = f"row {place} of its batch, the point {self.row.tolist()}"
        error = self.error or InputError(f"measure returned {problem} for {where}.")
        values = self.values.masked_fill(refused, torch.nan)
        return replace(self, values=values, failed=True, error=error)


def results_of(runs: Sequence[Run]) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """The rows, `n x m` values, noise variances and `n x d x m` slopes of runs that have values."""
    rows = torch.stack([run.row for run in runs])
    Y = torch.stack([run.values for run in runs if run.values is not None])
    noise, slopes = _stacked([run.noise for run in runs]), _stacked([run.slopes for run in runs])
    return rows, Y, None if noise is None else noise.squeeze(-1), slopes


def _stacked(told: list[Tensor | None]) -> Tensor | None:
    """NaN where nothing was told; None if nothing was at all."""
    like = next((each for each in told if each is not None), None)
    if like is None:
        return None
    return torch.stack([like * torch.nan if each is None else each for each in told])


def among(rows: Tensor, others: Tensor) -> Tensor:
    """Which of `rows` are also in `others`."""
    if not len(others) or rows.equal(others):
        return rows.new_full((len(rows),), len(others) > 0, dtype=torch.bool)
    labels = torch.cat([rows, others]).unique(dim=0, return_inverse=True)[1]
    return torch.isin(labels[: len(rows)], labels[len(rows) :])


def describe_outputs(y: ArrayLike, count: int, name: str, inputs: Columns) -> Columns:
    """The outputs of a study, from the first values that it is given, for `count` points."""
    y = _as_columns(y, count)
    table = as_table(y, name)
    if table is not None and table.names is not None:
        return Columns(Column(each) for each in table.names if each not in inputs.names)
    width = as_tensor(y, name).numel() // count or 1
    label = getattr(y, "name", None)
    return Columns([Column(label if isinstance(label, str) and width == 1 else None)] * width)


def read_values(y: ArrayLike, outputs: Columns, count: int, name: str) -> Tensor:
    """`count x m` values, which need not be finite. A table's are matched by name."""
    y, width = _as_columns(y, count), len(outputs)
    table = outputs.table_of(y, name) if outputs.named else None
    if table is not None and table.names is not None:
        found = outputs.match(table, name)
        y = np.column_stack([cells.numbers("number") for cells in found if cells is not None])
    values = as_tensor(y, name).detach().clone()
    if values.numel() == 1 and values.isnan():
        return values.new_full((count, width), torch.nan)
    if values.numel() != count * width or (width > 1 and values.shape[-1] != width):
        wanted = "one value per point" if width == 1 else f"{count} x {width} values"
        raise InputError(f"{name} has {values.numel()} values for {count} points; give {wanted}.")
    return values.reshape(count, width)


def _as_columns(y: ArrayLike, count: int) -> ArrayLike:
    """Read `lift, drag` as two columns, and a Series with text for its index as one row."""
    if type(y) is tuple and len(y) > 1 and all(getattr(each, "ndim", 0) for each in y):
        columns = [as_tensor(each, "An output") for each in y]
        if all(len(each) == count for each in columns):
            return torch.column_stack(columns)
    one_row = hasattr(y, "iloc") and y.ndim == 1 and count == 1 < len(y)
    return dict(y) if one_row and all(isinstance(key, str) for key in y.index) else y
