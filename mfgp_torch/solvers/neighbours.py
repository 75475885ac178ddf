"""A posterior and a likelihood from each point's nearest rows, with any inducing points.

The process is split into a regression on global features, which are the covariances with the
inducing points and the trend, and a remainder. Each row's remainder is conditioned on its nearest
earlier rows only. That is Vecchia's approximation, in its full-scale form.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor
from torch.nn.functional import pad

from mfgp_torch.priors.moments import Embedding, Part, PriorMoments, chunk_rows
from mfgp_torch.solvers.least_squares import regression, weighted_sums
from mfgp_torch.solvers.nearest import NearestRows
from mfgp_torch.solvers.process import Observations, Process, Projection, stable_cholesky, whiten
from mfgp_torch.solvers.workers import Workers

_NUGGET = 1e-12
_CHUNK_ELEMENTS = 2**17


@dataclass
class Vecchia:
    """Local kriging under a prior, of what the global features leave."""

    prior: PriorMoments
    rows: Observations
    seen: list[bool]
    """Whether each term of the kernel reaches any row."""
    terms: Tensor
    """The same for the trend."""
    inducing: Embedding
    factor: Tensor

    @classmethod
    def of(
        cls, prior: PriorMoments, rows: Observations, examples: Tensor, inducing: Tensor
    ) -> Self:
        """`examples` are some rows of each level. There may be no inducing points."""
        seen = [bool(part.loading.any()) for part in prior.embed(examples)]
        points = prior.embed(inducing)
        factor = stable_cholesky(prior.covariance(points, points))
        return cls(prior, rows, seen, prior.trend(examples)[1].any(0), points, factor)

    def covariance(self, a: Embedding, b: Embedding, seen: bool = True) -> Tensor:
        """The sum of the kernel's terms that reach the rows, or of those that do not."""
        terms = [self._term(at, a, b) for at, on in enumerate(self.seen) if on == seen]
        return sum(terms[1:], terms[0]) if terms else self.factor.new_zeros(())

    def _term(self, at: int, a: Embedding, b: Embedding) -> Tensor:
        if a is not b or a[at].x.ndim != 3 or a[at].loading[:, -1].any():
            return self.prior.term(at, a, b)
        # The last neighbours are of lower levels, which this term does not reach.
        missed = int((~a[at].loading.any(-1).any(0)).flip(0).cumprod(0).sum())
        first = _taken(a, (slice(None), slice(-missed)))
        return pad(self.prior.term(at, first, first), (0, missed, 0, missed))

    def table(self, X: Tensor, y: Tensor, noise: Tensor) -> tuple[Embedding, Tensor, Tensor]:
        """The points' embedding; their global features and then their residual; their noise."""
        embedding, (offset, basis) = self.prior.embed(X), self.prior.trend(X)
        count = len(self.factor)
        table = pad(torch.cat([basis[:, self.terms], (y - offset)[:, None]], -1), (count, 0))
        size = chunk_rows(count + 1)
        for rows in (slice(start, start + size) for start in range(0, len(X) * (count > 0), size)):
            cross = self.covariance(_taken(embedding, rows), self.inducing)
            table[rows, :count] = whiten(self.factor, cross)
        return embedding, table, noise + _NUGGET * self.prior.variance(embedding)

    def krige(
        self, sets: Embedding, table: Tensor, noise: Tensor, used: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Krige the remainder at the first point of each of `N x k` sets from the `used` others.

        Returns:
            The weights that combine each set into the error; that combination of the table's
            rows; and the error's variance.
        """
        matrix = self.covariance(sets, sets)
        if len(self.factor):
            features = table[..., : len(self.factor)]
            matrix = torch.baddbmm(matrix, features, features.mT, alpha=-1)
        if used is not None and not used.all():
            matrix = matrix * (used.unsqueeze(-1) & used.unsqueeze(-2))
        with torch.no_grad():
            reference = self.prior.variance(sets) + noise
            others = matrix[:, 1:, 1:] + torch.diag_embed(noise[:, 1:])
            factor = stable_cholesky(others, reference[:, 1:])
            weights = pad(-torch.cholesky_solve(matrix[:, 1:, :1], factor)[..., 0], (1, 0), value=1)
        product = (matrix * weights.unsqueeze(-2)).sum(-1) + noise * weights
        variance = (weights * product).sum(-1).maximum(1e-2 * _NUGGET * reference[:, 0] + 1e-100)
        if product.requires_grad:
            # A Newton step of length zero has the solution's gradient, without the factor's.
            step = torch.cholesky_solve((product - product.detach())[:, 1:, None], factor)
            weights = weights - pad(step[..., 0], (1, 0))
        return weights, (weights.unsqueeze(-2) @ table)[:, 0], variance

    def sums(self, sets: Tensor) -> Tensor:
        """The sums for `regression`, from `N x k` sets of a row and its earlier neighbours."""
        index, places = sets.unique(return_inverse=True)
        embedding, table, noise = self.table(*self.rows.take(index))
        used, size = pad(sets[:, 1:] != sets[:, :1], (1, 0), value=True), self.chunk(sets.shape[1])
        results = [
            self.krige(_taken(embedding, own), table[own], noise[own], on)[1:]
            for own, on in zip(places.split(size), used.split(size), strict=True)
        ]
        innovations, variance = map(torch.cat, zip(*results, strict=True))
        return weighted_sums(innovations, variance)

    def chunk(self, size: int) -> int:
        """How many sets of this size to handle at once, to stay near the processor's cache."""
        return 1 + _CHUNK_ELEMENTS // (size * (size + len(self.factor) // 8))


class NeighbourLikelihood:
    """The restricted log likelihood of the last level's rows, each given its neighbours.

    It has at most `limit` of those conditionals: the first ones, whose neighbours are far apart and
    tell of the long range, and others from all through the order.
    """

    def __init__(self, nearest: NearestRows, limit: int, workers: Workers) -> None:
        count = nearest.trees[-1].n
        first = min(count, limit // 8)
        rest = np.linspace(first, count - 1, min(count, limit) - first).round().astype(int)
        sets = nearest.before(len(nearest.trees) - 1, np.concatenate([np.arange(first), rest]))
        self.index, sets = sets.unique(return_inverse=True)
        parts = workers.slices(len(sets), 1 + 4 * _CHUNK_ELEMENTS // sets.shape[1] ** 2)
        self.shares, self.size = [sets[part].clone() for part in parts], len(sets)
        self.examples, self.workers = nearest.examples, workers._replace(progress=False)

    def __call__(self, mean: Mean, kernel: Kernel, rows: Observations) -> Tensor:
        """Its value up to a constant, differentiable in the modules and in the rows' noise."""
        rows = rows.take(self.index)
        inputs = [rows.noise, *torch.nn.ModuleList([mean, kernel]).parameters()]
        function = partial(_likelihood_sums, mean, kernel, rows, self.examples)
        sums = self.workers.sum(function, self.shares, [t for t in inputs if t.requires_grad])
        # These rows hardly see a lower level's trend. Left flat, it would reward seeing none of it.
        trend = PriorMoments(mean, kernel, frozen=False).trend
        lower = ~trend(rows.X[self.shares[0][:, 0]])[1].any(0)[trend(self.examples)[1].any(0)]
        return regression(sums, lower.to(sums).diag())[2]


def _likelihood_sums(
    mean: Mean, kernel: Kernel, rows: Observations, examples: Tensor, sets: Tensor
) -> Tensor:
    prior = PriorMoments(mean, kernel, frozen=False)
    return Vecchia.of(prior, rows, examples, examples[:0]).sums(sets)


class Errors(NamedTuple):
    """For each of `... x N` points, the error of kriging it from its neighbours."""

    rows: Tensor
    """`... x N x k`: -1 for the point, and then the rows of its neighbours."""
    weights: Tensor
    noise: Tensor
    """The weights times the noise's standard deviations."""
    left: Tensor
    """What the neighbours leave of the global features, and then of a residual of zero."""
    variance: Tensor
    patches: Tensor
    unseen: Embedding
    """The point, in the terms that reach no row."""
    sets: Embedding


class NeighbourProcess(Process):
    """Kriging of each point from its nearest rows of each level, and from the global features.

    The covariance is that of these predictions' errors, so it is positive semidefinite, and exact
    when every row is a neighbour. Distant errors are all but independent once the global features
    are known; a taper makes them so, and only nearby pairs are worked out.
    """

    def __init__(
        self,
        vecchia: Vecchia,
        nearest: NearestRows,
        inducing_points: Tensor,
        weights: Tensor,
        precision_factor: Tensor,
    ) -> None:
        self.vecchia, self.nearest, self.inducing_points = vecchia, nearest, inducing_points
        self.weights, self.precision_factor = weights, precision_factor
        self.trend = vecchia.terms, weights[len(inducing_points) :]
        self.width = 8 * nearest.count * len(nearest.trees) + len(nearest.centres) + len(weights)

    @classmethod
    def of(
        cls,
        prior: PriorMoments,
        rows: Observations,
        nearest: NearestRows,
        inducing: Tensor,
        workers: Workers,
    ) -> Self:
        """Estimate the global weights, from enough rows of each level to determine them."""
        vecchia, shares = Vecchia.of(prior, rows, nearest.examples, inducing), []
        for level, tree in enumerate(nearest.trees):
            sets = nearest.before(level, np.arange(min(tree.n, max(4096, 12 * len(inducing)))))
            shares += [each.clone() for each in sets.chunk(max(1, workers.threads))]
        sums = workers.sum(vecchia.sums, shares)
        ridge = torch.eye(len(inducing), len(sums) - 1, dtype=sums.dtype, device=sums.device)
        return cls(vecchia, nearest, inducing, *regression(sums, ridge)[:2])

    def under(self, prior: PriorMoments) -> Self:
        """The same under a prior that differs only in what does not reach the rows."""
        rest = self.nearest, self.inducing_points, self.weights, self.precision_factor
        return type(self)(replace(self.vecchia, prior=prior), *rest)

    def project(self, X: Tensor) -> Projection:
        flat = X.flatten(0, -2)
        index = self.nearest.around(flat)
        size = 2 * self.vecchia.chunk(index.shape[1] + 1)
        chunks = map(self._errors, flat.split(size), index.split(size))
        tensors = [torch.cat(each).unflatten(0, X.shape[:-1]) for each in zip(*chunks, strict=True)]
        sets = list(map(Part, tensors[5::2], tensors[6::2]))
        pairs = zip(sets, self.vecchia.seen, strict=True)
        unseen = [Part(part.loading[..., 0, :] * (not on), part.x[..., 0, :]) for part, on in pairs]
        errors = Errors._make([*tensors[:5], self.nearest.patches(X), unseen, sets])
        features = errors.left[..., :-1]
        mean = features @ self.weights - errors.left[..., -1]
        return Projection(mean, errors, added=[whiten(self.precision_factor, features)])

    def _errors(self, X: Tensor, index: Tensor) -> list[Tensor]:
        rows, places = index.unique(return_inverse=True)
        zeros = X.new_zeros(len(X))
        both = zip((X, zeros, zeros), self.vecchia.rows.take(rows), strict=True)
        embedding, table, noise = self.vecchia.table(*map(torch.cat, both))
        places = torch.cat([torch.arange(len(X), device=X.device)[:, None], places + len(X)], 1)
        sets, noise = _taken(embedding, places), pad(noise.detach()[places[:, 1:]], (1, 0))
        weights, left, variance = self.vecchia.krige(sets, table[places], noise)
        own = pad(index, (1, 0), value=-1), weights, weights * noise.sqrt(), left, variance
        return [*own, *(tensor for part in sets for tensor in part)]

    def prior_variance(self, a: Projection) -> Tensor:
        return a.prior.variance + self.vecchia.prior.variance(a.prior.unseen)

    def magnitude(self, a: Projection) -> Tensor:
        return self.vecchia.prior.variance(a.prior.sets)[..., 0]

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        left, right, count = a.prior, b.prior, len(self.inducing_points)
        taper = left.patches @ right.patches.mT
        pairs, size = taper.nonzero(as_tuple=True), self.vecchia.chunk(left.rows.shape[-1])
        # Where each pair's points lie among the flattened points of either side.
        i, j = (
            torch.arange(s.variance.numel(), device=taper.device).view_as(s.variance).unsqueeze(at)
            for s, at in [(left, -1), (right, -2)]
        )
        chunks = (each.expand_as(taper)[pairs].split(size) for each in (i, j))
        shared = torch.cat(list(map(partial(self._shared, left, right), *chunks)))
        local = torch.zeros_like(taper).index_put(pairs, shared)
        local = local - left.left[..., :count] @ right.left[..., :count].mT
        return taper * local + self.vecchia.covariance(left.unseen, right.unseen, seen=False)

    def _shared(self, left: Errors, right: Errors, i: Tensor, j: Tensor) -> Tensor:
        """The covariance between the errors at points `i` of one side and `j` of the other."""

        def pick(side: Errors, at: Tensor) -> tuple[Embedding, list[Tensor]]:
            sets = [Part(*(t.flatten(0, -3)[at] for t in part)) for part in side.sets]
            return sets, [t.flatten(0, -2)[at] for t in side[:3]]

        (a, (rows_a, u, noise_a)), (b, (rows_b, v, noise_b)) = pick(left, i), pick(right, j)
        signal = (self.vecchia.covariance(a, b) * v.unsqueeze(-2)).sum(-1)
        same = rows_a.unsqueeze(-1) == rows_b.unsqueeze(-2)
        return (u * signal + noise_a * (same * noise_b.unsqueeze(-2)).sum(-1)).sum(-1)


def _taken(embedding: Embedding, index: Tensor | slice | tuple[slice, slice]) -> Embedding:
    return [Part(part.loading[index], part.x[index]) for part in embedding]
