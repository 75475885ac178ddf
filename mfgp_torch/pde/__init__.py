"""Solve nonlinear PDEs with a Gaussian process, whose prior can be learned from simulations."""

from mfgp_torch.pde.conditions import Field, Periodic, Residual, Values
from mfgp_torch.pde.learning import learn_prior
from mfgp_torch.pde.prior import Prior
from mfgp_torch.pde.sampling import sample_boundary, sample_interior
from mfgp_torch.pde.smoothing import smooth_kernel
from mfgp_torch.pde.solution import Solution, solve

__all__ = ["Field", "Periodic", "Prior", "Residual", "Solution", "Values"]
__all__ += ["learn_prior", "sample_boundary", "sample_interior", "smooth_kernel", "solve"]
