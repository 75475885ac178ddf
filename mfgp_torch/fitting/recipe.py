"""What tells one kind of model from another: its prior, and how that is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeAlias

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import Noise, TrainingData
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.means import Trend
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression, Solver
from mfgp_torch.solvers.source_prior import Layout

Kernels: TypeAlias = Kernel | Sequence[Kernel | None] | None
"""A user's kernel, or one for each of several places; None is the default one."""


@dataclass(frozen=True, kw_only=True)
class Recipe(ABC):
    """A model's own arguments, under its constructor's names. It holds no rows and no result.

    A subclass has to give `prior` and `estimate`.
    """

    covar_module: Kernels = None
    mean_module: Mean | None = None
    trend: int | str = "constant"
    link: str = "linear"

    physical: ClassVar[bool] = False
    """Whether an ensemble ties the prior to physical points, and reaches beyond the rows."""
    always_restricted: ClassVar[bool] = False
    """Whether the likelihood is the restricted one even without priors."""
    has_lowest_level: ClassVar[bool] = False
    """Whether its first source is plain kriging, on which any others build one by one."""
    takes_power: ClassVar[bool] = True
    """Whether its prior holds as well for a power of the values."""

    @property
    def learns(self) -> bool:
        """Whether the arguments leave the form of the model to the fit."""
        given = self.covar_module is not None or self.mean_module is not None
        return not (given or self.physical) and self.trend in (0, "constant")

    @abstractmethod
    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        """A mean and a kernel, with starting values that suit the rows."""

    @abstractmethod
    def estimate(self, fit: Fit) -> Estimate:
        """Build the likelihoods and search them for the best single fit."""

    def layouts(self, regression: Regression) -> list[Layout]:
        """The parts that can be averaged, each on top of the sources before it."""
        return [Layout(None, list(range(len(terms_of(regression.covar_module)))))]

    def below(self, regression: Regression, source: int) -> Process:
        """The process on top of which a source is averaged."""
        return regression.process(source)

    def accurate_rows(self, data: TrainingData) -> Tensor:
        """A mask of those that are most like what users predict."""
        return data.source == len(data.spreads) - 1

    def training_data(self, data: Dataset, X: Tensor) -> TrainingData:
        """The rows as the prior sees them, given their transformed points."""
        return TrainingData.of(data, X, self.fixed_columns(data))

    def fixed_columns(self, data: Dataset) -> list[int]:
        """Those that no input transform changes, and in which no point lies beyond the rows."""
        return data.columns.discrete

    def noise_column(self, data: TrainingData) -> int | None:
        """The column whose values each have a noise of their own."""
        return data.fidelity_feature

    def default_noise(self, data: TrainingData) -> Noise:
        return None

    def spreads(self, data: TrainingData, kernel: Kernel) -> Tensor:
        """The size of what each source's kernel and noise have to explain."""
        return data.spreads

    def departures(self, data: TrainingData, kernel: Kernel) -> Tensor:
        """The values less what is known of them beforehand, in which an outlier stands out."""
        return data.y

    def expected_sizes(self, data: TrainingData, kernel: Kernel) -> Tensor:
        """How far each departure was expected beforehand to differ from the others, or zero."""
        return torch.zeros_like(data.y)

    def informative(self, data: TrainingData, kernel: Kernel) -> Tensor:
        """A mask of the rows that hyperparameters are fitted to. The posterior uses all."""
        return data.y.new_ones(len(data.y), dtype=torch.bool)

    def solver(self, given: Solver, data: TrainingData) -> Solver:
        """The solver for these rows: as a rule the given one. This may refuse them."""
        return given

    def kernel_paths(self, kernel: Kernel) -> list[str]:
        """Where a model keeps the kernels that a user may supply."""
        return ["covar_module"]

    def copy(self) -> Self:
        """The same with copies of the user's kernels and mean."""
        return replace(
            self, covar_module=_copy(self.covar_module), mean_module=_copy(self.mean_module)
        )

    def make_mean(self, data: TrainingData) -> Mean:
        """The user's mean, or else the polynomial trend."""
        if self.mean_module is None:
            sizes = data.centres, data.spreads
            return Trend(data.X, data.fidelity_feature, *sizes, self.trend, data.categories)
        if not isinstance(self.mean_module, Mean) or self.trend not in (0, "constant"):
            raise InputError("Pass either a trend, or a GPyTorch mean as mean_module.")
        return self.mean_module.to(data.X)


def _copy(given: Kernels | Mean) -> Kernels | Mean:
    if isinstance(given, list | tuple):
        return [_copy(each) for each in given]
    return snapshot(given, trainable=True) if isinstance(given, Module) else given
