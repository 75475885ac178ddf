"""A low-rank matrix plus a diagonal, with solves that stay accurate when the diagonal is small.

The QR form follows Foster et al., "Stable and Efficient Gaussian Process Calculations".
"""

from typing import NamedTuple

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    DiagLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from linear_operator.utils.memoize import cached
from torch import Tensor

from mfgp_torch.errors import InputError

AxisIndex = int | slice | Tensor
BatchIndex = AxisIndex | tuple[AxisIndex, ...]


class _Factors(NamedTuple):
    """`[W; I] = Q R`, where `W = features / scale` and `R` has a positive diagonal."""

    scale: Tensor  # ... x n x 1
    Q: Tensor  # ... x (n + m) x m
    R: Tensor  # ... x m x m


class NystromLinearOperator(LinearOperator):
    """The matrix `features @ features.mT + diag(diagonal)`.

    Solves, log-determinants and roots cost `O(n m^2)` time and `O(n m)` memory, whatever the
    settings of GPyTorch. Woodbury's formula would square the condition number, so they come from
    a QR factorisation instead. Only `cholesky`, `to_dense` and the spectral methods are `n x n`.

    Args:
        features: `... x n x m`. For a Nystrom approximation, `K_nm L^-T` with `L L^T = K_mm`.
        diagonal: `... x n`, or anything that broadcasts to it; not negative.
    """

    def __init__(self, features: Tensor, diagonal: Tensor | float = 0.0) -> None:
        if not isinstance(diagonal, Tensor):
            diagonal = features.new_tensor(diagonal)
        if features.ndim < 2 or diagonal.shape[-1:] not in [(), (1,), features.shape[-2:-1]]:
            raise InputError(
                f"features has shape {tuple(features.shape)} and diagonal "
                f"{tuple(diagonal.shape)}; pass ... x n x m and ... x n."
            )
        shape = torch.broadcast_shapes(features.shape[:-1], diagonal.shape)
        if features.shape[:-1] != shape:
            features = features.expand(*shape, -1)
        if diagonal.shape != shape:
            diagonal = diagonal.expand(shape)
        super().__init__(features, diagonal)
        self.features = features
        self.added_diagonal = diagonal

    def _size(self) -> torch.Size:
        return self.added_diagonal.shape + self.added_diagonal.shape[-1:]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        return self.features @ (self.features.mT @ rhs) + self.added_diagonal.unsqueeze(-1) * rhs

    def _diagonal(self) -> Tensor:
        return self.features.square().sum(-1) + self.added_diagonal

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch: Tensor) -> Tensor:
        low_rank = (self.features[*batch, row_index] * self.features[*batch, col_index]).sum(-1)
        return low_rank + self.added_diagonal[*batch, row_index] * (row_index == col_index)

    def _getitem(
        self, row_index: AxisIndex, col_index: AxisIndex, *batch: AxisIndex
    ) -> LinearOperator:
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            rows = (*batch, row_index)
            return NystromLinearOperator(self.features[rows], self.added_diagonal[rows])
        return super()._getitem(row_index, col_index, *batch)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return NystromLinearOperator(self.features, self.added_diagonal.expand(*batch_shape, -1))

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if not (other > 0).all():
            return super()._mul_constant(other)
        other = other.unsqueeze(-1)
        return NystromLinearOperator(
            self.features * other.sqrt().unsqueeze(-1), self.added_diagonal * other
        )

    def __add__(self, other: LinearOperator | Tensor | float) -> LinearOperator | Tensor:
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other.diagonal())
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return NystromLinearOperator(self.features, self.added_diagonal + diag)

    @cached(name="factors")
    def _factors(self) -> _Factors:
        if (self.added_diagonal < 0).any():
            row = int((self.added_diagonal < 0).nonzero()[0, -1])
            raise InputError(f"diagonal is negative in row {row}; pass variances.")
        # A zero is raised to the rounding error of its entry of the matrix.
        limits = torch.finfo(self.dtype)
        floor = (limits.eps * self._diagonal().detach()).clamp_min(limits.tiny)
        scale = self.added_diagonal.maximum(floor).sqrt().unsqueeze(-1)
        identity = torch.diag_embed(torch.ones_like(self.features[..., 0, :]))
        Q, R = torch.linalg.qr(torch.cat([self.features / scale, identity], -2))
        sign = R.diagonal(dim1=-2, dim2=-1).sign()
        return _Factors(scale, Q * sign.unsqueeze(-2), R * sign.unsqueeze(-1))

    def _residual(self, rhs: Tensor) -> Tensor:
        """What is left of `[rhs / scale; 0]` outside the span of `Q`: `... x (n + m) x k`."""
        scale, Q, _ = self._factors()
        residual = torch.nn.functional.pad(rhs / scale, (0, 0, 0, Q.shape[-1]))
        # The second projection removes the first one's rounding error, which the matrix amplifies.
        for _ in range(2):
            residual = residual - Q @ (Q.mT @ residual)
        return residual

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if right_tensor.ndim == 1:
            return self.solve(right_tensor.unsqueeze(-1), left_tensor).squeeze(-1)
        solution = self._residual(right_tensor)[..., : self.shape[-1], :] / self._factors().scale
        return solution if left_tensor is None else left_tensor @ solution

    def _solve(self, rhs: Tensor, preconditioner: object = None, num_tridiag: int = 0) -> Tensor:
        return self.solve(rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        columns = inv_quad_rhs.unsqueeze(-1) if inv_quad_rhs.ndim == 1 else inv_quad_rhs
        squares = self._residual(columns).square().sum(-2)
        return squares.sum(-1) if reduce_inv_quad else squares

    def logdet(self) -> Tensor:
        scale, _, R = self._factors()
        return 2 * (scale.log().sum((-2, -1)) + R.diagonal(dim1=-2, dim2=-1).log().sum(-1))

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        quadratic = None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad)
        return quadratic, self.logdet() if logdet else None

    def weight_posterior(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The law of standard normal weights `w`, given `values = features @ w + noise`.

        Returns:
            The mean, `... x m x k` for `values` of `... x n x k`, and the upper Cholesky factor
            of the precision, `... x m x m`.
        """
        scale, Q, R = self._factors()
        projected = Q[..., : self.shape[-1], :].mT @ (values / scale)
        return torch.linalg.solve_triangular(R, projected, upper=True), R

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """A square root that is a diagonal plus a low-rank term; it is not triangular."""
        if method is not None:
            return super().root_decomposition(method)
        return _root(self._factors().scale, self.features, self._root_update().mT)

    def root_inv_decomposition(
        self,
        initial_vectors: Tensor | None = None,
        test_vectors: Tensor | None = None,
        method: str | None = None,
    ) -> LinearOperator:
        """The inverse transpose of the root that `root_decomposition` gives."""
        if method is not None:
            return super().root_inv_decomposition(initial_vectors, test_vectors, method)
        scale, Q, _ = self._factors()
        return _root(1 / scale, -Q[..., : self.shape[-1], :] / scale, self._root_update().mT)

    def _root_update(self) -> Tensor:
        """`U = W (I + R)^-1`, for which `I + W U^T` is a root of `I + W W^T`."""
        scale, _, R = self._factors()
        shifted = R + torch.diag_embed(torch.ones_like(R[..., 0]))
        return torch.linalg.solve_triangular(shifted, self.features / scale, upper=True, left=False)


def _root(diagonal: Tensor, left: Tensor, right: Tensor) -> LinearOperator:
    terms = DiagLinearOperator(diagonal.squeeze(-1)), MatmulLinearOperator(left, right)
    return RootLinearOperator(SumLinearOperator(*terms))
