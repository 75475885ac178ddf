"""BoTorch models: the shared layers, then a short file per model."""
