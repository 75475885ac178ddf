"""Bring what formats 1 and 2 stored up to the current format. Only old files need any of this."""

import json
import re
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from mfgp_torch.records import Record, StateDict

_FIELDS = {"reach": "input_scaling", "spare": "inflation", "link": "parameters"}
_SINGLE = {"state": "optimum", "widens": "inflates", "doubts": "shape_deviations"}
_LINEAR, _NONLINEAR = 0.0, 2.0
"""Their positions among the structures. The others had the covariance of the first."""
UNCHECKED = [1.0, -1.0]
"""The widening and the error of a PDE's solution that was saved without them."""
_STATE_TO_ARGUMENTS = ("nested", "positive", "mean_as_member", "selection", "given_points")


def upgrade(content: object) -> None:
    """Rewrite a file's plain content in place. A current record has nothing to match."""
    records = list(_records(content, set()))
    for record in records:
        if "row_sources" in record and "fit_state" not in record:
            _upgrade_model(record)
    for record in records:
        if record.get("class") == "Ensemble" and record.get("labels"):
            record["labels"].pop("footprints", None)
        if record.get("class") == "CoPhIK" and "tracking" not in record["state"]:
            record["state"] |= {"tracking": None, "typical": None}
        if record.get("class") == "pde.Solution":
            record.setdefault("checks", record["report"].new_tensor(UNCHECKED))


def upgrade_state_dict(state_dict: StateDict, prefix: str, fit: str) -> None:
    """Move an old model's samples and plan under the key `fit`, which follows its `prefix`."""
    old = [key for key in state_dict if key.startswith(f"{prefix}averaged.")]
    tensors = _fit_state({key.rpartition(".")[2]: state_dict.pop(key) for key in old})
    if f"{prefix}plan" in state_dict:
        tensors["plan"] = state_dict.pop(f"{prefix}plan")
    state_dict.pop(f"{prefix}given_points", None)
    state_dict.update({prefix + fit + name: tensor for name, tensor in tensors.items()})


def _records(value: object, seen: set[int]) -> Iterator[Record]:
    if isinstance(value, dict | list) and id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, dict):
            yield value
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item, seen)


def _upgrade_model(record: Record) -> None:
    state, others = record["state"], record.pop("other_arguments", None)
    arguments = {"average": True, **json.loads(others or "{}"), **record["arguments"]}
    if not isinstance(arguments.get("noise"), int | float):
        arguments["noise"] = None
    if record["class"] == "CoPhIK":
        # Format 1 always let Algorithm 1 take the mean, and learned no taper.
        arguments["mean_as_member"], arguments["average"] = True, record["arguments"].get("average")
        arguments["taper"] = arguments["ensemble"].get("taper_kernel") is not None
        record["covar_module"] += state.pop("others", [])
    arguments |= {name: state.pop(name) for name in _STATE_TO_ARGUMENTS if name in state}
    if arguments.get("method") == "marginal":
        arguments["mean_as_member"] = False
    if "blackbox_noise" in arguments:
        state["blackbox_noise"] = arguments["blackbox_noise"]
    averaged = {k: v for k, v in state.pop("averaged", {}).items() if k != "class"}
    plan = state.pop("plan", torch.zeros(2, device="cpu"))
    record["fit_state"] = _fit_state(averaged) | {"plan": plan}
    record["fit_result"] = state.pop("fit_result", None)
    # Without its arguments, only the saved kernel says how a model was built.
    record["changed"], record["replaced"] = [], [] if others else ["covar_module"]
    record["arguments"], record["sums"] = arguments, _sums(arguments)
    if "columns" not in record:
        width, source = arguments["train_X"].shape[1], arguments.get("fidelity_feature")
        record["columns"] = [{"kind": "source"} if i == source else {} for i in range(width)]
    absent: Record = {
        "outputs": [{}],
        "picked": {},
        "input_transform": None,
        "outcome_transform": None,
    }
    for name, value in (absent | {"transforms_data": False}).items():
        record.setdefault(name, value)


def _fit_state(averaged: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Format 2 ended each name with its source's number, and told a structure by its numbers."""
    found = {new: averaged[old] for old, new in _SINGLE.items() if old in averaged}
    for key, tensor in averaged.items():
        if match := re.fullmatch(r"([a-z]+)(\d+)", key):
            found[f"{match[2]}.{_FIELDS.get(match[1], match[1])}"] = tensor
    for index in range(sum(key.startswith("weights") for key in averaged)):
        parameters = found[f"{index}.parameters"]
        found[f"{index}.reach"] = parameters.new_tensor(torch.inf)
        curved = parameters[:, :3].any(-1).to(parameters)
        found[f"{index}.structures"] = _LINEAR + curved * (_NONLINEAR - _LINEAR)
        aliased = found.pop(f"{index}.blind", parameters.new_empty(0, 8))
        found[f"{index}.aliased_inputs"], found[f"{index}.aliased_weights"] = aliased.split(
            [2, 6], 1
        )
    return found


def _sums(arguments: Record) -> list[list[Tensor] | None] | None:
    """Format 2 kept footprints in the ensemble, and marked a row in the last bits of an input."""
    footprints = (arguments.get("ensemble", {}).get("labels") or {}).get("footprints")
    if not footprints:
        return None
    X = arguments["train_X"] = arguments["train_X"].clone()
    sums: list[list[Tensor] | None] = [None] * len(X)
    tagged = X.clone()
    for number, (points, weights) in enumerate(footprints["parts"], 1):
        tag = points[0].clone()
        tag[0] += (2.0**-46 * tag[0].abs() + 1e-200) * number
        for row in (tagged == tag).all(-1).nonzero()[:, 0].tolist():
            X[row], sums[row] = points[0], [points, weights]
    return sums
