"""When a fit learns forms, and how much of an earlier search it keeps."""

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.forms import Candidate, FormSearch
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.priors.forms import Learned


def learn_lowest(fit: Fit, estimate: Estimate) -> Learned:
    """The forms of the lowest level, given the plain fit of all."""
    level, earlier, rows = estimate.levels[0], fit.options.earlier, len(fit.rows_of[0])
    search = FormSearch(fit, level.component)
    plain = Learned((search.form("plain", estimate.values),))
    if not well_sampled(rows, search.lengths.size) or not (search.numbers or search.output):
        return plain
    start, compared_at = level.optimum.values, earlier.compared_at
    if 0 < compared_at <= rows < defaults.GROWTH * compared_at:
        found = [
            search.descend(form.kind, search.all_rows, [search.resumed(form, start)])
            for form in earlier.forms
            if form.kind in ("warped", *search.kinds) and len(form.bends) == len(search.groups)
        ]
    else:
        found, compared_at = search.explore(start, search.kinds), rows
    forms = search.weighed([Candidate("plain", level.optimum), *found])
    return Learned(plain.forms if forms[0].kind == "plain" else tuple(forms), compared_at)


def well_sampled(rows: int, inputs: int) -> bool:
    per_input, in_all = defaults.MOST_AVERAGED_LOWEST_ROWS
    return rows > max(min(in_all, per_input * inputs), defaults.FEWEST_ROWS_PER_INPUT * inputs)
