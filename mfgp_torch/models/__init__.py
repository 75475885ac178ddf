"""BoTorch models: two shared layers, then a short file per model."""
