"""Autoregressive co-kriging.

Kennedy and O'Hagan, "Predicting the output from a complex computer code when fast approximations
are available"; fitted level by level as in Zaytsev and Burnaev, "Large Scale Variable Fidelity
Surrogate Modeling", and then jointly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models.transforms import Normalize
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import sourced_data
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.likelihood import Likelihood
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.models.base import KrigingBase
from mfgp_torch.models.levels import LevelRecipe


class CoKriging(KrigingBase):
    """`f_l = rho_l f_(l-1) + delta_l`, with the exact joint posterior for any designs.

    Args:
        train_X: `n x (d + 1)` points with their level, `0 .. L-1`; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        input_transform: The `Normalize` that Ax passes. It is not applied: the model scales its
            own inputs, and needs the source column as it is.
        fidelity_feature: The column of `train_X` that holds the level.
        covar_module: A kernel for every level, a list of one per level, or an `AR1Kernel`. They
            see the `d` inputs in physical units.
        mean_module: Any GPyTorch mean of all `d + 1` columns, in place of the trend.
        trend: Each level's polynomial: "constant", "linear", "quadratic" or a degree.
        rho: "constant", or "linear" for scale factors that are linear in the inputs.
        active_dims: For each level, the inputs that its own kernel uses, or None for all.
        options: `noise`, `priors`, `fit_size` and `max_rows`; see `KrigingBase`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        input_transform: Normalize | None = None,
        *,
        fidelity_feature: int = -1,
        covar_module: Kernel | Sequence[Kernel | None] | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        rho: str = "constant",
        active_dims: Sequence[Sequence[int] | None] | None = None,
        **options: Any,
    ) -> None:
        if input_transform is not None and type(input_transform) is not Normalize:
            raise InputError("input_transform is not supported; transform train_X beforehand.")
        data = sourced_data(train_X, train_Y, fidelity_feature)
        super().__init__(data, train_Yvar, default_kernels=covar_module is None, **options)
        self.mean_module = self._make_mean(data, mean_module, trend)
        if rho not in ("constant", "linear"):
            raise InputError(f"rho is {rho!r}; pass 'constant' or 'linear'.")
        columns = _check_active_dims(active_dims, covar_module, self.num_sources, data.x.shape[1])
        if isinstance(covar_module, AR1Kernel):
            column = (covar_module.fidelity_feature or 0) % data.X.shape[1]
            if (covar_module.num_sources, column) != (self.num_sources, self.fidelity_feature):
                raise InputError(
                    f"covar_module has {covar_module.num_sources} levels in column {column}, but "
                    f"train_X has {self.num_sources} in column {self.fidelity_feature}."
                )
            self.covar_module = covar_module.to(data.X)
            return
        kernels = [
            spatial_kernel(
                kernel, data.x, data.spreads[level] ** 2 / (10 if level else 1), columns[level]
            )
            for level, kernel in enumerate(
                one_each(covar_module, self.num_sources, "one per level")
            )
        ]
        ratios = (
            data.spreads[1:] / data.spreads[:-1] if covar_module is None else data.y.new_ones(())
        )
        box = torch.stack(data.x.aminmax(dim=0)) if rho == "linear" else None
        self.covar_module = AR1Kernel(kernels, fidelity_feature, ratios, box)

    @property
    def rho(self) -> torch.Tensor:
        """The `L - 1` scale factors; at the centre of the inputs if they are linear."""
        return self._ar1.rho.detach().clone()

    @property
    def _ar1(self) -> AR1Kernel:
        return self.covar_module

    def _fit(self, fit: Fit) -> None:
        recipe = LevelRecipe(self, fit)
        # A joint fit to a subsample would forget what each level has learned from all rows below.
        joint = self.num_sources > 1 and len(fit.y) <= fit.options.size
        for level in range(self.num_sources):
            likelihood = self._fit_level(recipe, level)
            if not joint:
                fit.finish(likelihood)
        if joint:
            rows = np.concatenate(fit.rows_of)
            fit.finish(fit.refine(rows, recipe.joint_terms(rows)))

    def _fit_level(self, recipe: LevelRecipe, level: int) -> Likelihood:
        return recipe.fit_level(level)


def _check_active_dims(
    active_dims: Sequence[Sequence[int] | None] | None, kernels: Any, levels: int, inputs: int
) -> list[list[int] | None]:
    if active_dims is None:
        return [None] * levels
    if kernels is not None:
        raise InputError("With covar_module, set active_dims on the kernels themselves.")
    if len(active_dims) != levels or not all(
        dims is None or (np.ndim(dims) == 1 and len(dims) and set(dims) <= set(range(inputs)))
        for dims in active_dims
    ):
        raise InputError(
            f"active_dims is {active_dims!r}; for each of the {levels} levels pass None or a list "
            f"of inputs from 0 to {inputs - 1}."
        )
    return [None if dims is None else sorted({int(d) for d in dims}) for dims in active_dims]
