"""The exact posterior of a low-rank kernel, in the space of its weights."""

import torch
from torch import Tensor

from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import Process, Projection, whiten

# Exact data outside the span of the features are fitted by least squares under this much noise.
_NUGGET = 1e-14


class LowRankProcess(Process):
    """Regression on an ensemble's features, in O(n rank min(n, rank)).

    Least squares by QR stays accurate at zero noise and with more points than the rank, where
    both the dense factorisation and Woodbury's identity lose most of their digits. A trend is
    estimated by generalised least squares, and then treated as known.
    """

    def __init__(self, prior: PriorMoments, X: Tensor, y: Tensor, noise: Tensor) -> None:
        self.prior = prior
        features = prior.embed(X)[0].loading
        offset, basis = prior.trend(X)
        self.seen = basis.any(0)
        basis = basis[:, self.seen]
        self.width, self.span = features.shape[-1], None
        if self.width > max(1024, len(X)):  # The data inform only the span of their own features.
            self.span = torch.linalg.qr(features.mT).Q
            features = features @ self.span
        rank = features.shape[-1]
        typical = torch.maximum(features.square().sum(-1).mean(), (y - offset).square().mean())
        weights = (noise + _NUGGET * typical + 1e-200).rsqrt().unsqueeze(-1)
        rows = weights * torch.cat([features, basis, (y - offset).unsqueeze(-1)], -1)
        ridge = torch.eye(rank, rows.shape[-1] - 1, dtype=X.dtype, device=X.device)
        regression = LeastSquares(rows, ridge)
        self.weights, self.coefficients = regression.coefficients().tensor_split([rank])
        self.root = whiten(regression.factor[:rank, :rank], ridge[:, :rank])

    def project(self, X: Tensor) -> Projection:
        features = self.prior.embed(X)[0].loading
        offset, basis = self.prior.trend(X)
        seen = features if self.span is None else features @ self.span
        mean = offset + basis[..., self.seen] @ self.coefficients + seen @ self.weights
        unseen = [] if self.span is None else [features - seen @ self.span.mT]
        return Projection(mean, None, added=[seen @ self.root, *unseen])
