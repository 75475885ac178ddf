"""The common spatial correlation of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical
Multi-model Fusion Using Spatial Random Processes"."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.errors import whole_number
from mfgp_torch.kernels.separable import TableKernel


class SourceCovariance(torch.nn.Module):
    """A covariance between sources, starting from these `... x L` standard deviations.

    The correlations are held as the off-diagonal of a matrix logarithm. Unlike a Cholesky factor,
    this treats the sources alike, so that their numbering does not steer a fit.
    """

    def __init__(self, scales: Tensor) -> None:
        super().__init__()
        *batch, size = scales.shape
        self.raw_scale = Parameter(scales.log())
        self.raw_correlation = Parameter(
            scales.new_full((*batch, size * (size - 1) // 2), 1 / size)
        )

    def root(self) -> Tensor:
        """A `... x L x L` root of the covariance."""
        scales = self.raw_scale.exp().unsqueeze(-1)
        size = scales.shape[-2]
        rows, columns = torch.tril_indices(size, size, -1, device=scales.device)
        logarithm = scales.new_zeros(*scales.shape[:-1], size)
        logarithm[..., rows, columns] = self.raw_correlation
        root = torch.linalg.matrix_exp((logarithm + logarithm.mT) / 2)
        return root * (scales / root.norm(dim=-1, keepdim=True))

    def set_covariance(self, covariance: Tensor) -> None:
        """Take the values that give this `L x L` positive definite matrix."""
        covariance = covariance.double()
        scales = covariance.diagonal().sqrt()
        correlation, shift = covariance / scales / scales[:, None], torch.zeros_like(scales)
        # Rescale the rows until the logarithm's diagonal vanishes. Its slope in the shifts lies
        # between 2 and about the log of the condition number, which sets a stable step.
        for _ in range(2000):
            values, vectors = torch.linalg.eigh(correlation * (shift + shift[:, None]).exp())
            logs = values.clamp_min(1e-15 * values[-1]).log()
            logarithm = vectors * logs @ vectors.T
            if logarithm.diagonal().abs().max() < 1e-10 + 1e-15 * (logs[-1] - logs[0]).exp():
                break
            shift = shift - logarithm.diagonal() * 2 / (5 + logs[-1] - logs[0])
        rows, columns = torch.tril_indices(len(scales), len(scales), -1, device=scales.device)
        self.raw_scale.data = scales.log().to(self.raw_scale)
        self.raw_correlation.data = logarithm[rows, columns].to(self.raw_correlation)


class CSCKernel(TableKernel):
    """`B[s, s'] k(x, x')`: any covariance between sources, negative entries included.

    `kernel.sources.set_covariance(B)` sets that covariance by hand.

    Args:
        base_kernel: The spatial correlation, of the inputs without the source column.
        num_sources: The number of sources.
        fidelity_feature: The column that holds the source, `0 .. L-1`.
    """

    def __init__(
        self, base_kernel: Kernel, num_sources: int, fidelity_feature: int = -1, **kwargs: object
    ) -> None:
        num_sources = whole_number(num_sources, "num_sources", 1)
        super().__init__([base_kernel], num_sources, fidelity_feature, **kwargs)
        scales = self._like_kernels(torch.ones(*self._batch_shape, num_sources))
        self.sources = SourceCovariance(scales)

    @property
    def source_covariance(self) -> Tensor:
        """`B`, `... x L x L`."""
        (root,) = self.tables()
        return root @ root.mT

    def tables(self) -> list[Tensor]:
        return [self.sources.root()]
