"""The records of BoTorch's input and outcome transforms."""

import inspect
from typing import Any

import gpytorch
import torch
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from torch.nn import Module
from torch.utils._pytree import tree_leaves

from mfgp_torch.errors import InputError
from mfgp_torch.records import Record

_PRIORS = ("LogNormalPrior", "GammaPrior", "NormalPrior")


def describe(transform: Module | None) -> Record | Module | None:
    """A stock transform's record; any other is returned as it is, to be saved as custom code."""
    name = type(transform).__name__
    if transform is None or type(transform) not in (
        getattr(inputs, name, None),
        getattr(outcomes, name, None),
    ):
        return transform
    if isinstance(transform, inputs.ChainedInputTransform | outcomes.ChainedOutcomeTransform):
        return {"name": name, "arguments": {k: describe(v) for k, v in transform.items()}}
    owners = [transform, *transform.children()]  # Warp keeps its bounds in a Normalize
    arguments: Record = {}
    parameters = inspect.signature(type(transform)).parameters
    for key in parameters:
        for value in (getattr(o, k) for o in owners for k in (key, f"_{key}") if hasattr(o, k)):
            if type(value).__name__ in _PRIORS:
                numbers = {k: getattr(value, k) for k in value.arg_constraints}
                value = {"prior": type(value).__name__, **numbers}
            elif any(map(callable, tree_leaves(value))):
                return transform
            if isinstance(value, slice):
                continue  # It is the default, all columns.
            listed = key == "indices" and torch.is_tensor(value)
            arguments.setdefault(key, value.tolist() if listed else value)
    # Two transforms do not keep an argument.
    if type(transform) is inputs.OneHotToNumeric:
        sizes = transform.categorical_features.values()
        arguments["dim"] = getattr(transform, "numeric_dim", 0) + sum(sizes) - len(sizes)
    if type(transform) is outcomes.StratifiedStandardize:
        arguments["all_task_values"] = vars(transform)["strata_mapping"].isfinite().nonzero()[:, 0]
    if any(each.default is each.empty and key not in arguments for key, each in parameters.items()):
        return transform  # It has not kept what is needed to build it again.
    if any(getattr(owner, "learn_bounds", False) for owner in owners):
        arguments["bounds"] = None
    state = {k: v for k, v in transform.state_dict(keep_vars=True).items() if k != "_perturbations"}
    return {"name": name, "arguments": arguments, "state": state}


def build(record: Record | Module | None) -> Any:
    """Invert `describe`."""
    if not isinstance(record, dict):
        return record.eval() if isinstance(record, Module) else record
    if record.get("prior") in _PRIORS:
        family = getattr(gpytorch.priors, record["prior"])
        return family(**{key: record[key] for key in family.arg_constraints})
    if "name" not in record:  # The sizes of categories by column; a file's keys are text.
        return {int(column): size for column, size in record.items()}
    cls = getattr(inputs, record["name"], None) or getattr(outcomes, record["name"])
    if not issubclass(cls, inputs.InputTransform | outcomes.OutcomeTransform):
        raise InputError(f"The file holds a {record['name']!r}, which is no BoTorch transform.")
    arguments: Record = {key: build(value) for key, value in record["arguments"].items()}
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    transform = cls(**arguments).double()
    transform.load_state_dict(record.get("state", {}), strict=False)
    return transform.eval()
