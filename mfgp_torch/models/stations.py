"""From the records of stations to the model of their series."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor
from mfgp_torch.data.cells import Cells, as_table, is_indexed, with_index
from mfgp_torch.data.columns import Column
from mfgp_torch.data.observations import POINT_VALUES
from mfgp_torch.data.readings import TIME, Axis, by_station, check_order
from mfgp_torch.data.tables import check_pairing
from mfgp_torch.ensemble import Ensemble, cf
from mfgp_torch.ensemble.footprints import first_points, has_footprints, read_footprints
from mfgp_torch.errors import InputError
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.models.limits import Bounded
from mfgp_torch.models.physics import PhysicsInformed, check_labels, located
from mfgp_torch.models.series import FieldSeries, time_axis
from mfgp_torch.models.transforms import OutcomeMap
from mfgp_torch.recipes.physics import dense_limit
from mfgp_torch.records import Record

ModelT = TypeVar("ModelT", bound=PhysicsInformed)
_FIT_SIZE = 4000


def read_series(
    build: Callable[..., ModelT],
    stations: ArrayLike,
    readings: ArrayLike,
    ensemble: Ensemble,
    persistence: bool,
    strict: bool,
    options: Record,
) -> FieldSeries | ModelT:
    """`build` is CoPhIK. Unless `strict`, labels that match no station only get a warning."""
    readings = _one_variable(readings)
    stations, ensemble = _as_table(stations, readings), check_ensemble(ensemble)
    ensemble = ensemble._suited_to(first_points(stations))
    check_labels(first_points(stations), readings, ensemble)
    clock = _missing_time(stations, ensemble)

    def read(table: ArrayLike) -> Tensor:
        if clock is not None:
            start = clock.write(np.array([clock.fill]))[0]
            table = dict(with_index(table, ensemble.columns.names if ensemble.columns else ()))
            table[clock.name] = start
        if ensemble.columns is not None:
            return as_points(ensemble._read_points(table, "stations"), "stations")
        return as_points(table, "stations", ensemble.dim, ensemble.device)

    summed = has_footprints(stations)
    places, operator = (
        read_footprints(stations, read, None) if summed else (read(stations), POINT_VALUES)
    )
    Y, axis = by_station(readings, stations, *located(ensemble, places, read, clock), strict)
    Y = Y.to(places)
    if is_indexed(noise := options.get("train_Yvar")) or hasattr(noise, "dims"):
        check_pairing(stations, noise, "train_Yvar")
        check_order(noise, stations, *located(ensemble, places, read, clock))
    if clock is not None:
        if not persistence:
            raise InputError(f"The ensemble has the input {clock.name!r}; give it to the stations.")
        return _row_by_row(build, places, Y, axis, clock, ensemble, options)
    if options.get("method", "marginal") != "marginal" or options.get("average"):
        raise InputError("A series has one fit by method='marginal', and takes no average=True.")
    if "varying" in map(str, np.ravel(np.array(options.get("noise"), object))):
        raise InputError("A series takes no noise='varying'; give train_Yvar for each station.")

    # A model of one typical time checks the options, and holds the stations and the prior.
    usual, sizes = ensemble.with_extrapolation().mean_at, operator.sizes(places)
    limits = (0, None) if options.get("positive") else options.get("limits")
    outcome = OutcomeMap(options.get("outcome_transform") if limits is None else Bounded.of(limits))
    typical = outcome.within_limits(operator.apply(usual, places) / sizes) * sizes
    learns_taper = options.get("covar_module") is None and ensemble.taper is None
    if options.get("taper") is None and learns_taper:
        options["taper"] = True
    options = {"fit_size": _FIT_SIZE} | options | {"average": False}
    model = build(stations, typical, ensemble, **options)
    dense_limit(model._solver, model._training_data())
    attrs = readings[axis.name].attrs if hasattr(readings, "dims") else {}
    return FieldSeries(model, Y, time_axis(axis, len(Y), attrs, persistence), persistence)


def _one_variable(readings: ArrayLike) -> ArrayLike:
    """A Dataset's table of readings, with what describes its stations, and masked as CF says."""
    if hasattr(readings, "data_vars"):
        readings = readings.set_coords([n for n, a in readings.items() if a.ndim < 2])
        bounds = [(c.encoding | c.attrs).get("bounds") for c in readings.coords.values()]
        names = [name for name in readings if name not in bounds]
        if len(names) != 1:
            raise InputError(f"The readings hold the variables {names}; select one of them.")
        readings = readings[names[0]]
    return cf.masked(readings) if hasattr(readings, "dims") else readings


def _as_table(stations: ArrayLike, readings: ArrayLike) -> ArrayLike:
    """The stations, as a mapping of columns if they are coordinates in xarray."""
    if stations is None:
        axes = [
            d
            for d in getattr(readings, "dims", ())
            if not Axis(str(d), readings.indexes.get(d), {}).is_time
        ]
        if len(axes) != 1:
            raise InputError("stations may be None only for a DataArray of times by stations.")
        return {name: coord for name, coord in readings.coords.items() if coord.dims == (axes[0],)}
    if hasattr(stations, "data_vars"):
        return {name: stations[name] for name in stations.variables if stations[name].ndim == 1}
    return stations


def _missing_time(stations: ArrayLike, ensemble: Ensemble) -> Column | None:
    """The ensemble's input of time, if it has one and the stations' table does not."""
    columns = ensemble.columns
    if columns is None or has_footprints(stations):
        return None
    table = as_table(with_index(stations, columns.names), "stations")
    for column in columns if table and table.names else ():
        timed = column.kind in ("time", "duration") or TIME.fullmatch(column.name or "")
        if timed and table and not column.optional and not table.find(str(column.name)):
            return column
    return None


def _row_by_row(
    build: Callable[..., ModelT],
    places: Tensor,
    Y: Tensor,
    axis: Axis,
    clock: Column,
    ensemble: Ensemble,
    options: Record,
) -> ModelT:
    """Members that run through time hold the persistence themselves."""
    if axis.index is None or ensemble.columns is None:
        raise InputError(f"The ensemble has the input {clock.name!r}; label the readings with it.")
    times = as_tensor(clock.read(Cells(axis.index, "The readings' times")), "times", Y.device)
    when, where = torch.nonzero(~Y.isnan(), as_tuple=True)
    X = places[where]
    X[:, ensemble.columns.index(clock)] = times[when]
    if options.get("train_Yvar") is not None:
        options["train_Yvar"] = as_tensor(options["train_Yvar"], "train_Yvar", Y.device)[where]
    return build(ensemble.columns.mark(X), Y[when, where], ensemble, **options)
