"""The distribution of an output under uncertain inputs, and the chance that it passes a limit.

A small chance is found by adaptive importance sampling in standard normal coordinates, from a
mixture, so that there may be several ways to fail. See Kurtz and Song, "Cross-entropy-based
adaptive importance sampling using Gaussian mixture".
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from scipy.special import logsumexp, ndtr, softmax
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.analysis.emulator import Emulator
from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.distributions import Inputs, UncertainInputs
from mfgp_torch.errors import InputError, whole_number

Numbers = float | Tensor
"""One number is a float."""

_ELITE, _MOST_LEVELS = 0.1, 12
_CENTRES, _EXPLORERS = 256, 4096
_UNMOVED = 0.1
"""The share of a proposal that stays the inputs' own distribution, which bounds the weights."""
_FAINTEST, _FAR = 1e-10, 4.0


class Spread:
    """What `propagate` returns. With several outputs, each result has a last dimension for them.

    The distribution holds the model's own uncertainty, and no observation noise.

    Attributes:
        mean: The output's mean.
        std: Its standard deviation.
        samples: Draws of the output, each at other inputs and under another posterior draw.
    """

    def __init__(self, emulator: Emulator, inputs: UncertainInputs, size: int, seed: int) -> None:
        self._emulator, self._inputs, self._size, self._seed = emulator, inputs, size, seed
        x = inputs(qmc.Sobol(len(inputs.varying), seed=emulator.rng).random(size))
        emulator.check_reach(x)
        paths, kept, means, variances = emulator.paths(x), [], [], []
        with emulator.bar(size, "Propagating") as bar:
            for chunk in x.split(512):
                draws = paths(chunk)
                variance, mean = torch.var_mean(draws, 0, correction=0)
                own = torch.arange(len(chunk), device=x.device)
                kept.append(draws[emulator.rng.integers(len(draws), size=len(chunk)), own])
                means.append(mean)
                variances.append(variance)
                bar.update(len(chunk))
        self.samples = emulator.squeezed(torch.cat(kept))
        variance, mean = torch.var_mean(torch.cat(means), 0)
        self.mean = _plain(emulator.squeezed(mean))
        self.std = _plain(emulator.squeezed((variance + torch.cat(variances).mean(0)).sqrt()))

    def __repr__(self) -> str:
        return f"Spread(mean={self.mean}, std={self.std})"

    def quantile(self, q: ArrayLike) -> Numbers:
        """The values below which these shares lie. For a far tail, use `probability`."""
        shares = as_tensor(q, "q", self.samples.device)
        if shares.ndim > 1 or not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"q is {q!r}; pass one or more numbers from 0 to 1.")
        return _plain(self.samples.quantile(shares, dim=0))

    @torch.no_grad()
    def probability(
        self, above: ArrayLike | None = None, below: ArrayLike | None = None
    ) -> tuple[Numbers, Numbers, Numbers]:
        """The chance of passing a limit, and the ends of its 95% interval, down to about 1e-7.

        The interval holds the model's uncertainty and the sampling error. Pass one of `above` and
        `below`: a number, one for each output, or a dictionary for some of the outputs.
        """
        if (above is None) == (below is None):
            raise InputError("Pass exactly one of above and below.")
        name, given, sign = ("above", above, 1) if below is None else ("below", below, -1)
        outputs = self._emulator.outputs
        chosen = list(range(len(outputs)))
        if isinstance(given, Mapping):
            chosen, given = [outputs.position(key, name) for key in given], list(given.values())
        limits = as_tensor(given, name).flatten()
        if len(limits) not in (1, len(chosen)) or not limits.isfinite().all() or not chosen:
            raise InputError(f"{name} is {given!r}; pass a finite limit, or one for each output.")
        pairs = zip(chosen, limits.expand(len(chosen)).tolist(), strict=True)
        found = self.samples.new_tensor([self._chance(k, limit, sign) for k, limit in pairs])
        estimate, lower, upper = map(_plain, found.T.squeeze(-1))
        return estimate, lower, upper

    def _chance(self, output: int, limit: float, sign: int) -> list[float]:
        emulator = self._emulator
        rng = emulator.rng = np.random.default_rng([self._seed, output])
        centres = np.zeros((1, len(self._inputs.varying)))

        def margins(z: np.ndarray) -> np.ndarray:
            """One draw at each point also leads to where the model is unsure."""
            moments = emulator.model.predict(self._inputs(ndtr(z)))  # type: ignore[operator]
            mean, variance = (each.view(len(z), -1)[:, output].cpu().numpy() for each in moments)
            return sign * (mean + np.sqrt(variance) * rng.standard_normal(len(z)) - limit)

        # A gentle slope may lead away from a cliff, so points that pass far out always count.
        scouts, scout_weights = _proposed(_far_centres(centres.shape[1], rng), _EXPLORERS, rng)
        passed = margins(scouts) > 0
        with emulator.bar(None, "Approaching the limit") as bar:
            for _ in range(_MOST_LEVELS):
                z, log_weights = _proposed(centres, _EXPLORERS, rng)
                margin = margins(z)
                level = min(np.quantile(margin, 1 - _ELITE), 0.0)
                z = np.vstack([z[margin >= level], scouts[passed]])
                log_weights = np.r_[log_weights[margin >= level], scout_weights[passed]]
                reached, weights = np.exp(logsumexp(log_weights)) / _EXPLORERS, softmax(log_weights)
                typical = rng.choice(z, _CENTRES, p=weights)
                centres = typical * _shifted(z, weights) * (reached < 0.3)
                bar.update()
                if level == 0 or reached < _FAINTEST:
                    break
            z, log_weights = _proposed(centres, 2 * self._size, rng)
            x = self._inputs(ndtr(z))
            paths = emulator.paths(self._inputs(ndtr(np.vstack([typical[:96], z[:32]]))))
            passes = torch.cat(
                [sign * (paths(part)[..., output] - limit) > 0 for part in x.split(512)], 1
            )
        terms = passes.cpu().numpy() * np.exp(log_weights)
        chances, errors = terms.mean(1), terms.std(1) / len(z) ** 0.5
        lower, upper = np.quantile(
            chances + errors * rng.standard_normal((20, len(errors))), [0.025, 0.975]
        )
        if not upper:
            upper = reached  # No point passed, but those that came nearest are at least as likely.
        return np.clip([np.median(chances), lower, upper], 0, 1).tolist()


