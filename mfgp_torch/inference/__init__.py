"""Solvers, likelihoods with their gradients, and the optimiser driver."""
