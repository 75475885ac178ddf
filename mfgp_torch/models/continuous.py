"""Co-kriging over a fidelity that is a number."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, with_source
from mfgp_torch.data.training import Noise, TrainingData
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.fitting.parameters import Assignment, Kind
from mfgp_torch.fitting.result import Estimate, Level, Optimum, Share
from mfgp_torch.fitting.search import minimise
from mfgp_torch.fitting.starts import starting_points
from mfgp_torch.kernels.continuous import ConvergenceKernel, PerStep
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.models.averaged import Averaged
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.convergence import ShapeDoubt
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.likelihood import ByKey
from mfgp_torch.solvers.process import Process

_ERROR = defaults.DISCREPANCY._replace(mean=-3.5)
_FIRST_ORDER = _ERROR._replace(mean=-11.0, sd=6.5)
_EVIDENT = math.log(0.03)
"""An error whose variance is this share of the values' shows clearly."""
_SHAPE = {
    "raw_rate": Kind("rate", True, math.log(1.5), 0.6, math.log(0.1), math.log(12), step=0.2),
    "raw_bend": Kind("bend", True, 0.0, 2.0, -20.0, 10.0),
    "gain": Kind("gain", False, 0.0, 0.2, -1e3, 1e3, step=0.1),
}
_DOUBTS = ("raw_rate", 0.6), ("raw_bend", 2.0), ("gain", 1.0), ("raw_bend", 0.1)
"""Prior deviations, if those are learned. The last is of a curve's course beyond its rows, which
follows no law where even its scale has to be learned."""


class _Weights:
    """Loadings that depend on three numbers: central differences cost far less than autograd."""

    def __init__(self, xp: HostArrays, function: Any, unknowns: list[Any]) -> None:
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


