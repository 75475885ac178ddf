"""Observations that are linear in a field: averages over an area or a period, and differences."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.records import FromArguments, storable


class Footprint(NamedTuple):
    """A weighted sum of a field's values: by default their mean; with `[1, -1]`, a difference."""

    points: ArrayLike
    weights: ArrayLike | None = None


@storable("Footprints", part=True)
class Footprints(FromArguments):
    """The sums of a model: `parts` holds each one's `m x d` points and `m` weights.

    Among ordinary points, a sum is written as its tag: its first point, but for the last digits.
    So a model can subsample, condition on and predict both kinds of row alike.
    """

    def __init__(self, parts: Sequence[Sequence[Tensor]]) -> None:
        self.parts, self.tags = parts, torch.stack([points[0] for points, _ in parts])
        self.points, self.weights = map(torch.cat, zip(*parts, strict=True))
        self.owners = torch.repeat_interleave(
            self.tags.new_tensor([len(w) for _, w in parts]).long()
        )
        self.tags[:, 0] += (2.0**-46 * self.tags[:, 0].abs() + 1e-200) * (1 + self.owners.unique())

    def find(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Flag the `... x d` points that are tags, and give their numbers."""
        return (X.unsqueeze(-2) == self.tags.to(X)).all(-1).max(-1)

    def apply_to(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """Evaluate a map from `... x n x d` to `... x n x k`, summing it where `X` has a tag."""
        values, (tagged, number) = function(X), self.find(X)
        if not tagged.any():
            return values
        sums = values.new_zeros(*values.shape[:-2], len(self.tags), values.shape[-1])
        points, weights, owners = (t.to(X.device) for t in (self.points, self.weights, self.owners))
        step = 1 + 2**20 // (4096 + values[..., 0, :].numel())  # which bounds the memory
        for part in torch.isin(owners, number[tagged]).nonzero()[:, 0].split(step):
            terms = weights[part, None] * function(points[part])
            sums = sums.index_add(-2, owners[part], terms.expand(*sums.shape[:-2], -1, -1))
        return sums.gather(-2, number[..., None].expand_as(values)).where(tagged[..., None], values)

    def covariance(self, kernel: Callable[..., Tensor], x1: Tensor, x2: Tensor) -> Tensor:
        """The covariances between two sets of rows, given those between points."""
        return self.apply_to(lambda a: self.apply_to(lambda b: kernel(b, a), x2).mT, x1)

    def expand(self, X: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        """Return `m` points, about `limit` of them in sums, and the `n x m` map to the rows `X`."""
        tagged, numbers = self.find(X)
        share, points, sums = max(4, limit // max(1, int(tagged.sum()))), [], []
        for x, is_tag, number in zip(X, tagged, numbers, strict=True):
            own, weights = self.parts[number] if is_tag else (x[None], X.new_ones(1))
            # Each run of points of one sign merges into one of them, picked so as not to alias.
            sides, size = (weights < 0, weights >= 0), math.ceil(len(own) / share)
            runs = [run for on in sides if on.any() for run in on.nonzero()[:, 0].split(size)]
            points += [own[run[int(i * 0.618 % 1 * len(run))]].to(X) for i, run in enumerate(runs)]
            sums.append(torch.stack([weights[run].sum() for run in runs]).to(X))
        return torch.stack(points), torch.block_diag(*sums)


def has_footprints(X: Any) -> bool:
    """Whether `X` is a footprint or a list of them, perhaps with tables or arrays of points."""
    return isinstance(X, list | tuple) and any(isinstance(part, Footprint) for part in (X, *X))


def read_footprints(
    parts: Sequence[Any], ensemble: Ensemble, earlier: Footprints | None = None
) -> tuple[Tensor, Footprints]:
    """Return a row per footprint or point, and the sums, after the `earlier` ones."""
    rows, where, sums = [], [], list(earlier.parts if earlier else ())
    for index, part in enumerate([parts] if isinstance(parts, Footprint) else parts):
        name, summed = f"Entry {index} of the footprints", isinstance(part, Footprint)
        points = as_points(ensemble.read_points(part.points if summed else part), name).detach()
        if not len(points) or not (ensemble.extrapolate or ensemble.contains(points).all()):
            raise InputError(f"{name} is empty, or has points outside the domain or on its mask.")
        if summed:
            given = [1 / len(points)] * len(points) if part.weights is None else part.weights
            sums.append(
                (points.clone(), as_values(given, name, len(points), points.device).clone())
            )
        rows.append(points[:1] if summed else points)
        where += [summed] * len(rows[-1])
    X, footprints = torch.cat(rows), Footprints(sums)
    X[where] = footprints.tags[-sum(where) :]
    return X, footprints


class SummedKernel(Kernel):
    """The covariance between points and footprints of a field with the kernel `field`."""

    def __init__(self, field: Kernel, footprints: Footprints) -> None:
        with torch.device("cpu"):  # GPyTorch checks a constraint that it never uses.
            super().__init__()
        self.field, self.footprints = field, footprints

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if not diag:
            return self.footprints.covariance(lambda *x: to_dense(self.field.forward(*x)), x1, x2)
        variance = self.field.forward(x1, x2, diag=True)
        if (tagged := self.footprints.find(x1)[0]).any():
            return variance.masked_scatter(tagged, self.forward(x1[tagged], x2[tagged]).diagonal())
        return variance
