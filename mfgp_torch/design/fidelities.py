"""The sources or fidelities that can be measured, and what a run of each is said to cost."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, split_source, with_source
from mfgp_torch.data.cells import Cells, Label
from mfgp_torch.design.start import ColdStart
from mfgp_torch.errors import InputError
from mfgp_torch.models.model import Model

Costs: TypeAlias = ArrayLike | Callable[[ArrayLike], ArrayLike]

_MOST_DEFAULT_FIDELITIES = 6


class Fidelities:
    """A learner's checked `costs` and `fidelities`.

    Attributes:
        continuous: Whether the source column holds a number, such as a mesh size.
        values: What the source column may hold; `[0]` if there is no such column.
        target: What it holds where the model predicts.
        accurate: The one of `values` that is nearest `target`.
    """

    def __init__(
        self, model: Model | ColdStart, costs: Costs | None, fidelities: ArrayLike | None = None
    ) -> None:
        self.column, self.costs = model.fidelity_feature, costs
        self.continuous = self.column is not None and model.columns.source is None
        listed = not (costs is None or callable(costs))
        if self.column is None and (listed or fidelities is not None):
            raise InputError("This model has one source; pass no fidelities or list of costs.")
        self.target = self._value(model, None)
        if fidelities is None and self.continuous and not isinstance(model, ColdStart):
            # A mesh size of zero is a limit, which cannot be run.
            seen = {*self.sources(model.train_inputs[0]).tolist(), *filter(None, [self.target])}
            ordered = np.array(sorted(seen, key=lambda each: -abs(each - self.target)))
            count = min(len(seen), _MOST_DEFAULT_FIDELITIES)
            fidelities = ordered[np.linspace(0, len(seen) - 1, count).round().astype(int)]
        labels = np.array(model.sources if fidelities is None else fidelities, object).ravel()
        self.values = [self._value(model, each) for each in labels] or [self.target]
        self.accurate = min(self.values, key=lambda each: abs(each - self.target))
        if listed:
            self.costs = prices = as_tensor(costs, "costs").detach().clone()
            count = len(self.values if self.continuous else model.sources)
            if prices.shape != (count,) or not (prices.isfinite() & (prices > 0)).all():
                kinds = f"the fidelities {self.values}" if self.continuous else f"{count} sources"
                raise InputError(
                    f"costs is {prices.tolist()}; pass a function, or one positive number for "
                    f"each of {kinds}, least accurate first."
                )

    def _value(self, model: Model | ColdStart, source: Label | None) -> float:
        """What rows hold for a source, given by its label or number; by default for the target."""
        if self.column is None:
            return 0.0
        if not isinstance(model, ColdStart):
            x = self.inputs(model.train_inputs[0][:1])
            return float(self.sources(model._at_source(x, source, "A value of fidelities")))
        source = model.sources[-1] if source is None else source
        if self.continuous:
            return float(source)
        return float(Cells([source], "fidelities").positions(model.sources, "sources")[0])

    def rows(self, x: Tensor, value: float | None = None) -> Tensor:
        """`... x d` points as rows, by default at the accurate fidelity."""
        return with_source(x, self.column, self.accurate if value is None else value)

    def inputs(self, rows: Tensor) -> Tensor:
        return split_source(rows, self.column)[0]

    def sources(self, rows: Tensor) -> Tensor:
        return split_source(rows, self.column)[1].to(rows)

    def is_at(self, rows: Tensor, value: float | None = None) -> Tensor:
        """Which rows are at a fidelity, by default the accurate one."""
        value = self.accurate if value is None else value
        return (self.sources(rows) - value).abs() <= 1e-6 * abs(value)

    def points_at(self, rows: Tensor, value: float | None = None) -> Tensor:
        return self.inputs(rows[self.is_at(rows, value)])

    def cost(self, rows: Tensor) -> Tensor:
        """The cost of each of `N` rows; without costs, 1."""
        if self.costs is None or not len(rows):
            return rows.new_ones(len(rows))
        if not callable(self.costs):
            known = rows.new_tensor(self.values if self.continuous else range(len(self.costs)))
            return self.costs.to(rows)[(self.sources(rows)[:, None] - known).abs().argmin(1)]
        prices = as_tensor(self.costs(rows), "The result of costs", rows.device).detach().flatten()
        if len(prices) != len(rows) or not (prices.isfinite() & (prices > 0)).all():
            raise InputError(f"costs must return one positive number for each of {len(rows)} rows.")
        return prices
