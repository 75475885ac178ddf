"""The covariance that every model shares: a short sum of separable terms."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from mfgp_torch.data.arrays import as_sources, split_source
from mfgp_torch.errors import InputError
from mfgp_torch.operators.nystrom import BatchIndex


class SeparableKernel(Kernel):
    """`cov[(x, s), (x', s')] = sum_j F_j(x, s) . F_j(x', s') k_j(x, x')`.

    The loadings `F_j` are the rows of a root of the covariance between sources. A subclass
    defines them and nothing else.

    Args:
        kernels: The `k_j`. They see the inputs without the source column.
        num_sources: The number of sources.
        fidelity_feature: The source column, counted after `active_dims`; None if there is none.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel],
        num_sources: int,
        fidelity_feature: int | None = -1,
        **kwargs: object,
    ) -> None:
        with torch.device("cpu"):  # GPyTorch checks a constraint that it never uses.
            super().__init__(**kwargs)
        if not len(kernels) or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise InputError("Pass one or more instances of gpytorch.kernels.Kernel.")
        self.kernels: Any = torch.nn.ModuleList(kernels)
        self.num_sources = num_sources
        self.fidelity_feature = fidelity_feature

    def _like_kernels(self, values: Tensor) -> Tensor:
        """Values for a new parameter. GPyTorch wants all of a kernel's to have one dtype."""
        example = next(self.kernels.parameters(), None)
        return values.to(torch.get_default_dtype()) if example is None else values.to(example)

    @abstractmethod
    def _loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        """One `... x n x r_j` tensor per kernel, for `... x n x d` inputs and their sources."""

    def _ranks(self) -> list[int]:
        """The width `r_j` of each kernel's loadings."""
        return [1] * len(self.kernels)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs and the checked integer sources."""
        x, source = split_source(X, self.fidelity_feature)
        if self.fidelity_feature is None:
            return x, source
        return x, as_sources(source, "X", self.num_sources)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise InputError("last_dim_is_batch would split off the source column; drop it.")
        inputs1, source1 = self._split(x1)
        inputs2, source2 = (inputs1, source1) if x2 is x1 else self._split(x2)
        left = self._loadings(inputs1, source1)
        right = left if x2 is x1 else self._loadings(inputs2, source2)
        terms = [
            ((a * b).sum(-1) if diag else a @ b.mT) * to_dense(kernel(inputs1, inputs2, diag=diag))
            for kernel, a, b in zip(self.kernels, left, right, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def __getitem__(self, index: BatchIndex) -> Self:
        return self._rebatched(lambda t, shape: t[index], lambda kernel: kernel[index])

    def expand_batch(self, *sizes: Any) -> Self:
        batch = torch.Size(sizes[0] if isinstance(sizes[0], Sequence) else sizes)
        return self._rebatched(
            lambda t, shape: t.expand(batch + shape), lambda kernel: kernel.expand_batch(batch)
        )

    def _rebatched(
        self, own: Callable[[Tensor, torch.Size], Tensor], each: Callable[[Kernel], Kernel]
    ) -> Self:
        """GPyTorch's versions reach neither kernels in a list nor parameters in a child module."""
        if not self.batch_shape:
            return self
        new = copy.deepcopy(self)
        new.kernels = torch.nn.ModuleList(map(each, self.kernels))
        if self._batch_shape:
            for name, parameter in new.named_parameters():
                if not name.startswith("kernels."):
                    shape = parameter.shape[len(self._batch_shape) :]
                    parameter.data = own(parameter.data, shape)
                    new.batch_shape = parameter.shape[: parameter.ndim - len(shape)]
        return new


class TableKernel(SeparableKernel):
    """A separable kernel whose loadings depend on the source alone."""

    @abstractmethod
    def tables(self) -> list[Tensor]:
        """One `... x L x r_j` table of loadings per kernel."""

    def _ranks(self) -> list[int]:
        return [table.shape[-1] for table in self.tables()]

    def _loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        indicator = source.unsqueeze(-1) == torch.arange(self.num_sources, device=x.device)
        return [indicator.to(x.dtype) @ table.to(x.dtype) for table in self.tables()]


def terms_of(kernel: Kernel) -> list[Kernel]:
    """The spatial kernel of each separable term. Any other kernel is one term."""
    return list(kernel.kernels) if isinstance(kernel, SeparableKernel) else [kernel]
