"""BoTorch posteriors in physical units, and in the precision that a script works in."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, cast

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator, TriangularLinearOperator
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from mfgp_torch.models.transforms import Map, OutcomeMap, Prediction
from mfgp_torch.solvers.distribution import Gaussian, ScaleFreeCovariance

_ONE_DTYPE = ("matmul", "rmatmul", "einsum", "linear", "mm", "bmm", "mv", "dot", "allclose")


class OutputsGaussian(MultitaskMultivariateNormal):
    """With variances that are not clamped at 1e-10, whatever the outputs' units."""

    @property
    def variance(self) -> Tensor:
        variance = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        points, outputs = self._output_shape[-2:]
        return variance.unflatten(-1, (outputs, points)).mT.expand(self._output_shape)


def outputs_gaussian(mean: Tensor, matrix: Tensor) -> MultivariateNormal:
    """From `... x q x m` means, and a covariance that takes the outputs one after another."""
    if mean.shape[-1] == 1:
        return Gaussian(mean[..., 0], ScaleFreeCovariance(matrix))
    # Each output's jitter has to be in its own units.
    variances = matrix.diagonal(dim1=-2, dim2=-1).detach().unflatten(-1, mean.shape[:-3:-1])
    units = variances.mean(-1, keepdim=True).expand_as(variances).flatten(-2).sqrt().unsqueeze(-1)
    return OutputsGaussian(mean, _InUnits(matrix, units), interleaved=False)


class _InUnits(DenseLinearOperator):
    """A dense covariance that is factorised in the `... x n x 1` units of its rows."""

    def __init__(self, tensor: Tensor, units: Tensor | None = None) -> None:
        super().__init__(tensor)
        self.units = units

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        units = self.tensor.new_ones(1, 1) if self.units is None else self.units
        root = ScaleFreeCovariance(self.tensor / units / units.mT)._cholesky().to_dense()
        factor = TriangularLinearOperator(units * root)
        return factor.mT if upper else factor


def physical_posterior(
    outcome: OutcomeMap, gaussian: Gaussian, X: Tensor, dtype: torch.dtype
) -> Posterior:
    """That of the physical values at `X`, from the process's Gaussian."""
    if outcome.transform is None and dtype is X.dtype:
        return GPyTorchPosterior(gaussian)
    mean, scale = gaussian.mean, outcome.scale if outcome.affine else 1.0
    mean = outcome.physical(mean) if outcome.affine else mean
    # Standardize's own method would lose the jitter that is relative to the variance.
    covariance, variance = gaussian.lazy_covariance_matrix, gaussian.variance * scale**2
    if isinstance(covariance, ScaleFreeCovariance):
        covariance = ScaleFreeCovariance(_rounded(covariance.tensor * scale**2, dtype))
    elif torch.is_tensor(scale):
        covariance = covariance * scale**2
    mean, variance = (_rounded(each, covariance.dtype) for each in (mean, variance))
    posterior = GPyTorchPosterior(Gaussian(mean, covariance, variance))
    if outcome.affine:
        return posterior
    return untransformed(posterior, outcome.transform, partial(outcome.physical_rows, X=X), X)


def untransformed(
    gaussian: GPyTorchPosterior,
    transform: OutcomeTransform | None,
    physical: Map,
    X: Tensor | None = None,
) -> Posterior:
    """The posterior of physical values. BoTorch's own has no moments, except under `Log`."""
    if transform and transform._is_linear:
        return transform.untransform_posterior(gaussian, X=X)

    def moment(which: int, mean: Tensor, variance: Tensor) -> Tensor:
        return Prediction(physical, mean.double(), variance.double()).moments()[which].to(mean)

    def sample(Z: Tensor) -> Tensor:
        return physical(Z.double()).to(Z)

    return TransformedPosterior(gaussian, sample, partial(moment, 0), partial(moment, 1))


def joined(
    parts: Sequence[Posterior],
    join: Callable[[list[MultivariateNormal]], MultivariateNormal],
    dim: int,
) -> Posterior:
    """One posterior of independent `parts`, whose Gaussians `join` sets side by side on `dim`."""
    inner, maps = [], list[Map | None]()
    for part in parts:
        inner.append(part._posterior if isinstance(part, TransformedPosterior) else part)
        maps.append(part._sample_transform if isinstance(part, TransformedPosterior) else None)
    gaussian = GPyTorchPosterior(join([cast(GPyTorchPosterior, p).distribution for p in inner]))

    def physical(Z: Tensor) -> Tensor:
        columns = zip(maps, Z.split(1, dim), strict=True)
        return torch.cat([z if own is None else own(z) for own, z in columns], dim)

    return untransformed(gaussian, None, physical) if any(maps) else gaussian


class _Promoting(Tensor):
    """Float32 results that float64 weights can still multiply, as scripts for float64 expect."""

    @classmethod
    def __torch_function__(
        cls, func: Callable, types: Iterable[type], args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name in ("format", "reduce_ex"):  # These need a plain tensor.
            return func(args[0].detach().as_subclass(Tensor), *args[1:])
        if name in _ONE_DTYPE:
            with torch._C.DisableTorchFunctionSubclass():
                if any(getattr(each, "dtype", None) is torch.float64 for each in tree_leaves(args)):
                    args = tree_map_only(Tensor, Tensor.double, args)
        return super().__torch_function__(func, types, args, kwargs)

    def __deepcopy__(self, memo: dict[int, object]) -> Tensor:
        # Copying a temporary view instead would leave its id in `memo`, for another to reuse.
        return self.detach().as_subclass(Tensor).clone()


def _rounded(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if dtype is tensor.dtype else tensor.to(dtype).as_subclass(_Promoting)
