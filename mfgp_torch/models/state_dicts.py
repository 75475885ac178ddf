"""A model's state dict, which may be loaded into one of more rows, sources or categories."""

import re

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from mfgp_torch.errors import warn
from mfgp_torch.fitting.state import FitState
from mfgp_torch.records import StateDict
from mfgp_torch.storage.upgrades import upgrade_state_dict

_GIVEN = re.compile(r"identified|^outcome_|ensemble\.(field|loadings|weights)|perturb")
"""Buffers that hold a model's own data and arguments, which another's state must not replace."""
_GROWING = re.compile(
    r"^covar_module.*(kernels\.[1-9](?!.*(spherical|ratio|share))|moves|anchors|ranks|rho|weights)"
    r"|raw_((gradient_)?noise|scale|correlation)$|^mean_module\.(centres|spreads|coefficients)"
)
"""What the default prior has more of as the rows bring new sources, categories or fidelities."""
_FIT = "fit_state."
"""What the keys of a fit's state begin with in a state dict."""


def state_entries(state: FitState, prefix: str, device: torch.device) -> StateDict:
    return {prefix + _FIT + name: tensor for name, tensor in state.tensors(device).items()}


def pop_state(state_dict: StateDict, prefix: str, own: FitState, like: Tensor) -> FitState:
    """Take a fit's state out of a state dict, to replace a model's `own`."""
    upgrade_state_dict(state_dict, prefix, _FIT)
    keys = [key for key in state_dict if key.startswith(prefix + _FIT)]
    tensors = {k.removeprefix(prefix + _FIT): state_dict.pop(k).to(like, copy=True) for k in keys}
    tensors.setdefault("plan", like.new_tensor(own.plan))
    try:
        return FitState.from_tensors(tensors, own.result)
    except KeyError:  # A script has filtered the dict, and half a sample is of no use.
        return own.single_fit()


def keep_own(model: Module, state_dict: StateDict, prefix: str, default_kernels: bool) -> None:
    """Put the model's own tensors into the state dict, wherever they have to stay."""
    own, unmatched = model.state_dict(keep_vars=True), []
    theirs = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
    for key in sorted(own.keys() | theirs.keys()):
        alike = key in own and key in theirs and own[key].shape == theirs[key].shape
        if not alike and default_kernels and _GROWING.search(key):
            unmatched.append(key)
        elif not alike and key.startswith("outcome_"):
            continue  # The hyperparameters are in other units, which torch then reports.
        elif isinstance(own.get(key), Parameter) or not _GIVEN.search(key):
            continue
        state_dict.pop(prefix + key, None)
        if key in own:
            state_dict[prefix + key] = own[key]
    if unmatched:
        message = f"The state is of other sources or categories, so {unmatched[0]} and the like"
        warn(f"{message} were not loaded; call fit().")
