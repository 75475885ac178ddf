"""Multi-fidelity Gaussian processes as GPyTorch kernels and BoTorch models."""

from mfgp_torch import analysis, constraints, kernels, means, metrics, operators, pde, plot
from mfgp_torch.data.observations import Footprint
from mfgp_torch.data.tables import stack_levels
from mfgp_torch.design import ActiveLearner
from mfgp_torch.ensemble import (
    Ensemble,
    SimulationError,
    lifting_error,
    select_members,
    simulate,
    simulate_bifidelity,
)
from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.models.blackbox import BlackboxCoKriging
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.continuous import ContinuousCoKriging
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.models.fusion import (
    CommonCorrelationFusion,
    IndependentDiscrepancyFusion,
    WeightedSumFusion,
)
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.models.phik import PhIK
from mfgp_torch.models.sparse import SparseCoKriging
from mfgp_torch.storage import load, save
from mfgp_torch.validation.compare import compare_models, cross_validate

# Last, since it registers every model with BoTorch and Ax.
from mfgp_torch.interop import at_fidelity  # isort: skip

__all__ = [
    "ActiveLearner",
    "BlackboxCoKriging",
    "CoKriging",
    "CoPhIK",
    "CommonCorrelationFusion",
    "ContinuousCoKriging",
    "Ensemble",
    "Footprint",
    "IndependentDiscrepancyFusion",
    "InputError",
    "Kriging",
    "ModelWarning",
    "PhIK",
    "SimulationError",
    "SparseCoKriging",
    "WeightedSumFusion",
    "analysis",
    "at_fidelity",
    "compare_models",
    "constraints",
    "cross_validate",
    "kernels",
    "lifting_error",
    "load",
    "means",
    "metrics",
    "operators",
    "pde",
    "plot",
    "save",
    "select_members",
    "simulate",
    "simulate_bifidelity",
    "stack_levels",
]
