"""PC-CSC, of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion Using Spatial
Random Processes", section 3.2.3."""

from gpytorch.kernels import Kernel

from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import Hyperparameter
from mfgp_torch.kernels.csc import CSCKernel, SourceCovariance
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.models.fusion import Fusion, covariance_unknowns, fusion_contents
from mfgp_torch.records import storable


@storable("CommonCorrelationFusion")
class CommonCorrelationFusion(Fusion):
    """All sources share one spatial correlation, and have any covariance with each other.

    The paper's covariance of simulators and one discrepancy is a linear map of this one. It takes
    the arguments of `Fusion`.
    """

    covar_module: CSCKernel
    _contents = fusion_contents(1, "sources")
    _roles = ("the common one",)

    def _make_kernel(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        assert data.fidelity_feature is not None
        with data.X.device:
            kernel = CSCKernel(kernels[0], self.num_sources, data.fidelity_feature)
        kernel.sources = SourceCovariance(data.spreads / data.spreads[-1])
        return kernel

    def _unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        kernel, spread = self.covar_module, fit.spreads[-1]
        component = fit.component(kernel.kernels[0], spread, defaults.VARIANCE, self._freedom(fit))
        return [component], covariance_unknowns(fit, kernel.sources, fit.spreads / spread)
