"""The posterior of Algorithm 1 in Yang, Barajas-Solano, Tartakovsky and Tartakovsky,
"Physics-Informed CoKriging"."""

import torch
from torch import Tensor

from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import ROUNDING, Process, Projection, stable_cholesky, whiten

# Members lie in the ensemble's span, so this only has to cover a singular covariance.
_NUGGET = 1e-12


class RealizationProcess(Process):
    """CoPhIK given the data and, as low-fidelity data at the same points, the likeliest member.

    Given that member the two terms of the kernel are independent, so this is PhIK on the member
    plus kriging on what it leaves of the data. As in the paper, the constant is treated as known.
    """

    def __init__(
        self, prior: PriorMoments, X: Tensor, y: Tensor, noise: Tensor, mean_as_member: bool
    ) -> None:
        self.prior, self.width = prior, 2 * len(X)
        self.embedding = prior.embed(X)
        low, discrepancy = (prior.term(j, self.embedding, self.embedding) for j in (0, 1))
        reference = (low.diagonal().mean() * _NUGGET / ROUNDING).expand(len(X))
        self.factors = stable_cholesky(low, reference), stable_cholesky(discrepancy + noise.diag())

        offset, basis = prior.trend(X)
        # Where the discrepancy has faded at every row, its constant stays at zero.
        trend = LeastSquares.of(self.factors[1], basis, y - offset, X.new_full((1, 1), 1e-50))
        self.coefficients, residual = trend.coefficients(), trend.residual()

        ensemble = prior.leaves[0].ensemble
        anomalies = prior.kernel.rho * (ensemble.members_at(X) - ensemble.mean_at(X))
        if mean_as_member:
            anomalies = torch.cat([anomalies, torch.zeros_like(anomalies[:1])])
        low, discrepancy = (whiten(factor, anomalies) for factor in self.factors)
        candidates = low, residual - discrepancy
        self.member = int(torch.cat(candidates, -1).square().sum(-1).argmin())
        self.residuals = [part[self.member] for part in candidates]

    def project(self, X: Tensor) -> Projection:
        embedding = self.prior.embed(X)
        offset, basis = self.prior.trend(X)
        mean, explained = offset + basis @ self.coefficients, []
        for index, (factor, residual) in enumerate(zip(self.factors, self.residuals, strict=True)):
            explained.append(whiten(factor, self.prior.term(index, embedding, self.embedding)))
            mean = mean + explained[-1] @ residual
        return Projection(mean, embedding, explained)
