"""Deterministic starting points."""

from dataclasses import replace

import numpy as np

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.likelihood import Likelihood


def starting_points(likelihood: Likelihood) -> list[np.ndarray]:
    """One point per default start, with the variance and scale factor that suit it."""
    initial, regression = likelihood.gather("value"), _as_regression(likelihood)
    lengths, noises = likelihood.where("length"), likelihood.where("noise")
    points = []
    for start in defaults.STARTS[:: 1 if noises.any() else 2]:
        theta = initial.copy()
        theta[lengths] = likelihood.priors.mean[lengths] + np.log(start.length)
        theta[noises] = np.log(start.noise)
        theta = theta.clip(likelihood.lower, likelihood.upper)
        if regression is not None:
            likelihood.assign(theta)
            regression.value(regression.gather("value"))
            regression.assign(regression.theta)
            theta = likelihood.gather("value")
            theta[np.flatnonzero(likelihood.where("scale"))] = regression.last_coefficient()
        points.append(theta)
    return points


def _as_regression(likelihood: Likelihood) -> Likelihood | None:
    """For a discrepancy above a known process: the likelihood with that process as a regressor.

    Leaving out the process's own uncertainty gives the scale factor and variance in closed form.
    """
    below, rows = likelihood.terms[-1], likelihood.rows
    if below.mean is None or likelihood.where("scale").sum() != 1:
        return None
    basis = np.column_stack([rows.basis, below.mean])
    if len(basis) <= basis.shape[1] or np.linalg.cond(basis) > 1e6:
        return None
    rows = replace(rows, y=rows.y + below.about * below.mean, basis=basis)
    return Likelihood(likelihood.xp, rows, likelihood.terms[:-1], True, True)


def further_points(likelihood: Likelihood, typical: np.ndarray) -> list[np.ndarray]:
    """Starts for fine detail, in all inputs or in one, which the others would take for noise."""
    lengths = np.flatnonzero(likelihood.where("length"))
    multiples = [np.full(len(lengths), short) for short in (0.03, 0.01)]
    if len(lengths) > 1:
        single = np.eye(len(lengths), dtype=bool)
        multiples += [np.where(one, short, 2.0) for one in single for short in (0.1, 0.025)]
    points = np.tile(typical, (len(multiples), 1))
    points[:, lengths] = likelihood.priors.mean[lengths] + np.log(multiples)
    return list(points.clip(likelihood.lower, likelihood.upper))
