"""The uncertainty of how an error shrinks towards a target fidelity, by the delta method."""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_torch.priors.moments import Part, chunk_rows
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import Extended, Process, Projection, whiten

_FACTOR = 2.0
"""On the deviation, which taking the slopes and the kernels as known leaves too small."""


class DeltaMethod(Extended):
    """`base`, with the variance that a `ConvergenceKernel`'s regressors add to the best `fit`."""

    def __init__(self, base: Process, fit: DenseProcess, sds: Tensor, fixed: list[int]) -> None:
        self.base, self.prior, self.rows, self.seen = base, fit.prior, fit.rows.embedding, fit.seen
        self.context, self.width = (sds, fit.X, fixed), base.width + fit.width
        self.alpha, self.count = fit.weights.unsqueeze(-1), fit.trend.basis.shape[1]
        design = torch.cat([self._at(x)[0] for x in fit.X.split(chunk_rows(fit.width))])
        # The trend comes first and has no prior; `base` already holds its share of the variance.
        ridge = torch.ones_like(design[0]).diag()[self.count :]
        regression = LeastSquares.of(fit.factor, design, torch.zeros_like(design[:, 0]), ridge)
        self.factor = regression.factor
        orthonormal = whiten(self.factor, regression.basis)[:, self.count :]
        self.weights = torch.linalg.solve_triangular(fit.factor.T, orthonormal, upper=True)

    def _at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The trend's regressors and the kernel's, and the prior covariance with the rows."""
        prior, fields, cross = self.prior, [], X.new_zeros(())
        for j, (loading, x) in enumerate(prior.embed(X)):
            term = prior.term_of(j, Part(torch.ones_like(loading), x), self.rows[j])
            fields.append(term @ self.alpha * (prior.amplitudes[j] or 1.0))
            cross = cross + loading * term
        own = prior.kernel.regressors(X, fields, *self.context)
        return torch.cat([prior.trend(X)[1][..., self.seen], own], -1), cross

    def project(self, X: Tensor) -> Projection:
        base, (design, cross) = self.base.project(X), self._at(X)
        root = whiten(self.factor, design)[..., self.count :] - cross @ self.weights
        return replace(base, added=[*base.added, _FACTOR * root])
