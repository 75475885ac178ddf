"""The record of a study: each run, and each refit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.design.goal import accepts
from mfgp_torch.design.model import StudyModel, each_output
from mfgp_torch.errors import InputError
from mfgp_torch.records import Record


@dataclass(frozen=True, eq=False)
class Step:
    """One batch of measurements, and the top source's variance over the domain after the refit.

    With several outputs, `y` has a column for each, and the variances are lists. They are None
    while a study has too few runs for a model. Runs that gave no value are left out.
    """

    X: Tensor
    y: Tensor
    cost: float
    mean_variance: float | list[float] | None
    max_variance: float | list[float] | None


@dataclass(eq=False)
class Run:
    """One attempt at one row.

    Attributes:
        cost: What it is charged: the expected cost, unless `observed`.
        values: None until it ends. Then a value for each output, or a single NaN for all.
        noise: The known noise variances of those.
        last_try: Whether its row is given up if it fails.
        error: Why it failed. A file does not keep this.
    """

    row: Tensor
    cost: float
    values: Tensor | None = None
    noise: Tensor | None = None
    observed: bool = False
    failed: bool = False
    last_try: bool = False
    error: Exception | None = None

    @property
    def has_values(self) -> bool:
        return self.values is not None and bool(self.values.isfinite().any())

    @property
    def has_gaps(self) -> bool:
        return self.values is not None and bool(self.values.isnan().any())

    def screened(self, model: StudyModel | None, place: int = 0) -> Self:
        """This run without the values that no model can take, and failed if it had any, or none."""
        assert self.values is not None
        refused, problem = self.values.isinf(), "infinity"
        for k, output in enumerate(each_output(model) if model and self.has_values else []):
            if self.values[k].isfinite() and not accepts(output, self.values[[k]], self.row[None]):
                refused[k] = True
                problem = f"{float(self.values[k]):g}, which the outcome transform refuses,"
        if self.has_values and not refused.any():
            return self
        problem = problem if refused.any() else "NaN"
        where = f"row {place} of its batch, the point {self.row.tolist()}"
        error = self.error or InputError(f"measure returned {problem} for {where}.")
        values = self.values.masked_fill(refused, torch.nan)
        return replace(self, values=values, failed=True, error=error)

    def _to_record(self) -> Record:
        return {name: value for name, value in vars(self).copy().items() if name != "error"}


def rows_of(runs: Sequence[Run], empty: Tensor) -> Tensor:
    return torch.stack([run.row for run in runs]) if runs else empty


def results_of(runs: Sequence[Run]) -> tuple[Tensor, Tensor, Tensor | None]:
    """The rows, the `n x m` values and any noise variances of runs that have values."""
    Y = torch.stack([run.values for run in runs if run.values is not None])
    noises = [Y[0] * torch.nan if run.noise is None else run.noise for run in runs]
    known = any(run.noise is not None for run in runs)
    return rows_of(runs, Y), Y, torch.stack(noises).squeeze(-1) if known else None


def among(rows: Tensor, others: Tensor) -> Tensor:
    """Which of `rows` are also in `others`."""
    if not len(others) or rows.equal(others):
        return rows.new_full((len(rows),), len(others) > 0, dtype=torch.bool)
    labels = torch.cat([rows, others]).unique(dim=0, return_inverse=True)[1]
    return torch.isin(labels[: len(rows)], labels[len(rows) :])
