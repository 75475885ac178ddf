"""The posterior over the structure and the hyperparameters of one scarce source."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from mfgp_torch.data.arrays import box_of
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.blind import blind_trends
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.member_priors import MemberPriors, Structure, is_open
from mfgp_torch.fitting.parameters import Assignment
from mfgp_torch.fitting.result import Relation, Share
from mfgp_torch.fitting.sampling import sample, thinned
from mfgp_torch.solvers.dense_likelihood import NUGGET
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.members import Frame, Layer, Points
from mfgp_torch.solvers.mixture import Average, SourceRows, rows_error, training_covariance
from mfgp_torch.solvers.moments import active

_STEP = 0.01
_LINKS = {
    "auto": ["linear", "none", "nonlinear"],
    "linear": ["linear", "none"],
    "nonlinear": ["nonlinear"],
}


def average(
    fit: Fit,
    layer: Layer,
    components: Sequence[Component | None],
    values: Assignment,
    relation: Relation | None,
    link: str,
    most_members: int,
) -> tuple[Average, list[Share]]:
    """Draw the members of a layer, whose terms have these `components` and best `values`."""
    layout = layer.layout
    sources = range(len(fit.spreads)) if layout.source is None else [layout.source]
    rows, unit = fit.rows(sources, defaults.MOST_AVERAGED_ROWS), fit.spreads[sources[-1]]
    noise = fit.data.y.new_tensor(fit.known_noise[rows] * fit.spreads[fit.source[rows]] ** 2)
    X, y, source = (fit.take(each, rows) for each in (fit.data.X, fit.data.y, fit.data.source))
    frame = _frame(fit, layer, components, values)
    points, slope = layer.points(X, frame), None
    if layout.below is not None:
        rho = 1.0 if layout.others else layer.prior.kernel.rho[layout.below]
        slope = float(rho * frame.spreads[0]) / unit
    structures = _structures(layer, relation, link, unit, slope or 0.0, len(rows))
    straight = (each for each in structures if _is_straight(each, points, frame, y))
    structures += [each._replace(straight=True) for each in islice(straight, 1)]
    if len(frame.reach):
        frame = frame._replace(blind=_blind(fit, components[0], frame, points, y, unit))
        points = layer.points(X, frame) if len(frame.blind) else points
    fitted = None if slope is None else "linear" if slope else "none"
    noises = [fit.noises.get(each) for each in sources]
    priors = MemberPriors(structures, components, noises, values, points, unit, frame, fitted)
    density = _Likelihood(
        layer, frame, priors, points, SourceRows(X, y, noise, source - sources[0])
    )

    size = max(len(rows), 1)
    draws = int(np.clip(defaults.DRAW_BUDGET / size**2, *defaults.DRAWS))
    populations = sample(density, priors.starts(), draws, defaults.ROUNDS if size <= 60 else 2)
    evidence = np.array([logsumexp(each.log_weights()) for each in populations])
    # One row's worth of evidence against the larger of two units is put down to chance. The
    # weights of simulators have already been fitted to these rows.
    odds = [
        defaults.LINK_ODDS[each.link]
        - each.straight
        + np.log(each.scale / structures[0].scale)
        - len(layout.others) * (each.link != "none")
        for each in structures
    ]
    count = min(most_members, int(np.clip(defaults.MEMBER_BUDGET / size, *defaults.MEMBERS)))
    shares = softmax(defaults.EVIDENCE_POWER * evidence + odds)
    z, structure, weights = thinned(
        populations, shares if count > 1 else shares == shares.max(), count
    )
    evidence -= density.constant + np.log(unit) * (len(rows) - density.freedom)
    members = priors.members(z, structure, 1 / (1 + len(rows)))
    return Average(frame, members, y.new_tensor(weights)), [
        Share(sources[-1], each.link, float(weights @ (structure == s)), float(evidence[s]))
        for s, each in enumerate(structures)
    ]


def _structures(
    layer: Layer, relation: Relation | None, link: str, unit: float, fitted: float, rows: int
) -> list[Structure]:
    """`fitted` is the best fit's slope in what lies below, in the source's `unit`."""
    if relation is None:
        return [Structure("none")]
    if relation.frozen:
        return [Structure("nonlinear" if link == "nonlinear" else "linear", 1.0, fitted)]
    links = _LINKS[link]
    if not relation.determined or rows < defaults.FEWEST_TO_COMPARE:
        links = links[:1]
    pairs = [(each, relation.spreads[0]) for each in links]
    pairs += [(links[0], spread) for spread in relation.spreads[1:]]
    structures = []
    for each, spread in pairs:
        scale, linked = spread / unit, each != "none"
        # Simulators are already weighted to suit the experiment.
        plausible = layer.layout.others or (relation.determined and 0.2 < abs(fitted) / scale < 3)
        slope = fitted if plausible else scale * (0.5 if relation.determined else 1.0)
        # With the best fit's weights in doubt, the simulators' own coefficients have to be wide.
        sd = defaults.SLOPE_SD if relation.determined != bool(layer.layout.others) else 0.3
        structures.append(Structure(each, scale, slope * linked, sd * scale * linked))
    return structures


def _is_straight(structure: Structure, points: Points, frame: Frame, y: Tensor) -> bool:
    """Whether a term that is linear in the inputs leaves next to nothing unexplained."""
    if structure.link == "nonlinear" or not len(frame.reach):
        return False
    linked = torch.cat([points.basis, points.u[:, None] * (structure.link != "none")], 1)
    both, values = torch.cat([linked, points.parts[0].x * frame.reach], 1), y - points.offset
    left, before = (_residual_variance(each, values) for each in (both, linked))
    return left < defaults.STRAIGHT**2 * before


def _residual_variance(regressors: Tensor, values: Tensor) -> float:
    design, y = regressors.cpu().numpy(), values.cpu().numpy()
    design = design / np.maximum(abs(design).max(0, initial=0), 1e-300)
    weights, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-9)
    return np.square(y - design @ weights).sum() / (len(y) - rank) if len(y) > rank else np.inf


def _blind(fit: Fit, own: Any, frame: Frame, points: Points, y: Tensor, unit: float) -> Tensor:
    """The trends that the rows cannot see, each with one input's share of what they do see."""
    t = (points.parts[0].x * frame.reach).cpu().numpy()
    groups, spans = own.groups(t.shape[1]), active(own.kernel, box_of(fit.data.x)).diff(dim=0)
    varies = (spans[0] > 0).tolist()
    table = blind_trends(t, [i for i, g in enumerate(groups) if varies[g] and groups.count(g) == 1])
    if len(table):
        linked = torch.cat([points.basis, points.u[:, None]], 1)
        seen = min(_residual_variance(linked, y - points.offset) / unit**2, 1.0)
        # A discrepancy that does not show at all may lie wholly in what the rows cannot see.
        hidden = np.exp(defaults.LINK_VARIANCE["linear"][0]) / (1 + seen / defaults.NOTHING_SEEN**2)
        table[:, 2:] *= unit * np.sqrt(seen / len(varies) + hidden / len(table))
    return y.new_tensor(table)


