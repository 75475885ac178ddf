"""A posterior built level by level, with large levels summarised at base points.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mfgp_torch.solvers.base_points import RESOLUTION, draw, seeded
from mfgp_torch.solvers.distribution import chunk_rows
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.process import Process, Projection, stable_cholesky, whiten

_PROBES = 1024


class Observations(NamedTuple):
    """`n x d` points, with their `n` values and noise variances."""

    X: Tensor
    y: Tensor
    noise: Tensor

    def take(self, index: Tensor | slice) -> "Observations":
        return Observations(*(column[index] for column in self))


@dataclass
class Features:
    """Regressors for a set of rows: `m` whitened covariances, then `p` terms of the trend."""

    X: Tensor
    """The `m x d` base points."""
    base: Projection
    """Those points under the stages before."""
    factor: Tensor
    terms: Tensor
    """A mask of the trend's terms that these rows determine."""
    interpolant: Tensor
    """`m x p` weights that interpolate those terms at the base points."""

    def at(self, process: "SparseProcess", points: Projection, X: Tensor) -> tuple[Tensor, Tensor]:
        block = whiten(self.factor, process.covariance(points, self.base))
        # The trend lies nearly in the block's span; normal equations would lose the difference.
        return block, process.prior.trend(X)[1][..., self.terms] - block @ self.interpolant


class Stage(NamedTuple):
    """All that is kept of a set of rows: the posterior of the weights of its features."""

    features: Features
    weights: Tensor
    precision_factor: Tensor
    """Lower triangular. It covers the last weights; any before them are known exactly."""


class SparseProcess(Process):
    """A prior, updated by each of `stages` in turn. Unknown trends have a flat prior."""

    def __init__(self, prior: PriorMoments, stages: tuple[Stage, ...] = ()) -> None:
        self.prior, self.stages = prior, stages
        self.width = 1 + sum(len(stage.weights) for stage in stages)
        if stages:
            self.coefficients = torch.cat([each.weights[len(each.features.X) :] for each in stages])

    def project(self, X: Tensor) -> Projection:
        points = Projection(self.prior.trend(X)[0], self.prior.embed(X))
        for features, weights, precision_factor in self.stages:
            block, trend = features.at(self, points, X)
            design = torch.cat([block, trend], -1)
            uncertain = design[..., len(weights) - len(precision_factor) :]
            points = replace(
                points,
                mean=points.mean + design @ weights,
                explained=[*points.explained, block],
                added=[*points.added, whiten(precision_factor, uncertain)],
            )
        return points

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.prior.covariance(a.prior, b.prior)

    def prior_variance(self, a: Projection) -> Tensor:
        return self.prior.variance(a.prior)

    def extended(self, stage: Stage) -> "SparseProcess":
        return SparseProcess(self.prior, (*self.stages, stage))

    def keeping(self, rows: Observations) -> "SparseProcess":
        """Condition exactly on the rows of a level that has not been seen yet."""
        features = self._features(rows.X, rows.X, rows.noise)
        residual = whiten(features.factor, (rows.y - features.base.mean).unsqueeze(0))[0]
        orthogonal, triangle = torch.linalg.qr(features.interpolant)
        trend = torch.linalg.solve_triangular(
            triangle, orthogonal.T @ residual[:, None], upper=True
        )
        return self.extended(Stage(features, torch.cat([residual, trend[:, 0]]), triangle.T))

    def summarising(
        self, rows: Observations, base: Tensor, client: Any = None, count_misfit: bool = True
    ) -> tuple["SparseProcess", Tensor]:
        """Condition on the rows of new levels through `m x d` base points, in one pass.

        Args:
            rows: Any number of rows.
            base: The base points.
            client: A Dask client whose workers make the pass, or None.
            count_misfit: Treat the variance that the base points leave, averaged over the rows, as
                further noise. Otherwise the fit trusts a regression that cannot follow the data.

        Returns:
            The new process, and the log marginal likelihood of the rows up to a constant.
        """
        probes = rows.X[draw(torch.ones_like(rows.y), _PROBES, seeded())]
        features = self._features(base, torch.cat([base, probes]))
        points = self.project(probes)
        extra = RESOLUTION * self.prior_variance(points).mean()
        if count_misfit:
            explained = features.at(self, points, probes)[0].square().sum(-1)
            extra = extra + (self.variance(points) - explained).mean().clamp_min(0)
        rows = rows._replace(noise=rows.noise + extra)
        sums = _sum_rows(self, features, rows, client)

        # With the trend's interpolant taken out, the prior is on `weights - interpolant @ trend`.
        identity = torch.diag(torch.ones_like(base[:, 0]))
        ridge = torch.cat([identity, -features.interpolant], -1)
        factor = stable_cholesky(sums[:-1, :-1] + ridge.T @ ridge)
        fitted = whiten(factor, sums[-1:, :-1])
        weights = torch.linalg.solve_triangular(factor, fitted, upper=False, left=False)[0]
        misfit = sums[-1, -1] - fitted.square().sum() + rows.noise.log().sum()
        process = self.extended(Stage(features, weights, factor))
        return process, -misfit / 2 - factor.diagonal().log().sum()

    def _features(self, X: Tensor, examples: Tensor, noise: Tensor | None = None) -> Features:
        """Features with base points `X`, and the trend terms that are not zero at `examples`."""
        base = self.project(X)
        matrix = self.joint_covariance(base)
        if noise is not None:
            matrix = matrix + torch.diag(noise)
        factor = stable_cholesky(matrix, self.prior_variance(base) + matrix.diagonal())
        terms = self.prior.trend(examples)[1].any(0)
        return Features(
            X, base, factor, terms, whiten(factor, self.prior.trend(X)[1][:, terms].T).T
        )


