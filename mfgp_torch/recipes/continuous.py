"""Co-kriging over a fidelity that is a number."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.training import TrainingData
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.fitting.recipe import Kernels, Recipe
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.fitting.search import Optimum, minimise
from mfgp_torch.fitting.starts import starting_points
from mfgp_torch.kernels.continuous import ConvergenceKernel, PerStep
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter, Kind
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.likelihood import ByKey
from mfgp_torch.solvers.regression import Solver

_ERROR = defaults.DISCREPANCY._replace(mean=-3.5)
_FIRST_ORDER = _ERROR._replace(mean=-11.0, sd=6.5)
_EVIDENT = math.log(0.03)
"""An error whose variance is this share of the values' shows clearly."""
_SHAPE = {
    "raw_rate": Kind("rate", True, math.log(1.5), 0.6, math.log(0.1), math.log(12), step=0.2),
    "raw_bend": Kind("bend", True, 0.0, 2.0, -20.0, 10.0),
    "gain": Kind("gain", False, 0.0, 0.2, -1e3, 1e3, step=0.1),
}
_DEVIATIONS = ("raw_rate", 0.6), ("raw_bend", 2.0), ("gain", 1.0), ("raw_bend", 0.1)
"""Prior deviations, if those are learned. The last is of a curve's course beyond its rows, which
follows no law where even its scale has to be learned."""


class _Weights:
    """Loadings that depend on three numbers: central differences cost far less than autograd."""

    def __init__(
        self, xp: HostArrays, function: Callable[..., Matrix], unknowns: list[Hyperparameter]
    ) -> None:
        self.function, self.unknowns = function, unknowns
        self.steps = xp.put(1e-5 * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)]))

    def forward(self, values: ByKey) -> Matrix:
        pairs = zip(self.unknowns, self.steps, strict=True)
        self.table = self.function(*(values[each.key] + steps for each, steps in pairs))
        return self.table[:, :1]

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        slopes = weights[:, 0] @ (self.table[:, 1:4] - self.table[:, 4:]) / 2e-5
        for each, slope in zip(self.unknowns, slopes, strict=True):
            grads[each.key][:] += slope


