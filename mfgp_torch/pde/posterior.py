"""The prior conditioned on one linear functional per point."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mfgp_torch.pde.derivatives import KernelDerivatives
from mfgp_torch.pde.gram import TILE
from mfgp_torch.pde.jets import Index
from mfgp_torch.pde.newton import LinearSystem
from mfgp_torch.pde.prior import Prior
from mfgp_torch.solvers.process import Process, Projection, whiten


class Rows(nn.Module):
    """One condition as plain data: `sum_k slopes[k] * (u - prior mean).d(*indices[k]) = rhs`.

    `slopes` is `T x n`. `values` is None for an equation, which only its function can restate.
    """

    points: Tensor
    slopes: Tensor
    rhs: Tensor
    noise: Tensor
    values: Tensor | None

    def __init__(self, indices: Sequence[Sequence[int]], **tensors: Tensor | None) -> None:
        super().__init__()
        self.indices = [tuple(index) for index in indices]
        for name in ("points", "slopes", "rhs", "noise", "values"):
            tensor = tensors[name]
            self.register_buffer(name, None if tensor is None else tensor.clone())

    def to_record(self) -> dict[str, Any]:
        return {"indices": [list(index) for index in self.indices], **self._buffers}


class CollocationProcess(Process):
    """The posterior of the solution, under the prior with its covariance multiplied by `scale`.

    To project a derivative, follow the `d` columns of the points with one column for each input
    to differentiate in. That way the derivative passes through any later conditioning.
    """

    def __init__(
        self, prior: Prior, rows: Sequence[Rows], system: LinearSystem, scale: float
    ) -> None:
        self.prior, self.rows, self.scale, self.factor = prior, rows, scale, system.factor
        self.whitened = system.whiten(torch.cat([part.rhs for part in rows]))
        self.width, self.dim = len(self.factor), rows[0].points.shape[1]

    def project(self, X: Tensor) -> Projection:
        index = tuple(int(s) for s in X[..., self.dim :].flatten()[: X.shape[-1] - self.dim])
        X = X[..., : self.dim]
        flat = X.reshape(-1, self.dim)
        explained = whiten(self.factor, self._cross_covariance(flat, index))
        mean = self.prior.mean_jet(flat).dense(index) + explained @ self.whitened
        explained = self.scale**0.5 * explained.reshape(*X.shape[:-1], self.width)
        return Projection(mean.reshape(X.shape[:-1]), (X, index), [explained])

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        (x, left), (y, right) = a.prior, b.prior
        derivatives = KernelDerivatives(self.prior.covar_module, x.unsqueeze(-2), y.unsqueeze(-3))
        return self.scale * derivatives(left, right)

    def prior_variance(self, a: Projection) -> Tensor:
        x, index = a.prior
        return self.scale * KernelDerivatives(self.prior.covar_module, x, x)(index, index)

    def _cross_covariance(self, X: Tensor, index: Index) -> Tensor:
        blocks, size = [], max(TILE, TILE**2 // max(len(X), 1))
        for part in self.rows:
            for y, slopes in zip(part.points.split(size), part.slopes.split(size, 1), strict=True):
                derivatives = KernelDerivatives(self.prior.covar_module, X[:, None], y[None])
                block = X.new_zeros(())
                for right, slope in zip(part.indices, slopes, strict=True):
                    block = torch.addcmul(block, derivatives(index, right), slope)
                blocks.append(block)
        return torch.cat(blocks, -1)
