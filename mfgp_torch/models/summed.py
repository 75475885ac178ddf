"""What the models share that take footprints, as rows and in predictions."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Label
from mfgp_torch.data.observations import POINT_VALUES, Operator, WeightedSums
from mfgp_torch.ensemble.footprints import has_footprints, read_footprints
from mfgp_torch.models.model import Model
from mfgp_torch.models.sums import SumPrediction, matched, transformed_sum
from mfgp_torch.models.transforms import Pair, Prediction
from mfgp_torch.solvers.distribution import marginals, observed_marginals
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression


class FootprintModel(Model):
    """A model of one source whose rows may be weighted sums."""

    def _read_rows(self, X: ArrayLike, level: Label | None = None) -> tuple[Tensor, Operator]:
        """The places of some points or footprints, and what is observed there."""
        if not has_footprints(X):
            return self._at_source(X, level), POINT_VALUES
        ensemble = getattr(self, "ensemble", None)
        return read_footprints(X, lambda points: self._at_source(points, level), ensemble)

    @torch.no_grad()
    def _prediction(
        self, X: ArrayLike, level: Label | None, observation_noise: bool
    ) -> Prediction | SumPrediction:
        if not has_footprints(X):
            return super()._prediction(X, level, observation_noise)
        (X, operator), outcome = self._read_rows(X, level), self._outcome
        noise = self._noise_at(X) * bool(observation_noise)
        if outcome.transform is None:
            mean, variance = observed_marginals(self.process, self._query, X, operator)
            return outcome.prediction(mean, variance + noise)
        assert isinstance(operator, WeightedSums)
        mean, variance, noise = torch.zeros_like(noise), 0 * noise, noise / operator.sizes(X) ** 2
        for row, part in enumerate(operator.parts):
            if part is not None:
                own = self._query(part.points), part.weights, noise[row]
                mean[row], variance[row] = transformed_sum(self.process, outcome.physical, *own)
        points = outcome.prediction(*self._marginals(X, observation_noise), X)
        return SumPrediction(points, operator, mean, variance)

    def training_rows(self) -> tuple[ArrayLike, Tensor]:
        if self._dataset.operator.pointwise:
            return super().training_rows()
        data = self._all_rows()
        sizes = data.operator.sizes(data.X).unsqueeze(-1)
        Y = (
            data.Y
            if self._outcome.transform is None
            else sizes * self._outcome.physical(data.Y / sizes)
        )
        return data.as_given(), self.outputs.mark(Y.clone())

    def _ready_for(self, X: ArrayLike, level: Label | None) -> tuple[Self, Tensor, Operator]:
        if not has_footprints(X):
            return super()._ready_for(X, level)
        X, operator = self._read_rows(X)
        return *super()._ready_for(X, level)[:2], operator

    def _linearised(
        self, regression: Regression, build: Callable[[Regression], Process]
    ) -> Regression:
        data, outcome = regression.data, self._outcome
        if outcome.transform is None or not isinstance(operator := data.operator, WeightedSums):
            return regression

        def given(y: Tensor) -> Regression:
            return regression.with_rows(data._replace(y=y), regression.known)

        def moments(y: Tensor) -> Pair:
            return marginals(build(given(y)), operator.points)

        with torch.no_grad():
            return given(matched(outcome, operator, data.y, moments))
