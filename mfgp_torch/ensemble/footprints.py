"""Read a list of footprints and points against a model's columns and its ensemble's domain."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values
from mfgp_torch.data.observations import Footprint, Operator, operator_of
from mfgp_torch.ensemble.constructors import Ensemble
from mfgp_torch.errors import InputError


def has_footprints(X: ArrayLike) -> bool:
    """Whether `X` is a footprint or a list of them, perhaps with tables or arrays of points."""
    return isinstance(X, list | tuple) and any(isinstance(part, Footprint) for part in (X, *X))


def first_points(X: ArrayLike) -> ArrayLike:
    """The table or array that tells what the columns of some rows are."""
    if not has_footprints(X):
        return X
    return X[0].points if isinstance(X[0], Footprint) else X[0]


def read_footprints(
    parts: Sequence[ArrayLike], read: Callable[[ArrayLike], Tensor], ensemble: Ensemble | None
) -> tuple[Tensor, Operator]:
    """Return the place of each footprint or point, and what is observed there."""
    places, sums = [], list[Footprint | None]()
    for index, part in enumerate([parts] if isinstance(parts, Footprint) else parts):
        name, summed = f"Entry {index} of the footprints", isinstance(part, Footprint)
        points = as_points(read(part.points if summed else part), name).detach()
        fenced = ensemble is not None and not ensemble.extrapolate
        if not len(points) or (fenced and ensemble and not ensemble.contains(points).all()):
            raise InputError(f"{name} is empty, or has points outside the domain or on its mask.")
        if summed:
            equal = torch.full_like(points[:, 0], 1 / len(points))
            given = equal if part.weights is None else part.weights
            weights = as_values(given, name, len(points), points.device)
            places.append(points[:1])
            sums.append(Footprint(points.clone(), weights.detach().clone()))
        else:
            places.append(points)
            sums += [None] * len(points)
    return torch.cat(places), operator_of(sums)
