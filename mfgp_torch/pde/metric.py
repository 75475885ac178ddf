"""Local length scales from a field's gradients and curvature, and points that follow them.

A *metric* is a `d x d` matrix, the inverse square of the length scales at a point, as in
anisotropic mesh adaptation.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from scipy.spatial import KDTree
from torch import Tensor, nn

from mfgp_torch.data.arrays import span_of
from mfgp_torch.kernels.blend import log_scale
from mfgp_torch.kernels.gibbs import GibbsKernel
from mfgp_torch.kernels.paciorek import DECAY, PaciorekKernel, squared_distances
from mfgp_torch.pde.prior import Prior, stationary_prior

_CURVATURE_WEIGHT = 0.5
_GRADATION = 0.7  # How fast length scales grow with the distance from a front.
STATIONARY_DEVIATION = 20.0  # over that of the local term


def demanded_metric(gradients: Tensor, hessians: Tensor, volumes: Tensor) -> tuple[Tensor, Tensor]:
    """The `d` background length scales that fields ask for, and `n` metrics in those units.

    The derivatives of `k` standardised fields on the unit cube have shapes `n x k x d` and
    `n x k x d x d`. The metric is `sum g g' + (sum H H)^(1/2) / 2`, summed over the fields.
    """
    values, vectors = torch.linalg.eigh(torch.einsum("nkab,nkbc->nac", hessians, hessians))
    curvature = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ vectors.mT
    demands = gradients.mT @ gradients + _CURVATURE_WEIGHT * curvature
    # The mean demand as a floor leaves the smooth parts a fixed share of the points.
    floor = 1 + volumes @ demands.diagonal(dim1=-2, dim2=-1).sqrt()
    return 1 / floor, demands / floor.outer(floor)


def graded_kernel(X: Tensor, lengths: Tensor, demands: Tensor, most: int = 400) -> PaciorekKernel:
    """A kernel of at most `most` peaks, whose smooth metric about meets the demands at `X`."""
    identity = torch.ones_like(lengths).diag_embed()
    largest, order = torch.linalg.eigvalsh(demands)[:, -1].sort(descending=True, stable=True)
    sharp = order[: max(int((largest > 1).sum()), 1)]
    metrics = (identity + demands[sharp]) / lengths.outer(lengths)
    chosen = farthest_points(X[sharp], metrics, most, apart=0.5)
    centres, peaks = X[sharp][chosen], demands[sharp][chosen]
    falloffs = _GRADATION**2 * metrics[chosen]
    # Peaks overlap, so each is scaled by the share of their sum that its own place demands.
    shares = (1 + squared_distances(centres, centres, falloffs)) ** -DECAY
    root = torch.linalg.cholesky(identity + torch.tensordot(shares, peaks, 1)).inverse()
    peaks = peaks * torch.linalg.eigvalsh(root @ peaks @ root.mT)[:, -1, None, None]
    return PaciorekKernel(lengths, centres, falloffs, peaks).requires_grad_(False)


def local_prior(kernel: PaciorekKernel, mean: nn.Module, deviation: Tensor) -> Prior:
    """A stationary term for the smooth part of a solution, and the kernel for its fronts.

    Alone, the kernel finds a smooth function improbable wherever its length scales change.
    """
    size = STATIONARY_DEVIATION * deviation
    smooth = stationary_prior(kernel.lengthscale[0], math.inf, 0 * size, size).covar_module
    with torch.device(deviation.device):
        local = ScaleKernel(kernel, outputscale_constraint=log_scale()).to(deviation)
        local.outputscale = deviation**2
        return Prior(smooth + local, mean, calibrate=True, adapt=True)


def local_kernels(priors: Sequence[Prior]) -> list[PaciorekKernel]:
    parts = (part for prior in priors for part in prior.covar_module.modules())
    return [part for part in parts if isinstance(part, PaciorekKernel)]


def metric_of(priors: Sequence[Prior], X: Tensor) -> Tensor:
    """The mean metric of the priors' varying kernels at `n x d` points, or else the first's."""
    metrics = [torch.cat([k.metric(x) for x in X.split(256)]) for k in local_kernels(priors)]
    for part in (part for prior in priors for part in prior.covar_module.modules()):
        if isinstance(part, GibbsKernel):
            columns = slice(None) if part.active_dims is None else part.active_dims
            lengths = priors[0].lengthscale(X[0]).repeat(len(X), 1)
            lengths[:, columns] = part.local_lengthscale(X[:, columns])
            metrics.append(lengths.pow(-2).diag_embed())
    metrics = metrics or [priors[0].lengthscale(X[0]).pow(-2).expand_as(X).diag_embed()]
    return torch.stack(metrics).mean(0)


def near_peaks(priors: Sequence[Prior], count: int, seed: int = 0) -> list[Tensor]:
    """Random points for each local kernel, from right on its peaks to far out on their flanks."""
    rng, draws = np.random.default_rng(seed), []
    for kernel in (kernels := local_kernels(priors)):
        size, (total, dim) = count // len(kernels), kernel.centres.shape
        peaks, roots = rng.integers(total, size=size), torch.linalg.cholesky(kernel.falloffs)
        offsets = rng.normal(size=(size, 1, dim)) * np.exp(rng.uniform(-1.5, 1.5, (size, 1, 1)))
        steps = roots.new_tensor(offsets) @ roots.inverse()[peaks]
        draws.append(kernel.centres[peaks] + steps[:, 0])
    return draws


def farthest_points(
    X: Tensor, metrics: Tensor, count: int, apart: float = 0.0, kept: int = 0
) -> list[int]:
    """Up to `count` rows, each the farthest in its own metric from those before it.

    It starts with the first `kept` rows, and stops once all are within `apart` of a chosen one.
    """
    roots = np.ascontiguousarray(torch.linalg.cholesky(metrics).permute(2, 1, 0).cpu().numpy())
    points = np.ascontiguousarray((X - X[0]).T.cpu().numpy())
    own, gaps, chosen = (roots * points).sum(1), np.full(len(X), np.inf), list[int]()
    while len(chosen) < count and (len(chosen) < kept or gaps.max() > apart**2):
        chosen.append(len(chosen) if len(chosen) < kept else int(gaps.argmax()))
        steps = own - points[:, chosen[-1]] @ roots
        np.minimum(gaps, np.einsum("sn,sn->n", steps, steps), out=gaps)
        gaps[chosen[-1]] = 0
    return chosen


def volumes_of(X: Tensor) -> Tensor:
    """Each point's share of the domain, from the distance to its neighbours."""
    unit = ((X - X[0]) / span_of(X)).cpu().numpy()
    radii = KDTree(unit).query(unit, [min(4 * X.shape[1] + 1, len(X))])[0][:, 0]
    volumes = X.new_tensor(radii).clamp_min(1e-12) ** X.shape[1]
    return volumes / volumes.sum()
