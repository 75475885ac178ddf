"""What the three models of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion
Using Spatial Random Processes", share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import as_tensor, span_of
from mfgp_torch.data.training import Noise, TrainingData, conflicting_rows
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.autograd import Autograd
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.relation import relate
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.priors.hyperparameters import Hyperparameter, with_values
from mfgp_torch.priors.moments import active, unscaled
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Term
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression, Solver
from mfgp_torch.solvers.source_prior import Layout


class _Simulated(TableKernel):
    """A fusion kernel without the part of the experiment that no simulator shares."""

    def __init__(self, kernel: TableKernel) -> None:
        super().__init__(kernel.kernels, kernel.num_sources, kernel.fidelity_feature)
        self.shared = [
            torch.cat([F[:-1], F[-1:] @ torch.linalg.pinv(F[:-1]) @ F[:-1]]).detach()
            for F in kernel.tables()
        ]

    def tables(self) -> list[Tensor]:
        return self.shared


@dataclass(frozen=True, kw_only=True)
class FusionRecipe(Recipe):
    roughness_bounds: tuple[float, float] | None = None

    always_restricted = True
    roles: ClassVar[tuple[str, ...]]
    """What each spatial kernel describes; the last is the discrepancy."""
    learned_table: ClassVar[int] = 0
    """The one term whose loadings have hyperparameters."""

    @property
    def learns(self) -> bool:
        return super().learns and self.roughness_bounds is None

    @abstractmethod
    def join(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        """Join the spatial kernels, whose variances are on the experiment's scale."""

    @abstractmethod
    def unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        """The spatial kernels, and the hyperparameters of the tables, as the fit sees them."""

    def support(self, term: int, count: int) -> tuple[int, int]:
        """The run of the `count` sources that a term reaches."""
        return 0, count

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        if len(data.spreads) == 1:
            raise InputError("train_X has one source; fusion needs a simulator too. Use Kriging.")
        mean = self.make_mean(data)
        given = one_each(self.covar_module, len(self.roles), " and ".join(self.roles))
        kernels = [spatial_kernel(kernel, data, data.spreads[-1] ** 2) for kernel in given]
        if self.roughness_bounds is not None:
            _bound_roughness(kernels[-1], data.x, self.roughness_bounds)
        return mean, self.join(kernels, data).to(data.X)

    def kernel_paths(self, kernel: Kernel) -> list[str]:
        return [f"covar_module.kernels.{index}" for index in range(len(self.roles))]

    def default_noise(self, data: TrainingData) -> Noise:
        # A simulator that gave two answers at one point is not exact.
        simulators = range(len(data.spreads) - 1)
        noisy = [conflicting_rows(data.X, data.y, data.source == s) for s in simulators]
        return [*(None if clash else 0.0 for clash in noisy), None]

    def estimate(self, fit: Fit) -> Estimate:
        (components, unknowns), top = self.unknowns(fit), len(fit.spreads) - 1
        if top in fit.noises:
            experiment = fit.noises[top].expecting(defaults.EXPERIMENT_NOISE)
            fit = replace(fit, noises=fit.noises | {top: experiment})
        relative = fit.data.spreads[-1] / fit.data.spreads.unsqueeze(-1)

        def term(index: int, rows: np.ndarray) -> Term:
            span = slice(*np.searchsorted(fit.source[rows], self.support(index, top + 1)).tolist())
            sources = fit.data.source[rows[span]]
            loadings = Autograd(
                lambda kernel: (kernel.tables()[index] * relative)[sources],
                fit.regression.covar_module,
                unknowns if index == self.learned_table else [],
                xp=fit.xp,
            )
            return fit.term(components[index], rows, loadings, span)

        def likelihood(rows: np.ndarray) -> DenseLikelihood:
            return fit.dense(rows, [term(index, rows) for index in range(len(components))])

        optimum = fit.search(range(top + 1), likelihood, components, runs=2)
        values = fit.settled(optimum)
        relation = relate(
            fit, top, range(top), self.below(with_values(fit.regression, values), top)
        )
        level = Level(components[-1], (), optimum, relation)
        return Estimate(values, [optimum], relation.warnings(top), [level])

    def below(self, regression: Regression, source: int) -> Process:
        simulated = snapshot(regression)
        simulated.covar_module = _Simulated(simulated.covar_module)
        return simulated.process(source)

    def layouts(self, regression: Regression) -> list[Layout]:
        # The fit's prediction from the simulators alone, plus a discrepancy and their means.
        top = len(regression.counts) - 1
        return [Layout(top, [len(self.roles) - 1], top, tuple(range(top)))]


def _bound_roughness(kernel: Kernel, x: Tensor, bounds: tuple[float, float]) -> None:
    limits, leaf = as_tensor(bounds, "roughness_bounds", x.device), unscaled(kernel)[1]
    if limits.shape != (2,) or not 0 < limits[0] < limits[1] < torch.inf:
        raise InputError(f"roughness_bounds is {bounds!r}; pass (lower, upper), 0 < lower < upper.")
    if not leaf.has_lengthscale:
        raise InputError("roughness_bounds needs a discrepancy kernel that has a lengthscale.")
    span = span_of(active(kernel, x))
    if leaf.raw_lengthscale.numel() < len(span):
        span = span.log().mean(0, keepdim=True).exp()
    longest, shortest = span * (2 * limits.unsqueeze(-1)).rsqrt()
    with x.device:
        constraint = Interval(0.0, 1.0)
    # Set afterwards, since the constructor rounds its bounds to float32.
    constraint.lower_bound, constraint.upper_bound = shortest, longest
    leaf.register_constraint("raw_lengthscale", constraint)
    leaf.lengthscale = (shortest * longest).sqrt()
