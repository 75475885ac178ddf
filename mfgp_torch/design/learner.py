"""The ask and tell loop that users hold."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn import Module
from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from mfgp_torch import storage
from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.distributions import Inputs
from mfgp_torch.data.gradients import read_gradients
from mfgp_torch.data.tables import check_pairing, output_columns
from mfgp_torch.design.aims import Aims, Derived, Direction, Limits, Threshold
from mfgp_torch.design.botorch_rule import Factory
from mfgp_torch.design.fidelities import Costs
from mfgp_torch.design.linear import Linear
from mfgp_torch.design.model import StudyModel, as_study_model, each_output
from mfgp_torch.design.policy import Policy
from mfgp_torch.design.recommendation import Recommendation, recommended
from mfgp_torch.design.rules import rule_for
from mfgp_torch.design.runner import Measure, Runner
from mfgp_torch.design.runs import Run, Step, read_values
from mfgp_torch.design.situation import Situation
from mfgp_torch.design.start import Builder, ColdStart
from mfgp_torch.design.study import Study
from mfgp_torch.errors import InputError, one_of, warn, whole_number
from mfgp_torch.records import Record, storable


@storable("ActiveLearner")
class ActiveLearner:
    """Choose where to measure, and refit the model as the values arrive.

    Points have no source column and stand for the top source, unless `costs` is given: then the
    learner chooses the source too, and it is the last column. Tables are matched by name, and
    inputs and outputs may be named or numbered.

    Args:
        model: A fitted model, which is left as it is. To start without data, a model class, or a
            function from `train_X` and `train_Y` to a model.
        choices: `N x d` points to choose among.
        bounds: Or `2 x d` lower and upper bounds, or a dictionary from each input to
            `(lower, upper)` or to its allowed values. A category may take all by default.
        costs: The cost of one measurement of each source, least accurate first or by label; or a
            function from `N` points, as `ask` gives them, to `N` costs.
        acquisition: `"max_variance"` (the default), `"integrated_variance"` (the default with
            `costs`), `"optimize"` (the default with `direction`, `objective` or `constraints`),
            `"contour"`, a BoTorch acquisition class, or a function from a model to an acquisition
            function. An argument named `best_f` or `X_baseline` is filled from the top source.
        direction: `"maximize"` (the default) or `"minimize"`, for `objective` or for every output
            that has no constraint; or a dictionary from each objective to one of these.
        objective: A function from many rows of outputs to the quantity to optimise. It gets them
            by name, or as an `N x m` tensor if they have no names.
        constraints: A dictionary from an output to its `(lower, upper)` limits. None is no limit,
            and equal limits are a target value.
        ref_point: With several objectives, the worst value of each that is still of interest, as
            a list or a dictionary. By default, just beyond the predicted Pareto front.
        threshold: For `"contour"`, the value whose crossing is sought, or a dictionary by output.
        inputs: With it, the inputs' distributions as `analysis.propagate` takes them. Runs then go
            where they sharpen the probability of passing `threshold`.
        inequality_constraints: As in BoTorch, `(inputs, coefficients, bound)` triples, each of
            which asks that the weighted sum of those inputs be at least `bound`.
        equality_constraints: The same, for sums that equal `bound`.
        integers: The inputs that take whole numbers within `bounds`.
        log_inputs: The inputs to search on a log scale, beside those that the model takes the
            logarithm of. A model class is given `Log10` on them.
        fidelities: The sources or fidelities that can be measured. By default every source, or
            up to six of a continuous fidelity's values in the data, with its target unless zero.
        as_frame: Whether `ask` and `recommend` give, and your functions get, DataFrames.
        repeats: Whether a point that has been measured may be chosen again.
        seed: Seeds the search. The global random state is left alone.
    """

    def __init__(
        self,
        model: StudyModel | Builder,
        choices: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        costs: Costs | None = None,
        *,
        acquisition: str | Factory | None = None,
        direction: Direction | None = None,
        objective: Derived | None = None,
        constraints: Limits | None = None,
        ref_point: ArrayLike | None = None,
        threshold: Threshold | None = None,
        inputs: Inputs | None = None,
        inequality_constraints: Linear | None = None,
        equality_constraints: Linear | None = None,
        integers: Sequence[int | str] | None = None,
        log_inputs: Sequence[int | str] | None = None,
        fidelities: ArrayLike | None = None,
        as_frame: bool = False,
        repeats: bool = False,
        seed: int = 0,
    ) -> None:
        settings = {k: v for k, v in locals().items() if k not in ("self", "model")}
        if (choices is None) == (bounds is None):
            raise InputError("Pass exactly one of choices (N x d points) and bounds (2 x d).")
        if callable(model) and not isinstance(model, Module):
            start = ColdStart.of(model, settings)
            self._hold(Study(Policy(start, settings), None, start, None))
        else:
            fitted = as_study_model(model)
            policy = Policy(each_output(fitted)[0], settings)
            self._hold(Study(policy, fitted, None, fitted.outputs))
            Aims(fitted.outputs, policy.settings)  # A mistake in them shows at once.

    def _hold(self, study: Study) -> None:
        self._study, self._rule = study, rule_for(study)

    @property
    def model(self) -> StudyModel | None:
        """The current model; None until a study without data has had an accurate run."""
        study = self._study
        return study.built(study.ended, study.outputs, 1)[0] if study.model is None else study.model

    @model.setter
    def model(self, model: StudyModel) -> None:
        self._study.model = as_study_model(model)

    @property
    def history(self) -> list[Step]:
        """A `Step` for each batch of values."""
        return self._study.history

    @property
    def spent(self) -> float:
        """The cost of all runs, failed ones included; without `costs`, their number."""
        return self._study.spent

    @property
    def failed(self) -> Tensor:
        """The points whose runs have failed, and have not succeeded since."""
        rows = {tuple(run.row.tolist()): run for run in self._study.failures()}
        return self.policy.for_user(self._study.rows(list(rows.values())))

    @property
    def columns(self) -> Columns:
        """Describes the learner's points; `columns.to_frame(step.X)` labels them."""
        return self.policy.columns

    @property
    def policy(self) -> Policy:
        return self._study.policy

    def ask(self, q: int = 1, pending: ArrayLike | None = None) -> ArrayLike:
        """Return the `q` points to measure next. Asking changes nothing.

        Args:
            q: The size of the batch. Each point is chosen as if the earlier ones were measured.
            pending: Points that are still being measured, to be treated in the same way.
        """
        whole_number(q, "q", 1)
        situation = Situation(self._study)
        if pending is not None:
            situation.pending = torch.cat([self.policy.rows(pending, "pending"), situation.pending])
        if len(runs := situation.choose(self._rule, q)) < q:
            raise InputError(
                f"q is {q}, but only {len(runs)} points are left that are not measured or pending. "
                "Ask for fewer, add choices, or pass repeats=True."
            )
        return self.policy.shown(self._study.rows(runs))

    def tell(
        self,
        X: ArrayLike,
        y: ArrayLike,
        Yvar: ArrayLike | None = None,
        *,
        cost: ArrayLike | None = None,
        dY: ArrayLike | None = None,
    ) -> None:
        """Add measurements, asked for or not, and refit. On an error, nothing changes.

        Args:
            X: The points. They may have the source as a last column even without `costs`.
            y: Their values. NaN marks a failed run.
            Yvar: Each row's known noise variance; by default a row has the noise of its source.
            cost: What each run cost, in the units of the budget; by default, what was expected.
            dY: Their gradients, as a model's `train_dY`.
        """
        check_pairing(X, y, "y")
        study, rows = self._study, self.policy.rows(X, "X")
        if len(rows) == 0:
            return
        outputs, values = study.read(y, len(rows), "y")
        costs = study.costs().expected(rows) if cost is None else _amounts(cost, "cost", len(rows))
        noises = [None] * len(rows) if Yvar is None else _noises(Yvar, outputs, values)
        runs = [
            Run(row, price, value, noise, observed=cost is not None, last_try=True)
            for row, price, value, noise in zip(rows, costs.tolist(), values, noises, strict=True)
        ]
        if dY is not None and outputs is not None:
            if study.start is not None:
                study.start.check_takes_gradients()
            slopes = read_gradients(self.policy.model.columns, rows, dY, "dY", len(outputs))
            if slopes is not None:
                runs = [replace(run, slopes=own) for run, own in zip(runs, slopes, strict=True)]
        judged = study.absorb(runs, outputs, self.policy.has_source(X, "X"))
        for before, run in zip(values, judged, strict=True):
            if before.isfinite().sum() > run.values.isfinite().sum():  # type: ignore[union-attr]
                warn(f"The outcome transform refuses one of {before.tolist()}: a failed run.")

    def recommend(self, probability: float = 0.95, measured: bool = False) -> Recommendation:
        """Return the design with the best predicted value at the top source, or the Pareto set.

        Args:
            probability: The least chance that a design must have of meeting `constraints`, and of
                lying outside the region where runs fail.
            measured: Whether to choose only among the points that have had an accurate run.
        """
        if not 0 < probability < 1:
            raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
        if (model := self.model) is None:
            raise InputError("No accurate run has succeeded yet; call run, or ask and tell, first.")
        return recommended(Situation(self._study), model, probability, measured)

    def run(
        self,
        measure: Measure,
        steps: int | None = None,
        q: int = 1,
        *,
        budget: float | None = None,
        target_variance: ArrayLike | None = None,
        on_failure: str = "raise",
        executor: Executor | None = None,
        workers: int | None = None,
        cost: str | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress: bool | None = None,
    ) -> list[Step]:
        """Ask, measure and tell until a limit is reached, and return the whole history.

        Args:
            measure: A function from `q` points, as `ask` gives them, to `q` values, or to
                `q x m` for several outputs, with NaN for an output that a run did not give.
            steps: The number of batches; with `workers`, of runs.
            q: The size of each batch.
            budget: A limit that `spent` will not pass, with the runs in progress.
            target_variance: Stop when the top source's variance is nowhere above this (a number,
                or one per output), and the fit finds that the accurate runs determine the link.
            on_failure: `"raise"` raises the error of a run that gave no value, once every other
                result is kept, and the next call tries that point once more. `"continue"` goes
                on, unless nearly every run fails.
            executor: Makes one call of `measure` for each point, and those of a batch at once.
            workers: In place of batches, keep this many runs going, by default in threads.
            cost: The column of `measure`'s table that holds what each run cost.
            checkpoint: A file, saved after every measurement and resumed from if it exists.
                The steps already made with it count towards `steps`.
            progress: Whether to show a bar; by default, only on a terminal or in a notebook.
        """
        if steps is None and budget is None and target_variance is None:
            raise InputError("run would never end; pass steps, budget or target_variance.")
        whole_number(q, "q", 1)
        whole_number(steps or 0, "steps", 0)
        if workers is not None and whole_number(workers, "workers", 1) and q > 1:
            raise InputError("workers starts one run at a time; leave out q.")
        carry_on = one_of(on_failure, "on_failure", ("raise", "continue")) == "continue"
        limit = math.inf if budget in (None, math.inf) else float(_amounts(budget, "budget", 1))
        if target_variance is not None:
            target = as_tensor(target_variance, "target_variance", self.policy.device)
            count = len(self._study.outputs or target.view(-1))
            target_variance = _amounts(target, "target_variance", count)
        save = None if checkpoint is None else self._resume(checkpoint)
        with ExitStack() as stack:
            if workers is not None and executor is None:
                executor = stack.enter_context(ThreadPoolExecutor(workers))
            hidden = None if progress is None else not progress
            bar = stack.enter_context(tqdm(total=steps, unit="step", disable=hidden))
            options = steps, limit, target_variance, executor, carry_on, cost, save, bar
            Runner(self._study, self._rule, measure, *options).run(q, workers)
        return self.history

    def _to_record(self) -> Record:
        """Return the whole state as plain data, but for the model and a user's functions."""
        return self._study._to_record()

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        """Rebuild a learner that goes on exactly as the recorded one would have."""
        learner = cls.__new__(cls)
        learner._hold(Study._from_record(record))
        return learner

    def state_dict(self) -> Record:
        """Return a copy of the whole state, which later steps leave alone."""
        return deepcopy(self._to_record())

    def load_state_dict(self, state: Record) -> None:
        """Go back to a state from `state_dict`."""
        self._hold(Study._from_record(deepcopy(state)))

    def to(self, device: torch.device | str) -> Self:
        """Move to a device, with a copy of the model. Everything stays in float64."""
        record = self.state_dict()
        moved = tree_map_only(Tensor, lambda tensor: tensor.to(device), record)
        if "model" in moved:
            moved["model"] = moved["model"].to(device)
        self._hold(Study._from_record(moved))
        return self

    def _resume(self, path: str | os.PathLike) -> Callable[[], None]:
        """Take over whatever the file has that this learner lacks, and return how to save."""
        study, steps = self._study, 0
        if os.path.exists(path):
            saved = storage.load(path, like=self, device=self.policy.device)
            if not isinstance(saved, ActiveLearner) or not study.is_same(saved._study):
                raise InputError(
                    f"checkpoint {os.fspath(path)} holds a study with other data. Pass another "
                    "path, or go on with that study through load(path).run(...)."
                )
            later, steps = saved._study, saved._study.checkpointed_steps
            if later.progress() > study.progress():
                # The data are the file's, and the settings this learner's.
                policy = Policy(later.policy.model, study.policy.settings)
                self._study = replace(later, policy=policy)
        self._study.checkpointed_steps = steps
        # Saving now finds a bad path before anything costly is measured.
        storage.save(self, path)
        return partial(storage.save, self, path)


def _amounts(value: ArrayLike, name: str, count: int) -> Tensor:
    """`count` numbers, none negative, given one by one or all alike."""
    numbers = as_tensor(value, name).detach().flatten()
    if len(numbers) not in (1, count) or not (numbers.isfinite() & (numbers >= 0)).all():
        each = f", or {count} of them" if count > 1 else ""
        raise InputError(f"{name} is {value!r}; pass a number, 0 or more{each}.")
    return numbers.expand(count)


def _noises(Yvar: ArrayLike, outputs: Columns | None, values: Tensor) -> list[Tensor]:
    """Each row's noise variances, one for each output."""
    if outputs is not None and outputs.named and set(output_columns(Yvar)) == set(outputs):
        return list(read_values(Yvar, outputs, len(values), "Yvar").to(values))
    noise = as_tensor(Yvar, "Yvar", values.device).detach()
    if noise.numel() not in (1, len(values), values.numel()):
        raise InputError(f"Yvar has {noise.numel()} values for {len(values)} points.")
    return list(noise.reshape(min(noise.numel(), len(values)), -1).expand_as(values).clone())
