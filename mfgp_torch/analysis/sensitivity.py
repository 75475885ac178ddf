"""Sobol indices of a model's posterior draws."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc, sobol_indices
from torch import Tensor

from mfgp_torch.analysis.emulator import Emulator
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.distributions import Inputs, UncertainInputs
from mfgp_torch.errors import whole_number
from mfgp_torch.models.transforms import Pair

_BLOCKS = 8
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
    size = 2 ** math.ceil(math.log2(whole_number(samples, "samples", 64) / _BLOCKS))
    count, rng = len(uncertain.varying), emulator.rng
    typical = uncertain(qmc.Sobol(count, seed=rng).random(512))
    emulator.check_reach(typical)
    emulator.check_varies(typical)
    paths = emulator.paths(typical)
    estimates, error_shares = [], []

    def values(unit: np.ndarray) -> np.ndarray:
        return paths(uncertain(unit)).mT.cpu().numpy()

    # Each block of one sequence is balanced, and together they are far better than separate ones.
    blocks = np.split(qmc.Sobol(2 * count, seed=rng).random(_BLOCKS * size), _BLOCKS)
    with emulator.bar(_BLOCKS, "Sobol indices") as bar:
        for A, B in (np.hsplit(block, 2) for block in blocks):
            mixed = [values(np.where(own, B, A)) for own in np.eye(count, dtype=bool)]
            runs = np.stack([values(A), values(B), *mixed])
            estimates.append(_indices(np.hstack([runs.mean(1, keepdims=True), runs])))
            error_shares.append(_error_share(runs))
            bar.update()
    of_mean, of_paths = np.split(np.stack(estimates), [1], axis=2)
    reach = _reach(of_mean.mean((0, 2)), np.mean(error_shares, 0))
    summary = _summary(of_paths, reach, rng)
    whole = typical.new_zeros(3, 2, len(emulator.inputs), len(emulator.outputs))
    whole[:, :, uncertain.varying] = whole.new_tensor(summary.clip(0, 1)).mT
    (first, total), *ends = emulator.squeezed(whole)
    intervals = ((ends[0][k], ends[1][k]) for k in (0, 1))
    return SobolIndices(emulator.inputs.names, emulator.outputs, first, total, *intervals)


def _indices(runs: np.ndarray) -> np.ndarray:
    """From `(2 + d) x S x m x N` values of `S` paths, the first and total ones: `2 x S x m x d`."""
    f_A, f_B, *f_AB = runs.reshape(len(runs), -1, runs.shape[-1])
    with np.errstate(invalid="ignore"):  # A constant output has no variance to share.
        found = sobol_indices(
            func={"f_A": f_A, "f_B": f_B, "f_AB": np.stack(f_AB)}, n=runs.shape[-1]
        )
    return np.reshape([found.first_order, found.total_order], (2, *runs.shape[1:3], -1))


def _error_share(runs: np.ndarray) -> np.ndarray:
    """The `m x 1` shares of the paths' variance that are the model's error."""
    errors = runs[0] - runs[0].mean(0)
    return (errors.var(-1).mean(0) / runs[0].var(-1).mean(0).clip(1e-300))[:, None]


def _reach(indices: np.ndarray, error_share: np.ndarray) -> np.ndarray:
    """The least and the greatest values that an error of any shape could give the mean's indices.

    An index is the squared sine of the angle between the output and a subspace of functions. The
    error's share is that of the angle by which it turns the output. Paths seldom turn it straight
    towards a subspace, but a cheap level does if it has an effect in the wrong size.
    """
    angle, turn = (np.arcsin(np.sqrt(each.clip(0, 1))) for each in (indices, error_share))
    return np.sin(np.clip([angle - turn, angle + turn], 0, np.pi / 2)) ** 2


def _summary(estimates: np.ndarray, reach: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The medians and the ends of the intervals, from the indices of each block and path."""
    # The blocks' spread overstates the sampling error, which is added to each path's indices.
    errors = estimates.std(0, ddof=1) / _BLOCKS**0.5
    draws = estimates.mean(0) + errors * rng.standard_t(_BLOCKS - 1, (8, *errors.shape))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 2))
    lower = np.minimum(lower, reach[0]) - _RESOLUTION
    upper = np.maximum(upper, reach[1]) + _RESOLUTION
    return np.stack([np.median(estimates.mean(0), 1), lower, upper])
