"""When a fit learns forms, and how much of an earlier search it keeps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.forms import Candidate, FormSearch
from mfgp_torch.fitting.levels import fit_alone
from mfgp_torch.fitting.result import Estimate, Optimum
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.priors.forms import Form, Learned
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.solvers.large import LargeSolver, numbered
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.transformed import lowest_in_form


def learn_lowest(fit: Fit, estimate: Estimate) -> Learned:
    """The forms of the lowest level, given the plain fit of all."""
    level = estimate.levels[0]
    search = FormSearch(fit, level.component, [0])
    forms, compared_at = _compared(search, level.optimum, search.kinds)
    if forms and fit.regression.solver.num_approximated(fit.regression.counts):
        forms = forms[:1] if _predicts_better(fit.regression, forms[0]) else []
        forms = [form._replace(weight=torch.ones_like(form.weight)) for form in forms]
    if not forms:
        return Learned((search.form("plain", estimate.values),), compared_at)
    y = fit.data.y[fit.data.source == 0]
    noise = torch.stack([form.weight * form.noise * mean_square_slope(form, y) for form in forms])
    return Learned(tuple(forms), compared_at, noise.sum(0, keepdim=True))


def learn_units(fit: Fit) -> Learned:
    """Warps and a power for every source, from the one with the most rows; or no form."""
    sources = sorted(range(len(fit.rows_of)), key=lambda source: -len(fit.rows_of[source]))
    if not _well_sampled(len(fit.rows_of[sources[0]]), fit.data.x.shape[1]):
        return Learned()
    spread, freedom = fit.spreads[sources[0]], fit.freedom(sources[0])
    kernel = spatial_kernel(None, fit.data, fit.data.y.new_tensor(spread**2))
    component = fit.component(kernel, spread, defaults.VARIANCE, freedom)
    plain = fit_alone(fit, component, sources[0], Assignment())
    forms, compared_at = _compared(FormSearch(fit, component, sources), plain, [])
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


def _compared(search: FormSearch, plain: Optimum, kinds: Sequence[str]) -> tuple[list[Form], int]:
    """The forms to use, unless the plain kernel is best; and the rows when all were last tried."""
    rows, earlier = len(search.fit.rows_of[search.source]), search.fit.options.earlier
    if not _well_sampled(rows, search.lengths.size) or not (search.numbers or search.output):
        return [], 0
    compared_at = earlier.compared_at
    if 0 < compared_at <= rows < defaults.GROWTH * compared_at:
        found = [
            search.descend(form.kind, search.all_rows, [search.resumed(form, plain.values)])
            for form in earlier.forms
            if form.kind in ("warped", *kinds) and len(form.bends) == len(search.groups)
        ]
    else:
        found, compared_at = search.explore(plain.values, kinds), rows
    forms = search.weighed([Candidate("plain", plain), *found])
    return [] if forms[0].kind == "plain" else forms, compared_at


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
