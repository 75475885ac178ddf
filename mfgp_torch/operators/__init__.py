"""Structured matrices for linear_operator."""

from mfgp_torch.operators.nystrom import NystromLinearOperator

__all__ = ["NystromLinearOperator"]