def _frame(
    fit: Fit, layer: Layer, components: Sequence[Component | None], values: Assignment
) -> Frame:
    layout, first = layer.layout, components[0]
    X = fit.take(fit.data.X, fit.rows(range(len(fit.spreads)), defaults.MOST_AVERAGED_ROWS))
    parts = zip(layer.parts(layer.at(X, layout.source)), layer.nus, strict=True)
    z = torch.cat([X[:, :0], *(part.x for part, nu in parts if nu)], -1)
    reach = z[0, :0]
    alone = fit.options.default_kernels and len(components) == 1
    if alone and first and first.nu and first.lengthscale and is_open(first.variance):
        reach = X.new_tensor(np.exp(values[first.lengthscale])[first.groups(z.shape[1])])
    lower = [] if layout.below is None else [layout.below, *layout.others]
    return Frame(z.mean(0), reach, X.new_tensor(fit.spreads[lower]), X.new_empty(0, 8))


class _Likelihood:
    """The restricted likelihood of a source's rows, for many members at once."""

    def __init__(
        self, layer: Layer, frame: Frame, priors: MemberPriors, points: Points, rows: SourceRows
    ) -> None:
        self.layer, self.priors, self.points, self.rows = layer, priors, points, rows
        self.error = rows_error(layer, points, frame)
        self.basis = points.basis[:, points.basis.any(0)]
        self.freedom = len(self.basis) - self.basis.shape[1]
        # With the trend's own volume taken out, this is the density of orthonormal contrasts.
        volume = LeastSquares(torch.cat([self.basis, rows.y[:, None]], 1)).half_log_determinant
        self.constant = self.freedom * np.log(2 * np.pi) / 2 - float(volume)

    def _system(self, z: np.ndarray, structure: np.ndarray) -> tuple[Tensor, Tensor]:
        """The `P x n x n` covariances and `P x n` residuals of the rows."""
        members, points = self.priors.members(z, structure), self.points
        matrix = training_covariance(
            self.layer, members, points, self.rows, self.error, members.slope
        )
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + NUGGET)
        return matrix, self.rows.y - points.offset - members.slope * points.u

    def log_likelihood(self, z: np.ndarray, structure: np.ndarray) -> np.ndarray:
        matrix, residual = self._system(z, structure)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        trend = LeastSquares.of(factor, self.basis, residual)
        volume = factor.diagonal(dim1=1, dim2=2).log().sum(1) + trend.half_log_determinant
        value = trend.quadratic / 2 + volume
        return -value.nan_to_num(1e30, 1e30, 1e30).masked_fill(failed > 0, 1e30).cpu().numpy()

    def curvature(self, z: np.ndarray, structure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From finite differences of the covariance, which are exact enough for a proposal."""
        count, size = z.shape
        nearby = (z[:, None] + _STEP * np.eye(size + 1, size, -1)).reshape(count * (size + 1), size)
        system = self._system(nearby, np.repeat(structure, size + 1))
        matrix, residual = (each.unflatten(0, (count, size + 1)) for each in system)
        factor, failed = torch.linalg.cholesky_ex(matrix[:, 0])
        trend = LeastSquares.of(factor, self.basis, residual[:, 0])
        identity = torch.eye(len(self.basis), dtype=factor.dtype, device=factor.device)
        # With `whitening = A`, the restricted precision is `A'A`.
        whitening = trend.unexplained(torch.linalg.solve_triangular(factor, identity, upper=False))
        changes = whitening[:, None] @ (matrix[:, 1:] - matrix[:, :1]) @ whitening[:, None].mT
        changes = changes.flatten(2) / _STEP
        moves = (residual[:, 1:] - residual[:, :1]) @ whitening.mT / _STEP
        whitened = trend.residual.unsqueeze(-1)
        target = (whitened @ whitened.mT - identity).flatten(1).unsqueeze(-1)
        gradient = changes @ target / 2 - moves @ whitened
        fisher = changes @ changes.mT / 2 + moves @ moves.mT
        both = torch.cat([gradient, fisher], -1).masked_fill(failed[:, None, None] > 0, 0)
        found = both.nan_to_num(0, 0, 0).cpu().numpy()
        # Capped, so that adding the prior's precision still makes it positive definite.
        scale = np.maximum(1, np.einsum("sii->si", found[..., 1:]) / 1e10) ** -0.5
        return found[..., 0] * scale**2, found[..., 1:] * scale[:, None] * scale[..., None]
