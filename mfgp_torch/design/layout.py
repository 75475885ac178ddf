"""Points and values as a learner's user has them, and as its model has them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, with_source
from mfgp_torch.data.cells import as_table
from mfgp_torch.data.columns import Columns
from mfgp_torch.design.model import each_output


class PointLayout:
    """A user's points have the source last if the learner chooses it, and otherwise have none."""

    def __init__(self, model: Any, choosing: bool, as_frame: bool, integers: Any) -> None:
        self.model, self.as_frame = each_output(model)[0], as_frame
        self.device, self.column = self.model.values.device, model.fidelity_feature
        self.choosing = choosing and self.column is not None
        self.order = sorted(range(len(model.columns)), key=lambda k: k == self.column)
        self.labelled = Columns(model.columns[k] for k in self.order)
        self.inputs = model.columns.without(self.column)
        self.columns = self.labelled if self.choosing else self.inputs
        self.outputs = model.outputs
        integers = () if integers is None else np.array(integers, object, ndmin=1)
        self.integers = sorted({self.inputs.position(each, "integers") for each in integers})

    def for_model(self, X: ArrayLike, name: str, fidelity: float) -> Tensor:
        """Check a user's points and lay them out as `train_X`; at `fidelity` if they have none."""
        if self.column is None or not (self.choosing or self.has_source(X, name)):
            x = self.inputs.read(X, name, self.device).detach()
            return with_source(x, self.column, fidelity)
        X = self.labelled.read(X, f"{name} (with the source last)", self.device).detach()
        return self.model.checked(X[:, np.argsort(self.order)])

    def has_source(self, X: ArrayLike, name: str) -> bool:
        """Whether a user's points come with a source column."""
        table, count = as_table(X, name), len(self.labelled)
        if self.column is None or table is None:
            return self.column is not None and as_tensor(X, name).shape[1:] == (count,)
        unnamed = self.labelled[-1].name is None or table.names is None
        return bool(table.find(self.labelled.names[-1])) or (unnamed and len(table.cells) == count)

    def for_user(self, rows: Tensor) -> Tensor:
        return rows[:, self.order[: len(self.columns)]]

    def shown(self, X: Tensor) -> Any:
        """A user's points, with or without their source, in the form that was asked for."""
        columns = self.columns if X.shape[1] == len(self.columns) else self.inputs
        if not self.as_frame:
            return X.clone()
        return columns.to_frame(X).astype({columns.names[k]: int for k in self.integers})

    def values(self, y: ArrayLike, name: str) -> Tensor:
        """Unchecked values, with the outputs of a table put in the model's order."""
        if type(y) is tuple and len(y) == len(self.outputs) > 1 and hasattr(y[0], "shape"):
            y = torch.column_stack([as_tensor(each, name) for each in y])  # `return lift, drag`
        table = self.outputs.table_of(y, name) if self.outputs.named else None
        if table is not None and table.names is not None:
            found = self.outputs.match(table, name)
            y = np.column_stack([cells.numbers("number") for cells in found if cells is not None])
        return as_tensor(y, name, self.device).detach().clone()
