"""PC-DIT, of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion Using Spatial
Random Processes", section 3.2.2."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import Hyperparameter
from mfgp_torch.kernels.csc import SourceCovariance
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.models.fusion import Fusion, covariance_unknowns, fusion_contents
from mfgp_torch.records import storable


class IndependentDiscrepancyKernel(TableKernel):
    def __init__(self, kernels: list[Kernel], data: TrainingData) -> None:
        super().__init__(kernels, len(data.spreads), data.fidelity_feature)
        self.discrepancies = SourceCovariance(data.spreads[:-1] / data.spreads[-1])

    def tables(self) -> list[Tensor]:
        root = self.discrepancies.root()
        return [root.new_ones(self.num_sources, 1), torch.cat([root, torch.zeros_like(root[:1])])]


@storable("IndependentDiscrepancyFusion")
class IndependentDiscrepancyFusion(Fusion):
    """Each simulator is the truth minus a discrepancy that is independent of the truth.

    The discrepancies may be correlated with each other. It takes the arguments of `Fusion`.
    """

    covar_module: IndependentDiscrepancyKernel
    _contents = fusion_contents(2, "discrepancies")
    _roles = ("the truth's", "the discrepancies'")
    _learned_table = 1

    def _make_kernel(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        return IndependentDiscrepancyKernel(kernels, data)

    def _support(self, term: int) -> tuple[int, int]:
        return 0, self.num_sources - term

    def _unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        kernel, spread = self.covar_module, fit.spreads[-1]
        # Widening both alike leaves the mean alone; only the experiments tell them apart.
        freedom = fit.freedom(-1, factors=1)
        components = [
            fit.component(kernel.kernels[0], spread, defaults.VARIANCE, max(freedom, 1)),
            fit.component(kernel.kernels[1], spread, defaults.DISCREPANCY, freedom),
        ]
        relative = fit.spreads[:-1] / spread
        scales, correlations = covariance_unknowns(fit, kernel.discrepancies, relative, alike=False)
        if freedom <= 0 and fit.options.priors:
            scales = scales.held(scales.start)
        return components, [scales, correlations]
