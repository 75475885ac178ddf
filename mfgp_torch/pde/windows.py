"""The posterior of a problem that was solved window by window.

A window's mean is linear in its initial state `z`, which the window before it hands over:
`u(x) = ... + W(x) z`. So the windows form a Gauss-Markov chain, as in Raissi, Perdikaris &
Karniadakis, "Numerical Gaussian processes for time-dependent and nonlinear partial differential
equations".
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mfgp_torch.pde.gram import Partial, covariances, means
from mfgp_torch.pde.posterior import LinearCondition, LinearSystem, derivative_columns
from mfgp_torch.pde.prior import Prior
from mfgp_torch.records import Record
from mfgp_torch.solvers.process import ROUNDING, Process, Projection, whiten

_KEPT_NUMBERS = 2**23  # in the factors that stay in memory; the others are made again on demand


class Window(nn.Module):
    """The last linearisation of one window. Its last `handed` conditions are its initial state.

    That state has the covariance `carried`, and the slopes `transition` in the state before it.
    """

    start: Tensor
    scale: Tensor
    nugget: Tensor
    widening: Tensor
    carried: Tensor
    transition: Tensor

    def __init__(
        self, priors: Sequence[Prior], rows: Sequence[LinearCondition], numbers: Record
    ) -> None:
        super().__init__()
        self.priors: Sequence[Prior] = nn.ModuleList(priors)  # type: ignore[assignment]
        self.rows: Sequence[LinearCondition] = nn.ModuleList(rows)  # type: ignore[assignment]
        self.time, self.handed = numbers["time"], numbers["handed"]
        for name in ("start", "scale", "nugget", "widening", "carried", "transition"):
            value = torch.as_tensor(numbers[name], device=rows[0].rhs.device, dtype=torch.float64)
            self.register_buffer(name, value)

    def state(self) -> list[tuple[Tensor, Partial]]:
        """The points and the derivative of each part of the initial state."""
        return [(row.points, row.partials[-1]) for row in self.rows[len(self.rows) - self.handed :]]

    def _to_record(self) -> Record:
        return {
            "priors": [prior._to_record() for prior in self.priors],
            "rows": [row._to_record() for row in self.rows],
            "numbers": {"time": self.time, "handed": self.handed, **self._buffers},
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        priors = [Prior._from_record(part) for part in record["priors"]]
        rows = [LinearCondition._from_record(part) for part in record["rows"]]
        return cls(priors, rows, record["numbers"])


class Factored:
    """A window with its factorisation."""

    def __init__(self, window: Window, system: LinearSystem | None = None) -> None:
        numbers = float(window.scale), float(window.nugget)
        self.window = window
        self.system = system or LinearSystem(window.priors, window.rows, *numbers)
        self.scale, total = window.scale * window.widening, len(self.system.rhs)
        state = torch.arange(total - len(window.carried), total, device=window.carried.device)
        self.gain = self.system.inverse_root(state).T

    def explained(self, parts: Sequence[tuple[Tensor, Partial]]) -> Tensor:
        """The whitened covariance with the rows. Times `gain`, it is the slope `W`."""
        cross = [self.system.cross_covariance(X, [partial])[0] for X, partial in parts]
        return whiten(self.system.factor, torch.cat(cross))

    def prior(self, X: Tensor, partial: Partial, parts: Sequence[tuple[Tensor, Partial]]) -> Tensor:
        """The unscaled prior covariance between a derivative at `n x d` points and the parts."""
        blocks = []
        for Z, other in parts:
            block = covariances(self.system.priors, X[:, None], [partial], Z[None], [other])
            blocks.append(block[0, 0] if block else X.new_zeros(len(X), len(Z)))
        return torch.cat(blocks, 1)

    def hand_over(self, parts: Sequence[tuple[Tensor, Partial]]) -> tuple[Tensor, Tensor]:
        """The covariance of the next window's state, and its slopes in this one's."""
        explained, prior = self.explained(parts), torch.cat([self.prior(*p, parts) for p in parts])
        values, vectors = torch.linalg.eigh(self.scale * (prior - explained @ explained.T))
        own, slopes = (vectors * values.clamp_min(0)) @ vectors.T, explained @ self.gain
        return own + slopes @ self.window.carried @ slopes.T, slopes


class Chain:
    """All the windows, with the factorisations of those that were used last."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.windows, self._kept = windows, dict[int, tuple[Factored, Tensor]]()
        self.width = max(sum(len(row.rhs) for row in window.rows) for window in windows)

    @torch.inference_mode(False)
    @torch.no_grad()
    def factored(self, k: int) -> tuple[Factored, Tensor]:
        """Window `k`, and what its rows explain of the next window's state."""
        if (entry := self._kept.pop(k, None)) is None:
            own, following = Factored(self.windows[k]), self.windows[k + 1 : k + 2]
            entry = own, own.explained(following[0].state()) if following else own.gain.T[:0]
        kept = [*self._kept.items()][-max(_KEPT_NUMBERS // self.width**2 - 1, 1) :]
        self._kept = dict([*kept, (k, entry)])
        return entry


class _Placed(NamedTuple):
    """`... x N` points in their windows. The last two blocks are padded to one width."""

    X: Tensor
    partial: Partial
    window: Tensor
    variance: Tensor  # the prior's
    backward: Tensor  # the slopes in the window's own state
    forward: Tensor  # the covariance with the next window's state
    explained: Tensor


class MarchedProcess(Process):
    """The joint posterior of one unknown over all windows."""

    def __init__(self, system: Chain, unknown: int) -> None:
        self.system, self.unknown, self.windows = system, unknown, system.windows
        self.width, self.dim = system.width, self.windows[0].rows[0].points.shape[1]
        self._starts = torch.stack([window.start for window in self.windows[1:]])
        self._states = max(len(window.carried) for window in self.windows)

    def project(self, X: Tensor) -> Projection:
        X, index = derivative_columns(X, self.dim)
        flat, partial = X.reshape(-1, self.dim), Partial(index, self.unknown)
        number = torch.bucketize(flat[:, self.windows[0].time].detach().contiguous(), self._starts)
        widths = 1, 1, self._states, self._states, self.width
        table = flat.new_zeros(len(flat), sum(widths))
        for k in number.unique().tolist():
            blocks = zip(self._blocks(k, flat[number == k], partial), widths, strict=True)
            table[number == k] = torch.cat([pad(b, (0, w - b.shape[1])) for b, w in blocks], 1)
        mean, variance, *rest = table.view(*X.shape[:-1], sum(widths)).split(widths, -1)
        placed = _Placed(X, partial, number.view(X.shape[:-1]), variance[..., 0], *rest)
        return Projection(mean[..., 0], placed)

    def _blocks(self, k: int, X: Tensor, partial: Partial) -> list[Tensor]:
        own, ahead = self.system.factored(k)
        priors, explained = own.system.priors, own.explained([(X, partial)])
        mean = means(priors, X, [partial])[0] + explained @ own.system.whitened
        variance = own.scale * covariances(priors, X, [partial], X, [partial])[0, 0]
        backward, forward = explained @ own.gain, X[:, :0]
        for following in self.windows[k + 1 : k + 2]:
            forward = own.scale * (own.prior(X, partial, following.state()) - explained @ ahead.T)
            forward = forward + backward @ own.window.carried @ following.transition.T
        return [mean[:, None], variance[:, None], backward, forward, own.scale**0.5 * explained]

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        """The whole covariance: the windows' blocks do not line up, so none is left to add."""
        x, y = a.prior, b.prior
        total = 0 * (x.variance.unsqueeze(-1) + y.variance.unsqueeze(-2))
        for k, j in product(x.window.unique().tolist(), y.window.unique().tolist()):
            if k == j:
                window = self.windows[k]
                points = x.X.unsqueeze(-2), [x.partial], y.X.unsqueeze(-3), [y.partial]
                block = window.scale * window.widening * covariances(window.priors, *points)[0, 0]
                block = block - x.explained @ y.explained.mT
                block = block + self._carried(x, k) @ y.backward[..., : len(window.carried)].mT
            else:
                block = self._across(x, k, y, j) if k > j else self._across(y, j, x, k).mT
            pairs = (x.window == k).unsqueeze(-1) & (y.window == j).unsqueeze(-2)
            total = block.where(pairs, total)
        return total

    def prior_variance(self, a: Projection) -> Tensor:
        x = a.prior
        total = (x.variance - x.explained.square().sum(-1)).maximum(ROUNDING * x.variance.detach())
        for k in x.window.unique().tolist():
            carried = self._carried(x, k)
            added = (carried * x.backward[..., : carried.shape[-1]]).sum(-1)
            total = total + added.clamp_min(0) * (x.window == k)
        return total

    def magnitude(self, a: Projection) -> Tensor:
        return a.prior.variance

    def _carried(self, x: _Placed, k: int) -> Tensor:
        return x.backward[..., : len(self.windows[k].carried)] @ self.windows[k].carried

    def _across(self, later: _Placed, k: int, earlier: _Placed, j: int) -> Tensor:
        slopes = later.backward[..., : len(self.windows[k].carried)]
        for window in reversed(self.windows[j + 2 : k + 1]):
            slopes = slopes @ window.transition
        return slopes @ earlier.forward[..., : slopes.shape[-1]].mT
