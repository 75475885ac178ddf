"""What calling a model's class returns: the model itself, or one that is made of several."""

from abc import ABCMeta
from inspect import Signature, signature
from typing import Any

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.models.batch import ModelBatch
from mfgp_torch.models.components import PrincipalComponents
from mfgp_torch.models.composite import Composite
from mfgp_torch.models.model import Model
from mfgp_torch.models.outputs import MultiOutput
from mfgp_torch.models.spec import Spec


class Dispatch(ABCMeta):
    """The constructor runs once, a subclass's too. The parts are copies of what it has built."""

    def __call__(cls, *args: object, **kwargs: object) -> Any:
        first = super().__call__(*args, **kwargs)
        if "_whole" not in vars(first):
            return first
        whole = _assembled(first, *vars(first).pop("_whole"))
        return whole if first.fit_result is None else whole.fit()

    @property
    def __signature__(cls) -> Signature:
        own = signature(vars(next(c for c in cls.__mro__ if "__init__" in vars(c)))["__init__"])
        return own.replace(parameters=list(own.parameters.values())[1:])


def _assembled(first: Model, spec: Spec, data: Dataset) -> Model | Composite:
    if data.batch_shape:
        count = data.batch_shape[0]
        parts = ((spec.for_element(k, count), data.element(k)) for k in range(count))
        return ModelBatch([_assembled(first, *part) for part in parts])
    if (count := len(data.outputs)) == 1:
        return first._for_part(spec, data)
    if spec.multi_output == "components":
        return PrincipalComponents.of(first, spec, data)
    parts = ((spec.for_output(k, count), data.output(k)) for k in range(count))
    return MultiOutput(*(first._for_part(*part) for part in parts))
