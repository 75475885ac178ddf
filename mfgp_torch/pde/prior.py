"""A Gaussian prior whose derivatives are known."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Self

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean, ZeroMean
from torch import Tensor, nn

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.kernels.blend import log_scale
from mfgp_torch.kernels.gibbs import GibbsKernel, Matern72Kernel
from mfgp_torch.pde.derivatives import Index, Jet, KernelDerivatives, autograd_jet, smoothness
from mfgp_torch.records import FromArguments, Record, storable

MAX_ORDER = 4
_NEGLIGIBLE = 1e-3  # An error under this share of the spread is good, even beside exact runs.


@storable("KrigingMean", part=True)
class KrigingMean(Mean):
    """A fixed kriging predictor, `constant + k(x, points) @ weights`, with exact derivatives."""

    def __init__(self, kernel: Kernel, points: Tensor, weights: Tensor, constant: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.points, self.weights, self.constant = map(nn.Buffer, (points, weights, constant))

    def forward(self, x: Tensor) -> Tensor:
        return self.derivative(x, ())

    def derivative(self, x: Tensor, index: Index) -> Tensor:
        """The derivative in the inputs `index`, in closed form."""
        value = KernelDerivatives(self.kernel, x.unsqueeze(-2), self.points)(index) @ self.weights
        return value if index else value + self.constant

    def _to_record(self) -> Record:
        return {"arguments": {"kernel": self.kernel, **self._buffers}}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(**record["arguments"])


@storable("CheapRuns", part=True)
class CheapRuns(nn.Module, FromArguments):
    """What a learned prior keeps of its ensemble, to start from and to be compared with.

    `start` is a smooth fit to the ensemble's mean, which has the `values` at the `points` and
    misses `y_high` at `X_high` by `errors`.
    """

    def __init__(
        self,
        start: KrigingMean,
        points: Tensor,
        values: Tensor,
        X_high: Tensor,
        y_high: Tensor,
        errors: Tensor,
    ) -> None:
        super().__init__()
        self.start = start
        self.points, self.values, self.errors = map(nn.Buffer, (points, values, errors))
        self.X_high, self.y_high = map(nn.Buffer, (X_high, y_high))

    def may_beat(
        self, predict: Callable[[Tensor], Sequence[Tensor]], error: float, box: Tensor
    ) -> bool:
        """Whether the ensemble's mean may be better than a solution with this estimated error."""
        known, nodes = (((box[0] <= X) & (box[1] >= X)).all(1) for X in (self.X_high, self.points))
        own = predict(self.X_high[known])[0] - self.y_high[known]
        gains = self.errors[known].abs().clamp_min(_NEGLIGIBLE * self.values.std()) - own.abs()
        if len(gains) > 1 and gains.mean() < -2 * gains.std() / len(gains) ** 0.5:
            return True
        # A solution is the better one if its error is under half of the distance between the two.
        values = predict(self.points[nodes])[0]
        distance = (values - self.values[nodes]).square().mean().sqrt()
        return len(values) > 1 and error > _NEGLIGIBLE and bool(3 * error * values.std() > distance)


@storable("pde.Prior")
class Prior(nn.Module, FromArguments):
    """The Gaussian process that the solution is drawn from, in physical units.

    Args:
        covar_module: An `RBFKernel`, `MaternKernel`, `Matern72Kernel`, `GibbsKernel` or
            `AmplitudeKernel`, or scaled sums and products of them. Modules are copied.
        mean_module: Any smooth module from `n x d` points to `n` values; zero by default.
        calibrate: Whether `solve` rescales the covariance by maximum likelihood, so that the
            error bars suit the conditions whatever variance the kernel was given.
        adapt: Whether `solve` adds collocation points by default. `learn_prior` sets it.
    """

    _recorded = ("cheap",)

    def __init__(
        self,
        covar_module: Kernel,
        mean_module: nn.Module | None = None,
        calibrate: bool = False,
        adapt: bool = False,
    ) -> None:
        super().__init__()
        self.calibrate, self.adapt, self.smoothness = calibrate, adapt, smoothness(covar_module)
        if not isinstance(mean_module, nn.Module | None):
            raise InputError("mean_module must be a gpytorch.means.Mean or another module.")
        parts = [] if mean_module is None else mean_module.modules()
        if any(isinstance(part, Ensemble) and part.points is not None for part in parts):
            raise InputError(
                "mean_module interpolates an ensemble, so its derivatives jump between cells; "
                'learn_prior(..., use="mean+kernel") gives a smooth version of it.'
            )
        self.covar_module = copy.deepcopy(covar_module)
        self.mean_module = ZeroMean() if mean_module is None else copy.deepcopy(mean_module)
        self.cheap: CheapRuns | None = None
        self.double().requires_grad_(False)

    def lengthscale(self, like: Tensor) -> Tensor:
        """The kernel's first length scale along each of the `d` inputs of `like`, or else 1."""
        lengths = torch.ones_like(like)
        for kernel, columns in reversed(list(_correlations(self.covar_module, range(len(like))))):
            lengths[columns] = kernel.lengthscale[0]
        return lengths

    def covariance(
        self, X1: ArrayLike, X2: ArrayLike, left: Iterable[int] = (), right: Iterable[int] = ()
    ) -> Tensor:
        """The `n1 x n2` covariance between `u.d(*left)` at `X1` and `u.d(*right)` at `X2`."""
        X1 = as_points(X1, "X1")
        dim = X1.shape[1]
        X2 = as_points(X2, "X2", dim, X1.device)
        derivatives = KernelDerivatives(self.covar_module, X1.unsqueeze(1), X2.unsqueeze(0))
        return derivatives(derivative_index(self, left, dim), derivative_index(self, right, dim))