class SubsetOfRegressors(Process):
    """A process of one summarised stage, with only the variance of the paper's equation 7."""

    def __init__(self, base: SparseProcess) -> None:
        self.base, self.width, self.coefficients = base, base.width, base.coefficients

    def project(self, X: Tensor) -> Projection:
        full = self.base.project(X)
        return Projection(
            full.mean, None, added=[full.added[0][..., : full.explained[0].shape[-1]]]
        )

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        return a.mean.new_zeros(())

    def prior_variance(self, a: Projection) -> Tensor:
        return a.mean.new_zeros(())


def _sum_rows(
    process: SparseProcess, features: Features, rows: Observations, client: Any = None
) -> Tensor:
    """The Gram matrix of `[features, residual] / noise^(1/2)`, a chunk of rows at a time."""
    if client is not None:
        return _sum_on_workers(process, features, rows, client)

    def gram(chunk: Observations) -> Tensor:
        points = process.project(chunk.X)
        columns = *features.at(process, points, chunk.X), (chunk.y - points.mean).unsqueeze(-1)
        design = torch.cat(columns, -1) * chunk.noise.rsqrt().unsqueeze(-1)
        return design.T @ design

    size = 2 * chunk_rows(process.width + len(features.factor))
    total = rows.y.new_zeros(())
    for start in range(0, len(rows.y), size):
        chunk = rows.take(slice(start, start + size))
        # A gradient works each chunk out again instead of keeping its features.
        recompute = features.factor.requires_grad
        term = checkpoint(gram, chunk, use_reentrant=False) if recompute else gram(chunk)
        total = total.add_(term) if start else term
    return total


def _sum_on_workers(
    process: SparseProcess, features: Features, rows: Observations, client: Any
) -> Tensor:
    """Give each thread of a Dask cluster an equal share of the rows."""
    size = -(-len(rows.y) // max(1, sum(client.nthreads().values())))
    # Cloned, because a view would be sent with all of its storage.
    shares = [
        Observations(*(column.clone() for column in rows.take(slice(start, start + size))))
        for start in range(0, len(rows.y), size)
    ]
    tasks = client.scatter([partial(_sum_rows, process, features, s) for s in shares], hash=False)
    futures = client.map(call, tasks, pure=False)
    return sum((future.result() for future in futures[1:]), futures[0].result())
