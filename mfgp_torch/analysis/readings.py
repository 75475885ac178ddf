"""The likelihood of readings that are `emulator(x, parameters) + discrepancy(x) + noise`.

Each output has three standard normal nuisances: the discrepancy's size, its length, and the noise.
"""

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.analysis.emulator import Emulator
from mfgp_torch.data.distributions import UncertainInputs
from mfgp_torch.kernels.matern import Matern
from mfgp_torch.models.transforms import Pair
from mfgp_torch.solvers.process import stable_cholesky, whiten

_DISCREPANCY, _NOISE, _NOISE_SD = 0.3, 0.03, 2.0
"""Priors, in spreads of the output. The discrepancy's deviation is exponential with the first as
its mean, and the noise's is log-normal about the second."""
_LENGTH, _LENGTH_SD = 0.6, 0.7
_ELEMENTS = 4096


class Readings:
    """The likelihood of `n x m` readings at `n` conditions, in the units of the processes."""

    def __init__(
        self,
        emulator: Emulator,
        prior: UncertainInputs,
        places: list[int],
        x: Tensor,
        Y: Tensor,
        noise: Tensor | None,
        discrepancy: bool,
    ) -> None:
        self.emulator, self.prior, self.x, self.discrepancy = emulator, prior, x, discrepancy
        self.free = [k for k in range(len(emulator.inputs)) if k not in places]
        self.order = np.argsort([*self.free, *places]).tolist()
        unit = qmc.Sobol(len(prior.varying), seed=emulator.rng).random(32)
        points = self.points(x, prior(unit))
        emulator.check_reach(points.flatten(0, 1))
        self.present, filled = ~Y.isnan().T, Y.where(~Y.isnan(), Y.nanmedian(0).values)
        self.y = emulator.transformed(filled, points[0]).T
        self.noise = None
        if noise is not None:
            gains = torch.func.grad(lambda Y: emulator.transformed(Y, points[0]).sum())(filled)
            self.noise = (noise * gains.square()).T
        # The readings may hardly vary, so their unit is what the emulator can give there.
        spread = emulator.joint(points)[0].transpose(0, 1).flatten(1).std(1)
        self.spread = spread.maximum(1e-6 * self.y.abs().amax(1)).clamp_min(1e-100)[:, None]
        lower, upper = emulator.x[:, self.free].aminmax(dim=0) if self.free else (x[0], x[0])
        self.span = (upper - lower).where(upper > lower, 1.0)

    def points(self, x: Tensor, parameters: Tensor) -> Tensor:
        """The `P x n x d` inputs of the emulator."""
        parts = x.expand(len(parameters), -1, -1), parameters[:, None].expand(-1, len(x), -1)
        return torch.cat(parts, -1)[..., self.order]

    def moments(self, parameters: np.ndarray, x: Tensor | None = None) -> Pair:
        points = self.points(self.x if x is None else x, self.prior(ndtr(parameters)))
        parts = [
            self.emulator.joint(each) for each in points.split(max(_ELEMENTS // points.shape[1], 1))
        ]
        mean, matrix = map(torch.cat, zip(*parts, strict=True))
        return mean, matrix

    def bias(self, nuisances: np.ndarray, x: Tensor) -> Tensor | float:
        """The discrepancy's `P x m x n x n` covariance."""
        if not self.discrepancy:
            return 0.0
        gaps = ((x[:, None] - x) / self.span).square()
        for k, place in enumerate(self.free):
            if self.emulator.inputs[place].labels:
                gaps[..., k] = (gaps[..., k] > 0) / 2
        sizes = -_DISCREPANCY * x.new_tensor(log_ndtr(nuisances[..., :1])) * self.spread
        lengths = _LENGTH * max(len(self.free), 1) ** 0.5 * np.exp(_LENGTH_SD * nuisances[..., 1])
        exponent = -0.5 * gaps.sum(-1) / x.new_tensor(lengths**2)[..., None, None]
        return sizes.square().unsqueeze(-1) * Matern(exponent, 2.5).value()

    def noises(self, nuisances: np.ndarray) -> Tensor:
        """`P x m x n` variances."""
        if self.noise is not None:
            return self.noise.expand(len(nuisances), -1, -1)
        learned = _NOISE * self.spread * self.y.new_tensor(np.exp(_NOISE_SD * nuisances[..., 2:]))
        return learned.square().expand(-1, -1, len(self.x))

    def whitened(self, moments: Pair, nuisances: np.ndarray) -> Pair:
        """The Cholesky factors of the readings' covariances, and their whitened misfits."""
        matrix = moments[1] + self.bias(nuisances, self.x) + self.noises(nuisances).diag_embed()
        # A missing reading stands apart from the others, and is met exactly.
        both, unit = self.present[..., None] & self.present[:, None], self.spread.square()
        matrix = matrix * both + (unit * (~self.present + 1e-12)).diag_embed()
        factor = stable_cholesky(matrix, unit.expand(matrix.shape[:-1]))
        return factor, whiten(factor, ((self.y - moments[0]) * self.present).unsqueeze(-2))[
            ..., 0, :
        ]

    def __call__(self, moments: Pair, nuisances: np.ndarray) -> np.ndarray:
        factor, misfits = self.whitened(moments, nuisances)
        costs = misfits.square() / 2 + factor.diagonal(dim1=-2, dim2=-1).log()
        return -costs.sum(-1).cpu().numpy()
