"""Co-kriging with a cheap level that can be evaluated on demand.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 5.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, split_source, with_source
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.models.cokriging import CoKriging, co_kriging_arguments
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import Record, storable
from mfgp_torch.solvers.blackbox import Blackbox, BlackboxProcess
from mfgp_torch.solvers.process import Process

_REPEATS = 16


@storable("BlackboxCoKriging")
class BlackboxCoKriging(CoKriging):
    """`CoKriging` whose prediction at `x` also uses the lowest level's value at `x`.

    Args:
        train_X: `n x (d + 1)` points with their level; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        low_fidelity: Level 0 as a function from an `N x d` tensor to `N` values. Each prediction
            calls it once. If it is not written in torch, a gradient calls it once more, on
            `2 d N` points, for finite differences.
        blackbox_noise: The noise variance of its values; by default that of level 0. If that
            is learned and `nested` is on, it is measured from two runs at 16 rows of level 0.
        nested: Also evaluate it at the points of the higher levels, and train on those values.
            The discrepancy is then observed directly, which is often far more accurate.

    The other arguments are those of `CoKriging`.
    """

    _contents = Contents(
        ("fidelity_feature", "link", "blackbox_noise"),
        state={"nested": "nested", "lower": "blackbox.lower", "upper": "blackbox.upper"},
        passed={"low_fidelity": ("blackbox.function", True)},
    )

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        low_fidelity: Callable[[Tensor], ArrayLike],
        blackbox_noise: float | None = None,
        nested: bool = True,
        input_transform: InputTransform | None = None,
        fidelity_feature: int | str = -1,
        covar_module: Kernel | Sequence[Kernel | None] | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        rho: str = "constant",
        link: str = "auto",
        active_dims: Sequence[Sequence[int] | None] | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: Sequence[int | str] | None = None,
        num_sources: int | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
    ) -> None:
        super().__init__(**co_kriging_arguments(locals()))
        if blackbox_noise is not None:
            if not (isinstance(blackbox_noise, Real) and 0 <= blackbox_noise < math.inf):
                raise InputError(
                    f"blackbox_noise is {blackbox_noise!r}; pass a variance that is not negative, "
                    "or None for the noise of level 0."
                )
            blackbox_noise = float(blackbox_noise)
        self.blackbox = Blackbox(low_fidelity, split_source(self._X, self.fidelity_feature)[0])
        self.blackbox_noise, self.nested = blackbox_noise, bool(nested)
        if self.nested and blackbox_noise is None and self.likelihood.given[0].isnan():
            self.blackbox_noise = self._measured_noise()
        self._nest()

    def _measured_noise(self) -> float | None:
        """The variance of repeated runs at some rows of level 0; None if they give those rows."""
        rows = (self._X[:, self.fidelity_feature] == 0).nonzero()[:_REPEATS, 0]
        if not len(rows):
            return None
        first, second = (self._values(self._X[rows]).detach() for _ in range(2))
        if (first - self._y[rows]).abs().max() <= 1e-5 * self._data().spreads[0]:
            return None
        return float((first - second).square().mean() / 2 * self._standard_deviation()[0] ** 2)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        # The rows are complete, so loading need not call the blackbox.
        return super().from_record(record | {"arguments": record["arguments"] | {"nested": False}})

    def _nest(self) -> None:
        """Give level 0 a row at each input of a higher level where it has none."""
        if not self.nested:
            return
        points = self._X.clone()
        points[:, self.fidelity_feature] = 0
        points, index = points.unique(dim=0, return_inverse=True)
        missing = torch.ones_like(points[:, 0], dtype=torch.bool)
        missing[index[self._X[:, self.fidelity_feature] == 0]] = False
        if not len(X := points[missing]):
            return
        y = self._values(X)
        self._X, self._y = torch.cat([self._X, X]), torch.cat([self._y, y])
        self._add_noise_rows(
            X, None if self.blackbox_noise is None else self._its_noise().expand_as(y)
        )

    def _values(self, X: Tensor) -> Tensor:
        x = split_source(X, self.fidelity_feature)[0]
        y, rows = self.blackbox(x), with_source(x, self.fidelity_feature, 0)
        return self.transformed_values(y, rows) if self._transforms_data else y

    def _its_noise(self) -> Tensor:
        if self.blackbox_noise is None:
            return self.likelihood.noise[0]
        return self._y.new_tensor(self.blackbox_noise) / self._standard_deviation()[0] ** 2

    def _prepare_fit(self) -> None:
        self._absorb()
        self._nest()
        super()._prepare_fit()

    def _build_process(self) -> Process:
        column = self.likelihood.fidelity_feature
        assert column is not None
        return BlackboxProcess(super()._build_process(), self._its_noise(), column)

    def query(self, X: Tensor) -> Tensor:
        return torch.cat([super().query(X), self._values(X).unsqueeze(-1)], -1)
