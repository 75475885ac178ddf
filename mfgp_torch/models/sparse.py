"""Co-kriging for large samples.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_sources
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import FirstScaleFit
from mfgp_torch.fitting.parameters import Assignment
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.means import Trend
from mfgp_torch.models.cokriging import CoKriging, co_kriging_arguments
from mfgp_torch.models.large import ARGUMENTS, PASSED, STATE, LargeSamples, Levels, optional_count
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.solvers import base_points
from mfgp_torch.solvers.members import Layout
from mfgp_torch.solvers.plan import BASE_POINTS, NEIGHBOURS, Plan
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.sparse import Observations, SparseProcess, SubsetOfRegressors

_CHOICES = {"pivoted": base_points.pivoted, "random": base_points.sampled}
_METHODS = {"auto": None, "neighbours": NEIGHBOURS, "corrected": BASE_POINTS, "paper": BASE_POINTS}


@storable("SparseCoKriging")
class SparseCoKriging(LargeSamples, CoKriging):
    """`CoKriging` in time linear in the rows. Scarce levels are still conditioned on exactly.

    Args:
        train_X: `n x (d + 1)` points with their level; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        method: "auto" chooses the solver and its size by held-out error, unless a size or points
            are given. "neighbours" kriges each point from its nearest rows. "corrected" summarises
            a level at base points, and "paper" does so by equations 6 and 7, whose variance falls
            to zero far from them.
        num_inducing: The most base points of a level: by default 1,000, or none with neighbours.
        num_neighbours: The neighbours of a point in each large level; by default 30.
        inducing_points: "pivoted" Cholesky; "random", as in the paper; or the points themselves,
            either laid out as `train_X` or, without a level column, those of level 0.
        refine: The most evaluations of the solver's own likelihood that `fit` may spend on a large
            level. For base points, a number given here makes each one a pass over all rows.
        client: A `dask.distributed.Client` whose workers share the fit and large predictions. It
            is never saved, and once it is closed the work is done locally.
        progress: Whether to show progress bars; by default, for long jobs on a terminal.

    The other arguments are those of `CoKriging`.
    """

    given_points: Tensor | None
    _dense_first = False
    _contents = Contents(
        ("fidelity_feature", "link", "method", "refine", *ARGUMENTS),
        state={"selection": "selection", "given_points": "given_points", "automatic": "_automatic"}
        | STATE,
        passed=PASSED,
    )
    # During a fit, the last approximation with the numbers that it depends on. It is a list, so
    # that the fit's copies of the model share it.
    _settled: list[tuple[Tensor, SparseProcess]] | None = None

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        num_inducing: int | None = None,
        num_neighbours: int | None = None,
        inducing_points: str | ArrayLike = "pivoted",
        method: str = "auto",
        refine: int | None = None,
        client: Any = None,
        progress: bool | None = None,
        input_transform: InputTransform | None = None,
        fidelity_feature: int | str = -1,
        covar_module: Kernel | Sequence[Kernel | None] | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        rho: str = "constant",
        link: str = "auto",
        active_dims: Sequence[Sequence[int] | None] | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: Sequence[int | str] | None = None,
        num_sources: int | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
    ) -> None:
        super().__init__(**co_kriging_arguments(locals()))
        one_of(method, "method", _METHODS)
        if num_neighbours is not None and _METHODS[method] is BASE_POINTS:
            raise InputError(f"method={method!r} uses no neighbours; leave out num_neighbours.")
        named = isinstance(inducing_points, str)
        if named and inducing_points not in _CHOICES:
            raise InputError(
                f"inducing_points is {inducing_points!r}; pass points or one of {list(_CHOICES)}."
            )
        refine = 0 if refine is None and method == "paper" else refine
        self.method, self.refine = method, optional_count(refine, "refine", 0)
        self.selection = inducing_points if named else "pivoted"
        self.register_buffer("given_points", None if named else self._given(inducing_points))
        plan = _METHODS[method] or Plan(0, 0)
        if not named or self.selection != "pivoted":
            plan = plan._replace(num_inducing=BASE_POINTS.num_inducing)
        kernels = self.covar_module.kernels
        self._set_solver(kernels, num_inducing, num_neighbours, client, progress, plan)

    def _given(self, points: ArrayLike) -> Tensor:
        points = as_points(points, "inducing_points", device=self._X.device)
        columns = self._X.shape[1]
        if len(points) > self.max_rows:
            raise InputError(
                f"Pass at most max_rows={self.max_rows:,} inducing_points, or raise it."
            )
        if not len(points) or points.shape[1] not in (columns - 1, columns):
            raise InputError(
                f"inducing_points has shape {tuple(points.shape)}; pass m x {columns - 1} points "
                f"of level 0, or m x {columns} with a level column."
            )
        if points.shape[1] < columns:
            return self.at_source(points.detach(), self.sources[0])
        as_sources(points[:, self.fidelity_feature], "inducing_points", self.num_sources)
        return points.detach().clone()

    @property
    def inducing_points(self) -> Tensor:
        """The base points and the rows kept whole, laid out as `train_X`."""
        process: Any = self.process
        while process is not None and not isinstance(process, SparseProcess):
            process = getattr(process, "base", None)
        X, points = self._data().X, []
        if process is not None:
            points += [process.below.base_points] if process.below else []
            points += [stage.features.X for stage in process.stages]
        levels = [each[:, self.fidelity_feature].max() for each in points if len(each)]
        top = max([self._num_approximated() - 1, *levels])
        return torch.cat([*points, X[X[:, self.fidelity_feature] > top]])

    def _given_for(self, level: int | None) -> Tensor:
        """The user's points of one level, or of all, as the kernel sees them."""
        points = self._X[:0] if self.given_points is None else self.given_points
        return points if level is None else points[points[:, self.fidelity_feature] == level]

    def _most_whole(self, level: int) -> int:
        return 0 if not level and len(self._given_for(0)) else super()._most_whole(level)

    def _layouts(self) -> list[Layout]:
        return [] if self.method == "paper" else super()._layouts()

    def _base_points(self, process: Process, X: Tensor, count: int, level: int | None) -> Tensor:
        if len(given := self._given_for(level)):
            return self.transform_inputs(given)
        return _CHOICES[self.selection](process, X, count)

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        if self.method != "paper":
            return super()._solve(X, y, noise)
        prior = SparseProcess(self._moments())
        base = [
            self._base_points(prior, rows.X, self._plan.num_inducing, level)
            if len(rows.y) > self._most_whole(level)
            else rows.X
            for level, rows in self._by_level(X, y, noise).items()
        ]
        rows = Observations(X, y, noise)
        return SubsetOfRegressors(prior.summarising(rows, torch.cat(base), self._workers, False)[0])

    def _approximate(self, levels: Levels, plan: Plan | None = None) -> SparseProcess:
        if self._settled is None or plan or not levels:
            return super()._approximate(levels, plan)
        state = torch.cat([self.plan, self._state_up_to(max(levels))])
        if not (self._settled and torch.equal(self._settled[0][0], state)):
            self._settled[:] = [(state, super()._approximate(levels))]
        return self._settled[0][1].under(self._moments())

    def _state_up_to(self, level: int) -> Tensor:
        """The hyperparameters that the posterior of the levels up to this one depends on."""
        kernel = self.covar_module
        numbers = [self.likelihood.noise[: level + 1], *kernel.kernels[: level + 1].parameters()]
        numbers += [scales[:level] for scales in kernel.parameters(recurse=False)]
        if not isinstance(self.mean_module, Trend):
            numbers += self.mean_module.parameters()
        return torch.cat([each.detach().flatten() for each in numbers])

    def _refit(self, warm: bool) -> Self:
        # Each level's fit needs the posterior of those below, so share one pass over them.
        self._settled = []
        try:
            super()._refit(warm)
            self._cache = self._state(), self.process
            return self
        finally:
            self._settled = None

    def _fit(self, fit: Fit) -> Estimate:
        if self._num_approximated() and self.refine != 0:
            # A last, joint fit to every row would suit the dense solver.
            size = min(self.fit_size, len(self._y) - 1)
            fit = replace(fit, options=fit.options._replace(size=size))
        return super()._fit(FirstScaleFit(**vars(fit)))

    def _fit_level(self, fit: Fit, done: Sequence[Level], values: Assignment) -> Level:
        return self._suited(fit, super()._fit_level(fit, done, values), len(done))