@dataclass(frozen=True, kw_only=True)
class ContinuousRecipe(Recipe):
    fidelity_feature: int
    target_fidelity: float
    rate: float | None = None

    takes_power = False  # The error shrinks by its law in physical units.

    def accurate_rows(self, data: TrainingData) -> Tensor:
        gaps = (data.X[:, self.fidelity_feature] - self.target_fidelity).abs()
        return gaps <= gaps.sort().values[len(gaps) // 10]

    def fixed_columns(self, data: Dataset) -> list[int]:
        return [*data.columns.discrete, self.fidelity_feature]

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        column, target, known = self.fidelity_feature, self.target_fidelity, self.rate is not None
        kernel = _kernel(self.covar_module, data, column, target, known)
        if target <= 0 or known:
            kernel.raw_bend.requires_grad_(False).fill_(_SHAPE["raw_bend"].lower)
        if self.rate is not None:
            kernel.raw_rate.requires_grad_(False).fill_(math.log(self.rate))
        flat = data._replace(categories={**data.categories, column: 0})  # no trend in the fidelity
        return self.make_mean(flat), kernel

    def estimate(self, fit: Fit) -> Estimate:
        kernel, xp, size = fit.regression.covar_module, fit.xp, fit.options.size
        kinds = defaults.VARIANCE, *[_ERROR] * (len(kernel.kernels) - 1)
        kinds = (*kinds[:-1], _FIRST_ORDER) if kernel.first_order else kinds
        components = [
            fit.component(each, fit.spreads[0], kind, fit.freedom(0))
            for each, kind in zip(kernel.kernels, kinds, strict=True)
        ]
        shape = [fit.unknown(kernel, name, kind) for name, kind in _SHAPE.items()]
        if not shape[0].free:
            # A known rate says that the error keeps its shape from one fidelity to the next.
            own = components[1].lengthscale
            assert own is not None
            longer = replace(own, mean=own.mean + 2 * np.eye(own.size)[kernel.column])
            components[1] = components[1].mapped(lambda each: longer if each is own else each)
        s = fit.data.X[:, kernel.column].cpu().numpy()
        # A subsample keeps the rows nearest the target, which are usually few.
        nearest = sorted(fit.rows_of[0], key=lambda row: abs(s[row] - kernel.target))[: size // 3]
        rows = np.array([*dict.fromkeys([*nearest, *fit.rows([0], size)])][:size])
        weights = partial(kernel.weights, xp.lib, xp.put(s[rows, None]), xp.put(kernel.marks))

        def objective_of(unknowns: list[Hyperparameter], values: Assignment) -> Objective:
            terms = [
                fit.term(each, rows, _Weights(xp, partial(weights, j), unknowns))
                for j, each in enumerate(components)
            ]
            return fit.objective(fit.dense(rows, terms), components, values)

        # A gain can fit chance, so rows near the target first have to show an error without one.
        wary = len(components) == 2
        objective = objective_of(
            [*shape[:2], shape[2].held(np.zeros(1))] if wary else shape, Assignment()
        )
        groups = _starts(objective, components, kernel.column)
        warm, tolerance = [objective.start] * components[0].keep_values, fit.options.tolerance
        found = [minimise(objective, [*starts, *warm], 1, tolerance) for starts in groups]
        optimum = Optimum.of(objective, [each.descents[0] for each in found])
        error = components[1].variance
        if wary and error and optimum.values[error] > _EVIDENT:
            optimum = fit.refine(objective_of(shape, optimum.values))
        messages = _extrapolation_warnings(s, kernel.target, bool(shape[0].free))
        # Averaging triples the time, and buys little once the rows outnumber the unknowns.
        levels = [
            Level(each, (), optimum) for each in components if len(s) < 6 * len(objective.start)
        ]
        deviations = [sd * getattr(kernel, name).requires_grad for name, sd in _DEVIATIONS]
        estimate = Estimate(fit.settled(optimum), [optimum], messages, levels)
        return estimate._replace(shape_deviations=fit.data.y.new_tensor(deviations))


def _extrapolation_warnings(fidelities: np.ndarray, target: float, learns_rate: bool) -> list[str]:
    """Why predictions at a target without rows may be less sure than their intervals say."""
    if target not in fidelities and len(set(fidelities)) < 2 + learns_rate:
        return [
            "The fidelities are too few to show how the error shrinks, so predictions at the "
            "target rest on the priors. Use three, or two with rate=, or add rows at the target."
        ]
    if learns_rate and np.abs(fidelities - target).min() > np.ptp(fidelities):
        return [
            "The target is farther from the rows than their fidelities are from each other, so "
            "its intervals may be far too narrow. Add rows nearer the target, or check "
            f"target_fidelity: it is {target:g}, and that of a mesh size is 0."
        ]
    return []


def _kernel(
    own: Kernels, data: TrainingData, column: int, target: float, known_rate: bool
) -> ConvergenceKernel:
    """The target's kernel and a smooth error's, and the further errors that the rows call for."""
    s, variance = data.x[:, column], data.spreads[0] ** 2
    inputs, gaps = [i for i in range(data.x.shape[1]) if i != column], (s - target).abs()
    error = partial(spatial_kernel, None, data, variance / 10)
    # With no input, the limit is a constant.
    limit = partial(spatial_kernel, columns=inputs) if inputs else _constant_kernel
    kernels = [limit(own, data, variance), error()]
    if 0 <= target <= s.min() and gaps.any():  # smaller is better, so the fidelity is a step size
        numbers = [i for i in [*inputs, column] if i not in data.categories]
        kernels.append(error(numbers))
        kernels[-1].base_kernel.coordinates = PerStep(data.x[:, numbers].amax(0))
    # Where few rows are near the target, an error of first order may hide under the main one.
    near = gaps[gaps <= 0.05 * gaps.max()]
    hidden = not known_rate and not near.any() and len(near) <= data.x.shape[1]
    kernel = ConvergenceKernel(
        kernels + [limit(None, data, variance / 10)] * hidden, column, target, hidden
    )
    kernel.measure(s)
    return kernel


def _constant_kernel(own: Kernels, data: TrainingData, variance: Tensor) -> Kernel:
    if own is not None:
        raise InputError("train_X has no input beside its fidelity; leave out covar_module.")
    kernel = spatial_kernel(None, data, variance)
    kernel.base_kernel.raw_lengthscale.requires_grad_(False).add_(20)
    kernel.base_kernel.raw_roughness.requires_grad_(False)
    return kernel


def _starts(objective: Objective, components: list[Component], column: int) -> list[np.ndarray]:
    """Groups of starts; with several errors, for small ones, large ones and a pure power law."""
    usual = np.array(starting_points(objective))
    elements = [(each, i) for each in objective.free for i in range(each.size)]
    errors = [each.kind in (_ERROR, _FIRST_ORDER) for each, _ in elements]
    small, large, pure = (np.where(errors, size, usual) for size in (-10, -3, -20))
    if len(components) == 2:
        return [np.where(errors, -6, usual)]
    pure[:, [each is components[1].variance for each, _ in elements]] = -1
    pure[:, [each is components[1].lengthscale and i == column for each, i in elements]] = 5
    return [small, large, pure]
