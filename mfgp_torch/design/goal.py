"""A study's aims in the units of one model's processes, and the designs that best meet them."""

import math
from functools import cached_property

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.probability.utils import compute_log_prob_feas_from_bounds
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.design.aims import Aims
from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.model import StudyModel, accepts, each_output, project, run_noise
from mfgp_torch.errors import InputError
from mfgp_torch.models.correlated import CorrelatedOutputs
from mfgp_torch.models.model import Model
from mfgp_torch.solvers.process import stable_cholesky

_TARGET_TOLERANCE = 0.005  # As a share of the range of the output's accurate values.
_SAMPLES = 64


class Goal:
    """Objectives, all turned so that more is better, and limits.

    Means and deviations are `... x m`, and are those of the outputs' processes.
    """

    def __init__(self, model: StudyModel, aims: Aims, fidelities: Fidelities) -> None:
        self.outputs, self.aims, self.fidelities = each_output(model), aims, fidelities
        self.model = model
        # A transform may depend on the source, so it is asked about a row at the target.
        first = fidelities.inputs(self.outputs[0].train_inputs[0][:1])
        self._row = fidelities.rows(first, fidelities.target)
        turns = [self._rising(self.outputs[k]) for k in aims.objectives] or [1.0]
        self.signs = self._row.new_tensor(aims.signs) * self._row.new_tensor(turns)
        self.limits = self._row.new_tensor([*map(self._limits, self.outputs, aims.limits)])
        self.reference = None
        if aims.ref_point is not None:
            objectives = [self.outputs[k] for k in aims.objectives]
            values = map(self.transformed, objectives, aims.ref_point)
            self.reference = self.signs * self._row.new_tensor(list(values))
            if not self.reference.isfinite().all():
                raise InputError("ref_point holds a value that its output's transform refuses.")

    def _rising(self, output: Model) -> float:
        """1 if physical values rise with the process, and -1 if they fall."""
        value, physical = output.train_targets.median()[None], output._outcome.physical
        step = 1e-3 * value.abs() + 1e-9 * (float(output.train_targets.abs().max()) or 1.0)
        falling = physical(value + step, self._row) < physical(value, self._row)
        return -1.0 if falling else 1.0

    def transformed(self, output: Model, value: float) -> float:
        """A physical value in the process's units; infinite if the output can never reach it."""
        typical, given = output.train_targets.median()[None], self._row.new_tensor([value])
        gap = given - output._outcome.physical(typical, self._row)
        side = self._rising(output) * float(gap.sign())
        if math.isfinite(value) and accepts(output, given, self._row):
            found = output._outcome.transformed(given, self._row)
            # A reciprocal takes a value below zero, but on another branch.
            if side * (found - typical) >= -1e-9 * typical.abs():
                return float(found)
        return side * math.inf

    def _limits(self, output: Model, pair: tuple[float | None, float | None] | None) -> list[float]:
        lower, upper = pair or (None, None)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if lower == upper:
            rows, values = output.training_rows()
            values = torch.cat([values[self.fidelities.is_at(rows), 0], rows.new_tensor([lower])])
            tolerance = _TARGET_TOLERANCE * (float(values.max() - values.min()) or abs(lower) or 1)
            lower, upper = lower - tolerance, upper + tolerance
        ends = sorted(self.transformed(output, float(each)) for each in (lower, upper))
        if not ends[0] < ends[1]:
            raise InputError(f"constraints holds {pair!r}, which the output's transform rules out.")
        return ends

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The target's `N x m` means and standard deviations."""
        rows = self.fidelities.rows(x, self.fidelities.target)
        found = [each._marginals(rows, False) for each in self.outputs]
        mean, variance = (torch.stack(part, -1) for part in zip(*found, strict=True))
        return mean, variance.sqrt()

    def run_moments(self, rows: Tensor) -> list[Tensor]:
        """The `moments` at the rows' points, and their shifts.

        The shift is the deviation of the change in the mean that a run of that row will make.
        """
        targets = self.fidelities.rows(self.fidelities.inputs(rows), self.fidelities.target)
        X, found = rows[:, None] if targets.equal(rows) else torch.stack([targets, rows], 1), []
        for output in self.outputs:
            projection = project(output, X)
            matrix = output.process.joint_covariance(projection)
            total = matrix[:, -1, -1] + run_noise(output, X, projection)[:, -1]
            shift = matrix[:, 0, -1].abs() / total.sqrt()
            found.append((projection.mean[:, 0], matrix[:, 0, 0].sqrt(), shift))
        return [torch.stack(part, -1) for part in zip(*found, strict=True)]

    def objectives(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The median of each objective. Unlike its mean, that of a ratio always exists."""
        if self.aims.function is None:
            return self.signs * mean[..., self.aims.objectives]
        parts = zip(mean.split(4096), sd.split(4096), strict=True)
        return torch.cat([self.samples(*part).quantile(0.5, -1, keepdim=True) for part in parts])

    def samples(self, mean: Tensor, sd: Tensor) -> Tensor:
        """`... x K` draws of the derived objective. Where it is undefined, they are the worst."""
        draws = mean[..., None, :] + sd[..., None, :] * self._normals
        flat = draws.flatten(0, -2)
        if not len(flat):
            return draws[..., 0]
        rows = self._row.expand(len(flat), -1)
        physical = [each._outcome.physical(flat[:, k], rows) for k, each in enumerate(self.outputs)]
        values = self.signs * self.aims.derived(torch.stack(physical, -1)).view(draws.shape[:-1])
        return values.nan_to_num(-1e100, -1e100, -1e100)

    @cached_property
    def _normals(self) -> Tensor:
        half = qmc.MultivariateNormalQMC(np.zeros(len(self.outputs)), seed=0).random(_SAMPLES)
        normals = self._row.new_tensor(np.vstack([half, -half]))
        if not isinstance(self.model, CorrelatedOutputs):
            return normals
        return normals @ stable_cholesky(self.model._error_correlation()).T

    def log_feasible(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The log probability that independent outputs are all within their limits."""
        lower, upper = self.limits.isfinite().T
        kinds = lower & ~upper, upper & ~lower, lower & upper
        low, high, both = (mask.nonzero()[:, 0] for mask in kinds)
        limits = self.limits[low, 0], self.limits[high, 1], self.limits[both]
        return compute_log_prob_feas_from_bounds(low, high, both, *limits, mean, sd.expand_as(mean))


def leaders(objectives: Tensor, log_chance: Tensor, probability: float) -> Tensor:
    """The likely enough designs that no other beats, best first; or else the likeliest one."""
    likely = (log_chance >= math.log(probability)).nonzero()[:, 0]
    if not len(likely):
        return log_chance.argsort(descending=True)[:1]
    if objectives.shape[1] == 1:
        return likely[objectives[likely].argmax(0)]
    front = likely[is_non_dominated(objectives[likely])]
    return front[objectives[front, 0].argsort(descending=True)]
