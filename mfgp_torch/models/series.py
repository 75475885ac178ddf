"""A field through time, from the records of fixed stations."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Cells
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.data.observations import POINT_VALUES, Footprint, Operator, WeightedSums
from mfgp_torch.data.readings import Axis
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.labels import decode, encode_coordinate
from mfgp_torch.errors import InputError, warn, whole_number
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.fitting.series_outliers import gross, wrong
from mfgp_torch.models import sums
from mfgp_torch.models.physics import PhysicsInformed, seeded
from mfgp_torch.models.transforms import Pair, Prediction
from mfgp_torch.recipes.cophik_prior import CoPhIKMean
from mfgp_torch.recipes.series import SeriesPrior
from mfgp_torch.records import Record, storable
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import marginals, sum_moments
from mfgp_torch.solvers.series import SeriesPosterior

if TYPE_CHECKING:
    from xarray import Dataset


@storable("FieldSeries")
class FieldSeries(Module):
    """What `CoPhIK.from_series` returns. Its results have a first dimension of times.

    Those are the readings' own, unless a method is given other `times`, which may lie between or
    beyond them.

    Attributes:
        readings: `T x n`, in the order of the stations, with NaN in the gaps.
        discounted: A mask of those that the fit found to be wrong.
        times: `T` numbers: days since 1970, or the labels or positions of the readings' rows.
    """

    readings: Tensor
    discounted: Tensor
    times: Tensor
    fitted: Tensor

    def __init__(
        self, stations: PhysicsInformed, readings: Tensor, axis: Record, persistence: bool
    ) -> None:
        """`stations` is an unfitted CoPhIK of one typical time, and `axis` is from `time_axis`."""
        super().__init__()
        self.stations, self._axis = stations, axis
        mean = stations.mean_module
        assert isinstance(mean, CoPhIKMean)
        self.prior = SeriesPrior(mean, snapshot(stations.likelihood, trainable=True), persistence)
        self.fit_result: FitResult | None = None
        self.register_buffer("readings", readings.clone(), persistent=False)
        self.register_buffer("times", axis["numbers"].to(readings), persistent=False)
        self.register_buffer("discounted", torch.zeros_like(readings, dtype=torch.bool))
        self.register_buffer("fitted", self.discounted.any())  # which a state dict carries too

    @property
    def ensemble(self) -> Ensemble:
        return self.stations.ensemble

    @property
    def columns(self) -> Columns:
        return self.stations.columns

    @property
    def outputs(self) -> Columns:
        return self.stations.outputs

    @property
    def time_scales(self) -> Tensor:
        """The time over which each part's correlation falls by a factor of e, in `times`' unit."""
        return self.prior.time_scales.detach()

    # Fitting.

    @torch.no_grad()
    def fit(self) -> Self:
        """Fit the hyperparameters, deterministically, and return the model."""
        spec, rows = self.stations._spec, self.stations._training_data()
        impossible = ~self.stations._outcome.admits(self.readings) & ~self.readings.isnan()
        Y, order = self._departures(impossible), self.times.argsort(stable=True)
        # Gauges that all read the same, as on a dry day, say nothing of how the field varies.
        highest, lowest = (
            (sign * self.readings).nan_to_num(-torch.inf).amax(1) for sign in (1, -1)
        )
        alike = ((highest == -lowest) & (Y.isfinite().sum(1) > 1)).unsqueeze(-1)

        def fit_without(absent: Tensor) -> FitResult:
            values = Y.masked_fill(absent | alike, torch.nan)[order]
            estimate = self.prior.estimate(
                rows, self.times[order], values, spec.fit_size, spec.priors
            )
            return FitResult.of(self.prior, estimate, ())

        def without(absent: Tensor) -> SeriesPosterior:
            values = Y[order].masked_fill(absent, torch.nan)
            return self.prior.posterior(rows, self.times[order], values)

        spreads = rows.operator.apply(lambda x: self.ensemble.evaluate(x)[1].T, rows.X).norm(dim=0)
        suspects = gross(Y, spreads.clamp_min(spreads.median()))
        result = fit_without(suspects)
        found = wrong(without, Y[order], suspects[order])[order.argsort()]
        self.discounted = impossible | (found & (spec.outliers == "discount"))
        if not suspects.equal(self.discounted & ~impossible):
            result = fit_without(self.discounted)
        messages = tuple(self._doubts(found | impossible))
        self.fit_result = replace(result, warnings=messages)
        self.fitted = torch.ones_like(self.fitted)
        for message in messages:
            warn(message)
        return self.eval()

    def _doubts(self, found: Tensor) -> Iterator[str]:
        for time, station in found.nonzero()[:1].tolist():
            labels = self._leading(None)[self._axis["name"]]
            yield (
                f"No plausible model explains {int(found.sum()):,} of the readings. The first is "
                f"{self.readings[time, station]:.4g}, of the station in row {station}, at "
                f"{self._axis['name']} {labels[1][time] if labels else time}. "
                + (
                    "They are discounted; outliers='keep' uses them."
                    if self.discounted.equal(found)
                    else "Repair or remove any that is wrong."
                )
            )

    def summary(self) -> str:
        """The readings, the fitted parts and any warnings, as text."""
        (count, stations), prior = self.readings.shape, self.prior
        missing = self.readings.isnan().double().mean()
        lines = [f"CoPhIK on {count:,} times at {stations:,} stations, {missing:.0%} missing"]
        if self.fit_result is None:
            return "\n".join([*lines, "The model has not been fitted."])
        lines.append(
            f"Noise sd: {', '.join(f'{v**0.5:.3g}' for v in prior.likelihood.noise.tolist())}"
        )
        unit = {"time": " days", "duration": " s"}.get(self._axis["column"]["kind"], "")
        for scale, kernel in zip(self.time_scales.tolist(), prior.kernels, strict=True):
            title = f"Time scale {scale:.3g}{unit}" if prior.persistence else "Independent times"
            lines.append(f"{title}: rho {abs(kernel.rho.item()):.3g}")
        return "\n".join([*lines, *(f"Warning: {each}" for each in self.fit_result.warnings)])

    def without_stations(self, rows: Tensor) -> Self:
        """The same settings, to be fitted without the readings of a mask of stations."""
        readings = self.readings.masked_fill(rows, torch.nan)
        return type(self)(self.stations, readings, self._axis, self.prior.persistence)

    # Results.

    def predict(
        self, X: ArrayLike, observation_noise: bool = False, *, times: ArrayLike | None = None
    ) -> Pair:
        """Return the `T x N` means and variances at points, or of a list of footprints."""
        return self._prediction(X, observation_noise, times).moments()

    def interval(
        self,
        X: ArrayLike,
        probability: float = 0.95,
        observation_noise: bool = False,
        *,
        times: ArrayLike | None = None,
    ) -> Pair:
        """Return the `T x N` ends of the central intervals that have this probability."""
        return self._prediction(X, observation_noise, times).interval(probability)

    def predict_field(
        self, observation_noise: bool = False, *, times: ArrayLike | None = None
    ) -> tuple[ArrayLike, ArrayLike]:
        """Return the mean and variance at every time and node, labelled as the members were."""
        mean, variance = self.predict(self.stations._nodes(), observation_noise, times=times)
        wrap = partial(self.ensemble.labels.wrap, leading=self._leading(times))
        mean = wrap(mean)  # which frees the unwrapped one
        return mean, wrap(variance, squared=True)

    def to_dataset(
        self, observation_noise: bool = False, *, times: ArrayLike | None = None
    ) -> "Dataset":
        """Return `predict_field` as one Dataset, which `to_netcdf` writes by the CF conventions."""
        moments = self.predict(self.stations._nodes(), observation_noise, times=times)
        return self.ensemble.labels.dataset(*moments, self._leading(times))

    @torch.no_grad()
    def sample_field(
        self, count: int = 1, seed: int | None = None, *, times: ArrayLike | None = None
    ) -> ArrayLike:
        """Draw whole histories of the field, along a first dimension named "sample"."""
        (posterior, wanted), nodes = self._posterior(times), self.stations._nodes()
        count = whole_number(count, "count", 1)
        with seeded(seed):
            fields = posterior.sample(nodes, count, self.stations._draw)[:, wanted]
        fields = self.stations._outcome.physical(fields.add_(self.prior.mean.offset(nodes)))
        return self.ensemble.labels.wrap(fields, {"sample": None, **self._leading(times)})

    @torch.no_grad()
    def _prediction(
        self, X: ArrayLike, observation_noise: bool, times: ArrayLike | None
    ) -> Prediction | sums.SumPrediction:
        model, (posterior, wanted) = self.stations, self._posterior(times)
        X, operator = model._read_rows(X)
        outcome, noise = model._outcome, self.prior.likelihood.at(X) * bool(observation_noise)
        linear = operator if outcome.transform is None else POINT_VALUES
        mean, variance = self._moments(posterior, X, linear, wanted)
        points = outcome.prediction(mean, variance.add_(noise))
        if operator is linear:
            return points
        assert isinstance(operator, WeightedSums)
        moments, noise = torch.zeros_like(mean).repeat(2, 1, 1), noise / operator.sizes(X) ** 2
        for row, part in enumerate(operator.parts):
            if part is not None:
                moments[..., row] = self._sum_moments(posterior, part, noise[row])[:, wanted]
        return sums.SumPrediction(points, operator, *moments)

    def _moments(
        self, posterior: SeriesPosterior, X: Tensor, operator: Operator, wanted: Tensor
    ) -> Pair:
        """Those of the process, at the posterior's `wanted` times."""
        distinct, back = wanted.unique(return_inverse=True)
        mean, variance = (X.new_empty(len(wanted), len(X)) for _ in range(2))
        offset = operator.apply(self.prior.mean.offset, X)
        for index, (step, spread) in posterior.marginals(X, operator, distinct.tolist()):
            rows = (back == index).nonzero()[:, 0]
            mean[rows], variance[rows] = offset + step, spread
        return mean, variance

    def _sum_moments(self, posterior: SeriesPosterior, part: Footprint, noise: Tensor) -> Tensor:
        """The `2 x T` physical moments of one footprint of a transformed field."""
        (x, weights), chosen = part, sums.paired(len(part.points))
        loadings, offset = posterior.loadings(x), self.prior.mean.offset(x)
        left = noise + sum(marginals(each, x)[1] for each in posterior.parts)
        among = noise + sum(p.joint_covariance(p.project(x[chosen])) for p in posterior.parts)
        moments, slopes = x.new_empty(2, len(posterior.Y)), x.new_empty(len(posterior.Y), len(x))
        for time, state, covariance in posterior.states():
            spread = loadings @ covariance
            marginal = offset + loadings @ state, left + (spread * loadings).sum(-1)
            joint = among + spread[chosen] @ loadings[chosen].T
            own = sums.expanded(self.stations._outcome.physical, weights, *marginal, joint)
            linear = own.slopes @ spread @ (own.slopes @ loadings) + noise * own.slopes.sum() ** 2
            moments[:, time] = torch.stack([own.mean, own.remainder + linear])
            slopes[time] = own.slopes
        moments[1] += sum(sum_moments(each, x, slopes)[1] for each in posterior.parts)
        return moments

    def _departures(self, absent: Tensor) -> Tensor:
        """The transformed readings less the ensemble's mean, with NaN for the `absent` ones."""
        data, outcome = self.stations._dataset, self.stations._outcome
        sizes, Y = data.operator.sizes(data.X), torch.full_like(self.readings, torch.nan)
        present = ~self.readings.isnan() & ~absent
        Y[present] = outcome.transformed((self.readings / sizes)[present])
        return Y * sizes - data.operator.apply(self.prior.mean.offset, data.X)

    def _posterior(self, times: ArrayLike | None) -> tuple[SeriesPosterior, Tensor]:
        """One that also spans the `times`, and where it has those."""
        if not self.fitted:
            raise InputError("The series has not been fitted; call fit().")
        every, Y = self.times, self._departures(self.discounted)
        asked = every if times is None else self._read_times(times)
        new = asked[~torch.isin(asked, every)].unique()
        every, order = torch.cat([every, new]).sort(stable=True)
        Y = torch.nn.functional.pad(Y, (0, 0, 0, len(new)), value=torch.nan)[order]
        rows, outcome = self.stations._training_data(), self.stations._outcome
        given: Callable[[Tensor], SeriesPosterior] = partial(self.prior.posterior, rows, every)
        if outcome.transform is not None and isinstance(operator := rows.operator, WeightedSums):
            usual, each = operator.apply(self.prior.mean.offset, rows.X), order.sort().values

            def moments(values: Tensor) -> Pair:
                return self._moments(given(values - usual), operator.points, POINT_VALUES, each)

            Y = sums.matched(outcome, operator, Y + usual, moments) - usual
        return given(Y), torch.searchsorted(every, asked)

    def _read_times(self, times: ArrayLike) -> Tensor:
        numbers = _numbers(Column(**self._axis["column"]), Cells(times, "times"))
        return numbers.to(self.times)

    def _leading(self, times: ArrayLike | None) -> Record:
        name, labels = self._axis["name"], self._axis["labels"]
        if times is None:
            return {name: labels and decode(**labels)}
        column = Column(**self._axis["column"])
        values = column.write(self._read_times(times).cpu().numpy())
        own = encode_coordinate(values, [name], labels["attrs"] if labels else {})
        return {name: decode(**own, zone=column.zone)}

    def _to_record(self) -> Record:
        names = "stations", "readings", "discounted", "fitted", "fit_result"
        own = {"axis": self._axis, "persistence": self.prior.persistence}
        own["parameters"] = dict(self.prior.named_parameters())
        return {name: getattr(self, name) for name in names} | own

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        series = cls(*(record[name] for name in ("stations", "readings", "axis", "persistence")))
        series.discounted, series.fit_result = record["discounted"], record["fit_result"]
        series.fitted = record["fitted"]
        for name, parameter in series.prior.named_parameters():
            parameter.data.copy_(record["parameters"][name].data)
        return series.eval()


def time_axis(axis: Axis, count: int, attrs: Record, persistence: bool) -> Record:
    """The `name`, `labels`, `column` and `numbers` of the readings' times, as plain data."""
    name, index = axis.name or ("time" if persistence else "snapshot"), axis.index
    index = index.to_timestamp() if hasattr(index, "start_time") else index
    column, numbers = Column(), torch.arange(count, dtype=torch.float64, device="cpu")
    if index is not None and persistence:
        cells = Cells(index, "The readings' times")
        if cells.kind() != "category":
            column = Column.of(None, [cells])
            numbers = _numbers(column, cells)
            if cells.values.dtype.kind in "OU" and not column.calendar:  # Dates may come as text.
                index = column.write(numbers.numpy())
    labels = None if index is None else encode_coordinate(index, [name], attrs)
    kept = {key: getattr(column, key) for key in ("kind", "zone", "calendar")}
    return {"name": name, "labels": labels, "column": kept, "numbers": numbers}


def _numbers(column: Column, cells: Cells) -> Tensor:
    numbers = column.read(cells, named=column.kind != "number" or cells.kind() != "number")
    for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
        cells.refuse(row, "missing or not finite; remove or repair it")
    return torch.from_numpy(numbers.copy())
