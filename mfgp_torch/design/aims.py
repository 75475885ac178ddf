"""What a user asks of a study's outputs, checked against their names."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.columns import Columns
from mfgp_torch.design.runs import Run
from mfgp_torch.errors import InputError
from mfgp_torch.records import Record

Direction: TypeAlias = str | Sequence[str | None] | Mapping[int | str, str]
Limits: TypeAlias = Mapping[int | str, tuple[float | None, float | None]]
Threshold: TypeAlias = float | Mapping[int | str, float]
Derived: TypeAlias = Callable[[ArrayLike], ArrayLike]

AIMS = ("direction", "constraints", "ref_point", "threshold", "objective")
SIGNS = {"maximize": 1.0, "minimize": -1.0}

T = TypeVar("T")


class Aims:
    """Those of a learner's settings that `AIMS` lists.

    Attributes:
        objectives: The outputs that are objectives; none if the objective is derived from them.
        signs: For each objective, 1 to raise it and -1 to lower it.
        limits: For each output, its lower and upper limits, or None.
        thresholds: For each output, the value whose crossing is sought, or None.
    """

    def __init__(self, outputs: Columns, settings: Record) -> None:
        direction, constraints, ref_point, threshold, self.function = map(settings.get, AIMS)
        self.outputs, self.as_frame = outputs, settings["as_frame"]
        self.limits = _for_each_output(outputs, constraints or {}, "constraints")
        for pair in self.limits:
            if pair is not None and not _is_range(pair):
                raise InputError(
                    f"constraints holds {pair!r}; pass (lower, upper). One may be None, and for a "
                    "target value they are equal."
                )
        if self.function is not None:
            self.objectives, self.signs = [], [SIGNS[direction or "maximize"]]
        else:
            if direction is None or isinstance(direction, str):
                free = [k for k, pair in enumerate(self.limits) if pair is None]
                direction = dict.fromkeys(free or range(len(outputs)), direction or "maximize")
            listed = _for_each_output(outputs, direction, "direction")
            self.objectives = [k for k, each in enumerate(listed) if each]
            self.signs = [SIGNS[each] for each in listed if each]
        self.ref_point = self._ref_point(ref_point, direction)
        self.thresholds = [] if threshold is None else self._thresholds(threshold)

    def _ref_point(self, point: ArrayLike | None, direction: Direction | None) -> ArrayLike | None:
        order = [*map(self.outputs.position, direction)] if isinstance(direction, Mapping) else []
        if isinstance(point, Mapping):
            listed = _for_each_output(self.outputs, point, "ref_point")
            point = [listed[k] for k in self.objectives if listed[k] is not None]
        elif point is not None and order != sorted(order):
            raise InputError("direction reorders the outputs, so pass ref_point as a dictionary.")
        if point is not None and (len(self.signs) < 2 or np.shape(point) != (len(self.signs),)):
            raise InputError("ref_point takes one number for each of two or more objectives.")
        return point

    def _thresholds(self, given: ArrayLike) -> list[float | None]:
        by_output = given if isinstance(given, Mapping | list) else [given]
        listed = _for_each_output(self.outputs, by_output, "threshold")
        numbers = as_tensor([each for each in listed if each is not None], "threshold")
        if not len(numbers) or not numbers.isfinite().all():
            raise InputError(f"threshold is {given!r}; pass a number, or a dictionary by output.")
        return listed

    def derived(self, Y: Tensor) -> Tensor:
        """The user's objective of `... x m` physical values."""
        assert self.function is not None
        flat = Y.reshape(-1, Y.shape[-1])
        given: ArrayLike = flat.clone()
        if self.outputs.named:
            named = dict(zip(self.outputs.names, given.T, strict=True))
            given = self.outputs.to_frame(flat) if self.as_frame else named
        try:
            with np.errstate(all="ignore"):
                values = as_tensor(self.function(given), "The result of objective", Y.device)
        except (LookupError, AttributeError) as error:
            has = self.outputs.names if self.outputs.named else f"N x {len(self.outputs)} values"
            raise InputError(f"objective failed with {error!r}; it is given {has}.") from error
        if values.shape not in ((len(flat),), (len(flat), 1)):
            raise InputError(
                f"objective returned the shape {tuple(values.shape)} for {len(flat)} rows of "
                "outputs; return one number for each row, as y[:, 0] / y[:, 1] does."
            )
        return values.reshape(Y.shape[:-1])

    def unmet(self, run: Run) -> bool:
        """Whether a run that has ended lacks an output that the aims depend on."""
        assert run.values is not None
        needed = [k for k, pair in enumerate(self.limits) if pair or k in self.objectives]
        needed = [k for k, each in enumerate(self.thresholds) if each is not None] or needed
        undefined = self.function is not None and not self.derived(run.values).isfinite()
        return undefined or bool(run.values[needed].isnan().any())


def check_direction(direction: Direction | None, objective: Derived | None) -> None:
    """Check what can be checked before the outputs are known."""
    given = direction.values() if isinstance(direction, Mapping) else direction
    words = [given or "maximize"] if given is None or isinstance(given, str) else list(given)
    if not any(words) or any(each not in (*SIGNS, None) for each in words):
        raise InputError(f"direction holds {words}; pass 'maximize' or 'minimize'.")
    if objective is not None and not (callable(objective) and isinstance(direction, str | None)):
        raise InputError("objective takes a function of the outputs, and direction then one word.")


def _for_each_output(
    outputs: Columns, given: Mapping[int | str, T] | Sequence[T | None], name: str
) -> list[T | None]:
    if isinstance(given, Mapping):
        found = {outputs.position(k, f"A key of {name}"): v for k, v in given.items()}
        return [found.get(k) for k in range(len(outputs))]
    if not isinstance(given, Sequence) or len(given) != len(outputs):
        raise InputError(f"{name} must be a dictionary, or list all {len(outputs)} outputs.")
    return list(given)


def _is_range(pair: ArrayLike) -> bool:
    if np.shape(pair) != (2,):
        return False
    return (-np.inf if pair[0] is None else pair[0]) <= (np.inf if pair[1] is None else pair[1])
