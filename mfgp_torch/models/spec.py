"""All that a constructor is told besides its rows, as one value that never changes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch.nn import Module, Parameter

from mfgp_torch.data.arrays import check_finite
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError, one_for_each, one_of, whole_number
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.models.transforms import check_transform, of_output
from mfgp_torch.records import Record
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.regression import Solver


@dataclass(frozen=True, eq=False)
class Spec:
    """A recipe, a solver, and the arguments that every model takes, as `Kriging` describes them.

    The transforms are those that the rows have yet to pass through.
    """

    recipe: Recipe
    solver: Solver
    noise: Noise = None
    priors: bool = True
    average: bool | None = True
    fit_size: int = 1000
    input_transform: InputTransform | None = None
    outcome_transform: OutcomeTransform | list[OutcomeTransform | None] | None = None
    multi_output: str = "independent"

    def __post_init__(self) -> None:
        whole_number(self.fit_size, "fit_size", 2)
        one_of(self.multi_output, "multi_output", ("independent", "components"))
        check_transform("input_transform", self.input_transform)

    def copy(self) -> Self:
        """The same with modules of its own, which a model may then change."""
        return self._mapped(partial(snapshot, trainable=True))

    def for_element(self, index: int, count: int) -> Self:
        """A copy for one dataset of a batch."""
        return self._mapped(partial(_share, index=index, count=count))

    def for_output(self, index: int, count: int) -> Self:
        """A copy for one of several outputs."""
        transform = self.outcome_transform
        if isinstance(transform, list):
            listed = one_for_each(transform, "outcome_transform", count)[index]
            transform = listed and snapshot(listed, trainable=True)
        else:
            check_transform("outcome_transform", transform)
            transform = of_output(transform, index)
        own = replace(self, outcome_transform=None).for_element(index, count)
        return replace(own, recipe=own.recipe.for_output(index, count), outcome_transform=transform)

    def first_part(self, data: Dataset) -> tuple["Spec", Dataset]:
        """Check several outputs or a batch, and return what the first model of them is made of."""
        if self.multi_output == "components":
            check_finite(data.Y, "train_Y, which components need whole,")
        for index, values in enumerate(data.Y.T):
            if values.isnan().all():
                raise InputError(f"The output {data.outputs[index].name or index!r} has no values.")
        spec = self
        while data.batch_shape:
            spec, data = spec.for_element(0, data.batch_shape[0]), data.element(0)
        if len(data.outputs) == 1:
            return spec, data
        return spec.for_output(0, len(data.outputs)), data.output(0)

    def _mapped(self, change: Callable[[Module], Module]) -> Self:
        names = "input_transform", "outcome_transform"
        own: Record = {n: change(t) for n in names if isinstance(t := getattr(self, n), Module)}
        return replace(self, recipe=self.recipe.mapped(change), **own)


def _share(whole: Module, index: int, count: int) -> Module:
    """Cut a module that was built for a batch of `count` models down to one model's share."""
    own = snapshot(whole, trainable=True)
    for module in own.modules():
        shapes = [k for k, v in vars(module).items() if k.endswith("batch_shape") and v == (count,)]
        vars(module).update(dict.fromkeys(shapes, torch.Size()))
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, tensor in tensors if shapes else ():
            if tensor.shape[:1] == (count,) and name not in ("indices", "active_dims"):
                part = tensor.detach()[index].clone()
                trained = isinstance(tensor, Parameter)
                setattr(module, name, Parameter(part, tensor.requires_grad) if trained else part)
    return own
