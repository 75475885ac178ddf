"""The three models of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion Using
Spatial Random Processes", section 3.2."""

from typing import ClassVar

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import CategoryColumns
from mfgp_torch.data.dataset import read_sources
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.recipe import Kernels
from mfgp_torch.kernels.csc import CSCKernel
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.transforms import Pair
from mfgp_torch.priors.moments import chunk_rows
from mfgp_torch.recipes.fusion import FusionRecipe
from mfgp_torch.recipes.fusion_kinds import (
    CommonCorrelationRecipe,
    IndependentDiscrepancyKernel,
    IndependentDiscrepancyRecipe,
    WeightedSumKernel,
    WeightedSumRecipe,
)
from mfgp_torch.solvers.regression import DenseSolver


class Fusion(Model):
    """Simulators `0 .. L-2`, in no order of accuracy, and the experiment `L-1`.

    Args:
        train_X: `n x (d + 1)` points with their source; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the source.
        covar_module: A GPyTorch kernel for each spatial correlation, or one for all.
        trend: Each source's polynomial: "constant", "linear", "quadratic" or a degree.
        roughness_bounds: Bounds on the discrepancy's `omega = 1 / (2 lengthscale^2)`, with the
            inputs scaled to the unit box.
        noise: By default the simulators are exact and the experiment's noise is learned. Pass
            `[None] * L` to learn every source's.

    The other arguments are those of `Kriging`.
    """

    covar_module: TableKernel
    _fidelity = "sources"
    _kind: ClassVar[type[FusionRecipe]]

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        fidelity_feature: int | str = -1,
        covar_module: Kernels = None,
        trend: int | str = "constant",
        roughness_bounds: tuple[float, float] | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: CategoryColumns = None,
        num_sources: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        outliers: str = "discount",
    ) -> None:
        recipe = self._kind(
            covar_module=covar_module, trend=trend, roughness_bounds=roughness_bounds
        )
        solver = DenseSolver(max_rows=max_rows)
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        data = read_sources(train_X, train_Y, train_Yvar, cat_dims, fidelity_feature, num_sources)
        super().__init__(spec, data, input_transform, outcome_transform)

    @property
    def source_covariance(self) -> Tensor:
        """The `L x L` prior covariance between sources at one point, in physical units.

        If a kernel is not stationary, it is the average over the training points.
        """
        x = self._training_data().x
        with torch.no_grad():
            pairs = zip(self.covar_module.tables(), self.covar_module.kernels, strict=True)
            terms = [F @ F.T * kernel(x, diag=True).mean() for F, kernel in pairs]
            return torch.stack(terms).sum(0) * self._outcome.scale**2

    @property
    def source_correlation(self) -> Tensor:
        """The `L x L` correlation between sources; its last row compares them with the truth."""
        covariance = self.source_covariance
        scale = covariance.diagonal().rsqrt()
        return covariance * scale * scale.unsqueeze(-1)

    def predict_discrepancy(self, X: ArrayLike, source: Label | None = 0) -> Pair:
        """The mean and variance of the truth minus one simulator, at `N x d` points."""
        return self._predict_combination(X, self._discrepancy(source))

    def _discrepancy(self, source: Label | None) -> Tensor:
        """The weight of each source in a discrepancy."""
        if (number := self._source_number(source, "source")) == self.num_sources - 1:
            raise InputError(f"source is {source!r}; pass a simulator: {[*self.sources[:-1]]}.")
        weights = self._dataset.y.new_zeros(self.num_sources)
        weights[-1], weights[number] = 1.0, -1.0
        return weights

    def _predict_combination(self, X: ArrayLike, weights: Tensor) -> Pair:
        if not self._outcome.affine:
            raise InputError("A discrepancy is not Gaussian under this outcome_transform.")
        sources = weights.nonzero().squeeze(-1).tolist()
        points = torch.stack([self._at_source(X, self.sources[k]) for k in sources], 1)
        process, weights = self.process, weights[sources]
        mean, variance = points.new_empty(2, len(points))
        size = chunk_rows(process.width * len(sources))
        with torch.no_grad():
            for start in range(0, len(points), size):
                rows = slice(start, start + size)
                projection = process.project(self._query(points[rows]))
                mean[rows] = self._outcome.physical(projection.mean, points[rows]) @ weights
                variance[rows] = process.joint_covariance(projection) @ weights @ weights
        return mean, variance.clamp_min(0) * self._outcome.scale**2


def _state(covariance: str) -> dict[str, str]:
    """Where a kernel's `SourceCovariance` keeps its values."""
    path = f"covar_module.{covariance}"
    return {"log_scales": f"{path}.raw_scale", "log_correlations": f"{path}.raw_correlation"}


@saved_as(
    "WeightedSumFusion",
    WeightedSumRecipe,
    DenseSolver,
    {"weights": "covar_module.weights", **_state("simulators")},
)
class WeightedSumFusion(Fusion):
    """The truth is a weighted sum of correlated simulators, plus one discrepancy.

    It takes the arguments of `Fusion`.
    """

    covar_module: WeightedSumKernel
    _kind = WeightedSumRecipe

    @property
    def weights(self) -> Tensor:
        """The weight of each simulator, in physical units."""
        return self.covar_module.weights.detach().clone()

    def predict_discrepancy(self, X: ArrayLike, source: Label | None = 0) -> Pair:
        """The truth minus one simulator; with `source=None`, minus their weighted sum."""
        if source is not None:
            return super().predict_discrepancy(X, source)
        return self._predict_combination(X, torch.cat([-self.weights, self._dataset.y.new_ones(1)]))


@saved_as(
    "IndependentDiscrepancyFusion",
    IndependentDiscrepancyRecipe,
    DenseSolver,
    _state("discrepancies"),
)
class IndependentDiscrepancyFusion(Fusion):
    """Each simulator is the truth minus a discrepancy that is independent of the truth.

    The discrepancies may be correlated with each other. It takes the arguments of `Fusion`.
    """

    covar_module: IndependentDiscrepancyKernel
    _kind = IndependentDiscrepancyRecipe


@saved_as("CommonCorrelationFusion", CommonCorrelationRecipe, DenseSolver, _state("sources"))
class CommonCorrelationFusion(Fusion):
    """All sources share one spatial correlation, and have any covariance with each other.

    The paper's covariance of simulators and one discrepancy is a linear map of this one. It takes
    the arguments of `Fusion`.
    """

    covar_module: CSCKernel
    _kind = CommonCorrelationRecipe
