"""A learner's checked settings, and its points as its user has them and as its model has them.

A user's points have the source last if the learner chooses it, and otherwise have none. A model's
points are called rows, and are laid out as `train_X`. Inputs alone are called `x`.
"""

from collections.abc import Mapping, Sized

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_sources, as_tensor, box_of
from mfgp_torch.data.cells import as_table
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.distributions import UncertainInputs
from mfgp_torch.data.training import by_source
from mfgp_torch.design.aims import AIMS, check_direction
from mfgp_torch.design.bounds import Scale, read_bounds
from mfgp_torch.design.domain import Box, Choices
from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.linear import LinearConstraints
from mfgp_torch.design.start import ColdStart
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.models.model import Model
from mfgp_torch.records import Record


class Policy:
    """The settings of an `ActiveLearner`, which documents them.

    Attributes:
        model: That of the first output, as it was when the policy was made.
        settings: Those that build this policy again, in a form that a file can hold.
        columns: Those of a user's points.
        values: The sources that the rule chooses among.
        optimising: Whether the study has an objective or a constraint that a run can lack.
    """

    def __init__(self, model: Model | ColdStart, settings: Record) -> None:
        tables = ("choices", "bounds", "listed", "costs", "inputs", "quantiles")
        settings = self.settings = {k: v if k in tables else _plain(v) for k, v in settings.items()}
        whole_number(settings["seed"], "seed", 0)
        check_direction(settings["direction"], settings["objective"])
        place = settings["bounds"] if settings["choices"] is None else settings["choices"]
        place = place if isinstance(model, ColdStart) else model.train_targets
        self.model = model
        self.device = place.device if isinstance(place, Tensor) else torch.device("cpu")

        costs, column = settings["costs"], model.fidelity_feature
        self.order = sorted(range(len(model.columns)), key=lambda k: k == column)
        self.inputs = model.columns.without(column)
        self.source_last = Columns(model.columns[k] for k in self.order)
        self.columns = self.inputs if costs is None else self.source_last
        self._integers = self._positions("integers")

        if not callable(costs):
            settings["costs"] = _plain(by_source(costs, "costs", model.sources))
        prices = self._user_costs if callable(costs) else settings["costs"]
        self.fidelities = Fidelities(model, prices, settings["fidelities"])
        if self.fidelities.continuous:
            settings["fidelities"] = self.fidelities.values
        self.values = [self.fidelities.accurate] if costs is None else self.fidelities.values
        self.domain = self._domain()

        if (given := settings.pop("inputs", None)) is not None:
            if settings["threshold"] is None:
                raise InputError("inputs weights the search for a contour; pass threshold too.")
            uncertain = UncertainInputs(self.inputs, given, "inputs", self.device)
            settings["quantiles"] = uncertain.quantile_table()

        stated = any(settings[name] is not None for name in AIMS)
        if settings["acquisition"] is None:
            learning = "max_variance" if costs is None else "integrated_variance"
            aiming = "optimize" if settings["threshold"] is None else "contour"
            settings["acquisition"] = aiming if stated else learning
        optimising = stated or settings["acquisition"] == "optimize"
        self.optimising = settings.setdefault("optimising", optimising)

    def _positions(self, name: str) -> list[int]:
        given = () if self.settings[name] is None else np.array(self.settings[name], object).ravel()
        return sorted({self.inputs.position(each, name) for each in given})

    def _user_costs(self, rows: Tensor) -> ArrayLike:
        return self.settings["costs"](self.shown(rows))

    def _domain(self) -> Box | Choices:
        settings, inputs, device = self.settings, self.inputs, self.device
        constraints = settings["inequality_constraints"], settings["equality_constraints"]
        linear = LinearConstraints(*constraints, inputs, device)
        if settings["choices"] is None:
            if "listed" not in settings:
                read = read_bounds(settings["bounds"], inputs, self._integers, device)
                settings["bounds"], settings["listed"] = read
            box, ensemble = settings["bounds"], getattr(self.model, "ensemble", None)
            scale = Scale(box, self._logarithmic(box))
            return Box(
                scale, settings["listed"], self._integers, linear, ensemble, settings["seed"]
            )
        if self._integers:
            raise InputError("integers goes with bounds; choices are taken as they are.")
        points = inputs.read(settings["choices"], "choices (without a source column)", device)
        points = points.detach()[linear.hold(points)]
        if len(points) == 0:
            raise InputError("choices is empty, or none is allowed; pass points to measure.")
        settings["choices"], box = points, box_of(points)
        return Choices(Scale(box, self._logarithmic(box)), points, linear, settings["seed"])

    def _logarithmic(self, box: Tensor) -> list[int]:
        """The inputs that `log_inputs` names, and those that the model takes the logarithm of."""
        found, model = self._positions("log_inputs"), self.model
        for k, column in enumerate(self.inputs):
            positive = column.kind == "number" and box[0, k] > 0
            if k in found and not positive:
                raise InputError(f"log_inputs holds column {k}; it has to be a number above zero.")
            if positive and 1.01 * box[0, k] < box[1, k] and not isinstance(model, ColdStart):
                known = model.train_inputs[0]
                rows = known[:1].repeat(3, 1) if len(known) else known.new_zeros(3, known.shape[1])
                rows[:, self.order[k]] = torch.cat([box[:, k], box[:, k].prod(0, True).sqrt()])
                lower, upper, middle = model.transform_inputs(rows)
                if ((lower + upper) / 2 - middle).norm() < 1e-6 * (upper - lower).norm():
                    found.append(k)
        return sorted(set(found))

    def rows(self, X: ArrayLike, name: str) -> Tensor:
        """Check a user's points and lay them out as rows; at the accurate source by default."""
        if isinstance(X, Sized) and getattr(X, "ndim", 1) != 0 and not len(X):
            return self.fidelities.rows(self.domain.points[:0])
        if len(self.columns) == len(self.inputs) and not self.has_source(X, name):
            return self.fidelities.rows(self.inputs.read(X, name, self.device).detach())
        X = self.source_last.read(X, f"{name} (with the source last)", self.device).detach()
        if not self.fidelities.continuous:
            as_sources(X[:, -1], name, len(self.model.sources))
        rows = X[:, np.argsort(self.order)]
        return rows if isinstance(self.model, ColdStart) else self.model._checked(rows)

    def has_source(self, X: ArrayLike, name: str) -> bool:
        """Whether a user's points come with a source column."""
        if self.fidelities.column is None:
            return False
        table, columns = as_table(X, name), self.source_last
        if table is None:
            return as_tensor(X, name).shape[1:] == (len(columns),)
        unnamed = columns[-1].name is None or table.names is None
        return bool(table.find(columns.names[-1])) or (unnamed and len(table.cells) == len(columns))

    def for_user(self, rows: Tensor, with_source: bool = False) -> Tensor:
        return rows[:, self.order if with_source else self.order[: len(self.columns)]]

    def shown(self, rows: Tensor, columns: Columns | None = None) -> ArrayLike:
        """Rows in the form that the user asked for. `columns` may leave out the source."""
        columns = columns or self.columns
        X = rows[:, self.order[: len(columns)]]
        if not self.settings["as_frame"]:
            return X
        return columns.to_frame(X).astype({columns.names[k]: int for k in self._integers})


def _plain(value: ArrayLike) -> ArrayLike:
    """A copy of a setting in lists and numbers, which a file can hold."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
