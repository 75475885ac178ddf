"""BoTorch's input and outcome transforms, applied by what they are for and not by their mode."""

import math
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
import torch
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.models.transforms.outcome import Bilog, Log, OutcomeTransform, Power, Standardize
from scipy.special import ndtri
from torch import Tensor
from torch.nn import Module, ModuleDict

from mfgp_torch.data.columns import Columns
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.observations import POINT_VALUES, WeightedSums
from mfgp_torch.errors import InputError, warn
from mfgp_torch.models.limits import Bounded
from mfgp_torch.snapshot import ModuleT, snapshot

Map = Callable[[Tensor], Tensor]
Pair = tuple[Tensor, Tensor]
TRANSFORMS = {"input_transform": InputTransform, "outcome_transform": OutcomeTransform}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_LARGEST = 1e150
"""Its square is still finite."""
_REACH = 100
"""Under a negative power, values stop at this multiple of the largest that was seen."""
_HEAVY = 10
"""A standard deviation of so many widths of the 95% interval describes only a tail."""


def gauss_hermite() -> Iterable[tuple[float, float]]:
    """The nodes and weights of a mean over the standard normal distribution."""
    return zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True)


def steps(transform: Module | None) -> list:
    """The links of a chain, in order."""
    if isinstance(transform, ModuleDict):
        return [step for link in transform.values() for step in steps(link)]
    return [] if transform is None else [transform]


def check_transform(name: str, value: object) -> None:
    if not isinstance(value, TRANSFORMS[name] | None):
        raise InputError(f"{name} is {value!r}; pass a BoTorch {TRANSFORMS[name].__name__}.")


def claimed(transform: ModuleT) -> ModuleT:
    """The transform, or a copy if another model has it: each teaches it its own data."""
    own = snapshot(transform, trainable=True) if vars(transform).get("claimed") else transform
    vars(own)["claimed"] = True
    return own


