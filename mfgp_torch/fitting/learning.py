"""When a fit learns forms, and how much of an earlier search it keeps."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import SEARCH_ROWS, Fit
from mfgp_torch.fitting.form_search import explore, resume, weighed
from mfgp_torch.fitting.form_space import FormSpace
from mfgp_torch.fitting.levels import fit_alone
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.fitting.search import Optimum
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.priors.forms import Form, Learned
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.solvers.large import LargeSolver, numbered
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.transformed import lowest_in_form


def learn_lowest(fit: Fit, estimate: Estimate) -> Learned:
    """The forms of the lowest level, given the plain fit of all."""
    component, plain = estimate.levels[0].component, estimate.levels[0].optimum
    forms, compared_at = _compared(fit, component, plain, 0, [0], every_kind=True)
    if forms and fit.regression.solver.num_approximated(fit.regression.counts):
        forms = forms[:1] if _predicts_better(fit.regression, forms[0]) else []
        forms = [form._replace(weight=torch.ones_like(form.weight)) for form in forms]
    if not forms:
        space = FormSpace(fit, component, 0, [])
        return Learned((space.form("plain", space.of_plain(estimate.values)),), compared_at)
    y = fit.data.y[fit.data.source == 0]
    noise = torch.stack([form.weight * form.noise * mean_square_slope(form, y) for form in forms])
    return Learned(tuple(forms), compared_at, noise.sum(0, keepdim=True))


def learn_units(fit: Fit, with_power: bool) -> Learned:
    """Warps and a power for every source, from the one with the most rows; or no form."""
    sources = range(len(fit.rows_of))
    source = max(sources, key=lambda each: len(fit.rows_of[each]))
    if not _well_sampled(len(fit.rows_of[source]), fit.data.x.shape[1]):
        return Learned()
    kernel = spatial_kernel(None, fit.data, fit.data.spreads[source] ** 2)
    component = fit.component(kernel, fit.spreads[source], defaults.VARIANCE, fit.freedom(source))
    plain, raised = fit_alone(fit, component, source, Assignment()), sources if with_power else []
    forms, compared_at = _compared(fit, component, plain, source, raised, every_kind=False)
    if not forms:
        return Learned((), compared_at)
    form = forms[0]
    optimism = 1 + defaults.OPTIMISM * form.num_learned / len(fit.y)
    one = torch.ones_like(form.weight)
    return Learned((form._replace(weight=one, optimism=optimism * one),), compared_at)


def mean_square_slope(form: Form, y: Tensor) -> Tensor:
    """What turns a noise variance of these values' power into a physical one, on average."""
    if not (form.output and len(y)):
        return y.new_ones(())
    return form.output.slope(form.output.forward(y)).square().mean()


def _compared(
    fit: Fit,
    component: Component,
    plain: Optimum,
    source: int,
    raised: Sequence[int],
    every_kind: bool,
) -> tuple[list[Form], int]:
    """The forms to use, unless the plain kernel is best; and the rows when all were last tried."""
    rows, earlier = fit.sizes[source], fit.options.earlier
    space = FormSpace(fit, component, source, raised)
    if not _well_sampled(rows, space.lengths.size) or not (space.numbers or space.output):
        return [], 0
    if _is_plane(space):
        return [], 0
    if 0 < earlier.compared_at <= rows < defaults.GROWTH * earlier.compared_at:
        if not any(form.output for form in earlier.forms):
            space = FormSpace(fit, component, source, [])
        found, compared_at = resume(space, earlier.forms), earlier.compared_at
    else:
        found, compared_at = explore(space, plain.values, space.kinds * every_kind), rows
    forms = weighed(space, plain, found)
    if any(_power_misleads(space, form, plain) for form in forms):
        return _compared(fit, component, plain, source, [], every_kind)
    return forms, compared_at


def _is_plane(space: FormSpace) -> bool:
    """An average continues a plane exactly, where a form would bend it to follow rounding error."""
    rows = space.rows()
    design, y = np.column_stack([np.ones(len(rows)), space.unit[rows]]), space.fit.y[rows]
    centred = y - y.mean()
    plane = design @ np.linalg.lstsq(design, centred, rcond=None)[0]
    return bool(np.std(centred - plane) <= 1e-6 * y.std())


def _power_misleads(space: FormSpace, form: Form, plain: Optimum) -> bool:
    """Evidence rewards a power that makes tiny values precise, even as it ruins the large ones."""
    if not form.output:
        return False
    rows, rival = space.rows(SEARCH_ROWS), space.form("plain", space.of_plain(plain.values))
    own, theirs = (space.kriging(each, rows).left_out_errors().norm() for each in (form, rival))
    return bool(own > defaults.POWER_MAY_LOSE * theirs)


def _well_sampled(rows: int, inputs: int) -> bool:
    per_input, in_all = defaults.MOST_AVERAGED_LOWEST_ROWS
    return rows > max(min(in_all, per_input * inputs), defaults.FEWEST_ROWS_PER_INPUT * inputs)


def _predicts_better(regression: Regression, form: Form) -> bool:
    """On held-out rows, since the plain kernel has been suited to an approximation, and it not."""
    solver, variant = regression.solver, lowest_in_form(regression, form)
    assert isinstance(solver, LargeSolver)
    plain, y = solver.held_out(numbered(regression, 1), regression, solver.plan)
    mean = solver.held_out(numbered(variant, 1), variant, solver.plan)[0]
    mean = form.output.inverse(mean) if form.output else mean
    return bool((mean - y).square().sum() < (plain - y).square().sum())
