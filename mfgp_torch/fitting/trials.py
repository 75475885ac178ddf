"""Single fits without some of the rows, and how well each predicts all of them."""

from functools import cached_property

import torch
from torch import Tensor

from mfgp_torch.fitting.completion import completed
from mfgp_torch.fitting.fit import FitOptions
from mfgp_torch.fitting.posterior import posterior_process
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.single import SingleFit, best_single_fit
from mfgp_torch.fitting.state import FitState
from mfgp_torch.means import recentre
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.left_out import LeftOut, left_out
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression

_BLOCKS = 12
"""How many blocks of a large source are searched for outliers."""


class Trial:
    """The best single fit without a mask of `absent` rows, from the modules as they are given."""

    def __init__(
        self, recipe: Recipe, regression: Regression, options: FitOptions, absent: Tensor
    ) -> None:
        self.whole, self.absent = regression, absent
        kept = snapshot(regression.without(absent), trainable=True)
        kept.memo = []
        if absent.any():
            recentre(kept.mean_module, kept.data)
        self.best: SingleFit = best_single_fit(recipe, kept, options)

    @cached_property
    def left_out(self) -> LeftOut:
        """Of every row, absent or not."""
        fitted = self.best.regression
        if self.absent.any():
            fitted = fitted.with_rows(self.whole.data, self.whole.known)
        return left_out(fitted, self.absent, _BLOCKS)

    @cached_property
    def completed(self) -> tuple[FitState, Process | None]:
        return completed(self.best)

    def errors_in_form(self) -> Tensor | None:
        """Those of the absent rows under a learned form; None if the others show no form."""
        best, data = self.best, self.whole.data
        if not best.fit.options.learns or not (state := self.completed[0]).learned.forms:
            return None
        process = posterior_process(best.recipe, best.regression, state)
        return data.y[self.absent] - process.project(data.X[self.absent]).mean


class Trials:
    """Those of one regression. None is made twice."""

    def __init__(self, recipe: Recipe, regression: Regression, options: FitOptions) -> None:
        self.recipe, self.regression, self.options = recipe, regression, options
        self.nothing = torch.zeros_like(regression.data.y, dtype=torch.bool)
        self._made: dict[tuple[int, ...], Trial] = {}

    def without(self, absent: Tensor) -> Trial:
        key = tuple(absent.nonzero()[:, 0].tolist())
        if key not in self._made:
            # A fit holds a factor of all its rows, so only the first and the latest are kept.
            self._made = {old: each for old, each in self._made.items() if not old}
            self._made[key] = Trial(self.recipe, self.regression, self.options, absent)
        return self._made[key]
