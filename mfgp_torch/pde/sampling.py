"""Collocation points in a box, on its faces, and between given points in a domain of any shape."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.spatial import Delaunay, KDTree
from scipy.stats import qmc
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.errors import InputError, whole_number
from mfgp_torch.pde.metric import farthest_points, metric_of, near_peaks
from mfgp_torch.pde.prior import Prior

MOST_INPUTS = 4  # for `points_among`, whose triangulation is too slow with more
_FLAT = 0.33  # A neighbourhood thinner than this share of its length lies on a boundary.


def sample_interior(
    bounds: ArrayLike,
    count: int,
    seed: int = 0,
    even: bool = True,
    *,
    prior: Prior | Sequence[Prior] | None = None,
) -> Tensor:
    """`count x d` points in the `2 x d` box: a scrambled Halton sequence, or independent draws.

    With a `prior`, or those of a system, they are denser where its length scales are shorter.
    """
    box = _as_box(bounds, count)
    if prior is None:
        return box[0] + (box[1] - box[0]) * box.new_tensor(_draw(box.shape[1], count, seed, even))
    priors = list(prior) if isinstance(prior, Sequence) else [prior]
    if not priors or not all(isinstance(each, Prior) for each in priors):
        raise InputError("prior must be None, a pde.Prior, or a list of them.")
    box = box.to(next(priors[0].parameters()).device)
    for each in priors:
        each.covariance(box, box)  # Refuses a prior for another number of inputs.
    with torch.no_grad():
        pool = sample_interior(box, (8 if even else 50) * count, seed, even)
        if even:
            pool = _inside(torch.cat([pool, *near_peaks(priors, len(pool), seed)]), box)
            return pool[farthest_points(pool, metric_of(priors, pool), count)]
        density = torch.softmax(metric_of(priors, pool).logdet() / 2, 0).cpu().numpy()
    return pool[np.random.default_rng(seed).choice(len(pool), count, False, density)]


def sample_boundary(
    bounds: ArrayLike,
    count: int,
    faces: Iterable[tuple[int, int]] | None = None,
    seed: int = 0,
    even: bool = True,
) -> Tensor:
    """`count x d` points on faces of the `2 x d` box, shared equally between the faces.

    A face is `(input, side)`, where side 0 is the lower bound and 1 the upper; the default is all
    of them. In one input a face is a single point, which is returned once.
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


def fills_region(points: Tensor) -> bool:
    """Whether the points spread in all their inputs, unlike those of a face or a curve."""
    own = np.unique(points.cpu().numpy(), axis=0)
    dim, width = own.shape[1], np.ptp(own, axis=0)
    on_faces = ((own == own.min(0)) | (own == own.max(0))).any(1).all()
    # Among very few points, a boundary cannot be told from a region.
    if on_faces or len(own) <= 3 * dim**2:
        return False
    # Each input of a grid is measured in its own steps.
    steps = np.array([len(np.unique(column)) for column in own.T])
    own = own / width * (steps if steps.prod() <= 4 * len(own) else 1)
    near = own[KDTree(own).query(own, 3 * dim + 1)[1]]
    extents = np.linalg.svd(near - near.mean(1, keepdims=True), compute_uv=False)
    return bool(np.median(extents[:, -1] / extents[:, 0]) > _FLAT)


def midpoints(points: Tensor, others: Tensor, count: int) -> Tensor:
    """Up to `count` midpoints of neighbouring `points`, in a fixed random order.

    A pair is dropped if one of the `others` lies in the ball between them. Boundary points
    therefore keep the midpoints out of holes and notches.
    """
    origin, width = points.amin(0), points.amax(0) - points.amin(0)
    own, rest = (((x - origin) / width).cpu().numpy() for x in (points, others))
    tree = KDTree(own := np.unique(own, axis=0))
    near = tree.query(own, min(6 * own.shape[1], len(own)))[1]
    ends = np.stack(np.broadcast_arrays(near[:, :1], near[:, 1:]), -1).reshape(-1, 2)
    a, b = own[np.unique(np.sort(ends), axis=0).T]
    middle, radius = (a + b) / 2, np.linalg.norm(a - b, axis=1) / 2
    foreign = KDTree(rest[tree.query(rest)[0] > 0])
    keep = (tree.query(middle)[0] > radius / 2) & (foreign.query(middle)[0] > radius)
    middle = np.random.default_rng(0).permutation(np.unique(middle[keep], axis=0))
    return origin + width * points.new_tensor(middle[:count])


