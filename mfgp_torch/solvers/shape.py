"""The slopes and the kernel of the lowest level, which the levels above it may borrow."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.priors.form_kernel import FormKernel
from mfgp_torch.priors.forms import Form
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import stable_cholesky
from mfgp_torch.solvers.regression import Regression

_MOST_ROWS = 300


class Sketch:
    """The mean of the lowest level under one form, from few enough rows to be cheap."""

    def __init__(self, regression: Regression, form: Form) -> None:
        data, self.form, self.column = regression.data, form, regression.data.fidelity_feature
        self.kernel = FormKernel(form, snapshot(terms_of(regression.covar_module)[0]))
        rows = regression.rows(regression.distinct & (data.source == 0))
        rows = rows[data.y[rows].argsort(stable=True)][:: -(-len(rows) // _MOST_ROWS)]
        y, known = data.y[rows], regression.known_noise()[rows]
        y = form.output.forward(y) if form.output else y
        self.z = (shape := Shape(self, data.X[rows])).z
        noise = torch.where(known.isnan(), form.noise, known) / form.variance
        # The nugget keeps the slopes from following rounding error.
        factor = stable_cholesky(form.correlation(self.z, self.z) + torch.diag(noise + 1e-10))
        trend = LeastSquares.of(factor, torch.ones_like(y).unsqueeze(-1), y)
        self.level, residual = trend.coefficients()[0], trend.residual().unsqueeze(-1)
        self.weights = torch.linalg.solve_triangular(factor.T, residual, upper=True)[:, 0]
        self.steepness = shape.gradient.square().sum(-1).mean().sqrt().clamp_min(1e-100)
        self.relative_variance = form.variance / regression.mean_module.spreads[0] ** 2


class Shape:
    """A `LowestShape` at `... x N x d` points. Each part is worked out when it is first read."""

    def __init__(self, sketch: Sketch, X: Tensor) -> None:
        self.sketch, self.form, self.X = sketch, sketch.form, X

    @cached_property
    def t(self) -> Tensor:
        return self.sketch.kernel.warped(split_source(self.X, self.sketch.column)[0])

    @cached_property
    def z(self) -> Tensor:
        return self.t @ self.sketch.kernel.axes

    @cached_property
    def _varying(self) -> tuple[Tensor, Tensor]:
        """The transformed mean about its level, and its gradient in `t`."""
        return self.form.weighted_sum(self.z, self.sketch.z, self.sketch.weights)

    @cached_property
    def scale(self) -> Tensor:
        """The slope of the physical value in the transformed one."""
        if self.form.output is None:
            return torch.ones_like(self.X[..., 0])
        return self.form.output.slope(self.sketch.level + self._varying[0])

    @cached_property
    def gradient(self) -> Tensor:
        """That of the physical mean in `t`."""
        return self.scale.unsqueeze(-1) * self._varying[1]

    @cached_property
    def shifts(self) -> Tensor:
        return self.gradient / self.sketch.steepness

    @cached_property
    def variance(self) -> Tensor:
        return self.scale.square() * self.sketch.relative_variance

    def covariance(self, other: Self) -> Tensor:
        scales = self.scale.unsqueeze(-1) * other.scale.unsqueeze(-2)
        return scales * self.sketch.relative_variance * self.form.correlation(self.z, other.z)
