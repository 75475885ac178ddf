"""What a run will cost, given the costs that have been observed."""

import math

import torch
from torch import Tensor

from mfgp_torch.design.failures import RunKernel
from mfgp_torch.design.policy import Policy

_MOST_ROWS = 200
_UNITS = 100.0  # The prior variance of a factor that all sources share, such as a change of units.
_SIGNALS = (0.0, 0.05, 1.0)
_NOISES = (1e-6, 1e-3, 0.01, 0.1, 0.5)


class CostModel:
    """The stated costs times a factor, whose logarithm is a Gaussian process over the rows."""

    def __init__(self, policy: Policy, rows: Tensor, observed: list[float]) -> None:
        self.stated, self.margin = policy.fidelities.cost, 1.0
        self.rows = rows = rows[-_MOST_ROWS:]
        if not len(rows):
            return
        self.kernel = RunKernel(policy, rows)
        y, fits = (rows.new_tensor(observed[-_MOST_ROWS:]) / self.stated(rows)).log()[:, None], []
        for signal in _SIGNALS:
            covariance = self._covariance(rows, signal)
            for noise in _NOISES:
                factor = torch.linalg.cholesky(covariance + noise * torch.ones_like(y[:, 0]).diag())
                weights = torch.cholesky_solve(y, factor)
                evidence = -(y * weights).sum() / 2 - factor.diagonal().log().sum()
                fits.append((float(evidence), signal, noise, weights[:, 0]))
        _, self.signal, noise, self.weights = max(fits, key=lambda fit: fit[0])
        self.margin = math.exp(2 * noise**0.5) if noise > _NOISES[0] else 1.0

    def expected(self, rows: Tensor) -> Tensor:
        """The median cost of each of `N` rows."""
        if not len(self.rows):
            return self.stated(rows)
        parts = [self._covariance(part, self.signal) @ self.weights for part in rows.split(1024)]
        return self.stated(rows) * torch.cat(parts).exp()

    def allowance(self, rows: Tensor) -> Tensor:
        """What to set aside for each row: more than `expected`, as far as costs scatter."""
        return self.margin * self.expected(rows)

    def _covariance(self, rows: Tensor, signal: float) -> Tensor:
        a, b = self.kernel.unit(rows), self.kernel.unit(self.rows)
        smooth, same = self.kernel(rows, self.rows, a.new_full((1, a.shape[1]), 2 / a.shape[1]))
        shape = smooth[0] + (2 * a - 1) @ (2 * b - 1).T
        return _UNITS + same + signal * shape * (1 + same) / 2
