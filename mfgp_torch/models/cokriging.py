"""Autoregressive co-kriging.

Kennedy and O'Hagan, "Predicting the output from a complex computer code when fast approximations
are available"; fitted level by level as in Zaytsev and Burnaev, "Large Scale Variable Fidelity
Surrogate Modeling", and then jointly.
"""

from collections.abc import Sequence
from inspect import signature
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.arrays import ArrayLike, box_of
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.levels import fit_jointly, fit_level
from mfgp_torch.fitting.parameters import Assignment, with_values
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.means import Trend
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.solvers.members import Layout
from mfgp_torch.solvers.process import Process


@storable("CoKriging")
class CoKriging(KrigingBase):
    """`f_l = rho_l f_(l-1) + delta_l`, with the exact joint posterior for any designs.

    Args:
        train_X: `n x (d + 1)` points with their level, `0 .. L-1`; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the level.
        covar_module: A kernel for every level, a list of one per level, or an `AR1Kernel`. They
            see the `d` inputs in physical units.
        mean_module: Any GPyTorch mean of all `d + 1` columns, in place of the trend.
        trend: Each level's polynomial: "constant", "linear", "quadratic" or a degree.
        rho: "constant", or "linear" for scale factors that are linear in the inputs.
        link: "linear"; "nonlinear", where a level is any smooth function of the one below and of
            the inputs; or "auto", which weighs the two by the evidence.
        active_dims: For each level, the inputs that its own kernel uses, or None for all.

    The other arguments are those of `Kriging`.
    """

    covar_module: AR1Kernel
    _contents = Contents(("fidelity_feature", "link"))

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        input_transform: InputTransform | None = None,
        *,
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
        settings = Settings.of(locals())
        super().__init__(train_X, train_Y, train_Yvar, settings, fidelity_feature)
        data = self._data()
        mean = self._make_mean(data, mean_module, trend)
        one_of(rho, "rho", ("constant", "linear"))
        self.link = one_of(link, "link", ("auto", "linear", "nonlinear"))
        columns = _check_active_dims(active_dims, covar_module, self.num_sources, data.x.shape[1])
        columns = list(data.inputs) if active_dims is covar_module is None else columns
        if rho == "linear" and data.categories:
            raise InputError("rho='linear' takes no categories; use link='nonlinear' instead.")
        if isinstance(covar_module, AR1Kernel):
            column = (covar_module.fidelity_feature or 0) % data.X.shape[1]
            if (covar_module.num_sources, column) != (self.num_sources, self.fidelity_feature):
                raise InputError(
                    f"covar_module has {covar_module.num_sources} levels in column {column}, but "
                    f"train_X has {self.num_sources} in column {self.fidelity_feature}."
                )
            self._set_prior(data, mean, covar_module.to(data.X), False)
            return
        given, spreads = one_each(covar_module, self.num_sources, "one per level"), data.spreads
        kernels = [
            spatial_kernel(kernel, data, spreads[level] ** 2 / (10 if level else 1), columns[level])
            for level, kernel in enumerate(given)
        ]
        ratios = spreads[1:] / spreads[:-1] if covar_module is None else data.y.new_ones(())
        box = box_of(data.x) if rho == "linear" else None
        kernel = AR1Kernel(kernels, data.fidelity_feature or 0, ratios, box)
        self._set_prior(data, mean, kernel, covar_module is None)

    @property
    def rho(self) -> torch.Tensor:
        """The `L - 1` scale factors; at the centre of the inputs if they are linear."""
        return self.covar_module.rho.detach().clone()

    def _layouts(self) -> list[Layout]:
        return [Layout(s, [s], s - 1 if s else None) for s in range(self.num_sources)]

    def _fit(self, fit: Fit) -> Estimate:
        # A joint fit to a subsample would forget what each level has learned from all rows below.
        joint = self.num_sources > 1 and len(fit.source) <= fit.options.size
        levels: list[Level] = []
        values, messages = Assignment(), []
        for source in range(self.num_sources):
            levels.append(level := self._fit_level(fit, levels, values))
            values = level.optimum.values if joint else fit.settled(level.optimum)
            if level.relation and level.spread:
                fit = fit.with_spread(source, level.spread)
                messages += level.relation.warnings(source)
        optima = [level.optimum for level in levels]
        if joint:
            optima = [fit_jointly(fit, self.covar_module, levels, values)]
            values = fit.settled(optima[0])
        return Estimate(values, optima, messages, levels)

    def _fit_level(self, fit: Fit, done: Sequence[Level], values: Assignment) -> Level:
        def below() -> tuple[Process, Mean]:
            model = with_values(self, values)
            process = model.single_process(len(done))
            if isinstance(model.mean_module, Trend):
                model.mean_module.set_coefficients(process.coefficients)
            return process, model.mean_module

        return fit_level(fit, self.covar_module, done, values, below)


def co_kriging_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a subclass's arguments that `CoKriging` takes."""
    return {name: arguments[name] for name in list(signature(CoKriging.__init__).parameters)[1:]}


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
