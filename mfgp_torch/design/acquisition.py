"""Acquisition functions that reduce variance, in closed form, for BoTorch's optimizers.

Maximum variance is the greedy rule of Yang, Barajas-Solano, Tartakovsky & Tartakovsky,
Physics-Informed CoKriging.
"""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.design.fidelities import Costs, Fidelities
from mfgp_torch.design.model import each_output, kriging_believer
from mfgp_torch.errors import InputError
from mfgp_torch.solvers.process import stable_cholesky, whiten


class _VarianceAcquisition(AcquisitionFunction):
    """A variance does not depend on the values measured, so pending points need no fantasies.

    Several outputs are summed, each over the variance of its training values.
    """

    def __init__(self, model: Model, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        model: Any = self.model
        outputs = each_output(model)
        self.outputs = each_output(kriging_believer(model, self.X_pending))
        self.scales = [float(each.values.var(correction=0)) or 1.0 for each in outputs]
        self.scales = self.scales if len(outputs) > 1 else [1.0]

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x q x d` points laid out as `train_X`; the result has shape `b`."""
        return torch.stack([self._score(k, X) / s for k, s in enumerate(self.scales)]).sum(0)

    @abstractmethod
    def _score(self, output: int, X: Tensor) -> Any: ...


class MaxVariance(_VarianceAcquisition):
    """The posterior variance given the pending points; of a batch, the covariance's determinant
    to the power `1 / q`.
    """

    def _score(self, output: int, X: Tensor) -> Tensor:
        model, X = self.outputs[output], X.double()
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
        model: Model,
        points: ArrayLike,
        costs: Costs | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        self.fidelities = None if costs is None else Fidelities(model, costs, None)
        self.points = each_output(model)[0].at_source(points, None).detach()
        if len(self.points) == 0:
            raise InputError("points is empty; pass the points over which to average the variance.")
        super().__init__(model, X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        self.targets = [each.project(self.points) for each in self.outputs]

    def _score(self, output: int, X: Tensor) -> Tensor:
        model, X = self.outputs[output], X.double()
        process, rows, points = model.process, X.shape[:-1], X.flatten(0, -2)
        flat = model.project(points)
        cross = process.covariance(flat, self.targets[output]).reshape(*rows, -1)
        noise = model.noise(points, flat).view(rows)
        if rows[-1] == 1:
            own = process.variance(flat).view(rows) + noise
            gain = cross.square().mean((-2, -1)) / own[..., 0]
        else:
            own = process.joint_covariance(model.project(X)) + noise.diag_embed()
            gain = whiten(stable_cholesky(own), cross.mT).square().sum(-1).mean(-1)
        if self.fidelities is None:
            return gain
        return gain / self.fidelities.cost(points).view(rows).sum(-1)


def build_acquisition(
    factory: Callable[..., AcquisitionFunction],
    model: Any,
    points: Tensor,
    fidelities: Fidelities,
    minimize: bool,
) -> AcquisitionFunction:
    """Call `factory(model)`, filling in the arguments that change as data arrive.

    `best_f` and `X_baseline` come from the top source alone, since a cheap source may have any
    offset. `points`, which have no source column, become `mc_points`. With `minimize`, a factory
    that has been given no direction of its own is turned round.
    """
    parameters = inspect.signature(factory).parameters
    needed = {name for name, value in parameters.items() if value.default is value.empty}
    measured = fidelities.accurate_points(model).unique(dim=0)
    baseline, top = (fidelities.rows(x, fidelities.target) for x in (measured, points))
    known = {"X_baseline": baseline if len(baseline) else top, "mc_points": top}
    maximize = "maximize" not in parameters or parameters["maximize"].default
    steering = [parameters[n] for n in ("posterior_transform", "objective") if n in parameters]
    sign, turned = 1, dict[str, Any]()
    if minimize and maximize and all(each.default is None for each in steering):
        # An objective also serves a posterior that is not Gaussian. `maximize=False` comes last,
        # since it would make an explorer seek certainty.
        if "objective" in parameters:
            sign, turned["objective"] = -1, LinearMCObjective(-points.new_ones(1))
        elif "posterior_transform" in parameters:
            sign, weights = -1, -points.new_ones(1)
            turned["posterior_transform"] = ScalarizedPosteriorTransform(weights)
        elif "maximize" in parameters:
            turned["maximize"] = maximize = False
    if "best_f" in needed:
        if model.num_outputs > 1:
            raise InputError("best_f is unclear for several outputs; pass acquisition='optimize'.")
        with torch.no_grad():
            means = model.posterior(known["X_baseline"]).mean
        known["best_f"] = (sign * means).max() if maximize else means.min()
    elif sign < 0 and "best_f" in parameters and parameters["best_f"].default is not None:
        turned["best_f"] = -parameters["best_f"].default
    return factory(model, **{name: known[name] for name in needed & known.keys()}, **turned)
