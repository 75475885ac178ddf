"""Collocation points inside a box and on its faces."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError


def sample_interior(bounds: ArrayLike, count: int, seed: int = 0, even: bool = True) -> Tensor:
    """`count x d` points in the `2 x d` box: a scrambled Halton sequence, or independent draws."""
    box = _as_box(bounds, count)
    return box[0] + (box[1] - box[0]) * box.new_tensor(_draw(box.shape[1], count, seed, even))


def sample_boundary(
    bounds: ArrayLike,
    count: int,
    faces: Iterable[tuple[int, int]] | None = None,
    seed: int = 0,
    even: bool = True,
) -> Tensor:
    """`count x d` points on faces of the `2 x d` box, shared equally between the faces.

    Args:
        faces: Pairs `(input, side)`, where side 0 is the lower bound and 1 the upper; all by
            default. In one input a face is a single point, which is returned once.
        even: As for `sample_interior`.
    """
    box = _as_box(bounds, count)
    dim = box.shape[1]
    every = [(s, side) for s in range(dim) for side in (0, 1)]
    chosen = every if faces is None else [tuple(np.ravel(face).tolist()) for face in faces]
    if not chosen or any(face not in every for face in chosen):
        raise InputError(f"faces is {chosen}; pass a list of (input, side) pairs from {every}.")
    if count < len(chosen):
        raise InputError(f"count is {count}; pass at least one point per face, {len(chosen)}.")
    parts = []
    for k, (s, side) in enumerate(chosen):
        share = len(range(k, count, len(chosen)))
        free = _draw(dim - 1, share, [seed, k + 1], even) if dim > 1 else np.empty((1, 0))
        points = box[0] + (box[1] - box[0]) * box.new_tensor(np.insert(free, s, 0, axis=1))
        points[:, s] = box[side, s]
        parts.append(points)
    return torch.cat(parts)


def _draw(dim: int, count: int, seed: int | list[int], even: bool) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return qmc.Halton(dim, seed=rng).random(count) if even else rng.random((count, dim))


def _as_box(bounds: ArrayLike, count: int) -> Tensor:
    box = as_points(bounds, "bounds")
    if len(box) != 2 or (box[0] >= box[1]).any():
        raise InputError(f"bounds is {box.tolist()}; pass 2 x d, the lower row below the upper.")
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count is {count!r}; pass a whole number, 1 or more.")
    return box
