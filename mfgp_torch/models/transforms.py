"""BoTorch's input and outcome transforms, applied by what they are for and not by their mode."""

import inspect
import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from numbers import Real
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from scipy.special import ndtri
from torch import Tensor
from torch.nn import Module, ModuleDict
from torch.utils._pytree import tree_leaves, tree_map_only

from mfgp_torch.data.columns import Columns
from mfgp_torch.errors import InputError
from mfgp_torch.records import Record
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import Gaussian, ScaleFreeCovariance

Map = Callable[[Tensor], Tensor]
Pair = tuple[Tensor, Tensor]
TRANSFORMS = {
    "input_transform": inputs.InputTransform,
    "outcome_transform": outcomes.OutcomeTransform,
}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_PRIORS = ("LogNormalPrior", "GammaPrior", "NormalPrior")


def steps(transform: Any) -> list[Any]:
    """The links of a chain, in order."""
    if isinstance(transform, ModuleDict):
        return [step for link in transform.values() for step in steps(link)]
    return [] if transform is None else [transform]


_ONE_DTYPE = ("matmul", "rmatmul", "einsum", "linear", "mm", "bmm", "mv", "dot", "allclose")


class Transformed(Module):
    """The transforms of a model, whose points `_X` are physical and whose values are transformed.

    As in BoTorch, a model has no attribute for a transform that it lacks, and assigning an
    outcome transform says that the training values have been through it.
    """

    columns: Columns
    _X: Tensor
    _cache: Any
    input_transform: Any
    outcome_transform: Any
    _physical_prior = True
    """Whether the prior is tied to physical points, so that a change of coordinates is moot."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in TRANSFORMS:
            return super().__setattr__(name, value)
        if not isinstance(value, TRANSFORMS[name] | None):
            raise InputError(f"{name} is {value!r}; pass a BoTorch {TRANSFORMS[name].__name__}.")
        if not all(getattr(step, "_is_trained", True) for step in steps(value)):
            raise InputError("This Standardize has seen no values; pass it to the constructor.")
        self._modules.pop(name, None)
        self._cache = None
        if value is not None:
            self._modules[name] = claimed(value).to(self._X)
            if name == "input_transform" and value.training:
                self._learn_bounds()
            self.train(self.training)

    def _steps(self, name: str) -> list[Any]:
        return steps(self._modules.get(name))

    def train(self, mode: bool = True) -> Self:
        # In training mode a transform would learn its bounds from whatever passed through it.
        Module.train(self, mode)
        for name in TRANSFORMS.keys() & self._modules.keys():
            self.get_submodule(name).eval()
        return self

    def eval(self) -> Self:
        return self.train(False)

    def _set_transformed_inputs(self) -> None:
        """BoTorch's lists of models call this and the next, but our points stay physical."""

    _revert_to_original_inputs = _set_transformed_inputs

    @property
    def _supports_cache_root(self) -> bool:
        # The root of a baseline of exact observations is a factor of rounding error. Perturbed
        # points are not observed, and BoTorch needs the root for them.
        return any(step.is_one_to_many for step in self._steps("input_transform"))

    @torch.no_grad()
    def _learn_bounds(self) -> None:
        if links := [step.train() for step in self._steps("input_transform")]:
            self._through(links, self.columns.encode(self._X))
            self.input_transform.eval()

    def _through(self, functions: Sequence[Map], X: Tensor) -> Tensor:
        """Pass points through functions, leaving their sources and categories as they are."""
        result = X
        for function in functions:
            result = function(result)
        if result is X or not X.shape[-2]:
            return result
        kept = [i for i in self._fixed_columns() if i < X.shape[-1]]
        if kept and result.shape[-1] < X.shape[-1]:
            raise InputError("input_transform drops columns, which moves sources or categories.")
        result = result.clone()
        result[..., kept] = X[..., kept].repeat_interleave(result.shape[-2] // X.shape[-2], -2)
        return result

    def _fixed_columns(self) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.kind in ("source", "category")]

    def transform_inputs(self, X: Any, input_transform: Any = None, training: bool = True) -> Any:
        """Physical `... x n x d` points as the mean and kernel see them."""
        own = [] if self._physical_prior else self._steps("input_transform")
        links = steps(input_transform) or own
        used = [s for s in links if s.transform_on_train and (training or s.transform_on_eval)]
        return self._through([step.transform for step in used], self.columns.encode(X))

    def _perturbed(self, X: Tensor, one_each: bool = False) -> Tensor:
        """The physical points that `X` stands for, after the steps that training rows skip."""
        links = [s for s in self._steps("input_transform") if not (one_each and s.is_one_to_many)]
        while links and links[-1].transform_on_train:
            links.pop()
        undone = [step.untransform for step in links[::-1] if step.transform_on_train]
        return self._through([*links, *undone], X)

    def transformed_values(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        """Physical values of any shape, in the units of `train_targets` and of the noise."""
        transform = self._modules.get("outcome_transform")
        return y if transform is None else forward(transform, y[..., None], None, X)[0].view_as(y)

    def physical_values(self, y: Tensor, X: Tensor | None = None) -> Tensor:
        """Invert `transformed_values`."""
        for step in self._steps("outcome_transform")[::-1]:
            y = step.untransform(y[..., None], X=X)[0].view_as(y)
        return y

    def _standard_deviation(self) -> tuple[Any, bool]:
        """What `Standardize` divides by, and whether the outcome transform does nothing else."""
        links = self._steps("outcome_transform")
        scales = [step.stdvs.squeeze() for step in links if type(step) is outcomes.Standardize]
        return math.prod(scales), len(scales) == len(links)

    def physical_moments(self, mean: Tensor, variance: Tensor, X: Any = None) -> Pair:
        """The mean and variance of physical values, from those of transformed ones."""
        scale, affine = self._standard_deviation()
        if affine:
            return self.physical_values(mean), variance * scale**2
        return moments(lambda y: self.physical_values(y, X), mean, variance)

    def _physical_posterior(self, gaussian: Gaussian, X: Tensor, dtype: torch.dtype) -> Any:
        if "outcome_transform" not in self._modules and dtype is X.dtype:
            return GPyTorchPosterior(gaussian)
        scale, affine = self._standard_deviation()
        mean, scale = (self.physical_values(gaussian.mean), scale) if affine else (gaussian.mean, 1)
        # Standardize's own method would lose the jitter that is relative to the variance.
        covariance, variance = gaussian.lazy_covariance_matrix, gaussian.variance * scale**2
        if isinstance(covariance, ScaleFreeCovariance):
            covariance = ScaleFreeCovariance(_rounded(covariance.tensor * scale**2, dtype))
        elif torch.is_tensor(scale):
            covariance = covariance * scale**2
        mean, variance = (_rounded(each, covariance.dtype) for each in (mean, variance))
        rounded = GPyTorchPosterior(Gaussian(mean, covariance, variance))
        if affine:
            return rounded
        physical = lambda Z: self.physical_values(Z[..., 0], X)[..., None]  # noqa: E731
        return untransformed(rounded, self.outcome_transform, physical, X)


class _Promoting(Tensor):
    """Float32 results that float64 weights can still multiply, as scripts for float64 expect."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name in ("format", "deepcopy", "reduce_ex"):  # These need a plain tensor.
            return func(args[0].detach().as_subclass(Tensor), *args[1:])
        if name in _ONE_DTYPE:
            with torch._C.DisableTorchFunctionSubclass():
                if any(getattr(each, "dtype", None) is torch.float64 for each in tree_leaves(args)):
                    args = tree_map_only(Tensor, Tensor.double, args)
        return super().__torch_function__(func, types, args, kwargs)


def _rounded(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if dtype is tensor.dtype else tensor.to(dtype).as_subclass(_Promoting)


def claimed(transform: Any) -> Any:
    """The transform, or a copy if another model has it: each teaches it its own data."""
    own = snapshot(transform, trainable=True) if vars(transform).get("claimed") else transform
    own.claimed = True
    return own


def forward(transform: Any, Y: Tensor, Yvar: Tensor | None, X: Tensor | None) -> tuple[Tensor, Any]:
    """Pass `... x n x m` values and variances through an outcome transform."""
    for step in steps(transform):
        Z, Yvar = step(Y, Yvar, X=X)
        for *_, row, column in (~Z.isfinite()).reshape(-1, *Z.shape[-2:]).nonzero()[:1].tolist():
            raise InputError(
                f"{type(step).__name__} is not defined for the value in row {row}, column "
                f"{column}. Log needs values above zero; Bilog takes any."
            )
        Y = Z
    return Y, Yvar


def quantiles(physical: Map, mean: Tensor, variance: Tensor, probability: float) -> Pair:
    """The central interval of a monotone function of Gaussians."""
    if not (isinstance(probability, Real) and 0 < probability < 1):
        raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
    half = float(ndtri(0.5 + probability / 2)) * variance.sqrt()
    ends = physical(mean - half), physical(mean + half)
    return torch.minimum(*ends), torch.maximum(*ends)


def moments(physical: Map, mean: Tensor, variance: Tensor) -> Pair:
    """The mean and variance of a function of Gaussians, by Gauss-Hermite quadrature."""
    median, first, second = physical(mean), torch.zeros_like(mean), torch.zeros_like(mean)
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        gap = physical(mean + node * variance.sqrt()) - median
        first, second = first + weight * gap, second + weight * gap**2
    return median + first, (second - first**2).clamp_min(0)


def untransformed(gaussian: GPyTorchPosterior, transform: Any, physical: Map, X: Any = None) -> Any:
    """The posterior of physical values. BoTorch's own has no moments, except under `Log`."""
    if transform and transform._is_linear:
        return transform.untransform_posterior(gaussian, X=X)

    def moment(which: int) -> Any:
        return lambda mean, variance: moments(physical, mean.double(), variance)[which].to(mean)

    return TransformedPosterior(gaussian, lambda Z: physical(Z).to(Z), moment(0), moment(1))


def joined(parts: Sequence[Any], join: Callable[[list[Any]], Any], dim: int) -> Any:
    """One posterior of independent `parts`, whose Gaussians `join` sets side by side on `dim`."""
    gaussian = GPyTorchPosterior(join([getattr(p, "_posterior", p).distribution for p in parts]))
    maps = [getattr(part, "_sample_transform", torch.clone) for part in parts]

    def physical(Z: Tensor) -> Tensor:
        return torch.cat([f(z) for f, z in zip(maps, Z.split(1, dim), strict=True)], dim)

    return gaussian if set(maps) == {torch.clone} else untransformed(gaussian, None, physical)


def of_output(transform: Any, index: int) -> Any:
    """A new outcome transform for one of several outputs; None if it leaves that one alone."""
    if isinstance(transform, ModuleDict):
        links = {name: of_output(link, index) for name, link in transform.items()}
        return type(transform)(**{name: link for name, link in links.items() if link is not None})
    if transform is None or index not in (getattr(transform, "_outputs", None) or [index]):
        return None
    single = deepcopy(transform).train()
    vars(single).update(_outputs=None, _m=1, claimed=False)
    return single


def describe(transform: Any) -> Any:
    """A stock transform's record; any other is returned as it is, to be saved as custom code."""
    name = type(transform).__name__
    if type(transform) not in (getattr(inputs, name, None), getattr(outcomes, name, None)):
        return transform
    if isinstance(transform, ModuleDict):
        return {"name": name, "arguments": {k: describe(v) for k, v in transform.items()}}
    owners = [transform, *transform.children()]  # Warp keeps its bounds in a Normalize
    arguments: Record = {}
    for key in inspect.signature(type(transform)).parameters:
        for value in (getattr(o, k) for o in owners for k in (key, f"_{key}") if hasattr(o, k)):
            if type(value).__name__ in _PRIORS:
                numbers = {k: getattr(value, k) for k in value.arg_constraints}
                value = {"prior": type(value).__name__, **numbers}
            elif any(map(callable, tree_leaves(value))):
                return transform
            listed = key == "indices" and torch.is_tensor(value)
            arguments.setdefault(key, value.tolist() if listed else value)
    # Two transforms do not keep an argument.
    if type(transform) is inputs.OneHotToNumeric:
        sizes = transform.categorical_features.values()
        arguments["dim"] = getattr(transform, "numeric_dim", 0) + sum(sizes) - len(sizes)
    if type(transform) is outcomes.StratifiedStandardize:
        arguments["all_task_values"] = vars(transform)["strata_mapping"].isfinite().nonzero()[:, 0]
    if any(getattr(owner, "learn_bounds", False) for owner in owners):
        arguments["bounds"] = None
    state = {k: v for k, v in transform.state_dict(keep_vars=True).items() if k != "_perturbations"}
    return {"name": name, "arguments": arguments, "state": state}


def build(record: Any) -> Any:
    """Invert `describe`."""
    if not isinstance(record, dict):
        return record.eval() if isinstance(record, Module) else record
    if record.get("prior") in _PRIORS:
        family = getattr(gpytorch.priors, record["prior"])
        return family(**{key: record[key] for key in family.arg_constraints})
    if "name" not in record:  # The sizes of categories by column; a file's keys are text.
        return {int(column): size for column, size in record.items()}
    cls = getattr(inputs, record["name"], None) or getattr(outcomes, record["name"])
    if not issubclass(cls, inputs.InputTransform | outcomes.OutcomeTransform):
        raise InputError(f"The file holds a {record['name']!r}, which is no BoTorch transform.")
    arguments = {key: build(value) for key, value in record["arguments"].items()}
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    transform = cls(**arguments).double()
    transform.load_state_dict(record.get("state", {}), strict=False)
    return transform.eval()
