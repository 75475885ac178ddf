"""What the three models of Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion
Using Spatial Random Processes", share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, span_of
from mfgp_torch.data.training import Noise, TrainingData, conflicting_rows
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.components import Component
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import Autograd, Hyperparameter, with_values
from mfgp_torch.fitting.relation import relate
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.csc import SourceCovariance
from mfgp_torch.kernels.separable import TableKernel
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.recorded import Contents
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Term
from mfgp_torch.solvers.distribution import chunk_rows
from mfgp_torch.solvers.loadings import Differentiated
from mfgp_torch.solvers.members import Layout
from mfgp_torch.solvers.moments import active, unscaled
from mfgp_torch.solvers.process import Process


class _Simulated(TableKernel):
    """A fusion kernel without the part of the experiment that no simulator shares."""

    def __init__(self, kernel: TableKernel) -> None:
        super().__init__(kernel.kernels, kernel.num_sources, kernel.fidelity_feature)
        self.shared = [
            torch.cat([F[:-1], F[-1:] @ torch.linalg.pinv(F[:-1]) @ F[:-1]]).detach()
            for F in kernel.tables()
        ]

    def tables(self) -> list[Tensor]:
        return self.shared


class Fusion(KrigingBase):
    """Simulators `0 .. L-2`, in no order of accuracy, and the experiment `L-1`.

    Args:
        train_X: `n x (d + 1)` points with their source; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the source.
        covar_module: A GPyTorch kernel for each spatial correlation, or one for all.
        trend: Each source's polynomial: "constant", "linear", "quadratic" or a degree.
        roughness_bounds: Bounds on the discrepancy's `omega = 1 / (2 lengthscale^2)`, with the
            inputs scaled to the unit box.
        noise: By default the simulators are exact and the experiment's noise is learned. Pass
            `[None] * L` to learn every source's.

    The other arguments are those of `Kriging`.
    """

    covar_module: TableKernel
    _always_restricted = True
    _roles: tuple[str, ...]
    """What each spatial kernel describes; the last is the discrepancy."""
    _learned_table = 0
    """The one term whose loadings have hyperparameters."""

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        fidelity_feature: int | str = -1,
        covar_module: Kernel | Sequence[Kernel | None] | None = None,
        trend: int | str = "constant",
        roughness_bounds: tuple[float, float] | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: Sequence[int | str] | None = None,
        num_sources: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
    ) -> None:
        settings = Settings.of(locals())
        super().__init__(train_X, train_Y, train_Yvar, settings, fidelity_feature)
        if self.num_sources == 1:
            raise InputError("train_X has one source; fusion needs a simulator too. Use Kriging.")
        data = self._data()
        mean = self._make_mean(data, None, trend)
        given = one_each(covar_module, len(self._roles), " and ".join(self._roles))
        kernels = [spatial_kernel(kernel, data, data.spreads[-1] ** 2) for kernel in given]
        if roughness_bounds is not None:
            _bound_roughness(kernels[-1], data.x, roughness_bounds)
        kernel = self._make_kernel(kernels, data).to(data.X)
        self._set_prior(data, mean, kernel, covar_module is None)

    def _default_noise(self, data: TrainingData) -> Noise:
        # A simulator that gave two answers at one point is not exact.
        simulators = range(self.num_sources - 1)
        noisy = [conflicting_rows(data.X, data.y, data.source == s) for s in simulators]
        return [*(None if clash else 0.0 for clash in noisy), None]

    @abstractmethod
    def _make_kernel(self, kernels: list[Kernel], data: TrainingData) -> TableKernel:
        """Join the spatial kernels, whose variances are on the experiment's scale."""

    @abstractmethod
    def _unknowns(self, fit: Fit) -> tuple[list[Component], list[Hyperparameter]]:
        """The spatial kernels, and the hyperparameters of the tables, as the fit sees them."""

    def _fit(self, fit: Fit) -> Estimate:
        (components, unknowns), top = self._unknowns(fit), self.num_sources - 1
        if top in fit.noises:
            experiment = fit.noises[top].expecting(defaults.EXPERIMENT_NOISE)
            fit = replace(fit, noises=fit.noises | {top: experiment})
        relative = fit.data.spreads[-1] / fit.data.spreads.unsqueeze(-1)

        def term(index: int, rows: np.ndarray) -> Term:
            span = slice(*np.searchsorted(fit.source[rows], self._support(index)).tolist())
            sources = fit.take(fit.data.source, rows[span])
            loadings = Autograd(
                lambda kernel: (kernel.tables()[index] * relative)[sources],
                self.covar_module,
                unknowns if index == self._learned_table else [],
            )
            return fit.term(components[index], rows, Differentiated(fit.xp, loadings), span)

        def likelihood(rows: np.ndarray) -> DenseLikelihood:
            return fit.dense(rows, [term(index, rows) for index in range(len(components))])

        optimum = fit.search(range(self.num_sources), likelihood, components, runs=2)
        values = fit.settled(optimum)
        relation = relate(fit, top, range(top), with_values(self, values).single_process(top))
        level = Level(components[-1], (), optimum, relation)
        return Estimate(values, [optimum], relation.warnings(top), [level])

    def single_process(self, source: int | None = None) -> Process:
        if source is None:
            return super().single_process()
        model = snapshot(self)
        model.covar_module = _Simulated(model.covar_module)
        return super(Fusion, model).single_process(source)

    def _layouts(self) -> list[Layout]:
        # The fit's prediction from the simulators alone, plus a discrepancy and their means.
        top = self.num_sources - 1
        return [Layout(top, [len(self._roles) - 1], top, tuple(range(top)))]

    def _freedom(self, fit: Fit) -> int:
        """The rows that inform a kernel which several sources share."""
        return sum(fit.freedom(source) for source in range(self.num_sources))

    def _support(self, term: int) -> tuple[int, int]:
        """The run of sources that a term reaches."""
        return 0, self.num_sources

    @property
    def source_covariance(self) -> Tensor:
        """The `L x L` prior covariance between sources at one point, in physical units.

        If a kernel is not stationary, it is the average over the training points.
        """
        x = self._data().x
        with torch.no_grad():
            pairs = zip(self.covar_module.tables(), self.covar_module.kernels, strict=True)
            terms = [F @ F.T * kernel(x, diag=True).mean() for F, kernel in pairs]
            return torch.stack(terms).sum(0) * self._standard_deviation()[0] ** 2

    @property
    def source_correlation(self) -> Tensor:
        """The `L x L` correlation between sources; its last row compares them with the truth."""
        covariance = self.source_covariance
        scale = covariance.diagonal().rsqrt()
        return covariance * scale * scale.unsqueeze(-1)

    def predict_discrepancy(self, X: ArrayLike, source: Any = 0) -> tuple[Tensor, Tensor]:
        """The mean and variance of the truth minus one simulator, at `N x d` points."""
        return self._predict_combination(X, self._discrepancy(source))

    def _discrepancy(self, source: Any) -> Tensor:
        """The weight of each source in a discrepancy."""
        if (number := self.source_number(source, "source")) == self.num_sources - 1:
            raise InputError(f"source is {source!r}; pass a simulator: {[*self.sources[:-1]]}.")
        weights = self._y.new_zeros(self.num_sources)
        weights[-1], weights[number] = 1.0, -1.0
        return weights

    def _predict_combination(self, X: ArrayLike, weights: Tensor) -> tuple[Tensor, Tensor]:
        scale, affine = self._standard_deviation()
        if not affine:
            raise InputError("A discrepancy is not Gaussian under this outcome_transform.")
        sources = weights.nonzero().squeeze(-1).tolist()
        points = torch.stack([self.at_source(X, self.sources[k]) for k in sources], 1)
        process, weights = self.process, weights[sources]
        mean, variance = points.new_empty(2, len(points))
        size = chunk_rows(process.width * len(sources))
        with torch.no_grad():
            for start in range(0, len(points), size):
                rows = slice(start, start + size)
                projection = process.project(self.query(points[rows]))
                mean[rows] = self.physical_values(projection.mean, points[rows]) @ weights
                variance[rows] = process.joint_covariance(projection) @ weights @ weights
        return mean, variance.clamp_min(0) * scale**2


