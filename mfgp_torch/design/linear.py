"""Linear constraints on the inputs, and points that meet them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.errors import InputError

Linear: TypeAlias = Sequence[tuple[ArrayLike, ArrayLike, float]]
"""BoTorch's `(inputs, coefficients, bound)` triples."""

_TOLERANCE = 1e-7
_RANDOM_VERTICES = 16
_SWEEPS = 100


class LinearConstraints:
    """`matrix @ x >= bound`, with equality in the rows that `equal` marks."""

    def __init__(
        self, at_least: Linear | None, equal: Linear | None, columns: Columns, device: torch.device
    ) -> None:
        triples = [*(at_least or ()), *(equal or ())]
        self.matrix = torch.zeros(len(triples), len(columns), dtype=torch.float64, device=device)
        self.bound = self.matrix.new_zeros(len(triples))
        self.equal = torch.arange(len(triples), device=device) >= len(at_least or ())
        for row, triple in enumerate(triples):
            try:
                inputs, coefficients, bound = triple
                self.bound[row] = float(bound)
                for each, coefficient in zip(inputs, coefficients, strict=True):
                    self.matrix[row, columns.position(each, "an input")] += float(coefficient)
            except (TypeError, ValueError) as error:
                form = "pass (inputs, coefficients, bound)"
                raise InputError(f"A linear constraint is {triple}; {form}: {error}") from error

    def __len__(self) -> int:
        return len(self.bound)

    def hold(self, x: Tensor) -> Tensor:
        """Which of `N x d` points meet them all."""
        slack = x @ self.matrix.T - self.bound
        slack = torch.where(self.equal, -slack.abs(), slack)
        return (slack >= -_TOLERANCE * (x.abs() @ self.matrix.abs().T)).all(-1)

    def projected(self, x: Tensor, width: Tensor, walls: bool) -> Tensor:
        """The nearest points on the equalities, in units of `width`. An input of no width stays.

        With `walls`, a point also moves onto the inequalities that it breaks.
        """
        if not len(self):
            return x
        matrix, size = self._scaled(width)
        missing = (self.bound - x @ self.matrix.T) / size
        active = (self.equal | ((missing > 0) & walls))[..., None]
        steps = torch.linalg.pinv(matrix * active) @ (missing[..., None] * active)
        return x + steps[..., 0] * width

    def sample(self, box: Tensor, integers: Sequence[int], count: int, seed: int) -> Tensor:
        """Even points of the polytope, and then some of its vertices at which `integers` are whole.

        The former come from hit-and-run chains. Each moves along the difference of two others,
        and so keeps to every equality, stated or implied.
        """
        whole = np.isin(np.arange(box.shape[1]), integers)
        width = box[1] - box[0]
        step = width.where(box.new_tensor(~whole).bool() & (width > 0), 1)
        scaled, size = self._scaled(step)
        least = (self.bound - self.matrix @ box[0]) / size
        parts = scaled, least, least.where(self.equal, torch.inf), width / step, self.equal
        matrix, lower, upper, reach, equal = (each.cpu().numpy() for each in parts)
        limits, rng = optimize.LinearConstraint(matrix, lower, upper), np.random.default_rng(seed)
        walls = np.vstack([matrix[~equal], np.eye(len(whole)), -np.eye(len(whole))])
        offsets = np.concatenate([lower[~equal], 0 * reach, -reach])
        # The vertices farthest from each wall, with random ones, span the whole polytope.
        aims = rng.normal(size=(_RANDOM_VERTICES + len(whole), len(whole))) / np.maximum(reach, 1)
        vertices = []
        for aim in np.vstack([-walls, aims]):
            found = optimize.milp(aim, integrality=whole, bounds=(0, reach), constraints=limits)
            if found.x is None:
                return box[:0]
            vertices.append(found.x)
        points = rng.dirichlet(np.full(len(vertices), 0.3), count) @ np.array(vertices)
        for _ in range(_SWEEPS):
            direction = rng.permutation(points) - rng.permutation(points)
            slack, rate = np.maximum(points @ walls.T - offsets, 0), direction @ walls.T
            hits = np.divide(-slack, rate, out=np.zeros_like(rate), where=abs(rate) > 1e-9)
            back = np.where(rate > 1e-9, hits, -10).max(1)
            ahead = np.where(rate < -1e-9, hits, 10).min(1)
            points = points + rng.uniform(back, ahead)[:, None] * direction
        return box[0] + step * box.new_tensor(np.vstack([points, vertices]))

    def _scaled(self, width: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix for inputs in units of `width` with rows of order one, and their divisors."""
        size = (self.matrix * width).abs().amax(1)
        size = size.where(size > 0, 1)
        return self.matrix * width / size[:, None], size
