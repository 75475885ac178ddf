"""Solve a PDE, and query the result as a BoTorch model."""

import pickle
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor, nn

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.pde.conditions import Condition, Residual, ResidualFunction, Values
from mfgp_torch.pde.gram import Gram
from mfgp_torch.pde.jets import Index
from mfgp_torch.pde.newton import Collocation, LinearSystem, Outcome
from mfgp_torch.pde.posterior import CollocationProcess, Rows
from mfgp_torch.pde.prior import Prior
from mfgp_torch.records import Passed, storable
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import marginals

_LARGEST_RESIDUAL = 0.05


def solve(
    conditions: Iterable[Condition],
    prior: Prior,
    *,
    initial: Callable[[Tensor], ArrayLike] | None = None,
    nugget: float = 1e-7,
    max_steps: int = 50,
    tolerance: float = 1e-4,
    max_points: int = 5000,
) -> "Solution":
    """Find the most probable function that meets the conditions, with its uncertainty.

    A `ModelWarning` says if the result has not converged.

    Args:
        conditions: `Residual` and `Values` objects, in any order.
        prior: From `learn_prior`, or a `Prior` set by hand.
        initial: A guess at the solution, from `n x d` points to `n` values. By default the
            iteration starts from the prior, conditioned on the `Values`.
        nugget: The share of its own prior variance by which each condition may be missed.
            Lower it for more digits of a smooth solution.
        max_steps: The most Gauss-Newton steps.
        tolerance: The relative size of a step at which the iteration stops.
        max_points: Larger problems are refused. A point at which `T > 4` derivatives are read
            counts `T / 4` times. The default takes about 2.5 GB, which grows with its square.
    """
    conditions = _checked(conditions, prior)
    for name, value in (("nugget", nugget), ("tolerance", tolerance)):
        if not 0 < value < 1:
            raise InputError(f"{name} is {value}; pass a share between 0 and 1.")
    if not isinstance(max_steps, Integral) or max_steps < 1:
        raise InputError(f"max_steps is {max_steps!r}; pass a whole number, 1 or more.")
    if initial is not None and not callable(initial):
        raise InputError("initial is not callable; pass a function from n x d points to n values.")
    prior = snapshot(prior).to(conditions[0].points.device)
    with torch.no_grad():
        _check_size(conditions, [[()]] * len(conditions), max_points)
        indices = [condition.derivatives(prior) for condition in conditions]
        if initial is not None:
            indices = [sorted({(), *used}) for used in indices]
        _check_size(conditions, indices, max_points)
        outcome = Collocation(conditions, indices, prior).solve(
            initial, nugget, max_steps, tolerance
        )
    options = {
        "nugget": float(nugget),
        "max_steps": int(max_steps),
        "tolerance": float(tolerance),
        "max_points": max_points,
    }
    solution = Solution._from_outcome(outcome, conditions, indices, prior, options)
    if not solution.converged:
        warnings.warn(_diagnosis(outcome, max_steps), ModelWarning, stacklevel=2)
    return solution


def _checked(conditions: Iterable[Condition], prior: Prior) -> list[Condition]:
    if not isinstance(prior, Prior):
        raise InputError(f"prior is a {type(prior).__name__}; pass pde.Prior(covar_module).")
    listed = list(conditions) if isinstance(conditions, Iterable) else [conditions]
    if not listed:
        raise InputError("conditions is empty; pass a list of Residual and Values objects.")
    for number, condition in enumerate(listed):
        if not isinstance(condition, Condition):
            raise InputError(
                f"Condition {number} is a {type(condition).__name__}; pass a Residual or Values."
            )
        own, first = ((c.points.shape[1], str(c.points.device)) for c in (condition, listed[0]))
        if own != first:
            raise InputError(
                f"Condition {number} has {own[0]} inputs on {own[1]}, but condition 0 has "
                f"{first[0]} on {first[1]}; make them agree."
            )
    return listed