class InputMap(NamedTuple):
    """From physical points to what a prior sees. The `fixed` columns pass unchanged."""

    steps: Sequence[InputTransform]
    columns: Columns
    fixed: list[int]

    @property
    def affine(self) -> bool:
        """Whether the training rows are only moved and scaled."""
        used = (step for step in self.steps if step.transform_on_train)
        return all(isinstance(step, AffineInputTransform) for step in used)

    def seen(self, X: Tensor, training: bool) -> Tensor:
        """`... x n x d` training points, or new ones."""
        used = [s for s in self.steps if s.transform_on_train and (training or s.transform_on_eval)]
        return self._through([step.transform for step in used], self.columns.encode(X))

    def perturbed(self, X: Tensor, one_each: bool = False) -> Tensor:
        """The physical points that `X` stands for, after the steps that training rows skip."""
        links = [step for step in self.steps if not (one_each and step.is_one_to_many)]
        while links and links[-1].transform_on_train:
            links.pop()
        undone = [step.untransform for step in links[::-1] if step.transform_on_train]
        return self._through([*links, *undone], X)

    @torch.no_grad()
    def learn_bounds(self, X: Tensor) -> None:
        if self.steps:
            self._through([step.train() for step in self.steps], self.columns.encode(X))
        for step in self.steps:
            step.eval()

    def _through(self, functions: Sequence[Map], X: Tensor) -> Tensor:
        result = X
        for function in functions:
            result = function(result)
        if result is X or not X.shape[-2]:
            return result
        kept = [column for column in self.fixed if column < X.shape[-1]]
        if kept and result.shape[-1] < X.shape[-1]:
            raise InputError("input_transform drops columns, which moves sources or categories.")
        result = result.clone()
        result[..., kept] = X[..., kept].repeat_interleave(result.shape[-2] // X.shape[-2], -2)
        return result


class OutcomeMap(NamedTuple):
    """Between physical values and those of the process, which are those of `train_targets`."""

    transform: OutcomeTransform | None
    ceiling: Tensor | float = _LARGEST
    """The greatest size of a physical value of each output, unless the transform is affine."""

    @classmethod
    def of(cls, transform: OutcomeTransform | None, Y: Tensor, X: Tensor) -> Self:
        """The map of a model with these transformed rows."""
        # A negative power has a pole, and so no moments unless the values are bounded.
        if not any(isinstance(step, Power) and step.power < 0 for step in steps(transform)):
            return cls(transform)
        return cls(transform, _REACH * cls(transform).physical_rows(Y, X).abs().amax(0))

    @property
    def affine(self) -> bool:
        return all(type(step) is Standardize for step in steps(self.transform))

    @property
    def scale(self) -> Tensor | float:
        """What `Standardize` divides by."""
        return math.prod(s.stdvs.squeeze() for s in steps(self.transform) if type(s) is Standardize)

    @property
    def zero(self) -> float:
        """What `Standardize` makes of a physical zero."""
        value = 0.0
        for step in steps(self.transform):
            if type(step) is Standardize:
                value = float((value - step.means) / step.stdvs)
        return value

    def rows(
        self, Y: Tensor, Yvar: Tensor | None, X: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Transform `... x n x m` values and their variances."""
        for step in steps(self.transform):
            if Yvar is not None and type(step) in (Log, Bilog, Power):
                Z, Yvar = step(Y)[0], Yvar * _slope(step, Y, Yvar.sqrt()) ** 2
            else:
                Z, Yvar = step(Y, Yvar, X=X)
            undefined = ~Z.isfinite()
            if isinstance(step, Power) and not _is_odd(step):
                undefined |= _acts_on(step, Y) & ((Y < 0) | (step.power == 0))
            if undefined.any():
                *_, row, column = undefined.nonzero()[0].tolist()
                raise InputError(
                    f"{type(step).__name__} is not defined for the value in row {row}, column "
                    f"{column}. Log needs values above zero, and Power none below zero and a "
                    "power other than 0; Bilog takes any."
                )
            Y = Z
        return Y, Yvar

    def dataset(self, data: Dataset) -> Dataset:
        """Transform the values, variances and slopes of physical rows."""
        if self.transform is None:
            return data
        if not data.operator.pointwise:
            return self._of_sums(data)
        Y, noise = self.rows(data.Y, data.noise, data.X)
        self.transform.eval()
        if data.dY is None:
            return replace(data, Y=Y, noise=noise)
        gains = torch.func.grad(lambda Y: self.rows(Y, None, data.X)[0].sum())(data.Y)
        # A root is vertical at zero, and says nothing of the slope there.
        dY = data.dY * gains.where(gains.isfinite(), torch.nan).unsqueeze(1)
        return replace(data, Y=Y, noise=noise, dY=dY)

    def _of_sums(self, data: Dataset) -> Dataset:
        """A footprint's row holds the transform of its mean, times the sum of its weights."""
        assert isinstance(data.operator, WeightedSums)
        if data.noise is not None or (data.operator.weights < 0).any():
            raise InputError(
                "A footprint that is read of a transformed, positive or bounded field takes no "
                "negative weights and no train_Yvar."
            )
        sizes = data.operator.sizes(data.X).unsqueeze(-1)
        means = self.within_limits(data.Y / sizes)  # A sum of weights has rounding error.
        means = means.where(means.isclose(data.Y / sizes, 1e-9, 0), data.Y / sizes)
        values = self.dataset(replace(data, Y=means, operator=POINT_VALUES))
        return replace(data, Y=values.Y * sizes)

    def within_limits(self, y: Tensor) -> Tensor:
        """The nearest physical values that a field with limits can have."""
        if isinstance(self.transform, Bounded):
            return y.clamp(self.transform.lower, self.transform.upper)
        root = isinstance(self.transform, Power) and not _is_odd(self.transform)
        return y.clamp_min(0) if root else y

    def admits(self, y: Tensor) -> Tensor:
        """A mask of the physical values that it is defined for, as far as that is known."""
        return y > 0 if isinstance(self.transform, Log) else self.within_limits(y) == y

    def physical_rows(self, Y: Tensor, X: Tensor | None = None) -> Tensor:
        """Invert `rows`, monotonically over all real values."""
        for step in steps(self.transform)[::-1]:
            if not isinstance(step, Power):
                Y = step.untransform(Y, X=X)[0]
            elif _is_odd(step):
                Y = step.untransform(Y.abs())[0].copysign(Y)
            else:
                Y = step.untransform(Y.clamp_min(0).where(_acts_on(step, Y), Y))[0]
        return Y if self.affine else Y.clamp(-self.ceiling, self.ceiling)  # type: ignore[arg-type]

    def transformed(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        """Transform one output's physical values of any shape."""
        return y if self.transform is None else self.rows(y[..., None], None, X)[0].view_as(y)

    def physical(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        """Invert `transformed`."""
        return y if self.transform is None else self.physical_rows(y[..., None], X).view_as(y)

    def prediction(self, mean: Tensor, variance: Tensor, X: Tensor | None = None) -> "Prediction":
        """That of one output's physical values, from the moments of its transformed ones."""
        scale = self.scale if self.affine else None
        bounded = isinstance(self.transform, Bounded)
        return Prediction(partial(self.physical, X=X), mean, variance, scale, bounded)


def _is_odd(step: Power) -> bool:
    """Whether the power maps all real numbers one to one."""
    return step.power > 0 and step.power % 2 == 1


def _acts_on(step: Power, Y: Tensor) -> Tensor:
    """A mask of the columns that it transforms."""
    mask = Y.new_zeros(Y.shape[-1], dtype=torch.bool)
    mask[slice(None) if step._outputs is None else step._outputs] = True
    return mask


def _slope(step: Log | Bilog | Power, Y: Tensor, deviation: Tensor) -> Tensor:
    """For the delta method. BoTorch has it only for `Log`, and there only above 1e-8."""
    if not isinstance(step, Power):
        return 1 / Y if isinstance(step, Log) else 1 / (1 + Y.abs())
    # A root is vertical at zero, so it is taken no nearer than the noise can resolve.
    size = torch.maximum(Y.abs(), deviation)
    return step.power * size.where(size > 0, 1.0) ** (step.power - 1)


class Prediction(NamedTuple):
    """Values that are a monotone function, `physical`, of Gaussians with these moments."""

    physical: Map
    mean: Tensor
    variance: Tensor
    scale: Tensor | float | None = None
    """The function's slope, if it is affine."""
    bounded: bool = False
    """Whether the function's ends are values that the field can have."""

    def interval(self, probability: float) -> Pair:
        """The ends of the central interval."""
        if not (isinstance(probability, Real) and 0 < probability < 1):
            raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
        half = float(ndtri(0.5 + probability / 2)) * self.variance.sqrt()
        ends = [self.physical(self.mean + sign * half) for sign in (-1, 1)]
        limits = [self.physical(self.mean + sign * math.inf).abs() for sign in (-1, 1)]
        if not self.bounded and any((end.abs() >= torch.maximum(*limits)).any() for end in ends):
            warn(
                "Under this outcome_transform some intervals have no finite end, so they and "
                "the moments are cut off. Add rows near those points, or use a milder transform."
            )
        return torch.minimum(*ends), torch.maximum(*ends)

    def expectation(self) -> Tensor:
        return self._quadrature()[1]

    def _quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        """The median, and the mean and variance by Gauss-Hermite quadrature."""
        median = self.physical(self.mean)
        deviation = self.variance.clamp_min(torch.finfo(median.dtype).tiny).sqrt()
        first, second = torch.zeros_like(median), torch.zeros_like(median)
        for node, weight in gauss_hermite():
            gap = self.physical(self.mean + node * deviation) - median
            first, second = first + weight * gap, second + weight * gap**2
        return median, median + first, (second - first**2).clamp_min(0)

    def moments(self) -> Pair:
        """The mean and variance."""
        if self.scale is not None:
            unscaled = isinstance(self.scale, int)  # A series' variances are too many to copy.
            variance = self.variance if unscaled else self.variance * self.scale**2
            return self.physical(self.mean), variance
        median, mean, variance = self._quadrature()
        lower, upper = self.interval(0.95)
        # Where a root is most likely zero, a narrow interval says nothing of the tail.
        inside = (lower < median) & (median < upper)
        if (inside & (variance.sqrt() > _HEAVY * (upper - lower))).any():
            warn(
                "The model is so unsure at some points that, under this outcome_transform, a far "
                "tail sets their mean and variance. Use interval, or add rows near those points."
            )
        return mean, variance


def of_output(
    transform: OutcomeTransform | None, index: int, count: int
) -> OutcomeTransform | None:
    """A new outcome transform for one of `count` outputs; None if it leaves that one alone."""
    if isinstance(transform, ModuleDict):
        links = {name: of_output(link, index, count) for name, link in transform.items()}
        return type(transform)(**{name: link for name, link in links.items() if link is not None})
    outputs = getattr(transform, "_outputs", None) or [index]
    if transform is None or not (index in outputs or index - count in outputs):
        return None
    single = deepcopy(transform).train()
    vars(single).update(_outputs=None, _m=1, claimed=False)
    return single
