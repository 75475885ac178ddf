"""Sobol indices of a model's posterior draws."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc, sobol_indices
from torch import Tensor

from mfgp_torch.analysis.emulator import Emulator
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.distributions import Inputs, UncertainInputs
from mfgp_torch.errors import whole_number
from mfgp_torch.models.transforms import Pair

_FIRST, _TOTAL = 0, 1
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

    def values(unit: np.ndarray) -> np.ndarray:
        return paths(uncertain(unit)).mT.cpu().numpy()

    # Each block of one sequence is balanced, and together they are far better than separate ones.
    blocks = np.split(qmc.Sobol(2 * count, seed=rng).random(_BLOCKS * size), _BLOCKS)
    estimates = []
    with emulator.bar(_BLOCKS, "Sobol indices") as bar:
        for block in blocks:
            A, B = np.hsplit(block, 2)
            mixed = [values(np.where(own, B, A)) for own in np.eye(count, dtype=bool)]
            estimates.append(_estimate(np.stack([values(A), values(B), *mixed])))
            bar.update()

    def by_input(indices: np.ndarray) -> Tensor:
        """From `m` outputs by the varying inputs, with zeros for the fixed ones."""
        whole = typical.new_zeros(len(emulator.inputs), len(emulator.outputs))
        whole[uncertain.varying] = whole.new_tensor(indices.clip(0, 1)).T
        return emulator.squeezed(whole)

    median, lower, upper = _summary(estimates, rng)
    return SobolIndices(
        emulator.inputs.names,
        emulator.outputs,
        first=by_input(median[_FIRST]),
        total=by_input(median[_TOTAL]),
        first_interval=(by_input(lower[_FIRST]), by_input(upper[_FIRST])),
        total_interval=(by_input(lower[_TOTAL]), by_input(upper[_TOTAL])),
    )


class _Estimate(NamedTuple):
    """From one block of points, for `S` paths, `m` outputs and `d` varying inputs."""

    of_mean: np.ndarray
    """The `2 x m x d` first and total indices of the paths' mean."""
    of_paths: np.ndarray
    """Those of each path: `2 x S x m x d`."""
    error_share: np.ndarray
    """The `m x 1` shares of the paths' variance that are the model's error."""


def _estimate(runs: np.ndarray) -> _Estimate:
    mean = runs.mean(1, keepdims=True)
    # In one call, since SciPy fails on a single function of a single input.
    indices = _indices(np.concatenate([mean, runs], axis=1))
    error, whole = (values.var(-1).mean(0) for values in (runs[0] - mean[0], runs[0]))
    return _Estimate(indices[:, 0], indices[:, 1:], (error / whole.clip(1e-300))[:, None])


def _indices(runs: np.ndarray) -> np.ndarray:
    """From `(2 + d) x S x m x N` values of `S` paths, the first and total ones: `2 x S x m x d`."""
    f_A, f_B, *f_AB = runs.reshape(len(runs), -1, runs.shape[-1])
    with np.errstate(invalid="ignore"):  # A constant output has no variance to share.
        found = sobol_indices(
            func={"f_A": f_A, "f_B": f_B, "f_AB": np.stack(f_AB)}, n=runs.shape[-1]
        )
    return np.reshape([found.first_order, found.total_order], (2, *runs.shape[1:3], -1))


def _reach(indices: np.ndarray, error_share: np.ndarray) -> np.ndarray:
    """The least and the greatest values that an error of any shape could give the mean's indices.

    An index is the squared sine of the angle between the output and a subspace of functions. The
    error's share is that of the angle by which it turns the output. Paths seldom turn it straight
    towards a subspace, but a cheap level does if it has an effect in the wrong size.
    """
    angle, turn = (np.arcsin(np.sqrt(each.clip(0, 1))) for each in (indices, error_share))
    return np.sin(np.clip([angle - turn, angle + turn], 0, np.pi / 2)) ** 2


def _summary(estimates: list[_Estimate], rng: np.random.Generator) -> np.ndarray:
    """The medians, lower ends and upper ends over the blocks, each `2 x m x d`."""
    by_block = np.stack([each.of_paths for each in estimates])
    of_paths = by_block.mean(0)
    # The blocks' spread overstates the sampling error, which is added to each path's indices.
    errors = by_block.std(0, ddof=1) / _BLOCKS**0.5
    draws = of_paths + errors * rng.standard_t(_BLOCKS - 1, (8, *errors.shape))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 2))

    of_mean = np.mean([each.of_mean for each in estimates], 0)
    error_share = np.mean([each.error_share for each in estimates], 0)
    least, greatest = _reach(of_mean, error_share)
    lower = np.minimum(lower, least) - _RESOLUTION
    upper = np.maximum(upper, greatest) + _RESOLUTION
    return np.stack([np.median(of_paths, 1), lower, upper])
