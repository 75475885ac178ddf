"""Check a model's training data and noise."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import (
    ArrayLike,
    as_points,
    as_sources,
    as_tensor,
    as_values,
    split_source,
)
from mfgp_torch.data.spreads import source_spreads
from mfgp_torch.errors import InputError

Noise = float | Sequence[float | None] | Tensor | None
"""A variance, or one per source; None is learned and 0 means exact data."""


class TrainingData(NamedTuple):
    X: Tensor
    y: Tensor
    x: Tensor
    """`X` without its source column."""
    source: Tensor
    fidelity_feature: int | None
    centres: Tensor
    spreads: Tensor
    """The size of each source's variation, never zero."""


def training_data(
    train_X: ArrayLike, train_Y: ArrayLike, fidelity_feature: int | None
) -> TrainingData:
    X = as_tensor(train_X, "train_X")
    if X.ndim > 2:
        raise InputError(
            f"train_X has shape {tuple(X.shape)}, but models take no batches of training data. "
            "In place of batch_cross_validation, use loo_cv or compare_models."
        )
    X = as_points(X, "train_X").detach()
    y = as_values(train_Y, "train_Y", len(X), X.device).detach()
    if not len(X):
        raise InputError("train_X is empty; pass at least one observation.")
    if fidelity_feature is not None:
        columns = X.shape[1]
        if columns < 2:
            raise InputError("train_X needs an input and a source column; see stack_levels.")
        if not isinstance(fidelity_feature, Integral) or not -columns <= fidelity_feature < columns:
            raise InputError(
                f"fidelity_feature is {fidelity_feature!r}, but train_X has {columns} columns."
            )
        fidelity_feature = int(fidelity_feature) % columns
    x, source = split_source(X, fidelity_feature)
    if fidelity_feature is not None:
        source = as_sources(source, "train_X")
    values, sources = y.cpu().numpy(), source.cpu().numpy()
    groups = [values[sources == index] for index in range(sources.max() + 1)]
    centres = [group.mean() for group in groups]
    return TrainingData(
        X,
        y,
        x,
        source,
        fidelity_feature,
        X.new_tensor(centres),
        X.new_tensor(source_spreads(groups)),
    )


def noise_levels(data: TrainingData, noise: Noise, train_Yvar: ArrayLike) -> tuple[Tensor, Tensor]:
    """Return the variance of each source and of each row: NaN where learned, or the source's."""
    count = len(data.spreads)
    if train_Yvar is not None:
        if noise is not None:
            raise InputError("Both train_Yvar and noise were given; pass one of them.")
        known = row_variances(train_Yvar, "train_Yvar", len(data.y), data.y.device)
        return torch.stack([known[data.source == s].mean() for s in range(count)]), known
    listed = list(noise) if isinstance(noise, list | tuple) else [noise]
    parts = [as_tensor(0 if v is None else v, "noise", data.y.device).reshape(-1) for v in listed]
    given = torch.cat([data.y[:0], *parts]).detach()
    if len(given) not in (1, count) or not (given.isfinite() & (given >= 0)).all():
        raise InputError(
            f"noise is {noise!r}; pass None to learn it, a variance that is not negative, or one "
            f"of those for each of the {count} sources. Variances by row go in train_Yvar."
        )
    for index, value in enumerate(listed):
        if value is None:
            given[index] = torch.nan
    return given.expand(count).clone(), torch.full_like(data.y, torch.nan)


def row_variances(values: ArrayLike, name: str, count: int, device: torch.device) -> Tensor:
    variances = as_values(values, name, count, device).detach().clone()
    if (variances < 0).any():
        raise InputError(f"{name} is negative in row {int(variances.argmin())}; pass variances.")
    return variances


def conflicting_rows(
    X: Tensor, y: Tensor, exact: Tensor, tolerance: float = 1e-9
) -> tuple[int, int] | None:
    """Two `exact` rows with the same point and different values, if there are any."""
    rows = exact.nonzero().squeeze(-1).cpu().numpy()
    if len(rows) < 2:
        return None
    points, values = X.detach().cpu().numpy()[rows], y.detach().cpu().numpy()[rows]
    order = np.lexsort(points.T)
    repeats = (np.diff(points[order], axis=0) == 0).all(1)
    tolerance = tolerance * np.ptp(values) + 1e-14 * np.abs(values).max()
    clashes = np.flatnonzero(repeats & (np.abs(np.diff(values[order])) > tolerance))
    if not len(clashes):
        return None
    return int(rows[order[clashes[0]]]), int(rows[order[clashes[0] + 1]])
