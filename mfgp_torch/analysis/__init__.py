"""Answers from a fitted model, each with the model's own uncertainty."""

from mfgp_torch.analysis.calibration import Calibration, calibrate
from mfgp_torch.analysis.propagation import Spread, propagate
from mfgp_torch.analysis.sensitivity import SobolIndices, sobol

__all__ = ["Calibration", "SobolIndices", "Spread", "calibrate", "propagate", "sobol"]
