"""Physics-informed co-kriging, after Yang, Barajas-Solano, Tartakovsky and Tartakovsky,
"Physics-Informed CoKriging"."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import Noise
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.footprints import has_footprints
from mfgp_torch.errors import InputError
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.physics import PhysicsInformed, read_sensors
from mfgp_torch.models.spec import Spec
from mfgp_torch.priors.rows import RowPrior
from mfgp_torch.recipes.cophik import CoPhIKRecipe
from mfgp_torch.solvers.large import LargeSolver
from mfgp_torch.solvers.snapshots import condition_each
from mfgp_torch.solvers.workers import Client

_STATE = {name: f"covar_module.{name}" for name in ("rho", "fade", "widening")}


@saved_as("CoPhIK", CoPhIKRecipe, LargeSolver, _STATE)
class CoPhIK(PhysicsInformed):
    """`rho` times an ensemble's process, plus a discrepancy with a constant mean.

    Args:
        train_X: `n x d` points, or a table with the ensemble's names. Or a list of `Footprint`s,
            which may hold such points too.
        train_Y: `n` or `n x 1` values.
        ensemble: The simulations.
        method: "marginal" maximises the likelihood of the data under the whole model.
            "realization" is the paper's Algorithm 1, which takes one member as low-fidelity data.
        train_Yvar: The known noise variance of each row.
        covar_module: The discrepancy's kernel in physical units, or one per variable.
        keep_certain: Whether the discrepancy vanishes where the members agree, so that values
            which they share, such as Dirichlet conditions, survive.
        extrapolate: "nearest" accepts points outside the ensemble's domain.
        taper: Whether to learn how fast the ensemble's correlations fade with distance. By
            default it is learned for under 100 members, unless a kernel or taper is given.
        positive: Whether to model the field's square root, so that nothing predicted is negative.
        mean_as_member: Whether Algorithm 1 may also take the ensemble's mean.
        average: Whether to average over hyperparameters, which makes prediction about ten times
            slower. By default it is left out from 40 rows on, if rows times nodes exceed 1e7,
            and above 500 points in footprints.

    `num_inducing`, `num_neighbours`, `client` and `progress` are those of `SparseCoKriging`; above
    `max_rows` the solver is chosen as there. The other arguments are those of `Kriging`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        ensemble: Ensemble,
        method: str = "marginal",
        *,
        train_Yvar: ArrayLike | None = None,
        covar_module: Kernel | Sequence[Kernel] | None = None,
        keep_certain: bool = False,
        extrapolate: str | None = None,
        taper: bool | None = None,
        positive: bool = False,
        mean_as_member: bool = False,
        noise: Noise = None,
        priors: bool = True,
        average: bool | None = None,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        outliers: str = "discount",
        num_inducing: int | None = None,
        num_neighbours: int | None = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> None:
        data, ensemble = read_sensors(train_X, train_Y, train_Yvar, ensemble, extrapolate)
        recipe = CoPhIKRecipe(
            ensemble=ensemble,
            covar_module=covar_module,
            positive=positive,
            method=method,
            keep_certain=bool(keep_certain),
            taper=taper,
            mean_as_member=bool(mean_as_member),
        )
        solver = LargeSolver(
            max_rows=max_rows,
            num_inducing=num_inducing,
            num_neighbours=num_neighbours,
            client=client,
            progress=progress,
        )
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        super().__init__(spec, data, input_transform, outcome_transform)

    @classmethod
    @torch.no_grad()
    def predict_snapshots(
        cls, train_X: ArrayLike, snapshots: ArrayLike, ensemble: Ensemble, **options: ArrayLike
    ) -> tuple[ArrayLike, ArrayLike]:
        """Reconstruct many fields from the same sensors, with one fit of the hyperparameters.

        `snapshots` holds `T x n` readings, NaN where missing, and `options` go to the constructor.
        The result is that of `predict_field` with one more dimension, which a DataFrame's index
        or a DataArray's first dimension labels. Columns that are labelled by the index of
        `train_X` are matched to it.
        """
        snapshots = snapshots.to_pandas() if hasattr(snapshots, "dims") else snapshots
        labels = list(getattr(snapshots, "columns", ()))
        if hasattr(train_X, "iloc") and labels != list(range(len(labels))):
            matched = train_X.index.is_unique and set(labels) >= set(train_X.index)
            snapshots = snapshots[train_X.index] if matched else snapshots
        Y = as_tensor(snapshots, "snapshots")
        usual = Y.nanmean(0)
        if not has_footprints(train_X):
            usual = ensemble.with_extrapolation().mean_at(train_X).to(Y)
        counts, n = Y.isfinite().sum(-1), usual.numel()
        if Y.shape[1:] != (n,) or Y.isinf().any() or not (counts > 1).any():
            raise InputError(f"snapshots must be T x {n} readings, NaN in gaps; transpose n x T.")
        # The fullest snapshot sets the units, with the ensemble's mean in its gaps.
        y = Y[counts.argmax()]
        model = cls(train_X, y.where(y.isfinite(), usual.nan_to_num()), ensemble, **options)
        recipe, data = model._recipe, model._dataset
        if not isinstance(recipe, CoPhIKRecipe) or recipe.method != "marginal":
            raise InputError("Snapshots need method='marginal'.")
        Y = Y.to(data.X)
        Y = model._outcome.transformed(Y.nan_to_num(1.0)).where(Y.isfinite(), torch.nan)
        # Ten evenly spaced snapshots, or `fit_size` readings, settle the hyperparameters.
        step = max(counts.sum() / model._spec.fit_size, (counts > 1).sum() / 10)
        recipe = replace(recipe, snapshots=Y[counts > 1][:: math.ceil(step)])
        model._spec = replace(model._spec, recipe=recipe, average=False)
        regression = model.fit()._regression()
        rows = RowPrior(regression.prior(), data.X, data.operator)
        moments = condition_each(rows, Y, regression.noise(), model._nodes())
        mean, variance = model._outcome.prediction(*moments).moments()
        index = snapshots.index if hasattr(snapshots, "iloc") else None
        leading = {getattr(index, "name", "") or "snapshot": index}
        wrap = model.ensemble.labels.wrap
        return wrap(mean, leading), wrap(variance, leading, squared=True)

    @property
    def rho(self) -> Tensor:
        """The factor on the ensemble."""
        return self.covar_module.rho.detach().clone()

    def _build(self, spec: Spec, data: Dataset, given_noise: Tensor | None = None) -> None:
        if spec.average is None and isinstance(spec.recipe, CoPhIKRecipe):
            spec = replace(spec, average=spec.recipe.affords_averaging(data))
        super()._build(spec, data, given_noise)

    def _prepare_fit(self) -> None:
        super()._prepare_fit()
        # Only a model from a version-1 file has another.
        self.covar_module.widening = torch.ones_like(self.covar_module.widening)
