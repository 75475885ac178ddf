"""Learn a smooth prior from cheap simulations and a few accurate values.

The named families follow Algorithms 1 to 3 of El-Boukkouri, Garnier & Roustant, "Multifidelity
Gaussian process regression for solving nonlinear partial differential equations".
"""

import math
from itertools import combinations
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean, ZeroMean
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values, box_of, span_of
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.pde import metric
from mfgp_torch.pde.derivatives import smoothness
from mfgp_torch.pde.prior import CheapRuns, KrigingMean, Prior
from mfgp_torch.pde.sampling import sample_interior
from mfgp_torch.pde.smoothing import comparison_points, family_kernel, smooth_kernel

_PROBES, _DIRECTIONS = 6000, 100  # the most points and fields whose derivatives are read
_MEAN_NUGGET = 1e-4


def learn_prior(
    ensemble: Ensemble,
    X_high: ArrayLike,
    y_high: ArrayLike,
    use: str = "kernel",
    family: str | None = None,
    distance: str | None = None,
    *,
    noise: float | None = None,
    degree: int | None = None,
    points: ArrayLike | None = None,
    max_points: int = 400,
    resolve_mean: bool | None = None,
    calibrate: bool = True,
    priors: bool = True,
) -> Prior:
    """Learn a prior for `solve` from an ensemble of cheap runs and `n` accurate values.

    Args:
        use: What the ensemble informs. "kernel": the covariance. "mean+kernel": the mean is also
            the ensemble's, scaled and smoothed. "mean": that mean, with a kernel of the family
            fitted to what it leaves of `y_high`.
        family: By default "local": length scales that follow the runs' gradients and curvature.
            Any other is as for `smooth_kernel`, and so are `distance` and `degree`. Those two,
            `resolve_mean`, `calibrate=False` and `use="mean"` belong to the others, and make
            "gibbs" the default.
        noise: The variance of the errors in `y_high`; by default it is learned.
        points: Where to read the ensemble; by default its nodes, or for a function the box
            around `X_high`.
        max_points: The most points at which covariances are compared, or length scales set.
        resolve_mean: False lets a Gaussian correlation grow too long to represent the
            ensemble's mean. Runs may differ far more smoothly than each of them varies.
        calibrate: As for `Prior`.
        priors: Whether likelihoods are maximised under weak priors, as in the other models.
    """
    one_of(use, "use", ("kernel", "mean+kernel", "mean"))
    X = as_points(X_high, "X_high", check_ensemble(ensemble).dim).detach()
    y = as_values(y_high, "y_high", len(X), X.device).detach()
    if not len(X):
        raise InputError("X_high is empty; without data, use Prior(smooth_kernel(ensemble)).")
    tuned = (distance, degree, resolve_mean) != (None, None, None)
    papers = tuned or use == "mean" or not calibrate
    family = ("gibbs" if papers else "local") if family is None else family
    if family == "local" and papers:
        raise InputError(
            "family='local' takes no distance, degree, resolve_mean, calibrate=False or "
            "use='mean'; leave them out, or name another family."
        )
    if points is None and ensemble.points is None and (X.amin(0) < X.amax(0)).all():
        points = sample_interior(box_of(X), _PROBES if family == "local" else max_points)
    nodes, degree = comparison_points(ensemble, points, max_points), 1 if degree is None else degree
    gaussian = family_kernel("gaussian", nodes, degree)
    # Built first, so that a bad family is refused before any fitting.
    kernel = gaussian if family == "local" else family_kernel(family, nodes, degree)
    options: dict[str, Any] = {"noise": noise, "priors": priors, "average": False}
    model = CoPhIK(X, y, ensemble, covar_module=gaussian, **options).fit()

    # The paper's mean is zero, which would tie the result to the origin of the output's scale.
    level = ConstantMean().to(y).initialize(constant=y.mean())
    if family == "local":
        probes = comparison_points(ensemble, points, _PROBES)
        kernel, mean = _local_kernel(ensemble, probes, model.mean_module, max_points)
    else:
        mean = _smooth_mean(model.mean_module, nodes, priors)
    if use == "mean":
        rest = y - mean(X).detach()
        fitted = Kriging(X, rest, covar_module=kernel, mean_module=ZeroMean(), **options).fit()
        kernel = fitted.covar_module
    elif family != "local":
        # A Matern kernel can represent fine detail at any length scale.
        capped = resolve_mean is not False and math.isinf(smoothness(kernel))
        longest = mean.kernel.base_kernel.lengthscale.detach()[0] if capped else None
        options = {"degree": degree, "points": nodes, "max_points": max_points, "longest": longest}
        smooth = _nearest_kernel(ensemble, family, distance or "frobenius", options)
        smooth.outputscale = (model.rho**2 * smooth.outputscale).detach()
        kernel = smooth + model.covar_module.kernels[1]
    prior = Prior(kernel, level if use == "kernel" else mean, calibrate, adapt=True)
    values, errors = ensemble.evaluate(nodes)[0].detach(), ensemble.evaluate(X)[0].detach() - y
    prior.cheap = CheapRuns(mean, nodes, values, X.clone(), y.clone(), errors).requires_grad_(False)
    return prior


