"""What a learner needs of a model beyond its public members. Rows are laid out as `train_X`."""

from collections.abc import Iterator
from typing import TypeAlias, cast

import torch
from botorch.models import ModelListGP
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.models.correlated import CorrelatedOutputs
from mfgp_torch.models.model import Model
from mfgp_torch.models.outputs import INDEPENDENT, MultiOutput, outputs_of
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.solvers.process import Projection

StudyModel: TypeAlias = Model | MultiOutput | CorrelatedOutputs

# Below this share of the prior's, a variance is rounding error, and so is any ratio to it.
_RESOLUTION = 1e-13


def as_study_model(model: object) -> StudyModel:
    """Refuse a model that a learner cannot use."""
    if not all(isinstance(each, Surrogate) for each in outputs_of(model)):
        raise InputError(f"model is a {type(model).__name__}; pass {INDEPENDENT}.")
    return cast(StudyModel, MultiOutput(*model.models) if type(model) is ModelListGP else model)


def each_output(model: StudyModel | None) -> list[Model]:
    return [] if model is None else cast(list[Model], outputs_of(model))


def discounted(model: StudyModel | None) -> Iterator[tuple[int, Tensor, Tensor]]:
    """The number of the output, the row and the value of each outlier of the last fits."""
    for k, output in enumerate(each_output(model)):
        result = getattr(output, "fit_result", None)
        for row in result.outliers if result else ():
            yield k, output.train_inputs[0][row : row + 1], output.train_targets[row : row + 1]


def project(output: Model, rows: Tensor) -> Projection:
    return output.process.project(output._query(rows))


def run_noise(output: Model, rows: Tensor, projection: Projection) -> Tensor:
    """The noise variance of a run at each row, and no less than rounding error."""
    return output._noise_at(rows) + _RESOLUTION * output.process.magnitude(projection)


def accepts(output: Model, value: Tensor, row: Tensor) -> bool:
    """Whether an output's transform is defined for one value."""
    try:
        return bool(output._outcome.transformed(value, row).isfinite())
    except InputError:
        return False


@torch.no_grad()
def kriging_believer(model: StudyModel, rows: Tensor | None) -> StudyModel:
    """The model as it would be if pending rows were measured at their predicted means."""
    if rows is None or len(rows) == 0:
        return model
    means = [each._outcome.physical(project(each, rows).mean, rows) for each in each_output(model)]
    return model.condition_on_observations(rows, torch.stack(means, -1))
