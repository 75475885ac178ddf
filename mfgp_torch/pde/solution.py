"""Solve a PDE, and query the result as a BoTorch model."""

import math
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values, box_of
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.errors import InputError, warn, whole_number
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import Pair
from mfgp_torch.pde.conditions import Condition, Periodic, Residual, ResidualFunction, Values
from mfgp_torch.pde.gram import TILE
from mfgp_torch.pde.marching import solve_in_windows
from mfgp_torch.pde.posterior import CollocationProcess, LinearCondition, LinearSystem
from mfgp_torch.pde.prior import Prior, derivative_index, stationary_prior
from mfgp_torch.pde.problem import Problem
from mfgp_torch.pde.refinement import Settings
from mfgp_torch.pde.windows import Chain, MarchedProcess, Window
from mfgp_torch.records import Passed, Record, storable
from mfgp_torch.snapshot import parameter_vector, snapshot
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.process import Observations
from mfgp_torch.storage.upgrades import UNCHECKED

_WORSE = (
    "The solution may be worse than the mean of the cheap runs, which misses the prior's accurate "
    "values by {:.2%} of its spread."
)


@torch.inference_mode(False)
@torch.no_grad()
def solve(
    conditions: Iterable[Condition],
    prior: Prior | Sequence[Prior] | None = None,
    *,
    initial: Callable[[Tensor], ArrayLike] | None = None,
    refine: bool = False,
    adapt: bool | int | None = None,
    nugget: float | None = None,
    max_steps: int = 50,
    tolerance: float = 1e-4,
    max_points: int = 5000,
    windows: int | None = None,
) -> "Solution":
    """Find the most probable function that meets the conditions, with its uncertainty.

    A `ModelWarning` gives the cause if the result should not be trusted. Each trainable
    `torch.nn.Parameter` in a residual is fitted, and holds its estimate afterwards.

    Args:
        conditions: `Residual`, `Values` and `Periodic` objects, in any order.
        prior: From `learn_prior`, or a `Prior` set by hand; for a system, one or a list. By
            default the length scales and the smoothness are chosen from the conditions.
        initial: A guess at the solution, from `n x d` points to `n` values, or `n x m` for a
            system. By default the cheap runs of a learned prior, or else the prior conditioned on
            the `Values`.
        refine: Whether to search for better length scales than those of a given prior.
        adapt: The most collocation points to add. True means 30% more, which is the default for a
            learned prior; otherwise the default is none. Under local length scales the points
            also move, unless this is False.
        nugget: The share of its own prior variance by which each condition may be missed. By
            default it is chosen with the prior, or is 1e-7 for a given one.
        max_steps: The most Gauss-Newton steps in one solve.
        tolerance: The relative size of a step at which the iteration stops.
        max_points: The most points in one window. A point with `E` equations that read `T`
            derivatives counts `max(E, T / 4)` times. The default takes about 2.5 GB.
        windows: In how many windows of time to solve an initial-value problem. By default one,
            unless it has too many points for that or fails its checks.
    """
    conditions, priors = _checked(conditions, prior)
    for name, value in (("nugget", nugget), ("tolerance", tolerance)):
        if value is not None and not 0 < value < 1:
            raise InputError(f"{name} is {value}; pass a share between 0 and 1.")
    limits = whole_number(max_steps, "max_steps", 1), float(tolerance)
    whole_number(adapt or 0, "adapt", 0)
    if initial is not None and not callable(initial):
        raise InputError("initial is not callable; pass a function from n x d points to n values.")
    if windows is not None:
        whole_number(windows, "windows", 1)
    problem = Problem(conditions, priors)
    # Runs of one unknown say nothing about the values of the others.
    shared = isinstance(prior, Prior) and len(priors) > 1
    cheap = [None if shared else each.cheap for each in priors]

    def guess(X: Tensor) -> Tensor:
        if initial is None:
            pairs = zip(cheap, priors, strict=True)
            starts = [runs.start if runs else own.mean_module for runs, own in pairs]
            return torch.stack([torch.cat([*map(start, X.split(TILE))]) for start in starts], 1)
        values = as_points(initial(X), "initial", len(priors), X.device)
        return torch.stack([as_values(column, "initial", len(X)) for column in values.T], 1)

    guessed = [constant.to(problem.width).flatten() for constant in problem.constants]
    constants = torch.cat([problem.width[:0], *guessed])
    start, given = guess if initial or any(cheap) else None, None if prior is None else priors
    try:
        settings = Settings(refine, adapt, nugget, limits, max_points)
        result = solve_in_windows(problem, given, start, settings, windows)
        constants = result.constants
    finally:
        problem.set_constants(constants)

    complaint = result.complaint
    report = [result.nugget, result.scale, result.steps, not complaint, result.relative_residual]
    report, checks = report + result.residuals, [result.widening, result.error, *constants.tolist()]
    options = {"nugget": result.nugget, "max_steps": limits[0], "tolerance": limits[1]}
    options["max_points"] = max_points
    if result.windows:
        options["windows"] = len(result.windows)
    code = _Code([c.function for c in conditions if isinstance(c, Residual)], problem.constants)
    parts = result.priors, result.rows, constants.new_tensor(report), constants.new_tensor(checks)
    solution = Solution(*parts, options, code, system=result.system, windows=result.windows)
    box = box_of(torch.cat([part.reach() for part in problem.equations]))
    for k, runs in enumerate(cheap):
        if runs and (complaint or runs.may_beat(solution.unknown(k).predict, result.error, box)):
            advice = complaint or "Use more points, and check that the prior is for this problem."
            share = float(runs.errors.square().mean().sqrt() / runs.values.std())
            complaint, solution._report[3] = f"{_WORSE.format(share)} {advice}", 0
            break
    if complaint:
        warn(complaint)
    return solution


