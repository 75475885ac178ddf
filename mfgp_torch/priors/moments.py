"""A mean and a kernel, arranged so that the work on each set of points is done once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from linear_operator import to_dense
from torch import Tensor

from mfgp_torch.kernels.blend import BlendKernel
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.kernels.separable import SeparableKernel, terms_of
from mfgp_torch.means import Trend
from mfgp_torch.snapshot import snapshot, view

_WORTH_SKIPPING = 50_000
_CHUNK_ELEMENTS = 2**19


class Part(NamedTuple):
    """One separable term's view of `... x n` points."""

    loading: Tensor
    """`... x n x r`. For an ensemble, these are its features."""
    x: Tensor
    """`... x n x d` inputs, after `active_dims`."""


Embedding = list[Part]


def chunk_rows(width: int) -> int:
    """How many rows of `width` numbers to handle at once, to stay near the processor's cache."""
    return max(512, _CHUNK_ELEMENTS // width)


def unscaled(kernel: Kernel) -> tuple[ScaleKernel | None, Kernel]:
    """Split a kernel into its variance, if that is a factor of its own, and the rest."""
    return (kernel, kernel.base_kernel) if type(kernel) is ScaleKernel else (None, kernel)


def active(kernel: Kernel, x: Tensor) -> Tensor:
    """The columns of `x` that a kernel uses."""
    return x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


class PriorMoments:
    """A copy of a model's mean and kernel; unless `frozen`, the modules themselves."""

    def __init__(self, mean_module: Mean, covar_module: Kernel, frozen: bool = True) -> None:
        if frozen:
            mean_module, covar_module = snapshot(torch.nn.ModuleList([mean_module, covar_module]))
        self.mean: Mean = mean_module
        self.kernel: Kernel = covar_module
        self.components = terms_of(self.kernel)
        pairs = [unscaled(component) for component in self.components]
        self.amplitudes = [None if s is None else s.outputscale.sqrt() for s, _ in pairs]
        self.leaves = [leaf for _, leaf in pairs]

    def trend(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The known mean, `... x n`, and the regressors of the unknown one, `... x n x p`."""
        if isinstance(self.mean, Trend):
            return self.mean.offset(X), self.mean.basis(X)
        return self.mean(X), X[..., :0]

    def offset(self, X: Tensor) -> Tensor:
        """The known mean alone."""
        return self.mean.offset(X) if isinstance(self.mean, Trend) else self.mean(X)

    def embed(self, X: Tensor, terms: Sequence[int] | None = None) -> Embedding:
        """Prepare `... x n x d` points for `covariance` and `variance`, or for some `terms`."""
        if isinstance(self.kernel, SeparableKernel):
            X, source = self.kernel._split(active(self.kernel, X))
            loadings = self.kernel._loadings(X, source)
        else:
            loadings = [torch.ones_like(X[..., :1])]
        parts = []
        for index in terms or range(len(loadings)):
            loading, leaf = loadings[index], self.leaves[index]
            x = active(self.components[index], X)
            if (amplitude := self.amplitudes[index]) is not None:
                loading = loading * amplitude
            if isinstance(leaf, EnsembleKernel):
                loading = (loading.unsqueeze(-1) * leaf.features(x).unsqueeze(-2)).flatten(-2)
            parts.append(Part(loading, x))
        return parts

    def covariance(self, a: Embedding, b: Embedding) -> Tensor:
        """`... x n x m` prior covariances."""
        # The terms of higher sources do not reach the points of lower ones.
        used = [i for i in range(1, len(a)) if _reaches(a[i].loading) and _reaches(b[i].loading)]
        terms = [self.term(index, a, b) for index in (0, *used)]
        return sum(terms[1:], terms[0])

    def term(self, index: int, a: Embedding, b: Embedding) -> Tensor:
        """One separable term of `covariance`."""
        return self.term_of(index, a[index], b[index])

    def term_of(self, index: int, left: Part, right: Part) -> Tensor:
        leaf, shape = self.leaves[index], left.x.shape[:-1]
        # As one matrix; broadcasting would copy `b` into every batch.
        flatten = left.x.ndim > 2 and right.x.ndim == 2
        if flatten:
            left = Part(left.loading.flatten(0, -2), left.x.flatten(0, -2))
        if isinstance(leaf, EnsembleKernel):
            term = left.loading @ right.loading.mT
            if leaf.ensemble.taper is not None:
                term = term * leaf.ensemble.taper(left.x, right.x)
        else:
            term = _parametric_term(leaf, left, right)
        return term.unflatten(0, shape) if flatten else term

    def correlation(self, index: int, x1: Tensor, x2: Tensor) -> Tensor:
        """One term without its loadings, between inputs that `embed` has given."""
        return self.term_of(index, *(Part(torch.ones_like(x[..., :1]), x) for x in (x1, x2)))

    def variance(self, a: Embedding) -> Tensor:
        """`... x n` prior variances."""
        terms = [self.variance_of(index, part) for index, part in enumerate(a)]
        return sum(terms[1:], terms[0])

    def variance_of(self, index: int, part: Part) -> Tensor:
        leaf, term = self.leaves[index], part.loading.square().sum(-1)
        if isinstance(leaf, EnsembleKernel | BlendKernel):
            return term
        return term * to_dense(_unshared(leaf).forward(part.x, part.x, diag=True))


def _reaches(loading: Tensor) -> bool:
    return loading.requires_grad or bool(loading.any())


def _parametric_term(kernel: Kernel, left: Part, right: Part) -> Tensor:
    if left.x.ndim == right.x.ndim == 2 and len(left.x) * len(right.x) > _WORTH_SKIPPING:
        # Most rows are usually of a low level, which the terms of higher levels do not reach.
        rows, columns = (part.loading.any(-1).nonzero()[:, 0] for part in (left, right))
        sparse = 2 * len(rows) * len(columns) < len(left.x) * len(right.x)
        if sparse and not (left.loading.requires_grad or right.loading.requires_grad):
            block = left.loading[rows] @ right.loading[columns].mT
            block = block * _correlation(kernel, left.x[rows], right.x[columns])
            term = block.new_zeros(len(left.x), len(right.x))
            term[rows.unsqueeze(-1), columns] = block
            return term
    return (left.loading @ right.loading.mT) * _correlation(kernel, left.x, right.x)


def _correlation(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    if x1.shape[:-2] != x2.shape[:-2]:
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        x1, x2 = x1.expand(*batch, *x1.shape[-2:]), x2.expand(*batch, *x2.shape[-2:])
    if not x1.shape[-2] or not x2.shape[-2]:
        return x1 @ x2.mT
    return to_dense(_unshared(kernel).forward(x1, x2))


def _unshared(kernel: Kernel) -> Kernel:
    """GPyTorch clears an inner kernel's `active_dims` while it runs, which other threads see."""
    nested = any(isinstance(child, Kernel | torch.nn.ModuleList) for child in kernel.children())
    return view(kernel) if nested else kernel
