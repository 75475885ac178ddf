"""What a solution must satisfy: equations at collocation points, and known values."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, as_values
from mfgp_torch.errors import InputError
from mfgp_torch.pde.jets import Index
from mfgp_torch.pde.prior import Prior


class Field:
    """The unknown function at `n` collocation points, as a residual function sees it."""

    def __init__(self, lookup: Callable[[tuple[int, ...]], Tensor]) -> None:
        self._lookup = lookup

    @property
    def value(self) -> Tensor:
        """Its `n` values."""
        return self.d()

    def d(self, *inputs: int) -> Tensor:
        """A partial derivative: `d(0)` is the first in input 0, and `d(0, 1, 1)` a mixed third."""
        return self._lookup(inputs)


ResidualFunction = Callable[[Field, Tensor], Tensor]


def _as_collocation_points(points: ArrayLike, kind: str) -> Tensor:
    checked = as_points(points, f"points of {kind}")
    if len(checked) == 0:
        raise InputError(f"points of {kind} is empty; give it a row or leave the condition out.")
    return checked.detach().clone()


class Residual:
    """An equation `function(u, x) = 0`, in the interior or on a boundary.

    Args:
        function: Takes a `Field` and the `n x d` points, and returns `n` residuals. It is
            written in torch, and each residual depends on its own point only.
        points: `n x d` collocation points.
    """

    def __init__(self, function: ResidualFunction, points: ArrayLike) -> None:
        if not callable(function):
            raise InputError("function of Residual is not callable; write Residual(f, points).")
        self.function = function
        self.points = _as_collocation_points(points, "Residual")
        self.values, self.noise = None, self.points.new_zeros(len(self.points))

    def derivatives(self, prior: Prior) -> list[Index]:
        """The derivatives that the function reads, found by calling it on the prior mean."""
        mean, used = prior.mean_jet(self.points), set()

        def lookup(inputs: tuple[int, ...]) -> Tensor:
            index = prior.index(inputs, self.points.shape[1])
            used.add(index)
            return mean.dense(index).clone()

        self._call(lookup)
        if not used:
            raise InputError("function of Residual never reads u; use u.value or u.d(...).")
        return sorted(used)

    def evaluate(self, indices: Sequence[Index], state: Tensor) -> Tensor:
        """The `n` residuals, where row `k` of `state` holds the derivative `indices[k]`."""

        def lookup(inputs: tuple[int, ...]) -> Tensor:
            if (index := tuple(sorted(inputs))) not in indices:
                raise InputError(
                    f"function of Residual reads d{inputs} only in some calls; "
                    "branch with torch.where instead of if."
                )
            return state[indices.index(index)].clone()

        return self._call(lookup)

    def linearise(self, indices: Sequence[Index], state: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and their slopes in each entry of `state`."""
        with torch.enable_grad():
            state = state.detach().requires_grad_()
            residuals = self.evaluate(indices, state)
            if not residuals.requires_grad:
                raise InputError("function of Residual is not differentiable; write it in torch.")
            (slopes,) = torch.autograd.grad(residuals.sum(), state, retain_graph=True)
            even = (torch.arange(len(residuals), device=state.device) % 2 == 0).to(state)
            (leak,) = torch.autograd.grad(residuals, state, even)
        if leak[:, 1::2].nan_to_num().any():
            raise InputError(
                "function of Residual mixes different points, as a sum or a shift would; "
                "each residual may depend on its own point only."
            )
        return residuals.detach(), slopes

    def _call(self, lookup: Callable[[tuple[int, ...]], Tensor]) -> Tensor:
        residuals, count = self.function(Field(lookup), self.points.clone()), len(self.points)
        if not isinstance(residuals, Tensor) or residuals.shape not in ((count,), (count, 1)):
            found = tuple(residuals.shape) if isinstance(residuals, Tensor) else type(residuals)
            raise InputError(
                f"function of Residual returned {found}; return a tensor of {count} residuals. "
                f"u.value, u.d(...) and x[:, 0] all have shape ({count},)."
            )
        return residuals.reshape(-1).double()


class Values:
    """Known values: a Dirichlet or initial condition, or measurements.

    Args:
        points: `n x d` points.
        values: `n` values, one value for all, or a function of the points.
        noise: The variance of their errors, for all or per point. Zero means exact.
    """

    def __init__(self, points: ArrayLike, values: ArrayLike, noise: ArrayLike = 0.0) -> None:
        self.points = _as_collocation_points(points, "Values")
        self.values = self._per_point(values(self.points) if callable(values) else values, "values")
        self.noise = self._per_point(noise, "noise")
        if (self.noise < 0).any():
            row = int((self.noise < 0).nonzero()[0])
            raise InputError(f"noise of Values is negative in row {row}; pass a variance.")
        self._check_repeats()

    def derivatives(self, prior: Prior) -> list[Index]:
        return [()]

    def evaluate(self, indices: Sequence[Index], state: Tensor) -> Tensor:
        return state[0] - self.values

    def linearise(self, indices: Sequence[Index], state: Tensor) -> tuple[Tensor, Tensor]:
        return self.evaluate(indices, state), torch.ones_like(state)

    def _per_point(self, data: ArrayLike, name: str) -> Tensor:
        name, count = f"{name} of Values", len(self.points)
        data = as_tensor(data, name, self.points.device).detach()
        return as_values(data.expand(count) if data.ndim == 0 else data, name, count).clone()

    def _check_repeats(self) -> None:
        rows = (self.noise == 0).nonzero()[:, 0]
        if len(rows) < 2:
            return
        place, order = self.points[rows].unique(dim=0, return_inverse=True)[1].sort(stable=True)
        rows = rows[order]
        tolerance = 1e-6 * (self.values.max() - self.values.min())
        clash = (place.diff() == 0) & (self.values[rows].diff().abs() > tolerance)
        if clash.any():
            first = int(clash.nonzero()[0])
            raise InputError(
                f"Rows {int(rows[first])} and {int(rows[first + 1])} of Values give one point two "
                "different exact values; remove one, or pass their variance as noise."
            )


Condition = Residual | Values
