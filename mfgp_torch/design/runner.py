"""The loop of `ActiveLearner.run`, which loses no result to a failure or a crash."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from queue import SimpleQueue
from statistics import fmean

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.cells import as_table
from mfgp_torch.design.model import each_output
from mfgp_torch.design.runs import Run
from mfgp_torch.design.situation import Rule, Situation
from mfgp_torch.design.study import Study
from mfgp_torch.ensemble.simulation import submit
from mfgp_torch.errors import InputError, warn

Measure = Callable[[ArrayLike], ArrayLike]

# A study gives up when this many of its latest runs have failed, and nine in ten of them.
_HOPELESS, _LATEST = 12, 20
# A run is chosen ahead of time if choosing takes this share of a run's time.
_SLOW_CHOICE = 0.02


@dataclass
class Runner:
    """One call of `run`, which documents these fields.

    Results are recorded and saved by whichever thread they arrive in, so that a refit delays
    neither. Only the calling thread chooses and refits.
    """

    study: Study
    rule: Rule
    measure: Measure
    steps: int | None
    budget: float
    target_variance: Tensor | None
    executor: Executor | None
    carry_on: bool
    cost_column: str | None
    save: Callable[[], None] | None
    bar: tqdm
    _done: int = 0
    _workers: float = math.inf
    _running: dict[Run, Future[ArrayLike]] = field(default_factory=dict)
    _lock: threading.RLock = field(default_factory=threading.RLock)
    _events: SimpleQueue[None] = field(default_factory=SimpleQueue)
    _stop: BaseException | None = None
    _judged: list[Run] = field(default_factory=list)
    _run_seconds: list[float] = field(default_factory=list)

    def run(self, q: int, workers: int | None) -> None:
        """Go on until a limit is reached, in batches of `q` or with `workers` runs at a time."""
        self._done = self.study.checkpointed_steps if self.save else 0
        self.bar.update(self._done)
        self._drop_unaffordable()
        try:
            if workers is None:
                self._in_batches(q)
            else:
                self._streaming(workers)
        except BaseException as error:
            self._stop = error
            raise
        finally:
            with self._lock:
                running = list(self._running.values())
            for future in running:
                future.cancel()
        if self._stop is None and self._judged and all(run.failed for run in self._judged):
            self._give_up(self._judged, at_once=self.study.model is None and not self.study.history)
        if self._stop is not None:
            self._stop.add_note("All other results are kept. Call run again to go on.")
            raise self._stop

    def _in_batches(self, q: int) -> None:
        while self._may_go_on(0) and (self.study.open or self._propose(q)):
            if self.executor is not None:
                self._start_waiting()
                while self._running:
                    self._events.get()
            elif waiting := self._unfinished():
                X = self.study.policy.shown(self.study.rows(waiting))
                self._record(waiting, partial(self.measure, X))
            self._settle(whole_batch=True)

    def _streaming(self, workers: int) -> None:
        self._workers, choosing, ahead = workers, 0.0, False
        while True:
            began = time.perf_counter()
            self._start_waiting()
            self._settle(whole_batch=False)
            if self._run_seconds and workers > 1:
                # A run that is chosen ahead keeps a worker busy, but knows one result less.
                ahead = choosing > _SLOW_CHOICE * fmean(self._run_seconds)
            for _ in range(workers + ahead - len(self._unfinished())):
                if self._may_go_on(len(self.study.open)) and self._propose(1):
                    self._start_waiting()
            choosing = time.perf_counter() - began
            if not self._await_result():
                return

    def _await_result(self) -> bool:
        """Wait until a result has arrived, unless nothing is running."""
        while True:
            with self._lock:
                if (arrived := len(self._unfinished()) < len(self.study.open)) or not self._running:
                    return arrived
            self._events.get()

    def _unfinished(self) -> list[Run]:
        return [run for run in self.study.open if run.values is None]

    def _may_go_on(self, begun: int) -> bool:
        return self._stop is None and (self.steps is None or self._done + begun < self.steps)

    def _left(self, situation: Situation) -> float:
        with self._lock:
            waiting = self.study.rows(self._unfinished())
            left = self.budget - self.study.spent - float(situation.costs.allowance(waiting).sum())
        return left + 1e-12 * self.budget

    def _drop_unaffordable(self) -> None:
        """Runs that an earlier call left waiting have to fit this call's budget too."""
        left, kept = self.budget * (1 + 1e-12) - self.study.spent, []
        for run in self.study.open:
            if run.values is not None or run.cost <= left:
                kept.append(run)
                left -= run.cost * (run.values is None)
        self.study.open = kept

    def _propose(self, q: int) -> bool:
        """Open up to `q` more runs, unless the study is over."""
        study, situation = self.study, Situation(self.study)
        situation.budget = self._left(situation)
        if self._target_is_met(situation):
            fits = [getattr(each, "fit_result", None) for each in each_output(study.model)]
            if all(fit is None or fit.determined for fit in fits):
                return False
            # A small variance that rests on an undetermined link is mended by accurate runs alone.
            situation.sources = [situation.fidelities.accurate]
        runs = situation.choose(self.rule, q)
        if not runs and not study.open:
            if self.budget == math.inf:
                warn("Every choice is measured, so the run ends.")
            elif study.start and not study.ended:
                raise InputError(f"budget is {self.budget:g}, which pays for no accurate run.")
        with self._lock:
            study.open = [*study.open, *runs]
            if runs:
                self._save()
        return bool(runs)

    @torch.no_grad()
    def _target_is_met(self, situation: Situation) -> bool:
        if self.target_variance is None or self.study.model is None:
            return False
        x = situation.domain.points
        x = x[situation.failures.works(situation.fidelities.rows(x)) > 0.5]
        return bool((self.study.model.predict(x)[1] <= self.target_variance).all())

    def _start_waiting(self) -> None:
        """Hand runs to the executor while a worker is free."""
        assert self.executor is not None
        with self._lock:
            for run in self._unfinished():
                room = self._stop is None and len(self._running) < self._workers
                if room and run.values is None and run not in self._running:
                    X = self.study.policy.shown(run.row[None])
                    try:
                        future = submit(self.executor, self.measure, X)
                    except Exception as error:  # A pool that broke. Its other runs are collected.
                        self._stop = error
                        return
                    self._running[run] = future
                    future.add_done_callback(partial(self._arrived, run, time.perf_counter()))

    def _arrived(self, run: Run, began: float, future: Future[ArrayLike]) -> None:
        with self._lock:
            try:
                if future.cancelled():
                    raise CancelledError("The executor cancelled a run.")
                self._run_seconds.append(time.perf_counter() - began)
                if run.values is None:  # After an interruption, a later call may have run it.
                    self._record([run], future.result)
            except BaseException as error:
                self._stop = self._stop or error
            del self._running[run]
            # After a failure, the calling thread first decides whether to go on.
            if run.has_values and self._workers < math.inf:
                self._start_waiting()
        self._events.put(None)

    def _record(self, runs: list[Run], call: Callable[[], ArrayLike]) -> None:
        """Give the runs of one call their results, and save them."""
        values, costs, error = runs[0].row.new_full((len(runs), 1), torch.nan), None, None
        try:
            result = call()
        except Exception as raised:
            error = raised
        else:
            try:
                result, costs = self._without_costs(result, len(runs))
                outputs, values = self.study.read(result, len(runs), "The result of measure")
                self.study.outputs = outputs
            except InputError as raised:  # A fault of the script, which every run would meet.
                self._stop = error = raised
        if error is not None:
            error.add_note(f"measure was called on {self.study.rows(runs).tolist()}.")
        for k, run in enumerate(runs):
            cost = math.nan if costs is None else float(costs[k])
            observed = {"cost": cost, "observed": True} if 0 <= cost < math.inf else {}
            vars(run).update(values=values[k], error=error, **observed)
        self._save()

    def _without_costs(self, result: ArrayLike, count: int) -> tuple[ArrayLike, Tensor | None]:
        name, column = "The result of measure", self.cost_column
        if column is None or result is None or (isinstance(result, float) and math.isnan(result)):
            return result, None
        table = as_table(result, name)
        if table is None or table.names is None or table.size != count:
            raise InputError(f"cost is {column!r}; return a table with that column, a row a point.")
        cells, named = table.require(column, name), zip(table.names, table.cells, strict=True)
        others = {title: each.values for title, each in named if each is not cells}
        also_output = self.study.outputs is not None and column in self.study.outputs.names
        return result if also_output else others, as_tensor(cells.numbers(cells.kind()), name)

    def _settle(self, whole_batch: bool) -> None:
        """Refit with the results that have arrived, and decide what follows from any failure."""
        study = self.study
        if not (arrived := [run for run in study.open if run.values is not None]):
            return
        judged = study.absorb(arrived, study.outputs)
        self._judged += judged
        errors, retries = [], []
        for run in judged:
            if run.error is not None and not self.carry_on and run.last_try:
                warn(f"measure failed again, so {run.row.tolist()} is set aside: {run.error!r}")
            elif run.error is not None and not self.carry_on:
                errors.append(run.error)
                retries += [] if run.has_values else [Run(run.row, run.cost, last_try=True)]
        steps = sum(self.carry_on or (run.has_values and run.error is None) for run in judged)
        steps = int(steps > 0 and not errors and self._stop is None) if whole_batch else steps
        with self._lock:
            self._stop, self._done = self._stop or next(iter(errors), None), self._done + steps
            study.open = [*study.open, *retries]
            study.checkpointed_steps += steps if self.save else 0
            self._save()
        accurate = study.policy.fidelities.is_at(study.rows(self._judged)).tolist()
        for runs in self._judged, list(compress(self._judged, accurate)):
            latest = runs[-_LATEST:]
            if sum(run.failed for run in latest) >= max(_HOPELESS, 0.9 * len(latest)):
                self._give_up(latest, at_once=True)
        self.bar.set_postfix(spent=study.spent, failed=sum(run.failed for run in study.ended))
        self.bar.update(steps)

    def _give_up(self, runs: list[Run], at_once: bool) -> None:
        """Stop with the cause of the latest failure, or else only warn of it."""
        failed = [run for run in runs if run.failed]
        cause = failed[-1].error or InputError("An objective or a constraint is NaN.")
        message = f"{len(failed)} of the last {len(runs)} runs failed"
        if at_once and self._stop is None:
            cause.add_note(f"{message}, so the study has stopped.")
            self._stop = cause
        elif self.carry_on and len(runs) > 2 and self._stop is None:
            warn(f"{message}, the latest with {cause!r}")

    def _save(self) -> None:
        if self.save is not None:
            self.save()
