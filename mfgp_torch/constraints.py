"""How far a physics-informed prediction breaks a linear constraint, beside the papers' bounds.

[1] Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging".
[2] Yang, Zhu and Li, "When Bifidelity Meets CoKriging".

Norms are Euclidean. The bounds hold in exact arithmetic, so a bound of zero allows rounding error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, check_finite
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.fidelity import check_ensembles
from mfgp_torch.errors import InputError
from mfgp_torch.means import Trend
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.models.phik import PhIK
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.process import Conditioned
from mfgp_torch.solvers.realization import RealizationProcess

__all__ = ["BifidelityBounds", "ConstraintCheck", "bifidelity_bounds", "check_constraint"]

_Operator = Callable[[Tensor], Tensor]
"""Maps `B x P` fields to `B x K` values."""


class ConstraintCheck(NamedTuple):
    """The norm of `L mean - g`, the papers' bound on it, and the largest violation by a member."""

    violation: float
    bound: float
    epsilon: float


class BifidelityBounds(NamedTuple):
    """BiPhIK against PhIK: the 2-norm of the means' gap, the variances' largest, and the bounds."""

    mean_gap: float
    mean_bound: float
    variance_gap: float
    variance_bound: float


@torch.no_grad()
def check_constraint(
    model: PhIK | CoPhIK,
    operator: ArrayLike,
    rhs: ArrayLike = 0.0,
    *,
    points: ArrayLike | None = None,
    full_ensemble: Ensemble | None = None,
) -> ConstraintCheck:
    """Measure how far the posterior mean is from `L u = g`, and bound it: [1], 2.1 and 2.2.

    Where a model averages over hyperparameters, both figures are those of its best single fit.

    Args:
        operator: `L`, which acts on the `P` values at `points`: a dense or sparse `K x P` matrix,
            or a linear function from a tensor of `P` values to `K`.
        rhs: `g`: a number, `K` values, or `M x K` if each member has its own. The posterior mean
            is then compared with their average.
        points: `P x d`; by default the ensemble's nodes.
        full_ensemble: For a bifidelity model, accurate runs of all members. `epsilon` is then
            theirs, and the bound is that of Theorem 2.3 or 2.4 in [2].
    """
    points = _checked_points(model, points)
    apply = _as_operator(operator, points)
    if full_ensemble is not None:
        check_ensembles(full_ensemble=full_ensemble)
    ensemble = model.ensemble if full_ensemble is None else full_ensemble
    images = apply(ensemble.members_at(points))
    targets, count = _as_targets(rhs, images), len(images)
    target = targets.mean(0) if ensemble.weights is None else ensemble.weights @ targets
    predicted = marginals(model._planned_regression().process(), points)[0]
    violation = (apply(predicted[None]) - target).norm()

    mean, features = ensemble.evaluate(points)
    # The maxima change nothing for a plain ensemble; they extend the proofs to the other kinds.
    epsilon = max((images - targets).norm(dim=-1).max(), (apply(mean[None]) - target).norm())
    scatter = (2 * epsilon * count**0.5 + (targets - target).norm()) / (count - 1) ** 0.5
    scatter = max(scatter, apply(features.mT).norm())
    deviations = ensemble.evaluate(model.train_inputs[0])[1].norm(dim=-1)

    if full_ensemble is None:
        bound = _bound(model, apply, points, target, epsilon, scatter * deviations.sum())
    else:
        lifting = _operator_bound(apply, points) * bifidelity_bounds(model, ensemble, points)[1]
        if isinstance(model, PhIK) and not isinstance(model.mean_module, Trend):
            model = _plain_phik(model, ensemble)
        bound = lifting + _bound(model, apply, points, target, epsilon, scatter * deviations.norm())
    return ConstraintCheck(float(violation), float(bound), float(epsilon))


