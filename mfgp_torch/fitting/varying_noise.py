"""Learn how a source's noise varies with the inputs."""

import torch

from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.row_noise import RowNoise
from mfgp_torch.fitting.single import SingleFit
from mfgp_torch.fitting.trials import Trial
from mfgp_torch.solvers.left_out import left_out
from mfgp_torch.solvers.noise_shape import NoiseShape

_REFITS, _BLOCKS, _FEWEST_ROWS = 2, 100, 8
_EVEN_ODDS = 3.0
"""Nats in favour of an even noise."""


def learn_shapes(best: SingleFit, options: FitOptions) -> tuple[SingleFit, dict[int, NoiseShape]]:
    """By turns, fit the noise to the leave-one-out errors, and the model under that noise."""
    even, data, shapes = best.regression, best.regression.data, dict[int, NoiseShape]()
    categories = data.x.new_tensor([data.categories.get(k, 0) for k in range(data.x.shape[1])])
    nothing = torch.zeros_like(even.distinct)
    for refit in range(_REFITS):
        errors, variances = left_out(best.regression, nothing, _BLOCKS)
        noise = best.regression.noise()
        latent = (variances - noise).clamp_min(0)
        if not refit:
            # Under an even noise the latent variance is far too large wherever it is quiet.
            errors, latent = errors * (noise / variances).sqrt(), 0 * latent
        for number in [*shapes] if refit else options.varying:
            rows = (data.source == number) & even.distinct & even.known.isnan() & errors.isfinite()
            if rows.sum() < _FEWEST_ROWS or not (unit := errors[rows].square().mean()):
                continue
            scaled = errors[rows] / unit.sqrt(), latent[rows] / unit
            shape, gain = NoiseShape.fitted(data.x[rows], categories, *scaled)
            if refit or gain > _EVEN_ODDS:
                # The source's own noise becomes the mean over its rows.
                level = shape(data.x[rows]).mean()
                shape.weights[0] -= level.log()
                even.likelihood.raw_noise.data[number] = (unit * level).log()
                shapes[number] = shape
        if not shapes:
            break
        best = Trial(best.recipe, RowNoise(None, shapes).applied(even), options, nothing).best
    return best, shapes
