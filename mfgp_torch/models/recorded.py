"""The storage record of a regression model.

A model is rebuilt by its constructor, from the data that it has now. Whatever the constructor
works out from data is then replaced, because a model that has grown worked it out from fewer rows.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple, Self

import torch
from torch.nn import ModuleList

from mfgp_torch.data.arrays import as_tensor
from mfgp_torch.data.columns import Columns
from mfgp_torch.errors import InputError
from mfgp_torch.means import EnsembleMean, Trend
from mfgp_torch.models.fitted import Fitted
from mfgp_torch.models.transforms import TRANSFORMS, build, describe
from mfgp_torch.records import NOTHING, Passed, Paths, Record, get_fields, set_fields

_ARGUMENTS = {"train_X": "_X", "train_Y": "_y"}
_OPTIONS = ("priors", "average", "fit_size", "max_rows")
_STATE = {
    "default_kernels": "_default_kernels",
    "given_noise": "likelihood.given",
    "log_noise": "likelihood.raw_noise",
    "fit_result": "fit_result",
    "averaged": "averaged",
}
_TREND = {
    name: name for name in ("centres", "spreads", "origin", "span", "identified", "coefficients")
}


class Contents(NamedTuple):
    """What a model's record holds, beyond what all have."""

    arguments: tuple[str, ...] = ()
    """The constructor's arguments that the model keeps under the same name."""
    kernels: tuple[str, ...] = ("covar_module",)
    """Where the kernels that a user may have supplied are."""
    state: Paths = NOTHING
    passed: Mapping[str, tuple[str, bool]] = NOTHING
    """For each argument that is not data, where it is and whether `load` must be given it."""


class OneOutput(NamedTuple):
    """One column of what a function returns. `load` is given the whole function."""

    function: Any
    output: int

    def __call__(self, x: Any) -> Any:
        values = self.function(x)
        values = values if torch.is_tensor(values) else as_tensor(values, "low_fidelity")
        if values.ndim != 2 or values.shape[1] <= self.output:
            raise InputError(
                "low_fidelity must return a column per output, or be a list of functions."
            )
        return values[:, self.output]


class Recorded(Fitted):
    """A model that gives its own record, as its `_contents` describe it."""

    arguments: dict[str, Any] | None = None
    """What the constructor was given besides data and transforms, if that is known."""
    _transforms_data = False
    """Whether the constructor had the outcome transform, and so took physical values."""
    _contents = Contents()

    def to_record(self) -> Record:
        """The data, modules and settings from which `from_record` rebuilds the model."""
        contents, mean, likelihood = self._contents, self.mean_module, self.likelihood
        if self._restricted_by_hand:
            raise InputError(
                "A constraint or prior registered on the model or its likelihood cannot be saved; "
                "register them on kernels and means, or use pickle."
            )
        kept = {name: name for name in (*_OPTIONS, *contents.arguments)}
        arguments = get_fields(self, _ARGUMENTS | kept)
        picked = {}
        for keyword, (path, required) in contents.passed.items():
            if isinstance(code := attrgetter(path)(self), OneOutput):
                code, picked[keyword] = code
            arguments[keyword] = Passed(keyword, code, required)
        trend = isinstance(mean, Trend)
        if trend and (degree := max(map(len, mean.monomials), default=0)):
            arguments["trend"] = degree
        ensembles = isinstance(mean, EnsembleMean) and mean.ensemble is arguments.get("ensemble")
        given = None
        if self.arguments is not None:
            with suppress(TypeError):  # Modules are left out, and then so is the rest.
                given = json.dumps({k: v for k, v in self.arguments.items() if k not in arguments})
        return {
            "arguments": arguments,
            "other_arguments": given,
            "picked": picked,
            "columns": self.columns.to_record(),
            "outputs": self.outputs.to_record(),
            "transforms_data": self._transforms_data,
            **{name: describe(self._modules.get(name)) for name in TRANSFORMS},
            "covar_module": [self.get_submodule(path) for path in contents.kernels],
            "mean_module": None if trend or ensembles else mean,
            "trend": get_fields(mean, _TREND) if trend else None,
            "state": get_fields(self, {**_STATE, **contents.state}),
            "row_sources": likelihood.sources.short(),
            "row_noise": None if likelihood.known.isnan().all() else likelihood.known,
            "observed": self._observed,
            "training": self.training,
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Invert `to_record`."""
        # Noise to be learned passes every check of the rows; the real noise follows.
        arguments = record["arguments"] | {"noise": [None] * len(record["state"]["given_noise"])}
        arguments |= {k: OneOutput(arguments[k], i) for k, i in record.get("picked", {}).items()}
        if "columns" in record:
            for name, key in (("train_X", "columns"), ("train_Y", "outputs")):
                arguments[name] = Columns.from_record(record[key]).mark(arguments[name].clone())
            if any(column["kind"] == "source" for column in record["columns"]):
                arguments["num_sources"] = len(arguments["noise"])
        model, given = cls(**arguments), record.get("other_arguments")
        kept = {name: arguments[name] for name in record["arguments"].keys() - _ARGUMENTS}
        model._transforms_data = record.get("transforms_data", False)
        for name in TRANSFORMS:
            setattr(model, name, build(record.get(name)))
        saved = (ModuleList(k) if isinstance(k, list) else k for k in record["covar_module"])
        kernels = dict(zip(cls._contents.kernels, saved, strict=True))
        set_fields(model, {path: path for path in kernels}, kernels)
        if record["mean_module"] is not None:
            model.mean_module = record["mean_module"]
        if record["trend"] is not None:
            set_fields(model.mean_module, _TREND, record["trend"])
        set_fields(model, {**_STATE, **cls._contents.state}, record["state"])
        model.arguments = given and kept | json.loads(given)
        sources, known = record["row_sources"].long(), record["row_noise"]
        known = model._y.new_full(sources.shape, torch.nan) if known is None else known
        model.likelihood.sources, model.likelihood.known = sources, known
        model._observed = tuple((X, y, noise) for X, y, noise in record["observed"])
        return model.train(record["training"])
