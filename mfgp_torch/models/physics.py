"""What PhIK and CoPhIK share: an ensemble as their prior, and whole fields as their result."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from botorch.models.transforms.outcome import Power, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.tables import check_pairing
from mfgp_torch.data.training import TrainingData, noise_levels
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError, ModelWarning, whole_number
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.kernels.footprints import Footprints, SummedKernel, has_footprints, read_footprints
from mfgp_torch.means import Trend
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.transforms import Pair, quantiles
from mfgp_torch.records import Record
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.correlations import Correlation, General
from mfgp_torch.solvers.likelihood import ByKey
from mfgp_torch.solvers.members import Frame, Layer, Members, Points
from mfgp_torch.solvers.moments import Part, PriorMoments
from mfgp_torch.solvers.noise import SourceNoise

_FITTED_POINTS = 500
"""While hyperparameters are fitted, footprints are coarsened to about this many points in all."""
_EXACT_SAMPLES = 2048
"""Larger fields are sampled as paths, which never form their covariance matrix."""


class PhysicsInformed(KrigingBase):
    """A model of the fields that `ensemble` simulates. Each variable is fitted as a source is."""

    ensemble: Any
    positive = False
    variable: int | None = None

    def _set_up(self, arguments: dict[str, Any]) -> tuple[TrainingData, Ensemble]:
        """Read a constructor's arguments; return the rows, and the ensemble in their units."""
        X, settings = arguments["train_X"], Settings.of(arguments)
        check_pairing(X, arguments["train_Y"], "train_Y")
        first = getattr(X[0], "points", X[0]) if has_footprints(X) else X
        ensemble = check_ensemble(arguments["ensemble"]).suited_to(first)
        if arguments["extrapolate"] is not None:
            ensemble = ensemble.with_extrapolation(arguments["extrapolate"])
        if has_footprints(X):
            X, footprints = read_footprints(X, ensemble)
            ensemble = ensemble.replaced(labels=ensemble.labels._replace(footprints=footprints))
        if self.arguments is not None:  # A refit to some of the rows must read them alike.
            self.arguments["ensemble"] = ensemble
        if ensemble.columns is not None:
            points, columns = ensemble.read_points(X, "train_X").clone(), ensemble.columns
            if not columns.named and (names := list(getattr(X, "columns", ()))):
                present = [len(names) == len(columns) or not c.optional for c in columns]
                named = (
                    c._replace(name=names.pop(0) if on else None)
                    for c, on in zip(columns, present, strict=True)
                )
                columns = Columns(named)
            X = columns.mark(points)
        transform = settings.outcome_transform
        if arguments["positive"]:
            if transform is not None or arguments["train_Yvar"] is not None:
                raise InputError("positive=True takes no outcome_transform and no train_Yvar.")
            transform = Power(0.5)
        # A fit to an ensemble is the same in any units already.
        transform = None if type(transform) is Standardize else transform
        if transform is not None and ensemble.labels.footprints:
            raise InputError("Footprints are not linear in a transformed or positive field.")
        variable = ensemble.labels.geometry.variable
        noise = settings.noise if variable is None else None
        own = settings._replace(outcome_transform=transform, noise=noise)
        super().__init__(X, arguments["train_Y"], arguments["train_Yvar"], own)
        self.positive, self.variable = arguments["positive"], variable
        ensemble = check_ensemble(ensemble).to(self._X.device)
        if ensemble.dim not in (None, self._X.shape[1]):
            raise InputError(f"train_X has {self._X.shape[1]} columns; pass {ensemble.dim}.")
        ensemble.mean_at(self._X)
        if self.positive:
            size, level = (node_moments(e, X)[0] for e in (ensemble.transformed(abs), ensemble))
            if (size > 1.2 * level).any():
                message = "positive=True holds for every variable, but the members of one are often"
                warnings.warn(f"{message} negative. They are read as zero there.", ModelWarning, 3)
        if transform is not None:
            floor = 0 if self.positive else -torch.inf
            ensemble = ensemble.transformed(lambda u: self.transformed_values(u.clamp_min(floor)))
        elif ensemble.dim and ensemble.rank > max(1024, len(ensemble.columns_on(None))):
            ensemble = ensemble.compress(share=1)  # which loses nothing
        data = self._data()
        data = data._replace(spreads=misfit(data, ensemble))
        if variable is not None:
            given = noise_levels(settings.noise, len(data.spreads), self._X.device)
            known = self.likelihood.known
            self.likelihood = SourceNoise(given, data.spreads**2, data.source, known, variable)
            self.likelihood.follow_known_rows()
        return data, ensemble

    @classmethod
    def from_record(cls, record: Record) -> Self:
        state = {"positive": False, "mean_as_member": True} | record["state"]  # for version 1
        model = super().from_record(record | {"state": state})
        if model._transforms_data:  # The file holds the ensemble only as it was transformed.
            model.arguments = None
        return model

    def _data(self) -> TrainingData:
        data = super()._data()
        if self.variable is None:
            return data
        return data._replace(source=data.X[:, self.variable].long(), categories={})

    def _spreads(self, data: TrainingData) -> Tensor:
        return misfit(data, self.ensemble) * row_sizes(self.footprints, data.X).median()

    @property
    def footprints(self) -> Footprints | None:
        return self.ensemble.labels.footprints

    def _moments(self, mean: Any = None) -> PriorMoments:
        """The prior of points and footprints alike."""
        mean = mean or self.mean_module
        if self.footprints is None:
            return PriorMoments(mean, self.covar_module)
        kernel = SummedKernel(self.covar_module, self.footprints)
        return PriorMoments(_SummedTrend(mean, self.footprints), kernel)

    def physical_values(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        return super().physical_values(y.clamp_min(0) if self.positive else y, X)

    @torch.no_grad()
    def predict(self, X: ArrayLike, level: Any = None, observation_noise: bool = False) -> Pair:
        """Return the mean and variance at `N x d` points, or of each in a list of footprints."""
        theirs, arrays = Columns.marked(X), self.ensemble.labels.arrays
        if theirs and arrays and theirs.names == list(arrays[0]["dims"]) != self.columns.names:
            raise InputError("X holds grid positions; use predict_field or model.ensemble.points.")
        if not has_footprints(X):
            return super().predict(X, level, observation_noise)
        X, footprints = self._read_footprints(X, None)
        mean, variance = super().predict(X, level, observation_noise)
        tagged = footprints.find(X)[0].nonzero()
        for row, (points, weights) in zip(tagged, footprints.parts, strict=True):
            blocks = zip(points.split(512), weights.split(512), strict=True)
            parts = [(self.process.project(self.query(x)), w) for x, w in blocks]
            mean[row] = sum(a.mean @ u for a, u in parts)
            total: Any = sum(
                u @ self.process.covariance(a, b) @ v for a, u in parts for b, v in parts
            )
            variance[row] = total.clamp_min(0) + observation_noise * self.noise_at(X[row])
        return mean, variance

    def interval(self, X: ArrayLike, probability: float = 0.95, *args: Any, **kwargs: Any) -> Pair:
        """Return the ends of the central interval at each point or footprint, as in `Kriging`."""
        if has_footprints(X):
            return quantiles(torch.clone, *self.predict(X, *args, **kwargs), probability)
        return super().interval(X, probability, *args, **kwargs)

    def with_data(self, X: ArrayLike, y: ArrayLike, Yvar: Any = None, level: Any = None) -> Self:
        """Return a new model with these points or footprints added, refitted from this one."""
        if not has_footprints(X):
            return super().with_data(X, y, Yvar, level)
        model, (X, footprints) = snapshot(self, True), self._read_footprints(X, self.footprints)
        model.ensemble.labels = model.ensemble.labels._replace(footprints=footprints)
        return model.with_data(X, y, Yvar, level)

    def _read_footprints(self, X: Any, earlier: Footprints | None) -> tuple[Tensor, Footprints]:
        if "outcome_transform" in self._modules:
            raise InputError("Footprints are not linear in a transformed field; sum its samples.")
        return read_footprints(X, self.ensemble, earlier)

    def predict_field(self, observation_noise: bool = False) -> tuple[Any, Any]:
        """Return the mean and variance at every node, laid out and labelled as one member was.

        Masked cells hold NaN. `observation_noise` adds the noise to the variance.
        """
        mean, variance = self.predict(self._nodes(), observation_noise=observation_noise)
        return self.ensemble.labels.wrap(mean), self.ensemble.labels.wrap(variance, squared=True)

    @torch.no_grad()
    def sample_field(self, count: int = 1, seed: int | None = None) -> Any:
        """Draw whole fields from the posterior, along a first dimension named "sample"."""
        shape, nodes = torch.Size([whole_number(count, "count", 1)]), self._nodes()
        with torch.random.fork_rng(enabled=seed is not None):
            if seed is not None:
                torch.manual_seed(seed)
            model = snapshot(self)
            model.outcome_transform = None
            if len(nodes) <= _EXACT_SAMPLES:
                values = model.posterior(nodes).rsample(shape)[..., 0]
            else:
                paths = draw_matheron_paths(model, shape)
                values = torch.cat([paths(block) for block in nodes.split(1024)], -1)
        return self.ensemble.labels.wrap(self.physical_values(values), {"sample": None})

    def _nodes(self) -> Tensor:
        if self.ensemble.dim is None:
            raise InputError("An ensemble made from a function has no nodes; use predict(X).")
        return self.ensemble.points


class _SummedTrend(Trend):
    def __init__(self, field: Any, footprints: Footprints) -> None:
        torch.nn.Module.__init__(self)
        self.field, self.footprints = field, footprints

    def offset(self, X: Tensor) -> Tensor:
        known = self.field.offset if isinstance(self.field, Trend) else self.field
        return self.footprints.apply_to(lambda x: known(x).unsqueeze(-1), X).squeeze(-1)

    def basis(self, X: Tensor) -> Tensor:
        if not isinstance(self.field, Trend):
            return X[..., :0]
        basis = self.footprints.apply_to(self.field.basis, X)
        # Weights that cancel but for rounding say nothing of the level.
        rounding = 1e-6 * row_sizes(self.footprints, X)[..., None] * self.field.spreads
        return basis * (basis.abs() > rounding)


class SummedLayer(Layer):
    """The members of an average, at rows that may be footprints. A last part holds those rows."""

    footprints: Footprints

    def points(self, X: Tensor, frame: Frame) -> Points:
        field = self.prior.mean
        trend = _SummedTrend(field, self.footprints)
        own, regressors = super().points(X, frame), self.footprints.apply_to(field.regressors, X)
        sums = {"offset": trend.offset(X), "basis": trend.basis(X), "regressors": regressors}
        return own._replace(parts=[*own.parts, Part(X, X)], **sums)

    def kernel(self, members: Members, a: Points, b: Points) -> tuple[Tensor, None]:
        x1, x2 = a.parts[-1].x, b.parts[-1].x
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])

        def between(*sides: Tensor) -> Tensor:
            points = (a._replace(parts=self.parts(x.expand(*batch, -1, -1))) for x in sides)
            return Layer.kernel(self, members, *points)[0]

        return self.footprints.covariance(between, x1, x2), None

    def variance(self, members: Members, a: Points) -> Tensor:
        variance, X = super().variance(members, a), a.parts[-1].x
        if (tagged := self.footprints.find(X)[0]).any():
            sums = a._replace(parts=[Part(X[tagged], X[tagged])])
            variance[:, tagged] = self.kernel(members, sums, sums)[0].diagonal(0, 1, 2)
        return variance


