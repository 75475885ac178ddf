"""Co-kriging over a fidelity that is a number."""

import math

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, with_source
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import CategoryColumns
from mfgp_torch.data.dataset import read_dataset
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.kernels.continuous import ConvergenceKernel
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.transforms import Pair
from mfgp_torch.recipes.continuous import ContinuousRecipe
from mfgp_torch.solvers.regression import DenseSolver


@saved_as("ContinuousCoKriging", ContinuousRecipe, DenseSolver)
class ContinuousCoKriging(Model):
    """`f(x, s) = (1 + gain w) f(x) + w error(x, s)`, where `w` is a power of `|s - target|`.

    Args:
        train_X: `n x (d + 1)` points with their fidelity: a mesh size, epochs, or BoTorch's `s`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the fidelity.
        target_fidelity: Where the error vanishes. It needs no rows. It may be left out if it is 1
            and the fidelities are BoTorch's, from 0 to 1.
        rate: The power, such as a solver's order of convergence; by default it is learned.
        covar_module: The kernel of `f(x)`. It sees the `d` inputs in physical units.
        noise: One variance for all fidelities: None is learned, and 0 means exact data.

    The other arguments are those of `Kriging`. `average` adds the power's uncertainty, too.
    """

    covar_module: ConvergenceKernel
    _recipe: ContinuousRecipe
    _fidelity = "number"

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        fidelity_feature: int | str = -1,
        target_fidelity: float | None = None,
        rate: float | None = None,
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
    ) -> None:
        data = read_dataset(train_X, train_Y, train_Yvar, cat_dims)
        column = data.columns.position(fidelity_feature, "fidelity_feature")
        if data.columns[column].labels:
            raise InputError("train_X needs a numeric fidelity; for categories, use CoKriging.")
        s = data.X[:, column]
        if target_fidelity is None and not (s.min() >= 0 and 0.25 <= s.max() <= 1):
            raise InputError(
                f"The fidelities run from {s.min():g} to {s.max():g}; pass target_fidelity, the "
                "one to predict at: 0 for a mesh size, say, or the last epoch."
            )
        recipe = ContinuousRecipe(
            covar_module=covar_module,
            mean_module=mean_module,
            trend=trend,
            fidelity_feature=column,
            target_fidelity=_number(target_fidelity, "target_fidelity", 1.0),
            rate=None if rate is None else _number(rate, "rate", above=0),
        )
        solver = DenseSolver(max_rows=max_rows)
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        super().__init__(spec, data, input_transform, outcome_transform)

    @property
    def fidelity_feature(self) -> int:
        return self._recipe.fidelity_feature

    @property
    def target_fidelity(self) -> float:
        return self._recipe.target_fidelity

    @property
    def rate(self) -> Tensor:
        """The power of the distance from the target at which the error shrinks."""
        return self.covar_module.raw_rate.detach().exp()[0]

    def predict(
        self, X: ArrayLike, fidelity: Label | None = None, observation_noise: bool = False
    ) -> Pair:
        """Return the mean and variance at `N x d` inputs, by default at the target fidelity."""
        return super().predict(X, fidelity, observation_noise)

    def interval(
        self,
        X: ArrayLike,
        probability: float = 0.95,
        fidelity: Label | None = None,
        observation_noise: bool = False,
    ) -> Pair:
        """Return the ends of the central interval, by default at the target fidelity."""
        return super().interval(X, probability, fidelity, observation_noise)

    def _at_source(self, X: ArrayLike, source: Label | None, name: str = "fidelity") -> Tensor:
        """Check `N x d` points that have no fidelity column, and give them one."""
        x = self.inputs.read(X, "X (without a fidelity column)", self._dataset.X.device)
        return with_source(x, self.fidelity_feature, _number(source, name, self.target_fidelity))

    def _prepare_fit(self) -> None:
        super()._prepare_fit()
        self.covar_module.measure(self._dataset.X[:, self.fidelity_feature])


def _number(
    value: ArrayLike, name: str, default: float | None = None, above: float = -math.inf
) -> float:
    number = as_tensor([default if value is None else value], name)
    if number.numel() != 1 or not above < number < math.inf:
        raise InputError(f"{name} is {value!r}; pass a finite number{' above 0' * (above == 0)}.")
    return float(number)
