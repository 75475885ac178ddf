"""The slopes and the kernel of the lowest level, which the levels above it may borrow."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.priors.forms import Form, FormKernel
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import stable_cholesky
from mfgp_torch.solvers.regression import Regression

_MOST_ROWS = 300


class FormKriging:
    """Kriging under a form, of physical values `y` at points `z` in units of its length scales.

    `known` holds their noise variances, with NaN where the form's own applies.
    """

    def __init__(self, form: Form, z: Tensor, y: Tensor, known: Tensor) -> None:
        self.form, self.z, self.y = form, z, y
        self.values = form.output.forward(y) if form.output else y
        noise = torch.where(known.isnan(), form.noise, known) / form.variance
        # The nugget keeps the slopes from following rounding error.
        self.factor = stable_cholesky(form.correlation(z, z) + torch.diag(noise + 1e-10))
        self.trend = LeastSquares.of(self.factor, torch.ones_like(y).unsqueeze(-1), self.values)
        self.level, residual = self.trend.coefficients()[0], self.trend.residual().unsqueeze(-1)
        self.weights = torch.linalg.solve_triangular(self.factor.T, residual, upper=True)[:, 0]

    def at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The transformed mean, and its gradient in the warped coordinates."""
        varying, gradient = self.form.weighted_sum(z, self.z, self.weights)
        return self.level + varying, gradient

    def left_out_errors(self) -> Tensor:
        """In physical units."""
        predicted = self.values - self.trend.leave_one_out(self.factor)[0]
        return (self.form.output.inverse(predicted) if self.form.output else predicted) - self.y


class Sketch:
    """The mean of the lowest level under one form, from few enough rows to be cheap."""

    def __init__(self, regression: Regression, form: Form) -> None:
        data, self.form, self.column = regression.data, form, regression.data.fidelity_feature
        self.kernel = FormKernel(form, snapshot(terms_of(regression.covar_module)[0]))
        rows = regression.rows(regression.distinct & (data.source == 0))
        rows = rows[data.y[rows].argsort(stable=True)][:: -(-len(rows) // _MOST_ROWS)]
        shape = Shape(self, data.X[rows])
        self.kriging = FormKriging(form, shape.z, data.y[rows], regression.known[rows])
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
    def _mean(self) -> tuple[Tensor, Tensor]:
        return self.sketch.kriging.at(self.z)

    @cached_property
    def scale(self) -> Tensor:
        """The slope of the physical value in the transformed one."""
        if self.form.output is None:
            return torch.ones_like(self.X[..., 0])
        return self.form.output.slope(self._mean[0])

    @cached_property
    def gradient(self) -> Tensor:
        """That of the physical mean in `t`."""
        return self.scale.unsqueeze(-1) * self._mean[1]

    @cached_property
    def shifts(self) -> Tensor:
        return self.gradient / self.sketch.steepness

    @cached_property
    def variance(self) -> Tensor:
        return self.scale.square() * self.sketch.relative_variance

    def covariance(self, other: Self) -> Tensor:
        scales = self.scale.unsqueeze(-1) * other.scale.unsqueeze(-2)
        return scales * self.sketch.relative_variance * self.form.correlation(self.z, other.z)
