"""Universal kriging of one source."""

from dataclasses import dataclass

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.training import TrainingData
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import add_second_scales, suited_to_solver
from mfgp_torch.fitting.levels import fit_alone
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.priors.hyperparameters import Assignment
from mfgp_torch.solvers.regression import Solver


@dataclass(frozen=True, kw_only=True)
class KrigingRecipe(Recipe):
    has_lowest_level = True

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        kernel = spatial_kernel(self.covar_module, data, data.spreads[0] ** 2)
        if self.covar_module is None:
            add_second_scales([kernel], data, solver)
        return self.make_mean(data), kernel

    def estimate(self, fit: Fit) -> Estimate:
        kernel = fit.regression.covar_module
        component = fit.component(kernel, fit.spreads[0], defaults.VARIANCE, fit.freedom(0))
        alone = fit_alone(fit, component, 0, Assignment())
        level, plan = suited_to_solver(fit, Level(component, (), alone), 0)
        return Estimate(fit.settled(level.optimum), [level.optimum], levels=[level], plan=plan)
