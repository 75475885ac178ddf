"""A source as any smooth function of what lies below it and of the inputs.

The terms are those of Perdikaris, Raissi, Damianou, Lawrence and Karniadakis, "Nonlinear
information fusion algorithms for data-efficient multi-fidelity modelling".
"""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from mfgp_torch.priors.structures.base import Located, Normal, OwnSamples, Structure, per_sample


class Nonlinear(Structure):
    """Adds `scaled u u' k + (bent k + alone) k_u`, where `k_u` is a Gaussian kernel in `u`."""

    link = "nonlinear"
    log_odds = -0.7
    kernel_variance = Normal(-5.0, 4.0)

    def priors(self) -> dict[str, Normal]:
        variance = Normal(-3.0, 3.0).shifted(self.log_variance)
        return {
            "scaled": variance,
            "bent": variance,
            "alone": variance,
            "squared": Normal(-4.0, 3.0).shifted(self.log_variance),
            "length": Normal(0.5, 0.8),
        }

    def samples(self, draws: Mapping[str, np.ndarray], unit: float, to_k: np.ndarray) -> OwnSamples:
        scaled, bent, alone, squared = (
            np.exp(draws[name]) for name in ("scaled", "bent", "alone", "squared")
        )
        rate = np.exp(-2 * draws["length"])
        return OwnSamples(
            parameters=np.hstack([scaled * to_k, bent * to_k, alone * unit, rate]),
            curvature=unit * squared,
            slope_variance=unit * (scaled + bent * rate + alone * rate + 4 * squared),
        )

    @staticmethod
    def covariance(parameters: Tensor, k: Tensor, a: Located, b: Located) -> tuple[Tensor, Tensor]:
        scaled, bent, alone, rate = (per_sample(each, k.ndim) for each in parameters.T[:4])
        gap = a.u.unsqueeze(-1) - b.u.unsqueeze(-2)
        curve = (gap.square() * (-0.5 * rate)).exp() * (bent * k + alone)
        gain = scaled * b.u.unsqueeze(-2) * k
        return curve + gain * a.u.unsqueeze(-1), gain - rate * gap * curve

    @staticmethod
    def variance(parameters: Tensor, k: Tensor, a: Located) -> Tensor:
        scaled, bent, alone = (per_sample(each, k.ndim + 1) for each in parameters.T[:3])
        return (scaled * a.u.square() + bent) * k + alone
