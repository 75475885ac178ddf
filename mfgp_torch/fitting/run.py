"""One fit, from a recipe and a regression to a `FitState`. It changes nothing that it is given."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.learning import learn_lowest, learn_units, mean_square_slope
from mfgp_torch.fitting.outliers import find_outliers
from mfgp_torch.fitting.posterior import posterior_process
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.fitting.row_noise import RowNoise, learn_shapes
from mfgp_torch.fitting.scarce import averaged_state
from mfgp_torch.fitting.single import SingleFit, best_single_fit
from mfgp_torch.fitting.state import FitState
from mfgp_torch.fitting.trials import Trials
from mfgp_torch.fitting.wrong_slopes import find_wrong_slopes
from mfgp_torch.priors.forms import NOTHING_LEARNED, Learned
from mfgp_torch.snapshot import parameter_vector
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.dense_likelihood import NUGGET
from mfgp_torch.solvers.noise_shape import NoiseShape
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.transformed import all_in_form


class Doubts(NamedTuple):
    """The numbers of the rows that no plausible model explains."""

    discounted: list[int]
    kept: list[int]
    slopes: list[int]
    """Those with a slope that is in doubt."""
    slopes_discounted: bool


@torch.no_grad()
def run_fit(
    recipe: Recipe, regression: Regression, options: FitOptions
) -> tuple[FitState, Process | None, Doubts]:
    """Return the state; its posterior, if the fit has done most of that work; and its doubts."""
    if recipe.link == "nonlinear" and not options.priors:
        raise InputError("link='nonlinear' needs its priors; leave out priors=False.")
    trials = Trials(recipe, regression, options)
    absent, doubts = _screened(trials)
    best, shapes = trials.without(absent).best, dict[int, NoiseShape]()
    del trials  # which may hold another large factor
    if options.varying:
        best, shapes = learn_shapes(recipe, best, options)
    state, process = _completed(recipe, best, options)
    rows = RowNoise(None, shapes).discounting(regression.data.y, absent)
    return replace(state, rows=rows), process, doubts


def _screened(trials: Trials) -> tuple[Tensor, Doubts]:
    """A mask of the rows to do without. The values are judged first, and without the slopes."""
    regression, options = trials.regression, trials.options
    data, discount = regression.data, options.outliers == "discount"
    if options.absent is not None:
        return options.absent, Doubts(options.absent.nonzero()[:, 0].tolist(), [], [], False)
    of_values = trials
    if data.stencil is not None:
        values = data.take(data.is_value)._replace(stencil=None)
        of_values = Trials(
            trials.recipe, regression.with_rows(values, regression.known[data.is_value]), options
        )
    wrong = find_outliers(of_values)
    if data.stencil is not None and wrong.any():
        # The slopes may bring a fit most of the way to a value that stands alone without them.
        with_slopes = trials.without(torch.cat([wrong, trials.nothing[len(wrong) :]]))
        errors = with_slopes.left_out.errors[: len(wrong)], of_values.without(wrong).left_out.errors
        wrong = wrong & (errors[0].abs() > errors[1].abs() / 2)
    dropped = wrong & discount if options.stated is None else wrong & ~options.stated & discount
    absent = regression.with_slopes_of(torch.cat([dropped, trials.nothing[len(dropped) :]]))
    runs = []
    if data.stencil is not None:
        slopes = find_wrong_slopes(trials, absent)
        absent, runs = absent | (slopes & discount), data.stencil.run[slopes].unique().tolist()
    discounted, kept = (each.nonzero()[:, 0].tolist() for each in (dropped, wrong & ~dropped))
    return absent, Doubts(discounted, kept, runs, discount)


def _completed(
    recipe: Recipe, best: SingleFit, options: FitOptions
) -> tuple[FitState, Process | None]:
    """Learn forms and average, about the best single fit."""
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
