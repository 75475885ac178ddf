"""The rule that picks the next batch. It keeps no state between batches."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.design.acquisition import (
    IntegratedVarianceReduction,
    MaxVariance,
    as_costs,
    believing,
    build_acquisition,
    sources_of,
)
from mfgp_torch.design.domain import Box, Choices
from mfgp_torch.errors import InputError
from mfgp_torch.models.surrogate import Surrogate

Acquisition = str | Callable[..., AcquisitionFunction]

_NAMES = ("max_variance", "integrated_variance")
_MOST_INTEGRATION_POINTS = 1024


def check_count(value: int, name: str, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} is {value!r}; pass a whole number, {least} or more.")


def check_limits(steps: int | None, q: int, budget: float | None, target: float | None) -> None:
    """Raise unless these arguments of `run` describe a loop that ends."""
    if steps is None and budget is None and target is None:
        raise InputError("run would never end; pass steps, budget or target_variance.")
    check_count(q, "q", 1)
    check_count(steps or 0, "steps", 0)
    for name, value in {"budget": budget, "target_variance": target}.items():
        if value is not None and not (isinstance(value, Real | Tensor) and value >= 0):
            raise InputError(f"{name} is {value!r}; pass a number, 0 or more.")


class Policy:
    """The checked settings of an `ActiveLearner`, which documents them."""

    def __init__(
        self,
        model: Surrogate,
        choices: ArrayLike | None,
        bounds: ArrayLike | None,
        costs: ArrayLike | None,
        acquisition: Acquisition | None,
        repeats: bool,
        seed: int,
    ) -> None:
        if (choices is None) == (bounds is None):
            raise InputError("Pass exactly one of choices (N x d points) and bounds (2 x d).")
        if costs is not None and model.fidelity_feature is None:
            raise InputError("costs chooses among sources, but this model has one; leave it out.")
        if acquisition is None:
            acquisition = "max_variance" if costs is None else "integrated_variance"
        built = isinstance(acquisition, AcquisitionFunction)
        if built or not (callable(acquisition) or acquisition in _NAMES):
            raise InputError(
                f"acquisition must be one of {_NAMES}, a BoTorch acquisition class, or a "
                "function from a model to an acquisition function: each refit needs a new one."
            )
        check_count(seed, "seed", 0)
        X = model.train_inputs[0]
        dim = X.shape[-1] - (model.fidelity_feature is not None)
        self.domain = (
            Choices(choices, dim, X.device) if bounds is None else Box(bounds, dim, X.device)
        )
        self.costs = None if costs is None else as_costs(costs, model)
        self.acquisition, self.repeats, self.seed = acquisition, bool(repeats), int(seed)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build this policy again."""
        names = ("costs", "acquisition", "repeats", "seed")
        return self.domain.arguments | {name: getattr(self, name) for name in names}

    def cost(self, model: Surrogate, X: Tensor) -> float:
        """The cost of rows laid out as `train_X`; without `costs`, their number."""
        return float(len(X) if self.costs is None else self.costs[sources_of(model, X)].sum())

    def choose(self, model: Surrogate, q: int, pending: Tensor, budget: float = math.inf) -> Tensor:
        """Pick up to `q` rows within `budget`, each as if the earlier ones had been measured.

        `pending` and the result are laid out as `train_X`.
        """
        measured, batch = model.train_inputs[0], pending[:0]
        prices = {model.num_sources - 1: 1.0}
        if self.costs is not None:
            prices = dict(enumerate(self.costs.tolist()))
        # BoTorch draws from the global generator. The seed depends only on the data's size, so a
        # resumed loop repeats the original.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed * 1_000_003 + len(measured))
            while len(batch) < q:
                left = budget - self.cost(model, batch)
                sources = [source for source, price in prices.items() if price * (1 - 1e-9) <= left]
                if not sources:
                    break
                taken = torch.cat([pending, batch])
                avoid = taken if self.repeats else torch.cat([taken, measured])
                row = self.domain.best(self._build(believing(model, taken)), sources, avoid)
                if row is None:
                    break
                batch = torch.cat([batch, row.detach()])
        return batch

    def _build(self, model: Surrogate) -> AcquisitionFunction:
        points = self.domain.points
        if len(points) > _MOST_INTEGRATION_POINTS:
            generator = torch.Generator().manual_seed(0)
            order = torch.randperm(len(points), generator=generator, device="cpu")
            points = points[order[:_MOST_INTEGRATION_POINTS]]
        if self.acquisition in ("integrated_variance", IntegratedVarianceReduction):
            return IntegratedVarianceReduction(model, points, self.costs)
        factory = MaxVariance if isinstance(self.acquisition, str) else self.acquisition
        function = build_acquisition(factory, model, points)
        improvement = hasattr(function, "best_f") or hasattr(function, "X_baseline")
        if self.costs is not None and (improvement or isinstance(function, MaxVariance)):
            raise InputError(
                f"acquisition is {type(function).__name__}, which cannot weigh one source against "
                "another. Leave out costs to measure the top source, or leave out acquisition."
            )
        return function
