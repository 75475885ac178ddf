"""Kennedy and O'Hagan, "Bayesian calibration of computer models", with the emulator held fixed."""

from collections import Counter
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from scipy.special import ndtr
from scipy.stats import chi2
from torch import Tensor

from mfgp_torch.analysis.emulator import Emulator
from mfgp_torch.analysis.readings import Readings
from mfgp_torch.analysis.tempering import Particles, tempered
from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.distributions import UncertainInputs
from mfgp_torch.data.tables import check_pairing, read_outputs
from mfgp_torch.errors import InputError, warn, whole_number
from mfgp_torch.models.transforms import Pair, Prediction
from mfgp_torch.solvers.process import whiten

_UNDETERMINED = 0.7
"""The share of its prior's spread that a parameter keeps if the readings say little of it."""
_END = 0.02
_MOST_NUMBERS, _PREDICTING = 10**8, 128


class Calibration:
    """What `calibrate` returns. It prints each median and 95% interval, or likeliest label.

    Attributes:
        samples: Draws of each parameter from the posterior, by its key in `parameters`. Those of a
            category are labels, and all others a tensor.
    """

    def __init__(self, readings: Readings, particles: Particles, keys: list[int | str]) -> None:
        some = np.arange(len(particles.parameters))[:_PREDICTING]
        self._readings, self._particles = readings, particles.take(some)
        columns, values = readings.prior.columns, readings.prior(ndtr(particles.parameters))
        self.samples: dict[int | str, ArrayLike] = {
            key: column.write(own.cpu().numpy()) if column.labels else own
            for key, column, own in zip(keys, columns, values.T, strict=True)
        }

    def interval(self, probability: float = 0.95) -> dict[int | str, tuple[float, float]]:
        """The central interval of each parameter that is a number."""
        if not 0 < probability < 1:
            raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
        tail = (1 - probability) / 2
        return {
            key: (float(own.quantile(tail)), float(own.quantile(1 - tail)))
            for key, own in self.samples.items()
            if torch.is_tensor(own)
        }

    def __repr__(self) -> str:
        intervals, lines = self.interval(), []
        for key, draws in self.samples.items():
            if key in intervals:
                lower, upper = intervals[key]
                lines.append(f"{key}: {float(draws.median()):.4g} ({lower:.4g} to {upper:.4g})")
            else:
                label, count = Counter[object](draws).most_common(1)[0]
                lines.append(f"{key}: {label} ({count / len(draws):.0%})")
        return "\n".join(lines)

    @torch.no_grad()
    def predict(self, X: ArrayLike | None = None, observation_noise: bool = False) -> Pair:
        """The mean and variance of the real system, discrepancy included, at new conditions."""
        readings, (parameters, nuisances, moments, _) = self._readings, self._particles
        emulator, count, parts = readings.emulator, len(readings.x), []
        factor, misfits = readings.whitened(moments, nuisances)
        for x in _conditions(emulator, readings.free, X).split(32):
            both = torch.cat([readings.x, x])
            mean, matrix = readings.moments(parameters, both)
            matrix = matrix + readings.bias(nuisances, both)
            explained = whiten(factor, matrix[..., count:, :count] * readings.present[:, None])
            mean = mean[..., count:] + (explained * misfits.unsqueeze(-2)).sum(-1)
            variance = matrix.diagonal(dim1=-2, dim2=-1)[..., count:] - explained.square().sum(-1)
            if observation_noise:
                variance = variance + readings.noises(nuisances).mean(-1, keepdim=True)
            points = readings.points(x, readings.prior(ndtr(parameters[:1])))[0]
            physical = partial(emulator.physical, x=points)
            means, variances = Prediction(physical, mean.mT, variance.mT.clamp_min(0)).moments()
            parts.append((means.mean(0), variances.mean(0) + means.var(0)))
        mean, variance = (emulator.squeezed(torch.cat(each)) for each in zip(*parts, strict=True))
        return mean, variance


def _conditions(emulator: Emulator, free: list[int], X: ArrayLike | None, count: int = 1) -> Tensor:
    columns = Columns(emulator.inputs[k] for k in free)
    if X is None and not free:
        return emulator.x.new_empty(count, 0)
    if X is None:
        raise InputError(f"X is None; pass the conditions {columns.names} of each reading.")
    return columns.read(X, "X (without the parameters)", emulator.x.device)


