"""Points and values as a learner's user has them, and as its model has them.

A user's points have the source last if the learner chooses it, and otherwise have none. A model's
points are called rows, and are laid out as `train_X`. Inputs alone are called `x`.
"""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_sources, as_tensor, split_source, with_source
from mfgp_torch.data.cells import Cells, Label, as_table
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.design.model import Output, StudyModel, each_output
from mfgp_torch.errors import InputError


@dataclass
class PointLayout:
    """The columns of a study's points.

    Attributes:
        model_columns: Those of `train_X`.
        column: Which of them holds the source or the fidelity.
        sources: The labels of the sources; without a model, or the values of a fidelity.
        model: The model of the first output, once there is one.
        choosing: Whether a user's points have a source.
        integers: The inputs that take whole numbers.
    """

    model_columns: Columns
    column: int | None
    sources: Sequence[Label]
    device: torch.device
    model: Output | None = None
    choosing: bool = False
    as_frame: bool = False
    integers: Sequence[int] = ()

    @classmethod
    def of(cls, model: StudyModel) -> Self:
        first = each_output(model)[0]
        return cls(model.columns, model.fidelity_feature, first.sources, first.rows.device, first)

    @cached_property
    def order(self) -> list[int]:
        return sorted(range(len(self.model_columns)), key=lambda k: k == self.column)

    @cached_property
    def inputs(self) -> Columns:
        return self.model_columns.without(self.column)

    @cached_property
    def source_last(self) -> Columns:
        return Columns(self.model_columns[k] for k in self.order)

    @property
    def columns(self) -> Columns:
        """Those of a user's points."""
        return self.source_last if self.choosing else self.inputs

    @property
    def continuous(self) -> bool:
        """Whether the source column holds a number, such as a mesh size."""
        return self.column is not None and self.model_columns.source is None

    def source_value(self, source: Label | None) -> float:
        """What rows hold for a source, given by its label or number; by default for the target."""
        if self.model is not None:
            x = split_source(self.model.rows[:1], self.column)[0]
            row = self.model.at_source(x, source, "A value of fidelities")
            return float(split_source(row, self.column)[1])
        source = self.sources[-1] if source is None else source
        if self.continuous:
            return float(source)
        return float(Cells([source], "fidelities").positions(self.sources, "sources")[0])

    def for_model(self, X: ArrayLike, name: str, fidelity: float) -> Tensor:
        """Check a user's points and lay them out as rows; at `fidelity` if they have none."""
        if isinstance(X, Sized) and getattr(X, "ndim", 1) != 0 and not len(X):
            return torch.empty(0, len(self.order), dtype=torch.float64, device=self.device)
        if self.column is None or not (self.choosing or self.has_source(X, name)):
            x = self.inputs.read(X, name, self.device).detach()
            return with_source(x, self.column, fidelity)
        X = self.source_last.read(X, f"{name} (with the source last)", self.device).detach()
        if not self.continuous:
            as_sources(X[:, -1], name, len(self.sources))
        rows = X[:, np.argsort(self.order)]
        return rows if self.model is None else self.model.checked(rows)

    def has_source(self, X: ArrayLike, name: str) -> bool:
        """Whether a user's points come with a source column."""
        table, columns = as_table(X, name), self.source_last
        if self.column is None or table is None:
            return self.column is not None and as_tensor(X, name).shape[1:] == (len(columns),)
        unnamed = columns[-1].name is None or table.names is None
        return bool(table.find(columns.names[-1])) or (unnamed and len(table.cells) == len(columns))

    def for_user(self, rows: Tensor) -> Tensor:
        return rows[:, self.order[: len(self.columns)]]

    def shown(self, X: Tensor) -> ArrayLike:
        """A user's points, with or without their source, in the form that was asked for."""
        columns = self.columns if X.shape[1] == len(self.columns) else self.inputs
        if not self.as_frame:
            return X.clone()
        return columns.to_frame(X).astype({columns.names[k]: int for k in self.integers})

    def describe_outputs(self, y: ArrayLike, count: int, name: str) -> Columns:
        """The outputs of a study, from the first values that it is given, for `count` points."""
        table = as_table(_as_columns(y, count), name)
        if table is None or table.names is None:
            size = as_tensor(_as_columns(y, count), name).numel()
            label = getattr(y, "name", None) if size == count else None
            return Columns(
                [Column(label if isinstance(label, str) else None)] * (size // count or 1)
            )
        return Columns(Column(each) for each in table.names if each not in self.source_last.names)

    def values(self, y: ArrayLike, outputs: Columns, count: int, name: str) -> Tensor:
        """`count x m` values, which need not be finite. A table's are matched by name."""
        y, width = _as_columns(y, count), len(outputs)
        table = outputs.table_of(y, name) if outputs.named else None
        if table is not None and table.names is not None:
            found = outputs.match(table, name)
            y = np.column_stack([cells.numbers("number") for cells in found if cells is not None])
        values = as_tensor(y, name, self.device).detach().clone()
        if values.numel() == 1 and values.isnan():
            return values.new_full((count, width), torch.nan)
        if values.numel() != count * width or (width > 1 and values.shape[-1] != width):
            wanted = "one value per point" if width == 1 else f"{count} x {width} values"
            raise InputError(
                f"{name} has {values.numel()} values for {count} points; give {wanted}."
            )
        return values.reshape(count, width)


def _as_columns(y: ArrayLike, count: int) -> ArrayLike:
    """Read `lift, drag` as two columns, and a Series with text for its index as one row."""
    if type(y) is tuple and len(y) > 1 and all(getattr(each, "ndim", 0) for each in y):
        columns = [as_tensor(each, "An output") for each in y]
        if all(len(each) == count for each in columns):
            return torch.column_stack(columns)
    one_row = hasattr(y, "iloc") and y.ndim == 1 and count == 1 < len(y)
    return dict(y) if one_row and all(isinstance(key, str) for key in y.index) else y
