"""The Kalman filter and smoother of a stationary state, each element of which decays on its own.

The backward pass and the likelihood's gradient are those of Durbin and Koopman, "Time Series
Analysis by State Space Methods". Neither inverts a covariance of the state, which may be singular.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.solvers.process import stable_cholesky

_KEPT = 2**22
"""The most numbers of covariances that are kept, before they are worked out again instead."""
_NUGGET = 1e-10


class StateSpace(NamedTuple):
    """`state[t] = decay[t] * state[t - 1] + innovation`, read as `design @ state[t] + noise`."""

    stationary: Tensor
    """The state's `m x m` covariance at any time. Elements that covary must decay alike."""
    decay: Tensor
    """`T x m`, with zeros in the first row."""
    design: Tensor
    """`n x m`."""
    noise: Tensor
    """`n` variances."""


class _Filtered(NamedTuple):
    """The state given the readings so far, and the last update, whitened by `whitening`."""

    mean: Tensor
    covariance: Tensor
    whitening: Tensor
    cross: Tensor
    innovation: Tensor


class Smoothed(NamedTuple):
    """One time, given all. Score and information are the log likelihood's two derivatives."""

    time: int
    filtered: _Filtered
    later_score: Tensor
    later_information: Tensor
    """In the filtered mean."""
    score: Tensor
    information: Tensor
    """In the mean that was predicted from the time before."""
    weights: Tensor
    precisions: Tensor
    """`K^-1 y` and the diagonal of `K^-1`, where `K` is the covariance of all the readings."""

    @property
    def mean(self) -> Tensor:
        """`m x k`."""
        return self.filtered.mean + self.filtered.covariance @ self.later_score

    @property
    def covariance(self) -> Tensor:
        filtered = self.filtered.covariance
        return filtered - filtered @ self.later_information @ filtered


def smooth(model: StateSpace, Y: Tensor) -> Iterator[Smoothed]:
    """Go back through `T x n x k` readings, whose `k` versions have NaN in the same gaps.

    The filter's states are kept for one block of times, so memory grows as the root of `T`.
    """
    stationary, decay, design, noise = model
    noise = noise + _NUGGET * (design @ stationary * design).sum(-1)
    seen, identity = ~Y[..., 0].isnan(), torch.ones_like(noise).diag()

    def advance(t: int, mean: Tensor, covariance: Tensor) -> _Filtered:
        mean = decay[t, :, None] * mean
        covariance = torch.lerp(stationary, covariance, decay[t].outer(decay[t]))
        cross = design @ covariance
        # A gap is a reading of unit variance that the whitening ignores.
        matrix = (cross @ design.T + noise.diag()).where(seen[t].outer(seen[t]), identity)
        whitening = torch.linalg.solve_triangular(stable_cholesky(matrix), identity, upper=False)
        whitening = whitening * seen[t]
        cross, innovation = whitening @ cross, whitening @ (Y[t].nan_to_num() - design @ mean)
        covariance = covariance.addmm_(cross.T, cross, alpha=-1)
        return _Filtered(mean + cross.T @ innovation, covariance, whitening, cross, innovation)

    size = max(math.isqrt(len(Y)), _KEPT // max(stationary.numel(), 1))
    blocks = [range(start, min(start + size, len(Y))) for start in range(0, len(Y), size)]
    score, information = Y.new_zeros(len(stationary), Y.shape[-1]), torch.zeros_like(stationary)
    checkpoints = [(score, stationary)]
    for block in blocks[:-1]:
        state = checkpoints[-1]
        for t in block:
            state = advance(t, *state)[:2]
        checkpoints.append(state)
    for block in blocks[::-1]:
        steps = [advance(block[0], *checkpoints.pop())]
        for t in block[1:]:
            steps.append(advance(t, *steps[-1][:2]))
        for t in block[::-1]:
            step = steps.pop()
            later, white = (score, information), step.whitening @ design
            error, pulled = step.innovation - step.cross @ score, step.cross @ information
            inner = identity + pulled @ step.cross.T
            half = white.T @ (inner @ white / 2 - pulled)
            score, information = score + white.T @ error, information + half + half.T
            precisions = (inner @ step.whitening * step.whitening).sum(0)
            yield Smoothed(
                t, step, *later, score, information, step.whitening.T @ error, precisions
            )
            score = decay[t, :, None] * score
            information = information * decay[t].outer(decay[t])


def log_likelihood(model: StateSpace, Y: Tensor) -> Tensor:
    """That of `T x n` readings, less its constant. It has a gradient in all but the design."""
    with torch.no_grad():
        value, following = Y.new_zeros(()), None
        gradient = StateSpace(*map(torch.zeros_like, model))
        for now in smooth(model, Y.unsqueeze(-1)):
            state = now.filtered
            pivots = state.whitening.diagonal()
            value += pivots.where(pivots > 0, 1).log().sum() - state.innovation.square().sum() / 2
            if following is not None:
                score, slope = following
                pull = (slope * (state.covariance - model.stationary)) @ model.decay[now.time + 1]
                gradient.decay[now.time + 1] = (score * state.mean)[:, 0] + 2 * pull
            # The derivative in the predicted covariance.
            slope = now.information.addmm(now.score, now.score.T, beta=-0.5, alpha=0.5)
            decay, following = model.decay[now.time], (now.score, slope)
            gradient.stationary.addcmul_(slope, 1 - decay.outer(decay))
            gradient.noise.add_(now.weights[:, 0].square() - now.precisions, alpha=0.5)
    tangent = torch.stack([(a * b).sum() for a, b in zip(gradient, model, strict=True)]).sum()
    return value + (tangent - tangent.detach())
