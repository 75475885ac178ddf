"""How co-kriging is fitted: each level given those below it, and then all at once."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from torch import Tensor

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import SEARCH_ROWS, Fit
from mfgp_torch.fitting.relation import compare
from mfgp_torch.fitting.result import Level, Relation
from mfgp_torch.fitting.search import Optimum
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.means import Trend
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, with_values
from mfgp_torch.solvers.correlations import General
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Factor, Product, Term


def fit_level(fit: Fit, done: Sequence[Level], values: Assignment) -> Level:
    """Fit the next level after those that are `done`, whose hyperparameters are in `values`."""
    level, kernel = len(done), fit.regression.covar_module
    if level == 0:
        component = fit.component(
            kernel.kernels[0], fit.spreads[0], defaults.VARIANCE, fit.freedom(0)
        )
        return Level(component, (), fit_alone(fit, component, 0, values))
    below, spread = with_values(fit.regression, values), fit.spreads[level - 1]
    process, prior_mean = below.process(level), below.mean_module
    if isinstance(prior_mean, Trend):
        prior_mean.set_coefficients(process.coefficients)

    @cache
    def moments(*rows: int) -> tuple[np.ndarray, Tensor]:
        """The level below at these rows, about its trend and in units of its spread."""
        X = fit.data.X[np.array(rows, int)]
        X[:, fit.data.fidelity_feature] = level - 1
        projection = process.project(X)
        covariance = process.joint_covariance(projection) / spread**2
        covariance.diagonal().add_(1e-13 * process.prior_variance(projection) / spread**2)
        return ((projection.mean - prior_mean(X)) / spread).cpu().numpy(), covariance

    mean, covariance = moments(*fit.rows([level], SEARCH_ROWS))
    variance = covariance.diagonal().cpu().numpy()
    relation = compare(fit, level, [level - 1], spread * mean[None], spread**2 * variance[None])
    if not kernel.rho.requires_grad:
        relation = Relation((fit.spreads[level],), frozen=True)

    def in_units(fit: Fit) -> Level:
        own, freedom = fit.spreads[level], fit.freedom(level, factors=1)
        component = fit.component(kernel.kernels[level], own, defaults.DISCREPANCY, freedom)
        component = component.as_discrepancy(done[-1].component, values)
        scales = [
            fit.unknown(kernel, name, kind, own / spread, level - 1)
            for name, kind in {"rho": defaults.SCALE_FACTOR, "rho_slope": defaults.SLOPE}.items()
            if getattr(kernel, name) is not None
        ]
        if not len(fit.rows_of[level]) or (fit.options.priors and not relation.determined):
            scales = [each.held(each.mean) for each in scales]

        def likelihood(rows: np.ndarray) -> DenseLikelihood:
            mean, covariance = moments(*rows)
            factor = _factor(fit, kernel, level, scales, rows)
            loading = Product(fit.xp, np.ones(len(rows)), [factor])
            lower = Term(slice(None), loading, General(fit.xp, covariance), mean=mean)
            return fit.dense(rows, [fit.term(component, rows), lower])

        optimum = fit.search([level], likelihood, [component], values)
        related = Level(component, scales, optimum, relation, own)
        return _unless_unrelated(fit, level, related, values)

    def negative_log_posterior(fitted: Level) -> float:
        # The larger the unit, the smaller the share of the scale factor's prior that fits.
        density = fitted.optimum.point.value + fitted.optimum.objective.likelihood.constant
        return density + np.log(fitted.spread or 1)

    candidates = (in_units(fit.with_spread(level, each)) for each in relation.spreads)
    return min(candidates, key=negative_log_posterior)


def fit_alone(fit: Fit, component: Component, source: int, values: Assignment) -> Optimum:
    """Plain kriging of one source."""

    def likelihood(rows: np.ndarray) -> DenseLikelihood:
        return fit.dense(rows, [fit.term(component, rows)])

    return fit.search([source], likelihood, [component], values)


def fit_jointly(fit: Fit, levels: Sequence[Level], values: Assignment) -> Optimum:
    """Refine every hyperparameter on all rows."""
    kernel, terms = fit.regression.covar_module, []
    rows = fit.with_slopes(np.concatenate(fit.rows_of))
    for index, level in enumerate(levels):
        span = slice(int(np.searchsorted(fit.source[rows], index)), None)
        factors = [
            _factor(fit, kernel, above, levels[above].scales, rows[span])
            for above in range(index + 1, len(levels))
        ]
        loading = Product(fit.xp, np.ones(len(rows[span])), factors)
        terms.append(fit.term(level.component, rows, loading, span))
    components = [level.component for level in levels]
    return fit.refine(fit.objective(fit.dense(rows, terms), components, values))


def _factor(
    fit: Fit, kernel: AR1Kernel, level: int, scales: Sequence[Hyperparameter], rows: np.ndarray
) -> Factor:
    """The scale factor up to `level`, on the rows of that level and above."""
    above = (fit.source[rows] >= level).astype(float)[:, None]
    designs = [above]
    if len(scales) > 1:
        designs.append(above * kernel._unit_inputs(fit.data.x[rows]).cpu().numpy())
    return Factor(1 - above[:, 0], list(zip(scales, designs, strict=True)))


def _unless_unrelated(fit: Fit, level: int, related: Level, values: Assignment) -> Level:
    """Fall back on plain kriging of a level if the one below does not explain it better.

    A scale factor that is fitted to chance only adds error.
    """
    objective, freedom = related.optimum.objective, fit.freedom(level)
    # The priors that a user registered describe a discrepancy, not the whole level.
    if objective.log_priors or not fit.options.priors or not related.scales[0].free or freedom < 4:
        return related
    assert isinstance(objective.likelihood, DenseLikelihood)
    y, below = objective.likelihood.rows.y, np.asarray(objective.likelihood.terms[-1].mean)
    if abs(np.cov(y, below, ddof=0)[0, 1]) > defaults.CLEARLY_RELATED * y.std() * below.std():
        return related
    component = fit.component(
        related.component.kernel, fit.spreads[level], defaults.VARIANCE, freedom
    )
    scales = [each.held(0 * each.start) for each in related.scales]
    alone = fit_alone(fit, component, level, values.updated((h, h.start) for h in scales))
    if alone.point.value > related.optimum.point.value:
        return related
    return related._replace(component=component, scales=scales, optimum=alone)