def _nearest_kernel(
    ensemble: Ensemble, family: str, distance: str, options: dict[str, Any]
) -> ScaleKernel:
    if "gibbs" not in family or "amplitude" in family:
        return smooth_kernel(ensemble, family, distance, **options)
    # Alone, Gibbs length scales would shrink wherever the members agree, to mimic low variance.
    smooth = smooth_kernel(ensemble, f"{family}+amplitude", distance, **options)
    variance = smooth(options["points"], diag=True).mean().detach()
    smooth.base_kernel = smooth.base_kernel.base_kernel
    return smooth.initialize(outputscale=variance)


@torch.no_grad()
def _local_kernel(
    ensemble: Ensemble, X: Tensor, rough: Mean, most: int
) -> tuple[Kernel, KrigingMean]:
    """A kernel that follows the runs' derivatives at `X`, and the `rough` mean kriged with it."""
    volumes, (mean, features) = metric.volumes_of(X), ensemble.evaluate(X)
    deviation = (volumes @ ((mean - volumes @ mean).square() + features.square().sum(1))).sqrt()
    if not deviation > 1e-13 * mean.abs().max():
        raise InputError("The members of ensemble are one constant, which shows no length scale.")
    gradients, hessians = (part / deviation for part in _differences(ensemble, X))
    lengths, demands = metric.demanded_metric(gradients, hessians, volumes)
    graded = metric.graded_kernel(X, lengths * span_of(X), demands, most)
    prior = metric.local_prior(graded, ZeroMean(), deviation)

    X = X[metric.farthest_points(X, metric.metric_of([prior], X), 2 * most)]
    values, matrix = rough(X), prior.covariance(X, X)
    matrix.diagonal().add_(_MEAN_NUGGET * deviation**2)
    weights = torch.linalg.solve(matrix, values - values.mean())
    return prior.covar_module, KrigingMean(prior.covar_module, X, weights, values.mean())


def _differences(ensemble: Ensemble, X: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences of the mean and the features on the unit cube, one node apart."""
    (lower, upper), width, nodes = box_of(X), span_of(X), ensemble.points
    steps = torch.full_like(X, 1e-3)
    if nodes is not None:
        axes = [column.unique() for column in nodes.T]
        if math.prod(map(len, axes)) <= 4 * len(nodes):  # a grid, which may be uneven
            for s, axis in enumerate(axes):
                cell = torch.bucketize(X[:, s].contiguous(), axis[1:-1])
                steps[:, s] = axis.diff()[cell] / width[s] if len(axis) > 1 else 0.5
        else:
            tree = KDTree((nodes / width).cpu().numpy())
            near = min(2 * X.shape[1] + 1, len(nodes))
            steps[:] = X.new_tensor(tree.query((X / width).cpu().numpy(), [near])[0])
        ensemble = ensemble.with_extrapolation()
    steps = steps.clamp(1e-9, 0.5)
    centres = X.clamp(lower + steps * width, upper - steps * width)

    def at(offset: Tensor) -> Tensor:
        return torch.column_stack(ensemble.evaluate(centres + offset * steps * width))

    # The leading directions among the members keep memory small.
    middle, units = at(0 * width), torch.ones_like(width).diag_embed()
    changes = torch.cat([(at(unit) - middle)[:: 1 + len(X) // 500] for unit in units])
    basis = torch.linalg.svd(changes, full_matrices=False).Vh[:_DIRECTIONS].T

    def second(offset: Tensor) -> Tensor:
        return (at(offset) + at(-offset) - 2 * middle) @ basis

    gradients = torch.stack([(at(unit) - at(-unit)) @ basis / 2 for unit in units], -1)
    hessians = torch.stack([second(unit) for unit in units], -1).diag_embed()
    for s, r in combinations(range(len(units)), 2):
        mixed = (second(units[s] + units[r]) - second(units[s] - units[r])) / 4
        hessians[..., s, r] = hessians[..., r, s] = mixed
    steps = steps.unsqueeze(1)
    return gradients / steps, hessians / (steps.unsqueeze(-1) * steps.unsqueeze(-2))


def _smooth_mean(rough: Mean, X: Tensor, priors: bool) -> KrigingMean:
    """Krige a mean from its values at `X`, with a Gaussian kernel and a learned nugget."""
    values, kernel = rough(X).detach(), family_kernel("gaussian", X, 1)
    model = Kriging(X, values, covar_module=kernel, priors=priors, average=False).fit()
    dense: Any = model.process
    return KrigingMean(model.covar_module, X, dense.weights, model.mean_module(X[:1])[0].detach())
