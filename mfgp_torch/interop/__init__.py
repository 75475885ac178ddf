"""What BoTorch and Ax ask of a model beyond its own methods. Importing this registers it."""

from mfgp_torch.interop import paths  # noqa: F401
