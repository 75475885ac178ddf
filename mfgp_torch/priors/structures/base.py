"""What a structure has to say for itself.

Given what lies below it, with mean `u` and error `e`, a source is

    trend(x) + h(u(x), x) + dh/du e(x),

where `h` is a Gaussian process about `slope * u`. Every structure gives `h` the source's own kernel
`k` and linear terms in `u` and in `x`. It sets their priors, and may add a covariance of its own.
Variances are logarithms, in units of the source's own, of the part that shows in the inputs' box.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

from mfgp_torch.priors.moments import Part

Numbers = float | np.ndarray


class Normal(NamedTuple):
    """`mean + sd * z` within bounds, and the best fit's value if it has one."""

    mean: Numbers
    sd: Numbers = 0.0
    best: Numbers = math.nan
    lower: Numbers = -math.inf
    upper: Numbers = math.inf

    def shifted(self, shift: float) -> Self:
        return self._replace(mean=self.mean + shift)


class Setting(NamedTuple):
    """What is known of a source before its structures are chosen."""

    links: Sequence[str]
    """Those that may be compared. The first is the one that is expected."""
    scales: Sequence[float]
    """What the source's spread may be, in the fit's unit for it."""
    slope_prior: Callable[[float], tuple[float, float]]
    """From such a scale, the mean and the deviation of the slope in `u`."""
    nonlinearity: Callable[[bool], float]
    """The share of the variance that a term linear in `x` leaves, beside one in `u` or without."""
    origin: float | None = None
    """What turns `u` into a distance from the physical zero, if that has one sign and may count."""
    has_shape: bool = False
    """Whether the points come with a `LowestShape`."""


class LowestShape(Protocol):
    """What the lowest level has learned, at `... x N` points."""

    @property
    def t(self) -> Tensor:
        """The warped coordinates, in the unit box about zero."""

    @property
    def shifts(self) -> Tensor:
        """The gradient of its mean in those, scaled to a mean square length of 1."""

    @property
    def variance(self) -> Tensor:
        """Its prior variance, over the square of its spread."""

    def covariance(self, other: Self) -> Tensor:
        """Its prior covariance, in the same unit."""


class Located(Protocol):
    """`... x N` points."""

    @property
    def u(self) -> Tensor:
        """The mean of what lies below, in units of its spread."""

    @property
    def parts(self) -> list[Part]:
        """The loadings and the length-scaled coordinates of the source's own terms."""

    @property
    def shape(self) -> LowestShape | None: ...


class OwnSamples(NamedTuple):
    """What a structure adds to `P` hyperparameter samples, in physical units."""

    parameters: np.ndarray
    """`P x k` numbers for its `covariance`."""
    curvature: Numbers = 0.0
    """The prior variance of the coefficient of `u^2`."""
    slope_variance: Numbers = 0.0
    """The prior variance that its terms add to `dh/du`."""


@dataclass(frozen=True)
class Structure:
    """A link, at one scale of the source."""

    scale: float = 1.0
    slope: float = 0.0
    slope_sd: float = 0.0

    link: ClassVar[str]
    """Its name in `fit_result.averaged`."""
    description: ClassVar[str] = ""
    """What its discrepancy follows, for a summary."""
    borrows_shape: ClassVar[bool] = False
    """Whether its covariance reads the points' `shape`."""
    log_odds: ClassVar[float]
    kernel_variance: ClassVar[Normal]
    linear_variance: ClassVar[Normal] = Normal(0.5, 3.0)
    """That of the term which is linear in `x`."""
    linear_is_relative: ClassVar[bool] = True
    """Whether that is a multiple of the kernel's variance."""

    @classmethod
    def candidates(cls, setting: Setting, earlier: Sequence["Structure"]) -> list["Structure"]:
        """Those of this kind that are worth sampling. Only the expected link tries every scale."""
        if cls.link not in setting.links:
            return []
        scales = setting.scales if cls.link == setting.links[0] else setting.scales[:1]
        if cls.link == "none":
            return [cls(scale) for scale in scales]
        return [cls(scale, *setting.slope_prior(scale)) for scale in scales]

    @property
    def log_variance(self) -> float:
        """That of the source, by which the priors of its variances move."""
        return 2 * math.log(self.scale)

    def resembles(self, link: str) -> bool:
        """Whether a best fit with this link is a good place to start sampling."""
        return link == self.link

    def priors(self) -> dict[str, Normal]:
        """Those of its own parameters."""
        return {}

    def samples(self, draws: Mapping[str, np.ndarray], unit: float, to_k: np.ndarray) -> OwnSamples:
        """From `P x 1` draws of each parameter.

        `unit` is the source's variance, and the `P x 1` factors `to_k` give `k` that variance.
        """
        return OwnSamples(np.empty((len(to_k), 0)))

    @staticmethod
    def covariance(
        parameters: Tensor, k: Tensor, a: Located, b: Located
    ) -> tuple[Tensor, Tensor | None] | None:
        """What it adds to `P x ... x N x n` covariances `k`, and the slope of that in `a.u`."""
        return None

    @staticmethod
    def variance(parameters: Tensor, k: Tensor, a: Located) -> Tensor | None:
        """The `P x ... x N` diagonal of `covariance`, from the `... x N` diagonal of `k`."""
        return None


def per_sample(values: Tensor, ndim: int) -> Tensor:
    """One value per sample, shaped to broadcast against `P x ...` tensors of `ndim` dimensions."""
    return values.reshape(-1, *[1] * (ndim - 1))
