"""Run a simulator once per sample: in this process, on a pool, or on a Dask cluster.

`simulate_bifidelity` is algorithm 2.2 in Yang, Zhu and Li, "When Bifidelity Meets CoKriging".
"""

from collections import Counter
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future
from contextlib import closing
from functools import partial, reduce
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from mfgp_torch.data.arrays import ArrayLike, as_tensor, check_finite
from mfgp_torch.ensemble import fidelity
from mfgp_torch.ensemble.cache import Folder, RunCache
from mfgp_torch.ensemble.constructors import Ensemble
from mfgp_torch.errors import InputError, warn

Simulator = Callable[..., ArrayLike]
"""From one row of parameters to the values of one run."""


@runtime_checkable
class SupportsSubmit(Protocol):
    """A `concurrent.futures.Executor` or a Dask client."""

    @property
    def submit(self) -> Callable[..., Future]: ...


class SimulationError(RuntimeError):
    """Some runs failed. `failures` holds their exceptions by row; `members` has NaN for them."""

    failures: dict[int, BaseException]
    members: Tensor


class BifidelityResult(NamedTuple):
    """The lifted ensemble, the rows of `samples` that it rests on, and its error on spare runs."""

    ensemble: Ensemble
    indices: Tensor
    error: fidelity.LiftingError | None


def simulate(
    simulator: Simulator,
    samples: ArrayLike,
    executor: SupportsSubmit | None = None,
    cache: Folder | None = None,
    *,
    rows: ArrayLike | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Return `simulator(sample)` for each row of `samples`, stacked in order.

    Args:
        simulator: Maps one row (a tensor if `samples` is one, otherwise NumPy) to an array whose
            shape is the same in every run. NaN may mark cells that are masked in every run.
        samples: `M x ...` parameters. Integers, such as seeds, stay integers.
        executor: A `concurrent.futures.Executor` or a Dask client; it is left running.
        cache: A folder for this simulator and these samples. Each run is stored when it ends,
            and stored runs are not repeated. Only this process needs to see the folder.
        rows: Run only these rows of `samples`, in this order.
        progress: Whether to show a bar; by default, only on a terminal or in a notebook.

    Raises:
        SimulationError: After all runs have ended, if any raised or returned unusable values.
    """
    if not callable(simulator):
        raise InputError(f"simulator is a {type(simulator).__name__}; pass a function of one row.")
    if not isinstance(executor, SupportsSubmit | None):
        raise InputError(f"executor is {executor!r}; pass an Executor or a Dask client.")
    table = _as_samples(samples)
    wanted = _as_rows(rows, len(table))
    device = samples.device if isinstance(samples, Tensor) else torch.device("cpu")
    if isinstance(samples, Tensor):
        simulator = partial(_run_on_tensor, simulator, device)
    store = None if cache is None else RunCache(cache, table)

    stored = {} if store is None else {row: store.load(row) for row in wanted}
    results = {row: values for row, values in stored.items() if values is not None}
    del stored
    pending = {row: table[row].copy() for row in wanted if row not in results}
    failures: dict[int, BaseException] = {}
    total = len(results) + len(pending)
    hidden = None if progress is None else not progress
    bar = tqdm(total=total, initial=len(results), unit="run", disable=hidden)
    with bar, closing(_finished_runs(simulator, pending, executor)) as runs:
        for row, outcome in runs:
            try:
                results[row] = _as_run(outcome())
            except Exception as error:
                failures[row] = error
            else:
                if store is not None:
                    store.store(row, results[row])
            bar.update()

    for row, reason in _misfits(results).items():
        failures[row] = ValueError(reason)
        del results[row]
        if store is not None:
            store.discard(row)
    shape = next(iter(results.values())).shape if results else ()
    missing = np.full(shape, np.nan)
    members = torch.from_numpy(np.stack([results.get(row, missing) for row in wanted])).to(device)
    if failures:
        raise _report(failures, members, store is not None) from failures[min(failures)]
    return members


def simulate_bifidelity(
    cheap: Simulator,
    costly: Simulator,
    samples: ArrayLike,
    build: Callable[[Tensor], Ensemble],
    count: int | None = None,
    *,
    tolerance: float | None = None,
    spare: int = 0,
    affine: bool = False,
    quadrature: ArrayLike | None = None,
    executor: SupportsSubmit | None = None,
    cache: Folder | None = None,
    progress: bool | None = None,
) -> BifidelityResult:
    """Run `cheap` on all samples and `costly` on the few that matter most, then lift the rest.

    Args:
        cheap: The low-fidelity simulator, as in `simulate`. Its nodes need not be known.
        costly: The high-fidelity simulator.
        samples: One row of parameters per member.
        build: Makes an ensemble of stacked costly runs: `partial(Ensemble.from_grid, axes)`.
        count: As in `select_members`, like `tolerance` and `quadrature`.
        spare: The number of further costly runs (none, or at least two) to check the lifting on.
            They are the members that the selected ones represent worst.
        affine: As in `Ensemble.bifidelity`.
        cache: As in `simulate`, like `executor` and `progress`. Runs are reused if `count` grows.
    """
    total = len(_as_samples(samples))
    fidelity.check_selection(count, tolerance, total)
    if count == 1 or spare == 1 or not 0 <= spare <= total - (count or 2):
        raise InputError(
            f"count is {count} and spare is {spare}, but an ensemble needs two runs; pass "
            f"count >= 2 and spare = 0 or >= 2, with a sum of at most {total}."
        )
    if not callable(costly) or not callable(build):
        raise InputError("costly and build must be functions: see simulate_bifidelity's help.")
    run = partial(simulate, samples=samples, executor=executor, progress=progress)
    low_cache, high_cache = (None if cache is None else Path(cache, n) for n in ("low", "high"))

    runs = run(cheap, cache=low_cache).reshape(total, -1)
    low = Ensemble.from_grid([torch.arange(runs.shape[1], device=runs.device)], runs)
    indices = fidelity.select_members(low, count, tolerance=tolerance, quadrature=quadrature)
    order, wanted = indices, min(total, len(indices) + spare)
    if spare:
        order = fidelity.select_members(low, wanted, quadrature=quadrature)
        indices, others = order[:-spare], order[-spare:]
    runs = run(costly, cache=high_cache, rows=order)
    high = build(runs[: len(indices)])
    lifted = Ensemble.bifidelity(low, high, indices, affine=affine, quadrature=quadrature)

    error = fidelity.lifting_error(lifted, build(runs[-spare:]), others) if spare else None
    if error is not None and error.relative > 0.25:
        message = (
            f"On the spare runs the lifting's error is {error.relative:.0%} of the spread. Raise "
            "count; if that doesn't help, the cheap model is too unlike the costly one."
        )
        warn(message)
    return BifidelityResult(lifted, indices, error)


def _as_samples(samples: ArrayLike) -> np.ndarray:
    """Return finite rows, as float64 or as the integers that they were."""
    table = as_tensor(samples, "samples").detach().cpu()
    if table.ndim == 0 or table.numel() == 0:
        raise InputError(f"samples has shape {tuple(table.shape)}; pass one row per run.")
    check_finite(table, "samples")
    if isinstance(samples, Tensor):
        return table.numpy() if samples.is_floating_point() else samples.cpu().numpy()
    given = np.asarray(samples)
    return given if given.dtype.kind in "iu" else table.numpy()


def _as_rows(rows: ArrayLike | None, count: int) -> list[int]:
    numbers = range(count) if rows is None else as_tensor(rows, "rows").flatten().tolist()
    bad = [row for row in numbers if not (0 <= row < count and row == int(row))]
    if bad or not numbers:
        raise InputError(f"rows holds {bad[:1]}; pass row numbers from 0 to {count - 1}.")
    return [int(row) for row in numbers]


def submit(executor: SupportsSubmit, simulator: Simulator, sample: object) -> Future:
    """Start one run, on a pool, a Dask client or a Dask client's executor."""
    # Dask would otherwise run equal rows of a random simulator only once. Its own futures are
    # used, since those of its executor fail when a finished run is lost with its worker.
    dask = any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)
    options = {"pure": False} if dask or hasattr(executor, "get_executor") else {}
    return executor.submit(simulator, sample, **options)


