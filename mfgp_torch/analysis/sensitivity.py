"""Sobol indices of a model's posterior draws."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc, sobol_indices
from torch import Tensor

from mfgp_torch.analysis.emulator import PATHS, Emulator
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.distributions import Inputs, UncertainInputs
from mfgp_torch.errors import whole_number
from mfgp_torch.models.transforms import Pair

_REPLICATES = 8
_RESOLUTION = 1e-3
"""Every draw varies a little with every input, so no interval would hold an index of zero."""


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """Each input's share of the output's variance: `d` numbers, or `d x m` for several outputs.

    It prints as a table. A fixed input has indices of 0.

    Attributes:
        names: Those of the inputs.
        first: The share that each explains by itself.
        total: That with all its interactions.
        first_interval: The lower and upper ends of the 95% intervals of `first`.
        total_interval: The same for `total`.
    """

    names: list[str]
    outputs: Columns
    first: Tensor
    total: Tensor
    first_interval: Pair
    total_interval: Pair

    def __repr__(self) -> str:
        parts = self.first, *self.first_interval, self.total, *self.total_interval
        table = torch.stack(parts, -1).view(len(self.names), -1, 6).transpose(0, 1).tolist()
        width, lines = max(map(len, [*self.names, *self.outputs.names])), []
        for output, rows in zip(self.outputs, table, strict=True):
            lines.append(f"{output.name or '':{width}}  {'first':22}  total")
            for name, row in zip(self.names, rows, strict=True):
                cells = ("{:.3f} ({:.3f} to {:.3f})".format(*row[k : k + 3]) for k in (0, 3))
                lines.append("  ".join([f"{name:{width}}", *cells]))
        return "\n".join(lines)


@torch.no_grad()
def sobol(
    model: torch.nn.Module,
    inputs: Inputs,
    *,
    samples: int = 4096,
    seed: int = 0,
    progress: bool | None = None,
) -> SobolIndices:
    """Which inputs matter: first-order and total Sobol indices of the top source.

    Their intervals hold both the model's uncertainty and the sampling error.

    Args:
        model: Any fitted regression model.
        inputs: For each input, in a list or by name: a SciPy distribution, `(lower, upper)`, a
            fixed value, a list of equally likely values, or a dictionary of their probabilities.
        samples: The model is evaluated at about `d + 2` times as many points.
        seed: Seeds the draws. The global random state is left alone.
        progress: Whether to show a bar; by default, for a long job on a terminal.
    """
    emulator = Emulator(model, seed, progress)
    uncertain = UncertainInputs(emulator.inputs, inputs, "inputs", emulator.x.device)
    size = 2 ** math.ceil(math.log2(whole_number(samples, "samples", 64) / _REPLICATES))
    count, rng = len(uncertain.varying), emulator.rng
    typical = uncertain(qmc.Sobol(count, seed=rng).random(512))
    emulator.check_reach(typical)
    emulator.check_varies(typical)
    paths, replicates = emulator.paths(typical), []

    def values(unit: np.ndarray) -> np.ndarray:
        return paths(uncertain(unit)).mT.flatten(0, 1).cpu().numpy()

    with emulator.bar(_REPLICATES, "Sobol indices") as bar:
        for _ in range(_REPLICATES):
            A, B = np.hsplit(qmc.Sobol(2 * count, seed=rng).random(size), 2)
            mixed = np.stack([values(np.where(own, B, A)) for own in np.eye(count, dtype=bool)])
            with np.errstate(invalid="ignore"):  # A constant output has no variance to share.
                found = sobol_indices(
                    func={"f_A": values(A), "f_B": values(B), "f_AB": mixed}, n=size
                )
            replicates.append([found.first_order, found.total_order])
            bar.update()
    estimates = np.reshape(replicates, (_REPLICATES, 2, PATHS, -1, count))
    # Independent scramblings give the sampling error, which is added to each draw's indices.
    errors = estimates.std(0, ddof=1) / _REPLICATES**0.5
    draws = estimates.mean(0) + errors * rng.standard_t(_REPLICATES - 1, (8, *errors.shape))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 2))
    summary = np.stack([np.median(estimates.mean(0), 1), lower - _RESOLUTION, upper + _RESOLUTION])
    whole = typical.new_zeros(3, 2, len(emulator.inputs), len(emulator.outputs))
    whole[:, :, uncertain.varying] = whole.new_tensor(summary.clip(0, 1)).mT
    (first, total), *ends = emulator.squeezed(whole)
    intervals = ((ends[0][k], ends[1][k]) for k in (0, 1))
    return SobolIndices(emulator.inputs.names, emulator.outputs, first, total, *intervals)
