"""Co-kriging over a fidelity that is a number."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, with_source
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import Hyperparameter, Kind, Values
from mfgp_torch.fitting.result import Estimate, Optimum
from mfgp_torch.fitting.search import minimise
from mfgp_torch.fitting.starts import starting_points
from mfgp_torch.kernels.continuous import ConvergenceKernel, PerStep
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.likelihood import ByKey

_RATE = Kind("rate", True, math.log(1.5), 0.6, math.log(0.1), math.log(12), step=0.2)
_GAIN = Kind("gain", False, 0.0, 0.5, -1e3, 1e3, step=0.1)


class _Weights:
    """The loadings `distance^rate`, or with a gain `1 + gain distance^rate`, in closed form."""

    def __init__(self, xp: HostArrays, distance: np.ndarray, *unknowns: Hyperparameter) -> None:
        self.lib, self.unknowns = xp.lib, list(unknowns)
        self.logs = xp.put(np.log(np.where(distance > 0, distance, 1.0)))
        self.away = xp.put(np.sign(distance))

    def forward(self, values: ByKey) -> Matrix:
        rate, *self.gain = (values[each.key] for each in self.unknowns)
        self.exponent = self.lib.exp(rate) * self.logs
        self.weights = self.lib.exp(self.exponent) * self.away
        return 1 + self.gain[0] * self.weights if self.gain else self.weights

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        weights = weights * self.weights
        if self.gain:
            grads[self.unknowns[1].key][:] += weights.sum()
            weights = weights * self.gain[0]
        grads[self.unknowns[0].key][:] += (weights * self.exponent).sum()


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

    The other arguments are those of `Kriging`.
    """

    covar_module: ConvergenceKernel
    fidelity_feature: int
    _contents = Contents(
        ("fidelity_feature", "target_fidelity"),
        ("covar_module.kernels",),
        {name: f"covar_module.{name}" for name in ("raw_rate", "gain", "reach")},
    )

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
        self.input_transform = input_transform
        data = self._data()
        if len(self.columns) < 2 or self.columns[column].labels:
            raise InputError(
                "train_X needs an input, and a fidelity that is a number. For named sources, use "
                "CoKriging."
            )
        least, most = map(float, data.x[:, column].aminmax())
        if target_fidelity is None and not (least >= 0 and 0.25 <= most <= 1):
            raise InputError(
                f"The fidelities run from {least:g} to {most:g}; pass target_fidelity, the one to "
                "predict at: 0 for a mesh size, say, or the last epoch."
            )
        target = _number(1.0 if target_fidelity is None else target_fidelity, "target_fidelity")
        inputs, variance = [i for i in range(data.x.shape[1]) if i != column], data.spreads[0] ** 2
        kernels = [
            spatial_kernel(covar_module, data, variance, inputs),
            spatial_kernel(None, data, variance / 10),
        ]
        if 0 <= target <= least and target < most:
            numbers = [*(i for i in inputs if i not in data.categories), column]
            ripples: Any = spatial_kernel(None, data, variance / 10, numbers)
            ripples.base_kernel.coordinates = PerStep(data.x[:, numbers].amax(0))
            kernels.append(ripples)
        kernel, self.target_fidelity = ConvergenceKernel(kernels, column, target), target
        kernel.measure(data.x)
        if rate is not None:
            kernel.raw_rate.requires_grad_(False).fill_(math.log(_number(rate, "rate", above=0)))
        mean = self._make_mean(
            data._replace(categories={*data.categories, column}), mean_module, trend
        )
        self._set_prior(data, mean, kernel, covar_module is None)

    @property
    def rate(self) -> float:
        """The power of the distance from the target at which the error shrinks."""
        return float(self.covar_module.raw_rate.detach().exp())

    def predict(  # type: ignore[override]
        self, X: ArrayLike, fidelity: float | None = None, observation_noise: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and variance at `N x d` inputs, by default at the target fidelity."""
        return super().predict(X, fidelity, observation_noise)  # type: ignore[arg-type]

    def interval(  # type: ignore[override]
        self,
        X: ArrayLike,
        probability: float = 0.95,
        fidelity: float | None = None,
        observation_noise: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Return the ends of the central interval, by default at the target fidelity."""
        return super().interval(X, probability, fidelity, observation_noise)  # type: ignore[arg-type]

    def at_source(self, X: ArrayLike, source: Any, name: str = "fidelity") -> Tensor:
        """Check `N x d` points that have no fidelity column, and give them one."""
        column = self.fidelity_feature
        inputs = Columns(each for i, each in enumerate(self.columns) if i != column)
        x = inputs.read(X, "X (without a fidelity column)", self._X.device)
        return with_source(
            x, column, self.target_fidelity if source is None else _number(source, name)
        )

    def _fixed_columns(self) -> list[int]:
        return [*super()._fixed_columns(), self.fidelity_feature]

    def _prepare_fit(self) -> None:
        super()._prepare_fit()
        self.covar_module.measure(self._X)

    def _fit(self, fit: Fit) -> Estimate:
        kernel, spread, freedom = self.covar_module, fit.spreads[0], fit.freedom(0)
        components = [fit.component(kernel.kernels[0], spread, defaults.VARIANCE, freedom)]
        for each in kernel.kernels[1:]:
            components.append(fit.component(each, spread, defaults.DISCREPANCY, freedom))
        rate, gain = fit.unknown(kernel, "raw_rate", _RATE), fit.unknown(kernel, "gain", _GAIN)
        distance, size = kernel.distance(fit.data.X).cpu().numpy(), fit.options.size
        # A subsample keeps the rows nearest the target, which are usually few.
        mixed = np.random.default_rng(0).permutation(fit.rows_of[0])
        nearest = mixed[distance[mixed, 0].argsort(kind="stable")[: size // 3]]
        rest = replace(fit, rows_of=[fit.rows_of[0][~np.isin(fit.rows_of[0], nearest)]])
        rows = np.concatenate([nearest, rest.rows([0], size - len(nearest))])
        terms = [
            fit.term(each, rows, _Weights(fit.xp, distance[rows], rate, *[gain] * (i == 0)))
            for i, each in enumerate(components)
        ]
        objective = fit.objective(fit.dense(rows, terms), components, Values())
        starts = starting_points(objective) + [objective.start] * components[0].keep_values
        ends = minimise(objective, starts, len(components) - 1, fit.options.tolerance)
        optimum = Optimum(objective.values_at(ends[0].point.theta), objective, ends)
        warnings = []
        if distance.all() and (count := len(np.unique(distance))) < 2 + rate.free:
            warnings.append(
                f"{count} fidelities besides the target cannot show how the error shrinks, so "
                "predictions there rest on the priors. Add a fidelity; with rate=, two suffice."
            )
        return Estimate(fit.settled(optimum, components), [optimum], warnings)


def _number(value: Any, name: str, above: float = -math.inf) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, Real) or not above < number < math.inf:
        raise InputError(
            f"{name} is {value!r}; pass a {'positive' * (above == 0) or 'finite'} number."
        )
    return float(number)