@storable("ContinuousCoKriging")
class ContinuousCoKriging(KrigingBase):
    """`f(x, s) = (1 + gain w) f(x) + w error(x, s)`, where `w` is a power of `|s - target|`.

    Args:
        train_X: `n x (d + 1)` points with their fidelity: a mesh size, epochs, or BoTorch's `s`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the fidelity.
        target_fidelity: Where the error vanishes. It needs no rows. It may be left out if it is 1
            and the fidelities are BoTorch's, from 0 to 1.
        rate: The power, such as a solver's order of convergence; by default it is learned.
        covar_module: The kernel of `f(x)`. It sees the `d` inputs in physical units.
        noise: One variance for all fidelities: None is learned, and 0 means exact data.

    The other arguments are those of `Kriging`. `average` adds the doubt about the power, too.
    """

    covar_module: ConvergenceKernel
    fidelity_feature: int
    _contents = Contents(("fidelity_feature", "target_fidelity"))

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        fidelity_feature: int | str = -1,
        target_fidelity: float | None = None,
        rate: float | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: Sequence[int | str] | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
    ) -> None:
        settings = Settings.of(locals())._replace(input_transform=None)
        super().__init__(train_X, train_Y, train_Yvar, settings)
        self.fidelity_feature = column = self.columns.position(fidelity_feature, "fidelity_feature")
        if len(self.columns) < 2 or self.columns[column].labels:
            raise InputError("train_X needs an input and a numeric fidelity; or use CoKriging.")
        self.input_transform = input_transform
        data, s = self._data(), self._X[:, column]
        if target_fidelity is None and not (s.min() >= 0 and 0.25 <= s.max() <= 1):
            raise InputError(
                f"The fidelities run from {s.min():g} to {s.max():g}; pass target_fidelity, the "
                "one to predict at: 0 for a mesh size, say, or the last epoch."
            )
        target = self.target_fidelity = _number(target_fidelity, "target_fidelity", 1.0)
        kernel = _kernel(covar_module, data, column, target, known_rate=rate is not None)
        if target <= 0 or rate is not None:
            kernel.raw_bend.requires_grad_(False).fill_(_SHAPE["raw_bend"].lower)
        if rate is not None:
            kernel.raw_rate.requires_grad_(False).fill_(math.log(_number(rate, "rate", above=0)))
        flat = data._replace(categories={**data.categories, column: 0})  # no trend in the fidelity
        self._set_prior(data, self._make_mean(flat, mean_module, trend), kernel, not covar_module)

    @property
    def rate(self) -> Tensor:
        """The power of the distance from the target at which the error shrinks."""
        return self.covar_module.raw_rate.detach().exp()[0]

    def predict(self, X: ArrayLike, fidelity: Any = None, observation_noise: bool = False) -> Any:
        """Return the mean and variance at `N x d` inputs, by default at the target fidelity."""
        return super().predict(X, fidelity, observation_noise)

    def interval(
        self,
        X: Any,
        probability: float = 0.95,
        fidelity: Any = None,
        observation_noise: bool = False,
    ) -> Any:
        """Return the ends of the central interval, by default at the target fidelity."""
        return super().interval(X, probability, fidelity, observation_noise)

    def at_source(self, X: ArrayLike, source: Any, name: str = "fidelity") -> Tensor:
        """Check `N x d` points that have no fidelity column, and give them one."""
        x = self.inputs.read(X, "X (without a fidelity column)", self._X.device)
        return with_source(x, self.fidelity_feature, _number(source, name, self.target_fidelity))

    def _fixed_columns(self) -> list[int]:
        return [*super()._fixed_columns(), self.fidelity_feature]

    def _prepare_fit(self) -> None:
        super()._prepare_fit()
        self.covar_module.measure(self._X[:, self.fidelity_feature])

    def _fit(self, fit: Fit) -> Estimate:
        kernel, xp, size = self.covar_module, fit.xp, fit.options.size
        kinds = defaults.VARIANCE, *[_ERROR] * (len(kernel.kernels) - 1)
        kinds = (*kinds[:-1], _FIRST_ORDER) if kernel.first_order else kinds
        components = [
            fit.component(each, fit.spreads[0], kind, fit.freedom(0))
            for each, kind in zip(kernel.kernels, kinds, strict=True)
        ]
        shape = [fit.unknown(kernel, name, kind) for name, kind in _SHAPE.items()]
        if not shape[0].free:
            # A known rate says that the error keeps its shape from one fidelity to the next.
            own: Any = components[1].lengthscale
            longer = replace(own, mean=own.mean + 2 * np.eye(own.size)[kernel.column])
            components[1] = components[1].mapped(lambda each: longer if each is own else each)
        s = fit.data.X[:, kernel.column].cpu().numpy()
        # A subsample keeps the rows nearest the target, which are usually few.
        nearest = sorted(fit.rows_of[0], key=lambda row: abs(s[row] - kernel.target))[: size // 3]
        rows = np.array([*dict.fromkeys([*nearest, *fit.rows([0], size)])][:size])
        weights = partial(kernel.weights, xp.lib, xp.put(s[rows, None]), xp.put(kernel.marks))

        def objective_of(unknowns: list[Any], values: Assignment) -> Objective:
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
        ends = [minimise(objective, [*starts, *warm], 1, tolerance)[0] for starts in groups]
        ends.sort(key=lambda end: end.value)
        optimum = Optimum(objective.values_at(ends[0].point.theta), objective, ends)
        if wary and optimum.values[components[1].variance] > _EVIDENT:  # type: ignore[index]
            optimum = fit.refine(objective_of(shape, optimum.values))
        doubts = _extrapolation_doubts(s, kernel.target, bool(shape[0].free))
        # Averaging triples the time, and buys little once the rows outnumber the unknowns.
        levels = [
            Level(each, (), optimum) for each in components if len(s) < 6 * len(objective.start)
        ]
        return Estimate(fit.settled(optimum), [optimum], doubts, levels)

    def _average(self, fit: Fit, estimate: Estimate) -> list[Share]:
        shares = super()._average(fit, estimate)
        if self.priors and self.average:
            sds = [sd * getattr(self.covar_module, name).requires_grad for name, sd in _DOUBTS]
            # Kept with the members, so that it is saved with them and lapses with them.
            own = {"state": self._state(), "doubts": self._y.new_tensor(sds)}
            self.averaged, self._cache = Averaged(self.averaged.to_record() | own), None
        return shares

    def _build_process(self) -> Process:
        base, kept = super()._build_process(), self.averaged.to_record()
        if not (self.average and "doubts" in kept and kept["state"].equal(self._state())):
            return base
        best: Any = base if isinstance(base, DenseProcess) else self.single_process()
        return ShapeDoubt(base, best, kept["doubts"], self._fixed_columns())


def _extrapolation_doubts(fidelities: np.ndarray, target: float, learns_rate: bool) -> list[str]:
    """Why predictions at a target without rows may be less sure than their intervals say."""
    if target not in fidelities and len(set(fidelities)) < 2 + learns_rate:
        return [
            "The fidelities are too few to show how the error shrinks, so predictions at the "
            "target rest on the priors. Use three, or two with rate=, or add rows at the target."
        ]
    if learns_rate and np.abs(fidelities - target).min() > np.ptp(fidelities):
        return [
            "The target is farther from the rows than their fidelities are from each other, so "
            "its intervals may be far too narrow. Add rows nearer the target."
        ]
    return []


def _kernel(
    own: Kernel | None, data: TrainingData, column: int, target: float, known_rate: bool
) -> ConvergenceKernel:
    """The target's kernel and a smooth error's, and the further errors that the rows call for."""
    s, variance = data.x[:, column], data.spreads[0] ** 2
    inputs, gaps = [i for i in range(data.x.shape[1]) if i != column], (s - target).abs()
    error: Any = partial(spatial_kernel, None, data, variance / 10)
    kernels = [spatial_kernel(own, data, variance, inputs), error()]
    if 0 <= target <= s.min() and gaps.any():  # smaller is better, so the fidelity is a step size
        numbers = [i for i in [*inputs, column] if i not in data.categories]
        kernels.append(error(numbers))
        kernels[-1].base_kernel.coordinates = PerStep(data.x[:, numbers].amax(0))
    # Where few rows are near the target, an error of first order may hide under the main one.
    near = gaps[gaps <= 0.05 * gaps.max()]
    hidden = not known_rate and not near.any() and len(near) <= data.x.shape[1]
    kernel = ConvergenceKernel(kernels + [error(inputs)] * hidden, column, target, hidden)
    kernel.measure(s)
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


def _number(value: Any, name: str, default: Any = None, above: float = -math.inf) -> float:
    number = as_tensor([default if value is None else value], name)
    if number.numel() != 1 or not above < number < math.inf:
        raise InputError(f"{name} is {value!r}; pass a finite number{' above 0' * (above == 0)}.")
    return float(number)
