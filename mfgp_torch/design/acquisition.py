"""Acquisition functions that reduce variance, in closed form, for BoTorch's optimizers.

Maximum variance is the greedy rule of Yang, Barajas-Solano, Tartakovsky & Tartakovsky,
Physics-Informed CoKriging.
"""

import inspect
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.errors import InputError
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.solvers.process import stable_cholesky, whiten

# Below this share of the prior's, a variance is rounding error, and so is any ratio to it.
_RESOLUTION = 1e-13


def believing(model: Surrogate, X: Tensor | None) -> Surrogate:
    """Return the model as it would be if `n x d` pending points were measured at their means."""
    if X is None or len(X) == 0:
        return model
    with torch.no_grad():
        return model.condition_on_observations(X, model.posterior(X).mean)


def as_costs(costs: ArrayLike, model: Surrogate) -> Tensor:
    """Return one checked cost per source."""
    values = as_tensor(costs, "costs", model.train_targets.device).detach().clone()
    if values.shape != (model.num_sources,) or not (values.isfinite() & (values > 0)).all():
        raise InputError(
            f"costs is {values.tolist()}; pass one positive number for each of the model's "
            f"{model.num_sources} sources, least accurate first."
        )
    return values


def sources_of(model: Surrogate, X: Tensor) -> Tensor:
    """Return the source of each of `... x N x d` points laid out as `train_X`."""
    if model.fidelity_feature is None:
        return X.new_full(X.shape[:-1], model.num_sources - 1, dtype=torch.long)
    return X[..., model.fidelity_feature].long()


class _VarianceAcquisition(AcquisitionFunction):
    """A variance does not depend on the values measured, so pending points need no fantasies."""

    model: Surrogate

    def __init__(self, model: Surrogate, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        self.process = believing(self.model, self.X_pending).process


class MaxVariance(_VarianceAcquisition):
    """The posterior variance given the pending points; of a batch, the covariance's determinant
    to the power `1 / q`.
    """

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x q x d` points laid out as `train_X`; the result has shape `b`."""
        if X.shape[-2] == 1:
            return self.process.variance(self.process.project(X.flatten(0, -2))).view(X.shape[:-2])
        factor = stable_cholesky(self.process.joint_covariance(self.process.project(X)))
        return (2 * factor.diagonal(dim1=-2, dim2=-1).log().mean(-1)).exp()


class IntegratedVarianceReduction(_VarianceAcquisition):
    """How much measuring a batch lowers the top source's mean variance, per unit cost.

    Args:
        model: A fitted model. Each measurement has the noise of its own source.
        points: `N x d` points over which to average, without a source column.
        costs: The cost of one measurement of each source; by default nothing is divided.
        X_pending: Points being measured, laid out as `train_X`.
    """

    def __init__(
        self,
        model: Surrogate,
        points: ArrayLike,
        costs: ArrayLike | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        self.points = model.at_source(points, None).detach()
        if len(self.points) == 0:
            raise InputError("points is empty; pass the points over which to average the variance.")
        self.costs = None if costs is None else as_costs(costs, model)
        super().__init__(model, X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        self.targets = self.process.project(self.points)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x q x d` points laid out as `train_X`; the result has shape `b`."""
        process, rows, points = self.process, X.shape[:-1], X.flatten(0, -2)
        flat = process.project(points)
        cross = process.covariance(flat, self.targets).reshape(*rows, -1)
        noise = (self.model.noise_at(points) + _RESOLUTION * process.prior_variance(flat)).view(
            rows
        )
        if rows[-1] == 1:
            own = process.variance(flat).view(rows) + noise
            gain = cross.square().mean((-2, -1)) / own[..., 0]
        else:
            own = process.joint_covariance(process.project(X)) + torch.diag_embed(noise)
            gain = whiten(stable_cholesky(own), cross.mT).square().sum(-1).mean(-1)
        return gain if self.costs is None else gain / self.costs[sources_of(self.model, X)].sum(-1)


def build_acquisition(
    factory: Callable[..., AcquisitionFunction], model: Surrogate, points: Tensor
) -> AcquisitionFunction:
    """Call `factory(model)`, filling in the arguments that change as data arrive.

    `best_f` and `X_baseline` come from the top source alone, since a cheap source may have any
    offset. `points`, which have no source column, become `mc_points`.
    """
    parameters = inspect.signature(factory).parameters
    needed = {name for name, value in parameters.items() if value.default is value.empty}
    X, top = model.train_inputs[0], model.at_source(points, None)
    baseline = X[sources_of(model, X) == model.num_sources - 1]
    known = {"X_baseline": baseline if len(baseline) else top, "mc_points": top}
    if "best_f" in needed:
        with torch.no_grad():
            means = model.posterior(known["X_baseline"]).mean
        maximize = "maximize" not in parameters or parameters["maximize"].default
        known["best_f"] = means.max() if maximize else means.min()
    return factory(model, **{name: known[name] for name in needed & known.keys()})
