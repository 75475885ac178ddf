"""Figures of predictions. Needs the `plot` extra.

`field` and `slices` return a new Matplotlib figure. The others draw on `ax`, or on a new figure,
and return the axes. Nothing is shown or saved.
"""

from mfgp_torch.plot.answers import progress, sobol
from mfgp_torch.plot.curves import band, convergence, discrepancy, u_pooling
from mfgp_torch.plot.maps import field
from mfgp_torch.plot.validation import parity, slices

__all__ = [
    "band",
    "convergence",
    "discrepancy",
    "field",
    "parity",
    "progress",
    "slices",
    "sobol",
    "u_pooling",
]
