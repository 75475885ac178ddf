"""What an ensemble holds, and its mean, features and members at any point."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.cells import Table, as_table
from mfgp_torch.data.columns import Columns
from mfgp_torch.ensemble import algebra, cf
from mfgp_torch.ensemble.labels import Labels
from mfgp_torch.ensemble.representations import Computed, Tabulated
from mfgp_torch.ensemble.taper import KernelTaper, Taper
from mfgp_torch.errors import InputError, one_of, warn


class Runs(torch.nn.Module):
    """The state and the evaluation of an `Ensemble`, which adds the ways to build one."""

    field: Tabulated | Computed
    loadings: Tensor | None
    """`M x k`, such that member `m` is `mean + features[:k] @ loadings[m]`. A vector stands for a
    diagonal matrix, and None for `sqrt(M - 1)` times the identity."""
    weights: Tensor | None
    """Those of the members, or None for a random sample."""

    def __init__(
        self,
        field: Tabulated | Computed,
        loadings: Tensor | None = None,
        weights: Tensor | None = None,
        taper: Taper | KernelTaper | None = None,
        extrapolate: str | None = None,
        labels: Labels | None = None,
    ) -> None:
        super().__init__()
        self.field, self.taper = field, taper
        self.extrapolate = one_of(extrapolate, "extrapolate", (None, "nearest"))
        self.labels = labels or Labels()
        self._relocated: list[tuple[Tensor, Self]] = []
        self.register_buffer("loadings", loadings)
        self.register_buffer("weights", weights)

    @classmethod
    def _of(cls, field: Tabulated | Computed, **parts: Any) -> Self:
        """Return an ensemble made of the given attributes, which are not checked."""
        ensemble = cls.__new__(cls)
        Runs.__init__(ensemble, field, **parts)
        return ensemble

    def _replaced(self, **changes: Any) -> Self:
        names = ("field", "loadings", "weights", "taper", "extrapolate", "labels")
        return self._of(**{name: getattr(self, name) for name in names} | changes)

    @property
    def dim(self) -> int | None:
        """The number of inputs; None for a function."""
        return self.field.domain.bounds.shape[1] if isinstance(self.field, Tabulated) else None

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
        if isinstance(self.field, Computed):
            return None
        points = self.field.domain.points
        if self.columns and self.labels.geographic:
            return self.columns.mark(points, cf.places(self.labels, len(points)))
        return points

    @property
    def columns(self) -> Columns | None:
        """The names and kinds of the inputs, by which tables are matched; None if it has none."""
        return self.labels.columns

    @property
    def bounds(self) -> Tensor | None:
        """The `2 x d` box around the domain; None for a function."""
        return self.field.domain.bounds.clone() if isinstance(self.field, Tabulated) else None

    def evaluate(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """Return the mean (`...`) and the features (`... x rank`) at `... x d` points.

        The covariance is `features @ features.mT`, times the taper if there is one.
        A point outside the domain raises `InputError`, whose `row` and `reason` describe it.
        """
        columns = self._columns_at(X)
        return columns[..., 0], columns[..., 1:]

    def mean_at(self, X: ArrayLike) -> Tensor:
        """Return the mean (`...`) at `... x d` points."""
        return self._columns_at(X, mean_only=True)[..., 0]

    def members_at(self, X: ArrayLike) -> Tensor:
        """Return the `M x N` members at `N x d` points.

        Those of a multilevel ensemble are the coarse runs, moved to the corrected mean.
        """
        return self._members_of(self._columns_at(X))

    @property
    def device(self) -> torch.device | None:
        """Where the tables are; None for a function that has none."""
        return next((buffer.device for buffer in self.buffers()), None)

    def _columns_at(self, X: ArrayLike, mean_only: bool = False) -> Tensor:
        """Return the mean and the features side by side, `... x (1 + rank)`."""
        if self.labels.geographic:
            return self._suited_to(X)._columns_at(X, mean_only)
        X = self._read_points(X)
        flat = X.reshape(-1, X.shape[-1])
        if not torch.is_grad_enabled():
            flat = flat.detach()
        if not flat.sum().isfinite():
            _refuse(X, ~flat.isfinite().all(-1), "holds NaN or infinity; remove or repair it")
        columns, outside = self.field(flat, mean_only)
        if isinstance(self.field, Computed):
            _refuse(X, outside, "is a point where fn returns NaN or infinity; remove it")
        elif self.extrapolate is None:
            fix = 'remove it, or build the ensemble with extrapolate="nearest"'
            _refuse(X, outside, f"{self.field.domain.outside_reason}; {fix}")
        return columns.reshape(*X.shape[:-1], columns.shape[-1])

    def contains(self, X: ArrayLike) -> Tensor:
        """Flag the `... x d` points that are in the domain: inside it, unmasked, and in no hole.

        The answer is the same whether or not the ensemble extrapolates.
        """
        if self.labels.geographic:
            return self._suited_to(X).contains(X)
        X = self._read_points(X).detach()
        flat = X.reshape(-1, X.shape[-1])
        outside = self.field(flat.nan_to_num(0.0, 0.0, 0.0), True)[1]
        return (flat.isfinite().all(-1) & ~outside).reshape(X.shape[:-1])

    def _suited_to(self, X: ArrayLike) -> Self:
        """Return the ensemble whose inputs are those of `X`: its dimensions, or places on Earth."""
        names, columns, field = self.labels.geographic, self.columns, self.field
        if names is None or columns is None or isinstance(field, Computed):
            return self
        table = as_table(X, "X")
        if table is not None and table.names:
            located = _has_latitude(table, names[-2])
        else:
            located = len(names) != len(columns) and np.shape(X)[1:][-1:] == (len(names),)
            if len(names) == len(columns) and Columns.marked(X) is None:
                warn(
                    f"Points without column names are read as {columns.names}, though they could "
                    f"be {list(names)}. Pass a table, or either list as inputs= of from_xarray."
                )
        if not located:
            return self._replaced(labels=self.labels._replace(geographic=None))
        if not self._relocated or self._relocated[0][0] is not field.columns:
            if self.taper is not None:
                raise InputError(f"The taper is in {columns.names}; pass inputs= to from_xarray.")
            domain, values, labels = cf.relocate(self.labels, field.columns)
            moved = Tabulated(domain, values.mT).to(field.columns.device)
            self._relocated = [(field.columns, self._replaced(field=moved, labels=labels))]
        return self._relocated[0][1]

    def _nodes(self) -> Tensor:
        if (points := self.points) is None:
            raise InputError("An ensemble made from a function has no nodes; use predict(X).")
        return points

    def _columns_on(self, points: ArrayLike | None) -> Tensor:
        """Return the columns at `points`, by default the nodes."""
        if points is not None:
            return self._columns_at(points).flatten(0, -2).detach()
        if isinstance(self.field, Computed):
            raise InputError("An ensemble made from a function has no nodes; pass points=.")
        return self.field.columns

    def quadrature(
        self, weights: ArrayLike | None, points: ArrayLike | None, columns: Tensor
    ) -> Tensor | None:
        """Check weights for the `columns_on(points)`, and make each variable count alike."""
        weights, column = algebra.as_quadrature(weights, columns), self.labels.geometry.variable
        if column is None:
            return weights
        X = self.points if points is None else self._read_points(points)
        assert X is not None
        _, variable, counts = X[:, column].round().unique(return_inverse=True, return_counts=True)
        variance = columns[:, 1:].norm(dim=-1).square()
        totals = variance.new_zeros(len(counts)).index_add(0, variable, variance)
        balance = torch.where(totals > 0, counts / totals, 0)[variable]
        return balance if weights is None else balance * weights

    def _read_points(self, X: ArrayLike, name: str = "X") -> Tensor:
        """Return `... x d` points, given as an array or as a table with the inputs' names."""
        table, columns = as_table(X, name), self.columns
        if columns is not None and (table is not None or np.shape(X)[-1:] != (self.dim,)):
            known = table and any(c.aliases or table.find(str(c.name)) for c in columns)
            if table and not known and self.labels.arrays and _has_latitude(table):
                raise InputError(
                    f"{name} has a latitude, but the ensemble's inputs are {columns.names}. For a "
                    'rotated grid, open the file with decode_coords="all".'
                )
            X = columns.read(X if columns.named else as_tensor(X, name), name, self.device)
        X, dim = as_tensor(X, name, self.device), self.dim
        if X.ndim == 1 and dim in (1, None):
            X = X.unsqueeze(-1)
        if X.ndim == 0 or dim not in (None, X.shape[-1]):
            raise InputError(
                f"{name} has shape {tuple(X.shape)}, but the ensemble takes N x {dim or 'd'}."
            )
        return X

    def _check_members(self) -> None:
        """Raise unless the members hold all of the covariance."""
        if self.loadings is not None and self.loadings.shape[-1] < self.rank:
            raise InputError(
                "The members of a multilevel ensemble don't hold all its covariance; weight, "
                "transform or lift each level before combining them."
            )

    def _expect_members(self, count: int | None) -> None:
        """Tell a function that was never evaluated how many members to expect."""
        if isinstance(self.field, Computed) and self.field.count is None:
            self.field.count = count

    def _departures(self, features: Tensor) -> Tensor:
        """Map `rank x N` features to `M x N` departures of the members from the mean."""
        if self.loadings is None:
            return math.sqrt(self.rank - 1) * features
        leading = features[..., : self.loadings.shape[-1], :]
        if self.loadings.ndim == 1:
            return self.loadings.unsqueeze(-1) * leading
        return self.loadings.to(leading) @ leading

    def _members_of(self, columns: Tensor) -> Tensor:
        """Map `N x (1 + rank)` columns, the mean and the features, to the `M x N` members."""
        return columns[..., 0].unsqueeze(-2) + self._departures(columns[..., 1:].mT)

    def _recombined(
        self, coefficients: Tensor | None, weights: Tensor | None, points: ArrayLike | None
    ) -> Self:
        """Return the ensemble whose members are `coefficients @ members`, or else the same."""
        self._check_members()
        like = weights if coefficients is None else coefficients
        assert like is not None
        members = self._members_of(torch.eye(1 + self.rank, dtype=like.dtype, device=like.device))
        if coefficients is not None:
            members = coefficients @ members
        metric = None
        if weights is not None and (weights < 0).any():
            columns = self._columns_on(points)
            metric = algebra.gram_root(columns, self.quadrature(None, points, columns))
        mix, loadings = algebra.moments(members, weights, metric)
        # Coefficients that sum to one leave no spread where the members agree, not even rounding.
        if coefficients is None or ((members[:, 0] - 1).abs() <= 1e-14 * like.abs().sum(-1)).all():
            mix[0, 0], mix[0, 1:] = 1.0, 0.0
        return self._replaced(field=self.field.mixed(mix), loadings=loadings, weights=weights)

    def _load_from_state_dict(self, *args: object) -> None:
        # Loading writes in place, and other ensembles share these tables.
        for module in self.modules():
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, buffer.clone())
        super()._load_from_state_dict(*args)


def _has_latitude(table: Table, *names: str) -> bool:
    return any(map(table.find, (*names, *cf.ANGLE_NAMES["latitude"])))


def _refuse(X: Tensor, flagged: Tensor, reason: str) -> None:
    """Raise for the first flagged point of `... x d`, if there is one."""
    if flagged.any():
        index = int(flagged.nonzero()[0])
        row = index % X.shape[-2] if X.ndim > 1 else 0
        reason = f"at {X.reshape(-1, X.shape[-1])[index].tolist()} {reason}."
        error = InputError(f"The point in row {row} {reason}")
        error.__dict__.update(row=row, reason=reason)
        raise error
