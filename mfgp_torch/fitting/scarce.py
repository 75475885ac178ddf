"""Average each scarce source about the best single fit, from the lowest up."""

from collections.abc import Iterator

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.averaging import average
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.posterior import (
    averageable,
    lowest_process,
    mixture,
    source_prior,
)
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import Estimate, FitResult, Level, Share
from mfgp_torch.fitting.single import SingleFit, fit_warnings
from mfgp_torch.fitting.state import FitState
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.priors.forms import Learned
from mfgp_torch.priors.samples import Average
from mfgp_torch.snapshot import parameter_vector
from mfgp_torch.solvers.shape import Sketch
from mfgp_torch.solvers.source_prior import Layout, SourcePrior

_MOST_SAMPLED_ROWS = 4000
"""Each sample factorises all the rows of its source, so a large one has few."""


def averaged_state(recipe: Recipe, best: SingleFit, learned: Learned) -> FitState:
    estimate, options = best.estimate, best.fit.options
    averages, shares = _averages(recipe, best.fit, estimate, learned)
    estimate = estimate._replace(warnings=[*estimate.warnings, *fit_warnings(recipe, best)])
    return FitState(
        optimum=parameter_vector(best.regression),
        averages=tuple(averages),
        inflates=options.average,
        shape_deviations=estimate.shape_deviations if options.priors and options.average else None,
        plan=estimate.plan,
        result=FitResult.of(best.regression, estimate, shares),
        learned=learned,
    )


def _averages(
    recipe: Recipe, fit: Fit, estimate: Estimate, learned: Learned
) -> tuple[list[Average], list[Share]]:
    """Sample each scarce source, given the average of those below."""
    for source, level in enumerate(estimate.levels):
        fit = fit.with_spread(source, level.spread) if level.spread else fit
    averages: list[Average] = []
    shares: list[Share] = []
    prior: SourcePrior | None = None
    scarce = [*_scarce(recipe, fit, estimate, learned)][::-1]
    base = lowest_process(fit.regression, learned) if scarce else None
    sketch = Sketch(fit.regression, learned.forms[0]) if learned.forms and fit.rows_of[1:] else None
    for layout, levels in scarce:
        base = mixture(fit.regression, prior, averages[-1]) if prior else base
        prior = source_prior(recipe, fit.regression, layout, base, sketch)
        components = [level.component if level else None for level in levels]
        relation = next(filter(None, levels)).relation
        affordable = _MOST_SAMPLED_ROWS // max(fit.sizes[layout.source or 0], 1)
        most = max(affordable, 1) if fit.options.average else 1
        found, own = average(fit, prior, components, estimate.values, relation, recipe.link, most)
        averages.append(found)
        shares += own
    return averages, shares


def _scarce(
    recipe: Recipe, fit: Fit, estimate: Estimate, learned: Learned
) -> Iterator[tuple[Layout, list[Level | None]]]:
    """The parts to average, with their fitted terms, from the top down to a large source."""
    regression, options, forced = fit.regression, fit.options, recipe.link == "nonlinear"
    parameters = *regression.covar_module.parameters(), regression.likelihood.raw_noise
    free = any(each.requires_grad for each in parameters)
    if not (options.priors and free and (options.average or forced)):
        return
    kernels = terms_of(regression.covar_module)
    by_kernel = {id(level.component.kernel): level for level in estimate.levels}
    per_input, in_all = defaults.MOST_AVERAGED_LOWEST_ROWS
    for layout in reversed(averageable(recipe, regression)):
        levels = [by_kernel.get(id(kernels[term])) for term in layout.terms]
        rows = sum(fit.sizes) if layout.source is None else fit.sizes[layout.source]
        if learned.changes_kernel:
            scarce = bool(layout.source)
        elif layout.source == 0 and len(fit.sizes) > 1:
            most = min(in_all, per_input * fit.unit_x.shape[1]) if options.average else 0
            scarce = rows <= most
        else:
            scarce = rows <= defaults.MOST_AVERAGED_ROWS or bool(forced and layout.source)
        if not (scarce and any(levels)):
            return
        yield layout, levels