@torch.no_grad()
def calibrate(
    emulator: torch.nn.Module,
    X: ArrayLike | None,
    readings: ArrayLike,
    parameters: Mapping[int | str, ArrayLike],
    *,
    discrepancy: bool = True,
    noise: ArrayLike | None = None,
    samples: int = 512,
    seed: int = 0,
    progress: bool | None = None,
) -> Calibration:
    """A posterior over a simulator's parameters, from a few measurements of the real system.

    Args:
        emulator: A fitted model of the simulator, whose inputs include the parameters.
        X: The other inputs of each reading, as a table or in the model's order; None if none.
        readings: `n` values, or `n x m` with NaN where an output was not measured.
        parameters: The prior of each, by its name or position, given as an input is in `sobol`.
        discrepancy: Whether to allow for a smooth error of the simulator itself.
        noise: The readings' variance: a number, or one for each output or reading. By default it
            is learned.
        samples: The number of draws.

    `seed` and `progress` are those of `sobol`.
    """
    model = Emulator(emulator, seed, progress)
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must be a dictionary from inputs of the emulator to priors.")
    places = [model.inputs.position(key, "A key of parameters") for key in parameters]
    device = model.x.device
    if len(set(places)) < len(places):
        raise InputError(f"parameters names an input twice: {list(parameters)}.")
    columns = Columns(model.inputs[k]._replace(name=model.inputs.names[k]) for k in places)
    prior = UncertainInputs(columns, list(parameters.values()), "parameters", device)
    check_pairing(X, readings, "readings")
    free = [k for k in range(len(model.inputs)) if k not in places]
    rows = 1 if X is not None else as_tensor(readings, "readings").numel() // len(model.outputs)
    x = _conditions(model, free, X, rows)
    Y = read_outputs(model.outputs, readings, "readings", len(x), device)
    count = whole_number(samples, "samples", 64)
    if not Y.isfinite().any() or count * Y.numel() * len(Y) > _MOST_NUMBERS:
        raise InputError(
            f"There are {len(Y):,} readings; pass at least one, and a few hundred at most."
        )
    variances = None if noise is None else _variances(noise, Y)
    likelihood = Readings(model, prior, places, x, Y, variances, bool(discrepancy))
    starts = model.rng.standard_normal((count, len(prior.varying)))
    nuisances = model.rng.standard_normal((count, len(model.outputs), 3))
    with model.bar(None, "Calibrating") as bar:
        particles = tempered(likelihood, starts, nuisances, model.rng, bar.update)
    _check(likelihood, particles)
    return Calibration(likelihood, particles, list(parameters))


def _variances(noise: ArrayLike, Y: Tensor) -> Tensor:
    variances = as_tensor(noise, "noise", Y.device)
    by_reading = variances.shape == (len(Y),) != Y.shape[1:]
    variances = variances.unsqueeze(-1) if by_reading else variances
    valid = (variances.isfinite() & (variances >= 0)).all()
    if variances.shape not in ((), Y.shape[1:], (len(Y), 1), Y.shape) or not valid:
        raise InputError(
            "noise must be a finite variance, or one for each output or reading; none negative."
        )
    return variances.expand_as(Y)


def _check(readings: Readings, particles: Particles) -> None:
    """Warn of parameters that the readings leave open, and of readings that none can meet."""
    prior, unit = readings.prior, ndtr(particles.parameters)
    values = prior(unit)
    for k, own in zip(prior.varying, unit.T, strict=True):
        # One value of a discrete parameter still covers a wide part of the unit interval.
        settled = values[:, k].unique(return_counts=True)[1].max() > 0.9 * len(values)
        if own.std() * 12**0.5 > _UNDETERMINED and not settled:
            warn(
                f"The readings do not determine {prior.columns.names[k]!r}: it keeps most of its "
                "prior's spread. Measure where it matters, or fix a parameter that can offset it."
            )
        elif not settled and max(np.mean(own < _END), np.mean(own > 1 - _END)) > 4 * _END:
            warn(
                f"The draws of {prior.columns.names[k]!r} crowd at an end of its prior, and its "
                "true value may lie beyond. Widen the prior, and the emulator's data with it."
            )
    distances = readings.whitened(particles.moments, particles.nuisances)[1].square().sum((1, 2))
    if float(distances.median()) > chi2.isf(1e-4, int(readings.present.sum())):
        warn(
            "No parameters in the prior's range meet the readings, so their intervals are too "
            "narrow. Widen the range, allow a discrepancy, or learn the noise."
        )