@torch.no_grad()
def bifidelity_bounds(
    model: PhIK | CoPhIK, full_ensemble: Ensemble, points: ArrayLike | None = None
) -> BifidelityBounds:
    """Compare plain PhIK on a bifidelity ensemble and on the full one: [2], 2.1 and 2.2.

    `model` supplies the bifidelity ensemble, the data and the noise. `full_ensemble` holds accurate
    runs of all its members, in the same order. `points` are by default the nodes.
    """
    points = _checked_points(model, points)
    check_ensembles(full_ensemble=full_ensemble)
    X, y = model.train_inputs[0], model.train_targets
    ensembles = full_ensemble, model.ensemble
    high, lifted = (ensemble.members_at(torch.cat([X, points])) for ensemble in ensembles)
    if len(high) != len(lifted):
        raise InputError(f"full_ensemble has {len(high)} members; pass the same samples.")
    if any(ensemble.weights is not None or ensemble.taper is not None for ensemble in ensembles):
        raise InputError("These bounds need ensembles without weights or a taper; leave them off.")
    M, N = len(high), len(X)
    errors = high - lifted
    delta_1, delta_2 = errors[:, N:].norm(dim=-1).max(), errors.abs().max()

    # The names are those of equations 2.30 to 2.35.
    sd_H, sd_B = high.std(0), lifted.std(0)
    S_H, S_B, Delta_H, Delta_B = sd_H[:N].norm(), sd_B[:N].norm(), sd_H.max(), sd_B.max()
    sigma_H, residual, bessel = sd_H[N:].norm(), (y - lifted[:, :N].mean(0)).norm(), M / (M - 1)
    noise = model.likelihood.train_noise.diag()
    inverse_H, inverse_B = (_inverse_norm(u[:, :N].mT.cov() + noise) for u in (high, lifted))
    shared = 2 * math.sqrt(bessel * N) * inverse_B * residual
    C_1 = 1 + S_B * shared
    inner = 2 * math.sqrt(2 * bessel) * S_H.hypot(S_B) * inverse_H * residual + 1
    C_2 = sigma_H * (math.sqrt(N) * S_H * inverse_H * inner + shared)
    inner = Delta_H**2 * inverse_H + Delta_B**2 * inverse_B
    inner = inner + math.sqrt(N) * (Delta_H * Delta_B * inverse_H) ** 2
    C_3 = 2 * math.sqrt(2 * bessel) * Delta_H.hypot(Delta_B) * (1 + N * inner)

    exact, cheap = (_plain_phik(model, ensemble).predict(points) for ensemble in ensembles)
    mean_gap, variance_gap = (exact[0] - cheap[0]).norm(), (exact[1] - cheap[1]).abs().max()
    figures = mean_gap, C_1 * delta_1 + C_2 * delta_2, variance_gap, C_3 * delta_2
    return BifidelityBounds(*map(float, figures))


def _bound(
    model: PhIK | CoPhIK,
    apply: _Operator,
    points: Tensor,
    target: Tensor,
    epsilon: Tensor,
    images: Tensor,
) -> Tensor:
    """Bound the prior mean, the ensemble's update and the discrepancy's update in turn.

    `images` bounds the norm of `L k(., X) a` for the ensemble's `k` and any unit `a`.
    """
    X, y = model.train_inputs[0], model.train_targets
    ensemble, process = model.ensemble, model._planned_regression().process()
    prior, N = PriorMoments(model.mean_module, model.covar_module), len(X)
    rho = float(model.rho) if isinstance(model, CoPhIK) else 1.0
    everywhere = torch.cat([X, points])
    offset, basis = prior.trend(everywhere)
    prior_mean = offset + basis @ process.coefficients
    mean, features = ensemble.evaluate(everywhere)

    scale = 1.0 if isinstance(model, CoPhIK) and model.covar_module.keep_certain else rho
    bound = abs(scale) * epsilon + abs(1 - scale) * target.norm()
    bound = bound + apply((prior_mean - scale * mean)[None, N:]).norm()

    # Whatever the kernel holds beyond the ensemble's covariance: a discrepancy, or a taper.
    factor = rho**2 * (float(model.covar_module.widening) if isinstance(model, CoPhIK) else 1.0)
    low = factor * (features[:N] @ features.mT)
    rest = torch.zeros_like(low)
    if isinstance(model, CoPhIK) or ensemble.taper is not None:
        rest = prior.covariance(prior.embed(X), prior.embed(everywhere))
        rest = torch.where((rest - low).abs() > 1e-14 * low.abs().max(), rest - low, 0.0)
    second = rest[:, :N] + model.likelihood.train_noise.diag()
    residual = y - prior_mean[:N]
    if isinstance(process, RealizationProcess):
        members = torch.cat([ensemble.members_at(X), mean[None, :N]])
        anomaly = rho * (members[process.member] - mean[:N])
        first_size = _inverse_norm(low[:, :N]) * anomaly.norm()
        second_size = _inverse_norm(second) * (residual - anomaly).norm()
    else:
        first_size = second_size = _inverse_norm(low[:, :N] + second) * residual.norm()
    rest_images = apply(rest[:, N:]).norm(dim=-1).sum()
    return bound + factor * first_size * images + second_size * rest_images


