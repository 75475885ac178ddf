"""What a fit returns."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit
from torch import Tensor
from torch.nn import Module

from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.search import Optimum
from mfgp_torch.priors.hyperparameters import Assignment, Hyperparameter
from mfgp_torch.records import Record, storable
from mfgp_torch.solvers.plan import EXACT, Plan


class Relation(NamedTuple):
    spreads: tuple[float, ...]
    """What the source's spread over the whole domain may be: in units of its own, and, if that is
    far less, in the units of the source below."""
    covered: bool = True
    """Whether the rows see a fair share of what the source below shows."""
    determined: bool = True
    """Whether they do, or else follow it so closely that the scale factor is known anyway."""
    frozen: bool = False
    """Whether the user has fixed the scale factor."""

    def warnings(self, source: int) -> list[str]:
        return [] if self.covered else [uncovered(source)]


def uncovered(source: int) -> str:
    return (
        f"The points of source {source} cover under a tenth of the range that the cheaper data "
        "show, so rho is not determined beyond them. Measure where those values are extreme, "
        "or remove them if they are failed runs."
    )


class Level(NamedTuple):
    """One fitted source: a kernel of its own, on top of whatever lies below it."""

    component: Component
    scales: Sequence[Hyperparameter]
    """Its scale factor on what lies below, and that factor's slopes if it has any."""
    optimum: Optimum
    relation: Relation | None = None
    spread: float | None = None
    """The unit of its values, if the fit chose another."""


class Estimate(NamedTuple):
    """What a model's recipe returns."""

    values: Assignment
    optima: Sequence[Optimum]
    """Searches whose rows, together, are the data."""
    warnings: Sequence[str] = ()
    levels: Sequence[Level] = ()
    """The kernels whose hyperparameters may be averaged over."""
    plan: Plan = EXACT
    """The solver's, if the data have large levels."""
    shape_deviations: Tensor | None = None
    """The prior deviations of any parameters that the delta method is to allow for."""

    @property
    def evidence(self) -> float:
        return math.fsum(each.evidence for each in self.optima)


class Share(NamedTuple):
    """One structure in the average over a source."""

    source: int
    link: str
    """How it depends on what lies below: "none", "linear" or "nonlinear"."""
    weight: float
    evidence: float
    """The log density of the source's rows, given those below."""


class NamedValues(Mapping[str, tuple[float, ...]]):
    """Hyperparameters in physical units, by their place in the model."""

    def __init__(self, pairs: Iterable[tuple[str, Iterable[float]]]) -> None:
        self._items = {name: tuple(numbers) for name, numbers in pairs}

    @classmethod
    def of(cls, names: Mapping[int, str], values: Assignment) -> Self:
        """`names` gives the name of each parameter by its `id`."""
        found: dict[str, list[float]] = {}
        for each, value in values:
            physical = (np.exp(value) if each.kind.log else value) * each.unit.cpu().numpy()
            if each.kind.role == "roughness":
                physical = expit(physical)
            name = names[id(each.parameter)].replace("raw_", "")
            found[name if each.index is ... else f"{name}[{each.index}]"] = physical.tolist()
        return cls(sorted(found.items()))

    def __getitem__(self, name: str) -> tuple[float, ...]:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@storable("FitResult", part=True)
@dataclass(frozen=True)
class FitResult:
    """The record of a fit, as `model.fit_result`.

    Attributes:
        hyperparameters: Those of the best single fit, in physical units.
        evidence: An estimate of the log marginal likelihood of the rows that were fitted.
        converged: Whether every final descent stopped for want of progress.
        optima: The other optima that were found, each with the nats by which it is less probable.
        warnings: The messages of the `ModelWarning`s that the fit gave.
        averaged: The `source`, `link`, `weight` and `evidence` of each structure in the average.
        determined: Whether the accurate points cover what the cheaper sources show.
        outliers: The rows that were discounted, by their positions in `training_rows()`.
    """

    hyperparameters: NamedValues
    evidence: float
    converged: bool
    optima: tuple[tuple[float, NamedValues], ...]
    warnings: tuple[str, ...]
    averaged: tuple[Share, ...]
    determined: bool
    outliers: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: Module, estimate: Estimate, averaged: Iterable[Share]) -> Self:
        names = {id(parameter): name for name, parameter in model.named_parameters()}
        searches = [*(level.optimum for level in estimate.levels), *estimate.optima]
        others = [pair for each in {id(s): s for s in searches}.values() for pair in each.others()]
        return cls(
            NamedValues.of(names, estimate.values),
            estimate.evidence,
            all(each.descents[0].converged for each in estimate.optima),
            tuple((gap, NamedValues.of(names, values)) for gap, values in others),
            tuple(estimate.warnings),
            tuple(averaged),
            all(level.relation.covered for level in estimate.levels if level.relation),
        )

    def _to_record(self) -> Record:
        optima = [(gap, dict(values)) for gap, values in self.optima]
        return vars(self) | {"hyperparameters": dict(self.hyperparameters), "optima": optima}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        fields: Record = {name: record.get(name) for name in cls.__dataclass_fields__}
        fields["outliers"] = tuple(record.get("outliers", ()))
        fields["hyperparameters"] = NamedValues(record["hyperparameters"].items())
        fields["optima"] = tuple((gap, NamedValues(v.items())) for gap, v in record["optima"])
        fields["warnings"] = tuple(record["warnings"])
        fields["averaged"] = tuple(Share(*each) for each in record["averaged"])
        return cls(**fields)
