"""The weak priors and the starting points of every fit.

Inputs are in units of their range, and each source's values in units of their own spread.
"""

import math
from typing import NamedTuple

from mfgp_torch.inference.hyperparameters import Kind

log = math.log

VARIANCE = Kind("variance", True, 0.0, 2.0, -25.0, 14.0)
DISCREPANCY = Kind("discrepancy", True, log(0.1), 2.5, -28.0, 14.0)
ENSEMBLE_DISCREPANCY = Kind("discrepancy", True, 0.0, 1.5, -28.0, 14.0)
NOISE = Kind("noise", True, log(1e-4), 5.0, -32.0, 10.0)
ROUGHNESS = Kind("roughness", False, -3.0, 5.0, -25.0, 10.0)
SCALE_FACTOR = Kind("scale", False, 1.0, 1.0, -1e3, 1e3)
ENSEMBLE_FACTOR = Kind("scale", False, 1.0, 0.3, -1e3, 1e3)
SLOPE = Kind("other", False, 0.0, 1.0, -1e3, 1e3)
PERIOD = Kind("length", True, 0.0, 2.0, log(1e-3), log(1e3))
POSITIVE = Kind("other", True, 0.0, math.inf, -60.0, 60.0)
UNBOUNDED = Kind("other", False, 0.0, math.inf, -math.inf, math.inf)


def length(inputs: int) -> Kind:
    """Distances grow with the root of the number of inputs, and so do useful length scales."""
    return Kind("length", True, log(0.4 * inputs**0.5), 1.0, log(1e-3), log(1e3))


def source_scale(alike: bool) -> Kind:
    """The log of a source's standard deviation within one term, against the others'."""
    return Kind("other", True, 0.0, 0.5 if alike else 1.5, -12.0, 12.0)


def source_correlation(sources: int, alike: bool) -> Kind:
    """Entries of the logarithm of a correlation matrix; for two sources, `artanh(correlation)`."""
    return Kind("other", False, 3 / sources * alike, 3 / sources**0.5, -15.0, 15.0)


class Start(NamedTuple):
    """A starting point: length scales as a multiple of their prior's, and the noise variance."""

    length: float
    noise: float


STARTS = tuple(Start(length, noise) for length in (1.0, 0.3, 3.0, 0.1) for noise in (1e-5, 2e-2))
