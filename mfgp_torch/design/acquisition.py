"""Acquisition functions that reduce variance, in closed form, for BoTorch's optimizers.

Maximum variance is the greedy rule of Yang, Barajas-Solano, Tartakovsky & Tartakovsky,
Physics-Informed CoKriging.
"""

from abc import abstractmethod
from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, box_of
from mfgp_torch.design.fidelities import Costs, Fidelities
from mfgp_torch.design.model import StudyModel, each_output, kriging_believer, project, run_noise
from mfgp_torch.errors import InputError
from mfgp_torch.solvers.process import stable_cholesky, whiten


class _VarianceAcquisition(AcquisitionFunction):
    """A variance does not depend on the values measured, so pending points need no fantasies.

    Several outputs are summed, each over the variance of its training values.
    """

    def __init__(self, model: StudyModel, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        model = cast(StudyModel, self.model)
        outputs = each_output(model)
        self._outputs = each_output(kriging_believer(model, self.X_pending))
        self._scales = [1.0]
        if len(outputs) > 1:
            self._scales = [float(each.train_targets.var(correction=0)) or 1.0 for each in outputs]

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
            return process.variance(project(model, X.flatten(0, -2))).view(X.shape[:-2])
        factor = stable_cholesky(process.joint_covariance(project(model, X)))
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
        self._fidelities = Fidelities(each_output(model)[0], costs)
        self.points = each_output(model)[0]._at_source(points, None).detach()
        if len(self.points) == 0:
            raise InputError("points is empty; pass the points over which to average the variance.")
        super().__init__(model, X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        self._targets = [project(each, self.points) for each in self._outputs]

    def _score(self, output: int, X: Tensor) -> Tensor:
        model, X = self._outputs[output], X.double()
        process, rows, points = model.process, X.shape[:-1], X.flatten(0, -2)
        flat = project(model, points)
        cross = process.covariance(flat, self._targets[output]).reshape(*rows, -1)
        noise = run_noise(model, points, flat).view(rows)
        if rows[-1] == 1:
            own = process.variance(flat).view(rows) + noise
            gain = cross.square().mean((-2, -1)) / own[..., 0]
        else:
            own = process.joint_covariance(project(model, X)) + noise.diag_embed()
            gain = whiten(stable_cholesky(own), cross.mT).square().sum(-1).mean(-1)
        if self._fidelities.costs is None:
            return gain
        return gain / self._cost(points).view(rows).sum(-1)

    def _cost(self, rows: Tensor) -> Tensor:
        fixed, model = rows.detach(), self._outputs[0]
        if not (rows.requires_grad and callable(self._fidelities.costs)):
            return self._fidelities.cost(fixed)
        # The function may be written in NumPy, so its slopes come from differences, taken inwards.
        lower, upper = box_of(model.train_inputs[0])
        whole = model.fidelity_feature, *model.columns.categories
        free = [k for k in range(len(lower)) if k not in whole and upper[k] > lower[k]]
        steps = 1e-6 * (upper - lower).copysign(lower + upper - 2 * fixed)
        moved = (fixed.select_scatter((fixed + steps)[:, k], 1, k) for k in free)
        prices = self._fidelities.cost(torch.cat([fixed, *moved])).view(-1, len(rows))
        slopes = (prices[1:] - prices[0]).T / steps[:, free]
        return prices[0] + (slopes * (rows - fixed)[:, free]).sum(1)
