"""Which approximation large levels get, and its choice by held-out error."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

_MOST_INDUCING = 4000
_MOST_NEIGHBOURS = 60
_MOST_PRODUCTS = 10**12
"""The most rows times squared inducing points in one pass."""
_WORTHWHILE = 0.02
"""The share of the squared error that a costlier plan has to save."""


class Plan(NamedTuple):
    """The most inducing points, and the neighbours, of each large level. Either may be zero."""

    num_inducing: int
    num_neighbours: int

    def __str__(self) -> str:
        sizes = zip(self[::-1], ("nearest neighbours", "base points"), strict=True)
        return " and ".join(f"{size:,} {name}" for size, name in sizes if size) or "exact"

    def larger(self, rows: int, limit: int) -> list["Plan"]:
        """The next plans of this kind that are within the budget, for this many rows."""
        base, neighbours = self
        if neighbours:
            return [Plan(base, 2 * neighbours)] * (2 * neighbours <= _MOST_NEIGHBOURS)
        most = min(limit, _MOST_INDUCING, int((_MOST_PRODUCTS / rows) ** 0.5), 2 * base)
        return [Plan(most, 0)] * (most > 1.2 * base)


EXACT, INDUCING, NEIGHBOURS = Plan(0, 0), Plan(1000, 0), Plan(0, 30)


def choose(
    squared_errors: Callable[[Plan], Tensor], rows: int, limit: int, variance: float
) -> Plan:
    """Try inducing points, neighbours and both, and enlarge the best for as long as that pays.

    Args:
        squared_errors: A plan's errors on the held-out rows.
        rows: The number of rows to approximate.
        limit: The most inducing points.
        variance: That of the held-out values.
    """
    best = base = Plan(min(INDUCING.num_inducing, limit), 0)
    least = of_base = squared_errors(base)

    def improves(plan: Plan) -> bool:
        nonlocal best, least
        errors = squared_errors(plan)
        gain = least - errors
        # The errors are paired, so this sees a small gain even under much noise.
        chance = 2 * gain.std(correction=0) / len(gain) ** 0.5
        if better := bool(gain.mean() > max(chance, _WORTHWHILE * least.mean())):
            best, least = plan, errors
        return better

    improves(NEIGHBOURS)
    # Inducing points that explain little by themselves would only slow the neighbours down.
    if of_base.mean() < min(25 * float(least.mean()), variance / 10):
        improves(Plan(base.num_inducing, NEIGHBOURS.num_neighbours))
    while any(map(improves, best.larger(rows, limit))):
        pass
    return best
