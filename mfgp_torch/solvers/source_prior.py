"""The prior of one source under many hyperparameter samples at once.

`priors/structures/base.py` gives the model. Its kernel is the source's own, at other values.
"""

from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.data.observations import POINT_VALUES, Operator
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.kernels.blend import closed_form_nu, length_scaled
from mfgp_torch.kernels.matern import Matern, blend
from mfgp_torch.priors.moments import Part, PriorMoments
from mfgp_torch.priors.rows import observed_trend
from mfgp_torch.priors.samples import Frame, Samples
from mfgp_torch.priors.structures.base import per_sample
from mfgp_torch.solvers.lattice import pair_sum
from mfgp_torch.solvers.process import Process, Projection
from mfgp_torch.solvers.shape import Shape, Sketch


@runtime_checkable
class HasRegressors(Protocol):
    """A mean with terms that an average gives standard normal coefficients."""

    def regressors(self, X: Tensor) -> Tensor: ...


class Layout(NamedTuple):
    """Where an averaged source stands in its model."""

    source: int | None
    """None for all of them."""
    terms: list[int]
    """The terms of the model's kernel that are its own."""
    below: int | None = None
    """The source at which the process below is read."""
    others: tuple[int, ...] = ()
    """Further sources of that process, whose means are regressors."""


class Points(NamedTuple):
    """What the samples need to know of `... x N` rows."""

    X: Tensor
    operator: Operator
    below: Projection | None
    own: Tensor
    """Whether each is of this source, or above it."""
    offset: Tensor
    basis: Tensor
    parts: list[Part]
    u: Tensor
    regressors: Tensor
    """`u`, `u^2`, `u` times each input if the scale factor varies; then those without `u`."""
    slopes: Tensor
    """The derivatives in `u` of the first of those."""
    shape: Shape | None

    def flattened(self) -> "Points":
        """All the points in one row, so that no batch copies the training data."""
        last = self.u.ndim - 1
        fields = (each.flatten(0, last) if torch.is_tensor(each) else each for each in self)
        parts = [Part(*(each.flatten(0, last) for each in part)) for part in self.parts]
        shape = self.shape and Shape(self.shape.sketch, self.X.flatten(0, last))
        return Points._make(fields)._replace(parts=parts, shape=shape)


