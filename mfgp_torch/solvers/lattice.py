"""Sums of a stationary correlation over all pairs of points, by the FFT where they form a lattice.

Along an evenly spaced axis the correlation depends on the lag alone. So it is evaluated once for
each lag, and weighted by the autocorrelation of the points' weights. That is exact.

Many irregular points, such as a mesh's, first spread their weights over a lattice by cubic
interpolation, as in Wilson and Nickisch, "Kernel Interpolation for Scalable Structured Gaussian
Processes". That is done at two resolutions, whose difference shows the error.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from mfgp_torch.ensemble.taper import Taper
from mfgp_torch.kernels.blend import BlendKernel
from mfgp_torch.kernels.ensemble import Chords, EnsembleKernel
from mfgp_torch.priors.moments import Part, PriorMoments

_ON_NODE = 1e-3
"""The share of a step by which a point may be off the lattice; covers float32 coordinates."""
_BLOCK = 2**18
_MANY_POINTS, _FEW_VALUES = 2000, 12
"""Fewer points are summed in pairs, and an input with so few values is not interpolated."""
_RESOLUTIONS = 0.8, 0.5
"""The nodes along an axis, as shares of the points along it if they were spread evenly."""


def prior_sum(prior: PriorMoments, X: Tensor, weights: Tensor) -> Tensor | None:
    """The prior variance of a weighted sum at `N` points, as `pair_sum` gives one term's."""
    total = X.new_zeros(())
    for index, part in enumerate(prior.embed(X)):
        own = pair_sum(prior.leaves[index], part, weights, partial(prior.correlation, index))
        if own is None:
            return None
        total = total + own
    return total


def pair_sum(
    leaf: Kernel, part: Part, weights: Tensor, correlation: Callable[[Tensor, Tensor], Tensor]
) -> Tensor | None:
    """The variance of a weighted sum of one term at `N` points; None if there is no quick way.

    An interpolated result has one more leading dimension: the finer resolution, and the coarser.
    `correlation` maps `a x d` and `b x d` points to `... x a x b` values of the term's `leaf`.
    """
    x, loads = part.x, weights.unsqueeze(-1) * part.loading
    if isinstance(leaf, EnsembleKernel) and leaf.ensemble.taper is None:
        return loads.sum(0).square().sum() * correlation(x[:1], x[:1])[..., 0, 0]
    exact = _lattice_sum(leaf, x, loads, correlation)
    if exact is not None or len(x) < _MANY_POINTS or not _even_axes(leaf, x.shape[1]):
        return exact
    totals = []
    for resolution in _RESOLUTIONS:
        spread = _spread(x, loads, resolution)
        if spread is None or (total := _lattice_sum(leaf, *spread, correlation)) is None:
            return None
        totals.append(total)
    return torch.stack(totals)


def _spread(x: Tensor, loads: Tensor, resolution: float) -> tuple[Tensor, Tensor] | None:
    """The nodes of a lattice, and loads there whose sums match those at `x` for any cubic."""
    distinct = [column.unique() for column in x.T]
    uneven = [len(values) > _FEW_VALUES and _step(values) is None for values in distinct]
    kept = math.prod(len(values) for values, own in zip(distinct, uneven, strict=True) if not own)
    if not 0 < sum(uneven) <= 3:
        return None
    side = round(resolution * (len(x) / kept) ** (1 / sum(uneven)))
    if side < 6:
        return None
    # Each point's nodes, numbered through the whole lattice, and their shares of its load.
    nodes, shares, axes = torch.zeros_like(x[:, :1]).long(), torch.ones_like(x[:, :1]), []
    for column, values, interpolated in zip(x.T.contiguous(), distinct, uneven, strict=True):
        if interpolated:
            lower, upper = values[0], values[-1]
            values = lower + (upper - lower) * torch.arange(side).to(x) / (side - 1)
            own, weights = _cubic((column - lower) / (upper - lower) * (side - 1), side)
            shares = (shares.unsqueeze(-1) * weights.unsqueeze(1)).flatten(1)
        else:
            own = torch.searchsorted(values, column).unsqueeze(-1)
        nodes = (nodes.unsqueeze(-1) * len(values) + own.unsqueeze(1)).flatten(1)
        axes.append(values)
    lattice = torch.cartesian_prod(*axes).view(-1, x.shape[1])
    totals = loads.new_zeros(len(lattice), loads.shape[1])
    for node, share in zip(nodes.T, shares.T, strict=True):
        totals.index_add_(0, node, share.unsqueeze(-1) * loads)
    return lattice, totals


