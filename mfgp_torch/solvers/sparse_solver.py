"""The solver of `SparseCoKriging`, with its choice of method and of inducing points.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.data.observations import Rows
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.solvers.inducing import pivoted, sampled
from mfgp_torch.solvers.large import LargeSolver, by_level
from mfgp_torch.solvers.plan import EXACT, INDUCING, NEIGHBOURS, Plan
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.sparse import SparseProcess, SubsetOfRegressors

_SELECTIONS = {"pivoted": pivoted, "random": sampled}
_METHODS = {"auto": EXACT, "neighbours": NEIGHBOURS, "corrected": INDUCING, "paper": INDUCING}


@dataclass(frozen=True, kw_only=True)
class SparseSolver(LargeSolver):
    """Approximates a large level even where a dense factorisation would fit.

    Attributes:
        selection: How inducing points are picked for a level that was given none.
        given_points: The user's inducing points, with their level in `fidelity_feature`.
    """

    method: str = "auto"
    selection: str = "pivoted"
    given_points: Tensor | None = None
    fidelity_feature: int = -1

    dense_first = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.method, "method", _METHODS)
        if self.num_neighbours is not None and _METHODS[self.method] is INDUCING:
            raise InputError(
                f"method={self.method!r} uses no neighbours; leave out num_neighbours."
            )
        if self.selection not in _SELECTIONS:
            raise InputError(
                f"inducing_points is {self.selection!r}; pass points or one of {[*_SELECTIONS]}."
            )

    @property
    def requested(self) -> Plan:
        (inducing, neighbours), given = _METHODS[self.method], super().requested
        if self.given_points is not None or self.selection != "pivoted":
            inducing = INDUCING.num_inducing
        return Plan(given.num_inducing or inducing, given.num_neighbours or neighbours)

    @property
    def learns(self) -> bool:
        return self.method != "paper"

    def seeing(self, transform: Callable[[Tensor], Tensor]) -> Self:
        if self.given_points is None:
            return self
        return replace(self, given_points=transform(self.given_points))

    def most_whole(self, counts: Sequence[int], level: int) -> int:
        if level == 0 and self._given(0) is not None:
            return 0
        return super().most_whole(counts, level)

    def num_unaveraged(self, counts: Sequence[int]) -> int:
        return len(counts) if self.method == "paper" else self.num_approximated(counts)

    def select(self, process: Process, X: Tensor, count: int, level: int | None) -> Tensor:
        given = self._given(level)
        return _SELECTIONS[self.selection](process, X, count) if given is None else given

    def condition(self, regression: Regression, rows: Rows) -> Process:
        if self.method != "paper":
            return super().condition(regression, rows)
        prior, observed = SparseProcess(regression.prior()), regression.observations(rows)
        inducing = []
        for level, own in by_level(regression, observed).items():
            whole = len(own.y) <= self.most_whole(regression.counts, level)
            count = self.plan.num_inducing
            inducing.append(own.X if whole else self.select(prior, own.X, count, level))
        process = prior.summarising(observed, torch.cat(inducing), self.workers, False)[0]
        return SubsetOfRegressors(process)

    def _given(self, level: int | None) -> Tensor | None:
        """The user's points of one level, or of all."""
        points = self.given_points
        if points is not None and level is not None:
            points = points[points[:, self.fidelity_feature] == level]
        return points if points is not None and len(points) else None
