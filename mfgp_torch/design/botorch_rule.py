"""A rule made of any BoTorch acquisition function."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from torch import Tensor

from mfgp_torch.design.acquisition import MaxVariance
from mfgp_torch.design.domain import Box
from mfgp_torch.design.situation import Score, Situation
from mfgp_torch.errors import InputError

Factory = Callable[..., AcquisitionFunction]

_GLOBAL_STATE = threading.RLock()


class BoTorchRule:
    """Maximise the function that `factory` builds from each new model."""

    def __init__(self, factory: Factory) -> None:
        self.factory = factory

    def choose(self, situation: Situation) -> Tensor:
        with _seeded(int(situation.rng.integers(2**62)), situation.pending.device):
            with torch.enable_grad():
                function = self._build(situation)
            rows = situation.candidates()
            if not len(rows):
                return rows
            score: Score = lambda rows: function(rows[:, None])  # noqa: E731
            if isinstance(function, OneShotAcquisitionFunction):
                score, first = _one_shot(function, situation, rows)
                rows = situation.on_offer(torch.cat([first, rows[:: len(rows) // 32 + 1]]))
            if function._log:
                return situation.best(score, rows)
            # A chance of failing can multiply a score only once that is measured from its least.
            values = torch.cat([score(part) for part in rows.split(256)]).double()
            least = values.nan_to_num(torch.inf).min()
            logged = partial(_log_above, least)
            values = logged(values) + situation.log_success(rows)
            return situation.best(lambda rows: logged(score(rows)), rows, values)

    def _build(self, situation: Situation) -> AcquisitionFunction:
        """Call the factory, filling in the arguments that change as data arrive.

        `best_f` and `X_baseline` come from the top source alone, since a cheap source may have any
        offset. To minimise, a factory that has been given no direction of its own is turned round.
        """
        model, fidelities, points = situation.model, situation.fidelities, situation.working_points
        parameters = inspect.signature(self.factory).parameters
        needed = {name for name, value in parameters.items() if value.default is value.empty}
        measured = fidelities.points_at(torch.cat([situation.succeeded, situation.pending]))
        measured = measured[situation.domain.contains(measured)].unique(dim=0)
        baseline = fidelities.rows(measured if len(measured) else points, fidelities.target)
        known = {"X_baseline": baseline, "mc_points": fidelities.rows(points, fidelities.target)}
        minimize = model.num_outputs == 1 and situation.goal.aims.signs == [-1]
        maximize = "maximize" not in parameters or parameters["maximize"].default
        steering = [parameters[n] for n in ("posterior_transform", "objective") if n in parameters]
        sign, turned = 1, dict[str, object]()
        if minimize and maximize and all(each.default is None for each in steering):
            # An objective also serves a posterior that is not Gaussian. `maximize=False` comes
            # last, since it would make an explorer seek certainty.
            if "objective" in parameters:
                sign, turned["objective"] = -1, LinearMCObjective(-points.new_ones(1))
            elif "posterior_transform" in parameters:
                sign, weights = -1, -points.new_ones(1)
                turned["posterior_transform"] = ScalarizedPosteriorTransform(weights)
            elif "maximize" in parameters:
                turned["maximize"] = maximize = False
        if "best_f" in needed:
            if model.num_outputs > 1:
                raise InputError("best_f is unclear for several outputs; pass 'optimize'.")
            means = model.predict(fidelities.inputs(baseline))[0]
            known["best_f"] = (sign * means).max() if maximize else means.min()
        elif sign < 0 and "best_f" in parameters and parameters["best_f"].default is not None:
            turned["best_f"] = -parameters["best_f"].default
        function = self.factory(model, **{n: known[n] for n in needed & known.keys()}, **turned)
        improvement = hasattr(function, "best_f") or hasattr(function, "X_baseline")
        if len(situation.sources) > 1 and (improvement or isinstance(function, MaxVariance)):
            raise InputError(cannot_weigh(type(function).__name__))
        return function


def cannot_weigh(name: str) -> str:
    return (
        f"acquisition is {name}, which cannot weigh one source against another. Leave out costs to "
        "measure the top source, or pass 'optimize'."
    )


def _log_above(least: Tensor, values: Tensor) -> Tensor:
    return (values.double() - least).nan_to_num(0).clamp_min(1e-300).log()


def _one_shot(
    function: OneShotAcquisitionFunction, situation: Situation, offered: Tensor
) -> tuple[Score, Tensor]:
    """Let BoTorch choose a row and fantasy points. Return a score that keeps those, and the row."""
    box, fidelities = situation.domain, situation.fidelities
    if not isinstance(box, Box) or box.integers or box.listed or len(box.linear):
        raise InputError(
            f"{type(function).__name__} needs plain bounds, with no integers, categories or "
            "linear constraints. Pass acquisition='optimize' for those."
        )
    sources, found = fidelities.sources(offered).unique().tolist(), list[tuple[Tensor, Tensor]]()
    for source in sources:
        fixed = None if fidelities.column is None else {fidelities.column: source}
        ends = (
            fidelities.rows(box.box[:1], min(sources)),
            fidelities.rows(box.box[1:], max(sources)),
        )
        with torch.enable_grad():
            options = {"fixed_features": fixed, "return_full_tree": True}
            found.append(optimize_acqf(function, torch.cat(ends), 1, 4, 64, **options))  # type: ignore[arg-type]
    tree = max(found, key=lambda each: each[1])[0].detach()

    def score(rows: Tensor) -> Tensor:
        return function(torch.cat([rows[:, None], tree[1:].expand(len(rows), -1, -1)], 1))

    return score, tree[:1]


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators, from which BoTorch draws, and restore them afterwards.

    BoTorch also swaps the warning filters. Threads take turns, or each would restore another's.
    """
    devices = [device] if device.type == "cuda" and torch.cuda.is_available() else []
    with _GLOBAL_STATE, torch.random.fork_rng(devices, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for each in devices:
            torch.cuda.default_generators[each.index].manual_seed(seed)
        yield
