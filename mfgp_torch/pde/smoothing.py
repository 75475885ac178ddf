"""Replace an ensemble's covariance with the nearest kernel of a smooth family.

Step 2 and section 3.2 of El-Boukkouri, Garnier & Roustant; see `learning`.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values, box_of, span_of
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError, one_of, whole_number
from mfgp_torch.kernels.blend import log_scale
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel
from mfgp_torch.pde.prior import matern

_SMOOTHNESS = {"gaussian": math.inf, "matern32": 1.5, "matern52": 2.5, "matern72": 3.5}
_LONGEST = 10.0  # length scale, in widths of the box
_RIDGE, _SPECTRAL_POWER = 0.2, 64


def family_kernel(family: str, X: Tensor, degree: int) -> ScaleKernel:
    """An unfitted kernel of the family, for the box around `n x d` points."""
    parts = str(family).split("+")
    names = [part for part in parts if part not in ("gibbs", "amplitude")] or ["gaussian"]
    if len(names) > 1 or names[0] not in _SMOOTHNESS:
        raise InputError(
            f"family is {family!r}; pass one of {list(_SMOOTHNESS)}, 'gibbs' or 'amplitude', or "
            "join them as in 'gibbs+amplitude+matern52'."
        )
    nu, box = _SMOOTHNESS[names[0]], box_of(X)
    with torch.device(X.device):
        kernel = GibbsKernel(nu, degree, box) if "gibbs" in parts else matern(nu, X.shape[1])
        if "amplitude" in parts:
            kernel = AmplitudeKernel(kernel, degree, box)
        return ScaleKernel(kernel, outputscale_constraint=log_scale()).to(X)


def comparison_points(ensemble: Ensemble, points: ArrayLike | None, max_points: int) -> Tensor:
    """The given points or else the ensemble's nodes, thinned to `max_points`."""
    whole_number(max_points, "max_points", 2)
    X = check_ensemble(ensemble).points
    if points is not None:
        X = as_points(points, "points", ensemble.dim, None if X is None else X.device)
    if X is None or len(X) < 2:
        raise InputError("Pass points=, two or more places at which to compare covariances.")
    X = X.detach().unique(dim=0)
    # A random subset keeps some close pairs, which an even one would lose.
    rng = np.random.default_rng(0)
    return X if len(X) <= max_points else X[rng.choice(len(X), max_points, replace=False)]


def smooth_kernel(
    ensemble: Ensemble,
    family: str = "gaussian",
    distance: str = "frobenius",
    *,
    degree: int = 1,
    points: ArrayLike | None = None,
    max_points: int = 400,
    longest: ArrayLike | None = None,
) -> ScaleKernel:
    """Return the kernel of a family that is nearest to the ensemble's covariance.

    Args:
        family: "gaussian", "matern32", "matern52" or "matern72"; "gibbs" for a varying length
            scale; "amplitude" for a varying variance; or these joined by "+".
        distance: "frobenius", "spectral" or "procrustes".
        degree: That of the polynomials in `GibbsKernel` and `AmplitudeKernel`.
        points: Where to compare the covariances; by default the ensemble's nodes.
        max_points: More points than this are subsampled.
        longest: A ceiling on each input's length scale; by default ten times its range.
    """
    one_of(distance, "distance", ("frobenius", "spectral", "procrustes"))
    X = comparison_points(ensemble, points, max_points)
    with torch.no_grad():
        mean, features = ensemble.evaluate(X)
        covariance = features @ features.T * (ensemble.taper(X, X) if ensemble.taper else 1)
        size = covariance.norm()
        if not covariance.diagonal().max().sqrt() > 1e-13 * mean.abs().max():
            raise InputError("The members of ensemble do not differ; vary their parameters.")

    width = span_of(X)
    unit = (X - X.amin(0)) / width
    fitted = family_kernel(family, unit, degree).base_kernel
    ceiling = as_values(_LONGEST * width if longest is None else longest, "longest", len(width))
    if (ceiling <= 0).any():
        raise InputError(f"longest is {longest}; pass one positive length per input.")
    variance = _Fit(fitted, unit, covariance / size, distance, ceiling.to(width) / width).run()

    kernel = family_kernel(family, X, degree)
    vector_to_parameters(parameters_to_vector(fitted.parameters()), kernel.base_kernel.parameters())
    _correlation(kernel.base_kernel).lengthscale = _correlation(fitted).lengthscale.detach() * width
    return kernel.initialize(outputscale=variance * size)


