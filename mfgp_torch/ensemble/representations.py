"""An ensemble's mean and features as functions of the inputs: tabulated, or computed on demand.

A field maps `N x d` points to `N x (1 + rank)` columns: the mean, then the features.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.ensemble.interpolation.grid import Grid
from mfgp_torch.ensemble.interpolation.mesh import ElementMesh, Mesh
from mfgp_torch.ensemble.interpolation.sphere import Curvilinear, Globe
from mfgp_torch.ensemble.interpolation.stack import VariableStack
from mfgp_torch.ensemble.interpolation.stencil import Interpolator
from mfgp_torch.ensemble.layout import check_member_count
from mfgp_torch.errors import InputError, warn
from mfgp_torch.records import Record

MemberFunction = Callable[[Tensor], ArrayLike]

_DOMAINS: dict[str, Callable[..., Interpolator]] = {
    "grid": Grid,
    "mesh": Mesh,
    "elements": ElementMesh,
    "globe": Globe,
    "curvilinear": Curvilinear,
    "stack": lambda parts, uses: VariableStack([_domain(**part) for part in parts], uses),
}


def centre(members: Tensor) -> Tensor:
    """Return the `N x (1 + M)` columns of `M x N` equally likely members."""
    # Offsets from the first member are exactly zero where all agree, and so are the features.
    offsets = (members - members[0]).mT
    shift = offsets.mean(-1, keepdim=True)
    features = (offsets - shift) / math.sqrt(len(members) - 1)
    return torch.cat([members[0].unsqueeze(-1) + shift, features], -1)


class Tabulated(torch.nn.Module):
    """Columns stored node by node, `P x (1 + rank)`, and interpolated over a domain."""

    columns: Tensor

    def __init__(self, domain: Interpolator, columns: Tensor) -> None:
        super().__init__()
        self.domain = domain
        self.register_buffer("columns", columns.contiguous())

    @classmethod
    def of_members(cls, domain: Interpolator, members: Tensor) -> "Tabulated":
        """Tabulate `M x P` members, with no temporary of their size."""
        columns = members.new_empty(members.shape[1], 1 + len(members))
        step = 1 + 2**17 // len(members)
        for target, block in zip(columns.split(step), members.split(step, dim=1), strict=True):
            target.copy_(centre(block))
        return cls(domain, columns)

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def forward(self, X: Tensor, mean_only: bool = False) -> tuple[Tensor, Tensor]:
        """Return the columns, and `N` flags for the points at which they are extrapolated."""
        table = self.columns[:, :1] if mean_only else self.columns
        return self.domain.interpolate(table, X.to(table.dtype))

    def mixed(self, mix: Tensor) -> "Tabulated":
        """Return the field whose columns are `columns @ mix`."""
        return Tabulated(self.domain, self.columns @ mix)

    def _to_record(self) -> Record:
        return {**self.domain._to_record(), "columns": self.columns}


class Computed(torch.nn.Module):
    """Columns computed from `fn`, which maps `N x d` points to `K x N` values.

    These are equally likely members, unless a `K x (1 + rank)` matrix `mix` combines them.
    """

    mix: Tensor | None

    def __init__(self, fn: MemberFunction, mix: Tensor | None = None) -> None:
        super().__init__()
        # Not a submodule: a network's weights must not become the model's hyperparameters.
        self.fn: MemberFunction
        self.__dict__["fn"] = fn
        self.register_buffer("mix", mix)
        self.count = None if mix is None else len(mix)

    @property
    def width(self) -> int:
        if self.count is None:
            raise InputError("The size of fn is unknown until it is evaluated; call mean_at first.")
        return 1 + self.count if self.mix is None else self.mix.shape[1]

    def forward(self, X: Tensor, mean_only: bool = False) -> tuple[Tensor, Tensor]:
        """Return the columns, and `N` flags for the points at which `fn` is not finite."""
        values = as_tensor(self.fn(X.double().clone()), "The result of fn", X.device)
        if values.ndim != 2 or values.shape[1] != len(X) or self.count not in (None, len(values)):
            raise InputError(
                f"fn returned shape {tuple(values.shape)} for {len(X)} points; it must return "
                f"{self.count or 'M'} x {len(X)}, one row per member. If members and points are "
                "swapped, transpose it."
            )
        check_member_count(len(values))
        self.count = len(values)
        if not X.requires_grad:
            values = values.detach()
        elif not values.requires_grad:
            message = "fn is not differentiable, so gradients ignore the ensemble; use torch."
            warn(message)
        columns = centre(values) if self.mix is None else values.mT @ self.mix.to(values)
        return columns, ~values.isfinite().all(0)

    def mixed(self, mix: Tensor) -> "Computed":
        """Return the field whose columns are `columns @ mix`."""
        current = self.mix
        if current is None:
            current = centre(torch.eye(self.width - 1, dtype=mix.dtype, device=mix.device))
        return Computed(self.fn, current @ mix)

    def _to_record(self) -> Record:
        return {"kind": "function", "mix": self.mix}


def _domain(kind: str, columns: Tensor | None = None, **arguments: object) -> Interpolator:
    if kind not in _DOMAINS:
        raise InputError(f"The ensemble is of the unknown kind {kind!r}; upgrade.")
    return _DOMAINS[kind](**arguments)


def field_from_record(record: Record, fn: MemberFunction | None) -> Tabulated | Computed:
    """Invert a field's `_to_record`."""
    if record["kind"] != "function":
        return Tabulated(_domain(**record), record["columns"])
    if fn is None:
        raise InputError("An ensemble's function cannot be stored; pass it again as fn.")
    return Computed(fn, record["mix"])
