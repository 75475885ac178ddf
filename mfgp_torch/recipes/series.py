"""CoPhIK's prior through time, and its fit by the Kalman filter's likelihood."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from mfgp_torch.data.observations import WeightedSums
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble.taper import KernelTaper
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.objective import AutogradLikelihood, objective_for
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.fitting.search import minimise
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.recipes.cophik import OWN_PART
from mfgp_torch.recipes.cophik_prior import CoPhIKKernel, CoPhIKMean, as_field
from mfgp_torch.recipes.physics import FITTED_POINTS, ensemble_of, misfit
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.kalman import StateSpace, log_likelihood
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.series import Remainder, SeriesPosterior, decays

TIME_SCALES = (2.0, 300.0)
"""The prior centre of each part's, in steps of the series: the weather, and what lasts."""
_TIME = defaults.POSITIVE._replace(sd=2.0, lower=-10.0, upper=25.0, step=0.5)
_VARIANCE = defaults.VARIANCE._replace(mean=-1.0, sd=2.5)
_FACTOR = defaults.ENSEMBLE_FACTOR._replace(sd=0.2)
"""A short record holds a single draw of the slow part, which must not talk the ensemble away."""
_NOISE = defaults.NOISE._replace(step=1.5)
_WINDOWS, _SIDE = 4, 64
"""A fit sees so many runs of times, and costs no more than one to so many times and stations."""
_TOLERANCE, _EVALUATIONS = 0.3, 80


