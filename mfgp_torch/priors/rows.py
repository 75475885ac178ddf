"""The prior of what some rows observe, whichever functionals those are."""

from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.observations import POINT_VALUES, Operator
from mfgp_torch.means import Trend
from mfgp_torch.priors.moments import Embedding, Part, PriorMoments, chunk_rows


def observed_trend(mean: Mean, X: Tensor, operator: Operator) -> tuple[Tensor, Tensor]:
    """The known mean of the rows at `X`, `... x n`, and the unknown one's basis, `... x n x p`."""
    if not isinstance(mean, Trend):
        return operator.apply(mean, X), X[..., :0]
    basis = operator.apply(lambda x: mean.basis(x).mT, X).mT
    if not operator.pointwise:
        # Weights that cancel but for rounding say nothing of the level.
        rounding = 1e-6 * operator.sizes(X).unsqueeze(-1) * mean.basis(X).abs().amax(0)
        basis = basis * (basis.abs() > rounding)
    return operator.apply(mean.offset, X), basis


class RowPrior:
    """The prior of `n` rows at the places `X`."""

    def __init__(self, prior: PriorMoments, X: Tensor, operator: Operator = POINT_VALUES) -> None:
        self.prior, self.X, self.operator = prior, X, operator
        self.embedding = prior.embed(X)

    def trend(self) -> tuple[Tensor, Tensor]:
        return observed_trend(self.prior.mean, self.X, self.operator)

    def cross(self, points: Embedding) -> Tensor:
        """The `... x N x n` covariances of the values at other points with the rows."""
        return self.operator.apply(lambda x: self.prior.covariance(points, self._embed(x)), self.X)

    def covariance(self) -> Tensor:
        """That of the rows, `n x n`, in memory that is little larger."""
        return self.operator.apply(lambda x: self._cross_in_chunks(self._embed(x)).T, self.X).T

    def _embed(self, x: Tensor) -> Embedding:
        return self.embedding if x is self.X else self.prior.embed(x)

    def _cross_in_chunks(self, points: Embedding) -> Tensor:
        count, size = len(points[0].x), chunk_rows(max(len(self.X), 1))
        matrix = self.X.new_empty(count, len(self.X))
        for start in range(0, count, size):
            rows = slice(start, start + size)
            matrix[rows] = self.cross([Part(part.loading[rows], part.x[rows]) for part in points])
        return matrix
