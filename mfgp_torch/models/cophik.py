"""Physics-informed co-kriging, after Yang, Barajas-Solano, Tartakovsky and Tartakovsky,
"Physics-Informed CoKriging"."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import Noise
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.limits import Limits
from mfgp_torch.models.physics import PhysicsInformed, read_sensors
from mfgp_torch.models.series import FieldSeries
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.stations import read_series
from mfgp_torch.recipes.cophik import CoPhIKRecipe
from mfgp_torch.solvers.large import LargeSolver
from mfgp_torch.solvers.workers import Client

_FIELDS = "rho", "fade", "widening", "tracking", "typical"
_STATE = {name: f"covar_module.{name}" for name in _FIELDS}


@saved_as("CoPhIK", CoPhIKRecipe, LargeSolver, _STATE)
class CoPhIK(PhysicsInformed):
    """`rho` times an ensemble's process, plus a discrepancy with a constant mean.

    Args:
        train_X: `n x d` points, or a table with the ensemble's names. Or a list of `Footprint`s,
            which may hold such points too. With None for both, the model is the prior.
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
        limits: The field's `(lower, upper)` limits, such as `(0, 1)` for a fraction.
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
        limits: Limits | None = None,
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
            limits=limits,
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
    def from_series(
        cls,
        stations: ArrayLike,
        readings: ArrayLike,
        ensemble: Ensemble,
        *,
        persistence: bool = True,
        **options: ArrayLike,
    ) -> "FieldSeries | CoPhIK":
        """A model of the field at every time, from the records of fixed stations.

        Args:
            stations: `n` points or footprints, as `train_X`. None takes the readings' coordinates.
            readings: Times by stations, with NaN in the gaps. A DataFrame or a DataArray is matched
                to the stations by its labels or coordinates, and may have either layout.
            ensemble: Simulated or past fields. If time is one of its inputs, the result is a
                plain `CoPhIK` with a row for each reading.
            persistence: Whether to learn how anomalies persist, or take the times as independent.
            options: The constructor's other arguments. `fit_size` is 4,000 readings by default.
        """
        return read_series(cls, stations, readings, ensemble, bool(persistence), True, options)

    @classmethod
    def predict_snapshots(
        cls, train_X: ArrayLike, snapshots: ArrayLike, ensemble: Ensemble, **options: ArrayLike
    ) -> tuple[ArrayLike, ArrayLike]:
        """Reconstruct independent fields from the same sensors, with one fit.

        This is `from_series(..., persistence=False).fit().predict_field()`, except that readings
        whose labels match no sensor are taken in order, with a warning.
        """
        options.pop("average", None)  # One fit serves all the snapshots.
        series = read_series(cls, train_X, snapshots, ensemble, False, False, options)
        return series.fit().predict_field()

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
