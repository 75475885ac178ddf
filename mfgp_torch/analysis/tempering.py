"""Sequential Monte Carlo from a standard normal prior, after Del Moral, Doucet and Jasra,
"Sequential Monte Carlo samplers".

A particle has parameters, which are costly to evaluate, and cheap nuisances for each output.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import softmax

from mfgp_torch.models.transforms import Pair

_MOVES, _LAST_MOVES, _NUISANCE_MOVES = 3, 8, 2
_MOST_STAGES = 60


class Likelihood(Protocol):
    def moments(self, parameters: np.ndarray) -> Pair:
        """The costly part, for `P x p` parameters."""

    def __call__(self, moments: Pair, nuisances: np.ndarray) -> np.ndarray:
        """The `P x m` log likelihoods of the outputs, which have `P x m x k` nuisances."""


class Particles(NamedTuple):
    parameters: np.ndarray
    nuisances: np.ndarray
    moments: Pair
    log_likelihoods: np.ndarray

    def take(self, rows: np.ndarray) -> "Particles":
        mean, matrix = (each[torch.as_tensor(rows, device=each.device)] for each in self.moments)
        return Particles(
            self.parameters[rows], self.nuisances[rows], (mean, matrix), self.log_likelihoods[rows]
        )


def tempered(
    likelihood: Likelihood,
    parameters: np.ndarray,
    nuisances: np.ndarray,
    rng: np.random.Generator,
    advance: Callable[[], object],
) -> Particles:
    """Carry draws from the prior to the posterior, in steps that each keep half their worth."""
    moments, power = likelihood.moments(parameters), 0.0
    particles = Particles(parameters, nuisances, moments, likelihood(moments, nuisances))
    for stage in range(1, _MOST_STAGES + 1):
        total = particles.log_likelihoods.sum(1)
        step = 1 - power if stage == _MOST_STAGES else _step(total, 1 - power)
        marks = (rng.random() + np.arange(len(total))) / len(total)
        rows = np.searchsorted(softmax(step * total).cumsum()[:-1], marks)
        particles, power, last = (
            particles.take(rng.permutation(rows)),
            power + step,
            step == 1 - power,
        )
        for _ in range(_LAST_MOVES if last else _MOVES):
            particles = _moved(likelihood, particles, power, rng)
            advance()
        if last:
            break
    return particles


def _step(log_likelihoods: np.ndarray, most: float) -> float:
    def spare_worth(log_step: float) -> float:
        return (
            1 / np.square(softmax(np.exp(log_step) * log_likelihoods)).sum()
            - len(log_likelihoods) / 2
        )

    if spare_worth(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(spare_worth, -200, np.log(most))))


def _proposals(z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Steps along the differences of particles, and the log ratios of their priors.

    A few go the whole difference, which jumps between modes; others are short, for thin ridges.
    """
    shape = (*z.shape[:-1], 1)
    scales = np.where(
        rng.random(shape) < 0.15, 1, 10 ** rng.uniform(-1, 0.3, shape) / z.shape[-1] ** 0.5
    )
    gaps = z[rng.permutation(len(z))] - z[rng.permutation(len(z))]
    new = z + scales * gaps + 0.01 * z.std(0) * rng.standard_normal(z.shape)
    return new, (np.square(z) - np.square(new)).sum(-1) / 2


def _moved(
    likelihood: Likelihood, old: Particles, power: float, rng: np.random.Generator
) -> Particles:
    """One Metropolis step of the parameters, and a few of each output's nuisances."""
    proposed, odds = _proposals(old.parameters, rng)
    moments = likelihood.moments(proposed)
    values = likelihood(moments, old.nuisances)
    odds = odds + power * (values - old.log_likelihoods).sum(1)
    accepted = odds > -rng.exponential(size=odds.shape)
    mask = torch.as_tensor(accepted, device=moments[0].device)
    mean, matrix = (
        before.index_put((mask,), new[mask])
        for before, new in zip(old.moments, moments, strict=True)
    )
    parameters = np.where(accepted[:, None], proposed, old.parameters)
    values, nuisances = np.where(accepted[:, None], values, old.log_likelihoods), old.nuisances
    for _ in range(_NUISANCE_MOVES):
        proposed, odds = _proposals(nuisances, rng)
        new_values = likelihood((mean, matrix), proposed)
        accepted = odds + power * (new_values - values) > -rng.exponential(size=odds.shape)
        nuisances = np.where(accepted[..., None], proposed, nuisances)
        values = np.where(accepted, new_values, values)
    return Particles(parameters, nuisances, (mean, matrix), values)
