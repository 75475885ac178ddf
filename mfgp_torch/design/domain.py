"""Where a learner may measure: a finite set of choices, or a box. Points have no source column."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.random import Generator
from scipy import optimize
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.design.bounds import Bounds, Scale
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.design.linear import LinearConstraints
from mfgp_torch.errors import InputError

SPACING = 0.0101
"""Points of the unit cube that are closer than this nearly repeat each other."""

Climbed = Callable[[Tensor], Tensor]
"""Scores `R x k x d` points, where `R` counts the starts of a climb."""

_SAMPLES = 512
_MOST_REFERENCE_POINTS = 1024
_DIFFERENCE = 1e-5
_FIRST_STEP = 0.1
_EVALUATIONS = 12


class Domain(ABC):
    """The points that can be measured."""

    points: Tensor
    """`N x d` points that stand for the whole domain."""
    scale: Scale
    continuous: bool

    @cached_property
    def reference(self) -> Tensor:
        """Few enough of `points` to average over. Any first few of them are spread out too."""
        return self.points

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """Which points, such as those measured already, are designs of the kind that is sought."""

    @abstractmethod
    def sequence(self, rng: Generator) -> Tensor:
        """Points in an order that fills the domain."""

    @abstractmethod
    def candidates(self, rng: Generator, starts: Tensor) -> Tensor:
        """The points that a search scores first. Good ones are expected near `starts`."""

    @abstractmethod
    def repeats(self, x: Tensor, measured: Tensor) -> Tensor:
        """Which of the domain's points `x` are among `measured`."""

    def near(self, x: Tensor, rng: Generator, count: int) -> Tensor:
        """Further random points, at all distances from these."""
        return x[:0]

    def climb(self, score: Climbed, starts: Tensor) -> Tensor:
        """A local maximum for each start."""
        return starts

    def within(self, x: Tensor, others: Tensor, radius: float) -> Tensor:
        """Which of `x` lie within `radius` of one of `others`, in the unit cube."""
        if not len(x) or not len(others):
            return x.new_zeros(len(x), dtype=torch.bool)
        tree = KDTree(self.scale.unit(others).cpu().numpy())
        distance = tree.query(self.scale.unit(x).cpu().numpy(), distance_upper_bound=radius)[0]
        return torch.as_tensor(distance < radius, device=x.device)


class Choices(Domain):
    """A finite set of `N x d` points."""

    continuous = False

    def __init__(self, points: Tensor, linear: LinearConstraints, logarithmic: list[int]) -> None:
        points = points.detach()[linear.hold(points)]
        if len(points) == 0:
            raise InputError("choices is empty, or none is allowed; pass points to measure.")
        first = np.unique(points.cpu().numpy(), axis=0, return_index=True)[1]
        self.points, self.linear = points[np.sort(first)], linear
        self.scale = Scale(box_of(self.points), logarithmic)

    @cached_property
    def reference(self) -> Tensor:
        return self.sequence(np.random.default_rng(0))

    def contains(self, x: Tensor) -> Tensor:
        # A run that is no choice counts if it is like them, as it does not where they pin an input.
        lower, upper = self.scale.box
        margin = 0.25 * (upper - lower) + 1e-6 * upper.abs()
        return self.linear.hold(x) & ((x >= lower - margin) & (x <= upper + margin)).all(-1)

    def sequence(self, rng: Generator) -> Tensor:
        return self.points[rng.permutation(len(self.points))[:_MOST_REFERENCE_POINTS]]

    def candidates(self, rng: Generator, starts: Tensor) -> Tensor:
        return self.points

    def repeats(self, x: Tensor, measured: Tensor) -> Tensor:
        # A run may be told back in float32, or to a few decimals. It then uses up one choice.
        size, tree = self._tree
        nearest = self.points[tree.query((measured / size).cpu().numpy())[1]]
        tolerance = _rounding(measured, size) + 1e-6 * (size + measured.abs())
        return self.within(x, nearest[((nearest - measured).abs() <= tolerance).all(1)], 1e-14)

    @cached_property
    def _tree(self) -> tuple[Tensor, KDTree]:
        lower, upper = self.scale.box
        size = torch.where(upper > lower, upper - lower, upper.abs() + 1e-30)
        return size, KDTree((self.points / size).cpu().numpy(), balanced_tree=False)


def _rounding(x: Tensor, size: Tensor) -> Tensor:
    """Half a unit in the last decimal place of each number, taken to show two digits of `size`."""
    units = 10 ** (size.log10().round() - size.new_tensor(range(2, 8))[:, None, None])
    whole = (x / units - (x / units).round()).abs() < 1e-6
    return (units * whole).amax(0) / 2


