"""Run the shares of a long job, here or on a Dask cluster, with a progress bar."""

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor
from tqdm.auto import tqdm

_QUIET_SECONDS = 2.0


Share = TypeVar("Share")
Result = TypeVar("Result")


@runtime_checkable
class Client(Protocol):
    """What is used of a `dask.distributed.Client`."""

    status: str

    def nthreads(self) -> dict[str, int]: ...

    def submit(self, function: Callable[..., object], *args: object, pure: bool) -> object: ...

    def map(self, function: Callable[..., object], *args: object, pure: bool) -> list[Future]: ...


class Workers(NamedTuple):
    """Where long jobs run, and whether they show progress: always, never, or on a terminal."""

    client: Client | None = None
    progress: bool | None = None

    @property
    def threads(self) -> int:
        """The number of the cluster's threads; 0 if the work is done here."""
        if self.client is None or self.client.status != "running":
            return 0
        return sum(self.client.nthreads().values())

    def bar(
        self, label: str, items: Iterable[object] | None = None, total: int | None = None
    ) -> tqdm:
        """A progress bar. Unless it was asked for, it appears only once the job has proved long."""
        hidden = None if self.progress is None else not self.progress
        delay = 0.0 if self.progress else _QUIET_SECONDS
        return tqdm(items, label, total, leave=False, disable=hidden, delay=delay)

    def map(self, function: Callable[[Share], Result], shares: Sequence[Share]) -> Iterator[Result]:
        """`function(share)` for each share, in order. Shares of a lost worker are run again."""
        if len(shares) < 2:
            yield from map(function, shares)
        elif self.client is None or not self.threads:
            yield from self.bar("Rows", map(function, shares), len(shares))
        else:
            import cloudpickle

            with warnings.catch_warnings():
                # Scattered data would die with their worker. What is in the graph can be resent.
                warnings.filterwarnings("ignore", "Sending large graph")
                job = self.client.submit(bytes, cloudpickle.dumps(function), pure=False)
                futures = self.client.map(_run, [job] * len(shares), shares, pure=False)
            yield from (future.result() for future in self.bar("Rows", futures))

    def slices(self, count: int, size: int) -> list[slice]:
        """Cut `count` rows into shares of `size`, or on a cluster into a few for each thread."""
        size *= max(1, count // (4 * self.threads * size)) if self.threads else 1
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def sum(
        self,
        function: Callable[[Share], Tensor],
        shares: Sequence[Share],
        inputs: Sequence[Tensor] = (),
    ) -> Tensor:
        """The sum of `function(share)`, differentiable in the `inputs` that it reads.

        The gradient works each share out again, so memory does not grow with their number.
        """
        return _Sum.apply(self, function, shares, *inputs)


HERE = Workers()


@torch.no_grad()
def _run(job: bytes, share: object) -> object:
    return pickle.loads(job)(share)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        workers: Workers,
        function: Callable[[Share], Tensor],
        shares: Sequence[Share],
        *inputs: Tensor,
    ) -> Tensor:
        ctx.job = workers, function, shares, inputs
        terms = workers.map(function, shares)
        return sum(terms, next(terms))

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[object, ...]:
        workers, function, shares, inputs = ctx.job
        parts = workers.map(partial(_pull_back, function, inputs, weights), shares)
        return None, None, None, *map(sum, zip(*parts, strict=True))


@torch.enable_grad()
def _pull_back(
    function: Callable[[Share], Tensor], inputs: Sequence[Tensor], weights: Tensor, share: Share
) -> tuple[Tensor, ...]:
    return torch.autograd.grad(function(share), inputs, weights, materialize_grads=True)
