"""Weighted draws from a posterior over a few structures, each with a standard normal prior.

Draws come from the prior and from Laplace approximations, which move by Fisher scoring. Each is
weighted against all the proposals, as in Cornuet, Marin, Mira and Robert, "Adaptive multiple
importance sampling".
"""

from typing import Protocol

import numpy as np
from scipy.special import softmax

from mfgp_torch.fitting import defaults

_LINE = (0.0, 0.3, 1.0, 2.0, 4.0, 8.0)


class Density(Protocol):
    def log_likelihood(self, z: np.ndarray, structure: np.ndarray) -> np.ndarray:
        """At `P x p` points, each with the number of its structure."""

    def curvature(self, z: np.ndarray, structure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients and the Fisher information at a few such points."""


class Population:
    """The draws of one structure, and the best point seen."""

    def __init__(self, start: np.ndarray) -> None:
        self.centre, self.best, self.gain = start, -np.inf, np.inf
        self.z, self.log_posterior = np.empty((0, len(start))), np.empty(0)
        self.proposals: list[tuple[np.ndarray, np.ndarray, int]] = []

    def propose(self, gradient: np.ndarray, fisher: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Points along a step of Fisher scoring, then draws from near its end."""
        identity = np.eye(len(gradient))
        move = np.linalg.solve(fisher + identity, gradient - self.centre)
        move /= max(1, abs(move).max(initial=0) / defaults.LONGEST_MOVE)
        # A little wider than the approximation, whose tails are too light.
        new = [(self.centre + 0.7 * move, np.linalg.cholesky(0.7 * fisher + identity))]
        if not self.proposals:
            new.append((0 * move, identity))
        # Scoring lowers a log variance by at most 1, so the search goes well beyond the step.
        points = [
            self.centre + np.outer(_LINE, move).clip(-defaults.LONGEST_MOVE, defaults.LONGEST_MOVE)
        ]
        for (mean, root), draws in zip(new, normal, strict=False):
            self.proposals.append((mean, root, 2 * len(draws)))
            steps = np.linalg.solve(root.T, draws.T).T
            points += [mean + steps, mean - steps]
        return np.concatenate(points)

    def add(self, z: np.ndarray, log_likelihood: np.ndarray) -> None:
        values = log_likelihood - np.square(z).sum(1) / 2
        self.z = np.concatenate([self.z, z[len(_LINE) :]])
        self.log_posterior = np.concatenate([self.log_posterior, values[len(_LINE) :]])
        self.centre, self.gain = z[values.argmax()], values.max() - self.best
        self.best = max(self.best, values.max())

    def log_weights(self) -> np.ndarray:
        """The weights sum to the evidence."""
        densities = [
            np.log(count)
            + np.log(root.diagonal()).sum()
            - np.square((self.z - mean) @ root).sum(1) / 2
            for mean, root, count in self.proposals
        ]
        return self.log_posterior - np.logaddexp.reduce(densities)


def sample(density: Density, starts: np.ndarray, count: int, rounds: int) -> list[Population]:
    """Draw `count` points a round for each structure, from `S x p` starts.

    After `rounds`, a structure goes on only while it climbs fast enough to catch the best one.
    """
    rng, populations = np.random.default_rng(0), [Population(start) for start in starts]
    live = list(range(len(starts)))
    for step in range(1, defaults.MOST_ROUNDS + 1):
        slopes = density.curvature(np.array([populations[s].centre for s in live]), np.array(live))
        normal = rng.standard_normal((len(starts), 2, count // 2, starts.shape[1]))
        batches = [
            populations[s].propose(g, f, normal[s]) for s, g, f in zip(live, *slopes, strict=True)
        ]
        sizes = [len(batch) for batch in batches]
        values = density.log_likelihood(np.concatenate(batches), np.repeat(live, sizes))
        for s, z, value in zip(live, batches, np.split(values, np.cumsum(sizes)[:-1]), strict=True):
            populations[s].add(z, value)
        best = max(each.best for each in populations)
        live = [
            s
            for s in live
            if populations[s].best + 3 * max(populations[s].gain, 0) > best - defaults.BEHIND
            and (step < rounds or populations[s].gain > defaults.CLIMBING)
        ]
        if not live:
            break
    return populations


def thinned(
    populations: list[Population], shares: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to `size` samples, with their structures and weights, when those have these shares."""
    mode = defaults.MODE_SHARE if size > 1 else 1.0
    z = [np.vstack([each.centre, each.z]) for each in populations]
    weights = [np.append(mode, (1 - mode) * softmax(each.log_weights())) for each in populations]
    totals = np.concatenate([s * w for s, w in zip(shares, weights, strict=True)]).cumsum()
    picks = np.searchsorted(totals, (np.arange(size) + 0.5) / size * totals[-1])
    picks, counts = np.unique(picks, return_counts=True)
    structure = np.repeat(np.arange(len(z)), [len(each) for each in z])
    return np.vstack(z)[picks], structure[picks], counts / size