def _plain(values: Tensor) -> Numbers:
    return values if values.ndim else float(values)


def _shifted(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which coordinates of weighted points are not standard normal. Moving others adds noise."""
    mean, chance = weights @ z, 3 * np.sqrt(weights @ weights)
    return (abs(mean) > max(chance, 0.2)) | (abs(weights @ z**2 - 1) > max(1.4 * chance, 0.3))


def _far_centres(dim: int, rng: np.random.Generator) -> np.ndarray:
    """Both ways along each axis, and along as many random directions."""
    oblique = rng.standard_normal((max(dim, 16), dim))
    directions = np.vstack([np.eye(dim), oblique / np.linalg.norm(oblique, axis=1, keepdims=True)])
    return _FAR * np.vstack([directions, -directions])


def _proposed(
    centres: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points from unit Gaussians about the centres and zero, and the logs of their weights."""
    centres = np.vstack([centres, np.zeros((math.ceil(_UNMOVED * len(centres)), centres.shape[1]))])
    normal = qmc.MultivariateNormalQMC(np.zeros(centres.shape[1]), seed=rng).random(count)
    z = normal + centres[rng.permutation(count) % len(centres)]
    ratios = z @ centres.T - np.square(centres).sum(1) / 2
    return z, math.log(len(centres)) - logsumexp(ratios, 1)


@torch.no_grad()
def propagate(
    model: torch.nn.Module,
    inputs: Inputs,
    *,
    samples: int = 8192,
    seed: int = 0,
    progress: bool | None = None,
) -> Spread:
    """The distribution of the top source's output under uncertain inputs.

    The arguments are those of `sobol`. `samples` is the number of points, up to a power of two.
    """
    emulator = Emulator(model, seed, progress)
    uncertain = UncertainInputs(emulator.inputs, inputs, "inputs", emulator.x.device)
    size = 2 ** math.ceil(math.log2(whole_number(samples, "samples", 64)))
    return Spread(emulator, uncertain, size, seed)
