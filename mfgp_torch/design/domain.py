"""Where a learner may measure: a finite set of choices, or a box. Points have no source column.

Each has `points` that stand for all of it, and a `reference` of few enough of them to average over.
The order of those depends on the study's seed, and any first few of them are spread out too.
"""

from functools import cached_property

import numpy as np
import torch
from numpy.random import Generator, default_rng
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.design.bounds import Scale
from mfgp_torch.design.linear import LinearConstraints
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError

_SAMPLES = 512
_MOST_REFERENCE_POINTS = 1024


class Choices:
    """A finite set of `N x d` points."""

    def __init__(self, scale: Scale, points: Tensor, linear: LinearConstraints, seed: int) -> None:
        first = np.unique(points.cpu().numpy(), axis=0, return_index=True)[1]
        self.scale, self.points, self.linear = scale, points[np.sort(first)], linear
        shuffled = default_rng(seed).permutation(len(first))
        self.reference = self.points[shuffled[:_MOST_REFERENCE_POINTS]]

    def contains(self, x: Tensor) -> Tensor:
        """Which points, such as those measured already, are designs of the kind that is sought."""
        # A run that is no choice counts if it is like them, as it does not where they pin an input.
        lower, upper = self.scale.box
        margin = 0.25 * (upper - lower) + 1e-6 * upper.abs()
        return self.linear.hold(x) & ((x >= lower - margin) & (x <= upper + margin)).all(-1)

    def candidates(self, rng: Generator, starts: Tensor) -> Tensor:
        """The points that a search scores first. Good ones are expected near `starts`."""
        return self.points

    def repeats(self, x: Tensor, measured: Tensor) -> Tensor:
        """Which of the domain's points `x` are among `measured`."""
        # A run may be told back in float32, or to a few decimals. It then uses up one choice.
        size, tree = self._tree
        nearest = self.points[tree.query((measured / size).cpu().numpy())[1]]
        tolerance = _rounding(measured, size) + 1e-6 * (size + measured.abs())
        used = nearest[((nearest - measured).abs() <= tolerance).all(1)]
        return self.scale.within(x, used, 1e-14)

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


class Box:
    """The points within bounds that meet linear constraints, clear of an ensemble's masks."""

    def __init__(
        self,
        scale: Scale,
        listed: dict[int, Tensor],
        integers: list[int],
        linear: LinearConstraints,
        ensemble: Ensemble | None,
        seed: int,
    ) -> None:
        self.scale, self.box, self.listed, self.integers = scale, scale.box, listed, integers
        self.linear, self.ensemble = linear, ensemble
        # The width of each input that can move freely, and zero for the others.
        self.width = self.box[1] - self.box[0]
        self.width[[*self.integers, *self.listed]] = 0
        self.points = self._sobol(default_rng(seed))
        if len(linear) and (linear.equal.any() or len(self.points) < _SAMPLES // 4):
            points = self.allowed(linear.sample(self.box, self.integers, _SAMPLES, seed))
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
        self.reference = self.points

    def contains(self, x: Tensor) -> Tensor:
        inside = self.linear.hold(x) & ((x >= self.box[0]) & (x <= self.box[1])).all(-1)
        inside &= (x[:, self.integers] % 1 == 0).all(-1)
        for k, values in self.listed.items():
            inside &= torch.isin(x[:, k], values)
        return inside if self.ensemble is None else inside & self.ensemble.contains(x)

    def candidates(self, rng: Generator, starts: Tensor) -> Tensor:
        # Variances peak on faces and in corners, which a plain Sobol sample never touches.
        x = self._sobol(rng, overshoot=0.2)
        # It may also miss a thin domain, or the vertices of a polytope.
        if len(x) < _SAMPLES // 2 or len(self.linear):
            x = torch.cat([x, self.points])
        starts = starts[self.contains(starts)]
        return torch.cat([x, starts, self.near(starts, rng, _SAMPLES // 4)]).unique(dim=0)

    def repeats(self, x: Tensor, measured: Tensor) -> Tensor:
        return self.scale.within(x, measured, 1e-6 if self.width.any() else 1e-12)

    def near(self, x: Tensor, rng: Generator, count: int) -> Tensor:
        """Further random points, at all distances from these, as in differential evolution.

        Each is a step along the difference of two points. Half of those pairs are among `x`, whose
        spread shows the width and the slant of a peak. The other steps move only some inputs.
        """
        if not len(x):
            return x
        start, a, b = self.scale.unit(x)[rng.integers(len(x), size=(3, count))]
        c, d = self.scale.unit(self.points[rng.integers(len(self.points), size=(2, count))])
        moved = rng.random(a.shape) < rng.random((count, 1)) + 1 / x.shape[1]
        steps = (c - d) * x.new_tensor(moved * 3 * 1e-3 ** rng.random((count, 1)))
        steps[::2] = torch.where((a != b).any(1, True), 0.6 * (a - b), steps)[::2]
        return self.allowed(self.scale.place(start + steps), walls=True)

    def _sobol(self, rng: Generator, overshoot: float = 0.0) -> Tensor:
        """The allowed points of a Sobol sample, half of which is stretched beyond the box."""
        unit = self.box.new_tensor(qmc.Sobol(len(self.width), seed=rng).random(_SAMPLES))
        unit[::2] += overshoot * (2 * unit[::2] - 1)
        x = self.scale.place(unit)
        for k, values in self.listed.items():
            x[:, k] = values[(unit[:, k] * len(values)).long().clamp(0, len(values) - 1)]
        return self.allowed(x)

    def allowed(self, x: Tensor, walls: bool = False) -> Tensor:
        """Round the discrete inputs, meet the constraints with the others, and drop the rest."""
        x = x.clone()
        x[:, self.integers] = x[:, self.integers].round()
        for k, values in self.listed.items():
            x[:, k] = values[(x[:, k, None] - values).abs().argmin(1)]
        x = self.linear.projected(x, self.width, walls).clamp(*self.box)
        return x[self.contains(x)]
