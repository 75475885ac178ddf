"""The restricted likelihood of a source's rows, for many hyperparameter samples at once."""

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.fitting.hyperprior import Hyperprior
from mfgp_torch.solvers.dense_likelihood import NUGGET
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.mixture import SampledRows

_STEP = 0.01


class SampledLikelihood:
    """A `Density` of standard normal points, which the hyperprior turns into samples."""

    def __init__(self, hyperprior: Hyperprior, rows: SampledRows) -> None:
        self.hyperprior, self.rows = hyperprior, rows
        self.basis = rows.basis[:, rows.basis.any(0)]
        count, terms = self.basis.shape
        # With the trend's own volume taken out, this is the density of orthonormal contrasts.
        volume = LeastSquares(torch.nn.functional.pad(self.basis, (0, 1))).half_log_determinant
        self.constant = (count - terms) * np.log(2 * np.pi) / 2 - float(volume)
        self.constant += terms * np.log(hyperprior.best.unit)

    def _system(self, z: np.ndarray, structure: np.ndarray) -> tuple[Tensor, Tensor]:
        """The `P x n x n` covariances and `P x n` residuals of the rows."""
        samples = self.hyperprior.samples(z, structure)
        matrix = self.rows.covariance(samples, samples.slope)
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + NUGGET)
        return matrix, self.rows.residual(samples)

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
        whitened = trend.residual().unsqueeze(-1)
        target = (whitened @ whitened.mT - identity).flatten(1).unsqueeze(-1)
        gradient = changes @ target / 2 - moves @ whitened
        fisher = changes @ changes.mT / 2 + moves @ moves.mT
        both = torch.cat([gradient, fisher], -1).masked_fill(failed[:, None, None] > 0, 0)
        found = both.nan_to_num(0, 0, 0).cpu().numpy()
        # Capped, so that adding the prior's precision still makes it positive definite.
        scale = np.maximum(1, np.einsum("sii->si", found[..., 1:]) / 1e10) ** -0.5
        return found[..., 0] * scale**2, found[..., 1:] * scale[:, None] * scale[..., None]
