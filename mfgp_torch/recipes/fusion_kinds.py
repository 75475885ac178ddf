"""The three covariances between sources of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical
Multi-model Fusion Using Spatial Random Processes", section 3.2."""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.kernels.csc import CSCKernel, SourceCovariance
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.recipes.fusion import FusionRecipe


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


class WeightedSumRecipe(FusionRecipe):
    roles = ("the simulators'", "the discrepancy's")

    def join(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        return WeightedSumKernel(kernels, data)

    def support(self, term: int, count: int) -> tuple[int, int]:
        return count - 1 if term else 0, count

    def unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        kernel, spread = fit.regression.covar_module, fit.spreads[-1]
        relative = fit.spreads[:-1] / spread
        kind = defaults.SCALE_FACTOR._replace(mean=1 / len(relative))
        weights = fit.unknown(kernel, "weights", kind, 1 / relative)
        components = [
            fit.component(kernel.kernels[0], spread, defaults.VARIANCE, _shared_freedom(fit)),
            fit.component(
                kernel.kernels[1], spread, defaults.DISCREPANCY, fit.freedom(-1, len(relative))
            ),
        ]
        return components, [weights, *_covariance_unknowns(fit, kernel.simulators, relative)]


class IndependentDiscrepancyKernel(TableKernel):
    def __init__(self, kernels: list[Kernel], data: TrainingData) -> None:
        super().__init__(kernels, len(data.spreads), data.fidelity_feature)
        self.discrepancies = SourceCovariance(data.spreads[:-1] / data.spreads[-1])

    def tables(self) -> list[Tensor]:
        root = self.discrepancies.root()
        return [root.new_ones(self.num_sources, 1), torch.cat([root, torch.zeros_like(root[:1])])]


class IndependentDiscrepancyRecipe(FusionRecipe):
    """The paper's PC-DIT."""

    roles = ("the truth's", "the discrepancies'")
    learned_table = 1

    def join(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        return IndependentDiscrepancyKernel(kernels, data)

    def support(self, term: int, count: int) -> tuple[int, int]:
        return 0, count - term

    def unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        kernel, spread = fit.regression.covar_module, fit.spreads[-1]
        # Widening both alike leaves the mean alone; only the experiments tell them apart.
        freedom = fit.freedom(-1, factors=1)
        components = [
            fit.component(kernel.kernels[0], spread, defaults.VARIANCE, max(freedom, 1)),
            fit.component(kernel.kernels[1], spread, defaults.DISCREPANCY, freedom),
        ]
        relative = fit.spreads[:-1] / spread
        scales, correlations = _covariance_unknowns(
            fit, kernel.discrepancies, relative, alike=False
        )
        if freedom <= 0 and fit.options.priors:
            scales = scales.held(scales.start)
        return components, [scales, correlations]


class CommonCorrelationRecipe(FusionRecipe):
    """The paper's PC-CSC."""

    roles = ("the common one",)

    def join(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        assert data.fidelity_feature is not None
        with data.X.device:
            kernel = CSCKernel(kernels[0], len(data.spreads), data.fidelity_feature)
        kernel.sources = SourceCovariance(data.spreads / data.spreads[-1])
        return kernel

    def unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        kernel, spread = fit.regression.covar_module, fit.spreads[-1]
        component = fit.component(
            kernel.kernels[0], spread, defaults.VARIANCE, _shared_freedom(fit)
        )
        return [component], _covariance_unknowns(fit, kernel.sources, fit.spreads / spread)


def _shared_freedom(fit: Fit) -> int:
    """The rows that inform a kernel which several sources share."""
    return sum(fit.freedom(source) for source in range(len(fit.spreads)))


def _covariance_unknowns(
    fit: Fit, covariance: SourceCovariance, scales: np.ndarray, alike: bool = True
) -> list[Hyperparameter]:
    """The hyperparameters of a covariance between sources, expected to be `alike` or not."""
    correlation = defaults.source_correlation(len(scales), alike)
    return [
        fit.unknown(covariance, "raw_scale", defaults.source_scale(alike), scales),
        fit.unknown(covariance, "raw_correlation", correlation),
    ]
