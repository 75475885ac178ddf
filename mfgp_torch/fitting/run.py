"""One fit, from a recipe and a regression to a `FitState`. It changes nothing that it is given."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.fitting.completion import completed
from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.outliers import find_outliers
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.row_noise import RowNoise
from mfgp_torch.fitting.state import FitState
from mfgp_torch.fitting.trials import Trials
from mfgp_torch.fitting.varying_noise import learn_shapes
from mfgp_torch.fitting.wrong_slopes import find_wrong_slopes
from mfgp_torch.solvers.noise_shape import NoiseShape
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression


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
    trial, shapes = trials.without(absent), dict[int, NoiseShape]()
    del trials  # which may hold another large factor
    if options.varying:
        best, shapes = learn_shapes(trial.best, options)
        state, process = completed(best)
    else:
        state, process = trial.completed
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
        without_slopes = regression.with_rows(values, regression.known[data.is_value])
        of_values = Trials(trials.recipe, without_slopes, options)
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
