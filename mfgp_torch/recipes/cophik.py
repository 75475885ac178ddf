"""Physics-informed co-kriging: a scaled ensemble plus a learned discrepancy.

Algorithm 1 is that of Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed
CoKriging". The marginal likelihood is equation 7 of El-Boukkouri, Garnier and Roustant,
"Multifidelity Gaussian process regression for solving nonlinear partial differential equations".
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.observations import WeightedSums
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.taper import KernelTaper, Taper
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import add_second_scales, suited_to_solver
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.priors.hyperparameters import Hyperparameter, with_values
from mfgp_torch.recipes.cophik_prior import CoPhIKKernel, CoPhIKMean, as_field, field_kernel
from mfgp_torch.recipes.physics import (
    PhysicsRecipe,
    RowCovariance,
    dense_limit,
    ensemble_of,
    node_moments,
)
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Factor, Product, Term
from mfgp_torch.solvers.plan import EXACT
from mfgp_torch.solvers.regression import DenseSolver, RealizationSolver, Solver

_FADE = 0.25
"""With `keep_certain`, the discrepancy fades below this share of the ensemble's typical spread."""
OWN_PART = defaults.DISCREPANCY._replace(mean=-4.0)
"""A variable's discrepancy and offset inform no other, so they are slight until needed."""
_SMALL = 100
"""With fewer members, chance correlations exceed 0.1, and a taper is learned by default."""