class SeriesPrior(Module):
    """The ensemble's mean, plus a part for each time scale.

    A part has a CoPhIK kernel of its own, and a variance of the constant and of the factor on the
    ensemble's mean. The parts share the taper. Without `persistence` there is one, which is new at
    each time.
    """

    def __init__(self, mean: CoPhIKMean, noise: SourceNoise, persistence: bool) -> None:
        super().__init__()
        self.mean, self.likelihood, self.persistence = snapshot(mean), noise, persistence
        count, like = len(TIME_SCALES) if persistence else 1, mean.spreads
        kernels = ModuleList(snapshot(mean.kernel, trainable=True) for _ in range(count))
        self.kernels = cast(Sequence[CoPhIKKernel], kernels)
        for kernel in self.kernels:
            kernel.kernels[0] = self.kernels[0].kernels[0]
        self.raw_time_scales = Parameter(like.new_zeros(count), persistence)
        self.raw_constants = Parameter(like.new_zeros(count))
        self.raw_factors = Parameter(like.new_zeros(count))

    @property
    def time_scales(self) -> Tensor:
        return self.raw_time_scales.exp() * (1.0 if self.persistence else 1e-100)

    def features(self, index: int, X: Tensor) -> Tensor:
        """The regressors of one part, for standard normal coefficients."""
        constant = self.mean.basis(X) / self.mean.spreads * (self.raw_constants[index] / 2).exp()
        return torch.cat([constant, self.mean.pattern(X) * (self.raw_factors[index] / 2).exp()], -1)

    def posterior(self, rows: TrainingData, times: Tensor, Y: Tensor) -> SeriesPosterior:
        """Given `T x n` departures from the ensemble's mean. With none, it is the ensemble."""
        own = snapshot(self)
        pairs = [(kernel, partial(own.features, i)) for i, kernel in enumerate(own.kernels)]
        if Y.isnan().all():
            pairs = [(own.mean.kernel.kernels[0], partial(torch.narrow, dim=-1, start=0, length=0))]
        parts = [Remainder(PriorMoments(own.mean, k), f, rows.X, rows.operator) for k, f in pairs]
        scales = own.time_scales[: len(parts)]
        return SeriesPosterior(parts, scales, own.likelihood.train_noise, times, Y)

    def estimate(
        self, rows: TrainingData, times: Tensor, Y: Tensor, size: int, priors: bool
    ) -> Estimate:
        """Fit to about `size` of `T x n` departures at ascending times, and keep the result."""
        unknowns, components = self._unknowns(rows, times, Y)
        when, where = _subsample(rows.X, Y, size)
        x, sums, Y = rows.X[where], None, Y[when][:, where]
        if isinstance(operator := rows.operator.take(where), WeightedSums):
            x, sums = operator.coarsened(x, FITTED_POINTS)

        def density(own: SeriesPrior) -> Tensor:
            blocks = []
            for index, kernel in enumerate(own.kernels):
                prior, basis = PriorMoments(own.mean, kernel, frozen=False), own.features(index, x)
                points = prior.embed(x)
                block = prior.covariance(points, points) + basis @ basis.T
                blocks.append(block if sums is None else sums @ block @ sums.T)
            decay = decays(times[when], own.time_scales, [len(where)] * len(blocks))
            design = torch.ones_like(Y[0]).diag().repeat(1, len(blocks))
            noise = own.likelihood.train_noise[where]
            return log_likelihood(StateSpace(torch.block_diag(*blocks), decay, design, noise), Y)

        count = int(Y.isfinite().sum())
        constant = count * math.log(2 * math.pi) / 2
        likelihood = AutogradLikelihood(density, self, unknowns, count, constant=constant)
        objective = objective_for(likelihood, components, Assignment(), priors)
        evaluations = _EVALUATIONS if count else 1
        optimum = minimise(objective, [objective.start], 1, _TOLERANCE, evaluations)
        optimum.values.write()
        return Estimate(optimum.values, [optimum])

    def _unknowns(
        self, rows: TrainingData, times: Tensor, Y: Tensor
    ) -> tuple[list[Hyperparameter], list[Component]]:
        """Each starts from its prior's centre, in units that the readings set."""
        ensemble, count = ensemble_of(self.kernels[0]), len(self.mean.spreads)
        sizes, usual = rows.operator.sizes(rows.X), rows.operator.apply(self.mean.offset, rows.X)
        level = (Y / sizes).nanmean() if count == 1 else 0.0

        def spreads_of(departures: Tensor) -> list[float]:
            typical = departures.square().nanmean(0).sqrt().nan_to_num()
            return misfit(rows._replace(y=usual + typical), ensemble).tolist()

        spreads, levels = spreads_of(Y - level * sizes), spreads_of(Y)
        x, components = as_field(rows, ensemble).x, []
        kind = _VARIANCE if count == 1 else OWN_PART
        for kernel in self.kernels:
            # With several variables, each has a discrepancy and then each an offset.
            for each, unit in zip(kernel.kernels[1:], spreads + levels, strict=False):
                components.append(Component.of(each, x, unit, kind, False).as_field())
        if isinstance(ensemble.taper, KernelTaper):
            taper = Component.of(ensemble.taper.kernel, x, 1.0, _VARIANCE, False)
            components.append(taper.as_discrepancy().as_field())
        factor = _FACTOR._replace(mean=len(self.kernels) ** -0.5)
        steps = times.unique().diff()
        scales = np.array(TIME_SCALES[: len(self.kernels)]) * float(steps.median().nan_to_num(1))
        unknowns = [
            *(Hyperparameter.of(kernel, "rho", factor) for kernel in self.kernels),
            Hyperparameter.of(self, "raw_time_scales", _TIME, scales),
            Hyperparameter.of(self, "raw_constants", _VARIANCE, levels[0] ** 2),
            Hyperparameter.of(self, "raw_factors", _VARIANCE, defaults.ENSEMBLE_FACTOR.sd**2),
        ]
        for kernel in self.kernels:
            if kernel.tracking is not None:
                unknowns.append(Hyperparameter.of(kernel, "tracking", defaults.TRACKING))
        unknowns = [each.centred() for each in unknowns]
        for index in self.likelihood.given.isnan().nonzero()[:, 0].tolist():
            unit = (spreads[index] * float(sizes.median())) ** 2
            noise = Hyperparameter.of(self.likelihood, "raw_noise", _NOISE, unit, index)
            unknowns.append(noise.starting_at(math.log(0.02)))
        return unknowns + [each for c in components for each in c.hyperparameters], components


def _subsample(X: Tensor, Y: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Runs of times, spread over the series, and stations, the same ones in any order."""
    when = Y.isfinite().any(1).nonzero()[:, 0]
    where = torch.as_tensor(np.lexsort(X.T.cpu().numpy()), device=X.device)
    if not len(when):
        return where[:1] * 0, where
    where = where[Y.isfinite().any(0)[where]]
    # The filter's cost is the number of times by the cube of the number of stations.
    most = round((size * _SIDE**2 / min(len(when), _SIDE)) ** (1 / 3))
    where = where[np.sort(np.random.default_rng(0).permutation(len(where))[:most]).tolist()]
    length = max(size // max(len(where), _SIDE // 4) // _WINDOWS, 1)
    if len(when) > length * _WINDOWS:
        starts = np.linspace(0, len(when) - length, _WINDOWS).astype(int)
        when = torch.cat([when[start : start + length] for start in starts])
    return when, where
