"""The priors of one source under many sets of hyperparameters at once.

Given what lies below it, with mean `u` and error `e`, a member holds that the source is

    trend(x) + h(u(x), x) + slope(x) e(x),

where `h` is a Gaussian process about `slope * u`. Its kernel is the source's own, with other
hyperparameters, plus terms in `u` as in Perdikaris, Raissi, Damianou, Lawrence and Karniadakis,
"Nonlinear information fusion algorithms for data-efficient multi-fidelity modelling".
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.kernels.blend import closed_form_nu, length_scaled
from mfgp_torch.kernels.matern import Matern, blend
from mfgp_torch.solvers.moments import Part, PriorMoments
from mfgp_torch.solvers.process import Process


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


class Frame(NamedTuple):
    """The units in which members see points."""

    origin: Tensor
    """The centre of the `c` length-scaled coordinates of all the terms."""
    reach: Tensor
    """What turns them into shares of their range; empty if there is no linear term."""
    spreads: Tensor
    """Those of the sources below."""
    blind: Tensor
    """The trends that the rows cannot see, as `blind_trends` gives them, in physical units."""


class Members(NamedTuple):
    """`M` sets of hyperparameters, in physical units or as multiples of the best fit's."""

    variances: Tensor
    """`M x J` factors on the terms."""
    rates: Tensor
    """`M x c` factors on the squared coordinates."""
    roughness: Tensor
    noise: Tensor
    """The learned variance of each source among the rows."""
    regressors: Tensor
    """The prior variances of the regressors' coefficients."""
    slope: Tensor
    spare: Tensor
    """A factor on the error below, for an independent copy of it."""
    link: Tensor
    """`M x 4`, or `M x 0` if all are linear: the variances of `u u' k`, `k_u k` and `k_u`, and the
    rate of `k_u`."""


class Points(NamedTuple):
    """What members need to know of `... x N` points."""

    below: Any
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


def stretched(values: Tensor, ndim: int) -> Tensor:
    """One value per member, shaped to broadcast against `M x ...` tensors of `ndim` dimensions."""
    return values.reshape(-1, *[1] * (ndim - 1))


def outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def quadratics(t: Tensor) -> Tensor:
    """Six orthonormal polynomials of `... x 2` points in the unit box. Three ignore the second."""
    (a, b), (aa, bb) = (12**0.5 * t).unbind(-1), (5**0.5 * (6 * t.square() - 0.5)).unbind(-1)
    return torch.stack([torch.ones_like(a), a, aa, b, bb, a * b], -1)


