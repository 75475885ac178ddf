"""The rule that picks the next batch. It keeps no state between batches."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_acqf_mixed
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.design.acquisition import (
    IntegratedVarianceReduction,
    MaxVariance,
    build_acquisition,
)
from mfgp_torch.design.domain import Box, Choices
from mfgp_torch.design.fidelities import Fidelities, measured_rows
from mfgp_torch.design.goal import Goal
from mfgp_torch.design.improvement import CostAwareImprovement
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.design.model import kriging_believer
from mfgp_torch.errors import InputError

Acquisition = str | Callable[..., AcquisitionFunction]

_NAMES = ("max_variance", "integrated_variance", "optimize")
_GOAL = ("direction", "constraints", "ref_point")
_MOST_INTEGRATION_POINTS = 1024
_STARTS = 8
_ACCURATE_SHARE = 0.25


def check_count(value: int, name: str, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} is {value!r}; pass a whole number, {least} or more.")


def check_limits(steps: int | None, q: int, budget: Any, target: Any, outputs: int) -> None:
    """Raise unless these arguments of `run` describe a loop that ends."""
    if steps is None and budget is None and target is None:
        raise InputError("run would never end; pass steps, budget or target_variance.")
    check_count(q, "q", 1)
    check_count(steps or 0, "steps", 0)
    for name, value, count in ("budget", budget, 1), ("target_variance", target, outputs):
        numbers = as_tensor(0 if value is None else value, name)
        if numbers.numel() not in (1, count) or not (numbers >= 0).all():
            raise InputError(f"{name} is {value!r}; pass a number, 0 or more.")


class Policy:
    """The checked settings of an `ActiveLearner`, which documents them.

    Attributes:
        arguments: The keyword arguments that build this policy again.
    """

    def __init__(self, model: Any, settings: dict[str, Any]) -> None:
        choices, bounds = settings.pop("choices"), settings.pop("bounds")
        costs, acquisition, integers = (settings[k] for k in ("costs", "acquisition", "integers"))
        if (choices is None) == (bounds is None):
            raise InputError("Pass exactly one of choices (N x d points) and bounds (2 x d).")
        if choices is not None and integers is not None:
            raise InputError("integers goes with bounds; choices are taken as they are.")
        goal = {name: settings[name] for name in _GOAL}
        if acquisition is None:
            acquisition = "max_variance" if costs is None else "integrated_variance"
            acquisition = "optimize" if any(v is not None for v in goal.values()) else acquisition
        built = isinstance(acquisition, AcquisitionFunction)
        if built or not (callable(acquisition) or acquisition in _NAMES):
            raise InputError(
                f"acquisition must be one of {_NAMES}, a BoTorch acquisition class, or a "
                "function from a model to an acquisition function: each refit needs a new one."
            )
        check_count(settings["seed"], "seed", 0)
        self.acquisition, self.repeats, self.seed = (
            acquisition,
            settings["repeats"],
            settings["seed"],
        )
        self.goal = _plain(Goal(model, **goal).arguments)
        self.layout = PointLayout(model, costs is not None, settings["as_frame"], integers)
        priced = partial(self._user_costs, costs) if callable(costs) else costs
        self.fidelities = Fidelities(model, priced, settings["fidelities"])
        self.values = self.fidelities.values if costs is not None else [self.fidelities.accurate]
        plain = {k: _plain(v) for k, v in settings.items()}
        linear = {k: plain[k] for k in ("inequality_constraints", "equality_constraints")}
        kind, where = (Choices, choices) if bounds is None else (Box, bounds)
        self.domain = kind(where, self.layout, linear)
        self.fidelities.box = self.fidelities.rows(self.domain.points).aminmax(dim=0)
        self.arguments = plain | self.goal | self.domain.arguments | {"acquisition": acquisition}
        if self.fidelities.continuous:
            self.arguments["fidelities"] = self.fidelities.values

    def _user_costs(self, costs: Callable[[Any], ArrayLike], rows: Tensor) -> ArrayLike:
        return costs(self.layout.shown(self.layout.for_user(rows)))

    @contextmanager
    def seeded(self, model: Any) -> Iterator[None]:
        """Seed the global generators, from which BoTorch draws, and restore them afterwards.

        The seed depends only on the data's size, so a resumed loop repeats the original.
        """
        device, seed = self.layout.device, self.seed * 1_000_003 + len(measured_rows(model))
        devices = [device] if device.type == "cuda" and torch.cuda.is_available() else []
        with torch.random.fork_rng(devices, device_type="cuda"):
            torch.default_generator.manual_seed(int(seed))
            for each in devices:
                torch.cuda.default_generators[each.index].manual_seed(int(seed))
            yield

    def choose(
        self, model: Any, q: int, pending: Tensor, budget: float = math.inf, accurate: bool = False
    ) -> Tensor:
        """Pick up to `q` rows within `budget`, each as if the earlier ones had been measured.

        `pending` and the result are laid out as `train_X`. `accurate` rules out cheap runs.
        """
        measured, batch = measured_rows(model), pending[:0]
        values = [self.fidelities.accurate] if accurate else self.values
        with self.seeded(model):
            while len(batch) < q:
                left = (budget - float(self.fidelities.cost(batch).sum())) * (1 + 1e-9)
                taken = torch.cat([pending, batch])
                avoid = taken if self.repeats else torch.cat([taken, measured])
                function = self._build(kriging_believer(model, taken), values, left)
                if isinstance(function, OneShotAcquisitionFunction):
                    row = self._one_shot(function, values, left)
                else:
                    row = self._best(function, values, avoid, left)
                if len(row) == 0:
                    break
                batch = torch.cat([batch, row.detach()])
        return batch

    def _best(self, function: Any, values: list[Any], avoid: Tensor, left: float) -> Tensor:
        """The best row that is free and can be paid for, or no row."""
        fidelities, found, starts = self.fidelities, {}, self.domain.points[:0]
        if improving := isinstance(function, CostAwareImprovement):
            starts = fidelities.inputs(measured_rows(function.model))
            starts = torch.cat([function.goal.best(starts, 0.5)[0], starts[-_STARTS:]])
        screening = improving and len(values) > 1 and self._may_screen(function.model, values)
        for value in sorted(values, key=lambda each: each != fidelities.accurate):
            # A cheap run is of use to an optimiser only with an accurate one after it.
            cheap = improving and value != fidelities.accurate
            if cheap and function.margin is None:
                break
            score = partial(self._score, function, value)
            x, scores = self.domain.search(score, function._log, starts)
            rows, taken = fidelities.rows(x, value), avoid[fidelities.is_at(avoid, value)]
            price = fidelities.cost(rows) + (fidelities.cost(fidelities.rows(x)) if cheap else 0)
            keep = self.domain.free(x, fidelities.inputs(taken)) & (price <= left)
            if keep.any():
                x, scores = x[keep], scores[keep].nan_to_num(-math.inf)
                found[value] = scores.max(), rows[keep][[int(scores.argmax())]]
                if screening and not cheap:
                    function.set_bar(x, scores)
                    starts = torch.cat([starts, x[scores.argsort()[-_STARTS:]]])
        ranked = [found[value] for value in values if value in found]
        return max(ranked, key=lambda pair: pair[0])[1] if ranked else avoid[:0]

    def _may_screen(self, model: Any, values: list[Any]) -> bool:
        """Whether to offer cheap runs. A model that trusts them fully would choose no others."""
        rows, fidelities = measured_rows(model), self.fidelities
        spent = {v: self._price(v) * int(fidelities.is_at(rows, v).sum()) for v in values}
        return _ACCURATE_SHARE * sum(spent.values()) <= spent[fidelities.accurate]

    def _price(self, value: float) -> float:
        points = self.domain.points[:_MOST_INTEGRATION_POINTS]
        return float(self.fidelities.cost(self.fidelities.rows(points, value)).mean())

    def _score(self, function: AcquisitionFunction, value: float, x: Tensor) -> Tensor:
        return function(self.fidelities.rows(x, value).unsqueeze(1))

    def _one_shot(self, function: AcquisitionFunction, values: list[Any], left: float) -> Tensor:
        """These search over their own fantasy points too, so BoTorch must see them unwrapped."""
        box, rows, column = self.domain, self.fidelities.rows, self.fidelities.column
        if not isinstance(box, Box) or box.integers or box.listed or box.constraints:
            raise InputError(
                f"{type(function).__name__} needs plain bounds, with no integers, categories or "
                "linear constraints. Pass acquisition='optimize' for those."
            )
        values = [v for v in values if self.fidelities.cost(rows(box.points, v)).max() <= left]
        if not values:
            return rows(box.bounds[:0])
        ends = [rows(box.bounds[:1], min(values)), rows(box.bounds[1:], max(values))]
        fixed = [{} if column is None else {column: value} for value in values]
        return optimize_acqf_mixed(function, torch.cat(ends), 1, 4, fixed, raw_samples=64)[0]

    def _build(self, model: Any, values: list[float], left: float) -> AcquisitionFunction:
        points, fidelities = self.domain.points, self.fidelities
        if len(points) > _MOST_INTEGRATION_POINTS:
            generator = torch.Generator().manual_seed(0)
            order = torch.randperm(len(points), generator=generator, device="cpu")
            points = points[order[:_MOST_INTEGRATION_POINTS]]
        if self.acquisition == "optimize":
            # A design that cheap runs have found can be confirmed later, so it sets the level to
            # beat; otherwise accurate runs would be spent on records that are soon broken.
            measured = fidelities.accurate_points(model)
            if len(values) > 1 and len(measured) and left >= sum(map(self._price, values)):
                measured = fidelities.inputs(measured_rows(model))
            goal = Goal(model, **self.goal)
            return CostAwareImprovement(model, goal, fidelities, points, measured)
        if self.acquisition in ("integrated_variance", IntegratedVarianceReduction):
            return IntegratedVarianceReduction(model, points, fidelities.cost)
        factory = MaxVariance if isinstance(self.acquisition, str) else self.acquisition
        minimize = self.goal["direction"] == ["minimize"]
        function = build_acquisition(factory, model, points, fidelities, minimize)
        improvement = hasattr(function, "best_f") or hasattr(function, "X_baseline")
        if len(self.values) > 1 and (improvement or isinstance(function, MaxVariance)):
            raise InputError(
                f"acquisition is {type(function).__name__}, which cannot weigh one source against "
                "another. Leave out costs to measure the top source, or pass 'optimize'."
            )
        return function


def _plain(value: Any) -> Any:
    """A copy of a setting in lists and numbers, which a file can hold."""
    if isinstance(value, dict):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