class Box(Domain):
    """The points within bounds that meet linear constraints, clear of an ensemble's masks."""

    continuous = True

    def __init__(
        self, bounds: Bounds, linear: LinearConstraints, logarithmic: list[int], layout: PointLayout
    ) -> None:
        self.box, listed = bounds.with_integers(layout.integers)
        self.listed = {k: values for k, values in enumerate(listed) if values is not None}
        self.linear, self.integers = linear, list(layout.integers)
        self.ensemble = None if layout.model is None else layout.model.ensemble
        self.scale = Scale(self.box, logarithmic)
        # The width of each input that can move freely, and zero for the others.
        self.width = self.box[1] - self.box[0]
        self.width[[*self.integers, *self.listed]] = 0
        self.points = self._sobol(np.random.default_rng(0))
        if len(linear) and (linear.equal.any() or len(self.points) < _SAMPLES // 4):
            points = self._allowed(linear.sample(self.box, self.integers, _SAMPLES))
            self.points = points[:_SAMPLES] if len(points) else self.points
        nodes = None if self.ensemble is None else self.ensemble.points
        if nodes is not None and len(self.points) < _SAMPLES // 8:
            # Random points miss a surface or a thin domain.
            nodes = nodes[self.contains(nodes)]
            self.points = torch.cat([self.points, nodes[:: len(nodes) // _SAMPLES + 1]])
        if len(self.points) == 0:
            raise InputError(
                "No point was found within bounds that meets the linear constraints and lies in "
                "the model's domain. Check them, or pass choices."
            )

    def contains(self, x: Tensor) -> Tensor:
        inside = self.linear.hold(x) & ((x >= self.box[0]) & (x <= self.box[1])).all(-1)
        inside &= (x[:, self.integers] % 1 == 0).all(-1)
        for k, values in self.listed.items():
            inside &= torch.isin(x[:, k], values)
        return inside if self.ensemble is None else inside & self.ensemble.contains(x)

    def sequence(self, rng: Generator) -> Tensor:
        shuffled = self.points[rng.permutation(len(self.points))]
        return shuffled if self.linear.equal.any() else torch.cat([self._sobol(rng), shuffled])

    def candidates(self, rng: Generator, starts: Tensor) -> Tensor:
        # Variances peak on faces and in corners, which a plain Sobol sample never touches.
        x = self._sobol(rng, overshoot=0.2)
        x = torch.cat([x, self.points]) if len(x) < _SAMPLES // 2 else x
        starts = starts[self.contains(starts)]
        return torch.cat([x, starts, self.near(starts, rng, _SAMPLES // 4)]).unique(dim=0)

    def repeats(self, x: Tensor, measured: Tensor) -> Tensor:
        return self.within(x, measured, 1e-6 if self.width.any() else 1e-12)

    def near(self, x: Tensor, rng: Generator, count: int) -> Tensor:
        if not len(x):
            return x
        drawn = (
            each[rng.integers(len(each), size=count)] for each in (self.points, self.points, x)
        )
        a, b, start = map(self.scale.unit, drawn)
        # A step along the difference of two points keeps to linear equalities.
        share = 1e-3 ** rng.random((count, 1))
        if not self.linear.equal.any():
            share = share * (rng.random(a.shape) < rng.random((count, 1)) + 1 / x.shape[1])
        return self._allowed(self.scale.place(start + (a - b) * x.new_tensor(share)))

    def climb(self, score: Climbed, starts: Tensor) -> Tensor:
        """Move the discrete inputs and the continuous ones by turns."""
        x = self._ascend(score, starts)
        for _ in range(len(self.listed) + len(self.integers)):
            if (moved := self._best_neighbours(score, x)).equal(x):
                break
            x = self._ascend(score, moved)
        return x

    def _best_neighbours(self, score: Climbed, x: Tensor) -> Tensor:
        """For each point, the best that differs from it in at most one discrete input."""
        tried = [x[:, None]]
        for k in {*self.listed, *self.integers}:
            powers = x.new_tensor([sign * 3**n for n in range(6) for sign in (-1, 1)])
            values = self.listed[k] if k in self.listed else x[:, k, None] + powers
            tried.append(x[:, None].repeat(1, values.shape[-1], 1))
            tried[-1][..., k] = values
        points = self._repaired(torch.cat(tried, 1).flatten(0, 1))
        allowed = self.contains(points).view(len(x), -1, 1)
        points = points.view(len(x), -1, x.shape[1]).where(allowed, x[:, None])
        points[:, 0] = x
        return points[range(len(x)), score(points).argmax(1)]

    def _ascend(self, score: Climbed, starts: Tensor) -> Tensor:
        """Climb in the continuous inputs, from all the starts at once.

        Slopes are differences, taken inwards and in one call. A user's costs, objective or
        blackbox may then be written in NumPy, and sees only allowed values of discrete inputs.
        """
        free = (self.width > 0).nonzero()[:, 0]
        if not len(free):
            return starts
        # Linear constraints stay linear only on a linear scale.
        unbound = [k for k in self.scale.logarithmic if not self.linear.matrix[:, k].any()]
        scale, shape = Scale(self.box, unbound), (len(starts), len(free))
        origin = scale.unit(starts)[:, free]
        probes = torch.eye(len(free) + 1, dtype=origin.dtype, device=origin.device)[:, 1:]

        def placed(unit: Tensor) -> Tensor:
            x = starts[:, None].repeat(1, unit.shape[1], 1)
            x[..., free] = scale.place(torch.zeros_like(x).index_copy(2, free, unit))[..., free]
            return x

        def descent(steps: np.ndarray) -> tuple[float, np.ndarray]:
            unit = origin + _FIRST_STEP * origin.new_tensor(steps).view(shape)
            difference = _DIFFERENCE * (1 - 2 * (unit > 0.5).to(unit))
            x = placed(unit[:, None] + probes * difference[:, None])
            if self.ensemble is None:
                values = score(x)
            else:
                inside = self.ensemble.contains(x)
                values = score(x.where(inside[..., None], starts[:, None])) - 10 * ~inside
            slopes = ((values[:, 1:] - values[:, :1]) / difference).nan_to_num(0, 0, 0)
            total = float(values[:, 0].clamp_min(-1e100).sum())
            levels.append(total)
            return levels[0] - total, -_FIRST_STEP * slopes.flatten().cpu().numpy()

        levels: list[float] = []
        reach = [(ends / _FIRST_STEP).flatten().cpu().numpy() for ends in (-origin, 1 - origin)]
        limits = self.linear.on_steps(starts, _FIRST_STEP * self.width)
        steps = optimize.minimize(
            descent,
            np.zeros(origin.numel()),
            method="SLSQP" if limits else "L-BFGS-B",
            jac=True,
            bounds=optimize.Bounds(*reach),
            constraints=limits,
            options={"maxiter": 20, "ftol": 1e-5}
            if limits
            else {"maxfun": _EVALUATIONS, "ftol": 1e-5},
        ).x
        unit = origin + _FIRST_STEP * origin.new_tensor(steps).view(shape)
        x = placed(unit.round(decimals=14)[:, None])[:, 0]
        return x.where(self.contains(x)[:, None], starts)

    def _sobol(self, rng: Generator, overshoot: float = 0.0) -> Tensor:
        """The allowed points of a Sobol sample, half of which is stretched beyond the box."""
        unit = self.box.new_tensor(qmc.Sobol(len(self.width), seed=rng).random(_SAMPLES))
        unit[::2] += overshoot * (2 * unit[::2] - 1)
        x = self.scale.place(unit)
        for k, values in self.listed.items():
            x[:, k] = values[(unit[:, k] * len(values)).long().clamp(0, len(values) - 1)]
        return self._allowed(x)

    def _repaired(self, x: Tensor) -> Tensor:
        """Round the discrete inputs, and restore the equalities with the continuous ones."""
        x = x.clone()
        x[:, self.integers] = x[:, self.integers].round()
        for k, values in self.listed.items():
            x[:, k] = values[(x[:, k, None] - values).abs().argmin(1)]
        return self.linear.projected(x, self.width).clamp(*self.box)

    def _allowed(self, x: Tensor) -> Tensor:
        x = self._repaired(x)
        return x[self.contains(x)]


def logarithmic_inputs(layout: PointLayout, box: Tensor, named: Sequence[int]) -> list[int]:
    """The inputs to search on a log scale: those named, and those that the model takes logs of."""
    for k in named:
        if box[0, k] <= 0 or layout.inputs[k].kind != "number":
            raise InputError(f"log_inputs holds column {k}, which has to be a number above zero.")
    found = set(named)
    for k, column in enumerate(layout.inputs):
        if layout.model and column.kind == "number" and 0 < 1.01 * box[0, k] < box[1, k]:
            rows = layout.model.rows[:1].repeat(3, 1)
            rows[:, layout.order[k]] = torch.cat([box[:, k], box[:, k].prod(0, True).sqrt()])
            lower, upper, middle = layout.model.kernel_inputs(rows)
            if ((lower + upper) / 2 - middle).norm() < 1e-6 * (upper - lower).norm():
                found.add(k)
    return sorted(found)