def covariance_unknowns(
    fit: Fit, covariance: SourceCovariance, scales: np.ndarray, alike: bool = True
) -> list[Hyperparameter]:
    """The hyperparameters of a covariance between sources, expected to be `alike` or not."""
    correlation = defaults.source_correlation(len(scales), alike)
    return [
        fit.unknown(covariance, "raw_scale", defaults.source_scale(alike), scales),
        fit.unknown(covariance, "raw_correlation", correlation),
    ]


def fusion_contents(kernels: int, covariance: str, **state: str) -> Contents:
    """The record of a model with this many spatial kernels and this `SourceCovariance`."""
    paths = tuple(f"covar_module.kernels.{index}" for index in range(kernels))
    state["log_scales"] = f"covar_module.{covariance}.raw_scale"
    state["log_correlations"] = f"covar_module.{covariance}.raw_correlation"
    return Contents(("fidelity_feature",), paths, state)


def _bound_roughness(kernel: Kernel, x: Tensor, bounds: tuple[float, float]) -> None:
    limits, leaf = as_tensor(bounds, "roughness_bounds", x.device), unscaled(kernel)[1]
    if limits.shape != (2,) or not 0 < limits[0] < limits[1] < torch.inf:
        raise InputError(f"roughness_bounds is {bounds!r}; pass (lower, upper), 0 < lower < upper.")
    if not leaf.has_lengthscale:
        raise InputError("roughness_bounds needs a discrepancy kernel that has a lengthscale.")
    span = span_of(active(kernel, x))
    if leaf.raw_lengthscale.numel() < len(span):
        span = span.log().mean(0, keepdim=True).exp()
    longest, shortest = span * (2 * limits.unsqueeze(-1)).rsqrt()
    with x.device:
        constraint = Interval(0.0, 1.0)
    # Set afterwards, since the constructor rounds its bounds to float32.
    constraint.lower_bound, constraint.upper_bound = shortest, longest
    leaf.register_constraint("raw_lengthscale", constraint)
    leaf.lengthscale = (shortest * longest).sqrt()
