"""Simulation runs as the mean and low-rank covariance of a Gaussian process.

See Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging".
"""

from collections.abc import Sequence
from typing import Any

import torch

from mfgp_torch.data.arrays import ArrayLike, as_tensor, as_values
from mfgp_torch.ensemble import algebra, fidelity, labelled, layout
from mfgp_torch.ensemble.representations import (
    Computed,
    MemberFunction,
    Tabulated,
    field_from_record,
)
from mfgp_torch.ensemble.runs import Runs
from mfgp_torch.ensemble.taper import Taper
from mfgp_torch.errors import InputError


class Ensemble(Runs):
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

    def __init__(
        self, points: ArrayLike, members: ArrayLike, *, extrapolate: str | None = None
    ) -> None:
        table = Tabulated.of_members(*layout.scattered(points, members))
        super().__init__(table, extrapolate=extrapolate)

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
        table = Tabulated.of_members(*layout.gridded(axes, members, smooth))
        return cls.assemble(table, extrapolate=extrapolate)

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
        table = Tabulated.of_members(*layout.meshed(points, cells, members))
        return cls.assemble(table, extrapolate=extrapolate)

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
        return cls.assemble(
            Tabulated(domain, columns.mT), loadings=loadings, extrapolate=extrapolate
        )

    @classmethod
    def from_function(cls, fn: MemberFunction) -> "Ensemble":
        """Build from `fn`, which maps an `N x d` tensor to the `M x N` values of the members."""
        if not callable(fn):
            raise InputError(f"fn is a {type(fn).__name__}; pass a function from N x d to M x N.")
        return cls.assemble(Computed(fn))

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
        return self.replaced(extrapolate=extrapolate)

    def with_taper(self, radius: ArrayLike) -> "Ensemble":
        """Return a copy whose covariance fades to zero at `radius`: a length, or one per input."""
        lengths = as_tensor(radius, "radius", self.device).detach().flatten().clone()
        fits = len(lengths) in (1, self.dim) or (self.dim is None and len(lengths))
        if not fits or not (lengths > 0).all():
            raise InputError(
                f"radius is {lengths.tolist()}; pass one positive length, or one per input."
            )
        return self.replaced(taper=Taper(lengths))

    def with_weights(self, weights: ArrayLike, *, points: ArrayLike | None = None) -> "Ensemble":
        """Return a copy whose moments follow a quadrature rule, with one weight per member.

        The weights are scaled to sum to one, and no Bessel correction is made. Negative ones,
        as in sparse grids, are allowed; a function then needs `points` to be compared on.
        """
        shares = as_values(weights, "weights", device=self.device).detach()
        self.expect_members(len(shares))
        if len(shares) != self.num_members or not shares.sum() > 0:
            raise InputError(
                f"weights has {len(shares)} entries that sum to {float(shares.sum()):g}; pass one "
                f"for each of the {self.num_members} members, with a positive sum."
            )
        identity = torch.eye(len(shares), dtype=shares.dtype, device=shares.device)
        return self.recombined(identity, shares / shares.sum(), points)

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
        features = self.columns_on(points)[:, 1:]
        root = algebra.gram_root(features, algebra.as_quadrature(quadrature, features))
        directions = algebra.leading_directions(root, rank, share)
        mix = torch.block_diag(directions.new_ones(1, 1), directions)
        return self.replaced(field=self.field.mixed(mix), loadings=self.departures(directions))

    def to_record(self) -> dict[str, Any]:
        """Return plain data from which `from_record` rebuilds the ensemble, except a function."""
        return {
            "field": self.field.to_record(),
            "loadings": self.loadings,
            "weights": self.weights,
            "taper_radius": None if self.taper is None else self.taper.radius,
            "extrapolate": self.extrapolate,
            "fn_rows": self.field.count if isinstance(self.field, Computed) else None,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], fn: MemberFunction | None = None) -> "Ensemble":
        """Invert `to_record`. An ensemble made from a function needs that function again."""
        radius = record["taper_radius"]
        ensemble = cls.assemble(
            field_from_record(record["field"], fn),
            loadings=record["loadings"],
            weights=record["weights"],
            taper=None if radius is None else Taper(radius),
            extrapolate=record["extrapolate"],
        )
        if record.get("fn_rows") is not None:
            ensemble.expect_members(record["fn_rows"])
        return ensemble

    def _assume_size(self, count: int) -> None:
        self.expect_members(count)