class Layer:
    """One source of a fitted prior, on top of a process of the sources below it."""

    def __init__(
        self, prior: PriorMoments, base: Process | None, layout: Layout, column: int | None
    ) -> None:
        self.prior, self.base, self.layout = prior, base, layout
        self.column = None if layout.source is None else column
        self.leaves = [prior.leaves[index] for index in layout.terms]
        self.nus = [closed_form_nu(leaf) for leaf in self.leaves]

    def at(self, X: Tensor, source: int | None, where: Any = True) -> Tensor:
        """The same inputs at another source."""
        if self.column is None or source is None:
            return X
        chosen = torch.arange(X.shape[-1], device=X.device) == self.column
        return X.masked_fill(chosen if where is True else chosen & where.unsqueeze(-1), source)

    def parts(self, X: Tensor) -> list[Part]:
        """The source's own terms at points of that source, with length-scaled coordinates."""
        parts = self.prior.embed(X, self.layout.terms)
        if self.layout.others:
            # The term lends its kernel to a discrepancy, but not its covariance between sources.
            amplitude = self.prior.amplitudes[self.layout.terms[0]]
            parts = [Part(torch.ones_like(X[..., :1]) * (amplitude or 1.0), parts[0].x)]
        for index, (leaf, nu) in enumerate(zip(self.leaves, self.nus, strict=True)):
            if nu is not None:
                parts[index] = parts[index]._replace(x=length_scaled(leaf, parts[index].x))
        return parts

    def points(self, X: Tensor, frame: Frame) -> Points:
        source, _, lower, others = self.layout
        own = torch.ones_like(X[..., 0], dtype=torch.bool)
        if self.column is not None and source is not None:
            own = X[..., self.column] >= source
        here = self.at(X, source)
        parts, start = self.parts(here), 0
        for index, (loading, z) in enumerate(parts):
            if self.nus[index] is not None:
                origin = frame.origin[start : (start := start + z.shape[-1])]
                parts[index] = Part(loading, z - origin)
        columns = [parts[0].x * frame.reach] if len(frame.reach) else []
        if hasattr(self.prior.mean, "regressors"):
            columns.append(self.prior.mean.regressors(here))
        below, u, slopes = None, torch.zeros_like(X[..., 0]), X[..., :0]
        if self.base is not None:
            lowered = self.at(X, lower, own)
            below = self.base.project(lowered)
            u = (below.mean - self.prior.offset(lowered)) / frame.spreads[0]
            slopes = torch.stack([torch.ones_like(u), u], -1)
            if getattr(self.prior.kernel, "rho_slope", None) is not None:
                x = split_source(X, self.column)[0]
                slopes = torch.cat([slopes, self.prior.kernel.unit_inputs(x)], -1)
            for other, spread in zip(others, frame.spreads[1:], strict=True):
                there = self.at(X, other)
                mean = self.base.project(there).mean - self.prior.offset(there)
                columns.append(mean.unsqueeze(-1) / spread)
            columns.insert(0, slopes * u.unsqueeze(-1))
            slopes = torch.cat([slopes[..., :1], 2 * slopes[..., 1:2], slopes[..., 2:]], -1)
        if len(frame.blind):
            t = (parts[0].x * frame.reach)[..., frame.blind[:, :2].long()]
            columns.append((quadratics(t) * frame.blind[:, 2:]).sum(-1))
        offset, basis = self.prior.trend(here)
        regressors = torch.cat([X[..., :0], *columns], -1)
        return Points(below, own, offset, basis, parts, u, regressors, slopes)

    def kernel(self, members: Members, a: Points, b: Points) -> tuple[Tensor, Tensor | None]:
        """`M x ... x N x n` covariances of `h`, less the regressors, and their slopes in `a.u`."""
        terms, start, slope = [], 0, None
        for index, (left, right, nu) in enumerate(zip(a.parts, b.parts, self.nus, strict=True)):
            if nu is None:
                term = self.prior.term_of(self.layout.terms[index], left, right).unsqueeze(0)
            else:
                rates = members.rates[:, start : (start := start + left.x.shape[-1])]
                term = _correlation(left.x, right.x, rates, members.roughness[:, index], nu)
                term = term * (left.loading @ right.loading.mT)
            factor = stretched(members.variances[:, index], term.ndim)
            if index == 0 and members.link.shape[-1]:
                scaled, bent, alone, rate = (stretched(each, term.ndim) for each in members.link.T)
                gap = a.u.unsqueeze(-1) - b.u.unsqueeze(-2)
                curve = (gap.square() * (-0.5 * rate)).exp() * (bent * term + alone)
                scaled = scaled * b.u.unsqueeze(-2) * term
                terms.append(curve + scaled * a.u.unsqueeze(-1))
                slope = scaled - rate * gap * curve
            terms.append(factor * term)
        return sum(terms[1:], terms[0]), slope

    def variance(self, members: Members, a: Points) -> Tensor:
        """The diagonal of `kernel`."""
        ndim = a.u.ndim + 1
        terms = list(map(self.prior.variance_of, self.layout.terms, a.parts))
        total = (torch.stack(terms, -1) @ members.variances.T).movedim(-1, 0)
        if members.link.shape[-1]:
            scaled, bent, alone = (stretched(each, ndim) for each in members.link.T[:3])
            total = total + (scaled * a.u.square() + bent) * terms[0] + alone
        return total

    def error(self, a: Points, b: Points, frame: Frame) -> Tensor:
        """The covariance of the error below, in units of its spread."""
        assert self.base is not None
        base = self.base
        covariance = base.joint_covariance(a.below) if a is b else base.covariance(a.below, b.below)
        return covariance / frame.spreads[0] ** 2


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
        return blend(-0.5 * squares, stretched(roughness, ndim))
    return Matern(-0.5 * squares, nu).value()
