"""The checked rows of a model, as one value that never changes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_sources, as_tensor, as_values, split_source
from mfgp_torch.data.columns import CategoryColumns, Column, Columns
from mfgp_torch.data.gradients import read_gradients
from mfgp_torch.data.observations import POINT_VALUES, Footprint, Operator, Rows, operator_of
from mfgp_torch.data.tables import check_pairing, output_columns, read_outputs
from mfgp_torch.errors import InputError, whole_number

MAX_SOURCES = 50


@dataclass(frozen=True, eq=False)
class Dataset:
    """`n` rows of `m` outputs. Nothing writes to its tensors.

    Attributes:
        X: `n x d` physical points, with the source column if there is one.
        Y: `n x m` values; NaN where one of several outputs is missing.
        noise: `n x m` known variances, NaN where they are learned; or None if none were given.
        operator: What each row observes.
        dY: `n x d x m` slopes along the inputs, NaN where there is none; or None.
        numbers: Those of the rows in the data that they were taken from, for messages.
    """

    columns: Columns
    X: Tensor
    outputs: Columns
    Y: Tensor
    noise: Tensor | None = None
    num_sources: int = 1
    operator: Operator = POINT_VALUES
    dY: Tensor | None = None
    numbers: tuple[int, ...] = ()

    @classmethod
    def unnamed(cls, X: Tensor, y: Tensor) -> Self:
        """`n` values of one source, at `n x d` numbers."""
        return cls(Columns([Column()] * X.shape[-1]), X, Columns([Column()]), y.unsqueeze(-1))

    def __len__(self) -> int:
        return len(self.X)

    @property
    def y(self) -> Tensor:
        """The `n` values of a single output."""
        return self.Y[:, 0]

    @property
    def known_noise(self) -> Tensor:
        """The `n` variances of a single output, NaN where they are learned."""
        return torch.full_like(self.y, torch.nan) if self.noise is None else self.noise[:, 0]

    @property
    def slopes(self) -> Tensor:
        """The `n x d` slopes of a single output, NaN where there is none."""
        if self.dY is not None:
            return self.dY[..., 0]
        return torch.full_like(split_source(self.X, self.columns.source)[0], torch.nan)

    def take(self, rows: Rows) -> Self:
        noise, dY = (None if each is None else each[rows] for each in (self.noise, self.dY))
        X, Y, operator = self.X[rows], self.Y[rows], self.operator.take(rows)
        dY = None if dY is None or dY.isnan().all() else dY
        positions = torch.arange(len(self), device=X.device)[rows].tolist()
        numbers = tuple(self.numbers_of(positions))
        return replace(self, X=X, Y=Y, noise=noise, operator=operator, dY=dY, numbers=numbers)

    def numbers_of(self, positions: Iterable[int]) -> list[int]:
        """As a user would count these rows. Those that were added later count on from the last."""
        known, skipped = len(self.numbers), max(self.numbers, default=-1) + 1 - len(self.numbers)
        return [self.numbers[k] if k < known else k + skipped for k in positions]

    def output(self, index: int) -> Self:
        """One output, on the rows that have it."""
        own = slice(index, index + 1)
        noise, dY = (None if each is None else each[..., own] for each in (self.noise, self.dY))
        outputs = Columns(self.outputs[own])
        single = replace(self, outputs=outputs, Y=self.Y[:, own], noise=noise, dY=dY)
        return single.take(~single.y.isnan())

    def extended(self, new: Self) -> Self:
        """These rows of a single output, and then the `new` ones."""
        operator = self.operator
        if not (operator.pointwise and new.operator.pointwise):
            parts = [*operator.footprints(len(self)), *new.operator.footprints(len(new))]
            operator = operator_of(parts)
        noise = torch.cat([self.known_noise, new.known_noise]).unsqueeze(-1)
        X, Y = torch.cat([self.X, new.X]), torch.cat([self.Y, new.Y])
        dY = None
        if self.dY is not None or new.dY is not None:
            dY = torch.cat([self.slopes, new.slopes]).unsqueeze(-1)
        return replace(self, X=X, Y=Y, noise=noise, operator=operator, dY=dY)

    def with_rows(
        self,
        X: Tensor,
        y: ArrayLike,
        Yvar: ArrayLike | None,
        operator: Operator = POINT_VALUES,
        names: tuple[str, str] = ("y", "Yvar"),
    ) -> Self:
        """A dataset of the same columns: checked points, with values and variances to be read."""
        Y = read_outputs(self.outputs, y, names[0], len(X), X.device).detach().clone()
        source = split_source(X, self.columns.source)[1]
        noise = None if Yvar is None else _read_noise(self.outputs, Y, Yvar, names[1], source)
        return replace(self, X=X.detach().clone(), Y=Y, noise=noise, operator=operator, dY=None)

    def with_gradients(self, dY: ArrayLike | None, name: str = "train_dY") -> Self:
        """The same rows, with slopes to be read."""
        if dY is None:
            return self
        return replace(self, dY=read_gradients(self.columns, self.X, dY, name, len(self.outputs)))

    def as_given(self) -> Tensor | list[Footprint | Tensor]:
        """What the rows observe, as a user would pass it to `predict` or `with_data`."""
        if self.operator.pointwise:
            return self.X
        parts = self.operator.footprints(len(self))
        return [part or x[None] for part, x in zip(parts, self.X, strict=True)]

    def to(self, device: torch.device) -> Self:
        noise, dY = (None if each is None else each.to(device) for each in (self.noise, self.dY))
        X, Y, operator = self.X.to(device), self.Y.to(device), self.operator.to(device)
        return replace(self, X=X, Y=Y, noise=noise, operator=operator, dY=dY)


def read_dataset(
    X: ArrayLike,
    Y: ArrayLike,
    Yvar: ArrayLike | None,
    cat_dims: CategoryColumns = None,
    source: int | str | None = None,
    num_sources: int | None = None,
) -> Dataset:
    """Describe and check a constructor's rows. `source` is the source column, if there is one."""
    check_pairing(X, Y, "train_Y")
    columns = Columns.of(X, "train_X", cat_dims, source)
    return dataset_at(columns, columns.read(X, "train_X"), Y, Yvar, num_sources)


