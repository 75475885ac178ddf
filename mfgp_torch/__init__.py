"""Multi-fidelity Gaussian processes as GPyTorch kernels and BoTorch models."""

from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.inputs import stack_levels

__all__ = ["InputError", "ModelWarning", "stack_levels"]
