"""The posterior over the structure and the hyperparameters of one scarce source."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.aliasing import aliased_terms
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.hyperprior import BestFit, Hyperprior, is_open
from mfgp_torch.fitting.result import Relation, Share
from mfgp_torch.fitting.sampled_likelihood import SampledLikelihood
from mfgp_torch.fitting.sampling import sample, thinned
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.priors.moments import active
from mfgp_torch.priors.samples import AliasedTerms, Average, Frame, Samples
from mfgp_torch.priors.structures import STRUCTURES, Setting, structures_for
from mfgp_torch.solvers.mixture import SampledRows, SourceRows
from mfgp_torch.solvers.source_prior import Points, SourcePrior

LINKS = {
    "auto": list(dict.fromkeys(kind.link for kind in STRUCTURES)),
    "linear": ["linear", "none"],
    "nonlinear": ["nonlinear"],
}
"""The links that each choice of `link=` compares."""


def average(
    fit: Fit,
    prior: SourcePrior,
    components: Sequence[Component | None],
    values: Assignment,
    relation: Relation | None,
    link: str,
    most_samples: int,
) -> tuple[Average, list[Share]]:
    """Sample one source, whose terms have these `components` and best `values`."""
    layout = prior.layout
    sources = range(len(fit.spreads)) if layout.source is None else [layout.source]
    chosen = fit.with_slopes(fit.rows(sources, defaults.MOST_AVERAGED_ROWS))
    rows = SourceRows.of(fit.regression, torch.as_tensor(chosen, device=fit.data.y.device), layout)
    unit = fit.spreads[sources[-1]]
    frame, size = _frame(fit, prior, components, values), max(len(rows.y), 1)
    sampled = SampledRows(prior, frame, rows)
    slope, best_link = 0.0, None
    if layout.below is not None:
        rho = 1.0 if layout.others else prior.prior.kernel.rho[layout.below]
        slope = float(rho * frame.spreads[0]) / unit
        best_link = "linear" if slope else "none"
    setting = _setting(sampled, frame, relation, link, unit, slope)
    if fit.options.learns and link == "auto" and len(setting.links) > 1:
        setting = setting._replace(origin=_origin(fit, prior), has_shape=prior.sketch is not None)
    structures = structures_for(setting)
    if components[0] and len(frame.input_scaling):
        frame = frame._replace(aliased=_aliased(fit, components[0], frame, sampled, unit))
        sampled = SampledRows(prior, frame, rows) if len(frame.aliased.inputs) else sampled
    best = BestFit(components, [fit.noises.get(each) for each in sources], values, unit, best_link)
    hyperprior = Hyperprior(structures, best, sampled.points, frame)
    likelihood = SampledLikelihood(hyperprior, sampled)

    draws = int(np.clip(defaults.DRAW_BUDGET / size**2, *defaults.DRAWS))
    rounds = defaults.ROUNDS if size <= 60 else 2
    populations = sample(likelihood, hyperprior.starts(), draws, rounds)
    evidence = np.array([logsumexp(each.log_weights()) for each in populations])
    # One row's worth of evidence against the larger of two units is put down to chance.
    scales = np.array([each.scale for each in structures])
    odds = [each.log_odds for each in structures] + defaults.UNIT_ODDS * np.log(scales / scales[0])
    shares = softmax(defaults.EVIDENCE_POWER * evidence + odds)
    count = min(most_samples, int(np.clip(defaults.SAMPLE_BUDGET / size, *defaults.SAMPLES)))
    z, which, weights = thinned(populations, shares if count > 1 else shares == shares.max(), count)
    samples = hyperprior.samples(z, which, unknown_slope=1 / (1 + len(rows.y)))
    # Each in its own memory, as in a loaded model, which then predicts to the same bit.
    samples = Samples._make(
        [*(each.clone() for each in samples if torch.is_tensor(each)), samples.structures]
    )
    evidence -= likelihood.constant
    return Average(frame, samples, rows.y.new_tensor(weights)), [
        Share(sources[-1], each.link, float(weights @ (which == s)), float(evidence[s]))
        for s, each in enumerate(structures)
    ]


def _setting(
    sampled: SampledRows,
    frame: Frame,
    relation: Relation | None,
    link: str,
    unit: float,
    fitted: float,
) -> Setting:
    """`fitted` is the best fit's slope in what lies below, in the source's `unit`."""
    nonlinearity = partial(_nonlinearity, sampled.points, sampled.rows.y, frame)
    if relation is None or relation.frozen:
        links = LINKS[link][:1] if relation else ["none"]
        return Setting(links, [1.0], lambda scale: (fitted, 0.0), nonlinearity)
    determined, weighted = relation.determined, bool(sampled.prior.layout.others)

    def slope_prior(scale: float) -> tuple[float, float]:
        # Rows that do not determine the slope leave it at 1, unless simulators were weighted.
        mean = fitted if determined or weighted else scale
        # With the best fit's weights in doubt, the simulators' own coefficients have to be wide.
        return mean, scale * (defaults.SLOPE_SD if determined != weighted else 0.3)

    comparable = determined and len(sampled.rows.y) >= defaults.FEWEST_TO_COMPARE
    links = LINKS[link] if comparable else LINKS[link][:1]
    return Setting(links, [each / unit for each in relation.spreads], slope_prior, nonlinearity)


def _origin(fit: Fit, prior: SourcePrior) -> float | None:
    """The centre of the level below, in its spreads from zero; None unless it has one sign."""
    below = prior.layout.below or 0
    if fit.from_zero([below]) is None:
        return None
    return float((prior.prior.mean.centres[below] - fit.options.zero) / fit.spreads[below])


def _nonlinearity(points: Points, y: Tensor, frame: Frame, linked: bool) -> float:
    if not len(frame.input_scaling):
        return 1.0
    regressors, y = torch.cat([points.basis, points.u[:, None] * linked], 1), y - points.offset
    before = _residual_variance(regressors, y)
    left = _residual_variance(
        torch.cat([regressors, points.parts[0].x * frame.input_scaling], 1), y
    )
    return left / before if left < before else 1.0


def _residual_variance(regressors: Tensor, values: Tensor) -> float:
    design, y = regressors.cpu().numpy(), values.cpu().numpy()
    design = design / np.maximum(abs(design).max(0, initial=0), 1e-300)
    weights, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-9)
    return np.square(y - design @ weights).sum() / (len(y) - rank) if len(y) > rank else np.inf


def _aliased(
    fit: Fit, own: Component, frame: Frame, sampled: SampledRows, unit: float
) -> AliasedTerms:
    """The terms that the rows cannot see, each with one input's share of what they do see."""
    points, y = sampled.points, sampled.rows.y
    t = (points.parts[0].x * frame.input_scaling).cpu().numpy()
    groups, spans = own.groups(t.shape[1]), active(own.kernel, box_of(fit.data.x)).diff(dim=0)
    varies = (spans[0] > 0).tolist()
    numbers = [i for i, group in enumerate(groups) if varies[group] and groups.count(group) == 1]
    inputs, weights = aliased_terms(t, numbers)
    if len(inputs):
        linked = torch.cat([points.basis, points.u[:, None]], 1)
        seen = min(_residual_variance(linked, y - points.offset) / unit**2, 1.0)
        # A discrepancy that does not show at all may lie wholly in what the rows cannot see.
        hidden = defaults.HIDDEN_VARIANCE / (1 + seen / defaults.NOTHING_SEEN**2)
        weights = weights * (unit * np.sqrt(seen / len(varies) + hidden / len(inputs)))
    return AliasedTerms(y.new_tensor(inputs), y.new_tensor(weights))


