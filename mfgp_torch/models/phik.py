"""Physics-informed kriging.

Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging: A
Gaussian-Process-Regression-Based Multifidelity Method for Data-Model Convergence".
"""

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import Noise
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.limits import Limits
from mfgp_torch.models.physics import PhysicsInformed, read_sensors
from mfgp_torch.models.spec import Spec
from mfgp_torch.recipes.phik import PhIKRecipe
from mfgp_torch.solvers.regression import LowRankSolver


@saved_as("PhIK", PhIKRecipe, LowRankSolver)
class PhIK(PhysicsInformed):
    """Kriging whose mean and covariance are those of a simulation ensemble.

    Its predictions are combinations of the members, so they keep the linear constraints that the
    members obey. It trusts the ensemble entirely: if that may be wrong, use `CoPhIK`.

    `shift_mean` adds the most likely constant to the mean: modified PhIK. The other arguments are
    those of `CoPhIK`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        ensemble: Ensemble,
        shift_mean: bool = False,
        *,
        train_Yvar: ArrayLike | None = None,
        extrapolate: str | None = None,
        positive: bool = False,
        limits: Limits | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        outliers: str = "discount",
    ) -> None:
        data, ensemble = read_sensors(train_X, train_Y, train_Yvar, ensemble, extrapolate)
        recipe = PhIKRecipe(
            ensemble=ensemble, positive=positive, limits=limits, shift_mean=bool(shift_mean)
        )
        solver = LowRankSolver(max_rows=max_rows)
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        super().__init__(spec, data, input_transform, outcome_transform)
