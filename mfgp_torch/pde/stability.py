"""How much an initial-value problem amplifies a small error, by a frozen-coefficient analysis."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.kernels.gibbs import AmplitudeKernel
from mfgp_torch.pde.gram import Partial
from mfgp_torch.pde.metric import volumes_of
from mfgp_torch.pde.newton import Outcome
from mfgp_torch.pde.posterior import LinearCondition

_WAVE_NUMBERS = (0.0, 6.0, 12.0, 25.0, 50.0)  # per width of the domain
_SLABS = 6
_UNSTABLE, _MOST_GROWTH = 2.0, 30.0  # logarithms of the amplification
# A shock's rates are huge, but its errors leave it at once. So rates count where they hold widely.
_SHARE = 0.2


class Growing(AmplitudeKernel):
    """A kernel whose standard deviation is `exp(rate (t - start))` times its base's."""

    def __init__(self, base_kernel: Kernel, time: int, start: Tensor, rate: Tensor) -> None:
        with torch.device(rate.device):
            super().__init__(base_kernel)
        self.time, self.start, self.rate = time, start, rate

    def amplitude(self, x: Tensor) -> Tensor:
        return (self.rate * (x[..., self.time] - self.start)).exp()


def growth(outcome: Outcome) -> tuple[int, Tensor, Tensor] | None:
    """The time input, its start and the mean rate of any growth beyond a harmless amount."""
    problem = outcome.problem
    if (origin := problem.initial_state()) is None:
        return None
    time, state, points = origin
    row = outcome.system.rows[problem.interior[0]].thinned(300)
    rates, volumes = _rates(row, time, state, problem.width), volumes_of(row.points)
    typical = []
    for slab in row.points[:, time].argsort().chunk(_SLABS):
        slab = slab[rates[slab].argsort(descending=True)]
        covered = volumes[slab].cumsum(0)
        typical.append(rates[slab[covered >= _SHARE * covered[-1]][0]].clamp_min(0) * covered[-1])
    exponent = torch.stack(typical).sum() * problem.width[time]
    if not exponent > _UNSTABLE:
        return None
    rate = (exponent - _UNSTABLE).clamp_max(_MOST_GROWTH) / problem.width[time]
    return time, points[0, time], rate


def _rates(row: LinearCondition, time: int, state: Sequence[Partial], width: Tensor) -> Tensor:
    """At each point, the fastest growth of a plane wave under the linearised equations."""
    rates = [Partial((*p.inputs, time), p.unknown) for p in state]
    columns, count = [*state, *(p for p in rates if p not in state)], len(state)
    waves, slopes = 1j * width.new_tensor(_WAVE_NUMBERS)[:, None] / width, row.by_point(row.slopes)
    symbol = waves.new_zeros(len(waves), *slopes.shape[1:], len(columns))
    for partial, slope in zip(row.partials, slopes, strict=True):
        in_time = Partial((time,) * partial.inputs.count(time), partial.unknown)
        if in_time in columns:
            factor = waves[:, [s for s in partial.inputs if s != time]].prod(1)
            symbol[..., columns.index(in_time)] += factor[:, None, None] * slope
    # The companion matrix gives the rate of each part of the state in terms of the state.
    highest = -torch.linalg.pinv(symbol[..., count:]) @ symbol[..., :count]
    identity = waves.new_ones(*highest.shape[:2], count).diag_embed()
    companion = torch.cat([identity, highest], -2)[..., [columns.index(p) for p in rates], :]
    return torch.linalg.eigvals(companion).real.amax((0, 2))
