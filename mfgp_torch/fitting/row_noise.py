"""What a fit finds of single rows: which it discounts, and how their noise varies."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.single import SingleFit
from mfgp_torch.fitting.trials import Trial
from mfgp_torch.solvers.left_out import left_out
from mfgp_torch.solvers.noise_shape import NoiseShape
from mfgp_torch.solvers.regression import Regression

_REFITS, _BLOCKS, _FEWEST_ROWS = 2, 100, 8
_EVEN_ODDS = 3.0
"""Nats in favour of an even noise."""


@dataclass(frozen=True, eq=False)
class RowNoise:
    """A discounted row has infinite noise, and a source with a shape has that times its own.

    Attributes:
        discounted: `k x 2` numbers of rows, and their values. A state may be loaded into a model
            of other rows, where the numbers alone would mislead.
        shapes: By source.
    """

    discounted: Tensor | None = None
    shapes: Mapping[int, NoiseShape] = field(default_factory=dict)

    def discounting(self, y: Tensor, rows: Tensor) -> Self:
        """The same shapes, with a mask of the rows that have these values discounted."""
        numbers = rows.nonzero()[:, 0]
        found = torch.stack([numbers.to(y), y[numbers]], -1)
        return replace(self, discounted=found if len(found) else None)

    def absent(self, y: Tensor) -> Tensor:
        """A mask of those among rows with these values that are discounted."""
        mask = torch.zeros_like(y, dtype=torch.bool)
        if self.discounted is not None:
            rows, values = self.discounted[self.discounted[:, 0] < len(y)].T
            mask[rows.long()] = y[rows.long()].isclose(values, rtol=1e-9, atol=0)
        return mask

    def factors(self, x: Tensor, source: Tensor) -> Tensor:
        """On the noise of each point's source."""
        factors = torch.ones_like(x[..., 0])
        for number, shape in self.shapes.items():
            factors = torch.where(source == number, shape(x), factors)
        return factors

    def applied(self, regression: Regression) -> Regression:
        """The same modules, on the rows that count and with their noise."""
        if self.discounted is not None:
            regression = regression.without(self.absent(regression.data.y))
        if not self.shapes:
            return regression
        data, known = regression.data, regression.known
        shaped = torch.isin(data.source, data.source.new_tensor([*self.shapes])) & data.is_value
        noise = regression.noise().detach() * self.factors(data.x, data.source)
        return regression.with_rows(data, noise.where(shaped & known.isnan(), known))

    def tensors(self) -> dict[str, Tensor]:
        found = {} if self.discounted is None else {"discounted": self.discounted}
        for number, shape in self.shapes.items():
            found |= {f"noise{number}.{name}": each for name, each in shape._asdict().items()}
        return found

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        stems = {name.partition(".")[0] for name in tensors if name.startswith("noise")}
        shapes = {
            int(stem.removeprefix("noise")): NoiseShape._make(
                tensors[f"{stem}.{name}"] for name in NoiseShape._fields
            )
            for stem in sorted(stems)
        }
        return cls(tensors.get("discounted"), shapes)


def learn_shapes(
    recipe: Recipe, best: SingleFit, options: FitOptions
) -> tuple[SingleFit, dict[int, NoiseShape]]:
    """By turns, fit the noise to the leave-one-out errors, and the model under that noise."""
    even, data, shapes = best.regression, best.regression.data, dict[int, NoiseShape]()
    categories = data.x.new_tensor([data.categories.get(k, 0) for k in range(data.x.shape[1])])
    nothing = torch.zeros_like(even.distinct)
    for refit in range(_REFITS):
        errors, variances = left_out(best.regression, nothing, _BLOCKS)
        noise = best.regression.noise()
        latent = (variances - noise).clamp_min(0)
        if not refit:
            # Under an even noise the latent variance is far too large wherever it is quiet.
            errors, latent = errors * (noise / variances).sqrt(), 0 * latent
        for number in [*shapes] if refit else options.varying:
            rows = (data.source == number) & even.distinct & even.known.isnan() & errors.isfinite()
            if rows.sum() < _FEWEST_ROWS or not (unit := errors[rows].square().mean()):
                continue
            scaled = errors[rows] / unit.sqrt(), latent[rows] / unit
            shape, gain = NoiseShape.fitted(data.x[rows], categories, *scaled)
            if refit or gain > _EVEN_ODDS:
                # The source's own noise becomes the mean over its rows.
                level = shape(data.x[rows]).mean()
                shape.weights[0] -= level.log()
                even.likelihood.raw_noise.data[number] = (unit * level).log()
                shapes[number] = shape
        if not shapes:
            break
        best = Trial(recipe, RowNoise(None, shapes).applied(even), options, nothing).best
    return best, shapes
