"""Damped Gauss-Newton steps towards the most probable function that meets the conditions.

The problem is that of Chen, Hosseini, Owhadi & Stuart, "Solving and learning nonlinear PDEs with
Gaussian processes". Each step linearises the residuals and conditions the prior on one linear
functional per point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_values
from mfgp_torch.errors import InputError
from mfgp_torch.pde.conditions import Condition
from mfgp_torch.pde.gram import Gram
from mfgp_torch.pde.jets import Index
from mfgp_torch.pde.prior import Prior
from mfgp_torch.solvers.process import stable_cholesky, whiten

_STEP_LENGTHS = [2.0**-k for k in range(20)]
_START_NUGGET = 1e-6  # The start should be tame rather than exact.
_RESOLUTION = 1e-9  # The share of the prior mean below which a change may be rounding error.
_SCALE_TOLERANCE = 0.01


class LinearSystem:
    """The factorised covariance of the functionals `(slopes * state).sum(0)`.

    Args:
        gram: The covariance of the state.
        slopes: `T x n` for each condition.
        noise: A variance per row, in the units of `gram`.
        nugget: The share of each row's own variance that is added to it.
    """

    def __init__(self, gram: Gram, slopes: Sequence[Tensor], noise: Tensor, nugget: float) -> None:
        self.slopes, self.noise = slopes, noise
        matrix = gram.contract(slopes)
        diagonal = matrix.diagonal()
        self.deviation = diagonal.clamp_min(0).sqrt()
        # A residual with no slope says nothing about the function, and only needs a pivot.
        self.active = diagonal > 0
        self.slack = torch.where(self.active, noise + nugget * diagonal, torch.inf)
        diagonal.copy_(torch.where(self.active, diagonal + self.slack, 1.0))
        # Rows have different units, so they are factorised as correlations.
        size = diagonal.sqrt().unsqueeze(-1)
        self.factor = stable_cholesky(matrix.mul_(1 / size).mul_(1 / size.T)).mul_(size)

    def standardise(self, rhs: Tensor) -> Tensor:
        return torch.where(self.active, rhs / self.deviation, 0.0)

    def whiten(self, rhs: Tensor) -> Tensor:
        return whiten(self.factor, torch.where(self.active, rhs, 0.0).unsqueeze(0))[0]

    def weights(self, rhs: Tensor) -> Tensor:
        half = self.whiten(rhs).unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, 0]

    def likeliest_scale(self, rhs: Tensor, weights: Tensor) -> float:
        """MacKay's fixed-point update of the prior's variance; exact if there is no noise."""
        noisy = self.noise.nonzero()[:, 0]
        roots = rhs.new_zeros(len(noisy), len(rhs))
        roots.scatter_(1, noisy.unsqueeze(-1), self.noise[noisy].sqrt().unsqueeze(-1))
        freedom = self.active.sum() - whiten(self.factor, roots).square().sum()
        energy = (weights * (rhs - self.noise * weights))[self.active].sum()
        # One imagined row of typical size keeps the scale from collapsing under noisy data.
        typical = self.standardise(rhs).square().mean().clamp_min(1e-30)
        return float((energy.clamp_min(0) + typical) / (freedom + 1))


@dataclass
class Outcome:
    """The last linearisation, and how the iteration ended."""

    system: LinearSystem
    rhs: Tensor  # what the functionals must equal, less their prior mean
    scale: float  # the factor on the prior's covariance
    steps: int
    settled: bool
    residuals: Tensor  # at every point
    relative_residual: float


class Collocation:
    """The conditions and the prior, reduced to the derivatives at the collocation points.

    An iterate is the prior mean plus a `shift = gram.times(dual)`, both kept as flat vectors,
    so its squared norm in the kernel's Hilbert space is `shift @ dual`.
    """

    def __init__(
        self, conditions: Sequence[Condition], indices: Sequence[Sequence[Index]], prior: Prior
    ) -> None:
        self.conditions, self.indices, self.calibrate = conditions, indices, prior.calibrate
        points = [condition.points for condition in conditions]
        self.counts = [len(X) for X in points]
        self.kernel = prior.covar_module
        self.gram = Gram(self.kernel, points, indices)
        self.deviation = _flatten(self.gram.deviations)
        jets = zip(map(prior.mean_jet, points), indices, strict=True)
        self.mean = torch.cat([jet.dense(index) for jet, used in jets for index in used])
        self.noise = torch.cat([condition.noise for condition in conditions])
        if not (self.deviation > 0).all() or not (self.deviation + self.mean).isfinite().all():
            raise InputError(
                "The prior's mean or variance is not finite and positive at every point; check "
                "its hyperparameters, and that its mean is smooth there."
            )

    def solve(
        self,
        initial: Callable[[Tensor], ArrayLike] | None,
        nugget: float,
        max_steps: int,
        tolerance: float,
    ) -> Outcome:
        shift, dual = self._start(initial, max(nugget, _START_NUGGET))
        residuals, slopes = self._linearise(shift)
        floor, scale, steps = _RESOLUTION * self._size(self.mean), 1.0, 0
        while True:
            steps += 1
            system = LinearSystem(self.gram, slopes, self.noise / scale, nugget)
            rhs = self._apply(slopes, shift) - residuals
            weights = system.weights(rhs)
            target, target_dual = self._iterate(slopes, weights)
            likeliest = system.likeliest_scale(rhs, weights) if self.calibrate else 1.0
            # The scale reaches the mean only through the noise.
            scale = scale if self.noise.any() else likeliest
            balanced = abs(likeliest / scale - 1) <= _SCALE_TOLERANCE

            arrived = self._size(target - shift) <= tolerance * self._size(target) + floor
            length = 1.0 if arrived else self._damp(shift, dual, target, target_dual, system.slack)
            if not arrived and length:
                shift, dual = shift.lerp(target, length), dual.lerp(target_dual, length)
                residuals, slopes = self._linearise(shift)
                # Linear equations are solved in one step.
                arrived = length == 1 and all(map(torch.equal, slopes, system.slopes))
            if (arrived and balanced) or steps == max_steps or not length:
                break
            scale = likeliest

        residuals = self._evaluate(target)
        misfit = torch.where((self.noise > 0) | (residuals == 0), 0.0, residuals / system.deviation)
        # What a constant function would miss by, so that a good prior mean is not held against it.
        demand = system.standardise(rhs + self._apply(system.slopes, self._centred_mean())).norm()
        demand = demand + floor + 1e-300
        relative = float((misfit.norm() / demand).nan_to_num(torch.inf, torch.inf))
        return Outcome(system, rhs, scale, steps, arrived and balanced, residuals, relative)

    def _start(
        self, initial: Callable[[Tensor], ArrayLike] | None, nugget: float
    ) -> tuple[Tensor, Tensor]:
        """Regress on the known values, and on the guess if there is one."""
        means, dual = self._state(self.mean), torch.zeros_like(self.mean)
        used, rhs = [], []
        for number, condition in enumerate(self.conditions):
            values, X = condition.values, condition.points
            if values is None and initial is not None:
                values = as_values(initial(X), "initial", len(X), X.device)
            if values is not None:
                used.append(number)
                rhs.append(values - means[number][0])
        if not used:
            return dual, dual
        gram = Gram(self.kernel, [self.conditions[k].points for k in used], [[()]] * len(used))
        noise = torch.cat([self.conditions[k].noise for k in used])
        system = LinearSystem(gram, [torch.ones_like(r[None]) for r in rhs], noise, nugget)
        state, weights = self._state(dual), system.weights(torch.cat(rhs))
        for number, part in zip(used, weights.split([len(r) for r in rhs]), strict=True):
            state[number][0] = part
        return _flatten(self.gram.times(state)), dual

    def _damp(
        self, shift: Tensor, dual: Tensor, target: Tensor, target_dual: Tensor, slack: Tensor
    ) -> float:
        """The longest step that lowers the negative log posterior; zero if there is none."""

        def merit(length: float) -> Tensor:
            trial = shift.lerp(target, length)
            misfit = (self._evaluate(trial).square() / slack).sum()
            return trial @ dual.lerp(target_dual, length) + misfit

        before = merit(0.0)
        return next((length for length in _STEP_LENGTHS if merit(length) < before), 0.0)

    def _centred_mean(self) -> Tensor:
        centred = self.mean.clone()
        parts = zip(self._state(centred), self.indices, strict=True)
        values = [state[0] for state, used in parts if used[0] == ()]
        level = torch.cat(values).mean() if values else 0.0
        for row in values:
            row -= level
        return centred

    def _iterate(self, slopes: Sequence[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        dual = [s * w for s, w in zip(slopes, weights.split(self.counts), strict=True)]
        return _flatten(self.gram.times(dual)), _flatten(dual)

    def _apply(self, slopes: Sequence[Tensor], vector: Tensor) -> Tensor:
        return torch.cat([(s * z).sum(0) for s, z in zip(slopes, self._state(vector), strict=True)])

    def _state(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([deviation.numel() for deviation in self.gram.deviations])
        return [part.view(-1, count) for part, count in zip(parts, self.counts, strict=True)]

    def _size(self, vector: Tensor) -> float:
        """The norm in prior standard deviations, which have no units."""
        return float((vector / self.deviation).norm())

    def _evaluate(self, shift: Tensor) -> Tensor:
        parts = zip(self.conditions, self.indices, self._state(self.mean + shift), strict=True)
        return torch.cat([condition.evaluate(used, state) for condition, used, state in parts])

    def _linearise(self, shift: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        parts = zip(self.conditions, self.indices, self._state(self.mean + shift), strict=True)
        linear = [condition.linearise(used, state) for condition, used, state in parts]
        for number, (residuals, slopes) in enumerate(linear):
            broken = ~(residuals + slopes.sum(0)).isfinite()
            if broken.any():
                raise InputError(
                    f"Condition {number} or its slope is NaN or infinite in row "
                    f"{int(broken.nonzero()[0])}. Check its function at that point, or pass "
                    "initial=, a guess at the solution where the function is defined."
                )
        return torch.cat([residuals for residuals, _ in linear]), [slopes for _, slopes in linear]


def _flatten(state: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(-1) for part in state])
