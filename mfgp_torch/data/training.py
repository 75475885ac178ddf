"""A dataset as the mean and the kernel see it, its sources' noise, and its repeated rows."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, split_source
from mfgp_torch.data.cells import Cells, Label
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.gradients import SlopeStencil
from mfgp_torch.data.observations import Operator, Rows
from mfgp_torch.errors import InputError

_OneNoise = float | Literal["varying"] | None
Noise = _OneNoise | Sequence[_OneNoise] | Mapping[Label, _OneNoise] | Tensor
"""A variance, or one per source: 0 means exact data, None is learned, and "varying" is learned as
a function of the inputs."""


class TrainingData(NamedTuple):
    """The rows of one output, after the input transform, with categories as codes 0, 1, ..."""

    X: Tensor
    y: Tensor
    x: Tensor
    """`X` without its source column."""
    source: Tensor
    operator: Operator
    fidelity_feature: int | None
    centres: Tensor
    spreads: Tensor
    """The size of each source's variation, never zero."""
    categories: Mapping[int, int]
    """The number of categories in each column of `x` that holds them."""
    inputs: Sequence[list[int] | None]
    """For each source, the columns of `x` that it depends on; None for all."""
    fixed_columns: list[int]
    """Those of `X` that hold no ordinary number, but a source, a category or a fidelity."""
    stencil: SlopeStencil | None = None
    """If there are slopes, which rows stand for them."""

    @classmethod
    def of(cls, data: Dataset, X: Tensor, fixed_columns: list[int]) -> Self:
        """`X` holds the transformed points."""
        X, column, sources = X.detach(), data.columns.source, range(data.num_sources)
        x, source = split_source(X, column)
        others = data.columns.without(column)
        used = ([i for i, c in enumerate(others) if s not in c.lacking] for s in sources)
        return cls(
            X,
            data.y,
            x,
            source.long(),
            data.operator,
            column,
            *_centres_and_spreads(data.y, source, len(sources)),
            others.categories,
            [each if 0 < len(each) < len(others) else None for each in used],
            fixed_columns,
        )

    @property
    def is_value(self) -> Tensor:
        """A mask of the rows that stand for no slope."""
        if self.stencil is None:
            return torch.ones_like(self.y, dtype=torch.bool)
        return self.stencil.weight == 0

    @property
    def runs(self) -> Tensor:
        """The inputs of those rows."""
        return self.x if self.stencil is None else self.x[self.is_value]

    @property
    def counts(self) -> list[int]:
        """The number of values of each source."""
        source = self.source if self.stencil is None else self.source[self.is_value]
        return source.bincount(minlength=len(self.spreads)).tolist()

    @property
    def typical_size(self) -> Tensor:
        """The unit of a typical row, in that of the field."""
        return self.operator.sizes(self.X).median().nan_to_num(1.0)

    def take(self, rows: Rows) -> Self:
        """Some of the rows, with their own centres and spreads."""
        taken = self._replace(X=self.X[rows], x=self.x[rows], source=self.source[rows])
        stencil = self.stencil and self.stencil.take(rows)
        taken = taken._replace(operator=self.operator.take(rows), stencil=stencil, y=self.y[rows])
        return taken.with_values(taken.y)

    def with_values(self, y: Tensor) -> Self:
        own = self.is_value
        centres, spreads = _centres_and_spreads(y[own], self.source[own], len(self.spreads))
        return self._replace(y=y, centres=centres, spreads=spreads)

    def with_slopes(self, X: Tensor, y: Tensor, stencil: SlopeStencil) -> Self:
        """These rows, followed by those of `slope_rows` at their transformed points."""
        X = torch.cat([self.X, X.detach()])
        x, source = split_source(X, self.fidelity_feature)
        return self._replace(
            X=X, x=x, y=torch.cat([self.y, y]), source=source.long(), stencil=stencil
        )


