"""Wider intervals along an input that a category's rows all hold at one value.

A table has to give such an input some value even where it means nothing, as the cant of a winglet
does on a wing without one. No evidence can tell that from an input which was merely not varied.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.data.training import TrainingData
from mfgp_torch.solvers.process import Extended, Process, Projection

_IGNORED = 1 / 3
"""The prior probability that the category ignores the input."""
_FEWEST_ROWS, _BY_CHANCE = 3, 0.01


class Hold(NamedTuple):
    """The rows with a `code` in the column `category` all have one `value` in `column`."""

    category: int
    code: int
    column: int
    value: float


def holds(data: TrainingData) -> Iterator[Hold]:
    """Those that the other categories' values make unlikely by chance."""
    if not data.categories:
        return
    X = data.X.unique(dim=0)
    columns = [each for each in range(X.shape[1]) if each != data.fidelity_feature]
    numbers = [each for each in columns if each not in data.fixed_columns]
    for index, count in data.categories.items():
        for code in range(count):
            member = X[:, columns[index]] == code
            own, others = X[member][:, numbers], X[~member][:, numbers]
            if len(own) < _FEWEST_ROWS:
                continue
            chance = (others == own[0]).to(X.dtype).mean(0) ** len(own)
            for k in ((own == own[0]).all(0) & (chance < _BY_CHANCE)).nonzero()[:, 0].tolist():
                yield Hold(columns[index], code, numbers[k], float(own[0, k]))


class HeldInputs(Extended):
    """`base`, with the error that its mean makes if each category ignores what it holds."""

    def __init__(self, base: Process, held: list[Hold]) -> None:
        self.base, self.held, self.width = base, held, 2 * base.width

    def project(self, X: Tensor) -> Projection:
        columns = list(X.unbind(-1))
        for category, code, column, value in self.held:
            columns[column] = columns[column].masked_fill(X[..., category] == code, value)
        base, unmoved = self.base.project(X), self.base.project(torch.stack(columns, -1))
        error = _IGNORED**0.5 * (unmoved.mean - base.mean)
        return replace(base, added=[*base.added, error.unsqueeze(-1)])
