"""Footprints as the rows and the predictions of a model of one source."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgp_torch.data.observations import Operator, WeightedSums
from mfgp_torch.models.sums import SumPrediction, matched, transformed_sum
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import OutcomeMap, Pair, Prediction
from mfgp_torch.solvers.distribution import marginals, observed_marginals
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.regression import Regression


@torch.no_grad()
def predict_sums(
    model: Surrogate, X: Tensor, operator: Operator, observation_noise: bool
) -> Prediction | SumPrediction:
    """The prediction of what the rows at `X` observe."""
    outcome, noise = model._outcome, model._noise_at(X) * bool(observation_noise)
    if outcome.transform is None:
        mean, variance = observed_marginals(model.process, model._query, X, operator)
        return outcome.prediction(mean, variance + noise)
    assert isinstance(operator, WeightedSums)
    mean, variance, noise = torch.zeros_like(noise), 0 * noise, noise / operator.sizes(X) ** 2
    for row, part in enumerate(operator.parts):
        if part is not None:
            own = model._query(part.points), part.weights, noise[row]
            mean[row], variance[row] = transformed_sum(model.process, outcome.physical, *own)
    points = outcome.prediction(*model._marginals(X, observation_noise), X)
    return SumPrediction(points, operator, mean, variance)


def linearised(
    regression: Regression, outcome: OutcomeMap, build: Callable[[Regression], Process]
) -> Regression:
    """The same with sums that are linear in the process, which `build` conditions."""
    data = regression.data
    if outcome.transform is None or not isinstance(operator := data.operator, WeightedSums):
        return regression

    def given(y: Tensor) -> Regression:
        return regression.with_rows(data._replace(y=y), regression.known)

    def moments(y: Tensor) -> Pair:
        return marginals(build(given(y)), operator.points)

    with torch.no_grad():
        return given(matched(outcome, operator, data.y, moments))