class RowCovariance:
    """Covariances between some of a fit's rows, which may be footprints, in their own spreads."""

    def __init__(self, fit: Fit, rows: np.ndarray, footprints: Footprints | None) -> None:
        self.fit, self.x, self.sums = fit, fit.take(fit.data.x, rows), None
        if footprints is not None:
            self.x, self.sums = footprints.expand(self.x, _FITTED_POINTS)
        self.spreads = self.x.new_tensor(fit.spreads[fit.source[rows], None])

    def of(self, fixed: Tensor, component: Component | None = None) -> Correlation:
        """That of a matrix between the points `x`, times a component's correlation."""
        xp = self.fit.xp
        sums = None if self.sums is None else self.sums / self.spreads
        if sums is None:
            fixed = fixed / self.spreads / self.spreads.mT
        if component is None:
            return General(xp, fixed if sums is None else sums @ fixed @ sums.mT)
        inner = component.correlation(xp, self.x, self.fit.centre)
        return General(xp, _Scaled(inner, xp.put(fixed), sums if sums is None else xp.put(sums)))


class _Scaled:
    """`sums (fixed * correlation) sums'`, as a function of the correlation's unknowns."""

    def __init__(self, inner: Correlation, fixed: Any, sums: Any) -> None:
        self.inner, self.fixed, self.sums, self.unknowns = inner, fixed, sums, inner.unknowns

    def forward(self, values: ByKey) -> Any:
        self.inner.prepare(values)
        matrix = self.fixed * self.inner.tile((slice(None), slice(None)))
        return matrix if self.sums is None else self.sums @ matrix @ self.sums.T

    def backward(self, weights: Any, grads: ByKey) -> None:
        weights = weights if self.sums is None else self.sums.T @ weights @ self.sums
        tiles = [((slice(None), slice(None)), weights * self.fixed)]
        self.inner.backward(tiles, 0 * self.fixed[:, :1] + 1, grads)