def _centres_and_spreads(y: Tensor, source: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A source without rows takes the nearest's centre."""
    values, sources = y.cpu().numpy(), source.cpu().numpy()
    groups = [values[sources == index] for index in range(count)]
    seen = np.flatnonzero([len(group) for group in groups])
    if not len(seen):
        return y.new_zeros(count), y.new_ones(count)
    centres = [groups[seen[abs(seen - index).argmin()]].mean() for index in range(count)]
    return y.new_tensor(centres), y.new_tensor(_spreads(groups))


def _spreads(groups: list[np.ndarray]) -> np.ndarray:
    """A positive spread for each source's values, of which there may be none."""
    own = np.array(
        [g.std(ddof=1) if len(g) and np.ptp(g) > 1e-14 * np.abs(g).max() else 0 for g in groups]
    )
    fallback = own.max() or max(np.abs(group).max(initial=0) for group in groups) or 1.0
    return np.where(own > 0, own, fallback).astype(float)


def by_source(values: ArrayLike, name: str, sources: Sequence[Label]) -> ArrayLike:
    """A dictionary or Series that sources' labels index, as a list; anything else as it is."""
    # A Series that was given no index has a range, which has a step.
    series = hasattr(values, "iloc") and values.ndim == 1 and not hasattr(values.index, "step")
    if not (isinstance(values, Mapping) or (series and not isinstance(sources, range))):
        return values
    keys = np.array(list(values.keys()), object)
    found = dict(zip(Cells(keys, name).positions(sources, "sources"), keys, strict=True))
    return [values[found[k]] if k in found else None for k in range(len(sources))]


def noise_levels(noise: Noise, count: int, device: torch.device) -> Tensor:
    """Return the variance of each of `count` sources, NaN where it is to be learned."""
    listed = list(noise) if isinstance(noise, list | tuple) else [noise]
    listed = [None if isinstance(each, str) and _is_varying(each) else each for each in listed]
    parts = [as_tensor(0 if v is None else v, "noise", device).reshape(-1) for v in listed]
    given = torch.cat(parts or [torch.empty(0, device=device)]).detach()
    if len(given) not in (1, count) or not (given.isfinite() & (given >= 0)).all():
        raise InputError(
            f"noise is {noise!r}; pass None to learn it, a variance that is not negative, or one "
            f"of those for each of the {count} sources. Variances by row go in train_Yvar."
        )
    given[[index for index, value in enumerate(listed) if value is None]] = torch.nan
    return given.expand(count).clone()


def varying_sources(noise: Noise, count: int) -> tuple[int, ...]:
    """Those of `count` sources for which a checked `noise` is "varying"."""
    listed = list(noise) if isinstance(noise, list | tuple) else [noise]
    listed = listed * count if len(listed) == 1 else listed
    return tuple(k for k, each in enumerate(listed) if isinstance(each, str) and _is_varying(each))


def _is_varying(text: str) -> bool:
    if text != "varying" and not text[:1].isdigit():
        raise InputError(f"noise is {text!r}; pass a variance, None to learn one, or 'varying'.")
    return text == "varying"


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


def copies(X: Tensor, y: Tensor, learned: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are the first of their kind, and how often each row occurs, value and all.

    Noise never repeats a value, so where it is `learned` such rows count once. They are true
    replicates if the values are so coarse that different points often share one.
    """
    first, counts, values = np.ones(len(y), bool), np.ones(len(y)), y.cpu().numpy()
    _, kind, sizes = np.unique(values, return_inverse=True, return_counts=True)
    rows = np.flatnonzero((sizes[kind] > 1) & learned.cpu().numpy())
    if len(rows):
        table = np.column_stack([X.detach().cpu().numpy()[rows], values[rows]])
        found, index, kind, repeats = np.unique(table, True, True, True, axis=0)
        coarse = 2 * len(sizes) < len(found) + len(y) - len(rows)
        if not (coarse and len(np.unique(found[:, :-1], axis=0)) < len(found)):
            first[rows], counts[rows] = False, repeats[kind.ravel()]
            first[rows[index]] = True
    return first, counts
