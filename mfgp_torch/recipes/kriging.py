"""Universal kriging of one source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble.labels import Geometry
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import add_second_scales, suited_to_solver
from mfgp_torch.fitting.levels import fit_alone
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.spatial import spatial_kernel, spherical_kernel
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.recipes.physics import FITTED_POINTS, RowCovariance, dense_limit
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Product, Term
from mfgp_torch.solvers.regression import DenseSolver, Solver


@dataclass(frozen=True, kw_only=True)
class KrigingRecipe(Recipe):
    angles: Sequence[int] | None = None
    """The columns of the latitude and the longitude, if distances are those on the sphere."""

    has_lowest_level = True

    def training_data(self, data: Dataset, X: Tensor) -> TrainingData:
        rows = super().training_data(data, X)
        if rows.operator.pointwise:
            return rows
        # Totals and differences are not at the level of the field.
        sizes, net = rows.operator.sizes(X), rows.operator.apply(lambda x: 1 + 0 * x[:, 0], X)
        centre = (net * rows.y / sizes**2).sum() / (net / sizes).square().sum().clamp_min(1e-12)
        spread = rows.with_values((rows.y - net * centre) / sizes).spreads
        return rows._replace(centres=centre[None], spreads=spread)

    def spreads(self, data: TrainingData, kernel: Kernel) -> Tensor:
        return data.spreads * data.typical_size

    def departures(self, data: TrainingData, kernel: Kernel) -> Tensor:
        if data.operator.pointwise:
            return data.y
        level = data.operator.apply(lambda x: data.centres.expand(len(x)), data.X)
        return (data.y - level) / data.operator.sizes(data.X)

    def fixed_columns(self, data: Dataset) -> list[int]:
        return [*super().fixed_columns(data), *(self.angles or ())]

    def solver(self, given: Solver, data: TrainingData) -> Solver:
        return given if data.operator.pointwise else DenseSolver(max_rows=dense_limit(given, data))

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        field, variance = data._replace(x=data.operator.support(data.x)), data.spreads[0] ** 2
        if self.angles:
            kernel = spherical_kernel(Geometry(*self.angles), field.x, variance)
        else:
            kernel = spatial_kernel(self.covar_module, field, variance)
        if self.covar_module is None:
            add_second_scales([kernel], data, solver)
        return self.make_mean(data), kernel

    def estimate(self, fit: Fit) -> Estimate:
        kernel = fit.regression.covar_module
        if not fit.data.operator.pointwise:
            return _fit_to_sums(fit, kernel)
        component = fit.component(kernel, fit.spreads[0], defaults.VARIANCE, fit.freedom(0))
        alone = fit_alone(fit, component, 0, Assignment())
        level, plan = suited_to_solver(fit, Level(component, (), alone), 0)
        return Estimate(fit.settled(level.optimum), [level.optimum], levels=[level], plan=plan)


def _fit_to_sums(fit: Fit, kernel: Kernel) -> Estimate:
    data, spread = fit.data, fit.spreads[0] / float(fit.data.typical_size)
    field = replace(fit, data=data._replace(x=data.operator.support(data.x)))
    component = field.component(kernel, spread, defaults.VARIANCE, fit.freedom(0)).as_field()

    def likelihood(rows: np.ndarray) -> DenseLikelihood:
        covariance, ones = RowCovariance(fit, rows), Product(fit.xp, np.ones(len(rows)))
        total = covariance.of(covariance.x.new_full([len(covariance.x)] * 2, spread**2), component)
        return fit.dense(rows, [Term(slice(None), ones, total, component.variance)])

    optimum = fit.search([0], likelihood, [component], runs=3)
    # Each sample would cost the square of the number of points.
    levels = [Level(component, (), optimum)] * (len(field.data.x) <= FITTED_POINTS)
    return Estimate(fit.settled(optimum), [optimum], levels=levels)
