"""Small-matrix algebra that re-weights, compresses and lifts ensembles without forming members."""

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_values
from mfgp_torch.errors import InputError, warn, whole_number


def gram_root(columns: Tensor, quadrature: Tensor | None = None) -> Tensor:
    """Return a small `R` with `R' R = columns' diag(quadrature) columns`, by blockwise QR.

    Forming that Gramian itself would square the condition number.
    """
    root = columns[:0]
    step = max(8192, 4 * columns.shape[1])
    for start in range(0, len(columns), step):
        block = columns[start : start + step]
        if quadrature is not None:
            block = block * quadrature[start : start + step, None].sqrt()
        root = torch.linalg.qr(torch.cat([root, block]), mode="r").R
    return root


def as_quadrature(quadrature: ArrayLike | None, columns: Tensor) -> Tensor | None:
    """Check weights that turn a sum over the rows of `columns` into an integral."""
    if quadrature is None:
        return None
    weights = as_values(quadrature, "quadrature", len(columns), columns.device)
    if (weights < 0).any() or not weights.any():
        raise InputError(
            f"quadrature holds {float(weights.min()):g} in row {int(weights.argmin())}; pass each "
            "point's share of the domain: none negative, and not all zero."
        )
    return weights


def check_truncation(rank: int | None, share: float | None) -> None:
    """Check the arguments that say how much of a covariance to keep."""
    if rank is None and share is None:
        raise InputError("Pass rank, the number of features to keep, or share, of the variance.")
    if rank is not None:
        whole_number(rank, "rank", 1)
    if share is not None and not 0 < share <= 1:
        raise InputError(f"share is {share!r}; pass a number in (0, 1], such as 0.99.")


def leading_directions(root: Tensor, rank: int | None, share: float | None) -> Tensor:
    """Return the fewest right singular vectors, as columns, that reach `rank` or `share`."""
    _, singular, directions = torch.linalg.svd(root, full_matrices=False)
    count = _numerical_rank(singular)
    if share is not None:
        left_out = singular.square().flip(0).cumsum(0).flip(0)
        count = min(count, int((left_out > (1 - share) * left_out[0]).sum()))
    return directions[: max(1, min(count, rank or count))].mT


def moments(
    coefficients: Tensor, weights: Tensor | None, metric: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the mean and a covariance root of members given as `M x K` coefficients of a basis.

    `weights` sum to one, or are None for a random sample. Negative ones need `metric`, the basis's
    Gram root, in which the nearest positive semi-definite covariance is taken. The results are the
    `K x (1 + rank)` coefficients of the mean and features, and the members' `M x rank` loadings.
    """
    mean = coefficients.mean(0) if weights is None else weights @ coefficients
    anomalies = coefficients - mean
    if weights is None:
        weights = torch.full_like(anomalies[:, 0], 1 / (len(anomalies) - 1))
    if metric is None:
        scaled = weights.sqrt().unsqueeze(-1) * anomalies
        _, singular, directions = torch.linalg.svd(scaled, full_matrices=False)
        rank = _numerical_rank(singular)
        singular, directions = singular[:rank], directions[:rank].mT
        features = directions * singular
        loadings = anomalies @ directions / singular.clamp_min(1e-300)
    else:
        projected = anomalies @ metric.mT
        variances, directions = torch.linalg.eigh((projected.mT * weights) @ projected)
        _warn_if_indefinite(variances)
        rank = _numerical_rank(variances.flip(0))
        loadings = projected @ directions[:, -rank:] / variances[-rank:].clamp_min(1e-300).sqrt()
        features = (anomalies.mT * weights) @ loadings
    return torch.cat([mean.unsqueeze(-1), features], -1), loadings


def _numerical_rank(descending: Tensor) -> int:
    return max(1, int((descending > 1e-14 * descending[0]).sum()))


def _warn_if_indefinite(variances: Tensor) -> None:
    if not variances[-1] > -variances[0] and variances.any():
        raise InputError("The negative weights make the variance negative; use a finer rule.")
    dropped = float(-variances.clamp_max(0).sum() / variances.abs().sum())
    if dropped > 0.01:
        message = f"The negative weights make {dropped:.0%} of the variance negative"
        warn(f"{message}; that part was dropped. Use a finer rule.")
