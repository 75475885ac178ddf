"""Choosing what to measure next."""

from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance
from mfgp_torch.design.learner import ActiveLearner
from mfgp_torch.design.recommendation import Recommendation
from mfgp_torch.design.runs import Step

__all__ = ["ActiveLearner", "IntegratedVarianceReduction", "MaxVariance", "Recommendation", "Step"]
