"""What PhIK and CoPhIK share: an ensemble as their prior, and rows that may be footprints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.observations import WeightedSums
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.solvers.backend import Matrix
from mfgp_torch.solvers.correlations import Correlation, General
from mfgp_torch.solvers.dense_likelihood import Product
from mfgp_torch.solvers.large import LargeSolver
from mfgp_torch.solvers.likelihood import ByKey, Function
from mfgp_torch.solvers.regression import Solver

FITTED_POINTS = 500
"""While hyperparameters are fitted, footprints are coarsened to about this many points in all."""
_UNSEEN_MISFIT = 0.3
"""Before there is a reading, the discrepancy has this share of the ensemble's typical spread."""


@dataclass(frozen=True, kw_only=True)
class PhysicsRecipe(Recipe):
    """Each of the ensemble's variables is fitted as a source is."""

    ensemble: Ensemble
    positive: bool = False
    limits: Sequence[float | None] | None = None

    physical = True

    @property
    def variable(self) -> int | None:
        """The column that says which variable a point is of."""
        return self.ensemble.labels.geometry.variable

    def training_data(self, data: Dataset, X: Tensor) -> TrainingData:
        rows = super().training_data(data, X)
        if self.variable is None:
            return rows
        return rows._replace(source=rows.X[:, self.variable].long(), categories={})

    def noise_column(self, data: TrainingData) -> int | None:
        return self.variable

    def spreads(self, data: TrainingData, kernel: Kernel) -> Tensor:
        return misfit(data, ensemble_of(kernel)) * data.typical_size

    def departures(self, data: TrainingData, kernel: Kernel) -> Tensor:
        mean = data.operator.apply(ensemble_of(kernel).mean_at, data.X)
        return (data.y - mean) / data.operator.sizes(data.X)

    def expected_sizes(self, data: TrainingData, kernel: Kernel) -> Tensor:
        """The members' spread, less what they share at all of a variable's stations."""
        features = data.operator.apply(lambda x: ensemble_of(kernel).evaluate(x)[1].T, data.X)
        features = features / data.operator.sizes(data.X)
        for number in data.source.unique():
            own = data.source == number
            features[:, own] -= features[:, own].median(1, keepdim=True).values
        return features.norm(dim=0)

    def placed(self, data: TrainingData) -> tuple[TrainingData, Ensemble]:
        """The rows with the spreads of their misfit, and the ensemble on their device."""
        ensemble = check_ensemble(self.ensemble).to(data.X.device)
        if ensemble.dim not in (None, data.X.shape[1]):
            raise InputError(f"train_X has {data.X.shape[1]} columns; pass {ensemble.dim}.")
        return data._replace(spreads=misfit(data, ensemble)), ensemble

    def informative(self, data: TrainingData, kernel: Kernel) -> Tensor:
        """Readings that are stuck at a limit of the field, such as dry gauges, count as one.

        They are censored. Taken as exact values, they would show that the field does not vary.
        """
        mask = super().informative(data, kernel)
        for number in data.source.unique().tolist():
            y = data.y.where(data.source == number, torch.nan)
            for sign in (1, -1):
                tied = (sign * y == (sign * y).nan_to_num(torch.inf).min()).nonzero()[:, 0]
                if len(tied) > 1:
                    members = sign * ensemble_of(kernel).members_at(data.X[tied])
                    stuck = sign * y[tied] <= members.amin(0) + 1e-6 * members.std(0)
                    stuck |= len(tied) == (data.source == number).sum()
                    order = np.lexsort(data.X[tied[stuck]].T.cpu().numpy())
                    mask[tied[stuck][order[1:].tolist()]] = False
        return mask


def dense_limit(given: Solver, data: TrainingData) -> int:
    """The `max_rows` of a dense solver that takes the place of one for large samples."""
    assert isinstance(given, LargeSolver)
    if len(data.y) > given.max_rows or not given.automatic:
        raise InputError(
            "Algorithm 1, footprints and series need the dense solver. It takes neither "
            f"num_inducing nor num_neighbours, and at most max_rows={given.max_rows:,} rows."
        )
    return given.max_rows


def ensemble_of(kernel: Kernel) -> Ensemble:
    return terms_of(kernel)[0].ensemble