@dataclass(frozen=True, kw_only=True)
class CoPhIKRecipe(PhysicsRecipe):
    method: str = "marginal"
    keep_certain: bool = False
    taper: bool | None = None
    mean_as_member: bool = False

    def __post_init__(self) -> None:
        one_of(self.method, "method", ("marginal", "realization"))

    def affords_averaging(self, data: Dataset) -> bool:
        points = len(data.operator.points) if isinstance(data.operator, WeightedSums) else 0
        nodes = len(self.ensemble._columns_on(None)) if self.ensemble.dim else 0
        return points <= 500 and (len(data) + points < 40 or (len(data) + points) * nodes < 1e7)

    def solver(self, given: Solver, data: TrainingData) -> Solver:
        marginal, at_points = self.method == "marginal", data.operator.pointwise
        if not marginal and (
            self.taper or not (at_points and len(data.y)) or self.variable is not None
        ):
            raise InputError(
                "Algorithm 1 takes readings of one variable at points, and learns no taper."
            )
        if marginal and at_points:
            return given
        max_rows = dense_limit(given, data)
        if marginal:
            return DenseSolver(max_rows=max_rows)
        return RealizationSolver(max_rows=max_rows, mean_as_member=bool(self.mean_as_member))

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        data, ensemble = self.placed(data)
        if not len(data.y):  # The nodes set the level and the lengths, until there are readings.
            nodes = ensemble._nodes()
            data = data._replace(X=nodes, x=nodes)
        ensemble = self._tapered(data, ensemble)
        given = one_each(self.covar_module, len(data.spreads), "one per variable")
        discrepancies = [
            spatial_kernel(kernel, data, s**2) if kernel else field_kernel(data, ensemble, s)
            for kernel, s in zip(given, data.spreads, strict=True)
        ]
        if self.variable is not None:
            for spread in data.spreads:
                discrepancies.append(constant := field_kernel(data, ensemble, spread))
                constant.base_kernel.requires_grad_(False).raw_lengthscale.add_(30.0)
        elif self.covar_module is None:
            add_second_scales(discrepancies, data, solver)
        fade = data.y.new_zeros(())
        if self.keep_certain:
            fade = _FADE * node_moments(ensemble, data.X)[1].squeeze()
            if not fade.all():
                raise InputError("keep_certain needs an ensemble whose members differ somewhere.")
        typical = None
        # Tracking could break a constraint that a user's kernel was chosen to keep.
        if self.method == "marginal" and self.covar_module is None and not self.keep_certain:
            typical = node_moments(ensemble, data.X)[1]
            typical = typical if typical.all() else None
        kernel = CoPhIKKernel(ensemble, discrepancies, fade, typical)
        return CoPhIKMean(data, kernel), kernel

    def _tapered(self, data: TrainingData, ensemble: Ensemble) -> Ensemble:
        """The ensemble, with a taper to learn or without."""
        marginal, taper = self.method == "marginal", self.taper
        if (self.mean_as_member and marginal) or (taper and isinstance(ensemble.taper, Taper)):
            raise InputError("mean_as_member needs Algorithm 1, and taper an untapered ensemble.")
        if taper is None and marginal and self.covar_module is None and ensemble.taper is None:
            taper = ensemble.num_members < _SMALL
        if taper is False and isinstance(ensemble.taper, KernelTaper):
            return ensemble._replaced(taper=None)
        if taper and ensemble.taper is None:
            correlation = field_kernel(data, ensemble, data.spreads[0]).base_kernel
            return ensemble._replaced(taper=KernelTaper(correlation))
        return ensemble

    def kernel_paths(self, kernel: Kernel) -> list[str]:
        return [f"covar_module.kernels.{index}" for index in range(1, len(kernel.kernels))]

    def estimate(self, fit: Fit) -> Estimate:
        kernel, xp, count = fit.regression.covar_module, fit.xp, len(fit.spreads)
        ensemble = ensemble_of(kernel)
        kind = defaults.ENSEMBLE_DISCREPANCY if self.variable is None else OWN_PART
        seen = [number for number, rows in enumerate(fit.rows_of) if len(rows)]
        field = replace(fit, data=as_field(fit.data, ensemble))
        spreads = field.data.spreads.tolist()
        discrepancies = [
            field.component(each, spreads[i % count], kind, fit.freedom(i % count)).as_field()
            for i, each in enumerate(kernel.kernels[1:])
        ]
        rho, taper = fit.unknown(kernel, "rho", defaults.ENSEMBLE_FACTOR), None
        if isinstance(ensemble.taper, KernelTaper):
            taper = field.component(ensemble.taper.kernel, 1.0, kind, 1).as_discrepancy()
            taper = taper.as_field()
        tracking = None
        if kernel.tracking is not None:
            tracking = fit.unknown(kernel, "tracking", defaults.TRACKING)
        fitted = {i: each for i, each in enumerate(discrepancies) if i % count in seen}
        # The likelihood subtracts the mean's offset, which holds the starting factor already.
        start = with_values(fit.mean, [(rho, rho.start)])
        fit = replace(fit, mean=start)

        def dense(tracking: Hyperparameter | None, rows: np.ndarray) -> DenseLikelihood:
            covariance, ones = RowCovariance(fit, rows), np.ones(len(rows))
            x, terms = covariance.x, []
            for i, own in fitted.items():
                factors = []
                if tracking and i < count:
                    excess = kernel.excess(x)[:, i, None].cpu().numpy()
                    factors = [Factor(np.ones(len(x)), [(tracking, excess)])]
                amplitude = Product(xp, kernel.weights(x)[:, i % count], factors)
                if covariance.sums is None:
                    terms.append(fit.term(own, rows, amplitude))
                else:
                    total = covariance.of(x.new_full((1, 1), own.spread**2), own, amplitude)
                    terms.append(Term(slice(None), Product(xp, ones), total, own.variance))
            features = kernel.kernels[0].features(x)
            fixed = features @ features.mT if taper else kernel.kernels[0](x).to_dense()
            correlation = covariance.of(fixed * (self.method == "marginal"), taper)
            pattern = fit.operator(rows).apply(lambda x: start.pattern(x).T, fit.data.x[rows])
            mean = (pattern.T / covariance.spreads)[:, 0].cpu().numpy()
            factor = Product(xp, ones, [Factor(0 * ones, [(rho, ones[:, None])])])
            low = Term(slice(None), factor, correlation, None, mean, rho.start[0])
            return fit.dense(rows, [*terms, low])

        components = [*fitted.values(), *filter(None, [taper])]
        optimum = fit.search(seen, partial(dense, tracking), components, runs=3)
        if tracking and tracking.free and optimum.values[tracking] > 0:
            # A very smooth discrepancy has a narrow optimum at zero, which descents seldom reach.
            stationary = fit.search(seen, partial(dense, tracking.held(np.zeros(1))), components)
            penalty = fit.options.priors * (tracking.kind.mean / tracking.kind.sd) ** 2 / 2
            if stationary.point.value + penalty < optimum.point.value:
                optimum = stationary
        plan = EXACT
        if self.variable is None:
            level, plan = suited_to_solver(fit, Level(fitted[0], [rho], optimum), 0)
            optimum = level.optimum
        values, best = fit.settled(optimum), int(np.bincount(fit.source).argmax())

        # A variable that was not observed takes the best known discrepancy, in its own spread.
        for i, other in enumerate(discrepancies):
            if i not in fitted and fit.options.default_kernels:
                known = [values[each] for each in fitted[i - i % count + best].hyperparameters]
                values = values.updated(zip(other.hyperparameters, known, strict=True))
        averaged = self.method == "marginal"
        levels = [Level(each, [rho], optimum) for each in discrepancies if averaged]
        return Estimate(values, [optimum], levels=levels, plan=plan)
