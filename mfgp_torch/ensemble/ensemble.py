"""Simulation runs as the mean and low-rank covariance of a Gaussian process.

See Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging".
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_tensor, as_values
from mfgp_torch.ensemble import algebra, fidelity, labelled, layout
from mfgp_torch.ensemble.fields import Function, MemberFunction, Table, field_from_record
from mfgp_torch.ensemble.taper import Taper
from mfgp_torch.errors import InputError


class Ensemble(torch.nn.Module):
    """Simulated fields, as a mean and a low-rank covariance that can be evaluated at any point.

    An ensemble never changes: methods return a new one, which shares tables where it can.

    Args:
        points: `P x d` scattered points. Between them values are linear on Delaunay simplices,
            or multilinear if the points form a full grid.
        members: `M x P` values, one run per row. NaN in every member masks a point.
        extrapolate: None refuses points outside the domain; "nearest" accepts them.

    Attributes:
        loadings: `M x k`, such that member `m` is `mean + features[:k] @ loadings[m]`. A vector
            stands for a diagonal matrix, and None for `sqrt(M - 1)` times the identity.
        weights: The members' weights, or None for a random sample.
        taper: None, or a correlation function that multiplies the covariance.
    """

    field: Table | Function
    loadings: Tensor | None
    weights: Tensor | None
    taper: Taper | None
    extrapolate: str | None

    def __init__(
        self, points: ArrayLike, members: ArrayLike, *, extrapolate: str | None = None
    ) -> None:
        self._set_up(Table.of_members(*layout.scattered(points, members)), extrapolate=extrapolate)

    def _set_up(
        self,
        field: Table | Function,
        loadings: Tensor | None = None,
        weights: Tensor | None = None,
        taper: Taper | None = None,
        extrapolate: str | None = None,
    ) -> None:
        super().__init__()
        if extrapolate not in (None, "nearest"):
            raise InputError(f'extrapolate is {extrapolate!r}; pass None or "nearest".')
        self.field, self.taper, self.extrapolate = field, taper, extrapolate
        self.register_buffer("loadings", loadings)
        self.register_buffer("weights", weights)

    @classmethod
    def _of(cls, field: Table | Function, **parts: Any) -> "Ensemble":
        ensemble = cls.__new__(cls)
        ensemble._set_up(field, **parts)
        return ensemble

    def _replace(self, **changes: Any) -> "Ensemble":
        names = ("field", "loadings", "weights", "taper", "extrapolate")
        return self._of(**{name: getattr(self, name) for name in names} | changes)

    @classmethod
    def from_grid(
        cls,
        axes: Sequence[ArrayLike],
        members: ArrayLike,
        *,
        smooth: bool = False,
        extrapolate: str | None = None,
    ) -> "Ensemble":
        """Build from `M x n1 x ... x nd` members; NaN in every member marks a masked cell.

        The `d` axes may be uneven and in any order. `smooth` makes the gradient continuous.
        """
        table = Table.of_members(*layout.gridded(axes, members, smooth))
        return cls._of(table, extrapolate=extrapolate)

    @classmethod
    def from_mesh(
        cls,
        points: ArrayLike,
        cells: ArrayLike,
        members: ArrayLike,
        *,
        extrapolate: str | None = None,
    ) -> "Ensemble":
        """Build from `M x P` members on `P x d` nodes, joined by `C x (d + 1)` simplices."""
        table = Table.of_members(*layout.meshed(points, cells, members))
        return cls._of(table, extrapolate=extrapolate)

    @classmethod
    def from_xarray(
        cls,
        data_array: Any,
        member_dim: str = "member",
        *,
        smooth: bool = False,
        extrapolate: str | None = None,
        rank: int | None = None,
        share: float | None = None,
    ) -> "Ensemble":
        """Build from a `DataArray`; the inputs are its other dimensions, in its own order.

        `rank` and `share` are those of `compress`. With either, an array backed by Dask is read
        chunk by chunk, and only the result has to fit in memory.
        """
        axes, members = labelled.unpack(data_array, member_dim)
        if rank is None and share is None:
            return cls.from_grid(axes, members, smooth=smooth, extrapolate=extrapolate)
        algebra.check_truncation(rank, share)
        if data_array.chunks is None:
            ensemble = cls.from_grid(axes, members, smooth=smooth, extrapolate=extrapolate)
            return ensemble.compress(rank, share)
        columns, loadings = labelled.compress_chunks(members, rank, share)
        domain, columns = layout.gridded(axes, columns, smooth)
        return cls._of(Table(domain, columns.mT), loadings=loadings, extrapolate=extrapolate)

    @classmethod
    def from_function(cls, fn: MemberFunction) -> "Ensemble":
        """Build from `fn`, which maps an `N x d` tensor to the `M x N` values of the members."""
        if not callable(fn):
            raise InputError(f"fn is a {type(fn).__name__}; pass a function from N x d to M x N.")
        return cls._of(Function(fn))

    @classmethod
    def bifidelity(
        cls,
        low_ensemble: "Ensemble",
        high_ensemble: "Ensemble",
        indices: ArrayLike,
        *,
        affine: bool = False,
        quadrature: ArrayLike | None = None,
        points: ArrayLike | None = None,
    ) -> "Ensemble":
        """Lift every cheap run to the accuracy and the nodes of a few costly ones.

        Args:
            low_ensemble: `M` cheap runs.
            high_ensemble: Members `indices` run again accurately, in that order, on any nodes.
            indices: As returned by `select_members`.
            affine: Make each member's coefficients sum to one, so that linear constraints which
                all costly runs share, such as Dirichlet values, hold exactly.
            quadrature: A weight per point of `low_ensemble`, as in `select_members`.
            points: Where to compare cheap runs; by default their nodes.
        """
        return fidelity.lift(low_ensemble, high_ensemble, indices, affine, quadrature, points)

    @classmethod
    def multilevel(
        cls, coarse: "Ensemble", corrections: Sequence[tuple["Ensemble", "Ensemble"]]
    ) -> "Ensemble":
        """Combine levels by multilevel Monte Carlo, on the nodes of the finest.

        Args:
            coarse: Many runs of the cheapest model.
            corrections: For each finer level, `(fine, coarse_partners)`: its runs, and the same
                samples run on the level below.
        """
        return fidelity.telescope(coarse, corrections)

    def with_extrapolation(self, extrapolate: str | None = "nearest") -> "Ensemble":
        """Return a copy that accepts ("nearest") or refuses (None) points outside the domain."""
        return self._replace(extrapolate=extrapolate)

    def with_taper(self, radius: ArrayLike) -> "Ensemble":
        """Return a copy whose covariance fades to zero at `radius`: a length, or one per input."""
        lengths = as_tensor(radius, "radius", self._device).detach().flatten().clone()
        fits = len(lengths) in (1, self.dim) or (self.dim is None and len(lengths))
        if not fits or not (lengths > 0).all():
            raise InputError(
                f"radius is {lengths.tolist()}; pass one positive length, or one per input."
            )
        return self._replace(taper=Taper(lengths))

    def with_weights(self, weights: ArrayLike, *, points: ArrayLike | None = None) -> "Ensemble":
        """Return a copy whose moments follow a quadrature rule, with one weight per member.

        The weights are scaled to sum to one, and no Bessel correction is made. Negative ones,
        as in sparse grids, are allowed; a function then needs `points` to be compared on.
        """
        shares = as_values(weights, "weights", device=self._device).detach()
        self._assume_size(len(shares))
        if len(shares) != self.num_members or not shares.sum() > 0:
            raise InputError(
                f"weights has {len(shares)} entries that sum to {float(shares.sum()):g}; pass one "
                f"for each of the {self.num_members} members, with a positive sum."
            )
        identity = torch.eye(len(shares), dtype=shares.dtype, device=shares.device)
        return self._recombined(identity, shares / shares.sum(), points)

    def compress(
        self,
        rank: int | None = None,
        share: float | None = None,
        *,
        quadrature: ArrayLike | None = None,
        points: ArrayLike | None = None,
    ) -> "Ensemble":
        """Keep the mean and the fewest principal components that reach `rank` or `share`.

        Args:
            rank: The most features to keep.
            share: The share of the total variance to keep, such as 0.99.
            quadrature: A weight per point, such as its area.
            points: Where to sum the variance; by default the nodes.
        """
        algebra.check_truncation(rank, share)
        features = self._columns_on(points)[:, 1:]
        root = algebra.gram_root(features, algebra.as_quadrature(quadrature, features))
        directions = algebra.leading_directions(root, rank, share)
        mix = torch.block_diag(directions.new_ones(1, 1), directions)
        return self._replace(field=self.field.mixed(mix), loadings=self._load(directions))

    @property
    def dim(self) -> int | None:
        """The number of inputs; None for a function."""
        return self.field.domain.bounds.shape[1] if isinstance(self.field, Table) else None

    @property
    def rank(self) -> int:
        """The number of features. A function must have been evaluated once."""
        return self.field.width - 1

    @property
    def num_members(self) -> int:
        """The number of members. A function must have been evaluated once."""
        return self.rank if self.loadings is None else len(self.loadings)

    @property
    def points(self) -> Tensor | None:
        """The `P x d` distinct, unmasked nodes in the order given; None for a function."""
        return self.field.domain.points if isinstance(self.field, Table) else None

    @property
    def bounds(self) -> Tensor | None:
        """The `2 x d` box around the domain; None for a function."""
        return self.field.domain.bounds.clone() if isinstance(self.field, Table) else None

    def evaluate(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """Return the mean (`...`) and the features (`... x rank`) at `... x d` points.

        The covariance is `features @ features.mT`, times the taper if there is one.

        Raises:
            InputError: For a point outside the domain. The error's `row` is that point's index
                along the last but one dimension, and its `reason` is the rest of the message.
        """
        columns = self._columns(X)
        return columns[..., 0], columns[..., 1:]

    def mean_at(self, X: ArrayLike) -> Tensor:
        """Return the mean (`...`) at `... x d` points."""
        return self._columns(X, mean_only=True)[..., 0]

    def members_at(self, X: ArrayLike) -> Tensor:
        """Return the `M x N` members at `N x d` points.

        Those of a multilevel ensemble are the coarse runs, moved to the corrected mean.
        """
        mean, features = self.evaluate(X)
        return mean.unsqueeze(-2) + self._load(features.mT)

    def to_record(self) -> dict[str, Any]:
        """Return plain data from which `from_record` rebuilds the ensemble, except a function."""
        return {
            "field": self.field.to_record(),
            "loadings": self.loadings,
            "weights": self.weights,
            "taper_radius": None if self.taper is None else self.taper.radius,
            "extrapolate": self.extrapolate,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], fn: MemberFunction | None = None) -> "Ensemble":
        """Invert `to_record`. An ensemble made from a function needs that function again."""
        radius = record["taper_radius"]
        return cls._of(
            field_from_record(record["field"], fn),
            loadings=record["loadings"],
            weights=record["weights"],
            taper=None if radius is None else Taper(radius),
            extrapolate=record["extrapolate"],
        )

    @property
    def _device(self) -> torch.device | None:
        return next((buffer.device for buffer in self.buffers()), None)

    def _columns(self, X: ArrayLike, mean_only: bool = False) -> Tensor:
        """Return the mean and the features side by side, `... x (1 + rank)`."""
        X, dim = as_tensor(X, "X", self._device), self.dim
        if X.ndim == 1 and dim in (1, None):
            X = X.unsqueeze(-1)
        if X.ndim == 0 or dim not in (None, X.shape[-1]):
            raise InputError(
                f"X has shape {tuple(X.shape)}, but the ensemble takes N x {dim or 'd'} points."
            )
        flat = X.reshape(-1, X.shape[-1])
        if not torch.is_grad_enabled():
            flat = flat.detach()
        if not flat.sum().isfinite():
            _refuse(X, ~flat.isfinite().all(-1), "holds NaN or infinity; remove or repair it")
        columns, outside = self.field(flat, mean_only)
        if isinstance(self.field, Function):
            _refuse(X, outside, "is a point where fn returns NaN or infinity; remove it")
        elif self.extrapolate is None:
            fix = 'remove it, or build the ensemble with extrapolate="nearest"'
            _refuse(X, outside, f"{self.field.domain.outside_reason}; {fix}")
        return columns.reshape(*X.shape[:-1], columns.shape[-1])

    def _columns_on(self, points: ArrayLike | None) -> Tensor:
        """Return the columns at `points`, by default the nodes."""
        if points is not None:
            return self._columns(as_points(points, "points", self.dim).detach())
        if isinstance(self.field, Function):
            raise InputError("An ensemble made from a function has no nodes; pass points=.")
        return self.field.columns

    def _assume_size(self, count: int) -> None:
        """Tell a function that was never evaluated how many members to expect."""
        if isinstance(self.field, Function) and self.field.count is None:
            self.field.count = count

    def _load(self, features: Tensor) -> Tensor:
        """Map `rank x N` features to `M x N` departures of the members from the mean."""
        if self.loadings is None:
            return math.sqrt(self.rank - 1) * features
        leading = features[..., : self.loadings.shape[-1], :]
        if self.loadings.ndim == 1:
            return self.loadings.unsqueeze(-1) * leading
        return self.loadings.to(leading) @ leading

    def _recombined(
        self, coefficients: Tensor, weights: Tensor | None, points: ArrayLike | None
    ) -> "Ensemble":
        """Return the ensemble whose members are `coefficients @ members`."""
        if self.loadings is not None and self.loadings.shape[-1] < self.rank:
            raise InputError(
                "The members of a multilevel ensemble don't hold all its covariance; weight or "
                "lift each level before combining them."
            )
        identity = torch.eye(self.rank, dtype=coefficients.dtype, device=coefficients.device)
        basis = torch.nn.functional.pad(self._load(identity), (1, 0), value=1.0).mT
        metric = None
        if weights is not None and (weights < 0).any():
            metric = algebra.gram_root(self._columns_on(points)) @ basis
        mix, loadings = algebra.moments(coefficients, weights, metric)
        mix = basis @ mix
        # Coefficients that sum to one leave no spread where the members agree, not even rounding.
        if ((coefficients.sum(-1) - 1).abs() <= 1e-14 * coefficients.abs().sum(-1)).all():
            mix[0, 0], mix[0, 1:] = 1.0, 0.0
        return self._replace(field=self.field.mixed(mix), loadings=loadings, weights=weights)


def _refuse(X: Tensor, flagged: Tensor, reason: str) -> None:
    """Raise for the first flagged point of `... x d`, if there is one."""
    if flagged.any():
        index = int(flagged.nonzero()[0])
        row = index % X.shape[-2] if X.ndim > 1 else 0
        reason = f"at {X.reshape(-1, X.shape[-1])[index].tolist()} {reason}."
        error = InputError(f"The point in row {row} {reason}")
        error.__dict__.update(row=row, reason=reason)
        raise error