def _checked(
    conditions: Iterable[Condition], prior: Prior | Sequence[Prior] | None
) -> tuple[list[Condition], list[Prior]]:
    """The conditions, and a prior per unknown. A default one only finds what the equations read."""
    listed = list(conditions) if isinstance(conditions, Iterable) else [conditions]
    if not listed:
        raise InputError("conditions is empty; pass a list of Residual and Values objects.")
    for number, condition in enumerate(listed):
        if not isinstance(condition, Condition):
            kind = type(condition).__name__
            raise InputError(f"Condition {number} is a {kind}, not a Residual, Values or Periodic.")
        X, first = condition.points, listed[0].points
        if (X.shape[1], X.device) != (first.shape[1], first.device):
            found = f"{X.shape[1]} inputs on {X.device}"
            raise InputError(f"Condition {number} has {found}; make it agree with condition 0.")
    counts = {c.unknowns for c in listed if isinstance(c, Residual)}
    count = max([1, *counts, *(c.unknown + 1 for c in listed if isinstance(c, Values))])
    if counts - {count}:
        raise InputError(
            f"The conditions name {count} unknowns, but a Residual's function takes "
            f"{min(counts)}; give each function every unknown, as in lambda u, v, x."
        )
    ones = torch.ones_like(listed[0].points[0])
    prior = stationary_prior(ones, math.inf, 0 * ones[0], ones[0]) if prior is None else prior
    priors: list = list(prior) if isinstance(prior, list | tuple) else [prior] * count
    if len(priors) != count or not all(isinstance(each, Prior) for each in priors):
        raise InputError(f"prior must be None, a pde.Prior(covar_module), or a list of {count}.")
    if len({each.calibrate for each in priors}) > 1:
        raise InputError("One factor calibrates a whole system; set calibrate in all or none.")
    return listed, [snapshot(each).to(ones.device) for each in priors]


@dataclass
class _Code:
    """The user's functions and parameters. Pickling leaves them out if it cannot name them."""

    functions: Sequence[ResidualFunction] | None
    constants: Sequence[nn.Parameter] = ()

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.dumps(self.functions)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {"functions": None}
        return vars(self)


