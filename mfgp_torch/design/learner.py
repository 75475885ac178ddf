"""The ask and tell loop, which loses no measurement to a failure or a crash."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mfgp_torch import storage
from mfgp_torch.data.arrays import ArrayLike, as_points, as_sources, as_tensor, as_values
from mfgp_torch.design.measuring import Measure, outcomes
from mfgp_torch.design.policy import Acquisition, Policy, check_count, check_limits
from mfgp_torch.errors import InputError, ModelWarning
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.records import Passed, storable

_STATE = ("failed", "_batch", "_values", "_retrying", "_checkpointed_steps", "_origin")


@dataclass(frozen=True, eq=False)
class Step:
    """One batch of measurements, and the top source's variance over the domain after the refit."""

    X: Tensor
    y: Tensor
    cost: float
    mean_variance: float
    max_variance: float


@storable("ActiveLearner")
class ActiveLearner:
    """Choose where to measure, and refit the model as the values arrive.

    Points have no source column and stand for the top source, unless `costs` is given: then the
    learner chooses the source too, and it is the last column.

    Args:
        model: A fitted model. It is left as it is; `learner.model` is the current one.
        choices: `N x d` points to choose among.
        bounds: Or `2 x d` lower and upper bounds.
        costs: The cost of one measurement of each source, least accurate first.
        acquisition: `"max_variance"` (the default), `"integrated_variance"` (the default with
            `costs`), a BoTorch acquisition class, or a function from a model to an acquisition
            function. An argument named `best_f` or `X_baseline` is filled from the top source.
        repeats: Whether a point that has been measured may be chosen again.
        seed: Seeds the search. The global random state is left alone.

    Attributes:
        history: A `Step` for each refit.
        failed: Points at which `measure` failed twice. They are not chosen again.
    """

    def __init__(
        self,
        model: Surrogate,
        choices: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        *,
        acquisition: Acquisition | None = None,
        repeats: bool = False,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, Surrogate):
            raise InputError(f"model is a {type(model).__name__}; pass a model of mfgp_torch.")
        self.model = model
        self.policy = Policy(model, choices, bounds, costs, acquisition, repeats, seed)
        self.history: list[Step] = []
        self.failed = self._for_user(model.train_inputs[0][:0])
        # The batch that `run` is working on, with NaN where a value has yet to arrive.
        self._batch, self._values = self.failed, model.train_targets[:0]
        self._retrying = False
        self._checkpointed_steps = 0
        data = torch.cat([model.train_inputs[0].flatten(), model.train_targets])
        self._origin = hashlib.sha256(data.cpu().numpy().tobytes()).hexdigest()

    @property
    def spent(self) -> float:
        """The cost of the history; without `costs`, the number of measurements in it."""
        return math.fsum(step.cost for step in self.history)

    def ask(self, q: int = 1, pending: ArrayLike | None = None) -> Tensor:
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
        return X

    def tell(self, X: ArrayLike, y: ArrayLike, Yvar: ArrayLike | None = None) -> None:
        """Add measurements, asked for or not, and refit. On an error, nothing changes.

        `X` may have the source as a last column even without `costs`. `Yvar` is each row's known
        noise variance; by default a row has the noise of its source.
        """
        rows = self._for_model(X, "X")
        y = as_values(y, "y", len(rows), rows.device).detach().clone()
        if len(rows) == 0:
            return
        model = self.model.with_data(rows, y, *([] if Yvar is None else [Yvar]))
        _, variance = model.predict(self.policy.domain.points)
        X, cost = as_points(X, "X", device=rows.device).detach(), self.policy.cost(model, rows)
        step = Step(X.clone(), y, cost, float(variance.mean()), float(variance.max()))
        untold = ~(self._for_model(self._batch, "X").unsqueeze(1) == rows).all(-1).any(-1)
        self.model, self.history = model, [*self.history, step]
        self._batch, self._values = self._batch[untold], self._values[untold]

    def run(
        self,
        measure: Measure,
        steps: int | None = None,
        q: int = 1,
        *,
        budget: float | None = None,
        target_variance: float | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress: bool | None = None,
    ) -> list[Step]:
        """Ask, measure and tell until a limit is reached, and return the whole history.

        If `measure` raises or returns NaN, the error is raised after every good value is kept.
        The next `run` tries those points again, and moves to `failed` any that fail again.

        Args:
            measure: A function from `q` points, as `ask` gives them, to `q` values.
            steps: The number of batches.
            q: The size of each batch.
            budget: A limit that `spent` will not pass.
            target_variance: Stop when the top source's variance is nowhere above this.
            executor: Measures the points of a batch at once, in one call each.
            checkpoint: A file, saved after every measurement and resumed from if it exists.
                The steps already made with it count towards `steps`.
            progress: Whether to show a bar; by default, only on a terminal or in a notebook.
        """
        check_limits(steps, q, budget, target_variance)
        save = (lambda: None) if checkpoint is None else self._resume(checkpoint)
        done = 0 if checkpoint is None else self._checkpointed_steps
        hidden = None if progress is None else not progress
        with tqdm(total=steps, initial=done, unit="step", disable=hidden) as bar:
            while steps is None or done < steps:
                if not len(self._batch) and not self._open_batch(q, budget, target_variance):
                    break
                error = self._measure_batch(measure, executor, save)
                arrived = self._values.isfinite()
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
        device = record["model"].to(device).train_targets.device
        for part in record["state"], *record["history"]:
            part.update({k: v.to(device) for k, v in part.items() if isinstance(v, Tensor)})
        vars(self).update(vars(self.from_record(record)))
        return self

    def _choose(self, q: int, pending: ArrayLike, budget: float) -> Tensor:
        taken = [self._for_model(X, "pending") for X in (pending, self._batch, self.failed)]
        return self._for_user(self.policy.choose(self.model, q, torch.cat(taken), budget))

    def _open_batch(self, q: int, budget: float | None, target: float | None) -> bool:
        """Choose the next batch, unless the run is over."""
        if target is not None and self.model.predict(self.policy.domain.points)[1].max() <= target:
            return False
        X = self._choose(q, self._batch, math.inf if budget is None else budget - self.spent)
        if len(X) == 0 and budget is None:
            warnings.warn("Every choice is measured, so the run ends.", ModelWarning, stacklevel=3)
        self._batch, self._values, self._retrying = X, X.new_full((len(X),), math.nan), False
        return len(X) > 0

    def _measure_batch(
        self, measure: Measure, executor: Executor | None, save: Callable[[], None]
    ) -> Exception | None:
        """Measure the rows that have no value yet, and return the first error to be raised."""
        waiting, errors = self._values.isnan().nonzero()[:, 0], []
        for outcome in outcomes(measure, self._batch[waiting], executor) if len(waiting) else ():
            self._values = self._values.clone()
            for row, result in outcome.items():
                if isinstance(result, Exception):
                    errors.append(result)
                else:
                    self._values[waiting[row]] = result
            save()
        if errors and self._retrying:
            bad = self._values.isnan()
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
        return (self._origin, self.failed.shape[1]) == (
            other._origin,
            other.failed.shape[1],
        ) and all(a.X.tolist() == b.X.tolist() and a.y.tolist() == b.y.tolist() for a, b in steps)

    def _progress(self) -> tuple[int, ...]:
        return (
            len(self.history),
            len(self.failed),
            int(self._values.isfinite().sum()),
            self._retrying,
        )

    def _for_model(self, X: ArrayLike, name: str) -> Tensor:
        """Check a user's points, and lay them out as `train_X`."""
        dim, column = self.policy.domain.points.shape[1], self.model.fidelity_feature
        X = as_tensor(X, name, self._values.device).detach()
        labelled = column is not None and X.shape[1:] == (dim + 1,)
        if self.policy.costs is None and not labelled:
            return self.model.at_source(as_points(X, name, dim), None)
        X = as_points(X, f"{name} (with the source last)", dim + 1)
        as_sources(X[:, -1], name, self.model.num_sources)
        return torch.cat([X[:, :column], X[:, -1:], X[:, column:-1]], -1)

    def _for_user(self, X: Tensor) -> Tensor:
        column = self.model.fidelity_feature
        if column is None:
            return X
        source = [] if self.policy.costs is None else [X[:, column : column + 1]]
        return torch.cat([X[:, :column], X[:, column + 1 :], *source], -1)
