"""GPyTorch kernels, which also work inside stock GPyTorch and BoTorch models."""
