"""A Gaussian prior whose derivatives are known."""

import copy
from collections.abc import Iterable
from numbers import Integral
from typing import Any, Self

from gpytorch.kernels import Kernel
from gpytorch.means import Mean, ZeroMean
from torch import Tensor, nn

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.pde.derivatives import KernelDerivatives, smoothness
from mfgp_torch.pde.jets import Index, Jet, autograd_jet
from mfgp_torch.records import storable

MAX_ORDER = 4


@storable("KrigingMean", part=True)
class KrigingMean(Mean):
    """A fixed kriging predictor, `constant + k(x, points) @ weights`, with exact derivatives."""

    points: Tensor
    weights: Tensor
    constant: Tensor

    def __init__(self, kernel: Kernel, points: Tensor, weights: Tensor, constant: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("points", points)
        self.register_buffer("weights", weights)
        self.register_buffer("constant", constant)

    def forward(self, x: Tensor) -> Tensor:
        return self.derivative(x, ())

    def derivative(self, x: Tensor, index: Index) -> Tensor:
        """The derivative in the inputs `index`, in closed form."""
        value = KernelDerivatives(self.kernel, x.unsqueeze(-2), self.points)(index) @ self.weights
        return value if index else value + self.constant

    def to_record(self) -> dict[str, Any]:
        return {"arguments": {"kernel": self.kernel, **self._buffers}}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(**record["arguments"])


@storable("pde.Prior")
class Prior(nn.Module):
    """The Gaussian process that the solution is drawn from, in physical units.

    It holds fixed float64 copies of its modules.

    Args:
        covar_module: An `RBFKernel`, `MaternKernel`, `Matern72Kernel`, `GibbsKernel` or
            `AmplitudeKernel`, or scaled sums and products of them.
        mean_module: A GPyTorch mean, or any smooth module from `n x d` points to `n` values.
            Zero by default.
        calibrate: Whether `solve` rescales the covariance by maximum likelihood, so that the
            error bars suit the conditions whatever variance the kernel was given.
    """

    def __init__(
        self, covar_module: Kernel, mean_module: nn.Module | None = None, calibrate: bool = False
    ) -> None:
        super().__init__()
        self.calibrate = calibrate
        self.smoothness = smoothness(covar_module)
        if not isinstance(mean_module, nn.Module | None):
            raise InputError(
                f"mean_module is a {type(mean_module).__name__}; pass a subclass of "
                "gpytorch.means.Mean whose forward maps n x d points to n values."
            )
        parts = [] if mean_module is None else mean_module.modules()
        if any(isinstance(part, Ensemble) and part.points is not None for part in parts):
            raise InputError(
                "mean_module interpolates an ensemble, so its derivatives jump between cells; "
                'learn_prior(..., use="mean+kernel") gives a smooth version of it.'
            )
        self.covar_module = copy.deepcopy(covar_module)
        self.mean_module = ZeroMean() if mean_module is None else copy.deepcopy(mean_module)
        self.double().requires_grad_(False)

    def to_record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("covar_module", "mean_module", "calibrate")}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(record["covar_module"], record["mean_module"], record["calibrate"])

    def index(self, inputs: Iterable[int], dim: int) -> Index:
        """Check that the prior has the derivative in these inputs, and put them in order."""
        inputs = tuple(inputs)
        if not all(isinstance(s, Integral) and 0 <= s < dim for s in inputs):
            raise InputError(
                f"The derivative d{inputs} names no input; list input numbers from 0 to {dim - 1}, "
                "one per differentiation."
            )
        if len(inputs) > MAX_ORDER:
            raise InputError(f"The derivative d{inputs} exceeds order {MAX_ORDER}, the highest.")
        if len(inputs) > self.smoothness:
            raise InputError(
                f"The prior's kernel is too rough for the derivative d{inputs}: its functions "
                f"have {self.smoothness:g} derivative(s). Use a Gaussian kernel, or a Matern one "
                f"with nu of {len(inputs) + 0.5} or more."
            )
        return tuple(sorted(int(s) for s in inputs))

    def mean_jet(self, X: Tensor) -> Jet:
        """The mean and its derivatives at `n x d` points."""
        if isinstance(kriged := self.mean_module, KrigingMean):
            return Jet(lambda _, index: kriged.derivative(X, index))

        def mean(x: Tensor) -> Tensor:
            values = self.mean_module(x)
            if values.shape not in ((len(x),), (len(x), 1)):
                raise InputError(
                    f"mean_module returned shape {tuple(values.shape)} for {len(x)} points; "
                    "return one value per point."
                )
            if not values.requires_grad and (values != values[:1]).any():
                raise InputError("mean_module is not differentiable; write it in torch.")
            return values.reshape(-1)

        return autograd_jet(mean, X)

    def covariance(
        self, X1: ArrayLike, X2: ArrayLike, left: Iterable[int] = (), right: Iterable[int] = ()
    ) -> Tensor:
        """The `n1 x n2` covariance between `u.d(*left)` at `X1` and `u.d(*right)` at `X2`."""
        X1 = as_points(X1, "X1")
        dim = X1.shape[1]
        X2 = as_points(X2, "X2", dim, X1.device)
        derivatives = KernelDerivatives(self.covar_module, X1.unsqueeze(1), X2.unsqueeze(0))
        return derivatives(self.index(left, dim), self.index(right, dim))