class SourcePrior:
    """One source of a fitted prior, on top of a process of the sources below it.

    With such a process, the source's rows have to be values at points.
    """

    def __init__(
        self,
        prior: PriorMoments,
        base: Process | None,
        layout: Layout,
        column: int | None,
        sketch: Sketch | None = None,
    ) -> None:
        self.prior, self.base, self.layout, self.sketch = prior, base, layout, sketch
        self.column = None if layout.source is None else column
        self.leaves = [prior.leaves[index] for index in layout.terms]
        self.nus = [closed_form_nu(leaf) for leaf in self.leaves]
        self.regressors = prior.mean.regressors if isinstance(prior.mean, HasRegressors) else None

    def at(self, X: Tensor, source: int | None, where: Tensor | None = None) -> Tensor:
        """The same inputs at another source: all of them, or those of a mask."""
        if self.column is None or source is None:
            return X
        chosen = torch.arange(X.shape[-1], device=X.device) == self.column
        return X.masked_fill(chosen if where is None else chosen & where.unsqueeze(-1), source)

    def parts(self, X: Tensor, origin: Tensor | None = None) -> list[Part]:
        """The source's own terms at points of that source, with length-scaled coordinates."""
        parts, start = self.prior.embed(X, self.layout.terms), 0
        if self.layout.others:
            # The term lends its kernel to a discrepancy, but not its covariance between sources.
            amplitude = self.prior.amplitudes[self.layout.terms[0]]
            parts = [Part(torch.ones_like(X[..., :1]) * (amplitude or 1.0), parts[0].x)]
        for index, (leaf, nu) in enumerate(zip(self.leaves, self.nus, strict=True)):
            if nu is not None:
                z = length_scaled(leaf, parts[index].x)
                own, start = slice(start, start + z.shape[-1]), start + z.shape[-1]
                parts[index] = parts[index]._replace(x=z if origin is None else z - origin[own])
        return parts

    def points(self, X: Tensor, frame: Frame, operator: Operator = POINT_VALUES) -> Points:
        source, here = self.layout.source, self.at(X, self.layout.source)
        own = torch.ones_like(X[..., 0], dtype=torch.bool)
        if self.column is not None and source is not None:
            own = X[..., self.column] >= source
        parts = self.parts(here, frame.origin)
        columns = [frame.unit(parts[0].x)] if len(frame.input_scaling) else []
        if regressors := self.regressors:
            columns.append(operator.apply(lambda x: regressors(x).mT, here).mT)
        below, u, slopes = None, torch.zeros_like(X[..., 0]), X[..., :0]
        if self.base is not None:
            lowered = self.at(X, self.layout.below, own)
            below = self.base.project(lowered)
            u = (below.mean - self.prior.offset(lowered)) / frame.spreads[0]
            in_u, slopes = self._regressors_in_u(X, u)
            columns = [in_u, *columns, *self._other_sources(self.base, X, frame)]
        if len(frame.aliased.inputs):
            columns.append(frame.aliased.at(frame.unit(parts[0].x)))
        offset, basis = observed_trend(self.prior.mean, here, operator)
        design = torch.cat([X[..., :0], *columns], -1)
        shape = Shape(self.sketch, here) if self.sketch else None
        return Points(here, operator, below, own, offset, basis, parts, u, design, slopes, shape)

    def _regressors_in_u(self, X: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Those that hold `u`, and their derivatives in it."""
        u, kernel = u.unsqueeze(-1), self.prior.kernel
        tilts = X[..., :0]
        if isinstance(kernel, AR1Kernel) and kernel.rho_slope is not None:
            tilts = kernel._unit_inputs(split_source(X, self.column)[0])
        ones = torch.ones_like(u)
        return torch.cat([ones, u, tilts], -1) * u, torch.cat([ones, 2 * u, tilts], -1)

    def _other_sources(self, base: Process, X: Tensor, frame: Frame) -> list[Tensor]:
        columns = []
        for other, spread in zip(self.layout.others, frame.spreads[1:], strict=True):
            there = self.at(X, other)
            mean = base.project(there).mean - self.prior.offset(there)
            columns.append(mean.unsqueeze(-1) / spread)
        return columns

    def kernel(self, samples: Samples, a: Points, b: Points) -> tuple[Tensor, Tensor | None]:
        """`M x ... x N x n` covariances of `h`, less the regressors, and their slopes in `a.u`."""
        if a.operator.pointwise and b.operator.pointwise:
            return self._between_points(samples, a, b)

        def with_rows_of_b(x: Tensor) -> Tensor:
            left = a._replace(parts=self.parts(x))

            def with_points(z: Tensor) -> Tensor:
                return self._between_points(samples, left, b._replace(parts=self.parts(z)))[0]

            return b.operator.apply(with_points, b.X).mT

        return a.operator.apply(with_rows_of_b, a.X).mT, None

    def _between_points(
        self, samples: Samples, a: Points, b: Points
    ) -> tuple[Tensor, Tensor | None]:
        terms, start = [], 0
        for index, (left, right, nu) in enumerate(zip(a.parts, b.parts, self.nus, strict=True)):
            if nu is None:
                term = self.prior.term_of(self.layout.terms[index], left, right)
                terms.append(term.expand(len(samples.rates), *term.shape))
                continue
            rates = samples.rates[:, start : start + left.x.shape[-1]]
            term = _correlation(left.x, right.x, rates, samples.roughness[:, index], nu)
            terms.append(term * (left.loading @ right.loading.mT))
            start += left.x.shape[-1]
        pairs = zip(samples.variances.T, terms, strict=True)
        scaled = [per_sample(factor, term.ndim) * term for factor, term in pairs]
        total, slope = sum(scaled[1:], scaled[0]), None
        for structure, rows in samples.by_structure():
            if own := structure.covariance(samples.parameters[rows], terms[0][rows], a, b):
                total[rows] += own[0]
                if own[1] is not None:
                    slope = torch.zeros_like(total) if slope is None else slope
                    slope[rows] = own[1]
        return total, slope

    def total(self, samples: Samples, X: Tensor, weights: Tensor) -> Tensor | None:
        """`weights' kernel weights` of a model's only source, as `pair_sum` gives one term's."""
        if self.column is not None:
            return None
        total, start = X.new_zeros(()), 0
        for index, part in enumerate(self.prior.embed(X, self.layout.terms)):
            leaf, nu = self.leaves[index], self.nus[index]
            correlation = partial(self.prior.correlation, self.layout.terms[index])
            if nu is not None:
                end = start + length_scaled(leaf, part.x[:1]).shape[-1]
                own = samples.rates[:, start:end], samples.roughness[:, index], nu
                correlation, start = partial(_sampled_correlation, leaf, *own), end
            if (term := pair_sum(leaf, part, weights, correlation)) is None:
                return None
            # A term that all the samples share has no dimension for them.
            total = total + samples.variances[:, index] * (term[..., None] if nu is None else term)
        return total

    def variance(self, samples: Samples, a: Points) -> Tensor:
        """The diagonal of `kernel`, for values at points."""
        terms = list(map(self.prior.variance_of, self.layout.terms, a.parts))
        total = (torch.stack(terms, -1) @ samples.variances.T).movedim(-1, 0)
        for structure, rows in samples.by_structure():
            if (own := structure.variance(samples.parameters[rows], terms[0], a)) is not None:
                total[rows] = total[rows] + own
        return total

    def error(self, a: Points, b: Points, frame: Frame) -> Tensor:
        """The covariance of the error below, in units of its spread."""
        assert self.base and a.below and b.below
        if a is b:
            return self.base.joint_covariance(a.below) / frame.spreads[0] ** 2
        return self.base.covariance(a.below, b.below) / frame.spreads[0] ** 2


def _sampled_correlation(
    leaf: Kernel, rates: Tensor, roughness: Tensor, nu: float, a: Tensor, b: Tensor
) -> Tensor:
    return _correlation(length_scaled(leaf, a), length_scaled(leaf, b), rates, roughness, nu)


def _correlation(a: Tensor, b: Tensor, rates: Tensor, roughness: Tensor, nu: float) -> Tensor:
    """`M x ... x N x n` correlations between `... x N x c` and `... x n x c` coordinates."""
    ndim = max(a.ndim, b.ndim) + 1
    if a.shape[-2] * b.shape[-2] * a.shape[-1] <= 2**21:
        gaps = (a.unsqueeze(-2) - b.unsqueeze(-3)).square()
        squares = (rates @ gaps.flatten(0, -2).T).reshape(len(rates), *gaps.shape[:-1])
    else:
        scales = rates.sqrt().reshape(len(rates), *[1] * (ndim - 2), -1)
        squares = torch.cdist(a * scales, b * scales).square()
    if nu == 1.5:
        return blend(-0.5 * squares, per_sample(roughness, ndim))
    return Matern(-0.5 * squares, nu).value()
