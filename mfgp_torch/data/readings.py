"""Arrange a table of readings as times by stations, by whatever labels it carries."""

import re
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.cells import Cells, Label, as_label, as_table, is_indexed, loosely
from mfgp_torch.errors import InputError, warn

TIME = re.compile(r"t|(\w*_)?(date_?time|time(stamp)?|date|year|month|day|hour|snapshot)s?", re.I)

Locator = Callable[[dict[str, ArrayLike]], Tensor | None]
"""From named coordinates to their points, between which distance is straight; or None."""


class Axis(NamedTuple):
    """One dimension of the readings."""

    name: str | None
    index: ArrayLike
    """Its own labels, or None."""
    labels: dict[str, ArrayLike]
    """Every coordinate along it, but for a mere count."""

    @property
    def is_time(self) -> bool:
        if self.index is not None and Cells(self.index[:9], "").kind() in ("time", "duration"):
            return True
        return bool(TIME.fullmatch(self.name or ""))


def by_station(
    readings: ArrayLike, stations: ArrayLike, places: Tensor, locate: Locator, strict: bool
) -> tuple[Tensor, Axis]:
    """Return `T x n` readings in the order of the stations, which lie at `places`, and their times.

    Labels that match no station are refused if `strict`, and otherwise passed over with a warning.
    """
    identifiers = _identifiers(stations, len(places))
    values, axes = _read(_wide(readings, identifiers))
    timed = [axis.is_time and locate(axis.labels) is None for axis in axes]
    choices = [k for k in (1, 0) if not timed[k] or timed[1 - k]]
    for k in choices:
        # A count of the times may well hold all the stations' numbers too.
        partly = k == choices[0]
        if not (partly or axes[k].labels or values.shape[1] != len(places)):
            continue
        found = _matched(axes[k], identifiers, places, locate, partly, values.shape[k])
        if found is not None:
            padded = torch.nn.functional.pad(values.movedim(k, 1), (0, 1), value=torch.nan)
            return padded[:, found], axes[1 - k]
    k = choices[0]
    if values.shape[k] != len(places):
        raise InputError(
            f"The readings must be T x {len(places)}, NaN in gaps, or carry labels that match the "
            f"stations. They are {tuple(values.shape)}; transpose a bare n x T array."
        )
    if axes[k].labels:
        message = f"The readings' labels, such as {_strangers(axes[k], identifiers)}, match no"
        message += " index, column or place of"
        fix = "Label both alike, or pass a bare array if the order is right."
        if strict:
            raise InputError(f"{message} the stations. {fix}")
        warn(f"{message} the stations, so they are paired by position. {fix}")
    return values.movedim(k, 1), axes[1 - k]


def check_order(values: ArrayLike, stations: ArrayLike, places: Tensor, locate: Locator) -> None:
    """Warn if a DataArray of one value for each station is labelled in another order."""
    if len(getattr(values, "dims", ())) != 1 or len(values) != len(places):
        return
    identifiers, count = _identifiers(stations, len(places)), len(places)
    found = _matched(_axis_of(values, values.dims[0]), identifiers, places, locate, False, count)
    if found is not None and found != list(range(count)):
        warn(
            "The values are labelled with the stations in another order, but rows are paired by "
            "position. Select them in the stations' order, or pass an array if this one is right."
        )


def _strangers(axis: Axis, identifiers: dict[str, list[Label | None]]) -> str:
    """A few of each kind of label, and first those that no station has."""
    known, shown = set().union(*identifiers.values()), []
    for name, labels in axis.labels.items():
        order = np.argsort([key in known for key in _keys(labels)], kind="stable")
        few = np.asarray(labels)[order[:3]].tolist()
        shown.append(str(few) if name == "None" else f"{name} {few}")
    return " and ".join(shown)


def _axis_of(array: ArrayLike, dim: Hashable) -> Axis:
    own = {str(name): c.values for name, c in array.coords.items() if c.dims == (dim,)}
    return Axis(str(dim), array.indexes.get(dim), _telling(own))


