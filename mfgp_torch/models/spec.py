"""What a constructor is told besides its rows and transforms, and what that makes of the rows."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import (
    Noise,
    TrainingData,
    conflicting_rows,
    noise_levels,
)
from mfgp_torch.errors import InputError, one_of, whole_number
from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.solvers.noise import SourceNoise
from mfgp_torch.solvers.regression import Solver


@dataclass(frozen=True, eq=False)
class Spec:
    """A recipe, a solver, and the arguments that every model takes, as `Kriging` describes them."""

    recipe: Recipe
    solver: Solver
    noise: Noise = None
    priors: bool = True
    average: bool | None = True
    fit_size: int = 1000
    outliers: str = "discount"

    def __post_init__(self) -> None:
        whole_number(self.fit_size, "fit_size", 2)
        one_of(self.outliers, "outliers", ("discount", "keep"))

    def copy(self) -> Self:
        """The same with modules of its own, which a model may then change."""
        return replace(self, recipe=self.recipe.copy())

    def modules(
        self,
        data: Dataset,
        rows: TrainingData,
        solver: Solver,
        scale: Tensor | float,
        given: Tensor | None,
    ) -> dict[str, Module]:
        """A fresh noise model and prior, by their names in a model.

        The physical values have been divided by `scale`. `given` replaces the spec's own noise.
        """
        mean, kernel = self.recipe.prior(rows, solver)
        spreads, column = self.recipe.spreads(rows, kernel), self.recipe.noise_column(rows)
        given = self._given_noise(data, rows, len(spreads), scale) if given is None else given
        noise = SourceNoise(given, 0.05 * spreads**2, rows.source, data.known_noise, column)
        if data.dY is not None:
            noise.expect_gradients(spreads)
        return {"likelihood": noise, "mean_module": mean, "covar_module": kernel}

    def _given_noise(
        self, data: Dataset, rows: TrainingData, count: int, scale: Tensor | float
    ) -> Tensor:
        """The variance of each source, NaN where it is learned."""
        if data.noise is None:
            noise = self.recipe.default_noise(rows) if self.noise is None else self.noise
            return noise_levels(noise, count, data.X.device) / scale**2
        known = data.known_noise
        means = torch.stack([known[rows.source == source].mean() for source in range(count)])
        if data.columns.source is None:
            return means
        # Sources without rows are expected to be as noisy as the others.
        return means.where(means.new_tensor(rows.counts) > 0, known.nanmean())

    def fit_options(self, noise: SourceNoise, default_kernels: bool) -> FitOptions:
        """Those of a first fit, as far as the arguments settle them."""
        of_source = ~noise.given.isnan()[noise.sources] & (self.noise is not None)
        return FitOptions(
            priors=bool(self.priors),
            restricted=bool(self.priors) or self.recipe.always_restricted,
            size=int(self.fit_size),
            warm=False,
            default_kernels=default_kernels,
            average=bool(self.average),
            outliers=self.outliers,
            stated=of_source | ~noise.known.isnan(),
        )


def check_size(solver: Solver, rows: TrainingData, slopes: Tensor | None) -> None:
    solver.check(len(rows.y))
    if slopes is not None:
        size = len(rows.y) + 2 * int(slopes.isfinite().sum())
        if size > solver.max_rows or solver.num_approximated(rows.counts):
            raise InputError(
                f"Gradients need the dense solver, for which these are {size:,} rows, since a "
                f"slope counts twice. Pass fewer, or raise max_rows from {solver.max_rows:,}; "
                "and pass neither num_inducing nor num_neighbours."
            )


def check_exact_rows(data: Dataset, noise: SourceNoise, tolerance: float) -> None:
    exact = noise.train_noise == 0
    if clash := conflicting_rows(data.operator.identities(data.X), data.y, exact, tolerance):
        raise InputError(
            f"Rows {clash[0]} and {clash[1]} have the same point and different values, but "
            "their noise is 0. Remove one of them, or pass noise=None to learn the noise."
        )
