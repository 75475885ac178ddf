"""Keep rounding error out of a fit.

With exact data a likelihood is rough at the scale of its own rounding error. The search and the
sampler would turn a change in the last bit of a value, or in the order of the rows, into other
error bars. So they see rows that are sorted and rounded, far below what the nugget resolves. The
posterior is then conditioned on the rows as they were given.
"""

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.means import EnsembleMean, Trend
from mfgp_torch.priors.rows import observed_trend
from mfgp_torch.snapshot import view
from mfgp_torch.solvers.regression import Regression

_GRID = 2.0**26
_BITS = 30
_TINY, _TINY_BITS = 2.0**-10, 16
"""Values this near zero keep so many significant bits, since a fit may take their logarithm."""


def rounded(array: np.ndarray) -> np.ndarray:
    """Round standardised numbers, so that a change of units gives the optimiser the same bits."""
    return np.round(array * _GRID) / _GRID


def canonical(
    regression: Regression, spreads: Tensor, zero: float | None
) -> tuple[Regression, Tensor]:
    """A view that shares the parameters, and these spreads, with none of the values' last bits.

    `zero` stands for the physical one, if the distance from that matters.
    """
    data, own, units = regression.data, view(regression), _coarse(spreads)
    mean = own.mean_module
    if isinstance(mean, Trend | EnsembleMean):
        level = new_level = observed_trend(mean, data.X, data.operator)[0]
        if isinstance(mean, Trend):
            mean.spreads = _coarse(mean.spreads)
            origin = zero or 0.0
            mean.centres = origin + _on_grid((mean.centres - origin) / mean.spreads) * mean.spreads
            new_level = observed_trend(mean, data.X, data.operator)[0]
    else:
        level = data.centres[data.source]
        new_level = _on_grid(level / units[data.source]) * units[data.source]
    y = new_level + units[data.source] * _on_grid((data.y - level) / spreads[data.source])
    if zero is not None:
        size = (data.y - zero) / spreads[data.source]
        tiny = zero + units[data.source] * _coarse(size, _TINY_BITS).nan_to_num()
        y = torch.where(size.abs() < _TINY, tiny, y)
    order = np.lexsort(torch.cat([data.X.T, y[None], data.source[None]]).cpu().numpy())
    own.data, own.order = data._replace(y=y), torch.as_tensor(order, device=y.device)
    own.memo = []
    return own, units


def _on_grid(values: Tensor) -> Tensor:
    return (values * _GRID).round() / _GRID


def _coarse(values: Tensor, bits: int = _BITS) -> Tensor:
    """Round to a fixed number of significant bits."""
    step = (values.abs().log2().floor() - bits).exp2()
    return (values / step).round() * step
