"""Hyperparameter samples of one source, and the units in which they see points."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_torch.priors.structures import Structure


class Samples(NamedTuple):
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
    inflation: Tensor
    """The factor on an independent copy of the error below."""
    parameters: Tensor
    """Those of each sample's structure, padded with zeros."""
    structures: tuple[type[Structure], ...]

    def take(self, rows: slice) -> "Samples":
        return Samples._make(field[rows] for field in self)

    def by_structure(self) -> Iterator[tuple[type[Structure], slice]]:
        """The runs of samples that share a structure."""
        start = 0
        for structure, run in groupby(self.structures):
            stop = start + len(list(run))
            yield structure, slice(start, stop)
            start = stop


class AliasedTerms(NamedTuple):
    """`K` quadratics in two inputs each, which vanish on a source's rows."""

    inputs: Tensor
    """`K x 2` column numbers."""
    weights: Tensor
    """`K x 6` coefficients of the `quadratics`, as prior deviations in physical units."""

    def at(self, t: Tensor) -> Tensor:
        """Their `... x K` values at `... x c` points of the unit box about zero."""
        return (quadratics(t[..., self.inputs.long()]) * self.weights).sum(-1)


class Frame(NamedTuple):
    """The units in which samples see points."""

    origin: Tensor
    """The centre of the `c` length-scaled coordinates of all the terms."""
    input_scaling: Tensor
    """What turns those into shares of their range; empty if there is no linear term."""
    spreads: Tensor
    """Those of the sources below."""
    reach: Tensor
    """How many ranges from the centre the polynomial regressors keep their course."""
    aliased: AliasedTerms

    def unit(self, z: Tensor) -> Tensor:
        """Length-scaled coordinates as shares of their range, levelling off beyond `reach`."""
        t = z * self.input_scaling
        inside = t.clamp(-self.reach, self.reach)
        return inside + (2 * (t - inside)).tanh() / 2


class Average(NamedTuple):
    """The posterior over one source's hyperparameters."""

    frame: Frame
    samples: Samples
    weights: Tensor


def quadratics(t: Tensor) -> Tensor:
    """Six orthonormal polynomials of `... x 2` points in the unit box. Three ignore the second."""
    a, b = (12**0.5 * t).unbind(-1)
    aa, bb = (5**0.5 * (6 * t.square() - 0.5)).unbind(-1)
    return torch.stack([torch.ones_like(a), a, aa, b, bb, a * b], -1)
