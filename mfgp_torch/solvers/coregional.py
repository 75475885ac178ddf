"""The joint posterior of outputs that lean on each other.

It is a linear model of coregionalisation in triangular form. Each output has a process of its own,
and so its own kernel; an output that follows others adds multiples of theirs:

    f_k(x, s) = sum_j b_kj f_j(x, s) + delta_k(x, s)

An output that is known as well as its leader keeps its own mean and variance, and only its errors
are correlated with the leader's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.solvers.process import Process, Projection

_ROUNDING = 1e-12


class OwnProcess(NamedTuple):
    """One output's own process, and how to ask it about physical points."""

    process: Process
    query: Callable[[Tensor], Tensor]
    known_at: Callable[[Tensor], Tensor]
    """The same points at the nearest source at which the output has rows."""


class Link(NamedTuple):
    """What one output takes from its `leaders`."""

    leaders: Sequence[int]
    slopes: Tensor
    """The `b_kj`; empty if only the errors are correlated."""
    correlation: float = 0.0
    doubt: Callable[[Tensor, Tensor], Tensor] | None = None
    """From points and the leaders' means there, a root of what the slopes' error adds."""


class _Term(NamedTuple):
    """An error that is `gain` times that of a part's process; or, with none, `gain @ normals`."""

    owner: int
    projection: Projection | None
    gain: Tensor


class Coregional(Process):
    """Points are physical, with the number of their output in a further column."""

    def __init__(self, parts: Sequence[OwnProcess], links: Sequence[Link | None]) -> None:
        self.parts, self.links = parts, links
        self.width = 2 * sum(part.process.width for part in parts)

    def project(self, X: Tensor) -> Projection:
        X, output = X[..., :-1], X[..., -1]
        mean, terms = torch.zeros_like(output), []
        for k in output.unique().long().tolist() or [0]:
            own, (values, errors) = output == k, self._of_output(k, X)
            mean = torch.where(own, values, mean)
            terms += [each._replace(gain=each.gain * own.unsqueeze(-1)) for each in errors]
        return Projection(mean, terms)

    def _of_output(self, k: int, X: Tensor) -> tuple[Tensor, list[_Term]]:
        part, link = self.parts[k], self.links[k]
        projection = part.process.project(part.query(X))
        mean, own = projection.mean, _Term(k, projection, torch.ones_like(X[..., :1]))
        if link is None:
            return mean, [own]
        leads = [self._of_output(j, self.parts[j].known_at(X)) for j in link.leaders]
        if link.doubt is None:
            return mean, self._correlated(own, leads[0][1][0], link.correlation)
        means = torch.stack([values for values, _ in leads], -1)
        terms = [own, _Term(k, None, link.doubt(X, means))]
        for slope, (_, errors) in zip(link.slopes, leads, strict=True):
            terms += [each._replace(gain=slope * each.gain) for each in errors]
        return mean + means @ link.slopes, terms

    def _correlated(self, own: _Term, lead: _Term, correlation: float) -> list[_Term]:
        """Part of an error comes from the leader's, and its variance stays as it was."""
        assert own.projection and lead.projection
        leader = self.parts[lead.owner].process
        ours = self.parts[own.owner].process.variance(own.projection)
        theirs = leader.variance(lead.projection)
        # At the leader's own rows its error is mere rounding, which must not be scaled up.
        gain = correlation / (theirs + _ROUNDING * leader.magnitude(lead.projection)).sqrt()
        left = (1 - gain.square() * theirs).sqrt()
        gains = left, gain * ours.sqrt()
        return [t._replace(gain=g.unsqueeze(-1)) for t, g in zip((own, lead), gains, strict=True)]

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        total = a.mean.new_zeros(()) * a.mean.unsqueeze(-1) * b.mean.unsqueeze(-2)
        for left in a.prior:
            for right in (each for each in b.prior if _shared(left, each)):
                term = left.gain @ right.gain.mT
                if left.projection is not None:
                    process = self.parts[left.owner].process
                    term = term * process.covariance(left.projection, right.projection)
                total = total + term
        return total

    def prior_variance(self, a: Projection) -> Tensor:
        return self._diagonal(a, Process.variance)

    def magnitude(self, a: Projection) -> Tensor:
        return self._diagonal(a, lambda process, projection: process.magnitude(projection))

    def _diagonal(self, a: Projection, of: Callable[[Process, Projection], Tensor]) -> Tensor:
        """No two terms of one point share a process."""
        total = torch.zeros_like(a.mean)
        for owner, projection, gain in a.prior:
            size = 1.0 if projection is None else of(self.parts[owner].process, projection)
            total = total + gain.square().sum(-1) * size
        return total


def _shared(a: _Term, b: _Term) -> bool:
    return a.owner == b.owner and (a.projection is None) == (b.projection is None)