def _inverse_norm(covariance: Tensor) -> Tensor:
    """The 2-norm of the inverse, with eigenvalues below rounding error raised to it."""
    values = torch.linalg.eigvalsh(covariance)
    return 1 / values[0].clamp_min(1e-16 * values[-1] + 1e-100)


def _plain_phik(model: PhIK | CoPhIK, ensemble: Ensemble) -> PhIK:
    noise = model.likelihood.train_noise
    return PhIK(model.train_inputs[0], model.train_targets, ensemble, train_Yvar=noise)


def _operator_bound(apply: _Operator, points: Tensor) -> float:
    """Bound the 2-norm by the geometric mean of the largest row and column sums."""
    index = torch.arange(len(points), device=points.device)
    rows, columns = points.new_zeros(()), 0.0
    for block in index.split(256):
        entries = apply((block.unsqueeze(-1) == index).to(points)).abs()
        rows, columns = rows + entries.sum(0), max(columns, float(entries.sum(1).max()))
    return math.sqrt(float(rows.max()) * columns)


def _checked_points(model: PhIK | CoPhIK, points: ArrayLike | None) -> Tensor:
    if not isinstance(model, PhIK | CoPhIK):
        raise InputError(f"model is a {type(model).__name__}; pass a PhIK or a CoPhIK.")
    plain = model._dataset.operator.pointwise and model._outcome.transform is None
    if not plain or model.ensemble.labels.geometry.variable is not None:
        raise InputError("The bounds are for one untransformed variable, observed at points.")
    if isinstance(model.process, Conditioned):
        raise InputError("model was conditioned on further observations; call its fit() first.")
    points, X = model.ensemble.points if points is None else points, model.train_inputs[0]
    if points is None:
        raise InputError("An ensemble made from a function has no nodes; pass points=.")
    return as_points(points, "points", X.shape[1], X.device)


def _as_operator(operator: ArrayLike, points: Tensor) -> _Operator:
    device = points.device
    if callable(operator):

        def apply(fields: Tensor) -> Tensor:
            images = [as_tensor(operator(u.clone()), "operator's result", device) for u in fields]
            return torch.stack(images).reshape(len(fields), -1)

        ramp = torch.arange(len(points), dtype=points.dtype, device=device).cos()
        once, twice = apply(torch.stack([ramp, -2 * ramp]))
        if not (twice + 2 * once).norm() <= 1e-5 * once.norm():
            raise InputError("operator is not linear; pass any constant term as rhs.")
        return apply

    sparse = scipy.sparse.issparse(operator)
    matrix = operator if sparse else torch.atleast_2d(as_tensor(operator, "operator", device))
    if matrix.ndim != 2 or matrix.shape[1] != len(points):
        raise InputError(f"operator has shape {tuple(matrix.shape)}; pass K x {len(points)}.")
    if sparse:
        return lambda fields: as_tensor(matrix @ fields.mT.cpu().numpy(), "operator", device).mT
    return lambda fields: (matrix @ fields.mT).mT


def _as_targets(rhs: ArrayLike, images: Tensor) -> Tensor:
    targets = as_tensor(rhs, "rhs", images.device)
    if targets.shape not in ((), images.shape[1:], images.shape):
        raise InputError(
            f"rhs has shape {tuple(targets.shape)}; pass a number, {images.shape[1]} values, or "
            f"{len(images)} x {images.shape[1]} with one row per member."
        )
    check_finite(torch.atleast_1d(targets), "rhs")
    check_finite(images.mT, "operator's result")
    return targets.expand_as(images)