def _cubic(positions: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Four of the nodes `0 ... count - 1` for each position, and their Lagrange weights."""
    first = (positions.floor() - 1).clamp(0, count - 4)
    nodes = first.unsqueeze(-1) + torch.arange(4, device=positions.device)
    a, b, c, d = (positions.unsqueeze(-1) - nodes).T
    weights = [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]
    return nodes.long(), torch.stack(weights, -1)


def _lattice_sum(
    leaf: Kernel, x: Tensor, loads: Tensor, correlation: Callable[[Tensor, Tensor], Tensor]
) -> Tensor | None:
    """The exact sum for `N x r` loads; None if the points are no lattice."""
    steps = {axis: step for axis in _even_axes(leaf, x.shape[1]) if (step := _step(x[:, axis]))}
    if not steps:
        return None
    axes, spacing = list(steps), x.new_tensor(list(steps.values()))
    cells = ((x[:, axes] - x[:, axes].amin(0)) / spacing).round().long()
    # A line holds the points that differ along those axes only.
    sizes, starts, line = (cells.amax(0) + 1).tolist(), x.clone(), torch.zeros_like(cells[:, 0])
    starts[:, axes] = 0
    for axis in set(range(x.shape[1])) - set(axes):
        line = (line * len(x) + x[:, axis].unique(return_inverse=True)[1]).unique(True, True)[1]
    starts = starts.new_empty(int(line.max()) + 1, x.shape[1]).index_copy_(0, line, starts)
    if len(starts) ** 2 * math.prod(sizes) > min(len(x) ** 2 / 4, 2**26):
        return None

    padded, dims = [2 * size for size in sizes], list(range(-len(sizes), 0))
    power = x.new_zeros(())
    for block in loads.split(1 + 4 * _BLOCK // (len(starts) * math.prod(padded)), 1):
        grid = x.new_zeros(len(starts), *sizes, block.shape[1])
        grid.index_put_((line, *cells.T), block, accumulate=True)
        spectra = torch.view_as_real(torch.fft.rfftn(grid.movedim(-1, 0), padded, dims))
        if len(starts) == 1:
            power = power + spectra.square().sum(0).sum(-1)[None]
        else:
            # By frequency, a product of two matrices of lines by features.
            lines = spectra.movedim((1, 0), (-3, -2)).flatten(-2)
            power = power + (lines @ lines.mT).movedim((-2, -1), (0, 1))
    lags = torch.cartesian_prod(*(torch.arange(size, device=x.device) for size in sizes))
    others = starts.unsqueeze(1).repeat(1, len(lags), 1)
    others[..., axes] = lags.view(len(lags), -1) * spacing
    # Each pair of lines is taken once, in blocks that stay in the cache.
    total, size = x.new_zeros(()), 1 + _BLOCK // 8 // others[..., 0].numel()
    for first in range(0, len(starts), size):
        shares = _by_lag(power[first : first + size, first:], sizes)
        shares[:, size:] *= 2
        values = correlation(starts[first : first + size], others[first:].flatten(0, 1))
        total = total + values.flatten(-2) @ shares.flatten()
    return total


def _by_lag(power: Tensor, sizes: list[int]) -> Tensor:
    """From cross spectra to the sums of products at each size of lag, in either direction."""
    dims = list(range(-len(sizes), 0))
    products = torch.fft.irfftn(power, [2 * size for size in sizes], dims)
    for dim, size in zip(dims, sizes, strict=True):
        products, _, behind = products.split([size, 1, size - 1], dim)
        products.narrow(dim, 1, size - 1).add_(behind.flip(dim))
    return products


def _even_axes(leaf: Kernel, dim: int) -> list[int]:
    """The inputs along which a correlation depends only on the size of the lag."""
    taper = leaf.ensemble.taper if isinstance(leaf, EnsembleKernel) else None
    leaf = getattr(taper, "kernel", leaf)
    mapping = taper if isinstance(taper, Taper) else getattr(leaf, "coordinates", None)
    if isinstance(mapping, Taper | Chords):
        return [axis for axis in range(dim) if axis != mapping.geometry.latitude]
    plain = type(leaf) in (BlendKernel, RBFKernel, MaternKernel) and mapping is None
    return list(range(dim)) if plain else []


def _step(values: Tensor) -> float | None:
    """The spacing of a lattice that holds all the values, if there is one of a modest size."""
    offsets = values.unique() - values.min()
    if len(offsets) < 2:
        return None
    count = (offsets.diff() / offsets.diff().min()).round().sum()
    step = offsets[-1] / count
    regular = (offsets / step - (offsets / step).round()).abs().max() < _ON_NODE
    return float(step) if regular and count < 32 * len(offsets) else None
