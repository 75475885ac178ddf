"""Wider intervals beyond the data, for a kernel that extrapolates within them too confidently.

Smooth data can earn long length scales that interpolate well, and yet continue the function
wrongly. Predicting one half of an input's range from the other half shows that.
"""

import torch
from torch import Tensor

from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.process import Observations, Process, Projection

_START, _FULL = 0.1, 0.5
"""The inflation grows between these distances from the data's box, in its own widths."""
_FEWEST, _MOST = 10, 4000
_CHANCE, _LARGEST = 1.5, 10.0


class ExtrapolationInflation(Process):
    """`base`, with its errors multiplied by a factor that is 1 in and near the `2 x d` box.

    Args:
        rows: Those of one source, on which the `prior` is tested.
        inputs: The columns in which a point can lie beyond the box.
    """

    def __init__(
        self, base: Process, prior: PriorMoments, rows: Observations, box: Tensor, inputs: list[int]
    ) -> None:
        self.base, self.prior, self.width, self.inputs = base, prior, base.width, inputs
        self.rows = rows.take(rows.y.argsort(stable=True)[:: -(-len(rows.y) // _MOST)])
        self.box, self.factors = box[:, inputs], dict[int, float]()

    @torch.no_grad()
    def _factor(self, side: int) -> float:
        """That for one side of one input: the lower sides come first."""
        if side not in self.factors:
            upper, index = divmod(side, len(self.inputs))
            x = self.rows.X[:, self.inputs[index]] * (1 if upper else -1)
            # The margin keeps the middle of a grid on one side in any units.
            held = x > x.min() + 0.50001 * (x.max() - x.min())
            known, test, square = self.rows.take(~held), self.rows.take(held), 0.0
            if min(len(known.y), len(test.y)) >= _FEWEST and x[~held].max() > x.min():
                mean, variance = marginals(DenseProcess(self.prior, *known), test.X)
                square = float(((mean - test.y).square() / (variance + test.noise)).mean())
            # Not its root: the hyperparameters have seen the held rows, which flatters them.
            self.factors[side] = min(max(square / _CHANCE, 1.0), _LARGEST)
        return self.factors[side]

    def _scale(self, X: Tensor) -> Tensor | None:
        """The `... x N x 1` factors; None if they are all 1."""
        x, (lower, upper) = X[..., self.inputs], self.box
        distance = torch.cat([lower - x, x - upper], -1) / (upper - lower).repeat(2)
        t = ((distance - _START) / (_FULL - _START)).clamp(0, 1)
        reached = t.flatten(0, -2).any(0).tolist()
        if not any(reached):
            return None
        excess = X.new_tensor(
            [self._factor(side) - 1 if on else 0 for side, on in enumerate(reached)]
        )
        return 1 + (t.square() * (3 - 2 * t) * excess).amax(-1, keepdim=True)

    def project(self, X: Tensor) -> Projection:
        base, scale = self.base.project(X), self._scale(X)
        if scale is None:
            return Projection(base.mean, (base, None), base.explained, base.added)
        blocks = ([scale * block for block in each] for each in (base.explained, base.added))
        return Projection(base.mean, (base, scale), *blocks)

    def prior_total(self, X: Tensor, weights: Tensor) -> Tensor | None:
        scale = self._scale(X)
        return self.base.prior_total(X, weights if scale is None else weights * scale[:, 0])

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        (a, left), (b, right) = a.prior, b.prior
        covariance = self.base.prior_covariance(a, b)
        covariance = covariance if left is None else left * covariance
        return covariance if right is None else covariance * right.mT

    def prior_variance(self, a: Projection) -> Tensor:
        return _scaled(self.base.prior_variance(a.prior[0]), a.prior[1])

    def magnitude(self, a: Projection) -> Tensor:
        return _scaled(self.base.magnitude(a.prior[0]), a.prior[1])


def _scaled(variance: Tensor, scale: Tensor | None) -> Tensor:
    return variance if scale is None else variance * scale[..., 0].square()
