"""Any regression model at its top source, as independent processes and a map to its outputs."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from mfgp_torch.data.arrays import split_source
from mfgp_torch.data.columns import Columns
from mfgp_torch.errors import InputError, warn, whole_number
from mfgp_torch.interop.paths import PosteriorPaths
from mfgp_torch.models.components import PrincipalComponents
from mfgp_torch.models.outputs import outputs_of
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import Pair

PATHS = 200
_ANCHORS, _CHUNK = 128, 512
_SEEN = 0.01
_BEYOND, _TOO_MANY = 0.25, 0.1
"""How far outside the data a point is, in their range, and what share of points may be."""


class Emulator:
    """Values here are those of the processes, before any outcome transform is undone.

    Attributes:
        inputs: The columns of the points.
    """

    def __init__(self, model: torch.nn.Module, seed: int, progress: bool | None) -> None:
        self.components = model if isinstance(model, PrincipalComponents) else None
        self.parts: list[Surrogate] = outputs_of(
            self.components.latent if self.components else model
        )
        if not all(isinstance(each, Surrogate) and not each.batch_shape for each in self.parts):
            raise InputError(f"model is a {type(model).__name__}; pass one model of mfgp_torch.")
        self.model, self.progress, first = model, progress, self.parts[0]
        self.inputs, self.outputs = first.inputs, cast(Columns, model.outputs)
        self.x = split_source(first.train_inputs[0], first.fidelity_feature)[0]
        self.rng = np.random.default_rng(whole_number(seed, "seed", 0))

    def bar(self, total: int | None, title: str) -> tqdm:
        """By default it shows on a terminal, once a job has taken two seconds."""
        hidden = None if self.progress is None else not self.progress
        return tqdm(total=total, desc=title, disable=hidden, delay=0 if self.progress else 2)

    def squeezed(self, values: Tensor) -> Tensor:
        """Without the last dimension if there is one output, as `predict` has it."""
        return values.squeeze(-1) if len(self.outputs) == 1 else values

    def check_reach(self, x: Tensor) -> None:
        """Warn if many of these points lie far outside the data."""
        self.parts[0].predict(x[:1])  # which warns if the model has not been fitted
        if hasattr(self.parts[0], "ensemble"):
            return
        lower, upper = self.x.aminmax(dim=0)
        beyond = (
            torch.maximum(lower - x, x - upper) > _BEYOND * (upper - lower) + 1e-9 * upper.abs()
        )
        shares = beyond.double().mean(0)
        shares[[*self.inputs.categories]] = 0
        if shares.max() > _TOO_MANY:
            k = int(shares.argmax())
            warn(
                f"{float(shares[k]):.0%} of the values of {self.inputs.names[k]!r} lie far outside "
                f"the model's data, {float(lower[k]):.4g} to {float(upper[k]):.4g}, so the answer "
                "rests on extrapolation. Check its units, or add runs there."
            )

    def check_varies(self, x: Tensor) -> None:
        """Warn of an output whose variance at these points is mostly the model's own doubt."""
        moments = self.model.predict(x)  # type: ignore[operator]
        mean, variance = (each.view(len(x), -1) for each in moments)
        for k in (mean.var(0) <= _SEEN * variance.mean(0)).nonzero()[:, 0].tolist():
            warn(
                f"The model shows next to no variation of {self.outputs[k].name or 'the output'} "
                "over these inputs, beside its own uncertainty, so the indices mean little."
            )

    def rows(self, x: Tensor) -> Tensor:
        """`... x d` points, laid out as `train_X`."""
        return self.parts[0]._at_source(x.flatten(0, -2), None).unflatten(0, x.shape[:-1])

    def transformed(self, Y: Tensor, x: Tensor) -> Tensor:
        """From `n x m` physical values."""
        if self.components:
            return self.components._outcome.rows(Y, None, None)[0]
        pairs = zip(self.parts, Y.T, strict=True)
        return torch.stack([part._outcome.transformed(y, self.rows(x)) for part, y in pairs], -1)

    def physical(self, Z: Tensor, x: Tensor) -> Tensor:
        """Invert `transformed`, for `... x n x m` values."""
        if self.components:
            return self.components._outcome.physical_rows(Z)
        pairs = zip(self.parts, Z.unbind(-1), strict=True)
        return torch.stack([part._outcome.physical(z, self.rows(x)) for part, z in pairs], -1)

    def joint(self, x: Tensor) -> Pair:
        """At `P x n x d` points, the `P x m x n` means and each output's `n x n` covariance."""
        gaussians = [part._joint(self.rows(x)) for part in self.parts]
        mean = torch.stack([each.mean for each in gaussians], -1)
        matrix = torch.stack([each.covariance_matrix for each in gaussians], -1)
        if model := self.components:
            mean, scales = self._mixed(mean), model.scales[-1].square()
            left_out = torch.ones_like(x[0, :, 0]).diag().unsqueeze(-1) * model.residual[-1]
            matrix = scales * (matrix @ model.basis.square() + left_out)
        return mean.mT, matrix.movedim(-1, 1)

    def paths(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Posterior draws, exact at some of `x`: from `N` points to `S x N x m` physical values."""
        anchors = self.rows(x[:_ANCHORS].unique(dim=0))
        generator = torch.Generator().manual_seed(int(self.rng.integers(2**62)))
        half = torch.Size([PATHS // 2])
        paths = [PosteriorPaths(part, half, anchors, generator) for part in self.parts]

        def at(x: Tensor) -> Tensor:
            moments = [each.mean_and_errors(self.rows(x)) for each in paths]
            mean, errors = (torch.stack(each, -1) for each in zip(*moments, strict=True))
            # In opposite pairs, so that their mean is the model's.
            return self.physical(self._mixed(mean + torch.cat([errors, -errors])), x)

        return lambda x: torch.cat([at(chunk) for chunk in x.split(_CHUNK)], 1)

    def _mixed(self, values: Tensor) -> Tensor:
        model = self.components
        return model.centres[-1] + model.scales[-1] * (values @ model.basis) if model else values
