"""From the best single fit to a whole state: its learned forms, and its averages."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.averaging import average
from mfgp_torch.fitting.learning import learn_lowest, learn_units, mean_square_slope
from mfgp_torch.fitting.posterior import (
    averageable,
    lowest_process,
    mixture,
    posterior_process,
    source_prior,
)
from mfgp_torch.fitting.result import FitResult, Level, Share
from mfgp_torch.fitting.single import SingleFit, best_single_fit, fit_warnings
from mfgp_torch.fitting.state import FitState
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.priors.forms import NOTHING_LEARNED, Learned
from mfgp_torch.priors.samples import Average
from mfgp_torch.snapshot import parameter_vector
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.dense_likelihood import NUGGET
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.shape import Sketch
from mfgp_torch.solvers.source_prior import Layout, SourcePrior
from mfgp_torch.solvers.transformed import all_in_form

_MOST_SAMPLED_ROWS = 4000
"""Each sample factorises all the rows of its source, so a large one has few."""


def completed(best: SingleFit) -> tuple[FitState, Process | None]:
    """The state; and its posterior, if most of the work for that has been done."""
    recipe, options = best.recipe, best.fit.options
    learned = NOTHING_LEARNED
    if options.learns and not recipe.has_lowest_level:
        learned = learn_units(best.fit, recipe.takes_power)
        if state := _in_learned_units(best, learned):
            return state, None
        learned = learned._replace(forms=())
    elif options.learns and _builds_on_lowest(best.regression):
        learned = learn_lowest(best.fit, best.estimate)
    state = _averaged_state(best, learned)
    if learned.changes_kernel or (state.averages and not best.regression.memo):
        return state, None
    return state, posterior_process(recipe, best.regression, state, best.process)


def _builds_on_lowest(regression: Regression) -> bool:
    """Whether the levels above the lowest can all be averaged, and so take any process below."""
    lowest, *above = counts = regression.counts
    few = all(count <= defaults.MOST_ROWS_ABOVE_FORM for count in above)
    return lowest > 0 and few and regression.solver.num_unaveraged(counts) <= 1


def _in_learned_units(plain: SingleFit, learned: Learned) -> FitState | None:
    """The state of a second fit, to warped inputs and a power of the values, if that is better."""
    data = plain.regression.data
    accurate = plain.recipe.accurate_rows(data)
    if not learned.forms or accurate.sum() < defaults.FEWEST_TO_COMPARE:
        return None
    form = learned.forms[0]
    options = plain.fit.options._replace(nugget=NUGGET)
    second = best_single_fit(plain.recipe, all_in_form(plain.regression, form), options)
    occam = form.num_learned * math.log(len(data.y)) / 2 + defaults.PLAIN_ODDS
    # The evidence is mostly that of the cheap rows, so the accurate ones have to agree.
    gains = (_left_out_density(second) - _left_out_density(plain))[accurate]
    if form.output:
        slopes = form.output.slope(second.regression.data.y[accurate])
        gains = gains - slopes.log() - defaults.SHARED_POWER_GAIN
    if second.estimate.evidence - occam <= plain.estimate.evidence or gains.sum() <= 0:
        return None
    inner, sources = _averaged_state(second, NOTHING_LEARNED), range(len(data.spreads))
    assert inner.result is not None
    slopes = torch.stack([mean_square_slope(form, data.y[data.source == s]) for s in sources])
    estimate = plain.estimate._replace(warnings=inner.result.warnings)
    return FitState(
        optimum=parameter_vector(plain.regression),
        result=FitResult.of(plain.regression, estimate, inner.result.averaged),
        learned=learned._replace(noise=slopes * inner.noise(second.regression.likelihood.noise)),
        transformed=inner,
    )


def _left_out_density(best: SingleFit) -> Tensor:
    """The log density of each row given all the others, up to a constant."""
    assert isinstance(best.process, DenseProcess)
    errors, variances = best.process.trend.leave_one_out(best.process.factor)
    return -(errors.square() / variances + variances.log()) / 2


def _averaged_state(best: SingleFit, learned: Learned) -> FitState:
    estimate, options = best.estimate, best.fit.options
    averages, shares = _averages(best, learned)
    estimate = estimate._replace(warnings=[*estimate.warnings, *fit_warnings(best)])
    return FitState(
        optimum=parameter_vector(best.regression),
        averages=tuple(averages),
        inflates=options.average,
        shape_deviations=estimate.shape_deviations if options.priors and options.average else None,
        plan=estimate.plan,
        result=FitResult.of(best.regression, estimate, shares),
        learned=learned,
    )


def _averages(best: SingleFit, learned: Learned) -> tuple[list[Average], list[Share]]:
    """Sample each scarce source, given the average of those below."""
    recipe, fit, estimate = best.recipe, best.fit, best.estimate
    for source, level in enumerate(estimate.levels):
        fit = fit.with_spread(source, level.spread) if level.spread else fit
    averages: list[Average] = []
    shares: list[Share] = []
    prior: SourcePrior | None = None
    scarce = [*_scarce(best, learned)][::-1]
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


def _scarce(best: SingleFit, learned: Learned) -> Iterator[tuple[Layout, list[Level | None]]]:
    """The parts to average, with their fitted terms, from the top down to a large source."""
    recipe, fit = best.recipe, best.fit
    regression, options, forced = fit.regression, fit.options, recipe.link == "nonlinear"
    parameters = *regression.covar_module.parameters(), regression.likelihood.raw_noise
    free = any(each.requires_grad for each in parameters)
    if not (options.priors and free and (options.average or forced)):
        return
    kernels = terms_of(regression.covar_module)
    by_kernel = {id(level.component.kernel): level for level in best.estimate.levels}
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
