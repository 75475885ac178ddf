"""The sources or fidelities that can be measured, and what a run of each is said to cost."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, box_of, split_source, with_source
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.errors import InputError

Costs: TypeAlias = ArrayLike | Callable[[ArrayLike], ArrayLike]

_MOST_DEFAULT_FIDELITIES = 6


class Fidelities:
    """A learner's checked `costs` and `fidelities`.

    Attributes:
        values: What the source column may hold; `[0]` if there is no such column.
        target: What it holds where the model predicts.
        accurate: The one of `values` that is nearest `target`.
    """

    def __init__(
        self, layout: PointLayout, costs: Costs | None, fidelities: ArrayLike | None
    ) -> None:
        self.layout, self.column, self.costs = layout, layout.column, costs
        listed = not (costs is None or callable(costs))
        if self.column is None and (listed or fidelities is not None):
            raise InputError("This model has one source; pass no fidelities or list of costs.")
        self.target = layout.source_value(None)
        if fidelities is None and layout.continuous and layout.model:
            # A mesh size of zero is a limit, which cannot be run.
            seen = {*layout.model.rows[:, self.column].tolist(), *filter(None, [self.target])}
            ordered = np.array(sorted(seen, key=lambda each: -abs(each - self.target)))
            count = min(len(seen), _MOST_DEFAULT_FIDELITIES)
            fidelities = ordered[np.linspace(0, len(seen) - 1, count).round().astype(int)]
        fidelities = layout.sources if fidelities is None else fidelities
        fidelities = fidelities if isinstance(fidelities, tuple) else np.ravel(fidelities).tolist()
        self.values = [layout.source_value(each) for each in fidelities] or [self.target]
        self.accurate = min(self.values, key=lambda each: abs(each - self.target))
        if listed:
            self.costs = prices = as_tensor(costs, "costs", layout.device).detach().clone()
            count = len(self.values if layout.continuous else layout.sources)
            if prices.shape != (count,) or not (prices.isfinite() & (prices > 0)).all():
                kinds = f"the fidelities {self.values}" if layout.continuous else f"{count} sources"
                raise InputError(
                    f"costs is {prices.tolist()}; pass a function, or one positive number for "
                    f"each of {kinds}, least accurate first."
                )

    def rows(self, x: Tensor, value: float | None = None) -> Tensor:
        """`... x d` points as rows, by default at the accurate fidelity."""
        return with_source(x, self.column, self.accurate if value is None else value)

    def inputs(self, rows: Tensor) -> Tensor:
        return split_source(rows, self.column)[0]

    def sources(self, rows: Tensor) -> Tensor:
        return split_source(rows, self.column)[1].to(rows)

    def is_accurate(self, rows: Tensor) -> Tensor:
        return self.is_at(rows, self.accurate)

    def is_at(self, rows: Tensor, value: float) -> Tensor:
        return (self.sources(rows) - value).abs() <= 1e-6 * abs(value)

    def points_at(self, rows: Tensor, value: float | None = None) -> Tensor:
        """The inputs of those rows that are at a fidelity, by default the accurate one."""
        return self.inputs(rows[self.is_at(rows, self.accurate if value is None else value)])

    def cost(self, rows: Tensor) -> Tensor:
        """The cost of each of `N` rows; without costs, 1."""
        fixed, layout = rows.detach(), self.layout
        if self.costs is None or not len(rows):
            return fixed.new_ones(len(rows))
        if not callable(self.costs):
            known = fixed.new_tensor(self.values if layout.continuous else range(len(self.costs)))
            return self.costs[(self.sources(fixed)[:, None] - known).abs().argmin(1)]
        if not rows.requires_grad or layout.model is None:
            return self._called(fixed)
        # The function may be written in NumPy, so its slopes come from differences, taken inwards.
        lower, upper = box_of(layout.model.rows)
        whole = self.column, *layout.model_columns.categories
        free = [k for k in range(len(lower)) if k not in whole and upper[k] > lower[k]]
        steps = 1e-6 * (upper - lower).copysign(lower + upper - 2 * fixed)
        moved = (fixed.select_scatter((fixed + steps)[:, k], 1, k) for k in free)
        prices = self._called(torch.cat([fixed, *moved])).view(-1, len(rows))
        slopes = (prices[1:] - prices[0]).T / steps[:, free]
        return prices[0] + (slopes * (rows - fixed)[:, free]).sum(1)

    def _called(self, rows: Tensor) -> Tensor:
        assert callable(self.costs)
        prices = as_tensor(self.costs(rows), "The result of costs", rows.device).detach().flatten()
        if len(prices) != len(rows) or not (prices.isfinite() & (prices > 0)).all():
            raise InputError(f"costs must return one positive number for each of {len(rows)} rows.")
        return prices
