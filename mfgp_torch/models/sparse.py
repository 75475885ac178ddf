"""Co-kriging for large samples.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_sources, with_source
from mfgp_torch.data.columns import CategoryColumns
from mfgp_torch.data.dataset import Dataset, read_sources
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.recipe import Kernels
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.files import saved_as
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.recipes.cokriging import ActiveDims, CoKrigingRecipe
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.sparse import SparseProcess
from mfgp_torch.solvers.sparse_solver import SparseSolver
from mfgp_torch.solvers.workers import Client


@saved_as("SparseCoKriging", CoKrigingRecipe, SparseSolver)
class SparseCoKriging(CoKriging):
    """`CoKriging` in time linear in the rows. Scarce levels are still conditioned on exactly.

    Args:
        train_X: `n x (d + 1)` points with their level; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        method: "auto" chooses the solver and its size by held-out error, unless a size or points
            are given. "neighbours" kriges each point from its nearest rows. "corrected" summarises
            a level at base points, and "paper" does so by equations 6 and 7, whose variance falls
            to zero far from them.
        num_inducing: The most base points of a level: by default 1,000, or none with neighbours.
        num_neighbours: The neighbours of a point in each large level; by default 30.
        inducing_points: "pivoted" Cholesky; "random", as in the paper; or the points themselves,
            either laid out as `train_X` or, without a level column, those of level 0.
        refine: The most evaluations of the solver's own likelihood that `fit` may spend on a large
            level. For base points, a number given here makes each one a pass over all rows.
        client: A `dask.distributed.Client` whose workers share the fit and large predictions. It
            is never saved, and once it is closed the work is done locally.
        progress: Whether to show progress bars; by default, for long jobs on a terminal.

    The other arguments are those of `CoKriging`.
    """

    _takes_gradients = False

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        num_inducing: int | None = None,
        num_neighbours: int | None = None,
        inducing_points: str | ArrayLike = "pivoted",
        method: str = "auto",
        refine: int | None = None,
        client: Client | None = None,
        progress: bool | None = None,
        input_transform: InputTransform | None = None,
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
        data = read_sources(train_X, train_Y, train_Yvar, cat_dims, fidelity_feature, num_sources)
        assert data.columns.source is not None
        named = isinstance(inducing_points, str)
        recipe = CoKrigingRecipe(
            covar_module=covar_module,
            mean_module=mean_module,
            trend=trend,
            rho=rho,
            link=link,
            active_dims=active_dims,
        )
        solver = SparseSolver(
            max_rows=max_rows,
            num_inducing=num_inducing,
            num_neighbours=num_neighbours,
            refine=0 if refine is None and method == "paper" else refine,
            client=client,
            progress=progress,
            method=method,
            selection=inducing_points if named else "pivoted",
            given_points=None if named else _given_points(inducing_points, data, max_rows),
            fidelity_feature=data.columns.source,
        )
        spec = Spec(recipe, solver, noise, priors, average, fit_size, outliers)
        Model.__init__(self, spec, data, input_transform, outcome_transform)

    @property
    def inducing_points(self) -> Tensor:
        """The base points and the rows kept whole, laid out as `train_X`."""
        process: Process | None = self.process
        while process is not None and not isinstance(process, SparseProcess):
            process = getattr(process, "base", None)
        X, points = self._training_data().X, []
        if process is not None:
            points += [process.below.inducing_points] if process.below else []
            points += [stage.features.X for stage in process.stages]
        levels = [int(each[:, self.fidelity_feature].max()) for each in points if len(each)]
        top = max([self._num_approximated() - 1, *levels])
        return torch.cat([*points, X[X[:, self.fidelity_feature] > top]])


def _given_points(given: ArrayLike, data: Dataset, most: int) -> Tensor:
    """Check a user's inducing points, and lay them out as `train_X`."""
    points = as_points(given, "inducing_points", device=data.X.device).detach()
    columns, source = len(data.columns), data.columns.source
    if len(points) > most:
        raise InputError(f"Pass at most max_rows={most:,} inducing_points, or raise it.")
    if not len(points) or points.shape[1] not in (columns - 1, columns):
        raise InputError(
            f"inducing_points has shape {tuple(points.shape)}; pass m x {columns - 1} points "
            f"of level 0, or m x {columns} with a level column."
        )
    if points.shape[1] < columns:
        return with_source(points, source, 0)
    as_sources(points[:, source], "inducing_points", data.num_sources)
    return points.clone()
