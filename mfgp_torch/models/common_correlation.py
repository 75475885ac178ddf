"""PC-CSC, of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion Using Spatial
Random Processes", section 3.2.3."""

import math

import torch
from gpytorch.kernels import Kernel

from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import Hyperparameter, with_values
from mfgp_torch.fitting.result import Estimate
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

    def _fit(self, fit: Fit) -> Estimate:
        estimate = super()._fit(fit)
        sources = self.covar_module.sources
        if not fit.options.priors or not all(p.requires_grad for p in sources.parameters()):
            return estimate
        # The part of the experiment that no simulator explains is this model's discrepancy.
        sources = with_values(sources, estimate.values)
        root, simulators = sources.root(), self.num_sources - 1
        own = torch.linalg.qr(root.T, mode="r").R[-1, -1] ** 2
        freedom = max(fit.freedom(-1, simulators), 1)
        if fit.freedom(-1, factors=1) <= 0:
            # Any simulator fits so few points exactly, so they leave the discrepancy at its prior.
            own, freedom = root[-1].square().sum() * math.exp(defaults.DISCREPANCY.mean), 0
        covariance = root @ root.T
        covariance[-1, -1] += own * math.expm1(defaults.log_widening(simulators, freedom))
        sources.set_covariance(covariance)
        new = self._unknowns(fit)[1]
        return estimate._replace(
            values=estimate.values.updated(
                [
                    (new[0], (sources.raw_scale - new[0].unit.log()).cpu().numpy()),
                    (new[1], sources.raw_correlation.cpu().numpy()),
                ]
            )
        )
