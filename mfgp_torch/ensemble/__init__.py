"""Simulation ensembles: from runs on any nodes to a mean and features at any point."""

from mfgp_torch.ensemble.constructors import Ensemble
from mfgp_torch.ensemble.fidelity import LiftingError, lifting_error, select_members
from mfgp_torch.ensemble.simulation import (
    BifidelityResult,
    SimulationError,
    simulate,
    simulate_bifidelity,
)

__all__ = [
    "BifidelityResult",
    "Ensemble",
    "LiftingError",
    "SimulationError",
    "lifting_error",
    "select_members",
    "simulate",
    "simulate_bifidelity",
]
