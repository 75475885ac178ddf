"""Co-kriging with a cheap level that can be evaluated on demand.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 5.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, split_source, with_source
from mfgp_torch.data.columns import CategoryColumns
from mfgp_torch.data.dataset import Dataset, read_sources
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.recipe import Kernels
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.recipes.cokriging import ActiveDims, BlackboxRecipe
from mfgp_torch.solvers.blackbox import Blackbox, BlackboxProcess
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import DenseSolver

_REPEATS = 16
_STATE = {
    "lower": "_blackbox.lower",
    "upper": "_blackbox.upper",
    "blackbox_noise": "blackbox_noise",
}


@saved_as("BlackboxCoKriging", BlackboxRecipe, DenseSolver, _STATE)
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

    _recipe: BlackboxRecipe
    _takes_gradients = False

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
        covar_module: Kernels = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        rho: str = "constant",
        link: str = "auto",
        active_dims: ActiveDims = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: CategoryColumns = None,
        num_sources: int | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        outliers: str = "discount",
    ) -> None:
        if blackbox_noise is not None:
            if not (isinstance(blackbox_noise, Real) and 0 <= blackbox_noise < math.inf):
                raise InputError(
                    f"blackbox_noise is {blackbox_noise!r}; pass a variance that is not negative, "
                    "or None for the noise of level 0."
                )
            blackbox_noise = float(blackbox_noise)
        recipe = BlackboxRecipe(
            covar_module=covar_module,
            mean_module=mean_module,
            trend=trend,
            rho=rho,
            link=link,
            active_dims=active_dims,
            low_fidelity=low_fidelity,
            nested=bool(nested),
        )
        solver = DenseSolver(max_rows=max_rows)
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        data = read_sources(train_X, train_Y, train_Yvar, cat_dims, fidelity_feature, num_sources)
        Model.__init__(self, spec, data, input_transform, outcome_transform)
        self.blackbox_noise = blackbox_noise
        if nested and blackbox_noise is None and self.likelihood.given[0].isnan():
            self.blackbox_noise = self._measured_noise()
        self._nest()

    def _build(self, spec: Spec, data: Dataset, given_noise: Tensor | None = None) -> None:
        super()._build(spec, data, given_noise)
        x = split_source(data.X, self.fidelity_feature)[0]
        self._blackbox = Blackbox(self._recipe.low_fidelity, x)

    def _measured_noise(self) -> float | None:
        """The variance of repeated runs at some rows of level 0; None if they give those rows."""
        data = self._dataset
        rows = data.take((data.X[:, self.fidelity_feature] == 0).nonzero()[:_REPEATS, 0])
        if not len(rows):
            return None
        first, second = (self._values(rows.X).detach() for _ in range(2))
        if (first - rows.y).abs().max() <= 1e-5 * self._training_data().spreads[0]:
            return None
        return float((first - second).square().mean() / 2 * self._outcome.scale**2)

    def _nest(self) -> None:
        """Give level 0 a row at each input of a higher level where it has none."""
        if not self._recipe.nested:
            return
        data, points = self._dataset, self._dataset.X.clone()
        points[:, self.fidelity_feature] = 0
        points, index = points.unique(dim=0, return_inverse=True)
        missing = torch.ones_like(points[:, 0], dtype=torch.bool)
        missing[index[data.X[:, self.fidelity_feature] == 0]] = False
        if len(X := points[missing]):
            Y = self._values(X).detach().unsqueeze(-1)
            noise = None if self.blackbox_noise is None else self._its_noise().expand_as(Y)
            self._add_rows(replace(data, X=X, Y=Y, noise=noise))

    def _values(self, X: Tensor) -> Tensor:
        x = split_source(X, self.fidelity_feature)[0]
        y, rows = self._blackbox(x), with_source(x, self.fidelity_feature, 0)
        return self._outcome.transformed(y, rows) if self._transforms_data else y

    def _its_noise(self) -> Tensor:
        if self.blackbox_noise is None:
            return self.likelihood.noise[0]
        return self._dataset.y.new_tensor(self.blackbox_noise) / self._outcome.scale**2

    def _fit(
        self, priors: bool | None = None, warm: bool = False, absent: Tensor | None = None
    ) -> Sequence[str]:
        self._absorb()
        self._nest()
        messages = super()._fit(priors, warm, absent)
        self._cache = None  # The fit's own process does not consult the blackbox.
        return messages

    def _build_process(self) -> Process:
        assert self.fidelity_feature is not None
        return BlackboxProcess(super()._build_process(), self._its_noise(), self.fidelity_feature)

    def _query(self, X: Tensor) -> Tensor:
        return torch.cat([super()._query(X), self._values(X).unsqueeze(-1)], -1)
