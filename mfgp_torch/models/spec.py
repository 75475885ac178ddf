"""What a constructor is told besides its rows and transforms, as one value that never changes."""

from dataclasses import dataclass, replace
from typing import Self

from mfgp_torch.data.training import Noise
from mfgp_torch.errors import one_of, whole_number
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.solvers.regression import Solver


@dataclass(frozen=True, eq=False)
class Spec:
    """A recipe, a solver, and the arguments that every model takes, as `Kriging` describes them."""

    recipe: Recipe
    solver: Solver
    noise: Noise = None
    priors: bool = True
    average: bool | None = True
    fit_size: int = 1000
    outliers: str = "discount"

    def __post_init__(self) -> None:
        whole_number(self.fit_size, "fit_size", 2)
        one_of(self.outliers, "outliers", ("discount", "keep"))

    def copy(self) -> Self:
        """The same with modules of its own, which a model may then change."""
        return replace(self, recipe=self.recipe.copy())
