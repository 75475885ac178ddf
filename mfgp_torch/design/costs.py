"""What a run will cost, given the costs that have been observed."""

import torch
from torch import Tensor

from mfgp_torch.design.features import Placed, RunFeatures, same_source

_MOST_ROWS = 200
_UNITS = 100.0  # The prior variance of a factor that all sources share, such as a change of units.
_SIGNALS = (0.0, 0.05, 1.0)
_NOISES = (1e-6, 1e-3, 0.01, 0.1, 0.5)


class CostModel:
    """The stated costs times a factor, whose logarithm is a Gaussian process over the rows.

    Args:
        rows: The runs whose cost was observed.
        costs: Those costs.
    """

    def __init__(self, features: RunFeatures, rows: Tensor, costs: Tensor) -> None:
        rows, costs = rows[-_MOST_ROWS:], costs[-_MOST_ROWS:]
        self.features, self.stated, self.seen = features, features.fidelities.cost, features(rows)
        if not len(rows):
            return
        y, fits = (costs / self.stated(rows)).log()[:, None], []
        for signal in _SIGNALS:
            covariance = self._covariance(self.seen, self.seen, signal)
            for noise in _NOISES:
                factor = torch.linalg.cholesky(covariance + noise * torch.ones_like(y[:, 0]).diag())
                weights = torch.cholesky_solve(y, factor)
                evidence = -(y * weights).sum() / 2 - factor.diagonal().log().sum()
                fits.append((float(evidence), signal, noise, weights[:, 0]))
        _, self.signal, self.noise, self.weights = max(fits, key=lambda fit: fit[0])

    def expected(self, rows: Tensor) -> Tensor:
        """The median cost of each of `N` rows."""
        if not len(self.seen.unit):
            return self.stated(rows)
        parts = (
            self._covariance(self.features(p), self.seen, self.signal) for p in rows.split(1024)
        )
        return self.stated(rows) * torch.cat([part @ self.weights for part in parts]).exp()

    def allowance(self, rows: Tensor) -> Tensor:
        """What to set aside for each row: more than `expected`, as far as costs scatter."""
        scatter = self.noise**0.5 if len(self.seen.unit) and self.noise > _NOISES[0] else 0.0
        return self.expected(rows) * rows.new_tensor(2 * scatter).exp()

    def _covariance(self, a: Placed, b: Placed, signal: float) -> Tensor:
        same, weights = (
            same_source(a, b),
            a.unit.new_full((1, a.unit.shape[1]), 2 / a.unit.shape[1]),
        )
        shape = self.features.kernel(a, b, weights)[0] + (2 * a.unit - 1) @ (2 * b.unit - 1).T
        return _UNITS + same + signal * shape * (1 + same) / 2
