"""Call a user's `measure` so that one failure costs no other result."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.ensemble.simulation import finished_runs
from mfgp_torch.errors import InputError

Measure = Callable[[Any], ArrayLike]
Outcome = dict[int, Tensor | Exception]


def outcomes(
    measure: Measure, X: Tensor, layout: PointLayout, executor: Executor | None
) -> Iterator[Outcome]:
    """Yield `{row: its value or its error}` as each call returns.

    Without an executor there is one call, for all rows; with one, each row has its own.
    """
    groups = [slice(row, row + 1) for row in range(len(X))] if executor else [slice(len(X))]
    points = {k: layout.shown(X[group]) for k, group in enumerate(groups) if len(X)}
    with closing(finished_runs(measure, points, executor)) as runs:
        for k, result in runs:
            yield _outcome(result, X, list(range(len(X)))[groups[k]], layout)


def _outcome(
    call: Callable[[], ArrayLike], X: Tensor, rows: list[int], layout: PointLayout
) -> Outcome:
    try:
        values, count = layout.values(call(), "The result of measure"), len(layout.outputs)
        if values.numel() != len(rows) * count or (count > 1 and values.shape[-1] != count):
            wanted = "one value per row" if count == 1 else f"{len(rows)} x {count} values"
            raise InputError(
                f"measure returned {values.numel()} values for {len(rows)} points; return {wanted}."
            )
        values = values.reshape(len(rows), count).squeeze(-1)
    except Exception as error:
        error.add_note(f"measure was called on {X[rows].tolist()}.")
        return dict.fromkeys(rows, error)
    return {
        row: value
        if value.isfinite().any() and not value.isinf().any()
        else InputError(
            f"measure returned {'infinity' if value.isinf().any() else 'NaN'} for row {row} of its "
            f"batch, the point {X[row].tolist()}."
        )
        for row, value in zip(rows, values, strict=True)
    }
