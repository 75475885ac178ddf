"""Find the readings of a series that neither their neighbours nor the times around them explain.

A reading is wrong only if its miss stands far above those of all the readings that are kept. In a
heavy tail, such as that of rain, there is no such gap.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgp_torch.solvers.kalman import smooth
from mfgp_torch.solvers.series import SeriesPosterior

_GROSS = 20.0
"""So many spreads from the median, a value would ruin a fit."""
_SUSPECT, _CLEARLY = 8.0, 3.0
"""The least score of a wrong reading, in standard deviations and over the worst of the others."""
_ROUNDS = 4


def gross(Y: Tensor, spreads: Tensor) -> Tensor:
    """A mask of `T x n` departures to leave out of a first fit. `spreads` are the ensemble's."""
    sizes = (Y / spreads - (Y / spreads).nanmedian()).abs()
    sizes = sizes.minimum((Y / spreads).abs())
    return sizes > _GROSS * sizes.nanmedian().clamp_min(1.0)


def wrong(without: Callable[[Tensor], SeriesPosterior], Y: Tensor, suspects: Tensor) -> Tensor:
    """A mask of the outliers. `without` gives the posterior without a mask of readings."""
    scores = _scores(without(suspects), Y)
    for _ in range(_ROUNDS):
        # A wrong reading also spoils the predictions beside it, so only the peaks are taken.
        kept = scores * ~suspects
        peaks = torch.nn.functional.max_pool1d(kept.amax(1)[None], 3, 1, 1).T
        found = (kept > _SUSPECT) & (kept == peaks)
        if not found.any():
            break
        suspects = suspects | found
        scores = _scores(without(suspects), Y)
    ranked = scores.flatten().sort(descending=True).values[: int(suspects.sum()) + 1]
    gaps = (ranked[:-1] > _CLEARLY * ranked[1:]) & (ranked[:-1] > _SUSPECT)
    return suspects & (scores >= ranked[:-1][gaps][-1]) if gaps.any() else suspects & False


def _scores(posterior: SeriesPosterior, Y: Tensor) -> Tensor:
    """Each reading's error given all the others that the posterior has, in standard deviations."""
    design, noise = posterior.model.design, posterior.model.noise
    scores, absent = torch.zeros_like(Y), posterior.Y.isnan() & ~Y.isnan()
    any_absent = absent.any(1).tolist()
    for now in smooth(posterior.model, posterior.Y.unsqueeze(-1)):
        own = now.weights[:, 0] / now.precisions.sqrt()
        if any_absent[now.time]:
            variance = (design @ now.covariance * design).sum(-1).abs() + noise
            missed = (Y[now.time] - design @ now.mean[:, 0]) / variance.sqrt()
            own = missed.where(absent[now.time], own)
        scores[now.time] = own.abs().nan_to_num(0.0)
    return scores
