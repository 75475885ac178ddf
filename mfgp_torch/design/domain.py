"""Where a learner may measure, and the search for the best point there.

Both domains hold `points`, which stand for the whole domain and have no source column. Their
`best` maximises an acquisition function over the given sources, keeps clear of the rows of `avoid`
and returns one row laid out as `train_X`, or None if nothing is left.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.design.acquisition import IntegratedVarianceReduction, MaxVariance
from mfgp_torch.errors import InputError
from mfgp_torch.models.surrogate import Surrogate

_RAW_SAMPLES = 512
_RESTARTS = 8


class Choices:
    """A finite set of `N x d` points."""

    def __init__(self, choices: ArrayLike, dim: int, device: torch.device) -> None:
        points = as_points(choices, "choices (without a source column)", dim, device).detach()
        if len(points) == 0:
            raise InputError("choices is empty; pass the points that can be measured.")
        first = np.unique(points.cpu().numpy(), axis=0, return_index=True)[1]
        self.points = points[np.sort(first)]
        self.arguments = {"choices": self.points}

    def best(
        self, acquisition: AcquisitionFunction, sources: Sequence[int], avoid: Tensor
    ) -> Tensor | None:
        model = cast(Surrogate, acquisition.model)
        rows = torch.cat([model.at_source(self.points, source) for source in sources])
        if len(avoid):
            # Only the nearest choice goes: the tolerance is for values told back in float32.
            width = rows.amax(0) - rows.amin(0)
            scale = torch.where(width > 0, width, rows[0].abs() + 1e-100)
            tree = KDTree((rows / scale).cpu().numpy(), balanced_tree=False)
            distance, nearest = tree.query((avoid / scale).cpu().numpy())
            rows = rows[np.delete(np.arange(len(rows)), nearest[distance < 1e-6])]
        if len(rows) == 0:
            return None

        def rounded(X: Tensor) -> Tensor:
            # On a symmetric design, the first of equals wins, rather than rounding error.
            mantissa, exponent = acquisition(X).frexp()
            return mantissa.float().double() * exponent.double().exp2()

        own = isinstance(acquisition, MaxVariance | IntegratedVarianceReduction)
        objective = _View(acquisition, rounded) if own else acquisition
        return optimize_acqf_discrete(objective, 1, rows, max_batch_size=512)[0]


class Box:
    """All points between the two rows of `2 x d` bounds."""

    def __init__(self, bounds: ArrayLike, dim: int, device: torch.device) -> None:
        name = "bounds (without a source column)"
        self.bounds = as_points(bounds, name, dim, device).detach().clone()
        if len(self.bounds) != 2:
            raise InputError(f"bounds has {len(self.bounds)} rows; pass 2 x {dim}: lower, upper.")
        if (wrong := self.bounds[0] > self.bounds[1]).any():
            column = int(wrong.nonzero()[0])
            raise InputError(f"bounds is reversed in column {column}; pass the lower row first.")
        self.arguments = {"bounds": self.bounds}
        self.points = self.bounds[0].lerp(self.bounds[1], self._sobol(0))

    def best(
        self, acquisition: AcquisitionFunction, sources: Sequence[int], avoid: Tensor
    ) -> Tensor | None:
        model = cast(Surrogate, acquisition.model)
        if isinstance(acquisition, OneShotAcquisitionFunction):
            # These search over their own fantasy points too, so BoTorch must see them unwrapped.
            column = model.fidelity_feature
            fixed = [{} if column is None else {column: float(source)} for source in sources]
            bounds = torch.cat(
                [model.at_source(self.bounds[:1], 0), model.at_source(self.bounds[1:], None)]
            )
            return optimize_acqf_mixed(acquisition, bounds, 1, 4, fixed, raw_samples=64)[0]
        found = [self._search(acquisition, source, avoid) for source in sources]
        rows, values = (torch.cat(parts) for parts in zip(*found, strict=True))
        return rows[values.argmax()].unsqueeze(0) if len(rows) else None

    def _search(
        self, acquisition: AcquisitionFunction, source: int, avoid: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return points of one source, local maxima among them, and their values.

        L-BFGS-B has absolute tolerances, so it works in the unit cube on values of order one.
        """
        model = cast(Surrogate, acquisition.model)
        column, (lower, upper) = model.fidelity_feature, model.at_source(self.bounds, source)

        def place(unit: Tensor) -> Tensor:
            if column is not None:
                unit = torch.cat([unit[..., :column], unit[..., :1], unit[..., column:]], -1)
            return lower.lerp(upper, unit)

        def score(unit: Tensor) -> Tensor:
            with torch.no_grad():
                return torch.cat([acquisition(place(part)) for part in unit.split(128)])

        # Variances peak on faces and in corners, which a plain Sobol sample never touches.
        raw = self._sobol(int(torch.randint(2**31, (), device="cpu"))).unsqueeze(1)
        raw[::2] = (1.4 * raw[::2] - 0.2).clamp(0, 1)
        raw = raw.unique(dim=0)
        values = score(raw)
        best, spread = values.max(), values.max() - values.median()
        scale = spread if spread > 0 and not acquisition._log else 1.0
        peaks, _ = optimize_acqf(
            _View(acquisition, lambda unit: (acquisition(place(unit)) - best) / scale),
            bounds=torch.stack([torch.zeros_like(raw[0, 0]), torch.ones_like(raw[0, 0])]),
            q=1,
            num_restarts=_RESTARTS,
            batch_initial_conditions=raw[values.topk(_RESTARTS).indices],
            options={"maxiter": 50},
            return_best_only=False,
            return_acq_values=False,
            retry_on_optimization_warning=False,
        )
        rows, values = place(torch.cat([peaks, raw])), torch.cat([score(peaks), values])
        free = ~((rows - avoid).abs() <= 1e-4 * (upper - lower)).all(-1).any(-1)
        return rows[free, 0], values[free]

    def _sobol(self, seed: int) -> Tensor:
        return self.bounds.new_tensor(
            qmc.Sobol(self.bounds.shape[1], seed=seed).random(_RAW_SAMPLES)
        )


class _View(AcquisitionFunction):
    """An acquisition function seen through a change of inputs or of values."""

    def __init__(self, original: AcquisitionFunction, view: Callable[[Tensor], Tensor]) -> None:
        super().__init__(original.model)
        self.view = view

    def forward(self, X: Tensor) -> Tensor:
        return self.view(X)
