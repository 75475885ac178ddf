"""Learn a smooth prior from cheap simulations and a few accurate values.

Algorithms 1 to 3 of El-Boukkouri, Garnier & Roustant, "Multifidelity Gaussian process regression
for solving nonlinear partial differential equations".
"""

import math
from typing import Any

import torch
from gpytorch.means import ConstantMean, Mean, ZeroMean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values, box_of
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.kernels.gibbs import GibbsKernel
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.pde.derivatives import smoothness
from mfgp_torch.pde.prior import KrigingMean, Prior
from mfgp_torch.pde.sampling import sample_interior
from mfgp_torch.pde.smoothing import comparison_points, family_kernel, smooth_kernel


def learn_prior(
    ensemble: Ensemble,
    X_high: ArrayLike,
    y_high: ArrayLike,
    use: str = "kernel",
    family: str = "gibbs",
    distance: str = "frobenius",
    *,
    noise: float | None = None,
    degree: int = 1,
    points: ArrayLike | None = None,
    max_points: int = 400,
    resolve_mean: bool = True,
    calibrate: bool = True,
    priors: bool = True,
) -> Prior:
    """Learn a prior for `solve` from an ensemble of cheap runs and `n` accurate values.

    Args:
        use: What the ensemble informs. "kernel": the covariance is `rho^2` times the smoothed
            ensemble covariance, plus a Gaussian discrepancy. "mean+kernel": the mean is also the
            ensemble's, scaled and smoothed. "mean": that mean, with a kernel of the family
            fitted to what it leaves of `y_high`.
        family: As for `smooth_kernel`; so are `distance`, `degree` and `max_points`.
        noise: The variance of the errors in `y_high`; by default it is learned.
        points: Where to read the ensemble; by default its nodes, or for a function the box
            around `X_high`.
        resolve_mean: Whether a Gaussian correlation is kept short enough to represent the
            ensemble's mean. Runs may differ far more smoothly than each of them varies.
        calibrate: As for `Prior`.
        priors: Whether likelihoods are maximised under weak priors, as in the other models.
    """
    one_of(use, "use", ("kernel", "mean+kernel", "mean"))
    X = as_points(X_high, "X_high", check_ensemble(ensemble).dim).detach()
    y = as_values(y_high, "y_high", len(X), X.device).detach()
    if not len(X):
        raise InputError("X_high is empty; without data, use Prior(smooth_kernel(ensemble)).")
    if points is None and ensemble.points is None and (X.amin(0) < X.amax(0)).all():
        points = sample_interior(box_of(X), max_points)
    nodes = comparison_points(ensemble, points, max_points)
    # Built first, so that a bad family is refused before any fitting.
    kernel = family_kernel(family, nodes, degree)
    gaussian = family_kernel("gaussian", nodes, degree)
    options: dict[str, Any] = {"noise": noise, "priors": priors, "average": False}
    model = CoPhIK(X, y, ensemble, covar_module=gaussian, **options).fit()

    mean: Mean = _smooth_mean(model.mean_module, nodes, priors)
    if use == "mean":
        rest = y - mean(X).detach()
        fitted = Kriging(X, rest, covar_module=kernel, mean_module=ZeroMean(), **options).fit()
        return Prior(fitted.covar_module, mean, calibrate, adapt=True)

    # A Matern kernel can represent fine detail at any length scale.
    capped = resolve_mean and math.isinf(smoothness(kernel))
    longest = mean.kernel.base_kernel.lengthscale.detach()[0] if capped else None
    # Alone, Gibbs length scales would shrink wherever the members agree, to mimic low variance.
    spare_amplitude = isinstance(kernel.base_kernel, GibbsKernel)
    fitted_family = f"{family}+amplitude" if spare_amplitude else family
    options = {"degree": degree, "points": nodes, "max_points": max_points, "longest": longest}
    smooth = smooth_kernel(ensemble, fitted_family, distance, **options)
    with torch.no_grad():
        variance = smooth.outputscale
        if spare_amplitude:
            variance = smooth(nodes, diag=True).mean()
            smooth.base_kernel = smooth.base_kernel.base_kernel
        smooth.outputscale = model.rho**2 * variance
    if use == "kernel":
        # The paper's mean is zero, which would tie the result to the origin of the output's scale.
        mean = ConstantMean().to(y).initialize(constant=y.mean())
    return Prior(smooth + model.covar_module.kernels[1], mean, calibrate, adapt=True)


def _smooth_mean(rough: Mean, X: Tensor, priors: bool) -> KrigingMean:
    """Krige a mean from its values at `X`, with a Gaussian kernel and a learned nugget."""
    values, kernel = rough(X).detach(), family_kernel("gaussian", X, 1)
    model = Kriging(X, values, covar_module=kernel, priors=priors, average=False).fit()
    dense: Any = model.process
    return KrigingMean(model.covar_module, X, dense.weights, model.mean_module(X[:1])[0].detach())
