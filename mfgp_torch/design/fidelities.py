"""The sources or fidelities that can be measured, and what a run of each costs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, split_source, with_source
from mfgp_torch.design.model import each_output
from mfgp_torch.errors import InputError

Costs: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


def measured_rows(model: Any) -> Tensor:
    """The training points of each output in turn."""
    return torch.cat([each.rows for each in each_output(model)])


class Fidelities:
    """A learner's checked `costs` and `fidelities`. Rows are laid out as `train_X`.

    Attributes:
        values: What the source column may hold; `[0]` if there is no such column.
        accurate: The one of them that is nearest `target`.
        box: The lowest and highest rows, within which a cost function is differentiated.
    """

    def __init__(self, model: Any, costs: Costs | None, fidelities: ArrayLike | None) -> None:
        first = each_output(model)[0]
        X, self.column, self.costs = first.rows, model.fidelity_feature, costs
        listed = not (costs is None or callable(costs))
        if self.column is None and (listed or fidelities is not None):
            raise InputError("This model has one source; pass no fidelities or list of costs.")

        def value(fidelity: Any) -> float:
            row = first.at_source(self.inputs(X[:1]), fidelity, "A value of fidelities")
            return float(split_source(row, self.column)[1])

        self.target, self.box = value(None), X.aminmax(dim=0)
        self.whole = self.column, *model.columns.categories
        self.continuous = first.continuous
        if fidelities is None and self.continuous:
            # A mesh size of zero is a limit, which cannot be run.
            seen = {*X[:, self.column].tolist(), *([self.target] if self.target else [])}
            ordered = np.array(sorted(seen, key=lambda each: -abs(each - self.target)))
            fidelities = ordered[
                np.linspace(0, len(seen) - 1, min(len(seen), 6)).round().astype(int)
            ]
        fidelities = first.sources if fidelities is None else fidelities
        fidelities = fidelities if isinstance(fidelities, tuple) else np.ravel(fidelities).tolist()
        self.values = [value(each) for each in fidelities] or [self.target]
        self.accurate = min(self.values, key=lambda each: abs(each - self.target))
        if listed:
            self.costs = prices = as_tensor(costs, "costs", X.device).detach().clone()
            count = len(self.values) if self.continuous else len(first.sources)
            if prices.shape != (count,) or not (prices.isfinite() & (prices > 0)).all():
                kinds = f"the fidelities {self.values}" if self.continuous else f"{count} sources"
                raise InputError(
                    f"costs is {prices.tolist()}; pass a function, or one positive number for "
                    f"each of {kinds}, least accurate first."
                )

    def rows(self, x: Tensor, value: float | None = None) -> Tensor:
        """`... x d` points as rows, by default at the accurate fidelity."""
        return with_source(x, self.column, self.accurate if value is None else value)

    def inputs(self, rows: Tensor) -> Tensor:
        return split_source(rows, self.column)[0]

    def is_accurate(self, rows: Tensor) -> Tensor:
        return self.is_at(rows, self.accurate)

    def is_at(self, rows: Tensor, value: float) -> Tensor:
        return (split_source(rows, self.column)[1] - value).abs() <= 1e-6 * abs(value)

    def accurate_points(self, model: Any) -> Tensor:
        """Where a model has had an accurate run."""
        rows = measured_rows(model)
        return self.inputs(rows[self.is_accurate(rows)])

    def cost(self, rows: Tensor) -> Tensor:
        """The cost of each of `N` rows; without costs, 1."""
        fixed = rows.detach()
        if self.costs is None or not len(rows):
            return fixed.new_ones(len(rows))
        if not callable(self.costs):
            known = self.values if self.continuous else range(len(self.costs))
            return self.costs[(fixed[:, [self.column]] - fixed.new_tensor(known)).abs().argmin(1)]
        # The function may be written in NumPy, so its slopes come from differences, taken inwards.
        lower, upper = self.box
        free = [k for k in range(len(lower)) if k not in self.whole and upper[k] > lower[k]]
        free = free if rows.requires_grad else []
        steps = 1e-6 * (upper - lower).copysign(lower + upper - 2 * fixed)
        X = torch.cat([fixed, *(fixed.select_scatter((fixed + steps)[:, k], 1, k) for k in free)])
        prices = as_tensor(self.costs(X), "The result of costs", X.device).detach().flatten()
        if len(prices) != len(X) or not (prices.isfinite() & (prices > 0)).all():
            raise InputError(f"costs must return one positive number for each of {len(X)} rows.")
        prices = prices.view(-1, len(rows))
        slopes = (prices[1:] - prices[0]).T / steps[:, free]
        return prices[0] + (slopes * (rows - fixed)[:, free]).sum(1)
