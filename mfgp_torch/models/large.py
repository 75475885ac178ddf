"""What lets a model take more rows than a dense factorisation can."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import (
    local_starts,
    on_one_scale,
    refined,
    second_scale,
    smooth_starts,
)
from mfgp_torch.fitting.parameters import Assignment, with_values
from mfgp_torch.fitting.result import Level
from mfgp_torch.kernels.nystrom import NystromKernel
from mfgp_torch.kernels.two_scale import TwoScaleKernel
from mfgp_torch.models.base import KrigingBase
from mfgp_torch.solvers.base_points import pivoted, seeded
from mfgp_torch.solvers.distribution import Gaussian, marginals
from mfgp_torch.solvers.members import Layout
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.nearest import NearestRows
from mfgp_torch.solvers.neighbours import NeighbourLikelihood, NeighbourProcess
from mfgp_torch.solvers.plan import NEIGHBOURS, Plan, choose
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.sparse import Observations, SparseProcess
from mfgp_torch.solvers.workers import Workers

_SCARCE = 1000
"""A level above the lowest keeps this many rows whole, however small a solver is asked for."""
_WHOLE = 4000
"""The same, when the solver is left to the model."""
_HELD_OUT = 1500
_TRIAL_ROWS = 20_000
"""The rows of each level on which base points alone are tried."""
_FEW_BASE_POINTS = 500
"""More base points than this gain nothing from hyperparameters of their own."""
_LOOP_ELEMENTS = 2**24

Levels = dict[int, Observations]
"""The rows of some levels, by their numbers."""

ARGUMENTS = ("num_inducing", "num_neighbours", "progress")
STATE = {"plan": "plan"}
PASSED = {"client": ("client", False)}


class LargeSamples(KrigingBase):
    """A model whose large levels are approximated, by base points or nearest neighbours or both.

    A subclass ends its constructor with `_set_solver`, searches with a `FirstScaleFit`, and passes
    each fitted level through `_suited`.
    """

    _dense = False
    _dense_first = True
    """Whether the dense solver is the default for as long as `max_rows` allows it."""
    _automatic = True
    refine: int | None = None
    plan: Tensor
    """The `Plan` as a buffer; zeros until one is chosen."""
    _loop_points: Tensor | None = None

    def _set_solver(
        self,
        kernels: Sequence[Kernel],
        num_inducing: int | None,
        num_neighbours: int | None,
        client: Any,
        progress: bool | None,
        plan: Plan | None = None,
    ) -> None:
        """`kernels` are those of the levels. `plan` is what other arguments have asked for."""
        self.num_inducing = optional_count(num_inducing, "num_inducing", 1)
        self.num_neighbours = optional_count(num_neighbours, "num_neighbours", 1)
        if client is not None and not hasattr(client, "scatter"):
            raise InputError(f"client is {client!r}; pass a dask.distributed.Client, or None.")
        self.client, self.progress = client, progress
        base, neighbours = plan or (0, 0)
        plan = Plan(self.num_inducing or base, self.num_neighbours or neighbours)
        self._automatic = not any(plan)
        self.register_buffer("plan", torch.tensor(plan, device=self._X.device))
        if min(max(plan), len(self._y)) > self.max_rows:
            raise InputError(
                f"Base points and neighbours are factorised densely, and there would be over "
                f"{self.max_rows:,}. Lower num_inducing or num_neighbours, or raise max_rows."
            )
        if self._default_kernels and (self._automatic or plan.num_neighbours):
            for kernel, rows in zip(kernels, self._counts(), strict=False):
                if rows > max(self._most_whole(0), _SCARCE):
                    kernel.base_kernel = TwoScaleKernel.of(kernel.base_kernel)
        if self.link == "nonlinear" and self._num_approximated() > 1:
            raise InputError("link='nonlinear' needs the levels above the lowest to be scarce.")
        if self._dense:
            self._check_rows()
        self._unfitted = self._state().tolist()

    @property
    def solver(self) -> Plan:
        """The approximation of the large levels, as given or chosen; it prints as a phrase."""
        self.process  # noqa: B018  Building it makes the choice.
        return self._plan if self._num_approximated() else Plan(0, 0)

    @property
    def _plan(self) -> Plan:
        return Plan(*self.plan.tolist())

    @property
    def _workers(self) -> Workers:
        return Workers(self.client, self.progress)

    def _most_whole(self, level: int) -> int:
        """The most rows of a level that are conditioned on exactly."""
        if self._automatic:
            dense = self._dense_first and len(self._y) <= self.max_rows
            return self.max_rows if dense or self._dense else min(_WHOLE, self.max_rows)
        base, neighbours = self._plan
        return max(neighbours or base, _SCARCE if level else 0)

    def _counts(self) -> list[int]:
        return self.likelihood.sources[: len(self._y)].bincount(minlength=self.num_sources).tolist()

    def _num_approximated(self) -> int:
        """The number of levels up to the highest large one."""
        counts = enumerate(self._counts())
        return max((at + 1 for at, count in counts if count > self._most_whole(at)), default=0)

    def _layouts(self) -> list[Layout]:
        count = self._num_approximated()
        return [each for each in super()._layouts() if (each.source or 0) >= count]

    def _by_level(self, X: Tensor, y: Tensor, noise: Tensor) -> Levels:
        """Each level's rows, sorted so that random draws do not depend on the order given."""
        order, rows = y.argsort(stable=True), Observations(X, y, noise)
        for column in X.T:
            order = order[column[order].argsort(stable=True)]
        source = split_source(X, self.likelihood.fidelity_feature)[1][order]
        return {int(level): rows.take(order[source == level]) for level in source.unique()}

    def _build_process(self) -> Process:
        if not any(self._plan) and (count := self._num_approximated()):
            self._choose(self._shuffled(count), {False: self, True: self})
        return super()._build_process()

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        count = self._num_approximated()
        if not count and len(y) <= self.max_rows:
            return super()._solve(X, y, noise)
        levels = self._by_level(X, y, noise)
        process = self._approximate({at: levels.pop(at) for at in range(count) if at in levels})
        for rows in levels.values():
            process = process.keeping(rows)
        return process

    def _approximate(self, levels: Levels, plan: Plan | None = None) -> SparseProcess:
        """The posterior of these levels, under the model's plan or another."""
        count, neighbours = plan or self._plan
        process = SparseProcess(self._moments())
        if neighbours and levels:
            rows = _joined([_shuffle(each) for each in levels.values()])
            base = self._base_points(process, rows.X, count, None) if count else rows.X[:0]
            nearest = NearestRows(
                process.prior, rows.X, self.likelihood.fidelity_feature, neighbours
            )
            below = NeighbourProcess.of(process.prior, rows, nearest, base, self._workers)
            return SparseProcess(process.prior, below=below)
        for level, rows in levels.items():
            if self._counts()[level] <= self._most_whole(level):
                process = process.keeping(rows)
            else:
                base = self._base_points(process, rows.X, count, level)
                process = process.summarising(rows, base, self._workers)[0]
        return process

    def _base_points(self, process: Process, X: Tensor, count: int, level: int | None) -> Tensor:
        """Up to `count` base points for the rows `X` of one level, or of all the large ones."""
        return pivoted(process, X, count)

    def _shuffled(self, count: int) -> Levels:
        """The rows of the first `count` levels in a fixed random order; `noise` numbers them."""
        data = self._data()
        rows = torch.as_tensor(self._copies(data)[0], device=data.y.device).nonzero()[:, 0]
        levels = self._by_level(data.X[rows], data.y[rows], rows)
        return {at: _shuffle(rows) for at, rows in levels.items() if at < count}

    def _noisy(self, rows: Observations) -> Observations:
        """Numbered rows with their noise under this model."""
        return rows._replace(noise=self.likelihood.train_noise[rows.noise])

    def _suited(self, fit: Fit, level: Level, index: int) -> Level:
        """Refit a large level for its solver; at the last of them, choose that solver."""
        if self._counts()[index] <= self._most_whole(index):
            return level
        chooses = self._automatic and not (fit.options.warm and any(self._plan))
        levels, plan = self._shuffled(index + 1), NEIGHBOURS if chooses else self._plan
        values = plain = on_one_scale(self, level)
        if self.refine != 0 and plan.num_neighbours:
            values = self._for_neighbours(levels, level, plan, fit.options.warm)
        elif self.refine != 0:
            values = self._for_base_points(levels, level, plain)
        if chooses:
            self.plan = self.plan.new_tensor(plan)
        if chooses and index + 1 == self._num_approximated():
            models = {False: with_values(self, plain), True: with_values(self, values)}
            self._choose(levels, models)
            values = values if self._plan.num_neighbours else plain
        return level._replace(optimum=level.optimum._replace(values=values))

    def _for_neighbours(self, levels: Levels, level: Level, plan: Plan, warm: bool) -> Assignment:
        rows, second = _joined(list(levels.values())), second_scale(self, level)
        starts, workers = local_starts(level, second, warm), self._workers
        prior = with_values(self, starts[0])._moments()
        count = max(1, 2 * plan.num_neighbours // 3)
        nearest = NearestRows(prior, rows.X, self.likelihood.fidelity_feature, count)
        likelihood = NeighbourLikelihood(nearest, 4 * self.fit_size // len(levels), workers)

        def log_likelihood(model: Self) -> Tensor:
            return likelihood(model.mean_module, model.covar_module, model._noisy(rows))

        return refined(self, level, log_likelihood, starts, self.refine, second)

    def _for_base_points(self, levels: Levels, level: Level, values: Assignment) -> Assignment:
        count = self._plan.num_inducing
        if count > _FEW_BASE_POINTS and not self.refine:
            return values
        model, (index, rows) = with_values(self, values), levels.popitem()
        below = model._approximate({at: model._noisy(each) for at, each in levels.items()})
        base = self._base_points(below, rows.X, count, index)

        def log_likelihood(size: int | None, model: Self) -> Tensor:
            prior = PriorMoments(model.mean_module, model.covar_module, frozen=False)
            own = model._noisy(rows.take(slice(size)))
            process = SparseProcess(prior, below.stages)
            return process.summarising(own, base, Workers(progress=False))[1]

        if count <= len(base) <= _FEW_BASE_POINTS:
            # Noise that rose to cover what the base points miss would be left out of the intervals.
            some = partial(log_likelihood, max(2 * self.fit_size, 4 * len(base)))
            values = refined(self, level, some, smooth_starts(level, values), hold_noise=True)
        if self.refine:
            values = refined(self, level, partial(log_likelihood, None), [values], self.refine)
        return values

    def _choose(self, levels: Levels, models: dict[bool, Self]) -> None:
        """Set the plan. `models` holds the hyperparameters without neighbours and with them."""
        total, last = sum(len(rows.y) for rows in levels.values()), max(levels)
        count = min(_HELD_OUT, len(levels[last].y) // 10 + 1)
        held_out = levels[last].take(slice(count))
        levels[last] = levels[last].take(slice(count, None))

        def squared_errors(plan: Plan) -> Tensor:
            bar.update()
            model = models[plan.num_neighbours > 0]
            size = None if plan.num_neighbours else _TRIAL_ROWS
            rows = {at: model._noisy(each.take(slice(size))) for at, each in levels.items()}
            return (marginals(model._approximate(rows, plan), held_out.X)[0] - held_out.y).square()

        with self._workers.bar("Solvers") as bar:
            plan = choose(squared_errors, total, self.max_rows, float(levels[last].y.var()))
        self.plan = self.plan.new_tensor(plan)

    def forward(self, X: Tensor) -> Gaussian:
        """The prior at `... x n x d` points; with large levels, its Nystrom approximation."""
        if not self._num_approximated():
            return super().forward(X)
        if self._loop_points is None:
            data, points = self._data(), []
            prior = SparseProcess(self._moments())
            count = self.num_inducing or min(_SCARCE, max(50, _LOOP_ELEMENTS // len(data.y)))
            for at, rows in self._by_level(data.X, data.y, data.y).items():
                whole = at >= self._num_approximated() and len(rows.y) <= count
                points.append(rows.X if whole else self._base_points(prior, rows.X, count, at))
            self._loop_points = torch.cat(points).detach()
        seen = self.transform_inputs(X := self.checked(X))
        kernel = NystromKernel(self.covar_module, self._loop_points.to(seen))
        prior = Gaussian(self.mean_module(seen), kernel(seen).evaluate_kernel())
        return self._located(prior, X, self.likelihood.at)

    def _check_rows(self) -> None:
        if self._dense and (len(self._y) > self.max_rows or not self._automatic):
            raise InputError(
                "Algorithm 1, footprints and snapshots need the dense solver. It takes neither "
                f"num_inducing nor num_neighbours, and at most max_rows={self.max_rows:,} rows."
            )
        super()._check_rows()

    def _prepare_fit(self) -> None:
        self._loop_points = None
        super()._prepare_fit()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if not self._automatic or f"{prefix}plan" not in state_dict:
            state_dict[f"{prefix}plan"] = self.plan
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        arguments = self.arguments and {k: v for k, v in self.arguments.items() if k != "client"}
        return {**super().__getstate__(), "client": None, "arguments": arguments}


def optional_count(value: Any, name: str, least: int) -> int | None:
    if isinstance(value, bool):
        raise InputError(f"{name} is {value}; pass a whole number, or None.")
    return None if value is None else whole_number(value, name, least)


def _shuffle(rows: Observations) -> Observations:
    order = torch.randperm(len(rows.y), generator=seeded(), device="cpu")
    return rows.take(order.to(rows.y.device))


def _joined(levels: Sequence[Observations]) -> Observations:
    return Observations(*map(torch.cat, zip(*levels, strict=True)))
