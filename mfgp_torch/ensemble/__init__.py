"""Simulation ensembles: from runs on any nodes to a mean and features at any point."""

from mfgp_torch.ensemble.ensemble import Ensemble
from mfgp_torch.ensemble.fidelity import LiftingError, lifting_error, select_members

__all__ = ["Ensemble", "LiftingError", "lifting_error", "select_members"]
