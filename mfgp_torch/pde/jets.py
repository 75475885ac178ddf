"""Partial derivatives of whole arrays by the product and chain rules, each computed once."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache
from itertools import compress, product

import torch
from torch import Tensor

Index = tuple[int, ...]
"""A partial derivative, as the sorted variables to differentiate in: `(1, 1)`, or `()` for none."""


class Jet:
    """A function's partial derivatives, computed on demand. `None` stands for zero."""

    def __init__(self, rule: Callable[["Jet", Index], Tensor | None]) -> None:
        # The rule is handed the jet, so that no reference cycle keeps large arrays alive.
        self._rule = rule
        self._known: dict[Index, Tensor | None] = {}

    def __getitem__(self, index: Index) -> Tensor | None:
        if index not in self._known:
            self._known[index] = self._rule(self, index)
        return self._known[index]

    def dense(self, index: Index = ()) -> Tensor:
        """The derivative as a tensor in the shape of the value, even where it is zero."""
        value, entry = self[()], self[index]
        assert value is not None
        return torch.zeros_like(value) if entry is None else entry.expand_as(value)

    @staticmethod
    def of(entries: dict[Index, Tensor]) -> "Jet":
        """The jet with these derivatives and no others."""
        return Jet(lambda _, index: entries.get(index))

    def __add__(self, other: "Jet") -> "Jet":
        def rule(_: Jet, index: Index) -> Tensor | None:
            a, b = self[index], other[index]
            return b if a is None else a if b is None else a + b

        return Jet(rule)

    def __mul__(self, other: "Jet") -> "Jet":
        """The product. It is cheapest with the sparser factor on the left."""
        return Jet(lambda _, index: _leibniz(self, other, _splits(index)))

    def scaled(self, factor: float) -> "Jet":
        return Jet(lambda _, index: None if (entry := self[index]) is None else factor * entry)

    def exp(self) -> "Jet":
        def rule(result: Jet, index: Index) -> Tensor | None:
            return _leibniz(self, result, _chain_splits(index)) if index else self.dense().exp()

        return Jet(rule)

    def through(self, function: Callable[[Tensor, int], Tensor], order: int = 0) -> "Jet":
        """Compose with a scalar function, given as `function(argument, derivative order)`."""
        slope = cache(lambda: self.through(function, order + 1))

        def rule(_: Jet, index: Index) -> Tensor | None:
            if not index:
                return function(self.dense(), order)
            return _leibniz(self, slope(), _chain_splits(index))

        return Jet(rule)


def autograd_jet(function: Callable[[Tensor], Tensor], x: Tensor) -> Jet:
    """The jet of a pointwise function, `n x d -> n`, in the columns of `x`."""
    keep_graph = torch.is_grad_enabled() and x.requires_grad
    leaf = x if keep_graph else x.detach().requires_grad_()

    @torch.enable_grad()
    def traced(jet: Jet, index: Index) -> Tensor | None:
        if not index:
            return function(leaf)
        if (lower := jet[index[:-1]]) is None or not lower.requires_grad:
            return None
        (gradient,) = torch.autograd.grad(lower.sum(), leaf, create_graph=True, allow_unused=True)
        return None if gradient is None else gradient[:, index[-1]]

    def detached(_: Jet, index: Index) -> Tensor | None:
        entry = graph[index]
        return None if entry is None or (index and not entry.any()) else entry.detach()

    graph = Jet(traced)
    return graph if keep_graph else Jet(detached)


@cache
def _splits(index: Index) -> list[tuple[int, Index, Index]]:
    """Each way to share the derivatives between two factors, with its multiplicity."""
    masks = product((False, True), repeat=len(index))
    ways = Counter(((*compress(index, m),), (*compress(index, (not s for s in m)),)) for m in masks)
    return [(count, left, right) for (left, right), count in ways.items()]


@cache
def _chain_splits(index: Index) -> list[tuple[int, Index, Index]]:
    """The terms of the derivative of f(g), found by differentiating g' f'(g)."""
    return [(count, (index[0], *left), right) for count, left, right in _splits(index[1:])]


def _leibniz(a: Jet, b: Jet, splits: Iterable[tuple[int, Index, Index]]) -> Tensor | None:
    total = None
    for count, left, right in splits:
        if (first := a[left]) is None or (second := b[right]) is None:
            continue
        if total is None:
            total = first * second if count == 1 else count * first * second
        else:
            total = torch.addcmul(total, first, second, value=count)
    return total
