"""The record of each regression model: all that storage knows of the models' insides.

A model is rebuilt by its constructor, from the data that it has now. Whatever the constructor
works out from data is then replaced, because a model that has grown worked it out from fewer rows.
"""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import torch

from mfgp_torch.errors import InputError
from mfgp_torch.means import Trend
from mfgp_torch.models.blackbox import BlackboxCoKriging
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.common_correlation import CommonCorrelationFusion
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.models.independent_discrepancy import IndependentDiscrepancyFusion
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.models.phik import PhIK
from mfgp_torch.models.sparse import SparseCoKriging
from mfgp_torch.models.weighted_sum import WeightedSumFusion
from mfgp_torch.records import NOTHING, Passed, Paths, Record, get_fields, set_fields


class _Layout(NamedTuple):
    cls: type
    arguments: tuple[str, ...]
    """The constructor's arguments that the model keeps under the same name."""
    kernels: tuple[str, ...] = ("covar_module",)
    """Where the kernels that a user may have supplied are."""
    state: Paths = NOTHING
    passed: Mapping[str, tuple[str, bool]] = NOTHING
    """For each argument that is not data, where it is and whether `load` must be given it."""


def _covariance(path: str) -> Paths:
    path = f"covar_module.{path}"
    return {"log_scales": f"{path}.raw_scale", "log_correlations": f"{path}.raw_correlation"}


_SOURCES = ("fidelity_feature",)
_TERMS = ("covar_module.kernels.0", "covar_module.kernels.1")

MODELS = {
    "Kriging": _Layout(Kriging, ()),
    "CoKriging": _Layout(CoKriging, _SOURCES),
    "SparseCoKriging": _Layout(
        SparseCoKriging,
        (*_SOURCES, "num_inducing", "method", "refine"),
        state={"selection": "selection", "given_points": "given_points"},
        passed={"client": ("client", False)},
    ),
    "BlackboxCoKriging": _Layout(
        BlackboxCoKriging,
        (*_SOURCES, "blackbox_noise"),
        # As an argument, `nested` could call the blackbox and add rows.
        state={"nested": "nested", "lower": "blackbox.lower", "upper": "blackbox.upper"},
        passed={"low_fidelity": ("blackbox.function", True)},
    ),
    "PhIK": _Layout(PhIK, ("ensemble", "shift_mean"), ()),
    "CoPhIK": _Layout(
        CoPhIK,
        ("ensemble", "method", "keep_certain"),
        _TERMS[1:],
        {
            "rho": "covar_module.rho",
            "fade": "covar_module.fade",
            "widening": "covar_module.widening",
        },
    ),
    "WeightedSumFusion": _Layout(
        WeightedSumFusion,
        _SOURCES,
        _TERMS,
        {"weights": "covar_module.weights", **_covariance("simulators")},
    ),
    "IndependentDiscrepancyFusion": _Layout(
        IndependentDiscrepancyFusion, _SOURCES, _TERMS, _covariance("discrepancies")
    ),
    "CommonCorrelationFusion": _Layout(
        CommonCorrelationFusion, _SOURCES, _TERMS[:1], _covariance("sources")
    ),
}
_ARGUMENTS = {
    "train_X": "_X",
    "train_Y": "_y",
    "priors": "priors",
    "fit_size": "fit_size",
    "max_rows": "max_rows",
}
_STATE = {
    "default_kernels": "_default_kernels",
    "given_noise": "likelihood.given",
    "log_noise": "likelihood.raw_noise",
}
_TREND = {
    "centres": "centres",
    "spreads": "spreads",
    "origin": "origin",
    "span": "span",
    "identified": "identified",
    "coefficients": "coefficients",
}


def describe(model: Any, name: str) -> Record:
    """The record of a model whose class is `MODELS[name]`."""
    layout, mean, likelihood = MODELS[name], model.mean_module, model.likelihood
    if model._priors or likelihood._priors:
        raise InputError(
            "A prior registered on the model or its likelihood cannot be saved; register priors "
            "on kernels and means, or use pickle."
        )
    arguments = get_fields(model, _ARGUMENTS | {each: each for each in layout.arguments})
    for keyword, (path, required) in layout.passed.items():
        arguments[keyword] = Passed(keyword, attrgetter(path)(model), required)
    trend = isinstance(mean, Trend)
    if trend and (degree := max(map(len, getattr(mean, "monomials", ())), default=0)):
        arguments["trend"] = degree
    own_mean = trend or (layout.cls is PhIK and getattr(mean, "ensemble", None) is model.ensemble)
    return {
        "class": name,
        "arguments": arguments,
        "covar_module": [model.get_submodule(path) for path in layout.kernels],
        "mean_module": None if own_mean else mean,
        "trend": get_fields(mean, _TREND) if trend else None,
        "state": get_fields(model, {**_STATE, **layout.state}),
        "row_sources": likelihood.sources.short(),
        "row_noise": None if likelihood.known.isnan().all() else likelihood.known,
        "observed": model._observed,
        "training": model.training,
    }


def build(record: Record) -> Any:
    """Invert `describe`."""
    layout = MODELS[record["class"]]
    # Noise to be learned passes every check of the rows; the real noise follows.
    noise = [None] * len(record["state"]["given_noise"])
    model = layout.cls(**record["arguments"], noise=noise)
    kernels = dict(zip(layout.kernels, record["covar_module"], strict=True))
    set_fields(model, {path: path for path in kernels}, kernels)
    if record["mean_module"] is not None:
        model.mean_module = record["mean_module"]
    if record["trend"] is not None:
        set_fields(model.mean_module, _TREND, record["trend"])
    set_fields(model, {**_STATE, **layout.state}, record["state"])
    sources, known = record["row_sources"].long(), record["row_noise"]
    model.likelihood.sources = sources
    model.likelihood.known = model._y.new_full(sources.shape, torch.nan) if known is None else known
    model._observed = tuple((X, y, noise) for X, y, noise in record["observed"])
    return model.train(record["training"])
