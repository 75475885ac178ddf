"""Cheap ensembles from runs at several resolutions.

Bifidelity lifting follows Yang, Zhu and Li, "When Bifidelity Meets CoKriging", section 2.4.
Multilevel Monte Carlo follows Yang, Barajas-Solano, Tartakovsky and Tartakovsky,
"Physics-Informed CoKriging", appendix A.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import scipy.linalg
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.ensemble.algebra import as_quadrature, gram_root
from mfgp_torch.ensemble.representations import Computed, Tabulated
from mfgp_torch.ensemble.runs import Runs
from mfgp_torch.errors import InputError, whole_number

RunsT = TypeVar("RunsT", bound=Runs)


class LiftingError(NamedTuple):
    """How far lifted members are from accurate runs of the same samples.

    `delta_1` is the largest 2-norm of a member's error, and `delta_2` the largest error at a point.
    `relative` compares the errors with the runs' departures from the mean: near one is failure.
    """

    delta_1: float
    delta_2: float
    relative: float


def select_members(
    low_ensemble: Runs,
    count: int | None = None,
    *,
    tolerance: float | None = None,
    quadrature: ArrayLike | None = None,
    points: ArrayLike | None = None,
) -> Tensor:
    """Number the runs to repeat at high fidelity, each furthest from the span of those before.

    Args:
        count: How many to choose; with `tolerance`, the most.
        tolerance: Stop once every run is this close to the span, as a share of the largest
            departure of a run from the mean.
        quadrature: A weight per point, such as its area, for the inner product.
        points: Where to compare the runs; by default the nodes.
    """
    check_ensembles(low_ensemble=low_ensemble)
    snapshots = _snapshots(low_ensemble, quadrature, points)
    check_selection(count, tolerance, snapshots.shape[1])
    triangle, order = scipy.linalg.qr(snapshots.cpu().numpy(), mode="r", pivoting=True)
    if tolerance is not None:
        spread = float((snapshots - snapshots.mean(-1, keepdim=True)).norm(dim=0).max())
        needed = int((abs(triangle.diagonal()) > tolerance * spread).sum())
        order = order[: max(2, needed)]
    return torch.as_tensor(order[:count], dtype=torch.long, device=snapshots.device)


def check_selection(count: int | None, tolerance: float | None, members: int) -> None:
    """Check the arguments that say how many of `members` runs to select."""
    if count is None and tolerance is None:
        raise InputError("Pass count, the number of runs to select, or tolerance, such as 1e-3.")
    if count is not None:
        whole_number(count, "count", 1, members)
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance!r}; pass a number between 0 and 1.")


def lift(
    low: Runs,
    high: RunsT,
    indices: ArrayLike,
    affine: bool,
    quadrature: ArrayLike | None,
    points: ArrayLike | None,
) -> RunsT:
    """See `Ensemble.bifidelity`."""
    check_ensembles(low_ensemble=low, high_ensemble=high)
    where = high.points if low.dim is None and points is None else points
    snapshots = _snapshots(low, quadrature, where)
    chosen = _as_indices(indices, low, high)
    basis = snapshots[:, chosen]
    if affine:
        rest = _least_squares(basis[:, 1:] - basis[:, :1], snapshots - basis[:, :1], basis)
        coefficients = torch.cat([1 - rest.sum(-1, keepdim=True), rest], -1)
    else:
        coefficients = _least_squares(basis, snapshots, basis)
    # If the chosen runs are dependent, least squares would blend them though each one is known.
    coefficients[chosen] = torch.eye(len(chosen), dtype=basis.dtype, device=basis.device)
    return high._recombined(coefficients, low.weights, points if high.dim is None else None)


def lifting_error(
    lifted: Runs,
    spare: Runs,
    indices: ArrayLike,
    *,
    quadrature: ArrayLike | None = None,
    points: ArrayLike | None = None,
) -> LiftingError:
    """Compare a bifidelity ensemble with accurate runs that were not used to build it.

    `spare` holds accurate runs of the members `indices` of `lifted`. They are compared at `points`,
    by default its nodes, with a weight for each in `quadrature`.
    """
    check_ensembles(lifted=lifted, spare=spare)
    members = spare._members_of(spare._columns_on(points))
    columns = lifted._columns_on(spare.points if points is None else points)
    chosen = _as_indices(indices, lifted, spare)
    identity = torch.eye(lifted.rank, dtype=columns.dtype, device=columns.device)
    errors = columns[:, 0] + lifted._departures(identity)[chosen] @ columns[:, 1:].mT - members
    weights = as_quadrature(quadrature, columns)
    weights = torch.ones_like(columns[:, 0]) if weights is None else weights
    squared = errors.square() @ weights
    variance = (members - columns[:, 0]).square() @ weights
    relative = (squared.sum() / variance.sum().clamp_min(1e-300)).sqrt()
    return LiftingError(float(squared.max().sqrt()), float(errors.abs().max()), float(relative))


def telescope(coarse: RunsT, corrections: Sequence[tuple[RunsT, RunsT]]) -> RunsT:
    """See `Ensemble.multilevel`."""
    pairs = list(corrections)
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("corrections must be a list of (fine, coarse_partners) pairs.")
    named = {f"corrections[{i}][{j}]": pair[j] for i, pair in enumerate(pairs) for j in (0, 1)}
    check_ensembles(coarse=coarse, **named)
    if not pairs:
        return coarse
    finest = pairs[-1][0]
    levels = [coarse, *named.values()]
    for name, level in zip(["coarse", *named], levels, strict=True):
        _check_overlap(name, level, finest)
    # Cell centres of a coarse grid stop short of those of a fine one.
    extended: list[Runs] = [level._replaced(extrapolate="nearest") for level in levels]
    if isinstance(finest.field, Computed):
        return finest._of(Computed(partial(_level_members, extended)))
    domain = finest.field.domain
    columns = torch.cat([_level_sum(extended, block) for block in domain.points.split(8192)])
    loadings = coarse.loadings
    if loadings is None:
        loadings = columns.new_full((coarse.rank,), (coarse.rank - 1) ** 0.5)
    return finest._replaced(
        field=Tabulated(domain, columns), loadings=loadings, weights=coarse.weights
    )


def check_ensembles(**arguments: object) -> None:
    """Raise unless every argument is an `Ensemble`."""
    for name, value in arguments.items():
        if not isinstance(value, Runs):
            raise InputError(f"{name} is a {type(value).__name__}; pass an Ensemble.")


def _level_sum(levels: list[Runs], X: Tensor) -> Tensor:
    """Return the multilevel mean and features, given `coarse, fine, partners, fine, ...`."""
    parts = [levels[0]._columns_at(X)]
    for level, (fine, partners) in enumerate(zip(levels[1::2], levels[2::2], strict=True)):
        upper, lower = fine._columns_at(X), partners._columns_at(X)
        if fine.num_members != partners.num_members:
            raise InputError(
                f"corrections[{level}] has {fine.num_members} fine runs and "
                f"{partners.num_members} partners; run the same samples on both levels."
            )
        if not _same_loadings(fine.loadings, partners.loadings):
            raise InputError(
                f"The two ensembles of corrections[{level}] are weighted or compressed "
                "differently; pass the runs as they are, and compress the result."
            )
        parts.append(upper - lower)
    mean = torch.stack([part[:, :1] for part in parts]).sum(0)
    return torch.cat([mean, *(part[:, 1:] for part in parts)], -1)


def _level_members(levels: list[Runs], X: Tensor) -> Tensor:
    """Return artificial members whose sample mean and covariance are the multilevel ones."""
    columns = _level_sum(levels, X).mT
    mean, features, count = columns[0], columns[1:], len(columns)
    # A reflection spreads the features over one more member, so that they sum to zero.
    total = features.sum(0) / count**0.5
    spread = torch.cat([features - total / (count**0.5 - 1), total.unsqueeze(0)])
    return mean + (count - 1) ** 0.5 * spread


def _same_loadings(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and torch.allclose(first, second)


def _check_overlap(name: str, level: Runs, finest: Runs) -> None:
    """Refuse a level that could only be extrapolated over much of the finest one."""
    inner, outer = level.bounds, finest.bounds
    if inner is None or outer is None or level.extrapolate is not None:
        return
    if inner.shape == outer.shape:
        shared = torch.minimum(inner[1], outer[1]) - torch.maximum(inner[0], outer[0])
        if (shared >= 0.499 * (outer[1] - outer[0])).all():
            return
    raise InputError(
        f"{name} spans {inner.tolist()}, but the finest level spans {outer.tolist()}; give all "
        "levels the same inputs and units."
    )


def _snapshots(ensemble: Runs, quadrature: ArrayLike | None, points: ArrayLike | None) -> Tensor:
    """Return a small matrix whose `M` columns have the same inner products as the members."""
    columns = ensemble._columns_on(points)
    root = gram_root(columns, ensemble.quadrature(quadrature, points, columns))
    return ensemble._members_of(root).mT


def _least_squares(basis: Tensor, targets: Tensor, scale: Tensor) -> Tensor:
    """Return coefficients, one row per target, ignoring directions lost in `scale`'s rounding."""
    left, singular, right = torch.linalg.svd(basis, full_matrices=False)
    kept = singular > 1e-13 * scale.norm(dim=0).max()
    return (targets.mT @ left[:, kept] / singular[kept]) @ right[kept]


def _as_indices(indices: ArrayLike, parent: Runs, subset: Runs) -> Tensor:
    """Check the member numbers in `parent` of the runs that make up `subset`."""
    numbers = as_tensor(indices, "indices", parent.device).flatten()
    subset._expect_members(len(numbers))
    if len(numbers) != subset.num_members:
        raise InputError(
            f"indices has {len(numbers)} entries for {subset.num_members} accurate runs; pass "
            "the member number of each run, in the same order."
        )
    bad = (numbers != numbers.round()) | (numbers < 0) | (numbers >= parent.num_members)
    bad |= (numbers.unsqueeze(-1) == numbers).tril(-1).any(-1)
    if bad.any():
        row = int(bad.nonzero()[0])
        raise InputError(
            f"indices holds {float(numbers[row]):g} in row {row}; pass different member numbers "
            f"from 0 to {parent.num_members - 1}."
        )
    return numbers.long()
