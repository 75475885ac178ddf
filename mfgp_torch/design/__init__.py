"""Choosing what to measure next."""

from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance
from mfgp_torch.design.goal import Recommendation
from mfgp_torch.design.learner import ActiveLearner, Step

__all__ = ["ActiveLearner", "IntegratedVarianceReduction", "MaxVariance", "Recommendation", "Step"]
