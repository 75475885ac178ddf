"""The warnings that name the rows which no plausible model explains."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from torch.nn import Module

from mfgp_torch.errors import name_rows
from mfgp_torch.fitting.run import Doubts
from mfgp_torch.models.surrogate import Surrogate

Built = TypeVar("Built", bound=Module)


def outlier_warnings(model: Surrogate, doubts: Doubts) -> Iterator[str]:
    if rows := doubts.discounted:
        yield (
            f"The fit discounts {_values(model, rows)}, which no plausible model explains. If "
            "that is right after all, measure again there, or pass outliers='keep'."
        )
    if rows := doubts.kept:
        yield (
            f"No plausible model explains {_values(model, rows)}. A row is used all the same "
            "if its noise is stated, or under outliers='keep'. Repair or remove any that is wrong."
        )
    if rows := doubts.slopes:
        outcome = "discounts" if doubts.slopes_discounted else "has to use"
        yield (
            f"The fit {outcome} some slopes of {_named(model, rows)}, which disagree with the "
            "other values and slopes. Check their sign and their units."
        )


def _named(model: Surrogate, rows: list[int]) -> str:
    return name_rows(model._dataset.numbers_of(rows))


def _values(model: Surrogate, rows: list[int]) -> str:
    """With the first value and its point, since an index may number the rows otherwise."""
    X, y = model._dataset.X[rows[:1]], model._dataset.y[rows[:1]]
    if model.columns.named:
        named = ((name, column[0]) for name, column in model.columns.to_dict(X).items())
        cells = [f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in named]
    else:
        cells = [f"{each:.4g}" for each in X[0].tolist()]
    output = model.outputs[0].name or "the value"
    first = f"{output} {float(model._outcome.physical(y, X)):.4g} at {', '.join(cells[:8])}"
    return f"{_named(model, rows)} ({'the first has ' * (len(rows) > 1)}{first})"


def renumbered(model: Built, numbers: Sequence[int]) -> Built:
    """Let a new model's warnings name its rows by these numbers."""
    for part in model.modules():
        if not isinstance(part, Surrogate):
            continue
        own = part._dataset.numbers_of(range(len(part._dataset)))
        if max(own, default=0) < len(numbers):  # A subclass may add rows of its own.
            part._dataset = replace(part._dataset, numbers=tuple(numbers[k] for k in own))
    return model
