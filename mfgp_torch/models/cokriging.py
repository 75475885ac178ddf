"""Autoregressive co-kriging, after Kennedy and O'Hagan, "Predicting the output from a complex
computer code when fast approximations are available"."""

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import CategoryColumns
from mfgp_torch.data.dataset import read_sources
from mfgp_torch.data.training import Noise
from mfgp_torch.fitting.recipe import Kernels
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.recipes.cokriging import ActiveDims, CoKrigingRecipe
from mfgp_torch.solvers.regression import DenseSolver


@saved_as("CoKriging", CoKrigingRecipe, DenseSolver)
class CoKriging(Model):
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
    _fidelity = "sources"
    _takes_gradients = True

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        input_transform: InputTransform | None = None,
        *,
        train_dY: ArrayLike | None = None,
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
        recipe = CoKrigingRecipe(
            covar_module=covar_module,
            mean_module=mean_module,
            trend=trend,
            rho=rho,
            link=link,
            active_dims=active_dims,
        )
        solver = DenseSolver(max_rows=max_rows)
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        data = read_sources(train_X, train_Y, train_Yvar, cat_dims, fidelity_feature, num_sources)
        super().__init__(spec, data.with_gradients(train_dY), input_transform, outcome_transform)

    @property
    def rho(self) -> Tensor:
        """The `L - 1` scale factors; at the centre of the inputs if they are linear."""
        return self.covar_module.rho.detach().clone()
