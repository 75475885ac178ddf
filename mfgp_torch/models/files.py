"""The storage record of a regression model.

A model is built again from its spec and the rows that it has now. Whatever that works out from the
rows is then replaced, because a model that has grown worked it out from fewer.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch.nn import Parameter

from mfgp_torch.data.columns import Columns
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.observations import Footprint, operator_of
from mfgp_torch.data.training import varying_sources
from mfgp_torch.ensemble.taper import KernelTaper
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.state import FitState
from mfgp_torch.means import EnsembleMean, Trend
from mfgp_torch.models.by_hand import AsBuilt
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import TRANSFORMS
from mfgp_torch.recipes.cokriging import OneOutput
from mfgp_torch.recipes.physics import ensemble_of
from mfgp_torch.records import (
    NOTHING,
    Codec,
    Passed,
    Paths,
    Record,
    get_fields,
    set_fields,
    storable,
)
from mfgp_torch.solvers.process import Observations
from mfgp_torch.solvers.regression import Solver
from mfgp_torch.storage import transforms

_OPTIONS = ("priors", "average", "fit_size", "outliers")
_NOT_ARGUMENTS = ("covar_module", "mean_module", "chosen")
_STATE = {
    "default_kernels": "_default_kernels",
    "given_noise": "likelihood.given",
    "log_noise": "likelihood.raw_noise",
}
_TREND = {
    name: name for name in ("centres", "spreads", "origin", "span", "identified", "coefficients")
}

PartT = TypeVar("PartT", Recipe, Solver)
ModelT = TypeVar("ModelT", bound=type[Model])


class _Contents(NamedTuple):
    recipe: type[Recipe]
    solver: type[Solver]
    state: Paths
    """The model's own values, beyond its kernels, its trend and its noise."""


def saved_as(
    name: str, recipe: type[Recipe], solver: type[Solver], state: Paths = NOTHING
) -> Callable[[ModelT], ModelT]:
    """Register a model's class. The fields of its recipe and its solver are part of the format."""
    contents = _Contents(recipe, solver, {**_STATE, **state})
    return storable(name, codec=Codec(partial(_write, contents), partial(_read, contents)))


def _write(contents: _Contents, model: Model) -> Record:
    if model._restricted_by_hand:
        raise InputError(
            "A constraint or prior registered on the model or its likelihood cannot be saved; "
            "register them on kernels and means, or use pickle."
        )
    data, mean, likelihood = model._dataset, model.mean_module, model.likelihood
    arguments, picked = _arguments(model), {}
    if isinstance(function := arguments.get("low_fidelity"), OneOutput):
        picked["low_fidelity"] = function.output
        function = function.function
    for keyword, value in {"low_fidelity": function, "client": arguments.get("client")}.items():
        if keyword in arguments:
            arguments[keyword] = Passed(keyword, value, required=keyword != "client")
    trend = isinstance(mean, Trend)
    ensembles = isinstance(mean, EnsembleMean) and mean.ensemble is arguments.get("ensemble")
    paths = model._recipe.kernel_paths(model.covar_module)
    return {
        "arguments": {"train_X": data.X, "train_Y": data.y, **arguments},
        "picked": picked,
        "columns": data.columns._to_record(),
        "outputs": data.outputs._to_record(),
        "sums": None if data.operator.pointwise else data.operator.footprints(len(data)),
        "slopes": data.dY,
        "log_gradient_noise": likelihood.raw_gradient_noise,
        "transforms_data": model._transforms_data,
        **{name: transforms.describe(model._modules.get(name)) for name in TRANSFORMS},
        "covar_module": [model.get_submodule(path) for path in paths],
        "mean_module": None if trend or ensembles else mean,
        "trend": get_fields(mean, _TREND) if trend else None,
        "changed": model._as_built.changed(model),
        "replaced": [name for name, each in model._as_built._asdict().items() if each is None],
        "state": get_fields(model, contents.state),
        "fit_state": model._state.tensors(data.X.device),
        "fit_result": model.fit_result,
        "row_sources": likelihood.sources.short(),
        "row_noise": None if likelihood.known.isnan().all() else likelihood.known,
        "observed": model._observed,
        "training": model.training,
    }


