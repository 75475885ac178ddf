"""BoTorch models: two shared layers, then a short file per model."""

from mfgp_torch.models import paths as _paths  # noqa: F401 (registers with BoTorch)
