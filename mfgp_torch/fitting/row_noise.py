"""What a fit finds of single rows: which it discounts, and how their noise varies."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.solvers.noise_shape import NoiseShape
from mfgp_torch.solvers.regression import Regression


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
