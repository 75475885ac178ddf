"""The weak priors and the starting points of every fit.

Inputs are in units of their range, and each source's values in units of their own spread.
"""

import math
from typing import NamedTuple

from mfgp_torch.inference.hyperparameters import Kind

log = math.log
P = dict(
    v_sd=2.0,
    d_mu=-2.3,
    d_sd=2.5,
    n_mu=-9.2,
    n_sd=5.0,
    r_mu=-3.0,
    r_sd=5.0,
    rho_mu=1.0,
    rho_sd=1.0,
    l_mu=-0.9,
    l_sd=0.8,
    l_sh=0.8,
    dl_mu=0.0,
    dl_sd=0.8,
    dl_sh=1.0,
    inherit=0.5,
    infl=0.0,
    infl0=0.0,
    runs=2,
    tol=2e-3,
    tol1=2e-3,
    joint=1,
    dr_mu=-3.0,
    dr_sd=5.0,
    sn=3.0,
    sr=3.0,
    srho=0.3,
    sl=0.5,
    pat=2,
    dn_mu=-9.2,
    dn_sd=5.0,
)


def length(inputs: int) -> Kind:
    """Distances grow with the root of the number of inputs, and so do useful length scales."""
    return Kind(
        "length",
        True,
        P["l_mu"] + log(inputs) / 2,
        P["l_sd"],
        log(1e-3),
        log(1e3),
        P["sl"],
        P["l_sh"],
    )


def setup():
    g = globals()
    g["VARIANCE"] = Kind("variance", True, 0.0, P["v_sd"], -25.0, 18.0)
    g["DISCREPANCY"] = Kind("discrepancy", True, P["d_mu"], P["d_sd"], -28.0, 18.0)
    g["NOISE"] = Kind("noise", True, P["n_mu"], P["n_sd"], -32.0, 10.0, P["sn"])
    g["ROUGHNESS"] = Kind("roughness", False, P["r_mu"], P["r_sd"], -30.0, 10.0, P["sr"])
    g["SCALE_FACTOR"] = Kind("scale", False, P["rho_mu"], P["rho_sd"], -1e3, 1e3, P["srho"])


setup()
ENSEMBLE_DISCREPANCY = Kind("discrepancy", True, -1.0, 1.5, -28.0, 18.0)
ENSEMBLE_FACTOR = Kind("scale", False, 1.0, 0.3, -1e3, 1e3, 0.1)
SLOPE = Kind("other", False, 0.0, 1.0, -1e3, 1e3, 0.3)
PERIOD = Kind("length", True, 0.0, 2.0, log(1e-3), log(1e3), 0.1)
POSITIVE = Kind("other", True, 0.0, math.inf, -60.0, 60.0)
UNBOUNDED = Kind("other", False, 0.0, math.inf, -math.inf, math.inf)


def source_scale(alike: bool) -> Kind:
    """The log of a source's standard deviation within one term, against the others'."""
    return Kind("other", True, 0.0, 0.5 if alike else 1.5, -12.0, 12.0, 0.3)


def source_correlation(sources: int, alike: bool) -> Kind:
    """Entries of the logarithm of a correlation matrix; for two sources, `artanh(correlation)`."""
    return Kind("other", False, 3 / sources * alike, 3 / sources**0.5, -15.0, 15.0, 0.3)


class Start(NamedTuple):
    """A starting point: length scales as a multiple of their prior's, and the noise variance."""

    length: float
    noise: float


STARTS = tuple(Start(length, noise) for length in (1.0, 0.3, 4.0, 0.1) for noise in (1e-5, 2e-2))