def _frame(
    fit: Fit, prior: SourcePrior, components: Sequence[Component | None], values: Assignment
) -> Frame:
    layout, first = prior.layout, components[0]
    X = fit.data.X[fit.rows(range(len(fit.spreads)), defaults.MOST_AVERAGED_ROWS)]
    parts = zip(prior.parts(prior.at(X, layout.source)), prior.nus, strict=True)
    z = torch.cat([X[:, :0], *(part.x for part, nu in parts if nu)], -1)
    scaling = z[0, :0]
    alone = fit.options.default_kernels and len(components) == 1 and fit.data.operator.pointwise
    if alone and first and first.nu and first.lengthscale and is_open(first.variance):
        scaling = X.new_tensor(np.exp(values[first.lengthscale])[first.groups(z.shape[1])])
    lower = [] if layout.below is None else [layout.below, *layout.others]
    none = AliasedTerms(X.new_empty(0, 2), X.new_empty(0, 6))
    # The fewer rows a slope has, the less its prior should say of a far outlying point.
    rows_per_input = len(fit.rows_of[layout.source or 0]) / max(len(scaling), 1)
    reach = X.new_tensor(max(rows_per_input, defaults.LEAST_REACH))
    return Frame(z.mean(0), scaling, X.new_tensor(fit.spreads[lower]), reach, none)