def points_among(
    points: Tensor,
    edge: Sequence[Tensor],
    others: Sequence[Tensor],
    count: int,
    priors: Sequence[Prior],
) -> Tensor:
    """The `points` of a region, and about `3 count` more in it, most of them near any fronts.

    The region is made of the Delaunay simplices that touch one of the points, and none of the
    `others`. Those between `edge` points alone span a hole or a notch.
    """
    corners = torch.cat([points, *edge, *others])
    box = torch.stack(corners.aminmax(dim=0))
    X = _inside(torch.cat([sample_interior(box, count), *near_peaks(priors, 2 * count)]), box)
    known, new = (((x - box[0]) / (box[1] - box[0])).cpu().numpy() for x in (corners, X))
    if X.shape[1] == 1:
        order = known[:, 0].argsort(kind="stable")
        found = known[order, 0].searchsorted(new[:, 0]) - 1
        simplices = np.stack([order[:-1], order[1:]], 1)
    else:
        mesh = Delaunay(known)
        found, simplices = mesh.find_simplex(new), mesh.simplices
    foreign = (simplices >= len(points) + sum(map(len, edge))).any(1)
    own = np.asarray((simplices < len(points)).any(1) & ~foreign)
    return torch.cat([points, X[np.flatnonzero(own[found] & (found >= 0))]])


def face_gaps(points: Tensor, edge: Tensor, inside: Tensor, depth: float) -> Tensor:
    """The midpoints of wide gaps between `points` on the faces of the domain's box, widest first.

    A gap counts if no `edge` point lies in it, and an `inside` point is nearer than its ends, or
    than the share `depth` of the box.
    """
    lower, upper = torch.cat([edge, inside]).aminmax(dim=0)
    a, b = points[torch.triu_indices(len(points), len(points), 1, device=points.device)]
    on_face = ((a == b) & ((a == lower) | (a == upper))).any(1)
    middle, width = (a + b)[on_face] / 2, upper - lower
    radius = ((a - b)[on_face] / width).norm(dim=1) / 2

    def distance(others: Tensor) -> Tensor:
        tree = KDTree((others / width).cpu().numpy())
        return radius.new_tensor(tree.query((middle / width).cpu().numpy())[0])

    keep = (distance(edge) > 0.999 * radius) & (distance(inside) < radius.clamp_min(depth))
    return middle[keep][radius[keep].argsort(descending=True)]


def worst_apart(candidates: Tensor, scores: Tensor, points: Tensor, count: int) -> list[int]:
    """The rows of the `count` highest scores, none nearer to another than to the `points`."""
    width = points.amax(0) - points.amin(0)
    gaps = torch.cdist(candidates / width, points / width).amin(1)
    chosen: list[int] = []
    while len(chosen) < count and (scores > 0).any():
        chosen.append(int(scores.argmax()))
        apart = ((candidates - candidates[chosen[-1]]) / width).norm(dim=1) > gaps
        scores = torch.where(apart, scores, 0.0)
    return chosen


def _draw(dim: int, count: int, seed: int | list[int], even: bool) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return qmc.Halton(dim, seed=rng).random(count) if even else rng.random((count, dim))


def _inside(X: Tensor, box: Tensor) -> Tensor:
    return X[((box[0] < X) & (box[1] > X)).all(1)]


def _as_box(bounds: ArrayLike, count: int) -> Tensor:
    box = as_points(bounds, "bounds")
    if len(box) != 2 or (box[0] >= box[1]).any():
        raise InputError(f"bounds is {box.tolist()}; pass 2 x d, the lower row below the upper.")
    whole_number(count, "count", 1)
    return box
