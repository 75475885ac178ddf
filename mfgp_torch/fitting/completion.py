"""From the best single fit to a whole state: its learned forms, and its averages."""

import math

import torch
from torch import Tensor

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.learning import learn_lowest, learn_units, mean_square_slope
from mfgp_torch.fitting.posterior import posterior_process
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.fitting.scarce import averaged_state
from mfgp_torch.fitting.single import SingleFit, best_single_fit
from mfgp_torch.fitting.state import FitState
from mfgp_torch.priors.forms import NOTHING_LEARNED, Learned
from mfgp_torch.snapshot import parameter_vector
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.dense_likelihood import NUGGET
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.transformed import all_in_form


def completed(
    recipe: Recipe, best: SingleFit, options: FitOptions
) -> tuple[FitState, Process | None]:
    """The state; and its posterior, if most of the work for that has been done."""
    learned = NOTHING_LEARNED
    if options.learns and not recipe.has_lowest_level:
        learned = learn_units(best.fit, recipe.takes_power)
        if state := _in_learned_units(recipe, best, learned):
            return state, None
        learned = learned._replace(forms=())
    elif options.learns and _builds_on_lowest(best.regression):
        learned = learn_lowest(best.fit, best.estimate)
    state = averaged_state(recipe, best, learned)
    if learned.changes_kernel or (state.averages and not best.regression.memo):
        return state, None
    return state, posterior_process(recipe, best.regression, state, best.process)


def _builds_on_lowest(regression: Regression) -> bool:
    """Whether the levels above the lowest can all be averaged, and so take any process below."""
    lowest, *above = counts = regression.counts
    few = all(count <= defaults.MOST_ROWS_ABOVE_FORM for count in above)
    return lowest > 0 and few and regression.solver.num_unaveraged(counts) <= 1


def _in_learned_units(recipe: Recipe, plain: SingleFit, learned: Learned) -> FitState | None:
    """The state of a second fit, to warped inputs and a power of the values, if that is better."""
    data = plain.regression.data
    accurate = recipe.accurate_rows(data)
    if not learned.forms or accurate.sum() < defaults.FEWEST_TO_COMPARE:
        return None
    form = learned.forms[0]
    options = plain.fit.options._replace(nugget=NUGGET)
    second = best_single_fit(recipe, all_in_form(plain.regression, form), options)
    occam = form.num_learned * math.log(len(data.y)) / 2 + defaults.PLAIN_ODDS
    # The evidence is mostly that of the cheap rows, so the accurate ones have to agree.
    gains = (_left_out_density(second) - _left_out_density(plain))[accurate]
    if form.output:
        slopes = form.output.slope(second.regression.data.y[accurate])
        gains = gains - slopes.log() - defaults.SHARED_POWER_GAIN
    if second.estimate.evidence - occam <= plain.estimate.evidence or gains.sum() <= 0:
        return None
    inner, sources = averaged_state(recipe, second, NOTHING_LEARNED), range(len(data.spreads))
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