@storable("pde.Solution")
class Solution(Surrogate):
    """What `solve` returns: a Gaussian process, from the last linearisation of the equations.

    `condition_on_observations` keeps that linearisation, and `with_data` solves again. For a
    system, `predict` gives a column per unknown, and `unknown(k)` is a model of one of them.
    """

    rows: Any  # a ModuleList of LinearCondition
    _windows: Any  # a ModuleList of Window, which is empty if one sufficed

    def __init__(
        self,
        priors: Sequence[Prior],
        rows: Sequence[LinearCondition],
        report: Tensor,
        checks: Tensor,
        options: Record,
        code: _Code,
        unknown: int | None = None,
        system: LinearSystem | Chain | None = None,
        windows: Sequence[Window] = (),
    ) -> None:
        known = [(p.points, p.values) for p in rows if p.measures == (unknown or 0)]
        X, y = zip((rows[0].points[:0], rows[0].rhs[:0]), *known, strict=True)
        super().__init__(Dataset.unnamed(torch.cat(X), torch.cat(y)))
        self.prior, self.other_priors = priors[0], nn.ModuleList(priors[1:])
        self.rows, self.options, self._code = nn.ModuleList(rows), options, code
        self._windows = nn.ModuleList(windows)
        self._unknown = unknown if len(priors) > 1 else 0
        # Nugget, scale, steps, converged, relative residual, then each condition's residual.
        self._report: Tensor = nn.Buffer(report)
        # Widening, estimated error, then the unknown constants.
        self._checks: Tensor = nn.Buffer(checks)
        self._last_system = system
        if system is not None:
            _ = self.process  # Takes over that factorisation.

    @property
    def priors(self) -> list[Prior]:
        """The prior of each unknown, as used in the first window. `prior` is the first."""
        return [self.prior, *self.other_priors]

    @property
    def collocation_points(self) -> list[Tensor]:
        """The points of each condition, after any were added or moved."""
        return [part.points.clone() for part in self.rows]

    @property
    def error_estimate(self) -> float:
        """The RMS error that residuals and data imply, as a share of the solution's spread."""
        return float(self._checks[1]) if self._checks[1] >= 0 else torch.nan

    @property
    def scale(self) -> float:
        """The factor on the prior's covariance: 1, unless the prior has `calibrate` set."""
        return float(self._report[1])

    @property
    def steps(self) -> int:
        """The number of Gauss-Newton steps taken."""
        return int(self._report[2])

    @property
    def converged(self) -> bool:
        """Whether the steps died out at a function that passed every check, with no warning."""
        return bool(self._report[3])

    @property
    def residual(self) -> float:
        """The final relative residual of all exact conditions, which has no units."""
        return float(self._report[4])

    @property
    def residuals(self) -> list[float]:
        """The final root-mean-square residual of each condition, in its own units."""
        return self._report[5:].tolist()

    def estimate(self, constant: nn.Parameter | None = None) -> tuple[Tensor, Tensor]:
        """The mean and variance of a fitted constant; by default of all, in order of first use."""
        mean, system = self._checks[2:].clone(), self._system()
        root = system.root if isinstance(system, LinearSystem) else mean.view(0, 0)
        variance = self.scale * self._checks[0] * root.square().sum(1)
        if constant is None:
            return mean, variance
        mine = [each is constant for each in self._code.constants for _ in range(each.numel())]
        if not any(mine):
            raise InputError("constant was not fitted here; estimate() lists those that were.")
        return mean[mine].view_as(constant), variance[mine].view_as(constant)

    def unknown(self, number: int) -> "Solution":
        """One unknown of a system, as a model of its own that shares the factorisation."""
        number = whole_number(number, "number", 0, len(self.priors) - 1)
        parts = self.priors, self.rows, self._report, self._checks, self.options, self._code
        if number == self._unknown:
            return self
        return Solution(*parts, number, self._system(), self._windows)

    @torch.no_grad()
    def predict_derivative(self, X: ArrayLike, *inputs: int) -> tuple[Tensor, Tensor]:
        """The mean and variance of `u.d(*inputs)` at `N x d` points, shaped as by `predict`."""
        if self._unknown is None:
            return self._columns(lambda view: view.predict_derivative(X, *inputs))
        points = self._at_source(X, None)
        index = derivative_index(self.priors[self._unknown], inputs, points.shape[1])
        points = torch.cat([points, points.new_tensor(index).expand(len(points), -1)], -1)
        return self._in_order(partial(marginals, self.process), points)

    def _checked(self, X: ArrayLike) -> Tensor:
        if self._unknown is None:
            raise InputError("This solution has several unknowns; use solution.unknown(k).")
        return super()._checked(X)

    def _noise_at(self, X: Tensor) -> Tensor:
        """The mean variance of the noisy `Values`, or zero if all are exact."""
        noise = torch.cat([part.noise * (part.measures == self._unknown) for part in self.rows])
        return (noise.sum() / noise.count_nonzero().clamp_min(1)).expand(X.shape[:-1])

    def with_data(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> "Solution":
        """Solve again from this solution, with further measurements and the same prior.

        They join the last condition if that is a `Values`. Their `noise` variance is by default
        that of the noisy `Values` so far.
        """
        if self._code.functions is None:
            raise InputError(
                "This solution was loaded without its residual functions, so it cannot be solved "
                "again; pass them again: load(path, residuals=[...])."
            )
        X, own = self._checked(self._at_source(X, None)), self._unknown or 0
        functions, conditions = iter(self._code.functions), list[Condition]()
        for row in self.rows:
            if row.measures is not None:
                conditions.append(Values(row.points, row.values, row.noise, row.measures))
            elif row.shift:
                conditions.append(Periodic(row.points, row.shift))
            else:
                conditions.append(Residual(next(functions), row.points))
        # One block for all, since assembly has a fixed cost for each pair of conditions.
        added: list[Any] = [conditions.pop()] if self.rows[-1].measures == own else []
        added += [Values(*observation) for observation in self._observed]
        added.append(Values(X, y, self._noise_at(X) if noise is None else noise))
        columns = zip(*((part.points, part.values, part.noise) for part in added), strict=True)
        points, values, variances = map(torch.cat, columns)
        conditions.append(Values(points, values, variances, own))

        def initial(x: Tensor) -> Tensor:
            return self._columns(lambda view: view.predict(x))[0]

        # Windows that each had a prior of their own choose again.
        vectors = [parameter_vector(window.priors) for window in self._windows]
        priors = self.priors if all(vector.equal(vectors[0]) for vector in vectors) else None
        options = self.options if priors else self.options | {"nugget": None}
        return solve(conditions, priors, initial=initial, adapt=0, **options).unknown(own)

    def _to_record(self) -> Record:
        """Plain data and the prior's modules, from which `_from_record` rebuilds the solution."""
        functions = self._code.functions
        return {
            **self.prior._to_record(),
            "residuals": Passed("residuals", functions, False, refits=functions != []),
            "training": self.training,
            "rows": [part._to_record() for part in self.rows],
            "other_priors": [prior._to_record() for prior in self.priors[1:]],
            "windows": [window._to_record() for window in self._windows],
            "unknown": self._unknown,
            "report": self._report,
            "checks": self._checks,
            "options": dict(self.options),
            "observed": [list(observation) for observation in self._observed],
        }

    @classmethod
    def _from_record(
        cls, record: Record, residuals: ResidualFunction | Sequence[ResidualFunction] | None = None
    ) -> Self:
        """Invert `_to_record`. Only `with_data` needs `residuals`: one function per `Residual`."""
        rows = [LinearCondition._from_record(part) for part in record["rows"]]
        needed = sum(part.values is None and not part.shift for part in rows)
        if residuals is None and not isinstance(record.get("residuals"), Passed):
            residuals = record.get("residuals")
        functions = [residuals] if callable(residuals) else residuals
        if functions is not None and list(map(callable, functions)) != [True] * needed:
            raise InputError(f"residuals must list {needed} function(s), one for each Residual.")
        priors = [Prior._from_record(part) for part in (record, *record.get("other_priors", ()))]
        report, code = record["report"].clone(), _Code(functions if needed else [])
        checks = record["checks"].clone()
        windows = [Window._from_record(part) for part in record.get("windows", ())]
        parts = priors, rows, report, checks, record["options"], code, record.get("unknown")
        solution = cls(*parts, windows=windows)
        solution._observed = tuple(Observations(*each) for each in record["observed"])
        return solution.train(record.get("training", True))

    def extra_repr(self) -> str:
        return f"converged={self.converged}, steps={self.steps}, residual={self.residual:.2g}"

    def _marginals(self, points: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        if self._unknown is None:
            return self._columns(lambda view: view._marginals(points, observation_noise))
        ask = partial(super()._marginals, observation_noise=observation_noise)
        return self._in_order(ask, points)

    def _in_order(self, ask: Callable[[Tensor], Pair], points: Tensor) -> Pair:
        """Ask in order of time, so that no window is factorised twice."""
        if not self._windows:
            return ask(points)
        order = points[:, self._windows[0].time].argsort()
        mean, variance = torch.stack(ask(points[order]))[..., order.argsort()]
        return mean, variance

    def _columns(self, ask: Callable[["Solution"], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        moments = [torch.stack(ask(self.unknown(k))) for k in range(len(self.priors))]
        mean, variance = torch.stack(moments, -1)
        return mean, variance

    def _system(self) -> LinearSystem | Chain:
        process: Any = self.process
        while not isinstance(process, CollocationProcess | MarchedProcess):
            process = process.base
        return process.system

    def _build_process(self) -> CollocationProcess | MarchedProcess:
        system, self._last_system = self._last_system, None
        if isinstance(system, Chain) or self._windows:
            chain = system if isinstance(system, Chain) else Chain([*map(snapshot, self._windows)])
            return MarchedProcess(chain, self._unknown or 0)
        system = system or LinearSystem(self.priors, self.rows, self.scale, float(self._report[0]))
        system.priors, system.rows = [*map(snapshot, self.priors)], [*map(snapshot, self.rows)]
        return CollocationProcess(system, self._unknown or 0, float(self._checks[0]))

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: object
    ) -> None:
        state_dict.setdefault(f"{prefix}_checks", self._checks.new_tensor(UNCHECKED))
        # Another solve may have another number of points, or of peaks in its kernel.
        for key, old in list(self.named_buffers(remove_duplicate=False)):
            path, _, name = key.rpartition(".")
            if path:
                new = state_dict.get(prefix + key, old)
                setattr(self.get_submodule(path), name, new.to(old, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args)