def _finished_runs(
    simulator: Simulator, pending: Mapping[int, object], executor: SupportsSubmit | None
) -> Generator[tuple[int, Callable[[], ArrayLike]], None, None]:
    """Yield each row with a function that returns its result, or raises its exception."""
    if executor is None:
        yield from ((row, partial(simulator, sample)) for row, sample in pending.items())
        return
    finished: SimpleQueue[Future] = SimpleQueue()
    futures: dict[Future, int] = {}
    try:
        for row, sample in pending.items():
            try:
                future = submit(executor, simulator, sample)
            except Exception as error:  # a pool that broke: earlier runs must still be collected
                future = Future()
                future.set_exception(error)
            futures[future] = row
            future.add_done_callback(finished.put)
        for _ in pending:
            future = finished.get()
            yield futures.pop(future), future.result
    finally:
        for future in futures:
            future.cancel()


def _run_on_tensor(simulator: Simulator, device: torch.device, sample: np.ndarray) -> ArrayLike:
    """Arrays travel between processes; tensors would each hold a shared-memory file open."""
    result = simulator(torch.tensor(sample, device=device))
    return result.detach().cpu().numpy() if isinstance(result, Tensor) else result


def _as_run(result: ArrayLike) -> np.ndarray:
    if result is None:
        raise ValueError("the simulator returned None")
    values = as_tensor(result, "The simulator's result").detach().cpu().numpy().copy()
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("the simulator returned NaN or infinity, or nothing")
    return values


def _misfits(results: dict[int, np.ndarray]) -> dict[int, str]:
    """Return the rows whose shape or mask differs from that of the others, with the reason."""
    if not results:
        return {}
    shape = Counter(results[row].shape for row in sorted(results)).most_common(1)[0][0]
    mask = reduce(np.logical_and, (np.isnan(run) for run in results.values() if run.shape == shape))
    reasons = {}
    for row, run in results.items():
        if run.shape != shape:
            reasons[row] = f"the simulator returned shape {run.shape}, and {shape} in other runs"
        elif (np.isnan(run) != mask).any():
            reasons[row] = "the simulator returned NaN where other runs have values"
    return reasons


def _report(failures: dict[int, BaseException], members: Tensor, cached: bool) -> SimulationError:
    rows = sorted(failures)
    lines = [f"  row {row}: {type(failures[row]).__name__}: {failures[row]}" for row in rows[:10]]
    if len(rows) > 10:
        lines.append(f"  and {len(rows) - 10} more, in this error's `failures`")
    advice = "in this error's `members`; pass cache= to be able to resume"
    if cached:
        advice = "in the cache; call again to repeat only the failed ones"
    lines = [f"{len(rows)} of {len(members)} runs failed:", *lines, f"The other runs are {advice}."]
    error = SimulationError("\n".join(lines))
    error.failures, error.members = {row: failures[row] for row in rows}, members
    return error
