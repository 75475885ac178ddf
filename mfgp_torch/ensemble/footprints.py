"""Read a list of footprints and points against an ensemble's domain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_values
from mfgp_torch.data.observations import Footprint, Operator, operator_of
from mfgp_torch.ensemble.constructors import Ensemble
from mfgp_torch.errors import InputError


def has_footprints(X: ArrayLike) -> bool:
    """Whether `X` is a footprint or a list of them, perhaps with tables or arrays of points."""
    return isinstance(X, list | tuple) and any(isinstance(part, Footprint) for part in (X, *X))


def read_footprints(parts: Sequence[ArrayLike], ensemble: Ensemble) -> tuple[Tensor, Operator]:
    """Return the place of each footprint or point, and what is observed there."""
    places, sums = [], list[Footprint | None]()
    for index, part in enumerate([parts] if isinstance(parts, Footprint) else parts):
        name, summed = f"Entry {index} of the footprints", isinstance(part, Footprint)
        points = as_points(ensemble._read_points(part.points if summed else part), name).detach()
        if not len(points) or not (ensemble.extrapolate or ensemble.contains(points).all()):
            raise InputError(f"{name} is empty, or has points outside the domain or on its mask.")
        if summed:
            given = [1 / len(points)] * len(points) if part.weights is None else part.weights
            weights = as_values(given, name, len(points), points.device)
            places.append(points[:1])
            sums.append(Footprint(points.clone(), weights.detach().clone()))
        else:
            places.append(points)
            sums += [None] * len(points)
    return torch.cat(places), operator_of(sums)
