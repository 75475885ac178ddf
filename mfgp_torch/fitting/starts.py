"""Deterministic starting points."""

import numpy as np

from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood
from mfgp_torch.solvers.likelihood import positions


def starting_points(objective: Objective) -> list[np.ndarray]:
    """One point per default start, with the variance and scale factor that suit it."""
    lengths, noises = objective.where("length"), objective.where("noise")
    likelihood = _as_regression(objective)
    if likelihood is not None:
        regression = Objective(likelihood, objective.values, True, objective.ties)
        places, indices = positions(objective.free), np.arange(len(lengths))
        shared = [index for each in regression.free for index in indices[places[each.key]]]
    points = []
    for start in defaults.STARTS[:: 1 if noises.any() else 2]:
        theta = objective.start.copy()
        theta[lengths] = objective.priors.mean[lengths] + np.log(start.length)
        theta[noises] = np.log(start.noise)
        theta = theta.clip(objective.lower, objective.upper)
        if likelihood is not None:
            theta[shared] = regression(theta[shared]).theta
            theta[objective.where("scale")] = likelihood.last_coefficient()
        points.append(theta)
    return points


def _as_regression(objective: Objective) -> DenseLikelihood | None:
    """For a discrepancy above a known process: the likelihood with that process as a regressor.

    Leaving out the process's own uncertainty gives the scale factor and variance in closed form.
    """
    likelihood = objective.likelihood
    if not isinstance(likelihood, DenseLikelihood) or objective.where("scale").sum() != 1:
        return None
    below, rows = likelihood.terms[-1], likelihood.rows
    if below.mean is None:
        return None
    basis = np.column_stack([rows.basis, below.mean])
    if len(basis) <= basis.shape[1] or np.linalg.cond(basis) > 1e6:
        return None
    rows = rows._replace(y=rows.y + below.about * below.mean, basis=basis)
    return DenseLikelihood(likelihood.xp, rows, likelihood.terms[:-1], True)


def further_points(objective: Objective, typical: np.ndarray) -> list[np.ndarray]:
    """Starts for fine detail, in all inputs or in one, which the others would take for noise."""
    lengths = np.flatnonzero(objective.where("length"))
    multiples = [np.full(len(lengths), short) for short in (0.03, 0.01)]
    if len(lengths) > 1:
        single = np.eye(len(lengths), dtype=bool)
        multiples += [np.where(one, short, 2.0) for one in single for short in (0.1, 0.025)]
    points = np.tile(typical, (len(multiples), 1))
    points[:, lengths] = objective.priors.mean[lengths] + np.log(multiples)
    return list(points.clip(objective.lower, objective.upper))