def _telling(labels: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
    return {name: values for name, values in labels.items() if not _is_count(values)}


def _read(readings: ArrayLike) -> tuple[Tensor, list[Axis]]:
    values = as_tensor(getattr(readings, "variable", readings), "readings").detach()
    if values.ndim != 2 or not values.numel():
        raise InputError("The readings must be a table of times by stations, with NaN in its gaps.")
    if values.isinf().any():
        raise InputError("The readings hold an infinity; repair it, or mark it as a gap with NaN.")
    axes = [Axis(None, None, {})] * 2
    if hasattr(readings, "dims"):
        axes = [_axis_of(readings, dim) for dim in readings.dims]
    elif is_indexed(readings):
        for k, index in enumerate(readings.axes):
            own = {str(name): index.get_level_values(i) for i, name in enumerate(index.names)}
            axes[k] = Axis(index.name, index, _telling(own))
    return values, axes


def _wide(readings: ArrayLike, identifiers: dict[str, list[Label | None]]) -> ArrayLike:
    """A long table, which has a row for each station and time, as a wide one."""
    if not is_indexed(readings):
        return readings
    if readings.ndim == 2:
        times = [name for name in readings if TIME.fullmatch(str(name))]
        names = [name for name in readings if name in identifiers or name == "station"]
        if times and str(times[0]) not in identifiers and len(times[0]) > 1:
            readings = readings.set_index([times[0], *names[:1]])
        if readings.index.nlevels == 2 and readings.shape[1] == 1:
            readings = readings.iloc[:, 0]
    if readings.ndim == 1 and readings.index.nlevels == 2:
        if not readings.index.is_unique:
            raise InputError("The readings hold one station twice at one time; keep one of those.")
        return readings.unstack()
    return readings


def _identifiers(stations: ArrayLike, count: int) -> dict[str, list[Label | None]]:
    """Whatever tells all the stations apart: their index, and any such column."""
    found = {}
    if is_indexed(stations):
        index = stations.index
        found = {str(name): index.get_level_values(i) for i, name in enumerate(index.names)}
    if not isinstance(stations, list | tuple) and (table := as_table(stations, "stations")):
        found |= {n: cells.values for n, cells in zip(table.names or (), table.cells, strict=False)}
    keys = {name: _keys(values) for name, values in found.items()}
    return {name: own for name, own in keys.items() if len(set(own)) == count}


def _matched(
    axis: Axis,
    identifiers: dict[str, list[Label | None]],
    places: Tensor,
    locate: Locator,
    partly: bool,
    size: int,
) -> list[int] | None:
    """Each station's position along an axis, or -1 if it has no readings; None if nothing tells.

    Names go before places, and places before mere row numbers. With `partly`, either side may have
    stations that the other lacks, but not both.
    """
    count: list[Label | None] = list(range(len(places)))
    named = [own for own in identifiers.values() if own != count]
    labels = [_keys(values) for values in axis.labels.values()]
    labels.sort(key=lambda keys: any(isinstance(key, float) and key % 1 for key in keys))
    points = locate(axis.labels)
    placed = None if points is None else _by_place(points, places)
    if found := _by_name(labels, named, partly):
        if placed not in (None, found):
            warn(
                "The readings' names and their coordinates point to different stations. They are "
                "matched by name; check the coordinates."
            )
        return found
    if points is not None:
        return placed
    if labels:
        return _by_name(labels, [own for own in identifiers.values() if own == count], partly)
    if axis.index is None:
        return None
    numbers = [own for own in named if all(type(key) is not str for key in own)]
    return _by_name([list(range(size))], numbers[:1], partly and size > len(places))


def _by_name(
    labels: list[list[Label | None]], identifiers: list[list[Label | None]], partly: bool
) -> list[int] | None:
    pairs = [(a, b) for a in labels for b in identifiers if len(set(a)) == len(a)]
    matches = [(a, b) for a, b in pairs if set(a) == set(b)]
    matches += [(a, b) for a, b in pairs if partly and (set(a) < set(b) or set(a) > set(b))]
    if not matches:
        return None
    positions = {key: position for position, key in enumerate(matches[0][0])}
    return [positions.get(key, -1) for key in matches[0][1]]


def _by_place(points: Tensor, places: Tensor) -> list[int] | None:
    """Pair those that are far nearer to each other than to any other, as after rounding."""
    both = torch.cat([places, points])
    unit = (both.amax(0) - both.amin(0)).clamp_min(1e-100)
    exact = "donot_use_mm_for_euclid_dist"
    distances = torch.cdist(places / unit, both / unit, compute_mode=exact)
    apart, distances = distances[:, : len(places)], distances[:, len(places) :]
    if distances.shape == apart.shape and (distances.diagonal() < 1e-6).all():
        return list(range(len(places)))  # Stations may share a place.
    near = distances < apart.fill_diagonal_(1.0).amin(1, keepdim=True) / 2
    if int(near.sum()) != min(near.shape) or near.sum(1).max() > 1:
        return None
    return near.long().argmax(1).where(near.any(1), -1).tolist()


def _keys(values: ArrayLike) -> list[Label | None]:
    labels = map(as_label, np.asarray(values))
    return [None if label is None else loosely(label) for label in labels]


def _is_count(values: ArrayLike) -> bool:
    return _keys(values[:1]) == [0] and _keys(values) == list(range(len(values)))