def stretched(prior: Prior, factors: Tensor) -> Prior:
    """A calibrated copy, with every length scale along input `s` times `factors[s]`."""
    prior = Prior(prior.covar_module, prior.mean_module, True, prior.adapt)
    for kernel, columns in dict(_correlations(prior.covar_module, range(len(factors)))).items():
        logs = (kernel.lengthscale * factors[columns]).log()
        kernel.raw_lengthscale, kernel.ard_num_dims = nn.Parameter(logs, False), len(columns)
        with torch.device(logs.device):
            kernel.register_constraint("raw_lengthscale", log_scale().to(logs))
    return prior


def derivative_index(prior: Prior, inputs: Iterable[int], dim: int) -> Index:
    """Check that the prior has the derivative in these inputs, and put them in order."""
    inputs = tuple(inputs)
    if not all(isinstance(s, Integral) and 0 <= s < dim for s in inputs):
        raise InputError(f"The derivative d{inputs} names no input; they are 0 to {dim - 1}.")
    if len(inputs) > MAX_ORDER:
        raise InputError(f"The derivative d{inputs} exceeds order {MAX_ORDER}, the highest.")
    if len(inputs) > prior.smoothness:
        raise InputError(
            f"The prior's kernel is too rough for the derivative d{inputs}: its functions "
            f"have {prior.smoothness:g} derivative(s). Use a Gaussian kernel, or a Matern one "
            f"with nu of {len(inputs) + 0.5} or more."
        )
    return tuple(sorted(int(s) for s in inputs))


def mean_jet(prior: Prior, X: Tensor) -> Jet:
    """The mean and its derivatives at `n x d` points."""
    if isinstance(kriged := prior.mean_module, KrigingMean):
        return Jet(lambda _, index: kriged.derivative(X, index))

    def mean(x: Tensor) -> Tensor:
        values = prior.mean_module(x)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"mean_module gave shape {(*values.shape,)} for {len(x)} points.")
        if not values.requires_grad and (values != values[:1]).any():
            raise InputError("mean_module is not differentiable; write it in torch.")
        return values.reshape(-1)

    return autograd_jet(mean, X)


def matern(nu: float, dim: int, **options: object) -> Kernel:
    """A Matern correlation with a length scale per input; the Gaussian for infinite `nu`."""
    if math.isinf(nu):
        return RBFKernel(ard_num_dims=dim, **options)
    if nu == 3.5:
        return Matern72Kernel(ard_num_dims=dim, **options)
    family: type[Kernel] = MaternKernel if nu < 3 else GibbsKernel
    return family(nu, ard_num_dims=dim, **options)


def stationary_prior(lengths: Tensor, nu: float, mean: Tensor, deviation: Tensor) -> Prior:
    """A calibrated prior with a `matern` kernel and a constant mean."""
    with torch.device(lengths.device):
        base = matern(nu, len(lengths), lengthscale_constraint=log_scale())
        kernel = ScaleKernel(base, outputscale_constraint=log_scale()).to(lengths)
        constant = ConstantMean().to(lengths)
    base.lengthscale, kernel.outputscale, constant.constant = lengths, deviation**2, mean
    return Prior(kernel, constant, calibrate=True)


def _correlations(kernel: Kernel, inputs: Iterable[int]) -> Iterator[tuple[Kernel, list[int]]]:
    """The parts of a kernel that have length scales, each with the inputs that it reads."""
    columns = list(inputs)
    if kernel.active_dims is not None:
        columns = [columns[s] for s in kernel.active_dims.tolist()]
    while hasattr(kernel, "base_kernel"):
        kernel = kernel.base_kernel
    if kernel.has_lengthscale:
        yield kernel, columns
    for term in getattr(kernel, "kernels", ()):
        yield from _correlations(term, columns)