def _check_size(
    conditions: Sequence[Condition], indices: Sequence[Sequence[Index]], max_points: int
) -> None:
    parts = zip(conditions, indices, strict=True)
    count = sum(len(condition.points) * max(1, len(used) / 4) for condition, used in parts)
    if count > max_points:
        raise InputError(
            f"The conditions count as {count:,.0f} points, above max_points={max_points:,}. Memory "
            "grows with the square of that number; use fewer points, or raise max_points."
        )


def _diagnosis(outcome: Outcome, max_steps: int) -> str:
    if outcome.settled:
        cause = (
            "the conditions cannot all be met. Check that they agree with each other; otherwise "
            "use shorter length scales or a smaller nugget"
        )
    elif outcome.steps == max_steps:
        cause = "it was still moving. Raise max_steps, or pass initial="
    else:
        cause = "no step improves on it. Pass initial=, more points, or a larger nugget"
    return (
        f"The solution has not converged after {outcome.steps} step(s), with a relative residual "
        f"of {outcome.relative_residual:.2g}: {cause}."
    )


class _Functions:
    """The residual functions. Pickling leaves them out if it cannot name them."""

    def __init__(self, functions: Sequence[ResidualFunction] | None) -> None:
        self.functions = functions

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.functions)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {"functions": None}
        return vars(self)


