"""A study that starts without data: its columns, and how its models are built."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Self

import numpy as np
from botorch.models.transforms.input import Log10
from torch import Tensor

from mfgp_torch.data.cells import Cells, Label
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.design.bounds import describe_bounds
from mfgp_torch.design.model import StudyModel, as_study_model
from mfgp_torch.errors import InputError
from mfgp_torch.records import STORABLE, Passed, Record

Builder = Callable[..., StudyModel]
"""A model class, or a function from `train_X` and `train_Y` to a model."""


@dataclass(frozen=True)
class ColdStart:
    """What stands in for a model until there are runs to build one from.

    Attributes:
        columns: Those of `train_X`, with the source last if there are `sources`.
        sources: Their labels, or the values of a continuous fidelity; least accurate first.
    """

    builder: Builder
    columns: Columns
    sources: list[Label]

    @classmethod
    def of(cls, builder: Builder, settings: Record) -> Self:
        """Take the inputs from the domain, and the sources from the costs or the fidelities."""
        choices, costs, fidelities = settings["choices"], settings["costs"], settings["fidelities"]
        if choices is None:
            inputs = describe_bounds(settings["bounds"])
        else:
            inputs = Columns.of(choices, "choices")
        labels = np.ravel(() if fidelities is None else fidelities).tolist()
        if keyed := isinstance(costs, Mapping) or hasattr(costs, "iloc"):
            labels = list(dict(costs))
        count = len(labels) if keyed or costs is None or callable(costs) else np.size(costs)
        _check_builder(builder, count)
        if not count:
            return cls(builder, inputs, [])
        if "source" in inputs.names:
            raise InputError("An input is called 'source', as the runs' own column is; rename it.")
        name = "source" if inputs.named else None
        if isinstance(builder, type) and "target_fidelity" in _arguments(builder):
            if len(labels) != count or any(isinstance(each, str) for each in labels):
                raise InputError("Pass the values of the fidelity, as fidelities or keys of costs.")
            return cls(builder, Columns([*inputs, Column(name)]), labels)
        if len(labels) != count:
            return cls(builder, Columns([*inputs, Column(name, "source")]), list(range(count)))
        column = Column.of_sources(name, Cells(labels, "The sources"), labels)
        return cls(builder, Columns([*inputs, column]), list(column.labels))

    @property
    def fidelity_feature(self) -> int | None:
        return len(self.columns) - 1 if self.sources else None

    def build(
        self,
        rows: Tensor,
        outputs: Columns,
        Y: Tensor,
        Yvar: Tensor | None,
        logarithmic: list[int],
        dY: Tensor | None = None,
    ) -> StudyModel:
        """A model of these runs. A class is told what it needs; a function decides for itself."""
        options: Record = {}
        if isinstance(self.builder, type):
            if logarithmic:
                options["input_transform"] = Log10(logarithmic)
            if self.columns.source is not None:
                options["num_sources"] = len(self.sources)
            elif self.sources:
                options["target_fidelity"] = self.sources[-1]
        if Yvar is not None:
            if "train_Yvar" not in _arguments(self.builder):
                raise InputError("To be told Yvar, the function for model must take train_Yvar.")
            options["train_Yvar"] = Yvar
        if dY is not None:
            options["train_dY"] = dY
        data = self.columns.mark(rows.clone()), outputs.mark(Y.clone())
        model = as_study_model(self.builder(*data, **options))
        if model.fidelity_feature != self.fidelity_feature:
            has = "the source last" if self.sources else "no source column"
            raise InputError(f"The function for model is given points with {has}; build it so.")
        return model

    def check_takes_gradients(self) -> None:
        takes = _arguments(self.builder)
        if "train_dY" not in takes and all(p.kind is not p.VAR_KEYWORD for p in takes.values()):
            raise InputError(
                "To be told dY, model must take train_dY, as Kriging and CoKriging do."
            )

    def _to_record(self) -> Record:
        builder = STORABLE.get(self.builder) if isinstance(self.builder, type) else None
        return {
            "builder": builder or Passed("model", self.builder),
            "columns": self.columns._to_record(),
            "sources": self.sources,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        builder = record["builder"]
        if isinstance(builder, str):
            builder = next(kind for kind, name in STORABLE.items() if name == builder)
        builder = builder.value if isinstance(builder, Passed) else builder
        return cls(builder, Columns._from_record(record["columns"]), record["sources"])


def _arguments(builder: Builder) -> Mapping[str, Parameter]:
    function = builder.__init__ if isinstance(builder, type) else builder  # type: ignore[misc]
    return signature(function).parameters


def _check_builder(builder: Builder, sources: int) -> None:
    """Find now what would otherwise fail after the first design has been paid for."""
    takes = _arguments(builder)
    if isinstance(builder, type) and ("fidelity_feature" in takes) != (sources > 0):
        fix = "pass no sources" if sources else "list the sources in costs, or in fidelities"
        raise InputError(f"To start a study with {builder.__name__}, {fix}.")
    named = [p for p in takes.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [p.name for p in named if p.default is p.empty and p.name != "self"]
    if len(required) > 2:
        raise InputError(f"model needs {required[2]}; pass a function of train_X and train_Y.")
