"""A learner's settings, checked and turned into a domain, sources, aims and a rule."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, box_of
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.training import by_source
from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance
from mfgp_torch.design.aims import Aims, check_direction
from mfgp_torch.design.botorch_rule import BoTorchRule, cannot_weigh
from mfgp_torch.design.bounds import Bounds
from mfgp_torch.design.domain import Box, Choices, Domain, logarithmic_inputs
from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.improvement import ImprovementRule
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.design.linear import LinearConstraints
from mfgp_torch.design.rules import ContourRule, IntegratedVarianceRule, MaxVarianceRule
from mfgp_torch.design.situation import Rule
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.records import Record

AIMS = ("direction", "constraints", "ref_point", "threshold", "objective")
_RULES: dict[str, Callable[[], Rule]] = {
    "max_variance": MaxVarianceRule,
    "integrated_variance": IntegratedVarianceRule,
    "optimize": ImprovementRule,
    "contour": ContourRule,
}
_NAMES: dict[type, str] = {
    MaxVariance: "max_variance",
    IntegratedVarianceReduction: "integrated_variance",
}


class Policy:
    """The checked settings of an `ActiveLearner`, which documents them.

    Args:
        outputs: None until a study without data has its first result.

    Attributes:
        values: The sources that the rule chooses among.
        optimising: Whether the study has an objective or a constraint that a run can lack.
        settings: Those that build this policy again, in a form that a file can hold.
    """

    def __init__(self, layout: PointLayout, outputs: Columns | None, settings: Record) -> None:
        tables = ("choices", "bounds", "costs")
        settings = {k: v if k in tables else _plain(v) for k, v in settings.items()}
        self.outputs, self.settings = outputs, settings
        self.repeats, self.seed = settings["repeats"], whole_number(settings["seed"], "seed", 0)
        self.layout = replace(
            layout,
            choosing=settings["costs"] is not None and layout.column is not None,
            as_frame=settings["as_frame"],
            integers=_positions(layout.inputs, settings, "integers"),
        )
        self.fidelities = self._fidelities()
        self.values = self.fidelities.values if self.layout.choosing else [self.fidelities.accurate]
        self.domain = self._domain()
        self.rule = self._rule()
        check_direction(settings["direction"], settings["objective"])
        self.aims = None
        if outputs is not None:
            self.aims = Aims(outputs, settings["as_frame"], **{k: settings[k] for k in AIMS})
            self.settings |= self.aims.arguments

    def _fidelities(self) -> Fidelities:
        costs, layout = self.settings["costs"], self.layout
        if callable(costs):
            costs = partial(_user_costs, costs, layout)
        else:
            costs = self.settings["costs"] = _plain(by_source(costs, "costs", layout.sources))
        fidelities = Fidelities(layout, costs, self.settings["fidelities"])
        if layout.continuous:
            self.settings["fidelities"] = fidelities.values
        return fidelities

    def _domain(self) -> Domain:
        settings, layout = self.settings, self.layout
        constraints = settings["inequality_constraints"], settings["equality_constraints"]
        linear = LinearConstraints(*constraints, layout.inputs, layout.device)
        named = _positions(layout.inputs, settings, "log_inputs")
        if settings["choices"] is None:
            bounds = Bounds.read(settings["bounds"], layout.inputs, layout.device)
            settings["bounds"] = bounds
            return Box(bounds, linear, logarithmic_inputs(layout, bounds.box, named), layout)
        if layout.integers:
            raise InputError("integers goes with bounds; choices are taken as they are.")
        name = "choices (without a source column)"
        points = layout.inputs.read(settings["choices"], name, layout.device)
        logarithmic = logarithmic_inputs(layout, box_of(points), named) if len(points) else []
        choices = Choices(points, linear, logarithmic)
        settings["choices"] = choices.points
        return choices

    def _rule(self) -> Rule:
        settings = self.settings
        acquisition, threshold = settings["acquisition"], settings["threshold"]
        stated = any(settings[name] is not None for name in AIMS)
        if acquisition is None:
            learning = "max_variance" if settings["costs"] is None else "integrated_variance"
            aiming = "optimize" if threshold is None else "contour"
            acquisition = aiming if stated else learning
        settings["acquisition"] = acquisition
        self.optimising = settings.setdefault("optimising", stated or acquisition == "optimize")
        if isinstance(acquisition, type):
            acquisition = _NAMES.get(acquisition, acquisition)
        if (acquisition == "contour") != (threshold is not None):
            raise InputError("acquisition='contour' and threshold go together.")
        if callable(acquisition) and not isinstance(acquisition, AcquisitionFunction):
            return BoTorchRule(acquisition)
        if not isinstance(acquisition, str) or acquisition not in _RULES:
            raise InputError(
                f"acquisition must be one of {list(_RULES)}, a BoTorch acquisition class, or a "
                "function from a model to an acquisition function: each refit needs a new one."
            )
        if acquisition == "max_variance" and len(self.values) > 1:
            raise InputError(cannot_weigh("maximum variance"))
        return _RULES[acquisition]()

    def rows(self, X: ArrayLike, name: str) -> Tensor:
        """A user's points as rows; at the accurate source if they name none."""
        return self.layout.for_model(X, name, self.fidelities.accurate)

    def shown(self, rows: Tensor) -> ArrayLike:
        return self.layout.shown(self.layout.for_user(rows))


def _user_costs(
    costs: Callable[[ArrayLike], ArrayLike], layout: PointLayout, rows: Tensor
) -> ArrayLike:
    return costs(layout.shown(layout.for_user(rows)))


def _positions(inputs: Columns, settings: Record, name: str) -> list[int]:
    given = () if settings[name] is None else np.array(settings[name], object, ndmin=1)
    return sorted({inputs.position(each, name) for each in given})


def _plain(value: ArrayLike) -> ArrayLike:
    """A copy of a setting in lists and numbers, which a file can hold."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
