"""Autoregressive co-kriging.

Kennedy and O'Hagan, "Predicting the output from a complex computer code when fast approximations
are available"; fitted level by level as in Zaytsev and Burnaev, "Large Scale Variable Fidelity
Surrogate Modeling", and then jointly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, box_of
from mfgp_torch.data.training import TrainingData
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.fitting.averaging import LINKS
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import add_second_scales, suited_to_solver
from mfgp_torch.fitting.levels import fit_jointly, fit_level
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.solvers.large import LargeSolver
from mfgp_torch.solvers.plan import EXACT
from mfgp_torch.solvers.regression import Regression, Solver
from mfgp_torch.solvers.source_prior import Layout

ActiveDims = Sequence[Sequence[int] | None] | None


@dataclass(frozen=True, kw_only=True)
class CoKrigingRecipe(Recipe):
    rho: str = "constant"
    link: str = "auto"
    active_dims: ActiveDims = None

    has_lowest_level = True

    @property
    def learns(self) -> bool:
        return super().learns and self.rho == "constant" and self.link == "auto"

    def __post_init__(self) -> None:
        one_of(self.rho, "rho", ("constant", "linear"))
        one_of(self.link, "link", LINKS)
        if self.active_dims is not None and self.covar_module is not None:
            raise InputError("With covar_module, set active_dims on the kernels themselves.")

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        mean, given, spreads = self.make_mean(data), self.covar_module, data.spreads
        if self.rho == "linear" and data.categories:
            raise InputError("rho='linear' takes no categories; use link='nonlinear' instead.")
        if isinstance(given, AR1Kernel):
            column = (given.fidelity_feature or 0) % data.X.shape[1]
            if (given.num_sources, column) != (len(spreads), data.fidelity_feature):
                raise InputError(
                    f"covar_module has {given.num_sources} levels in column {column}, but "
                    f"train_X has {len(spreads)} in column {data.fidelity_feature}."
                )
            return mean, given.to(data.X)
        columns = self._columns(data)
        kernels = [
            spatial_kernel(kernel, data, spreads[level] ** 2 / (10 if level else 1), columns[level])
            for level, kernel in enumerate(one_each(given, len(spreads), "one per level"))
        ]
        if given is None:
            add_second_scales(kernels, data, solver)
        ratios = spreads[1:] / spreads[:-1] if given is None else data.y.new_ones(())
        box = box_of(data.x) if self.rho == "linear" else None
        return mean, AR1Kernel(kernels, data.fidelity_feature or 0, ratios, box).to(data.X)

    def _columns(self, data: TrainingData) -> Sequence[list[int] | None]:
        """The inputs of each level's own kernel; None for all."""
        levels, inputs, given = len(data.spreads), data.x.shape[1], self.active_dims
        if given is None:
            return data.inputs if self.covar_module is None else [None] * levels
        listed = [dims for dims in given if dims is not None]
        valid = [np.ndim(d) == 1 and len(d) and set(d) <= set(range(inputs)) for d in listed]
        if len(given) != levels or not all(valid):
            raise InputError(
                f"active_dims is {given!r}; for each of the {levels} levels pass None or a list "
                f"of inputs from 0 to {inputs - 1}."
            )
        return [None if dims is None else sorted({int(d) for d in dims}) for dims in given]

    def solver(self, given: Solver, data: TrainingData) -> Solver:
        if self.link == "nonlinear" and given.num_approximated(data.counts) > 1:
            raise InputError("link='nonlinear' needs the levels above the lowest to be scarce.")
        return given

    def layouts(self, regression: Regression) -> list[Layout]:
        return [Layout(s, [s], s - 1 if s else None) for s in range(len(regression.counts))]

    def estimate(self, fit: Fit) -> Estimate:
        solver, counts = fit.regression.solver, fit.regression.counts
        refines = isinstance(solver, LargeSolver) and solver.refine != 0
        if refines and solver.num_approximated(counts):
            # A last, joint fit to every row would suit the dense solver.
            size = min(fit.options.size, sum(counts) - 1)
            fit = replace(fit, options=fit.options._replace(size=size))
        # A joint fit to a subsample would forget what each level has learned from all rows below.
        joint = len(counts) > 1 and max(sum(counts), sum(fit.sizes)) <= fit.options.size
        levels: list[Level] = []
        values, messages, plan = Assignment(), [], EXACT
        for source in range(len(counts)):
            level, plan = suited_to_solver(fit, fit_level(fit, levels, values), source)
            levels.append(level)
            values = level.optimum.values if joint else fit.settled(level.optimum)
            fit = fit.with_plan(plan)
            if level.relation and level.spread:
                fit = fit.with_spread(source, level.spread)
                messages += level.relation.warnings(source)
        optima = [level.optimum for level in levels]
        if joint:
            optima = [fit_jointly(fit, levels, values)]
            values = fit.settled(optima[0])
        return Estimate(values, optima, messages, levels, plan)


@dataclass(frozen=True)
class OneOutput:
    """One column of what a function returns. `load` is given the whole function."""

    function: Callable[[Tensor], ArrayLike]
    output: int

    def __call__(self, x: Tensor) -> Tensor:
        values = as_tensor(self.function(x), "low_fidelity")
        if values.ndim != 2 or values.shape[1] <= self.output:
            raise InputError(
                "low_fidelity must return a column per output, or be a list of functions."
            )
        return values[:, self.output]


@dataclass(frozen=True, kw_only=True)
class BlackboxRecipe(CoKrigingRecipe):
    """The same fit. The further arguments say how the model consults its lowest level."""

    low_fidelity: Callable[[Tensor], ArrayLike]
    nested: bool = True
