"""What a study is after: the outputs to raise or lower, and the limits on outputs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.probability.utils import compute_log_prob_feas_from_bounds
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.design.domain import Box, Domain
from mfgp_torch.design.model import each_output
from mfgp_torch.errors import InputError, ModelWarning

Direction = str | Sequence[str | None] | Mapping[int | str, str]
Limits = Mapping[int | str, tuple[float | None, float | None]]

_SIGNS = {"maximize": 1.0, "minimize": -1.0}
_GENERATIONS = 30
_FRONT_CELLS = 40


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The best design as one row, or the Pareto set from the best of the first objective down.

    Attributes:
        X: The designs, without a source column.
        mean: Their predicted values at the top source, shaped as `predict` gives them.
        variance: The variances of those.
        probability: The chance that each design meets all the constraints.
    """

    X: Any
    mean: Tensor
    variance: Tensor
    probability: Tensor


class Goal:
    """The checked `direction`, `constraints` and `ref_point` of `ActiveLearner`, for one model.

    Values are in the units of the model's processes, and `signed` objectives are maximised.
    """

    def __init__(self, model: Any, direction: Any, constraints: Any, ref_point: Any) -> None:
        self.outputs, count = each_output(model), model.num_outputs
        limits = _for_each_output(model, {} if constraints is None else constraints, "constraints")
        if direction is None or isinstance(direction, str):
            free = [k for k in range(count) if limits[k] is None] or range(count)
            direction = dict.fromkeys(free, direction or "maximize")
        listed = _for_each_output(model, direction, "direction")
        if not any(listed) or any(each not in (*_SIGNS, None) for each in listed):
            raise InputError(f"direction holds {listed}; pass 'maximize' or 'minimize'.")
        self.objectives = [k for k in range(count) if listed[k]]
        self.signs = self.outputs[0].values.new_tensor([_SIGNS[e] for e in listed if e])
        self.limits = self.signs.new_tensor([[-math.inf, math.inf]] * count)
        x = split_source(self.outputs[0].rows[:1], model.fidelity_feature)[0]
        self.top = self.outputs[0].at_source(x, None)  # A transform may depend on the source.
        for k, pair in enumerate(limits):
            reach = self.outputs[k].physical(self.limits[k, :, None], self.top).view(-1)
            for side, value in enumerate(pair) if np.shape(pair) == (2,) else ():
                # Zero or less is no lower limit under a transform, such as Log, that stays above.
                moot = value is None or (not side and value <= reach[0] < reach[1])
                if not (moot or value == reach[side]):
                    self.limits[k, side] = self._transformed(k, value)
            if pair is not None and (np.shape(pair) != (2,) or not self.limits[k].diff() > 0):
                raise InputError(
                    f"constraints holds {pair!r}; pass (lower, upper); one may be None."
                )
        order = [*map(model.outputs.position, direction)] if isinstance(direction, Mapping) else []
        if isinstance(ref_point, Mapping):
            ref_point = _for_each_output(model, ref_point, "ref_point")
            ref_point = [ref_point[k] for k in self.objectives if ref_point[k] is not None]
        elif ref_point is not None and order != sorted(order):
            raise InputError("direction reorders the outputs, so pass ref_point as a dictionary.")
        self.arguments = {"direction": listed, "constraints": limits, "ref_point": ref_point}
        self.reference = None
        if ref_point is not None:
            if len(self.signs) < 2 or np.shape(ref_point) != self.signs.shape:
                raise InputError("ref_point takes one number for each of two or more objectives.")
            values = map(self._transformed, self.objectives, ref_point)
            self.reference = self.signs * torch.stack(list(values))

    def _transformed(self, output: int, value: float) -> Tensor:
        return self.outputs[output].transformed(self.signs.new_tensor([value]), self.top)[0]

    def signed(self, values: Tensor) -> Tensor:
        """The objectives among `... x m` outputs."""
        return self.signs * values[..., self.objectives]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The top source's `N x m` means and standard deviations."""
        with torch.no_grad():
            found = [m.marginals(m.at_source(x)) for m in self.outputs]
        mean, variance = (torch.stack(part, -1) for part in zip(*found, strict=True))
        return mean, variance.sqrt()

    def log_feasible(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The log probability that `... x m` independent outputs are all within their limits."""
        lower, upper = self.limits.isfinite().T
        low, high, both = (
            m.nonzero()[:, 0] for m in (lower & ~upper, upper & ~lower, lower & upper)
        )
        limits = self.limits[low, 0], self.limits[high, 1], self.limits[both]
        return compute_log_prob_feas_from_bounds(low, high, both, *limits, mean, sd)

    def best(self, x: Tensor, probability: float) -> tuple[Tensor, Tensor]:
        """The designs among `x` that no other beats, and the chance that each is feasible."""
        mean, sd = self.moments(x)
        values, chance = self.signed(mean), self.log_feasible(mean, sd)
        rows = (chance >= math.log(probability)).nonzero()[:, 0]
        rows = rows[is_non_dominated(values[rows])] if len(rows) else chance.argmax()[None]
        rows = rows[values[rows, 0].argsort(descending=True)]
        return x[rows], chance[rows].exp()

    def recommend(
        self, x: Tensor, domain: Domain | None, probability: float
    ) -> tuple[Tensor, Tensor]:
        """`best`, improved by evolution if the domain is a box."""
        x, chance = self.best(x, probability)
        if isinstance(domain, Box):
            for _ in range(_GENERATIONS):
                x, chance = self.best(torch.cat([x, domain.near(x)]), probability)
                # A continuous front has no end of points: keep one in each cell of a grid.
                values = self.signed(self.moments(x)[0]).cpu().numpy()
                cells = _FRONT_CELLS * (values - values.max(0)) / (np.ptp(values, axis=0) + 1e-300)
                keep = np.sort(np.unique(cells.round(), axis=0, return_index=True)[1])
                x, chance = x[keep], chance[keep]
        if chance.max() < probability:
            warnings.warn(
                f"No design meets the constraints with probability {probability:g}. This is the "
                f"likeliest, at {float(chance.max()):.2g}; measure more, or relax the constraints.",
                ModelWarning,
                stacklevel=3,
            )
        return x, chance


def _for_each_output(model: Any, given: Any, name: str) -> list[Any]:
    if isinstance(given, Mapping):
        found = {model.outputs.position(k, f"A key of {name}"): v for k, v in given.items()}
        return [found.get(k) for k in range(model.num_outputs)]
    if not isinstance(given, Sequence) or len(given) != model.num_outputs:
        raise InputError(f"{name} must be a dictionary, or list all {model.num_outputs} outputs.")
    return list(given)
