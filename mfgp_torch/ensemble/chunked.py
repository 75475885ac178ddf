"""Compression of members that Dask holds, chunk by chunk."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import as_tensor
from mfgp_torch.ensemble.algebra import leading_directions
from mfgp_torch.ensemble.layout import check_member_count, unusable
from mfgp_torch.ensemble.representations import centre
from mfgp_torch.errors import InputError, import_extra

if TYPE_CHECKING:
    from dask.array import Array


def compress_chunks(
    members: "Array", rank: int | None, share: float | None
) -> tuple[Tensor, Tensor]:
    """Compress a Dask array of `M x n1 x ... x nd` members in two passes over its chunks.

    The first is Dask's tall-and-skinny QR of the features, and the second projects them. The
    results are the mean and features, `(1 + rank) x n1 x ... x nd`, and the `M x rank` loadings.
    """
    da = import_extra("dask.array", "dask")
    count = len(members)
    check_member_count(count)
    if members.dtype.kind == "c":
        raise InputError("data_array is complex; pass real numbers.")
    # Each block holds all members at some points, and is no larger than the user's own chunks.
    size = max(math.prod(members.chunksize), 4 * count**2)
    chunks = {0: -1} | dict.fromkeys(range(1, members.ndim), "auto")
    members = members.astype(float).rechunk(chunks, block_size_limit=8 * size)

    # Joining flattened blocks avoids the shuffle that reshaping the whole array would need.
    features = [
        block.reshape(count, -1).T.map_blocks(_features, dtype=float, meta=np.empty((0, 0)))
        for block in members.blocks.ravel()
    ]
    tall = da.concatenate(features)
    # Dask's QR needs every block to be at least as tall as it is wide.
    tall = da.concatenate([tall, da.zeros((count, count), chunks=-1)])
    tall = tall.rechunk({0: da.overlap.ensure_minimum_chunksize(count, tall.chunks[0])})
    root = torch.as_tensor(da.linalg.tsqr(tall)[1].compute(), device="cpu")
    directions = leading_directions(root, rank, share)

    projected = members.map_blocks(
        partial(_project, directions=directions.numpy()),
        chunks=(1 + directions.shape[1], *members.chunks[1:]),
        meta=np.empty((0,) * members.ndim),
    )
    columns = torch.as_tensor(projected.compute(), device="cpu")
    broken = columns[0].isinf().nonzero()
    if len(broken):
        where = broken[0].tolist()
        values = members[(slice(None), *where)].compute()
        member = int(np.isfinite(values).argmin())
        raise unusable(values[member], member, where)
    return columns, math.sqrt(count - 1) * directions


def _features(block: np.ndarray) -> np.ndarray:
    """Return the features of `N x M` values, with zeros for masked points."""
    features = centre(as_tensor(block.T, "members"))[:, 1:]
    return features.nan_to_num(0.0, 0.0, 0.0).numpy()


def _project(block: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return a block's mean and compressed features. An infinite mean flags a broken point."""
    values = as_tensor(block.reshape(len(block), -1), "members")
    columns = centre(values).numpy()
    columns[(~values.isfinite().all(0) & ~values.isnan().all(0)).numpy(), 0] = np.inf
    stacked = np.concatenate([columns[None, :, 0], directions.T @ columns[:, 1:].T])
    return stacked.reshape(-1, *block.shape[1:])
