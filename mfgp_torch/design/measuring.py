"""Call a user's `measure` so that one failure costs no other result."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue

from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.errors import InputError

Measure = Callable[[Tensor], ArrayLike]
Outcome = dict[int, float | Exception]


def outcomes(measure: Measure, X: Tensor, executor: Executor | None) -> Iterator[Outcome]:
    """Yield `{row: its value or its error}` as each call returns.

    Without an executor there is one call, for all rows; with one, each row has its own.
    """
    if executor is None:
        yield _outcome(partial(measure, X.clone()), X, list(range(len(X))))
        return
    finished: SimpleQueue[Future] = SimpleQueue()
    rows: dict[Future, int] = {}
    try:
        for row in range(len(X)):
            future = executor.submit(measure, X[row : row + 1].clone())
            rows[future] = row
            future.add_done_callback(finished.put)
        while rows:
            future = finished.get()
            yield _outcome(future.result, X, [rows.pop(future)])
    finally:
        for future in rows:
            future.cancel()


def _outcome(call: Callable[[], ArrayLike], X: Tensor, rows: list[int]) -> Outcome:
    try:
        values = as_tensor(call(), "The result of measure").detach().reshape(-1)
        if len(values) != len(rows):
            raise InputError(
                f"measure returned {len(values)} values for {len(rows)} points; "
                "return one value per row."
            )
    except Exception as error:
        error.add_note(f"measure was called on {X[rows].tolist()}.")
        return dict.fromkeys(rows, error)
    return {
        row: float(value)
        if value.isfinite()
        else InputError(
            f"measure returned {'NaN' if value.isnan() else 'infinity'} for row {row} of its "
            f"batch, the point {X[row].tolist()}."
        )
        for row, value in zip(rows, values, strict=True)
    }
