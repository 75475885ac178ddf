"""The posterior of a field through time, given readings at fixed stations.

The field is a sum of parts, each with a covariance in space and an exponential correlation in time.
A part is then a regression on its own values at the stations, which are the state of a Kalman
smoother, plus a remainder that no reading informs. So the result is exact.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from mfgp_torch.data.observations import Operator
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.priors.rows import RowPrior
from mfgp_torch.solvers.distribution import observed_marginals
from mfgp_torch.solvers.kalman import StateSpace, smooth
from mfgp_torch.solvers.lattice import prior_sum
from mfgp_torch.solvers.process import Process, Projection


class Remainder(Process):
    """One part given zeros at the stations. Its `explained` block holds the state's loadings.

    Args:
        prior: The part's kernel.
        features: From points to regressors with standard normal coefficients, which add to it.
    """

    def __init__(
        self,
        prior: PriorMoments,
        features: Callable[[Tensor], Tensor],
        X: Tensor,
        operator: Operator,
    ) -> None:
        self.prior, self.features, self.width = prior, features, len(X)
        self.rows, self.basis = RowPrior(prior, X, operator), operator.apply(self._regressors, X)
        covariance = self.rows.covariance() + self.basis.T @ self.basis
        units = covariance.diagonal().sqrt().clamp_min(1e-100).unsqueeze(-1)
        values, vectors = torch.linalg.eigh(covariance / units / units.T)
        kept = values > 1e-13 * values[-1]
        values, vectors = values[kept].sqrt(), vectors[:, kept]
        self.design, self.whitening = units * vectors * values, vectors / values / units

    def _regressors(self, X: Tensor) -> Tensor:
        return self.features(X).mT

    def project(self, X: Tensor) -> Projection:
        embedding, features = self.prior.embed(X), self.features(X)
        loadings = (self.rows.cross(embedding) + features @ self.basis) @ self.whitening
        return Projection(torch.zeros_like(X[..., 0]), embedding, [loadings], [features])

    def prior_total(self, X: Tensor, weights: Tensor) -> Tensor | None:
        return prior_sum(self.prior, X, weights)


def decays(times: Tensor, scales: Tensor, sizes: Sequence[int]) -> Tensor:
    """The `T x m` decays of a state whose parts have these time scales and sizes."""
    decay = (-times.diff().unsqueeze(-1) / scales).exp()
    decay = torch.nn.functional.pad(decay, (0, 0, 1, 0))
    return decay.repeat_interleave(torch.tensor(sizes, device=times.device), -1)


class SeriesPosterior:
    """Parts of mean zero with their time `scales`, given `T x n` values at ascending `times`."""

    def __init__(
        self, parts: Sequence[Remainder], scales: Tensor, noise: Tensor, times: Tensor, Y: Tensor
    ) -> None:
        self.parts, self.scales, self.times, self.Y = parts, scales, times, Y
        design = torch.cat([part.design for part in parts], -1)
        decay = decays(times, scales, [part.design.shape[1] for part in parts])
        self.model = StateSpace(torch.ones_like(design[0]).diag(), decay, design, noise)

    def loadings(self, X: Tensor) -> Tensor:
        """The `N x m` map from the state to points."""
        blocks = ([part.project(x).explained[0] for part in self.parts] for x in X.split(2048))
        return torch.cat([torch.cat(block, -1) for block in blocks])

    def states(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each time's number with the state's mean and covariance, from the last to the first."""
        for now in smooth(self.model, self.Y.unsqueeze(-1)):
            yield now.time, now.mean[:, 0], now.covariance

    def marginals(
        self, X: Tensor, operator: Operator, times: Sequence[int]
    ) -> Iterator[tuple[int, tuple[Tensor, Tensor]]]:
        """The means and variances of `N` functionals at some times, by their place in that list."""
        loadings = operator.apply(lambda x: self.loadings(x).T, X).T.contiguous()
        left = sum(observed_marginals(part, lambda x: x, X, operator)[1] for part in self.parts)
        places = {time: place for place, time in enumerate(times)}
        for now in smooth(self.model, self.Y.unsqueeze(-1)):
            if now.time in places:
                covariance = now.covariance
                blocks = [torch.linalg.vecdot(b @ covariance, b) for b in loadings.split(512)]
                variance = (left + torch.cat(blocks)).clamp_min_(0)
                yield places[now.time], (loadings @ now.mean[:, 0], variance)

    def sample(self, X: Tensor, count: int, draw: Callable[[Process, int], Tensor]) -> Tensor:
        """`count x T x N` draws, by Matheron's rule. `draw` gives independent ones of a process."""
        _, decay, design, noise = self.model
        states = _autoregression(X.new_empty(count, *decay.shape).normal_(), decay)
        readings = states @ design.T + X.new_empty(count, *self.Y.shape).normal_() * noise.sqrt()
        for now in smooth(self.model, (self.Y - readings).permute(1, 2, 0)):
            states[:, now.time] += now.mean.T
        fields = states @ self.loadings(X).T
        for part, own in zip(
            self.parts, decays(self.times, self.scales, [1] * len(self.parts)).T, strict=True
        ):
            fields += _autoregression(draw(part, count * len(own)).view_as(fields), own)
        return fields


def _autoregression(draws: Tensor, decay: Tensor) -> Tensor:
    """Correlate `count x T x N` independent draws along time, in place."""
    for t in range(1, len(decay)):
        draws[:, t] = decay[t] * draws[:, t - 1] + (1 - decay[t] ** 2).sqrt() * draws[:, t]
    return draws
