"""The weighted sum of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion Using
Spatial Random Processes", section 3.2.1."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import Hyperparameter
from mfgp_torch.kernels.csc import SourceCovariance
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.models.fusion import Fusion, covariance_unknowns, fusion_contents
from mfgp_torch.records import storable


class WeightedSumKernel(TableKernel):
    def __init__(self, kernels: list[Kernel], data: TrainingData) -> None:
        super().__init__(kernels, len(data.spreads), data.fidelity_feature)
        relative = data.spreads[:-1] / data.spreads[-1]
        self.simulators = SourceCovariance(relative)
        self.weights = Parameter(1 / (relative * len(relative)))

    def tables(self) -> list[Tensor]:
        root = self.simulators.root()
        experiment = torch.cat([torch.zeros_like(root[:, :1]), root.new_ones(1, 1)])
        return [torch.cat([root, self.weights[None] @ root]), experiment]


@storable("WeightedSumFusion")
class WeightedSumFusion(Fusion):
    """The truth is a weighted sum of correlated simulators, plus one discrepancy.

    It takes the arguments of `Fusion`.
    """

    covar_module: WeightedSumKernel
    _contents = fusion_contents(2, "simulators", weights="covar_module.weights")
    _roles = ("the simulators'", "the discrepancy's")

    @property
    def weights(self) -> Tensor:
        """The weight of each simulator, in physical units."""
        return self.covar_module.weights.detach().clone()

    def predict_discrepancy(self, X: ArrayLike, source: Any = 0) -> tuple[Tensor, Tensor]:
        """The truth minus one simulator; with `source=None`, minus their weighted sum."""
        if source is not None:
            return super().predict_discrepancy(X, source)
        return self._predict_combination(X, torch.cat([-self.weights, self._y.new_ones(1)]))

    def _make_kernel(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        return WeightedSumKernel(kernels, data)

    def _support(self, term: int) -> tuple[int, int]:
        return self.num_sources - 1 if term else 0, self.num_sources

    def _unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        kernel, spread = self.covar_module, fit.spreads[-1]
        relative = fit.spreads[:-1] / spread
        kind = defaults.SCALE_FACTOR._replace(mean=1 / len(relative))
        weights = fit.unknown(kernel, "weights", kind, 1 / relative)
        components = [
            fit.component(kernel.kernels[0], spread, defaults.VARIANCE, self._freedom(fit)),
            fit.component(
                kernel.kernels[1], spread, defaults.DISCREPANCY, fit.freedom(-1, len(relative))
            ),
        ]
        return components, [weights, *covariance_unknowns(fit, kernel.simulators, relative)]
