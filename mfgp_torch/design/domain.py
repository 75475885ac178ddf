"""Where a learner may measure, and the search for the best points there.

Points here have no source column. Both domains hold `points`, which stand for the whole domain.
Their `search` returns points with their scores, the best of the domain among them, and `free` says
which of those are clear of the points to avoid.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.exceptions.errors import CandidateGenerationError
from botorch.optim import optimize_acqf, optimize_acqf_mixed_alternating
from botorch.utils.sampling import get_polytope_samples
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.errors import InputError

Linear: TypeAlias = Sequence[tuple[ArrayLike, ArrayLike, float]]
Score = Callable[[Tensor], Tensor]

_RAW_SAMPLES = 512
_RESTARTS = 8
_MOST_LISTED_INTEGERS = 20
_CLIMB: Any = {"maxiter": 50}
_LOG_CLIMB: Any = {"maxfun": 30, "maxls": 8, "factr": 1e11}  # A logarithm needs few decimals.
_SLSQP_CLIMB: Any = {"maxiter": 20, "ftol": 1e-5, "max_optimization_problem_aggregation_size": 1}
_MIXED_CLIMB = {"maxiter_alternating": 2, "maxiter_continuous": 2, "num_spray_points": 32}


class Domain:
    """Points that meet linear constraints, which are given under BoTorch's two keywords."""

    points: Tensor
    arguments: dict[str, Any]

    def __init__(self, layout: PointLayout, linear: dict[str, Linear | None]) -> None:
        self.columns, self.device = layout.inputs, layout.device
        self.linear = {
            kind: [self._dense(c) for c in given or ()] for kind, given in linear.items()
        }

    def _dense(self, constraint: Any) -> tuple[Tensor, float]:
        row = torch.zeros(len(self.columns), dtype=torch.float64, device=self.device)
        try:
            inputs, coefficients, bound = constraint
            for each, coefficient in zip(inputs, coefficients, strict=True):
                row[self.columns.position(each, "an input")] += float(coefficient)
            return row, float(bound)
        except (TypeError, ValueError) as error:
            form = "pass (inputs, coefficients, bound)"
            raise InputError(f"A linear constraint is {constraint}; {form}: {error}") from error

    def contains(self, x: Tensor) -> Tensor:
        """Which of `N x d` points are allowed."""
        inside = x.isfinite().all(-1)
        for kind, constraints in self.linear.items():
            for row, bound in constraints:
                slack = -(x @ row - bound).abs() if kind.startswith("equality") else x @ row - bound
                inside &= slack >= -1e-7 * (x.abs() @ row.abs())
        return inside


class Choices(Domain):
    """A finite set of `N x d` points."""

    def __init__(self, choices: ArrayLike, layout: PointLayout, linear: dict[str, Any]) -> None:
        super().__init__(layout, linear)
        points = self.columns.read(choices, "choices (without a source column)", self.device)
        points = points.detach()[self.contains(points)]
        if len(points) == 0:
            raise InputError("choices is empty, or none is allowed; pass points to measure.")
        first = np.unique(points.cpu().numpy(), axis=0, return_index=True)[1]
        self.points = points[np.sort(first)]
        self.arguments = {"choices": self.points}

    def search(self, score: Score, log: bool, starts: Tensor) -> tuple[Tensor, Tensor]:
        # On a symmetric design, the first of equals wins, rather than rounding error.
        values = _scores(score, self.points)
        tied = values >= values.max() - 1e-7 * (values.max() - values.median()).nan_to_num(posinf=0)
        return self.points, values.where(~tied, values.max())

    def free(self, x: Tensor, avoid: Tensor) -> Tensor:
        # Only the nearest choice goes: the tolerance is for values told back in float32.
        free, width = torch.ones_like(x[:, 0], dtype=torch.bool), x.amax(0) - x.amin(0)
        scale = torch.where(width > 0, width, x[0].abs() + 1e-100)
        tree = KDTree((x / scale).cpu().numpy(), balanced_tree=False)
        distance, nearest = tree.query((avoid / scale).cpu().numpy())
        free[nearest[distance < 1e-6]] = False
        return free