def node_moments(ensemble: Ensemble, X: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's mean and root mean variance over the nodes, or over `X` if there are none."""
    points: Any = X if ensemble.dim is None else ensemble.points
    column = ensemble.labels.geometry.variable
    numbers = 0 * points[:, 0] if column is None else points[:, column]
    moments = []
    for number in range(int(numbers.max()) + 1):
        own = points[numbers == number] if (numbers == number).any() else points
        mean, features = ensemble.evaluate(own[:: len(own) // 4096 + 1])
        moments.append(torch.stack([mean.mean(), features.square().sum(-1).mean().sqrt()]))
    return torch.stack(moments).unbind(-1)  # type: ignore[return-value]


def summed(ensemble: Ensemble, function: Any, X: Tensor) -> Tensor:
    """Evaluate a map from `n x d` to `n x k` on rows that may be footprints."""
    footprints = ensemble.labels.footprints
    return footprints.apply_to(function, X) if footprints else function(X)


def row_sizes(footprints: Footprints | None, X: Tensor) -> Tensor:
    """Each row's unit in that of the field: 1 for a point or a mean, and the area for a total."""
    if footprints is None:
        return torch.ones_like(X[..., 0])
    sizes = X.new_tensor([(w.abs().sum() + w.sum().abs()) / 2 or 1 for _, w in footprints.parts])
    tagged, number = footprints.find(X)
    return sizes[number].where(tagged, 1.0)


def misfit(data: TrainingData, ensemble: Ensemble) -> Tensor:
    """The size of the gap between the data and the ensemble's mean, for each variable."""
    columns = summed(ensemble, ensemble.columns_at, data.X)
    sizes = row_sizes(ensemble.labels.footprints, data.X)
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
