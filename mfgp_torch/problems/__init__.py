"""The test problems of the papers, one module each."""

from mfgp_torch.problems import (
    branin,
    burgers,
    disk,
    forrester,
    fusion,
    heat,
    kuramoto,
    rastrigin,
    solute,
)

__all__ = [
    "branin",
    "burgers",
    "disk",
    "forrester",
    "fusion",
    "heat",
    "kuramoto",
    "rastrigin",
    "solute",
]