def _correlation(kernel: Kernel) -> Kernel:
    return kernel.base_kernel if isinstance(kernel, AmplitudeKernel) else kernel


class _Fit:
    """Fits a kernel on the unit cube to a covariance of unit Frobenius norm."""

    def __init__(
        self, kernel: Kernel, X: Tensor, covariance: Tensor, distance: str, longest: Tensor
    ) -> None:
        self.kernel, self.X, self.covariance, self.distance = kernel, X, covariance, distance
        # Half the spacing along each input: the points cannot tell shorter length scales apart.
        gaps = torch.stack([column.unique().diff().nanmedian() for column in X.T]).nan_to_num()
        self.shortest = gaps.clamp_min(len(X) ** (-1 / X.shape[1]) / 4) / 2
        self.correlation = _correlation(kernel)
        self.longest = longest.maximum(self.shortest)
        self.log_adjustment = X.new_zeros((), requires_grad=True)
        self.variations = [p for name, p in kernel.named_parameters() if "variation" in name]
        if distance != "frobenius":
            values, vectors = torch.linalg.eigh(covariance)
            self.root = (vectors * values.clamp_min(0).sqrt())[:, values > 1e-10 * values[-1]]

    def run(self) -> Tensor:
        """Fit the kernel in place, and return its variance."""

        def start_at(length: float) -> float:
            self.correlation.lengthscale = self.shortest.clamp_min(length).minimum(self.longest)
            return float(self._compare()[0])

        with torch.no_grad():
            start_at(min((0.01, 0.03, 0.1, 0.3, 1.0), key=start_at))
        stationary = [self.correlation.raw_lengthscale, self.log_adjustment]
        _minimise(lambda: self._loss(0.0), stationary)
        if self.variations:
            # The penalty on variation grows with the share that the stationary fit explains.
            ridge = _RIDGE * max(1 - float(self._compare()[0].detach()), 0.01)
            _minimise(lambda: self._loss(ridge), stationary + self.variations)
        return self._compare()[1].detach()

    def _compare(self) -> tuple[Tensor, Tensor]:
        """The squared distance, as a share of that from zero, and the kernel's variance."""
        matrix = self.kernel.forward(self.X, self.X)
        if self.distance == "procrustes":
            overlap = torch.linalg.eigvalsh(self.root.T @ matrix @ self.root)
            variance = (overlap.clamp_min(1e-14 * overlap[-1]).sqrt().sum() / matrix.trace()) ** 2
            return 1 - variance * matrix.trace() / self.covariance.trace(), variance
        variance = (matrix * self.covariance).sum() / matrix.square().sum()
        if self.distance == "frobenius":
            return (variance * matrix - self.covariance).square().sum(), variance
        # The spectral norm has no closed form for the best variance.
        variance = variance * self.log_adjustment.exp()
        gaps = torch.linalg.eigvalsh(variance * matrix - self.covariance).abs().clamp_min(1e-30)
        # The largest gap has a kink at the optimum, where L-BFGS stalls; a high power has none.
        gap = ((_SPECTRAL_POWER * gaps.log()).logsumexp(0) / _SPECTRAL_POWER).exp()
        return (gap / self.root[:, -1].square().sum()) ** 2, variance

    def _loss(self, ridge: float) -> Tensor:
        lengths = typical = self.correlation.lengthscale
        if isinstance(self.correlation, GibbsKernel):
            lengths = self.correlation.local_lengthscale(self.X)
        excess = (self.shortest / lengths).log().relu() + (typical / self.longest).log().relu()
        penalty = 100 * excess.square().mean(0).sum()
        penalty = penalty + ridge * sum(p.square().sum() for p in self.variations)
        return (self._compare()[0].clamp_min(0) + 1e-12).log() + penalty


@torch.enable_grad()
def _minimise(loss: Callable[[], Tensor], parameters: list[Tensor]) -> None:
    named = {str(number): each for number, each in enumerate(parameters)}
    closure = ForwardBackwardClosure(loss, named)
    scipy_minimize(closure, named, dict.fromkeys(named, (-20, 20)), options={"maxfun": 150})