class RowCovariance:
    """Covariances between some of a fit's rows, which may be footprints, in their own spreads."""

    def __init__(self, fit: Fit, rows: np.ndarray) -> None:
        self.fit, self.x, self.sums = fit, fit.data.x[rows], None
        if isinstance(operator := fit.operator(rows), WeightedSums):
            self.x, self.sums = operator.coarsened(self.x, FITTED_POINTS)
        self.spreads = self.x.new_tensor(fit.spreads[fit.source[rows], None])

    def of(
        self, fixed: Tensor, component: Component | None = None, amplitude: Function | None = None
    ) -> Correlation:
        """That of a matrix between the points `x`, times a component and its amplitude."""
        xp = self.fit.xp
        sums = None if self.sums is None else self.sums / self.spreads
        if sums is None:
            fixed = fixed / self.spreads / self.spreads.mT
        if component is None:
            return General(xp, fixed if sums is None else sums @ fixed @ sums.mT)
        inner = component.correlation(xp, self.x, self.fit.centre)
        amplitude = amplitude or Product(xp, np.ones(len(self.x)))
        sums = sums if sums is None else xp.put(sums)
        return General(xp, _Scaled(inner, amplitude, xp.put(fixed), sums))


class _Scaled:
    """`sums (fixed * correlation * amplitude amplitude') sums'`, as a function of the unknowns."""

    def __init__(
        self, inner: Correlation, amplitude: Function, fixed: Matrix, sums: Matrix | None
    ) -> None:
        self.inner, self.amplitude, self.fixed, self.sums = inner, amplitude, fixed, sums
        self.unknowns = [*inner.unknowns, *amplitude.unknowns]

    def forward(self, values: ByKey) -> Matrix:
        self.inner.prepare(values)
        self.loading = self.amplitude.forward(values)
        self.unloaded = self.fixed * self.inner.tile((slice(None), slice(None)))
        matrix = self.unloaded * self.loading * self.loading.T
        return matrix if self.sums is None else self.sums @ matrix @ self.sums.T

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        weights = weights if self.sums is None else self.sums.T @ weights @ self.sums
        pull = weights * self.unloaded
        self.amplitude.backward(pull @ self.loading + pull.T @ self.loading, grads)
        tiles = [((slice(None), slice(None)), weights * self.fixed)]
        self.inner.backward(tiles, self.loading, grads)


def node_moments(ensemble: Ensemble, X: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's mean and root mean variance over the nodes, or over `X` if there are none."""
    points = X if ensemble.points is None else ensemble.points
    column = ensemble.labels.geometry.variable
    numbers = 0 * points[:, 0] if column is None else points[:, column]
    moments = []
    for number in range(int(numbers.max()) + 1):
        own = points[numbers == number] if (numbers == number).any() else points
        mean, features = ensemble.evaluate(own[:: len(own) // 4096 + 1])
        moments.append(torch.stack([mean.mean(), features.square().sum(-1).mean().sqrt()]))
    means, spreads = torch.stack(moments).T
    return means, spreads


def misfit(data: TrainingData, ensemble: Ensemble) -> Tensor:
    """The size of the gap between the data and the ensemble's mean, for each variable."""
    if not len(data.y):
        return _UNSEEN_MISFIT * node_moments(ensemble, data.X)[1].clamp_min(1e-100)
    columns = data.operator.apply(lambda x: ensemble._columns_at(x).T, data.X).T
    sizes = data.operator.sizes(data.X)
    gaps = (data.y - columns[:, 0]).square() / sizes**2
    variances = columns[:, 1:].square().sum(-1) / sizes**2
    if ensemble.labels.geometry.variable is None:
        gap = gaps.mean() + variances.mean() / len(gaps)
        return torch.where(gap > 0, gap.sqrt(), data.spreads)
    level, spread = node_moments(ensemble, data.X)
    spread = spread.where(spread > 0, level.abs().where(level != 0, 1))
    rows = (data.source == torch.arange(len(level), device=level.device)[:, None]).double()
    ratios = (rows @ gaps + rows @ variances / rows.sum(1)) / rows.sum(1) / spread**2
    # A variable that was not observed is taken to be as far off as those that were.
    return spread * ratios.nan_to_num(float(ratios.nanmean())).clamp_min(1e-12).sqrt()
