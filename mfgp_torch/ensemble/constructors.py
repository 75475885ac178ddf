"""Simulation runs as the mean and low-rank covariance of a Gaussian process.

See Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging".
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, as_values
from mfgp_torch.ensemble import algebra, cf, chunked, connectivity, fidelity, layout
from mfgp_torch.ensemble.labels import Labels
from mfgp_torch.ensemble.representations import (
    Computed,
    MemberFunction,
    Tabulated,
    field_from_record,
)
from mfgp_torch.ensemble.runs import Runs
from mfgp_torch.ensemble.taper import KernelTaper, Taper
from mfgp_torch.errors import InputError
from mfgp_torch.records import Passed, Record, storable

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


@storable("Ensemble")
class Ensemble(Runs):
    """Simulated fields, as a mean and a low-rank covariance that can be evaluated at any point.

    An ensemble never changes: methods return a new one, which shares tables where it can.

    Args:
        points: `P x d` scattered points. Between them values are linear on Delaunay simplices,
            or multilinear if the points form a full grid.
        members: `M x P` values, one run per row. NaN in every member masks a point, and other
            gaps are filled.
        extrapolate: None refuses points outside the domain; "nearest" accepts them.
    """

    def __init__(
        self, points: ArrayLike, members: ArrayLike, *, extrapolate: str | None = None
    ) -> None:
        nodes = layout.scattered(points, members)
        table = Tabulated.of_members(nodes.domain, nodes.values)
        super().__init__(table, extrapolate=extrapolate, labels=nodes.labels)

    @classmethod
    def _on(cls, nodes: layout.Nodes, extrapolate: str | None) -> "Ensemble":
        table = Tabulated.of_members(nodes.domain, nodes.values)
        return cls._of(table, extrapolate=extrapolate, labels=nodes.labels)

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
        return cls._on(layout.gridded(axes, members, smooth), extrapolate)

    @classmethod
    def from_mesh(
        cls,
        points: "ArrayLike | connectivity.MeshObject",
        cells: ArrayLike | None = None,
        members: ArrayLike | None = None,
        *,
        location: str | None = None,
        tolerance: float | None = None,
        extrapolate: str | None = None,
    ) -> "Ensemble":
        """Build from a mesh: `from_mesh(points, cells, members)`, or `from_mesh(mesh, members)`.

        Args:
            points: `P x d` nodes; or a meshio mesh, or a scikit-fem mesh or basis.
            cells: `C x k` node numbers in meshio's order, or such arrays by type of cell.
            members: `M x P` values at the nodes, or `M x C` values of the cells.
            location: "nodes" or "cells"; by default, whichever matches `members`, nodes first.
            tolerance: How far a point may lie from the mesh; by default, just off a surface.
        """
        if members is None:
            cells, members = None, cells
        if cells is None:
            points, cells = connectivity.unpack_mesh(points)
        if members is None:
            raise InputError("members is missing; pass one row of values for each run.")
        return cls._on(layout.meshed(points, cells, members, location, tolerance), extrapolate)

    @classmethod
    def from_xarray(
        cls,
        data_array: "DataArray | Dataset",
        member_dim: str | Sequence[str] = "member",
        *,
        inputs: Sequence[str] | None = None,
        smooth: bool = False,
        extrapolate: str | None = None,
        rank: int | None = None,
        share: float | None = None,
    ) -> "Ensemble":
        """Build from a `DataArray`, or from a `Dataset`, which adds the last input "variable".

        Latitudes and longitudes lie on the sphere, and tables of points are matched by name.

        Args:
            member_dim: The dimension that counts the members, or several to pool.
            inputs: The dimensions or coordinates that are the inputs, in order. By default they
                are the other dimensions. Latitude and longitude take the place of those that they
                span in a Dataset, and wherever a table names them.
            rank: As in `compress`, like `share`. With either, an array backed by Dask is read
                chunk by chunk, and only the result has to fit in memory.
        """
        source = cf.variables(data_array, member_dim)
        if rank is None and share is None:
            return cls._on(cf.arrange(source, inputs, smooth), extrapolate)
        algebra.check_truncation(rank, share)
        arrays = source.arrays
        if len(arrays) > 1 or arrays[0].chunks is None:
            return cls._on(cf.arrange(source, inputs, smooth), extrapolate).compress(rank, share)
        columns, loadings = chunked.compress_chunks(arrays[0].data, rank, share)
        compressed = arrays[0][[0] * len(columns)].copy(data=columns.numpy())
        domain, columns, labels = cf.arrange(source._replace(arrays=[compressed]), inputs, smooth)
        table = Tabulated(domain, columns.mT)
        return cls._of(table, loadings=loadings, extrapolate=extrapolate, labels=labels)

    @classmethod
    def from_function(cls, fn: MemberFunction) -> "Ensemble":
        """Build from `fn`, which maps an `N x d` tensor to the `M x N` values of the members."""
        if not callable(fn):
            raise InputError(f"fn is a {type(fn).__name__}; pass a function from N x d to M x N.")
        return cls._of(Computed(fn))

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

        `coarse` holds many runs of the cheapest model. `corrections` has a pair for each finer
        level: its runs, and the same samples run on the level below.
        """
        return fidelity.telescope(coarse, corrections)

    def with_extrapolation(self, extrapolate: str | None = "nearest") -> "Ensemble":
        """Return a copy that accepts ("nearest") or refuses (None) points outside the domain."""
        return self._replaced(extrapolate=extrapolate)

    def with_taper(self, radius: ArrayLike) -> "Ensemble":
        """Return a copy whose covariance fades to zero at `radius`: a length, or one per input."""
        lengths = as_tensor(radius, "radius", self.device).detach().flatten().clone()
        if len(lengths) not in (1, self.dim or len(lengths) or 1) or not (lengths > 0).all():
            raise InputError(f"radius is {radius}; pass one positive length, or one per input.")
        return self._replaced(taper=Taper(lengths, self.labels.geometry))

    def with_weights(self, weights: ArrayLike, *, points: ArrayLike | None = None) -> "Ensemble":
        """Return a copy whose moments follow a quadrature rule, with one weight per member.

        The weights are scaled to sum to one, and no Bessel correction is made. Negative ones,
        as in sparse grids, are allowed; a function then needs `points` to be compared on.
        """
        shares = as_values(weights, "weights", device=self.device).detach()
        self._expect_members(len(shares))
        if len(shares) != self.num_members or not shares.sum() > 0:
            raise InputError(
                f"weights has {len(shares)} entries that sum to {float(shares.sum()):g}; pass one "
                f"for each of the {self.num_members} members, with a positive sum."
            )
        # More features than nodes are redundant, and would make the work grow as M squared.
        redundant = isinstance(self.field, Tabulated) and self.rank > len(self.field.columns)
        source = self.compress(share=1) if redundant and self.loadings is None else self
        return source._recombined(None, shares / shares.sum(), points)

    def transformed(self, function: Callable[[Tensor], Tensor]) -> "Ensemble":
        """Return the ensemble of `function(members)`, such as their logarithms."""
        if isinstance(self.field, Computed):
            raise InputError(
                "This ensemble cannot be transformed; transform its function's values."
            )
        self._check_members()
        members = self._members_of(self.field.columns)
        table = Tabulated.of_members(self.field.domain, function(members))
        result = self._replaced(field=table, loadings=None, weights=None)
        return result if self.weights is None else result.with_weights(self.weights)

    def compress(
        self,
        rank: int | None = None,
        share: float | None = None,
        *,
        quadrature: ArrayLike | None = None,
        points: ArrayLike | None = None,
    ) -> "Ensemble":
        """Keep the mean and the fewest principal components that reach `rank` or `share`.

        `share` is that of the variance, summed over `points` (by default the nodes) with a weight
        for each in `quadrature`, such as its area.
        """
        algebra.check_truncation(rank, share)
        columns = self._columns_on(points)
        root = algebra.gram_root(columns[:, 1:], self.quadrature(quadrature, points, columns))
        directions = algebra.leading_directions(root, rank, share)
        mix = torch.block_diag(directions.new_ones(1, 1), directions)
        return self._replaced(field=self.field.mixed(mix), loadings=self._departures(directions))

    def _to_record(self) -> Record:
        """Return plain data from which `_from_record` rebuilds the ensemble, except a function."""
        record: Record = {
            "field": self.field._to_record(),
            "loadings": self.loadings,
            "weights": self.weights,
            "taper_radius": self.taper.radius if isinstance(self.taper, Taper) else None,
            "taper_kernel": self.taper.kernel if isinstance(self.taper, KernelTaper) else None,
            "extrapolate": self.extrapolate,
            "labels": self.labels._to_record(),
        }
        if isinstance(self.field, Computed):
            record |= {"fn": Passed("fn", self.field.fn), "fn_rows": self.field.count}
        return record

    @classmethod
    def _from_record(cls, record: Record, fn: MemberFunction | None = None) -> "Ensemble":
        """Invert `_to_record`. An ensemble made from a function needs that function again."""
        labels = Labels._from_record(record["labels"]) if "labels" in record else Labels()
        fn = record["fn"] if fn is None and callable(record.get("fn")) else fn
        parts = {name: record[name] for name in ("loadings", "weights", "extrapolate")}
        if record["taper_radius"] is not None:
            parts["taper"] = Taper(record["taper_radius"], labels.geometry)
        elif record.get("taper_kernel") is not None:
            parts["taper"] = KernelTaper(record["taper_kernel"])
        ensemble = cls._of(field_from_record(record["field"], fn), labels=labels, **parts)
        ensemble._expect_members(record.get("fn_rows"))
        return ensemble