def read_sources(
    X: ArrayLike,
    Y: ArrayLike,
    Yvar: ArrayLike | None,
    cat_dims: CategoryColumns,
    source: int | str,
    num_sources: int | None,
) -> Dataset:
    """The same, for a model that needs a source column."""
    if source is None:
        raise InputError("fidelity_feature is None; pass the source column, or use Kriging.")
    return read_dataset(X, Y, Yvar, cat_dims, source, num_sources)


def dataset_at(
    columns: Columns,
    X: Tensor,
    Y: ArrayLike,
    Yvar: ArrayLike | None,
    num_sources: int | None = None,
    operator: Operator = POINT_VALUES,
) -> Dataset:
    """The same, for points that have been read."""
    if not len(X):
        raise InputError("train_X is empty; pass at least one observation.")
    empty = Dataset(columns, X[:0], output_columns(Y), X[:0], None, _count(columns, X, num_sources))
    return empty.with_rows(X, Y, Yvar, operator, ("train_Y", "train_Yvar"))


def _count(columns: Columns, X: Tensor, given: int | None) -> int:
    if columns.source is None:
        return 1
    if len(columns) < 2:
        raise InputError("train_X needs an input and a source column; see stack_levels.")
    if given is None:
        given = len(columns[columns.source].labels) or None
    else:
        given = whole_number(given, "num_sources", 1)
    highest = as_sources(X[:, columns.source], "train_X", given).max()
    count = given or int(highest) + 1
    if count > MAX_SOURCES:
        raise InputError(
            f"There are {count:,} sources, and the limit is {MAX_SOURCES}. If the source column "
            "is a number, such as a mesh size, use ContinuousCoKriging."
        )
    return count


def _read_noise(outputs: Columns, Y: Tensor, Yvar: ArrayLike, name: str, source: Tensor) -> Tensor:
    """The `n x m` variances of the values `Y`. One column may stand for all outputs."""
    if len(outputs) == 1:
        return _row_variances(Yvar, name, source).unsqueeze(-1)
    given = output_columns(Yvar)
    table = outputs if set(given) == set(outputs) else given
    if len(table) not in (1, len(outputs)):
        raise InputError(f"Yvar has {len(table)} columns for {len(outputs)} outputs.")
    noise = read_outputs(table, Yvar, "Yvar", len(Y), Y.device).expand_as(Y).clone()
    for variances, rows in zip(noise.T, ~Y.isnan().T, strict=True):
        _row_variances(variances[rows], name, source[rows])
    return noise.detach()


def _row_variances(values: ArrayLike, name: str, source: Tensor) -> Tensor:
    """A variance for each row. Those of a whole source, but not of all, may be NaN."""
    given = as_tensor(values, name, source.device).detach()
    blank = torch.zeros_like(source, dtype=torch.bool)
    if given.numel() == len(source) and not given.isnan().all():
        blank = ~torch.isin(source, source[~given.isnan().flatten()])
        given = given.masked_fill(blank.view_as(given), 0)
    variances = as_values(given, name, len(source)).masked_fill(blank, torch.nan)
    if (variances < 0).any():
        raise InputError(
            f"{name} is negative in row {int((variances < 0).nonzero()[0])}; pass variances."
        )
    return variances
