"""All that a fit finds, as one value."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.errors import InputError
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.fitting.row_noise import RowNoise
from mfgp_torch.priors.forms import NOTHING_LEARNED, Form, Learned
from mfgp_torch.priors.samples import AliasedTerms, Average, Frame, Samples
from mfgp_torch.priors.structures import STRUCTURES
from mfgp_torch.solvers.plan import EXACT, Plan

_FRAME, _NUMBERS = Frame._fields[:-1], Samples._fields[:-1]


@dataclass(frozen=True, eq=False)
class FitState:
    """The optimum, and the averaging about it. The default is that of a model before any fit.

    Attributes:
        optimum: The parameters of the best single fit, end to end.
        averages: The hyperparameter samples of the highest sources, lowest first.
        inflates: Whether errors may be inflated beyond the data.
        shape_deviations: The prior deviations of a continuous fidelity's shape, for the delta
            method.
        plan: The solver's, if it was left to choose one.
        result: The record for users, which a state dict does not hold.
        learned: The forms of the lowest level, or the one whose units all the sources share.
        transformed: In that last case, the state of a second fit in those units.
        rows: The rows that are discounted, and the shapes of any noise that varies.
    """

    optimum: Tensor | None = None
    averages: tuple[Average, ...] = ()
    inflates: bool = False
    shape_deviations: Tensor | None = None
    plan: Plan = EXACT
    result: FitResult | None = None
    learned: Learned = NOTHING_LEARNED
    transformed: "FitState | None" = None
    rows: RowNoise = field(default_factory=RowNoise)

    def describes(self, parameters: Tensor) -> bool:
        """Whether a model's parameters are still those that were fitted."""
        return self.optimum is None or torch.equal(self.optimum, parameters)

    def single_fit(self) -> Self:
        """What is left without the averaging, which is only valid about the optimum."""
        return type(self)(plan=self.plan, result=self.result, rows=self.rows)

    def noise(self, single: Tensor) -> Tensor:
        """The learned noise variance of each source, given those of the best single fit."""
        noise = single
        if self.learned.noise is not None:
            own = self.learned.noise[: len(noise)]
            noise = torch.cat([own, noise[len(own) :]])
        if self.averages:
            # The averages are those of the highest sources, and one may hold several.
            averaged = torch.cat([each.weights @ each.samples.noise for each in self.averages])
            noise = torch.cat([noise.detach()[: -len(averaged)], averaged[-len(noise) :]])
        if not self.rows.shapes:
            return noise
        shaped = single.new_tensor([s in self.rows.shapes for s in range(len(single))]) > 0
        return single.where(shaped, noise)

    def tensors(self, device: torch.device) -> dict[str, Tensor]:
        """By the names that they have in files and state dicts."""
        found = {"plan": torch.tensor(self.plan, device=device), **self.rows.tensors()}
        if self.optimum is not None:
            found |= {"optimum": self.optimum, "inflates": self.optimum.new_tensor(self.inflates)}
        if self.shape_deviations is not None:
            found["shape_deviations"] = self.shape_deviations
        for index, (frame, samples, weights) in enumerate(self.averages):
            own = {name: getattr(frame, name) for name in _FRAME}
            own |= {name: getattr(samples, name) for name in _NUMBERS}
            own["aliased_inputs"], own["aliased_weights"] = frame.aliased
            own["structures"] = weights.new_tensor([*map(STRUCTURES.index, samples.structures)])
            own["weights"] = weights
            found |= {f"{index}.{name}": tensor for name, tensor in own.items()}
        if self.learned.compared_at:
            found["compared_at"] = torch.tensor(self.learned.compared_at, device=device)
        if self.learned.noise is not None:
            found["physical_noise"] = self.learned.noise
        if self.transformed:
            found |= {f"transformed.{k}": v for k, v in self.transformed.tensors(device).items()}
        for index, form in enumerate(self.learned.forms):
            found |= {f"form{index}.{name}": tensor for name, tensor in form.tensors().items()}
        return {name: tensor.to(device, copy=True) for name, tensor in found.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], result: FitResult | None) -> Self:
        """Invert `tensors`."""
        forms = tuple(map(Form.from_tensors, _numbered(tensors, "form")))
        inner = _under(tensors, "transformed.")
        return cls(
            tensors.get("optimum"),
            tuple(map(_average, _numbered(tensors, ""))),
            bool(tensors.get("inflates")),
            tensors.get("shape_deviations"),
            Plan(*map(int, tensors["plan"].tolist())),
            result,
            Learned(forms, int(tensors.get("compared_at", 0)), tensors.get("physical_noise")),
            cls.from_tensors(inner, None) if inner else None,
            RowNoise.from_tensors(tensors),
        )

    def to(self, device: torch.device) -> Self:
        return self.from_tensors(self.tensors(device), self.result)


def _under(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def _numbered(tensors: Mapping[str, Tensor], stem: str) -> Iterator[dict[str, Tensor]]:
    return takewhile(bool, (_under(tensors, f"{stem}{index}.") for index in count()))


def _average(own: Mapping[str, Tensor]) -> Average:
    numbers = own["structures"].long().tolist()
    if max(numbers) >= len(STRUCTURES):
        raise InputError("The fit holds a structure that this release lacks; upgrade mfgp_torch.")
    aliased = AliasedTerms(own["aliased_inputs"], own["aliased_weights"])
    frame = Frame._make([*(own[name] for name in _FRAME), aliased])
    structures = tuple(STRUCTURES[number] for number in numbers)
    return Average(frame, Samples._make([*(own[n] for n in _NUMBERS), structures]), own["weights"])
