"""Textbook formulas in NumPy, which share no code with the package."""

import numpy as np


def number(tensor):
    return tensor.detach().numpy()


def blend(kernel):
    """The default kernel at its current hyperparameters, as a function of two sets of points."""
    variance, leaf = kernel.outputscale.item(), kernel.base_kernel
    lengths, share = number(leaf.lengthscale)[0], leaf.roughness.item()

    def covariance(a, b):
        r = np.linalg.norm((a[:, None] - b[None]) / lengths, axis=-1)
        matern = (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
        return variance * ((1 - share) * np.exp(-(r**2) / 2) + share * matern)

    return covariance


def universal_kriging(K, y, H, cross, H_new, prior, trend_variance=True):
    """The posterior mean and covariance; `cross` is new by old."""
    inverse = np.linalg.inv(K)
    W = np.linalg.inv(H.T @ inverse @ H)
    beta = W @ H.T @ inverse @ y
    gap = H_new - cross @ inverse @ H
    mean = H_new @ beta + cross @ inverse @ (y - H @ beta)
    return mean, prior - cross @ inverse @ cross.T + trend_variance * gap @ W @ gap.T


def assert_posterior(model, X, expected):
    posterior = model.posterior(X).distribution
    np.testing.assert_allclose(number(posterior.mean), expected[0], atol=1e-8, rtol=0)
    np.testing.assert_allclose(number(posterior.covariance_matrix), expected[1], atol=1e-8, rtol=0)
