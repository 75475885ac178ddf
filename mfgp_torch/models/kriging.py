"""Kriging on one source: the baseline that multi-fidelity models have to beat."""

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import CategoryColumns
from mfgp_torch.data.dataset import read_dataset
from mfgp_torch.data.training import Noise
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.recipes.kriging import KrigingRecipe
from mfgp_torch.solvers.large import LargeSolver
from mfgp_torch.solvers.workers import Client


@saved_as("Kriging", KrigingRecipe, LargeSolver)
class Kriging(Model):
    """Universal kriging.

    Args:
        train_X: `n x d` points.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        train_dY: `n x d` gradients, with NaN where a row has no slope along an input; for several
            outputs, `n x d x m`. Their noise is learned.
        covar_module: Any GPyTorch kernel, in physical units.
        mean_module: Any GPyTorch mean, in place of the trend.
        trend: "constant", "linear", "quadratic" or a degree.
        noise: A variance, or one per source: None is learned, 0 means exact data, and "varying" is
            learned as a smooth function of the inputs.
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
        outliers: Whether to "discount" or "keep" rows that no plausible model explains. Either way
            a warning names them. A row whose noise is stated is always kept.

    `num_inducing`, `num_neighbours`, `client` and `progress` are those of `SparseCoKriging`.
    """

    _takes_gradients = True

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        train_dY: ArrayLike | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: CategoryColumns = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        outliers: str = "discount",
        num_inducing: int | None = None,
        num_neighbours: int | None = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> None:
        recipe = KrigingRecipe(covar_module=covar_module, mean_module=mean_module, trend=trend)
        solver = LargeSolver(
            max_rows=max_rows,
            num_inducing=num_inducing,
            num_neighbours=num_neighbours,
            client=client,
            progress=progress,
        )
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        data = read_dataset(train_X, train_Y, train_Yvar, cat_dims).with_gradients(train_dY)
        super().__init__(spec, data, input_transform, outcome_transform)
