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


def rounded(array: np.ndarray) -> np.ndarray:
    """Round standardised numbers, so that a change of units gives the optimiser the same bits."""
    return np.round(array * _GRID) / _GRID


def canonical(regression: Regression, spreads: Tensor) -> tuple[Regression, Tensor]:
    """A view that shares the parameters, and these spreads, with none of the values' last bits."""
    data, own, units = regression.data, view(regression), _coarse(spreads)
    mean = own.mean_module
    if isinstance(mean, Trend | EnsembleMean):
        level = new_level = observed_trend(mean, data.X, data.operator)[0]
        if isinstance(mean, Trend):
            mean.spreads = _coarse(mean.spreads)
            mean.centres = _on_grid(mean.centres / mean.spreads) * mean.spreads
            new_level = observed_trend(mean, data.X, data.operator)[0]
    else:
        level = data.centres[data.source]
        new_level = _on_grid(level / units[data.source]) * units[data.source]
    y = new_level + units[data.source] * _on_grid((data.y - level) / spreads[data.source])
    order = np.lexsort(torch.cat([data.X.T, y[None], data.source[None]]).cpu().numpy())
    own.data, own.order = data._replace(y=y), torch.as_tensor(order, device=y.device)
    own.memo = []
    return own, units


def _on_grid(values: Tensor) -> Tensor:
    return (values * _GRID).round() / _GRID


def _coarse(values: Tensor) -> Tensor:
    """Round to a fixed number of significant bits."""
    step = (values.log2().floor() - _BITS).exp2()
    return (values / step).round() * step
