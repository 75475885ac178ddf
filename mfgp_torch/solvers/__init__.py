"""Posterior processes and marginal likelihoods."""
