"""Kriging on one source: the baseline that multi-fidelity models have to beat."""

from collections.abc import Sequence
from typing import Any

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import Noise
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import FirstScaleFit
from mfgp_torch.fitting.levels import fit_alone
from mfgp_torch.fitting.parameters import Assignment
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.models.base import Settings
from mfgp_torch.models.large import ARGUMENTS, PASSED, STATE, LargeSamples
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable


@storable("Kriging")
class Kriging(LargeSamples):
    """Universal kriging.

    Args:
        train_X: `n x d` points.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        covar_module: Any GPyTorch kernel, in physical units.
        mean_module: Any GPyTorch mean, in place of the trend.
        trend: "constant", "linear", "quadratic" or a degree.
        noise: A variance, or one per source: None is learned, and 0 means exact data.
        priors: Whether to fit under weak priors, or by plain maximum likelihood.
        average: Whether the posterior averages over the hyperparameters that the data leave open.
        fit_size: The most rows of a source that hyperparameters are fitted to. The posterior
            always uses every row.
        max_rows: The most rows for which a dense `n x n` factor may be built. Above it, a solver
            for large samples is chosen as in `SparseCoKriging`.
        cat_dims: The columns that hold categories.
        input_transform: A BoTorch input transform.
        outcome_transform: A BoTorch outcome transform, such as `Log()` for positive values.
        multi_output: How several columns of `train_Y` are fitted.

    `num_inducing`, `num_neighbours`, `client` and `progress` are those of `SparseCoKriging`.
    """

    _contents = Contents(ARGUMENTS, state=STATE, passed=PASSED)

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: Sequence[int | str] | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        num_inducing: int | None = None,
        num_neighbours: int | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(train_X, train_Y, train_Yvar, Settings.of(locals()))
        data = self._data()
        kernel = spatial_kernel(covar_module, data, data.spreads[0] ** 2)
        mean = self._make_mean(data, mean_module, trend)
        self._set_prior(data, mean, kernel, covar_module is None)
        self._set_solver([kernel], num_inducing, num_neighbours, client, progress)

    def _fit(self, fit: Fit) -> Estimate:
        fit, spread = FirstScaleFit(**vars(fit)), fit.spreads[0]
        component = fit.component(self.covar_module, spread, defaults.VARIANCE, fit.freedom(0))
        alone = fit_alone(fit, component, 0, Assignment())
        level = self._suited(fit, Level(component, (), alone), 0)
        return Estimate(fit.settled(level.optimum), [level.optimum], levels=[level])
