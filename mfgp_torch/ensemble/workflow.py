"""The whole of algorithm 2.2 in Yang, Zhu and Li, "When Bifidelity Meets CoKriging"."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.ensemble import fidelity
from mfgp_torch.ensemble.cache import Folder
from mfgp_torch.ensemble.constructors import Ensemble
from mfgp_torch.ensemble.simulation import Simulator, SupportsSubmit, as_samples, simulate
from mfgp_torch.errors import InputError, warn


class BifidelityResult(NamedTuple):
    """The lifted ensemble, the rows of `samples` that it rests on, and its error on spare runs."""

    ensemble: Ensemble
    indices: Tensor
    error: fidelity.LiftingError | None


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
    total = len(as_samples(samples))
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
