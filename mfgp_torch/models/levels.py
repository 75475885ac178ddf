"""How co-kriging is fitted: each level given those below it, and then all at once."""

from typing import TYPE_CHECKING

import numpy as np

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.correlations import General
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.likelihood import Likelihood, Term
from mfgp_torch.fitting.loadings import Factor, Product
from mfgp_torch.fitting.parameters import Autograd, Hyperparameter
from mfgp_torch.means import Trend

if TYPE_CHECKING:
    from mfgp_torch.models.cokriging import CoKriging


class LevelRecipe:
    """The likelihoods of co-kriging: of each level given those below it, and of all at once."""

    def __init__(self, model: "CoKriging", fit: Fit) -> None:
        self.model, self.fit, kernel = model, fit, model._ar1
        self.components: list[Component] = []
        for level, each in enumerate(kernel.kernels):
            kind = defaults.DISCREPANCY if level else defaults.VARIANCE
            freedom = fit.freedom(level, factors=level > 0)
            self.components.append(fit.component(each, fit.spreads[level], kind, freedom))
        self.scales: list[list[Hyperparameter]] = []
        for level, unit in enumerate(fit.spreads[1:] / fit.spreads[:-1]):
            kinds = {"rho": defaults.SCALE_FACTOR, "rho_slope": defaults.SLOPE}
            self.scales.append(
                [
                    fit.add(Hyperparameter(kernel, name, kind, unit, level))
                    for name, kind in kinds.items()
                    if getattr(kernel, name) is not None
                ]
            )

    def factor(self, level: int, rows: np.ndarray) -> Factor:
        """The scale factor from `level` to the next, on the rows above `level`."""
        above = (self.fit.source[rows] > level).astype(float)[:, None]
        designs = [above]
        if len(self.scales[level]) > 1:
            x = self.model._ar1.unit_inputs(self.fit.take(self.fit.x, rows))
            designs.append(above * x.cpu().numpy())
        return Factor(1 - above[:, 0], list(zip(self.scales[level], designs, strict=True)))

    def joint_terms(self, rows: np.ndarray) -> list[Term]:
        terms = []
        for level, component in enumerate(self.components):
            span = slice(int(np.searchsorted(self.fit.source[rows], level)), None)
            factors = [self.factor(step, rows[span]) for step in range(level, len(self.scales))]
            loading = Product(np.ones(len(rows[span])), factors)
            terms.append(self.fit.term(component, rows, loading, span))
        return terms

    def fit_level(self, level: int) -> Likelihood:
        fit, model, component = self.fit, self.model, self.components[level]
        if level == 0:
            return fit.search([0], lambda rows: [fit.term(component, rows)])
        component.expect_discrepancy(self.components[level - 1])
        fit.store()
        below = model.likelihood.sources < level
        process = model._solve(fit.X[below], fit.y[below], model.likelihood.train_noise[below])
        spread = fit.spreads[level - 1]

        def terms(rows: np.ndarray) -> list[Term]:
            X = fit.take(fit.X, rows)
            X[:, model.fidelity_feature] = level - 1
            projection = process.project(X)
            if isinstance(model.mean_module, Trend):
                model.mean_module.set_coefficients(process.coefficients)
            mean = ((projection.mean - model.mean_module(X)) / spread).cpu().numpy()
            covariance = process.joint_covariance(projection) / spread**2
            covariance.diagonal().add_(1e-13 * process.prior_variance(projection) / spread**2)
            fixed = General(fit.xp, Autograd(lambda: covariance, []))
            loading = Product(np.ones(len(rows)), [self.factor(level - 1, rows)])
            return [fit.term(component, rows), Term(slice(None), loading, fixed, mean=mean)]

        return self._unless_unrelated(level, fit.search([level], terms))

    def _unless_unrelated(self, level: int, related: Likelihood) -> Likelihood:
        """Fall back on plain kriging of a level if the one below does not explain it better.

        A scale factor that is fitted to chance only adds error.
        """
        fit, scales, below = self.fit, self.scales[level - 1], related.terms[-1].mean
        y, freedom = related.rows.y, fit.freedom(level)
        # The priors that a user registered are tied to the first view of their kernel.
        if (
            fit.log_priors
            or not fit.options.priors
            or not scales[0].free
            or freedom < 4
            or below is None
        ):
            return related
        if abs(np.cov(y, below, ddof=0)[0, 1]) > defaults.CLEARLY_RELATED * y.std() * below.std():
            return related
        best, kept = related.gather("value"), list(fit.hyperparameters)
        to_beat = related.value(best)
        kernel = self.components[level].kernel
        component = fit.component(kernel, fit.spreads[level], defaults.VARIANCE, freedom)
        alone = fit.search([level], lambda rows: [fit.term(component, rows)])
        if alone.value(alone.gather("value")) > to_beat:
            fit.hyperparameters = kept
            related.assign(best)
            return related
        self.components[level] = component
        for each in scales:
            each.value, each.free = np.zeros_like(each.value), False
        return alone
