"""The slope of a model's posterior along one input."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfgp_torch.data.gradients import steps_at
from mfgp_torch.errors import InputError
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import OutcomeMap, Pair, gauss_hermite
from mfgp_torch.solvers.process import ROUNDING

_CHUNK = 256
_STEP, _FIELD_STEP = 3e-4, 1e-5
"""As shares of an input's range. A field's cells may be small, and its slope jumps between them."""


class Slopes(NamedTuple):
    """The joint Gaussian of a process's values and slopes at some points."""

    mean: Tensor
    variance: Tensor
    slope: Tensor
    slope_variance: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, model: Surrogate, X: Tensor, along: int | str) -> Self:
        """At checked points. The mean's slope is exact, and its variance that of a difference."""
        position = model.inputs.position(along, "input")
        if model.inputs[position].labels:
            raise InputError(f"input is {along!r}, a category, along which there is no slope.")
        column = [k for k in range(X.shape[1]) if k != model.fidelity_feature][position]
        parts = [_slopes(model, chunk.detach(), column) for chunk in X.split(_CHUNK)]
        return cls(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))

    def physical(self, outcome: OutcomeMap) -> Pair:
        """The mean and variance of the physical slope, by quadrature over the value."""
        if outcome.affine:
            return self.slope * outcome.scale, self.slope_variance * outcome.scale**2
        physical = outcome.physical if self.mean.ndim == 1 else outcome.physical_rows
        deviation = self.variance.sqrt()
        pull = self.covariance / deviation
        left = (self.slope_variance - pull.square()).clamp_min(0)
        gain = torch.func.grad(lambda values: physical(values).sum())
        centre = gain(self.mean) * self.slope
        first, second = torch.zeros_like(centre), torch.zeros_like(centre)
        for node, weight in gauss_hermite():
            own = gain(self.mean + node * deviation)
            gap = own * (self.slope + node * pull) - centre
            first, second = first + weight * gap, second + weight * (gap.square() + own**2 * left)
        return centre + first, (second - first.square()).clamp_min(0)


def _slopes(model: Surrogate, X: Tensor, column: int) -> Slopes:
    process = model.process
    if process.batch_shape:
        raise InputError("A batch of fantasy models has no single slope; use posterior.")
    with torch.inference_mode(False), torch.enable_grad():
        points = X.clone().requires_grad_()
        centre = process.project(model._query(points))
        total = centre.mean.sum() + 0 * points.sum()
        slope = torch.autograd.grad(total, points)[0][:, column]
    with torch.no_grad():
        pairs = _either_side(model, X, column)
        projection = process.project(model._query(pairs))
        matrix, width = process.joint_covariance(projection), pairs[..., column].diff()[:, 0]
        behind, ahead, shared = matrix[:, 0, 0], matrix[:, 1, 1], matrix[:, 0, 1]
        rounding = ROUNDING * (process.magnitude(projection) + behind[:, None])[:, 0]
        variance = (behind + ahead - 2 * shared).maximum(rounding) / width.square()
        values = centre.mean.detach(), process.variance(centre).detach()
        return Slopes(*values, slope, variance, (ahead - behind) / (2 * width))


def _either_side(model: Surrogate, X: Tensor, column: int) -> Tensor:
    """`N x 2 x d` points about `X`. At the edge of the data or a field, one is the point itself."""
    ensemble, reference = getattr(model, "ensemble", None), model.train_inputs[0]
    if ensemble is not None and ensemble.bounds is not None:
        reference = ensemble.bounds
    step = steps_at(X, reference, _STEP if ensemble is None else _FIELD_STEP)[:, column]
    lower, upper = reference[:, column].aminmax()
    sides = []
    for sign, edge in (-1, lower), (1, upper):
        moved = X.select_scatter(X[:, column] + sign * step, 1, column)
        # A simulator may not be defined past the last run.
        stays = (sign * (moved[:, column] - edge) > 0) & (sign * (X[:, column] - edge) <= 0)
        stays = stays & (upper > lower) if ensemble is None else ~ensemble.contains(moved)
        sides.append(moved.where(~stays[:, None], X))
    if (stuck := (sides[0] == sides[1]).all(1)).any():
        sides[1][stuck, column] += step[stuck]
    return torch.stack(sides, 1)
