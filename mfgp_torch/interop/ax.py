"""What Ax needs to build the models and save them. Importing Ax and this package registers it."""

import traceback
from dataclasses import replace
from importlib import import_module
from pkgutil import iter_modules

import torch
from ax.adapter.base import Adapter
from ax.core.parameter import ChoiceParameter
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, submodel_input_constructor
from ax.storage.botorch_modular_registry import register_model
from botorch.models.model import Model as BoTorchModel
from botorch.utils.datasets import SupervisedDataset
from torch.nn import Module

from mfgp_torch import models
from mfgp_torch.errors import InputError
from mfgp_torch.models.model import Model
from mfgp_torch.records import STORABLE, Record


class _AnyArguments(BoTorchModel):
    """Stands in for a model, since Ax builds submodules only for positional arguments."""

    def __init__(
        self, covar_module: Module, input_transform: Module, outcome_transform: Module
    ) -> None: ...

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: object) -> Record:
        return super().construct_inputs(training_data) | options


def _rescaled_parameters(space: SearchSpaceDigest) -> list[str]:
    """Ax does not tell a model of its transforms, so this asks the adapter that is calling."""
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    adapter = next((each for each in callers if isinstance(each, Adapter)), None)
    declared, moved = adapter._search_space.parameters if adapter else {}, []
    for column, name in enumerate(space.feature_names):
        own, seen = declared.get(name), space.discrete_choices.get(column, ())
        if column in space.fidelity_features or not (own and own.is_numeric):
            continue
        renumbered = isinstance(own, ChoiceParameter) and not set(seen) <= set(own.values)
        if renumbered or getattr(own, "log_scale", False) or getattr(own, "logit_scale", False):
            moved.append(name)
    return moved


@submodel_input_constructor.register(Model)
def _arguments(
    kind: type[Model],
    model_config: ModelConfig,
    search_space_digest: SearchSpaceDigest,
    **given: object,
) -> Record:
    """The constructor's arguments. The levels come from the search space, as some may be empty."""
    space, sourced = search_space_digest, kind._fidelity != "none"
    if getattr(model_config.covar_module_class, "__module__", "").startswith("ax."):
        shapes = {"ard_num_dims": len(space.bounds) - sourced, "batch_shape": torch.Size()}
        options = shapes | model_config.covar_module_options
        model_config = replace(model_config, covar_module_options=options)
    arguments = submodel_input_constructor(
        _AnyArguments, model_config=model_config, search_space_digest=space, **given
    )
    spread, centre = torch.std_mean(arguments["train_Y"])
    physical = {"low_fidelity", "ensemble"} & set(arguments)
    if physical and (moved := _rescaled_parameters(space)):
        raise InputError(
            f"Ax has put {moved} on another scale, but {kind.__name__} needs them in physical "
            "units. Declare them as linear ranges, for example of the logarithm."
        )
    if physical and abs(spread - 1) + abs(centre) < 1e-6:
        raise InputError(
            f"Ax has standardised the values, which {kind.__name__} needs in physical units. Add "
            "transforms=ax.adapter.registry.MBM_X_trans to the generator's arguments."
        )
    arguments.setdefault("cat_dims", arguments.pop("categorical_features", None))
    # Ax moves columns when it encodes categories, so a name is safer than a position.
    if (name := arguments.get("fidelity_feature")) in space.feature_names:
        arguments["fidelity_feature"] = space.feature_names.index(name)
    for column in arguments.pop("fidelity_features", ()) if sourced else ():
        levels, target = list(space.discrete_choices.get(column, ())), space.target_values[column]
        arguments["fidelity_feature"] = column
        if kind._fidelity == "number":
            arguments["target_fidelity"] = target
        elif levels == list(range(int(target) + 1)):
            arguments["num_sources"] = len(levels)
        else:
            raise InputError(
                f"{kind.__name__} needs the fidelity as a ChoiceParameter of names or of 0 .. L-1, "
                "with the last as its target. For other numbers, use ContinuousCoKriging."
            )
    return {k: v for k, v in arguments.items() if v is not None and k != "fidelity_features"}


# If Ax came first, this runs before the package has imported its models.
for _module in iter_modules(models.__path__):
    import_module(f"{models.__name__}.{_module.name}")
for _kind in STORABLE:
    if issubclass(_kind, Model):
        register_model(_kind)
