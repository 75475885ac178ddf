"""The best single fit of a recipe, and what is doubtful about it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from mfgp_torch.fitting.aliasing import at_corners
from mfgp_torch.fitting.fit import Fit, FitOptions
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.fitting.rounding import canonical
from mfgp_torch.means import Trend
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression

_INTERPOLATION = 1e-6
_STRICT_NUGGET = 1e-14
_MOST_ROUNDED_ROWS = 4000
"""More rows are fitted as they are, so that the fit and the posterior share one pass over them."""


class SingleFit(NamedTuple):
    recipe: Recipe
    fit: Fit
    regression: Regression
    """That of the rows as they were given, at the estimate."""
    estimate: Estimate
    process: Process
    missed: float
    """The largest miss of exact data, over their spread."""


def best_single_fit(recipe: Recipe, regression: Regression, options: FitOptions) -> SingleFit:
    best = _single_fit(recipe, regression, options)
    if best.missed > _INTERPOLATION:
        # The fit has leaned on its nugget as if it were noise; leave it none to lean on.
        return _single_fit(recipe, regression, options._replace(nugget=_STRICT_NUGGET))
    return best


def _single_fit(recipe: Recipe, regression: Regression, options: FitOptions) -> SingleFit:
    data, distinct, kernel = regression.data, regression.distinct, regression.covar_module
    spreads = recipe.spreads(data if distinct.all() else data.take(distinct), kernel)
    seen = regression, spreads
    if len(data.y) <= _MOST_ROUNDED_ROWS:
        seen = canonical(regression, spreads, options.zero if options.learns else None)
    fit = Fit.of(*seen, options).keeping(recipe.informative(data, kernel))
    estimate = recipe.estimate(fit)
    estimate.values.write()
    fit, regression = fit.with_plan(estimate.plan), regression.with_plan(estimate.plan)
    fit, process, missed = fit.with_slopes_settled(), regression.process(), 0.0
    if isinstance(regression.mean_module, Trend):
        regression.mean_module.set_coefficients(process.coefficients)
    if isinstance(process, DenseProcess) and not process.noise.all():
        rows = process.worst_rows(64)
        fitted = data.operator.take(rows).apply(lambda x: process.project(x).mean, data.X[rows])
        units = torch.maximum(spreads, data.spreads)[data.source[rows]]
        miss = (fitted - data.y[rows]).abs() / units
        missed = float(miss.masked_fill(regression.noise()[rows] > 0, 0).max())
    return SingleFit(recipe, fit, regression, estimate, process, missed)


def fit_warnings(best: SingleFit) -> Iterator[str]:
    data = best.fit.data
    if not best.recipe.physical and data.operator.pointwise and at_corners(data):
        yield (
            "The accurate rows have at most two values of each input, so they cannot show "
            "curvature, and the intervals between them may be far too narrow. Add a few inside."
        )
    if best.fit.options.restricted_by_hand:
        yield (
            "fit() may not heed a prior or constraint on the likelihood or the model itself; "
            "use fit_gpytorch_mll, or pass noise=."
        )
    if best.missed > _INTERPOLATION:
        yield (
            f"The fit misses exact data by up to {best.missed:.1g} of their spread. They may be "
            "rounded, noisy or discontinuous: learn the noise, or pass a rougher kernel."
        )