@storable("pde.Solution")
class Solution(Surrogate):
    """What `solve` returns: a Gaussian process, from the last linearisation of the equations.

    `condition_on_observations` keeps that linearisation, and `with_data` solves again.
    """

    _report: Tensor
    rows: Any  # a ModuleList of Rows

    def __init__(
        self,
        prior: Prior,
        rows: Sequence[Rows],
        report: Tensor,
        options: dict[str, Any],
        functions: Sequence[ResidualFunction] | None,
    ) -> None:
        known = [(part.points, part.values) for part in rows if part.values is not None]
        X, y = zip((rows[0].points[:0], rows[0].rhs[:0]), *known, strict=True)
        super().__init__(torch.cat(X), torch.cat(y))
        self.prior, self.rows, self.options = prior, nn.ModuleList(rows), options
        # Nugget, scale, steps, converged, relative residual, then each condition's residual.
        self.register_buffer("_report", report)
        self._functions = _Functions(functions)
        self._last_system: LinearSystem | None = None

    @classmethod
    def _from_outcome(
        cls,
        outcome: Outcome,
        conditions: Sequence[Condition],
        indices: Sequence[Sequence[Index]],
        prior: Prior,
        options: dict[str, Any],
    ) -> Self:
        counts = [len(condition.points) for condition in conditions]
        parts = conditions, indices, outcome.system.slopes, outcome.rhs.split(counts)
        rows = [
            Rows(used, points=c.points, slopes=slopes, rhs=rhs, noise=c.noise, values=c.values)
            for c, used, slopes, rhs in zip(*parts, strict=True)
        ]
        converged = outcome.settled and outcome.relative_residual <= _LARGEST_RESIDUAL
        report = [options["nugget"], outcome.scale, outcome.steps, converged]
        report += [outcome.relative_residual]
        report += [float(part.square().mean().sqrt()) for part in outcome.residuals.split(counts)]
        functions = [c.function for c in conditions if isinstance(c, Residual)]
        solution = cls(prior, rows, outcome.rhs.new_tensor(report), options, functions)
        solution._last_system = outcome.system
        _ = solution.process  # Takes over that factorisation.
        return solution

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
        """Whether the steps died out at a function with a small `residual`."""
        return bool(self._report[3])

    @property
    def residual(self) -> float:
        """The final relative residual of all exact conditions, which has no units."""
        return float(self._report[4])

    @property
    def residuals(self) -> list[float]:
        """The final root-mean-square residual of each condition, in its own units."""
        return self._report[5:].tolist()

    def predict_derivative(self, X: ArrayLike, *inputs: int) -> tuple[Tensor, Tensor]:
        """The mean and variance of `u.d(*inputs)` at `N x d` points, each of shape `(N,)`."""
        points = self.at_source(X, None)
        index = points.new_tensor(self.prior.index(inputs, points.shape[1]))
        with torch.no_grad():
            return marginals(self.process, torch.cat([points, index.expand(len(points), -1)], -1))

    def noise_at(self, X: Tensor) -> Tensor:
        """The mean variance of the noisy `Values`, or zero if all are exact."""
        noise = torch.cat([part.noise for part in self.rows])
        return (noise.sum() / noise.count_nonzero().clamp_min(1)).expand(X.shape[:-1])

    def with_data(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> "Solution":
        """Solve again from this solution, with further measurements and the same prior.

        They join the last condition if that is a `Values`. Their `noise` variance is by default
        that of the noisy `Values` so far.
        """
        if self._functions.functions is None:
            raise InputError(
                "This solution was loaded without its residual functions, so it cannot be solved "
                "again; pass them again: load(path, residuals=[...])."
            )
        functions = iter(self._functions.functions)
        conditions: list[Condition] = [
            Residual(next(functions), part.points)
            if part.values is None
            else Values(part.points, part.values, part.noise)
            for part in self.rows
        ]
        X = as_points(X, "X", self._X.shape[1], self._X.device)
        added = [Values(*observation) for observation in self._observed]
        added.append(Values(X, y, self.noise_at(X) if noise is None else noise))
        # One block for all, since assembly has a fixed cost for each pair of conditions.
        if isinstance(last := conditions[-1], Values):
            added.insert(0, last)
            conditions.pop()
        columns = zip(*((part.points, part.values, part.noise) for part in added), strict=True)
        conditions.append(Values(*map(torch.cat, columns)))
        return solve(conditions, self.prior, initial=lambda x: self.predict(x)[0], **self.options)

    def to_record(self) -> dict[str, Any]:
        """Plain data and the prior's modules, from which `from_record` rebuilds the solution."""
        refits = any(part.values is None for part in self.rows)
        return {
            **self.prior.to_record(),
            "residuals": Passed("residuals", self._functions.functions, False, refits=refits),
            "training": self.training,
            "rows": [part.to_record() for part in self.rows],
            "report": self._report,
            "options": dict(self.options),
            "observed": [list(observation) for observation in self._observed],
        }

    @classmethod
    def from_record(
        cls,
        record: dict[str, Any],
        residuals: Sequence[ResidualFunction] | ResidualFunction | None = None,
    ) -> Self:
        """Invert `to_record`. Only `with_data` needs `residuals`: one function per `Residual`."""
        rows = [Rows(**part) for part in record["rows"]]
        needed = sum(part.values is None for part in rows)
        if residuals is None and not isinstance(record.get("residuals"), Passed):
            residuals = record.get("residuals")
        if callable(residuals):
            residuals = [residuals]
        if residuals is not None and (
            len(residuals) != needed or not all(map(callable, residuals))
        ):
            raise InputError(f"residuals must list {needed} function(s), one for each Residual.")
        prior = Prior.from_record(record)
        functions = residuals if needed else []
        solution = cls(prior, rows, record["report"].clone(), dict(record["options"]), functions)
        solution._observed = tuple((X, y, noise) for X, y, noise in record["observed"])
        return solution.train(record.get("training", True))

    def extra_repr(self) -> str:
        return f"converged={self.converged}, steps={self.steps}, residual={self.residual:.2g}"

    def _build_process(self) -> CollocationProcess:
        prior, rows = snapshot(self.prior), list(snapshot(self.rows))
        system, self._last_system = self._last_system, None
        if system is None:
            gram = Gram(prior.covar_module, [p.points for p in rows], [p.indices for p in rows])
            noise = torch.cat([part.noise for part in rows]) / self.scale
            system = LinearSystem(gram, [p.slopes for p in rows], noise, float(self._report[0]))
        return CollocationProcess(prior, rows, system, self.scale)
