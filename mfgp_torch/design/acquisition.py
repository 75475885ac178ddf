"""Acquisition functions that reduce variance, in closed form, for BoTorch's optimizers.

Maximum variance is the greedy rule of Yang, Barajas-Solano, Tartakovsky & Tartakovsky,
Physics-Informed CoKriging.
"""

from abc import abstractmethod
from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.design.fidelities import Costs, Fidelities
from mfgp_torch.design.layout import PointLayout
from mfgp_torch.design.model import Output, StudyModel, each_output, kriging_believer
from mfgp_torch.errors import InputError
from mfgp_torch.solvers.process import stable_cholesky, whiten


class _VarianceAcquisition(AcquisitionFunction):
    """A variance does not depend on the values measured, so pending points need no fantasies.

    Several outputs are summed, each over the variance of its training values.
    """

    def __init__(self, model: StudyModel, X_pending: Tensor | None = None) -> None:
        super().__init__(cast(Model, model))
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        model = cast(StudyModel, self.model)
        outputs = each_output(model)
        self._outputs = each_output(kriging_believer(model, self.X_pending))
        self._scales = [float(each.values.var(correction=0)) or 1.0 for each in outputs]
        self._scales = self._scales if len(outputs) > 1 else [1.0]

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x q x d` points laid out as `train_X`; the result has shape `b`."""
        return torch.stack([self._score(k, X) / s for k, s in enumerate(self._scales)]).sum(0)

    @abstractmethod
    def _score(self, output: int, X: Tensor) -> Tensor: ...


class MaxVariance(_VarianceAcquisition):
    """The posterior variance given the pending points; of a batch, the covariance's determinant
    to the power `1 / q`.
    """

    def _score(self, output: int, X: Tensor) -> Tensor:
        model, X = self._outputs[output], X.double()
        process = model.process
        if X.shape[-2] == 1:
            return process.variance(model.project(X.flatten(0, -2))).view(X.shape[:-2])
        factor = stable_cholesky(process.joint_covariance(model.project(X)))
        return (2 * factor.diagonal(dim1=-2, dim2=-1).log().mean(-1)).exp()


class IntegratedVarianceReduction(_VarianceAcquisition):
    """How much measuring a batch lowers the top source's mean variance, per unit cost.

    Args:
        model: A fitted model. Each measurement has the noise of its own source.
        points: `N x d` points over which to average, without a source column.
        costs: One cost per source, or a function from rows laid out as `train_X` to their costs.
            By default nothing is divided.
        X_pending: Points being measured, laid out as `train_X`.
    """

    def __init__(
        self,
        model: StudyModel,
        points: ArrayLike,
        costs: Costs | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        self._fidelities = None if costs is None else Fidelities(PointLayout.of(model), costs, None)
        self.points = each_output(model)[0].at_source(points, None).detach()
        if len(self.points) == 0:
            raise InputError("points is empty; pass the points over which to average the variance.")
        super().__init__(model, X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        self._targets = [each.project(self.points) for each in self._outputs]

    def _score(self, output: int, X: Tensor) -> Tensor:
        model, X = self._outputs[output], X.double()
        process, rows, points = model.process, X.shape[:-1], X.flatten(0, -2)
        flat = model.project(points)
        cross = process.covariance(flat, self._targets[output]).reshape(*rows, -1)
        noise = model.noise(points, flat).view(rows)
        if rows[-1] == 1:
            own = process.variance(flat).view(rows) + noise
            gain = cross.square().mean((-2, -1)) / own[..., 0]
        else:
            own = process.joint_covariance(model.project(X)) + noise.diag_embed()
            gain = whiten(stable_cholesky(own), cross.mT).square().sum(-1).mean(-1)
        if self._fidelities is None:
            return gain
        return gain / self._fidelities.cost(points).view(rows).sum(-1)


def run_moments(outputs: list[Output], fidelities: Fidelities, rows: Tensor) -> list[Tensor]:
    """The target's `N x m` means and deviations at the rows' points, and their shifts.

    The shift is the deviation of the change in the mean that a run of that row will make.
    """
    targets = fidelities.rows(fidelities.inputs(rows), fidelities.target)
    X, found = rows[:, None] if targets.equal(rows) else torch.stack([targets, rows], 1), []
    for output in outputs:
        projection = output.project(X)
        matrix = output.process.joint_covariance(projection)
        total = matrix[:, -1, -1] + output.noise(X, projection)[:, -1]
        shift = matrix[:, 0, -1].abs() / total.sqrt()
        found.append((projection.mean[:, 0], matrix[:, 0, 0].sqrt(), shift))
    return [torch.stack(part, -1) for part in zip(*found, strict=True)]
