"""All that a constructor is told besides its rows, as one value that never changes."""

from dataclasses import dataclass, replace
from typing import Self

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform

from mfgp_torch.data.training import Noise
from mfgp_torch.errors import one_of, whole_number
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.models.transforms import check_transform
from mfgp_torch.solvers.regression import Solver


@dataclass(frozen=True, eq=False)
class Spec:
    """A recipe, a solver, and the arguments that every model takes, as `Kriging` describes them.

    The transforms are those that the rows have yet to pass through.
    """

    recipe: Recipe
    solver: Solver
    noise: Noise = None
    priors: bool = True
    average: bool | None = True
    fit_size: int = 1000
    input_transform: InputTransform | None = None
    outcome_transform: OutcomeTransform | None = None
    multi_output: str = "independent"

    def __post_init__(self) -> None:
        whole_number(self.fit_size, "fit_size", 2)
        one_of(self.multi_output, "multi_output", ("independent", "components"))
        check_transform("input_transform", self.input_transform)
        check_transform("outcome_transform", self.outcome_transform)

    def copy(self) -> Self:
        """The same with modules of its own, which a model may then change."""
        return replace(self, recipe=self.recipe.copy())
