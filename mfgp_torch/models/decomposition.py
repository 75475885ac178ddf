"""The principal components of many outputs at several sources, with any gaps filled."""

import numpy as np
import torch
from botorch.models.transforms.outcome import OutcomeTransform
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.errors import InputError
from mfgp_torch.models.transforms import OutcomeMap

SCARCE = 3
"""So few rows of a source cannot tell how a small component links it to the others."""
_MOST, _NEGLIGIBLE = 16, 1e-3
_SWEEPS, _HELD_OUT = 15, 0.1


def decomposed(
    data: Dataset, transform: OutcomeTransform | None, absent: Tensor
) -> tuple[Tensor, dict[str, Tensor]]:
    """The `n x k` scores of physical rows, and what turns scores back into values.

    The `absent` rows have no part in the components, and scores of zero.
    """
    kept, gaps = data.take(~absent), data.Y[~absent].isnan()
    for dim, what in (0, "output"), (1, "row"):
        if (empty := gaps.all(dim)).any():
            raise InputError(
                f"train_Y has no value in {what} {int(empty.nonzero()[0])}; leave it out."
            )
    x, source = split_source(kept.X, data.columns.source)
    # The median is a value that any transform takes.
    Z = OutcomeMap(transform).rows(kept.Y.where(~gaps, kept.Y.nanmedian(0).values), None, kept.X)[0]
    Z, doubt = _filled(Z, gaps) if gaps.any() else (Z, 0 * Z)
    rows = [(source == each).cpu().numpy() for each in range(data.num_sources)]
    centres, scales, misfits = Z.new_tensor(_align(x.cpu().numpy(), Z.cpu().numpy(), rows))
    Z = (Z - centres[source.long()]) / scales[source.long()]
    scores, sizes, directions = torch.linalg.svd(Z, full_matrices=False)
    count = int((sizes > _NEGLIGIBLE * sizes[0]).sum().clamp(1, _MOST))
    basis = (sizes[:, None] * directions)[:count]
    left = (Z - scores[:, :count] @ basis).square() + doubt / scales[source.long()].square()
    members = Z.new_tensor(np.array(rows))
    residual = members @ left / members.sum(1, keepdim=True).clamp_min(1) + misfits
    scores = Z.new_zeros(len(data), count).index_put((~absent,), scores[:, :count])
    return scores, {"centres": centres, "scales": scales, "basis": basis, "residual": residual}


def _filled(Z: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Complete a matrix at the rank that best predicts held-out cells; and each cell's variance."""
    known = Z.masked_fill(gaps, torch.nan)
    centre = known.nanmean(0)
    spread = (known - centre).square().nanmean(0).sqrt()
    spread = spread.where(spread > 0, 1.0)
    unit = ((known - centre) / spread).nan_to_num()
    # Held out in the shape of the true gaps, which are often whole stretches of a curve.
    held = ~gaps & gaps.roll(len(gaps) // 2, 0) & (gaps.sum(1, keepdim=True) < gaps.shape[1] / 2)
    if held.sum() < gaps.shape[1]:
        held = ~gaps & (Z.new_tensor(np.random.default_rng(0).random(Z.shape)) < _HELD_OUT)
    errors = [
        (each - unit)[held].square().mean() for each in _completions(unit, gaps | held, _MOST)
    ]
    best = torch.stack(errors).nan_to_num().min(0)
    completed = _completions(unit, gaps, int(best.indices) + 1)[-1]
    return Z.where(~gaps, centre + spread * completed), gaps * best.values * spread.square()


def _completions(unit: Tensor, gaps: Tensor, most: int) -> list[Tensor]:
    """The fit of each rank in turn, by alternating least squares from that of the rank before."""
    seen, fit, found = (~gaps).to(unit), torch.zeros_like(unit), []
    for rank in range(1, min(most, *unit.shape) + 1):
        _, sizes, directions = torch.linalg.svd(unit.where(~gaps, fit), full_matrices=False)
        right = (directions.T * sizes)[:, :rank] / len(unit) ** 0.5
        for _ in range(_SWEEPS):
            noise = ((unit - fit).square() * seen).sum() / seen.sum() + 1e-12
            left = _ridge(right, unit, seen, noise)
            right = _ridge(left, unit.T, seen.T, noise)
            fit = left @ right.T
        found.append(fit)
    return found


def _ridge(design: Tensor, values: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
    """The coefficients of each row of `values` from its seen cells, standard normal a priori."""
    products = design.unsqueeze(-1) * design.unsqueeze(-2)
    gram = torch.tensordot(seen, products, 1) + noise * torch.ones_like(design[0]).diag()
    return torch.linalg.solve(gram, ((values * seen) @ design).unsqueeze(-1))[..., 0]


def _align(x: np.ndarray, Y: np.ndarray, sources: list[np.ndarray]) -> np.ndarray:
    """Centres and scales that give all outputs one link between sources, and their variance.

    Each is `L x m`. A source is regressed on a rough prediction from the one with the most rows.
    That uses up a scarce source's rows, so its misfit has to stay in the variance.
    """
    main = max(sources, key=np.sum)
    centre, spread = Y[main].mean(0), np.where(np.ptp(Y[main], axis=0) > 0, Y[main].std(0), 1.0)
    x = np.c_[np.ones(len(x)), (x - x.min(0)) / np.ptp(x, axis=0).clip(1e-300)]
    plane = x @ np.linalg.lstsq(x[main], Y[main], rcond=None)[0]
    aligned = np.stack([[centre, spread, np.full_like(spread, 1e-12)]] * len(sources), 1)
    for index, rows in enumerate(sources):
        if rows is main or not rows.any():
            continue
        guess = plane[rows] + (Y - plane)[main][KDTree(x[main]).query(x[rows])[1]]
        a, b = ((each - each.mean(0)) / spread for each in (guess, Y[rows]))
        usual = np.linalg.norm(b) / np.linalg.norm(a) if a.any() and b.any() else 1.0
        # A slope is drawn towards the usual one as far as its residuals leave it in doubt.
        cross, square = (a * b).sum(0), (a * a).sum(0) + 1e-12
        misfit = ((b - a * cross / square) ** 2).sum(0) / max(len(a) - 2, 1)
        doubt = misfit / (usual / 4) ** 2 + 1e-9
        slope = np.maximum((cross + doubt * usual) / (square + doubt), usual / 4)
        aligned[:2, index] = Y[rows].mean(0) - slope * (guess.mean(0) - centre), slope * spread
        aligned[2, index] += (len(a) <= SCARCE) * misfit / slope**2
    return aligned
