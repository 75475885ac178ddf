"""The ways in which a source may depend on what lies below it. The posterior averages over them."""

from mfgp_torch.priors.structures.base import Setting, Structure
from mfgp_torch.priors.structures.borrowed import Proportional, Shared, Shifted
from mfgp_torch.priors.structures.linear import Linear, Straight, StraightUnrelated, Unrelated
from mfgp_torch.priors.structures.nonlinear import Nonlinear

STRUCTURES: tuple[type[Structure], ...] = (
    Linear,
    Unrelated,
    Nonlinear,
    Straight,
    StraightUnrelated,
    Proportional,
    Shifted,
    Shared,
)
"""Files hold positions in this list, so add to its end."""


def structures_for(setting: Setting) -> list[Structure]:
    found: list[Structure] = []
    for kind in STRUCTURES:
        found += kind.candidates(setting, found)
    return found
