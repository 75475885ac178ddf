"""GPyTorch kernels, which also work inside stock GPyTorch and BoTorch models."""

from mfgp_torch.kernels import features as _features  # noqa: F401 (registers with BoTorch)
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.kernels.blend import BlendKernel
from mfgp_torch.kernels.csc import CSCKernel
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel
from mfgp_torch.kernels.nystrom import NystromKernel

__all__ = [
    "AR1Kernel",
    "AmplitudeKernel",
    "BlendKernel",
    "CSCKernel",
    "EnsembleKernel",
    "GibbsKernel",
    "Matern72Kernel",
    "NystromKernel",
]