def _arguments(model: Model) -> Record:
    spec, mean = model._spec, model.mean_module
    found = {name: getattr(spec, name) for name in _OPTIONS}
    found["noise"] = spec.noise if isinstance(spec.noise, Real | None) else _noises(model)
    for part in (spec.solver, spec.recipe):
        found |= {each.name: _plain(getattr(part, each.name)) for each in fields(part)}
    found["trend"] = max(map(len, mean.monomials), default=0) if isinstance(mean, Trend) else 0
    if spec.recipe.physical:
        found["ensemble"] = ensemble = ensemble_of(model.covar_module)
        found["taper"] = isinstance(ensemble.taper, KernelTaper)
    return {name: value for name, value in found.items() if name not in _NOT_ARGUMENTS}


def _noises(model: Model) -> list[float | str | None] | str:
    """Whatever was given by source, in plain numbers and words."""
    if isinstance(model._spec.noise, str):
        return model._spec.noise
    given = (model.likelihood.given * model._outcome.scale**2).tolist()
    varying = varying_sources(model._spec.noise, len(given))
    return [
        "varying" if k in varying else None if math.isnan(v) else v for k, v in enumerate(given)
    ]


def _plain(value: object) -> object:
    listed = type(value) in (list, tuple, range, np.ndarray) and np.ndim(np.array(value, object))
    return [_plain(each) for each in value] if listed else value  # type: ignore[attr-defined]


def _read(contents: _Contents, cls: type[Model], record: Record) -> Model:
    arguments, state = dict(record["arguments"]), record["state"]
    arguments |= {name: OneOutput(arguments[name], k) for name, k in record["picked"].items()}
    recipe, solver = _built(contents.recipe, arguments), _built(contents.solver, arguments)
    options = {name: arguments[name] for name in (*_OPTIONS, "noise") if name in arguments}
    spec, data = Spec(recipe, solver, **options), _dataset(record)
    model = cls.__new__(cls)
    Surrogate.__init__(model, data)
    model._spec = spec
    if record["transforms_data"]:
        model._transforms_data = True
    for name in TRANSFORMS:
        setattr(model, name, transforms.build(record[name]))
    # Noise to be learned passes every check of the rows; the real noise follows.
    model._build(spec, data, torch.full_like(state["given_noise"], torch.nan))
    if (of_slopes := record.get("log_gradient_noise")) is not None:
        model.likelihood.raw_gradient_noise = Parameter(of_slopes.detach(), of_slopes.requires_grad)
    paths = recipe.kernel_paths(model.covar_module)
    kernels = dict(zip(paths, record["covar_module"], strict=True))
    set_fields(model, {path: path for path in kernels}, kernels)
    if record["mean_module"] is not None:
        model.mean_module = record["mean_module"]
    if record["trend"] is not None:
        set_fields(model.mean_module, _TREND, record["trend"])
    set_fields(model, contents.state, state)
    # The spec has come without the user's modules, so it cannot build those again.
    own = {"covar_module": not model._default_kernels, "mean_module": record["mean_module"]}
    replaced = [*record["replaced"], *(name for name, given in own.items() if given)]
    model._as_built = AsBuilt.of(model).outdated(*record["changed"]).replaced(*replaced)
    model._state = FitState.from_tensors(record["fit_state"], record["fit_result"])
    sources, known = record["row_sources"].long(), record["row_noise"]
    known = data.y.new_full(sources.shape, torch.nan) if known is None else known
    model.likelihood.sources, model.likelihood.known = sources, known
    model._dataset = replace(data, noise=None if known.isnan().all() else known[: len(data), None])
    model._observed = tuple(Observations(*each) for each in record["observed"])
    return model.train(record["training"])


def _built(kind: type[PartT], arguments: Record) -> PartT:
    names = {each.name for each in fields(kind)} & arguments.keys()
    return kind(**{name: arguments[name] for name in names})


def _dataset(record: Record) -> Dataset:
    columns, outputs = (Columns._from_record(record[name]) for name in ("columns", "outputs"))
    X, y = record["arguments"]["train_X"], record["arguments"]["train_Y"]
    count = 1 if columns.source is None else len(record["state"]["given_noise"])
    operator = operator_of([each and Footprint(*each) for each in record["sums"] or ()])
    return Dataset(
        columns, X, outputs, y.unsqueeze(-1), None, count, operator, record.get("slopes")
    )
