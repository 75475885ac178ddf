"""A Gaussian correlation whose length scales, and their directions, vary from place to place.

Paciorek & Schervish, "Nonstationary covariance functions for Gaussian process regression".
"""

from typing import Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from mfgp_torch.kernels.blend import log_scale
from mfgp_torch.records import Record, storable

DECAY = 1.5
"""With this power, length scales grow in proportion to the distance from a line of peaks."""


@storable("PaciorekKernel", part=True)
class PaciorekKernel(Kernel):
    """The Gibbs kernel with a full matrix of length scales, which can lie along an oblique front.

    In units of `lengthscale`, the inverse square of that matrix is the metric
    `I + sum_j peaks[j] (1 + r_j' falloffs[j] r_j)^-DECAY`, where `r_j = x - centres[j]`.

    Args:
        lengthscale: The `d` length scales far from every centre.
        centres: `J x d` points.
        falloffs, peaks: `J x d x d` positive semidefinite matrices.
    """

    has_lengthscale, is_stationary = True, False

    def __init__(self, lengthscale: Tensor, centres: Tensor, falloffs: Tensor, peaks: Tensor):
        with torch.device(centres.device):
            super().__init__(ard_num_dims=centres.shape[1], lengthscale_constraint=log_scale())
        self.to(centres).lengthscale = lengthscale
        self.centres, self.falloffs, self.peaks = map(nn.Buffer, (centres, falloffs, peaks))

    def metric(self, x: Tensor) -> Tensor:
        """The inverse square of the length scales at `... x d` points: `... x d x d`."""
        return self._relative_metric(x) / (self.lengthscale.mT * self.lengthscale)

    def local_lengthscale(self, x: Tensor) -> Tensor:
        """The length scale along each input at `... x d` points, in the same shape."""
        return self.metric(x).diagonal(dim1=-2, dim2=-1).rsqrt()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        first, second = (self._relative_metric(x).inverse() for x in (x1, x2))
        if not diag:
            x1, first = x1.unsqueeze(-2), first.unsqueeze(-3)
            x2, second = x2.unsqueeze(-3), second.unsqueeze(-4)
        mean, step = (first + second) / 2, (x1 - x2) / self.lengthscale[0]
        squared_distance = (step * torch.linalg.solve(mean, step.unsqueeze(-1))[..., 0]).sum(-1)
        overlap = (first.logdet() + second.logdet()) / 4 - mean.logdet() / 2
        return (overlap - squared_distance / 2).exp()

    def _relative_metric(self, x: Tensor) -> Tensor:
        shares = (1 + squared_distances(x, self.centres, self.falloffs)) ** -DECAY
        return torch.ones_like(x).diag_embed() + torch.tensordot(shares, self.peaks, 1)

    def _to_record(self) -> Record:
        arguments = {"centres": self.centres, "falloffs": self.falloffs, "peaks": self.peaks}
        return {"arguments": arguments, "log_lengthscale": self.raw_lengthscale}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        kernel = cls(record["log_lengthscale"].detach().exp(), **record["arguments"])
        kernel.raw_lengthscale = record["log_lengthscale"]
        return kernel


def squared_distances(x: Tensor, centres: Tensor, metrics: Tensor) -> Tensor:
    """From `... x d` points to `J` centres, each in its own `d x d` metric: `... x J`."""
    steps = [x[..., s, None] - centres[:, s] for s in range(x.shape[-1])]
    total = torch.zeros_like(steps[0])
    for s, step in enumerate(steps):
        for r in range(s + 1):
            total = total.addcmul(step * metrics[:, s, r], steps[r], value=1 if r == s else 2)
    return total
