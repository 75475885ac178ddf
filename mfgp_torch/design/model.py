"""What a learner needs of a model. No other file of this folder reaches inside one."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from inspect import Parameter, signature
from typing import Any, Protocol, Self, cast

import torch
from botorch.models import ModelListGP
from botorch.models.transforms.input import Log10
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import Columns
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.models.outputs import INDEPENDENT, MultiOutput, outputs_of
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.process import Process, Projection

# Below this share of the prior's, a variance is rounding error, and so is any ratio to it.
_RESOLUTION = 1e-13


class StudyModel(Protocol):
    """The public members of a model that a learner uses. Rows are laid out as `train_X`."""

    columns: Columns
    outputs: Columns
    fidelity_feature: int | None
    num_outputs: int

    def fit(self) -> Self: ...

    def predict(self, X: ArrayLike) -> tuple[Tensor, Tensor]: ...

    def with_data(self, X: Tensor, y: Tensor, *Yvar: ArrayLike) -> Self: ...

    def condition_on_observations(self, X: Tensor, Y: Tensor) -> Self: ...


Builder = Callable[..., StudyModel]
"""A model class, or a function from `train_X` and `train_Y` to a model."""


class Output:
    """The model of one output. Its values are those of the process, after any outcome transform."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.rows: Tensor = model.train_inputs[0]
        self.values: Tensor = model.train_targets
        self.sources: Sequence[Label] = model.sources
        self.ensemble: Ensemble | None = getattr(model, "ensemble", None)
        self.continuous = getattr(model, "target_fidelity", None) is not None

    @cached_property
    def process(self) -> Process:
        return self._model.process

    @property
    def fitted(self) -> bool:
        return getattr(self._model, "fit_result", True) is not None

    @property
    def determined(self) -> bool:
        """Whether the fit found that the accurate runs determine the link between sources."""
        return getattr(getattr(self._model, "fit_result", None), "determined", True)

    def at_source(self, x: ArrayLike, source: Label | None = None, name: str = "level") -> Tensor:
        """Points as rows of a source, which is given by label or number; by default the target."""
        return self._model._at_source(x, source, name)

    def checked(self, rows: Tensor) -> Tensor:
        return self._model._checked(rows)

    def project(self, rows: Tensor) -> Projection:
        return self.process.project(self._model._query(rows))

    def marginals(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances at any number of rows."""
        return marginals(self.process, self._model._query(rows))

    def noise(self, rows: Tensor, projection: Projection) -> Tensor:
        """The noise variance of a run at each row, and no less than rounding error."""
        return self._model._noise_at(rows) + _RESOLUTION * self.process.magnitude(projection)

    def physical(self, values: Tensor, rows: Tensor) -> Tensor:
        return self._model._outcome.physical(values, rows)

    def transformed(self, values: Tensor, rows: Tensor) -> Tensor:
        """Invert `physical`. A value that the transform refuses raises an `InputError`."""
        return self._model._outcome.transformed(values, rows)

    def kernel_inputs(self, rows: Tensor) -> Tensor:
        """Rows after the input transform."""
        return self._model.transform_inputs(rows)


def each_output(model: object) -> list[Output]:
    return [Output(each) for each in outputs_of(model)]


def as_study_model(model: object) -> StudyModel:
    """Refuse a model that a learner cannot use."""
    if not all(isinstance(each, Surrogate) for each in outputs_of(model)):
        raise InputError(f"model is a {type(model).__name__}; pass {INDEPENDENT}.")
    return cast(StudyModel, MultiOutput(*model.models) if type(model) is ModelListGP else model)


def build_model(
    builder: Builder, columns: Columns, rows: Tensor, outputs: Columns, Y: Tensor, **options: object
) -> StudyModel:
    """A model of these rows that knows the names and labels of its columns."""
    return as_study_model(builder(columns.mark(rows.clone()), outputs.mark(Y.clone()), **options))


def class_options(
    builder: Builder, sources: Sequence[Label], logarithmic: list[int]
) -> dict[str, object]:
    """What a model class has to be told beside its rows. A function makes its own choices."""
    if not isinstance(builder, type):
        return {}
    options: dict[str, object] = {"input_transform": Log10(logarithmic)} if logarithmic else {}
    if "target_fidelity" in arguments_of(builder):
        return options | {"target_fidelity": sources[-1]}
    return options | ({"num_sources": len(sources)} if sources else {})


def arguments_of(builder: Builder) -> Mapping[str, Parameter]:
    function = builder.__init__ if isinstance(builder, type) else builder  # type: ignore[misc]
    return signature(function).parameters


@torch.no_grad()
def kriging_believer(model: StudyModel, rows: Tensor | None) -> StudyModel:
    """The model as it would be if pending rows were measured at their predicted means."""
    if rows is None or len(rows) == 0:
        return model
    means = [each.physical(each.project(rows).mean, rows) for each in each_output(model)]
    return model.condition_on_observations(rows, torch.stack(means, -1))