class Box(Domain):
    """The points between `2 x d` bounds, clear of an ensemble's masks and holes.

    Optimisers have absolute tolerances, so they work in the unit cube, on values of order one.
    """

    def __init__(self, bounds: ArrayLike, layout: PointLayout, linear: dict[str, Any]) -> None:
        super().__init__(layout, linear)
        self.ensemble, self.integers = layout.model.ensemble, layout.integers
        self.bounds, self.listed = self._read(bounds)
        self.width = self.bounds[1] - self.bounds[0]
        self.cube = torch.stack([torch.zeros_like(self.width), torch.ones_like(self.width)])
        self.constraints: Any = {
            k: [self._sparse(*c) for c in v] for k, v in self.linear.items() if v
        }
        unit = self._sobol(0)
        if self.constraints:
            with suppress(ValueError):  # An empty polytope is reported below.
                options: Any = {"seed": 0, "n_burnin": 200, "n_thinning": 4, **self.constraints}
                unit = get_polytope_samples(_RAW_SAMPLES, self.cube, **options)
        self.points, nodes = self._allowed(unit), getattr(self.ensemble, "points", None)
        if nodes is not None and len(self.points) < _RAW_SAMPLES // 8:
            # Random points miss a surface or a thin domain.
            nodes = nodes[self.contains(nodes)]
            self.points = torch.cat([self.points, nodes[:: len(nodes) // _RAW_SAMPLES + 1]])
        if len(self.points) == 0:
            raise InputError(
                "No point was found within bounds that meets the linear constraints and lies in "
                "the model's domain. Check them, or pass choices."
            )

    def _read(self, bounds: Any) -> tuple[Tensor, dict[int, Tensor]]:
        """The `2 x d` bounds, and the values of each category and of each short run of integers."""
        columns, named = self.columns, {}
        if columns.categories and (isinstance(bounds, Mapping) or hasattr(bounds, "columns")):
            bounds = dict(bounds.items())
            for k in columns.categories:
                name, labels = columns.names[k], columns[k].labels
                named[k] = list(bounds.get(name, labels))
                bounds[name] = [labels[0], labels[-1]]
        box = columns.read(bounds, "bounds (without a source column)", self.device).detach().clone()
        if len(box) != 2:
            raise InputError(f"bounds has {len(box)} rows; pass 2 x {len(columns)}: lower, upper.")
        table = {name: named.get(k, box[:, k].tolist()) for k, name in enumerate(columns.names)}
        self.arguments, listed = {"bounds": table if named else box.clone()}, {}
        for k in self.integers:
            box[0, k], box[1, k] = box[0, k].ceil(), box[1, k].floor()
            if box[1, k] - box[0, k] < _MOST_LISTED_INTEGERS:
                listed[k] = box.new_tensor(range(int(box[0, k]), int(box[1, k]) + 1))
        for k in columns.categories:
            values = box.new_tensor(columns[k].values)
            listed[k] = values[(values >= box[0, k]) & (values <= box[1, k])]
            if k in named:
                column = Columns([columns[k]._replace(name=columns.names[k])])
                listed[k] = column.read({column.names[0]: named[k]}, "bounds", self.device).unique()
        for k in range(len(columns)):
            if box[0, k] > box[1, k] or not len(listed.get(k, box)):
                raise InputError(f"bounds is empty or reversed in column {k}; pass lower, upper.")
            box[:, k] = torch.stack(listed.get(k, box[:, k]).aminmax())
        if box.shape == (2, 2) and box[0].equal(box[1]) and not isinstance(bounds, Mapping):
            raise InputError("bounds is one point; pass all lower bounds, then all upper ones.")
        return box, listed

    def _sparse(self, row: Tensor, bound: float) -> tuple[Tensor, Tensor, float]:
        """A linear constraint on the unit cube, as BoTorch takes it."""
        used, size = row.nonzero()[:, 0], float((row * self.width).abs().max()) or 1.0
        return used, (row * self.width)[used] / size, float(bound - row @ self.bounds[0]) / size

    def contains(self, x: Tensor) -> Tensor:
        inside = super().contains(x) & ((x >= self.bounds[0]) & (x <= self.bounds[1])).all(-1)
        inside &= (x[:, self.integers] % 1 == 0).all(-1)
        for k, values in self.listed.items():
            inside &= torch.isin(x[:, k], values)
        return inside if self.ensemble is None else inside & self.ensemble.contains(x)

    def near(self, x: Tensor) -> Tensor:
        """Random points of the domain, at all distances from these."""
        a, b, start = (
            self._unit(each[torch.randint(len(each), (_RAW_SAMPLES // 2,), device=x.device)])
            for each in (self.points, self.points, x)
        )
        # A step along the difference of two points keeps to linear equalities.
        step = (a - b) * 1e-3 ** torch.rand_like(a[:, :1])
        if "equality_constraints" not in self.constraints:
            step *= torch.rand_like(step) < torch.rand_like(a[:, :1]) + 1 / x.shape[1]
        return self._allowed((start + step).clamp(0, 1))

    def search(self, score: Score, log: bool, starts: Tensor) -> tuple[Tensor, Tensor]:
        # Variances peak on faces and in corners, which a plain Sobol sample never touches.
        unit = self._sobol(int(torch.randint(2**31, (), device="cpu")))
        unit[::2] = (1.4 * unit[::2] - 0.2).clamp(0, 1)
        raw, starts = [self._allowed(unit)], starts[self.contains(starts)]
        raw += [self.points] if len(raw[0]) < _RAW_SAMPLES // 2 else []
        x = torch.cat([*raw, starts, self.near(starts) if len(starts) else starts]).unique(dim=0)
        values = _scores(score, x)
        best, spread = values.max(), values.max() - values.median()
        scale = spread if spread > 0 and not log else 1.0

        def scaled(unit: Tensor) -> Tensor:
            points = self._place(unit.flatten(0, -2))
            if self.ensemble is None:
                return (score(points) - best) / scale
            inside = self.ensemble.contains(points.detach())
            found = score(points.where(inside[:, None], x[0])).where(inside, values.min())
            return (found - best) / scale

        peaks = self._unit(x[values.topk(min(_RESTARTS, len(x))).indices])
        # A failed climb loses nothing: the points that it began from are still on offer.
        with suppress(CandidateGenerationError), warnings.catch_warnings(action="ignore"):
            peaks = self._climb(scaled, peaks, log)
        peaks = self._allowed(peaks)
        return torch.cat([peaks, x]), torch.cat([_scores(score, peaks), values])

    def _climb(self, function: Any, starts: Tensor, log: bool) -> Tensor:
        """Local maxima in the unit cube, by BoTorch's optimisers."""
        listed, limits = {k: v for k, v in self.listed.items() if len(v) > 1}, self.constraints
        steps = {k: ((v - self.bounds[0, k]) / self.width[k]).tolist() for k, v in listed.items()}
        if listed:
            function.X_baseline = starts  # BoTorch scatters its first points about these.
            categories = {k: steps.pop(k) for k in self.columns.categories if k in steps}
            options = _MIXED_CLIMB | {"initialization_strategy": "random"}
            found, _ = optimize_acqf_mixed_alternating(
                function, self.cube, steps, categories, options, 1, 64, 4, **limits
            )
            starts = torch.cat([found, starts[:-1]])
        if len(listed) == len(self.width):
            return starts
        starts = starts[:3] if limits else starts  # These are climbed one by one.
        return optimize_acqf(
            function,
            self.cube,
            q=1,
            num_restarts=len(starts),
            batch_initial_conditions=starts[:, None],
            fixed_features={k: starts[:, k] for k in listed} if limits and listed else None,
            options=_SLSQP_CLIMB if limits else _LOG_CLIMB if log else _CLIMB,
            return_best_only=False,
            retry_on_optimization_warning=False,
            **limits,
        )[0][:, 0]

    def free(self, x: Tensor, avoid: Tensor) -> Tensor:
        tolerance = 1e-4 * self.width
        tolerance[[*self.integers, *self.listed]] = 0
        return ~((x[:, None] - avoid).abs() <= tolerance).all(-1).any(-1)

    def _place(self, unit: Tensor) -> Tensor:
        """From the unit cube to the box, with each listed column at its nearest value."""
        x = self.bounds[0].lerp(self.bounds[1], unit)
        for k, values in self.listed.items():
            x = x.select_scatter(values[(x[:, k, None] - values).abs().argmin(1)], 1, k)
        return x

    def _unit(self, x: Tensor) -> Tensor:
        return (x - self.bounds[0]) / self.width.where(self.width > 0, 1)

    def _allowed(self, unit: Tensor) -> Tensor:
        x = self._place(unit.detach())
        x[:, self.integers] = x[:, self.integers].round()
        return x[self.contains(x)]

    def _sobol(self, seed: int) -> Tensor:
        return self.bounds.new_tensor(qmc.Sobol(len(self.width), seed=seed).random(_RAW_SAMPLES))


def _scores(score: Score, x: Tensor) -> Tensor:
    with torch.no_grad():
        return torch.cat([x[:0, 0], *(score(part) for part in x.split(256) if len(part))])
