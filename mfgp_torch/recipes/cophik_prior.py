"""The mean and kernel of `CoPhIK`."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.taper import KernelTaper
from mfgp_torch.fitting import defaults
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.kernels.spatial import spatial_kernel, spherical_kernel
from mfgp_torch.means import Trend
from mfgp_torch.recipes.physics import node_moments
from mfgp_torch.records import StateDict

_AGREEMENT = 1e-4
"""The least share of the typical variance that the members count as having at a point."""


class CoPhIKKernel(SeparableKernel):
    """`widening rho^2 k_ensemble + w(x) w(x') k_discrepancy`.

    A simulator is usually most wrong where it is least certain. So the discrepancy's amplitude is
    `w = 1 - tracking + tracking sqrt(spread(x) / typical)`, where `typical` holds each variable's
    usual spread; if that is None, so is `tracking`. `keep_certain` has a `fade` instead.

    `widening` is 1, unless a file of format 1 gave another. With several variables,
    each has a discrepancy and then each a constant kernel for its offset.
    """

    fade: Tensor
    widening: Tensor
    typical: Tensor | None
    tracking: Parameter | None

    def __init__(
        self,
        ensemble: Ensemble,
        discrepancies: Sequence[Kernel],
        fade: Tensor,
        typical: Tensor | None = None,
    ) -> None:
        super().__init__([EnsembleKernel(ensemble), *discrepancies], 1, None)
        self.rho = Parameter(fade.new_ones(()))
        tracking = None if typical is None else Parameter(fade.new_tensor(defaults.TRACKING.mean))
        self.register_parameter("tracking", tracking)
        self.keep_certain, self.variable = bool(fade.any()), ensemble.labels.geometry.variable
        self.register_buffer("fade", fade)
        self.register_buffer("widening", fade.new_ones(()))
        self.register_buffer("typical", typical)

    def weights(self, x: Tensor) -> Tensor:
        """For each variable, at `... x n x d` points: 0 on the others, and 1 unless it fades."""
        own = torch.ones_like(x[..., :1])
        if self.variable is not None:
            numbers = torch.arange(len(self.kernels) // 2, device=x.device)
            own = own * (x[..., self.variable, None].long() == numbers)
        if not self.keep_certain:
            return own
        spread = self.kernels[0].features(x).norm(dim=-1, keepdim=True)
        return own * spread / torch.hypot(spread, self.fade)

    def excess(self, x: Tensor) -> Tensor:
        """What `tracking` multiplies, for each variable."""
        assert self.typical is not None
        features = self.kernels[0].features(x)
        variance = torch.linalg.vecdot(features, features).unsqueeze(-1)
        return (variance / self.typical**2 + _AGREEMENT).sqrt().sqrt() - 1

    def _loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        factor = self.rho * self.widening.sqrt() * torch.ones_like(x[..., :1])
        weights = amplitudes = self.weights(x)
        if self.tracking is not None:
            amplitudes = weights * (1 + self.tracking * self.excess(x))
        offsets = () if self.variable is None else weights.split(1, -1)
        return [factor, *amplitudes.split(1, -1), *offsets]

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: object) -> None:
        # One that was fitted without tracking or a learned taper keeps its predictions.
        keys = "".join(key for key in state_dict if key.startswith(prefix))
        if keys and prefix + "tracking" not in state_dict:
            self.tracking = self.typical = None
        ensemble = self.kernels[0].ensemble
        if keys and isinstance(ensemble.taper, KernelTaper) and ".taper." not in keys:
            ensemble.taper = None
        super()._load_from_state_dict(state_dict, prefix, *args)


class CoPhIKMean(Trend):
    """`rho mean_ensemble + constant`; with `keep_certain`, `mean_ensemble + w(x) constant`."""

    def __init__(self, data: TrainingData, kernel: CoPhIKKernel) -> None:
        # Scaling about the ensemble's own level keeps an offset in the data out of the constant.
        ensemble = kernel.kernels[0].ensemble
        level = ensemble.mean_at(data.X).mean(0, keepdim=True)
        level = level if kernel.variable is None else node_moments(ensemble, data.X)[0]
        super().__init__(data.X, kernel.variable, level, data.spreads)
        self.kernel = kernel

    def pattern(self, X: Tensor) -> Tensor:
        """What `rho` multiplies, `... x n x 1`."""
        departure = self.kernel.kernels[0].ensemble.mean_at(X) - super().offset(X)
        return departure.unsqueeze(-1) * (not self.kernel.keep_certain)

    def regressors(self, X: Tensor) -> Tensor:
        """What an averaged model gives standard normal coefficients, for the error in `rho`."""
        return defaults.ENSEMBLE_FACTOR.sd * self.pattern(X)

    def offset(self, X: Tensor) -> Tensor:
        mean, level = self.kernel.kernels[0].ensemble.mean_at(X), super().offset(X)
        return mean if self.kernel.keep_certain else level + self.kernel.rho * (mean - level)

    def basis(self, X: Tensor) -> Tensor:
        # An offset that could be anything would hide a variable's level from the others.
        return self.spreads * self.kernel.weights(X) * (self.kernel.variable is None)


def as_field(data: TrainingData, ensemble: Ensemble) -> TrainingData:
    """The data, with the spreads of the field itself and the inputs that scale its lengths.

    Footprints count with all their points, and an input that never varies with the domain's range.
    """
    x, bounds = data.operator.support(data.x), ensemble.bounds
    if bounds is not None and (fixed := x.std(0, correction=0) < 1e-9 * bounds.diff(dim=0)).any():
        x = torch.cat([x.where(~fixed, end) for end in torch.cat([bounds, bounds.mean(0)[None]])])
    return data._replace(x=x, spreads=data.spreads / data.typical_size)


def field_kernel(data: TrainingData, ensemble: Ensemble, spread: Tensor) -> Kernel:
    """The default kernel, with distances as the ensemble's inputs call for."""
    if ensemble.labels.geometry == (None,) * 3:
        return spatial_kernel(None, data, spread**2)
    return spherical_kernel(ensemble.labels.geometry, data.x, spread**2)
