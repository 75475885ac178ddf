"""Kriging on one source: the baseline that multi-fidelity models have to beat."""

from dataclasses import replace

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import CategoryColumns, Columns
from mfgp_torch.data.dataset import Dataset, dataset_at, read_dataset
from mfgp_torch.data.training import Noise, TrainingData
from mfgp_torch.ensemble.cf import ANGLE_NAMES, LIMITS
from mfgp_torch.ensemble.footprints import first_points, has_footprints, read_footprints
from mfgp_torch.errors import InputError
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
        train_X: `n x d` points, or a list of `Footprint`s and points. Columns that are named as a
            latitude and a longitude lie on the sphere, unless a kernel or a transform is given.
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

    _takes_gradients = _takes_footprints = True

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
        if has_footprints(train_X):
            columns = Columns.of(first_points(train_X), "train_X", cat_dims)
            X, operator = read_footprints(train_X, columns.read, None)
            data = dataset_at(columns, X, train_Y, train_Yvar, operator=operator)
            if type(outcome_transform) is Standardize:  # A fit is the same in any units.
                outcome_transform = None
        else:
            data = read_dataset(train_X, train_Y, train_Yvar, cat_dims)
        angles = None
        if covar_module is None and input_transform is None and not data.columns.categories:
            data, angles = _on_sphere(data)
        recipe = KrigingRecipe(
            covar_module=covar_module, mean_module=mean_module, trend=trend, angles=angles
        )
        solver = LargeSolver(
            max_rows=max_rows,
            num_inducing=num_inducing,
            num_neighbours=num_neighbours,
            client=client,
            progress=progress,
        )
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        super().__init__(spec, data.with_gradients(train_dY), input_transform, outcome_transform)

    def _check_rows(self, rows: TrainingData) -> None:
        plain = self._dataset.dY is None and not self._input_map.steps and not rows.categories
        if not (plain or rows.operator.pointwise):
            raise InputError("Rows of footprints take no gradients, categories or input_transform.")
        super()._check_rows(rows)


def _on_sphere(data: Dataset) -> tuple[Dataset, list[int] | None]:
    """The rows with any latitude and longitude under all their usual names, and those columns."""
    columns, angles = list(data.columns), []
    for role, names in ANGLE_NAMES.items():
        found = [
            i for i, c in enumerate(columns) if c.aliases == names or str(c.name).lower() in names
        ]
        if len(found) != 1 or data.X[:, found[0]].abs().max() > LIMITS[role]:
            return data, None
        columns[found[0]] = columns[found[0]]._replace(aliases=names)
        angles += found
    return replace(data, columns=Columns(columns)), angles
