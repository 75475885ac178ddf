"""Linear links whose discrepancy borrows its shape from what lies below."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.priors.structures.base import (
    Located,
    Normal,
    OwnSamples,
    Setting,
    Structure,
    per_sample,
)
from mfgp_torch.priors.structures.linear import Linear


class _Borrowed(Linear):
    log_odds = -1.4
    kernel_variance = Normal(-6.5, 4.0)
    own_variance: ClassVar[Normal] = Normal(-3.5, 3.0)

    @classmethod
    def candidates(cls, setting: Setting, earlier: Sequence[Structure]) -> list[Structure]:
        return super().candidates(setting, earlier)[:1] if setting.has_shape else []

    def priors(self) -> dict[str, Normal]:
        return {"variance": self.own_variance.shifted(self.log_variance)}


@dataclass(frozen=True)
class Proportional(_Borrowed):
    """A relative error: `k`, times the values below measured from their physical zero."""

    origin: float = 0.0
    """What has to be added to `u` for that."""

    description = "the size of the values"

    @classmethod
    def candidates(cls, setting: Setting, earlier: Sequence[Structure]) -> list[Structure]:
        if setting.origin is None:
            return []
        return [cls(setting.scales[0], *setting.slope_prior(setting.scales[0]), setting.origin)]

    def samples(self, draws: Mapping[str, np.ndarray], unit: float, to_k: np.ndarray) -> OwnSamples:
        variance = np.exp(draws["variance"]) / (1 + self.origin**2)
        parameters = np.hstack([variance * to_k, np.full_like(to_k, self.origin)])
        return OwnSamples(parameters, slope_variance=unit * variance)

    @staticmethod
    def covariance(parameters: Tensor, k: Tensor, a: Located, b: Located) -> tuple[Tensor, Tensor]:
        variance, origin = (per_sample(each, k.ndim) for each in parameters.T[:2])
        gain = variance * (b.u.unsqueeze(-2) + origin) * k
        return gain * (a.u.unsqueeze(-1) + origin), gain

    @staticmethod
    def variance(parameters: Tensor, k: Tensor, a: Located) -> Tensor:
        variance, origin = (per_sample(each, k.ndim + 1) for each in parameters.T[:2])
        return variance * (a.u + origin).square() * k


class Shifted(_Borrowed):
    """The lowest level at slightly other inputs, to first order.

    Each input moves by a constant, a multiple of itself and a draw from `k`. This is the space
    mapping of Bandler et al., "Space Mapping Technique for Electromagnetic Optimization".
    """

    description = "a shift of the inputs"
    borrows_shape = True

    def samples(self, draws: Mapping[str, np.ndarray], unit: float, to_k: np.ndarray) -> OwnSamples:
        variance = np.exp(draws["variance"]) / 2
        return OwnSamples(np.hstack([variance * unit, variance * to_k / 2]))

    @staticmethod
    def covariance(parameters: Tensor, k: Tensor, a: Located, b: Located) -> tuple[Tensor, None]:
        assert a.shape and b.shape
        rigid, varying = (per_sample(each, k.ndim) for each in parameters.T[:2])
        moves = a.shape.shifts @ b.shape.shifts.mT
        stretches = _stretches(a) @ _stretches(b).mT
        return torch.addcmul(rigid * (moves + stretches), varying * moves, k), None

    @staticmethod
    def variance(parameters: Tensor, k: Tensor, a: Located) -> Tensor:
        assert a.shape
        rigid, varying = (per_sample(each, k.ndim + 1) for each in parameters.T[:2])
        moves, stretches = (each.square().sum(-1) for each in (a.shape.shifts, _stretches(a)))
        return rigid * (moves + stretches) + varying * moves * k


def _stretches(points: Located) -> Tensor:
    """How the mean changes as each coordinate moves by 1 at the ends of its range."""
    assert points.shape
    return points.shape.shifts * (2 * points.shape.t).clamp(-2, 2)


class Shared(_Borrowed):
    """A discrepancy with the lowest level's own kernel, in its learned coordinates."""

    description = "the lowest level's kernel"
    borrows_shape = True

    def samples(self, draws: Mapping[str, np.ndarray], unit: float, to_k: np.ndarray) -> OwnSamples:
        return OwnSamples(np.exp(draws["variance"]) * unit)

    @staticmethod
    def covariance(parameters: Tensor, k: Tensor, a: Located, b: Located) -> tuple[Tensor, None]:
        assert a.shape and b.shape
        return per_sample(parameters[:, 0], k.ndim) * a.shape.covariance(b.shape), None

    @staticmethod
    def variance(parameters: Tensor, k: Tensor, a: Located) -> Tensor:
        assert a.shape
        return per_sample(parameters[:, 0], k.ndim + 1) * a.shape.variance
