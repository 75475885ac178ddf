"""Kriging on one source: the baseline that multi-fidelity models have to beat."""

from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import training_data
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.models.base import KrigingBase


class Kriging(KrigingBase):
    """Universal kriging.

    Args:
        train_X: `n x d` points.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        covar_module: Any GPyTorch kernel, in physical units.
        mean_module: Any GPyTorch mean, in place of the trend.
        trend: "constant", "linear", "quadratic" or a degree.
        options: `noise`, `priors`, `fit_size` and `max_rows`; see `KrigingBase`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        **options: Any,
    ) -> None:
        data = training_data(train_X, train_Y, None)
        super().__init__(data, train_Yvar, default_kernels=covar_module is None, **options)
        self.mean_module = self._make_mean(data, mean_module, trend)
        self.covar_module = spatial_kernel(covar_module, data.x, data.spreads[0] ** 2)

    def _fit(self, fit: Fit) -> None:
        component = fit.component(
            self.covar_module, fit.spreads[0], defaults.VARIANCE, fit.freedom(0)
        )
        fit.finish(fit.search([0], lambda rows: [fit.term(component, rows)]))
