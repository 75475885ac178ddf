"""The ask and tell loop, which loses no measurement to a failure or a crash."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mfgp_torch import storage
from mfgp_torch.data.arrays import ArrayLike, as_tensor, as_values
from mfgp_torch.data.tables import check_pairing
from mfgp_torch.data.training import by_source
from mfgp_torch.design.domain import Linear
from mfgp_torch.design.fidelities import Costs, measured_rows
from mfgp_torch.design.goal import Direction, Goal, Limits, Recommendation
from mfgp_torch.design.measuring import Measure, outcomes
from mfgp_torch.design.model import StudyModel, as_study_model, each_output
from mfgp_torch.design.policy import Acquisition, Policy, check_count, check_limits
from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.records import Passed, storable

_STATE = ("failed", "_batch", "_values", "_retrying", "_checkpointed_steps", "_origin")


@dataclass(frozen=True, eq=False)
class Step:
    """One batch of measurements, and the top source's variance over the domain after the refit.

    With several outputs, `y` has a column for each, and the variances are lists.
    """

    X: Tensor
    y: Tensor
    cost: float
    mean_variance: Any
    max_variance: Any


@storable("ActiveLearner")
class ActiveLearner:
    """Choose where to measure, and refit the model as the values arrive.

    Points have no source column and stand for the top source, unless `costs` is given: then the
    learner chooses the source too, and it is the last column. Tables are matched by name, and
    inputs and outputs may be named or numbered.

    Args:
        model: A fitted model. It is left as it is; `learner.model` is the current one.
        choices: `N x d` points to choose among.
        bounds: Or `2 x d` lower and upper bounds, or a dictionary from each input to
            `(lower, upper)` or to the categories that it may take (by default, all).
        costs: The cost of one measurement of each source, least accurate first or by label; or a
            function from `N` points, as `ask` gives them, to `N` costs.
        acquisition: `"max_variance"` (the default), `"integrated_variance"` (the default with
            `costs`), `"optimize"` (the default with `direction` or `constraints`), a BoTorch
            acquisition class, or a function from a model to an acquisition function. An argument
            named `best_f` or `X_baseline` is filled from the top source.
        direction: `"maximize"` (the default) or `"minimize"`, for every output that has no
            constraint; or a dictionary from each objective to one of these.
        constraints: A dictionary from an output to its `(lower, upper)` limits; None is no limit.
        ref_point: With several objectives, the worst value of each that is still of interest, as
            a list or a dictionary. By default, just beyond the predicted Pareto front.
        inequality_constraints: As in BoTorch, `(inputs, coefficients, bound)` triples, each of
            which asks that the weighted sum of those inputs be at least `bound`.
        equality_constraints: The same, for sums that equal `bound`.
        integers: The inputs that take whole numbers within `bounds`.
        fidelities: The sources or fidelities that can be measured. By default every source, or
            up to six of a continuous fidelity's values in the data, with its target unless zero.
        as_frame: Whether `ask` and `recommend` give, and `measure` and `costs` get, DataFrames.
        repeats: Whether a point that has been measured may be chosen again.
        seed: Seeds the search. The global random state is left alone.

    Attributes:
        history: A `Step` for each refit.
        failed: Points at which `measure` failed twice. They are not chosen again.
        columns: Describes the learner's points; `columns.to_frame(step.X)` labels them.
    """

    def __init__(
        self,
        model: StudyModel,
        choices: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        costs: Costs | None = None,
        *,
        acquisition: Acquisition | None = None,
        direction: Direction | None = None,
        constraints: Limits | None = None,
        ref_point: ArrayLike | None = None,
        inequality_constraints: Linear | None = None,
        equality_constraints: Linear | None = None,
        integers: Sequence[int | str] | None = None,
        fidelities: ArrayLike | None = None,
        as_frame: bool = False,
        repeats: bool = False,
        seed: int = 0,
    ) -> None:
        settings = {k: v for k, v in locals().items() if k not in ("self", "model")}
        model = as_study_model(model)
        self.model: Any = model
        settings["costs"] = by_source(costs, "costs", each_output(model)[0].sources)
        self.policy = Policy(model, settings)
        self.columns = self.policy.layout.columns
        self.history: list[Step] = []
        X, y = measured_rows(model), torch.cat([m.values for m in each_output(model)])
        self.failed = self.policy.layout.for_user(X[:0])
        # The batch that `run` is working on, with NaN where a value has yet to arrive.
        self._batch, self._values = self.failed, y.new_empty(0, model.num_outputs).squeeze(-1)
        self._retrying = False
        self._checkpointed_steps = 0
        data = torch.cat([X.flatten(), y])
        self._origin = hashlib.sha256(data.cpu().numpy().tobytes()).hexdigest()

    @property
    def spent(self) -> float:
        """The cost of the history; without `costs`, the number of measurements in it."""
        return math.fsum(step.cost for step in self.history)

    def ask(self, q: int = 1, pending: ArrayLike | None = None) -> Any:
        """Return the `q` points to measure next. Asking changes nothing.

        Args:
            q: The size of the batch. Each point is chosen as if the earlier ones were measured.
            pending: Points that are still being measured, to be treated in the same way.
        """
        check_count(q, "q", 1)
        X = self._choose(q, self._batch[:0] if pending is None else pending, math.inf)
        if len(X) < q:
            raise InputError(
                f"q is {q}, but only {len(X)} points are left that are not measured or pending. "
                "Ask for fewer, add choices, or pass repeats=True."
            )
        return self.policy.layout.shown(X)

    def tell(self, X: ArrayLike, y: ArrayLike, Yvar: ArrayLike | None = None) -> None:
        """Add measurements, asked for or not, and refit. On an error, nothing changes.

        `X` may have the source as a last column even without `costs`. `Yvar` is each row's known
        noise variance; by default a row has the noise of its source.
        """
        check_pairing(X, y, "y")
        layout = self.policy.layout
        rows, y = self._for_model(X, "X"), layout.values(y, "y")
        y = as_values(y, "y", len(rows)) if self.model.num_outputs == 1 else y
        if len(rows) == 0:
            return
        model = self.model.with_data(rows, y, *([] if Yvar is None else [Yvar]))
        _, variance = model.predict(self.policy.domain.points)
        X = rows[:, layout.order] if layout.has_source(X, "X") else layout.for_user(rows)
        cost = float(self.policy.fidelities.cost(rows).sum())
        step = Step(X, y, cost, variance.mean(0).tolist(), variance.amax(0).tolist())
        untold = ~(self._for_model(self._batch, "X").unsqueeze(1) == rows).all(-1).any(-1)
        self.model, self.history = model, [*self.history, step]
        self._batch, self._values = self._batch[untold], self._values[untold]

    def recommend(self, probability: float = 0.95, measured: bool = False) -> Recommendation:
        """Return the design with the best predicted value at the top source, or the Pareto set.

        Args:
            probability: The least chance of meeting `constraints` that a design must have.
            measured: Whether to choose only among the points that have had an accurate run.
        """
        if not 0 < probability < 1:
            raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
        domain, fidelities = self.policy.domain, self.policy.fidelities
        x = fidelities.accurate_points(self.model)
        x = torch.cat([domain.points[: 0 if measured else None], x[domain.contains(x)]])
        if len(x) == 0:
            raise InputError("No point of the domain has had an accurate run; leave out measured.")
        with self.policy.seeded(self.model):
            goal = Goal(self.model, **self.policy.goal)
            x, chance = goal.recommend(x, None if measured else domain, probability)
        mean, variance = self.model.predict(x)
        return Recommendation(self.policy.layout.shown(x), mean, variance, chance)

    def run(
        self,
        measure: Measure,
        steps: int | None = None,
        q: int = 1,
        *,
        budget: float | None = None,
        target_variance: ArrayLike | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress: bool | None = None,
    ) -> list[Step]:
        """Ask, measure and tell until a limit is reached, and return the whole history.

        If `measure` raises or returns NaN, the error is raised after every good value is kept.
        The next `run` tries those points again, and moves to `failed` any that fail again.

        Args:
            measure: A function from `q` points, as `ask` gives them, to `q` values, or to
                `q x m` for several outputs, with NaN for an output that a run did not give.
            steps: The number of batches.
            q: The size of each batch.
            budget: A limit that `spent` will not pass.
            target_variance: Stop when the top source's variance is nowhere above this (a number,
                or one per output), and the fit finds that the accurate runs determine the link.
            executor: Measures the points of a batch at once, in one call each.
            checkpoint: A file, saved after every measurement and resumed from if it exists.
                The steps already made with it count towards `steps`.
            progress: Whether to show a bar; by default, only on a terminal or in a notebook.
        """
        check_limits(steps, q, budget, target_variance, self.model.num_outputs)
        save = (lambda: None) if checkpoint is None else self._resume(checkpoint)
        done = 0 if checkpoint is None else self._checkpointed_steps
        hidden = None if progress is None else not progress
        with tqdm(total=steps, initial=done, unit="step", disable=hidden) as bar:
            while steps is None or done < steps:
                if not len(self._batch) and not self._open_batch(q, budget, target_variance):
                    break
                error = self._measure_batch(measure, executor, save)
                arrived = self._arrived()
                if arrived.any():
                    self.tell(self._batch[arrived], self._values[arrived])
                    done += error is None
                    self._checkpointed_steps += error is None and checkpoint is not None
                    bar.set_postfix(spent=self.spent, variance=self.history[-1].max_variance)
                    bar.update()
                save()
                if error is not None:
                    error.add_note("All other results are kept. Call run again to go on.")
                    raise error
        return self.history

    def to_record(self) -> dict[str, Any]:
        """Return the whole state as plain data, but for the model and a user's functions."""
        settings = self.policy.arguments.items()
        return {
            "model": self.model,
            "settings": {k: Passed(k, v) if callable(v) else v for k, v in settings},
            "history": [dict(vars(step)) for step in self.history],
            "state": {name.lstrip("_"): getattr(self, name) for name in _STATE},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Rebuild a learner that goes on exactly as the recorded one would have."""
        settings = {
            k: v.value if isinstance(v, Passed) else v for k, v in record["settings"].items()
        }
        learner = cls(record["model"], **settings)
        learner.history = [Step(**step) for step in record["history"]]
        vars(learner).update({name: record["state"][name.lstrip("_")] for name in _STATE})
        return learner

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the whole state, which later steps leave alone."""
        return deepcopy(self.to_record())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to a state from `state_dict`."""
        vars(self).update(vars(self.from_record(deepcopy(state))))

    def to(self, device: torch.device | str) -> Self:
        """Move to a device, with a copy of the model. Everything stays in float64."""
        record = self.state_dict()
        device = each_output(record["model"].to(device))[0].values.device
        for part in record["state"], *record["history"]:
            part.update({k: v.to(device) for k, v in part.items() if isinstance(v, Tensor)})
        vars(self).update(vars(self.from_record(record)))
        return self

    def _choose(self, q: int, pending: ArrayLike, budget: float, accurate: bool = False) -> Tensor:
        taken = [self._for_model(X, "pending") for X in (pending, self._batch, self.failed)]
        rows = self.policy.choose(self.model, q, torch.cat(taken), budget, accurate)
        return self.policy.layout.for_user(rows)

    def _open_batch(self, q: int, budget: float | None, target: ArrayLike | None) -> bool:
        """Choose the next batch, unless the run is over."""
        met = False
        if target is not None:
            variance = self.model.predict(self.policy.domain.points)[1]
            met = bool((variance <= as_tensor(target, "target_variance", variance.device)).all())
            if met and all(each.determined for each in each_output(self.model)):
                return False
        # A small variance that rests on an undetermined link is mended by accurate runs alone.
        X = self._choose(q, self._batch, math.inf if budget is None else budget - self.spent, met)
        if len(X) == 0 and budget is None:
            warnings.warn("Every choice is measured, so the run ends.", ModelWarning, stacklevel=3)
        self._values = X.new_full((len(X), *self._values.shape[1:]), math.nan)
        self._batch, self._retrying = X, False
        return len(X) > 0

    def _arrived(self) -> Tensor:
        return self._values.isfinite().view(len(self._values), self.model.num_outputs).any(-1)

    def _measure_batch(
        self, measure: Measure, executor: Executor | None, save: Callable[[], None]
    ) -> Exception | None:
        """Measure the rows that have no value yet, and return the first error to be raised."""
        waiting, errors = (~self._arrived()).nonzero()[:, 0], []
        for outcome in outcomes(measure, self._batch[waiting], self.policy.layout, executor):
            self._values = self._values.clone()
            for row, result in outcome.items():
                if isinstance(result, Exception):
                    errors.append(result)
                else:
                    self._values[waiting[row]] = result
            save()
        if errors and self._retrying:
            bad = ~self._arrived()
            message = f"measure failed again, so {self._batch[bad].tolist()} is set aside"
            warnings.warn(f"{message}: {errors[0]!r}", ModelWarning, stacklevel=3)
            self.failed = torch.cat([self.failed, self._batch[bad]])
            self._batch, self._values = self._batch[~bad], self._values[~bad]
            return None
        self._retrying = bool(errors)
        return errors[0] if errors else None

    def _resume(self, path: str | os.PathLike) -> Callable[[], None]:
        """Take over whatever the file has that this learner lacks, and return how to save."""
        if os.path.exists(path):
            saved = storage.load(path, like=self, device=self._values.device)
            if not isinstance(saved, ActiveLearner) or not self._same_study(saved):
                raise InputError(
                    f"checkpoint {os.fspath(path)} holds a study with other data. Pass another "
                    "path, or go on with that study through load(path).run(...)."
                )
            if saved._progress() > self._progress():
                vars(self).update(vars(saved), policy=self.policy)
            self._checkpointed_steps = saved._checkpointed_steps
        else:
            self._checkpointed_steps = 0
        # Saving now finds a bad path before anything costly is measured.
        storage.save(self, path)
        return lambda: storage.save(self, path)

    def _same_study(self, other: "ActiveLearner") -> bool:
        steps = zip(self.history, other.history, strict=False)
        if (self._origin, self.failed.shape[1]) != (other._origin, other.failed.shape[1]):
            return False
        return all(a.X.equal(b.X) and a.y.nan_to_num().equal(b.y.nan_to_num()) for a, b in steps)

    def _progress(self) -> tuple[int, ...]:
        arrived = int(self._values.isfinite().sum())
        return len(self.history), len(self.failed), arrived, self._retrying

    def _for_model(self, X: ArrayLike, name: str) -> Tensor:
        return self.policy.layout.for_model(X, name, self.policy.fidelities.accurate)
